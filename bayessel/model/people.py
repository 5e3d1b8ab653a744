"""An equation's design for the survey's people or any others, who may be in places that the fit has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessel.algebra.design import Block, Design
from bayessel.data.areas import find_names
from bayessel.errors import listing, warn
from bayessel.model.equations import Equations
from bayessel.terms.margins import combinations, margin_blocks, margin_parts, row_product
from bayessel.terms.smooths import Smooth


@dataclass(frozen=True, eq=False)
class People:
    """One equation for some rows. Smooths are named by their position in `Equations.smooths`."""

    #: The equation's own columns, then one for each level of a ridge term that the fit has not seen.
    design: Design
    #: Where the equation's own coefficients stand among all.
    span: slice
    #: The smooth and label of each such level. It gets an effect of its own, drawn from the term's prior.
    unseen: tuple[tuple[int, str], ...] = ()
    #: Ridge terms whose column is absent, so that their effect is averaged over; and each row's multiplier.
    averaged: tuple[tuple[int, np.ndarray], ...] = ()
    #: The draws of a term that a user's graph added, whose levels have the design's last columns.
    added: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "People":
        return replace(
            self, design=self.design.take(rows), averaged=tuple((i, size[rows]) for i, size in self.averaged)
        )


def people(
    equations: Equations,
    data: pd.DataFrame | None,
    real: Mapping[str, list[str]] | None = None,
    undrawn: str | None = None,
    name: str = "outcome",
) -> People:
    """`real` has a column's labels that are known to exist, so that an area with no sample is not taken for a slip.

    Ridge terms on the column `undrawn` are averaged over, as if the table lacked it.
    """
    equation = equations[name]
    if data is None:
        return People(equation.design, equation.span)
    blocks, extra, unseen, averaged = [], [], list[tuple[int, str]](), []
    position = {latent.name: i for i, latent in enumerate(equations.smooths)}
    for term in equation.predictor.terms:
        if not isinstance(term, Smooth) or not term.ridges:
            blocks.append(term.block(data, "data"))
            continue
        smooth, nodes = position[f"{name}:{term.name}"], [margin.nodes[0] for margin in term.ridges]
        multiplier = term.multiplier(data, "data")
        size = np.ones(len(data)) if multiplier is None else multiplier
        at, within = _within_level(term, data)
        if any(undrawn in node.names() or not set(node.names()) & set(data.columns) for node in nodes):
            averaged.append((smooth, size if term.kind == "re" else size * np.linalg.norm(within, axis=1)[at]))
            blocks.append(Block(np.zeros(len(data), dtype=np.intp), None, term.width, np.zeros(len(data))))
            continue
        labels, index = combinations(nodes, data, "data")
        seen = _has_known_labels(term, data, real or {})
        if term.kind == "re":
            known = pd.Index(term.levels).get_indexer(labels)[index]
            seen = known >= 0
            blocks.append(Block(np.where(seen, known, term.width - 1), None, term.width, size * seen))
        else:
            blocks.append(_where_seen(term, data, seen, size))
        if new := sorted(labels[i] for i in np.unique(index[~seen])):
            which, count = np.maximum(pd.Index(new).get_indexer(labels)[index], 0), within.shape[1]
            # One block for each of a level's coefficients, of which a plain ridge term has one.
            for j in range(count):
                extra.append(Block(which, None, len(new), size * ~seen * within[at, j]))
                unseen += [(smooth, label if count == 1 else f"{label}.{j + 1}") for label in new]
    offset = equation.predictor.offset(data, "data")
    return People(Design([*blocks, *extra], len(data), offset), equation.span, tuple(unseen), tuple(averaged))


def _within_level(term: Smooth, data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """What multiplies the coefficients of a row's own level: each row's position in a table, and that table."""
    others = [i for i, margin in enumerate(term.margins) if term.kind == "t2" and margin.kind != "re"]
    if not others:
        return np.zeros(len(data), dtype=np.intp), np.full((1, 1), term.gain)
    margins = [term.margins[i] for i in others]
    index, blocks = margin_blocks(margins, data, f"data: {term.name}")
    return index, term.gain * row_product(margin_parts(margins, blocks, "".join(term.parts[i] for i in others)))


def _has_known_labels(term: Smooth, data: pd.DataFrame, real: Mapping[str, list[str]]) -> np.ndarray:
    """Marks the rows in which the fit has seen each ridge variable's label, and warns of labels that may be slips."""
    seen = np.ones(len(data), dtype=bool)
    for margin in term.ridges:
        node = margin.nodes[0]
        labels, index = combinations([node], data, "data")
        seen &= pd.Index(labels).isin(margin.levels or ())[index]
        new = sorted(set(labels) - set(margin.levels or ()))
        mapped = find_names(new, real.get(node.names()[0], []))
        # The terms of one t2 share their margins, so the first speaks for all.
        if (doubtful := [label for label, at in zip(new, mapped, strict=True) if at < 0]) and "n" not in term.parts:
            warn(
                f"data: {node} has {listing(doubtful)}, which the fit has not seen. "
                f"Each gets a new effect from {term.stem}'s prior."
            )
    return seen


def _where_seen(term: Smooth, data: pd.DataFrame, seen: np.ndarray, size: np.ndarray) -> Block:
    """A tensor product's block, with zeros in the rows that have a new label."""
    index = np.zeros(len(data), dtype=np.intp)
    if not seen.any():
        return Block(index, None, term.width, np.zeros(len(data)))
    block = term.block(data[seen], "data")
    index[seen] = block.index
    return Block(index, block.table, term.width, size * seen)
