"""A randomised trial that loses some people to follow-up, the worse cases more often."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import bayessel as bs
from bayessel.selection.simulate import responses
from designs.cases import Case, correlated


@dataclass(frozen=True)
class Trial:
    people: int
    covariates: int
    #: In probits: the treatment's effect, the outcome's level, and the sd of the covariates' effects.
    effect: float = 0.5
    level: float = -0.4
    covariate_sd: float = 0.0
    #: Of a covariate's effects on the outcome and on dropping out.
    correlation: float = 0.0
    tau: float = -0.33
    arms: int = 2
    #: Without a dependence, the outcome's equation is fitted alone.
    corrected: bool = True

    def __str__(self) -> str:
        kind = "null" if not self.covariate_sd else "related" if self.correlation else "small"
        model = f"tau {self.tau:g}" if self.corrected else "imputation"
        return f"{self.people:,} people, {self.arms} arms, {self.covariates} {kind} covariates; {model}"

    def __call__(self, rng: np.random.Generator) -> Case:
        names = [f"x{i + 1}" for i in range(self.covariates)]
        x, arm = rng.standard_normal((self.people, self.covariates)), np.arange(self.people) % self.arms
        incentive, (on_outcome, other) = rng.standard_normal(self.people), rng.standard_normal((2, self.covariates))
        doses = np.arange(self.arms) / (self.arms - 1)
        untreated = self.level + self.covariate_sd * x @ on_outcome
        stay = 0.9 + 0.8 * incentive - 0.3 * doses[arm]
        stay -= self.covariate_sd * x @ correlated(on_outcome, other, self.correlation)
        answers = responses(stay, untreated + self.effect * doses[arm], "N", self.tau * self.corrected, rng)
        data = pd.DataFrame(x, columns=names).assign(arm=arm, incentive=incentive, **answers)
        shared = " + ".join(["factor(arm)", *names])
        model = bs.SelectionModel(selection=f"consent ~ {shared} + incentive", outcome=f"hiv ~ {shared}", data=data)
        risks = special.ndtr(untreated[:, None] + self.effect * doses)

        def ask(fit):
            effects = pd.Series(risks.mean(axis=0)[1:] - risks[:, 0].mean(), range(1, self.arms))
            return {
                "nation": (fit.prevalence(), risks[np.arange(self.people), arm].mean()),
                "treatment effect": (fit.contrast("arm", adjusted=True), effects),
            }

        return Case([model if self.corrected else model.imputation()], ask)
