"""`bayessel survey` itself, from the raw files of a survey of the invented country.

The truth is that of the country's whole frame at ages 15-49, and not of the clusters that were drawn.
"""

import tempfile
from dataclasses import dataclass
from json import dumps
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from bayessel.analysis.file import read_analysis
from bayessel.analysis.run import survey_model
from bayessel.analysis.survey import write_analysis
from bayessel.selection.simulate import responses, with_rate
from bayessel.selection.simulated_surveys import country as invented
from bayessel.selection.simulated_surveys import fieldwork
from bayessel.selection.simulated_surveys.files import LAYOUTS
from designs.cases import Case, against_first, correlated, knowing_refusal, mean_by

#: Logits to a probit.
LOGITS = 1.7


@dataclass(frozen=True)
class Households:
    prevalence: float
    #: Of a place's effects on HIV and on refusal.
    correlation: float
    #: The odds of refusing for positives who know their status; or a copula and its tau.
    refusal: float | tuple[str, float]
    #: Whether the command is given outlines, and a population table.
    outlines: bool = True
    population: bool = True
    layout: str = "dhs"
    people: int = 7500
    clusters: int = 250
    refusers: float = 0.15
    #: The sds of the effects on refusal, in probits.
    interviewer_sd: float = 0.25
    district_sd: float = 0.25
    cluster_sd: float = 0.18

    def __str__(self) -> str:
        refusal = "{} copula, tau {:g}".format(*self.refusal) if isinstance(self.refusal, tuple) else ""
        refusal = refusal or ("harmless refusal" if self.refusal == 1 else f"{self.refusal:g} times the odds")
        given = "population table" if self.population else "outlines alone" if self.outlines else "the folder alone"
        return (
            f"{self.layout.upper()}, {self.people:,} people, {self.prevalence:.0%}; {refusal}; places "
            f"{self.correlation:+g}; interviewers {self.interviewer_sd:g}; {given}"
        )

    def __call__(self, rng: np.random.Generator) -> Case:
        seed = rng.integers(2**32)
        survey = _survey(self, invented.simulate_country(self.prevalence, np.random.default_rng(seed)), rng)
        return Case([survey.model], survey.answers)


@dataclass(frozen=True)
class _Survey:
    model: object
    table: pd.DataFrame | None
    counts: str | None
    country: invented.Country

    def answers(self, fit):
        frame, asked = self.country.frame, {"data": self.table, "weights": self.counts}
        pyramid = invented.PYRAMID[:, 15:50]
        # By enumeration area, sex and year of age.
        risk = special.ndtr(frame["risk"].to_numpy()[:, None, None] + invented.AGE_RISK[:, 15:50])
        by_place = (risk * pyramid).sum(axis=(1, 2)) / pyramid.sum()
        by_person = np.tensordot(frame["residents"] / frame["residents"].sum(), risk, 1).ravel()
        sex, age = np.repeat(["female", "male"], 35), np.tile(np.arange(15, 50) // 5 * 5, 2)
        bands = mean_by(by_person, age, pyramid.ravel()).rename(lambda first: f"{first}-{first + 4}")
        regions = mean_by(by_place, np.array(invented.REGIONS)[frame["region"]], frame["residents"])
        found = {
            "nation": (fit.prevalence(**asked), self.country.truth.loc["all", "prevalence"]),
            "region": (fit.prevalence("region", **asked).rename(str.title), regions),
            "age band": (fit.prevalence("age_group", **asked), bands),
            "contrast": (fit.contrast("sex", **asked), against_first(mean_by(by_person, sex, pyramid.ravel()))),
        }
        if fit.model.area == "district":
            table = fit.prevalence("district", **asked)
            truth = self.country.truth["prevalence"]
            found["district"] = table, truth[truth.index.isin(table.index)]
        return found


def visit(setting: Households, people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    male, age, urban, cluster = (people[name].to_numpy(int) for name in ("male", "age", "urban", "cluster"))
    interviewer, rho = fieldwork.assign_interviewers(people, rng), setting.correlation
    others = invented.district_field(rng)[people["district"]], rng.standard_normal(cluster.max() + 1)[cluster]
    reluctance = 0.12 * male + 0.15 * urban - 0.004 * age
    reluctance += setting.district_sd * correlated(people["district_effect"].to_numpy(), others[0], rho)
    reluctance += setting.cluster_sd * correlated(people["own_effect"].to_numpy(), others[1], rho)
    reluctance += setting.interviewer_sd * rng.standard_normal(interviewer.max() + 1)[interviewer]
    risk = people["risk"].to_numpy() + invented.AGE_RISK[male, age]
    if isinstance(setting.refusal, tuple):
        answers = responses(with_rate(-reluctance, 1 - setting.refusers), risk, *setting.refusal, rng)
    else:
        answers = knowing_refusal(LOGITS * reluctance, special.ndtr(risk), setting.refusers, setting.refusal, rng)
    return fieldwork.recorded(people, interviewer, answers, rng)


def _survey(setting: Households, country: invented.Country, rng: np.random.Generator) -> _Survey:
    write, oldest = LAYOUTS[setting.layout]
    drawn = fieldwork.draw_clusters(country.frame, setting.clusters, rng)
    people = visit(setting, fieldwork.draw_people(drawn, setting.people, oldest, rng), rng)
    with tempfile.TemporaryDirectory() as scratch:
        folder, given = Path(scratch) / "survey", {}
        folder.mkdir()
        write(folder, drawn, people, rng)
        if setting.outlines:
            given = {"areas": Path(scratch) / "districts.geojson", "areas_id": "district"}
            given["areas"].write_text(dumps(invented.outlines()), encoding="utf-8")
        if setting.population:
            given["population"] = Path(scratch) / "population.csv"
            country.population_table().to_csv(given["population"], index=False)
        analysis = read_analysis(write_analysis(folder, Path(scratch) / "results", **given))
        return _Survey(*survey_model(analysis), country)
