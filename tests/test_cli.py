"""The command line from end to end, at the mode."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.cli import app
from bayessel.engines.checks import Check
from bayessel.results.fit import Fit

NAMES = ["<script>", "=1+1", "Bié", "[red]d", "e", "f", "g", "h"]
SMALL_AREAS = """
family = "smallarea"
title = "Districts <b>"
data = "survey.csv"
formula = "estimate ~ 1"
area = "district"
se = "sd"
"""
DIRECT = '[direct]\noutcome = "hiv"\nby = "district"\n'
MAPPED = 'areas = "map.geojson"\nareas_id = "name"\n'
CLEANING = "[missing]\nresult = 9\n[filter]\nage = { max = 49 }\n"
CLEANING += "[recode]\nhiv = { from = 'result', values = { 1 = 0, 2 = 1 } }\n"
IMPUTATION = 'family = "imputation"\ndata = "survey.csv"\nformula = "hiv ~ age"\n'
COUNTS = """
family = "rtm"
screened = 1000
screened_positive = 300
[counts]
baseline = [0, 300]
transitions = [[250, 50], [150, 150]]
[map]
bootstrap = 20
"""


@pytest.fixture
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, area = np.random.default_rng(0), np.arange(1600) % 8
    hiv = rng.random(1600) < 0.1 + 0.05 * area
    table = pd.DataFrame({"district": np.array(NAMES)[area], "age": rng.integers(15, 60, 1600)})
    table = table.assign(sex=rng.choice(["f", "M/x"], 1600), result=np.where(rng.random(1600) < 0.1, 9, 1 + hiv))
    table.to_csv("survey.csv", index=False, sep=";")
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.box(i, 0, i + 1, 1).__geo_interface__}
        for i, name in enumerate(NAMES)
    ]
    (tmp_path / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return table.assign(hiv=table["result"].map({1: 0, 2: 1}))


@pytest.fixture
def run(survey, tmp_path):
    def run(text, *flags):
        (tmp_path / "a.toml").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, ["run", "a.toml", "--method", "map", *flags], catch_exceptions=False)

    return run


def test_help_and_version_import_nothing_heavy():
    for flag, expected in (("--help", "demo"), ("--version", f"bayessel {bs.__version__}")):
        command = [sys.executable, "-X", "importtime", "-c", "from bayessel.cli import main; main()", flag]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert expected in done.stdout
        assert not {"numpy", "pandas", "scipy", "matplotlib", "jinja2"} & set(done.stderr.split())


def test_ctrl_c_during_a_callback_from_c_still_stops_the_run():
    code = """
