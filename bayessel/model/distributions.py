"""Priors as plain data, so that they fit an analysis file and a saved fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayessel.errors import InputError, choose, listing, suggestion

#: Each distribution's support, and its parameters under PyMC's names with their defaults (None: required).
_DISTRIBUTIONS: dict[str, tuple[str, dict[str, float | None]]] = {
    "Normal": ("real", {"mu": 0.0, "sigma": None}),
    "StudentT": ("real", {"nu": None, "mu": 0.0, "sigma": None}),
    "Cauchy": ("real", {"alpha": 0.0, "beta": None}),
    "Laplace": ("real", {"mu": 0.0, "b": None}),
    "HalfNormal": ("positive", {"sigma": None}),
    "HalfStudentT": ("positive", {"nu": None, "sigma": None}),
    "HalfCauchy": ("positive", {"beta": None}),
    "Exponential": ("positive", {"lam": None}),
    "Gamma": ("positive", {"alpha": None, "beta": None}),
    "InverseGamma": ("positive", {"alpha": None, "beta": None}),
    "LogNormal": ("positive", {"mu": 0.0, "sigma": None}),
    "Beta": ("interval", {"alpha": None, "beta": None}),
    "TruncatedNormal": ("interval", {"mu": 0.0, "sigma": None, "lower": None, "upper": None}),
    # The penalised-complexity prior of a BYM2 term's spatial share, which is below u with probability alpha.
    "PCShare": ("interval", {"u": None, "alpha": None}),
    "Uniform": ("interval", {"lower": None, "upper": None}),
}
#: The keys that say what a prior is on, each with its one value and its field of `Prior`.
_MARKS = {"at": ("means", "at_means"), "among": ("tested", "among_tested")}


@dataclass(frozen=True)
class Prior:
    """A PyMC distribution's name and parameters, and the name of any parameter that multiplies its scale."""

    dist: str
    parameters: dict[str, float]
    times: str | None = None
    #: Whether it is on the effect at the means of the covariates that the term interacts with, and not at their zeros.
    at_means: bool = False
    #: Whether it is on the effect among the tested, of which a dependence makes the coefficient a fraction.
    among_tested: bool = False

    @classmethod
    def of(cls, dist: str, **parameters: float) -> "Prior":
        return parse_prior({"dist": dist, **parameters}, "a default prior")

    @property
    def support(self) -> str:
        return _DISTRIBUTIONS[self.dist][0]

    @property
    def bounds(self) -> tuple[float, float]:
        if self.support == "interval":
            return self.parameters.get("lower", 0.0), self.parameters.get("upper", 1.0)
        return (0.0 if self.support == "positive" else -math.inf), math.inf

    @property
    def location(self) -> float:
        """Of a prior on the real line."""
        return self.parameters.get("mu", self.parameters.get("alpha", 0.0))

    @property
    def width(self) -> float:
        """The scale parameter of a prior on the real line."""
        return self.parameters.get("sigma", self.parameters.get("beta", self.parameters.get("b", 1.0)))

    def as_data(self) -> dict[str, str | float]:
        """In the form that `priors=` takes."""
        marks = {key: word for key, (word, field) in _MARKS.items() if getattr(self, field)}
        return {"dist": self.dist, **self.parameters, **({"times": self.times} if self.times else {}), **marks}

    def __str__(self) -> str:
        text = f"{self.dist}({', '.join(f'{key}={value:.3g}' for key, value in self.parameters.items())})"
        text += f" times {self.times}" if self.times else ""
        return text + ", at the covariates' means" * self.at_means + ", among the tested" * self.among_tested

    def _scipy(self) -> tuple[Any, tuple[float, ...]]:
        """SciPy's distribution and its arguments. A half-t stands as the whole t."""
        from scipy import stats

        if self.dist == "PCShare":
            raise InputError("PCShare is a prior for the spatial share of a bs='bym2' term alone. Choose another.")
        a, b, c, d = [*self.parameters.values(), 1.0, 1.0, 1.0][:4]
        table: dict[str, tuple[Any, tuple[float, ...]]] = {
            "Normal": (stats.norm, (a, b)),
            "StudentT": (stats.t, (a, b, c)),
            "Cauchy": (stats.cauchy, (a, b)),
            "Laplace": (stats.laplace, (a, b)),
            "HalfNormal": (stats.halfnorm, (0, a)),
            "HalfStudentT": (stats.t, (a, 0, b)),
            "HalfCauchy": (stats.halfcauchy, (0, a)),
            "Gamma": (stats.gamma, (a, 0, 1 / (b or 1))),
            "Exponential": (stats.expon, (0, 1 / (a or 1))),
            "InverseGamma": (stats.invgamma, (a, 0, b)),
            "LogNormal": (stats.lognorm, (b, 0, math.exp(min(a, 700)))),
            "Beta": (stats.beta, (a, b)),
            "TruncatedNormal": (stats.truncnorm, ((c - a) / (b or 1), (d - a) / (b or 1), a, b)),
            "Uniform": (stats.uniform, (a, b - a)),
        }
        return table[self.dist]

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """At values within its range."""
        distribution, arguments = self._scipy()
        return distribution.logpdf(values, *arguments) + math.log(2) * (self.dist == "HalfStudentT")

    def cdf(self, values: np.ndarray) -> np.ndarray:
        distribution, arguments = self._scipy()
        below = distribution.cdf(values, *arguments)
        return np.maximum(2 * below - 1, 0) if self.dist == "HalfStudentT" else below

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        distribution, arguments = self._scipy()
        return distribution.ppf((1 + shares) / 2 if self.dist == "HalfStudentT" else shares, *arguments)

    def draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        distribution, arguments = self._scipy()
        values = distribution.rvs(*arguments, size=size, random_state=rng)
        return abs(values) if self.dist == "HalfStudentT" else values

    def variable(self, name: str, **options: Any) -> Any:
        """A random variable in the current PyMC model. Its parameters are data, so a change compiles nothing."""
        import pymc as pm

        parameters = {key: pm.Data(f"{name}_prior_{key}", value) for key, value in self.parameters.items()}
        return getattr(pm, self.dist)(name, **parameters, **options)


