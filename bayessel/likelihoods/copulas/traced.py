"""The kernel's stages on JAX arrays. Derivatives come from the dual numbers, so JAX never differentiates a formula.

JAX's own reverse pass would multiply a branch that is not taken by zero, which gives NaN wherever that overflows.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero

from bayessel.likelihoods.copulas.families import BEYOND, BOTH, FIRST, MARGIN, NEITHER, WITHIN
from bayessel.likelihoods.copulas.simd.jax_arrays import Rows, raw
from bayessel.likelihoods.copulas.simd.vectors import Vector, where
from bayessel.likelihoods.copulas.stages import (
    ETA,
    FIELDS,
    HESSIAN,
    OUTPUTS,
    Fields,
    cell_stage,
    conditional_stage,
    margin_stage,
    quadrature_stage,
)
from bayessel.terms.links import LINKS

#: The rows of a `families.plan`, in a form that can be hashed.
type Plan = tuple[tuple[int, ...], ...]
type _Pair = tuple[jax.Array, jax.Array]

_CELLS = {BOTH: "both", FIRST: "first", NEITHER: "neither"}


def _margin_alone(order: int, scratch: Fields, swap: Vector) -> Fields:
    """The outputs of a row that needs only its first margin. With `swap`, that is of the second predictor."""
    found = dict.fromkeys(range(OUTPUTS[order]), 0.0) | {0: scratch[0]}
    for field, (first, second) in enumerate([(1, 2), (4, 7)][:order], 1):
        found |= {first: where(swap > 0, 0.0, scratch[field]), second: where(swap > 0, scratch[field], 0.0)}
    return found


@partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(family: str, order: int, plan: Plan, eta: jax.Array, codes: jax.Array) -> _Pair:
    """Rows cannot be sorted into segments of unknown length, so each computes every cell that the plan has."""
    if eta.shape != (len(codes), 3):
        raise ValueError("There must be three predictors a row.")

    def setting(column: int) -> Vector:
        values = np.array(plan, dtype=float)[:, column]
        # Where the events agree, the compiler can drop what none of them uses.
        return Rows(jnp.asarray(values)[codes] if np.ptp(values) else jnp.full(len(codes), values[0]))

    cell, swap, sign, *flips = map(setting, (2, 3, 4, 7, 8))
    links, cells = [list(LINKS)[link] for link in plan[0][5:7]], {event[2] for event in plan}
    first, second = (
        margin_stage(links[i], family, order, {0: Rows(eta[:, i])}.__getitem__, flips[i], sign.filled(1.0))
        for i in range(2)
    )
    # A row that needs one margin is put at independence, where the Gaussian's integral costs least.
    scratch: Fields = {ETA: where(cell > MARGIN, Rows(eta[:, 2]), 0.0)}
    for field in first:
        scratch[field] = where(swap > 0, second[field], first[field])
        scratch[FIELDS + field] = where(swap > 0, first[field], second[field])

    def read(field: int) -> Vector:
        found = scratch.get(field, 0.0)
        return found if isinstance(found, Vector) else sign.filled(found)

    if family == "gaussian":
        scratch |= quadrature_stage(family, order, read, swap, sign)
    outputs = [jnp.full(len(codes), -jnp.inf), *[jnp.zeros(len(codes))] * (OUTPUTS[order] - 1)]
    for kind in sorted(cells):
        if kind == MARGIN:
            found = _margin_alone(order, scratch, swap)
        elif kind in (WITHIN, BEYOND):
            found = conditional_stage(family, order, read, sign.filled(float(kind == BEYOND)), sign.filled(1.0))
        else:
            found = cell_stage(_CELLS[kind], family, order, read, swap, sign)
        chosen = (raw(cell) == kind) & (codes >= 0) & (codes < len(plan))
        outputs = [jnp.where(chosen, raw(found[row]), otherwise) for row, otherwise in enumerate(outputs)]
    return outputs[0], jnp.stack(outputs[1:], axis=1)


@cache
def pointwise(family: str, order: int, plan: Plan) -> Callable[[jax.Array, jax.Array], _Pair]:
    """From eta of shape (rows, 3) and each row's event to log-probabilities and their derivatives, as `Pointwise`."""

    @jax.custom_vjp
    def run(eta: jax.Array, codes: jax.Array) -> _Pair:
        return _evaluate(family, order, plan, eta, codes)

    def forwards(eta: CustomVJPPrimal, codes: CustomVJPPrimal) -> tuple[_Pair, tuple[jax.Array, ...]]:
        value, slopes = run(eta.value, codes.value)
        return (value, slopes), (eta.value, codes.value, slopes[:, :3])

    def backwards(kept: tuple[jax.Array, ...], cotangents: _Pair) -> tuple[jax.Array, None]:
        (eta, codes, slopes), (of_value, of_slopes) = kept, cotangents
        gradient = jnp.zeros_like(eta) if isinstance(of_value, SymbolicZero) else of_value[:, None] * slopes
        # The Hessian is traced and compiled only for a graph that uses the slopes.
        if isinstance(of_slopes, SymbolicZero):
            return gradient, None
        if order == 2:
            raise NotImplementedError("Derivatives of this order are not available.")
        hessian = pointwise(family, 2, plan)(eta, codes)[1][:, HESSIAN]
        return gradient + (hessian * of_slopes[:, None, :]).sum(axis=2), None

    run.defvjp(forwards, backwards, symbolic_zeros=True)
    return run
