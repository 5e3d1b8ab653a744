"""`pm.do` on a term's effect, on tau or on an added term reaches the likelihood and the fit's answers."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import bayessel as bs
from bayessel.engines.nuts.added_terms import changed_in_likelihood
from bayessel.engines.nuts.density import simplified
from bayessel.model.interventions import restore_names
from bayessel.tracing import Checked

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayessel.ConvergenceWarning")]
QUICK = {"draws": 300, "tune": 200, "chains": 2, "cores": 1, "seed": 1, "progress": False}


def drawn(graph, *names):
    """The same draw from the prior, whatever was replaced downstream of its free variables."""
    restore_names(graph)
    point = graph.initial_point(0)
    rng = np.random.default_rng(0)
    point = {name: value + 0.3 * rng.standard_normal(value.shape) for name, value in sorted(point.items())}
    outputs = graph.replace_rvs_by_values([graph[name] for name in names])
    return graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")(point)


def test_an_effect_moves_each_rows_predictor_by_its_own_level(model_of):
    model = model_of("imputation")
    graph, people = model.to_pymc(), model.arguments["data"]
    ages, provinces = np.array(graph.coords["age"]), list(graph.coords["province"])
    given = {
        "outcome:factor(rural)": (np.array([0.4, -1.0]), people["rural"]),
        "outcome:s(province)": (np.arange(len(provinces)) ** 2 / 50, people["province"].map(provinces.index)),
        "outcome:s(age)": (0.02 * ages, np.searchsorted(ages, people["age"])),
    }
    for name, (values, level) in given.items():
        eta, effect = drawn(graph, "eta_outcome", name)
        (changed,) = drawn(pm.do(graph, {name: values}), "eta_outcome")
        assert_allclose(changed, eta + (values - effect)[level], atol=1e-7, err_msg=name)
    with pytest.raises(ValueError, match=r"outcome:s\(age\) cannot take the shape"):
        drawn(pm.do(graph, {"outcome:s(age)": 1.0 * (ages == 30)}), "eta_outcome")


@pytest.mark.parametrize("name", ["selection", "varying", "fixed"])
def test_tau_and_theta_set_the_dependence(model_of, name):
    graph, copula = model_of(name).to_pymc(), model_of(name).specification.joining
    (before,) = drawn(graph, "eta_dependence")
    for tau in (-0.8, -0.35, -0.02, 0.0):
        eta, theta = drawn(pm.do(graph, {"tau": np.float64(tau)}), "eta_dependence", "theta")
        assert_allclose([copula.tau(eta).mean(), copula.theta(eta).mean()], [tau, theta], atol=1e-5)
        assert np.ptp(eta - before) < 1e-9
    theta = -2.5 if name == "selection" else -0.4
    assert_allclose(copula.theta(drawn(pm.do(graph, {"theta": theta}), "eta_dependence")[0]).mean(), theta, atol=1e-5)
    with pytest.raises(ValueError, match="cannot reach the tau"):
        drawn(pm.do(graph, {"tau": 0.5 if name == "selection" else 1.5}), "eta_dependence")


@pytest.mark.parametrize("name", ["varying", "iid"])
def test_a_graph_that_is_left_alone_pays_nothing(model_of, name):
    def checks(values):
        return [own for own in ancestors(values) if own.owner and type(own.owner.op) is Checked]

    logp = model_of(name).to_pymc().logp()
    assert checks([logp]) and not checks(simplified([logp]))


def test_a_small_area_effect_reaches_theta(model_of):
    model = model_of("icar")
    graph, table = model.to_pymc(), model.arguments["data"]
    values, level = np.array([1.0, 0.0, -2.0]), table["region"].map(list(graph.coords["region level"]).index)
    point = pm.draw(graph.free_RVs, random_seed=1, mode="FAST_COMPILE")
    fixed = {variable.name: value for variable, value in zip(graph.free_RVs, point, strict=True)}
    theta, effect = pm.draw([pm.do(graph, fixed)[name] for name in ("theta", "region")], mode="FAST_COMPILE")
    changed = pm.do(graph, fixed | {"region": values, "added_theta": np.arange(len(table)) / 10})
    expected = theta + (values - effect)[level] + np.arange(len(table)) / 10
    assert_allclose(pm.draw(changed["theta"], mode="FAST_COMPILE"), expected, atol=1e-7)


def test_sampling_with_tau_replaced_is_the_model_with_tau_fixed(model_of):
    free = model_of("fixed").replace(tau=None, selection="consent ~ rural", outcome="hiv ~ 1")
    fit = free.sample(graph=pm.do(free.to_pymc(), {"tau": -0.5}), **QUICK)
    found, expected = (
        each.prevalence(among="untested").iloc[0] for each in (fit, free.replace(tau=-0.5).fit_laplace())
    )
    assert abs(found["estimate"] - expected["estimate"]) < 0.25 * expected["sd"]
    assert_allclose(fit.dependence()[["lower", "upper"]], -0.5, atol=1e-4)


@pytest.fixture(scope="module")
def sites():
    rng, site = np.random.default_rng(1), np.arange(400) % 2
    people = pd.DataFrame({"site": site, "y": 1 * (rng.random(400) < np.where(site, 0.6, 0.1))})
    return bs.ImputationModel("y ~ 1", data=people, link="logit"), people


def test_an_added_term_reaches_the_answers_and_is_saved(sites, tmp_path):
    model, people = sites
    with model.to_pymc() as graph:
        term = pm.Normal("u", 0, 3) * people["site"].to_numpy()
    with warnings.catch_warnings(action="error", category=bs.BayesselWarning):
        warnings.simplefilter("ignore", bs.ConvergenceWarning)
        fit = model.sample(graph=pm.do(graph, {"added_outcome": term}), **QUICK)
        table, draws = fit.prevalence("site"), fit.idata["posterior"]
    assert_allclose(table["estimate"], people.groupby("site")["y"].mean(), atol=0.012)
    assert_allclose(fit.draws("site")[:, 1], special.expit(draws["beta"][..., 0] + draws["u"]).to_numpy().ravel(), 1e-6)
    assert_allclose(fit.prevalence()["estimate"], table["estimate"].mean(), 1e-6)
    assert fit.idata["added_terms"]["outcome"].shape == (2, 300, 2)
    with pytest.warns(bs.BayesselWarning, match="only for the model's own rows"):
        fit.prevalence("site", data=people)
    for data in (True, "used"):
        fit.save(tmp_path / "fit.nc", data=["site"] if data == "used" else data)
        pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").prevalence("site"), table)
    fit.save(tmp_path / "fit.nc", data=False)
    bare = bs.load(tmp_path / "fit.nc")
    assert "added_terms" not in bare.idata.children and bare.prevalence().equals(fit.prevalence())


def test_a_replaced_effect_reaches_other_tables(sites):
    model = sites[0].replace(formula="y ~ factor(site)", priors={"outcome:factor(site)": pm.Normal.dist(0, 1e-3)})
    with model.to_pymc() as graph:
        mine = pm.StudentT("mine", nu=3, sigma=2, dims="site")
        # PyMC's users sample within the block.
        fit = model.sample(graph=pm.do(graph, {"outcome:factor(site)": mine}), **QUICK)
    census = pd.DataFrame({"site": [0, 1], "people": [100, 900]})
    expected = sites[1].groupby("site")["y"].mean() @ [0.1, 0.9]
    assert_allclose(fit.prevalence(data=census, weights="people")["estimate"], expected, atol=0.012)


def test_a_term_within_the_likelihood_is_warned_of_in_every_answer(sites, tmp_path):
    model, people = sites
    with model.to_pymc(likelihood=False) as graph:
        eta = graph["eta_outcome"] + pm.Normal("u", 0, 2) * people["site"].to_numpy()
        pm.Bernoulli("seen", logit_p=eta, observed=people["y"])
    with pytest.warns(bs.BayesselWarning, match="added_outcome"):
        fit = model.sample(graph=graph, **QUICK)
    assert not fit.diagnostics().loc["change to the outcome predictor left out", "ok"]
    fit.save(tmp_path / "fit.nc")
    for each in (fit, bs.load(tmp_path / "fit.nc")):
        asks = [each.prevalence, each.summary, each.draws, lambda own=each: own.exceedance(0.2, "site")]
        for ask in asks:
            with pytest.warns(bs.BayesselWarning, match="leave that change out"):
                ask()


LIKELIHOODS = {
    "plain": (False, lambda g, u, x: pm.math.sigmoid(g["eta_outcome"])),
    "probit": (False, lambda g, u, x: pm.math.invprobit(g["eta_outcome"][np.arange(400)])),
    "a test's sensitivity": (False, lambda g, u, x: pm.math.sigmoid(g["eta_outcome"]) * pm.math.sigmoid(u) + 0.01),
    "from the effects": (False, lambda g, u, x: pm.math.sigmoid(g["outcome:(Intercept)"] * pt.ones(400))),
    "subtracted": (True, lambda g, u, x: pm.math.invprobit(g["eta_outcome"][np.arange(400)] - u * x)),
    "scaled": (True, lambda g, u, x: pm.math.sigmoid(g["eta_outcome"] * u)),
    "an offset": (True, lambda g, u, x: pm.math.sigmoid(g["eta_outcome"] + 2 * x)),
    "in some rows": (True, lambda g, u, x: pm.math.sigmoid(g["eta_outcome"][x == 1].inc(u))),
    "beside the coefficients": (True, lambda g, u, x: pm.math.sigmoid(np.ones((400, 1)) @ g["beta"] + u * x)),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_changed_predictor_is_told_from_a_model_of_measurement(sites, name):
    (model, people), (changed, risk) = sites, LIKELIHOODS[name]
    with model.to_pymc(likelihood=False) as graph:
        pm.Bernoulli("seen", risk(graph, pm.Normal("u"), people["site"].to_numpy()), observed=people["y"])
        pm.Normal("other_source", graph["prevalence"] + pm.Normal("bias"), 0.1, observed=0.3)
    found = changed_in_likelihood(graph, model.to_pymc(likelihood=False), {"outcome": "eta_outcome"})
    assert found == (("outcome",) if changed else ())


def test_only_the_changed_predictor_is_named(model_of):
    model = model_of("fixed")
    with model.to_pymc(likelihood=False) as graph:
        etas = graph["eta_selection"] + pm.Normal("u"), graph["eta_outcome"], graph["eta_dependence"]
        pm.Categorical("seen", logit_p=bs.copula_cells("N", *etas), observed=model.specification.response.observed())
    assert changed_in_likelihood(graph, model.to_pymc(False), model._graph_predictors()) == ("selection",)
    areas = model_of("iid")
    with areas.to_pymc(likelihood=False) as graph:
        y = stats.norm.rvs(size=len(graph.coords["area"]), random_state=0)
        pm.Potential("residuals", pm.logp(pm.Normal.dist(graph["theta"], pm.HalfNormal("noise")), y))
        assert changed_in_likelihood(graph, areas.to_pymc(False), areas._graph_predictors()) == ()
        pm.Normal("mine", graph["theta"] + pm.Normal("u") * y, observed=y)
    assert changed_in_likelihood(graph, areas.to_pymc(False), areas._graph_predictors()) == ("theta",)
