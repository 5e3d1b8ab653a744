"""The log-likelihood as a function of the coefficients, with its gradient and information."""

from copy import copy
from functools import cached_property

import numpy as np

from bayessel.algebra.information import Information
from bayessel.likelihoods.rows import RowLikelihood, second_derivative
from bayessel.model.design import JointDesign
from bayessel.model.equations import Equations


class Likelihood:
    """A row likelihood carried through the equations' designs. With `dense`, no term is kept sparse."""

    def __init__(self, equations: Equations, response: RowLikelihood, dense: bool = False) -> None:
        self.equations, self.response = equations, response
        self._sparse = () if dense else equations.sparse_terms
        self.design = JointDesign(equations, self._sparse, response.rows, response.first_only)

    def sharing_design(self, equations: Equations, response: RowLikelihood) -> "Likelihood":
        """That of another model with the same terms and rows, as in an average over copulas."""
        assert np.array_equal(response.rows, self.response.rows)
        other = copy(self)
        other.equations, other.response = equations, response
        return other

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictors of the response's rows, shape (slots, rows), or (slots, rows, draws) for several."""
        return self.design.eta(coefficients)

    def derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood and its derivatives in the predictors."""
        return self.response.derivatives(self.eta(coefficients))

    def mean_slopes(self, coefficients: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The rows' values and slopes, averaged over the coefficients plus and minus each row of `moves`."""
        middle, *moved = self.design.etas(np.vstack([coefficients, coefficients + moves]))
        total = np.zeros((1 + len(middle), middle.shape[1]))
        for eta in moved:
            total += self.response.slopes(eta)
            total += self.response.slopes(2 * middle - eta)
        return total / (2 * len(moves))

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        return self.design.sums(derivatives[1:])

    def information(self, derivatives: np.ndarray) -> Information:
        """The observed information, which is the negative Hessian."""
        slots = len(self.equations.constants)
        return self.design.information(lambda a, b: -derivatives[second_derivative(slots, a, b)])

    @cached_property
    def _every_row(self) -> JointDesign:
        return JointDesign(self.equations, self._sparse, np.arange(self.equations.rows), 0)

    def expected_information(self, coefficients: np.ndarray) -> Information:
        """The variance of the score, over all that might have been seen of each row."""
        products = self.response.score_variance(self._every_row.eta(coefficients))
        return self._every_row.information(lambda a, b: products[a, b])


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
    def information(self) -> Information:
        if self._expected:
            return self._likelihood.expected_information(self.coefficients)
        return self._likelihood.information(self._derivatives)
