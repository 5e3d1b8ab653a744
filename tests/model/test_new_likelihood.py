"""The normal model of docs/architecture.md, which is outside the package, through every engine and question."""

import re
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessel as bs
from bayessel.model.estimand import Estimand
from bayessel.results import additive_fit  # noqa: F401 (its own records must outlast the patch below)
from bayessel.results.saved import schema

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
EXAMPLE = {"__name__": "example"}
# The example's records are known to saved fits only during this file's tests.
with mock.patch.dict(schema.BY_TAG), mock.patch.dict(schema.BY_CLASS):
    exec(re.search(r"### Adding a likelihood.*?```python\n(.*?)```", PAGE, re.S)[1], EXAMPLE)
    BY_TAG, BY_CLASS = dict(schema.BY_TAG), dict(schema.BY_CLASS)
NormalModel = EXAMPLE["NormalModel"]
PROVINCES = bs.load_example("provinces")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for known, records in (schema.BY_TAG, BY_TAG), (schema.BY_CLASS, BY_CLASS):
        for key in records.keys() - known.keys():
            monkeypatch.setitem(known, key, records[key])


@pytest.fixture(scope="module")
def people():
    """Simulated blood pressure, whose mean and spread both rise with x."""
    rng = np.random.default_rng(0)
    place, x = rng.integers(len(PROVINCES), size=1500), rng.normal(size=1500)
    mean = 120 + 6 * x + rng.normal(0, 5, len(PROVINCES))[place]
    table = {"province": np.array(PROVINCES.ids)[place], "x": x, "sex": rng.choice(["f", "m"], 1500), "truth": mean}
    return pd.DataFrame(table).assign(y=rng.normal(mean, np.exp(2 + 0.4 * x)))


@pytest.fixture(scope="module")
def model(people):
    return NormalModel("y ~ x + sex + s(province, bs='bym2')", people, scale="~ x", areas=PROVINCES)


@pytest.fixture(scope="module", params=["map", "laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def fit(request, model):
    if request.param == "nuts":
        return model.sample(draws=2000, seed=1, progress=False)
    return getattr(model, f"fit_{request.param}")()


def test_the_mode_is_the_maximum_of_scipys_density(people):
    def deviance(b):
        return -stats.norm.logpdf(people["y"], b[0] + b[1] * people["x"], np.exp(b[2] + b[3] * people["x"])).sum()

    best = optimize.minimize(deviance, [120, 5, 2, 0], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    fit = NormalModel("y ~ x", people, scale="~ x").fit_map()
    assert_allclose(fit.summary()["estimate"].iloc[:4], best.x, rtol=1e-6)
    assert_allclose(fit.loglik, -best.fun)


def test_every_engine_finds_the_truth(fit, people):
    found, truth = fit.prevalence("province"), people.groupby("province")["truth"].mean()
    assert fit.converged and (np.abs(found["estimate"] - truth) < 3.5 * found["sd"]).all()
    # Each province's mean rests on its own people, weighted by their precision.
    expected = np.exp(-2 * (2 + 0.4 * people["x"])).groupby(people["province"]).sum() ** -0.5
    assert_allclose(found["sd"], expected[found.index], rtol=0.2)
    slope = fit.summary().loc["scale:x"]
    assert abs(slope["estimate"] - 0.4) < 3.5 * slope["sd"] < 0.1


def test_every_question_is_on_the_outcomes_own_scale(fit, people, tmp_path):
    means = fit.prevalence("province")["estimate"]
    sizes = pd.Series(1000.0, means.index)
    assert_allclose(fit.burden(sizes, "all")["estimate"], 1000 * means.sum())
    assert_allclose(fit.exceedance(means.min() - 5).to_numpy(), 1)
    assert fit.ranks()["estimate"].idxmin() == means.idxmax()
    assert abs(fit.contrast("sex", adjusted=True)["estimate"].iloc[0]) < 1.5
    census = pd.DataFrame({"province": means.index[0], "x": [0.0, 1.0], "sex": "f", "people": 10})
    assert_allclose(np.diff(fit.prevalence("x", census, "people")["estimate"]), 6, atol=0.6)
    assert_allclose(fit.benchmark(130.0, sizes)["estimate"].mean(), 130)
    labels = [
        label.get_text() for axis in fit.plot_map().axes for label in axis.get_xticklabels() + axis.get_yticklabels()
    ]
    assert labels and not any("%" in label for label in labels)
    assert fit.plot_smooths().axes
    plt.close("all")
    for records in (True, False):
        fit.save(tmp_path / "fit.nc", data=records)
        assert_allclose(bs.load(tmp_path / "fit.nc").prevalence("province"), fit.prevalence("province"))


def test_the_design_interval_is_the_standard_error_of_a_mean(people):
    with pytest.warns(bs.BayesselWarning, match="no cluster="):
        found = NormalModel("y ~ 1", people).fit_map().prevalence(interval="design").iloc[0]
    assert_allclose(found[["lower", "upper"]], stats.ttest_1samp(people["y"], 0).confidence_interval())


def test_provinces_that_are_left_out_are_predicted_without_their_own_people(model, people):
    table = model.fit_laplace().cross_validate("province", progress=False)
    assert_allclose(table["direct"], people.groupby("province")["y"].mean()[table.index])
    assert (table["sd"] > 2).all() and np.abs(table["z"]).max() < 3.5 and table["z"].std() > 0.4


class LogNormalMean(Estimand):
    reads, bounds = ("outcome", "scale"), (0.0, np.inf)

    def mean(self, eta, math):
        return math.exp(eta[0] + math.exp(2 * eta[1]) / 2)


class LogModel(NormalModel):
    estimand = LogNormalMean()


def test_an_estimand_may_read_two_predictors():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"y": rng.normal(1, 0.7, 900), "cluster": np.arange(900) % 30})
    mean, variance = data["y"].mean(), data["y"].var(ddof=0)
    expected = np.exp(mean + variance / 2)
    found = LogModel("y ~ 1", data).fit_map().prevalence().iloc[0]
    assert_allclose(found[["estimate", "sd"]], [expected, expected * np.sqrt((variance + variance**2 / 2) / 900)], 1e-6)
    fit = LogModel("y ~ s(cluster, bs='re')", data).fit_map(smoothing={"s(cluster)": 25.0})
    level, log_sd = fit.summary().loc[["outcome:(Intercept)", "scale:(Intercept)"], "estimate"]
    absent = fit.prevalence(data=pd.DataFrame({"people": [1.0]}), weights="people")
    assert_allclose(absent["estimate"], np.exp(level + 1 / 25 / 2 + np.exp(2 * log_sd) / 2))
