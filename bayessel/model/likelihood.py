"""The log-likelihood as a function of the coefficients, with its gradient and information."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.algebra.arrow import Arrow
from bayessel.algebra.design import Block, Design
from bayessel.likelihoods.rows import RowLikelihood, second_derivative
from bayessel.model.equations import Equations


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
    def _parts(self) -> tuple[list[_Part], dict[int, _Part]]:
        """Each equation without any term that is kept apart, and those terms by the position of their equation."""
        core, at, alone = [], 0, {}
        for i, equation in enumerate(self.equations):
            designs = (self._designs[i], self._first_only if i == 0 and self._skip else None)
            for apart in (placed for placed in self.equations.apart if placed.equation is equation):
                own = [placed is apart for placed in self.equations.terms if placed.equation is equation]
                alone[i] = _Part(equation.role.slot, apart.span, *(d and d.select(own).prepared() for d in designs))  # type: ignore[arg-type]
                designs = tuple(d and d.select([not flag for flag in own]).prepared() for d in designs)  # type: ignore[assignment]
            core.append(_Part(equation.role.slot, slice(at, at := at + designs[0].width), *designs))
        return core, alone

    def _bends(self, a: _Part, b: _Part, derivatives: np.ndarray) -> np.ndarray:
        """Each row's information about these two parts' predictors."""
        return -derivatives[second_derivative(len(self.equations.constants), *sorted((a.slot, b.slot)))]

    def _cross(self, a: _Part, b: _Part, derivatives: np.ndarray) -> np.ndarray:
        bends = self._bends(a, b, derivatives)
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
        if not alone:
            return Arrow.of(core)

        def within_levels(a: _Part, b: _Part) -> np.ndarray:
            block, rows = self._shared_rows(a, b)
            return block.sums(self._bends(a, b, derivatives)[rows] * (1.0 if block.scale is None else block.scale))

        first, *twins = alone.values()
        link = np.block([[self._cross(own, part, derivatives) for part in parts] for own in alone.values()])
        diagonal = np.concatenate([within_levels(own, own) for own in alone.values()])
        paired, twin = (within_levels(first, twins[0]), twins[0].span.start) if twins else (None, None)
        return Arrow(first.span.start, first.span.stop, core, link, diagonal, paired, twin=twin)

    def _shared_rows(self, a: _Part, b: _Part) -> tuple[Block, slice]:
        """For terms that are kept apart: their levels, in the rows that involve both, and those rows."""
        rows = slice(0 if a.first_only and b.first_only else self._skip, None)
        return self.equations.apart[0].block.take(self.response.rows[rows]), rows

    def _products(self, a: _Part, b: _Part, matrix: np.ndarray) -> np.ndarray:
        both = a.first_only is not None and b.first_only is not None
        first = a.first_only.row_products(b.first_only, matrix) if both else np.zeros(self._skip)  # type: ignore[union-attr, arg-type]
        return np.concatenate([first, a.design.row_products(b.design, matrix)])

    def row_covariance(self, covariance: Arrow, i: int, j: int) -> np.ndarray:
        """Each row's covariance of the predictors of equations i and j, from the coefficients' selected covariance."""
        parts, alone = self._parts
        a, b = parts[i], parts[j]
        found = self._products(a, b, covariance.core[a.span, b.span])
        levels = covariance.stop - covariance.start
        places = {own: slice(k * levels, (k + 1) * levels) for k, own in enumerate(alone)}
        for own, other in {i: b, j: a}.items():
            if own in alone:
                link = covariance.link[places[own], other.span]
                found += (2 if i == j else 1) * self._products(alone[own], other, link)
        if i in alone and j in alone:
            block, rows = self._shared_rows(alone[i], alone[j])
            within = covariance.diagonal[places[i]] if i == j else covariance.paired
            assert within is not None
            found[rows] += block.dot(within) * (1.0 if block.scale is None else block.scale)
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
