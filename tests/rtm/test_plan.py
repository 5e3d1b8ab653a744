"""Plans, and the normal model's additive effect."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessel as bs

X = {"px_off": 0.3, "phi_x": 4, "theta_x": 0.7, "screened": 2000}
NORMAL = {"mu": 130, "sigma": 15, "rho": 0.7, "screened": 3000, "threshold": 135, "design": "selected"}


@pytest.mark.parametrize("row", [0, 15, 24, 47])
def test_power_matches_table_1(reference, row):
    cell = pd.read_csv(reference / "rtm" / "table1_power.csv").iloc[row].to_dict()
    printed, cell["theta_y"] = cell.pop("power"), float(Fraction(cell["theta_y"]))
    rng = np.random.default_rng(0)
    plans = [
        bs.RegressionToMeanPlan.from_prevalences(
            **cell, phi_x=phi, theta_x=theta, screened=4000, enrol=(0, 2099 / 3234)
        )
        for phi in (2, 6)
        for theta in (1, 5 / 6, 2 / 3)
    ]
    found = np.mean([plan.power(seed=rng, exact=True).loc["gamma2", "power"] for plan in plans])
    # Both are means of 6,000 replicates.
    assert abs(found - printed) < 4 * np.sqrt(2 * printed * (1 - printed) / 6000)


@pytest.mark.parametrize("variant", ["univariate", "constant", "by_state", "nested"])
def test_truth_and_power_agree_with_a_fit_to_a_simulated_cohort(thesis, variant):
    association = variant.replace("univariate", "constant")
    plan = bs.RegressionToMeanPlan(
        thesis.truths[variant], screened=20_000, enrol=(0.2, 0.7), dropout=(0.1, 0.4), association=association
    )
    fit = bs.RegressionToMean(**plan.simulate(1)).fit_map(bootstrap=0)
    found, table = pd.concat([fit.summary(), fit.decomposition()]), plan.power()
    assert (abs(found["estimate"] - plan.truth()[found.index]) < 4 * found["sd"]).all()
    # A standard deviation from 1,000 replicates is good to 2%, and the fit's own varies too.
    assert_allclose(table["rmse"], found.loc[table.index, "sd"], rtol=0.15)
    assert_allclose(table["coverage"].dropna(), 0.95, atol=4 * np.sqrt(0.95 * 0.05 / 1000))


@pytest.mark.parametrize("effect", [{"shift": -5}, {"shift": -5, "gamma": 0.8}])
@pytest.mark.parametrize("design", ["truncated", "censored", "selected", "complete"])
def test_a_shift_maximises_its_likelihood(design, effect):
    plan = bs.NormalRegressionToMeanPlan(**NORMAL | effect | {"design": design})
    study = plan.simulate(1)
    before, after = study["data"].to_numpy().T
    fit = bs.NormalRegressionToMean(**study).fit_map()
    summary = fit.summary().loc[["mu", "sigma", "rho", *effect]]

    def loglik(mu, sigma, rho, shift, gamma=1):
        mean = mu + np.where(before > 135, rho * gamma * (before - mu) + shift, rho * (before - mu))
        total = stats.norm.logpdf(before, mu, sigma).sum()
        total += np.nansum(stats.norm.logpdf(after, mean, sigma * np.sqrt(1 - rho**2)))
        total -= (design == "truncated") * len(before) * stats.norm.logsf(135, mu, sigma)
        return total + (design == "censored") * (3000 - len(before)) * stats.norm.logcdf(135, mu, sigma)

    estimate, sd = summary[["estimate", "sd"]].to_numpy().T
    assert fit.loglik == pytest.approx(loglik(*estimate), abs=1e-7, rel=0)
    assert_allclose(optimize.approx_fprime(0 * sd, lambda z: loglik(*estimate + z * sd), 1e-6), 0, atol=1e-2)
    truth = -5 + 0.7 * (effect.get("gamma", 1) - 1) * 15 * stats.truncnorm.mean(1 / 3, np.inf)
    row = fit.decomposition().loc["study_effect"]
    assert plan.truth()["study_effect"] == pytest.approx(truth)
    assert abs(row["estimate"] - truth) < 4 * row["sd"]


@pytest.mark.parametrize("data", [True, False])
def test_a_shift_is_saved(tmp_path, data):
    study = bs.NormalRegressionToMeanPlan(**NORMAL, shift=5, direction="below").simulate()
    fit = bs.NormalRegressionToMean(**study).fit_map()
    fit.save(tmp_path / "fit.bayessel", data=data)
    pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.bayessel").summary(), fit.summary())


def test_the_wrong_effect_points_to_the_right_one():
    for truth, effect, advice in (({"shift": -8}, "scale", "shift"), ({"gamma": 0.3}, "shift", "both")):
        study = bs.NormalRegressionToMeanPlan(**NORMAL | truth).simulate()
        with pytest.warns(bs.BayesselWarning, match=f'try effect="{advice}"'):
            bs.NormalRegressionToMean(**study | {"effect": effect}).fit_map()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"px_off": 30}, "px_off must be"),
        ({"py_off": 0.3}, "phi_y must be"),
        ({"enrol": 0.5}, "enrol must be 2 numbers"),
        ({"enrol": (0, 0)}, "enrols no one"),
        ({"visits": 2}, "two follow-up"),
        ({"dropout": (0.1,)}, "one for each follow-up"),
        ({"psi_ratio": 2}, "has no psi"),
        ({"screened": 2}, "could not be fitted"),
    ],
)
def test_bad_plans_are_refused(changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.RegressionToMeanPlan.from_prevalences(**X | changes).power(20)
