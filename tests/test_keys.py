"""A value from TOML is checked against the annotation of the parameter that receives it."""

import inspect
from collections.abc import Mapping, Sequence

import pytest
from numpy.typing import ArrayLike

from bayessel import Areas, InputError
from bayessel.analysis.keys import typed


@pytest.mark.parametrize(
    ("value", "annotation", "expected"),
    [
        (1, float | None, 1),
        ([1, 2.5], tuple[float, float], (1, 2.5)),
        (["a", 7], list[str | int], ["a", 7]),
        ({"07": 1, "-8": 0}, Mapping[int, int | None], {"07": 1, "-8": 0}),
        ([[0.9, 0.1], [0.2, 0.8]], ArrayLike, [[0.9, 0.1], [0.2, 0.8]]),
        ("a", inspect.Parameter.empty, "a"),
    ],
)
def test_a_value_of_the_right_type_is_passed_on(value, annotation, expected):
    assert typed(value, annotation, "x") == expected


@pytest.mark.parametrize(
    ("value", "annotation", "message"),
    [
        (True, float, "a number, not true"),
        (2.0, int, "a whole number, not 2.0"),
        ("ab", Sequence[str], "a list in"),
        ([1], tuple[float, float], "a list of 2"),
        ({"a": "1"}, Mapping[str, float], "each a number"),
        ("a", Areas | None, "cannot be given"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused_in_plain_words(value, annotation, message):
    with pytest.raises(InputError, match=message):
        typed(value, annotation, "x")
