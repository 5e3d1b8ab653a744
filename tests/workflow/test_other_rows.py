"""`to_pymc(data=)`: PyMC's own tools predict for other rows what the fit does."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayessel as bs

pytestmark = pytest.mark.slow
UNCOMPILED = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def predicted(fit, graph, *names, count=50):
    few = fit.idata.isel(draw=slice(count))
    found = pm.sample_posterior_predictive(few, graph, var_names=names, random_seed=1, **UNCOMPILED)
    return [found["posterior_predictive"][name].to_numpy()[0] for name in names]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["selection", "varying", "imputation"])
def test_people_without_results_get_the_fits_prevalence(fit_of, name):
    fit = fit_of(name, "laplace")
    young = fit.model.arguments["data"].query("age < 22 and province != 'Lusaka'").drop(columns=["hiv", "consent"])
    graph = fit.model.to_pymc(data=young, weights="weight")
    prevalence, response = predicted(fit, graph, "prevalence", "response")
    assert_allclose(prevalence, fit.draws(data=young, weights="weight")[:50, 0], atol=1e-6)
    assert response.shape == (50, len(young)) and not graph.observed_RVs


@pytest.mark.parametrize(("name", "rows"), [("varying", slice(40, 43)), ("binomial", slice(5)), ("iid", slice(3, 9))])
@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
def test_held_out_rows_have_their_log_likelihood(fit_of, name, rows):
    fit = fit_of(name, "laplace")
    few, options = fit.idata.isel(draw=slice(5)), {"extend_inferencedata": False, **UNCOMPILED}
    table = fit.model.arguments["data"]
    whole, part = (
        pm.compute_log_likelihood(few, model=fit.model.to_pymc(data=data), **options).to_dataarray()[0]
        for data in (None, table.iloc[rows][::-1])
    )
    assert_allclose(part[..., ::-1], whole[..., rows], atol=1e-8)


def test_a_census_is_averaged_over_what_it_lacks(fit_of):
    fit = fit_of("linked", "laplace")
    census = pd.DataFrame({"age": [20, 35], "rural": [1, 0], "people": [700, 300]})
    (prevalence,) = predicted(fit, fit.model.to_pymc(data=census, weights="people"), "prevalence")
    assert_allclose(prevalence, fit.draws(data=census, weights="people")[:50, 0], atol=1e-6)
    with pytest.warns(bs.BayesselWarning, match="each row counts alike"):
        fit.model.to_pymc(data=census)


def test_a_new_places_effects_come_from_the_prior_and_are_linked(fit_of):
    model = fit_of("linked", "laplace").model
    person = model.arguments["data"].head(1).assign(province="Elsewhere")
    with pytest.warns(bs.BayesselWarning, match="'Elsewhere', which the fit has not seen"):
        graph = model.to_pymc(likelihood=False, data=person)
    sds = np.where(pd.Index(graph.coords["smooth"]) == "selection:s(province)", 2.0, 0.5)
    graph = pm.do(graph, {"sd": sds, "loading": np.array([-0.75]), "beta": np.zeros(len(graph.coords["coefficient"]))})
    etas = pm.draw([graph["eta_selection"], graph["eta_outcome"]], 2000, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(np.cov(np.hstack(etas).T), [[4, -3], [-3, 0.25 + 2.25]], rtol=0.1)


@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
def test_small_areas_keep_their_own_effects(fit_of):
    fit = fit_of("iid", "laplace")
    table, draws = fit.model.arguments["data"], fit.idata["posterior"].isel(chain=0, draw=slice(400))
    moved = table.iloc[[0, 0, 0]].assign(region=["South", "North", "South"], district=["Balaka", "Balaka", "New"])
    (theta,) = predicted(fit, fit.model.to_pymc(likelihood=False, data=moved), "new_theta", count=400)
    assert_allclose(theta[:, 0], draws["theta"][:, 0], atol=1e-8)
    effect = draws["region"].to_pandas()
    assert_allclose(theta[:, 1] - theta[:, 0], effect["North"] - effect["South"], atol=1e-8)
    assert theta[:, 2].std() > theta[:, 0].std()
    with pytest.raises(bs.InputError, match="'New' is not among the model's areas"):
        fit_of("bym2", "laplace").model.to_pymc(data=moved)


def test_another_cohort_keeps_the_priors(model_of):
    model = model_of("normal")
    other = model.arguments["data"].head(300)
    graph = model.to_pymc(data=other)
    assert len(graph.coords["record"]) == 300 and model.replace(data=other).priors != model.priors
    assert pm.logp(graph["mu"], 100.0).eval() == pm.logp(model.to_pymc()["mu"], 100.0).eval()
    with pytest.raises(bs.InputError, match="from counts has no rows"):
        model_of("counted").to_pymc(data=other)


def test_such_a_graph_is_not_fitted(model_of):
    model = model_of("imputation")
    with pytest.raises(bs.InputError, match=r"replace\(data"):
        model.sample(graph=model.to_pymc(data=model.arguments["data"]))
    with pytest.raises(bs.InputError, match="names a column of data="):
        model.to_pymc(weights="weight")
