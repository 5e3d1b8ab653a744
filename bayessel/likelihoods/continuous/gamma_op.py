"""The gamma's tail as a PyTensor Op. PyTensor's own gradient in the shape is slow, and has no tail beyond 1e-308."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from numba.core import types
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from bayessel.compiling import disk_cached, once, source_hash
from bayessel.likelihoods.continuous.gamma import gamma_terms
from bayessel.native import VECTOR, FirstInputOp
from bayessel.tracing import TracedOp

_HASH = source_hash([__file__, Path(__file__).with_name("gamma.py")])
#: Where each element of the Hessian stands among the five derivatives.
_HESSIAN = np.array([[2, 3], [3, 4]])


@once
def _function(order: int) -> Dispatcher:
    stop = 3 * order

    def run(eta: np.ndarray, log_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = gamma_terms(log_values, eta[:, 0].copy(), eta[:, 1].copy(), True)
        return found[:, 1, 0].copy(), found[:, 1, 1:stop].copy()

    matrix = types.Array(types.float64, 2, "C", readonly=True)
    return disk_cached((matrix, VECTOR), name=f"gamma_tail_{order}_{_HASH}", nogil=True)(run)


class GammaTail(FirstInputOp, TracedOp):
    """(predictors of shape (rows, 2), log values) to the log odds of a higher value, and its derivatives."""

    __props__ = ("order",)
    version = _HASH

    def __init__(self, order: int = 1) -> None:
        self.order = order

    def function(self) -> Dispatcher:
        return _function(self.order)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, [pt.as_tensor(value).astype("float64") for value in inputs], [pt.dvector(), pt.dmatrix()])

    def infer_shape(self, node: Apply, shapes: list[tuple[Variable, ...]]) -> list[tuple[Variable | int, ...]]:
        return [shapes[1], (shapes[1][0], 3 * self.order - 1)]

    def pullback(  # type: ignore[override]
        self, inputs: list[TensorVariable], outputs: list[TensorVariable], cotangents: list[TensorVariable]
    ) -> list[Variable]:
        of_value, of_slopes = (None if isinstance(part.type, DisconnectedType) else part for part in cotangents)
        gradient = 0.0 if of_value is None else of_value[:, None] * outputs[1][:, :2]
        if of_slopes is None or self.order == 2:
            return self._only_first(inputs, cotangents, gradient)
        hessian = GammaTail(2).outputs_of(*inputs)[1][:, _HESSIAN]
        return self._only_first(inputs, cotangents[:1], gradient + (hessian * of_slopes[:, None, :]).sum(axis=2))

    def traced(self, node: Apply) -> Callable[..., object]:
        """JAX calls the compiled function back, so the sums are written once."""
        import jax

        def call(eta: jax.Array, log_values: jax.Array) -> tuple[jax.Array, jax.Array]:
            shapes = [(len(eta),), (len(eta), 3 * self.order - 1)]
            results = tuple(jax.ShapeDtypeStruct(shape, eta.dtype) for shape in shapes)

            def compiled(*arrays: jax.Array) -> tuple[np.ndarray, np.ndarray]:
                return self.function()(*map(np.ascontiguousarray, arrays))

            return jax.pure_callback(compiled, results, eta, log_values, vmap_method="sequential")

        def forwards(eta: jax.Array, log_values: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
            found = call(eta, log_values)
            return found, found[1][:, :2]

        run = jax.custom_vjp(call)
        run.defvjp(forwards, lambda slopes, cotangents: (cotangents[0][:, None] * slopes, None))
        return run


def log_odds_above(values: TensorVariable, location: TensorVariable, log_scale: TensorVariable) -> TensorVariable:
    values, location, log_scale = pt.broadcast_arrays(values, location, log_scale)
    eta = pt.stack([location.ravel(), log_scale.ravel()], axis=1)
    return GammaTail().outputs_of(eta, pt.log(values).ravel())[0].reshape(values.shape)
