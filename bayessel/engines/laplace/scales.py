"""The posterior of each unknown prior scale, given a Gaussian approximation to the likelihood.

Take a coefficient's own prior out of the approximation, and what is left is a precision h and a pull b from the data
and the other priors. With a prior sd of t instead, the marginal likelihood would be proportional to
exp(b^2 t^2 / (1 + h t^2) / 2) / sqrt(1 + h t^2). That is cheap to integrate over t, a group of coefficients at a time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bayessel.additive.distributions import Prior
from bayessel.additive.equations import Equations
from bayessel.additive.priors import AdditivePriors

#: A wider term, such as one of clusters, has nearly independent coefficients and is not rotated to its own axes.
_ROTATED = 150
#: Where the likelihood has no curvature, the data's own estimate is taken to be within this many prior widths.
_FURTHEST = 10.0


def _evidence(precision: np.ndarray, pull: np.ndarray, variance: np.ndarray) -> np.ndarray:
    ratio = precision * variance
    return 0.5 * (pull**2 * variance / (1 + ratio) - np.log1p(ratio))


def _without_prior(mean: np.ndarray, variance: np.ndarray, sd: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    pull = mean / variance
    return np.maximum(1 / variance - 1 / np.square(sd), np.abs(pull) / _FURTHEST + 1e-9), pull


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

    def posterior(self, mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray) -> ScalePosterior:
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
            bulk = logs[density > density.max() - 12]
            low, high = max(low, bulk[0] - step), min(high, bulk[-1] + step)
        weights = np.exp(density - density.max())
        gain = density.max() + np.log(weights.sum() * step) - _evidence(precision, pull, sds[0] ** 2).sum()
        weights /= weights.sum()
        edf = (precision * variance / (1 + precision * variance)).sum(axis=0)
        typical = np.exp(np.interp(np.log(edf @ weights), np.log(edf), logs))
        return ScalePosterior(logs, weights, np.full(len(sds), typical), float(gain))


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
    groups: list[ScaleGroup] = [
        CommonSd(np.flatnonzero(equations.penalty_index == i), prior) for i, prior in enumerate(priors.smooths)
    ]
    kinds: dict[object, list[int]] = {name: [] for name in priors.scales}
    for i, prior in enumerate(priors.coefficients):
        if prior and prior.dist != "Normal" and not (priors.leading and i == priors.leading.index):
            kinds.setdefault(prior.times or (prior.dist, prior.parameters.get("nu")), []).append(i)
    for members in kinds.values():
        tails = priors.coefficients[members[0]]
        assert tails is not None
        groups.append(HeavyTails(np.array(members), tails, priors.scales.get(tails.times or "")))
    return groups
