"""Each likelihood's simulator against its own density, and the average of a risk against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayessel as bs
from bayessel.likelihoods.beta_binomial import BetaBinomialLikelihood
from bayessel.likelihoods.binomial import BinomialLikelihood
from bayessel.model.estimand import Risk
from bayessel.terms.links import LINKS

ROWS = 20_000


def agrees(values, chances):
    return stats.chisquare(np.bincount(values.astype(int), minlength=len(chances)), ROWS * chances).pvalue > 1e-4


def test_counts_follow_scipys_distributions():
    rng, trials, eta = np.random.default_rng(0), np.full(ROWS, 6.0), np.ones((3, ROWS)) * [[-0.5], [-0.5], [0]]
    risk, size, counts = special.expit(-0.5), np.exp(0.5), np.arange(7)
    binomial = BinomialLikelihood(list, "logit", 0 * trials, trials).simulate(eta, rng)
    dispersed = BetaBinomialLikelihood(LINKS["logit"], 0 * trials, trials).simulate(eta[:2], rng)
    assert agrees(binomial, stats.binom.pmf(counts, 6, risk))
    assert agrees(dispersed, stats.betabinom.pmf(counts, 6, risk * size, (1 - risk) * size))
    assert not agrees(dispersed, stats.binom.pmf(counts, 6, risk))


def test_consent_and_results_follow_the_bivariate_normal():
    data = bs.load_example("survey").head(300)
    model = bs.SelectionModel(selection="consent ~ s(interviewer, bs='re')", outcome="hiv ~ 1", data=data, copula="N")
    codes = model.specification.response.simulate(
        np.ones((3, ROWS)) * [[0.4], [-0.3], [-0.6]], np.random.default_rng(0)
    )
    both = stats.multivariate_normal(cov=[[1, np.tanh(-0.6)], [np.tanh(-0.6), 1]]).cdf([0.4, -0.3])
    assert agrees(codes, np.array([special.ndtr(-0.4), special.ndtr(0.4) - both, both]))


@pytest.mark.parametrize("link", LINKS.values(), ids=list(LINKS))
@settings(max_examples=25, deadline=None)
@given(st.floats(-5, 2), st.floats(0, 0.6))
def test_an_averaged_risk_is_the_integral(link, eta, sd):
    exact = integrate.quad(
        lambda z: link.probability(eta + sd * z) * stats.norm.pdf(z), -12, 12, epsabs=0, epsrel=1e-10
    )
    assert_allclose(Risk(link).averaged([np.array([eta])], [np.array([sd**2])]), exact[0], rtol=1e-7)
