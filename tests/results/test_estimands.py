import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logit

import bayessel as bs
from bayessel.results.area_fit import AreaFit, Units, sizes_by_label
from bayessel.results.draws import Draws

LABELS = pd.Index(["a", "b", "c"])
SIZES = {"c": 100, "a": 100, "b": 200}


class Given(AreaFit):
    """A fit that is nothing but the draws it is given."""

    _approximate = _parameters = headline = _rows = _graph_view = _predictive_check = None
    unsampled_areas = fitted_smooths = None
    is_proportion = True

    def __init__(self, values, proportions=True):
        self.draws, self.seed, self.is_proportion = Draws(LABELS, np.array(values, float)), 0, proportions

    def _units(self, by, population, data):
        sizes = None if population is None else sizes_by_label(population, LABELS)
        groups = (np.arange(3), LABELS) if by in (None, "area") else (np.zeros(3, int), pd.Index(["all"]))
        return Units(self.draws, sizes, *groups)


OPPOSED = Given([[0.1, 0.2, 0.4], [0.4, 0.2, 0.1]] * 500)


def test_a_total_is_summed_within_each_draw():
    assert OPPOSED.burden(SIZES)[["lower", "upper"]].sum().tolist() == pytest.approx([60, 120])
    assert OPPOSED.burden(SIZES, "all").loc["all", ["lower", "upper"]].tolist() == pytest.approx([90, 90])


def test_exceedance_and_ranks_count_draws():
    assert OPPOSED.exceedance(0.15)["probability"].tolist() == [0.5, 1, 0.5]
    assert OPPOSED.ranks()[["estimate", "lower", "upper"]].to_numpy().tolist() == [[2, 1, 3], [2, 2, 2], [2, 1, 3]]
    assert Given([[0.1, 0.2, 0.4]] * 4).ranks()["estimate"].tolist() == [3, 2, 1]


@given(st.lists(st.floats(0.001, 0.999), min_size=3, max_size=3), st.floats(0.001, 0.999))
def test_benchmarking_meets_the_figure_and_keeps_odds_ratios(values, figure):
    moved = Given([values] * 4).benchmark(figure, SIZES)["estimate"]
    assert_allclose(moved @ [0.25, 0.5, 0.25], figure)
    assert_allclose(np.diff(logit(moved)), np.diff(logit(values)), atol=1e-6)


def test_other_quantities_are_benchmarked_by_a_factor_or_a_shift():
    assert_allclose(Given([[10, 20, 30]] * 4, False).benchmark(40, SIZES)["estimate"], [20, 40, 60])
    assert_allclose(Given([[-10, 0, 10]] * 4, False).benchmark(5, SIZES)["estimate"], [-5, 5, 15])


def test_a_benchmarks_own_error_is_carried():
    nation = OPPOSED.benchmark((0.3, 0.01), SIZES, "all").loc["all"]
    assert nation["estimate"] == pytest.approx(0.3, abs=0.001)
    assert nation["sd"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(("call", "message"), [
    (lambda: OPPOSED.exceedance(15), "write 0.15"),
    (lambda: OPPOSED.exceedance(0.1, "all"), "needs their sizes"),
    (lambda: OPPOSED.benchmark((0.2, -0.1), SIZES), "se is -0.1"),
    (lambda: OPPOSED.benchmark(0, SIZES), "strictly between"),
    (lambda: OPPOSED.burden({"a": 1, "b": 1}), "no entry for 'c'"),
    (lambda: OPPOSED.burden(SIZES | {"d": 1}), "'d'"),
    (lambda: OPPOSED.burden(SIZES | {"a": -1}), "negative"),
])  # fmt: skip
def test_bad_questions_are_refused(call, message):
    with pytest.raises(bs.InputError, match=message):
        call()


@given(st.integers(2, 300), st.integers(1, 70), st.floats(0.01, 0.999), st.booleans())
def test_a_table_has_numpys_quantiles(draws, labels, prob, missing):
    values = np.random.default_rng(draws).integers(40, size=(draws, labels)) / 7
    values[0, 0] = np.nan if missing else 0.0
    table = Draws(pd.RangeIndex(labels), values).table(prob)
    assert_allclose(
        table[["lower", "upper"]].T, np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0), atol=1e-12
    )
    assert_allclose(table["sd"], values.std(axis=0, ddof=1), atol=1e-12)
