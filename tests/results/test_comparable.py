"""Answers that look comparable must be."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayessel as bs


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"who": rng.integers(30, size=4000), "old": rng.integers(2, size=4000)})
    errors = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 4000)
    data["consent"] = (0.8 + rng.normal(0, 0.5, 30)[data["who"]] + errors[:, 0] > 0).astype(int)
    data["truth"] = -1.2 + 0.5 * data["old"] + errors[:, 1] > 0
    return data.assign(hiv=data["truth"].where(data["consent"] == 1).astype(float))


@pytest.fixture(scope="module")
def model(people):
    return bs.SelectionModel(selection="consent ~ old + s(who, bs='re')", outcome="hiv ~ old", data=people)


def test_prevalence_among_the_untested_is_the_bivariate_normals(model, people):
    fit = model.fit_map()
    eta = fit.model.specification.equations.eta(fit.result.estimate)[:, people["consent"] == 0]
    rho = -np.tanh(eta[2, 0])
    both = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(np.column_stack([-eta[0], eta[1]]))
    assert_allclose(fit.prevalence(among="untested")["estimate"], np.mean(both / special.ndtr(-eta[0])), rtol=1e-3)
    assert_frame_equal(fit.prevalence(among="untested", data=people), fit.prevalence(among="untested"))
    with pytest.warns(bs.BayesselWarning, match='among="untested"'):
        fit.prevalence(data=people.query("consent == 0"))


def test_groups_told_apart_by_consent_are_conditional(model, people):
    fit, truth = model.fit_laplace(draws=500), people.groupby("consent")["truth"].mean()
    table = fit.prevalence("consent")
    assert (abs(table["estimate"] - truth) < 3 * table["sd"]).all()
    assert table["lower"].iloc[0] > table["upper"].iloc[1]
    assert_allclose(fit.prevalence(people["consent"].map({0: "refused", 1: "tested"})), table)
    assert_allclose(fit.prevalence(["old", "consent"]).xs(0, level=1), fit.prevalence("old", among="untested"))
    assert fit.exceedance(0.2, "consent")["probability"].round().tolist() == [1, 0]


def test_a_series_is_matched_by_its_index(model, people):
    fit = model.imputation().fit_map()
    assert_frame_equal(fit.prevalence(people["old"].iloc[::-1]), fit.prevalence("old"))
    with pytest.raises(bs.InputError, match="matched to the table by its index"):
        fit.prevalence(people["old"].head(10))


def areas(seed):
    return pd.DataFrame(
        {"area": range(30), "p": np.random.default_rng(seed).uniform(0.05, 0.3, 30), "se": 0.02, "df": 5}
    )


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_unrelated_fits_have_unrelated_draws_and_the_same_fit_repeats(people, engine):
    surveys = [bs.ImputationModel("hiv ~ old", data=half) for half in (people[:2000], people[2000:])]
    districts = [bs.FayHerriot("p ~ 1", data=areas(seed), area="area", se="se") for seed in (1, 2)]
    for first, second in (surveys, districts):
        a, b, again = (getattr(each, engine)().idata["posterior"]["beta"][0, :, 0] for each in (first, second, first))
        assert abs(np.corrcoef(a, b)[0, 1]) < 0.07
        assert a.equals(again)


def test_criteria_are_shown_only_for_the_same_observations():
    logit = bs.FayHerriot("p ~ 1", data=areas(1), area="area", se="se", transform="logit")
    assert bs.compare(a=logit.fit_map(), b=logit.replace(formula="p ~ area").fit_map())["aic"].notna().all()
    for changes in ({"transform": "arcsine"}, {"data": areas(2)}):
        with pytest.warns(bs.BayesselWarning, match="aic cannot be compared"):
            assert "aic" not in bs.compare(a=logit.fit_map(), b=logit.replace(**changes).fit_map())
    with pytest.warns(bs.BayesselWarning, match="elpd_loo cannot be compared"):
        assert "elpd_loo" not in bs.compare(
            a=logit.fit_laplace(draws=500), b=logit.replace(df="df").fit_laplace(draws=500)
        )


def test_a_fit_without_records_gives_the_nations_dependence(model, tmp_path):
    fit = model.fit_map()
    fit.save(tmp_path / "fit.nc", data=False)
    assert_frame_equal(bs.load(tmp_path / "fit.nc").dependence(), fit.dependence())
    with pytest.raises(bs.InputError, match="data=False"):
        bs.load(tmp_path / "fit.nc").dependence("old")


def test_a_weight_that_only_the_tested_have_is_noticed_when_asked_for(model, people):
    with pytest.warns(bs.BayesselWarning, match="tested alone"):
        model.imputation().fit_map().prevalence(weights="consent")
