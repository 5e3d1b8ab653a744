"""The graph against densities written out by hand. It is interpreted here, so nothing is compiled."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import integrate, stats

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
    point = {value.name: rng.normal(size=shapes.get(value.name, ())) for value in graph.value_vars}
    values = graph.replace_rvs_by_values([graph[name] for name in ("beta", "wiggle", "smooth_sd", "theta", "sigma")])
    parts = (["beta_Normal", "beta_StudentT"], ["wiggle"], ["theta"])
    densities = [graph.logp([graph[name] for name in part], jacobian=False) for part in parts]
    outputs = [*values, *densities, *graph.logp(graph["direct"], sum=False)]
    beta, wiggle, sd, theta, sigma, *logp, pointwise = evaluator(graph, outputs)(point)
    expected = [
        stats.norm(0, 2).logpdf(beta[0]) + stats.t(3, 1, 4).logpdf(beta[1]),
        stats.norm(0, sd).logpdf(wiggle).sum(),
        stats.norm(model._problem.design @ np.r_[beta, wiggle], sigma).logpdf(theta).sum(),
    ]
    assert_allclose(logp, expected)

    # You and Chapman: df * v / true is chi-square, and the true variance has the prior 1 / true.
    y, v, df = data.loc[0, ["y", "v", "df"]]

    def weight(true):
        return stats.chi2(df, scale=true / df).pdf(v) / true

    joint = integrate.quad(lambda true: stats.norm(theta[0], true**0.5).pdf(y) * weight(true), 0, np.inf)[0]
    assert_allclose(pointwise[0], np.log(joint / integrate.quad(weight, 0, np.inf)[0]), rtol=1e-6)
