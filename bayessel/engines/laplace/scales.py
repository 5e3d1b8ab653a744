"""The posterior of each unknown prior scale, given a Gaussian approximation to the likelihood.

Take a coefficient's own prior out of the approximation, and what is left is a precision h and a pull b from the data
and the other priors. With a prior sd of t instead, the marginal likelihood would be proportional to
exp(b^2 t^2 / (1 + h t^2) / 2) / sqrt(1 + h t^2). That is cheap to integrate over t, a group of coefficients at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bayessel.engines.laplace.skewness import NONE, Correction
from bayessel.model.bym2 import Bym2
from bayessel.model.distributions import Prior
from bayessel.model.equations import Equations
from bayessel.model.priors import AdditivePriors

#: A wider term, such as one of clusters, has nearly independent coefficients and is not rotated to its own axes.
_ROTATED = 150
#: Where the likelihood has no curvature, the data's own estimate is taken to be within this many prior widths, or this
#: many times the posterior mean if that is further.
_FURTHEST = 10.0


def _evidence(precision: np.ndarray, pull: np.ndarray, variance: np.ndarray) -> np.ndarray:
    ratio = precision * variance
    return 0.5 * (pull**2 * variance / (1 + ratio) - np.log1p(ratio))


def _without_prior(mean: np.ndarray, variance: np.ndarray, sd: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    pull, furthest = mean / variance, _FURTHEST * np.maximum(1, np.abs(mean))
    return np.maximum(1 / variance - 1 / np.square(sd), np.abs(pull) / furthest + 1e-9), pull


def _midpoints(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _log_range(prior: Prior) -> tuple[float, float]:
    low, high = np.log(prior.quantile(np.array([1e-3, 1 - 1e-7])))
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
    gain: float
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

    members: np.ndarray
    start: float

    @abstractmethod
    def posterior(self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray) -> ScalePosterior:
        """From the members' approximate mean and covariance (or variances) under prior sds `sds`, all in widths."""

    @property
    def rotated(self) -> bool:
        """Whether `posterior` wants the members' covariance. Otherwise it wants their variances."""
        return False


