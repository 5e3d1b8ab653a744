"""Graphs that a user has extended, and ArviZ on a posterior."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayessel as bs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]
QUIET = {"seed": 1, "cores": 1, "progress": False}


@pytest.fixture(scope="module")
def model(toy):
    return toy.model("iid", toy.data(0), "y ~ s(x, k=4)")


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(**QUIET)


def test_a_likelihood_written_by_hand_gives_the_models_posterior(model, posterior, toy, tmp_path):
    seen = toy.data(0).dropna()
    with model.to_pymc(likelihood=False) as graph:
        pm.Normal("mine", graph["theta"][seen["id"].to_numpy()], seen["v"].to_numpy() ** 0.5, observed=seen["y"])
    fit = model.sample(graph=graph, **QUIET)
    found, expected = fit.estimates(), posterior.estimates()
    assert fit.converged and fit.idata["posterior"]["s(x)"].shape == (4, 1000, 24)
    # With an ESS of 2,000 each, a difference of two means has a Monte Carlo error of 0.032 sd.
    assert (np.abs(found["estimate"] - expected["estimate"]) < 0.13 * expected["sd"]).all()
    assert found["shrinkage"].isna().all() and list(fit.to_arviz()["log_likelihood"].data_vars) == ["mine"]
    for ask in (fit.residuals, fit.moran):
        with pytest.warns(bs.BayesselWarning, match="model's own likelihood"):
            ask()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").estimates(), found)


def test_a_graph_must_keep_what_the_fit_reads(model):
    with pytest.raises(bs.InputError, match="graph has no 'sigma'"):
        model.sample(graph=pm.do(model.to_pymc(), {"sigma": 1.0}, make_interventions_shared=False), **QUIET)


def test_arviz_works_on_a_posterior(model, posterior):
    tree, other = posterior.to_arviz(), model.replace(df="df").sample(200, 300, **QUIET).to_arviz()
    summary = az.summary(tree, round_to="none")
    assert_allclose(summary.loc["sigma2", "mean"], posterior.summary().loc["sigma2", "estimate"])
    assert_allclose(az.loo(tree).elpd, posterior.loo().elpd)
    assert set(az.compare({"known": tree, "modelled": other}).index) == {"known", "modelled"}
    az.diagnose(tree)
    assert np.isfinite(az.psense_summary(tree).loc["sigma", ["prior", "likelihood"]].astype(float)).all()

    graph = model.replace(df="df").to_pymc()
    options = {"model": graph, "extend_inferencedata": False, "progressbar": False}
    assert_allclose(other["log_likelihood"]["direct"], pm.compute_log_likelihood(other, **options)["direct"])
    expected = pm.stats.compute_log_prior(other, var_names=["beta", "sigma", "smooth_sd"], **options)
    assert set(other["log_prior"].data_vars) == set(expected.data_vars)
    for name in expected.data_vars:
        assert_allclose(other["log_prior"][name], expected[name])
