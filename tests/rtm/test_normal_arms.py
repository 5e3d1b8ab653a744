"""A trial's arms in the normal model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayessel as bs
from bayessel.analysis.outputs import write_report

TRIAL = {"mu": 130, "sigma": 16, "rho": 0.7, "screened": 1500, "threshold": 140, "design": "selected"}
PLAN = bs.NormalRegressionToMeanPlan(**TRIAL, shift={"placebo": 0, "drug": -5})


@pytest.fixture(scope="module")
def fit():
    return bs.NormalRegressionToMean(**PLAN.simulate(1)).fit_map()


@pytest.mark.parametrize("effect", ["scale", "shift", "both"])
def test_the_fit_maximises_the_likelihood_of_the_rows(fit, effect):
    data = fit.model.arguments["data"]
    treated, own = data.dropna(), fit.model.replace(effect=effect).fit_map(bootstrap=0)
    names = list(own.model.priors)

    def loglik(values):
        p = dict(zip(names, values, strict=True))
        gamma, shift = (
            np.array([p.get(f"{name}[{arm}]", none) for arm in treated["arm"]])
            for name, none in (("gamma", 1), ("shift", 0))
        )
        mean = p["mu"] + p["rho"] * gamma * (treated["before"] - p["mu"]) + shift
        after = stats.norm.logpdf(treated["after"], mean, p["sigma"] * np.sqrt(1 - p["rho"] ** 2))
        return stats.norm.logpdf(data["before"], p["mu"], p["sigma"]).sum() + after.sum()

    estimate = own.summary()["estimate"][names].to_numpy()
    assert own.loglik == pytest.approx(loglik(estimate), abs=1e-8, rel=0)
    assert_allclose(optimize.approx_fprime(estimate, loglik, 1e-7), 0, atol=1e-2)


def test_the_contrast_is_that_of_an_analysis_of_covariance(fit, tmp_path):
    treated = fit.model.arguments["data"].dropna()
    design = np.column_stack([np.ones(len(treated)), treated["before"], treated["arm"] == "drug"])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, treated["after"])
    se = np.sqrt(squares / len(treated) * np.linalg.inv(design.T @ design)[2, 2])
    contrast = fit.contrast("arm").loc["drug", "study_effect"]
    assert contrast["estimate"] == pytest.approx(coefficients[2], abs=0.2 * se)
    assert contrast["sd"] == pytest.approx(se, rel=0.2)
    assert list(fit.decomposition(by="arm").index.unique("arm")) == ["placebo", "drug"]
    assert write_report(fit, tmp_path)["contrast"].equals(fit.contrast("arm"))
    assert fit.predictive_check()["p_value"].min() > 0.001


def test_a_placebo_has_no_effect_on_average():
    table = PLAN.power(200)
    for name, truth in {"study_effect[placebo]": 0, "study_effect[drug] - study_effect[placebo]": -5}.items():
        assert table.loc[name, "truth"] == pytest.approx(truth)
        assert abs(table.loc[name, "bias"]) < 4 * table.loc[name, "bias_mcse"]


def test_someone_followed_up_needs_an_arm(fit):
    data = fit.model.arguments["data"]
    with pytest.raises(bs.InputError, match="blank in 1 row"):
        fit.model.replace(data=data.assign(arm=data["arm"].mask(data.index == data["after"].first_valid_index())))
    with pytest.raises(bs.InputError, match="only groups are its arms"):
        fit.decomposition(by="sex")


def test_an_arm_with_two_spellings_is_warned_of(fit):
    data = fit.model.arguments["data"]
    arm = data["arm"].astype(object)
    with pytest.warns(bs.BayesselWarning, match="differ only by case or spacing"):
        fit.model.replace(data=data.assign(arm=arm.mask(data.index % 2 == 0, arm.str.upper())))


@pytest.mark.slow
def test_nuts_agrees_with_the_mode_on_the_contrast(fit):
    # Each arm's own effect rests on rho, whose posterior mean is below its mode. The contrast hardly does.
    mode, nuts = fit.contrast("arm"), fit.model.sample(seed=1, progress=False).contrast("arm")
    assert (abs(nuts["estimate"] - mode["estimate"]) < 0.2 * mode["sd"]).all()
