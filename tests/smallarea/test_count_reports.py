"""Binomial analysis files, changes within groups, and maps as panels. All data are simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")
FILES = Path(__file__).parents[2] / "models" / "data"
CLUSTERS = pd.read_csv(FILES / "binomial_clusters_simulated.csv")
HEAD = f"""family = "binomial"
data = '{FILES / "binomial_clusters_simulated.csv"}'
formula = "cases ~ factor(year) * region"
trials = "tested"
"""


def run(folder, text):
    (folder / "a.toml").write_text(text)
    command = ["run", str(folder / "a.toml"), "--method", "map", "--out", str(folder / "out")]
    CliRunner().invoke(app, command, catch_exceptions=False)
    return folder / "out"


def rates(*by):
    sums = CLUSTERS.groupby(list(by))[["cases", "tested"]].sum()
    return sums["cases"] / sums["tested"]


def test_a_saturated_model_reports_the_raw_rates_and_their_changes(tmp_path):
    out = run(tmp_path, HEAD + '[report]\ntime = "year"\nby = "region"\n')
    table, raw = pd.read_csv(out / "trends.csv"), rates("region", "year")
    assert_allclose(table["estimate"], raw, atol=1e-5)
    assert_allclose(table["direct"], raw, atol=1e-5)
    change = raw.xs(2020, level="year") - raw.xs(2010, level="year")
    assert_allclose(pd.read_csv(out / "change_groups.csv")["estimate"], change, atol=1e-5)
    assert "No population was given" in (out / "report.html").read_text(encoding="utf-8")


def test_direct_feeds_effective_counts(tmp_path):
    text = f"""family = "binomial"
data = '{FILES / "smallarea_records.csv"}'
formula = "cases_pooled ~ s(district, bs='re')"
trials = "n_pooled"
area = "district"
[direct]
outcome = "hiv"
by = "district"
weights = "weight"
cluster = "cluster"
"""
    table = pd.read_csv(run(tmp_path, text) / "estimates.csv", index_col=0)
    records = pd.read_csv(FILES / "smallarea_records.csv").dropna(subset="hiv")
    sums = records.assign(hiv=records["hiv"] * records["weight"]).groupby("district")[["hiv", "weight"]].sum()
    assert_allclose(table["direct"][sums.index], sums["hiv"] / sums["weight"], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"time": "cluster"}, "not in the formula"), ({"population": "tested"}, "go together"), ({"by": 3}, "in quotes")],
)
def test_a_bad_report_is_refused_before_fitting(options, message):
    from bayessel.smallarea.report.counts import check_report

    with pytest.raises(bs.InputError, match=message):
        check_report([bs.BinomialModel("cases ~ year", data=CLUSTERS, trials="tested")], options, None)


def test_effective_counts_serve_cells_with_no_cases_or_no_sample():
    people = pd.DataFrame({"g": list("aaaabbbbcc"), "y": [0, 0, 0, 0, 1, 0, 0, 0, np.nan, np.nan]})
    table = bs.direct_estimates(people, "y", by="g")
    assert_allclose(table["cases_pooled"] / table["n_pooled"], [0, 0.25, np.nan])
    assert table.loc["a", "n_pooled"] == table.loc["b", "n_pooled"] > 3
    assert (table.loc["c", ["cases_eff", "n_eff", "cases_pooled", "n_pooled"]] == 0).all()


def test_changes_within_districts_come_from_joint_draws_and_maps_share_a_scale():
    areas = bs.read_areas(FILES / "smallarea_outlines.geojson", id="district")
    data = CLUSTERS.copy()
    data.loc[(data["district"] == "Dowa") & (data["year"] == 2015), ["cases", "tested"]] = 0
    formula = "cases ~ factor(year) + s(district, bs='re')"
    fit = bs.BinomialModel(formula, data=data, trials="tested", areas=areas, area="district").fit_map()
    with pytest.warns(bs.BayesselWarning, match="Likoma"):
        table = fit.contrast("year", within="district")
    draws = fit.draws(["district", "year"]).sel(district="Zomba")
    change = (draws.sel(year=2020) - draws.sel(year=2010)).to_numpy()
    assert_allclose(table.loc[("Zomba", 2020), ["lower", "upper"]], np.quantile(change, [0.025, 0.975]))
    maps = fit.plot_map(by="year").axes[:3]
    assert [axis.get_title() for axis in maps] == ["year 2010", "year 2015", "year 2020"]
    assert len({axis.collections[0].get_clim() for axis in maps}) == 1
    assert [len(axis.patches) for axis in maps] == [0, 1, 0]


def test_named_surveys_are_in_time_order(tmp_path):
    names = {2010: "DHS 2010", 2015: "PHIA 2015", 2020: "DHS 2020"}
    CLUSTERS.assign(year=CLUSTERS["year"].map(names)).to_csv(tmp_path / "c.csv", index=False)
    text = 'family = "binomial"\ndata = "c.csv"\nformula = "cases ~ year * region"\ntrials = "tested"\n'
    out, raw = run(tmp_path, text + '[report]\ntime = "year"\nby = "region"\n'), rates("region", "year")
    assert_allclose(pd.read_csv(out / "trends.csv")["estimate"], raw, atol=1e-5)
    assert_allclose(pd.read_csv(out / "estimates.csv")["estimate"], raw.xs(2020, level="year"), atol=1e-5)


def test_a_reports_maps_follow_the_given_times(tmp_path, monkeypatch):
    from bayessel.report import area_pictures

    titles, draw = [], area_pictures.draw_maps

    def noting_titles(areas, layers):
        titles.extend(layer.title for layer in layers)
        return draw(areas, layers)

    monkeypatch.setattr(area_pictures, "draw_maps", noting_titles)
    names = {2010: "baseline", 2015: "midline", 2020: "endline"}
    CLUSTERS.assign(year=CLUSTERS["year"].map(names)).to_csv(tmp_path / "c.csv", index=False)
    text = f"""family = "binomial"
