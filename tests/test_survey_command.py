"""`bayessel survey`, the table [survey], and population tables as published. The surveys are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.analysis.census import Sample, census_for
from bayessel.analysis.file import read_analysis
from bayessel.analysis.inputs import read_inputs
from bayessel.analysis.survey import fit_estimates, write_analysis
from bayessel.cli import app
from bayessel.data.population import OPEN, age_band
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


@pytest.mark.parametrize(
    ("text", "band"),
    [("15-19", (15, 19)), ("15 to 19 years", (15, 19)), ("80+", (80, OPEN)), ("Under 5", (0, 4)), ("2020", None)],
)
def test_age_bands(text, band):
    assert age_band(text) == band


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


@pytest.mark.parametrize("options", [["--areas-id", "district"], ["--areas", "x.geojson"], ["--population", "no.csv"]])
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
