"""Fits that keep large terms sparse give what dense algebra gives."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.algebra.fields import FactorBasis
from bayessel.engines import mode
from bayessel.engines.laplace import conditional, loadings, scales
from bayessel.model import sparse_terms
from bayessel.results.risk_sums import risks
from bayessel.terms import icar, smooths
from bayessel.terms.links import LINKS

from .maps import survey


@given(st.lists(st.floats(-30, 30), min_size=1))
def test_the_tabulated_normal_is_scipys(values):
    values = np.resize(values, 20_000)
    assert_allclose(risks(LINKS["probit"], values), special.ndtr(values), rtol=1e-9)


def test_the_mode_with_many_clusters_is_the_dense_mode(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    data = bs.load_example("survey").head(4000).assign(cluster=lambda table: np.arange(len(table)) % 320)
    risk = special.ndtr(-1.5 + 0.02 * data["age"] + rng.normal(0, 0.4, 320)[data["cluster"]])
    data["hiv"] = (rng.random(len(data)) < risk).astype(float).where(data["consent"] == 1)
    model = bs.ImputationModel("hiv ~ s(age, k=5) + rural + s(province, bs='re') + s(cluster, bs='re')", data=data)
    model.fit_map().save(tmp_path / "fit.nc")
    quick = bs.load(tmp_path / "fit.nc")
    monkeypatch.setattr(mode, "_DENSE_LEVELS", 1000)
    dense = model.fit_map()
    assert quick.converged and quick.result.covariance.size == 0
    # Each search stops within 0.002 degrees of freedom of the optimum.
    assert_allclose(quick.terms()["edf"], dense.terms()["edf"], atol=0.02)
    assert_allclose(quick.prevalence("province"), dense.prevalence("province"), atol=1e-4)
    assert_allclose(quick.summary()["sd"], dense.summary()["sd"], atol=2e-3)
    assert_allclose(quick.terms().iloc[-1, 2:4], dense.terms().iloc[-1, 2:4], rtol=0.03)
    assert_allclose(quick.prevalence(interval="simulation")["sd"], dense.prevalence()["sd"], rtol=0.1)


BYM2, FIELD_BY_YEAR = "s(district, bs='bym2')", "t2(district, year, bs=c('mrf', 'cr'), k=c(160, 3))"
quiet = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")


def make_all_dense(monkeypatch):
    for module in (smooths, sparse_terms, scales):
        monkeypatch.setattr(module, "MANY_LEVELS", 5000)
    monkeypatch.setattr(loadings, "_DENSE", 5000)


def imputation(terms, **options):
    data, areas = survey(islands=True, **options)
    return bs.ImputationModel(f"hiv ~ x + {terms}", data=data, areas=areas)


def linked(terms):
    data, areas = survey(islands=True)
    formulas = {"selection": f"consent ~ {terms} + s(interviewer, bs='re')", "outcome": f"hiv ~ x + {terms}"}
    return bs.SelectionModel(**formulas, data=data, areas=areas, linked=["district"], tau=-0.1)


@quiet
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        (BYM2, {}),
        (f"{BYM2} + s(cluster, bs='re')", {"criterion": "marginal"}),
        (FIELD_BY_YEAR, {"information": "expected", "criterion": "marginal"}),
        ("s(district, bs='mrf') + s(cluster, bs='re')", {"smoothing": {"s(cluster)": 20.0}}),
    ],
)
def test_the_mode_with_a_large_field_is_the_dense_mode(terms, options, monkeypatch, tmp_path):
    imputation(terms).fit_map(**options).save(tmp_path / "fit.nc")
    quick = bs.load(tmp_path / "fit.nc")
    make_all_dense(monkeypatch)
    dense = imputation(terms).fit_map(**options)
    assert quick.converged and quick.result.covariance.size == 0 < dense.result.covariance.size
    assert_allclose(quick.terms()["edf"], dense.terms()["edf"], atol=0.05)
    assert_allclose(quick.prevalence("district"), dense.prevalence("district"), atol=5e-4)
    assert_allclose(quick.summary()[["estimate", "sd"]], dense.summary()[["estimate", "sd"]], atol=3e-3)
    simulated = quick.prevalence("district", interval="simulation")["sd"]
    assert_allclose(simulated, dense.prevalence("district", interval="simulation")["sd"], rtol=0.1)


@quiet
@pytest.mark.parametrize(
    ("build", "terms"),
    [(imputation, BYM2), (imputation, FIELD_BY_YEAR), pytest.param(linked, BYM2, marks=pytest.mark.slow)],
)
def test_a_large_fields_posterior_is_that_from_its_exact_axes(build, terms, monkeypatch):
    quick = build(terms).fit_laplace()
    make_all_dense(monkeypatch)
    dense = build(terms).fit_laplace()
    assert abs(quick.log_evidence - dense.log_evidence) < 0.3
    for table in (
        lambda fit: fit.summary().filter(regex=r"^(sd|loading)\(", axis=0),
        lambda fit: fit.prevalence("district"),
    ):
        ours, exact = table(quick), table(dense)
        assert (np.abs(ours["estimate"] - exact["estimate"]) < 0.25 * exact["sd"]).all()
        assert_allclose(ours["sd"], exact["sd"], rtol=0.2)


@quiet
@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_a_basis_that_is_not_stored_gives_the_same_answers(engine, monkeypatch, tmp_path):
    expected = getattr(imputation(BYM2), engine)()
    monkeypatch.setattr(icar, "_DIAGONALISED", 100)
    getattr(imputation(BYM2), engine)().save(tmp_path / "fit.nc")
    fit = bs.load(tmp_path / "fit.nc")
    assert isinstance(fit.model.specification.outcome.predictor.smooths[0].table, FactorBasis)
    assert fit.summary().index.equals(expected.summary().index)
    ours, exact = fit.prevalence("district"), expected.prevalence("district")
    assert (np.abs(ours["estimate"] - exact["estimate"]) < 0.1 * exact["sd"]).all()
    assert_allclose(ours["sd"], exact["sd"], rtol=0.1)
    assert fit.plot_smooths().axes and fit.idata.posterior["outcome:s(district):spatial"].shape[-1] == 160


@quiet
def test_what_needs_a_dense_matrix_is_refused_for_too_many_coefficients():
    data = pd.DataFrame({"cluster": np.arange(24_000) // 2, "hiv": np.arange(24_000) % 5 == 0})
    model = bs.ImputationModel("hiv ~ s(cluster, bs='re')", data=data)
    fit = model.fit_map(smoothing={"s(cluster)": 1e6})
    assert_allclose(fit.prevalence()["estimate"], 0.2, atol=1e-4)
    for ask in (model.sample, model.to_pymc, lambda: fit.prevalence(interval="design")):
        with pytest.raises(bs.InputError, match=r"12,001 coefficients.*fit_laplace"):
            ask()


@quiet
def test_a_modes_draws_are_freed_with_it():
    fit = imputation(BYM2).fit_map()
    fit.prevalence("district", interval="simulation")
    known = weakref.ref(fit.coefficient_draws.values)
    gc.disable()
    try:
        del fit
        assert known() is None
    finally:
        gc.enable()


@quiet
def test_the_rounds_settle_where_districts_and_their_clusters_explain_the_same_thing(monkeypatch):
    """With a cluster or two a district, moving each loading and sd to its own best value overshoots, and circles."""
    data, areas = survey(people=5000)
    places = f"{BYM2} + s(cluster, bs='re')"
    formulas = {"selection": f"consent ~ {places} + s(interviewer, bs='re')", "outcome": f"hiv ~ x + {places}"}
    model = bs.SelectionModel(**formulas, data=data, areas=areas, linked=["district", "cluster"], tau=-0.1)
    monkeypatch.setattr(conditional, "_MOST_ROUNDS", 14)
    assert model.fit_laplace(draws=100).converged
    monkeypatch.setattr(conditional, "_PLAINLY", 0.0)
    assert not model.fit_laplace(draws=100).converged
