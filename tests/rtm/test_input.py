import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import bayessel as bs

MOVES = [[9, 3, 5, 7], [2, 3, 2, 6], [15, 3, 33, 34], [22, 18, 48, 170]]
COUNTS = {"screened": 400, "screened_positive": 300, "baseline": [40, 150], "transitions": MOVES}
PRIOR = {"dist": "LogNormal", "sigma": 0.3}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[[0]]]), "duplicated: id 1 has more than one row at visit 0"),
        (lambda d: d.assign(x=d["x"] + 1), "'x' must be 0/1.* has 2"),
        (lambda d: d.assign(y=d["y"].fillna(9)), "'y' must be 0/1.* has 9"),
        (lambda d: d.assign(id=d["id"].mask(d.index == 3)), "'id' is missing in 1 row"),
        (lambda d: d.assign(visit=d["visit"].map({0: "base", 1: "m6", 2: "m12"})), "order in time is unknown"),
        (lambda d: d.assign(visit=d["visit"].map({0: 0, 1: 5, 2: 12})), "not evenly spaced"),
        (lambda d: d.assign(visit=180 * d["visit"] + d["id"] % 5), "not evenly spaced"),
        (lambda d: d.assign(visit=pd.to_datetime(d["visit"], unit="D")), "holds dates"),
        (lambda d: d[d["visit"] == 0], "Without follow-up"),
        (lambda d: d.assign(y=d["y"].mask(d["visit"] == 0)), "'y' has no value at baseline"),
        (lambda d: d.assign(x=d["x"].mask(d["visit"] == 0)), "'x' has no value at baseline"),
        (lambda d: d.assign(y=d["y"].mask(d["visit"] > 0)), "cannot identify .*gamma2.* No one has y"),
    ],
)
def test_bad_tables(cohort, edit, message):
    arguments = cohort()
    with pytest.raises(bs.InputError, match=message):
        bs.RegressionToMean(**arguments | {"data": edit(arguments["data"])})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"screened_positive": 100}, "enrolled people have x = 1 at baseline, but screened_positive is only 100"),
        ({"screened_positive": 4001}, "more than screened"),
        ({"screened_positive": 4000}, "cannot identify the prevalence off study"),
        ({"screened": 4000.5}, "whole number"),
        ({"y": "x"}, "different columns"),
        ({"y": "Y"}, "Did you mean 'y'"),
        ({"association": "bystate"}, "Did you mean 'by_state'"),
        ({"association": "nested", "y": None}, "there is no y"),
        ({"psi_ratio": 2, "y": None}, "has no psi"),
        ({"psi_ratio": PRIOR, "association": "nested"}, "has no psi"),
        ({"psi_ratio": 0}, "above zero"),
        ({"psi_ratio": "2"}, "above zero"),
        ({"psi_ratio": {"dist": "Normal", "sigma": 1}}, "Use LogNormal"),
        ({"psi_ratio": 2, "priors": {"psi_ratio": PRIOR}}, "set twice"),
        ({"priors": {"gama2": {"dist": "Normal", "sigma": 1}}}, "Did you mean 'gamma2'"),
    ],
)
def test_bad_arguments(cohort, changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.RegressionToMean(**cohort() | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": MOVES[:3]}, "4 by 4"),
        ({"transitions": [[1, 2], [3]]}, "rows of equal length"),
        ({"transitions": pd.DataFrame(MOVES)}, "read by position"),
        ({"baseline": [1, 2, 3]}, "each of the 4 states"),
        ({"baseline": [40, -1]}, "zero or more, but has -1"),
        ({"baseline": [0, 0]}, "counts no one"),
        ({"baseline": [200, 100, 40, 150]}, "490 people are enrolled, but screened is only 400"),
        ({"transitions": [[0] * 4, [0] * 4, *MOVES[2:]]}, "cannot identify"),
    ],
)
def test_bad_counts(changes, message):
    with pytest.raises(bs.InputError, match=message):
        bs.RegressionToMean.from_counts(**COUNTS | changes)


@pytest.mark.parametrize("variant", ["univariate", "constant", "nested"])
def test_one_follow_up_needs_some_enrolled_negatives(cohort, variant):
    with pytest.raises(bs.InputError, match=r"cannot identify 'alpha0'.* No one has x = 0 .* two follow-up"):
        bs.RegressionToMean(**cohort(variant, visits=2, enrol=(0, 0.6)))
    assert bs.RegressionToMean(**cohort(variant, visits=2)).fit_map().converged


