"""The posterior of each unknown prior scale, given the others and a Gaussian approximation to the likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayessel.engines.laplace import cavities
from bayessel.engines.laplace.prior import OwnParts
from bayessel.engines.laplace.skewness import NONE, Skewness
from bayessel.model.bym2 import Bym2
from bayessel.model.distributions import Prior
from bayessel.model.equations import Equations, LatentTerm
from bayessel.model.priors import AdditivePriors
from bayessel.terms.smooths import MANY_LEVELS


def _midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _log_range(prior: Prior, measure: float = 1.0) -> tuple[float, float]:
    low, high = np.log(prior.quantile(np.array([1e-3, 1 - 1e-7])) / measure)
    # Vague priors reach far beyond any effect on a probit, in both directions.
    return float(max(low, min(high - 3, -10.0))), float(min(high, max(low + 3, 3.0)))


@dataclass(frozen=True, eq=False)
class ScalePosterior:
    #: The weights of evenly spaced values of the log of the group's scale.
    logs: np.ndarray
    weights: np.ndarray
    #: For each member, the one prior sd that shrinks it as much as the posterior does on average, in prior widths.
    typical: np.ndarray
    #: What averaging over the scale adds to the log marginal likelihood at the sds now in use.
    added_evidence: float
    #: With heavy tails: each member's likelihood of its own sd, and that sd's prior given each scale.
    own: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        half = (self.logs[1] - self.logs[0]) / 2 if len(self.logs) > 1 else 0.0
        return np.append(0, np.cumsum(self.weights)), np.append(self.logs - half, self.logs[-1] + half)

    def scale(self, shares: np.ndarray) -> np.ndarray:
        """Quantiles of the group's scale."""
        return np.exp(np.interp(shares, *self._cumulative))

    def sds(self, share: float, own_shares: np.ndarray) -> np.ndarray:
        """The members' prior sds at these quantiles of the scale and, with heavy tails, of each member's own sd."""
        if self.own is None:
            return np.full(len(self.typical), self.scale(np.array(share)))
        sds, likelihood, mixing = self.own
        at = min(int(self._cumulative[0][1:].searchsorted(share)), len(self.weights) - 1)
        below = np.cumsum(likelihood * mixing[:, at], axis=1)
        return sds[(below < own_shares[:, None] * below[:, -1:]).sum(axis=1)]


