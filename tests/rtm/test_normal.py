import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessel as bs
from bayessel.rtm.normal_likelihood import DESIGNS
from bayessel.rtm.simulate import simulate_normal

TRUTH = {"mu": 130.0, "sigma": 15.0, "rho": 0.7, "gamma": 0.6}


def study(design, screened=3000, seed=1, **truth):
    return simulate_normal(TRUTH | truth, np.random.default_rng(seed), screened=screened, threshold=135, design=design)


def equation_1(p, data, design, threshold, screened=None, **_):
    mu, sigma, rho, gamma = p
    before, after = data["before"].to_numpy(), data["after"].to_numpy()
    slope = rho * np.where(before > threshold, gamma, 1)
    total = stats.norm.logpdf(before, mu, sigma).sum()
    total += np.nansum(stats.norm.logpdf(after, mu + slope * (before - mu), sigma * np.sqrt(1 - rho**2)))
    if design == "truncated":
        total -= len(data) * stats.norm.logsf(threshold, mu, sigma)
    if design == "censored":
        total += (screened - len(data)) * stats.norm.logcdf(threshold, mu, sigma)
    return total


@pytest.mark.parametrize("design", DESIGNS)
def test_the_fit_maximises_equation_1(design):
    arguments = study(design)
    arguments["data"].loc[::7, "after"] = np.nan
    fit = bs.NormalRegressionToMean(**arguments).fit_map()
    summary = fit.summary().loc[list(TRUTH)]
    assert fit.loglik == pytest.approx(equation_1(summary["estimate"], **arguments), abs=1e-7, rel=0)

    def cost(steps):
        return -equation_1(summary["estimate"] + steps * summary["sd"], **arguments)

    assert_allclose(optimize.minimize(cost, np.full(4, 0.3), jac="3-point").x, 0, atol=1e-3)
    h = 0.01 * np.eye(4)
    hessian = [[(cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b)) / 4e-4 for a in h] for b in h]
    assert_allclose(np.diag(np.linalg.inv(hessian))[:3], 1, rtol=2e-3)


@pytest.mark.parametrize("design", DESIGNS)
def test_recovers_known_parameters_and_their_spread(design):
    fit = bs.NormalRegressionToMean(**study(design, 60_000)).fit_map()
    excess = stats.truncnorm.mean(1 / 3, np.inf) * 15
    parts = {"change": -0.58 * excess, "study_effect": -0.28 * excess, "regression": -0.3 * excess}
    truth = pd.Series(TRUTH | parts | {"delta": 0.28 / 0.58})
    found = pd.concat([fit.summary(), fit.decomposition()]).loc[truth.index]
    assert fit.diagnostics()["ok"].all()
    assert (abs(found["estimate"] - truth) < 4 * found["sd"]).all()
    # A standard deviation from 200 replicates is good to 5%.
    assert_allclose(fit.summary(interval="bootstrap")["sd"], fit.summary(interval="simulation")["sd"], rtol=0.2)


@pytest.mark.parametrize("design", DESIGNS)
def test_enrolling_below_in_other_units_is_the_mirror_image(design):
    arguments = study(design)
    mirrored = arguments | {"data": 5 - arguments["data"] / 1e4, "threshold": 5 - 135 / 1e4, "direction": "below"}
    first, second = (bs.NormalRegressionToMean(**given).fit_map() for given in (arguments, mirrored))
    assert_allclose(second.decomposition()["estimate"], -first.decomposition()["estimate"] / 1e4, rtol=1e-4)


def test_a_complete_sample_can_show_a_negative_correlation():
    rho = bs.NormalRegressionToMean(**study("complete", rho=-0.5)).fit_map().summary().loc["rho"]
    assert abs(rho["estimate"] + 0.5) < 4 * rho["sd"] < 0.1


@pytest.mark.filterwarnings("ignore:before does not look normal")
def test_broken_assumptions_are_announced():
    arguments = study("selected")
    data = arguments["data"]
    with pytest.warns(bs.BayesselWarning, match="shift everyone"):
        bs.NormalRegressionToMean(**arguments | {"data": data.assign(after=data["after"] - 8)}).fit_map()
    with pytest.warns(bs.BayesselWarning, match="does not look normal"):
        bs.NormalRegressionToMean(**arguments | {"data": np.exp(data / 30), "threshold": np.exp(4.5)}).fit_map()
    noisy = data.assign(after=data["after"] + np.random.default_rng(0).normal(0, 20, len(data)))
    with pytest.warns(bs.ConvergenceWarning, match="no interior maximum in 'rho'"):
        assert not bs.NormalRegressionToMean(**arguments | {"data": noisy}).fit_map().converged


def test_values_at_the_threshold_are_announced():
    arguments = study("truncated")
    with pytest.warns(bs.BayesselWarning, match="equals the threshold"):
        bs.NormalRegressionToMean(**arguments | {"data": arguments["data"].round()})


@pytest.mark.parametrize(
    ("design", "changes", "message"),
    [
        ("selected", {"design": "truncated"}, "only eligible people"),
        ("truncated", {"direction": "below"}, "not below the threshold"),
        ("truncated", {"design": "selected"}, "includes people who were not eligible"),
        ("complete", {"design": "selected"}, 'use design="complete"'),
        ("selected", {"design": "complete"}, 'Use design="selected"'),
        ("truncated", {"design": "censored"}, "screened is None"),
        ("selected", {"screened": 3000}, "with no other"),
        ("censored", {"screened": 10}, "screened must be a whole number of at least"),
        ("complete", {"threshold": 500}, "cannot identify"),
        ("complete", {"threshold": "135"}, "finite number"),
        ("complete", {"after": "before"}, "different columns"),
        ("selected", {"before": "after", "after": "before"}, "is missing in"),
        ("selected", {"design": "selcted"}, "Did you mean 'selected'"),
    ],
)
def test_data_must_fit_the_design(design, changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.NormalRegressionToMean(**study(design) | changes)
