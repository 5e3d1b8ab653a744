"""`bayessel survey` with several surveys, covariates and calibration, and its report. The surveys are simulated."""

import hashlib
import json
import re
import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.analysis.file import read_analysis
from bayessel.analysis.inputs import read_inputs
from bayessel.analysis.survey import write_analysis
from bayessel.cli import app
from bayessel.data.area_columns import area_covariates
from bayessel.report.language import ENGLISH
from bayessel.selection.report.basis import gap_sentence
from bayessel.selection.report.change import one_assumption

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
HEADLINE = "level == 'nation' and sex == 'both' and age_group == '15-49'"


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    root = tmp_path_factory.mktemp("raw")
    bs.simulate_survey_files(root / "early", "dhs", people=600, clusters=60, year=2015)
    bs.simulate_survey_files(root / "late", "phia", people=2500, clusters=70)
    return root


def the_map(folder):
    return [
        "--areas",
        folder / "districts.geojson",
        "--areas-id",
        "district",
        "--population",
        folder / "population.csv",
    ]


def survey(*arguments):
    return CliRunner().invoke(app, ["survey", *map(str, arguments)])


def visible(path):
    return " ".join(re.sub(r"<style>.*?</style>|<[^>]+>", " ", path.read_text(encoding="utf-8"), flags=re.S).split())


@pytest.mark.slow
def test_several_surveys_make_one_table_under_one_assumption(raw, tmp_path):
    late = raw / "late"
    path = write_analysis(
        [raw / "early", late], tmp_path, late / "districts.geojson", "district", covariates=late / "antenatal.csv"
    )
    analysis = read_analysis(path)
    data = read_inputs(analysis).data
    assert analysis.title == "HIV prevalence by district, 2015 to 2020"
    assert analysis.kind.class_name == "SelectionModel"
    assert all("anc_prevalence" in analysis.arguments[equation] for equation in ("selection", "outcome"))
    for name in ("cluster", "stratum", "interviewer"):
        assert (data.groupby(name)["survey"].nunique() == 1).all()
    given = pd.read_csv(late / "antenatal.csv", index_col="district")["anc_prevalence"]
    placed = data["district"].isin(given.index)
    assert_allclose(data["anc_prevalence"][placed], given[data["district"][placed]])
    assert (~placed).any() and data["anc_prevalence"][~placed].between(given.min(), given.max()).all()


