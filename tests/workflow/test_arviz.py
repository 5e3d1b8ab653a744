"""ArviZ's plots, LOO-PIT and prior sensitivity, for every family and engine."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayessel as bs
from bayessel.results import leave_one_out

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
FITS = [
    ("selection", "laplace"),
    ("average", "laplace"),
    ("dispersed", "laplace"),
    ("bym2", "laplace"),
    ("iid", "map"),
    ("cohort", "nuts"),
    ("truncated", "nuts"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "engine"), FITS)
def test_predictive_groups_serve_arviz(fit_of, name, engine):
    fit = fit_of(name, engine)
    tree = fit.to_arviz(predictive=True)
    ((variable, seen),) = tree["observed_data"].data_vars.items()
    before, after = (tree[group][variable] for group in ("prior_predictive", "posterior_predictive"))
    assert before.dims == after.dims == ("chain", "draw", *seen.dims)
    means = [values.mean(seen.dims) for values in (before, after)]
    assert abs(means[1].mean() - seen.mean()) < means[1].std() < means[0].std() / 2
    assert ("log_prior" in tree.children) == (engine != "map") and "prior" not in fit.idata.children
    few = tree.isel({seen.dims[0]: slice(30)}, missing_dims="ignore")
    pit = az.loo_pit(few)[variable]
    assert pit.shape == few["observed_data"][variable].shape and ((pit >= 0) & (pit <= 1)).all()
    for group in ("prior_predictive", "posterior_predictive"):
        az.plot_ppc_dist(few, group=group, num_samples=3, kind="ecdf")
    az.plot_prior_posterior(
        tree, var_names=next(own for own in ("tau", "beta", "alpha2", "rho") if own in tree["prior"])
    )
    plt.close("all")


@pytest.mark.slow
def test_the_prior_of_an_average_is_its_prior_on_tau(fit_of):
    fit = fit_of("average", "laplace")
    tau = fit.to_arviz(predictive=True)["prior"]["tau"].to_numpy().ravel()
    assert stats.kstest(tau, stats.uniform(-0.85, 1.7).cdf).pvalue > 0.001


@pytest.mark.slow
def test_small_area_loo_pit_is_uniform_when_the_model_holds():
    """Replicates that were given each area's own estimate would put nearly every value near a half."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(150), "y": rng.normal(0, 1.05, 150), "v": 0.1})
    tree = bs.FayHerriot("y ~ 1", data=table, area="id", variance="v").fit_laplace(draws=1000).to_arviz(predictive=True)
    assert_allclose(
        az.loo_pit(tree)["direct"], stats.norm(table["y"].mean(), table["y"].std()).cdf(table["y"]), atol=0.06
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [{}, {"tau": pm.Uniform.dist(-0.3, 0.1)}, {"tau": pm.Normal.dist(0, 0.1)}, {"odds_ratio": pm.LogNormal.dist(0, 1)}],
)
def test_prior_sensitivity_of_an_average_is_a_number(model_of, prior):
    tree = model_of("average").replace(priors=prior).fit_laplace(draws=2000).to_arviz()
    assert all(np.isfinite(values).all() for values in tree["log_prior"].data_vars.values())
    assert az.psense_summary(tree, var_names=["prevalence"])["prior"].astype(float).iloc[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "engine"), [("imputation", "laplace"), ("iid", "laplace"), ("cohort", "nuts")])
def test_the_quick_loo_of_a_fit_is_arvizs(fit_of, name, engine):
    fit = fit_of(name, engine)
    found, expected = fit.loo_scores, fit.loo()
    assert_allclose([found.elpd, found.se, found.p], [expected.elpd, expected.se, expected.p], rtol=1e-9)
    assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(40, 600), st.floats(0.2, 1.5), st.floats(0.01, 3))
def test_the_quick_loo_is_arvizs(seed, draws, efficiency, spread):
    rng = np.random.default_rng(seed)
    mu, y = spread * rng.standard_t(5, (1, draws, 1)), rng.normal(size=4)[[0, 1, 0, 2, 3]]
    values = xr.DataArray(stats.norm.logpdf(y, mu), dims=("chain", "draw", "row"))
    posterior = xr.Dataset({"mu": (("chain", "draw"), mu[..., 0])})
    found, expected = leave_one_out.scores(values, efficiency), leave_one_out.arviz_loo(values, posterior, efficiency)
    assert_allclose(found.elpd_i, expected.elpd_i, rtol=1e-7)
    assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-6)
