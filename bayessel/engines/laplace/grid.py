"""Integrating over the leading coefficient, on a grid of its reading (Rue, Martino and Chopin 2009)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from bayessel.algebra.arrow import Arrow
from bayessel.engines.laplace.conditional import Conditional, Node, Start
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.dependence import Dependence
from bayessel.model.likelihood import Likelihood
from bayessel.model.priors import AdditivePriors

#: The grid's usual step, for a reading that runs from -1 to 1, and its ends where the prior has none.
_STEP, _END = 0.2, 0.95
#: The walk outwards stops where the log posterior has fallen this far.
_FALL = 6.0
_STEEP, _REFINEMENTS = 4.5, 3
_CELLS = 400


@dataclass(frozen=True, eq=False)
class Grid:
    """Approximations at rising values of the reading. A model with no leading coefficient has one."""

    conditional: Conditional
    taus: np.ndarray
    nodes: list[Node]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of a fine grid, and each cell's log posterior mass before normalising."""
        dependence, evidence = self.conditional.priors.dependence, [node.log_evidence for node in self.nodes]
        if dependence is None:
            return np.zeros(2), np.array(evidence)
        edges = np.linspace(self.taus[0], self.taus[-1], _CELLS + 1)
        below = dependence.cdf(edges)
        # The prior's mass beyond the last node that it allows has that node's marginal likelihood.
        low, high = _ends(dependence)
        below[0], below[-1] = 0.0 if edges[0] <= low else below[0], 1.0 if edges[-1] >= high else below[-1]
        heights = CubicSpline(self.taus, evidence)((edges[1:] + edges[:-1]) / 2)
        return edges, heights + np.log(np.maximum(np.diff(below), 1e-300))

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self._cells[1]))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """Of the reading's posterior."""
        edges, masses = self._cells
        return np.interp(shares, np.r_[0, np.cumsum(np.exp(masses - self.log_evidence))], edges)

    def _spline(self, values: list[np.ndarray]) -> CubicSpline:
        return CubicSpline(self.taus, values) if len(values) > 1 else CubicSpline([0, 1], values * 2)

    @cached_property
    def means(self) -> CubicSpline:
        """The coefficients' means as a function of the reading. The leading coefficient's own is not exact."""
        return self._spline([node.start.mean for node in self.nodes])

    @cached_property
    def _log_sds(self) -> CubicSpline:
        return self._spline([np.log(node.start.sds) for node in self.nodes])

    @cached_property
    def loadings(self) -> CubicSpline:
        return self._spline([node.start.loadings for node in self.nodes])

    def path(self, tau: float, coefficient: float) -> Start:
        """The coefficients' means and typical prior at a reading, where the leading one is `coefficient`."""
        mean = self.means(tau)
        mean[self.conditional.held] = coefficient
        return Start(mean, np.exp(self._log_sds(tau)), self.loadings(tau), self.nearest(tau).start.roots)

    def nearest(self, tau: float) -> Node:
        return self.nodes[int(np.argmin(np.abs(self.taus - tau)))]

    def information(self, tau: float) -> Arrow:
        if len(self.nodes) == 1:
            return self.nodes[0].information
        at = int(np.clip(np.searchsorted(self.taus, tau), 1, len(self.nodes) - 1))
        share = (tau - self.taus[at - 1]) / (self.taus[at] - self.taus[at - 1])
        return self.nodes[at - 1].information.towards(self.nodes[at].information, share)

    def unsettled(self) -> float:
        """The posterior probability near nodes whose rounds did not settle."""
        return float(np.mean([not self.nearest(tau).settled for tau in self.quantile(_even(200))]))

    def preconditioner(self) -> Preconditioner:
        """The picture of the posterior that sets the sampler's coordinates."""
        conditional, taus = self.conditional, self.quantile(_even(200))
        dependence, middle = conditional.priors.dependence, float(np.median(taus))
        held = taus if dependence is None else dependence.tau.inverse(taus)
        path = [self.path(tau, coefficient) for tau, coefficient in zip(taus, held, strict=True)]
        typical = replace(path[len(path) // 2], sds=np.exp(self._log_sds(taus).mean(axis=0)))
        prior, priors = conditional.prior(typical), conditional.priors
        # The graph's coordinates are the coefficients' own parts, before any attenuation.
        means = np.array([start.mean - conditional.prior(start).copied(start.mean) for start in path])
        means /= priors.attenuation(means, priors.attenuated)
        covariance = prior.factor(self.information(middle)).dense_inverse()
        covariance = prior.own_covariance(Arrow.of(covariance), np.arange(len(covariance)))
        covariance /= np.outer(*[prior.widths / priors.widths] * 2)
        scales = np.array([scale.scale(np.array(0.5)) for scale in self.nearest(middle).scales])
        bend = None
        if dependence is not None:
            means[:, dependence.index] = dependence.latent(taus)
            # A uniform prior's quantile function is close to this tanh of a standard normal.
            bend = (0.0, 0.85) if dependence.on_tau else dependence.tau.bend
        prior_sds = np.array([start.sds for start in path]) * priors.widths
        return Preconditioner(means, prior_sds, covariance, scales, typical.loadings, bend)


def _even(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _ends(dependence: Dependence) -> tuple[float, float]:
    low, high = dependence.quantile(np.array([1e-6, 1 - 1e-6]))
    return float(min(max(low, -_END), high - 1e-3)), float(max(min(high, _END), low + 1e-3))


def _first_taus(dependence: Dependence) -> np.ndarray:
    """Evenly spaced over the prior's range, and an odd number of them, so that a symmetric range has one at zero."""
    low, high = _ends(dependence)
    return np.linspace(low, high, 2 * max(2, int(np.ceil((high - low) / (2 * _STEP) - 0.3))) + 1)


def _continued(near: Start, far: Start | None) -> Start:
    """A start one step further along the grid."""
    if far is None or near.roots is None or far.roots is None:
        return near
    sds = near.sds * np.clip(near.sds / far.sds, 0.7, 1.4)
    return Start(2 * near.mean - far.mean, sds, 2 * near.loadings - far.loadings, near.roots)


def fit_grid(
    likelihood: Likelihood, priors: AdditivePriors, start: Start | None = None, floor: float = -np.inf
) -> Grid:
    """Walk outwards from the reading nearest zero. `floor` is the best log marginal likelihood of any rival model."""
    conditional, dependence = Conditional(likelihood, priors), priors.dependence
    start = start or conditional.first_start()
    if dependence is None:
        return Grid(conditional, np.zeros(1), [conditional.fit(start)])

    index = dependence.index

    def fit_at(coefficient: float, start: Start, negligible: float = -np.inf) -> Node:
        mean = start.mean.copy()
        mean[index] = coefficient
        return conditional.fit(replace(start, mean=mean), negligible)

    taus = _first_taus(dependence)
    coefficients, step = dependence.tau.inverse(taus), taus[1] - taus[0]
    log_prior = np.log(np.maximum(dependence.cdf(taus + step / 2) - dependence.cdf(taus - step / 2), 1e-300))
    # `floor` is a total over a grid, which its highest node falls short of.
    floor -= 1.0
    first = int(np.argmin(np.abs(taus)))
    nodes = {first: fit_at(coefficients[first], start)}
    for direction in (-1, 1):
        for at in range(first + direction, -1 if direction < 0 else len(taus), direction):
            near, far = nodes[at - direction], nodes.get(at - 2 * direction)
            best = max(floor, *(node.log_evidence + log_prior[i] for i, node in nodes.items()))
            nodes[at] = fit_at(
                coefficients[at], _continued(near.start, far.start if far else None), best - log_prior[at] - 4
            )
            if nodes[at].log_evidence + log_prior[at] < min(
                near.log_evidence + log_prior[at - direction], best - _FALL
            ):
                break
    grid = Grid(conditional, taus[sorted(nodes)], [nodes[i] for i in sorted(nodes)])
    for _ in range(_REFINEMENTS):
        # A step that has posterior mass at one end and a steep fall to the other is too long to interpolate over.
        heights = np.array([node.log_evidence for node in grid.nodes])
        steep = np.abs(np.diff(heights)) > _STEEP
        masses = np.diff(np.searchsorted(grid.quantile(_even(100)), grid.taus)) / 100
        middles = ((grid.taus[1:] + grid.taus[:-1]) / 2)[
            steep & (masses * np.exp(min(grid.log_evidence - floor, 0)) > 0.04)
        ]
        if not len(middles):
            break
        found = dict(zip(grid.taus, grid.nodes, strict=True))
        for tau, coefficient in zip(middles, dependence.tau.inverse(middles), strict=True):
            found[tau] = fit_at(coefficient, grid.path(tau, coefficient))
        grid = Grid(conditional, np.array(sorted(found)), [found[tau] for tau in sorted(found)])
    return grid