@pytest.mark.slow
def test_an_earlier_surveys_people_take_the_latest_regions(raw, tmp_path):
    late = shutil.copytree(raw / "late", tmp_path / "late")
    for file in late.glob("*adult*.dta"):
        table = pd.read_stata(file, convert_categoricals=False)
        table.assign(province=(table["province"] + 1) // 2).to_stata(file, write_index=False)
    with pytest.raises(bs.InputError, match="are not those of 'late'"):
        write_analysis([raw / "early", late], tmp_path)
    data = read_inputs(
        read_analysis(write_analysis([raw / "early", late], tmp_path, late / "districts.geojson", "district"))
    ).data
    assert set(data["region"]) == set("1234") and (data.groupby("district")["region"].nunique() == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folders", "options", "message"),
    [
        (["late", "early"], [], "oldest first"),
        (["late", "late"], [], "given twice"),
        (["early"], ["--indicator", "cascade"], "read from PHIA files"),
        (["late"], ["--indicator", "malaria"], "read from DHS files"),
        (["late"], ["--language", "de"], "Unknown language"),
        (["late"], ["--covariates", "late/antenatal.csv"], "no column that names the areas"),
        (["late"], ["--calibrate", "nowhere.csv"], "nowhere.csv"),
        (["late"], ["--calibrate", "figures.csv"], "a population table is needed"),
        (["early", "late"], ["--calibrate", "rates.csv"], "no figures for the survey 'early'"),
    ],
)
def test_bad_input_stops_before_any_fit_and_leaves_earlier_results(
    raw, tmp_path, monkeypatch, folders, options, message
):
    monkeypatch.chdir(raw)
    (raw / "figures.csv").write_text("sex,age,plhiv\nfemale,15-49,200000\nmale,15-49,150000\n")
    (raw / "rates.csv").write_text("age,prevalence\n15-49,15%\n")
    earlier = {"analysis.toml": "# edited", "report.html": "old"}
    for name, text in earlier.items():
        (tmp_path / name).write_text(text)
    result = survey(*folders, *options, "--out", tmp_path)
    assert result.exit_code == 2 and message in result.output and "Fitting" not in result.output
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


DISTRICTS = bs.Areas((11, 12, 13), np.array([[0, 1], [1, 0]]), names=("Beira", "Tête", "Pemba"))
TABLE = pd.DataFrame({"No": [1, 2, 3], "Name": ["PEMBA", "Tete", "beira"], "ANC (%)": [9, 5, 7], "age": [20.5, 22, 21]})


def test_covariates_are_matched_by_name_and_what_is_left_out_is_said():
    table = pd.concat([TABLE, pd.DataFrame([[4, "Total", 7, 21]], columns=TABLE.columns)]).assign(year=2020)
    found = area_covariates(table, DISTRICTS, ["age"], "anc.csv")
    assert found.table.to_dict() == {"ANC": {"13": 9, "12": 5, "11": 7}, "area_age": {"13": 20.5, "12": 22, "11": 21}}
    assert "'Total'" in found.notes[1] and "'No', 'year'" in found.notes[-1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:2], "no row for 'Beira'"),
        (pd.concat([TABLE, TABLE[:1]]), "more than one row for 'PEMBA'"),
        (TABLE.replace("beira", "Biera"), "did you mean 'Beira'"),
        (TABLE.assign(age=[20.5, None, 21]), "'age' is blank for 'Tete'"),
        (TABLE.assign(age=["20.5", "soon", "21"]), "'age' has 'soon' for 'Tete'"),
        (TABLE[["No", "Name"]], "no column of numbers"),
    ],
)
def test_doubtful_covariates_are_refused(table, message):
    with pytest.raises(bs.InputError, match=message):
        area_covariates(table, DISTRICTS, [], "anc.csv")


@pytest.mark.parametrize(
    ("estimate", "imputation", "expected"),
    [
        (0.15, 0.121, "3.0 points above .* refused are more often"),
        (0.10, 0.119, "2.0 points below .* refused are less often"),
        (0.11, 0.105, "1.0 points below .* population table"),
        (0.1202, 0.10, "the same as"),
    ],
)
def test_the_gap_to_the_official_figure_is_explained_whichever_way_it_goes(estimate, imputation, expected):
    class Survey:
        calibrated = None
        scope = type("Scope", (), {"language": ENGLISH, "population": "people"})

    nation = pd.Series({"estimate": estimate, "imputation": imputation, "direct": 0.12})
    assert re.search(expected, gap_sentence(Survey, nation).text)


