"""Expectation propagation (Minka 2001) for Student t errors, at each value of the hyperparameters.

Each area's likelihood is replaced by a normal site, chosen so that the area has the mean and variance of its tilted
distribution. Sites serve only near the point where they were found. An outlier's site is a weak estimate placed very
far out, and at another point a large sigma would explain it far better than it explains the real estimate.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.smallarea.conditional import Conditional, GaussianModel, joint_density
from bayessel.smallarea.integration import Nodes
from bayessel.smallarea.student import Cavity, StudentErrors, Tilted

#: Sweeps stop once no site would move its area's mean or standard deviation by this share of the latter. The evidence
#: is stationary in the sites, and the draws are reweighted afterwards, so they need be no closer.
_TOLERANCE = 0.1
#: Sites that are shared, or that ran out of sweeps, still count as settled if they are within this.
_UNSETTLED = 0.3
#: From a nearby point's sites a few sweeps are usual. Sites that take more than this are oscillating.
_MOST_SWEEPS = 40
#: All sites move at once, so neighbours would overshoot if each took its whole step. They take this share of it, and
#: each further sweep takes a smaller share, down to the last, which calms estimates that contradict each other.
_FIRST_STEP, _STEP_DECAY, _LAST_STEP = 0.5, 0.9, 0.15
#: Points this close on every axis share their sites, which keeps the finite differences of `find_peak` smooth.
_SHARED = 0.03
#: The range of a site's precision over its cavity's. An outlier asks for a negative one, which the sparse algebra
#: cannot take. A very precise estimate asks for one so large that its cavity, a difference, would lose its digits.
_WEAKEST, _STRONGEST = 1e-3, 1e6


@dataclass(frozen=True, eq=False)
class Sites:
    """The natural parameters of the normal likelihoods: each one's precision, and that times its mean."""

    precision: np.ndarray
    shift: np.ndarray

    def towards(self, other: "Sites", step: float) -> "Sites":
        """The sites this share of the way to the other's."""
        return Sites(
            self.precision + step * (other.precision - self.precision),
            self.shift + step * (other.shift - self.shift),
        )

    def where(self, chosen: np.ndarray, other: "Sites") -> "Sites":
        """These sites in the chosen areas, and the other's elsewhere."""
        return Sites(np.where(chosen, self.precision, other.precision), np.where(chosen, self.shift, other.shift))

    def marginals(self, cavity: Cavity) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each area's cavity times its site."""
        variance = 1 / (1 / cavity.variance + self.precision)
        return cavity.mean + variance * (self.shift - self.precision * cavity.mean), variance


@dataclass(frozen=True, eq=False)
class Approximation:
    """What is known at one point from one set of sites."""

    sites: Sites
    cavity: Cavity
    #: The log of the sites' joint density over the product of their densities under the cavities. Expectation
    #: propagation takes that ratio to be the same for the real estimates, whatever the precisions of their errors.
    log_dependence: float
    log_marginal: float
    #: The most that another sweep would move an area's mean or standard deviation, as a share of the latter.
    move: float

    @property
    def settled(self) -> bool:
        return self.move < _UNSETTLED


