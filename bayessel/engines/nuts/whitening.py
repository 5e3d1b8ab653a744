"""Coordinates in which NUTS sees a hierarchical Gaussian posterior as nearly standard normal.

A penalised coefficient with prior sd s and data precision h has, given s, a variance of 1 / (h + 1 / s^2). Scaling it
by that is the centred form where the data dominate, the non-centred form where they do not, and in between elsewhere,
so no funnel is left. The preconditioner's covariance removes the correlations.

Coefficients are built in stages, each given those before it. So when a field over provinces shrinks, the effects of the
groups within them take up what it gave. Otherwise the field's sd could hardly move. The means of the rest
follow one leading coefficient along a curve, which levels off as that coefficient runs on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.algebra.tensors import constant
from bayessel.engines.nuts.tails import Tails
from bayessel.engines.nuts.totals import Totals
from bayessel.engines.preconditioner import Preconditioner

#: The stages, in order. `DEPENDENCE` holds the smooths of the leading coefficient's equation, `SHRUNK` effects that
#: share a scale, and `FREE` those with a fixed prior. Those `APART` are taken as independent given the rest, at a cost
#: linear in their number. A stage can follow only earlier ones, so those whose sds are least certain come first.
LEADING, DEPENDENCE, SMOOTH, SHRUNK, RIDGE, FREE, APART = range(7)
#: A stage's span, its regression on the stages before it, and a root of its covariance given those. The root is lower
#: triangular, or a vector for a diagonal one.
type _Part = tuple[slice, np.ndarray | None, np.ndarray]


def _powers[T: (np.ndarray, TensorVariable)](level: T) -> list[T]:
    """The functions of the leading coefficient's tanh that the other coefficients' means are sums of."""
    square = level * level
    return [1 + 0 * level, level, square, square * level, square * square]


def _curves(means: np.ndarray, bend: tuple[float, float]) -> np.ndarray:
    """Shape (coefficients, `_powers`), by least squares on the first column of `means`, the leading coefficient."""
    basis = np.column_stack(_powers(np.tanh(bend[1] * (means[:, 0] - bend[0]))))
    # A little ridge keeps the curve tame where the posterior is too narrow to have shown it.
    gram = basis.T @ basis + np.diag([0.0, *[1e-3] * (basis.shape[1] - 1)])
    return np.linalg.solve(gram, basis.T @ means).T


@dataclass(frozen=True, eq=False)
class Stages:
    """The numbers that set the coordinates. All but `order` are in the order of the stages."""

    order: np.ndarray
    parts: list[_Part]
    #: Each mean, as a column for each of `_powers`. Without a leading coefficient there is one column.
    means: np.ndarray
    bend: tuple[float, float] | None
    tails: Tails | None
    #: The log determinant of the roots.
    log_scale: float
    #: Each variance, relative to the preconditioner's, is 1 / (fixed + weight / sigma^2).
    fixed: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, guess: Preconditioner, stages: np.ndarray) -> "Stages":
        """From each coefficient's stage."""
        order = np.argsort(stages, kind="stable")
        means, prior_sds = guess.means[:, order], guess.prior_sds[:, order]
        covariance, prior_precision = (
            guess.covariance[np.ix_(order, order)],
            np.exp(-2 * np.log(prior_sds).mean(axis=0)),
        )
        tails = None
        if guess.bend is not None:
            median, slope, tails = Tails.fitted(means[:, 0])
            covariance[0, 0] = slope**2
        root = linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)), lower=True)
        variance, scale, parts = np.empty(len(order)), np.diag(root).copy(), []
        for stage, start, count in zip(*np.unique(stages[order], return_index=True, return_counts=True), strict=True):
            span, before = slice(int(start), int(start + count)), slice(start)
            own, regression = root[span, span], None
            variance[span] = (own**2).sum(axis=1)
            if stage == APART:
                own = scale[span] = np.sqrt(variance[span])
            if start > (guess.bend is not None):
                regression = linalg.solve_triangular(root[before, before], root[span, before].T, lower=True, trans=1).T
            parts.append((span, regression, own))
        weight = np.where(np.isin(stages[order], (LEADING, FREE)), 0, np.minimum(variance, 1 / prior_precision))
        fixed = np.maximum(1 - weight * prior_precision, 0)
        if guess.bend is None:
            curves = means[:1].T
        else:
            curves = _curves(_before_shrinking(means, 1 / (fixed + weight / prior_sds**2), parts), guess.bend)
            curves[0] = np.r_[median, np.zeros(curves.shape[1] - 1)]
        return cls(order, parts, curves, guess.bend, tails, float(np.log(scale).sum()), fixed, weight)


