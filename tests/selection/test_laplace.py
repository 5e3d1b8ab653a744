"""The Laplace engine against brute force, the default priors, the average over copulas, and ignorable people."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayessel as bs
from bayessel.algebra.design import Block, Design
from bayessel.likelihoods.copulas.families import COPULAS
from bayessel.selection.refusers import TypicalPerson, kendalls_tau
from bayessel.selection.simulate import simulate_survey
from bayessel.terms.links import LINKS

SMALL = {"selection": "consent ~ rural + s(interviewer, bs='re')", "outcome": "hiv ~ rural"}


def moments(weights, values):
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def assert_close(row, weights, values):
    mean, sd = moments(weights, values)
    assert abs(row["estimate"] - mean) < 0.1 * sd
    assert_allclose(row["sd"], sd, rtol=0.07)


def test_selection_matches_numerical_integration():
    counts = {0: (150, 290, 60), 1: (40, 330, 130)}
    rows = [(z, seen > 0, [np.nan, 0, 1][seen]) for z, row in counts.items() for seen in np.repeat(range(3), row)]
    data = pd.DataFrame(rows, columns=["z", "consent", "hiv"])
    fit = bs.SelectionModel(
        selection="consent ~ factor(z) - 1", outcome="hiv ~ 1", data=data, copula="C90"
    ).fit_laplace()
    axes = (
        np.linspace(0.25, 0.8, 21),
        np.linspace(1.05, 1.75, 21),
        np.linspace(-1.0, -0.1, 41),
        (np.arange(85) + 0.5) / 100,
    )
    a0, a1, b, size = np.meshgrid(*axes, indexing="ij", sparse=True)
    theta, v = 2 * size / (1 - size), special.ndtr(b)
    density = sum(stats.norm.logpdf(x, 0, 1.5) for x in (a0, a1, b)) - np.log(0.85) + 0 * size
    for a, (refused, negative, positive) in zip((a0, a1), counts.values(), strict=True):
        u = special.ndtr(a)
        both = v - ((1 - u) ** -theta + v**-theta - 1) ** (-1 / theta)
        density = density + refused * np.log1p(-u) + negative * np.log(u - both) + positive * np.log(both)
    table, weights = fit.summary(), special.softmax(density)
    assert_close(table.loc["prevalence"], weights, v)
    assert_close(table.loc["tau"], weights, -size)
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert_allclose(fit.log_evidence, special.logsumexp(density) + np.log(cell), atol=0.1)


def test_a_rare_outcome_with_a_learnt_scale_matches_numerical_integration():
    data = pd.DataFrame({"x": np.repeat([0, 1], 600), "y": np.repeat([1, 0, 1, 0], [8, 592, 20, 580])})
    shared = {"outcome:(scale)": {"dist": "LogNormal", "mu": np.log(0.1), "sigma": 1.2}}
    fit = bs.ImputationModel("y ~ x", data=data, priors=shared).fit_laplace()
    axes = np.linspace(-2.5, -1.5, 101), np.linspace(-0.6, 1.3, 1901)
    level, effect = np.meshgrid(*axes, indexing="ij", sparse=True)
    scales = stats.lognorm(1.2, scale=0.1).ppf((np.arange(400) + 0.5) / 400)
    density = stats.norm.logpdf(level, 0, 1.5) + np.log(stats.t.pdf(effect[..., None], 3, 0, scales).mean(axis=-1))
    risks = special.ndtr(level - effect / 2), special.ndtr(level + effect / 2)
    for risk, cases in zip(risks, (8, 20), strict=True):
        density = density + cases * np.log(risk) + (600 - cases) * np.log1p(-risk)
    assert_close(fit.summary().loc["prevalence"], special.softmax(density), sum(risks) / 2)
    assert_close(fit.summary().loc["outcome:x"], special.softmax(density), effect)
    assert_allclose(fit.log_evidence, special.logsumexp(density) + np.log(0.01 * 0.001), atol=0.1)


def test_a_ridge_sd_matches_numerical_integration():
    cases = np.array([3, 9, 14, 5, 22, 11, 7, 17])
    data = pd.DataFrame({"g": np.repeat(range(8), 80), "y": (np.arange(80) < cases[:, None]).ravel()})
    fit = bs.ImputationModel("y ~ s(g, bs='re')", data=data).fit_laplace()
    level, z = np.linspace(-2.2, 0.0, 111)[:, None], np.linspace(-6, 6, 161)
    sd = stats.halfnorm(scale=0.6).ppf((np.arange(300) + 0.5) / 300)[None, :]
    risk = special.ndtr(level[..., None] + sd[..., None] * z)
    each = [risk**k * (1 - risk) ** (80 - k) @ special.softmax(-(z**2) / 2) for k in cases]
    density = np.log(np.maximum(each, 1e-300)).sum(axis=0) + stats.norm.logpdf(level, 0, 1.5)
    assert_close(fit.summary().loc["sd(outcome:s(g))"], special.softmax(density), sd)
    assert_close(fit.summary().loc["outcome:(Intercept)"], special.softmax(density), level)
    assert_allclose(fit.log_evidence, special.logsumexp(density) + np.log(0.02 / 300), atol=0.1)


def test_covariates_that_do_nothing_barely_move_the_estimate():
    data, rng = simulate_survey(3, copula="N", tau=-0.55, people=4000, interviewers=30).data, np.random.default_rng(0)
    noise = pd.DataFrame(rng.integers(2, size=(len(data), 40))).add_prefix("x")
    few = bs.SelectionModel(**SMALL, data=data.join(noise))
    many = few.replace(**{name: " + ".join([formula, *noise]) for name, formula in SMALL.items()})
    before, after = (model.fit_laplace(draws=1000).prevalence().iloc[0] for model in (few, many))
    assert abs(after["estimate"] - before["estimate"]) < 0.5 * before["sd"]


@pytest.fixture(scope="module")
def small(survey):
    return bs.SelectionModel(**SMALL, data=survey.head(2000))


def test_a_prior_on_tau_is_used_as_given(small):
    bounded = small.replace(priors={"tau": {"dist": "Uniform", "lower": -0.2, "upper": -0.19}})
    tau = bounded.fit_laplace(draws=500).idata["posterior"]["tau"]
    assert -0.2 <= tau.min() < -0.199 and -0.191 < tau.max() <= -0.19
    tight = small.replace(priors={"tau": {"dist": "Normal", "mu": 0.3, "sigma": 0.004}}).fit_laplace(draws=500)
    assert_allclose(tight.dependence().iloc[0, :2], [0.3, 0.004], atol=0.001)
    assert small.replace(priors=small.priors).priors == small.priors


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"copula": "J90", "priors": {"tau": {"dist": "Uniform", "lower": -0.5, "upper": 0.5}}}, "runs from -1 to 0"),
        (
            {
                "priors": {
                    "tau": {"dist": "Normal", "sigma": 1},
                    "dependence:(Intercept)": {"dist": "Normal", "sigma": 1},
                }
            },
            "Keep one",
        ),
        (
            {
                "priors": {
                    "outcome:rural": {"dist": "Normal", "sigma": 1},
                    "outcome:(scale)": {"dist": "HalfNormal", "sigma": 1},
                }
            },
            "nothing",
        ),
        ({"copula": "average", "tau": -0.3}, "cannot be fixed"),
        (
            {"copula": "average", "priors": {"dependence:(Intercept)": {"dist": "Normal", "sigma": 0.75}}},
            'prior on "tau"',
        ),
        ({"ignorable": "consent"}, "has a result"),
    ],
)
def test_what_cannot_be_honoured_is_refused(small, changes, message):
    with pytest.raises(bs.InputError, match=message):
        small.replace(**changes)


@given(st.sampled_from(list(COPULAS)), st.floats(0.02, 0.98))
@settings(max_examples=25, deadline=None)
def test_a_reading_and_its_inverse_agree(code, share):
    reading = kendalls_tau(COPULAS[code], [TypicalPerson(0.8, 0.1, (LINKS["probit"],) * 2)])
    tau = reading.default.quantile(np.array([share]))
    assert_allclose(COPULAS[code].tau(reading.inverse(tau)), tau, atol=1e-7)


@given(st.integers(0, 1000))
@settings(max_examples=10, deadline=None)
def test_row_products_are_the_diagonal(seed):
    rng = np.random.default_rng(seed)

    def block(levels, width, scaled):
        table = None if width is None else rng.normal(size=(levels, width))
        return Block(rng.integers(levels, size=1000), table, width or levels, rng.normal(size=1000) if scaled else None)

    left = Design([block(5, 3, True), block(120, None, True), block(130, 110, False)], 1000)
    right = Design([block(140, None, False), block(7, 2, False)], 1000)
    matrix = rng.normal(size=(left.width, right.width))
    assert_allclose(left.row_products(right, matrix), ((left.dense() @ matrix) * right.dense()).sum(axis=1), atol=1e-9)


@pytest.mark.slow
def test_the_average_is_the_mixture_of_its_copulas(small, tmp_path):
    model = small.replace(copula="average")
    fit = model.fit_laplace(draws=2000)
    singles = {code: small.replace(copula=code).fit_laplace(draws=500) for code in fit.copulas().index}
    prior = np.array([0.2 if code in ("N", "F") else 0.05 for code in singles])
    evidence = np.log(prior) + [single.log_evidence for single in singles.values()]
    assert_allclose(fit.copulas()["probability"], special.softmax(evidence), atol=0.01)
    assert_allclose(fit.log_evidence, special.logsumexp(evidence), atol=0.1)
    for question in (bs.SelectionFit.prevalence, bs.SelectionFit.dependence):
        mixed = special.softmax(evidence) @ [question(single)["estimate"].iloc[0] for single in singles.values()]
        assert abs(question(fit)["estimate"].iloc[0] - mixed) < 0.1 * question(fit)["sd"].iloc[0]
    for engine in (model.fit_map, model.sample, model.to_pymc):
        with pytest.raises(bs.InputError, match=r"fit_laplace\(\)"):
            engine()
    assert fit.predictive_check("rural")["p_value"].min() > 0.05
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        assert_frame_equal(bs.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_ignorable_people_are_predicted_and_not_fitted(small, survey):
    present = survey.head(2000).assign(absent=0)
    away = present.query("rural == 0").head(500).assign(absent=1, consent=0, hiv=np.nan, interviewer=None)
    everyone = pd.concat([present, away], ignore_index=True)
    fit, expected = small.replace(data=everyone, ignorable="absent").fit_map(), small.fit_map()
    assert_allclose(fit.loglik, expected.loglik)
    assert_allclose(fit.prevalence(), expected.prevalence(data=everyone), rtol=1e-6)
    assert fit.predictive_check("interviewer").loc["consent", "n"].sum() == 2000


def test_a_doubtful_approximation_says_so(small):
    with pytest.warns(bs.BayesselWarning, match="doubtful"):
        small.replace(dependence="~ factor(rural) - 1").fit_laplace(draws=100)
    one_case = pd.DataFrame({"g": np.arange(60) % 12, "y": np.arange(60) == 0})
    wide = {"outcome:s(g)": {"dist": "LogNormal", "mu": 1.5, "sigma": 0.1}}
    with pytest.warns(bs.BayesselWarning, match="Laplace approximation"):
        bs.ImputationModel("y ~ s(g, bs='re')", data=one_case, priors=wide).fit_laplace()


def test_it_repeats_and_never_loads_pymc(small):
    assert_frame_equal(small.fit_laplace(1, draws=50).summary(), small.fit_laplace(1, draws=50).summary())
    script = (
        "import sys, pandas as pd, bayessel as bs;"
        "bs.ImputationModel('y ~ 1', data=pd.DataFrame({'y': [0, 0, 1] * 20})).fit_laplace().summary();"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
