"""The likelihood of a continuous outcome against mpmath, and its mode against GJRM and sampleSelection."""

import json
import re
import runpy
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.likelihoods.continuous.likelihood import ContinuousLikelihood
from bayessel.likelihoods.continuous.margins import MARGINS
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import AT_VALUE, COPULAS
from bayessel.terms.links import LINKS

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
textbook = runpy.run_path(str(Path(__file__).parents[1] / "copulas/test_cells.py"))["textbook"]
SIMULATED = json.loads(Path(__file__).with_name("gjrm_on_simulated.json").read_text())["fits"]
ORDERS = [(), *((i,) for i in range(4)), *((i, j) for i in range(4) for j in range(i, 4))]


def quick_if(fast, *values):
    """Each family has a kernel to compile, so the quick tests keep to two."""
    return pytest.param(*values, marks=[] if fast else [pytest.mark.slow])


def exact_margin(name, y, location, log_scale):
    """The log density and the distribution function."""
    mp, scale = mpmath, mpmath.exp(log_scale)
    if name == "gamma":
        shape, x = scale**-2, y / (mp.exp(location) * scale**2)
        return shape * mp.log(x) - x - mp.loggamma(shape) - mp.log(y), mp.gammainc(shape, 0, x, regularized=True)
    value = mp.log(y) if name == "lognormal" else y
    return mp.log(mp.npdf(value, location, scale) / (y if name == "lognormal" else 1)), mp.ncdf(value, location, scale)


def exact_conditional(copula, u, v, eta):
    """dC/dv, with GJRM's rotations."""
    if copula.code == "N":
        h, k = (mpmath.sqrt(2) * mpmath.erfinv(2 * x - 1) for x in (u, v))
        return mpmath.ncdf((h - mpmath.tanh(eta) * k) / mpmath.sqrt(1 - mpmath.tanh(eta) ** 2))

    def joint(v):
        flip_u, flip_v = copula.rotation in (90, 180), copula.rotation in (180, 270)
        k = textbook(copula.family.name, 1 - u if flip_u else u, 1 - v if flip_v else v, eta)
        return {0: k, 90: v - k, 180: u + v - 1 + k, 270: u - k}[copula.rotation]

    return mpmath.diff(joint, v)


CASES = [(code, list(MARGINS)[i % 3]) for i, code in enumerate(COPULAS)] + [("N", "gamma"), ("N", "lognormal")]


