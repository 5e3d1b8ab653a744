"""The criteria that choose smoothing parameters, as functions of the logs rho of the terms' precisions.

Both are those of a working model, in which the log-likelihood is the quadratic that it has at the present fit. With
information I, gradient g and r = I b + g, a penalty S gives the working estimate c = (I + S)^-1 r.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayessel.algebra.dense import cholesky, positive, solve
from bayessel.algebra.information import Factor, Information
from bayessel.engines.newton import Point

#: The choice has settled when the criterion would move no term's edf by more than this.
SETTLED = 2e-3
#: The move of a term with more edf than this, such as one of clusters, is counted for each so many of them.
_MANY_EDF = 100


class Value(NamedTuple):
    value: float
    #: Each term's.
    edf: np.ndarray
    #: Gives the gradient and the Hessian, which cost far more than the value.
    derivatives: Callable[[], tuple[np.ndarray, np.ndarray]]


class Criterion(ABC):
    """`term[i]` is which of the `count` terms being chosen penalises coefficient i, or -1. Those `held` stay put."""

    def __init__(
        self, point: Point, fixed_penalty: np.ndarray, term: np.ndarray, count: int, held: np.ndarray | None = None
    ) -> None:
        information, gradient = point.information, point.gradient
        if held is not None:
            information, gradient = information.holding(held), gradient * ~held
        self.is_sparse = bool(information.layout.terms)
        if self.is_sparse:
            kept, self.information = np.ones(len(term), dtype=bool), information
            self.response = information.times(point.coefficients) + gradient
            # This keeps an unpenalised coefficient that the data do not limit from stopping the factorisation.
            self._jitter = 1e-10 * np.abs(information.diagonal()) * ~information.layout.is_sparse
        else:
            # A penalty that the user fixed costs degrees of freedom too, so only unpenalised columns are eliminated.
            kept, matrix = (term >= 0) | (fixed_penalty > 0), positive(information.core)
            self.information, self.response = _eliminated(matrix, matrix @ point.coefficients + gradient, kept)
        self.fixed, self.member = fixed_penalty[kept], np.eye(count + 1)[term[kept], :count]

    @property
    def exact_curvature(self) -> bool:
        """Whether the Hessian is exact, so that it needs no secant update."""
        return True

    @abstractmethod
    def _given(
        self, rho: np.ndarray, penalty: np.ndarray, factor: Factor, estimate: np.ndarray, lost: np.ndarray
    ) -> Value:
        """From the working `estimate`, and the degrees of freedom that each coefficient has `lost` to its penalty."""

    def at(self, rho: np.ndarray) -> Value:
        penalty, matrix = self.fixed + self.member @ np.exp(rho), self.information
        factor = matrix.repaired_factor(penalty + self._jitter) if self.is_sparse else matrix.factor(penalty)
        if factor is None:
            return Value(np.inf, np.zeros(len(rho)), lambda: (np.zeros(len(rho)), np.eye(len(rho))))
        lost = factor.selected_inverse.variances() * penalty
        return self._given(rho, penalty, factor, factor.solve(self.response), lost)

    def minimise(self, rho: np.ndarray, low: np.ndarray, high: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Projected Newton steps downhill from `rho`. Also gives the change in each term's edf."""
        value, edf, derivatives = self.at(rho)
        before, unit, last = edf, np.maximum(edf / _MANY_EDF, 1), None
        for _ in range(most):
            gradient, hessian = derivatives()
            if last is not None and not self.exact_curvature:
                hessian = _with_secant(hessian, rho - last[0], gradient - last[1])
            last = rho, gradient
            free = ~(((rho >= high) & (gradient < 0)) | ((rho <= low) & (gradient > 0)))
            values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            step = np.zeros(len(rho))
            step[free] = -vectors @ (vectors.T @ gradient[free] / np.maximum(np.abs(values), 1e-9))
            # Where a term is all but gone the criterion flattens like exp(-rho), and Newton's steps stay at one.
            gone = (edf < 0.05) & (step > 0.8)
            # Elsewhere steps are short, so that they cannot leap into the basin of another minimum.
            step /= max(1.0, np.abs(step[~gone]).max(initial=0.0) / 0.7)
            step[gone] = 3.0
            if -gradient @ step < 1e-9:
                break
            for _ in range(8):
                trial = np.clip(rho + step, low, high)
                found = self.at(trial)
                if found[0] <= value:
                    break
                step /= 3
            else:
                break
            moved, rho = np.abs((found[1] - edf) / unit).max(), trial
            value, edf, derivatives = found
            if moved < 0.1 * max(SETTLED, np.abs((edf - before) / unit).max()):
                break
        return rho, (edf - before) / unit


