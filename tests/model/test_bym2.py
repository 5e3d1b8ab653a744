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


@pytest.fixture(scope="module")
def survey_with_islands():
    """Two chains of provinces, of which some have nobody, and an island. Both equations have BYM2."""
    data = bs.load_example("survey")
    names = sorted(data["province"].unique())
    return bs.SelectionModel(
        selection="consent ~ rural + s(province, bs='bym2') + s(interviewer, bs='re')",
        outcome="hiv ~ rural + s(province, bs='bym2')",
        linked=["province"],
        copula="N",
        data=data[~data["province"].isin(names[1:3])],
        areas=bs.Areas.from_edges([*pairwise(names[:5]), *pairwise(names[5:-1])], names),
    )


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


@pytest.fixture(scope="module")
def integrated(model):
    """A grid of total sds, one of shares, the posterior's weight on each pair, and the log evidence."""
    (term,), cases = model.specification.priors.mixed, model.arguments["data"]["cases"].to_numpy()
    # With thousands of trials each area's logit is all but normal, which makes the integral over the effects exact.
    y, errors = special.logit(cases / TRIALS), 1 / cases + 1 / (TRIALS - cases)
    sds, shares = np.linspace(0.03, 0.9, 60), term.share_at((np.arange(60) + 0.5) / 60)
    known, mixes = 2.55**2 + np.diag(errors), [share * field() + (1 - share) * np.eye(AREAS) for share in shares]
    density = np.array([[stats.multivariate_normal.logpdf(y, cov=known + sd**2 * mix) for mix in mixes] for sd in sds])
    density += stats.halfnorm.logpdf(sds, scale=0.6 * 1.7)[:, None]
    evidence = special.logsumexp(density) + np.log((sds[1] - sds[0]) / 60) + np.log(errors).sum()
    return sds, shares, special.softmax(density), evidence


def total_and_share(fit):
    spatial, iid = fit.idata["posterior"]["sd"].to_numpy().reshape(-1, 2).T
    return np.hypot(spatial, iid), spatial**2 / (spatial**2 + iid**2)


def test_the_laplace_engine_matches_integration_over_the_sd_and_share(model, integrated):
    (sds, shares, weights, evidence), fit = integrated, model.fit_laplace()
    total, share = total_and_share(fit)
    assert_allclose(total.mean(), weights.sum(axis=1) @ sds, rtol=0.03)
    assert_allclose(share.mean(), weights.sum(axis=0) @ shares, atol=0.03)
    assert_allclose(fit.log_evidence, evidence, atol=0.15)


@pytest.mark.slow
def test_nuts_moves_the_share_freely_where_the_data_fix_every_area(model, integrated):
    (sds, shares, weights, _), fit = integrated, model.sample(draws=2000, chains=2, seed=0, progress=False)
    total, share = total_and_share(fit)
    assert_allclose(total.mean(), weights.sum(axis=1) @ sds, rtol=0.03)
    assert_allclose(share.mean(), weights.sum(axis=0) @ shares, atol=0.03)
    assert fit.diagnostics().loc["smallest bulk ESS", "value"] > len(share) / 4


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


@pytest.mark.slow
def test_totals_and_splits_are_exact_coordinates_for_linked_terms_on_a_map_with_islands(survey_with_islands):
    import pytensor
    import pytensor.tensor as pt

    from bayessel.engines.nuts.graph import samplers_graph

    model, rng = survey_with_islands, np.random.default_rng(0)
    graph, fused = model.to_pymc(), samplers_graph(model.specification, model._preconditioner)
    point = [0.5 * rng.standard_normal(rv.type.shape) for rv in fused.free_RVs]
    ours, theirs = (
        pytensor.function(g.value_vars, [g.logp(), g.dlogp()], mode="FAST_COMPILE")(*point) for g in (fused, graph)
    )
    assert_allclose(ours[0], theirs[0], rtol=1e-9)
    assert_allclose(ours[1], theirs[1], rtol=1e-7, atol=1e-7)

    equations, whitening = model.specification.equations, graph.rvs_to_transforms[graph["centred"]]
    sigma = pt.constant(rng.uniform(0.05, 1, 1 + len(equations.smooths))[1 + equations.penalty_index])
    value, at = pt.dvector(), 0.5 * rng.standard_normal(equations.width)
    move = pytensor.function([value], whitening.backward(value, sigma), mode="FAST_COMPILE")
    assert_allclose(whitening.forward(pt.constant(move(at)), sigma).eval(mode="FAST_COMPILE"), at, atol=1e-8)
    jacobian = np.array([move(at + step) - move(at - step) for step in 1e-4 * np.eye(len(at))]) / 2e-4
    found = whitening.log_jac_det(pt.constant(at), sigma).eval(mode="FAST_COMPILE")
    assert_allclose(found, np.linalg.slogdet(jacobian)[1], rtol=1e-8)
