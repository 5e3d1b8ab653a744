"""The graph and the mode share one likelihood, and NUTS finds the graph's posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytensor.graph import clone_replace
from scipy import special, stats

import bayessel as bs
from bayessel.engines import nuts
from bayessel.selection import graph as graphs
from bayessel.selection.likelihood import Evaluation
from bayessel.selection.pilot import pilot
from bayessel.selection.simulate import simulate_survey

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.ConvergenceWarning")
QUICK = {"draws": 250, "tune": 200, "chains": 2, "cores": 1, "progress": False}
SLOW_MODE = "FAST_COMPILE"


def variants(model):
    yield model
    yield model.replace(copula="N", links=("logit", "cloglog"), dependence="~ rural + s(age, k=4)", weighted_fit=True)
    yield model.replace(tau=-0.4, selection="consent ~ rural:province + factor(age) + s(interviewer, bs='re', by=age)")
    yield model.imputation()


def test_graph_likelihood_and_gradient_equal_the_modes(model):
    for variant in variants(model):
        graph = variant.to_pymc()
        beta = pt.dvector(shape=(variant._survey.width,))
        response = clone_replace(graph["response"], {graph["beta"]: beta})
        total = pm.logp(response, graph.rvs_to_values[graph["response"]]).sum()
        at = 0.1 * np.random.default_rng(0).standard_normal(variant._survey.width) / variant._survey.sizes
        value, gradient = pytensor.function([beta], [total, pt.grad(total, beta)], mode=SLOW_MODE)(at)
        expected = Evaluation(variant._likelihood, False, at)
        assert_allclose(value, expected.loglik, rtol=1e-11)
        assert_allclose(gradient, expected.gradient, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("dense", [400, 30])
def test_samplers_graph_is_the_users_graph(model, monkeypatch, dense):
    monkeypatch.setattr(graphs, "_DENSE", dense)
    priors = {
        "outcome:rural": {"dist": "StudentT", "nu": 3, "sigma": 1},
        "selection:rural": {"dist": "Laplace", "b": 1},
        "outcome:s(age)": {"dist": "Exponential", "lam": 2},
    }
    model = model.replace(priors=priors, tau=-0.3 if dense == 30 else None)
    fused = graphs.fused_graph(model._likelihood, model._survey_priors, pilot(model._likelihood, model._survey_priors))
    rng, found = np.random.default_rng(0), []
    point = [0.5 * rng.standard_normal(rv.type.shape) for rv in fused.free_RVs]
    for graph in (fused, model.to_pymc()):
        logp = graph.logp()
        found.append(
            pytensor.function(graph.value_vars, [logp, *pt.grad(logp, graph.value_vars)], mode=SLOW_MODE)(*point)
        )
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)

    whitening, sigma = graph.rvs_to_transforms[graph["centred"]], pt.constant(rng.uniform(0.05, 1, len(point[-1])))
    value = pt.dvector()
    forth = whitening.backward(value, sigma)
    move = pytensor.function([value], forth, mode=SLOW_MODE)
    assert_allclose(whitening.forward(forth, sigma).eval({value: point[-1]}, mode=SLOW_MODE), point[-1], atol=1e-8)
    jacobian = np.array([move(point[-1] + step) - move(point[-1] - step) for step in 1e-3 * np.eye(len(point[-1]))])
    expected = np.linalg.slogdet(jacobian / 2e-3)[1]
    assert_allclose(whitening.log_jac_det(value, sigma).eval(mode=SLOW_MODE), expected, rtol=1e-8)


def test_gaussian_priors_equal_the_penalty(model, mode):
    graph, survey, precisions = model.to_pymc(), model._survey, mode._mode.extra["precisions"]
    prior = clone_replace(graph["centred"], {graph["sd"]: pt.as_tensor(precisions**-0.5)})
    at = mode._mode.estimate * (survey.penalty_index >= 0)
    change = (pm.logp(prior, at) - pm.logp(prior, 0 * at)).sum().eval(mode=SLOW_MODE)
    assert_allclose(change, -0.5 * np.r_[precisions, 0][survey.penalty_index] @ at**2)


def test_nuts_matches_numerical_integration():
    counts = {0: (30, 58, 12), 1: (8, 66, 26)}
    rows = [
        (z, event > 0, [np.nan, 0, 1][event])
        for z, row in counts.items()
        for event, n in enumerate(row)
        for _ in range(n)
    ]
    data = pd.DataFrame(rows, columns=["z", "consent", "hiv"])
    model = bs.SelectionModel(selection="consent ~ factor(z) - 1", outcome="hiv ~ 1", data=data, copula="F")
    axes = (
        np.linspace(-0.2, 1.3, 25),
        np.linspace(0.6, 2.3, 25),
        np.linspace(-1.6, 0.3, 45),
        np.linspace(-19.9, 20.1, 61),
    )
    a0, a1, b, theta = np.meshgrid(*axes, indexing="ij", sparse=True)
    log_density, v = -0.5 * ((a0**2 + a1**2 + b**2) / 1.5**2 + theta**2 / 6**2), special.ndtr(b)
    for a, (refused, negative, positive) in zip((a0, a1), counts.values(), strict=True):
        u = special.ndtr(a)
        both = -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
        log_density = log_density + refused * np.log1p(-u) + negative * np.log(u - both) + positive * np.log(both)
    weights = special.softmax(log_density)
    table = model.sample(10_000, seed=1, cores=1, progress=False).summary()
    for name, values in (("prevalence", v), ("theta", theta)):
        mean, row = (weights * values).sum(), table.loc[name]
        assert abs(row["estimate"] - mean) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])
        assert_allclose(row["sd"], np.sqrt((weights * (values - mean) ** 2).sum()), rtol=0.06)


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(seed=1, **QUICK)


def test_same_seed_same_draws_and_new_data_compiles_nothing(model, posterior):
    compiled = set(nuts._compiled)
    other = model.replace(data=simulate_survey(5, people=3000, prevalence=0.05).data).sample(seed=1, **QUICK)
    assert other.prevalence()["upper"].iloc[0] < 0.1
    assert set(nuts._compiled) == compiled
    assert model.sample(seed=1, **QUICK | {"cores": 2}).idata["posterior"].equals(posterior.idata["posterior"])


def test_short_chains_are_flagged(model):
    with pytest.warns(bs.ConvergenceWarning, match="effective sample size"):
        assert not model.sample(seed=1, **QUICK | {"draws": 20}).converged


def test_pymc_can_use_the_graph(model, posterior, survey):
    graph, few = model.to_pymc(), posterior.idata.isel(draw=slice(20))
    pointwise = pm.compute_log_likelihood(few, model=graph, extend_inferencedata=False, progressbar=False)["response"]
    assert_allclose(pointwise, posterior._log_likelihood()[:, :20], atol=1e-10)
    repeats = pm.sample_posterior_predictive(few, graph, random_seed=1, progressbar=False)["posterior_predictive"][
        "response"
    ]
    assert_allclose(
        [(repeats == 0).mean(), (repeats == 2).mean()],
        [1 - survey["consent"].mean(), (survey["hiv"] == 1).mean()],
        atol=0.005,
    )
    prior = pm.sample_prior_predictive(300, graph, var_names=["sd", "beta"], random_seed=1)["prior"]
    assert stats.kstest(prior["sd"].to_numpy().ravel(), stats.halfnorm(scale=0.5).cdf).pvalue > 0.001


def test_loo_is_near_aic(posterior, mode):
    # The two estimate the same thing, and differ by far less than the number of parameters.
    assert abs(posterior.loo().elpd + mode.aic / 2) < 0.15 * mode.edf
    with pytest.raises(bs.InputError, match="use aic"):
        mode.loo()


@pytest.mark.parametrize("data", [True, False])
def test_saved_posterior(posterior, tmp_path, data):
    posterior.save(tmp_path / "fit.nc", data=data)
    loaded = bs.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.summary(), posterior.summary())
    assert_frame_equal(loaded.prevalence("province"), posterior.prevalence("province"))
    assert ("observed_data" in loaded.idata.children) == data
