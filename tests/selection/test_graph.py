"""The graph and the mode share one likelihood, and NUTS finds the graph's posterior."""

import arviz as az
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
from bayessel.engines.nuts import density
from bayessel.engines.nuts import graph as graphs
from bayessel.likelihoods.copulas.families import COPULAS
from bayessel.model.likelihood import Evaluation
from bayessel.selection.graph import tau_tensor
from bayessel.selection.simulate import simulate_survey

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayessel.errors.ConvergenceWarning")]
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
        beta = pt.dvector(shape=(variant.specification.equations.width,))
        response = clone_replace(graph["response"], {graph["beta"]: beta})
        total = pm.logp(response, graph.rvs_to_values[graph["response"]]).sum()
        at = (
            0.1
            * np.random.default_rng(0).standard_normal(variant.specification.equations.width)
            / variant.specification.equations.sizes
        )
        value, gradient = pytensor.function([beta], [total, pt.grad(total, beta)], mode=SLOW_MODE)(at)
        expected = Evaluation(variant.specification.likelihood, False, at)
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
    model = model.replace(priors=priors, tau=-0.3 if dense == 30 else None, linked=["province"])
    fused = graphs.samplers_graph(model.specification, model._preconditioner)
    rng, found = np.random.default_rng(0), []
    point = [0.5 * rng.standard_normal(rv.type.shape) for rv in fused.free_RVs]
    for graph in (fused, model.to_pymc()):
        logp = graph.logp()
        found.append(
            pytensor.function(graph.value_vars, [logp, *pt.grad(logp, graph.value_vars)], mode=SLOW_MODE)(*point)
        )
    for ours, theirs in zip(*found, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)

    point = [point[fused.free_RVs.index(fused["whitened"])]]
    whitening, sigma = graph.rvs_to_transforms[graph["centred"]], pt.constant(rng.uniform(0.05, 1, len(point[-1])))
    value = pt.dvector()
    forth = whitening.backward(value, sigma)
    move = pytensor.function([value], forth, mode=SLOW_MODE)
    assert_allclose(whitening.forward(forth, sigma).eval({value: point[-1]}, mode=SLOW_MODE), point[-1], atol=1e-8)
    jacobian = np.array([move(point[-1] + step) - move(point[-1] - step) for step in 1e-3 * np.eye(len(point[-1]))])
    expected = np.linalg.slogdet(jacobian / 2e-3)[1]
    assert_allclose(
        whitening.log_jac_det(value, sigma).eval({value: point[-1]}, mode=SLOW_MODE, on_unused_input="ignore"),
        expected,
        rtol=1e-8,
    )


def test_gaussian_priors_equal_the_penalty(model, mode):
    graph, survey, precisions = model.to_pymc(), model.specification.equations, mode.result.precisions
    prior = clone_replace(graph["centred"], {graph["sd_among_tested"]: pt.as_tensor(precisions**-0.5)})
    at = mode.result.estimate * (survey.penalty_index >= 0)
    change = (pm.logp(prior, at) - pm.logp(prior, 0 * at)).sum().eval(mode=SLOW_MODE)
    assert_allclose(change, -0.5 * np.r_[precisions, 0][survey.penalty_index] @ at**2)


def test_fixing_the_sds_sets_the_spread_of_the_coefficients(model):
    sds, index = np.array([0.1, 0.2, 0.3, 2.0, 0.01]), model.specification.equations.penalty_index
    beta = pm.draw(pm.do(model.to_pymc(), {"sd": sds})["beta"], 300, random_seed=1, mode=SLOW_MODE)
    assert_allclose([beta[:, index == i].std() for i in range(5)], sds, rtol=0.06)


def test_nuts_matches_numerical_integration():
    counts = {0: (30, 58, 12), 1: (8, 66, 26)}
    rows = [
        (z, event > 0, [np.nan, 0, 1][event])
        for z, row in counts.items()
        for event, n in enumerate(row)
        for _ in range(n)
    ]
    data = pd.DataFrame(rows, columns=["z", "consent", "hiv"])
    wide = {"dependence:(Intercept)": {"dist": "Normal", "sigma": 6}}
    model = bs.SelectionModel(
        selection="consent ~ factor(z) - 1", outcome="hiv ~ 1", data=data, copula="F", priors=wide
    )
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
    compiled = set(density._compiled)
    other = model.replace(data=simulate_survey(5, people=3000, prevalence=0.05).data).sample(seed=1, **QUICK)
    assert other.prevalence()["upper"].iloc[0] < 0.1
    assert set(density._compiled) == compiled
    assert model.sample(seed=1, **QUICK | {"cores": 2}).idata["posterior"].equals(posterior.idata["posterior"])


def test_short_chains_are_flagged(model):
    with pytest.warns(bs.ConvergenceWarning, match="effective sample size"):
        assert not model.sample(seed=1, **QUICK | {"draws": 20}).converged


def test_pymc_can_use_the_graph(model, posterior, survey):
    graph, few = model.to_pymc(), posterior.idata.isel(draw=slice(20))
    pointwise = pm.compute_log_likelihood(few, model=graph, extend_inferencedata=False, progressbar=False)["response"]
    assert_allclose(pointwise, posterior.to_arviz()["log_likelihood"]["response"][:, :20], atol=1e-10)
    repeats = pm.sample_posterior_predictive(few, graph, random_seed=1, progressbar=False)["posterior_predictive"][
        "response"
    ]
    assert_allclose(
        [(repeats == 0).mean(), (repeats == 2).mean()],
        [1 - survey["consent"].mean(), (survey["hiv"] == 1).mean()],
        atol=0.005,
    )
    prior = pm.sample_prior_predictive(300, graph, var_names=["sd_among_tested", "beta"], random_seed=1)["prior"]
    assert stats.kstest(prior["sd_among_tested"].to_numpy().ravel(), stats.halfnorm(scale=0.6).cdf).pvalue > 0.001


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


