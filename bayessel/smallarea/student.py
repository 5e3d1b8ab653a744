"""Student t sampling errors, as normal errors whose precision is unknown.

An error with `df` degrees of freedom is normal with the precision `weights` times a factor, which is gamma with shape
and rate df / 2. Every array here has an entry, or a column, for each sampled area.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

#: A grid of log factors reaches to where their density has fallen by this many log units, which leaves out under 1e-4.
_DROP = 10.0
#: A grid needs more points than this only if an estimate with a hundred or more degrees of freedom is a gross outlier.
_MOST_POINTS = 400
#: Beyond this an error is normal for every purpose, and the gamma's normalising constant would lose its digits.
_MOST_DF = 1e8


@dataclass(frozen=True, eq=False)
class Cavity:
    """The normal distribution of each area's value, given every direct estimate but its own."""

    mean: np.ndarray
    variance: np.ndarray

    def log_predictive(self, y: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """The log density of estimates whose errors are normal with these precisions."""
        total = self.variance + 1 / precisions
        return -(np.log(2 * np.pi * total) + (y - self.mean) ** 2 / total) / 2


class StudentErrors:
    """The direct estimates, their stated precisions and their degrees of freedom."""

    def __init__(self, y: np.ndarray, weights: np.ndarray, df: np.ndarray) -> None:
        self.y, self.weights, self.df = y, weights, np.minimum(df, _MOST_DF)

    def draw_precisions(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The errors' precisions given the areas' values, under which the factors are again gamma."""
        rates = (self.df + self.weights * (self.y - theta) ** 2) / 2
        return self.weights * rng.standard_gamma((self.df + 1) / 2) / rates

    def grid(self, cavity: Cavity) -> tuple[np.ndarray, np.ndarray]:
        """Precisions, evenly spaced in their logarithm, and the log prior mass of each. Both are (points, areas)."""
        shape, (low, high) = self.df / 2, self._log_factor_range(cavity)
        # With steps of at most 1 / sqrt(shape + 1), the trapezoid rule integrates a gamma density to within 1e-4.
        count = int(np.fmin(np.max((high - low) * np.sqrt(shape + 1)) + 2, _MOST_POINTS))
        step = (high - low) / (count - 1)
        logs = low + step * np.arange(count)[:, None]
        factors = np.exp(logs)
        constant = shape * np.log(shape) - special.gammaln(shape) + np.log(step)
        return self.weights * factors, constant + shape * (logs - factors)

    def _log_factor_range(self, cavity: Cavity) -> tuple[np.ndarray, np.ndarray]:
        """Limits that hold every peak of a log factor's density given its estimate, and the tails beyond them.

        Notes
        -----
        With the residual r from the cavity's mean, the cavity's variance v and the error's variance s, a peak has
        factor = 1 + s (v + s - r^2) / (df (v + s)^2). That is at most 1 + 1 / df, and is at least both
        df / (df + weight (r^2 + v)) and 1 - r^2 / (4 v df). Below the first of those the density falls as a gamma's of
        shape (df + 1) / 2, and below the second at least as fast as the prior's.
        """
        df, squares = self.df, (self.y - cavity.mean) ** 2
        outlying = -np.log1p(self.weights * (squares + cavity.variance) / df) - _lower_tail((df + 1) / 2)
        ordinary = np.log(np.maximum(1 - squares / (4 * cavity.variance * df), np.finfo(float).tiny))
        return np.maximum(outlying, ordinary - _lower_tail(df / 2)), np.log1p(1 / df) + _upper_tail((df + 1) / 2)


def _lower_tail(shape: np.ndarray) -> np.ndarray:
    """How far below its peak the density of a log gamma variable has fallen by `_DROP`, or a little further."""
    return np.sqrt(2 * _DROP / shape) + _DROP / shape


def _upper_tail(shape: np.ndarray) -> np.ndarray:
    """The same above its peak, where the fall is exponentially faster."""
    return np.log1p(_lower_tail(shape))


class Tilted:
    """Each area's cavity times its Student t likelihood: a mixture of normals, one for each precision of a grid."""

    def __init__(self, errors: StudentErrors, cavity: Cavity) -> None:
        self._y, self._cavity = errors.y, cavity
        self._precisions, masses = errors.grid(cavity)
        logs = masses + cavity.log_predictive(errors.y, self._precisions)
        highest = logs.max(axis=0)
        heights = np.exp(logs - highest)
        totals = heights.sum(axis=0)
        self._shares = heights / totals
        #: The log density of each direct estimate under its cavity.
        self.log_predictive = highest + np.log(totals)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each area's value."""
        shrinkage = 1 / (1 + self._cavity.variance * self._precisions)
        residual, average = self._cavity.mean - self._y, (self._shares * shrinkage).sum(axis=0)
        spread = (self._shares * (shrinkage - average) ** 2).sum(axis=0)
        return self._y + average * residual, average * self._cavity.variance + spread * residual**2

    def draw_precisions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The errors' precisions, independently for each area, shape (count, areas)."""
        edges = np.cumsum(self._shares[:-1], axis=0)
        chosen = np.array([(edges < uniform).sum(axis=0) for uniform in rng.random((count, len(self._y)))])
        return np.take_along_axis(self._precisions, chosen, axis=0)
