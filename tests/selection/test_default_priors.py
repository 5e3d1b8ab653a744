"""Priors that serve every question: who shares a scale, the attenuation, the odds ratio, and the warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayessel as bs
from bayessel.selection.simulate import responses

ARM = "outcome:arm"


def trial(covariates, people=600, seed=0):
    rng, names = np.random.default_rng(seed), [f"x{i}" for i in range(covariates)]
    data = pd.DataFrame(rng.standard_normal((people, covariates)), columns=names)
    data = data.assign(arm=np.arange(people) % 2, interviewer=rng.integers(20, size=people))
    consent = 0.8 + rng.normal(0, 0.6, 20)[data["interviewer"]]
    data = data.assign(**responses(consent, -0.5 + 0.35 * data["arm"].to_numpy(), "N", -0.3, rng))
    terms = " + ".join(["arm", *names])
    return bs.SelectionModel(selection="consent ~ s(interviewer, bs='re')", outcome=f"hiv ~ {terms}", data=data)


def sharing(model):
    return [name for name, prior in model.priors.items() if "times" in prior]


def test_only_dozens_of_effects_under_a_dependence_share_a_scale():
    few, many = trial(6), trial(30)
    assert sharing(few) == sharing(many.imputation()) == sharing(many.replace(tau=-0.3)) == []
    assert sharing(many) == [f"outcome:x{i}" for i in range(30)]
    assert few.replace(priors="wide").priors == few.priors
    for model in (few, many):
        assert model.replace(priors=model.priors).priors == model.priors


def test_wide_priors_warn_where_they_would_pull_on_tau():
    many = trial(30)
    with pytest.warns(bs.BayesselWarning, match="31 wide priors.*pull on tau"):
        wide = many.replace(priors="wide")
    assert sharing(wide) == [] and "outcome:(scale)" not in wide.priors
    with warnings.catch_warnings(action="error"):
        trial(6).replace(priors="wide")
        many.imputation().replace(priors="wide")
    with pytest.raises(bs.InputError, match="'wdie'"):
        many.replace(priors="wdie")


def test_naming_the_scale_makes_every_effect_share_it_and_a_shrunk_answer_says_so():
    model = trial(10).imputation()
    shared = model.replace(priors={"outcome:(scale)": {"dist": "LogNormal", "mu": -4, "sigma": 0.3}})
    assert ARM in sharing(shared)
    fit = shared.fit_laplace(draws=500)
    for ask in (lambda: fit.contrast("arm", adjusted=True), lambda: fit.prevalence("arm")):
        with pytest.warns(bs.BayesselWarning, match=f"prior on '{ARM}' has shrunk this answer"):
            ask()
    with warnings.catch_warnings(action="error"):
        fit.prevalence()
        effect, mode = (each.contrast("arm", adjusted=True).iloc[0] for each in (model.fit_laplace(), model.fit_map()))
    assert abs(effect["estimate"] - mode["estimate"]) < 0.15 * mode["sd"]


def test_a_curve_that_its_prior_has_flattened_says_so():
    age = np.tile(np.arange(15, 50), 100)
    risk = special.ndtr(-0.8 - ((age - 33) / 18) ** 2)
    data = pd.DataFrame({"age": age, "band": age // 5, "hiv": np.random.default_rng(0).random(len(age)) < risk})
    model = bs.ImputationModel("hiv ~ s(age, k=5)", data=data)
    with warnings.catch_warnings(action="error"):
        model.fit_laplace(draws=500).prevalence("band")
    flat = model.replace(priors={"outcome:s(age)": {"dist": "HalfNormal", "sigma": 0.002}}).fit_laplace(draws=500)
    with pytest.warns(bs.BayesselWarning, match=r"prior on 'outcome:s\(age\)' has shrunk"):
        flat.prevalence("band")


def test_the_attenuation_and_odds_ratio_are_those_of_the_bivariate_normal():
    model, tau = trial(0), -0.5
    data, dependence = model.arguments["data"], model.specification.priors.dependence
    u, q, rho = data["consent"].mean(), data["hiv"].mean(), np.sin(np.pi * tau / 2)

    def among_tested(eta):
        return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf([special.ndtri(u), eta]) / u

    eta = optimize.brentq(lambda eta: among_tested(eta) - q, -3, 3)
    slope = np.diff(special.ndtri([among_tested(eta - 0.01), among_tested(eta + 0.01)]))[0] / 0.02
    assert_allclose(dependence.attenuation(np.arctanh(rho)), 1 / slope, rtol=1e-3)
    ratio = np.exp(special.logit((special.ndtr(eta) - u * q) / (1 - u)) - special.logit(q))
    assert_allclose(dependence.tau.consequences.odds_ratio(tau), ratio, rtol=1e-3)
    above_ten = (0.85 + optimize.brentq(lambda t: dependence.tau.consequences.odds_ratio(t) - 10, -0.85, 0)) / 1.7
    assert f"above 10 with probability {above_ten:.0%}" in " ".join(str(model).split())


def test_priors_among_the_tested_match_numerical_integration():
    """Frank's copula has a closed form. The prior is tight, so that its attenuation shows in the coefficient."""
    counts = {0: (60, 120, 20), 1: (60, 70, 70)}
    rows = [(x, seen > 0, [np.nan, 0, 1][seen]) for x, row in counts.items() for seen in np.repeat(range(3), row)]
    priors = {"outcome:x": {"dist": "Normal", "mu": 0.6, "sigma": 0.05, "among": "tested"}}
    priors["selection:(Intercept)"] = {"dist": "Normal", "mu": special.ndtri(0.7), "sigma": 1e-3}
    with pytest.warns(bs.BayesselWarning, match="exclusion"):
        data = pd.DataFrame(rows, columns=["x", "consent", "hiv"])
        model = bs.SelectionModel(selection="consent ~ 1", outcome="hiv ~ x", data=data, copula="F", priors=priors)
    dependence = model.specification.priors.dependence
    thetas = dependence.tau.inverse(np.linspace(-0.85, 0.85, 69)[1::2])
    level, seen, theta = np.meshgrid(np.linspace(-1.3, 0.6, 191), np.linspace(0.35, 0.85, 41), thetas, sparse=True)
    effect, density = seen * dependence.attenuation(theta), stats.norm.logpdf(seen, 0.6, 0.05) - level**2 / 4.5
    for x, (_, negative, positive) in counts.items():
        v = special.ndtr(level + (x - 0.5) * effect)
        both = -np.log1p(np.expm1(-theta * 0.7) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
        density = density + negative * np.log(np.maximum(0.7 - both, 1e-300)) + positive * np.log(both)
    weights, found = special.softmax(density), model.fit_laplace().summary().loc["outcome:x"]
    mean = (weights * effect).sum()
    assert abs(mean - (weights * seen).sum()) > 0.5 * found["sd"]
    assert abs(found["estimate"] - mean) < 0.1 * found["sd"]
    assert_allclose(found["sd"], np.sqrt((weights * (effect - mean) ** 2).sum()), rtol=0.07)


@pytest.mark.parametrize("copula", ["N", "J90", "average"])
def test_a_prior_on_the_odds_ratio_is_the_refusers_odds_over_the_testeds(copula, tmp_path):
    priors = {"odds_ratio": {"dist": "LogNormal", "mu": np.log(3), "sigma": 0.02}}
    data = trial(0, people=4000).arguments["data"]
    with pytest.warns(bs.BayesselWarning, match="exclusion"):
        model = bs.SelectionModel(selection="consent ~ 1", outcome="hiv ~ 1", data=data, copula=copula, priors=priors)
    fit = model.fit_laplace(draws=500)
    refusers, tested = (special.logit(fit.draws(among=who)[:, 0].to_numpy()) for who in ("untested", "tested"))
    assert_allclose(np.exp(np.mean(refusers - tested)), 3, rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    assert bs.load(tmp_path / "fit.nc").model.priors == model.priors and "tau" not in model.priors


def test_other_copulas_keep_a_prior_on_the_odds_ratio():
    priors = {"odds_ratio": {"dist": "LogNormal", "mu": np.log(0.25), "sigma": 0.02}}
    table = trial(0).replace(priors=priors).fit_laplace(draws=200).assumptions(["F", "J90"], progress=False).table
    assert table.loc["Frank copula", "tau"] > 0.2 and "out of its range" in table.loc["Joe-90 copula", "note"]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"odds_ratio": {"dist": "Normal", "mu": 2, "sigma": 1}}, "positive numbers, such as LogNormal"),
        ({"odds_ratio": {"dist": "LogNormal", "sigma": 1}, "tau": {"dist": "Normal", "sigma": 1}}, "Keep one"),
        ({"oddsratio": {"dist": "LogNormal", "sigma": 1}}, "Did you mean 'odds_ratio'"),
        ({ARM: {"dist": "Normal", "sigma": 1, "among": "all"}}, "can only be 'tested'"),
        (
            {"selection:s(interviewer)": {"dist": "HalfNormal", "sigma": 1, "among": "tested"}},
            "no effect on the outcome",
        ),
    ],
)
def test_mistakes_are_named(priors, message):
    with pytest.raises(bs.InputError, match=message):
        trial(0).replace(priors=priors)


def test_a_prior_on_the_odds_ratio_needs_a_dependence_to_learn():
    for model in (trial(0).replace(tau=-0.2), trial(0).imputation()):
        with pytest.raises(bs.InputError, match="no 'odds_ratio'"):
            model.replace(priors={"odds_ratio": {"dist": "LogNormal", "sigma": 1}})
