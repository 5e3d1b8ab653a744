"""`criterion="marginal"` against mgcv's method="REML". `mgcv_reml.R` simulated the data and wrote the answers."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayessel as bs

HERE = Path(__file__).parent
MGCV = json.loads((HERE / "mgcv_reml.json").read_text())["fits"]


def model(formula):
    return bs.ImputationModel(formula, data=pd.read_csv(HERE / "mgcv_reml.csv"), link="probit")


@pytest.mark.parametrize("formula", MGCV)
def test_it_matches_mgcv(formula):
    fit, expected = model(formula).fit_map(criterion="marginal"), MGCV[formula]
    assert fit.converged
    # The loop stops once no edf would move by 0.002. Unlike a smoothing parameter, an edf has no arbitrary scale.
    # mgcv's criterion uses the observed information, but it counts edf with the expected.
    chosen = fit.terms()["smoothing"].dropna()
    counted = model(formula).fit_map(smoothing=chosen.to_dict(), information="expected").terms()
    assert_allclose(counted.loc[chosen.index, "edf"], expected["edf"], atol=3e-3)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=5e-3)
    assert fit.prevalence()["estimate"].item() == pytest.approx(expected["mean"], abs=1e-5)


def test_fixing_one_term_at_the_optimum_leaves_the_other_there():
    formula = "y ~ s(x) + z + s(g, bs='re')"
    curve, ridge = model(formula).fit_map(criterion="marginal").terms()["smoothing"].dropna()
    fit = model(formula).fit_map(criterion="marginal", smoothing={"s(x)": curve})
    assert_allclose(fit.terms()["smoothing"].dropna(), [curve, ridge], rtol=3e-3)


def test_an_unknown_criterion_is_refused():
    with pytest.raises(bs.InputError, match="marginal"):
        model("y ~ s(x)").fit_map(criterion="REML")
