"""The graph against densities written out by hand. It is interpreted here, so nothing is compiled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode
from scipy import integrate, stats

from bayessel.smallarea.graph import samplers_graph

KINDS = ["iid", "sar", "icar", "bym2"]
PYTHON = Mode(linker="py", optimizer="fast_compile")
FIXED = {"(Intercept)": {"dist": "Normal", "sigma": 2}, "sigma": {"dist": "HalfNormal", "sigma": 1}}


def evaluator(graph, outputs):
    function = pytensor.function(graph.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
    return lambda point: function(*(point[value.name] for value in graph.value_vars))


@pytest.mark.parametrize("kind", KINDS)
def test_integrating_out_the_effects_gives_the_modes_likelihood(kind, toy):
    model = toy.model(kind, toy.data(0))
    fit, graph = model.fit_map(), model.to_pymc()
    found = fit.summary()["estimate"]
    point = {"sigma_log__": np.log(found["sigma2"]) / 2}
    if "rho" in found:
        low, high = model.priors["rho"]["lower"], model.priors["rho"]["upper"]
        assert 0.2 < found["rho"] < 0.8, "at an end of its range, part of the graph would go untested"
        point["rho_interval__"] = np.log((found["rho"] - low) / (high - found["rho"]))
    latent = [graph[name] for name in ("field", "theta") if graph.named_vars.get(name) in graph.free_RVs]
    names = [graph.rvs_to_values[variable].name for variable in latent]
    logp = graph.logp([*latent, graph["direct"]])
    gradient = pytensor.grad(logp, [graph.rvs_to_values[variable] for variable in latent])
    run = evaluator(graph, [*graph.replace_rvs_by_values([graph["beta"]]), logp, *gradient])

    def at(beta, scores):
        return run(point | {"beta_score__": beta} | dict(zip(names, scores.reshape(-1, 24), strict=True)))

    size = 24 * len(latent)
    origin = at(np.zeros(2), np.zeros(size))[0]
    beta = np.linalg.solve(np.array([at(e, np.zeros(size))[0] - origin for e in np.eye(2)]).T, found[:2] - origin)
    # The density is Gaussian in the scores, so Laplace's formula is exact.
    _, value, *slope = at(beta, np.zeros(size))
    slope = np.concatenate(slope)
    precision = np.array([slope - np.concatenate(at(beta, e)[2:]) for e in np.eye(size)])
    integral = value + slope @ np.linalg.solve(precision, slope) / 2 - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert_allclose(integral, fit.loglik, rtol=1e-8)


@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_prior_draws_have_the_stated_covariance(kind, toy):
    graph = pm.do(toy.model(kind, toy.data(0)).to_pymc(), {"sigma": 0.8, "rho": 0.6, "beta": np.zeros(2)})
    drawn = np.cov(pm.draw(graph["theta"], 2000, random_seed=1, mode=PYTHON).T)
    expected = toy.covariance(kind, 0.64, 0.6)
    # A covariance of 2,000 draws has a standard error of at most 0.032 on the scale of correlations.
    assert np.abs((drawn - expected) / np.sqrt(np.outer(np.diag(expected), np.diag(expected)))).max() < 0.13


def test_priors_smooths_and_modelled_variances(toy):
    data = toy.data(0)
    priors = FIXED | {"s(x).1": {"dist": "StudentT", "nu": 3, "mu": 1, "sigma": 4}}
    model = toy.model("iid", data, "y ~ s(x, k=5)", df="df", priors=priors)
    graph, rng = model.to_pymc(), np.random.default_rng(0)
    shapes = {"beta_Normal_score__": 1, "beta_StudentT_score__": 1, "wiggle_score__": 3, "theta_score__": 24}
    shapes["smooth_sd_log__"] = 1
    point = {value.name: rng.normal(size=shapes.get(value.name, ())) for value in graph.value_vars}
    values = graph.replace_rvs_by_values([graph[name] for name in ("beta", "wiggle", "smooth_sd", "theta", "sigma")])
    parts = (["beta_Normal", "beta_StudentT"], ["wiggle"], ["theta"])
    densities = [graph.logp([graph[name] for name in part], jacobian=False) for part in parts]
    outputs = [*values, *densities, *graph.logp(graph["direct"], sum=False)]
    beta, wiggle, sd, theta, sigma, *logp, pointwise = evaluator(graph, outputs)(point)
    expected = [
        stats.norm(0, 2).logpdf(beta[0]) + stats.t(3, 1, 4).logpdf(beta[1]),
        stats.norm(0, sd).logpdf(wiggle).sum(),
        stats.norm(model.specification.problem.design @ np.r_[beta, wiggle], sigma).logpdf(theta).sum(),
    ]
    assert_allclose(logp, expected)

    # You and Chapman: df * v / true is chi-square, and the true variance has the prior 1 / true.
    y, v, df = data.loc[0, ["y", "v", "df"]]

    def weight(true):
        return stats.chi2(df, scale=true / df).pdf(v) / true

    joint = integrate.quad(lambda true: stats.norm(theta[0], true**0.5).pdf(y) * weight(true), 0, np.inf)[0]
    assert_allclose(pointwise[0], np.log(joint / integrate.quad(weight, 0, np.inf)[0]), rtol=1e-6)


def some_point(graph, seed=0):
    rng = np.random.default_rng(seed)
    shapes = pytensor.function([], [variable.shape for variable in graph.free_RVs], mode=PYTHON)()
    return {value.name: rng.normal(size=shape) for value, shape in zip(graph.value_vars, shapes, strict=True)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_samplers_graph_has_the_density_of_the_users(kind, toy):
    priors = {"s(x).1": {"dist": "StudentT", "nu": 3, "sigma": 4}, "s(df)": {"dist": "Exponential", "lam": 2}}
    model = toy.model(kind, toy.data(0), "y ~ s(x, k=5) + s(df, k=4)", df="df", priors=priors)
    own, users = samplers_graph(model.specification), model.to_pymc()
    *values, logp = evaluator(own, [*own.replace_rvs_by_values(own.free_RVs), own.logp(jacobian=False)])(
        some_point(own)
    )
    plain = remove_value_transforms(users)
    point = {variable.name: value for variable, value in zip(own.free_RVs, values, strict=True)}
    assert_allclose(evaluator(plain, plain.logp())(point), logp, rtol=1e-10)


@pytest.mark.parametrize("kind", ["iid", "sar"])
def test_beta_prints_as_the_distribution_that_it_is(kind, toy):
    model = toy.model(kind, toy.data(0))
    assert "beta ~ Normal(" in model.to_pymc().str_repr()
    printed = model.replace(priors={"x": {"dist": "Laplace", "b": 1}}).to_pymc().str_repr()
    assert "beta_Normal ~ Normal(" in printed and "beta_Laplace ~ Laplace(" in printed


def test_without_its_likelihood_the_graph_is_the_prior(toy):
    data = toy.data(0)
    model = toy.model("bym2", data)
    prior, whole = model.to_pymc(likelihood=False), model.to_pymc()
    point = some_point(whole)
    logp, theta = evaluator(prior, [prior.logp(), *prior.replace_rvs_by_values([prior["theta"]])])(point)
    assert not prior.observed_RVs and not prior.potentials
    likelihood = np.nansum(stats.norm(theta, data["v"] ** 0.5).logpdf(data["y"]))
    assert_allclose(evaluator(whole, whole.logp())(point), logp + likelihood)


def test_the_terms_effects_add_up_to_the_regression(toy):
    # `field` and `direct` are also names of the graph's own variables.
    data = toy.data(0).assign(field=list("abc") * 8, direct=np.arange(24.0) ** 2)
    model = toy.model("icar", data, "y ~ direct + field + s(x, k=5) + s(df, bs='re')")
    graph, names = model.to_pymc(), ["(Intercept)", "direct effect", "field effect", "s(x)", "s(df)"]
    outputs = graph.replace_rvs_by_values([graph[name] for name in ("beta", "wiggle", *names)])
    beta, wiggle, intercept, slope, *by_label = evaluator(graph, outputs)(some_point(graph))
    total = intercept + slope * data["direct"].to_numpy()
    for name, values, labels in zip(names[2:], by_label, (data.field, data.x, data.df.astype(str)), strict=True):
        (dim,) = graph.named_vars_to_dims[name]
        total = total + pd.Series(values, graph.coords[dim])[labels].to_numpy()
    problem = model.specification.problem
    free = problem.penalty < 0
    assert_allclose(total, problem.design[:, free] @ beta + problem.design[:, ~free] @ wiggle)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_the_hessian_is_the_gradients_slope(kind, toy):
    graph = toy.model(kind, toy.data(0)).to_pymc()
    assert graph.d2logp(negate_output=False).ndim == 2
    # Interpreting the whole matrix takes minutes. The slope in rho passes through every part of the graph.
    point, gradient = some_point(graph), evaluator(graph, graph.dlogp([graph["rho"]]))
    up, down = (gradient(point | {"rho_interval__": point["rho_interval__"] + step}) for step in (1e-6, -1e-6))
    with pytensor.config.change_flags(cxx=""):  # or the loop over the Hessian's rows would be compiled to C
        hessian = evaluator(graph, graph.d2logp([graph["rho"]], negate_output=False))(point)
    assert_allclose(hessian[0], (up - down) / 2e-6, rtol=1e-5)
