"""Planning a study with a continuous outcome: its true values, simulated samples and power."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.errors import InputError, choose, tail, whole_number
from bayessel.rtm.arms import Arms
from bayessel.rtm.change import PARTS
from bayessel.rtm.normal import NormalRegressionToMean
from bayessel.rtm.normal_likelihood import DESIGNS, EFFECTS
from bayessel.rtm.normal_structure import eligible_means
from bayessel.rtm.planning import arm_differences, by_arm, generator, number, scores
from bayessel.rtm.simulate import simulate_normal


@dataclass(frozen=True, kw_only=True)
class NormalRegressionToMeanPlan:
    """A study for `NormalRegressionToMean` that is yet to be run, with the values that it is assumed to have.

    Parameters
    ----------
    mu, sigma, rho : float
        The population's mean and standard deviation, and the correlation between a person's two values.
    gamma, shift : float or dict, optional
        The study's effect: a factor on the distance from mu, an amount added, or both. The analysis estimates those
        that are given, so for a study with no effect give gamma=1 or shift=0. A dict by arm, such as
        {"placebo": 0, "drug": -5}, makes a trial with arms of equal size.
    screened : int
        How many people are measured at baseline.
    threshold, design, direction
        As in `NormalRegressionToMean`.

    Examples
    --------
    >>> plan = bs.NormalRegressionToMeanPlan(
    ...     mu=130, sigma=16, rho=0.7, shift=-5, screened=1500, threshold=140, design="selected"
    ... )
    >>> plan.power(200).loc["study_effect"]
    >>> bs.NormalRegressionToMean(**plan.simulate(seed=1)).fit_map()
    """

    mu: float
    sigma: float
    rho: float
    gamma: float | Mapping[str, float] | None = None
    shift: float | Mapping[str, float] | None = None
    screened: int
    threshold: float
    design: str
    direction: str = "above"

    def __post_init__(self) -> None:
        if self.gamma is None and self.shift is None:
            raise InputError("Give the study's effect as gamma, shift or both. For no effect, use gamma=1 or shift=0.")
        self._values()
        whole_number(self.screened, "screened")
        number(self.threshold, "threshold")
        object.__setattr__(self, "design", choose(self.design, DESIGNS, "design"))
        object.__setattr__(self, "direction", choose(self.direction, ("above", "below"), "direction"))

    def _values(self) -> dict[str, float]:
        return {
            "mu": number(self.mu, "mu"),
            "sigma": number(self.sigma, "sigma", 0),
            "rho": number(self.rho, "rho", -1, 1),
        } | {name: number(value, name) for name, value in self._by_arm()[1].items()}

    def _by_arm(self) -> tuple[Arms, dict[str, object]]:
        return by_arm(
            {"gamma": 1.0 if self.gamma is None else self.gamma, "shift": 0.0 if self.shift is None else self.shift}
        )

    def _effect(self) -> str:
        return "scale" if self.shift is None else "shift" if self.gamma is None else "both"

    def truth(self) -> pd.Series:
        """The true value of each row of a fit's `summary()` and `decomposition()`."""
        values = {name: np.asarray(value) for name, value in self._values().items()}
        values |= eligible_means(values, self.threshold, 1.0 if self.direction == "above" else -1.0, self._by_arm()[0])
        return pd.Series({name: float(value) for name, value in values.items()}, name="truth")

    def simulate(self, seed: int | np.random.Generator = 0) -> dict[str, Any]:
        """One simulated study, as the arguments of `NormalRegressionToMean`. Its table is under "data".

        Parameters
        ----------
        seed : int or numpy.random.Generator
            The source of randomness.
        """
        study = simulate_normal(
            self._values(),
            generator(seed),
            screened=self.screened,
            threshold=self.threshold,
            design=self.design,
            direction=self.direction,
            arms=self._by_arm()[0],
        )
        return study | {"direction": self.direction, "effect": self._effect()}

    def power(
        self,
        replicates: int = 1000,
        *,
        seed: int | np.random.Generator = 0,
        prob: float = 0.95,
        effect: str | None = None,
    ) -> pd.DataFrame:
        """Simulate the study many times, and score its maximum-likelihood fits and their Wald intervals.

        Parameters
        ----------
        replicates : int
            The number of simulated studies.
        seed : int or numpy.random.Generator
            The source of randomness.
        prob : float
            The probability that each interval holds. Tests are two-sided, at the level 1 - prob.
        effect : {"scale", "shift", "both"}, optional
            The effect that the analysis assumes, if it is not the true one.

        Returns
        -------
        DataFrame
            A row for each parameter and each part of the change, with its `truth`, the `power` to tell it from zero
            (from 1, for gamma), `bias`, `rmse`, `coverage`, Monte Carlo errors and the number of fits that `failed`.
            In a trial, each later arm's study effect less the first's follows.
        """
        tail(prob)
        effect = self._effect() if effect is None else choose(effect, EFFECTS, "effect")
        rng, count = generator(seed), whole_number(replicates, "replicates", 2)
        arms, truth = self._by_arm()[0], self.truth().to_dict()
        names = ["mu", "sigma", "rho", *(name + tag for name in (*EFFECTS[effect], *PARTS) for tag in arms.tags)]
        differences = arm_differences(["study_effect"], arms)
        names += differences
        truth |= {name: truth[own] - truth[first] for name, (own, first) in differences.items()}
        found = np.array([_fitted(self.simulate(rng) | {"effect": effect}, names, differences) for _ in range(count)])
        fitted = np.isfinite(found).all(axis=(1, 2))
        estimates, errors = (dict(zip(names, found[fitted, i].T, strict=True)) for i in range(2))
        return scores(truth, estimates, errors, fitted, prob)


def _fitted(study: dict[str, Any], names: list[str], differences: Mapping[str, tuple[str, str]]) -> np.ndarray:
    """Estimates and their standard errors by the delta method, shape (2, names); NaN if the fit fails."""
    failure = np.full((2, len(names)), np.nan)
    try:
        structure = NormalRegressionToMean(**study).structure
    except InputError:
        # The plan's own values have been checked, so this sample has too few people on one side of the threshold.
        return failure
    peak, step = structure.peak(), 1e-6
    if not all(check.ok for check in peak.checks):
        return failure
    values = structure.natural(np.vstack([peak.estimate, peak.estimate + step * np.eye(len(peak.estimate))]))
    values |= structure.derived(values)
    values |= {name: values[own] - values[first] for name, (own, first) in differences.items()}
    table = np.array([values[name] for name in names])
    slopes = (table[:, 1:] - table[:, :1]) / step
    return np.array([table[:, 0], np.sqrt(np.einsum("ni,ij,nj->n", slopes, peak.covariance, slopes))])
