"""An intercept that is read on a bounded scale, such as a rank correlation, and a prior on that scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayessel.additive.distributions import Prior, parse_prior
from bayessel.errors import InputError

#: In a graph, a prior on a reading is a curve through a standard normal variable, out to this many sds.
LATENT_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Reading:
    """A bounded, monotone function of a predictor."""

    name: str
    of: Callable[[np.ndarray], np.ndarray]
    #: Its limits, and what sets them, for messages.
    reach: tuple[float, float]
    limited_by: str
    default: Prior
    #: The middle and steepness of a tanh that roughly has its shape.
    bend: tuple[float, float]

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

    def checked_prior(self, given: object) -> Prior:
        """The user's prior. One without bounds of its own is cut at `reach`."""
        prior = parse_prior(given, f"the prior of {self.name!r}")
        (low, high), (least, most) = prior.bounds, self.reach
        outside = prior.support == "interval" and (low < least or high > most)
        if outside or prior.times or np.diff(prior.cdf(np.array(self.reach)))[0] < 1e-3:
            raise InputError(
                f"The prior of {self.name!r} cannot be {prior}: under {self.limited_by}, {self.name} runs from "
                f"{least:.3g} to {most:.3g}. Keep the prior within that range, or choose another."
            )
        return prior


@dataclass(frozen=True, eq=False)
class Leading:
    """The coefficient that has a reading. The Laplace engine integrates over it, and the sampler's others follow it."""

    index: int
    reading: Reading
    prior: Prior
    #: Whether `prior` is on the reading. Otherwise it is on the coefficient itself.
    on_reading: bool

    @cached_property
    def _ends(self) -> np.ndarray:
        return self.prior.cdf(np.array(self.reading.reach))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """The prior probability that the reading is below each value."""
        if self.on_reading:
            return np.clip((self.prior.cdf(values) - self._ends[0]) / np.diff(self._ends), 0, 1)
        below = self.prior.cdf(self.reading.inverse(values))
        return below if self.reading.rising else 1 - below

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        if self.on_reading:
            return self.prior.quantile(self._ends[0] + shares * np.diff(self._ends))
        return self.reading.of(self.prior.quantile(shares if self.reading.rising else 1 - shares))

    def latent(self, values: np.ndarray) -> np.ndarray:
        """The graph's own variable at each value of the reading."""
        if self.on_reading:
            return np.clip(special.ndtri(self.cdf(values)), -LATENT_REACH, LATENT_REACH)
        return self.reading.inverse(values)

    def from_latent(self, latent: np.ndarray) -> np.ndarray:
        """The coefficient, where the prior is on the reading."""
        return self.reading.inverse(self.quantile(special.ndtr(latent)))

    def log_density(self, coefficients: np.ndarray) -> np.ndarray:
        """Of the prior as it was given, up to a constant."""
        return self.prior.log_density(self.reading.of(coefficients) if self.on_reading else coefficients)
