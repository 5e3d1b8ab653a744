"""Offsets, against R's glm on simulated data, and against models that are the same by algebra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import bayessel as bs

DATA = pd.read_csv(Path(__file__).with_name("offsets_simulated.csv"))
NEW = pd.DataFrame({"x": 0.0, "g": "a", "anc": [0.05, 0.2]})
COUNTS = "cases ~ x + offset(qlogis(anc))"


def test_counts_match_glm(tmp_path):
    # R 4.2.2: glm(cbind(cases, n - cases) ~ x + offset(qlogis(anc)), binomial), with its predict() and fitted().
    bs.BinomialModel(COUNTS, data=DATA, trials="n").fit_map().save(tmp_path / "fit.nc", data="used")
    fit = bs.load(tmp_path / "fit.nc")
    assert_allclose(fit.summary()["estimate"][:2], [0.319362475016, 0.465644825567], atol=1e-6)
    assert_allclose(fit.summary()["sd"][:2], [0.0579537854234, 0.0563583724177], atol=1e-6)
    assert_allclose(fit.prevalence(weights=False)["estimate"], 0.194270089957, atol=1e-6)
    for interval in ("delta", "simulation"):
        found = fit.prevalence("anc", NEW, interval=interval)
        assert_allclose(found["estimate"], [0.0675418727512, 0.2559869923349], atol=1e-6)


def test_rows_that_differ_only_in_their_offset_are_not_merged():
    # R 4.2.2: glm(y ~ g + offset(qnorm(anc)), binomial("probit")).
    fit = bs.ImputationModel("y ~ g + offset(qnorm(anc))", data=DATA).fit_map()
    assert_allclose(fit.summary()["estimate"][:2], [0.834851169126, 0.156162635355], atol=1e-6)
    assert_allclose(fit.prevalence()["estimate"], 0.401792248203, atol=1e-6)
    assert_allclose(fit.prevalence("anc", NEW)["estimate"], [0.208969381570, 0.497299155683], atol=1e-6)


def test_a_constant_in_the_offset_changes_no_posterior():
    models = [bs.BinomialModel(f"cases ~ x + offset(qlogis(anc) + {k})", data=DATA, trials="n") for k in (0, 30)]
    first, second = (model.fit_laplace() for model in models)
    assert first.log_evidence == pytest.approx(second.log_evidence, abs=1e-4)
    # Monte Carlo error is about 0.0002.
    assert_allclose(first.prevalence("g")["estimate"], second.prevalence("g")["estimate"], atol=1e-3)


def test_offsets_along_covariates_change_no_answer_of_a_selection_model():
    survey = bs.load_example("survey")
    given = {
        "selection": "consent ~ age + factor(interviewer)",
        "outcome": "hiv ~ age + rural",
        "dependence": "~ rural",
    }
    moved = {"selection": "age/90", "outcome": "rural/2 - age/70", "dependence": "rural/5"}
    moved = {name: f"{given[name]} + offset({text})" for name, text in moved.items()}
    plain, shifted = (bs.SelectionModel(**formulas, data=survey).fit_map() for formulas in (given, moved))
    assert shifted.loglik == pytest.approx(plain.loglik, abs=1e-5)
    for options in ({}, {"among": "untested"}, {"adjusted": True}):
        first, second = (fit.prevalence("rural", **options)["estimate"] for fit in (plain, shifted))
        assert_allclose(first, second, atol=1e-4)
    assert_allclose(*(fit.summary().loc["tau", "estimate"] for fit in (plain, shifted)), atol=1e-3)


def _areas(formula, data):
    return bs.FayHerriot(formula, data=data, area="district", se="se")


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_fay_herriot_models_the_departure_from_its_offset(engine):
    data = bs.load_example("small_areas").query("se > 0 or se != se")
    data = data.assign(known=data["clinic_prevalence"] + 5, y=data["prevalence"] + 9)
    fit = getattr(_areas("y ~ offset(known)", data), engine)()
    rest = getattr(_areas("rest ~ 1", data.assign(rest=data["y"] - data["known"])), engine)()
    assert_allclose(fit.estimates()["estimate"], rest.estimates()["estimate"] + data["known"].to_numpy(), atol=1e-9)
    assert_allclose(fit.draws().mean("draw"), rest.draws().mean("draw") + data["known"].to_numpy(), atol=1e-9)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x:offset(anc)", "interaction"),
        ("offset(anc, x)", "one expression"),
        ("I(offset(anc))", "term of its own"),
        ("offset(qlogis(n))", "not finite"),
    ],
)
def test_bad_offsets_are_refused(right, message):
    with pytest.raises(bs.InputError, match=message):
        bs.BinomialModel(f"cases ~ {right}", data=DATA, trials="n")


@pytest.mark.slow
def test_the_graphs_hold_the_offset():
    import pymc as pm

    from bayessel.algebra.lookup_op import Predictors
    from bayessel.algebra.tensors import constant
    from bayessel.engines.nuts.graph import _program

    model, beta = bs.BinomialModel(COUNTS, data=DATA, trials="n"), np.array([0.2, -0.3])
    eta = (0.2 - 0.3 * DATA["x"] + logit(DATA["anc"])).to_numpy()
    graph, own = model.to_pymc(), model.specification
    assert_allclose(graph["eta_outcome"].eval({graph["beta"]: beta}), eta, atol=1e-12)
    # The sampler's graph reads the merged rows through the same program.
    rows = own.response.rows
    flat = Predictors().outputs_of(*_program(own.equations, constant(beta), rows, 0, constant))[0].eval()
    assert_allclose(flat.reshape(3, -1)[1], eta[rows], atol=1e-12)

    data = bs.load_example("small_areas").query("se > 0")
    graph = _areas("prevalence ~ offset(clinic_prevalence)", data).to_pymc()

    theta, given = data["prevalence"].to_numpy() + 0.01, {graph["beta"]: np.array([0.02]), graph["sigma"]: 0.05}
    expected = stats.norm(data["clinic_prevalence"] + 0.02, 0.05).logpdf(theta)
    assert_allclose(pm.logp(graph["theta"], theta).eval(given).sum(), expected.sum(), atol=1e-9)
    assert_allclose(graph["direct_estimate"].get_value(), data["prevalence"])
