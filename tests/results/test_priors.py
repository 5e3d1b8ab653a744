"""Priors given as plain data."""

import numpy as np
import pytest
from scipy import stats

from bayessel import InputError
from bayessel.model.distributions import Prior, parse_prior, resolve_priors

DEFAULTS = {
    "beta": Prior.of("Normal", sigma=2.5),
    "selection:s(age)": Prior.of("HalfNormal", sigma=1),
    "rho": Prior.of("Uniform", lower=-1, upper=1),
}


def test_a_replacement_changes_one_prior_and_prints_its_defaults():
    priors = resolve_priors(DEFAULTS, {"beta": {"dist": "studentt", "nu": 3, "sigma": 1}})
    assert str(priors["beta"]) == "StudentT(nu=3, mu=0, sigma=1)"
    assert priors["rho"] == DEFAULTS["rho"]
    assert DEFAULTS["beta"].dist == "Normal"
    assert resolve_priors(DEFAULTS, {"rho": {"dist": "Beta", "alpha": 2, "beta": 2}})["rho"].bounds == (0, 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"selection:s(agee)": {"dist": "HalfNormal", "sigma": 1}}, r"Did you mean 'selection:s\(age\)'"),
        ({"beta": "Normal(0, 1)"}, "must look like"),
        ({"beta": {"dist": "Normel", "sigma": 1}}, "Did you mean 'Normal'"),
        ({"beta": {"dist": "Normal", "sd": 1}}, "no parameter 'sd'"),
        ({"beta": {"dist": "Normal"}}, "needs 'sigma'"),
        ({"beta": {"dist": "Normal", "sigma": 0}}, "above zero"),
        ({"beta": {"dist": "Normal", "sigma": True}}, "finite number"),
        ({"beta": {"dist": "Normal", "sigma": float("nan")}}, "finite number"),
        ({"beta": {"dist": "HalfNormal", "sigma": 1}}, "cannot be HalfNormal"),
        ({"selection:s(age)": {"dist": "Normal", "sigma": 1}}, "runs from 0 to inf"),
        ({"rho": {"dist": "Uniform", "lower": 0, "upper": 2}}, "runs from -1 to 1"),
        ({"rho": {"dist": "Uniform", "lower": 0.5, "upper": 0.5}}, "must be below upper"),
        (["beta"], "must map names"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        resolve_priors(DEFAULTS, given)


@pytest.mark.slow
def test_each_distribution_has_the_density_that_its_parameters_name():
    import pymc as pm

    cases = [
        ({"dist": "Normal", "mu": -1, "sigma": 2}, stats.norm(-1, 2)),
        ({"dist": "StudentT", "nu": 3, "sigma": 2}, stats.t(3, 0, 2)),
        ({"dist": "Cauchy", "alpha": -1, "beta": 2}, stats.cauchy(-1, 2)),
        ({"dist": "Laplace", "b": 2}, stats.laplace(0, 2)),
        ({"dist": "HalfNormal", "sigma": 2}, stats.halfnorm(0, 2)),
        ({"dist": "HalfStudentT", "nu": 1, "sigma": 2}, stats.halfcauchy(0, 2)),
        ({"dist": "HalfCauchy", "beta": 2}, stats.halfcauchy(0, 2)),
        ({"dist": "Exponential", "lam": 2}, stats.expon(0, 1 / 2)),
        ({"dist": "Gamma", "alpha": 3, "beta": 2}, stats.gamma(3, 0, 1 / 2)),
        ({"dist": "InverseGamma", "alpha": 3, "beta": 2}, stats.invgamma(3, 0, 2)),
        ({"dist": "LogNormal", "mu": -1, "sigma": 2}, stats.lognorm(2, 0, np.exp(-1))),
        ({"dist": "Beta", "alpha": 3, "beta": 2}, stats.beta(3, 2)),
        ({"dist": "Uniform", "lower": -1, "upper": 3}, stats.uniform(-1, 4)),
    ]
    with pm.Model():
        for given, expected in cases:
            prior = parse_prior(given, "prior")
            density = pm.logp(prior.variable(given["dist"]), 0.3).eval(mode="FAST_COMPILE")
            assert density == pytest.approx(expected.logpdf(0.3), rel=1e-7), given
            assert prior.bounds == expected.support()
