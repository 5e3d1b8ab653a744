"""Engines side by side: `bs.compare`, `bs.plot_comparison`, `bayessel compare` and `--method all`."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from typer.testing import CliRunner

import bayessel as bs
from bayessel.cli import app
from bayessel.report.comparison_findings import findings
from bayessel.results.gaps import Answers, Comparison

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
MODELS = Path(__file__).parents[2] / "models"
SHORT = "[nuts]\ndraws = 500\ntune = 300\nchains = 2\ncores = 1\n"
SURVEY = """
family = "selection"
title = "A <b>survey"
data = "survey.csv"
selection = "consent ~ rural + s(province, bs='re') + s(interviewer, bs='re')"
outcome = "hiv ~ rural + s(province, bs='re')"
"""


def said(**fits):
    return " ".join(text.text for text in findings(Comparison({name: Answers.of(fit) for name, fit in fits.items()})))


@pytest.fixture(scope="module")
def coin():
    """With 300 cases in 1,000 people, the logit's estimate and its error are known."""
    return bs.ImputationModel("y ~ 1", data=pd.DataFrame({"y": 1 * (np.arange(1000) < 300)}), link="logit")


def test_a_gap_is_in_the_last_fits_standard_deviations(coin):
    other = coin.replace(data=pd.DataFrame({"y": 1 * (np.arange(4000) < 1000)}))
    row = bs.compare(a=coin.fit_map(), b=other.fit_map(), table="parameters").loc["outcome:(Intercept)"]
    sds = (np.array([1000 * 0.3 * 0.7, 4000 * 0.25 * 0.75])) ** -0.5
    assert_allclose(row["estimate"], special.logit([0.3, 0.25]), 1e-6)
    assert_allclose(row["gap"], [(special.logit(0.3) - special.logit(0.25)) / sds[1], 0], 1e-5)
    assert_allclose(row["width"], 2 * special.ndtri(0.975) * sds, 1e-5)


def test_a_row_that_one_fit_lacks_is_kept_and_effects_come_last(fit_of):
    mode, posterior = fit_of("imputation", "map"), fit_of("imputation", "laplace")
    table = bs.compare(mode=mode, laplace=posterior, table="parameters")
    assert set(table.index) == {*mode.summary().index, *posterior.summary().index}
    assert table.loc["sd(outcome:s(age))", "estimate"].isna().tolist() == [True, False]
    assert pd.Series(table.index.str.startswith("outcome:s(")).is_monotonic_increasing
    groups = bs.compare(mode=mode, laplace=posterior, table="gaps", by="rural")
    assert_allclose(groups["estimate", "mode"], mode.prevalence("rural")["estimate"])


def test_the_sentences_follow_the_fits(coin):
    mode, posterior = coin.fit_map(), coin.fit_laplace()
    assert "the estimates agree." in (plain := said(mode=mode, laplace=posterior)) and "peak" not in plain
    assert "within Monte Carlo error" in said(a=posterior, b=coin.fit_laplace(seed=5))
    pulled = coin.replace(priors={"outcome:(Intercept)": {"dist": "Normal", "mu": 0, "sigma": 0.05}})
    assert "differ in the estimates" in (text := said(a=pulled.fit_map(), b=pulled.fit_laplace()))
    assert "without the priors" in text
    assert "not due to the engines alone" in said(a=posterior, b=pulled.fit_laplace())


def test_a_selection_mode_that_overcorrects_is_put_down_to_tau(model_of):
    model = model_of("selection").replace(data=bs.load_example("survey"))
    mode, posterior = model.fit_map(), model.fit_laplace(draws=1000)
    peak, mean = (fit.dependence()["estimate"].iloc[0] for fit in (mode, posterior))
    assert f"stronger at the mode: Kendall's tau is {peak:.2f}, against {mean:.2f}" in said(a=mode, b=posterior)


def test_a_variance_of_zero_at_the_mode_is_named():
    table = pd.DataFrame({"id": range(20), "y": np.tile([-0.5, 0.5], 10), "v": 1.0})
    model = bs.FayHerriot("y ~ 1", data=table, area="id", variance="v")
    assert "sigma2 is at the end of its range (0)" in said(mode=model.fit_map(), laplace=model.fit_laplace())