@pytest.mark.parametrize(("code", "margin"), [quick_if(code[0] in "NC", code, margin) for code, margin in CASES])
def test_values_and_derivatives_match_mpmath(code, margin):
    copula, values = COPULAS[code], np.array([np.nan, 0.4, 3.1])
    eta = np.random.default_rng(2).normal(size=(4, 3)) * [[1.2], [0.4], [copula.family.unit], [0.3]]

    def exact(y, selection, location, dependence, log_scale):
        refusal = 1 / (1 + mpmath.exp(selection))
        if np.isnan(y):
            return mpmath.log(refusal)
        density, below = exact_margin(margin, mpmath.mpf(y), location, log_scale)
        return density + mpmath.log(1 - exact_conditional(copula, refusal, below, dependence))

    with mpmath.workdps(25):
        expected = [
            [
                float(mpmath.diff(lambda *at, y=y: exact(y, *at), point, [key.count(i) for i in range(4)]))
                for key in ORDERS
            ]
            for y, point in zip(values, eta.T.tolist(), strict=True)
        ]
    likelihood = ContinuousLikelihood(MARGINS[margin], copula, LINKS["logit"], values, np.ones(3), np.arange(3))
    assert_allclose(likelihood.derivatives(eta).T, expected, rtol=1e-8, atol=1e-10)
    assert_allclose(likelihood.slopes(eta).T, np.array(expected)[:, :5], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "ratio"),
    [(0.05, 1e-30), (0.05, 19), (0.05, 22), (1, 2.01), (2, 400), (70, 0.2), (70, 1.02), (5000, 0.99), (5000, 1.0003)],
)
def test_the_gammas_tail_on_both_sides_and_far_out(shape, ratio):
    def log_odds(location, log_scale):
        a = mpmath.exp(-2 * log_scale)
        x = a * ratio * mpmath.exp(-location)
        return mpmath.log(mpmath.gammainc(a, x) / mpmath.gammainc(a, 0, x))

    point = [0.0, -0.5 * np.log(shape)]
    with mpmath.workdps(30):
        expected = [
            float(mpmath.diff(log_odds, point, key)) for key in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        ]
    assert_allclose(MARGINS["gamma"].terms(np.array([ratio]), np.c_[point])[1][:, 0], expected, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@given(st.sampled_from(list(COPULAS)), st.floats(-8, 8), st.floats(-40, 40), st.floats(-3, 3))
def test_the_chances_given_a_value_are_finite_and_add_to_one(code, selection, score, dependence):
    eta = np.array([[selection], [score], [dependence * COPULAS[code].family.unit]])
    found = np.array([log_cell(COPULAS[code], ("probit", "probit"), eta, (status, AT_VALUE)) for status in (0, 1)])
    assert np.isfinite(found).all()
    assert np.exp(found[:, 0]).sum() == pytest.approx(1, abs=1e-12)


def test_a_likelihood_that_leaves_rows_out_has_the_rest(plain):
    own, left_out = plain.specification, np.arange(900) % 3 == 0
    eta = own.equations.eta(own.equations.starting_values() + 0.01)
    fewer = own.response.without(left_out)
    assert fewer.derivatives(eta[:, fewer.rows])[0].sum() == pytest.approx(own.response.pointwise(eta)[~left_out].sum())


@pytest.mark.parametrize(
    "expected", [quick_if(e["copula"] == "N", e) for e in SIMULATED], ids=lambda e: f"{e['margin']}-{e['copula']}"
)
def test_every_margin_matches_gjrm_on_simulated_data(women, expected):
    arguments = {name: expected[name] for name in ("outcome", "scale", "margin", "copula")}
    fit = bs.SelectionModel(
        selection="consent ~ age + rural + pregnant + interviewer", data=women, **arguments
    ).fit_map()
    table = fit.coefficients().pipe(lambda table: table[~table.index.str.contains("interviewer")])
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    assert_allclose(table["estimate"], expected["estimate"], atol=1e-5)
    assert_allclose(table["sd"], expected["sd"], rtol=1e-4)


def flat(by_equation):
    names = {"log_sigma": "scale", "eta3": "dependence"}
    found = {f"{names[key]}:(Intercept)": value for key, value in by_equation.items() if key in names}
    found |= {
        f"{key}:{name}": x for key, own in by_equation.items() if isinstance(own, dict) for name, x in own.items()
    }
    return pd.Series(found).rename({"dependence:theta.star": "dependence:(Intercept)"})


def refitted(reference, name):
    expected = json.loads((reference / f"selection/fits/{name}.json").read_text())
    first, outcome = re.search(r"(\w+ ~ [^,]+), (\w+ ~ [^,)]+)", expected["call"]).groups()
    shared = {"outcome": outcome, "data": pd.read_csv(reference / "selection" / expected["data"])}
    shared["copula"] = expected.get("copula", "N")
    if "recursive" in name:
        return expected, bs.TreatmentModel(treatment=first, **shared).fit_map()
    return expected, bs.SelectionModel(selection=first, margin="normal", **shared).fit_map()


@pytest.mark.parametrize("pattern", [quick_if(True, "m*_[Nh]*"), quick_if(False, "m*_[CFGJ]*")])
def test_the_modes_of_wages_costs_and_treatments_match_r(reference, pattern):
    paths = sorted((reference / "selection/fits").glob(f"{pattern}.json"))
    names = [path.stem for path in paths if json.loads(path.read_text())["status"] == "ok"]
    assert len(names) >= 6
    for name in names:
        expected, fit = refitted(reference, name)
        estimates, table = flat(expected["coefficients"]), fit.coefficients()
        assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-3), name
        assert_allclose(table.loc[estimates.index, "estimate"], estimates, atol=1e-3, err_msg=name)
        assert_allclose(table.loc[estimates.index, "sd"], flat(expected["standard_errors"]), rtol=0.01, err_msg=name)
        if "ate" in expected:
            effect = fit.effect().iloc[0]
            assert_allclose(
                effect[["estimate", "sd"]], [expected["ate"][key] for key in ("estimate", "delta_se")], atol=1e-5
            )


def test_a_second_peak_is_found_and_told_of(reference):
    lower, fit = refitted(reference, "mroz_wage_heckman")
    check = fit.diagnostics().loc["one peak"]
    assert not check["ok"] and check["value"] == pytest.approx(fit.loglik - lower["loglik"], abs=1e-2)
    # The posterior is there too, as far as its prior lets it go.
    assert fit.model.fit_laplace(draws=200).dependence()["lower"].item() > 0.8
