"""Given its variances the model is Gaussian, so its coefficients and area effects integrate out exactly.

A Student t, Cauchy or Laplace prior on a coefficient is a normal prior whose variance has a prior of its own
(Andrews and Mallows 1974). That variance is then one more to integrate over.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from bayessel.model.distributions import Prior
from bayessel.smallarea.mode import Problem
from bayessel.smallarea.specification import AreaData


def _as_mixture(prior: Prior) -> tuple[float, float, Prior | None]:
    """A coefficient's prior as a centre, a width, and the prior of a factor on the squared width if it has one."""
    given = prior.parameters
    match prior.dist:
        case "Normal":
            return given["mu"], given["sigma"], None
        case "StudentT":
            return given["mu"], given["sigma"], Prior.of("InverseGamma", alpha=given["nu"] / 2, beta=given["nu"] / 2)
        case "Cauchy":
            return given["alpha"], given["beta"], Prior.of("InverseGamma", alpha=0.5, beta=0.5)
        case "Laplace":
            return given["mu"], given["b"], Prior.of("Exponential", lam=0.5)
    raise NotImplementedError(f"{prior.dist} has not been written as a scale mixture of normals.")


class Hyperparameters:
    """In order: sigma, rho if there is one, each smooth's standard deviation and each heavy-tailed prior's factor.

    A point holds them on the whole real line: as logarithms, or as logits where the prior is bounded.
    """

    def __init__(self, specification: AreaData) -> None:
        problem, priors = specification.problem, specification.priors
        self.has_rho, self._penalty = problem.effects.rho_range is not None, problem.penalty
        self.priors = [priors[name] for name in ["sigma", *["rho"] * self.has_rho, *specification.smooth_names]]
        self.smooths = slice(1 + self.has_rho, len(self.priors))
        #: The mean of each coefficient's prior.
        self.centres, self._widths = np.zeros((2, len(problem.penalty)))
        self._mixed: list[int] = []
        for j, name in zip(np.flatnonzero(problem.penalty < 0), specification.coefficient_names, strict=True):
            self.centres[j], self._widths[j], factor = _as_mixture(priors[name])
            if factor is not None:
                self._mixed.append(int(j))
                self.priors.append(factor)
        self._low, self._high = np.array([prior.bounds for prior in self.priors]).T
        self._bounded = np.isfinite(self._high)
        self._span = np.where(self._bounded, self._high - self._low, 1.0)
        size = np.sqrt(np.var(problem.y[problem.sampled]) + np.median(1 / problem.weights[problem.sampled])) / 2
        #: A point of the data's own size, from which to search.
        self.start = np.where(self._bounded, 0.0, np.log(size))
        self.start[self.smooths.stop :] = 0.0

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters on their own scales. The last axis runs over them."""
        return self._low + self._span * np.where(self._bounded, special.expit(points), np.exp(points))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The prior density of points, shape (points, parameters), with the Jacobian."""
        values = self.values(points)
        slopes = np.where(self._bounded, special.log_expit(points) + special.log_expit(-points), points)
        densities = sum(prior.log_density(values[:, j]) for j, prior in enumerate(self.priors))
        return densities + (slopes + np.log(self._span)).sum(axis=1)

    def widths(self, values: np.ndarray) -> np.ndarray:
        """The standard deviation of each coefficient's normal prior."""
        widths = np.where(self._penalty < 0, self._widths, np.append(values[self.smooths], 0.0)[self._penalty])
        widths[self._mixed] *= np.sqrt(values[self.smooths.stop :])
        return widths


def joint_density(
    hyperparameters: Hyperparameters, points: np.ndarray, log_marginal: Callable[[np.ndarray], float]
) -> np.ndarray:
    """The log of each point's prior times the data's density. That is zero so far out that the algebra breaks down."""
    found = np.full(len(points), -np.inf)
    with np.errstate(all="ignore"):
        prior = hyperparameters.log_prior(points)
        for i in np.flatnonzero(np.isfinite(prior)):
            try:
                found[i] = prior[i] + log_marginal(points[i])
            except (linalg.LinAlgError, RuntimeError):
                continue
    return np.where(np.isfinite(found), found, -np.inf)


