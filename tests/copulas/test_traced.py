"""The formulas as JAX traces them, against the compiled kernel, row by row."""

import itertools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from bayessel.likelihoods.copulas.cells import log_probabilities
from bayessel.likelihoods.copulas.families import COPULAS, plan
from bayessel.likelihoods.copulas.ops import Pointwise
from bayessel.likelihoods.copulas.stages import HESSIAN

pytestmark = pytest.mark.slow
EVENTS = [(1, 1), (1, 0), (0, 1), (0, 0), (0, None), (None, 1)]
LINKS = [("probit", "probit"), ("logit", "cloglog"), ("cloglog", "logit")]


def traced(copula, links, events):
    """From predictors and events' codes to the Op's outputs."""
    from pymc.sampling.jax import get_jaxified_graph

    eta, codes = pt.dmatrix(), pt.lvector()
    op = Pointwise("none" if copula is None else copula.family.name)
    instructions = plan(copula, links, events, [0] * (len(events) + 1))
    return get_jaxified_graph([eta, codes], op.outputs_of(eta, codes, instructions))


def rows(links, unit, events):
    """Each event at random predictors, and on a grid that goes far beyond any fit. Shapes (rows, 3) and (rows,)."""
    # The complementary log-log's upper tail is doubly exponential.
    margins = [[-45, -12, -3, 0, *((1, 3, 5.5) if link == "cloglog" else (3, 12, 45))] for link in links]
    grid = list(itertools.product(*margins, unit * np.array([-12, -3, -1e-12, 0, 2, 6])))
    eta = np.r_[np.random.default_rng(0).normal(size=(300, 3)) * [1.5, 1.5, 2 * unit], grid]
    return np.tile(eta, (len(events), 1)), np.repeat(np.arange(len(events)), len(eta))


@pytest.mark.parametrize(
    ("code", "links"), [*zip(COPULAS, itertools.cycle(LINKS)), ("N", LINKS[1]), *((None, pair) for pair in LINKS)]
)
def test_values_and_gradients_equal_the_kernels(code, links):
    import jax

    copula, events = (COPULAS[code], EVENTS) if code else (None, EVENTS[4:])
    eta, codes = rows(links, copula.family.unit if copula else 1.0, events)
    run, expected = traced(copula, links, events), log_probabilities(copula, links, eta.T, events, codes, order=1)
    value, pull_back = jax.vjp(lambda eta: run(eta, codes)[0], eta)
    assert value.dtype == np.float64 and np.isfinite(expected).all()
    assert_allclose(value, expected[0], rtol=1e-11, atol=1e-11)
    # The Gaussian's slopes are exponentials of differences from the log-probability, and so inherit its rounding.
    tolerance = 1e-9 + (code == "N") * 16 * np.finfo(float).eps * np.abs(expected[0])
    error = np.abs(pull_back(np.ones(len(eta)))[0].T - expected[1:]) / (1 + np.abs(expected[1:]))
    assert (error <= tolerance).all(), eta[np.argmax(error.max(axis=0) / tolerance)]


def test_the_slopes_have_the_kernels_hessian():
    import jax

    copula, events, rng = COPULAS["C90"], [(0, None), (1, 0), (1, 1)], np.random.default_rng(0)
    (eta, direction), codes = rng.normal(size=(2, 60, 3)), np.arange(60) % 3
    run, expected = traced(copula, LINKS[0], events), log_probabilities(copula, LINKS[0], eta.T, events, codes)
    gradient = jax.grad(lambda eta: run(eta, codes)[0].sum())
    found = jax.grad(lambda eta: (gradient(eta) * direction).sum())(eta)
    assert_allclose(found, np.einsum("ijr,rj->ri", expected[1:][HESSIAN], direction), rtol=1e-9, atol=1e-11)


def test_batches_unknown_events_and_nan():
    import jax

    run, codes = traced(COPULAS["N"], LINKS[0], EVENTS[:1]), np.array([0, 0, 0, 1, -1])
    # One member of the batch needs the Gaussian's slower path, and the other does not.
    eta = np.array([[[0.3, -0.2, 0.4]] * 5, [[-9.0, -8.0, -1.0]] * 5])
    eta[:, 2, 2] = np.nan
    found = jax.vmap(lambda eta: run(eta, codes)[0])(eta)
    instructions = plan(COPULAS["N"], LINKS[0], EVENTS[:1], [0, 0])
    expected = np.array([Pointwise("gaussian").function()(own, codes, instructions)[0] for own in eta])
    assert np.isnan(expected[:, 2]).all() and np.isneginf(expected[:, 3:]).all()
    assert_allclose(found, expected, rtol=1e-11)


def test_a_plan_that_is_read_at_run_time_is_refused():
    eta, instructions = pt.dmatrix(), pytensor.shared(plan(None, LINKS[0], EVENTS[4:], [0, 0, 0]))
    with pytest.raises(NotImplementedError, match="read at run time"):
        pytensor.function([eta], Pointwise("none").outputs_of(eta, [0], instructions), mode="JAX")
