"""Do the intervals of indicators.csv cover? The cascade, the change between surveys, and what covariates gain.

Each replicate invents a country, writes its surveys' raw files, and runs them as `bayessel survey` does. The truth is
that of the country's whole frame at ages 15-49. An interrupted run resumes. The whole study writes its table to
tables/, and any part of it to --out.
"""

import json
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from designs.households import Households, visit
from scipy import special
from selection_common import markdown
from study_options import parser

import bayessel as bs
from bayessel.analysis.survey import fit_indicators, write_analysis
from bayessel.selection.simulated_surveys import country as invented
from bayessel.selection.simulated_surveys import fieldwork
from bayessel.selection.simulated_surveys.files import LAYOUTS
from bayessel.selection.simulated_surveys.treatment import simulate_treatment

TABLES = Path(__file__).parent / "tables"
DRAWS = 1000
#: Positives who know their status have four times the odds of refusing, and places with more HIV refuse more.
DHS = Households(0.15, 0.3, 4, people=6000, clusters=200, refusers=0.18)
PHIA = replace(DHS, layout="phia", refusers=0.08)


@dataclass(frozen=True)
class Setting:
    surveys: tuple[Households, ...]
    indicator: str = "hiv"
    #: The change in each district's risk from one survey to the next, in probits: its mean and its sd.
    change: tuple[float, float] = (0.0, 0.0)
    covariates: bool = False
    replicates: int = 100


SETTINGS = {
    "cascade": Setting((replace(PHIA, refusal=1, people=15000, clusters=500),), "cascade"),
    "cascade, positives refuse more": Setting((replace(PHIA, people=15000, clusters=500),), "cascade", replicates=40),
    "no change, DHS then PHIA": Setting((DHS, PHIA)),
    "a fall, DHS then PHIA": Setting((DHS, PHIA), change=(-0.15, 0.08)),
    "no change, one copula in both": Setting(
        tuple(replace(survey, refusal=("J90", -0.4)) for survey in (DHS, PHIA)), replicates=60
    ),
    "no covariate": Setting((replace(PHIA, refusal=1),), replicates=40),
    "antenatal covariate": Setting((replace(PHIA, refusal=1),), covariates=True, replicates=40),
}


def with_change(country: invented.Country, change: np.ndarray) -> invented.Country:
    """The country after each district's risk has moved, with its truth summed afresh."""
    frame = country.frame.assign(risk=country.frame["risk"] + change[country.frame["district"]])
    risk = special.ndtr(frame["risk"].to_numpy()[:, None, None] + invented.AGE_RISK[:, 15:50])
    positive = np.bincount(frame["district"], frame["residents"] * (risk * invented.PYRAMID[:, 15:50]).sum(axis=(1, 2)))
    truth = country.truth.assign(positive=[*positive, positive.sum()])
    return invented.Country(frame, truth.assign(prevalence=truth["positive"] / truth["population"]))


def write_surveys(setting: Setting, root: Path, rng: np.random.Generator) -> tuple[list[Path], pd.DataFrame]:
    """The surveys' folders, and the truth by area: the last survey's, or the change."""
    country, folders, truths = invented.simulate_country(setting.surveys[0].prevalence, rng), [], []
    (root / "districts.geojson").write_text(json.dumps(invented.outlines()), encoding="utf-8")
    country.population_table().to_csv(root / "population.csv", index=False)
    country.antenatal_table(rng).to_csv(root / "antenatal.csv", index=False)
    for i, survey in enumerate(setting.surveys):
        country = with_change(country, rng.normal(*setting.change, len(invented.DISTRICTS))) if i else country
        treatment, (write, oldest) = simulate_treatment(country, (0.8, 0.9, 0.88), rng), LAYOUTS[survey.layout]
        drawn = fieldwork.draw_clusters(country.frame, survey.clusters, rng)
        people = visit(survey, fieldwork.draw_people(drawn, survey.people, oldest, rng), rng)
        folders.append(root / f"round{i}")
        folders[-1].mkdir()
        write(folders[-1], drawn, treatment.answers(people, rng), rng, 2015 + 5 * i)
        truths.append(country.truth.rename(columns={"positive": "burden"}).join(treatment.truth))
    return folders, truths[-1] - truths[0] if len(truths) > 1 else truths[0]


