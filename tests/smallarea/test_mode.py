"""The sparse algebra against the textbook formulas, on a map with unsampled areas, two groups and an island."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessel as bs

KINDS = ["iid", "sar", "icar", "bym2"]


def dense(data, g):
    """The REML deviance, log-likelihood, BLUPs, their error covariance, G V^-1, V and P."""
    seen = data["y"].notna().to_numpy()
    every = np.c_[np.ones(len(data)), data["x"]]
    x, y, v = every[seen], data["y"].to_numpy()[seen], (g + np.diag(data["v"]))[np.ix_(seen, seen)]
    inverse = np.linalg.inv(v)
    q, gain = np.linalg.inv(x.T @ inverse @ x), g[:, seen] @ inverse
    beta, left = q @ x.T @ inverse @ y, every - gain @ x
    loglik = stats.multivariate_normal(x @ beta, v).logpdf(y)
    found = {"deviance": -2 * loglik - np.linalg.slogdet(q)[1], "loglik": loglik, "gain": gain, "v": v}
    found |= {"blup": every @ beta + gain @ (y - x @ beta), "errors": g - gain @ g[seen] + left @ q @ left.T}
    return found | {"p": inverse - inverse @ x @ q @ x.T @ inverse, "residual": y - x @ beta}


def parameters(fit):
    values = fit.summary()["estimate"]
    return values["sigma2"], values.get("rho", 0.0)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000))
def test_the_fit_is_the_dense_reml_optimum(kind, toy, seed):
    data = toy.data(seed)
    fit = toy.model(kind, data).fit_map()
    at = dense(data, toy.covariance(kind, *parameters(fit)))
    assert fit.converged
    assert_allclose(fit.loglik, at["loglik"], rtol=1e-8)
    assert_allclose(fit.estimates()["estimate"], at["blup"], atol=1e-7)
    assert_allclose(fit.estimates()["shrinkage"][data["y"].notna()], np.diag(at["gain"][data["y"].notna()]), atol=1e-8)
    assert_allclose(fit.residuals()["standardised"], at["residual"] / np.sqrt(np.diag(at["v"])), atol=1e-7)
    bounds = [(0, 20), (-0.99, 0.99) if kind == "sar" else (0, 1)]
    best = optimize.minimize(lambda p: dense(data, toy.covariance(kind, *p))["deviance"], [1, 0.5], bounds=bounds)
    assert at["deviance"] <= best.fun + 1e-7


def test_bym2_finds_the_higher_of_two_peaks(toy):
    grid = [toy.covariance("bym2", sigma2, rho) for sigma2 in np.geomspace(0.1, 3, 12) for rho in (0, 1)]
    for seed in range(20):
        data = toy.data(seed)
        found = dense(data, toy.covariance("bym2", *parameters(toy.model("bym2", data).fit_map())))
        assert found["deviance"] <= min(dense(data, g)["deviance"] for g in grid) + 1e-7


@pytest.mark.parametrize("kind", ["icar", "bym2"])
def test_the_mse_of_icar_effects_is_prasad_and_raos(kind, toy):
    data = toy.data(0)
    fit, seen = toy.model(kind, data).fit_map(), data["y"].notna().to_numpy()
    point = np.array(parameters(fit))
    at, steps = dense(data, toy.covariance(kind, *point)), 1e-6 * np.eye(2)[: 1 + (kind == "bym2")]
    moved = [dense(data, toy.covariance(kind, *(point + step))) for step in steps]
    gains, slopes = (np.array([(near[key] - at[key]) / 1e-6 for near in moved]) for key in ("gain", "v"))
    covariance = np.linalg.inv(np.einsum("aij,bji->ab", at["p"] @ slopes, at["p"] @ slopes) / 2)
    g3 = np.einsum("aij,jk,bik,ab->i", gains, at["v"], gains, covariance)
    assert_allclose(fit.estimates()["mse"][seen], (np.diag(at["errors"]) + 2 * g3)[seen], rtol=1e-5)
    assert_allclose(fit.summary()["sd"][2:], np.sqrt(np.diag(covariance)), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_at_the_mode_have_the_joint_errors(kind, toy):
    data = toy.data(0)
    fit = toy.model(kind, data).fit_map()
    errors, mse = dense(data, toy.covariance(kind, *parameters(fit)))["errors"], fit.estimates()["mse"].to_numpy()
    narrowed = np.sqrt(np.minimum(mse / np.diag(errors), 1))
    errors = errors * np.outer(narrowed, narrowed)
    np.fill_diagonal(errors, mse)
    drawn = np.cov(fit.idata["posterior"]["theta"].to_numpy()[0].T)
    # A covariance of 4,000 draws has a standard error of at most 0.022 on the scale of correlations.
    assert np.abs((drawn - errors) / np.sqrt(np.outer(mse, mse))).max() < 0.09


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(unit=st.floats(-6, 6), seed=st.integers(0, 1000))
def test_units_and_order_do_not_matter(kind, toy, unit, seed):
    data, unit = toy.data(2), 10**unit
    other = data.assign(y=(data["y"] + 1e3) * unit, v=data["v"] * unit**2, x=data["x"] / unit + 2000 / unit)
    ours = toy.model(kind, other.sample(frac=1, random_state=seed)).fit_map().estimates().sort_index()
    expected = toy.model(kind, data).fit_map().estimates()
    assert_allclose(ours["estimate"] / unit - 1e3, expected["estimate"], atol=1e-5)
    assert_allclose(ours["sd"] / unit, expected["sd"], rtol=1e-4)


def test_unstandardised_sar_weights_narrow_the_range_of_rho(toy):
    start, end = np.nonzero(toy.links)
    areas = bs.Areas.from_edges(pd.DataFrame({"from": start, "to": end, "weight": 1.0}), ids=range(24))
    model = toy.model("sar", toy.data(0)).replace(areas=areas)
    assert_allclose(model.priors["rho"]["upper"], 1 / np.linalg.eigvalsh(toy.links).max())
    assert abs(parameters(model.fit_map())[1]) < model.priors["rho"]["upper"]


def test_a_huge_smoothing_parameter_leaves_a_line(toy):
    data = toy.data(3)
    smooth = toy.model("bym2", data, "y ~ s(x, k=6)").fit_map(smoothing={"s(x)": 1e12})
    line = toy.model("bym2", data).fit_map()
    assert_allclose(smooth.estimates()["estimate"], line.estimates()["estimate"], atol=1e-5)
    assert_allclose(smooth.terms().to_numpy()[1], line.terms().to_numpy()[1], rtol=1e-4)
    assert_allclose(line.terms()["statistic"], (line.summary()["estimate"] / line.summary()["sd"])[:2] ** 2)


@pytest.mark.parametrize(("transform", "to", "slope"), [
    ("log", np.log, lambda p: 1 / p),
    ("arcsine", lambda p: np.arcsin(p**0.5), lambda p: 0.5 / (p * (1 - p)) ** 0.5),
])  # fmt: skip
def test_transforms_use_the_delta_method(transform, to, slope, example):
    data = example["data"].query("se > 1e-9")
    by_hand = data.assign(prevalence=to(data["prevalence"]), se=data["se"] * slope(data["prevalence"]))
    ours = bs.FayHerriot(**example | {"data": data, "transform": transform}).fit_map().estimates()
    expected = bs.FayHerriot(**example | {"data": by_hand, "transform": None}).fit_map().estimates()
    assert_allclose(to(ours[["estimate", "lower", "upper"]]), expected[["estimate", "lower", "upper"]], rtol=1e-6)


def test_the_bootstrap_depends_on_the_seed_alone(toy):
    model, options = toy.model("iid", toy.data(0)), {"interval": "bootstrap", "replicates": 10, "progress": False}
    first, again, other = (model.fit_map(s).estimates(**options, workers=w) for s, w in ((1, 1), (1, 2), (2, 1)))
    assert_allclose(first["mse"], again["mse"], rtol=1e-9)
    assert not np.allclose(first["mse"], other["mse"])


def test_independent_effects_need_memory_linear_in_the_areas():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(100_000), "x": rng.normal(size=100_000), "v": rng.uniform(0.5, 2, 100_000)})
    data["y"] = rng.normal(data["x"], np.sqrt(0.7 + data["v"]))
    tracemalloc.start()
    summary = bs.FayHerriot("y ~ x", data=data, area="id", variance="v").fit_map().summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(data)
    assert (np.abs(summary["estimate"] - [0, 1, 0.7]) < 4 * summary["sd"]).all()


def test_the_mode_never_loads_pymc():
    code = (
        "import sys, pandas as pd, bayessel as bs\n"
        "d = pd.DataFrame({'id': range(5), 'y': [1, 5, 2, 9, 4], 'v': 1})\n"
        "bs.FayHerriot('y ~ 1', data=d, area='id', variance='v').fit_map().ranks()\n"
        "sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
