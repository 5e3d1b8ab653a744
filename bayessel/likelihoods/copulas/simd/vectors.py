"""Arithmetic on eight rows at once. Each operation on `Vector` emits one vector instruction while Numba compiles.

The C library's exp and log take one number at a time, so they are written here as polynomials with no branches.
They are accurate to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.polynomial import chebyshev
from scipy import special

WIDTH = 8
REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
# Fused multiply-adds are welcome. Reordering is not: the formulas are arranged to avoid cancellation.
_FLAGS = ("contract",)
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
#: Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52


@dataclass(frozen=True)
class Mask:
    builder: Any
    value: Any

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.and_(self.value, other.value))


@dataclass(frozen=True)
class Vector:
    builder: Any
    value: Any

    @classmethod
    def spread(cls, builder: Any, scalar: Any) -> "Vector":
        """One run-time number in every lane."""
        first = builder.insert_element(REALS(ir.Undefined), scalar, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH)))

    def _apply(self, operation: str, left: Any, right: Any) -> Any:
        if not isinstance(left, Vector | float | int) or not isinstance(right, Vector | float | int):
            return NotImplemented
        return Vector(self.builder, getattr(self.builder, operation)(raw(left), raw(right), flags=_FLAGS))

    def __add__(self, other: Any) -> Any:
        return self._apply("fadd", self, other)

    def __mul__(self, other: Any) -> Any:
        return self._apply("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self._apply("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._apply("fsub", other, self)

    def __truediv__(self, other: Any) -> Any:
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply("fdiv", other, self)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.call("fabs")

    def __lt__(self, other: Any) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered("<", self.value, raw(other)))

    def __gt__(self, other: Any) -> Mask:
        return Mask(self.builder, self.builder.fcmp_ordered(">", self.value, raw(other)))

    def call(self, name: str, returns: Any = REALS) -> "Vector":
        """One of LLVM's own functions, such as sqrt."""
        kind = ir.FunctionType(returns, [REALS])
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return Vector(self.builder, self.builder.call(function, [self.value]))


def raw(x: Vector | float) -> Any:
    return x.value if isinstance(x, Vector) else REALS([float(x)] * WIDTH)


def where(mask: Mask, yes: Vector | float, no: Vector | float) -> Vector:
    return Vector(mask.builder, mask.builder.select(mask.value, raw(yes), raw(no)))


def total(counts: Vector, term: Callable[[Vector], Vector]) -> Vector:
    """term(0) + term(1) + ..., with its own number of terms in each lane."""
    builder = counts.builder
    running = cgutils.alloca_once(builder, REALS)
    builder.store(raw(0.0), running)
    most = builder.fptosi(counts.call("vector.reduce.fmax", ir.DoubleType()).value, ir.IntType(64))
    with cgutils.for_range(builder, most) as loop:
        index = Vector.spread(builder, builder.sitofp(loop.index, ir.DoubleType()))
        builder.store(raw(Vector(builder, builder.load(running)) + where(index < counts, term(index), 0.0)), running)
    return Vector(builder, builder.load(running))


def polynomial(x: Vector, coefficients: Sequence[Any]) -> Vector:
    """By Estrin's scheme, whose short chains keep the processor busy. The constant comes first."""
    terms = list(coefficients)
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _whole(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


def exponentials(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) and exp(x) - 1."""
    builder = x.builder
    shifted = x * (1 / math.log(2)) + _ROUNDER
    power = shifted - _ROUNDER
    r = x - power * _LOG2_HIGH - power * _LOG2_LOW
    rest = r + r * r * polynomial(r, [1 / math.factorial(k) for k in range(2, 14)])
    bits = builder.shl(builder.add(builder.bitcast(shifted.value, _INTEGERS), _whole(1023)), _whole(52))
    scale = Vector(builder, builder.bitcast(bits, REALS))
    low, high = x < -700.0, x > 709.0
    return (
        where(low, 0.0, where(high, math.inf, scale * rest + scale)),
        where(low, -1.0, where(high, math.inf, scale * rest + (scale - 1.0))),
    )


def exp(x: Vector) -> Vector:
    return exponentials(x)[0]


def log(x: Vector, less_one: Vector | None = None) -> Vector:
    """NaN unless x is positive and finite. `less_one` is x - 1, where that is known more exactly than x."""
    builder = x.builder
    bits = builder.bitcast(x.value, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _whole(int(np.float64(0.5**0.5).view(np.int64)))), _whole(52))
    f = Vector(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, _whole(52))), REALS)) - 1.0
    power = Vector(builder, builder.sitofp(builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH)), REALS))
    if less_one is not None:
        f = where(abs(power) < 0.5, less_one, f)
    s = f / (2.0 + f)
    value = power * math.log(2) + s * polynomial(s * s, [2 / (2 * k + 1) for k in range(10)])
    return where((x > 1e-307) & (x < math.inf), value, math.nan)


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
