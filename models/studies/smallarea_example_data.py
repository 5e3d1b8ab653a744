"""Write the simulated survey in data/smallarea_*.csv. Only the districts' names and outlines are real.

uv run python models/studies/smallarea_example_data.py
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayessel as bs

DATA = Path(__file__).parents[1] / "data"
NORTH = ["Chitipa", "Karonga", "Likoma", "Mzimba", "Nkhata Bay", "Rumphi"]
CENTRE = ["Dedza", "Dowa", "Kasungu", "Lilongwe", "Mchinji", "Nkhotakota", "Ntcheu", "Ntchisi", "Salima"]


def census(areas: bs.Areas, rng: np.random.Generator) -> pd.DataFrame:
    """Each district's population, its prevalence at antenatal clinics, and the true prevalence."""
    names = list(areas.ids)
    lag = np.array([[(b in areas.neighbours[a]) / max(len(areas.neighbours[a]), 1) for b in names] for a in names])
    clinic = -2.1 + 0.3 * np.linalg.solve(np.eye(len(names)) - 0.8 * lag, rng.standard_normal(len(names)))
    effect = 0.2 * np.linalg.solve(np.eye(len(names)) - 0.7 * lag, rng.standard_normal(len(names)))
    table = pd.DataFrame(index=pd.Index(names, name="district"))
    table["region"] = ["North" if name in NORTH else "Centre" if name in CENTRE else "South" for name in names]
    table["population"] = np.where(table.index == "Likoma", 6000, rng.lognormal(12.4, 0.5, len(names)).round(-2))
    table["clinic_prevalence"] = expit(clinic).round(4)
    table["truth"] = expit(-0.3 + 0.9 * clinic + effect).round(4)
    return table.astype({"population": int}).sort_index()


def survey(districts: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 20 adults, within regions. Likoma has one cluster, and the survey never reached Ntchisi."""
    clusters = rng.integers(6, 18, len(districts))
    clusters[districts.index == "Likoma"], clusters[districts.index == "Ntchisi"] = 1, 0
    places = districts.assign(clusters=clusters).loc[districts.index.repeat(clusters)].reset_index()
    # Beta-distributed risks keep each district's mean, with an intraclass correlation of 0.02.
    places["risk"] = rng.beta(49 * places["truth"], 49 * (1 - places["truth"]))
    places["weight"] = (places["population"] / (20 * places["clusters"]) * rng.uniform(0.7, 1.3, len(places))).round()
    people = places.loc[places.index.repeat(20)].rename_axis("cluster").reset_index()
    people["hiv"] = 1 * (rng.random(len(people)) < people["risk"])
    return people[["district", "region", "cluster", "weight", "hiv"]].astype({"weight": int})


if __name__ == "__main__":
    rng = np.random.default_rng(2019)
    districts = census(bs.read_areas(DATA / "smallarea_outlines.geojson", id="district"), rng)
    records = survey(districts, rng)
    direct = bs.direct_estimates(records, "hiv", "district", "weight", "cluster", "region")
    direct = direct[["estimate", "sd", "n_eff", "df"]].rename(columns={"estimate": "prevalence", "sd": "se"})
    records.to_csv(DATA / "smallarea_records.csv", index=False)
    districts.join(direct).to_csv(DATA / "smallarea_districts.csv", float_format="%.6g")
