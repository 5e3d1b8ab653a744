"""The frequentist fit: variance parameters by REML, ML or moments, and the best linear predictions they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations, product

import numpy as np
from scipy import linalg

from bayessel.smallarea.effects import Covariance, Effects

METHODS = ("REML", "ML", "FH")
#: I - rho W is singular at the ends of rho's range, so the search stops this far along, as sae's does.
SAR_REACH = 0.999
_STEP = 2e-4
_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class Problem:
    """y = X b + u + e on the model's scale. An area with no sample has a weight of zero, and any finite y."""

    y: np.ndarray
    weights: np.ndarray
    design: np.ndarray
    #: For each coefficient, the smooth that penalises it, or -1.
    penalty: np.ndarray
    effects: Effects

    @property
    def sampled(self) -> np.ndarray:
        return self.weights > 0

    @property
    def smooths(self) -> int:
        return int(self.penalty.max()) + 1

    @cached_property
    def whitening(self) -> np.ndarray:
        """T such that the unpenalised columns of X T are orthonormal over the sampled areas."""
        free, matrix = np.flatnonzero(self.penalty < 0), np.eye(len(self.penalty))
        if len(free):
            matrix[np.ix_(free, free)] = linalg.inv(np.linalg.qr(self.design[self.sampled][:, free], "r"))
        return matrix


@dataclass(frozen=True, eq=False)
class Variances:
    """The variance parameters. `wiggle` is the standard deviation of each smooth's penalised coefficients."""

    sigma2: float
    rho: float
    wiggle: np.ndarray
    #: Twice what one more Newton step would add to the log-likelihood.
    remaining: float = 0.0


