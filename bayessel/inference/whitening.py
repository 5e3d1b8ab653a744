"""Coordinates in which NUTS sees a hierarchical Gaussian posterior as nearly standard normal.

A penalised coefficient with prior sd s and data precision h has, given s, a variance of 1 / (h + 1 / s^2). Scaling it
by that is the centred form where the data dominate, the non-centred form where they do not, and in between elsewhere,
so no funnel is left. A pilot covariance removes the correlations, and unpenalised coefficients move with the
penalised ones that they are confounded with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg


class Whitening(Transform):
    """For a Normal vector whose `sigma` may be random. `penalised` marks where it is; `apart` coefficients are only
    scaled, which keeps the cost linear in their number. `hold(array)` makes a tensor."""

    name = "whitened"
    ndim_supp = 1

    def __init__(
        self,
        mean: np.ndarray,
        covariance: np.ndarray,
        prior_sd: np.ndarray,
        penalised: np.ndarray,
        apart: np.ndarray,
        hold: Callable[[Any], Any],
    ) -> None:
        order = np.argsort(np.where(apart, 0, np.where(penalised, 1, 2)), kind="stable")
        self._apart, self._penalised, self._size = int(apart.sum()), int(penalised.sum()), len(mean)
        a, k = self._apart, self._penalised
        covariance = covariance[np.ix_(order, order)]
        variance = np.diag(covariance)
        root = linalg.cholesky(covariance + 1e-12 * np.diag(variance), lower=True)

        def regression(rows: slice, on: int) -> np.ndarray:
            return (
                linalg.solve_triangular(root[:on, :on], root[rows, :on].T, lower=True, trans="T").T
                if on
                else root[rows, :0]
            )

        apart_sd = np.sqrt(variance[:a])
        values = {
            "order": order,
            "back": np.argsort(order),
            "mean": mean[order],
            "apart_sd": apart_sd,
            "precision": np.maximum(1 / variance[:k] - prior_sd[order][:k] ** -2.0, 0),
            "prior_precision": prior_sd[order][:k] ** -2.0,
            "penalised": np.c_[regression(slice(a, k), a) * apart_sd, root[a:k, a:k]],
            "free": np.c_[regression(slice(k, None), k), root[k:, k:]],
            "log_scale": np.log(np.r_[apart_sd, np.diag(root)[a:]]).sum(),
        }
        self._data: dict[str, Any] = {name: hold(value) for name, value in values.items()}

    def _shrink(self, sigma: Any) -> Any:
        """Each penalised coefficient's variance, relative to the pilot's."""
        data = self._data
        squared = sigma[data["order"][: self._penalised]] ** 2
        return (data["precision"] + data["prior_precision"]) * squared / (data["precision"] * squared + 1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        data, a, k = self._data, self._apart, self._penalised
        parts, moved = [], []
        if k:
            noise = [value[:a] * data["apart_sd"]] * (a > 0) + [data["penalised"] @ value[:k]] * (k > a)
            shrink = self._shrink(inputs[-1])
            parts = [data["mean"][:k] * shrink + pt.sqrt(shrink) * pt.concatenate(noise)]
            moved = [parts[0] - data["mean"][:k]]
        if k < self._size:
            parts.append(data["mean"][k:] + data["free"] @ pt.concatenate([*moved, value[k:]]))
        return pt.specify_shape(pt.concatenate(parts)[data["back"]], self._size)

    def forward(self, value: Any, *inputs: Any) -> Any:
        data, a, k = self._data, self._apart, self._penalised
        value, parts = value[data["order"]], []
        moved = value - data["mean"]
        if k:
            shrink = self._shrink(inputs[-1])
            noise = (value[:k] - data["mean"][:k] * shrink) / pt.sqrt(shrink)
            parts = [noise[:a] / data["apart_sd"]]
        for matrix, start, stop in ((data["penalised"], a, k), (data["free"], k, self._size)):
            if stop > start:
                rest = noise[a:] - matrix[:, :a] @ parts[0] if stop == k else moved[k:] - matrix[:, :k] @ moved[:k]
                parts.append(pt.linalg.solve_triangular(matrix[:, start:], rest, lower=True))
        return pt.specify_shape(pt.concatenate(parts), self._size)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._data["log_scale"] + (0.5 * pt.log(self._shrink(inputs[-1])).sum() if self._penalised else 0.0)
