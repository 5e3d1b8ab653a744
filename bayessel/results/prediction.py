"""Prevalence as a weighted mean of predicted probabilities, for the survey's people or any others."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.additive.equations import Equations
from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.errors import InputError, listing, warn
from bayessel.terms import variables
from bayessel.terms.design import Block, Design, distinct_rows, row_keys
from bayessel.terms.formula import parse_variable
from bayessel.terms.links import Link
from bayessel.terms.normal import normal_probability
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


def people(equations: Equations, data: pd.DataFrame | None, real: Mapping[str, list[str]] | None = None) -> People:
    """`real` has a column's labels that are known to exist, so that an area with no sample is not taken for a slip."""
    if data is None:
        return People(equations["outcome"].design)
    blocks, extra, unseen, averaged = [], [], list[tuple[int, str]](), []
    position = {placed.name: i for i, placed in enumerate(equations.smooths)}
    for term in equations["outcome"].predictor.terms:
        if not isinstance(term, Smooth) or term.kind != "re":
            blocks.append(term.block(data, "data"))
            continue
        node, smooth, multiplier = (
            parse_variable(term.variables[0]),
            position[f"outcome:{term.name}"],
            term.multiplier(data, "data"),
        )
        size = np.ones(len(data)) if multiplier is None else multiplier
        if not set(node.names()) & set(data.columns):
            averaged.append((smooth, size))
            blocks.append(Block(np.zeros(len(data), dtype=np.intp), None, term.width, np.zeros(len(data))))
            continue
        known = term.levels or ()
        new = sorted(set(columns.labels(variables.factor_values(node, data, "data").unique())) - set(known))
        index = replace(term, levels=(*known, *new)).block(data, "data").index
        blocks.append(Block(np.minimum(index, term.width - 1), None, term.width, size * (index < term.width)))
        mapped = (real or {}).get(node.value, [])
        if doubtful := [label for label, at in zip(new, find_names(new, mapped), strict=True) if at < 0]:
            warn(
                f"data: {node} has {listing(doubtful)}, which the fit has not seen. "
                f"Each gets a new effect from {term.name}'s prior."
            )
        if new:
            extra.append(Block(np.maximum(index - term.width, 0), None, len(new), size * (index >= term.width)))
            unseen += [(smooth, label) for label in new]
    return People(Design([*blocks, *extra], len(data)), tuple(unseen), tuple(averaged))


def _averaged(function: str, link: Link, eta: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
    """The link's "probability" or "density", averaged over a normal effect of this variance."""
    many = link.name == "probit" and function == "probability" and eta.size > 10_000
    apply = normal_probability if many else getattr(link, function)
    if variance is None:
        return apply(eta)
    if link.name == "probit":
        spread = np.sqrt(1 + variance)
        return apply(eta / spread) / (spread if function == "density" else 1.0)
    sd = np.sqrt(variance)
    nodes = zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True)
    return sum((weight * apply(eta + node * sd) for node, weight in nodes), np.zeros_like(eta))


class Prevalence:
    """The prevalence of each group, as a function of the outcome equation's coefficients and the smooths' sds."""

    def __init__(self, link: Link, rows: People, weights: np.ndarray, codes: np.ndarray, labels: pd.Index) -> None:
        self.totals = np.bincount(codes, weights, len(labels))
        if (self.totals == 0).any():
            raise InputError(
                f"Every weight is zero in {listing(labels[self.totals == 0])}. Remove those rows, "
                "or pass weights=False."
            )
        first, group = distinct_rows([*row_keys(rows.design), *(size for _, size in rows.averaged)])
        self._link, self._rows = link, rows.take(first)
        self._shares = sparse.csr_array((weights / self.totals[codes], (codes, group)), shape=(len(labels), len(first)))

    def _variance(self, sds: np.ndarray) -> np.ndarray | None:
        parts = [np.multiply.outer(size**2, sds[..., smooth] ** 2) for smooth, size in self._rows.averaged]
        return np.sum(parts, axis=0) if parts else None

    def draws(self, coefficients: np.ndarray, sds: np.ndarray, seed: int | None) -> np.ndarray:
        """Shape (draws, groups), from (draws, coefficients) and (draws, smooths). No seed means no new effects."""
        fresh = np.zeros((len(coefficients), len(self._rows.unseen)))
        for i, (smooth, label) in enumerate(self._rows.unseen if seed is not None else ()):
            # Seeded by the label, so that a level's effect does not depend on which others are asked for.
            rng = np.random.default_rng([seed or 0, smooth, zlib.crc32(label.encode())])
            fresh[:, i] = sds[:, smooth] * rng.standard_normal(len(fresh))
        coefficients, design = np.c_[coefficients, fresh], self._rows.design
        size, parts = max(_CELLS // design.rows, 8), []
        for at in range(0, len(coefficients), size):
            eta = design.dot(np.ascontiguousarray(coefficients[at : at + size].T))
            parts.append(self._shares @ _averaged("probability", self._link, eta, self._variance(sds[at : at + size])))
        return np.hstack(parts).T

    def delta(
        self, estimate: np.ndarray, covariance_times: Callable[[np.ndarray], np.ndarray], sds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its standard error by the delta method."""
        found, jacobian, unseen = self.linearised(estimate, sds)
        return found, np.sqrt(np.maximum(np.sum(jacobian * covariance_times(jacobian), axis=0) + unseen, 0))

    def linearised(self, estimate: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, its slopes with shape (coefficients, groups), and the variance from unseen levels."""
        design, count = self._rows.design, len(estimate)
        eta, variance = design.dot(np.r_[estimate, np.zeros(len(self._rows.unseen))]), self._variance(sds)
        slope = _averaged("density", self._link, eta, variance)
        jacobian = np.vstack(
            [block.collect((self._shares @ block.indicator(slope)).toarray().T) for block in design.blocks]
        )
        new_sds = sds[[smooth for smooth, _ in self._rows.unseen]]
        found = self._shares @ _averaged("probability", self._link, eta, variance)
        return found, jacobian[:count], new_sds**2 @ jacobian[count:] ** 2
