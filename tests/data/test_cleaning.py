"""[missing], [filter] and [recode]."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayessel import BayesselWarning, InputError
from bayessel.data import columns
from bayessel.data.cleaning import declare_missing, filter_rows, recode
from bayessel.data.labels import with_labels

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")


@pytest.fixture
def survey():
    frame = pd.DataFrame(
        {
            "result": [1, 2, 2, 7, np.nan, 1],
            "age": [14, 20, 98, 30, np.nan, 60],
            "sex": ["Male", "Female", "Male", "Male", "Female", None],
            "income": ["10", "refused", "2.5", "4", "5", "6"],
        }
    )
    return with_labels(frame, {"result": {1: "positive", 2: "negative", 7: "refused"}, "age": {98: "unknown"}}, [])


def test_missing_codes_are_named_by_code_or_label_and_counted(survey):
    before = survey.copy()
    data, sentences = declare_missing(survey, {"result": 7, "age": ["Unknown", 99], "income": "refused"})
    assert data["result"].isna().tolist() == [False, False, False, True, True, False]
    assert_array_equal(data["age"], [14, 20, np.nan, 30, np.nan, 60])
    assert_array_equal(data["income"], [10, np.nan, 2.5, 4, 5, 6])
    assert sentences[0] == "result: 7 was declared missing, in 1 row."
    pd.testing.assert_frame_equal(survey, before)


def test_each_row_left_out_counts_under_its_first_reason(survey):
    data, left_out = filter_rows(survey, {"age": {"min": 15, "max": 60}, "sex": "male"})
    assert data.index.tolist() == [3]
    assert left_out == {
        "age is missing": 1,
        "age is below 15": 1,
        "age is above 60": 1,
        "sex is missing": 1,
        "sex is not 'male'": 1,
    }


@pytest.mark.parametrize(
    ("rules", "kept"),
    [
        ({"result": {"drop": "refused"}}, [0, 1, 2, 4, 5]),
        ({"result": [1, "negative"]}, [0, 1, 2, 5]),
        ({"result": {"max": 2, "missing": True}}, [0, 1, 2, 4, 5]),
        ({"sex": {"missing": False}}, [0, 1, 2, 3, 4]),
    ],
)
def test_filters(survey, rules, kept):
    data, left_out = filter_rows(survey, rules)
    assert data.index.tolist() == kept
    assert sum(left_out.values()) == len(survey) - len(kept)


def test_dropping_a_value_that_never_occurs_is_pointed_out(survey):
    with pytest.warns(BayesselWarning, match="no row has the value 'Mael'. Did you mean 'Male'"):
        filter_rows(survey, {"sex": {"drop": "Mael"}})


def test_one_result_code_gives_both_consent_and_outcome(survey):
    rules = {
        "result": {"1": 1, "negative": 0, "7": 0, "8": 0},
        "consent": {"from": "result", "values": {"1": 1, "2": 1, "7": 0}, "missing": 0},
    }
    data, sentences = recode(survey, rules)
    assert_array_equal(columns.binary(data, "result", "outcome", allow_missing=True), [1, 0, 0, 0, np.nan, 1])
    assert columns.binary(data, "consent", "selection").tolist() == [1, 1, 1, 0, 0, 1]
    assert "consent was recoded from result: 'positive' = 1 to 1 (2 rows)" in sentences[1]
    assert "missing to 0 (1 row)" in sentences[1]


def test_new_labels_keep_the_order_in_which_they_were_written(survey):
    data, _ = recode(survey, {"sex": {"male": "m", "female": "f"}})
    assert columns.levels(data["sex"].dropna())[1].tolist() == ["m", "f"]


def test_true_and_false_match_a_column_of_truths():
    assert filter_rows(pd.DataFrame({"a": [True, False]}), {"a": True})[0].index.tolist() == [0]
    assert filter_rows(pd.DataFrame({"a": [True, False]}), {"a": 0})[0].index.tolist() == [1]


def test_a_label_that_is_another_values_code_is_refused():
    frame = with_labels(pd.DataFrame({"partners": [1, 2, 3]}), {"partners": {1: "0", 2: "1", 3: "2+"}}, [])
    with pytest.raises(InputError, match="1 could mean '0' = 1 or '1' = 2"):
        filter_rows(frame, {"partners": 1})


@pytest.mark.parametrize(
    ("step", "rules", "message"),
    [
        (recode, {"result": {"1": 1, "2": 0}}, "also holds 'refused' = 7"),
        (recode, {"result": {"1": 1, "positive": 0, "2": 0, "7": 0}}, "becomes both"),
        (recode, {"result": {"1": 1, "2": 0, "7": ""}}, "all numbers or all text"),
        (recode, {"result": {"1": {"5": 1}}}, "Quote a decimal code"),
        (recode, {"sex": {"Male": 1, "Female": 0, "None": 0}}, "'None' was read as a missing value"),
        (recode, {"result": "hiv == 1"}, "must map old values to new"),
        (recode, {"hiv": {"form": "result", "values": {}}}, "Did you mean 'from'"),
        (filter_rows, {"sex": "mael"}, "Did you mean 'Male'"),
        (filter_rows, {"agee": {"min": 1}}, "Did you mean 'age'"),
        (filter_rows, {"age": {"minn": 1}}, "Did you mean 'min'"),
        (filter_rows, {"age": {"min": "15"}}, "min must be a number"),
        (filter_rows, {"age": {"min": 100}}, "leaves no rows"),
        (filter_rows, {"age": "__import__('os').getcwd()"}, "no row has the value"),
        (declare_missing, {"age": {"min": 98}}, "is not a value"),
    ],
)
def test_mistakes_are_named(survey, step, rules, message):
    with pytest.raises(InputError, match=message):
        step(survey, rules)
