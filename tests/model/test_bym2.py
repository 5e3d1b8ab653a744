"""BYM2's joint prior, in the Laplace engine and in the graph, against numerical integration."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessel as bs

TRIALS, AREAS = 4000, 12


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    eta = -1 + 0.3 * np.sin(np.arange(AREAS) / 2) + rng.normal(0, 0.1, AREAS)
    data = pd.DataFrame({"area": range(AREAS), "cases": rng.binomial(TRIALS, special.expit(eta)), "n": TRIALS})
    chain = bs.Areas.from_edges(pairwise(range(AREAS)))
    return bs.BinomialModel("cases ~ s(area, bs='bym2')", data=data, trials="n", areas=chain)


def field():
    steps = np.diff(np.eye(AREAS), axis=0)
    covariance = np.linalg.pinv(steps.T @ steps)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def test_the_shares_prior_is_exponential_in_its_distance(model):
    (term,) = model.specification.priors.mixed
    assert_allclose(term.share_at(np.array([2 / 3])), 0.5, atol=1e-3)
    excess = np.outer(term.share_at(np.linspace(0.1, 0.9, 9)), np.linalg.eigvalsh(field())[1:] - 1)
    # Between quantiles with equal steps, an exponential's mean density falls in a straight line with the quantile.
    density = 1 / np.diff(np.sqrt((excess - np.log1p(excess)).sum(axis=1)))
    assert_allclose(np.diff(density, 2) / density[1:-1], 0, atol=0.01)


def test_the_laplace_engine_matches_integration_over_the_sd_and_share(model):
    (term,), cases = model.specification.priors.mixed, model.arguments["data"]["cases"].to_numpy()
    # With thousands of trials each area's logit is all but normal, which makes the integral over the effects exact.
    y, errors = special.logit(cases / TRIALS), 1 / cases + 1 / (TRIALS - cases)
    sds, shares = np.linspace(0.03, 0.9, 60), term.share_at((np.arange(60) + 0.5) / 60)
    known, mixes = 2.55**2 + np.diag(errors), [share * field() + (1 - share) * np.eye(AREAS) for share in shares]
    density = np.array([[stats.multivariate_normal.logpdf(y, cov=known + sd**2 * mix) for mix in mixes] for sd in sds])
    density += stats.halfnorm.logpdf(sds, scale=0.6 * 1.7)[:, None]
    weights, fit = special.softmax(density), model.fit_laplace()
    drawn = fit.idata["posterior"]["sd"].to_numpy()[0]
    total = np.hypot(*drawn.T)
    assert_allclose(total.mean(), weights.sum(axis=1) @ sds, rtol=0.03)
    assert_allclose((drawn[:, 0] ** 2 / total**2).mean(), weights.sum(axis=0) @ shares, atol=0.03)
    jacobian = np.log(errors).sum()
    assert_allclose(fit.log_evidence, special.logsumexp(density) + np.log((sds[1] - sds[0]) / 60) + jacobian, atol=0.15)


@pytest.mark.slow
def test_the_graphs_agree_with_each_other_and_with_the_binomial(model):
    import pymc as pm
    import pytensor

    from bayessel.engines.nuts.graph import samplers_graph

    graph, fused = model.to_pymc(), samplers_graph(model.specification, model._preconditioner)
    point = [0.5 * np.random.default_rng(0).standard_normal(rv.type.shape) for rv in fused.free_RVs]
    ours, theirs = (
        pytensor.function(g.value_vars, [g.logp(), g.dlogp()], mode="FAST_COMPILE")(*point) for g in (fused, graph)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-9)
    assert_allclose(ours[1], theirs[1], rtol=1e-7, atol=1e-7)
    sds, eta, cases = pm.draw(
        [graph["sd"], graph["eta_outcome"], graph["response"]], 1000, random_seed=1, mode="FAST_COMPILE"
    )
    assert stats.kstest(np.hypot(*sds.T), stats.halfnorm(scale=0.6 * 1.7).cdf).pvalue > 0.001
    assert_allclose(np.mean(sds[:, 0] < sds[:, 1]), 2 / 3, atol=0.05)
    assert_allclose(cases / TRIALS, special.expit(eta), atol=0.04)
