"""Prevalence as a weighted mean of predicted probabilities, for the survey's people or any others."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.algebra.design import Block, Design, distinct_rows, row_keys
from bayessel.data.areas import find_names
from bayessel.errors import InputError, listing, warn
from bayessel.model.equations import Equations
from bayessel.results.risk_sums import capped_sums, risk_sums
from bayessel.terms.links import Link
from bayessel.terms.margins import combinations, margin_blocks, margin_parts, row_product
from bayessel.terms.normal import probabilities
from bayessel.terms.smooths import Smooth

_CELLS = 500_000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True, eq=False)
class People:
    """The outcome equation for some rows. Smooths are named by their position in `Equations.smooths`."""

    #: The equation's own columns, then one for each level of a ridge term that the fit has not seen.
    design: Design
    #: The smooth and label of each such level. It gets an effect of its own, drawn from the term's prior.
    unseen: tuple[tuple[int, str], ...] = ()
    #: Ridge terms whose column is absent, so that their effect is averaged over; and each row's multiplier.
    averaged: tuple[tuple[int, np.ndarray], ...] = ()

    def take(self, rows: np.ndarray) -> "People":
        return People(self.design.take(rows), self.unseen, tuple((i, size[rows]) for i, size in self.averaged))


def people(
    equations: Equations,
    data: pd.DataFrame | None,
    real: Mapping[str, list[str]] | None = None,
    undrawn: str | None = None,
) -> People:
    """`real` has a column's labels that are known to exist, so that an area with no sample is not taken for a slip.

    Ridge terms on the column `undrawn` are averaged over, as if the table lacked it.
    """
    if data is None:
        return People(equations["outcome"].design)
    blocks, extra, unseen, averaged = [], [], list[tuple[int, str]](), []
    position = {placed.name: i for i, placed in enumerate(equations.smooths)}
    for term in equations["outcome"].predictor.terms:
        if not isinstance(term, Smooth) or not term.ridges:
            blocks.append(term.block(data, "data"))
            continue
        smooth, nodes = position[f"outcome:{term.name}"], [margin.nodes[0] for margin in term.ridges]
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
    offset = equations["outcome"].predictor.offset(data, "data")
    return People(Design([*blocks, *extra], len(data), offset), tuple(unseen), tuple(averaged))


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
        mapped = find_names(new, real.get(node.value, []))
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


def _averaged(function: str, link: Link, eta: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
    """The link's "probability" or "density", averaged over a normal effect of this variance."""
    apply = link.density if function == "density" else partial(probabilities, link)
    if variance is None:
        return apply(eta)
    if link.name == "probit":
        spread = np.sqrt(1 + variance)
        return apply(eta / spread) / (spread if function == "density" else 1.0)
    sd = np.sqrt(variance)
    nodes = zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True)
    return sum((weight * apply(eta + node * sd) for node, weight in nodes), np.zeros_like(eta))


def _averaged_sums(
    link: Link,
    design: Design,
    coefficients: np.ndarray,
    shares: sparse.csr_array,
    ceilings: np.ndarray | None,
    variance: np.ndarray,
) -> np.ndarray:
    """`risk_sums`, averaged over a normal effect whose variance, shape (draws, 1), is the same in every row."""
    level, ones = np.zeros(design.rows, dtype=np.intp), np.ones_like(variance)
    if link.name == "probit":
        if design.offset is not None:
            # The offset shrinks with the rest of the predictor, so it becomes a column.
            design = Design([*design.blocks, Block(level, None, 1, design.offset)], design.rows)
            coefficients = np.hstack([coefficients, ones])
        return risk_sums(link, design, coefficients / np.sqrt(1 + variance), shares, ceilings)
    design, total = Design([*design.blocks, Block(level, None, 1)], design.rows, design.offset), np.zeros(())
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        moved = np.hstack([coefficients, node * np.sqrt(variance)])
        total = total + weight * risk_sums(link, design, moved, shares, ceilings)
    return total


def check_totals(totals: np.ndarray, labels: pd.Index) -> None:
    if (totals == 0).any():
        raise InputError(
            f"Every weight is zero in {listing(labels[totals == 0])}. Remove those rows, or pass weights=False."
        )


