import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayessel as bs
from bayessel.engines.criteria import Aic
from bayessel.model.likelihood import Evaluation
from bayessel.selection.simulate import simulate_survey

SMALL = {"selection": "consent ~ age + rural + s(interviewer, bs='re')", "outcome": "hiv ~ age + rural"}


def changed(survey, column, value, row=None):
    data = survey.astype({column: object if isinstance(value, str) else float})
    data.loc[data.index[data["consent"] == 1][0] if row is None else row, column] = value
    return data


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"data": changed(d, "hiv", 2)}, r"'hiv' must be 0/1.*has 2"),
        (lambda d: {"data": changed(d, "hiv", np.nan)}, r"'hiv' is missing in 1 row.*'consent' is 1"),
        (lambda d: {"data": changed(d, "age", np.nan)}, r"'age' is missing in 1 row"),
        (lambda d: {"data": changed(d, "weight", -1)}, r"'weight' is negative \(-1"),
        (lambda d: {"data": changed(d, "province", "Lusakaa")}, r"'Lusakaa' \(did you mean 'Lusaka'"),
        (
            lambda d: {"data": d.assign(urban=1 - d["rural"]), "outcome": "hiv ~ rural + urban"},
            r"'urban' is collinear with.*'rural'",
        ),
        (lambda d: {"data": d[d["consent"] == 1]}, r"'consent' is 1 wherever.*ImputationModel"),
        (lambda d: {"outcome": "hiv ~ agee"}, r"no column 'agee'. Did you mean 'age'"),
        (lambda d: {"outcome": "hiv ~ consent"}, r"'consent' is a response"),
        (lambda d: {"copula": "frnk"}, r"Did you mean 'frank'"),
        (lambda d: {"links": ("probit", "logistic")}, r"Did you mean 'logit'"),
        (lambda d: {"tau": 0.4}, r"between -1 and 0"),
        (lambda d: {"tau": -0.4, "dependence": "~ rural"}, r"tau fixes the dependence"),
        (lambda d: {"weights": None, "weighted_fit": True}, r"needs weights"),
        (
            lambda d: {"priors": {"selection:s(agee)": {"dist": "HalfNormal", "sigma": 1}}},
            r"Did you mean 'selection:s\(age\)'",
        ),
        (lambda d: {"priors": {"outcome:s(age)": {"dist": "Normal", "sigma": 1}}}, r"runs from 0 to inf"),
    ],
)
def test_bad_input_names_the_culprit(model, survey, change, message):
    with pytest.raises(bs.InputError, match=message):
        model.replace(**change(survey))


def test_warnings(model, survey):
    with pytest.warns(bs.BayesselWarning, match="no exclusion restriction"):
        model.replace(selection="consent ~ s(age) + rural")
    with pytest.warns(bs.BayesselWarning, match=r"'hiv' has a value in \d+ rows"):
        model.replace(data=survey.fillna({"hiv": 0}))
    with pytest.raises(bs.InputError, match="Write one of 'selection:s"):
        model.fit_map(smoothing={"s(age)": 1.0})


def test_interviewers_with_one_result(survey):
    data = survey.copy()
    data.loc[data["interviewer"] == "I01", ["consent", "hiv"]] = 0, np.nan
    always = data["interviewer"] == "I07"
    data.loc[always, "consent"], data.loc[always, "hiv"] = 1, data["hiv"].fillna(0)
    ridge = bs.SelectionModel(**SMALL, data=data, copula="F")
    assert ridge.fit_map().diagnostics()["ok"].all()
    with pytest.warns(bs.BayesselWarning, match=r"'I01', 'I07'.*s\(interviewer, bs='re'\)"):
        ridge.replace(selection="consent ~ age + rural + interviewer").fit_map()


def test_model_is_immutable_and_prints_its_priors(survey):
    data = survey.copy()
    model = bs.SelectionModel(**SMALL, data=data, priors={"outcome:rural": {"dist": "StudentT", "nu": 3, "sigma": 2}})
    before = model.fit_map().prevalence("rural")
    data["rural"] = 0
    pd.testing.assert_frame_equal(model.fit_map().prevalence("rural"), before)
    with pytest.raises(AttributeError, match="replace"):
        model.copula = "F"
    assert "StudentT(nu=3, mu=0, sigma=2)" in repr(model)
    assert "hiv ~ age + rural" in repr(model)


@settings(max_examples=8)
@given(st.floats(-6, 6), st.floats(-2000, 2000), st.floats(-6, 6), st.integers(0, 99))
def test_units_weight_scale_and_row_order_do_not_matter(survey, unit, origin, weight, order):
    def fitted(data):
        return bs.SelectionModel(**SMALL, data=data, copula="F", weights="weight", weighted_fit=True).fit_map()

    other = survey.assign(age=(survey["age"] + origin) * 10**unit, weight=survey["weight"] * 10**weight)
    a, b = fitted(survey), fitted(other.sample(frac=1, random_state=order))
    assert_allclose(b.prevalence(), a.prevalence(), atol=1e-4)
    assert_allclose(b.model.priors["outcome:age"]["sigma"] * 10**unit, a.model.priors["outcome:age"]["sigma"])


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
def test_imputation_is_a_binary_regression(survey, link):
    inverse = {"probit": special.ndtr, "logit": special.expit, "cloglog": lambda x: 1 - np.exp(-np.exp(x))}[link]
    x, seen = np.c_[np.ones(len(survey)), survey["age"] / 30, survey["rural"]], survey["hiv"].notna()
    best = optimize.minimize(
        lambda b: -stats.bernoulli.logpmf(survey["hiv"][seen], inverse(x[seen] @ b)).sum(), [-1, 0, 0]
    )
    fit = bs.ImputationModel("hiv ~ I(age / 30) + rural", data=survey, link=link, weights="weight").fit_map()
    assert_allclose(fit.summary()["estimate"][:3], best.x, atol=1e-4)
    assert_allclose(fit.loglik, -best.fun, atol=1e-6)
    assert_allclose(fit.prevalence()["estimate"], np.average(inverse(x @ best.x), weights=survey["weight"]), atol=1e-5)
    assert fit.rows["used, with the outcome unknown"] == (~seen).sum()