def replicate(task: dict, rng: np.random.Generator) -> list[dict]:
    """The number alone decides the country, so that settings are compared on the same ones."""
    setting, rng = SETTINGS[task["setting"]], np.random.default_rng(task["replicate"])
    with (
        tempfile.TemporaryDirectory() as scratch,
        warnings.catch_warnings(action="ignore", category=bs.BayesselWarning),
    ):
        root = Path(scratch)
        folders, truth = write_surveys(setting, root, rng)
        given = root / "districts.geojson", "district", root / "population.csv"
        covariates = root / "antenatal.csv" if setting.covariates else None
        path = write_analysis(folders, root / "results", *given, indicator=setting.indicator, covariates=covariates)
        path.write_text(f"{path.read_text(encoding='utf-8')}\n[laplace]\ndraws = {DRAWS}\n", encoding="utf-8")
        table = fit_indicators(path)
    survey = "change" if len(folders) > 1 else folders[0].name
    table = table.query("survey == @survey and sex == 'both' and age_group == '15-49' and level != 'region'")
    rows = []
    for (indicator, level), own in table.groupby(["indicator", "level"], sort=False):
        true = truth.loc[own["area"], indicator].to_numpy()
        if indicator == "burden":
            continue
        # The count's errors are in percent of the truth, and the rest in points.
        unit = 100 / true if indicator == "unsuppressed" else 100
        error, width = unit * (own["estimate"] - true), unit * (own["upper"] - own["lower"])
        found = {"bias": error, "square": error**2, "width": width}
        found["cover"] = 100 * ((own["lower"] <= true) & (true <= own["upper"]))
        found |= {"found": 100 * ((own["lower"] > 0) | (own["upper"] < 0))} if survey == "change" else {}
        name = "change" if survey == "change" else indicator
        rows.append({"indicator": name, "level": level} | {key: float(value.mean()) for key, value in found.items()})
    return rows


def run_setting(name: str, given) -> pd.DataFrame:
    """A row for each indicator and level. A replicate that raised an error misses in every one."""
    tasks = [{"setting": name, "replicate": i} for i in range(given.replicates or SETTINGS[name].replicates)]
    checkpoint = given.out / f"national_{name.replace(',', '').replace(' ', '_')}_{len(tasks)}.jsonl"
    run = bs.run_replicates(replicate, tasks, seed=0, workers=given.workers, checkpoint=checkpoint, progress=name)
    for position, reason in run.failures.items():
        print(f"Failed: {name}, replicate {position}: {reason}")
    cells = pd.DataFrame(row for rows in run.results for row in rows or ()).groupby(["indicator", "level"], sort=False)
    table = cells.mean().assign(cover=cells["cover"].sum() / len(tasks), **{"cover se": cells["cover"].sem()})
    table.insert(1, "RMSE", np.sqrt(table.pop("square")))
    return table.assign(replicates=len(tasks), failed=len(run.failures))


def main() -> None:
    options = parser(__doc__, None)
    options.add_argument("--settings", nargs="+", choices=SETTINGS, metavar="NAME")
    given = options.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    tables = {name: run_setting(name, given) for name in given.settings or SETTINGS}
    text = (
        "Simulated surveys. Cover is the percentage of 95% intervals that "
        "hold the truth, and found the percentage that exclude no change. The rest are in points, or for the number "
        "unsuppressed in percent of the truth.\n\n"
    ) + markdown(pd.concat(tables, names=["setting"]).round(1))
    whole = given.settings is None and given.replicates is None
    path = (TABLES if whole else given.out) / "national_estimates.md"
    path.write_text(text, encoding="utf-8")
    print(f"{text}\nWritten to {path}")


if __name__ == "__main__":
    main()
