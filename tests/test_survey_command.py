"""`bayessel survey`, the table [survey], and population tables as published. The surveys are simulated."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.analysis.census import census_for
from bayessel.analysis.file import read_analysis
from bayessel.analysis.inputs import read_inputs
from bayessel.analysis.survey import fit_estimates, write_analysis
from bayessel.cli import app
from bayessel.data.population.sample import Sample
from bayessel.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")

LONG = pd.DataFrame(
    [(d, s, a) for d in ("NORTH", "south") for s in ("Male", "Female") for a in ("10-14", "15 to 19", "20-24", "25+")],
    columns=["District", "Sex", "Age group"],
).assign(Population=np.arange(1, 17) * 100)
#: North has three clusters, one of them urban. South has one, which is rural.
PEOPLE = pd.DataFrame(
    [(c, "South" if c == 3 else "North", int(c > 0), s, a) for c in range(4) for s in "MF" for a in (15, 24)],
    columns=["cluster", "district", "rural", "sex", "age"],
)
SAMPLE = Sample(PEOPLE, list(PEOPLE), "district", None, None, "cluster")


def shapes():
    ages = LONG.pivot_table("Population", ["District", "Sex"], "Age group").reset_index()
    sexes = LONG.pivot_table("Population", ["District", "Age group"], "Sex").reset_index()
    both = LONG.pivot_table("Population", "District", ["Sex", "Age group"])
    both.columns = [f"{sex[0]}_{band}" for sex, band in both.columns]
    totals = LONG.groupby(["District", "Age group"], as_index=False)["Population"].sum().assign(Sex="Both sexes")
    return [
        LONG,
        pd.concat([LONG, totals]),
        ages.assign(Total=1, **{"15-24": 1}),
        sexes.assign(Total=sexes["Male"] + sexes["Female"]),
        both.reset_index(),
    ]


@pytest.mark.parametrize("table", shapes())
def test_every_shape_gives_the_same_people(table):
    census, notes = census_for(table, SAMPLE, None, [15, 24])
    totals = census.groupby(["district", "sex"])["population"].sum().to_dict()
    expected = {("North", "M"): 500, ("North", "F"): 1300, ("South", "M"): 2100, ("South", "F"): 2900}
    assert totals == pytest.approx(expected)
    assert any("6,800 others were left out" in note for note in notes)
    urban = census[census["rural"] == 0].groupby("district")["population"].sum()
    assert_allclose(urban / [1800, 5000], [(3 * (1 / 3) + 2 / 4) / 5, (0 + 2 / 4) / 3])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([LONG, LONG[:1]]), "more than one count"),
        (LONG.drop(index=1), "lacks some age bands"),
        (LONG.replace("south", "Suoth"), "did you mean 'South'"),
        (LONG.replace("20-24", "18-24"), "overlaps"),
        (LONG.replace("10-14", "Oct-14"), "no age band"),
        (LONG.replace({"Male": "1", "Female": "2"}), "Write 'male' or 'female'"),
        (LONG[LONG["Age group"] != "20-24"], "ages 20"),
    ],
)
def test_doubtful_tables_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        census_for(table, SAMPLE, None, [15, 24])


def test_any_analysis_takes_a_published_table(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    shapes()[-1].to_csv(tmp_path / "wide.csv", index=False)
    text = 'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ age + sex + rural"\narea = "district"\n'
    (tmp_path / "a.toml").write_text(text + '[report]\ncensus = "wide.csv"\n')
    assert read_inputs(read_analysis(tmp_path / "a.toml")).report["census"]["population"].sum() == pytest.approx(6800)


def census_of(folder, table, *, people=PEOPLE, more=""):
    people.to_csv(folder / "people.csv", index=False)
    table.to_csv(folder / "c.csv", index=False)
    text = 'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ age + sex"\narea = "district"\n'
    (folder / "a.toml").write_text(f'{text}[report]\ncensus = "c.csv"\n{more}')
    return read_inputs(read_analysis(folder / "a.toml")).report["census"]


#: Already in the survey's own terms.
YEARS = pd.DataFrame(
    [(d, s, a, 100 + a) for d in ("North", "South") for s in "MF" for a in range(10, 30)],
    columns=["district", "sex", "age", "population"],
)


def test_single_years_take_the_path_of_bands(tmp_path):
    right = YEARS.query("15 <= age <= 24")["population"].sum()
    assert census_of(tmp_path, YEARS)["population"].sum() == right
    totals = YEARS.groupby(["district", "age"], as_index=False)["population"].sum().assign(sex="Total")
    assert census_of(tmp_path, pd.concat([YEARS, totals]))["population"].sum() == right
    with pytest.warns(bs.BayesselWarning, match=r"no count for 'North, male, 17'.*used as it stands"):
        assert len(census_of(tmp_path, YEARS.drop(7))) == len(YEARS) - 1


def test_a_census_in_the_surveys_codes_or_with_its_covariates_stands(tmp_path):
    codes = {"M": 1, "F": 2}
    assert len(census_of(tmp_path, YEARS.replace(codes), people=PEOPLE.replace(codes))) == len(YEARS)
    both = YEARS.merge(pd.DataFrame({"wealth": ["rich", "poor"]}), how="cross")
    assert len(census_of(tmp_path, both)) == len(both)


def test_the_options_of_read_population_stand_in_their_own_table(tmp_path):
    table = pd.concat([LONG.assign(Year=2019, Population=7000), LONG.assign(Year=2020)])
    with pytest.raises(InputError, match=r"where=.*under \[population\]"):
        census_of(tmp_path, table)
    assert census_of(tmp_path, table, more="[population]\nwhere = { Year = 2020 }")[
        "population"
    ].sum() == pytest.approx(6800)
    with pytest.raises(InputError, match="Did you mean 'where'"):
        census_of(tmp_path, table, more="[population]\nwher = { Year = 2020 }")


@pytest.mark.parametrize(
    ("provinces", "given", "expected"),
    [
        (None, {}, "East"),
        (["WEST", "WEST", "EAST"], {}, "West"),
        (["P1", "P1", "P2"], {}, "West"),
        (None, {"Mid": "West"}, "West"),
    ],
)
def test_an_unsampled_district_is_in_the_province_that_it_is_given(provinces, given, expected):
    people = PEOPLE.assign(region=PEOPLE["district"].map({"North": "West", "South": "East"}))
    sample = Sample(
        people, list(people), "district", bs.Areas.from_edges([("Mid", "South")], ["North"]), None, None, given
    )
    table = pd.DataFrame({"District": ["North", "Mid", "South"], "M 15-24": 4000, "F 15-24": 5000})
    census, _ = census_for(table if provinces is None else table.assign(Province=provinces), sample, None, None)
    assert census.groupby("district")["region"].first().to_dict() == {"North": "West", "Mid": expected, "South": "East"}


def test_fewer_people_than_respondents():
    people = PEOPLE.loc[PEOPLE.index.repeat(200)].reset_index(drop=True)
    with pytest.warns(bs.BayesselWarning, match="fewer people than the survey found in 'North'"):
        census_for(LONG, Sample(people, list(people), "district", None, None, None), None, None)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "survey"
    bs.simulate_survey_files(path, people=1500, clusters=100)
    return path


def test_unlocated_clusters_stay_and_overrides_reach_the_reader(folder, tmp_path):
    path = write_analysis(folder, tmp_path, folder / "districts.geojson", "district")
    path.write_text(path.read_text().replace("[survey]", '[survey]\ninstrument = "hv018"'))
    inputs = read_inputs(read_analysis(path))
    assert len(inputs.data) == 1500 == inputs.read - sum(inputs.left_out.values())
    assert inputs.data["district"].str.startswith("Not located").any()
    assert any("hv018" in choice for choice in inputs.changes)
    write_analysis(folder, tmp_path)
    assert "hv018" in (tmp_path / "earlier" / "analysis.toml").read_text()
    path.write_text(path.read_text().replace("[survey]", '[survey]\nstrat = "hv022"'))
    with pytest.raises(InputError, match="Did you mean 'strata'"):
        read_analysis(path)


def test_a_place_that_becomes_an_instrument_is_named(folder, tmp_path):
    path = write_analysis(folder, tmp_path)
    # The bad column under [save] stops the run once the model is built.
    text = path.read_text().replace("hiv ~ sex + residence", "hiv ~ sex").replace('"used"', '["absent column"]')
    path.write_text(text)
    assert "'residence' is in the selection equation and not" in CliRunner().invoke(app, ["run", str(path)]).output


def test_a_census_in_years_is_used_as_it_stands(tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    pd.DataFrame({"age_group": ["15-19", "20-24"], "age": [17, 22], "population": 5}).to_csv(tmp_path / "c.csv")
    text = 'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ age"\n[report]\ncensus = "c.csv"\n'
    (tmp_path / "a.toml").write_text(text)
    assert read_inputs(read_analysis(tmp_path / "a.toml")).report["census"]["age"].tolist() == [17, 22]


def test_flags_choose_a_level_of_the_map_and_the_rows_and_columns_of_the_table(folder, tmp_path, monkeypatch):
    shapes = json.loads((folder / "districts.geojson").read_text())
    shapes["features"] = [
        {**one, "properties": one["properties"] | {"level": level}} for one in shapes["features"] for level in (1, 2)
    ]
    (tmp_path / "levels.geojson").write_text(json.dumps(shapes))
    table = pd.read_csv(folder / "population.csv")
    pd.concat([table.assign(year=2019, count=1, population=9), table.assign(year=2020, count=1)]).to_csv(
        tmp_path / "p.csv", index=False
    )
    monkeypatch.setattr("bayessel.analysis.run.run_analysis", lambda *_: None)
    options = ["--areas", tmp_path / "levels.geojson", "--areas-id", "district", "--areas-where", "level=2"]
    options += ["--population", tmp_path / "p.csv", "--population-where", "year=2020"]
    options += ["--population-column", "people=population"]
    result = CliRunner().invoke(app, list(map(str, ["survey", folder, "--out", tmp_path, *options])))
    assert result.exit_code == 0, result.output
    census = read_inputs(read_analysis(tmp_path / "analysis.toml")).report["census"]
    adults = table["age"].isin([f"{age}-{age + 4}" for age in range(15, 50, 5)])
    assert census.query("age < 50")["population"].sum() == pytest.approx(table["population"][adults].sum())


def test_outlines_without_gps_are_matched_to_regions_by_name(tmp_path):
    raw = tmp_path / "raw"
    bs.simulate_survey_files(raw, layout="phia", people=400)
    next(raw.rglob("*centroid*")).unlink()
    regions = geopandas.read_file(raw / "districts.geojson").dissolve("region").reset_index()
    regions.assign(code=[f"R{i}" for i in range(len(regions))]).to_file(tmp_path / "regions.geojson")
    path = write_analysis(raw, tmp_path, tmp_path / "regions.geojson", "code", areas_label="region", region="province")
    assert 'region = "province"' in path.read_text()
    inputs = read_inputs(read_analysis(path))
    named = inputs.data["region"].map(dict(zip(inputs.areas.ids, inputs.areas.names, strict=True)))
    assert named.tolist() == bs.read_phia(raw).query("interviewed")["region"].tolist()


@pytest.mark.parametrize(
    "options",
    [
        ["--areas-id", "district"],
        ["--areas", "x.geojson"],
        ["--population", "no.csv"],
        ["--population-sheet", "A"],
        ["--areas-where", "level"],
        ["--region", "zone"],
    ],
)
def test_mistakes_are_plain_lines(folder, tmp_path, options):
    result = CliRunner().invoke(app, ["survey", str(folder), "--out", str(tmp_path), *options])
    assert result.exit_code == 2
    assert "Error: " in result.output


@pytest.mark.slow
def test_the_command_writes_what_fit_estimates_returns(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    truth = bs.simulate_survey_files(raw, layout="phia", people=1500, clusters=100)
    options = ["--areas", raw / "districts.geojson", "--areas-id", "district", "--population", raw / "population.csv"]
    result = CliRunner().invoke(app, list(map(str, ["survey", raw, "--out", out, *options])))
    assert result.exit_code == 0, result.output
    written = pd.read_csv(out / "estimates.csv", index_col=0)[["estimate", "lower", "upper"]]
    assert set(written.index) == set(truth.index)
    assert_allclose(written, fit_estimates(out / "analysis.toml").loc[written.index, written.columns])
