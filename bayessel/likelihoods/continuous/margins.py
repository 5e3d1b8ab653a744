"""The distributions of a continuous outcome. Each has two predictors, a location and the log of a scale, as in GJRM.

A margin also turns a value into the predictor of a binary event: that of lying above the value. So the copula kernel,
which knows only binary events, serves every margin.
"""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayessel.errors import choose
from bayessel.terms.links import LINKS, Link

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

BINARY = "binary"
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class ContinuousMargin(ABC):
    """Derivatives come in six rows: the value, its slopes in the two predictors, and the Hessian's upper triangle."""

    name: str
    #: What the two predictors are, in words.
    location: str
    scale: str
    #: The link of the chance of lying above a value.
    link: Link = LINKS["probit"]
    #: Whether the values must be above zero, and the location acts on their logs.
    is_positive = True
    #: Whether the mean depends on the scale's predictor too.
    mean_reads_scale = False

    @abstractmethod
    def terms(self, values: np.ndarray, eta: np.ndarray, tail: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the log density and, if the `tail` is wanted, those of `above`."""

    @abstractmethod
    def above(self, values: np.ndarray | float, location: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        """The predictor, under `link`, of the chance of a higher value."""

    @abstractmethod
    def quantile(self, scores: np.ndarray, location: np.ndarray | float, log_scale: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""

    @abstractmethod
    def mean[T: (np.ndarray, "TensorVariable")](self, location: T, log_scale: T | None, math: ModuleType) -> T: ...

    @abstractmethod
    def distribution(self, location: "TensorVariable", log_scale: "TensorVariable", size: object) -> "TensorVariable":
        """As PyMC's own."""

    @abstractmethod
    def symbolic_above(
        self, values: "TensorVariable", location: "TensorVariable", log_scale: "TensorVariable"
    ) -> "TensorVariable": ...

    @abstractmethod
    def draw(self, location: np.ndarray, log_scale: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def linear[T: (np.ndarray, "TensorVariable")](self, values: T, math: ModuleType = np) -> T:
        """The values on the scale of the location."""
        return math.log(values) if self.is_positive else values

    def typical(self, values: np.ndarray) -> tuple[float, float]:
        """The two predictors of a sample with no covariates."""
        return float(self.linear(values).mean()), float(np.log(self.linear(values).std()))

    def share(
        self, value: np.ndarray | float, is_above: bool, location: np.ndarray, log_scale: np.ndarray
    ) -> np.ndarray:
        """The chance of lying above a value, or below it."""
        above = self.above(value, location, log_scale)
        return self.link.probability(above if is_above else -above)


class _Normal(ContinuousMargin):
    name, location, scale, is_positive = "normal", "mean", "log of the sd", False

    def terms(self, values: np.ndarray, eta: np.ndarray, tail: bool = True) -> tuple[np.ndarray, np.ndarray]:
        linear, inverse = self.linear(values), np.exp(-eta[1])
        z = (linear - eta[0]) * inverse
        value = -eta[1] - z**2 / 2 - _LOG_ROOT_TWO_PI - linear * self.is_positive
        density = np.array([value, z * inverse, z**2 - 1, -(inverse**2), -2 * z * inverse, -2 * z**2])
        return density, np.array([-z, inverse, z, np.zeros(len(z)), -inverse, -z])

    def above(self, values: np.ndarray | float, location: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        return (location - self.linear(np.asarray(values))) * np.exp(-log_scale)

    def quantile(self, scores: np.ndarray, location: np.ndarray | float, log_scale: np.ndarray) -> np.ndarray:
        return location + scores * np.exp(log_scale)

    def draw(self, location: np.ndarray, log_scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.quantile(rng.standard_normal(location.shape), location, log_scale)

    def mean[T: (np.ndarray, "TensorVariable")](self, location: T, log_scale: T | None, math: ModuleType) -> T:
        return location

    def distribution(self, location: "TensorVariable", log_scale: "TensorVariable", size: object) -> "TensorVariable":
        import pymc as pm

        return (pm.LogNormal if self.is_positive else pm.Normal).dist(location, pm.math.exp(log_scale), size=size)

    def symbolic_above(
        self, values: "TensorVariable", location: "TensorVariable", log_scale: "TensorVariable"
    ) -> "TensorVariable":
        import pytensor.tensor as pt

        return (location - self.linear(values, pt)) * pt.exp(-log_scale)


class _LogNormal(_Normal):
    name, location, scale = "lognormal", "mean of the log", "log of the sd of the log"
    is_positive = mean_reads_scale = True

    def quantile(self, scores: np.ndarray, location: np.ndarray | float, log_scale: np.ndarray) -> np.ndarray:
        return np.exp(super().quantile(scores, location, log_scale))

    def mean[T: (np.ndarray, "TensorVariable")](self, location: T, log_scale: T | None, math: ModuleType) -> T:
        assert log_scale is not None
        return math.exp(location + math.exp(2 * log_scale) / 2)


class _Gamma(ContinuousMargin):
    name, location, scale, link = "gamma", "log of the mean", "log of the sd over the mean", LINKS["logit"]

    def terms(self, values: np.ndarray, eta: np.ndarray, tail: bool = True) -> tuple[np.ndarray, np.ndarray]:
        from bayessel.likelihoods.continuous.gamma import gamma_terms

        density, above = gamma_terms(np.log(values), *np.ascontiguousarray(eta, float), tail).transpose(1, 2, 0)
        return density, above

    def above(self, values: np.ndarray | float, location: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
        values, *eta = np.broadcast_arrays(values, location, log_scale)
        return self.terms(values.ravel(), np.reshape(eta, (2, -1)))[1][0].reshape(values.shape)

    def share(
        self, value: np.ndarray | float, is_above: bool, location: np.ndarray, log_scale: np.ndarray
    ) -> np.ndarray:
        shape = np.exp(-2 * log_scale)
        return (special.gammaincc if is_above else special.gammainc)(shape, shape * value * np.exp(-location))

    def quantile(self, scores: np.ndarray, location: np.ndarray | float, log_scale: np.ndarray) -> np.ndarray:
        shape, tail = np.broadcast_arrays(np.exp(-2 * log_scale), special.ndtr(-np.abs(scores)))
        lower, found = np.broadcast_to(scores < 0, tail.shape), np.empty(tail.shape)
        found[lower] = special.gammaincinv(shape[lower], tail[lower])
        found[~lower] = special.gammainccinv(shape[~lower], tail[~lower])
        return np.maximum(found / shape * np.exp(location), 1e-300)

    def draw(self, location: np.ndarray, log_scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(rng.gamma(np.exp(-2 * log_scale), np.exp(location + 2 * log_scale)), 1e-300)

    def mean[T: (np.ndarray, "TensorVariable")](self, location: T, log_scale: T | None, math: ModuleType) -> T:
        return math.exp(location)

    def typical(self, values: np.ndarray) -> tuple[float, float]:
        return float(np.log(values.mean())), float(np.log(values.std() / values.mean()))

    def distribution(self, location: "TensorVariable", log_scale: "TensorVariable", size: object) -> "TensorVariable":
        import pymc as pm

        return pm.Gamma.dist(pm.math.exp(-2 * log_scale), pm.math.exp(-2 * log_scale - location), size=size)

    def symbolic_above(
        self, values: "TensorVariable", location: "TensorVariable", log_scale: "TensorVariable"
    ) -> "TensorVariable":
        from bayessel.likelihoods.continuous.gamma_op import log_odds_above

        return log_odds_above(values, location, log_scale)


MARGINS: dict[str, ContinuousMargin] = {margin.name: margin for margin in (_Normal(), _LogNormal(), _Gamma())}


def margin_named(name: object) -> ContinuousMargin | None:
    """None for a binary outcome."""
    plain = name.replace("-", "").replace("_", "") if isinstance(name, str) else name
    return MARGINS.get(choose(plain, (BINARY, *MARGINS), "margin"))