@pytest.mark.parametrize("name", ["imputation", "bym2"])
def test_maps_share_a_scale_and_their_difference_is_centred(fit_of, name):
    fits = {"mode": fit_of(name, "map"), "$laplace$": fit_of(name, "laplace")}
    figure = bs.plot_comparison(fits, panels="maps")
    first, second, change = (
        next(own for own in axis.collections if own.get_array() is not None) for axis in figure.axes if axis.get_title()
    )
    assert first.get_clim() == second.get_clim() and change.get_clim()[0] == -change.get_clim()[1]
    assert_allclose(change.get_array(), first.get_array() - second.get_array(), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "engine"), [("varying", "laplace"), ("dispersed", "laplace"), ("sar", "laplace"), ("normal", "nuts")]
)
def test_every_family_is_drawn(fit_of, name, engine, tmp_path):
    figure = bs.plot_comparison(mode=fit_of(name, "map"), posterior=fit_of(name, engine))
    figure.savefig(tmp_path / "comparison.png", dpi=30)
    assert any(axis.get_title().startswith("Time taken") for axis in figure.axes)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: bs.plot_comparison(), "needs fits"),
        (lambda fit: bs.plot_comparison(fit), "a name for each fit"),
        (lambda fit: bs.plot_comparison(a=fit.model), "not a fit"),
        (lambda fit: bs.plot_comparison(a=fit, panels="map"), "'maps'"),
        (lambda fit: bs.plot_comparison(a=fit, panels="maps"), "needs a model with areas"),
        (lambda fit: bs.compare(a=fit, table="parameters", by="y"), 'table="gaps"'),
    ],
)
def test_mistakes(coin, ask, message):
    with pytest.raises(bs.InputError, match=message):
        ask(coin.fit_map())


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bs.load_example("survey").head(2500).to_csv("survey.csv", index=False)

    def command(name, text, *flags):
        Path("a.toml").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, [name, "a.toml", *flags], catch_exceptions=False)

    return command


def engines_in(folder):
    table = pd.read_csv(Path(folder) / "comparison.csv")
    return table[table["table"] == "estimates"].set_index("fit")


@pytest.mark.slow
def test_compare_gives_the_estimates_of_run(command):
    text = 'family = "imputation"\ndata = "survey.csv"\nformula = "hiv ~ age"\nseparate_by = "rural"\n'
    # Gaps are measured from NUTS only if it converged, which a short run leaves to chance.
    text += "[nuts]\ndraws = 2000\ncores = 1\n"
    assert command("compare", text).exit_code == command("run", text, "--method", "all").exit_code == 0
    compared, estimates = engines_in("a-comparison"), pd.read_csv("a-results/estimates.csv", index_col=0)
    assert list(compared.index) == ["mode", "laplace", "nuts"] and compared.loc["nuts", "gap"] == 0
    assert_allclose(compared.loc["nuts", "estimate"], estimates.loc["all", "estimate"])
    assert len(list(Path("a-results").glob("*.nc"))) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "engines", "reason"),
    [
        ('copula = "average"', ["laplace"], "Only nested Laplace"),
        ('linked = "province"', ["laplace", "nuts"], "no mode"),
    ],
)
def test_an_engine_that_the_model_lacks_is_left_out_with_its_reason(command, more, engines, reason):
    assert command("compare", f"{SURVEY}{more}\n{SHORT}", "--out", "out").exit_code == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert sorted(engines_in("out").index) == engines and reason in page and "<b>survey" not in page


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('family = "direct"\ndata = "survey.csv"\noutcome = "hiv"\n', "no engines to compare"),
        (SURVEY + "[nuts]\nchains = 0\n", "In [nuts], chains"),
    ],
)
def test_the_commands_mistakes_cost_no_fit(command, text, message):
    done = command("compare", text)
    assert done.exit_code == 2 and message in done.output and "Fitting" not in done.output


@pytest.mark.parametrize(
    ("family", "flags", "column"), [("selection", [], "hivconsent"), ("smallarea", ["--edges", "edges.csv"], "code")]
)
@pytest.mark.slow
def test_the_scripts_name_what_other_data_lack(command, family, flags, column):
    Path("edges.csv").write_text("from,to\nCentral,Lusaka\n")
    script = MODELS / f"studies/{family}_map_vs_mcmc.py"
    done = subprocess.run([sys.executable, script, "--data", "survey.csv", *flags], capture_output=True, text=True)
    assert done.returncode == 1 and column in done.stderr and "Traceback" not in done.stderr
