"""Every fit's idata holds the graph's free variables, so that PyMC's own tools read the fit and not the prior."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayessel as bs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")]
UNCOMPILED = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
ADDITIVE = ["selection", "varying", "fixed", "imputation", "binomial", "dispersed"]
FITS = [(name, engine) for name in [*ADDITIVE, "iid", "sar", "bym2"] for engine in ("map", "laplace")]
FITS += [("icar", "laplace"), ("linked", "laplace"), ("cohort", "map"), ("normal", "map")]


def recomputed(fit, count=30):
    """Some draws, and the graph's Deterministics as PyMC finds them from the free variables alone."""
    graph, draws = fit.model.to_pymc(), fit.idata["posterior"].to_dataset().isel(draw=slice(count))
    free = draws[[variable.name for variable in graph.free_RVs]]
    return draws, pm.compute_deterministics(free, model=graph, **UNCOMPILED)


@pytest.mark.parametrize(("name", "engine"), FITS)
def test_the_free_variables_give_back_the_fits_draws(fit_of, name, engine):
    draws, found = recomputed(fit_of(name, engine))
    shared = [variable for variable in found.data_vars if variable in draws]
    assert len(shared) >= 3
    # Where sigma is zero, a field cannot give back an area's own error.
    kept = (draws["sigma"][0] > 0).to_numpy() if name == "sar" else slice(None)
    for variable in shared:
        # A BYM2 term's share goes through a table of 40 pieces.
        tolerance = 0.01 if (name, variable) == ("binomial", "sd") else 1e-5
        assert_allclose(found[variable][0, kept], draws[variable][0, kept], tolerance, 1e-6, err_msg=variable)


def test_an_icar_field_at_the_mode_loses_only_its_level(fit_of):
    """The mode widens each area's errors to its MSE, one by one, so they do not sum to zero as a field does."""
    draws, found = recomputed(fit_of("icar", "map"))
    gaps = (found["theta"] - draws["theta"])[0, (draws["sigma"][0] > 0).to_numpy()].drop_sel(area="Likoma")
    assert np.ptp(gaps.to_numpy(), axis=1).max() < 1e-8
    assert abs(gaps).max() < draws["theta"].std(("chain", "draw")).min() / 2


def test_a_modes_draws_beyond_the_prior_are_kept(model_of):
    fit = model_of("selection").replace(priors={"tau": pm.Uniform.dist(-0.2, -0.1)}).fit_map()
    draws, found = recomputed(fit, 200)
    assert (draws["tau"] < -0.2).any() and (draws["tau"] > -0.1).any()
    assert_allclose(found["beta"], draws["beta"], atol=1e-5)


@pytest.mark.parametrize("name", ["varying", "dispersed"])
def test_pymcs_log_likelihood_of_a_laplace_fit_is_the_fits(fit_of, name):
    fit = fit_of(name, "laplace")
    few = fit.idata.isel(draw=slice(10))
    found = pm.compute_log_likelihood(few, model=fit.model.to_pymc(), extend_inferencedata=False, **UNCOMPILED)
    assert_allclose(found["response"], fit.to_arviz()["log_likelihood"]["response"][:, :10], atol=1e-5)


@pytest.mark.filterwarnings("error::pymc.exceptions.ImplicitFreezeWarning")
@pytest.mark.parametrize("engine", ["map", "laplace"])
def test_pymc_replicates_the_data_and_not_the_prior(fit_of, engine):
    fit = fit_of("fixed", engine)
    few, seen = fit.idata.isel(draw=slice(100)), fit.model.arguments["data"]
    found = pm.sample_posterior_predictive(few, fit.model.to_pymc(), random_seed=1, **UNCOMPILED)
    codes = found["posterior_predictive"]["response"]
    # The standard error of either share is about 0.0015.
    assert_allclose(
        [(codes == 0).mean(), (codes == 2).mean()], [1 - seen["consent"].mean(), (seen["hiv"] == 1).mean()], atol=0.006
    )


def test_the_mixing_variables_have_their_priors_where_the_data_say_nothing():
    rng = np.random.default_rng(0)
    people = bs.load_example("survey").head(300).assign(a=rng.normal(size=300), b=rng.normal(size=300))
    priors = {"outcome:a": pm.StudentT.dist(nu=5, sigma=1e-4), "outcome:b": pm.Laplace.dist(0, 1e-4)}
    fit = bs.ImputationModel("hiv ~ a + b", data=people, priors=priors).fit_laplace(draws=2000)
    beta, view = fit.coefficient_draws.values, fit._graph_view()
    beta[:, 1], beta[:, 2] = 1e-4 * rng.standard_t(5, 2000), rng.laplace(0, 1e-4, 2000)
    found = view.free_variables(rng)
    assert stats.kstest(found["student_precision"][1].ravel(), stats.gamma(2.5, scale=0.4).cdf).pvalue > 0.001
    assert stats.kstest(found["laplace_variance"][1].ravel(), stats.expon(scale=2).cdf).pvalue > 0.001


def test_a_bym2_field_is_the_samplers(fit_of):
    """NUTS draws the field, and the Laplace engine only the whole effect."""
    exact = fit_of("bym2", "laplace").model.sample(500, 300, seed=1, cores=1, progress=False).idata["posterior"]
    found = fit_of("bym2", "laplace").model.fit_laplace().idata["posterior"]
    over = ("chain", "draw")
    assert abs(found["field"].mean(over) - exact["field"].mean(over)).max() < 0.15
    assert_allclose(found["field"].std(over), exact["field"].std(over), rtol=0.12)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["selection-map", "selection-nuts", "smallarea-nuts"])
def test_saved_fits_of_every_format_have_them(version, name):
    draws, found = recomputed(bs.load(Path(__file__).parents[1] / f"saved/format-{version}/{name}-records.nc"), 5)
    assert_allclose(found["prevalence"], draws["prevalence"], atol=1e-5)
