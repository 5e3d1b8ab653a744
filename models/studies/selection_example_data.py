"""Write the simulated surveys in models/data. Nobody in them is real, and neither are the districts."""

import tempfile
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import special

import bayessel as bs
from bayessel.selection.simulate import age_effect, provinces, responses, simulate_survey, smooth_field, with_rate

DATA = Path(__file__).parents[1] / "data"
AGES = np.arange(17, 60, 5)
DISTRICTS, UNSAMPLED, CLUSTERS, PER_CLUSTER, CLUSTER_SD = 60, 6, 500, 30, 0.2


def write_districts(path, rng):
    """Sixty made-up districts within Zambia's border, as a zipped shapefile in UTM zone 35S."""
    country = shapely.union_all(provinces().geometry)
    west, south, east, north = country.bounds
    points = rng.uniform([west, south], [east, north], (1000, 2))
    centres = shapely.points(points[shapely.contains_xy(country, *points.T)][:DISTRICTS])
    for _ in range(4):
        cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=country.buffer(5), ordered=True)
        outlines = shapely.intersection(shapely.get_parts(cells), country)
        centres = shapely.point_on_surface(outlines)
    frame = geopandas.GeoDataFrame(
        {"district": [f"D{i + 1:02d}" for i in range(DISTRICTS)]}, geometry=outlines, crs=4326
    )
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        frame.to_crs(32735).to_file(Path(folder) / "districts.shp")
        for part in sorted(Path(folder).iterdir()):
            archive.write(part, part.name)


def district_survey(areas, rng):
    """A clustered survey with refusals, the census that it was drawn from, and each district's true prevalence."""
    names, size = np.array(areas.ids), rng.lognormal(11.5, 0.6, DISTRICTS)
    rural_share, by_age = rng.uniform(0.2, 0.95, DISTRICTS), np.exp(-0.04 * AGES) / np.exp(-0.04 * AGES).sum()
    risk_field = 0.3 * smooth_field(areas, rng) + 0.08 * rng.standard_normal(DISTRICTS)

    def risk(district, age, rural):
        return -1.55 + age_effect(age) - 0.35 * rural + risk_field[district]

    district, age, rural = (grid.ravel() for grid in np.meshgrid(np.arange(DISTRICTS), AGES, [0, 1], indexing="ij"))
    population = np.round(
        size[district] * by_age[(age - 17) // 5] * np.where(rural, rural_share[district], 1 - rural_share[district])
    )
    census = pd.DataFrame(
        {"district": names[district], "age": age, "rural": rural, "population": population.astype(int)}
    )
    cases = population * special.ndtr(risk(district, age, rural) / np.hypot(1, CLUSTER_SD))
    truth = pd.Series(
        np.bincount(district, cases) / np.bincount(district, population),
        pd.Index(names, name="district"),
        name="prevalence",
    )

    sampled = np.sort(rng.permutation(DISTRICTS)[UNSAMPLED:])
    home = np.sort(
        np.r_[sampled, sampled, rng.choice(sampled, CLUSTERS - 2 * len(sampled), p=size[sampled] / size[sampled].sum())]
    )
    cluster = np.repeat(np.arange(CLUSTERS), PER_CLUSTER)
    district, rural = home[cluster], (rng.random(CLUSTERS) < rural_share[home])[cluster]
    age = rng.choice(AGES, len(cluster), p=by_age)
    # Twenty teams of four each cover 25 clusters.
    interviewer = 4 * (cluster // 25) + rng.integers(4, size=len(cluster))
    willing = 0.15 * rural + 0.25 * smooth_field(areas, rng)[district] + 0.35 * rng.standard_normal(80)[interviewer]
    risks = risk(district, age, rural) + CLUSTER_SD * rng.standard_normal(CLUSTERS)[cluster]
    weight = size[district] / np.bincount(district)[district]
    columns = {"district": names[district], "cluster": cluster + 1, "interviewer": interviewer + 1, "age": age}
    columns |= {"rural": rural.astype(int), "weight": np.round(weight / weight.mean(), 3)}
    return pd.DataFrame(columns | responses(with_rate(willing, 0.8), risks, "J90", -0.5, rng)), census, truth


def write_stata(survey, path):
    """As a survey agency would: one labelled result code, in which 2 means positive."""
    result = np.where(survey["consent"] == 0, 9, 1 + survey["hiv"].fillna(0)).astype("int8")
    table = survey.drop(columns=["consent", "hiv"]).assign(result=result)
    table = table.astype({"cluster": "int16", "interviewer": "int8", "age": "int8", "rural": "int8"})
    labels = {"result": {1: "negative", 2: "positive", 9: "refused"}}
    stamp = pd.Timestamp("2026-01-01")
    table.to_stata(path, write_index=False, value_labels=labels, data_label="Simulated survey", time_stamp=stamp)


def biomarkers(rng):
    """Women with normal haemoglobin (g/dL) and gamma ferritin (µg/L). Those with low values refuse more."""
    count, areas = 3000, provinces()
    province, interviewer = rng.integers(len(areas), size=count), rng.integers(30, size=count)
    age, rural, pregnant = rng.integers(15, 50, count), rng.integers(2, size=count), 1 * (rng.random(count) < 0.1)
    level = 0.3 * smooth_field(areas, rng)[province] - 0.25 * rural - 0.6 * pregnant + 0.2 * np.cos(age / 6)
    willing, first, second = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), count).T
    consent = 0.6 + 0.3 * rural + rng.normal(0, 0.45, 30)[interviewer] + willing > 0
    haemoglobin = 12.6 + 1.4 * (level + np.exp(0.15 * rural) * first)
    ferritin = np.exp(3.7 + 0.5 * level) * special.gammaincinv(3, special.ndtr(second)) / 3
    people = {"province": np.array(areas.ids)[province], "interviewer": [f"I{i + 1:02d}" for i in interviewer]}
    people |= {"age": age, "rural": rural, "pregnant": pregnant, "weight": rng.gamma(16, 1 / 16, count).round(3)}
    values = pd.DataFrame({"haemoglobin": haemoglobin, "ferritin": ferritin}).round(1)
    return pd.DataFrame(people).assign(consent=1 * consent).join(values[consent])