data = "c.csv"
formula = "cases ~ year + s(district, bs='re')"
trials = "tested"
areas = '{FILES / "smallarea_outlines.geojson"}'
areas_id = "district"
area = "district"
[report]
time = "year"
times = ["baseline", "midline", "endline"]
"""
    run(tmp_path, text)
    assert titles[:3] == ["year baseline", "year midline", "year endline"]


def test_a_census_keeps_its_own_column_to_group_by(tmp_path):
    cells = pd.DataFrame({"age_group": ["15-19", "20-24", "25-29"], "cases": [10, 20, 30], "n": 200})
    cells.to_csv(tmp_path / "d.csv", index=False)
    cells[["age_group"]].assign(people=5000, youth=["yes", "yes", "no"]).to_csv(tmp_path / "c.csv", index=False)
    text = 'family = "binomial"\ndata = "d.csv"\nformula = "cases ~ age_group"\ntrials = "n"\n[report]\n'
    out = run(tmp_path, text + 'census = "c.csv"\npopulation = "people"\nby = "youth"\n')
    assert_allclose(pd.read_csv(out / "groups.csv")["burden"], [750, 750], rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        HEAD.replace("factor(year) * region", "1") + 'area = "district"\n',
        f"""family = "smallarea"\ndata = '{FILES / "smallarea_districts.csv"}'\nformula = "prevalence ~ 1"\n"""
        'area = "district"\nse = "se"\n',
    ],
)
def test_models_of_counts_and_areas_take_a_published_population(tmp_path, model):
    names = pd.read_csv(FILES / "smallarea_districts.csv")["district"]
    sizes = 5000 + 100 * np.arange(len(names))
    table = pd.DataFrame(
        {"Distrito": names.str.upper(), "H 0-14": 777, "M 0-14": 777, "H 15-49": sizes, "M 15-49": 4000}
    )
    table.to_csv(tmp_path / "p.csv", index=False)
    if "binomial" in model:
        table[names.isin(CLUSTERS["district"])].to_csv(tmp_path / "p.csv", index=False)
    out = run(tmp_path, model + '[population]\npath = "p.csv"\nages = [15, 49]\n')
    found = pd.read_csv(out / "estimates.csv", index_col=0)["population"]
    assert len(found) > 20
    assert_allclose(found, pd.Series(sizes + 4000, names)[found.index])