class GaussianModel:
    """A problem with normal errors and its priors: all that does not depend on the variances."""

    def __init__(self, problem: Problem, hyperparameters: Hyperparameters) -> None:
        self.problem, self.hyperparameters, self.whitening = problem, hyperparameters, problem.whitening
        # Coefficients are whitened and measured from least squares, as raw covariates can be all but collinear.
        columns = problem.design @ problem.whitening * problem.sampled[:, None]
        scores = (problem.penalty < 0) * (columns.T @ problem.y)
        self.origin = problem.whitening @ scores
        self.data_rows = np.asfortranarray(np.column_stack([columns, problem.y * problem.sampled - columns @ scores]))
        self.prior_rows = np.column_stack([problem.whitening, hyperparameters.centres - self.origin])
        self.constant = self._constant(problem.weights[problem.sampled])

    def _constant(self, precisions: np.ndarray) -> float:
        return float(np.log(np.abs(np.diag(self.whitening))).sum() - np.log(2 * np.pi / precisions).sum() / 2)

    def on_areas(self, values: np.ndarray) -> np.ndarray:
        """The sampled areas' values, with a zero for each other area."""
        found = np.zeros(len(self.problem.y))
        found[self.problem.sampled] = values
        return found

    def with_precisions(self, precisions: np.ndarray) -> Self:
        """The same model, with other precisions for the sampled areas' errors."""
        other = copy(self)
        other.problem = replace(self.problem, weights=self.on_areas(precisions))
        other.constant = self._constant(precisions)
        return other

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The joint density of the data and each point."""
        return joint_density(self.hyperparameters, points, lambda point: Conditional(self, point).log_marginal)


class Conditional:
    """The posterior at one point. `log_marginal` is the log density of the direct estimates there."""

    def __init__(self, model: GaussianModel, point: np.ndarray) -> None:
        self.model, problem, hyperparameters = model, model.problem, model.hyperparameters
        values = hyperparameters.values(point)
        rho, widths = values[1] if hyperparameters.has_rho else 0.0, hyperparameters.widths(values)
        self.covariance = problem.effects.at(values[0] ** 2, rho, problem.weights)
        products = self.covariance.products(model.data_rows)
        size = np.sqrt(np.abs(np.diag(products))) + 1e-150
        squares, axes = np.linalg.eigh(products / size / size[:, None])
        rows = np.vstack([model.prior_rows / widths[:, None], (axes * np.sqrt(np.maximum(squares, 0))).T * size])
        # QR with the heaviest rows first stays accurate however tight a prior is, which the normal equations do not.
        self._factor = np.linalg.qr(rows[np.argsort(-np.abs(rows[:, :-1]).sum(axis=1))], "r")
        pivots = np.abs(np.diag(self._factor))
        spread = np.log(widths).sum() + np.log(pivots[:-1]).sum() + self.covariance.logdet / 2
        self.log_marginal = float(model.constant - spread - pivots[-1] ** 2 / 2)

    @cached_property
    def _root(self) -> np.ndarray:
        """This times its transpose is the coefficients' covariance."""
        return self.model.whitening @ np.linalg.inv(self._factor[:-1, :-1])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return self.model.origin + self._root @ self._factor[:-1, -1]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each area's value."""
        problem = self.model.problem
        synthetic, spread = problem.design @ self._coefficients, problem.design @ self._root
        mean = synthetic + self.covariance.smooth((problem.y - synthetic)[:, None])[:, 0]
        return mean, self.covariance.variance() + ((spread - self.covariance.smooth(spread)) ** 2).sum(axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws of the coefficients and of the areas' values, a row a draw."""
        problem = self.model.problem
        coefficients = self._coefficients[:, None] + self._root @ rng.standard_normal((len(self._root), count))
        # A draw from the prior, moved by what the data say of its error, is a draw from the posterior.
        theta = problem.design @ coefficients + self.covariance.draw(rng, count)
        noise = rng.standard_normal(theta.shape) / np.sqrt(np.where(problem.sampled, problem.weights, 1.0))[:, None]
        return coefficients.T, (theta + self.covariance.smooth(problem.y[:, None] - theta - noise)).T
