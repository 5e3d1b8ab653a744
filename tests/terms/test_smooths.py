"""Smooths against mgcv 1.9-4, and fields on awkward maps."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from bayessel import Areas, InputError
from bayessel.terms import icar, splines
from bayessel.terms.formula import parse
from bayessel.terms.predictor import build_predictor


def fitted(term, data, sp, areas=None):
    """Penalised least squares of y: a function that predicts, and the effective degrees of freedom."""
    predictor, design = build_predictor(parse(f"~ {term}"), data, role="outcome", areas=areas)
    x = design.dense()
    inner = x.T @ x + np.diag(sp * predictor.smooths[0].strength * (predictor.penalty_index >= 0))
    coefficients = linalg.solve(inner, x.T @ data["y"])
    return lambda new: predictor.design(new).dot(coefficients), np.trace(linalg.solve(inner, x.T @ x))


@pytest.fixture
def mgcv(reference):
    folder = reference / "selection"
    neighbours = json.loads((folder / "zambia_neighbours.json").read_text())
    areas = Areas.from_edges([(a, b) for a in neighbours for b in neighbours[a]])
    data = pd.read_csv(folder / "smooths" / "input.csv")
    return lambda name: (json.loads((folder / "smooths" / f"{name}.json").read_text()), data, areas)


@pytest.mark.parametrize("name", ["tp", "ts", "cr", "cs", "ps", "tp2d", "re", "mrf", "mrf_k7"])
def test_fits_and_predictions_equal_mgcvs_at_its_smoothing_parameters(mgcv, name):
    expected, data, areas = mgcv(name)
    for fit in expected["penalised_least_squares"]:
        predict, edf = fitted(expected["term"].replace(", xt=xt", ""), data, fit["sp"], areas)
        # The reference holds twelve significant digits.
        assert_allclose(predict(data), fit["fitted"], atol=1e-9)
        assert_allclose(predict(pd.DataFrame(expected["new_data"])), fit["predicted"], atol=1e-9)
        assert edf == pytest.approx(fit["edf_with_intercept"], abs=1e-6)


def curve(rows=200):
    rng = np.random.default_rng(1)
    x = rng.uniform(15, 60, rows)
    return pd.DataFrame({"x": x, "y": np.sin(x / 8) + x / 20 + rng.normal(0, 0.2, rows)})


@pytest.mark.parametrize("kind", ["tp", "ts", "cr", "cs", "ps"])
def test_a_smooth_does_not_depend_on_rounding_or_row_order(kind):
    data = curve()
    expected = fitted(f"s(x, bs='{kind}')", data, 50.0)[0](data)
    for shift in (0.1, 0.7, 3.3, 100.0):
        moved = data.assign(x=data["x"] + shift).iloc[::-1]
        assert_allclose(fitted(f"s(x, bs='{kind}')", moved, 50.0)[0](moved)[::-1], expected, atol=1e-7)


@pytest.mark.parametrize(("kind", "left"), [("tp", 2), ("cr", 2), ("ps", 2), ("ts", 1), ("cs", 1)])
def test_heavy_smoothing_leaves_a_line_or_with_shrinkage_a_constant(kind, left):
    data = curve()
    predict, edf = fitted(f"s(x, bs='{kind}')", data, 1e11)
    assert edf == pytest.approx(left, abs=1e-4)
    assert_allclose(predict(data), np.polyval(np.polyfit(data["x"], data["y"], left - 1), data["x"]), atol=1e-4)


def test_a_thin_plate_on_a_subset_of_knots_still_recovers_the_curve():
    data = curve(splines.MAX_KNOTS + 500)
    error = fitted("s(x)", data, 0.01)[0](data) - np.sin(data["x"] / 8) - data["x"] / 20
    assert np.sqrt(np.mean(error**2)) < 2 * 0.2 * np.sqrt(10 / len(data))  # twice the error that noise alone causes


def area_means(values):
    return pd.DataFrame({"g": list(values), "y": list(values.values())}).loc[lambda frame: frame.index.repeat(20)]


def test_an_area_without_data_takes_the_mean_of_its_neighbours():
    areas = Areas.from_edges([("a", "b"), ("b", "c"), ("c", "d"), ("b", "d")])
    predict, _ = fitted("s(g, bs='mrf')", area_means({"a": 0.0, "c": 1.0, "d": 5.0}), 3.0, areas)
    a, b, c, d = predict(pd.DataFrame({"g": list("abcd")}))
    assert b == pytest.approx((a + c + d) / 3)
    assert a < c < d


def test_islands_and_separate_groups_follow_their_data_and_shrink_to_one_level():
    areas = Areas.from_edges([("a", "b"), ("c", "d")], ids=["isle", "empty isle"])
    means = {"a": 0.0, "b": 1.0, "c": 4.0, "d": 6.0, "isle": 9.0}
    places = pd.DataFrame({"g": [*means, "empty isle"]})
    free = fitted("s(g, bs='mrf')", area_means(means), 1e-6, areas)[0](places)
    assert_allclose(free, [*means.values(), (0.5 + 5 + 9) / 3], atol=1e-4)
    assert_allclose(fitted("s(g, bs='mrf')", area_means(means), 1e9, areas)[0](places), 4.0, atol=1e-4)


@pytest.mark.parametrize("edges", [[], [(0, 1)], [(0, 1), (2, 3), (3, 4)], [(i, i + 1) for i in range(4)]])
def test_only_the_overall_level_of_a_field_is_free(edges):
    precision = icar.icar_precision(Areas.from_edges(edges, ids=range(5)).adjacency())
    assert_allclose(precision @ np.ones(5), 0, atol=1e-12)
    assert linalg.eigvalsh(precision)[1] > 0.1


def test_a_field_past_the_limit_is_refused():
    areas = Areas.from_edges([], ids=range(icar.MAX_AREAS + 1))
    with pytest.raises(InputError, match="can span 5000 areas"):
        icar.icar_precision(areas.adjacency())
