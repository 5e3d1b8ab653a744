"""Vectors as JAX arrays, so that JAX can trace the formulas that Numba compiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from bayessel.likelihoods.copulas.simd.vectors import Function, Mask, Operation, State, Vector

#: The rows that `patch` takes at a time. Arrays have fixed sizes, so it cannot take just those that need it.
_BATCH = 64
#: Within this of one, a number's distance from one says more about its log than the number does.
_NEAR_ONE = 0.4

type _Arrays = tuple[jax.Array, ...]


@dataclass(frozen=True)
class _RowMask(Mask):
    value: jax.Array

    def __and__(self, other: Self) -> Self:
        return type(self)(self.value & other.value)

    def select(self, yes: Vector | float, no: Vector | float) -> Vector:
        return Rows(jnp.where(self.value, raw(yes), raw(no)))

    def patch(self, function: Callable[..., Vector], arguments: State, otherwise: Vector) -> Vector:
        def some_rows(state: _Arrays) -> _Arrays:
            waiting, result = state
            # Places past the end fill the batch. They read as NaN, and what is written to them is dropped.
            (rows,) = jnp.nonzero(waiting, size=_BATCH, fill_value=len(waiting))
            found = function(*(Rows(array(x).at[rows].get(mode="fill", fill_value=jnp.nan)) for x in arguments))
            return waiting.at[rows].set(False, mode="drop"), result.at[rows].set(array(found), mode="drop")

        start: _Arrays = self.value, array(otherwise)
        return Rows(lax.while_loop(lambda state: state[0].any(), some_rows, start)[1])


@dataclass(frozen=True)
class Rows(Vector):
    value: jax.Array

    def combine(self, operation: Operation, left: Vector | float, right: Vector | float) -> Vector:
        return Rows(getattr(lax, operation)(raw(left), raw(right)))

    def call(self, function: Function) -> Vector:
        return Rows(getattr(lax, function)(self.value))

    def __lt__(self, other: Vector | float) -> Mask:
        return _RowMask(lax.lt(self.value, raw(other)))

    def __gt__(self, other: Vector | float) -> Mask:
        return _RowMask(lax.gt(self.value, raw(other)))

    def is_nan(self) -> Mask:
        return _RowMask(jnp.isnan(self.value))

    def filled(self, number: float) -> Vector:
        return Rows(jnp.full_like(self.value, number))

    def exponentials(self) -> tuple[Vector, Vector]:
        return Rows(lax.exp(self.value)), Rows(lax.expm1(self.value))

    def log(self, less_one: Vector | None) -> Vector:
        plain = Rows(lax.log(self.value))
        return plain if less_one is None else (abs(less_one) < _NEAR_ONE).select(Rows(lax.log1p(raw(less_one))), plain)

    def loop(self, going: Callable[..., Mask], step: Callable[..., State], state: State) -> State:
        def in_any_row(arrays: _Arrays) -> jax.Array:
            mask = going(*map(Rows, arrays))
            assert isinstance(mask, _RowMask)
            return mask.value.any()

        def advance(arrays: _Arrays) -> _Arrays:
            return tuple(map(array, step(*map(Rows, arrays))))

        return tuple(map(Rows, lax.while_loop(in_any_row, advance, tuple(map(array, state)))))


def array(x: Vector) -> jax.Array:
    assert isinstance(x, Rows)
    return x.value


def raw(x: Vector | float) -> jax.Array | float:
    return array(x) if isinstance(x, Vector) else float(x)
