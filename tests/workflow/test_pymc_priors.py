"""PyMC's own distributions as priors."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.model.distributions import parse_prior
from bayessel.model.pymc_priors import with_plain_priors

DISTRIBUTIONS = [
    ("Normal", {"mu": -1, "tau": 4}),
    ("StudentT", {"nu": 3, "mu": 0.2, "sigma": 1.5}),
    ("Cauchy", {"alpha": -0.3, "beta": 2}),
    ("Laplace", {"mu": 0.1, "b": 0.7}),
    ("HalfNormal", {"sigma": 0.3}),
    ("HalfStudentT", {"nu": 4, "sigma": 2}),
    ("HalfCauchy", {"beta": 0.4}),
    ("Exponential", {"lam": 3}),
    ("Exponential", {"scale": 0.7}),
    ("Gamma", {"alpha": 2, "beta": 3}),
    ("Gamma", {"mu": 0.5, "sigma": 0.2}),
    ("InverseGamma", {"alpha": 3, "beta": 0.7}),
    ("LogNormal", {"mu": -1, "sigma": 0.6}),
    ("Beta", {"alpha": 2, "beta": 5}),
    ("TruncatedNormal", {"mu": 0.2, "sigma": 0.5, "lower": -0.4, "upper": 0.9}),
    ("Uniform", {"lower": -0.2, "upper": 0.8}),
]


@pytest.mark.parametrize(("name", "parameters"), DISTRIBUTIONS)
def test_each_distribution_keeps_its_density(name, parameters):
    given, values = getattr(pm, name).dist(**parameters), np.array([0.1, 0.35, 0.7])
    prior = parse_prior(with_plain_priors(given, "prior"), "prior")
    assert_allclose(prior.log_density(values), pm.logp(given, values).eval(mode="FAST_COMPILE"), atol=2e-6)


def test_every_family_takes_them_and_saves_them_as_data(tmp_path):
    model = bs.ImputationModel(
        "hiv ~ rural", data=bs.load_example("survey"), priors={"outcome:rural": pm.Normal.dist(0.5, 0.001)}
    )
    model.fit_laplace(draws=100).save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert loaded.model.arguments["priors"] == {"outcome:rural": {"dist": "Normal", "mu": 0.5, "sigma": 0.001}}
    assert loaded.summary().loc["outcome:rural", "estimate"] == pytest.approx(0.5, abs=0.002)
    areas = bs.FayHerriot("prevalence ~ 1", data=bs.load_example("small_areas"), area="district", se="se")
    assert areas.replace(priors={"sigma": pm.Exponential.dist(3)}).priors["sigma"] == {"dist": "Exponential", "lam": 3}
    counts = {"screened": 900, "screened_positive": 400, "baseline": [150, 250], "transitions": 20 + 30 * np.eye(4)}
    cohort = bs.RegressionToMean.from_counts(**counts, psi_ratio=pm.LogNormal.dist(0, 0.3))
    assert cohort.priors["psi_ratio"] == {"dist": "LogNormal", "mu": 0, "sigma": 0.3}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.SkewNormal.dist(alpha=1), "not among the distributions.*'Normal'"),
        (lambda: 2 * pm.Normal.dist(0, 1), "not among the distributions"),
        (lambda: pm.Normal.dist(0, 1, shape=3), "one number"),
        (lambda: pm.Normal.dist(0, pm.HalfNormal.dist()), "sigma is itself random"),
        (lambda: pm.HalfNormal.dist(1), "runs from -inf to inf"),
    ],
)
def test_other_distributions_are_refused_by_name(make, message):
    with pytest.raises(bs.InputError, match=f"'outcome:rural'.*{message}"):
        bs.ImputationModel("hiv ~ rural", data=bs.load_example("survey"), priors={"outcome:rural": make()})
