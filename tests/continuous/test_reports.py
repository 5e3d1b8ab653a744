"""Analysis files and reports of means, of shares beyond a cut-off, and of a treatment's effect."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.analysis.outputs import write_report
from bayessel.cli import app

ENDS = ["estimate", "lower", "upper"]
MEASURED = """
family = "selection"
selection = "consent ~ rural + s(interviewer, bs='re')"
outcome = "haemoglobin ~ rural + pregnant"
margin = "normal"
"""
TREATED = """
family = "treatment"
treatment = "insured ~ sex + offered"
outcome = "admitted ~ insured * sex"
"""


def run(folder, data, text, *command):
    data.to_csv(folder / "people.csv", index=False)
    (folder / "analysis.toml").write_text(f'data = "people.csv"\n{text}', encoding="utf-8")
    first, *flags = command or ("run", "--method", "map")
    return CliRunner().invoke(app, [first, str(folder / "analysis.toml"), "--out", str(folder / "out"), *flags])


def read(folder, stem):
    return pd.read_csv(folder / "out" / f"{stem}.csv", index_col=0)


@pytest.mark.slow
@pytest.mark.parametrize("cutoff", [{}, {"below": 11}], ids=["mean", "share"])
def test_a_continuous_outcome_on_a_census(tmp_path, women, cutoff):
    census = pd.DataFrame({"rural": [0, 0, 1, 1], "pregnant": [0, 1, 0, 1], "population": [900, 100, 2500, 500]})
    census.to_csv(tmp_path / "census.csv", index=False)
    report = '[report]\ncensus = "census.csv"\nby = "rural"\ntaus = [0, 0.3]\ncopulas = ["F"]\nlanguage = "fr"\n'
    assert run(tmp_path, women, MEASURED + report + "below = 11" * bool(cutoff)).exit_code == 0
    fit = bs.load(tmp_path / "out" / "mode.nc")
    ask = fit.prevalence if cutoff else fit.mean
    assert_allclose(read(tmp_path, "groups")[ENDS], ask("rural", census, "population", **cutoff)[ENDS], rtol=1e-5)
    # Nobody wants the total haemoglobin of a country.
    assert ("burden" in read(tmp_path, "estimates")) == bool(cutoff)
    refit = read(tmp_path, "instrument").loc["the same, with the means added", "value"]
    assert refit == pytest.approx(ask(**cutoff)["estimate"].iloc[0], rel=0.1)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert ("en dessous de 11" if cutoff else "Moyenne de haemoglobin") in page and "Tests of the residuals" in page


@pytest.mark.slow
def test_a_treatment_on_a_census_that_does_not_say_who_is_treated(tmp_path):
    census = pd.DataFrame({"sex": ["female", "male"], "population": [3000, 1000]})
    census.to_csv(tmp_path / "census.csv", index=False)
    report = '[report]\ncensus = "census.csv"\ntaus = [0, 0.3]'
    assert run(tmp_path, bs.load_example("insurance"), TREATED + report).exit_code == 0
    expected = bs.load(tmp_path / "out" / "mode.nc").effect(None, census, "population")
    assert_allclose(read(tmp_path, "estimates")[[*ENDS, "naive"]], expected[[*ENDS, "naive"]], rtol=1e-5)
    assert "outcome:insured" in read(tmp_path, "coefficients").index


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["share below 11", "effect"])
def test_engines_are_compared(tmp_path, women, kind):
    data, text = (
        (bs.load_example("insurance"), TREATED) if kind == "effect" else (women, MEASURED + "[report]\nbelow = 11")
    )
    assert run(tmp_path, data.head(1500), text + "\n[nuts]\ndraws = 500\ntune = 400", "compare").exit_code == 0
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    rows = table[(table == kind).any(axis=1)]
    assert set(rows["fit"]) == {"mode", "laplace", "nuts"}


def test_a_wrong_margin_is_on_the_first_page(tmp_path, women):
    with pytest.warns(bs.BayesselWarning, match="longer upper tail"):
        fit = bs.ImputationModel("ferritin ~ rural", data=women, margin="normal").fit_map()
    tables = write_report(fit, tmp_path, above=60)
    assert_allclose(tables["estimates"][ENDS], fit.prevalence(above=60)[ENDS])
    assert "do not have the shape that the model assumes" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MEASURED + "[report]\nrisk_ratios = [1, 2]", "its outcome is continuous"),
        (MEASURED + '[report]\ntime = "rural"', "Add a cut-off"),
        (MEASURED + '[report]\nbelow = "low"', "[report] below"),
        (MEASURED + "[report]\nbelow = 11\nthreshold = 20", "threshold"),
        (MEASURED + 'separate_by = "rural"', "with a continuous outcome takes no 'separate_by'"),
        (MEASURED.replace('margin = "normal"', "[report]\nbelow = 11"), "its outcome is binary"),
        (MEASURED.replace('"normal"', '"gauss"'), "margin"),
    ],
)
def test_a_slip_is_named_before_any_fit(tmp_path, women, text, message):
    result = run(tmp_path, women, text)
    assert result.exit_code == 2 and message in " ".join(result.output.split()) and "Fitting" not in result.output
