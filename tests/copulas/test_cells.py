import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import COPULAS, copula_named
from bayessel.likelihoods.copulas.stages import DERIVATIVES
from bayessel.terms.links import link_named

CELLS = [(1, 1), (1, 0), (0, 1), (0, 0)]
PROBIT = ("probit", "probit")


def predictor(code, theta):
    size = np.abs(theta)
    if code in ("N", "FGM", "AMH"):
        return np.arctanh(theta)
    return theta if code == "F" else np.log(size - 1 if code[0] in "JG" else size)


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("code", COPULAS)
def test_cells_match_high_precision_reference(reference, code, link):
    grid = pd.read_csv(reference / "selection/copulas.csv").query("copula == @code")
    eta = np.array([*(link_named(link).predictor(grid[name]) for name in "uv"), predictor(code, grid["theta"])])
    for a, b in CELLS:
        found, expected = log_cell(COPULAS[code], (link, link), eta, (a, b)), grid[f"log_p{a}{b}"].to_numpy()
        large = expected > np.log(1e-12)
        assert_allclose(found[0, large], expected[large], rtol=0, atol=1e-8)
        assert np.isfinite(found).all()


def textbook(family, u, v, eta):
    mp = mpmath
    if family == "gaussian":
        h, k = (mp.sqrt(2) * mp.erfinv(2 * x - 1) for x in (u, v))
        density = lambda r: mp.exp(-(h * h - 2 * r * h * k + k * k) / (2 - 2 * r * r)) / mp.sqrt(1 - r * r)  # noqa: E731
        return u * v + mp.quad(density, [0, mp.tanh(eta)], method="gauss-legendre") / (2 * mp.pi)
    t, s = mp.exp(eta), 1 + (mp.exp(eta) - 1) * (u + v)
    return {
        "frank": lambda: -mp.log(1 + mp.expm1(-eta * u) * mp.expm1(-eta * v) / mp.expm1(-eta)) / eta,
        "plackett": lambda: (s - mp.sqrt(s * s - 4 * t * (t - 1) * u * v)) / (2 * (t - 1)),
        "fgm": lambda: u * v * (1 + mp.tanh(eta) * (1 - u) * (1 - v)),
        "amh": lambda: u * v / (1 - mp.tanh(eta) * (1 - u) * (1 - v)),
        "clayton": lambda: (u**-t + v**-t - 1) ** (-1 / t),
        "joe": lambda: 1 - (1 - (1 - (1 - u) ** (1 + t)) * (1 - (1 - v) ** (1 + t))) ** (1 / (1 + t)),
        "gumbel": lambda: mp.exp(-(((-mp.log(u)) ** (1 + t) + (-mp.log(v)) ** (1 + t)) ** (1 / (1 + t)))),
    }[family]()


def exact_log_cell(copula, cell, eta1, eta2, eta3):
    u, v = 1 / (1 + mpmath.exp(-eta1)), -mpmath.expm1(-mpmath.exp(eta2))
    flip_u, flip_v = copula.rotation in (90, 180), copula.rotation in (180, 270)
    k = textbook(copula.family.name, 1 - u if flip_u else u, 1 - v if flip_v else v, eta3)
    both = {0: k, 90: v - k, 180: u + v - 1 + k, 270: u - k}[copula.rotation]
    return mpmath.log({(1, 1): both, (1, 0): u - both, (0, 1): v - both, (0, 0): 1 - u - v + both}[cell])