@pytest.mark.parametrize("copula", ["N", "J90", "C0", "PL"])
def test_no_dependence_is_imputation(survey, copula):
    model = bs.SelectionModel(**SMALL, data=survey, copula=copula, tau=0.0)
    assert_allclose(model.fit_map().prevalence(), model.imputation().fit_map().prevalence(), atol=1e-7)


def test_gradient_and_information_match_differences(model):
    likelihood = model.replace(
        dependence="~ rural + s(age, k=4)", links=("logit", "cloglog"), weighted_fit=True
    ).specification.likelihood
    rng = np.random.default_rng(0)
    at, direction = 0.2 * rng.standard_normal((2, likelihood.equations.width))
    here, up, down = (Evaluation(likelihood, False, at + step * direction) for step in (0, 1e-5, -1e-5))
    assert_allclose(here.gradient @ direction, (up.loglik - down.loglik) / 2e-5, rtol=1e-7)
    assert_allclose(here.information.times(direction), (down.gradient - up.gradient) / 2e-5, rtol=1e-5, atol=1e-5)


def test_smoothing_criterion_is_the_papers(model, mode):
    survey, point = (
        model.specification.equations,
        Evaluation(model.specification.likelihood, True, mode.result.estimate),
    )
    values, vectors = np.linalg.eigh(point.information.core)
    keep = values > 1e-8
    root = (vectors[:, keep] * np.sqrt(values[keep])).T
    z = root @ point.coefficients + (vectors[:, keep] / np.sqrt(values[keep])).T @ point.gradient

    def paper(rho):
        hat = root @ np.linalg.solve(
            point.information.core + np.diag(np.r_[np.exp(rho), 0][survey.penalty_index]), root.T
        )
        return np.sum((z - hat @ z) ** 2) + 2 * np.trace(hat)

    criterion, rho = Aic(point, np.zeros(survey.width), survey.penalty_index, 5), np.linspace(2, 5, 5)
    assert_allclose(criterion.at(rho)[0] - criterion.at(rho[::-1])[0], paper(rho) - paper(rho[::-1]), atol=1e-4)
    gradient, hessian = criterion.at(rho)[2]()
    steps = 1e-3 * np.eye(5)
    assert_allclose(gradient, [(paper(rho + h) - paper(rho - h)) / 2e-3 for h in steps], atol=1e-3)
    assert_allclose(
        hessian, [(criterion.at(rho + h)[2]()[0] - criterion.at(rho - h)[2]()[0]) / 2e-3 for h in steps], atol=1e-3
    )


def test_an_unsettled_loop_says_so(model, monkeypatch):
    monkeypatch.setattr("bayessel.engines.smoothing.MOST_ROUNDS", 1)
    with pytest.warns(bs.ConvergenceWarning, match="had not settled"):
        assert not model.fit_map().converged


@pytest.mark.slow
def test_expected_information_agrees_in_a_large_survey():
    data = simulate_survey(1, people=200_000, interviewers=10, persuasion=0.8, age_step=5).data
    model = bs.SelectionModel(
        selection="consent ~ age + rural + interviewer",
        outcome="hiv ~ factor(age) + rural + province",
        data=data,
        copula="J90",
    )
    observed, expected = (model.fit_map(information=kind).summary().iloc[:-3] for kind in ("observed", "expected"))
    assert_allclose(expected["estimate"], observed["estimate"], atol=1e-4)
    assert_allclose(expected["sd"], observed["sd"], rtol=0.15)


def test_known_truth_is_recovered(model):
    truth = simulate_survey(3, people=100_000, interviewers=40, persuasion=0.6)
    table = model.replace(data=truth.data, weights=None).fit_map().summary()
    for name, value in (("prevalence", 0.2), ("tau", -0.5), ("outcome:rural", -0.35)):
        assert abs(table.loc[name, "estimate"] - value) < 3 * table.loc[name, "sd"] < 0.12


@pytest.mark.slow
def test_term_tests_hold_their_level_and_find_effects():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(100):
        data = pd.DataFrame({name: rng.integers(30, size=600) for name in ("real", "curve", "group")})
        data["y"] = rng.random(600) < special.ndtr(np.sin(data["real"] / 5))
        fit = bs.ImputationModel("y ~ s(real) + s(curve) + s(group, bs='re')", data=data).fit_map()
        p_values.append(fit.terms()["p_value"][1:])
    rejected = (pd.DataFrame(p_values) < 0.05).mean()
    assert rejected["outcome:s(real)"] == 1
    # Three Monte Carlo errors above the nominal level.
    assert (rejected[["outcome:s(curve)", "outcome:s(group)"]] < 0.05 + 3 * 0.022).all()


def test_fit_map_never_loads_pymc():
    code = (
        "import sys, bayessel as bs; from bayessel.selection.simulate import simulate_survey as s;"
        f"bs.SelectionModel(**{SMALL!r}, data=s(0).data).fit_map().summary();"
        "assert not {'pymc', 'pytensor', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