def insurance(rng):
    """Insurance lowers the risk of a late admission, but the frail take it up more. It was offered at random."""
    count, areas = 4000, provinces()
    province, age = rng.integers(len(areas), size=count), rng.integers(18, 70, count)
    female, offered, chronic = (
        rng.integers(2, size=count),
        rng.integers(2, size=count),
        1 * (rng.random(count) < age / 200),
    )
    willing, frailty = rng.multivariate_normal(np.zeros(2), 0.5 + 0.5 * np.eye(2), count).T
    insured = -0.9 + 1.3 * offered + 0.01 * (age - 40) + 0.2 * female + 0.3 * chronic + willing > 0
    level = -0.7 + 0.25 * smooth_field(areas, rng)[province] + ((age - 35) / 40) ** 2 + 0.5 * chronic
    people = {"province": np.array(areas.ids)[province], "age": age, "sex": np.where(female, "female", "male")}
    admitted = level - (0.4 + 0.3 * female) * insured + frailty > 0
    return pd.DataFrame(people).assign(chronic=chronic, offered=offered, insured=1 * insured, admitted=1 * admitted)


def main():
    biomarkers(np.random.default_rng(1)).to_csv(DATA / "biomarkers_simulated.csv", index=False)
    insurance(np.random.default_rng(2)).to_csv(DATA / "insurance_simulated.csv", index=False)
    simulate_survey(2007).data.astype({"hiv": "Int64"}).to_csv(DATA / "selection_survey.csv", index=False)
    rng = np.random.default_rng(60)
    write_districts(DATA / "district_outlines.zip", rng)
    survey, census, truth = district_survey(bs.read_areas(DATA / "district_outlines.zip", id="district"), rng)
    write_stata(survey, DATA / "district_survey.dta")
    census.to_csv(DATA / "district_census.csv", index=False)
    truth.round(5).to_csv(DATA / "district_truth.csv")


if __name__ == "__main__":
    main()