class Prediction:
    """Generalised least squares at given variance parameters. `root` times its transpose is the covariance of b."""

    def __init__(self, problem: Problem, variances: Variances) -> None:
        self.problem, self.variances = problem, variances
        self.covariance: Covariance = problem.effects.at(variances.sigma2, variances.rho, problem.weights)
        basis = problem.whitening * np.append(variances.wiggle, 1.0)[problem.penalty]
        scaled = problem.design @ basis
        solved = self.covariance.solve(scaled)
        factor = linalg.cholesky(scaled.T @ solved + np.diag(1.0 * (problem.penalty >= 0)))
        inverse = linalg.solve_triangular(factor, np.eye(len(factor)))
        self.root, self._gain = basis @ inverse, solved @ inverse
        #: Each coefficient's effective degrees of freedom.
        self.edf = 1 - (problem.penalty >= 0) * (inverse**2).sum(axis=1)
        self.coefficients, self.eblup = (part[:, 0] for part in self.predict(problem.y[:, None]))

    def predict(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and area means for each column of y."""
        coefficients = self.root @ (self._gain.T @ y)
        synthetic = self.problem.design @ coefficients
        return coefficients, synthetic + self.covariance.smooth(y - synthetic)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.problem.y - self.problem.design @ self.coefficients

    @cached_property
    def distance(self) -> float:
        """r' V^-1 r."""
        return float(self.residuals @ self.covariance.solve(self.residuals[:, None])[:, 0])

    @property
    def loglik(self) -> float:
        """The ordinary log-likelihood, with the area effects integrated out, whichever method found the parameters."""
        constant = np.log(2 * np.pi / self.problem.weights[self.problem.sampled]).sum()
        return float(-(constant + self.covariance.logdet + self.distance) / 2)

    @cached_property
    def leverage(self) -> np.ndarray:
        """S X root: how an error in the coefficients reaches each area's prediction."""
        spread = self.problem.design @ self.root
        return spread - self.covariance.smooth(spread)

    def noise(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Fresh area effects and sampling errors, each of shape (areas, count)."""
        weights = self.problem.weights
        sd = np.divide(1, np.sqrt(weights), np.zeros(len(weights)), where=weights > 0)
        return self.covariance.draw(rng, count), sd[:, None] * rng.standard_normal((len(weights), count))


class _Deviance:
    """Minus twice the log-likelihood, up to a constant. Smooths are integrated out, and under REML all of b is."""

    def __init__(self, problem: Problem, restricted: bool) -> None:
        self.problem = problem
        # Penalised columns first, so that one Cholesky factor holds both determinants and the sum of squares.
        order = np.argsort(problem.penalty < 0, kind="stable")
        self._penalty = np.append(problem.penalty[order], -1)
        columns = (problem.design @ problem.whitening)[:, order] * problem.sampled[:, None]
        free = columns[:, self._penalty[:-1] < 0]
        y = problem.y * problem.sampled
        self.residuals = y - free @ (free.T @ y)
        self._stacked = np.asfortranarray(np.column_stack([columns, self.residuals]))
        # The last 1 keeps the factor defined when the fit is exact.
        self._ridge = np.diag(np.append(1.0 * (self._penalty[:-1] >= 0), 1.0))
        self._counted = len(order) if restricted else int((problem.penalty >= 0).sum())
        self._products = lru_cache(16)(self._products_at)

    def _products_at(self, sigma2: float, rho: float, effects: Effects) -> tuple[float, np.ndarray]:
        covariance = effects.at(sigma2, rho, self.problem.weights)
        return covariance.logdet, covariance.products(self._stacked)

    def __call__(self, at: Variances, effects: Effects | None = None) -> float:
        logdet, products = self._products(at.sigma2, at.rho, effects or self.problem.effects)
        scale = np.append(at.wiggle, 1.0)[self._penalty]
        factor, failed = linalg.lapack.dpotrf(products * np.outer(scale, scale) + self._ridge)
        pivots = np.diag(factor)
        return np.inf if failed else float(logdet + 2 * np.log(pivots[: self._counted]).sum() + pivots[-1] ** 2)


def _newton(function: Callable[[np.ndarray], float], x: np.ndarray) -> tuple[np.ndarray, float]:
    """A minimum and its Newton decrement, by central differences. Each entry of x must be of order one."""
    steps, value, remaining = _STEP * np.eye(len(x)), function(x), np.inf
    for _ in range(_ITERATIONS):
        up, down = (np.array([function(x + sign * step) for step in steps]) for sign in (1, -1))
        bend = up + down - 2 * value
        gradient, hessian = (up - down) / (2 * _STEP), np.diag(bend) / _STEP**2
        for i, j in combinations(range(len(x)), 2):
            both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j]) - 2 * value
            hessian[i, j] = hessian[j, i] = (both - bend[i] - bend[j]) / (2 * _STEP**2)
        if not np.isfinite(hessian).all():
            return x, np.inf
        curvatures, axes = np.linalg.eigh(hessian)
        move = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), 1e-5))
        remaining = float(-gradient @ move)
        if remaining < 1e-10:
            return x + move, remaining
        move /= max(2 * np.abs(move / np.maximum(np.abs(x), 1)).max(), 1)
        for _ in range(20):
            if (trial := function(x + move)) < value:
                break
            move /= 2
        else:
            return x, remaining
        x, value = x + move, trial
    return x, remaining


def rho_limits(effects: Effects) -> tuple[float, float]:
    """The values between which the mode of rho is sought."""
    low, high = effects.rho_range or (0.0, 0.0)
    return (SAR_REACH * low, SAR_REACH * high) if effects.kind == "sar" else (low, high)


def estimate(problem: Problem, method: str, fixed: np.ndarray | None = None) -> Variances:
    """The variance parameters. `fixed` holds each smooth's standard deviation, or NaN where it is to be found.

    The search runs over signed standard deviations and an angle for rho. Every boundary is then an ordinary
    stationary point, and Newton's method reaches a variance of zero as quickly as any other.
    """
    if method == "FH":
        return _moments(problem)
    deviance, sampled = _Deviance(problem, method == "REML"), problem.sampled
    fixed = np.full(problem.smooths, np.nan) if fixed is None else fixed
    loose, (low, high) = np.isnan(fixed), rho_limits(problem.effects)
    error = float(np.median(problem.weights[sampled]) ** -0.5)
    size = max(float(np.sqrt(np.mean(deviance.residuals[sampled] ** 2))), error)
    wiggle = np.where(loose, size / 2, fixed)
    grid = np.geomspace(min(error, size) / 5, 1.5 * size, 8 + int(np.log(size / error)))
    scale = min(grid, key=lambda sd: deviance(Variances(sd**2, 0.0, wiggle), Effects()))

    def unpack(x: np.ndarray) -> Variances:
        sds = fixed.copy()
        sds[loose] = np.abs(x[len(x) - loose.sum() :]) * wiggle[loose]
        rho = (low + high + (high - low) * np.sin(x[1])) / 2 if high > low else 0.0
        return Variances(float((scale * x[0]) ** 2), float(rho), sds)

    def function(x: np.ndarray) -> float:
        return deviance(unpack(x))

    sizes = [1.0] if problem.effects.kind == "iid" else [0.05, 0.4, 1.0]
    angles = np.arcsin([-0.98, -0.5, 0, 0.5, 0.8, 0.98])
    # BYM2's likelihood often has a peak near each end of rho's range, so it is climbed from both and from between.
    zones = {"bym2": [[angles[:1]], [angles[1:4]], [angles[4:]]], "sar": [[angles]]}.get(problem.effects.kind, [[]])
    starts = [min((np.append(x, np.ones(loose.sum())) for x in product(sizes, *zone)), key=function) for zone in zones]
    x, remaining = min((_newton(function, start) for start in starts), key=lambda peak: function(peak[0]))
    found = replace(unpack(x), remaining=remaining)
    edges = [{"wiggle": np.arange(len(fixed)) != j} for j in np.flatnonzero(loose)]
    edges += [{"rho": low}, {"rho": high}] if high > low else []
    for edge in [*edges, {"sigma2": 0.0, "rho": 0.0}]:
        moved = replace(found, **({"wiggle": found.wiggle * edge["wiggle"]} if "wiggle" in edge else edge))
        if deviance(moved) <= deviance(found) + 1e-9:
            found = moved
    return found


def _moments(problem: Problem) -> Variances:
    """Fay and Herriot (1979): the weighted residual sum of squares equals its degrees of freedom."""
    from scipy.optimize import brentq

    target = problem.sampled.sum() - problem.design.shape[1]

    def excess(sigma2: float) -> float:
        return Prediction(problem, Variances(sigma2, 0.0, np.empty(0))).distance - target

    most = 2 * float(np.sum(_Deviance(problem, False).residuals ** 2)) / target
    return Variances(brentq(excess, 0, most, xtol=1e-15 * most) if excess(0.0) > 0 else 0.0, 0.0, np.empty(0))
