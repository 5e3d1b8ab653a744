"""cross_validate() against fits to tables without the area, closed forms, and surveys with a known truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessel as bs
from bayessel.selection.simulate import responses

QUIET = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def areas():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"district": [f"D{i:02d}" for i in range(60)], "x": rng.normal(size=60), "n": 120})
    truth = special.expit(-1.5 + 0.5 * table["x"] + rng.normal(0, 0.3, 60))
    table = table.assign(cases=rng.binomial(120, truth), truth=truth, region=np.arange(60) // 15)
    return table.assign(p=table["cases"] / 120, se=lambda own: np.sqrt(own["p"] * (1 - own["p"]) / 120))


def assert_calibrated(table):
    assert stats.kstest(table["z"], "norm").pvalue > 0.01
    assert 0.75 < table["z"].std() < 1.25
    assert table["direct"].between(table["expected_lower"], table["expected_upper"]).mean() > 0.87


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_fay_herriot_predicts_as_a_fit_without_the_region_does(areas, engine):
    model = bs.FayHerriot("p ~ x", data=areas, area="district", se="se", transform="logit")
    table = getattr(model, engine)().cross_validate(folds="region", **QUIET)
    without = getattr(model.replace(data=areas.assign(p=areas["p"].where(areas["region"] > 0))), engine)()
    expected = without.estimates().iloc[:15]
    assert_allclose(table["estimate"][:15], expected["estimate"], atol=0.1 * expected["sd"].min())
    theta, own = without.idata["posterior"]["theta"][0, :, :15].to_numpy(), areas[:15]
    sd = np.sqrt(theta.var(axis=0) + (own["se"] / own["p"] / (1 - own["p"])) ** 2)
    assert_allclose(table["z"][:15], (special.logit(own["p"]) - theta.mean(axis=0)) / sd, atol=0.15)
    assert_allclose(table[["direct", "direct_sd", "fold"]], areas[["p", "se", "region"]])
    assert_calibrated(table)


def test_counts_with_no_terms_give_the_beta_binomial_answer():
    data = pd.DataFrame({"district": list("abcd"), "cases": [200, 215, 190, 4], "n": [1000, 1000, 1000, 40]})
    found = bs.BinomialModel("cases ~ 1", data=data, trials="n").fit_laplace().cross_validate("district", **QUIET)
    rest = stats.betabinom(40, 605, 2395)
    assert_allclose(found.loc["d", "log_density"], rest.logpmf(4), atol=0.02)
    assert_allclose(found.loc["d", "z"], special.ndtri(rest.cdf(4) - rest.pmf(4) / 2), atol=0.02)
    assert_allclose(found.loc["d", ["estimate", "direct"]].astype(float), [605 / 3000, 0.1], atol=1e-3)


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
@pytest.mark.slow
def test_it_is_calibrated_for_the_true_model_and_shows_a_false_one(areas, engine):
    def validated(terms):
        model = bs.BinomialModel(f"cases ~ {terms}", data=areas, trials="n", area="district")
        return getattr(model, engine)().cross_validate(folds=6, **QUIET)

    true, no_covariate, no_effects = map(validated, ["x + s(district, bs='re')", "s(district, bs='re')", "x"])
    assert_calibrated(true)
    assert areas["truth"].set_axis(true.index).between(true["lower"], true["upper"]).mean() > 0.87
    assert true["log_density"].sum() > max(no_covariate["log_density"].sum(), no_effects["log_density"].sum()) + 5
    assert no_effects["z"].std() > 1.3


def test_an_areas_own_results_never_reach_its_prediction(areas):
    changed = areas.assign(cases=np.where(areas["region"] == 0, 100, areas["cases"]))
    formula = "cases ~ x + s(district, bs='re')"
    fits = (bs.BinomialModel(formula, data=data, trials="n").fit_laplace(draws=50) for data in (areas, changed))
    before, after = (fit.cross_validate("district", folds="region", **QUIET)[:15] for fit in fits)
    assert (np.abs(after["estimate"] - before["estimate"]) < 0.15 * before["sd"]).all() and (after["z"] > 4).all()


@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
@pytest.mark.parametrize("copula", ["N", pytest.param("average", marks=pytest.mark.slow)])
def test_a_selection_model_that_has_been_fitted_still_leaves_rows_out(copula):
    data = bs.load_example("survey").head(1200)
    formulas = {"selection": "consent ~ s(interviewer, bs='re')", "outcome": "hiv ~ 1"}
    model, positive = bs.SelectionModel(**formulas, data=data, copula=copula, priors="wide"), data["hiv"] == 1
    whole = model.fit_laplace(draws=100)
    rest = model.leaving_out(positive.to_numpy() & (np.arange(1200) % 4 > 0)).fit_laplace(draws=100)
    assert rest.log_evidence > whole.log_evidence + 100


@pytest.mark.parametrize("clusters", ["", " + s(cluster, bs='re')"])
@pytest.mark.slow
def test_a_selection_model_is_judged_among_the_tested_with_the_designs_error(clusters):
    rng, cluster = np.random.default_rng(0), np.repeat(range(240), 30)
    interviewer, risk = rng.integers(30, size=len(cluster)), rng.normal(-0.8, 0.3, 240)[cluster]
    answers = responses(0.5 + rng.normal(0, 0.6, 30)[interviewer], risk, "N", -0.5, rng)
    data = pd.DataFrame({"cluster": cluster, "district": cluster // 4, "interviewer": interviewer, **answers})
    formulas = {"selection": "consent ~ s(interviewer, bs='re')", "outcome": f"hiv ~ 1{clusters}"}
    fit = bs.SelectionModel(**formulas, data=data, cluster="cluster", area="district").fit_laplace(draws=100)
    table = fit.cross_validate(folds=3, **QUIET)
    direct = bs.direct_estimates(data, "hiv", "district", cluster="cluster")
    assert_allclose(table[["direct", "direct_sd"]], direct[["estimate", "sd"]])
    assert (table["estimate"] - table["expected"]).mean() > 0.05
    assert_calibrated(table)


@pytest.mark.slow
def test_an_area_that_cannot_be_predicted_is_named_and_kept(areas):
    data = areas[:8].assign(kind=list("aabbbbbc"))
    fit = bs.FayHerriot("p ~ kind", data=data, area="district", se="se", transform="logit").fit_laplace(draws=50)
    with pytest.warns(bs.BayesselWarning, match="'D07' could not be predicted"):
        table = fit.cross_validate(**QUIET)
    assert table["estimate"].isna().tolist() == [False] * 7 + [True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name a column to leave out"),
        ({"by": "distrct"}, "Did you mean 'district'"),
        ({"by": "district", "folds": 61}, "more than the 60 areas"),
        ({"by": "region", "folds": "district"}, "varies within"),
        ({"by": "n"}, "two or more"),
    ],
)
def test_mistakes_are_named(areas, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.BinomialModel("cases ~ x", data=areas, trials="n").fit_map().cross_validate(**options, **QUIET)
