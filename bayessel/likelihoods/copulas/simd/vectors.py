"""Arithmetic on many rows at once, with no branches. The formulas are written in these terms alone.

A backend supplies the few abstract operations: `instructions.py` emits them while Numba compiles, and `jax_arrays.py`
while JAX traces.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

type Operation = Literal["add", "sub", "mul", "div"]
type Function = Literal["neg", "abs", "sqrt", "ceil"]
#: What a loop carries from one pass to the next.
type State = tuple[Vector, ...]

#: Outside these, exp is taken as zero or infinity, and log as NaN. So no backend meets a subnormal number.
_LOWEST_EXPONENT, _HIGHEST_EXPONENT, _SMALLEST = -700.0, 709.0, 1e-307


class Mask(ABC):
    """True or false in each row."""

    @abstractmethod
    def __and__(self, other: Self) -> Self: ...

    @abstractmethod
    def select(self, yes: "Vector | float", no: "Vector | float") -> "Vector": ...

    @abstractmethod
    def patch(self, function: Callable[..., "Vector"], arguments: State, otherwise: "Vector") -> "Vector":
        """`select(function(*arguments), otherwise)`, for a costly function that few rows need.

        The function may also be given rows of NaN, on which it should spend no time.
        """


class Vector(ABC):
    """A number in each row."""

    @abstractmethod
    def combine(self, operation: Operation, left: "Vector | float", right: "Vector | float") -> "Vector":
        """Of two numbers, one of which is this."""

    @abstractmethod
    def call(self, function: Function) -> "Vector": ...

    @abstractmethod
    def __lt__(self, other: "Vector | float") -> Mask: ...

    @abstractmethod
    def __gt__(self, other: "Vector | float") -> Mask: ...

    @abstractmethod
    def is_nan(self) -> Mask: ...

    @abstractmethod
    def filled(self, number: float) -> "Vector":
        """The same rows, each with this number."""

    @abstractmethod
    def exponentials(self) -> "tuple[Vector, Vector]":
        """exp(x) and exp(x) - 1, between the lowest and highest exponents."""

    @abstractmethod
    def log(self, less_one: "Vector | None") -> "Vector":
        """For a finite x that is positive and not subnormal."""

    @abstractmethod
    def loop(self, going: Callable[..., Mask], step: Callable[..., State], state: State) -> State:
        """Replace the state by `step(*state)` in every row, for as long as `going(*state)` holds in any."""

    def _apply(self, operation: Operation, left: object, right: object) -> Any:
        if not isinstance(left, Vector | float | int) or not isinstance(right, Vector | float | int):
            return NotImplemented
        return self.combine(operation, left, right)

    def __add__(self, other: Any) -> Any:
        return self._apply("add", self, other)

    def __mul__(self, other: Any) -> Any:
        return self._apply("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self._apply("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._apply("sub", other, self)

    def __truediv__(self, other: Any) -> Any:
        return self._apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply("div", other, self)

    def __neg__(self) -> "Vector":
        return self.call("neg")

    def __abs__(self) -> "Vector":
        return self.call("abs")


def where(mask: Mask, yes: Vector | float, no: Vector | float) -> Vector:
    return mask.select(yes, no)


def minimum(a: Vector, b: Vector | float) -> Vector:
    return where(a > b, b, a)


def total(counts: Vector, term: Callable[[Vector], Vector]) -> Vector:
    """term(0) + term(1) + ..., with its own number of terms in each row."""

    def step(index: Vector, running: Vector) -> State:
        return index + 1.0, running + where(index < counts, term(index), 0.0)

    return counts.loop(lambda index, _: index < counts, step, (counts.filled(0.0), counts.filled(0.0)))[1]


def polynomial(x: Vector, coefficients: Sequence[Any]) -> Vector:
    """By Estrin's scheme, whose short chains keep the processor busy. The constant comes first."""
    terms = list(coefficients)
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def exponentials(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) and exp(x) - 1."""
    (whole, less_one), low, high = x.exponentials(), x < _LOWEST_EXPONENT, x > _HIGHEST_EXPONENT
    return where(low, 0.0, where(high, math.inf, whole)), where(low, -1.0, where(high, math.inf, less_one))


def exp(x: Vector) -> Vector:
    return exponentials(x)[0]


def log(x: Vector, less_one: Vector | None = None) -> Vector:
    """NaN unless x is positive and finite. `less_one` is x - 1, where that is known more exactly than x."""
    return where((x > _SMALLEST) & (x < math.inf), x.log(less_one), math.nan)


def log1p(x: Vector) -> Vector:
    return log(1.0 + x, x)


def _scaled_tail(t: Any) -> Any:
    x = 5.0 * (1 + t) / (1 - t)
    return (x + 5.0) * special.erfcx(x / np.sqrt(2)) / 2


_TAIL = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_tail, 21)).tolist()


def normal_tail(x: Vector) -> Vector:
    """P(Z > x) exp(x^2 / 2) for x >= 0. Times x + 5, it is a smooth function of (x - 5) / (x + 5)."""
    inverse = 1.0 / (x + 5.0)
    return polynomial((x - 5.0) * inverse, _TAIL) * inverse
