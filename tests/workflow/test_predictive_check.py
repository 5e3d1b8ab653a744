"""Each family's predictive check passes data from its model, and finds the fault that it is there for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.rtm.simulate import simulate_normal

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
COLUMNS = ["n", "observed", "estimate", "sd", "lower", "upper", "p_value"]


def test_counts_that_cluster_have_too_many_rows_with_no_cases():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"arm": np.arange(300) % 2, "n": 25, "cases": rng.binomial(25, rng.beta(0.6, 5, 300))})
    table.loc[0, ["n", "cases"]] = 0
    plain = bs.BinomialModel("cases ~ arm", data=table, trials="n")
    found, sums = plain.fit_map().predictive_check("arm"), table.groupby("arm").sum()
    assert list(found.columns) == COLUMNS
    assert_allclose(found.loc["positivity", ["n", "observed"]], np.c_[sums["n"], sums["cases"] / sums["n"]])
    assert_allclose(found.loc["rows with no cases", "estimate"], (1 - sums["cases"] / sums["n"]) ** 25, atol=0.01)
    assert (found.loc["rows with no cases", "p_value"] < 0.005).all()
    dispersed = plain.replace(dispersion="~ 1").fit_laplace(draws=500)
    assert (dispersed.predictive_check("arm")["p_value"] > 0.05).all()
    assert len(dispersed.plot_predictive_check().axes) == 2


def test_small_areas_show_an_outlier_and_a_missing_region():
    rng, north = np.random.default_rng(0), np.arange(120) < 40
    table = pd.DataFrame({"id": range(120), "north": north, "y": rng.normal(north, 0.5), "v": 0.09})
    table.loc[119, "y"], table.loc[118, "y"] = 3.5, np.nan
    model = bs.FayHerriot("y ~ north", data=table, area="id", variance="v")
    found = model.fit_laplace(draws=1000).predictive_check().loc["direct estimate"]
    assert found["p_value"].idxmin() == 119 and 118 not in found.index and (found["p_value"] < 0.05).sum() < 12
    assert_allclose(found["sd"], np.std(table["y"] - table.groupby("north")["y"].transform("mean")), rtol=0.12)
    assert (model.fit_map().predictive_check("north")["p_value"] > 0.5).all()
    assert (model.replace(formula="y ~ 1").fit_map().predictive_check("north")["p_value"] < 0.01).all()


@pytest.mark.parametrize(("name", "engine"), [("bym2", "laplace"), ("sar", "map"), ("counted", "map")])
def test_it_is_on_the_datas_scale_and_plots(fit_of, name, engine):
    fit = fit_of(name, engine)
    found = fit.predictive_check()
    assert list(found.columns) == COLUMNS and found[["observed", "lower", "upper"]].stack().between(0, 1).all()
    assert (found["p_value"] > 0.002).all() and fit.plot_predictive_check().axes


@pytest.mark.parametrize("lasting", [0.0, 1.5])
def test_a_cohort_with_lasting_differences_has_too_many_constant_people(lasting):
    rng = np.random.default_rng(0)
    x = rng.random((2500, 6)) < special.expit(rng.normal(0, lasting, (2500, 1)))
    visits = pd.DataFrame(1 * x[x[:, 0]]).rename_axis(index="id", columns="visit").stack().rename("x").reset_index()
    visits = visits[(visits["visit"] == 0) | (rng.random(len(visits)) < 0.9)]
    screening = {"screened": 2500, "screened_positive": int(x[:, 0].sum())}
    fit = bs.RegressionToMean(data=visits, id="id", visit="visit", x="x", **screening).fit_map(bootstrap=0)
    found = fit.predictive_check()
    assert_allclose(found.loc["x", "observed"], visits.groupby("visit")["x"].mean()[1:])
    assert (found.loc[("same answer at every visit", "x"), "p_value"] < 0.01) == (lasting > 0)
    with pytest.raises(bs.InputError, match="no groups"):
        fit.predictive_check("visit")


@pytest.mark.parametrize("design", ["truncated", "complete"])
def test_the_normal_model_sees_a_spread_that_grows(design):
    truth, rng = {"mu": 130, "sigma": 16, "rho": 0.7, "gamma": 0.6}, np.random.default_rng(0)
    arguments = simulate_normal(truth, rng, screened=2500, threshold=135, design=design)
    assert (bs.NormalRegressionToMean(**arguments).fit_map(bootstrap=0).predictive_check()["p_value"] > 0.005).all()
    table = arguments["data"]
    table["after"] += (table["before"] > 150) * rng.normal(0, 12, len(table))
    found = bs.NormalRegressionToMean(**arguments).fit_map(bootstrap=0).predictive_check()
    assert found.loc[("sd of after", "treated, high third"), "p_value"] < 0.005