@pytest.mark.parametrize("code", COPULAS)
def test_values_and_derivatives_match_mpmath(code):
    points = np.random.default_rng(1).normal(size=(4, 3)) * [1.5, 0.8, COPULAS[code].family.unit]
    with mpmath.workdps(20 if code == "N" else 40):
        for cell, point in zip(CELLS, points, strict=True):
            function = lambda *eta, cell=cell: exact_log_cell(COPULAS[code], cell, *eta)  # noqa: E731
            expected = [
                float(mpmath.diff(function, point, [key.count(i) for i in range(3)])) for key in [(), *DERIVATIVES]
            ]
            found = log_cell(COPULAS[code], ("logit", "cloglog"), point[:, None], cell)[:, 0]
            assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_gumbels_slopes_where_one_margin_is_far_rarer_than_the_other():
    # Many points, since whether a share near one rounds to one depends on the last bits of the margins.
    points = np.random.default_rng(1).uniform([-45, -3, -1], [-35, 0, 1], size=(30, 3))
    with mpmath.workdps(80):
        function = lambda *eta: exact_log_cell(COPULAS["G180"], (1, 1), *eta)  # noqa: E731
        expected = [[float(mpmath.diff(function, point, order)) for point in points] for order in np.eye(3, dtype=int)]
    found = log_cell(COPULAS["G180"], ("logit", "cloglog"), points.T, (1, 1))
    assert_allclose(found[1:4], expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("rho", [-0.9999, -0.9, -0.3, 0.0, 0.5, 0.9999])
def test_gaussian_at_zero_arguments(rho):
    found = log_cell(COPULAS["N"], PROBIT, np.array([[0.0], [0.0], [np.arctanh(rho)]]), (1, 1))[:, 0]
    cell = 0.25 + np.arcsin(rho) / (2 * np.pi)
    assert_allclose(np.exp(found[0]), cell, rtol=1e-11)
    assert_allclose(found[1:3], 0.5 / np.sqrt(2 * np.pi) / cell, rtol=1e-10)


@pytest.mark.parametrize(
    ("h", "k", "rho"), [(-9, -8, -0.7), (-30, 2, 0.9), (3, -3.1, -0.995), (-6, -6, 0.99), (12, -12, 0.2)]
)
def test_gaussian_in_the_far_tails(h, k, rho):
    with mpmath.workdps(30):
        conditional = lambda x: mpmath.npdf(x) * mpmath.ncdf((max(h, k) - rho * x) / mpmath.sqrt(1 - rho**2))  # noqa: E731
        top = min(h, k)
        scale = conditional(top)
        pieces = top - np.r_[np.geomspace(10, 1e-3, 25), 0]
        expected = mpmath.log(mpmath.quad(lambda x: conditional(x) / scale, pieces.tolist()) * scale)
    found = log_cell(COPULAS["N"], PROBIT, np.array([[h], [k], [np.arctanh(rho)]]), (1, 1))[0, 0]
    assert_allclose(found, float(expected), rtol=0, atol=1e-9)


@given(st.sampled_from(list(COPULAS)), st.floats(-8, 8), st.floats(-8, 8), st.floats(-5, 5))
def test_cells_add_up_to_their_margins(code, eta1, eta2, size):
    eta = np.array([[eta1], [eta2], [size * COPULAS[code].family.unit]])
    cell = {key: log_cell(COPULAS[code], PROBIT, eta, key)[0, 0] for key in CELLS}
    for sign, a in ((1, 1), (-1, 0)):
        assert_allclose(np.logaddexp(cell[a, 0], cell[a, 1]), special.log_ndtr(sign * eta1), rtol=0, atol=1e-9)
        assert_allclose(np.logaddexp(cell[0, a], cell[1, a]), special.log_ndtr(sign * eta2), rtol=0, atol=1e-9)


@pytest.mark.parametrize("code", COPULAS)
def test_finite_far_beyond_any_fit(code):
    margins = [-45, -12, 0, 12, 45]
    eta = np.array(list(itertools.product(margins, margins, [-12, -1e-12, 0, 6]))).T
    for cell in CELLS:
        assert np.isfinite(log_cell(COPULAS[code], PROBIT, eta, cell)).all()


@pytest.mark.parametrize("code", ["F", "PL", "N", "FGM", "AMH"])
def test_smooth_through_independence(code):
    eta = np.array([[0.4] * 3, [-1.1] * 3, [-1e-9, 0, 1e-9]])
    found = log_cell(COPULAS[code], PROBIT, eta, (1, 0))
    assert_allclose(found[0, 1], special.log_ndtr(0.4) + special.log_ndtr(1.1), rtol=1e-13)
    assert_allclose(found, found[:, [1, 1, 1]], atol=1e-8)


def test_theta_and_tau_match_reference(reference):
    for code, rows in pd.read_csv(reference / "selection/copula_tau.csv").groupby("copula"):
        assert_allclose(COPULAS[code].theta(rows["eta3"]), rows["theta"], rtol=1e-10)
        assert_allclose(COPULAS[code].tau(rows["eta3"].to_numpy()), rows["kendall_tau"], atol=1e-6)


@given(st.sampled_from(list(COPULAS)), st.floats(0.02, 0.98))
def test_tau_can_be_inverted(code, share):
    low, high = COPULAS[code].tau_range
    tau = low + share * (high - low)
    assert_allclose(COPULAS[code].tau(COPULAS[code].eta(tau)), tau, atol=1e-9)


def test_names():
    assert [copula_named(name).code for name in ("gaussian", "JOE90", "j90", "Gumbel-270", "clayton")] == [
        "N",
        "J90",
        "J90",
        "G270",
        "C0",
    ]
    with pytest.raises(bs.InputError, match="Did you mean 'joe90'"):
        copula_named("joe99")
    with pytest.raises(bs.InputError, match="between -1 and 0"):
        COPULAS["J90"].eta(0.3)