class CommonSd(ScaleGroup):
    """Independent normals with one standard deviation, as in a smooth."""

    def __init__(self, members: np.ndarray, prior: Prior) -> None:
        self.members, self._prior, self._range = members, prior, _log_range(prior)
        self.start = float(np.clip(0.2, *prior.quantile(np.array([0.1, 0.9]))))
        self._logs = _midpoints(*self._range, 400)
        self._log_prior = prior.log_density(np.exp(self._logs)) + self._logs

    @property
    def rotated(self) -> bool:
        return len(self.members) <= _ROTATED

    def posterior(
        self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray, correction: Correction = NONE
    ) -> ScalePosterior:
        if self.rotated:
            covariance, axes = linalg.eigh(covariance, check_finite=False)
            mean = mean @ axes
        precision, pull = (part[:, None] for part in _without_prior(mean, np.maximum(covariance, 1e-300), sds[0]))
        low, high = self._range
        # A first pass finds where the mass is, which for thousands of clusters is a very short range.
        for _ in range(2):
            logs, step = _midpoints(low, high, 36), (high - low) / 36
            variance = np.exp(2 * logs)
            density = _evidence(precision, pull, variance).sum(axis=0) + np.interp(logs, self._logs, self._log_prior)
            density += correction(logs - np.log(sds[0]))
            bulk = logs[density > density.max() - 12]
            low, high = max(low, bulk[0] - step), min(high, bulk[-1] + step)
        weights = np.exp(density - density.max())
        gain = density.max() + np.log(weights.sum() * step) - _evidence(precision, pull, sds[0] ** 2).sum()
        weights /= weights.sum()
        edf = (precision * variance / (1 + precision * variance)).sum(axis=0)
        typical = np.exp(np.interp(np.log(edf @ weights), np.log(edf), logs))
        return ScalePosterior(logs, weights, np.full(len(sds), typical), float(gain))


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

    def __init__(self, spatial: np.ndarray, iid: np.ndarray, term: Bym2) -> None:
        super().__init__(np.r_[spatial, iid], term.sd)
        first = np.arange(len(self.members)) < len(spatial)
        # The ends of the prior get narrower cells, because many areas can put the posterior there.
        edges = np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
        shares, self._log_cells = term.share_at((edges[1:] + edges[:-1]) / 2)[:, None], np.log(np.diff(edges))[:, None]
        self._shares, self._areas = np.where(first, shares, 1 - shares), len(iid)

    @property
    def rotated(self) -> bool:
        return len(self.members) <= 2 * _ROTATED

    def _axes(self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The data's precisions and pulls per unit of total sd, for each share and last for the sds now in use."""
        if not self.rotated:
            precision, pull = _without_prior(mean, covariance, sds)
            yield from ((precision * row, pull * np.sqrt(row)) for row in (*self._shares, sds**2))
            return
        whole = np.linalg.inv(covariance)
        values, axes = linalg.eigh(whole - np.diag(sds**-2.0), check_finite=False, driver="evd")
        # The data see only the sum of the two parts, so their precision has no more axes than there are areas.
        seen = np.argsort(-np.abs(values))[: self._areas]
        axes, furthest = axes[:, seen], _FURTHEST * max(1.0, np.abs(mean).max())
        along = whole @ mean @ axes
        roots = np.sqrt(np.maximum(values[seen], np.abs(along) / furthest + 1e-12))
        for row in (*np.sqrt(self._shares), sds):
            scaled = row[:, None] * axes * roots
            precisions, turned = linalg.eigh(scaled.T @ scaled, check_finite=False, driver="evd")
            precisions = np.maximum(precisions, 1e-12)
            yield precisions, np.sqrt(precisions) * (along / roots @ turned)

    def posterior(
        self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray, correction: Correction = NONE
    ) -> ScalePosterior:
        precisions, pulls = np.moveaxis(np.array(list(self._axes(mean, covariance, sds))), 1, 0)[..., None]
        low, high = self._range
        for _ in range(2):
            logs, step = _midpoints(low, high, 24), (high - low) / 24
            density = _evidence(precisions[:-1], pulls[:-1], np.exp(2 * logs)).sum(axis=1)
            density += self._log_cells + np.interp(logs, self._logs, self._log_prior)
            bulk = logs[density.max(axis=0) > density.max() - 10]
            low, high = max(low, bulk[0] - step), min(high, bulk[-1] + step)
        joint = np.exp(density - density.max()) + 1e-300
        gain = density.max() + np.log(joint.sum() * step) - _evidence(precisions[-1], pulls[-1], np.ones(1)).sum()
        joint /= joint.sum()
        # The typical total shrinks as much as the posterior does on average, at the posterior's mean share.
        ratio = precisions[:-1] * np.exp(2 * logs)
        edf = (ratio / (1 + ratio)).sum(axis=1)
        total = np.exp(np.interp(np.log(np.sum(edf * joint)), np.log(joint.sum(axis=1) @ edf), logs))
        typical, weights = total * np.sqrt(joint.sum(axis=1) @ self._shares), joint.sum(axis=0)
        return MixedPosterior(logs, weights, typical, float(gain), None, self._shares, joint / weights)


class Partner(ScaleGroup):
    """Keeps the place of a BYM2 term's second part, whose coefficients belong to the first part's group."""

    members, start = np.empty(0, dtype=np.intp), 1.0

    def posterior(self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray) -> ScalePosterior:
        return ScalePosterior(np.zeros(1), np.ones(1), np.empty(0), 0.0)


class HeavyTails(ScaleGroup):
    """Student, Cauchy or Laplace priors, as normals with sds of their own, times a shared scale if there is one."""

    def __init__(self, members: np.ndarray, tails: Prior, scale: Prior | None) -> None:
        self.members, self._logs, self._prior = members, np.zeros(1), np.ones(1)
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

    def posterior(self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray) -> ScalePosterior:
        precision, pull = _without_prior(mean, covariance, sds)
        evidence = _evidence(precision[:, None], pull[:, None], self._sds**2)
        top = evidence.max(axis=1)
        likelihood = np.exp(evidence - top[:, None])
        given_scale = likelihood @ self._mixing
        density = np.log(given_scale).sum(axis=0)
        weights = np.exp(density - density.max()) * self._prior + 1e-300
        gain = density.max() + np.log(weights.sum()) + (top - _evidence(precision, pull, sds**2)).sum()
        weights /= weights.sum()
        chances = likelihood * ((weights / given_scale) @ self._mixing.T)
        left = 1 / (1 + precision[:, None] * self._sds**2)
        typical = np.sqrt((chances * left) @ self._sds**2 / (chances * left).sum(axis=1))
        return ScalePosterior(self._logs, weights, typical, float(gain), (self._sds, likelihood, self._mixing))


def scale_groups(equations: Equations, priors: AdditivePriors) -> list[ScaleGroup]:
    """A group for each smooth, then for each shared scale, then for each other kind of heavy tail."""
    members = [np.flatnonzero(equations.penalty_index == i) for i in range(len(priors.smooths))]
    pairs: dict[int, ScaleGroup] = {term.iid: Partner() for term in priors.mixed}
    pairs |= {term.spatial: Mixed(members[term.spatial], members[term.iid], term) for term in priors.mixed}
    groups = [pairs.get(i) or CommonSd(members[i], prior) for i, prior in enumerate(priors.smooths)]
    kinds: dict[object, list[int]] = {name: [] for name in priors.scales}
    for i, prior in enumerate(priors.coefficients):
        if prior and prior.dist != "Normal" and not (priors.dependence and i == priors.dependence.index):
            kinds.setdefault(prior.times or (prior.dist, prior.parameters.get("nu")), []).append(i)
    for alike in kinds.values():
        tails = priors.coefficients[alike[0]]
        assert tails is not None
        groups.append(HeavyTails(np.array(alike), tails, priors.scales.get(tails.times or "")))
    return groups
