"""Integrating over the dependence, on a grid of Kendall's tau (Rue, Martino and Chopin 2009)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from bayessel.algebra.dense import add_product
from bayessel.algebra.information import Information
from bayessel.engines.laplace.conditional import ConditionalLaplace, GridPoint, Start
from bayessel.engines.laplace.prior import OwnParts
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.dependence import Dependence
from bayessel.model.likelihood import Likelihood
from bayessel.model.priors import AdditivePriors

#: The grid's usual step, in tau, and its ends where the prior has none.
_STEP, _END = 0.2, 0.95
#: The walk outwards stops where the log posterior has fallen this far, unless there may be another peak beyond.
_FALL = 6.0
#: A step over which the evidence changes by more than this is halved, up to so many times.
_STEEP, _REFINEMENTS = 4.5, 3
#: The evidence is interpolated at so many values of tau.
_CELLS = 400


@dataclass(frozen=True, eq=False)
class Grid:
    """Approximations at rising values of tau. A model with no dependence to learn has one."""

    conditional: ConditionalLaplace
    taus: np.ndarray
    points: list[GridPoint]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of a fine grid, and each cell's log posterior mass before normalising."""
        dependence, evidence = self.conditional.priors.dependence, [point.log_evidence for point in self.points]
        if dependence is None:
            return np.zeros(2), np.array(evidence)
        edges = np.linspace(self.taus[0], self.taus[-1], _CELLS + 1)
        below = dependence.cdf(edges)
        # The prior's mass beyond the last point that it allows has that point's marginal likelihood.
        low, high = _ends(dependence)
        below[0], below[-1] = 0.0 if edges[0] <= low else below[0], 1.0 if edges[-1] >= high else below[-1]
        heights = CubicSpline(self.taus, evidence)((edges[1:] + edges[:-1]) / 2)
        return edges, heights + np.log(np.maximum(np.diff(below), 1e-300))

    @property
    def log_evidence(self) -> float:
        return float(np.logaddexp.reduce(self._cells[1]))

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """Of tau's posterior."""
        edges, masses = self._cells
        return np.interp(shares, np.r_[0, np.cumsum(np.exp(masses - self.log_evidence))], edges)

    def _spline(self, values: list[np.ndarray]) -> CubicSpline:
        return CubicSpline(self.taus, values) if len(values) > 1 else CubicSpline([0, 1], values * 2)

    @cached_property
    def _point_weights(self) -> CubicSpline:
        return self._spline(list(np.eye(len(self.points))))

    @cached_property
    def _point_means(self) -> np.ndarray:
        return np.array([point.start.mean for point in self.points])

    def add_means(self, draws: np.ndarray, taus: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Adds the coefficients' means at each draw's tau, and a `shift`. The dependence's intercept is not exact."""
        weights = np.c_[self._point_weights(taus), np.ones(len(taus))]
        return add_product(draws.T, np.vstack([self._point_means, shift]).T, weights.T).T

    @cached_property
    def _log_sds(self) -> CubicSpline:
        return self._spline([np.log(point.start.sds) for point in self.points])

    @cached_property
    def loadings(self) -> CubicSpline:
        return self._spline([point.start.loadings for point in self.points])

    def path(self, tau: float, coefficient: float) -> Start:
        """The coefficients' means and typical prior at a tau, where the dependence's intercept is `coefficient`."""
        mean = self._point_weights(tau) @ self._point_means
        mean[self.conditional.held] = coefficient
        return Start(mean, np.exp(self._log_sds(tau)), self.loadings(tau), self.nearest(tau).start.roots)

    def nearest(self, tau: float) -> GridPoint:
        return self.points[int(np.argmin(np.abs(self.taus - tau)))]

    def information(self, tau: float) -> Information:
        if len(self.points) == 1:
            return self.points[0].information
        at = int(np.clip(np.searchsorted(self.taus, tau), 1, len(self.points) - 1))
        share = (tau - self.taus[at - 1]) / (self.taus[at] - self.taus[at - 1])
        return self.points[at - 1].information.towards(self.points[at].information, share)

    def without_rows(self) -> "Grid":
        """Without the rows' uncertainty, which is large and which the draws do not need."""
        return replace(self, points=[replace(point, start=replace(point.start, roots=None)) for point in self.points])

    def unsettled(self) -> float:
        """The posterior probability near points whose rounds did not settle."""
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
        parts, width = OwnParts(prior, typical.mean, prior.factor(self.information(middle))), len(typical.mean)
        covariance = parts.covariance_times(np.arange(width), np.eye(width))
        covariance /= np.outer(*[prior.widths / conditional.widths] * 2)
        scales = np.ones(conditional.unknown_scales)
        for group, scale in zip(conditional.groups, self.nearest(middle).scales, strict=True):
            scales[group.position] = group.measure * scale.scale(np.array(0.5))
        bend = None
        if dependence is not None:
            means[:, dependence.index] = dependence.latent(taus)
            # A uniform prior's quantile function is close to this tanh of a standard normal.
            bend = (0.0, 0.85) if dependence.on_tau else dependence.tau.bend
        prior_sds = np.array([start.sds for start in path]) * conditional.widths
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
    """Walk outwards from the tau nearest zero. `floor` is the best log marginal likelihood of any rival model."""
    conditional, dependence = ConditionalLaplace(likelihood, priors), priors.dependence
    start = start or conditional.first_start()
    if dependence is None:
        return Grid(conditional, np.zeros(1), [conditional.fit(start)])

    index = dependence.index

    def fit_at(coefficient: float, start: Start, negligible: float = -np.inf) -> GridPoint:
        mean = start.mean.copy()
        mean[index] = coefficient
        return conditional.fit(replace(start, mean=mean), negligible)

    taus = _first_taus(dependence)
    coefficients, step = dependence.tau.inverse(taus), taus[1] - taus[0]
    log_prior = np.log(np.maximum(dependence.cdf(taus + step / 2) - dependence.cdf(taus - step / 2), 1e-300))
    # `floor` is a total over a grid, which its highest point falls short of.
    floor -= 1.0
    first, one_peak = int(np.argmin(np.abs(taus))), not any(own.role.far_taus for own in likelihood.equations)
    points = {first: fit_at(coefficients[first], start)}
    for direction in (-1, 1):
        for at in range(first + direction, -1 if direction < 0 else len(taus), direction):
            near, far = points[at - direction], points.get(at - 2 * direction)
            best = max(floor, *(point.log_evidence + log_prior[i] for i, point in points.items()))
            points[at] = fit_at(
                coefficients[at], _continued(near.start, far.start if far else None), best - log_prior[at] - 4
            )
            if one_peak and points[at].log_evidence + log_prior[at] < min(
                near.log_evidence + log_prior[at - direction], best - _FALL
            ):
                break
    grid = Grid(conditional, taus[sorted(points)], [points[i] for i in sorted(points)])
    for _ in range(_REFINEMENTS):
        # A step that has posterior mass at one end and a steep fall to the other is too long to interpolate over.
        heights = np.array([point.log_evidence for point in grid.points])
        steep = np.abs(np.diff(heights)) > _STEEP
        masses = np.diff(np.searchsorted(grid.quantile(_even(100)), grid.taus)) / 100
        middles = ((grid.taus[1:] + grid.taus[:-1]) / 2)[
            steep & (masses * np.exp(min(grid.log_evidence - floor, 0)) > 0.04)
        ]
        if not len(middles):
            break
        found = dict(zip(grid.taus, grid.points, strict=True))
        for tau, coefficient in zip(middles, dependence.tau.inverse(middles), strict=True):
            found[tau] = fit_at(coefficient, grid.path(tau, coefficient))
        grid = Grid(conditional, np.array(sorted(found)), [found[tau] for tau in sorted(found)])
    return grid
