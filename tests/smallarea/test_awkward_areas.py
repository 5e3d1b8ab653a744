import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayessel as bs

KINDS = ["iid", "sar", "icar", "bym2"]


def changed(example, district, /, **values):
    data = example["data"].copy()
    for name, value in values.items():
        data[name] = data[name].where(data["district"] != district, value)
    return example | {"data": data}


def width(table):
    return table["upper"] - table["lower"]


@pytest.mark.parametrize("kind", KINDS)
def test_young_men_in_malawi_in_2004(kind, read):
    data = read("malawi_direct_long.csv").query("survey_year == 2004 and sex == 'male' and age == '15-24'")
    areas = bs.Areas.from_edges(read("malawi_edges.csv"), ids=data["district"])
    given = {"area": "district", "se": "se", "n": "n_eff_kish", "transform": "logit", "effects": kind, "areas": areas}
    with pytest.warns(bs.BayesselWarning, match="17 of 28 direct estimates"):
        model = bs.FayHerriot("prev ~ 1", data=data, **given)
    with pytest.warns(bs.BayesselWarning, match="fewer than 3 effective cases"):
        fit = model.fit_map()
    table = fit.estimates()
    assert fit.converged and len(table) == 28
    assert list(table["flag"] == "no positives") == list(data["prev"] == 0)
    assert (table["lower"] > 0).all() and (table["upper"] < 0.2).all() and (width(table) > 0.01).all()
    # The pooled prevalence is 2.3%, with a standard error of 0.55 points. Adding half a case would give over 4%.
    assert abs(table["estimate"].mean() - np.average(data["prev"], weights=data["n_eff_kish"])) < 0.0055


@pytest.mark.parametrize("kind", KINDS)
def test_an_unsampled_area_is_predicted_less_precisely(kind, example):
    whole = bs.FayHerriot(**example, effects=kind).fit_map().estimates().loc["Thyolo"]
    row = (
        bs.FayHerriot(**changed(example, "Thyolo", prevalence=np.nan), effects=kind).fit_map().estimates().loc["Thyolo"]
    )
    assert (row["flag"], row["shrinkage"]) == ("no sample", 0)
    assert row["mse"] > whole["mse"]


@pytest.mark.parametrize("kind", KINDS[1:])
def test_an_unsampled_area_borrows_from_both_neighbours(kind):
    data = pd.DataFrame({"id": range(15), "y": 3 * np.sin(np.arange(15) / 3), "se": 0.1}).drop(5)
    chain = bs.Areas.from_edges([(i, i + 1) for i in range(14)])
    table = bs.FayHerriot("y ~ 1", data=data, area="id", se="se", effects=kind, areas=chain).fit_map().estimates()
    assert abs(table.loc[5, "estimate"] - data.loc[[4, 6], "y"].mean()) < 0.25
    assert table["sd"].idxmax() == 5


@pytest.mark.parametrize("transform", [None, "logit", "log", "arcsine"])
@pytest.mark.parametrize(("p", "se", "flag"), [
    (0.0, 0.0, "no positives"), (1.0, 0.0, "all positive"), (0.2, 0.0, "zero standard error"),
    (0.2, 6e-17, "zero standard error"), (0.2, np.nan, "no standard error"),
])  # fmt: skip
@pytest.mark.parametrize("n", ["n_eff", None])
def test_an_unusable_variance_is_repaired_and_flagged(transform, p, se, flag, n, example):
    arguments = changed(example, "Likoma", prevalence=p, se=se, n_eff=3.0) | {"transform": transform, "n": n}
    with pytest.warns(bs.BayesselWarning, match=f"{flag}.*'Likoma'"):
        table = bs.FayHerriot(**arguments).fit_map().estimates()
    assert table.loc["Likoma", "flag"] == flag
    assert width(table)["Likoma"] > 0.02
    assert np.isfinite(table[["estimate", "sd", "lower", "upper"]]).all(axis=None)


def test_no_positives_count_for_more_in_a_larger_sample(example):
    models = [bs.FayHerriot(**changed(example, "Zomba", prevalence=0.0, se=0.0, n_eff=n)) for n in (2, 20, 200, 2000)]
    estimates = [model.fit_map().estimates().loc["Zomba", "estimate"] for model in models]
    assert estimates == sorted(estimates, reverse=True)
    assert estimates[0] > 0.1 and estimates[-1] < 0.01


