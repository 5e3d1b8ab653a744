"""The banded and multifrontal algebra of SAR effects against dense matrices, on maps large enough for many fronts."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import Delaunay

from bayessel.smallarea import pattern, spectrum
from bayessel.smallarea.effects import Sar

SHAPES = ["map", "pieces", "hub", "chain", "weighted", "one way"]


def neighbours(shape, size, rng):
    """A dense W, with the areas in a random order."""
    links = np.zeros((size, size))
    corners = Delaunay(rng.random((size, 2))).simplices
    links[corners, np.roll(corners, 1, axis=1)] = 1
    if shape == "chain":
        links = np.eye(size, k=1)
    elif shape == "hub":
        links[0, 1:] = 1
    elif shape == "pieces":
        piece = rng.choice(4, size, p=[0.5, 0.3, 0.1, 0.1])
        links *= (piece == piece[:, None]) & (piece < 3)
    links = np.maximum(links, links.T)
    if shape in ("weighted", "one way"):
        links *= rng.uniform(0.2, 3, links.shape) * (rng.random(links.shape) < (0.4 if shape == "one way" else 1))
    else:
        links /= np.maximum(links.sum(axis=1, keepdims=True), 1)
    order = rng.permutation(size)
    return links[np.ix_(order, order)]


def sampling_weights(size, rng):
    return rng.uniform(0.5, 2, size) * (rng.random(size) < 0.85)


def assert_close(ours, expected, tolerance):
    """Entries pass through zero, so the error is measured against the largest."""
    assert_allclose(ours, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def check_against_dense(links, sigma2, share, rng, tolerance):
    """Every quantity from its definition. `share` is rho as a share of its bound."""
    size, effects = len(links), Sar(sparse.csr_array(links))
    rho, weights, design = share * effects.rho_range[1], sampling_weights(size, rng), rng.normal(size=(size, 3))
    root, seen = np.linalg.inv(np.eye(size) - rho * links), np.ix_(weights > 0, weights > 0)
    lag, prior = root @ links, root @ root.T
    change = lag @ prior + prior @ lag.T
    g, slopes = sigma2 * prior, np.array([prior, sigma2 * change])
    bend = 2 * sigma2 * (lag @ lag @ prior + lag @ prior @ lag.T + prior @ lag.T @ lag.T)
    v, inverse = g[seen] + np.diag(1 / weights[weights > 0]), np.zeros((size, size))
    inverse[seen] = np.linalg.inv(v)
    # This is I - G V^-1, without the subtraction.
    left = np.linalg.inv(np.eye(size) + g * weights)

    covariance = effects.at(sigma2, rho, weights)
    logdet = np.linalg.slogdet(v)[1] + np.log(weights[weights > 0]).sum()
    assert_allclose(covariance.logdet, logdet, atol=size * tolerance)
    for columns in (design, rng.normal(size=(size, 20))):
        assert_close(covariance.solve(columns), inverse @ columns, tolerance)
        assert_close(covariance.products(columns), columns.T @ inverse @ columns, tolerance)
    found = covariance.sensitivity(design)
    assert_close(covariance.variance(), np.diag(left @ g), tolerance)
    assert_close(found.variance, np.diag(left @ g), tolerance)
    for a, curvatures in enumerate([(0 * g, change), (change, bend)]):
        assert_close(found.slope[:, a], np.diag(left @ slopes[a] @ left.T), tolerance)
        assert_close(found.pushed[a], slopes[a] @ inverse @ design, tolerance)
        for b, curvature in enumerate(curvatures):
            assert_close(found.spread[:, a, b], np.diag(left @ slopes[a] @ inverse @ slopes[b] @ left.T), tolerance)
            assert_close(found.curvature[:, a, b], np.diag(left @ curvature @ left.T), tolerance)
    traces = np.einsum("aij,bji->ab", inverse @ slopes, inverse @ slopes)
    scale = np.sqrt(np.outer(np.diag(traces), np.diag(traces)))
    assert_close(found.traces / scale, traces / scale, tolerance)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=6)
@given(size=st.integers(10, 220), power=st.floats(-9, 2), percent=st.integers(-90, 90), seed=st.integers(0, 1000))
def test_sar_algebra_matches_its_definitions(shape, size, power, percent, seed):
    rng = np.random.default_rng(seed)
    check_against_dense(neighbours(shape, size, rng), 10**power, percent / 100, rng, 1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("sigma2", "share"), [(1e-8, 0.999), (1e-3, 0.999), (1e-3, -0.999)])
def test_sar_algebra_at_the_bounds_of_rho(shape, sigma2, share):
    rng = np.random.default_rng(0)
    # C has a condition number of up to 1e7 here, and the dense products lose as many digits as the sparse ones.
    check_against_dense(neighbours(shape, 150, rng), sigma2, share, rng, 1e-7)


def test_a_map_too_wide_for_a_band_uses_sparse_factors(monkeypatch):
    monkeypatch.setattr(pattern, "_WIDEST_CHOLESKY", 0)
    monkeypatch.setattr(pattern, "_WIDEST_LU", 0)
    rng = np.random.default_rng(0)
    check_against_dense(neighbours("map", 150, rng), 0.7, 0.6, rng, 1e-9)


def test_areas_measured_almost_exactly_keep_their_tiny_variance():
    rng = np.random.default_rng(0)
    links, weights = neighbours("map", 150, rng), sampling_weights(150, rng)
    weights[::7] = 1e16
    root = np.eye(150) - 0.8 * links
    half = np.linalg.inv(np.linalg.cholesky(root.T @ root + np.diag(weights)))
    assert_allclose(Sar(sparse.csr_array(links)).at(1.0, 0.8, weights).variance(), (half**2).sum(axis=0), rtol=1e-10)


def test_a_shuffled_chain_is_put_back_in_a_narrow_band():
    effects = Sar(sparse.csr_array(neighbours("chain", 300, np.random.default_rng(0))))
    assert pattern.Band(effects.root).width == 1


def test_used_effects_can_be_sent_to_a_bootstrap_worker():
    rng = np.random.default_rng(0)
    effects, weights = Sar(sparse.csr_array(neighbours("map", 100, rng))), sampling_weights(100, rng)
    expected = effects.at(1.0, 0.5, weights).variance()
    assert_allclose(pickle.loads(pickle.dumps(effects)).at(1.0, 0.5, weights).variance(), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), binary=st.booleans())
def test_the_spectral_radius_needs_no_dense_eigenvalues(shape, seed, binary):
    links = neighbours(shape, 210, np.random.default_rng(seed))
    links = 1.0 * (links > 0) if binary else links
    expected = np.abs(np.linalg.eigvals(links)).max()
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(spectrum, "eigenvalues")
        assert_allclose(spectrum.spectral_radius(sparse.csr_array(links)), expected, rtol=1e-11)


def test_links_without_a_cycle_have_a_spectral_radius_of_zero():
    assert spectrum.spectral_radius(sparse.csr_array(2 * np.eye(300, k=1))) == 0
