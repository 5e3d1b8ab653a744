"""The normal model apart from its records: the design, the totals, the priors and the quantities that follow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from bayessel.model.distributions import Prior
from bayessel.rtm.change import Values, split
from bayessel.rtm.normal_likelihood import EFFECTS, NormalTotals, log_likelihood
from bayessel.rtm.optimise import Objective, Peak, climb


def least_rho(design: str, effect: str) -> float:
    """Without untreated pairs a model with gamma identifies only rho squared and rho gamma, so rho is positive."""
    return -1.0 if design == "complete" or effect == "shift" else 0.0


def eligible_means(values: Values, threshold: float, side: float) -> dict[str, np.ndarray]:
    """The means among the eligible and the parts of their change, from mu, sigma, rho, slope and any shift."""
    mu, sigma = values["mu"], values["sigma"]
    with np.errstate(all="ignore"):
        z = side * (mu - threshold) / sigma
        excess = side * sigma * np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
    baseline, off = mu + excess, mu + values["rho"] * excess
    on = mu + values["slope"] * excess + values.get("shift", 0.0)
    return {"mean_baseline": baseline, "mean_off": off, "mean_on": on} | split(baseline, off, on)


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
    #: Those of mu, sigma, rho and then the effect's gamma, shift or both, in that order.
    priors: Mapping[str, Prior]
    effect: str

    @property
    def free(self) -> tuple[str, ...]:
        """The optimiser's parameters, among which the slope stands for gamma."""
        return ("mu", "sigma", "rho", *("slope" if name == "gamma" else name for name in EFFECTS[self.effect]))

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
        return [*self.priors, "slope", "mean_baseline", "mean_off", "mean_on", "delta"]

    def _standard(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """mu, sigma, rho, slope and shift on the scale of the sums. Unlike gamma, the slope is finite at rho = 0."""
        given, least = dict(zip(self.free, theta.T, strict=True)), least_rho(self.design, self.effect)
        rho = least + (1 - least) * (1 + np.tanh(given["rho"] / 2)) / 2
        return given["mu"], np.exp(given["sigma"]), rho, given.get("slope", rho), given.get("shift", np.zeros(()))

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""
        with np.errstate(over="ignore"):
            (mu, sigma, rho, slope, shift), totals = self._standard(theta), self.totals
        values = {"mu": totals.centre + totals.scale * mu, "sigma": totals.scale * sigma, "rho": rho}
        values |= {"slope": slope, "shift": totals.scale * shift}
        return {name: values[name] for name in self.free}

    def derived(self, values: Values, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        """The means among the eligible and the parts of their change, for draws of the parameters."""
        rho = values["rho"]
        with np.errstate(all="ignore"):
            # Each engine has one of gamma and the slope as its parameter.
            other = {"gamma": values["slope"] / rho} if "slope" in values else {"slope": rho * values.get("gamma", 1.0)}
        return other | eligible_means({**values, **other}, self.threshold, self.side)

    def objective(self, sums: np.ndarray) -> Objective:
        """The likelihood of samples with these sums, shape (B, 17). One row serves every problem."""
        cut, step = (self.threshold - self.totals.centre) / self.totals.scale, 1e-20

        def objective(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A tiny imaginary step gives derivatives to full precision.
            mu, sigma, rho, slope, shift = self._standard(theta + 1j * step * np.eye(len(self.free))[:, None])
            own = sums[which % len(sums)].T[..., None]
            value = log_likelihood(own, mu, sigma, rho, slope, cut, self.side, np, _log_cdf, shift)
            return value[:, 0].real, value.imag / step

        return objective

    def peak(self) -> Peak:
        """The maximum of the likelihood."""
        effect = [0.5 if name == "slope" else 0.0 for name in self.free[3:]]
        starts = np.array([[0, 0, 0.5, *effect], [-self.side, 0.5, 1, *effect], [-3 * self.side, 1, 2, *effect]])
        advice = (
            "The outcome varies more after than before, which the model rules out, or the baseline values are too few "
            "or too far from normal. Use sample(), a design with more data, or a transformed outcome."
        )
        return climb(self.objective(self.totals.sums[None]), starts, self.free, advice)


def _log_cdf(z: np.ndarray) -> np.ndarray:
    """log Phi, to first order in a tiny imaginary part."""
    value = log_ndtr(z.real)
    return value + 1j * z.imag * np.exp(-(z.real**2) / 2 - value) / math.sqrt(2 * math.pi)
