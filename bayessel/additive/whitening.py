"""Coordinates in which NUTS sees a hierarchical Gaussian posterior as nearly standard normal.

A penalised coefficient with prior sd s and data precision h has, given s, a variance of 1 / (h + 1 / s^2). Scaling it
by that is the centred form where the data dominate, the non-centred form where they do not, and in between elsewhere,
so no funnel is left. The preconditioner's covariance removes the correlations.

Coefficients are built in stages, each given those before it. So when a field over provinces shrinks, the effects of the
groups within them take up what it gave. Otherwise the field's sd could hardly move. The rest may follow one
leading coefficient along an S-curve: they answer to a bounded quantity, which levels off as that coefficient runs on.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.additive.tensors import AsTensor

#: The stages, in order. Those `APART` are taken as independent given the rest, at a cost linear in their number.
LEADING, SMOOTH, RIDGE, FREE, APART = range(5)


class Whitening(Transform):
    """For a Normal vector whose `sigma` may be random, given each element's stage.

    `curve` is the middle and steepness of the tanh along which the others follow a `LEADING` element.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        prior_sd: np.ndarray,
        stages: np.ndarray,
        curve: tuple[float, float],
        as_tensor: AsTensor,
    ) -> None:
        order = np.argsort(stages, kind="stable")
        covariance, prior_precision = covariance[np.ix_(order, order)], prior_sd[order] ** -2.0
        root = linalg.cholesky(covariance + 1e-12 * np.diag(np.diag(covariance)), lower=True)
        variance, scale = np.empty(len(mean)), np.diag(root).copy()
        self._stages = []
        for stage, start, count in zip(*np.unique(stages[order], return_index=True, return_counts=True), strict=True):
            span, before = slice(int(start), int(start + count)), slice(start)
            own, regression = root[span, span], None
            variance[span] = (own**2).sum(axis=1)
            if stage == APART:
                own = scale[span] = np.sqrt(variance[span])
            if start:
                regression = as_tensor(
                    linalg.solve_triangular(root[before, before], root[span, before].T, lower=True, trans="T").T
                )
            self._stages.append((span, as_tensor(mean[order][span]), regression, as_tensor(own)))
        self._size, self._order, self._back = len(mean), as_tensor(order), as_tensor(np.argsort(order))
        self._curve = None
        if LEADING in stages:
            # It meets the preconditioner's straight line one sd either side of the mean.
            low, high = np.tanh(curve[1] * (mean[order[0]] + np.array([-1, 1]) * root[0, 0] - curve[0]))
            self._curve = as_tensor([*curve, (low + high) / 2, 2 * root[0, 0] / max(high - low, 1e-9)])
        self._log_scale = as_tensor(np.log(scale).sum())
        # Each variance, relative to the preconditioner's, is 1 / (fixed + weight / sigma^2).
        weight = np.where(np.isin(stages[order], (LEADING, FREE)), 0, np.minimum(variance, 1 / prior_precision))
        self._weight, self._fixed = as_tensor(weight), as_tensor(np.maximum(1 - weight * prior_precision, 0))

    def _shrink(self, sigma: TensorVariable) -> TensorVariable:
        return 1 / (self._fixed + self._weight / sigma[self._order] ** 2)

    def _moved(self, span: slice, value: TensorVariable, mean: TensorVariable) -> TensorVariable:
        if span.start or (curve := self._curve) is None:
            return value - mean
        return (pt.tanh(curve[1] * (value - curve[0])) - curve[2]) * curve[3]

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shrink, parts, moved = self._shrink(inputs[-1]), [], list[TensorVariable]()
        root = pt.sqrt(shrink)
        for span, mean, regression, own in self._stages:
            centre = mean if regression is None else mean + regression @ pt.concatenate(moved)
            noise = own @ value[span] if own.ndim == 2 else own * value[span]
            parts.append(shrink[span] * centre + root[span] * noise)
            moved.append(self._moved(span, parts[-1], mean))
        return pt.specify_shape(pt.concatenate(parts)[self._back], self._size)

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        value, shrink, parts, moved = value[self._order], self._shrink(inputs[-1]), [], list[TensorVariable]()
        for span, mean, regression, own in self._stages:
            centre = mean if regression is None else mean + regression @ pt.concatenate(moved)
            noise = (value[span] - shrink[span] * centre) / pt.sqrt(shrink[span])
            parts.append(pt.linalg.solve_triangular(own, noise, lower=True) if own.ndim == 2 else noise / own)
            moved.append(self._moved(span, value[span], mean))
        return pt.specify_shape(pt.concatenate(parts), self._size)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._log_scale + 0.5 * pt.log(self._shrink(inputs[-1])).sum()
