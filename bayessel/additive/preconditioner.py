"""A quick Gaussian picture of the posterior. It only sets the sampler's coordinates, so it cannot bias the draws."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayessel.additive.algebra import cholesky, inverse, positive, solve
from bayessel.additive.distributions import Prior
from bayessel.additive.likelihood import Likelihood
from bayessel.additive.priors import AdditivePriors

_ROUNDS, _PAIRS = 14, 4


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """For the coefficients with each intercept taken at the covariates' means."""

    mean: np.ndarray
    covariance: np.ndarray
    #: Each smooth's standard deviation, and each coefficient's prior standard deviation given those.
    sds: np.ndarray
    prior_sd: np.ndarray


def location_and_scale(prior: Prior) -> tuple[float, float]:
    """Of a prior on the real line."""
    values = prior.parameters
    return values.get("mu", values.get("alpha", 0.0)), values.get("sigma", values.get("beta", values.get("b", 1.0)))


def _typical_sd(prior: Prior, count: float, squares: float) -> float:
    """The mean of log sd, given `count` well-determined coefficients with this sum of squares."""
    low, high = prior.bounds
    sd = np.geomspace(max(low, 1e-5 * min(high, 1.0)), min(high, 50.0 + 2 * low), 202)[1:-1]
    log_density = prior.log_density(sd) + (1 - count) * np.log(sd) - 0.5 * squares / sd**2
    return float(np.exp(np.average(np.log(sd), weights=np.exp(log_density - log_density.max()))))


def precondition(likelihood: Likelihood, priors: AdditivePriors) -> Preconditioner:
    """Newton steps with the derivatives averaged over the current Gaussian (Opper and Archambeau 2009).

    That centres it on the bulk of the posterior. The joint mode can lie far outside.
    """
    equations, rng = likelihood.equations, np.random.default_rng(0)
    term, rows, means = equations.penalty_index, priors.intercepts, priors.means
    centre, scale = np.array(
        [(0.0, 1.0) if prior is None else location_and_scale(prior) for prior in priors.coefficients]
    ).T
    sds = np.array([_typical_sd(prior, 0, 0) for prior in priors.smooths])
    mean, factor, information = equations.starting_values(), None, 0.0
    for step in range(_ROUNDS):
        spread = np.zeros((1, equations.width))
        if step >= 3:
            spread = linalg.solve_triangular(
                factor, rng.standard_normal((equations.width, _PAIRS)), lower=True, trans="T"
            ).T
            spread = np.r_[spread, -spread]
        points = mean + spread
        points[:, rows] -= points @ means.T
        derivatives = np.nan_to_num(np.mean([*map(likelihood.derivatives, points)], axis=0), posinf=0, neginf=0)
        gradient, fresh = likelihood.gradient(derivatives), likelihood.information(derivatives)
        gradient -= gradient[rows] @ means
        fresh -= fresh[:, rows] @ means
        fresh -= means.T @ fresh[rows]
        rate = 1.0 if step < 4 else 0.6 if step < 10 else 0.35
        information = (1 - rate) * information + rate * fresh
        prior_sd = np.where(term < 0, scale, np.r_[sds, 1.0][term])
        # Half the prior is kept apart from any repair, so that the picture is never far wider than the prior.
        half = 0.5 / prior_sd**2
        factor = cholesky(positive(information + np.diag(half)), half)
        assert factor is not None
        move = rate * solve(factor, gradient - (mean - centre) / prior_sd**2)
        mean = mean + move / max(1.0, np.abs(move * equations.sizes).max() / 0.7)
        covariance = inverse(factor)
        if 0 < step < _ROUNDS - 1:
            known = np.clip(1 - np.diag(covariance) / prior_sd**2, 0, 1)
            fitted = [
                _typical_sd(p, known[term == j].sum(), np.sum(mean[term == j] ** 2))
                for j, p in enumerate(priors.smooths)
            ]
            sds = sds ** (1 - rate) * np.array(fitted) ** rate
    return Preconditioner(mean, covariance, sds, prior_sd)
