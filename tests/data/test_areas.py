"""Edge lists, matching names, and checked columns."""

import numpy as np
import pandas as pd
import pytest

from bayessel import Areas, BayesselWarning, InputError
from bayessel.data import columns
from bayessel.data.areas import match_names


def test_pairs_are_undirected_and_seven_is_one_id():
    areas = Areas.from_edges([(7, 8), ("8", 7.0), (8, 9)], ids=["isle"])
    assert areas.neighbours == {"isle": [], 7: [8], 8: [7, 9], 9: [8]}
    assert areas.islands == ["isle"]
    assert areas.sar_weights().toarray()[2].tolist() == [0, 0.5, 0, 0.5]


def test_a_column_of_remarks_is_not_taken_for_weights():
    assert Areas.from_edges(pd.DataFrame({"note": ["river"], "from": [1], "to": [2]})).neighbours == {1: [2], 2: [1]}


def test_weights_are_directed_and_icar_says_that_it_symmetrises():
    areas = Areas.from_edges(pd.DataFrame({"to": ["b", "c"], "from": ["a", "b"], "weight": [0.5, 0.5]}))
    assert areas.sar_weights().toarray().tolist() == [[0, 0.5, 0], [0, 0, 0.5], [0, 0, 0]]
    with pytest.warns(BayesselWarning, match="2 one-way links"):
        assert areas.adjacency().toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([("a", "a")], "'a' cannot neighbour itself"),
        ([("a", None)], "an id is missing"),
        (["ab"], "a pair of ids"),
        ({"a": ["b"]}, "not a mapping"),
        (pd.DataFrame({"from": ["a", "a"], "to": ["b", "b"], "weight": [1, 2]}), "two weights"),
        (pd.DataFrame({"from": ["a"], "to": ["b"], "wieght": [1]}), "should be 'from', 'to' and 'weight'"),
        (pd.DataFrame({"from": ["a"], "weight": [1]}), "no column 'to'"),
    ],
)
def test_bad_edges_are_named(edges, message):
    with pytest.raises(InputError, match=message):
        Areas.from_edges(edges)


def test_names_match_despite_case_accents_spaces_and_hyphens():
    names = ["North-Western", "Zambézia", "Murang'a", "07", "Łódź"]
    assert match_names(["LODZ", 7, "north western ", "zambezia", "Muranga"], names, "area").tolist() == [4, 3, 0, 1, 2]


def test_an_exact_name_wins_and_a_doubtful_one_is_refused():
    assert match_names(["Bie", "Bié"], ["Bié", "Bie"], "area").tolist() == [1, 0]
    with pytest.raises(InputError, match="'BIE'"):
        match_names(["BIE"], ["Bié", "Bie"], "area")
    with pytest.raises(InputError, match="'1-12'"):
        match_names(["1-12"], ["11-2"], "area")


def test_every_unmatched_name_is_listed_with_its_suggestion():
    with pytest.raises(InputError, match=r"'Lusakka' \(did you mean 'Lusaka'\?\), 'Mars'"):
        match_names(["Lusakka", "Central", "Mars"], ["Central", "Lusaka"], "area")


@pytest.mark.parametrize("values", [[1, 0], [1.0, 0.0], [True, False], ["Yes", " no"], ["TRUE", "0"]])
def test_binary_spellings(values):
    assert columns.binary(pd.DataFrame({"y": values}), "y", "outcome").tolist() == [1, 0]


@pytest.mark.parametrize("values", [[1, 2], ["positive", "negative"], [0, 0.5], ["y", "n"]])
def test_other_codings_are_never_guessed(values):
    with pytest.raises(InputError, match=r"column 'y' must be 0/1.*\[recode\]"):
        columns.binary(pd.DataFrame({"y": values}), "y", "outcome")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, -2], r"negative \(-2"),
        ([1, np.nan], r"missing in 1 row \(index 1\)"),
        ([1, np.inf], "inf"),
        ([0, 0], "zero"),
    ],
)
def test_bad_weights_are_named(values, message):
    with pytest.raises(InputError, match=message):
        columns.weights(pd.DataFrame({"w": values}), "w")


def test_groups_follow_category_order_and_several_columns():
    data = pd.DataFrame({"a": pd.Categorical(["x", "y", "x"], ["z", "y", "x"]), "b": [2.0, 10.0, 10.0]})
    codes, index = columns.groups(data, ["a", "b"])
    assert index.tolist() == [("y", 10), ("x", 2), ("x", 10)]
    assert codes.tolist() == [1, 0, 2]
