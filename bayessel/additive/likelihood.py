"""The log-likelihood of a survey, with its gradient and information. Both engines use these rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayessel.copulas.cells import Layout, evaluate, log_cell
from bayessel.copulas.families import plan
from bayessel.copulas.kernel import DERIVATIVES
from bayessel.selection.survey import Survey
from bayessel.terms.design import distinct_rows, row_keys


class Likelihood:
    """People who look alike to the model are one weighted row here, and rows stand in the kernel's order."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        used = np.flatnonzero((survey.codes >= 0) & (survey.fit_weights > 0))
        keys = [survey.codes[used]]
        for equation in survey.equations:
            keys += [key[used] * (survey.tested[used] | (equation.slot == 0)) for key in row_keys(equation.design)]
        first, group = distinct_rows(keys)
        layout = Layout.of(survey.codes[used[first]], len(survey.events))
        self.weights = np.bincount(group, survey.fit_weights[used])[layout.rows] * layout.real
        self.plan = plan(survey.copula, survey.link_names, survey.events, layout.edges)
        #: The people that the rows stand for. Those who refused come first, and need the selection equation only.
        self.rows = used[first][layout.rows]
        self.refused = layout.edges[1] if survey.copula else 0
        self._tested = [equation.design.take(self.rows[self.refused :]) for equation in survey.equations]
        self._refused = survey.equations[0].design.take(self.rows[: self.refused])

    def derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """The kernel's output, shape (10, rows), times the weights."""
        survey = self.survey
        eta = np.full((3, len(self.rows)), survey.fixed_eta)
        eta[0, : self.refused] = self._refused.dot(coefficients[survey.equations[0].span])
        for equation, design in zip(survey.equations, self._tested, strict=True):
            eta[equation.slot, self.refused :] = design.dot(coefficients[equation.span])
        with np.errstate(invalid="ignore"):
            return evaluate(survey.copula, self.plan, eta, 2) * self.weights

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        equations = self.survey.equations
        parts = [d.sums(derivatives[1 + e.slot, self.refused :]) for e, d in zip(equations, self._tested, strict=True)]
        parts[0] += self._refused.sums(derivatives[1, : self.refused])
        return np.concatenate(parts)

    def _pairs(self) -> Iterator[tuple[int, int]]:
        count = len(self.survey.equations)
        return ((i, j) for i in range(count) for j in range(i, count))

    def information(self, derivatives: np.ndarray) -> np.ndarray:
        """Observed: the negative Hessian."""
        equations, matrix = self.survey.equations, np.empty((self.survey.width,) * 2)
        for i, j in self._pairs():
            a, b = equations[i], equations[j]
            bends = -derivatives[1 + DERIVATIVES.index((a.slot, b.slot))]
            block = self._tested[i].cross(self._tested[j], bends[self.refused :])
            if a.slot == b.slot == 0:
                block += self._refused.cross(self._refused, bends[: self.refused])
            matrix[a.span, b.span], matrix[b.span, a.span] = block, block.T
        return matrix

    def expected_information(self, coefficients: np.ndarray) -> np.ndarray:
        """The variance of the score, over all that might have been seen of each person."""
        survey = self.survey
        eta, matrix = survey.eta(coefficients), np.empty((survey.width,) * 2)
        cells = [log_cell(survey.copula, survey.link_names, eta, event)[:4] for event in survey.events]
        for i, j in self._pairs():
            a, b = survey.equations[i], survey.equations[j]
            products = sum(np.exp(cell[0]) * cell[1 + a.slot] * cell[1 + b.slot] for cell in cells)
            block = a.design.cross(b.design, products * survey.fit_weights * (survey.codes >= 0))
            matrix[a.span, b.span], matrix[b.span, a.span] = block, block.T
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
