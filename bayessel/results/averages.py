"""Groups' weighted averages of a model's estimand, at each draw or by the delta method."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.algebra.design import Block, Design, as_slice, distinct_rows, row_keys
from bayessel.errors import InputError, listing
from bayessel.model.differences import Difference
from bayessel.model.estimand import Estimand, Risk
from bayessel.model.people import People
from bayessel.results.risk_sums import capped_sums, risk_sums

#: Predictors are found for about so many rows and draws at once, and their means for so many, which stay in the cache.
_PREDICTED, _AVERAGED = 1_000_000, 100_000


def check_totals(totals: np.ndarray, labels: pd.Index) -> None:
    if (totals == 0).any():
        raise InputError(
            f"Every weight is zero in {listing(labels[totals == 0])}. Remove those rows, or pass weights=False."
        )


@dataclass(frozen=True, eq=False)
class _Predictor:
    """One equation at the distinct rows, without the terms that none of them reads."""

    people: People
    design: Design
    #: The positions of the coefficients of those that are left.
    used: np.ndarray | slice

    @classmethod
    def of(cls, people: People) -> "_Predictor":
        whole, span = people.design, people.span
        kept = [block.scale is None or bool(block.scale.any()) for block in whole.blocks]
        if all(kept) or not any(kept):
            return cls(people, whole, span)
        columns = np.repeat(kept, [block.width for block in whole.blocks])
        known = columns[: span.stop - span.start]
        kept = [keep or own.start >= len(known) for keep, own in zip(kept, whole.spans, strict=True)]
        design = Design(whole.select(kept).blocks, whole.rows, whole.offset)
        return cls(people, design, as_slice(span.start + np.flatnonzero(known)))

    def coefficients(self, draws: np.ndarray, sds: np.ndarray, seed: int | None) -> np.ndarray:
        """Those of `design`, with a new effect for each unseen level. No seed means that those are zero."""
        if self.people.added is not None:
            return np.c_[draws[:, self.used], self.people.added]
        if not self.people.unseen:
            return draws[:, self.used]
        fresh = np.zeros((len(draws), len(self.people.unseen)))
        for i, (smooth, label) in enumerate(self.people.unseen if seed is not None else ()):
            # Seeded by the label, so that a level's effect does not depend on which others are asked for.
            rng = np.random.default_rng([seed or 0, smooth, zlib.crc32(label.encode())])
            fresh[:, i] = sds[:, smooth] * rng.standard_normal(len(fresh))
        return np.c_[draws[:, self.used], fresh]

    @property
    def has_one_variance(self) -> bool:
        """Whether what is averaged over is the same in every row."""
        return all(np.ptp(size) == 0 for _, size in self.people.averaged)

    def variance(self, sds: np.ndarray, rows: slice = slice(None)) -> np.ndarray | None:
        """Of the effects that are averaged over: shape (rows, draws), or (rows,) for one set of sds."""
        parts = [np.multiply.outer(size[rows] ** 2, sds[..., smooth] ** 2) for smooth, size in self.people.averaged]
        return np.sum(parts, axis=0) if parts else None


class GroupAverages:
    """Each group's average, as a function of all the model's coefficients and the smooths' sds.

    `rows` has the people of each equation that the estimand reads.
    """

    def __init__(
        self, estimand: Estimand, rows: Sequence[People], weights: np.ndarray, codes: np.ndarray, labels: pd.Index
    ) -> None:
        self.totals = np.bincount(codes, weights, len(labels))
        check_totals(self.totals, labels)
        keys = [key for own in rows for key in (*row_keys(own.design), *(size for _, size in own.averaged))]
        first, self._kind = distinct_rows(keys)
        self._estimand, self._predictors = estimand, [_Predictor.of(own.take(first)) for own in rows]
        self._codes, self._weights = codes, weights / self.totals[codes]
        self._shares = self._shares_of(np.ones(len(codes), dtype=bool))

    def _shares_of(self, rows: np.ndarray) -> sparse.csr_array:
        """What each distinct row counts for in each group, among the marked rows."""
        entries = self._weights[rows], (self._codes[rows], self._kind[rows])
        return sparse.csr_array(entries, shape=(len(self.totals), self._predictors[0].design.rows))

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
        """`shares` times the distinct rows' means at each draw. Within sum i, none counts for more than its ceiling."""
        estimand, settings = self._estimand, (coefficients, sds, seed, shares, ceilings)
        if not isinstance(estimand, Difference):
            return self._sums_of(estimand, self._predictors, *settings)
        first, second = estimand.between(lambda half: self._sums_of(estimand.of, half, *settings), self._predictors)
        return (first - second) / estimand.per

    @staticmethod
    def _sums_of(
        estimand: Estimand,
        predictors: Sequence[_Predictor],
        coefficients: np.ndarray,
        sds: np.ndarray,
        seed: int | None,
        shares: sparse.csr_array,
        ceilings: np.ndarray | None,
    ) -> np.ndarray:
        own = [predictor.coefficients(coefficients, sds, seed) for predictor in predictors]
        if estimand.is_linear and ceilings is None:
            return _linear_sums(predictors[0].design, own[0], shares)
        if isinstance(estimand, Risk) and predictors[0].has_one_variance:
            design, variance = predictors[0].design, predictors[0].variance(sds, slice(1))
            if variance is None:
                return risk_sums(estimand.link, design, own[0], shares, ceilings)
            if estimand.link.name == "probit":
                return risk_sums(estimand.link, *_flattened(design, own[0], variance.T), shares, ceilings)
        rows, found = shares.shape[1], np.empty((len(coefficients), shares.shape[0]))
        size = max(_PREDICTED // max(rows, *(part.shape[1] for part in own)), 8)
        for batch in (slice(at, at + size) for at in range(0, len(coefficients), size)):
            eta = [p.design.predict(np.ascontiguousarray(b[batch].T)) for p, b in zip(predictors, own, strict=True)]
            means, step = np.empty(eta[0].shape), max(_AVERAGED // eta[0].shape[1], 1)
            for piece in (slice(at, at + step) for at in range(0, rows, step)):
                variances = [p.variance(sds[batch], slice(1) if p.has_one_variance else piece) for p in predictors]
                means[piece] = estimand.averaged([values[piece] for values in eta], variances)
            found[batch] = capped_sums(shares, means, ceilings)
        return found

    def delta(
        self, estimate: np.ndarray, covariance_times: Callable[[slice, np.ndarray], np.ndarray], sds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimate and its standard error by the delta method."""
        found, jacobian, unseen = self.linearised(estimate, sds)
        variance = np.sum(jacobian * covariance_times(self.span, jacobian), axis=0) + unseen
        return found, np.sqrt(np.maximum(variance, 0))

    @property
    def span(self) -> slice:
        """The coefficients of the equations that are read, and of any between them."""
        spans = [predictor.people.span for predictor in self._predictors]
        return slice(min(span.start for span in spans), max(span.stop for span in spans))

    def linearised(self, estimate: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate, its slopes with shape (`span`, groups), and the variance from unseen levels."""
        predictors, first = self._predictors, self.span.start
        eta = [own.design.predict(own.coefficients(estimate[None], sds[None], None)[0]) for own in predictors]
        variances = [own.variance(sds) for own in predictors]
        jacobian = np.zeros((self.span.stop - first, len(self.totals)))
        # An equation may be read twice, and an unseen level then has one effect in both.
        by_unseen: dict[tuple[int, str], np.ndarray] = {}
        for own, slope in zip(predictors, self._estimand.slopes(eta, variances), strict=True):
            by_level = ((block.array, self._shares @ block.indicator(slope)) for block in own.design.blocks)
            slopes = np.hstack([sums.toarray() if table is None else sums @ table for table, sums in by_level]).T
            used = np.r_[own.used]
            jacobian[used - first] += slopes[: len(used)]
            for level, level_slopes in zip(own.people.unseen, slopes[len(used) :], strict=True):
                by_unseen[level] = by_unseen.get(level, 0.0) + level_slopes
        unseen = sum(((sds[smooth] * own) ** 2 for (smooth, _), own in by_unseen.items()), np.zeros(len(self.totals)))
        return self._shares @ self._estimand.averaged(eta, variances), jacobian, unseen


def _linear_sums(design: Design, coefficients: np.ndarray, shares: sparse.csr_array) -> np.ndarray:
    """`shares` times the rows' predictors, shape (draws, sums). An effect that is averaged over adds nothing."""
    found = np.zeros((shares.shape[0], len(coefficients)))
    for block, span in zip(design.blocks, design.spans, strict=True):
        by_level, own = shares @ block.indicator(), coefficients[:, span].T
        if isinstance(block.table, np.ndarray) and len(found) < block.levels:
            found += (by_level @ block.table) @ own
        else:
            found += by_level @ block.at_levels(own)
    return found.T if design.offset is None else found.T + shares @ design.offset


def _flattened(design: Design, coefficients: np.ndarray, variance: np.ndarray) -> tuple[Design, np.ndarray]:
    """Averaging a probit over a normal effect only shrinks its predictor. The `variance` has the shape (draws, 1)."""
    if design.offset is not None:
        # The offset shrinks with the rest, so it becomes a column.
        design = Design([*design.blocks, Block(np.zeros(design.rows, np.intp), None, 1, design.offset)], design.rows)
        coefficients = np.hstack([coefficients, np.ones_like(variance)])
    return design, coefficients / np.sqrt(1 + variance)
