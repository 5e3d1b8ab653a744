"""The normal model apart from its records: the design, the totals, the priors and the quantities that follow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bayessel.model.distributions import Prior
from bayessel.rtm.arms import Arms
from bayessel.rtm.change import Values, split
from bayessel.rtm.normal_likelihood import EFFECTS, NormalTotals, log_likelihood
from bayessel.rtm.optimise import Objective, Peak, climb


def least_rho(design: str, effect: str) -> float:
    """Without untreated pairs a model with gamma identifies only rho squared and rho gamma, so rho is positive."""
    return -1.0 if design == "complete" or effect == "shift" else 0.0


def lines_of(values: Mapping[str, Any], arms: Arms) -> list[tuple[Any, Any]]:
    """Each arm's slope and shift, from arrays or a graph's variables. The slope may be given as gamma, or be rho."""
    return [
        (values.get(f"slope{tag}", values["rho"] * values.get(f"gamma{tag}", 1.0)), values.get(f"shift{tag}", 0.0))
        for tag in arms.tags
    ]


def means_and_parts(values: Mapping[str, Any], excess: Any, arms: Arms) -> dict[str, Any]:
    """Slopes, means and the parts of the change, by arm and pooled. The eligible's mean lies `excess` from mu."""
    mu, found = values["mu"], dict[str, Any]()
    for tag, (slope, shift) in zip(arms.tags, lines_of(values, arms), strict=True):
        found |= {f"slope{tag}": slope, f"mean_on{tag}": mu + slope * excess + shift}
    found = {"mean_baseline": mu + excess, "mean_off": mu + values["rho"] * excess} | found
    found = {"mean_on": arms.pooled(found, "mean_on")} | found
    for tag in dict.fromkeys(("", *arms.tags)):
        found |= split(found["mean_baseline"], found["mean_off"], found[f"mean_on{tag}"], tag)
    return found


def eligible_means(values: Values, threshold: float, side: float, arms: Arms) -> dict[str, np.ndarray]:
    """`means_and_parts` for draws."""
    mu, sigma = values["mu"], values["sigma"]
    with np.errstate(all="ignore"):
        z = side * (mu - threshold) / sigma
        excess = side * sigma * np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
    return means_and_parts(values, excess, arms)


@dataclass(frozen=True, eq=False)
class NormalStructure:
    """All that a fit of `NormalRegressionToMean` needs besides the pairs of values."""

    #: The names of the two columns.
    before: str
    after: str
    threshold: float
    design: str
    direction: str
    totals: NormalTotals
    #: Those of mu, sigma, rho and then the effect's gamma, shift or both for each arm, in that order.
    priors: Mapping[str, Prior]
    effect: str

    @property
    def free(self) -> tuple[str, ...]:
        """The optimiser's parameters, among which the slope stands for gamma."""
        effects = ("slope" if name == "gamma" else name for name in EFFECTS[self.effect])
        return ("mu", "sigma", "rho", *(name + tag for name in effects for tag in self.arms.tags))

    @property
    def arms(self) -> Arms:
        return self.totals.arms

    @property
    def side(self) -> float:
        """1 if people above the threshold were treated, and -1 if those below it were."""
        return 1.0 if self.direction == "above" else -1.0

    @property
    def eligible_only(self) -> bool:
        """Whether only eligible people have a row."""
        return self.design in ("truncated", "censored")

    @property
    def outcomes(self) -> dict[str, str]:
        """The outcome's label, by the suffix of its quantities."""
        return {"": "the mean"}

    @property
    def summary_names(self) -> list[str]:
        """The rows of `summary()`."""
        slopes, means, deltas = ([name + tag for tag in self.arms.tags] for name in ("slope", "mean_on", "delta"))
        return [*self.priors, *slopes, "mean_baseline", "mean_off", *means, *deltas]

    def _standard(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters on the scale of the sums. Unlike gamma, the slope is finite at rho = 0."""
        given, least = dict(zip(self.free, theta.T, strict=True)), least_rho(self.design, self.effect)
        return given | {
            "sigma": np.exp(given["sigma"]),
            "rho": least + (1 - least) * (1 + np.tanh(given["rho"] / 2)) / 2,
        }

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""
        with np.errstate(over="ignore"):
            values = self._standard(theta)
        values |= {name: self.totals.scale * values[name] for name in values if not name.startswith(("rho", "slope"))}
        return values | {"mu": self.totals.centre + values["mu"]}

    def derived(self, values: Values, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        """The means among the eligible and the parts of their change, for draws of the parameters."""
        found = eligible_means(values, self.threshold, self.side, self.arms)
        # Each engine has one of gamma and the slope as its parameter.
        for tag in (tag for tag in self.arms.tags if f"slope{tag}" in values):
            with np.errstate(all="ignore"):
                found[f"gamma{tag}"] = found.pop(f"slope{tag}") / values["rho"]
        return found

    def objective(self, sums: np.ndarray) -> Objective:
        """The likelihood of samples with these sums, a row each. One row serves every problem."""
        cut, step = (self.threshold - self.totals.centre) / self.totals.scale, 1e-20

        def objective(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A tiny imaginary step gives derivatives to full precision.
            values = self._standard(theta + 1j * step * np.eye(len(self.free))[:, None])
            own = sums[which % len(sums)].T[..., None]
            shared = values["mu"], values["sigma"], values["rho"]
            value = log_likelihood(own, *shared, lines_of(values, self.arms), cut, self.side, np, _log_cdf)
            return value[:, 0].real, value.imag / step

        return objective

    def peak(self) -> Peak:
        """The maximum of the likelihood."""
        effect = [0.5 if name.startswith("slope") else 0.0 for name in self.free[3:]]
        starts = np.array([[0, 0, 0.5, *effect], [-self.side, 0.5, 1, *effect], [-3 * self.side, 1, 2, *effect]])
        advice = (
            "The outcome varies more after than before, which the model rules out, or the baseline values are too few "
            "or too far from normal. Use sample(), a design with more data, or a transformed outcome."
        )
        return climb(self.objective(self.totals.every_sum[None]), starts, self.free, advice)


def _log_cdf(z: np.ndarray) -> np.ndarray:
    """log Phi, to first order in a tiny imaginary part."""
    value = log_ndtr(z.real)
    return value + 1j * z.imag * np.exp(-(z.real**2) / 2 - value) / math.sqrt(2 * math.pi)
