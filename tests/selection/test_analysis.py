import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.cli import app
from bayessel.selection.report.opening import engine_sentences
from bayessel.selection.simulate import PROVINCES, simulate_survey

MODELS = Path(__file__).parents[2] / "models"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.slow
def test_demo(tmp_path, survey):
    output = run("demo", "--out", tmp_path)
    assert output.index("Posterior (NUTS)   ") < output.index("Mode (as in R)")
    assert not (tmp_path / "NOT-CONVERGED.txt").exists()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "survey.csv"), survey)
    nation = pd.read_csv(tmp_path / "estimates.csv", index_col=0).loc["all"]
    assert nation["lower"] < np.average(simulate_survey(2007).risk, weights=survey["weight"]) < nation["upper"]
    assert_allclose(bs.load(tmp_path / "posterior.nc").prevalence()["estimate"], nation["estimate"])
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(title in report for title in ("What the estimate rests on", "If the dependence were", "The instrument"))
    assert len(json.loads((tmp_path / "estimates.geojson").read_text())["features"]) == 10
    assert (tmp_path / "map.png").stat().st_size > 50_000


def test_disagreement_is_said_in_words():
    posterior = pd.Series({"estimate": 0.167, "sd": 0.015, "lower": 0.137, "upper": 0.196})
    far, near = (engine_sentences({"nuts": posterior, "map": posterior + gap}, True)[1].text for gap in (0.062, 0.01))
    assert "disagree" in far
    assert "6.2 points above" in far
    assert " agrees" in near


@pytest.mark.parametrize("sizes", ["", "shares = { women = 3, men = 1 }", 'census = "census.csv"'])
@pytest.mark.slow
def test_separate_fits_are_combined(tmp_path, sizes):
    parts = {"women": simulate_survey(1, people=2000, prevalence=0.3), "men": simulate_survey(2, people=1000)}
    data = pd.concat([part.data.assign(sex=sex) for sex, part in parts.items()], ignore_index=True)
    data.to_csv(tmp_path / "survey.csv", index=False)
    census = data.assign(population=np.where(data["sex"] == "men", 500, 100))
    census.to_csv(tmp_path / "census.csv", index=False)
    (tmp_path / "a.toml").write_text(f"""
        family = "imputation"
        data = "survey.csv"
        areas = {json.dumps(str(PROVINCES))}
        areas_id = "province"
        formula = "hiv ~ rural + s(province, bs='mrf')"
        weights = "weight"
        separate_by = "sex"
        [report]
        {sizes}
    """)
    run("run", tmp_path / "a.toml", "--method", "map", "--out", tmp_path / "out")
    weights = "population" if "census" in sizes else "weight"
    each = pd.concat(
        {
            sex: bs.load(tmp_path / f"out/mode-{sex}.nc").prevalence(None, census[census["sex"] == sex], weights)
            for sex in parts
        }
    ).droplevel(1)
    share = pd.Series({"women": 3, "men": 1}) if "shares" in sizes else census.groupby("sex")[weights].sum()
    share = share / share.sum()
    nation = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0).loc["all"]
    assert_allclose(nation["estimate"], share @ each["estimate"], rtol=1e-6)
    assert_allclose(nation["sd"], np.sqrt(share**2 @ each["sd"] ** 2), rtol=0.05)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("threshold = 15", "0.15 for 15%"),
        ('posterior_copulas = ["franck"]', "Did you mean 'frank'"),
        ("taus = [-0.5, 2]", "[report] taus"),
        ('instrument = "age"', "no instrument"),
        ('census = "survey.csv"', "no column 'population'"),
        ('census = "census.csv"', "no column 'age'"),
        ("shares = { a = 1 }", "Add separate_by"),
    ],
)
def test_a_slip_in_the_report_table_is_found_before_fitting(tmp_path, survey, line, message):
    survey.to_csv(tmp_path / "survey.csv", index=False)
    (tmp_path / "census.csv").write_text("rural,population\n0,10\n1,20\n")
    (tmp_path / "a.toml").write_text(f"""
        family = "selection"
        data = "survey.csv"
        selection = "consent ~ age + s(interviewer, bs='re')"
        outcome = "hiv ~ age"
        [report]
        {line}
    """)
    result = CliRunner().invoke(app, ["run", str(tmp_path / "a.toml"), "--out", str(tmp_path / "out")])
    assert result.exit_code == 2
    assert message in result.output
    assert "Fitting" not in result.output


@pytest.mark.slow
def test_stata_file_to_burden_map(tmp_path, monkeypatch):
    analysis = (MODELS / "district_burden.toml").read_text().replace('"data/', f'"{MODELS.as_posix()}/data/')
    analysis = analysis.replace('["N", "F"]', "[]").replace("-0.7, -0.5, -0.3, 0.0, 0.3", "-0.5, 0.0")
    (tmp_path / "a.toml").write_text(f"{analysis}\n[nuts]\ndraws = 150\ntune = 150\nchains = 2\ncores = 1\n")
    run("run", tmp_path / "a.toml", "--method", "nuts", "--out", tmp_path / "out")
    estimates = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0)
    districts = estimates.drop("all")
    assert_allclose(districts["burden"].sum(), estimates.loc["all", "burden"])
    assert (districts["n"] == 0).sum() == 6
    assert districts["sd"][districts["n"] == 0].median() > districts["sd"][districts["n"] > 0].median()
    monkeypatch.setattr(sys, "path", [str(MODELS / "studies"), *sys.path])
    with pytest.warns(bs.BayesselWarning, match="no usable variance"):
        errors = importlib.import_module("district_errors").errors(districts)["RMSE, sampled"]
    assert errors["Selection model"] < errors.drop("Selection model").min()
