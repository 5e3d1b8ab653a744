"""The normal model apart from its records: the design, the totals, the priors and the quantities that follow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from bayessel.additive.distributions import Prior
from bayessel.rtm.change import Values, split
from bayessel.rtm.normal_likelihood import NormalTotals, log_likelihood
from bayessel.rtm.optimise import Objective, Peak, climb


def least_rho(design: str) -> float:
    """Without untreated pairs only rho squared and rho gamma are identified, so rho is taken as positive."""
    return -1.0 if design == "complete" else 0.0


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
    #: Those of mu, sigma, rho and gamma, in that order.
    priors: Mapping[str, Prior]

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
        """mu, sigma, rho and slope on the scale of the sums. The slope, unlike gamma, stays finite as rho nears 0."""
        mu, log_sigma, logit_rho, slope = theta.T
        least = least_rho(self.design)
        return mu, np.exp(log_sigma), least + (1 - least) * (1 + np.tanh(logit_rho / 2)) / 2, slope

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""
        with np.errstate(over="ignore"):
            (mu, sigma, rho, slope), totals = self._standard(theta), self.totals
        return {"mu": totals.centre + totals.scale * mu, "sigma": totals.scale * sigma, "rho": rho, "slope": slope}

    def derived(self, values: Values, rng: np.random.Generator | None = None) -> dict[str, np.ndarray]:
        """The means among the eligible and the parts of their change, for draws of the parameters."""
        mu, sigma, rho = values["mu"], values["sigma"], values["rho"]
        with np.errstate(all="ignore"):
            # Each engine has one of gamma and the slope as its parameter.
            other = {"gamma": values["slope"] / rho} if "slope" in values else {"slope": rho * values["gamma"]}
            z = self.side * (mu - self.threshold) / sigma
            excess = self.side * sigma * np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
        shrinkage = {"mean_baseline": 1.0, "mean_off": rho, "mean_on": {**values, **other}["slope"]}
        means = {name: mu + factor * excess for name, factor in shrinkage.items()}
        return other | means | split(means["mean_baseline"], means["mean_off"], means["mean_on"])

    def objective(self, sums: np.ndarray) -> Objective:
        """The likelihood of samples with these sums, shape (B, 17). One row serves every problem."""
        cut, step = (self.threshold - self.totals.centre) / self.totals.scale, 1e-20

        def objective(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A tiny imaginary step gives derivatives to full precision.
            mu, sigma, rho, slope = self._standard(theta + 1j * step * np.eye(4)[:, None])
            own = sums[which % len(sums)].T[..., None]
            value = log_likelihood(own, mu, sigma, rho, slope, cut, self.side, np, _log_cdf)
            return value[:, 0].real, value.imag / step

        return objective

    def peak(self) -> Peak:
        """The maximum of the likelihood."""
        starts = np.array([[0, 0, 0.5, 0.5], [-self.side, 0.5, 1, 0.5], [-3 * self.side, 1, 2, 0.5]])
        advice = (
            "The outcome varies more after than before, which the model rules out, or the baseline values are too few "
            "or too far from normal. Use sample(), a design with more data, or a transformed outcome."
        )
        return climb(self.objective(self.totals.sums[None]), starts, ("mu", "sigma", "rho", "slope"), advice)


def _log_cdf(z: np.ndarray) -> np.ndarray:
    """log Phi, to first order in a tiny imaginary part."""
    value = log_ndtr(z.real)
    return value + 1j * z.imag * np.exp(-(z.real**2) / 2 - value) / math.sqrt(2 * math.pi)