def test_labels_and_order_do_not_matter(cohort, mode):
    arguments = cohort()
    data = arguments["data"].sample(frac=1, random_state=0)
    data = data.assign(id="p" + data["id"].astype(str), y=data["y"].map({0: "No", 1: "yes"}))
    named = pd.Categorical.from_codes(data["visit"], ["start", "m6", "m12"], ordered=True)
    for visit in (6 * data["visit"] + 2, data["visit"] / 10, (6 * data["visit"]).astype(str), named):
        fit = bs.RegressionToMean(**arguments | {"data": data.assign(visit=visit)}).fit_map()
        assert_frame_equal(fit.summary(), mode.summary())


def test_a_visit_that_no_one_made_is_still_a_step(cohort):
    arguments = cohort(visits=4)
    data = arguments["data"]
    blank = data.assign(x=data["x"].mask(data["visit"] == 2), y=data["y"].mask(data["visit"] == 2))
    with pytest.warns(bs.BayesselWarning, match="No one has a row at visit 2"):
        absent = bs.RegressionToMean(**arguments | {"data": data[data["visit"] != 2]}).fit_map()
    fit = bs.RegressionToMean(**arguments | {"data": blank}).fit_map()
    assert_frame_equal(absent.summary(), fit.summary())
    empty = int((blank["x"].isna() & blank["y"].isna()).sum())
    assert fit.rows.to_dict() == {"read": len(data), "used": len(data) - empty, "left out: no value": empty}


def test_a_missing_baseline_is_announced(cohort):
    arguments = cohort()
    with pytest.warns(bs.BayesselWarning, match="1 of .* people have no x at baseline"):
        bs.RegressionToMean(**arguments | {"data": arguments["data"].iloc[1:]})


def test_impossible_nested_records_are_missing_and_counted(cohort):
    arguments = cohort("nested")
    data = arguments["data"]
    rows = data.index[(data["visit"] == 1)][:7]
    spoilt = data.copy()
    spoilt.loc[rows, ["x", "y"]] = 0, 1
    with pytest.warns(bs.BayesselWarning, match="In 7 rows .* y is 1 and x is 0"):
        fit = bs.RegressionToMean(**arguments | {"data": spoilt}).fit_map()
    assert_frame_equal(fit.summary(), bs.RegressionToMean(**arguments | {"data": data.drop(rows)}).fit_map().summary())
    assert fit.rows["left out: y = 1 with x = 0"] == 7
    assert fit.rows["read"] == fit.rows.iloc[1:].sum()
    with pytest.warns(bs.BayesselWarning, match="37 counted visits"):
        bs.RegressionToMean.from_counts(**COUNTS, association="nested")


def test_a_skipped_nested_question_counts_as_no(cohort):
    arguments = cohort("nested", unanswered=(0, 0))
    data = arguments["data"]
    skipped = bs.RegressionToMean(**arguments | {"data": data.assign(y=data["y"].mask(data["x"] == 0))})
    assert_frame_equal(skipped.fit_map().summary(), bs.RegressionToMean(**arguments).fit_map().summary())


def test_options_that_do_not_apply_are_refused(mode):
    for call, message in [
        (lambda: mode.model.fit_map(bootstrap=5), "too few"),
        (lambda: mode.model.fit_map(bootstrap=0).summary(interval="bootstrap"), "no bootstrap"),
        (lambda: mode.prevalence("sex"), "Fit each group apart"),
        (lambda: mode.sensitivity(2), "list of numbers"),
        (lambda: mode.model.replace(y=None).fit_map().sensitivity(), "no psi"),
        (lambda: bs.RegressionToMean.from_counts(**COUNTS).fit_map().prevalence(), "who was missing"),
    ]:
        with pytest.raises(bs.InputError, match=message):
            call()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::bayessel.BayesselWarning")
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(3, 40), st.sampled_from(["constant", "by_state", "nested"]))
def test_a_tiny_cohort_is_refused_flagged_or_at_a_maximum(thesis, seed, people, association):
    rng = np.random.default_rng(seed)
    values = rng.choice([0, 1, np.nan], (3 * people, 2), p=[0.4, 0.45, 0.15])
    if association == "nested":
        values[values[:, 0] == 0, 1] = 0
    data = pd.DataFrame(values, columns=["x", "y"]).assign(id=np.arange(3 * people) // 3, visit=[0, 1, 2] * people)
    arguments = {"data": data, "screened": 100, "screened_positive": 50}
    try:
        model = bs.RegressionToMean(**arguments, id="id", visit="visit", x="x", y="y", association=association)
    except bs.InputError:
        return
    fit = model.fit_map(bootstrap=20)
    assert fit.explain()
    assert fit.prevalence()["estimate"].between(0, 1).all()
    if fit.converged:
        best = fit.summary()["estimate"][list(model.priors)]
        assert thesis.enumerate((best + rng.normal(0, 0.05, len(best))).to_dict(), **arguments)[0] < fit.loglik
