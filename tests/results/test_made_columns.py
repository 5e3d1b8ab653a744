"""Answers that would silently miss a column, or a grouping, that the user computed from another."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayessel as bs
from bayessel.model.made_columns import warn_of_made_columns

pytestmark = pytest.mark.filterwarnings("error::bayessel.BayesselWarning")


def simulated(seed=0, people=600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(15, 60, people), "wealth": rng.lognormal(size=people)})
    data = data.assign(female=rng.integers(2, size=people), offered=rng.integers(2, size=people))
    data["pregnant"] = data["female"] * (rng.random(people) < 0.2)
    data["wage"] = 20 - (data["age"] - 45) ** 2 / 100 + rng.normal(size=people)
    data["insured"] = 1 * (rng.normal(size=people) < 1.5 * data["offered"] - 0.7)
    return data.assign(ill=1 * (rng.normal(size=people) < 0.3 * data["female"] - 0.5 * data["insured"]))


DATA = simulated()


def wages(terms, data=DATA):
    return bs.ImputationModel(f"wage ~ {terms}", data=data, margin="normal")


@pytest.mark.parametrize(
    ("moved", "made"),
    [
        ("age", DATA["age"] ** 2),
        ("age", ((DATA["age"] - 35) ** 2 / 7).astype("float32")),
        ("age", 1 * (DATA["age"] > 40)),
        ("wealth", np.log(DATA["wealth"])),
        ("wealth", DATA["wealth"] * DATA["age"]),
        ("female", DATA["female"] * DATA["age"]),
    ],
)
def test_a_slope_names_the_column_that_it_cannot_move(moved, made):
    fit = wages("age + I(age^3) + wealth + female + made", DATA.assign(made=made)).fit_map()
    with pytest.warns(bs.BayesselWarning, match=f"moves '{moved}' and leaves 'made' unchanged"):
        fit.slopes(moved)


def test_the_advice_gives_the_true_slope():
    found = wages("age + I(age^2)").fit_map().slopes("age").iloc[0]
    assert abs(found["estimate"] + (DATA["age"] - 45).mean() / 50) < 3 * found["sd"] < 0.02


def test_an_adjusted_answer_warns_unless_both_columns_are_set():
    data = DATA.assign(decade=DATA["age"] // 10, square=(DATA["age"] // 10) ** 2)
    fit = wages("decade + square", data).fit_map()
    with pytest.warns(bs.BayesselWarning, match="moves 'decade' and leaves 'square' unchanged"):
        fit.mean("decade", adjusted=True)
    assert fit.mean(["decade", "square"], adjusted=True)["estimate"].idxmax() == (4, 16)


@given(st.integers(0, 10_000))
def test_nested_dummies_and_covariates_of_areas_are_not_taken_for_made_ones(seed):
    data, rng = simulated(seed, 300), np.random.default_rng(seed)
    data[["rain", "clinics"]] = rng.normal(size=(12, 2))[rng.integers(12, size=300)]
    own = wages("age + wealth + female + pregnant + rain + clinics", data).specification
    warn_of_made_columns(own, own.covariates)


def test_an_interaction_with_the_treatment_must_be_in_the_formula():
    data = DATA.assign(both=DATA["insured"] * DATA["female"])
    model = bs.TreatmentModel(treatment="insured ~ offered + female", outcome="ill ~ insured * female", data=data)
    with pytest.warns(bs.BayesselWarning, match="'both' varies only among the treated.*insured:x"):
        model.replace(outcome="ill ~ insured + female + both")


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_groups_made_from_the_outcome_are_warned_of(engine):
    fit = getattr(wages("s(age, k=5)"), engine)()
    with pytest.warns(bs.BayesselWarning, match="follow the outcome, 'wage'"):
        fit.mean(["female", DATA["wage"] < 18])
    binary = getattr(bs.ImputationModel("ill ~ female", data=DATA), engine)()
    with pytest.warns(bs.BayesselWarning, match="follow the outcome, 'ill'"):
        binary.prevalence("ill")
    for by in ("female", DATA["age"] > 20, "wealth"):
        assert fit.mean(by)["estimate"].between(10, 21).all()