import ctypes, signal, sys, time, types
from bayessel.cli import main
def compiling(*_, **__):
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    for _ in range(3000):
        time.sleep(0.01)
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules["bayessel.analysis.file"] = types.SimpleNamespace(read_analysis=compiling)
sys.modules["bayessel.analysis.run"] = types.SimpleNamespace(run_analysis=print)
main()
"""
    done = subprocess.run([sys.executable, "-c", code, "run", "a.toml"], capture_output=True, text=True)
    assert done.returncode == 130
    assert "Traceback" not in done.stderr


def test_records_become_a_district_map_with_every_row_accounted_for(run, survey, tmp_path):
    done = run(SMALL_AREAS + MAPPED + DIRECT + CLEANING)
    assert done.exit_code == 0, done.output
    out, young = tmp_path / "a-results", survey[survey["age"] <= 49]
    direct = bs.direct_estimates(young, "hiv", by="district")
    expected = bs.FayHerriot("estimate ~ 1", data=direct, area="district", se="sd").fit_map().estimates()["estimate"]
    assert_allclose(bs.load(out / "mode.nc").estimates()["estimate"][NAMES], expected[NAMES])
    written = pd.read_csv(out / "estimates.csv", index_col=0)["estimate"].rename({"'=1+1": "=1+1"})
    assert_allclose(written[NAMES], expected[NAMES])
    features = json.loads((out / "estimates.geojson").read_text())["features"]
    assert_allclose([feature["properties"]["estimate"] for feature in features], expected[NAMES])
    assert (out / "map.png").read_bytes().startswith(b"\x89PNG")

    report, shown = (out / "report.html").read_text(encoding="utf-8"), " ".join(done.stdout.split())
    for line, count in {
        "Read from the file": 1600,
        "Left out: age is above 49": 1600 - len(young),
        "Left out: hiv is missing": young["hiv"].isna().sum(),
        "Used in the direct estimates": young["hiv"].count(),
    }.items():
        assert f"{line} {count:,}" in shown
        assert f'{line}</th><td class="n">{count:,}<' in report
    assert "[red]d" in shown
    assert "<script>" not in report
    assert "NOT CONVERGED" not in report + shown
    assert all(f"<h2>{title}</h2>" in report for title in ("Diagnostics", "Model and parameters"))

    assert "moved to" in run(COUNTS).stdout
    assert sorted(path.name for path in (out / "earlier").iterdir()) == ["estimates.geojson", "map.png"]


def test_a_fit_that_did_not_converge_is_loud_everywhere(run, tmp_path, monkeypatch):
    monkeypatch.setattr(Fit, "checks", [Check("gradient", 9.0, False, "Simplify <it>.")])
    done = run(COUNTS)
    assert done.stdout.strip().startswith("Mode: NOT CONVERGED")
    assert "Warning: Mode: Simplify <it>.\n" in done.stderr
    report = (tmp_path / "a-results" / "report.html").read_text(encoding="utf-8")
    assert report.index('role="alert"') < report.index("<h1>")
    assert "<li>Mode: Simplify &lt;it&gt;.</li>" in report
    assert "Simplify <it>." in (tmp_path / "a-results" / "NOT-CONVERGED.txt").read_text()


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (SMALL_AREAS + DIRECT + CLEANING + "[nuts]\ndrows = 5", (), "Did you mean 'draws'"),
        (SMALL_AREAS + DIRECT + CLEANING, ("--out", "survey.csv/results"), "Cannot write to the folder"),
        (SMALL_AREAS + DIRECT + CLEANING, ("--data", "surveys.csv"), "Did you mean 'survey.csv'"),
        (SMALL_AREAS + DIRECT + CLEANING.replace("result = 9", ""), (), "also holds 9"),
        (IMPUTATION + CLEANING + "[save]\ndata = ['distrct']", (), "Did you mean 'district'"),
        (SMALL_AREAS + DIRECT, (), "no column 'hiv'"),
    ],
)
def test_a_mistake_is_one_line_before_any_fit_or_output(run, tmp_path, text, flags, message):
    done = run(text, *flags)
    assert done.exit_code == 2
    assert done.stderr.startswith("Error: ")
    assert done.stderr.count("\n") == 1
    assert message in done.stderr
    assert not (tmp_path / "a-results").exists()


def test_ctrl_c_while_writing_leaves_the_earlier_results_whole(run, tmp_path, monkeypatch):
    run(COUNTS)
    before = {path.name: path.read_bytes() for path in (tmp_path / "a-results").iterdir()}
    monkeypatch.setattr("bayessel.report.html.write_report", lambda *_: signal.raise_signal(signal.SIGINT))
    # A process started in the background inherits a deaf ear for Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        done = run(COUNTS.replace("250", "200"))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert done.exit_code == 130
    assert "Interrupted" in done.stderr
    assert {path.name: path.read_bytes() for path in (tmp_path / "a-results").iterdir()} == before


def test_both_engines_get_their_options_and_a_bad_report_value_does_not_lose_the_fits(run, tmp_path, monkeypatch):
    asked = []

    def sample(self, draws: int = 1000, seed: int | None = None, progress: bool = False):
        asked.append((draws, seed, progress))
        return self.fit_map()

    monkeypatch.setattr(bs.FayHerriot, "sample", sample)
    done = run(
        SMALL_AREAS + DIRECT + CLEANING + "[nuts]\ndraws = 7\n[report]\npopulation = 'souls'", "--method", "both"
    )
    assert asked == [(7, 1, True)]
    assert done.exit_code == 2
    assert {path.name for path in (tmp_path / "a-results" / "unreported").glob("*.nc")} == {"mode.nc", "posterior.nc"}


@pytest.mark.parametrize(
    ("setting", "said", "kept"),
    [
        ("", "all 5 columns of the model's table, including any names", ["district", "age", "sex", "result", "hiv"]),
        ("data = 'used'", "with the columns 'age', 'hiv'.", ["age", "hiv"]),
        ("data = ['sex']", "with the columns 'age', 'sex', 'hiv'.", ["age", "sex", "hiv"]),
        ("data = false", "hold no individual records", None),
    ],
)
def test_the_run_says_what_the_saved_fits_hold(run, tmp_path, setting, said, kept):
    done = run(f"{IMPUTATION}{CLEANING}[save]\n{setting}")
    assert said in done.stdout
    table = bs.load(tmp_path / "a-results" / "mode.nc").model.arguments["data"]
    assert (None if table is None else list(table.columns)) == kept


def test_separate_fits_have_their_own_rows_seeds_and_files_without_records(run, survey, tmp_path):
    text = (
        'family = "imputation"\ndata = "survey.csv"\nformula = "hiv ~ 1"\nseparate_by = "sex"\n[save]\ndata = false\n'
    )
    done = run(text + CLEANING)
    assert done.exit_code == 0, done.output
    fits = {"f": bs.load(tmp_path / "a-results" / "mode-f.nc"), "M/x": bs.load(tmp_path / "a-results" / "mode-M-x.nc")}
    assert fits["f"].seed != fits["M/x"].seed
    for sex, rows in survey[survey["age"] <= 49].groupby("sex"):
        assert fits[sex].prevalence()["estimate"].item() == pytest.approx(rows["hiv"].mean(), abs=1e-6)
        assert f"sex = {sex}: Given to the model {len(rows):,}" in " ".join(done.stdout.split())
        with pytest.raises(bs.InputError, match="data=False"):
            fits[sex].prevalence(by="age")


def test_laplace_reads_its_table_and_writes_its_own_fit(run):
    result = run(SMALL_AREAS + DIRECT + "[laplace]\ndraws = 300\nseed = 4\n" + CLEANING, "--method", "laplace")
    assert result.exit_code == 0, result.output
    assert "Posterior means" in result.output
    fit = bs.load("a-results/laplace.nc")
    assert (fit.method, fit.seed, fit.idata["posterior"].sizes["draw"]) == ("laplace", 4, 300)
    assert_allclose(pd.read_csv("a-results/estimates.csv")["estimate"], fit.estimates()["estimate"])


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (COUNTS, ["--method", "laplace"], "has no Laplace engine"),
        (COUNTS + "[laplace]\ndraws = 100\n", [], "takes no 'laplace'"),
        (SMALL_AREAS + DIRECT + "[laplace]\ndraw = 100\n", [], "Unknown key 'draw' in [laplace]"),
    ],
)
def test_mistakes_about_laplace_are_named(run, text, flags, words):
    result = run(text, *flags)
    assert result.exit_code == 2
    assert words in " ".join(result.output.split())


@pytest.mark.slow
def test_an_average_of_copulas_is_fitted_by_laplace_whatever_the_method(run, survey, tmp_path):
    rng, interviewer = np.random.default_rng(1), np.arange(len(survey)) % 21
    consent = (rng.random(len(survey)) < 0.5 + 0.02 * interviewer) & survey["hiv"].notna()
    table = survey.assign(interviewer=interviewer, consent=1 * consent, hiv=survey["hiv"].where(consent))
    table.to_csv("asked.csv", index=False)
    text = 'family = "selection"\ndata = "asked.csv"\ncopula = "average"\noutcome = "hiv ~ age"\n'
    result = run(text + "selection = \"consent ~ age + s(interviewer, bs='re')\"\n[nuts]\ndraws = 50\n")
    assert result.exit_code == 0, result.output
    assert "uses --method laplace. It does not read [nuts]." in " ".join(result.output.split())
    assert [path.name for path in (tmp_path / "a-results").glob("*.nc")] == ["laplace.nc"]
