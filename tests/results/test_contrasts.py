"""Draws, contrasts, combined fits, regional benchmarks and the table of models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs

#: Cases among 1,000 people in each cell of sex by age.
CASES = {("f", "old"): 300, ("f", "young"): 100, ("m", "old"): 200, ("m", "young"): 50}


@pytest.fixture(scope="module")
def people():
    rows = [(*cell, i < cases, i % 2) for cell, cases in CASES.items() for i in range(1000)]
    data = pd.DataFrame(rows, columns=["sex", "age", "y", "coin"])
    return data.assign(w=np.where((data["sex"] == "f") & (data["age"] == "old"), 3.0, 1.0))


@pytest.fixture(scope="module")
def fit(people):
    return bs.ImputationModel("y ~ sex * age", data=people, link="logit").fit_map()


def test_contrasts_in_a_saturated_model_are_the_textbooks(fit):
    a, b = (0.3 * 0.7 + 0.1 * 0.9) / 4000, (0.2 * 0.8 + 0.05 * 0.95) / 4000
    row = fit.contrast("sex", reference="m").loc["f"]
    assert_allclose(row["estimate"], 0.075, atol=1e-6)
    assert_allclose(row["sd"], np.sqrt(a + b), rtol=0.04)
    assert row["probability"] > 0.999
    assert_allclose(fit.contrast("sex", "m", "ratio")["estimate"], 0.2 / 0.125, rtol=1e-6)
    odds = fit.contrast(["sex", "age"], ("m", "old"), "odds_ratio").loc[("f", "old")]
    woolf = np.log(300 / 700 * 4) + np.array([-1.96, 1.96]) * np.sqrt(1 / 300 + 1 / 700 + 1 / 200 + 1 / 800)
    assert_allclose(odds[["lower", "upper"]], np.exp(woolf), rtol=0.015)


def test_adjusting_gives_every_group_the_same_mix(fit):
    assert_allclose(fit.prevalence("sex", weights="w")["estimate"], [0.25, 0.125], rtol=1e-6)
    adjusted = fit.prevalence("sex", weights="w", adjusted=True)["estimate"]
    assert_allclose(adjusted, [(2 * 0.3 + 0.1) / 3, (2 * 0.2 + 0.05) / 3], rtol=1e-6)


def test_draws_are_labelled(fit):
    draws = fit.draws("sex")
    assert draws.dims == ("draw", "sex")
    assert_allclose(draws.sel(sex="f").mean(), 0.2, atol=0.001)
    assert_allclose(fit.draws(["sex", "age"]).sel(sex="m", age="old").mean(), 0.2, atol=0.001)


def test_what_a_model_cannot_tell_is_said(fit):
    with pytest.warns(bs.BayesselWarning, match="'coin' is not in the outcome equation"):
        fit.contrast("coin")
    with pytest.warns(bs.BayesselWarning, match="not independent"):
        bs.contrast(fit, fit)
    with pytest.raises(bs.InputError, match="'coin' is not one"):
        fit.prevalence("coin", adjusted=True)
    with pytest.raises(bs.InputError, match="reference 'x'"):
        fit.contrast("sex", "x")


def test_separate_fits_are_contrasted_and_combined(people, fit):
    parts = {sex: bs.ImputationModel("y ~ age", data=rows).fit_map() for sex, rows in people.groupby("sex")}
    assert_allclose(bs.contrast(parts["f"], parts["m"]).iloc[0, :2], fit.contrast("sex", "m").iloc[0, :2], rtol=0.05)
    shared = bs.combine(parts, by="age", shares={"f": 3, "m": 1})["estimate"]
    assert_allclose(shared[["old", "young", "all"]], [0.275, 0.0875, 0.18125], rtol=1e-6)
    census = pd.DataFrame(list(CASES), columns=["sex", "age"]).assign(n=[1000, 2000, 3000, 5000])
    assert_allclose(bs.combine(parts, data=census, population="n", column="sex")["burden"], 1350, rtol=1e-6)


@pytest.fixture(scope="module")
def districts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"district": list("abcdefghijkl"), "province": list("XYZ") * 4, "se": 0.01, "x": rng.normal(size=12)}
    )
    data = data.assign(p=rng.uniform(0.08, 0.14, 12), people=rng.integers(1000, 9000, 12))
    return bs.FayHerriot("p ~ 1", data=data, area="district", se="se", transform="logit")


def test_benchmarking_meets_each_provinces_figure(districts):
    fit, data = districts.fit_map(), districts.arguments["data"].set_index("district")
    figures = pd.Series({"Z": 0.3, "X": 0.05, "Y": 0.15}).rename_axis("province")
    moved = fit.benchmark(figures, "people")["estimate"]
    totals = (moved * data["people"]).groupby(data["province"]).sum() / data.groupby("province")["people"].sum()
    assert_allclose(totals, figures.sort_index())
    shifts = special.logit(moved) - special.logit(fit.estimates()["estimate"])
    assert shifts.groupby(data["province"]).std().max() < 1e-8
    assert set(fit.ranks(population="people", benchmark=figures)["estimate"].nsmallest(4).index) == set("cfil")
    uncertain = fit.benchmark(figures.to_frame("estimate").assign(sd=0.005), "people", "province")
    assert_allclose(uncertain["sd"], 0.005, rtol=0.06)
    with pytest.raises(bs.InputError, match="'Y'"):
        fit.benchmark(figures[:2], "people")


def test_the_table_of_models_has_a_row_a_fit(districts):
    wider = districts.replace(formula="p ~ x")
    fits = {"a": districts.fit_map(), "b": wider.fit_map(), "c": districts.fit_laplace(), "d": wider.fit_laplace()}
    table = bs.compare(fits, table="models")
    assert list(table.index) == list("abcd")
    assert_allclose(table["delta_aic"].max(), abs(fits["a"].aic - fits["b"].aic))
    assert_allclose(
        table.loc["d", ["se_loo", "log_evidence"]].astype(float), [fits["d"].loo().se, fits["d"].log_evidence]
    )
    assert table["bad_k"].notna().tolist() == [False, False, True, True]
