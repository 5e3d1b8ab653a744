"""A checked survey and its equations, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.copulas.families import Copula, Event
from bayessel.terms.links import Link
from bayessel.terms.design import Design
from bayessel.terms.parametric import Parametric
from bayessel.terms.predictor import Predictor
from bayessel.terms.smooths import Smooth

ROLES = ("selection", "outcome", "dependence")
SELECTION_EVENTS: tuple[Event, ...] = ((0, None), (1, 0), (1, 1))
IMPUTATION_EVENTS: tuple[Event, ...] = ((None, 0), (None, 1))


@dataclass(frozen=True, eq=False)
class Equation:
    predictor: Predictor
    #: For every row, those who refused included.
    design: Design
    #: Its place among all the model's coefficients.
    span: slice
    #: The typical size of its predictor, which is one for a probit.
    unit: float

    @property
    def role(self) -> str:
        return self.predictor.role

    @cached_property
    def slot(self) -> int:
        return ROLES.index(self.role)


@dataclass(frozen=True, eq=False)
class Placed:
    """A term within the whole model."""

    name: str
    term: Parametric | Smooth
    equation: Equation
    span: slice
    position: int

    @property
    def penalised(self) -> slice:
        return slice(self.span.start + self.term.free, self.span.stop)


@dataclass(frozen=True, eq=False)
class Survey:
    """An imputation model has the outcome equation alone, and no copula. With tau fixed there is no third equation."""

    equations: tuple[Equation, ...]
    links: tuple[Link, Link]
    copula: Copula | None
    fixed_eta: float
    #: Each row's position in `events`, or -1 for a row that the likelihood does not use.
    codes: np.ndarray
    fit_weights: np.ndarray

    @property
    def events(self) -> tuple[Event, ...]:
        return SELECTION_EVENTS if self.copula else IMPUTATION_EVENTS

    @property
    def link_names(self) -> tuple[str, str]:
        return self.links[0].name, self.links[1].name

    @property
    def width(self) -> int:
        return self.equations[-1].span.stop

    @cached_property
    def tested(self) -> np.ndarray:
        return self.codes >= len(self.events) - 2

    @cached_property
    def positive(self) -> np.ndarray:
        return self.codes == len(self.events) - 1

    def equation(self, role: str) -> Equation | None:
        return next((equation for equation in self.equations if equation.role == role), None)

    @property
    def outcome(self) -> Equation:
        return self.equations[1 if self.copula else 0]

    def informing(self, equation: Equation) -> np.ndarray:
        """The rows whose likelihood involves this equation."""
        return self.tested | (equation.slot == 0)

    def terms(self) -> Iterator[Placed]:
        for equation in self.equations:
            for i, (term, span) in enumerate(zip(equation.predictor.terms, equation.predictor.spans, strict=True)):
                at = slice(equation.span.start + span.start, equation.span.start + span.stop)
                yield Placed(f"{equation.role}:{term.name}", term, equation, at, i)

    @cached_property
    def smooths(self) -> list[Placed]:
        return [placed for placed in self.terms() if isinstance(placed.term, Smooth)]

    @cached_property
    def strengths(self) -> np.ndarray:
        """A smooth's precision is its smoothing parameter times this."""
        return np.array([term.strength for equation in self.equations for term in equation.predictor.smooths])

    @cached_property
    def penalty_index(self) -> np.ndarray:
        """For each coefficient, which of `smooths` penalises it, or -1."""
        index = np.full(self.width, -1)
        for i, placed in enumerate(self.smooths):
            index[placed.penalised] = i
        return index

    @cached_property
    def names(self) -> list[str]:
        return [f"{equation.role}:{name}" for equation in self.equations for name in equation.predictor.column_names]

    @cached_property
    def sizes(self) -> np.ndarray:
        """How far a unit of each coefficient moves its predictor, in the predictor's own units."""
        sizes = np.ones(self.width)
        for placed in self.terms():
            block = placed.equation.design.blocks[placed.position]
            if isinstance(placed.term, Parametric) and None in placed.term.levels:
                values = block.scale if block.table is None or block.width > 1 else block.dot(np.ones(1))
                sizes[placed.span] = np.sqrt(np.mean(np.square(values)))  # type: ignore[arg-type]
            elif isinstance(placed.term, Smooth) and placed.term.kind != "re":
                sizes[placed.penalised] = 0.3
            sizes[placed.span] /= placed.equation.unit
        return sizes

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The three predictors, shape (3, rows), or (3, rows, draws) for coefficients of shape (width, draws)."""
        eta = np.full((3, len(self.codes), *coefficients.shape[1:]), self.fixed_eta)
        for equation in self.equations:
            eta[equation.slot] = equation.design.dot(coefficients[equation.span])
        return eta
