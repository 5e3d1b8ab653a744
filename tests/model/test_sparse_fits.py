"""Fits that keep large terms sparse give what dense algebra gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.engines import mode
from bayessel.terms.normal import normal_probability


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
