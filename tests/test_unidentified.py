"""Simulated data that do not identify the answer must say so, and sound data must not."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayessel as bs
from bayessel.engines.checks import width_checks
from bayessel.selection.dependence import boundary_check
from bayessel.selection.predictive import _tested_positive

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")


def failed(fit):
    return {check.name for check in fit.checks if not check.ok}


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"who": rng.integers(0, 30, 3000), "w": rng.uniform(0.5, 2, 3000)})
    errors = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], 3000)
    data["consent"] = 0.7 + rng.normal(0, 0.6, 30)[data.who] + errors[:, 0] > 0
    return data.assign(hiv=np.where(data.consent, errors[:, 1] > 0.8, np.nan))


def model(data, **more):
    return bs.SelectionModel(selection="consent ~ s(who, bs='re')", outcome="hiv ~ 1", data=data, weights="w", **more)


def test_sound_data_are_quiet_even_with_a_domain_weight(survey):
    with warnings.catch_warnings(action="error", category=bs.errors.BayesselWarning):
        model(survey).fit_map()
        model(survey.assign(w=survey.index % 2)).fit_map()


def test_a_weight_for_the_tested_alone(survey):
    zeros = model(survey.assign(w=survey.w * survey.consent))
    half = model(survey.assign(w=survey.w * (survey.consent | (survey.index % 2 == 0))))
    for one in (zeros, half, zeros.replace(tau=-0.2), zeros.imputation()):
        assert "untested with no weight" in failed(one.fit_map())
    with pytest.raises(bs.InputError, match="hv005"):
        model(survey.assign(w=survey.w.where(survey.consent)))
    with pytest.raises(bs.InputError, match="hv005"):
        zeros.replace(weighted_fit=True)


@pytest.mark.parametrize("stand_ins", [1, 12, 150])
def test_stand_in_interviewers(survey, stand_ins):
    who = survey.who.where(survey.consent | (survey.index % 7 > 2), 100 + survey.index % stand_ins)
    fit = model(survey.assign(who=who)).fit_map()
    assert "who tested nobody" in failed(fit)
    assert fit.instrument_check().table.loc["levels that tested nobody", "value"] == who[who >= 100].nunique()


def test_a_plateau_is_not_credited_to_the_data():
    rng = np.random.default_rng(1)
    z = rng.normal(size=1000)
    consent = 1.4 + 0.2 * z + rng.normal(size=1000) > 0
    data = pd.DataFrame({"z": z, "consent": consent, "hiv": np.where(consent, rng.random(1000) < 0.017, np.nan)})
    fit = bs.SelectionModel(selection="consent ~ z", outcome="hiv ~ 1", data=data).fit_map()
    assert "flat likelihood" in failed(fit)
    assert fit.correction().source != "data"


@pytest.mark.parametrize("steep", [-3.1, 3.1])
def test_steep_gaussian_simulation_matches_scipy(survey, steep):
    rng, size, rho = np.random.default_rng(0), 100_000, np.tanh(steep)
    draw, eta = rng.random(size), np.tile([[0.5], [-0.2], [steep]], size)
    both = _tested_positive(model(survey).specification, eta, draw, rng) & (draw < stats.norm.cdf(0.5))
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([0.5, -0.2])
    assert both.mean() == pytest.approx(expected, abs=2 / np.sqrt(size))  # four standard errors


@pytest.mark.parametrize(("copula", "eta", "suggested"), [("N", 9, False), ("F", 900, False), ("C0", -20, True)])
def test_the_gaussian_is_suggested_only_where_it_reaches_further(survey, copula, eta, suggested):
    own = model(survey, copula=copula).specification
    (check,) = boundary_check(own, np.full(own.equations.width, float(eta)))
    assert not check.ok
    assert ("such as the Gaussian" in check.advice) == suggested


def test_an_interval_of_no_width_is_not_converged():
    table = pd.DataFrame({"estimate": [0.0, 0.2], "lower": [0.0, 0.1], "upper": [0.0, 0.3]})
    assert [(check.ok, check.caution) for check in width_checks(table)] == [(False, False)]
    assert not list(width_checks(table[1:]))
    data = pd.DataFrame({"a": list("ABCDE"), "p": [0.2, 0.21, 0.19, 0.2, 0.2], "se": [1e-5, 0.05, 0.05, 0.05, 0.05]})
    fit = bs.FayHerriot("p ~ 1", data=data, area="a", se="se").fit_map()
    assert "tiny standard errors" in failed(fit)


def test_a_fit_with_no_width_is_not_converged(survey):
    priors = {"outcome:(Intercept)": {"dist": "Normal", "sigma": 1e-8}}
    fit = bs.ImputationModel("hiv ~ 1", data=survey, priors=priors).fit_laplace()
    assert "intervals of no width" in failed(fit)
    assert not fit.converged


def test_bym2_at_rho_one_has_the_errors_of_icar():
    data = pd.DataFrame({"a": list("ABCD"), "p": [0.05, 0.1, 0.2, 0.3], "se": 0.02})
    path = bs.Areas.from_edges(list(zip("ABC", "BCD", strict=True)))
    icar, bym2 = (
        bs.FayHerriot("p ~ 1", data=data, area="a", se="se", effects=kind, areas=path).fit_map()
        for kind in ("icar", "bym2")
    )
    np.testing.assert_allclose(bym2.estimates().sd, icar.estimates().sd, rtol=1e-4)
    assert "unstable MSE" in failed(bym2)


@pytest.mark.parametrize("kind", ["sar", "icar", "bym2"])
@pytest.mark.parametrize("smallest", [0.02, 1e-5, 1e-8])
def test_spatial_errors_stay_positive_and_bounded(kind, smallest):
    rng = np.random.default_rng(0)
    for size in (4, 5, 7):
        names = list("ABCDEFG"[:size])
        data = pd.DataFrame({"a": names, "p": rng.normal(0.3, 0.04, size), "se": [smallest] + [0.02] * (size - 1)})
        path = bs.Areas.from_edges(list(pairwise(names)))
        mse = bs.FayHerriot("p ~ 1", data=data, area="a", se="se", effects=kind, areas=path).fit_map().estimates().mse
        assert ((mse > 0) & (mse <= 5.01 * 0.02**2)).all()


def test_a_lonely_second_stage_unit():
    data = pd.DataFrame({"psu": np.repeat([1, 2, 3, 4], 3), "ssu": [1, 1, 2, 1, 2, 2, 1, 2, 3, 1, 1, 1]})
    data = data.assign(N1=5, N2=6, y=[0, 1, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1])
    with pytest.warns(bs.errors.BayesselWarning, match="later stage"):
        table = bs.direct_estimates(data, "y", cluster=["psu", "ssu"], fpc=["N1", "N2"])
    # svymean with equal weights in R: the rule "adjust" in survey 4.5, and "remove" in 4.1.
    assert table.sd.item() == pytest.approx(0.1009217, abs=1e-7)