class Prevalence:
    """The prevalence of each group, as a function of the outcome equation's coefficients and the smooths' sds."""

    def __init__(self, link: Link, rows: People, weights: np.ndarray, codes: np.ndarray, labels: pd.Index) -> None:
        self.totals = np.bincount(codes, weights, len(labels))
        check_totals(self.totals, labels)
        first, self._kind = distinct_rows([*row_keys(rows.design), *(size for _, size in rows.averaged)])
        self._link, self._rows, self._codes, self._weights = link, rows.take(first), codes, weights / self.totals[codes]
        self._shares = self._shares_of(np.ones(len(codes), dtype=bool))

    def _shares_of(self, rows: np.ndarray) -> sparse.csr_array:
        """What each distinct row counts for in each group, among the marked rows."""
        entries = self._weights[rows], (self._codes[rows], self._kind[rows])
        return sparse.csr_array(entries, shape=(len(self.totals), self._rows.design.rows))

    def _variance(self, sds: np.ndarray) -> np.ndarray | None:
        parts = [np.multiply.outer(size**2, sds[..., smooth] ** 2) for smooth, size in self._rows.averaged]
        return np.sum(parts, axis=0) if parts else None

    def draws(self, coefficients: np.ndarray, sds: np.ndarray, seed: int | None) -> np.ndarray:
        """Shape (draws, groups), from (draws, coefficients) and (draws, smooths). No seed means no new effects."""
        return self._sums(coefficients, sds, seed, self._shares, None)

    def at_risk_ratios(
        self, coefficients: np.ndarray, sds: np.ndarray, raised: np.ndarray, ratios: Sequence[float]
    ) -> list[np.ndarray]:
        """`draws` at each ratio, which multiplies the risk of the rows marked `raised`, up to one."""
        # A risk times a ratio stops at one, which is the ratio times a risk that stops at its reciprocal.
        limits = np.unique([1.0, *(1 / max(ratio, 1.0) for ratio in ratios)])
        shares = sparse.vstack([self._shares_of(~raised), *[self._shares_of(raised)] * len(limits)], format="csr")
        sums = self._sums(coefficients, sds, None, shares, np.repeat([1.0, *limits], len(self.totals)))
        rest, *capped = np.split(sums, 1 + len(limits), axis=1)
        return [rest + ratio * capped[np.searchsorted(limits, 1 / max(ratio, 1.0))] for ratio in ratios]

    def _sums(
        self,
        coefficients: np.ndarray,
        sds: np.ndarray,
        seed: int | None,
        shares: sparse.csr_array,
        ceilings: np.ndarray | None,
    ) -> np.ndarray:
        """`risk_sums` of the distinct rows."""
        fresh = np.zeros((len(coefficients), len(self._rows.unseen)))
        for i, (smooth, label) in enumerate(self._rows.unseen if seed is not None else ()):
            # Seeded by the label, so that a level's effect does not depend on which others are asked for.
            rng = np.random.default_rng([seed or 0, smooth, zlib.crc32(label.encode())])
            fresh[:, i] = sds[:, smooth] * rng.standard_normal(len(fresh))
        coefficients, design = np.c_[coefficients, fresh], self._rows.design
        if not self._rows.averaged:
            return risk_sums(self._link, design, coefficients, shares, ceilings)
        if all(np.ptp(size) == 0 for _, size in self._rows.averaged):
            variance = np.sum([(size[0] * sds[:, smooth]) ** 2 for smooth, size in self._rows.averaged], axis=0)
            return _averaged_sums(self._link, design, coefficients, shares, ceilings, variance[:, None])
        size, parts = max(_CELLS // design.rows, 8), []
        for at in range(0, len(coefficients), size):
            eta = design.predict(np.ascontiguousarray(coefficients[at : at + size].T))
            risks = _averaged("probability", self._link, eta, self._variance(sds[at : at + size]))
            parts.append(capped_sums(shares, risks, ceilings))
        return np.vstack(parts)

    def delta(
        self, estimate: np.ndarray, covariance_times: Callable[[np.ndarray], np.ndarray], sds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its standard error by the delta method."""
        found, jacobian, unseen = self.linearised(estimate, sds)
        return found, np.sqrt(np.maximum(np.sum(jacobian * covariance_times(jacobian), axis=0) + unseen, 0))

    def linearised(self, estimate: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, its slopes with shape (coefficients, groups), and the variance from unseen levels."""
        design, count = self._rows.design, len(estimate)
        eta, variance = design.predict(np.r_[estimate, np.zeros(len(self._rows.unseen))]), self._variance(sds)
        slope = _averaged("density", self._link, eta, variance)
        by_level = ((block, (self._shares @ block.indicator(slope))) for block in design.blocks)
        jacobian = np.hstack(
            [sums.toarray() if block.table is None else sums @ block.array for block, sums in by_level]
        ).T
        new_sds = sds[[smooth for smooth, _ in self._rows.unseen]]
        found = self._shares @ _averaged("probability", self._link, eta, variance)
        return found, jacobian[:count], new_sds**2 @ jacobian[count:] ** 2