def test_a_mean_with_no_variance_takes_the_pooled_one(toy):
    data = toy.data(1).assign(n=lambda d: 4 / d["v"])
    broken = data.assign(v=data["v"].where(data["id"] != 3, 0.0))
    ours, expected = (toy.model("iid", table, n="n").fit_map().estimates() for table in (broken, data))
    assert_allclose(ours[["estimate", "sd"]], expected[["estimate", "sd"]], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_area_variance_of_zero_is_announced(kind, toy):
    data = toy.data(1)
    data["y"] = 2 + data["x"] + 0.001 * data["y"]
    with pytest.warns(bs.BayesselWarning, match="estimated at zero"):
        fit = toy.model(kind, data).fit_map()
    table = fit.estimates()
    assert fit.converged and fit.summary().loc["sigma2", "estimate"] == 0
    assert_allclose(table["estimate"], 2 + data["x"], atol=0.01)
    assert (table["sd"] > 0.1).all() and table["sd"][[7, 21]].min() > table["sd"].median()


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from(KINDS), st.sampled_from([0.01, 0.1, 0.5, 0.97]))
def test_any_small_survey_gets_proper_intervals(example, seed, kind, level):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 80, 28)
    data = example["data"].assign(n_eff=n, prevalence=rng.binomial(n, level) / n)
    fit = bs.FayHerriot(**example | {"data": data, "se": None}, effects=kind).fit_map()
    table = fit.estimates()
    assert fit.converged
    assert ((table["lower"] > 0) & (table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.parametrize(("values", "message"), [
    ({"district": "Dowa"}, "more than one row for 'Dowa'"),
    ({"district": "DOWA"}, "more than one row for 'Dowa', 'DOWA'"),
    ({"district": "Zomaba"}, r"'Zomaba' \(did you mean 'Zomba'"),
    ({"se": -0.1}, r"'se' is negative in Zomba \(-0.1\)"),
    ({"se": 2.6}, r"too large for a proportion in Zomba \(2.6\)"),
    ({"prevalence": 12.7}, r"not a proportion in Zomba \(12.7\). Divide"),
    ({"n_eff": 0}, "'n_eff' is missing or zero in Zomba"),
    ({"clinic_prevalence": np.nan}, "'clinic_prevalence' is missing.*Zomba"),
])  # fmt: skip
def test_bad_values_are_named(values, message, example):
    with pytest.raises(bs.InputError, match=message):
        bs.FayHerriot(**changed(example, "Zomba", **values))


@pytest.mark.parametrize(("arguments", "message"), [
    ({"variance": "se"}, "not both"),
    ({"se": None, "n": None}, "se= or variance="),
    ({"effects": "bym"}, "Did you mean 'bym2'"),
    ({"effects": "sar", "areas": None}, "needs neighbours"),
    ({"transform": "probit"}, "Unknown transform"),
    ({"priors": {"sigma2": {"dist": "HalfNormal", "sigma": 1}}}, "Did you mean 'sigma'"),
    ({"formula": "prevalence ~ factor(population)"}, "population"),
])  # fmt: skip
def test_bad_arguments_are_named(arguments, message, example):
    with pytest.raises(bs.InputError, match=message):
        bs.FayHerriot(**example | arguments)


def test_areas_only_on_the_map_are_never_dropped_in_silence(example):
    fewer = example | {"data": example["data"].query("district != 'Zomba'")}
    with pytest.raises(bs.InputError, match="On the map but not in the data: 'Zomba'"):
        bs.FayHerriot(**fewer, effects="icar")
    with pytest.warns(bs.BayesselWarning, match="'Zomba'. They get no estimate"):
        bs.FayHerriot(**fewer)


def test_options_that_do_not_apply_are_refused(example):
    model = bs.FayHerriot(**example, effects="sar")
    for call, message in (
        (lambda: model.fit_map(method="FH"), "independent effects"),
        (lambda: model.fit_map(smoothing={"s(x)": 1}), "not the name of one smooth"),
        (lambda: model.fit_map().estimates(replicates=9), "bootstrap"),
        (lambda: model.replace(data=example["data"].assign(prevalence=0.0, n_eff=9)), "No area has a usable"),
    ):
        with pytest.raises(bs.InputError, match=message):
            call()
