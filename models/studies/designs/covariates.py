"""Selection models with dozens of covariates, and the paper's scenarios. The truth is that of the sampled people."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import selection_paper_study as paper
from scipy import special

import bayessel as bs
from bayessel.analysis.file import read_analysis
from bayessel.selection.simulate import age_effect, provinces, responses, simulate_survey, smooth_field, with_rate
from designs.cases import Case, against_first, age_bands, correlated, mean_by

PEOPLE, INTERVIEWERS, CLUSTERS, CLUSTER_SD, CONSENT = 3600, 54, 150, 0.25, 0.8
WEAK, ZAMBIAN, GOOD = 0.11, 0.23, 0.3
#: The thirteen factors of the bundled design, by their numbers of levels. The Zambian model has thirteen too.
LEVELS = (3, 2, 3, 2, 3, 2, 2, 2, 2, 2, 3, 9, 7)
FACTORS = tuple(f"x{i + 1}" for i in range(len(LEVELS)))
#: The sd of each factor's effects, in probits: a few large, some small and the rest null.
RISK_EFFECTS = (0.4, 0.45, 0.1, 0.05, 0.1, 0.25, 0, 0, 0.05, 0, 0, 0.08, 0)
CONSENT_EFFECTS = (0.1, 0, 0.05, 0, 0.2, 0, 0.25, 0, 0.1, 0, 0.05, 0, 0.1)


def reference() -> Path:
    """The folder of real data, where the tests look for it too."""
    return Path(os.environ.get("BAYESSEL_REFERENCE", Path(__file__).parents[4] / "shared" / "reference"))


@dataclass(frozen=True)
class Covariates:
    #: "zambia", "bundled", "plain" (few covariates), or one of the paper's scenarios.
    design: str
    #: The true copula, or None where no copula is true, and the one that is fitted.
    truth: str | None
    fitted: str
    tau: float | None = None
    #: The sd of the interviewers' effects on consent, in probits.
    persuasion: float | None = None
    prevalence: float | None = None
    clustered: bool = False
    #: In the bundled design: the correlation of a factor's effects on the outcome and on refusal, if they are alike.
    related: float | None = None

    def __str__(self) -> str:
        if self.truth is None or self.tau is None:
            return f"The paper's {self.design}; fitted {self.fitted}"
        people = {"zambia": "Zambian men", "bundled": "13 factors", "plain": "3 covariates"}[self.design]
        people += f", {self.prevalence:.0%}" if self.prevalence else ""
        people += ", clusters" * self.clustered + ", related effects" * bool(self.related)
        return (
            f"{people}; {self.truth} copula, tau {self.tau:g}; interviewers {self.persuasion:g}; fitted {self.fitted}"
        )

    def __call__(self, rng: np.random.Generator) -> Case:
        if self.design not in _DESIGNS:
            model = paper.model_of(paper.simulate(self.design, rng))
            return Case([model], lambda fit: {"nation": (fit.prevalence(), paper.PREVALENCE)})
        simulate, two_valued = _DESIGNS[self.design]
        model, risk = simulate(self, rng)
        people, weights, region = model.specification.data, model.specification.weights, model.area or "province"
        bands = age_bands(people["age"], 10)

        def ask(fit):
            return {
                "nation": (fit.prevalence(), np.average(risk, weights=weights)),
                "region": (fit.prevalence(region), mean_by(risk, people[region], weights)),
                "age band": (fit.prevalence(bands), mean_by(risk, bands, weights)),
                "contrast": (fit.contrast(two_valued), against_first(mean_by(risk, people[two_valued], weights))),
            }

        return Case([model], ask)


class SamePeople(bs.SelectionModel):
    """A model that keeps its bases when `replace(data=)` brings new answers from the same people.

    Building them again would take a quarter of the study's time. They differ from a new model's only in which
    people's values placed and centred the outcome's smooths.
    """

    _shaping_arguments = frozenset({"areas", "selection", "outcome"})


@cache
def zambian_truth(copula: str, tau: float) -> tuple[bs.SelectionModel, np.ndarray, np.ndarray]:
    """The paper's model with one tau, and its predictors at the mode given that tau, less the interviewers' effects."""
    analysis = read_analysis(Path(__file__).parents[2] / "zambia_hiv.toml", data=reference() / "selection" / "hiv.csv")
    model = SamePeople(
        **{name: analysis.arguments[name] for name in ("selection", "outcome", "weights")},
        copula=copula,
        data=bs.read_table(analysis.data),
        areas=bs.read_areas(analysis.areas, **analysis.areas_options),
    )
    fit = model.replace(tau=tau).fit_map()
    equations = fit.model.specification.equations
    kept = ["interviewerID" not in name for name in equations.names]
    consent, risk = equations.eta(fit.result.estimate * kept)[:2]
    return model, consent, risk


def zambian(setting: Covariates, rng: np.random.Generator) -> tuple[bs.SelectionModel, np.ndarray]:
    """The real men and their interviewers, with new interviewer effects and new answers."""
    model, consent, risk = zambian_truth(setting.truth, setting.tau)
    people = model.specification.data
    interviewer, names = pd.factorize(people["interviewerID"])
    consent = consent + rng.normal(0, setting.persuasion, len(names))[interviewer]
    drawn = responses(consent, risk, setting.truth, setting.tau, rng)
    data = people.assign(hivconsent=drawn["consent"], hiv=drawn["hiv"])
    return model.replace(data=data, copula=setting.fitted), special.ndtr(risk)


@cache
def bundled_people() -> pd.DataFrame:
    """Simulated people, the same in every survey. Clusters and interviewers are crossed within provinces."""
    rng, areas = np.random.default_rng(2007), provinces()
    cluster = np.arange(PEOPLE) % CLUSTERS
    province = cluster % len(areas)
    means = 0.7 * rng.standard_normal(CLUSTERS)[cluster] + 0.7 * rng.standard_normal(PEOPLE)
    columns = {
        "province": np.array(areas.ids)[province],
        "cluster": cluster,
        "interviewer": province + len(areas) * rng.integers(INTERVIEWERS // len(areas), size=PEOPLE),
        "age": 15 + np.floor(45 * rng.beta(1.0, 1.8, PEOPLE)),
        "education": np.clip(np.round(8 + 1.5 * means + 3 * rng.standard_normal(PEOPLE)), 0, 16),
        "wealth": np.round(means, 1),
    }
    for i, count in enumerate(LEVELS):
        # Levels are unequal in size, and every factor is correlated with wealth and so with the others.
        shares = np.cumsum(0.75 ** np.arange(count))
        score = 0.4 * means + rng.standard_normal(PEOPLE)
        level = np.searchsorted(np.quantile(score, shares[:-1] / shares[-1]), score)
        columns[f"x{i + 1}"] = pd.Categorical.from_codes(level, list("abcdefghi"[:count]))
    return pd.DataFrame(columns)


@cache
def bundled_model(clustered: bool) -> bs.SelectionModel:
    """The model of the bundled design, on answers that each survey replaces."""
    answers = responses(np.ones(PEOPLE), np.zeros(PEOPLE), "N", 0.0, np.random.default_rng(0))
    shared = " + ".join(["s(age, k=6) + s(education, k=5) + s(wealth, k=5) + s(province, bs='mrf')", *FACTORS])
    return SamePeople(
        selection=f"consent ~ {shared} + s(interviewer, bs='re')",
        outcome=f"hiv ~ {shared}" + (" + s(cluster, bs='re')" if clustered else ""),
        data=bundled_people().assign(**answers),
        areas=provinces(),
    )


def bundled(setting: Covariates, rng: np.random.Generator) -> tuple[bs.SelectionModel, np.ndarray]:
    """New effects and new answers. The truth is the sampled people's mean risk, their clusters' effects included."""
    people, areas = bundled_people(), provinces()
    age, wealth, cluster = (people[name].to_numpy() for name in ("age", "wealth", "cluster"))

    def effects(standard: list[np.ndarray], sizes: tuple[float, ...], field: float) -> np.ndarray:
        total = field * smooth_field(areas, rng)[cluster % len(areas)]
        for name, values, size in zip(FACTORS, standard, sizes, strict=True):
            total += size * values[people[name].cat.codes]
        return total

    on_risk, on_refusal = ([rng.standard_normal(count) for count in LEVELS] for _ in range(2))
    on_refusal = [correlated(*pair, setting.related or 0.0) for pair in zip(on_risk, on_refusal, strict=True)]
    sizes = tuple(size / 2 for size in RISK_EFFECTS) if setting.related else CONSENT_EFFECTS
    consent = 0.004 * age - 0.1 * wealth - effects(on_refusal, sizes, 0.12)
    consent += rng.normal(0, setting.persuasion, INTERVIEWERS)[people["interviewer"]]
    risk = age_effect(age) + 0.2 * np.tanh(wealth) + effects(on_risk, RISK_EFFECTS, 0.15)
    if setting.clustered:
        risk += rng.normal(0, CLUSTER_SD, CLUSTERS)[cluster]
    risk = with_rate(risk, setting.prevalence)
    drawn = responses(with_rate(consent, CONSENT), risk, setting.truth, setting.tau, rng)
    model = bundled_model(setting.clustered).replace(data=people.assign(**drawn), copula=setting.fitted)
    return model, special.ndtr(risk)


def plain(setting: Covariates, rng: np.random.Generator) -> tuple[bs.SelectionModel, np.ndarray]:
    """The demo's design, with age in ten-year bands. It keeps the cost of averaging over 14 copulas low."""
    drawn = simulate_survey(
        rng, interviewers=40, prevalence=setting.prevalence, copula=setting.truth, tau=setting.tau,
        persuasion=setting.persuasion, age_step=10,
    )  # fmt: skip
    shared = "factor(age) + rural + s(province, bs='re')"
    model = bs.SelectionModel(
        selection=f"consent ~ {shared} + s(interviewer, bs='re')",
        outcome=f"hiv ~ {shared}",
        data=drawn.data,
        copula=setting.fitted,
    )
    return model, drawn.risk


#: Each design, and a two-valued column whose groups it contrasts.
_DESIGNS = {"zambia": (zambian, "std"), "bundled": (bundled, "x2"), "plain": (plain, "rural")}