def by_distribution(name: str, priors: Sequence[Prior]) -> dict[str, list[int]]:
    """The random variables of which a graph makes the vector `name`, and the elements that each holds.

    There is one for each distribution in use, because a graph with few nodes compiles and runs far faster. Where there
    are several, they are called `name_Normal`, `name_Gamma` and so on.
    """
    groups = {prior.dist: [i for i, other in enumerate(priors) if other.dist == prior.dist] for prior in priors}
    return {name if len(groups) == 1 else f"{name}_{dist}": members for dist, members in groups.items()}


def parse_prior(given: object, role: str) -> Prior:
    """A prior from data such as {"dist": "HalfNormal", "sigma": 0.3}."""
    if not isinstance(given, Mapping) or "dist" not in given:
        raise InputError(
            f'{role} must look like {{"dist": "HalfNormal", "sigma": 0.3}} or pm.HalfNormal.dist(0.3), not {given!r}.'
        )
    dist = choose(given["dist"], _DISTRIBUTIONS, f"distribution in {role}:")
    known = _DISTRIBUTIONS[dist][1]
    for key in given:
        if key not in ("dist", "times", *_MARKS, *known):
            raise InputError(f"{role}: {dist} has no parameter {key!r}. {suggestion(key, known)}")
    parameters = {}
    for key, default in known.items():
        value = given.get(key, default)
        if value is None:
            raise InputError(f"{role}: {dist} needs {key!r}. Its parameters are {listing(known)}.")
        signed = key in ("mu", "lower", "upper") or (dist, key) == ("Cauchy", "alpha")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{role}: {key} must be a finite number, not {value!r}.")
        if not signed and float(value) <= 0:
            raise InputError(f"{role}: {key} must be above zero, not {value!r}.")
        parameters[key] = float(value)
    if "lower" in parameters and parameters["lower"] >= parameters["upper"]:
        raise InputError(f"{role}: lower ({parameters['lower']}) must be below upper ({parameters['upper']}).")
    if dist == "PCShare" and max(parameters.values()) >= 1:
        raise InputError(f"{role}: u and alpha must each be between 0 and 1.")
    for key, (word, _) in _MARKS.items():
        if given.get(key, word) != word:
            raise InputError(f"{role}: {key} can only be {word!r}, not {given[key]!r}. Use that, or leave it out.")
    return Prior(dist, parameters, given.get("times"), **{field: key in given for key, (_, field) in _MARKS.items()})


def resolve_priors(defaults: Mapping[str, Prior], given: object, others: Sequence[str] = ()) -> dict[str, Prior]:
    """The defaults, with the user's in their place. A replacement must stay within its default's range.

    `others` are names that the caller deals with, which a misspelling may have meant.
    """
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"priors must map names to priors, not be a {type(given).__name__}.")
    priors = dict(defaults)
    for name, value in (given or {}).items():
        if name not in defaults:
            raise InputError(f"priors: the model has no {name!r}. {suggestion(name, [*defaults, *others])}")
        prior, default = parse_prior(value, f"the prior of {name!r}"), defaults[name]
        (low, high), (least, most) = prior.bounds, default.bounds
        if (
            low < least
            or high > most
            or prior.dist == "PCShare" != default.dist
            or (default.support == "real" and prior.support != "real")
        ):
            fitting = [dist for dist, (support, _) in _DISTRIBUTIONS.items() if support == default.support]
            raise InputError(
                f"The prior of {name!r} cannot be {prior}: the parameter runs from {least:g} to {most:g}. "
                f"Use one of {listing(fitting)}, within that range."
            )
        shapes = [(each.times, each.dist, each.parameters.get("nu")) for each in (prior, default)]
        if prior.times is not None and shapes[0] != shapes[1]:
            raise InputError(
                f"The prior of {name!r} cannot be {prior}: only the default's own distribution can share a scale. "
                'Leave out "times".'
            )
        priors[name] = prior
    return priors
