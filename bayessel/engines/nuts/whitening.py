"""Coordinates in which NUTS sees a hierarchical Gaussian posterior as nearly standard normal.

A penalised coefficient with prior sd s and data precision h has, given s, a variance of 1 / (h + 1 / s^2). Scaling it
by that is the centred form where the data dominate, the non-centred form where they do not, and in between elsewhere,
so no funnel is left. The preconditioner's covariance removes the correlations.

Coefficients are built in stages, each given those before it. So when a field over provinces shrinks, the effects of the
groups within them take up what it gave. Otherwise the field's sd could hardly move. The means of the rest
follow one leading coefficient along a curve, which levels off as that coefficient runs on.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.algebra.tensors import constant
from bayessel.engines.preconditioner import Preconditioner, following

#: The stages, in order. `SHRUNK` holds effects that share a scale, and `FREE` those with a fixed prior.
#: Those `APART` are taken as independent given the rest, at a cost linear in their number.
LEADING, SMOOTH, RIDGE, SHRUNK, FREE, APART = range(6)


@dataclass(frozen=True, eq=False)
class Stages:
    """The numbers that set the coordinates. All but `order` are in the order of the stages."""

    order: np.ndarray
    #: For each stage: its span, its regression on the stages before it, and a root of its covariance given those. The
    #: root is lower triangular, or a vector for a diagonal one.
    parts: list[tuple[slice, np.ndarray | None, np.ndarray]]
    means: np.ndarray
    bend: tuple[float, float] | None
    #: The log determinant of the roots.
    log_scale: float
    #: Each variance, relative to the preconditioner's, is 1 / (fixed + weight / sigma^2).
    fixed: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, guess: Preconditioner, stages: np.ndarray) -> "Stages":
        """From each coefficient's stage."""
        order = np.argsort(stages, kind="stable")
        covariance, prior_precision = guess.covariance[np.ix_(order, order)], guess.prior_sd[order] ** -2.0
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
        return cls(order, parts, guess.means[order], guess.bend, float(np.log(scale).sum()), fixed, weight)


class Whitening(Transform):
    """For a Normal vector whose `sigma` may be random."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, stages: Stages) -> None:
        self._stages = [
            (span, None if regression is None else constant(regression), constant(own))
            for span, regression, own in stages.parts
        ]
        self._size, self._order, self._back = len(stages.order), stages.order, np.argsort(stages.order)
        self._means, self._bend, self._log_scale = constant(stages.means), stages.bend, constant(stages.log_scale)
        self._weight, self._fixed = constant(stages.weight), constant(stages.fixed)

    def _shrink(self, sigma: TensorVariable) -> TensorVariable:
        return 1 / (self._fixed + self._weight / sigma[self._order] ** 2)

    def _mean(self, leading: TensorVariable | None) -> TensorVariable:
        """Every element's mean, given the leading one. That one's own mean is the first column's."""
        if leading is None or self._bend is None:
            return self._means[:, 0]
        return self._means @ pt.stack(following(pt.tanh(self._bend[1] * (leading[0] - self._bend[0]))))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shrink, mean, parts = self._shrink(inputs[-1]), self._mean(None), list[TensorVariable]()
        root = pt.sqrt(shrink)
        for span, regression, own in self._stages:
            centre = (
                mean[span]
                if regression is None
                else mean[span] + regression @ (pt.concatenate(parts) - mean[: span.start])
            )
            noise = own @ value[span] if own.ndim == 2 else own * value[span]
            parts.append(shrink[span] * centre + root[span] * noise)
            mean = mean if span.start else self._mean(parts[0])
        return pt.specify_shape(pt.concatenate(parts)[self._back], self._size)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        value, shrink, parts = value[self._order], self._shrink(inputs[-1]), []
        for span, regression, own in self._stages:
            mean = self._mean(value if span.start else None)
            centre = mean[span] if regression is None else mean[span] + regression @ (value - mean)[: span.start]
            noise = (value[span] - shrink[span] * centre) / pt.sqrt(shrink[span])
            parts.append(pt.linalg.solve_triangular(own, noise, lower=True) if own.ndim == 2 else noise / own)
        return pt.specify_shape(pt.concatenate(parts), self._size)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._log_scale + 0.5 * pt.log(self._shrink(inputs[-1])).sum()
