"""The log-likelihood as a function of the coefficients, with its gradient and information."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.additive.arrow import Arrow
from bayessel.additive.equations import Equations
from bayessel.additive.rows import RowLikelihood, second_derivative
from bayessel.terms.design import Block, Design


@dataclass(frozen=True, eq=False)
class _Part:
    """Some columns of one equation's design, for the rows that involve every equation and for the others."""

    slot: int
    span: slice
    design: Design
    first_only: Design | None


class Likelihood:
    """A row likelihood carried through the equations' designs."""

    def __init__(self, equations: Equations, response: RowLikelihood) -> None:
        self.equations, self.response = equations, response
        rows, self._skip = response.rows, response.first_only
        self._first_only = equations.members[0].design.take(rows[: self._skip]).prepared()
        self._designs = [equation.design.take(rows[self._skip :]).prepared() for equation in equations]

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictors of the response's rows, shape (slots, rows), or (slots, rows, draws) for several."""
        equations, first = self.equations, self.equations.members[0]
        eta = np.empty((len(equations.constants), len(self.response.rows), *coefficients.shape[1:]))
        for slot, value in zip(eta, equations.constants, strict=True):
            slot[:] = 0.0 if np.isnan(value) else value
        eta[first.role.slot, : self._skip] = self._first_only.predict(coefficients[first.span])
        for equation, design in zip(equations, self._designs, strict=True):
            eta[equation.role.slot, self._skip :] = design.predict(coefficients[equation.span])
        return eta

    def derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's log-likelihood and its derivatives in the predictors."""
        return self.response.derivatives(self.eta(coefficients))

    def mean_slopes(self, coefficients: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The rows' values and slopes, averaged over the coefficients plus and minus each row of `moves`."""
        middle = self.eta(coefficients)
        total = np.zeros((1 + len(middle), middle.shape[1]))
        for eta in map(self.eta, coefficients + moves):
            total += self.response.slopes(eta)
            total += self.response.slopes(2 * middle - eta)
        return total / (2 * len(moves))

    @cached_property
    def _parts(self) -> tuple[list[_Part], _Part | None]:
        """Each equation without the term that is kept apart, and that term."""
        apart, core, at, alone = self.equations.apart, [], 0, None
        for i, equation in enumerate(self.equations):
            designs = (self._designs[i], self._first_only if i == 0 and self._skip else None)
            if apart is not None and apart.equation is equation:
                own = [placed is apart for placed in self.equations.terms if placed.equation is equation]
                alone = _Part(equation.role.slot, apart.span, *(d and d.select(own).prepared() for d in designs))  # type: ignore[arg-type]
                designs = tuple(d and d.select([not flag for flag in own]).prepared() for d in designs)  # type: ignore[assignment]
            core.append(_Part(equation.role.slot, slice(at, at := at + designs[0].width), *designs))
        return core, alone

    def _cross(self, a: _Part, b: _Part, derivatives: np.ndarray) -> np.ndarray:
        bends = -derivatives[second_derivative(len(self.equations.constants), *sorted((a.slot, b.slot)))]
        found = a.design.cross(b.design, bends[self._skip :])
        if a.first_only is not None and b.first_only is not None:
            found += a.first_only.cross(b.first_only, bends[: self._skip])
        return found

    def _information_among(self, parts: list[_Part], derivatives: np.ndarray) -> np.ndarray:
        return _assembled([part.span for part in parts], lambda i, j: self._cross(parts[i], parts[j], derivatives))

    def arrow(self, derivatives: np.ndarray) -> Arrow:
        """The observed information, without the zeros between the levels of a large ridge term."""
        parts, alone = self._parts
        core = self._information_among(parts, derivatives)
        if alone is None:
            return Arrow.of(core)
        bends = -derivatives[second_derivative(len(self.equations.constants), alone.slot, alone.slot)]
        block, rows = self._apart_rows(alone)
        diagonal = block.sums(bends[rows] * (1.0 if block.scale is None else block.scale))
        link = np.hstack([self._cross(alone, part, derivatives) for part in parts])
        return Arrow(alone.span.start, alone.span.stop, core, link, diagonal)

    def _apart_rows(self, alone: _Part) -> tuple[Block, slice]:
        assert self.equations.apart is not None
        rows = slice(0 if alone.first_only else self._skip, None)
        return self.equations.apart.block.take(self.response.rows[rows]), rows

    def _products(self, a: _Part, b: _Part, matrix: np.ndarray) -> np.ndarray:
        both = a.first_only is not None and b.first_only is not None
        first = a.first_only.row_products(b.first_only, matrix) if both else np.zeros(self._skip)  # type: ignore[union-attr, arg-type]
        return np.concatenate([first, a.design.row_products(b.design, matrix)])

    def row_covariance(self, covariance: Arrow, i: int, j: int) -> np.ndarray:
        """Each row's covariance of the predictors of equations i and j, from the coefficients' selected covariance."""
        parts, alone = self._parts
        a, b = parts[i], parts[j]
        found = self._products(a, b, covariance.core[a.span, b.span])
        if alone is None or alone.slot not in (a.slot, b.slot):
            return found
        other = b if a.slot == alone.slot else a
        found += (2 if i == j else 1) * self._products(alone, other, covariance.link[:, other.span])
        if i == j:
            block, rows = self._apart_rows(alone)
            found[rows] += block.dot(covariance.diagonal) * (1.0 if block.scale is None else block.scale)
        return found

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        slopes = [derivatives[1 + equation.role.slot] for equation in self.equations]
        parts = [design.sums(slope[self._skip :]) for design, slope in zip(self._designs, slopes, strict=True)]
        parts[0] += self._first_only.sums(slopes[0][: self._skip])
        return np.concatenate(parts)

    def information(self, derivatives: np.ndarray) -> np.ndarray:
        """The observed information, which is the negative Hessian."""
        parts = [
            _Part(equation.role.slot, equation.span, design, self._first_only if i == 0 and self._skip else None)
            for i, (equation, design) in enumerate(zip(self.equations, self._designs, strict=True))
        ]
        return self._information_among(parts, derivatives)

    def expected_information(self, coefficients: np.ndarray) -> np.ndarray:
        """The variance of the score, over all that might have been seen of each row."""
        members, products = self.equations.members, self.response.score_variance(self.equations.eta(coefficients))
        return _assembled(
            [member.span for member in members],
            lambda i, j: members[i].design.cross(
                members[j].design, products[members[i].role.slot, members[j].role.slot]
            ),
        )


def _assembled(spans: list[slice], block: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """A symmetric matrix, from its blocks on and above the diagonal."""
    matrix = np.empty((spans[-1].stop,) * 2)
    for i, rows in enumerate(spans):
        for j, columns in enumerate(spans[i:], i):
            found = block(i, j)
            matrix[rows, columns], matrix[columns, rows] = found, found.T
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


class ArrowEvaluation(Evaluation):
    """The same, for a model with so many clusters that its information must not be dense."""

    @cached_property
    def information(self) -> Arrow:  # type: ignore[override]
        return self._likelihood.arrow(self._derivatives)
