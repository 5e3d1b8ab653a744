"""The time of a large survey's whole report at the mode."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import COMMAND, process, row

from bayessel.selection.simulate import age_effect, responses, with_rate

PEOPLE, CELLS, INTERVIEWERS, GRID = 150_000, 200_000, 200, (15, 20)
DISTRICTS = GRID[0] * GRID[1]
EDUCATION = ["none", "primary", "secondary", "higher"]

ANALYSIS = """\
family = "selection"
title = "A large simulated survey"
data = "survey.csv"
areas = "districts.geojson"
areas_id = "district"

selection = "consent ~ s(age) + s(wealth) + sex + rural + education + s(interviewer, bs='re')"
outcome = "hiv ~ s(age) + s(wealth) + sex + rural + education + s(district, bs='mrf')"
weights = "weight"

[report]
census = "census.csv"
threshold = 0.15
by = ["sex", "education"]
"""


def outlines(rng):
    """GeoJSON of a grid of districts. Their borders wander, with 25 points to a side."""
    y, x = np.mgrid[: 25 * GRID[0] + 1, : 25 * GRID[1] + 1] / 25
    x, y = x + 0.15 * np.sin(2.3 * y + x), y + 0.15 * np.sin(1.9 * x - y)
    points = np.stack([22 + 0.5 * x, -17 + 0.5 * y], axis=2) + rng.normal(0, 0.002, (*x.shape, 2))
    features = []
    for i, j in np.ndindex(GRID):
        own = points[25 * i : 25 * i + 26, 25 * j : 25 * j + 26].round(5)
        ring = np.vstack([own[0, :-1], own[:-1, -1], own[-1, :0:-1], own[::-1, 0]])
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        properties = {"district": f"District {i * GRID[1] + j + 1}"}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def covariates(count, rng):
    """Each row's district as a number, and the table. Wealth is continuous, so hardly any two rows are alike."""
    district = rng.integers(DISTRICTS, size=count)
    rural = rng.random(count) < 0.35 + 0.4 * (district % 3 > 0)
    return district, pd.DataFrame(
        {
            "district": [f"District {number + 1}" for number in district],
            "age": 15 + np.floor(45 * rng.beta(1.0, 1.8, count)).astype(int),
            "wealth": (rng.uniform(-2, 2, count) - 0.5 * rural).round(5),
            "sex": rng.choice(["female", "male"], count),
            "rural": rural.astype(int),
            "education": rng.choice(EDUCATION, count, p=[0.15, 0.4, 0.35, 0.1]),
        }
    )


def write_analysis(folder):
    """Write the survey, the census, the outlines and the analysis file, and return the path of the last."""
    rng = np.random.default_rng(150)
    district, survey = covariates(PEOPLE, rng)
    # Each interviewer works in a few neighbouring districts.
    interviewer = (district * INTERVIEWERS // DISTRICTS + rng.integers(6, size=PEOPLE)) % INTERVIEWERS
    age, wealth, rural = (survey[name].to_numpy() for name in ("age", "wealth", "rural"))
    male, schooled = (survey["sex"] == "male").to_numpy(), survey["education"].isin(EDUCATION[2:]).to_numpy()
    consent = 0.004 * age - 0.05 * wealth**2 + 0.15 * rural - 0.2 * male + rng.normal(0, 0.3, INTERVIEWERS)[interviewer]
    field = 0.25 * np.sin(district // GRID[1] / 3) + 0.2 * np.cos(district % GRID[1] / 4)
    risk = age_effect(age) + 0.15 * np.sin(1.5 * wealth) - 0.35 * rural - 0.25 * male - 0.1 * schooled + field
    survey = survey.assign(
        interviewer=[f"I{number + 1:03d}" for number in interviewer],
        weight=(np.where(rural, 1.15, 0.8) * rng.lognormal(0, 0.25, PEOPLE)).round(3),
        **responses(with_rate(consent, 0.8), with_rate(risk, 0.15), "N", -0.3, rng),
    )
    survey.astype({"hiv": "Int64"}).to_csv(folder / "survey.csv", index=False)
    census = covariates(CELLS + 1000, rng)[1].drop_duplicates()[:CELLS]
    census.assign(population=rng.integers(20, 120, CELLS)).to_csv(folder / "census.csv", index=False)
    (folder / "districts.geojson").write_text(json.dumps(outlines(rng)), encoding="utf-8")
    (folder / "large.toml").write_text(ANALYSIS, encoding="utf-8")
    return folder / "large.toml"


def rows(repeats):
    """One run, whatever `repeats` is. It includes the imports, the reading of the files and the saving of the fit."""
    with tempfile.TemporaryDirectory() as name:
        path = write_analysis(Path(name))
        found = process([COMMAND, "run", path, "--method", "map", "--out", path.with_name("results")])
    work = f"The mode and its report, {PEOPLE:,} people, {DISTRICTS} districts, a census of {CELLS:,} rows"
    yield row(work, f"{found['process']:.0f} s, {found['MB']:,.0f} MB", target="60 s")
