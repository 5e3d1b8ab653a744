"""An intercept that is read on a bounded scale, such as a rank correlation, and a prior on that scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bayessel.errors import InputError
from bayessel.model.distributions import Prior, parse_prior

#: In a graph, a prior on tau is a curve through a standard normal variable, out to this many sds.
LATENT_REACH = 5.0
#: The curve is level from there to here, where no sampler goes. Further out the coefficient runs on past its prior's
#: limits, so that the graph can state every draw of a mode, which knows no prior.
BEYOND_PRIOR = 40.0
ODDS_RATIO = "odds_ratio"


@dataclass(frozen=True, eq=False)
class Consequences:
    """What rising `values` of tau mean for the outcome, as a table."""

    values: np.ndarray
    #: The outcome's coefficients, as a multiple of the effects that are seen among the tested.
    attenuation: np.ndarray
    #: The odds of the outcome among the untested, over those among tested people like them. It falls.
    log_odds_ratio: np.ndarray

    def odds_ratio(self, values: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(values, self.values, self.log_odds_ratio))

    def at_odds_ratio(self, ratios: np.ndarray) -> np.ndarray:
        return np.interp(-np.log(np.maximum(ratios, 1e-300)), -self.log_odds_ratio, self.values)


@dataclass(frozen=True, eq=False)
class KendallsTau:
    """A bounded, monotone function of a predictor."""

    name: str
    of: Callable[[np.ndarray], np.ndarray]
    #: Its limits, and what sets them, for messages.
    reach: tuple[float, float]
    limited_by: str
    default: Prior
    #: The middle and steepness of a tanh that roughly has its shape.
    bend: tuple[float, float]
    #: Works out the `consequences`, which a mode never needs. A continuous outcome has none.
    tabulate: Callable[[], Consequences] | None = None
    has_odds_ratio: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The scales on which a prior can be stated."""
        return (self.name, ODDS_RATIO) if self.has_odds_ratio else (self.name,)

    @cached_property
    def consequences(self) -> Consequences:
        if self.tabulate is None:
            return Consequences(np.array([-1.0, 1.0]), np.ones(2), np.zeros(2))
        return self.tabulate()

    @cached_property
    def rising(self) -> bool:
        low, high = self.of(np.array([-1.0, 1.0]))
        return bool(high > low)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """The predictor that gives each value, by bisection."""
        at, half = np.full(np.shape(values), 3.0), 7.0
        for _ in range(44):
            half /= 2
            at = at + np.where((self.of(np.sinh(at)) < values) == self.rising, half, -half)
        return np.sinh(at)

    def reach_of(self, name: str) -> np.ndarray:
        """The limits of one of `names`, the lower first."""
        return np.sort(self.consequences.odds_ratio(np.array(self.reach)) if name == ODDS_RATIO else self.reach)

    def checked_prior(self, name: str, given: object) -> Prior:
        """The user's prior on one of `names`. It is cut at that scale's reach, unless it has bounds of its own."""
        prior = parse_prior(given, f"the prior of {name!r}")
        (low, high), (least, most) = prior.bounds, self.reach_of(name)
        outside = low < 0 if name == ODDS_RATIO else prior.support == "interval" and (low < least or high > most)
        plain = prior == Prior(prior.dist, prior.parameters)
        if outside or not plain or np.diff(prior.cdf(self.reach_of(name)))[0] < 1e-3:
            advice = "Give a prior on positive numbers, such as LogNormal," if name == ODDS_RATIO else "Keep the prior"
            raise InputError(
                f"The prior of {name!r} cannot be {prior}: under {self.limited_by}, {name} runs from "
                f"{round(least, 3):.3g} to {most:.3g}. {advice} within that range, or choose another."
            )
        return prior


@dataclass(frozen=True, eq=False)
class Dependence:
    """The dependence's intercept. The Laplace engine integrates over it, and the sampler's others follow it."""

    index: int
    tau: KendallsTau
    prior: Prior
    #: Which of tau's `names` the prior is on. None means the coefficient itself.
    on: str | None

    @property
    def on_tau(self) -> bool:
        return self.on is not None

    def _stated(self, values: np.ndarray) -> np.ndarray:
        """Values of tau, on the scale that the prior is stated on."""
        if self.on is None:
            return self.tau.inverse(values)
        return self.tau.consequences.odds_ratio(values) if self.on == ODDS_RATIO else values

    @cached_property
    def _ends(self) -> np.ndarray:
        """The prior's own distribution function, at tau's lower and upper limits."""
        if self.on is None:
            return np.array([0.0, 1.0] if self.tau.rising else [1.0, 0.0])
        return self.prior.cdf(self._stated(np.array(self.tau.reach)))

    @property
    def mass(self) -> float:
        """The share of the prior, as it was given, that tau can reach."""
        return float(abs(np.diff(self._ends)[0]))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The prior probability that tau is below each value."""
        return np.clip((self.prior.cdf(self._stated(values)) - self._ends[0]) / np.diff(self._ends), 0, 1)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        stated = self.prior.quantile(self._ends[0] + shares * np.diff(self._ends))
        if self.on is None:
            return self.tau.of(stated)
        return self.tau.consequences.at_odds_ratio(stated) if self.on == ODDS_RATIO else stated

    def latent(self, values: np.ndarray) -> np.ndarray:
        """The graph's own variable at each value of tau."""
        if self.on_tau:
            return np.clip(special.ndtri(self.cdf(values)), -LATENT_REACH, LATENT_REACH)
        return self.tau.inverse(values)

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        """The coefficient, where the prior is on tau."""
        return self.tau.inverse(self.quantile(special.ndtr(latent)))

    def to_latent(self, coefficients: np.ndarray) -> np.ndarray:
        """The reverse of `from_latent`, for any value of the coefficient."""
        low, high = np.sort(self.from_latent(np.array([-LATENT_REACH, LATENT_REACH])))
        excess = (coefficients - np.clip(coefficients, low, high)) * (1 if self.tau.rising else -1)
        return np.where(excess == 0, self.latent(self.tau.of(coefficients)), np.sign(excess) * BEYOND_PRIOR + excess)

    @cached_property
    def _attenuation(self) -> CubicSpline:
        return CubicSpline(self.tau.consequences.values, self.tau.consequences.attenuation)

    def attenuation(self, coefficients: np.ndarray) -> np.ndarray:
        """The outcome's coefficients as a multiple of their effects among the tested, at values of this coefficient."""
        return self._attenuation(np.clip(self.tau.of(coefficients), *self._attenuation.x[[0, -1]]))

    def attenuation_at_latent(self, latent: np.ndarray) -> np.ndarray:
        return self.attenuation(self.from_latent(latent))

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the prior as it was given, up to a constant."""
        return self.prior.log_density(self._stated(self.tau.of(coefficients)) if self.on else coefficients)
