"""Fits share work between questions, which must not change their answers."""

import pytest
from numpy.testing import assert_allclose

from bayessel.selection.predictive import predictive_checks

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")


def test_kept_area_draws_are_those_that_a_prediction_gives(model, survey):
    fit = model.replace(tau=-0.3).fit_laplace(1, draws=200)
    assert_allclose(fit.prevalence(), fit.prevalence(data=survey), rtol=1e-9)
    for weights in (None, False):
        found, expected = (fit.prevalence("province", weights=weights, data=data) for data in (None, survey))
        assert_allclose(found, expected, rtol=1e-9)


def test_predictive_checks_made_together_equal_those_made_alone(mode):
    for by, table in zip(("province", "rural"), predictive_checks(mode, ["province", "rural"], 0.9), strict=True):
        assert table.equals(mode.predictive_check(by, prob=0.9))
