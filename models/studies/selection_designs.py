"""The settings of the calibration study. Each gives simulated answers with a known prevalence, and the model to fit."""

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

PEOPLE, INTERVIEWERS, CLUSTERS, CLUSTER_SD, CONSENT = 3600, 54, 150, 0.25, 0.8
WEAK, ZAMBIAN, GOOD = 0.11, 0.23, 0.3
#: The thirteen factors of the bundled design, by their numbers of levels. The Zambian model has thirteen too.
LEVELS = (3, 2, 3, 2, 3, 2, 2, 2, 2, 2, 3, 9, 7)
FACTORS = tuple(f"x{i + 1}" for i in range(len(LEVELS)))
#: The sd of each factor's effects, in probits: a few large, some small and the rest null.
RISK_EFFECTS = (0.4, 0.45, 0.1, 0.05, 0.1, 0.25, 0, 0, 0.05, 0, 0, 0.08, 0)
CONSENT_EFFECTS = (0.1, 0, 0.05, 0, 0.2, 0, 0.25, 0, 0.1, 0, 0.05, 0, 0.1)


@dataclass(frozen=True)
class Setting:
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

    @property
    def should_cover(self) -> bool:
        """Whether the instrument is valid and the fit has the true family, or averages over families."""
        return self.truth is not None and self.fitted in (self.truth, "average")


SETTINGS = {
    "zambia-gaussian": Setting("zambia", "N", "N", -0.5, ZAMBIAN),
    "zambia-joe": Setting("zambia", "J90", "J90", -0.65, ZAMBIAN),
    "rare": Setting("bundled", "N", "N", -0.3, GOOD, 0.02),
    "common": Setting("bundled", "J90", "J90", -0.65, GOOD, 0.25),
    "positive": Setting("bundled", "F", "F", 0.3, GOOD, 0.15),
    "weak": Setting("bundled", "N", "N", -0.4, WEAK, 0.2),
    "weak-independent": Setting("bundled", "N", "N", 0.0, WEAK, 0.1),
    "clusters": Setting("bundled", "N", "N", -0.4, GOOD, 0.15, clustered=True),
    "clayton-as-gaussian": Setting("plain", "C90", "N", -0.5, GOOD, 0.2),
    "clayton-averaged": Setting("plain", "C90", "average", -0.5, GOOD, 0.2),
    "independent-averaged": Setting("plain", "N", "average", 0.0, GOOD, 0.05),
    "S0PG": Setting("S0PG", "N", "N"),
    "S0WL": Setting("S0WL", None, "N"),
    "S1WL": Setting("S1WL", None, "N"),
}


class SamePeople(bs.SelectionModel):
    """A model that keeps its bases when `replace(data=)` brings new answers from the same people.

    Building them again would take a quarter of the study's time. They differ from a new model's only in which
    people's values placed and centred the outcome's smooths.
    """

    _shaping_arguments = frozenset({"areas", "selection", "outcome"})


@cache
def zambian_truth(path: str, copula: str, tau: float) -> tuple[bs.SelectionModel, np.ndarray, np.ndarray]:
    """The paper's model with one tau, and its predictors at the mode given that tau, less the interviewers' effects."""
    analysis = read_analysis(Path(__file__).parents[1] / "zambia_hiv.toml", data=Path(path))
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


def zambian(setting: Setting, path: str, rng: np.random.Generator) -> tuple[bs.SelectionModel, float]:
    """The real men and their interviewers, with new interviewer effects and new answers."""
    model, consent, risk = zambian_truth(path, setting.truth, setting.tau)
    people = model.specification.data
    interviewer, names = pd.factorize(people["interviewerID"])
    consent = consent + rng.normal(0, setting.persuasion, len(names))[interviewer]
    drawn = responses(consent, risk, setting.truth, setting.tau, rng)
    data = people.assign(hivconsent=drawn["consent"], hiv=drawn["hiv"])
    return model.replace(data=data, copula=setting.fitted), np.average(special.ndtr(risk), weights=people["sw"])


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


def bundled(setting: Setting, rng: np.random.Generator) -> tuple[bs.SelectionModel, float]:
    """New effects and new answers. The truth is the sampled people's mean risk, their clusters' effects included."""
    people, areas = bundled_people(), provinces()
    age, wealth, cluster = (people[name].to_numpy() for name in ("age", "wealth", "cluster"))

    def effects(sizes: tuple[float, ...], field: float) -> np.ndarray:
        total = field * smooth_field(areas, rng)[cluster % len(areas)]
        for name, count, size in zip(FACTORS, LEVELS, sizes, strict=True):
            total += rng.normal(0, size, count)[people[name].cat.codes]
        return total

    consent = 0.004 * age - 0.1 * wealth + effects(CONSENT_EFFECTS, 0.12)
    consent += rng.normal(0, setting.persuasion, INTERVIEWERS)[people["interviewer"]]
    risk = age_effect(age) + 0.2 * np.tanh(wealth) + effects(RISK_EFFECTS, 0.15)
    if setting.clustered:
        risk += rng.normal(0, CLUSTER_SD, CLUSTERS)[cluster]
    drawn = responses(with_rate(consent, CONSENT), with_rate(risk, setting.prevalence), setting.truth, setting.tau, rng)
    model = bundled_model(setting.clustered).replace(data=people.assign(**drawn), copula=setting.fitted)
    return model, setting.prevalence


def plain(setting: Setting, rng: np.random.Generator) -> tuple[bs.SelectionModel, float]:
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
    return model, setting.prevalence


def survey(name: str, replicate: int, path: str | None) -> tuple[bs.SelectionModel, float]:
    """A model of one simulated survey, and the true prevalence. The name and the number alone decide the survey."""
    setting, rng = SETTINGS[name], np.random.default_rng([replicate, *name.encode()])
    if setting.design == "zambia":
        return zambian(setting, path, rng)
    if setting.design == "plain":
        return plain(setting, rng)
    if setting.design == "bundled":
        return bundled(setting, rng)
    return paper.model_of(paper.simulate(setting.design, rng)), paper.PREVALENCE
