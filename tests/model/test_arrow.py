"""Eliminating a block of cluster effects gives what dense algebra gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.engines import mode
from bayessel.terms.normal import normal_probability


@pytest.mark.parametrize("equation", ["selection", "outcome"])
def test_the_arrow_is_the_dense_matrix(equation):
    data = bs.load_example("survey").head(1500).assign(cluster=lambda table: np.arange(len(table)) % 200)
    formulas = {"selection": "consent ~ rural + s(interviewer, bs='re')", "outcome": "hiv ~ s(age, k=5) + rural"}
    formulas[equation] += " + s(cluster, bs='re', by=weight) + s(province, bs='re')"
    likelihood = bs.SelectionModel(**formulas, dependence="~ rural", data=data).specification.likelihood
    equations, rng = likelihood.equations, np.random.default_rng(0)
    derivatives = likelihood.derivatives(equations.starting_values())
    arrow, added = likelihood.arrow(derivatives), rng.uniform(200, 900, equations.width)
    dense, factor = likelihood.information(derivatives) + np.diag(added), arrow.factor(added)
    covariance, right = np.linalg.inv(dense), rng.normal(size=equations.width)
    assert len(arrow.diagonal) == 200
    assert_allclose(arrow.times(right) + added * right, dense @ right, atol=1e-8)
    assert_allclose(factor.solve(right), covariance @ right, atol=1e-12)
    assert_allclose(factor.log_determinant, np.linalg.slogdet(dense)[1])
    assert_allclose(factor.dense_inverse(), covariance, atol=1e-12)
    root = factor.spread(np.eye(equations.width))
    assert_allclose(root @ root.T, covariance, atol=1e-12)
    eta = likelihood.eta(root)
    for i, j in [(0, 0), (0, 1), (1, 1), (1, 2)]:
        expected = (eta[i] * eta[j]).sum(axis=1)
        assert_allclose(likelihood.row_covariance(factor.selected_inverse, i, j), expected, atol=1e-12)


@given(st.lists(st.floats(-30, 30), min_size=1))
def test_the_tabulated_normal_is_scipys(values):
    assert_allclose(normal_probability(np.array(values)), special.ndtr(values), rtol=1e-9)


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