class ScaleGroup(ABC):
    """Coefficients whose prior sds, in prior widths, depend on one unknown."""

    #: The unknown's position among all: the smooths' sds, then the shared scales, then any others.
    position: int
    members: np.ndarray
    start: float
    #: The unit of the group's scale, which for a smooth of a measurement is that measurement's sd.
    measure: float = 1.0

    @abstractmethod
    def posterior(self, parts: OwnParts, correction: Skewness = NONE) -> ScalePosterior:
        """`correction` is for the skewness of a ridge term's levels."""

    def _moments(self, parts: OwnParts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members' posterior means and variances, and their prior sds, all in widths."""
        at, widths = self.members, parts.prior.widths[self.members]
        return parts.means[at] / widths, parts.variances[at] / widths**2, parts.prior.sds[at]

    def _covariance(self, parts: OwnParts) -> np.ndarray:
        widths = parts.prior.widths[self.members]
        return parts.covariance(self.members) / np.outer(widths, widths)

    def _projected(self, parts: OwnParts, shares: np.ndarray, spans: list[slice]) -> cavities.Cavity:
        (mean, variances, sds), widths = self._moments(parts), parts.prior.widths[self.members, None]

        def covariance_times(columns: np.ndarray) -> np.ndarray:
            return parts.covariance_times(self.members, columns / widths) / widths

        return cavities.projected(mean, variances, covariance_times, sds, shares, spans)


class CommonSd(ScaleGroup):
    """Independent normals with one standard deviation, as in a smooth."""

    def __init__(self, position: int, latent: LatentTerm, prior: Prior) -> None:
        self.position, self.members, self.measure = position, np.r_[latent.penalised], latent.equation.role.measure
        self._range, self._is_ridge = _log_range(prior, self.measure), latent.is_ridge
        self._is_wide = bool(latent.sparse) or len(self.members) > MANY_LEVELS
        self.start = float(np.clip(0.2, *prior.quantile(np.array([0.1, 0.9])) / self.measure))
        self._logs = _midpoints(*self._range, 400)
        self._log_prior = prior.log_density(self.measure * np.exp(self._logs)) + self._logs + np.log(self.measure)

    def _cavity(self, parts: OwnParts) -> cavities.Cavity:
        mean, variances, sds = self._moments(parts)
        if not self._is_wide:
            return cavities.rotated(mean, self._covariance(parts), sds[0])
        if self._is_ridge:
            return cavities.independent(mean, variances, sds[0])
        return self._projected(parts, np.ones((1, len(mean))), [slice(0, len(mean))])

    def _on_grid(
        self, parts: OwnParts, points: int, fall: float, extra: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Logs of the scale; each share's probability and edf there; and what integrating adds to the evidence.

        A first pass finds where the log density is within `fall` of its top. For thousands of clusters that is a very
        short range. `extra` is added to the log density.
        """
        cavity, (low, high) = self._cavity(parts), self._range
        for _ in range(2):
            logs, step = _midpoints(low, high, points), (high - low) / points
            density, edf = cavity.at(logs)
            density += np.interp(logs, self._logs, self._log_prior) + extra(logs)
            bulk = logs[density.max(axis=0) > density.max() - fall]
            low, high = max(low, bulk[0] - step), min(high, bulk[-1] + step)
        joint = np.exp(density - density.max()) + 1e-300
        return logs, joint / joint.sum(), edf, float(density.max() + np.log(joint.sum() * step))

    def posterior(self, parts: OwnParts, correction: Skewness = NONE) -> ScalePosterior:
        present = np.log(parts.prior.sds[self.members[0]])
        logs, joint, edf, added = self._on_grid(parts, 36, 12.0, lambda logs: correction(logs - present))
        return ScalePosterior(logs, joint[0], np.full(len(self.members), _typical(logs, joint, edf)), added)


def _typical(logs: np.ndarray, joint: np.ndarray, edf: np.ndarray) -> float:
    """The one scale that shrinks as much as the posterior does on average."""
    return float(np.exp(np.interp(np.log(np.sum(edf * joint)), np.log(joint.sum(axis=1) @ edf), logs)))


@dataclass(frozen=True, eq=False)
class MixedPosterior(ScalePosterior):
    """Of a BYM2 term. `weights` are those of its total sd."""

    #: The share of the variance that each member has, and the probability of each such row given each total sd.
    shares: np.ndarray | None = None
    given_total: np.ndarray | None = None

    def sds(self, share: float, own_shares: np.ndarray) -> np.ndarray:
        assert self.shares is not None and self.given_total is not None
        at = min(int(self._cumulative[0][1:].searchsorted(share)), len(self.weights) - 1)
        row = min(int(np.cumsum(self.given_total[:, at]).searchsorted(own_shares[0])), len(self.shares) - 1)
        return self.scale(np.array(share)) * np.sqrt(self.shares[row])


class Mixed(CommonSd):
    """The two parts of a BYM2 term, on a grid of its total sd and its spatial share."""

    def __init__(self, spatial: LatentTerm, iid: LatentTerm, term: Bym2) -> None:
        super().__init__(term.spatial, spatial, term.sd)
        self.members, self._is_wide = np.r_[spatial.span, iid.span], iid.term.width > MANY_LEVELS
        self._spans = [slice(0, spatial.term.width), slice(spatial.term.width, len(self.members))]
        # The ends of the prior get narrower cells, because many areas can put the posterior there.
        edges = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
        shares, self._log_cells = term.share_at((edges[1:] + edges[:-1]) / 2)[:, None], np.log(np.diff(edges))[:, None]
        self._shares = np.where(np.arange(len(self.members)) < spatial.term.width, shares, 1 - shares)

    def _cavity(self, parts: OwnParts) -> cavities.Cavity:
        if self._is_wide:
            return self._projected(parts, self._shares, self._spans)
        mean, _, sds = self._moments(parts)
        return cavities.rotated_parts(mean, self._covariance(parts), sds, self._shares, len(mean[self._spans[1]]))

    def posterior(self, parts: OwnParts, correction: Skewness = NONE) -> ScalePosterior:
        logs, joint, edf, added = self._on_grid(parts, 24, 10.0, lambda logs: self._log_cells)
        typical, weights = _typical(logs, joint, edf) * np.sqrt(joint.sum(axis=1) @ self._shares), joint.sum(axis=0)
        return MixedPosterior(logs, weights, typical, added, None, self._shares, joint / weights)


class HeavyTails(ScaleGroup):
    """Student, Cauchy or Laplace priors, as normals with sds of their own, times a shared scale if there is one."""

    def __init__(self, position: int, members: np.ndarray, tails: Prior, scale: Prior | None) -> None:
        self.position, self.members, self._logs, self._prior = position, members, np.zeros(1), np.ones(1)
        if scale is not None:
            low, high = _log_range(scale)
            self._logs = _midpoints(low, high, 48)
            self._prior = np.diff(np.r_[0, scale.cdf(np.exp(np.linspace(low, high, 49)[1:-1])), 1])
        self.start = 1.0 if scale is None else float(np.clip(0.3, *scale.quantile(np.array([0.1, 0.9]))))
        nu = tails.parameters.get("nu", 1.0)
        spread = min(1.0, 2 / np.sqrt(nu))
        edges = np.arange(
            self._logs[0] - (6 if tails.dist == "Laplace" else 2 * spread), self._logs[-1] + 6 * spread, spread / 4
        )
        self._sds = np.exp(edges[1:] - spread / 8)
        variance = np.exp(2 * (edges[1:-1, None] - self._logs))
        below = -np.expm1(-variance / 2) if tails.dist == "Laplace" else special.gammaincc(nu / 2, nu / 2 / variance)
        self._mixing = np.maximum(np.diff(below, axis=0, prepend=0, append=1), 1e-100)

    def posterior(self, parts: OwnParts, correction: Skewness = NONE) -> ScalePosterior:
        mean, variances, sds = self._moments(parts)
        precision, linear = cavities.without_prior(mean, variances, sds)
        evidence = cavities.evidence(precision[:, None], linear[:, None], self._sds**2)
        top = evidence.max(axis=1)
        likelihood = np.exp(evidence - top[:, None])
        given_scale = likelihood @ self._mixing
        density = np.log(given_scale).sum(axis=0)
        weights = np.exp(density - density.max()) * self._prior + 1e-300
        added = density.max() + np.log(weights.sum()) + (top - cavities.evidence(precision, linear, sds**2)).sum()
        weights /= weights.sum()
        chances = likelihood * ((weights / given_scale) @ self._mixing.T)
        left = 1 / (1 + precision[:, None] * self._sds**2)
        typical = np.sqrt((chances * left) @ self._sds**2 / (chances * left).sum(axis=1))
        return ScalePosterior(self._logs, weights, typical, float(added), (self._sds, likelihood, self._mixing))


def scale_groups(equations: Equations, priors: AdditivePriors) -> list[ScaleGroup]:
    """A group for each smooth or BYM2 term, then for each shared scale, then for each other kind of heavy tail."""
    smooths, groups = equations.smooths, list[ScaleGroup]()
    mixed = {i: term for term in priors.mixed for i in (term.spatial, term.iid)}
    for i, (latent, sd) in enumerate(zip(smooths, priors.smooths, strict=True)):
        if i not in mixed:
            groups.append(CommonSd(i, latent, sd))
        elif i == mixed[i].spatial:
            groups.append(Mixed(latent, smooths[mixed[i].iid], mixed[i]))
    kinds: dict[object, list[int]] = {name: [] for name in priors.scales}
    for i, prior in enumerate(priors.coefficients):
        if prior and prior.dist != "Normal" and not (priors.dependence and i == priors.dependence.index):
            kinds.setdefault(prior.times or (prior.dist, prior.parameters.get("nu")), []).append(i)
    for position, alike in enumerate(kinds.values(), len(smooths)):
        tails = priors.coefficients[alike[0]]
        assert tails is not None
        groups.append(HeavyTails(position, np.array(alike), tails, priors.scales.get(tails.times or "")))
    return groups
