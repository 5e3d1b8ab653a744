"""The log-likelihood as a function of the coefficients, with its gradient and information."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayessel.additive.equations import Equations
from bayessel.additive.rows import RowLikelihood, second_derivative


class Likelihood:
    """A row likelihood carried through the equations' designs."""

    def __init__(self, equations: Equations, response: RowLikelihood) -> None:
        self.equations, self.response = equations, response
        rows, self._skip = response.rows, response.first_only
        self._first_only = equations.members[0].design.take(rows[: self._skip])
        self._designs = [equation.design.take(rows[self._skip :]) for equation in equations]

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictors of the response's rows, shape (slots, rows), or (slots, rows, draws) for several."""
        equations, first = self.equations, self.equations.members[0]
        eta = np.empty((len(equations.constants), len(self.response.rows), *coefficients.shape[1:]))
        for slot, value in zip(eta, equations.constants, strict=True):
            slot[:] = 0.0 if np.isnan(value) else value
        eta[first.role.slot, : self._skip] = self._first_only.dot(coefficients[first.span])
        for equation, design in zip(equations, self._designs, strict=True):
            eta[equation.role.slot, self._skip :] = design.dot(coefficients[equation.span])
        return eta

    def derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood and its derivatives in the predictors."""
        return self.response.derivatives(self.eta(coefficients))

    def mean_slopes(self, coefficients: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The rows' values and slopes, averaged over the coefficients plus and minus each row of `moves`."""
        middle, *moved = np.moveaxis(self.eta(np.column_stack([coefficients, *(coefficients + moves)])), 2, 0).copy()
        total = np.zeros((1 + len(middle), middle.shape[1]))
        for eta in moved:
            total += self.response.slopes(eta)
            total += self.response.slopes(2 * middle - eta)
        return total / (2 * len(moves))

    def row_covariance(self, covariance: np.ndarray, i: int, j: int) -> np.ndarray:
        """Each row's covariance of the predictors of equations i and j, from the coefficients' covariance."""
        block = covariance[self.equations.members[i].span, self.equations.members[j].span]
        alone = self._first_only.row_products(self._first_only, block) if i == j == 0 else np.zeros(self._skip)
        return np.r_[alone, self._designs[i].row_products(self._designs[j], block)]

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        slopes = [derivatives[1 + equation.role.slot] for equation in self.equations]
        parts = [design.sums(slope[self._skip :]) for design, slope in zip(self._designs, slopes, strict=True)]
        parts[0] += self._first_only.sums(slopes[0][: self._skip])
        return np.concatenate(parts)

    def information(self, derivatives: np.ndarray) -> np.ndarray:
        """The observed information, which is the negative Hessian."""
        members, slots = self.equations.members, len(self.equations.constants)

        def block(i: int, j: int) -> np.ndarray:
            bends = -derivatives[second_derivative(slots, members[i].role.slot, members[j].role.slot)]
            found = self._designs[i].cross(self._designs[j], bends[self._skip :])
            if i == j == 0 and self._skip:
                found += self._first_only.cross(self._first_only, bends[: self._skip])
            return found

        return self._assembled(block)

    def expected_information(self, coefficients: np.ndarray) -> np.ndarray:
        """The variance of the score, over all that might have been seen of each row."""
        members, products = self.equations.members, self.response.score_variance(self.equations.eta(coefficients))
        return self._assembled(
            lambda i, j: members[i].design.cross(
                members[j].design, products[members[i].role.slot, members[j].role.slot]
            )
        )

    def _assembled(self, block: Callable[[int, int], np.ndarray]) -> np.ndarray:
        members, matrix = self.equations.members, np.empty((self.equations.width,) * 2)
        for i, a in enumerate(members):
            for j, b in enumerate(members[i:], i):
                found = block(i, j)
                matrix[a.span, b.span], matrix[b.span, a.span] = found, found.T
        return matrix


class Evaluation:
    """The likelihood at some coefficients, as the optimiser wants it."""

    def __init__(self, likelihood: Likelihood, expected: bool, coefficients: np.ndarray) -> None:
        self._likelihood, self._expected, self.coefficients = likelihood, expected, coefficients
        self._derivatives = likelihood.derivatives(coefficients)
        self.loglik = float(self._derivatives[0].sum()) if np.isfinite(self._derivatives.sum()) else -np.inf

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._likelihood.gradient(self._derivatives)

    @cached_property
    def information(self) -> np.ndarray:
        if self._expected:
            return self._likelihood.expected_information(self.coefficients)
        return self._likelihood.information(self._derivatives)