def _with_secant(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, which makes the curvature along the last move what the slope's change showed it to be."""
    expected = hessian @ move
    if min(move @ change, move @ expected) <= 1e-12 or np.abs(move).max() > 0.5:
        return hessian
    return hessian + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / (move @ expected)


def _eliminated(matrix: np.ndarray, response: np.ndarray, kept: np.ndarray) -> tuple[Information, np.ndarray]:
    """The working model of the `kept` coefficients, with the others at their best given those."""
    if kept.all():
        return Information.of(matrix), response
    link, factor = matrix[np.ix_(~kept, kept)], cholesky(matrix[np.ix_(~kept, ~kept)])
    assert factor is not None
    weights = solve(factor, link)
    return Information.of(matrix[np.ix_(kept, kept)] - link.T @ weights), response[kept] - weights.T @ response[~kept]


class Aic(Criterion):
    """c'Ic - 2 c'r + 2 edf, which up to a constant is the criterion of Marra et al. (2017), section 2.3."""

    @property
    def exact_curvature(self) -> bool:
        return not self.is_sparse

    def _given(
        self, rho: np.ndarray, penalty: np.ndarray, factor: Factor, estimate: np.ndarray, lost: np.ndarray
    ) -> Value:
        member = self.member

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            penalised = penalty * estimate
            moves = -factor.solve(member * penalised[:, None])
            mixed = (member * (penalty * factor.solve(penalised))[:, None]).T @ moves
            squares, curvature = (self._sparse_traces if self.is_sparse else self._traces)(factor, penalty, lost)
            gradient = -2 * penalised @ moves - 2 * (lost @ member - squares)
            hessian = 2 * (moves.T @ self.information.times(moves) + mixed + mixed.T)
            return gradient, hessian + 4 * curvature + np.diag(gradient)

        value = -estimate @ self.response - penalty @ estimate**2 - 2 * lost.sum()
        return Value(value, (1 - lost) @ member, derivatives)

    def _traces(self, factor: Factor, penalty: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the shrinkage M = S^1/2 (I + S)^-1 S^1/2: each term's trace of M M, and each pair's of M (M - M M)."""
        shrinkage = factor.selected_inverse.core * np.sqrt(penalty) * np.sqrt(penalty)[:, None]
        squared = shrinkage @ shrinkage.T
        return np.diag(squared) @ self.member, self.member.T @ (shrinkage * (shrinkage - squared)) @ self.member

    def _sparse_traces(self, factor: Factor, penalty: np.ndarray, lost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second needs sums of cubes. Each term's typical shrinkage stands in for the third factor."""
        count, fixed = self.member.shape[1], [self.fixed] * bool(self.fixed.any())
        squares = factor.squares(np.column_stack([self.member * penalty[:, None], *fixed]))[:count]
        typical = np.sqrt(np.clip(squares.sum(axis=1) / np.maximum(lost @ self.member, 1e-300), 0, 1))
        return squares.sum(axis=1), squares[:, :count] * (1 - np.outer(typical, typical))


class MarginalLikelihood(Criterion):
    """Minus twice the log marginal likelihood of the working model: log|I + S| - log|S| - c'r (Wood 2011).

    The true one differs in that I moves with the coefficients. After `follow`, the two have the same slope at the
    current precisions, so the loop settles where the true one is flat.
    """

    _origin: np.ndarray | float = 0.0
    _drift: np.ndarray | float = 0.0

    def follow(
        self,
        evaluate: Callable[[np.ndarray], Point],
        point: Point,
        rho: np.ndarray,
        penalty: np.ndarray,
        term: np.ndarray,
    ) -> None:
        """Find how log|I + S| changes through I as each log precision moves the mode, by differences."""
        here, drift = point.information, np.zeros(len(rho))
        factor = (
            here.repaired_factor(penalty) if self.is_sparse else Information.of(positive(here.core)).factor(penalty)
        )
        if factor is None:
            return
        covariance = factor.selected_inverse
        for j in range(len(rho)):
            penalised = (term == j) * penalty * point.coefficients
            move = -factor.solve(penalised)
            # The step is a ten-thousandth of a posterior standard deviation.
            if (length := np.sqrt(abs(move @ penalised))) > 1e-12:
                moved = evaluate(point.coefficients + 1e-4 / length * move).information
                drift[j] = (covariance.trace_with(moved) - covariance.trace_with(here)) * length / 1e-4
        self._origin, self._drift = rho, np.where(np.isfinite(drift), drift, 0.0)

    def _given(
        self, rho: np.ndarray, penalty: np.ndarray, factor: Factor, estimate: np.ndarray, lost: np.ndarray
    ) -> Value:
        # The drift is known only nearby, so its effect levels off. A straight line would run to the bounds.
        member, bend = self.member, np.tanh((rho - self._origin) / 2)

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            penalised, own = member * (penalty * estimate)[:, None], (penalty * estimate**2 + lost) @ member
            slope = self._drift * (1 - bend**2)
            hessian = np.diag(own - slope * bend) - 2 * penalised.T @ factor.solve(penalised)
            return own - member.sum(axis=0) + slope, hessian - factor.squares(member * penalty[:, None])

        determinants = factor.log_determinant - np.log(penalty[penalty > 0]).sum()
        value = determinants - estimate @ self.response + 2 * np.sum(self._drift * bend)
        return Value(value, (1 - lost) @ member, derivatives)
