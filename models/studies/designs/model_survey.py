"""The people, clusters, weights and interviewers of the DHS model survey, with simulated answers.

Everything is on the logit scale, and the places' effects have heavy tails. The model assumes neither.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special

import bayessel as bs
from designs.cases import Case, against_first, correlated, knowing_refusal, mean_by
from designs.covariates import reference

DISTRICTS_A_REGION = 10
AGES, RELATIVE_RISK = [17, 22, 27, 32, 37, 42, 47, 57], [0.25, 0.6, 1.05, 1.4, 1.5, 1.4, 1.15, 0.8]


@cache
def interviewed() -> pd.DataFrame:
    """Each region's clusters are dealt, in their order, into districts."""
    people = bs.read_dhs(reference() / "dhs", weights="hv005").query("interviewed").reset_index(drop=True)
    place = people.groupby("region", observed=True)["cluster"].rank(method="dense", pct=True)
    district = people["region"].astype(str) + np.ceil(DISTRICTS_A_REGION * place).astype(int).map("-{}".format)
    return people[["cluster", "region", "sex", "age", "age_group", "residence", "interviewer", "weight"]].assign(
        district=district
    )


@dataclass(frozen=True)
class ModelSurvey:
    prevalence: float
    correlation: float
    #: The odds of refusing for positives who know their status.
    odds: float

    def __str__(self) -> str:
        refusal = "harmless refusal" if self.odds == 1 else f"{self.odds:g} times the odds"
        return f"DHS model survey, {self.prevalence:.0%}; {refusal}; places {self.correlation:+g}; fitted average"

    def __call__(self, rng: np.random.Generator) -> Case:
        people = interviewed()
        male, urban = (people["sex"] == "male").to_numpy(), (people["residence"] == "urban").to_numpy()
        eta = np.log(np.interp(people["age"] - 4 * male, AGES, RELATIVE_RISK)) - 0.35 * male + 0.5 * urban
        reluctance = 0.25 * male + 0.3 * urban + self._effects(people["interviewer"], rng)[0] * 0.5
        for column, sd in (("district", 0.45), ("cluster", 0.33)):
            own, other = self._effects(people[column], rng)
            eta, reluctance = eta + sd * own, reluctance + sd * correlated(own, other, self.correlation)
        weights = people["weight"].to_numpy()
        shift = optimize.brentq(
            lambda by: np.average(special.expit(eta + by), weights=weights) - self.prevalence, -9, 9
        )
        risk = special.expit(eta + shift)
        shared = "sex + residence + s(district, bs='re') + s(cluster, bs='re')"
        model = bs.SelectionModel(
            selection=f"consent ~ {shared} + s(age, k=5) + s(interviewer, bs='re')",
            outcome=f"hiv ~ {shared} + s(age, k=5, by=sex)",
            data=people.assign(**knowing_refusal(reluctance, risk, 0.15, self.odds, rng)),
            copula="average",
            weights="weight",
            linked=["district", "cluster"],
        )
        groups = {"region": "region", "district": "district", "age band": "age_group"}

        def ask(fit):
            """Without `cluster=`, the answers and the truth are of the sampled clusters."""
            found = {key: (fit.prevalence(by), mean_by(risk, people[by], weights)) for key, by in groups.items()}
            sexes = against_first(mean_by(risk, people["sex"], weights))
            return {"nation": (fit.prevalence(), self.prevalence), **found, "contrast": (fit.contrast("sex"), sexes)}

        return Case([model], ask)

    def _effects(self, labels: pd.Series, rng: np.random.Generator) -> np.ndarray:
        """Two effects for each label, with Student's distribution on 5 degrees of freedom and a variance of one."""
        codes, levels = pd.factorize(labels)
        return rng.standard_t(5, (2, len(levels)))[:, codes] * np.sqrt(3 / 5)
