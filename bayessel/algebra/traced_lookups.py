"""A program of look-ups on JAX arrays."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bayessel.algebra.lookups import DENSE, GATHER, THREE, Program


def _forwards(program: Program, coefficients: jax.Array) -> jax.Array:
    """No step reads a predictor, so they are kept out of the buffer. It is then small, and cheap to copy."""
    width, outputs, size = program.steps[-1, :3].tolist()
    buffer, predictors = jnp.pad(coefficients, (0, size - width - outputs)), jnp.zeros(outputs)

    def place[T: (int, np.ndarray)](position: T) -> T:
        return position - outputs * (position >= width)

    for kind, source, target, length, count, at in program.steps[:-1].tolist():
        if kind == DENSE:
            table = program.numbers[at : at + count * length].reshape(count, length)
            term = buffer[place(source) : place(source) + count] @ table
        elif kind == THREE:
            first, second, third = place(program.indices[count : count + 3 * length].astype(int)).reshape(-1, 3).T
            term = buffer[first] + buffer[second] + buffer[third]
        else:
            term = buffer[place(source) + program.indices[count : count + length].astype(int)]
            term = term if kind == GATHER else term * program.numbers[at : at + length]
        if width <= target < width + outputs:
            predictors += _padded(term, target - width, outputs)
        else:
            buffer += _padded(term, place(target), len(buffer))
    return predictors


def _padded(term: jax.Array, start: int, size: int) -> jax.Array:
    return jnp.pad(term, (start, size - start - len(term)))


def predictors(program: Program, transposed: bool) -> Callable[[jax.Array], jax.Array]:
    """The function from coefficients to predictors, or its transpose."""
    forwards, coefficients = partial(_forwards, program), jnp.zeros(program.steps[-1, 0])
    return jax.jit((lambda slopes: jax.vjp(forwards, coefficients)[1](slopes)[0]) if transposed else forwards)