def _before_shrinking(means: np.ndarray, shrink: np.ndarray, parts: list[_Part]) -> np.ndarray:
    """What the stages must start from to arrive at `means`, which already show how the sds follow the leading one."""
    found = means / shrink
    for span, regression, _ in parts:
        if regression is not None:
            found[:, span] += (found - means)[:, : span.start] @ regression.T
    return found


class Whitening(Transform):
    """For a Normal vector whose `sigma` may be random. The stages build each of `totals` in place of its two parts."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, stages: Stages, totals: Sequence[Totals] = ()) -> None:
        self._stages = [
            (span, None if regression is None else constant(regression), constant(own))
            for span, regression, own in stages.parts
        ]
        self._size, self._order, self._back = len(stages.order), stages.order, np.argsort(stages.order)
        self._means, self._bend, self._log_scale = constant(stages.means), stages.bend, constant(stages.log_scale)
        self._weight, self._fixed = constant(stages.weight), constant(stages.fixed)
        self._tails, self._totals = stages.tails, totals

    def _cosines(self, sigma: TensorVariable) -> list[tuple[Totals, TensorVariable]]:
        sds = [(term, sigma[term.spatial.start], sigma[term.iid.start]) for term in self._totals]
        return [(term, spatial / term.sds(spatial, iid, constant)) for term, spatial, iid in sds]

    def _shrink(self, sigma: TensorVariable) -> TensorVariable:
        for term, cosines in self._cosines(sigma):
            sigma = sigma[term.places].set(sigma[term.places] / cosines)
        return 1 / (self._fixed + self._weight / sigma[self._order] ** 2)

    def _mean(self, leading: TensorVariable | None) -> TensorVariable:
        """Every element's mean, given the leading one. That one's own mean is the first column's."""
        if leading is None or self._bend is None:
            return self._means[:, 0]
        return self._means @ pt.stack(_powers(pt.tanh(self._bend[1] * (leading[0] - self._bend[0]))))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shrink, mean, parts = self._shrink(inputs[-1]), self._mean(None), list[TensorVariable]()
        root = pt.sqrt(shrink)
        if self._tails is not None:
            value = self._tails.stretch(value, constant)[0]
        for span, regression, own in self._stages:
            centre = (
                mean[span]
                if regression is None
                else mean[span] + regression @ (pt.concatenate(parts) - mean[: span.start])
            )
            noise = own @ value[span] if own.ndim == 2 else own * value[span]
            parts.append(shrink[span] * centre + root[span] * noise)
            mean = mean if span.start else self._mean(parts[0])
        found = pt.concatenate(parts)[self._back]
        for term, cosines in self._cosines(inputs[-1]):
            found = term.to_parts(found, cosines, constant)
        return pt.specify_shape(found, self._size)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        for term, cosines in self._cosines(inputs[-1]):
            first, second = map(pt.concatenate, term.from_parts(value, cosines))
            value = value[term.spatial].set(first)[term.iid].set(second)
        value, shrink, parts = value[self._order], self._shrink(inputs[-1]), []
        for span, regression, own in self._stages:
            mean = self._mean(value if span.start else None)
            centre = mean[span] if regression is None else mean[span] + regression @ (value - mean)[: span.start]
            noise = (value[span] - shrink[span] * centre) / pt.sqrt(shrink[span])
            parts.append(pt.linalg.solve_triangular(own, noise, lower=True) if own.ndim == 2 else noise / own)
        if self._tails is not None:
            parts[0] = self._tails.inverse(parts[0])
        return pt.specify_shape(pt.concatenate(parts), self._size)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        log_slope = 0.0 if self._tails is None else self._tails.stretch(value, constant)[1]
        log_cosines = sum(pt.log(cosines).sum() for _, cosines in self._cosines(inputs[-1]))
        return self._log_scale + log_slope + log_cosines + 0.5 * pt.log(self._shrink(inputs[-1])).sum()