class Propagation:
    """The approximate density of the hyperparameters. It remembers each point, and starts from the nearest."""

    def __init__(self, model: GaussianModel, errors: StudentErrors) -> None:
        self.model, self.errors = model, errors
        # The first sites trust no estimate to less than the data's own spread, so that no precise outlier leads.
        precision = 1 / (1 / errors.weights + np.var(errors.y))
        self.first_sites = Sites(precision, precision * errors.y)
        self._points = np.empty((0, len(model.hyperparameters.start)))
        self._sites: list[Sites] = []
        self._highest_settled = -np.inf
        self._found: dict[bytes, Approximation] = {}

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The joint density of the data and each point."""
        return joint_density(self.model.hyperparameters, points, lambda point: self.at(point).log_marginal)

    def at(self, point: np.ndarray) -> Approximation:
        """The approximation at a point, which is the same whenever it is asked for."""
        if (key := point.tobytes()) not in self._found:
            self._found[key] = self._capped(self._propagate(point))
        return self._found[key]

    def unsettled_share(self, nodes: Nodes) -> float:
        """The weight of the nodes at which the sites never stopped moving."""
        pairs = zip(nodes.points, nodes.weights, strict=True)
        return float(sum(weight for point, weight in pairs if weight > 0 and not self.at(point).settled))

    def _capped(self, found: Approximation) -> Approximation:
        """Unsettled sites may claim no more evidence than settled ones have shown.

        So far out that rounding spoils the cavities, they can claim any amount. The importance weights undo the cap.
        """
        if found.settled:
            self._highest_settled = max(self._highest_settled, found.log_marginal)
        elif found.log_marginal > self._highest_settled > -np.inf:
            dependence = self._highest_settled + (found.log_dependence - found.log_marginal)
            return replace(found, log_dependence=dependence, log_marginal=self._highest_settled)
        return found

    def _propagate(self, point: np.ndarray) -> Approximation:
        distances = np.abs(self._points - point).max(axis=1)
        sites = self._sites[int(distances.argmin())] if self._sites else self.first_sites
        if (distances < _SHARED).any() and (found := self._sweep(point, sites)[0]).settled:
            return found
        found = self.settle(point, sites)
        if found.settled:
            self._points = np.vstack([self._points, point])
            self._sites.append(found.sites)
        return found

    def settle(self, point: np.ndarray, sites: Sites) -> Approximation:
        """Update the sites until they stop moving, or for `_MOST_SWEEPS`."""
        for sweep in range(_MOST_SWEEPS):
            found, matched = self._sweep(point, sites)
            if found.move < _TOLERANCE or not np.isfinite(found.log_marginal):
                break
            sites = sites.towards(matched, max(_FIRST_STEP * _STEP_DECAY**sweep, _LAST_STEP))
        return found

    def conditional(self, point: np.ndarray, sites: Sites) -> Conditional:
        """The Gaussian posterior in which the sites stand in for the likelihoods."""
        model = self.model
        y, weights = model.on_areas(sites.shift / sites.precision), model.on_areas(sites.precision)
        return Conditional(GaussianModel(replace(model.problem, y=y, weights=weights), model.hyperparameters), point)

    def _sweep(self, point: np.ndarray, sites: Sites) -> tuple[Approximation, Sites]:
        """The approximation that these sites give, and the sites that would match its tilted moments."""
        conditional, estimates = self.conditional(point, sites), sites.shift / sites.precision
        mean, variance = (part[self.model.problem.sampled] for part in conditional.moments())
        cavity = _cavity(mean, variance, sites)
        tilted = Tilted(self.errors, cavity)
        dependence = conditional.log_marginal - float(cavity.log_predictive(estimates, sites.precision).sum())
        matched = _matching_sites(cavity, *tilted.moments(), self.errors.weights)
        log_marginal = dependence + float(tilted.log_predictive.sum())
        return Approximation(sites, cavity, dependence, log_marginal, _largest_move(cavity, sites, matched)), matched


def _cavity(mean: np.ndarray, variance: np.ndarray, sites: Sites) -> Cavity:
    """Each area's marginal with its own site divided out."""
    # Under a flat prior, an area with a coefficient of its own leaves a difference that is only rounding error.
    precision = np.maximum(1 / variance - sites.precision, sites.precision / _STRONGEST**2)
    return Cavity(mean + (sites.precision * mean - sites.shift) / precision, 1 / precision)


def _matching_sites(cavity: Cavity, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray) -> Sites:
    """The sites that give each area this mean, and this variance as nearly as their range allows."""
    others = 1 / cavity.variance
    precision = np.clip(1 / variance - others, _WEAKEST * np.minimum(others, weights), _STRONGEST * others)
    return Sites(precision, precision * mean + others * (mean - cavity.mean))


def _largest_move(cavity: Cavity, old: Sites, new: Sites) -> float:
    """The most that a new site changes its area's mean or standard deviation, as a share of the latter."""
    (mean, variance), (new_mean, new_variance) = old.marginals(cavity), new.marginals(cavity)
    return float(
        np.maximum(np.abs(new_mean - mean) / np.sqrt(variance), np.abs(np.log(new_variance / variance)) / 2).max()
    )