def test_the_graph_and_idata_name_the_same_quantities(model, posterior, mode):
    graph, draws = model.to_pymc(), posterior.idata["posterior"].isel(chain=0, draw=7)
    names = ["tau", "theta", "prevalence", "outcome:s(province)", "selection:s(interviewer)", "outcome:s(age)"]
    beta = pt.dvector(shape=draws["beta"].shape)
    outputs = clone_replace([graph[name] for name in names], {graph["beta"]: beta})
    for name, value in zip(
        names, pytensor.function([beta], outputs, mode=SLOW_MODE)(draws["beta"].values), strict=True
    ):
        assert_allclose(value, draws[name], atol=1e-8)
        assert name in mode.idata["posterior"]
    # The field's effect is the difference that moving one person between provinces makes to their probit.
    pair = pd.DataFrame({"province": ["Lusaka", "Western"], "age": 30, "rural": 0, "weight": 1})
    probits = special.ndtri(posterior.predictions.draws("province", pair).values[7])
    assert_allclose(np.diff(probits), np.diff(draws["outcome:s(province)"].sel(province=["Lusaka", "Western"])))


@pytest.mark.parametrize("code", ["N", "F", "PL", "AMH", "C270", "G0"])
def test_tau_as_a_tensor_is_the_copulas(code):
    eta = np.linspace(-6, 6, 41) * COPULAS[code].family.unit
    assert_allclose(tau_tensor(COPULAS[code], pt.constant(eta)).eval(mode=SLOW_MODE), COPULAS[code].tau(eta), atol=1e-6)


def test_second_derivatives_match_differences(survey):
    small = bs.SelectionModel(selection="consent ~ age + rural", outcome="hiv ~ age", data=survey.head(300), copula="F")
    small = small.replace(priors={name: {"dist": "Normal", "sigma": 1} for name in small.specification.equations.names})
    graph, point = small.to_pymc(), np.linspace(-0.5, 0.5, 6)
    slope = pytensor.function(graph.value_vars, graph.dlogp(), mode=SLOW_MODE)
    expected = [(slope(point + step) - slope(point - step)) / 2e-5 for step in 1e-5 * np.eye(6)]
    found = graph.compile_d2logp(negate_output=False)({graph.value_vars[0].name: point})
    assert_allclose(found, expected, atol=1e-6)


def test_arviz_works_on_a_posterior(posterior):
    tree = posterior.to_arviz()
    assert_allclose(az.summary(tree, var_names=["tau"], round_to="none")["mean"], posterior.dependence()["estimate"])
    assert_allclose(az.loo(tree).elpd, posterior.loo().elpd)
    assert len(az.compare({"a": tree, "b": tree})) == 2
    az.diagnose(tree, var_names=["tau", "prevalence"])
    assert np.isfinite(az.psense_summary(tree, var_names=["prevalence"])["prior"]).all()


def test_copula_cells_are_franks():
    u, v, theta = special.ndtr(np.array([0.8, -0.2])), special.ndtr(-1.0), -3.0
    both = -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
    cells = bs.copula_cells("F", [0.8, -0.2], -1.0, theta).eval(mode=SLOW_MODE)
    assert_allclose(np.exp(cells), np.column_stack([1 - u, u - both, both]))


def test_copula_cells_follow_the_models_links_and_refuse_another_copula(model):
    graph = model.replace(links=("logit", "cloglog")).to_pymc(likelihood=False)
    etas = [graph[f"eta_{name}"] for name in ("selection", "outcome", "dependence")]
    cells, eta = pm.draw([bs.copula_cells("J90", *etas), etas[0]], random_seed=1, mode=SLOW_MODE)
    assert_allclose(np.exp(cells[:, 0]), special.expit(-eta))
    with pytest.raises(bs.InputError, match="model's copula is 'J90'"):
        bs.copula_cells("N", *etas)


def test_an_extended_graph_gives_an_ordinary_fit(survey, tmp_path):
    model = bs.SelectionModel(selection="consent ~ rural", outcome="hiv ~ 1", data=survey.head(1500), tau=0.0)
    with model.to_pymc(likelihood=False) as graph:
        cells = pt.exp(bs.copula_cells("N", graph["eta_selection"], graph["eta_outcome"], graph["eta_dependence"]))
        missed = pm.Beta("missed", 2000, 8000) * cells[:, 2]
        chances = pt.stack([cells[:, 0], cells[:, 1] + missed, cells[:, 2] - missed], axis=1)
        pm.Categorical("seen", chances, observed=(survey["hiv"].head(1500) + 1).fillna(0).astype(int))
    fit = model.sample(graph=graph, random_seed=1, **QUICK)
    # Rogan and Gladen's correction for a test that misses a fifth of cases.
    assert_allclose(fit.prevalence()["estimate"], survey["hiv"].head(1500).mean() / 0.8, atol=0.004)
    assert "eta_outcome" not in fit.idata["posterior"] and len(fit.loo().elpd_i) == 1500
    with pytest.warns(bs.BayesselWarning, match="model's own likelihood"):
        fit.predictive_check("rural")
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(bs.load(tmp_path / "fit.nc").prevalence("rural"), fit.prevalence("rural"))
    with pytest.raises(bs.InputError, match="another model"):
        model.replace(outcome="hiv ~ age").sample(graph=graph)
