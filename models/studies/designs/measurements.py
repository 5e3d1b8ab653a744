"""A survey of a continuous biomarker that some refuse, and a study of a treatment that people choose.

The dependence is drawn here from its textbook construction, and never by the package's own likelihood.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import bayessel as bs
from designs.cases import Case, against_first, mean_by

#: What the untested or the treated are like is found from so many repeats of the study.
REPEATS = 300
REGIONS, INTERVIEWERS, CLUSTERS = 9, 40, 120
#: From a person's predictor, the true distribution. Each has an sd near one at a predictor of zero.
SHAPES = {
    "normal": lambda eta, spread: stats.norm(12 + eta, spread),
    "lognormal": lambda eta, spread: stats.lognorm(0.6 * spread, scale=1.3 * np.exp(0.6 * eta)),
    "gamma": lambda eta, spread: stats.gamma(2 / spread**2, scale=0.7 * spread**2 * np.exp(0.6 * eta)),
    "slightly lognormal": lambda eta, spread: stats.lognorm(0.15 * spread, scale=6.6 * np.exp(0.15 * eta)),
    "left-skewed": lambda eta, spread: stats.gumbel_l(12.45 + eta, 0.78 * spread),
    "heavy-tailed": lambda eta, spread: stats.t(6, 12 + eta, 0.82 * spread),
}


def joined(kind: str, tau: float, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Pairs of standard normal scores with this Kendall's tau. Clayton's have their strong tail at the low end."""
    if kind == "Clayton":
        theta = 2 * tau / (1 - tau)
        return special.ndtri((1 + rng.exponential(size=(2, *shape)) / rng.gamma(1 / theta, size=shape)) ** (-1 / theta))
    first, other, rho = *rng.standard_normal((2, *shape)), np.sin(np.pi * tau / 2)
    return np.array([first, rho * first + np.sqrt(1 - rho**2) * other])


def people_of(count: int, covariates: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, str]:
    """A table, two independent predictors of its covariates, and their terms."""
    cluster, names = rng.integers(CLUSTERS, size=count), [f"x{i + 1}" for i in range(covariates)]
    data = pd.DataFrame(rng.standard_normal((count, covariates)), columns=names)
    data = data.assign(age=rng.integers(15, 50, count), rural=cluster % 2, cluster=cluster, region=cluster % REGIONS)
    eta = [
        data[names].to_numpy() @ rng.normal(0, 0.06, covariates)
        + rng.normal(0, 0.2, REGIONS)[data["region"]]
        + rng.normal(0, 0.3) * (data["rural"] - 0.5)
        + 0.25 * np.sin(data["age"] / 8 + rng.uniform(0, 6))
        for _ in range(2)
    ]
    return data, np.array(eta), " + ".join(["s(age)", "rural", "s(region, bs='re')", *names])


