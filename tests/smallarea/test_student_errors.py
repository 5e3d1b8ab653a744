"""`fit_laplace()` with `df=`, and its parts, against quadrature and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayessel as bs
from bayessel.smallarea import reweighting
from bayessel.smallarea.conditional import GaussianModel, Hyperparameters
from bayessel.smallarea.propagation import Propagation
from bayessel.smallarea.refactoring import for_refactoring
from bayessel.smallarea.student import Cavity, StudentErrors, Tilted

PRIORS = {"(Intercept)": {"dist": "Normal", "mu": 0.5, "sigma": 2}, "sigma": {"dist": "Exponential", "lam": 1.5}}


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def model_of(table, formula="y ~ 1", **more):
    return bs.FayHerriot(formula, data=table.assign(id=range(len(table))), area="id", variance="v", df="df", **more)


def quadrature(table, edges, levels, sigmas):
    """The evidence, and the mean and sd of each area and of sigma, for an intercept and independent effects.

    The likelihood is averaged over each cell of theta, so the cells need not resolve a precise estimate.
    """
    theta = (edges[1:] + edges[:-1]) / 2
    seen = np.diff(stats.t.cdf(edges[:, None], table["df"], table["y"], np.sqrt(table["v"])), axis=0)
    prior = stats.norm.pdf(theta, levels[:, None, None], sigmas[:, None])
    total, first, second = (prior * theta**power @ seen for power in range(3))
    cell = np.log(1.5 * (levels[1] - levels[0]) * (sigmas[1] - sigmas[0]))
    heights = np.log(total).sum(axis=2) + stats.norm.logpdf(levels, 0.5, 2)[:, None] - 1.5 * sigmas + cell
    weights = special.softmax(heights)
    mean, square = (
        np.append(np.einsum("ij,ijk", weights, part / total), weights.sum(axis=0) @ sigmas**power)
        for power, part in ((1, first), (2, second))
    )
    return special.logsumexp(heights), mean, np.sqrt(square - mean**2)


def draws_of(fit):
    posterior = fit.idata["posterior"]
    return np.column_stack([posterior["theta"][0], posterior["sigma"][0]])


@pytest.mark.parametrize("df", [0.5, 1, 2, 20, 1e4])
@pytest.mark.parametrize(("y", "se"), [(0.3, 1.0), (4.0, 0.02), (40.0, 0.5), (3.0, 10.0)])
def test_a_tilted_distribution_matches_adaptive_quadrature(y, se, df):
    def log_density(theta):
        scaled = (theta - y) / se
        return -(theta**2) / 2 - (df + 1) / 2 * np.log1p(scaled**2 / df)

    grid = np.linspace(-12, y + 12, 2001)
    peak = grid[log_density(grid).argmax()]

    def moment(power):
        def height(theta):
            return (theta - peak) ** power * np.exp(log_density(theta) - log_density(peak))

        return integrate.quad(height, -12, y + 12, points=[0, peak, y], limit=200)[0]

    total, first, second = map(moment, range(3))
    variance = second / total - (first / total) ** 2
    predictive = np.log(total) + stats.norm.logpdf(peak) + stats.t.logpdf(y, df, peak, se)
    tilted = Tilted(StudentErrors(*np.array([[y], [se**-2], [df]])), Cavity(np.zeros(1), np.ones(1)))
    # The grid's steps and its tails each cost up to 1e-4 of the mass, and the lost tail weighs more in a variance.
    assert tilted.log_predictive[0] == pytest.approx(predictive, abs=2e-4)
    assert tilted.moments()[0][0] == pytest.approx(peak + first / total, abs=2e-3 * np.sqrt(variance))
    assert tilted.moments()[1][0] == pytest.approx(variance, rel=5e-3)


@pytest.mark.parametrize("unsampled", [[7], [20, 21, 22, 23]])
@pytest.mark.parametrize("sigma2", [1e-8, 0.7, 1e3])
@pytest.mark.parametrize("kind", ["icar", "bym2"])
def test_grounded_effects_match_dense_algebra(toy, kind, sigma2, unsampled):
    effects = for_refactoring(toy.model(kind, toy.data(0)).specification.problem.effects)
    weights = np.exp(np.random.default_rng(0).normal(0, 2, 24))
    weights[unsampled] = 0
    prior, covariance = toy.covariance(kind, sigma2, 0.6), effects.at(sigma2, 0.6, weights)
    posterior = np.linalg.solve(np.eye(24) + prior * weights, prior)
    assert covariance.logdet == pytest.approx(np.linalg.slogdet(np.eye(24) + prior * weights)[1], abs=1e-8)
    assert_allclose(covariance.variance(), np.diag(posterior), rtol=1e-7)
    assert_allclose(covariance.smooth(np.eye(24)), posterior * weights, atol=1e-8 * min(sigma2, 1))


@pytest.mark.slow
def test_a_small_survey_matches_a_grid_over_every_area(toy):
    table = toy.data(4).dropna()
    evidence, mean, sd = quadrature(table, np.linspace(-9, 11, 1001), middles(-2, 4, 40), middles(0, 4, 40))
    fit = model_of(table, priors=PRIORS).fit_laplace(draws=20_000)
    # The error of a mean of 20,000 draws is 0.007 sd, and that of their sd is 0.5% or, with heavy tails, twice that.
    assert fit.converged
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03)
    assert_allclose((draws_of(fit).mean(axis=0) - mean) / sd, 0, atol=0.035)
    assert_allclose(draws_of(fit).std(axis=0), sd, rtol=0.05)


@pytest.mark.slow
def test_a_precise_outlier_in_a_sparse_survey_does_not_inflate_sigma():
    table = pd.DataFrame({"y": 0.5 * stats.norm.ppf(middles(0, 1, 26)), "v": 0.16, "df": 3})
    table.loc[26] = 1.6, 0.006, 1
    evidence, mean, sd = quadrature(table, np.linspace(-4, 4, 801), middles(-0.6, 0.6, 30), middles(0, 1.2, 40))
    fit = model_of(table, priors=PRIORS).fit_laplace(draws=1000)
    # The error of a mean of 1,000 draws is 0.03 sd. This allows five times as much.
    assert fit.converged
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03)
    assert_allclose((draws_of(fit).mean(axis=0) - mean) / sd, 0, atol=0.15)


@pytest.mark.slow
def test_a_thousand_areas_with_outliers_match_a_grid():
    rng = np.random.default_rng(0)
    df = rng.choice([1, 2, 5, 20], 1000)
    y = rng.normal(0, np.sqrt(0.5), 1000) + 4 * (np.arange(1000) < 20)
    table = pd.DataFrame({"y": y, "v": 0.25 * rng.chisquare(df) / df, "df": df})
    evidence, mean, sd = quadrature(table, np.linspace(-4, 7, 2201), middles(-0.2, 0.25, 25), middles(0.35, 0.9, 25))
    fit = model_of(table, priors=PRIORS).fit_laplace()
    # The error of a mean of 4,000 draws is 0.016 sd. The cells of theta add up to half their width.
    assert fit.converged
    assert fit.log_evidence == pytest.approx(evidence, abs=0.05)
    assert (np.abs(draws_of(fit).mean(axis=0) - mean) < 0.08 * sd + 0.0025).all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), [("icar", None), ("sar", 0.8)])
def test_neighbours_that_disagree_match_sampling_from_the_prior(toy, kind, rho):
    table = toy.data(0).assign(y=np.nan, v=0.02, df=2)
    seen, y = [0, 1, 5, 6, 20, 21], np.array([0.0, 2.0, 0.2, 1.8, 1.0, -0.5])
    table.loc[seen, "y"] = y
    # Given sigma and gamma precisions from their priors, the six estimates are jointly normal.
    rng, count = np.random.default_rng(0), 400_000
    prior = 4 + rng.exponential(1 / 1.5, (count, 1, 1)) ** 2 * toy.covariance(kind, 1, rho)[np.ix_(seen, seen)]
    total = prior + np.eye(6) * 0.02 / rng.exponential(1, (count, 6, 1))
    solved = np.linalg.solve(total, (y - 0.5)[:, None])
    logs = -(np.linalg.slogdet(2 * np.pi * total)[1] + solved[..., 0] @ (y - 0.5)) / 2
    mean = 0.5 + special.softmax(logs) @ (prior @ solved)[..., 0]
    pinned = {} if rho is None else {"rho": {"dist": "Uniform", "lower": rho - 1e-3, "upper": rho + 1e-3}}
    fit = toy.model(kind, table, "y ~ 1", df="df", priors=PRIORS | pinned).fit_laplace()
    theta = draws_of(fit)[:, seen]
    # Weights that are worth 1,000 draws leave an error of 0.03 in the log evidence, and of 0.03 sd in a mean.
    assert fit.converged
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(count), abs=0.1)
    assert_allclose((theta.mean(axis=0) - mean) / theta.std(axis=0), 0, atol=0.12)


def disputed(df, *regions):
    """Sixteen areas that agree, and some more regions of precise estimates, each with a coefficient of its own."""
    rows = [(y, 0.05, 10, "main") for y in 0.3 * stats.norm.ppf(middles(0, 1, 16))]
    rows += [(y, 0.02, df, f"region {i}") for i, region in enumerate(regions) for y in region]
    return model_of(pd.DataFrame(rows, columns=["y", "v", "df", "region"]), "y ~ region", priors=PRIORS)


@pytest.mark.slow
def test_it_says_when_the_other_side_of_a_dispute_may_be_right():
    # By symmetry, each side of the first region is as likely as the other. The second region's dispute is lopsided.
    with pytest.warns(bs.ConvergenceWarning, match=r"doubtful.*sample\(\)"):
        fit = disputed(2, [-2.5, -2.6, 2.5, 2.6], [-2.5] * 6 + [2.5] * 3).fit_laplace(draws=100)
    assert not fit.converged
    assert fit.diagnostics().loc["probability of other outliers", "value"] > 0.25


def test_a_lopsided_dispute_passes():
    assert disputed(2, [-2.5] * 6 + [2.5] * 3).fit_laplace(draws=100).converged


@pytest.mark.slow
def test_it_says_when_the_sites_oscillate():
    with pytest.warns(bs.ConvergenceWarning, match=r"doubtful.*sample\(\)"):
        fit = disputed(4, *[[-2.5, 2.5]] * 2).fit_laplace(draws=100)
    assert not fit.diagnostics().loc["share of unsettled points", "ok"]


def test_it_says_when_the_proposals_run_out_and_still_repeats_no_draw(monkeypatch):
    monkeypatch.setattr(reweighting, "_MOST", 200)
    monkeypatch.setattr(reweighting, "_FEWEST", 200)
    with pytest.warns(bs.ConvergenceWarning, match=r"doubtful.*sample\(\)"):
        fit = disputed(2, [0.1, 0.2]).fit_laplace(draws=200)
    assert not fit.diagnostics().loc["effective draws after reweighting", "ok"]
    assert len(np.unique(draws_of(fit)[:, 0])) == 200


def test_rounding_far_out_makes_no_false_peak(toy):
    specification = toy.model("sar", toy.data(0), df="df").specification
    problem, sampled = specification.problem, specification.problem.sampled
    errors = StudentErrors(problem.y[sampled], problem.weights[sampled], np.ones(sampled.sum()))
    propagation = Propagation(GaussianModel(problem, Hyperparameters(specification)), errors)
    # The data were simulated near the first point. The rest have a sigma or a 1 - |rho| that is off by a factor of 1e8.
    far = [(log_sigma, logit) for log_sigma in (-25, -20, -18, 20, 25) for logit in (-30, -22, 0, 20, 22, 25, 30)]
    heights = propagation.log_density(np.array([(0, 1), *far], float))
    assert heights[1:].max() < heights[0] - 10
