"""The posterior of a loading, given the standard deviations and a Gaussian approximation to the likelihood.

Let u be the source's coefficients, and v their twins' own parts, whose prior precision is the diagonal D. Raising the
loading by d multiplies the prior by exp(d v'Du - d^2 u'Du / 2). The marginal likelihood changes by the mean of that
factor under the present posterior, which is a Gaussian integral. With v given u being normal about a + Gu, with
covariance C, integrating out v leaves a Gaussian in u with

    precision  inv(Var u) - d (DG + G'D) + d^2 (D - DCD)    and linear term  inv(Var u) E u + d Da.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline

from bayessel.algebra.dense import cholesky
from bayessel.engines.laplace.prior import OwnParts
from bayessel.engines.laplace.projection import Projection
from bayessel.model.distributions import Prior
from bayessel.model.equations import Loading

#: With more coefficients than this, places are taken as independent of each other, as a term's are for its sd.
_DENSE = 300
#: The marginal likelihood is smooth in the loading, so it is found at a few values and interpolated at many.
_VALUES, _CELLS = 9, 81
#: A prior with heavy tails is cut at this many of its widths.
_REACH = 6.0

type Evidence = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class LoadingPosterior:
    edges: np.ndarray
    #: The probability of each cell between the edges.
    weights: np.ndarray
    #: What averaging over the loading adds to the log marginal likelihood at the value now in use.
    added_evidence: float

    @property
    def mean(self) -> float:
        return float(self.weights @ (self.edges[1:] + self.edges[:-1]) / 2)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        return np.interp(shares, np.append(0, np.cumsum(self.weights)), self.edges)


def _own_covariances(loading: Loading, parts: OwnParts) -> np.ndarray:
    """Of each source with its twin's own part."""
    whole = parts.factor.selected_inverse.between_twins(loading.source, loading.target)
    return whole - parts.prior.loadings[loading.target] * parts.variances[loading.source]


def _projected(loading: Loading, parts: OwnParts) -> Evidence:
    """For a large field. Each of its terms has four directions: the two means, in the source and in the twin."""
    source, target, sds = loading.source, loading.target, parts.prior.precisions**-0.5
    means, edf = parts.means / sds, 1 - parts.variances / sds**2
    shared = -_own_covariances(loading, parts) / (sds[source] * sds[target])
    blocks, probes, ratios = [], [], []
    for own in np.split(np.arange(len(source)), np.cumsum(loading.widths[:-1])):
        u, v, cross = source[own], target[own], shared[own].sum()
        directions, _, turn = np.linalg.svd(np.c_[means[u], means[v]], full_matrices=False)
        traces, axes = np.linalg.eigh([[edf[u].sum(), cross], [cross, edf[v].sum()]])
        blocks.append(directions)
        probes.append(turn @ (axes * np.sqrt(traces.clip(0))) @ axes.T)
        ratios += [sds[u[-1]] / sds[v[-1]]] * 2
    both, basis = np.r_[source, target], linalg.block_diag(*blocks, *blocks)
    scaled = basis / sds[both, None]
    learnt = np.eye(basis.shape[1]) - scaled.T @ parts.covariance_times(both, scaled)
    projection = Projection.of(learnt, means[both] @ basis, np.vstack(probes).T.ravel())
    # Raising the loading by d adds d times this matrix of the whitened own parts to them.
    copy = np.diag(ratios, -len(ratios))

    def evidence(changes: np.ndarray) -> np.ndarray:
        moved = changes[:, None, None] * copy
        fit, determinant = projection.terms(moved + moved.mT + moved @ moved.mT)
        return (fit - determinant) / 2

    return evidence


def _independent(loading: Loading, parts: OwnParts) -> Evidence:
    source, target, own, prior = loading.source, loading.target, parts.means, parts.prior
    variances, precision, cross = parts.variances, prior.precisions[target], _own_covariances(loading, parts)
    slope = cross / variances[source]
    learnt = np.maximum(precision - precision**2 * (variances[target] - slope * cross), 0)

    def evidence(changes: np.ndarray) -> np.ndarray:
        change = changes[:, None]
        total = 1 / variances[source] - 2 * change * precision * slope + change**2 * learnt
        # Data cannot leave an effect less certain than its prior does, though an approximation to them can.
        total = np.maximum(total, np.minimum(prior.precisions[source], 1 / variances[source]))
        linear = own[source] / variances[source] + change * precision * (own[target] - slope * own[source])
        return (linear**2 / total - np.log(total)).sum(axis=1) / 2

    return evidence


def _dense(loading: Loading, parts: OwnParts) -> Evidence:
    source, target, own = loading.source, loading.target, parts.means
    joint, precision, size = parts.covariance(np.r_[source, target]), parts.prior.precisions[target], len(source)
    inverse = np.linalg.inv(joint[:size, :size])
    slopes = joint[size:, :size] @ inverse
    left = joint[size:, size:] - slopes @ joint[:size, size:]
    first, second = precision[:, None] * slopes, np.diag(precision) - left * np.outer(precision, precision)
    linear, per_change = inverse @ own[source], precision * (own[target] - slopes @ own[source])

    def at(change: float) -> float:
        root = cholesky(inverse - change * (first + first.T) + change**2 * second)
        if root is None:
            return np.nan
        whitened = linalg.solve_triangular(root, linear + change * per_change, lower=True, check_finite=False)
        return float(whitened @ whitened / 2 - np.log(np.diag(root)).sum())

    return lambda changes: np.array([at(change) for change in changes])


class LoadingGroup:
    """The twins' coefficients of one loading."""

    def __init__(self, loading: Loading, prior: Prior) -> None:
        self.loading = loading
        self._values = prior.location + prior.width * np.linspace(-_REACH, _REACH, 601)
        self._log_prior = prior.log_density(self._values)
        self.start = prior.location

    def _evidence(self, parts: OwnParts) -> Evidence:
        source, layout = self.loading.source, parts.factor.layout
        if (layout.pool_sizes[source] > 1).any():
            return _projected(self.loading, parts)
        dense = len(source) <= _DENSE and not layout.is_sparse[source].any()
        return (_dense if dense else _independent)(self.loading, parts)

    def posterior(self, parts: OwnParts) -> LoadingPosterior:
        evidence, now = self._evidence(parts), parts.prior.loadings[self.loading.target[0]]
        low, high = self._values[[0, -1]]
        # The first passes find where the mass is.
        for _ in range(3):
            values, edges = np.linspace(low, high, _VALUES), np.linspace(low, high, _CELLS + 1)
            *heights, here = evidence(np.append(values - now, 0.0))
            middles = (edges[1:] + edges[:-1]) / 2
            if not np.isfinite(heights).all():
                evidence = _independent(self.loading, parts)
                *heights, here = evidence(np.append(values - now, 0.0))
            density = CubicSpline(values, heights)(middles) - here + np.interp(middles, self._values, self._log_prior)
            bulk, step, width = middles[density > density.max() - 10], edges[1] - edges[0], high - low
            low, high = max(low, bulk[0] - 2 * step), min(high, bulk[-1] + 2 * step)
            if high - low > 0.6 * width:
                break
        weights = np.exp(density - density.max())
        return LoadingPosterior(edges, weights / weights.sum(), float(density.max() + np.log(weights.sum() * step)))