@dataclass(frozen=True)
class Biomarker:
    shape: str
    margin: str
    tau: float
    #: "Gaussian", "Clayton", or "logistic": the log odds of consent are then a line in the value's own score.
    dependence: str = "Gaussian"
    copula: str = "N"
    people: int = 3000
    covariates: int = 2
    #: In probits, and in the outcome's sds.
    interviewer_sd: float = 0.35
    cluster_sd: float = 0.0
    #: The ratio of rural people's scale to urban people's.
    spread: float = 1.0

    def __str__(self) -> str:
        extras = ", clusters" * bool(self.cluster_sd) + ", unequal scales" * (self.spread != 1)
        return (
            f"{self.people:,} people, {self.covariates + 3} covariates{extras}; interviewers' sd "
            f"{self.interviewer_sd}; {self.shape} as {self.margin}; {self.dependence}, tau {self.tau:g}, as "
            f"{self.copula}"
        )

    def __call__(self, rng: np.random.Generator) -> Case:
        data, (willing, level), terms = people_of(self.people, self.covariates, rng)
        data["interviewer"] = rng.integers(INTERVIEWERS, size=self.people)
        willing += 0.8 + rng.normal(0, self.interviewer_sd, INTERVIEWERS)[data["interviewer"]]
        level += rng.normal(0, self.cluster_sd, CLUSTERS)[data["cluster"]]
        truth = SHAPES[self.shape](level, self.spread ** data["rural"].to_numpy())
        noise, score = joined(self.dependence, self.tau, (REPEATS, self.people), rng)
        if self.dependence == "logistic":
            noise = (rng.logistic(size=score.shape) + 3.4 * self.tau * score) / 1.9
        tested, consent = willing + noise > 0, willing + noise[0] > 0
        # A few quantiles a person are far quicker than one for each repeat.
        grid = np.linspace(-5, 5, 41)
        values = np.transpose(
            [np.interp(z, grid, q) for z, q in zip(score.T, truth.ppf(special.ndtr(grid)[:, None]).T, strict=True)]
        )
        data = data.assign(consent=1 * consent, value=np.where(consent, truth.ppf(special.ndtr(score[0])), np.nan))
        cutoff = float(np.median(truth.ppf(0.2)))
        model = bs.SelectionModel(
            selection=f"consent ~ {terms} + s(interviewer, bs='re')",
            outcome=f"value ~ {terms}" + " + s(cluster, bs='re')" * bool(self.cluster_sd),
            scale="~ 1" if self.spread == 1 else "~ rural",
            margin=self.margin,
            copula=self.copula,
            data=data,
        )
        means, shares, untested = (
            truth.mean(),
            truth.cdf(cutoff),
            (values * ~tested).sum(0)[~consent] / (~tested).sum(0)[~consent],
        )

        def ask(fit):
            return {
                "mean": (fit.mean(), means.mean()),
                "mean by region": (fit.mean("region"), mean_by(means, data["region"])),
                "mean of the untested": (fit.mean(among="untested"), untested.mean()),
                "contrast of means": (fit.contrast("rural"), against_first(mean_by(means, data["rural"]))),
                "share": (fit.prevalence(below=cutoff), shares.mean()),
                "share by region": (fit.prevalence("region", below=cutoff), mean_by(shares, data["region"])),
            }

        return Case([model], ask)


@dataclass(frozen=True)
class ChosenTreatment:
    tau: float
    #: In probits: the treatment's effect, which is half as large again in rural people; the untreated outcome's level;
    #: and the effect of an offer, made at random to half of the people, on taking the treatment.
    effect: float = -0.4
    level: float = -0.6
    offer: float = 1.0
    dependence: str = "Gaussian"
    copula: str = "N"
    people: int = 3000
    covariates: int = 2
    #: Of the clusters' effects, in both equations, where they are correlated at 0.7.
    cluster_sd: float = 0.0

    def __str__(self) -> str:
        return (
            f"{self.people:,} people, {self.covariates + 3} covariates{', related clusters' * bool(self.cluster_sd)}; "
            f"level {self.level:g}, effect {self.effect:g}, offer {self.offer:g}; {self.dependence}, tau {self.tau:g}, "
            f"as {self.copula}"
        )

    def __call__(self, rng: np.random.Generator) -> Case:
        data, (willing, level), terms = people_of(self.people, self.covariates, rng)
        data["offer"] = rng.integers(2, size=self.people)
        places = self.cluster_sd * joined("Gaussian", 0.49, (CLUSTERS,), rng)[:, data["cluster"]]
        willing += self.offer * (data["offer"].to_numpy() - 0.5) - 0.2 + places[0]
        level += self.level + places[1]
        effect = self.effect * (1 + data["rural"].to_numpy() / 2)
        noise, frailty = joined(self.dependence, self.tau, (REPEATS, self.people), rng)
        treated = willing + noise > 0
        data = data.assign(treated=1 * treated[0], ill=1 * (level + effect * treated[0] + frailty[0] > 0))
        terms += " + s(cluster, bs='re')" * bool(self.cluster_sd)
        model = bs.TreatmentModel(
            treatment=f"treated ~ {terms} + offer",
            outcome=f"ill ~ treated + {terms} + treated:rural",
            copula=self.copula,
            linked=["cluster"] if self.cluster_sd else None,
            data=data,
        )
        effects, gains = (
            special.ndtr(level + effect) - special.ndtr(level),
            1 * (level + effect + frailty > 0) - (level + frailty > 0),
        )
        among_treated = ((gains * treated).sum(0)[treated[0]] / treated.sum(0)[treated[0]]).mean()

        def ask(fit):
            return {
                "effect": (fit.answers(), effects.mean()),
                "effect by group": (fit.answers("rural"), mean_by(effects, data["rural"])),
                "effect among the treated": (fit.answers(among="treated"), among_treated),
            }

        return Case([model], ask)