@pytest.mark.slow
def test_the_cascade_with_covariates_and_calibration(raw, tmp_path):
    late, out, figures = raw / "late", tmp_path / "out", tmp_path / "spectrum.csv"
    figures.write_text("Sexe;Groupe d'âge;PVVIH\nFemmes;15-49;220 000\nHommes;15-49;150 000\n", encoding="utf-8")
    options = ["--indicator", "cascade", "--covariates", late / "antenatal.csv", "--calibrate", figures]
    result = survey(late, *the_map(late), *options, "--language", "fr", "--title", "<Bilan>", "--out", out)
    assert result.exit_code == 0, result.output
    table = pd.read_csv(out / "indicators.csv", keep_default_na=False)
    assert list(table)[:9] == ["indicator", "survey", "level", "area", "sex", "age_group", "estimate", "lower", "upper"]

    # Every file has the calibrated counts, and districts with no sample have theirs.
    districts = table.query("indicator == 'burden' and level == 'district' and sex == 'both' and age_group == '15-49'")
    estimates = pd.read_csv(out / "estimates.csv", index_col=0)
    assert (estimates["n"] == 0).any() and len(districts) == 48
    assert_allclose(estimates.loc[[*districts["area"], "all"], "burden"], [*districts["estimate"], 370_000], rtol=1e-6)
    assert_allclose(pd.read_csv(out / "by-sex.csv")["burden"], [220_000, 150_000], rtol=1e-6)
    # The urban shares are uncertain here, and each residence's burden is at its mean share.
    assert pd.read_csv(out / "by-residence.csv")["burden"].sum() == pytest.approx(370_000, rel=1e-3)
    sheet = openpyxl.load_workbook(out / "tables.xlsx")["Sans suppression virale"]
    assert_allclose([row[5] for row in list(sheet.values)[4:]], table.query("indicator == 'unsuppressed'")["estimate"])

    # The saved fits give the same table, with public names alone.
    steps = {step: bs.load(out / f"laplace-{step}.nc") for step in ("aware", "treated", "suppressed")}
    chain = bs.cascade(prevalence=bs.load(out / "laplace.nc"), **steps)
    again = chain.indicators(bs.read_population(late / "population.csv", quiet=True), calibrate=figures)
    pd.testing.assert_frame_equal(again, table, check_dtype=False, rtol=1e-5)

    text = visible(out / "report.html")
    assert "&lt;Bilan&gt;" in text and "Personnes de 15 à 49 ans vivant avec le VIH 370 000" in text
    assert "Groupe d\u2019âge" in text and "Did the covariates help?" in text and "the condition" not in text
    record = json.loads((out / "run.json").read_text(encoding="utf-8"))
    digests = {entry["sha256"] for entry in record["inputs"]}
    assert {
        hashlib.sha256(file.read_bytes()).hexdigest() for file in [figures, out / "analysis.toml", *late.iterdir()]
    } == digests
    assert record["versions"]["bayessel"] == bs.__version__ and [fit["seed"] for fit in record["seeds"]] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ([0.03, 0.04], "All of them show a clear rise."),
        ([-0.03, -0.04], "All of them show a clear fall."),
        ([0.01, 0.04], "So a rise or a fall is not certain."),
        ([-0.03, 0.04], "So a rise or a fall is not certain."),
    ],
)
def test_the_direction_of_a_change_is_judged_by_every_assumptions_interval(changes, said):
    table = pd.DataFrame({"estimate": changes}).eval("lower = estimate - 0.02\nupper = estimate + 0.02")
    assert one_assumption(table, True, ENGLISH).text.endswith(said)


@pytest.mark.slow
def test_a_dhs_then_a_phia_invent_no_change(tmp_path):
    """Correcting the DHS alone would show a fall of about four points."""
    bs.simulate_survey_files(tmp_path / "a", "dhs", people=6000, clusters=120, year=2015, persuasion=0.5)
    bs.simulate_survey_files(tmp_path / "b", "phia", people=6000, clusters=120)
    result = survey(tmp_path / "a", tmp_path / "b", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    nation = pd.read_csv(tmp_path / "out/indicators.csv").query(HEADLINE).set_index("survey")
    assert nation.loc["change", "estimate"] == pytest.approx(nation.loc["b", "estimate"] - nation.loc["a", "estimate"])
    assert nation.loc["change", "lower"] < 0 < nation.loc["change", "upper"] < nation.loc["change", "lower"] + 0.06
    others = pd.read_csv(tmp_path / "out/change_assumptions.csv")["estimate"]
    assert others[0] == pytest.approx(nation.loc["change", "estimate"], abs=1e-6) and others[4] < others[1] < others[5]
    assert others[6] < others[4] and others[5] < others[7]
    text = visible(tmp_path / "out/report.html")
    assert "All surveys are under one assumption" in text and "Each dot is an estimate" in text
    assert "So a rise or a fall is not certain." in text and "not certain" in " ".join(result.output.split())
    assert "age_group" not in text.partition("Method, for the statistician Each")[0].partition("Rows used")[0]
