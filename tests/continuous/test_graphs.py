"""The graphs of continuous outcomes and of treatments, and NUTS beside nested Laplace."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph import clone_replace

import bayessel as bs
from bayessel.model.likelihood import Evaluation

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")]
assert_same_density = runpy.run_path(str(Path(__file__).parents[1] / "workflow/test_jax.py"))["assert_same_density"]


@pytest.fixture(params=["normal", "lognormal", "gamma", "imputation", "treatment"])
def variant(request, plain, treatment):
    if request.param == "normal":
        women = plain.arguments["data"]
        centred = women.assign(ferritin=women["ferritin"] - women["ferritin"].dropna().iloc[0])
        return plain.replace(margin="normal", data=centred, weighted_fit=True)
    if request.param == "lognormal":
        return plain.replace(margin="lognormal", copula="C90", tau=-0.2, links="logit")
    return {"gamma": plain, "imputation": plain.imputation(), "treatment": treatment}[request.param]


def test_the_graph_has_the_modes_likelihood_and_the_fits_answer(variant):
    graph, fit = variant.to_pymc(), variant.fit_map()
    at = fit.coefficient_draws.values[0]
    beta = pt.dvector(shape=at.shape)
    response, answer = clone_replace([graph["response"], graph[fit.quantity]], {graph["beta"]: beta})
    total = pm.logp(response, graph.rvs_to_values[graph["response"]]).sum()
    found = pytensor.function([beta], [total, pt.grad(total, beta), answer], mode="FAST_COMPILE")(at)
    expected = Evaluation(variant.specification.likelihood, False, at)
    assert_allclose(found[0], expected.loglik, rtol=1e-11)
    assert_allclose(found[1], expected.gradient, rtol=1e-8, atol=1e-8)
    assert_allclose(found[2], fit.draws()[0], rtol=1e-9)


def test_under_jax(variant):
    assert_same_density(variant.to_pymc())


def test_pymc_simulates_what_the_fit_does(variant):
    fit = variant.fit_laplace(draws=200)
    ours = fit.to_arviz(predictive=True)["posterior_predictive"]["response"].to_numpy()[0]
    found = pm.sample_posterior_predictive(fit.idata, variant.to_pymc(), random_seed=1, progressbar=False)
    theirs, seen = found["posterior_predictive"]["response"].to_numpy()[0], variant.specification.response.observed()
    for statistic in (lambda values: np.mean(values == 0, axis=-1), lambda values: np.mean(values, axis=-1)):
        spread = statistic(ours).std() + 1e-12
        assert statistic(theirs).mean() == pytest.approx(statistic(ours).mean(), abs=0.4 * spread)
        assert statistic(seen) == pytest.approx(statistic(ours).mean(), abs=3 * spread)
    other = variant.to_pymc(data=variant.arguments["data"].head(20))
    assert other["response"].type.shape[0] in (None, len(seen[: (variant.specification.response.used < 20).sum()]))


@pytest.mark.parametrize("name", ["normal", "gamma", "treatment"])
def test_nuts_agrees_with_nested_laplace(model, treatment, name):
    if name == "gamma":
        model = model.replace(outcome="ferritin ~ rural + pregnant + s(province, bs='mrf')", margin="gamma")
    model = treatment if name == "treatment" else model.replace(data=model.arguments["data"].head(1500))
    nuts = model.sample(500, chains=2, seed=1, cores=1, progress=False)
    table = bs.compare(laplace=model.fit_laplace(), nuts=nuts, table="parameters").loc[[nuts.quantity, "tau"]]
    assert nuts.diagnostics().loc["share of divergent draws", "ok"]
    assert table["gap", "laplace"].abs().max() < 0.3
    assert_allclose(table["sd", "laplace"], table["sd", "nuts"], rtol=0.2)
    assert np.isfinite(nuts.loo().elpd)
