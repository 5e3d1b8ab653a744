"""Vectors of eight rows. Each operation emits one vector instruction while Numba compiles.

The C library's exp and log take one number at a time, so they are written here as polynomials with no branches.
They are accurate to a few units in the last place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bayessel.likelihoods.copulas.simd.vectors import Function, Mask, Operation, State, Vector, polynomial, where

WIDTH = 8
REALS = ir.VectorType(ir.DoubleType(), WIDTH)
# Fused multiply-adds are welcome. Reordering is not: the formulas are arranged to avoid cancellation.
_FLAGS = ("contract",)
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
#: Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52


@dataclass(frozen=True)
class _LaneMask(Mask):
    builder: ir.IRBuilder
    value: ir.Value

    def __and__(self, other: Self) -> Self:
        return type(self)(self.builder, self.builder.and_(self.value, other.value))

    def in_any_lane(self) -> ir.Value:
        bits = ir.IntType(self.value.type.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(self.value, bits), bits(0))

    def select(self, yes: Vector | float, no: Vector | float) -> Vector:
        width = self.value.type.count
        return Lanes(self.builder, self.builder.select(self.value, raw(yes, width), raw(no, width)))

    def patch(self, function: Callable[..., Vector], arguments: State, otherwise: Vector) -> Vector:
        # A lane at a time, since all eight would cost several times as much as the one that usually needs it.
        builder, result = self.builder, _variable(self.builder, otherwise)
        with (
            builder.if_then(self.in_any_lane(), likely=False),
            cgutils.for_range(builder, ir.IntType(32)(WIDTH)) as lane,
            builder.if_then(builder.extract_element(self.value, lane.index)),
        ):
            alone = (Lanes.spread(builder, builder.extract_element(raw(x), lane.index), 1) for x in arguments)
            found = builder.extract_element(raw(function(*alone)), ir.IntType(32)(0))
            builder.store(builder.insert_element(builder.load(result), found, lane.index), result)
        return Lanes(builder, builder.load(result))


@dataclass(frozen=True)
class Lanes(Vector):
    builder: ir.IRBuilder
    value: ir.Value

    @classmethod
    def spread(cls, builder: ir.IRBuilder, scalar: ir.Value, width: int = WIDTH) -> Self:
        """One run-time number in every lane."""
        first = builder.insert_element(ir.VectorType(scalar.type, width)(ir.Undefined), scalar, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)([0] * width)))

    @property
    def _width(self) -> int:
        return self.value.type.count

    def combine(self, operation: Operation, left: Vector | float, right: Vector | float) -> Vector:
        emit = getattr(self.builder, f"f{operation}")
        return Lanes(self.builder, emit(raw(left, self._width), raw(right, self._width), flags=_FLAGS))

    def call(self, function: Function) -> Vector:
        if function == "neg":
            return Lanes(self.builder, self.builder.fneg(self.value))
        kind, name = self.value.type, f"llvm.{'fabs' if function == 'abs' else function}.v{self._width}f64"
        callee = cgutils.get_or_insert_function(self.builder.module, ir.FunctionType(kind, [kind]), name)
        return Lanes(self.builder, self.builder.call(callee, [self.value]))

    def __lt__(self, other: Vector | float) -> Mask:
        return _LaneMask(self.builder, self.builder.fcmp_ordered("<", self.value, raw(other, self._width)))

    def __gt__(self, other: Vector | float) -> Mask:
        return _LaneMask(self.builder, self.builder.fcmp_ordered(">", self.value, raw(other, self._width)))

    def is_nan(self) -> Mask:
        return _LaneMask(self.builder, self.builder.fcmp_unordered("!=", self.value, self.value))

    def filled(self, number: float) -> Vector:
        return Lanes(self.builder, raw(number, self._width))

    def exponentials(self) -> tuple[Vector, Vector]:
        builder, whole = self.builder, ir.VectorType(ir.IntType(64), self._width)
        shifted = self * (1 / math.log(2)) + _ROUNDER
        power = shifted - _ROUNDER
        r = self - power * _LOG2_HIGH - power * _LOG2_LOW
        rest = r + r * r * polynomial(r, [1 / math.factorial(k) for k in range(2, 14)])
        bits = builder.shl(builder.add(builder.bitcast(shifted.value, whole), whole(1023)), whole(52))
        scale = Lanes(builder, builder.bitcast(bits, self.value.type))
        return scale * rest + scale, scale * rest + (scale - 1.0)

    def log(self, less_one: Vector | None) -> Vector:
        builder, whole = self.builder, ir.VectorType(ir.IntType(64), self._width)
        bits = builder.bitcast(self.value, whole)
        exponent = builder.ashr(builder.sub(bits, whole(int(np.float64(0.5**0.5).view(np.int64)))), whole(52))
        f = Lanes(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, whole(52))), self.value.type)) - 1.0
        power = Lanes(
            builder,
            builder.sitofp(builder.trunc(exponent, ir.VectorType(ir.IntType(32), self._width)), self.value.type),
        )
        if less_one is not None:
            f = where(abs(power) < 0.5, less_one, f)
        s = f / (2.0 + f)
        return power * math.log(2) + s * polynomial(s * s, [2 / (2 * k + 1) for k in range(10)])

    def loop(self, going: Callable[..., Mask], step: Callable[..., State], state: State) -> State:
        builder, variables = self.builder, [_variable(self.builder, start) for start in state]
        test, body, done = (builder.append_basic_block(name) for name in ("test", "body", "done"))
        builder.branch(test)
        builder.position_at_end(test)
        state = tuple(Lanes(builder, builder.load(variable)) for variable in variables)
        mask = going(*state)
        assert isinstance(mask, _LaneMask)
        builder.cbranch(mask.in_any_lane(), body, done)
        builder.position_at_end(body)
        for variable, value in zip(variables, step(*state), strict=True):
            builder.store(raw(value), variable)
        builder.branch(test)
        builder.position_at_end(done)
        return state


def raw(x: Vector | float, width: int = WIDTH) -> ir.Value:
    """A vector's value, or a constant in so many lanes."""
    if isinstance(x, Lanes):
        return x.value
    assert not isinstance(x, Vector)
    return ir.VectorType(ir.DoubleType(), width)([float(x)] * width)


def _variable(builder: ir.IRBuilder, start: Vector) -> ir.Value:
    place = cgutils.alloca_once(builder, raw(start).type)
    builder.store(raw(start), place)
    return place
