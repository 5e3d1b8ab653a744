"""The sampler's coordinates, against SciPy's distributions and curves that are known."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bayessel.engines.nuts.roots import take_roots
from bayessel.engines.nuts.tails import Tails
from bayessel.engines.nuts.whitening import LEADING, RIDGE, SMOOTH, Stages, Whitening
from bayessel.engines.preconditioner import Preconditioner

pytestmark = pytest.mark.slow
SHARES = (np.arange(200) + 0.5) / 200


@pytest.mark.parametrize(
    ("family", "parameters", "known"),
    [
        (pm.Gamma, {"alpha": 1.5, "beta": 4.0}, stats.gamma(1.5, scale=0.25)),
        (pm.Exponential, {"lam": 0.5}, stats.expon(scale=2.0)),
        (pm.HalfNormal, {"sigma": 0.6}, stats.halfnorm(scale=0.6)),
        (pm.LogNormal, {"mu": -2.3, "sigma": 1.2}, stats.lognorm(1.2, scale=np.exp(-2.3))),
    ],
)
def test_a_root_keeps_the_distribution(family, parameters, known):
    roots = np.linspace(-30, 12, 4201)
    with pm.Model() as graph:
        x = family("x", **parameters, shape=len(roots))
    take_roots(graph)
    (value,) = graph.replace_rvs_by_values([x])
    outputs = [graph.logp(sum=False)[0], value, graph.rvs_to_transforms[x].forward(value, *x.owner.inputs)]
    logp, values, back = pytensor.function(graph.value_vars, outputs, mode="FAST_COMPILE")(roots)
    assert graph.value_vars[0].name in ("x_cbrt__", "x_softplus__")
    assert_allclose(integrate.cumulative_simpson(np.exp(logp), x=roots, initial=0), known.cdf(values), atol=1e-7)
    assert_allclose(back, roots, atol=1e-10)


def test_tails_recover_johnsons_distribution():
    known = stats.johnsonsu(-0.6, 2.0, loc=3.0, scale=0.1)
    median, slope, tails = Tails.fitted(known.ppf(SHARES)[::-1])
    assert_allclose([median, tails.weight, tails.skew], [known.median(), 0.5, 0.3], rtol=1e-5)
    assert_allclose(slope, stats.norm.pdf(0) / known.pdf(median), rtol=1e-5)


def test_tails_of_a_point_mass_still_rise():
    median, slope, _ = Tails.fitted(np.full(200, 2.0))
    assert median == pytest.approx(2.0) and slope > 0


def test_without_noise_the_coefficients_follow_their_means_as_the_sds_move():
    leading = stats.norm.ppf(SHARES)
    level = np.tanh(0.85 * leading)
    means = np.column_stack([leading, 1 + level, -2 + level**2])
    prior_sds = np.column_stack([np.ones(200), np.exp(0.3 * level), np.exp(-0.3 * level)])
    covariance = np.array([[1.0, 0.0, 0.0], [0.0, 0.5, 0.3], [0.0, 0.3, 0.6]])
    guess = Preconditioner(means, prior_sds, covariance, np.ones(2), np.empty(0), (0.0, 0.85))
    whitening = Whitening(Stages.of(guess, np.array([LEADING, SMOOTH, RIDGE])))
    for row in (20, 100, 180):
        found = whitening.backward(pt.constant([leading[row], 0, 0]), pt.constant(prior_sds[row]))
        # A quartic stands for the path. If the sds' effect were counted twice, the error would be over 0.2.
        assert_allclose(found.eval(mode="FAST_COMPILE"), means[row], atol=0.01)
