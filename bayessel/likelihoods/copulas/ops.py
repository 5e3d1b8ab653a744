"""The likelihood as PyTensor Ops with their own gradients, native under Numba.

`Pointwise` makes a graph with a log-likelihood a row, from the look-ups' `Predictors`. `Total` does the work of both,
and of their gradients, in one pass; the sampler uses it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.core import types
from numba.core.compiler_lock import global_compiler_lock
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from bayessel.algebra.lookup_op import LOOKUPS_HASH, PROGRAM
from bayessel.algebra.lookups import backwards, forwards
from bayessel.compiling import once
from bayessel.likelihoods.copulas.kernel import MATRIX, PLAN, SOURCE_HASH, compiled, kernel
from bayessel.likelihoods.copulas.simd.instructions import WIDTH
from bayessel.likelihoods.copulas.stages import HESSIAN, OUTPUTS
from bayessel.native import VECTOR, FirstInputOp, linked
from bayessel.tracing import TracedOp


def _cached(function: Any, name: str, arguments: tuple[Any, ...]) -> Any:
    return compiled(function, f"{name}_{LOOKUPS_HASH}", arguments, fastmath={"reassoc"})


class _Native(FirstInputOp):
    version = f"{SOURCE_HASH}_{LOOKUPS_HASH}"


#: The kernel that the function being compiled calls. Numba cannot cache a closure over another compiled function.
_kernel: Any = None


def _with_kernel(family: str, order: int, function: Any, name: str, arguments: tuple[Any, ...]) -> Any:
    global _kernel
    # Held from the assignment to the end of compiling, or another thread's kernel could be compiled in and cached.
    with global_compiler_lock:
        _kernel = linked(kernel(family, order), f"kernel_{family}_{order}_{_Native.version}")
        return _cached(function, f"{name}_{family}_{order}", arguments)


@once
def _pointwise(family: str, order: int) -> Any:
    count = OUTPUTS[order] - 1

    def run(eta: np.ndarray, codes: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, plan = len(codes), events.copy()
        if eta.shape != (rows, 3):
            raise ValueError("There must be three predictors a row.")
        place, laid_out, at = np.full(rows, -1), np.zeros((3, rows + WIDTH * len(plan))), 0
        for event in range(len(plan)):
            plan[event, 0] = at
            for i in range(rows):
                if codes[i] == event:
                    place[i], at = at, at + 1
                    for j in range(3):
                        laid_out[j, at - 1] = eta[i, j]
            at += -at % WIDTH
            plan[event, 1] = at
        out, value, slopes = np.empty((count + 1, laid_out.shape[1])), np.full(rows, -np.inf), np.zeros((rows, count))
        _kernel((laid_out, plan, out))
        for i in range(rows):
            if place[i] >= 0:
                value[i] = out[0, place[i]]
                for j in range(count):
                    slopes[i, j] = out[1 + j, place[i]]
        return value, slopes

    return _with_kernel(
        family, order, run, "pointwise", (MATRIX, types.Array(types.int64, 1, "C", readonly=True), PLAN)
    )


class Pointwise(_Native, TracedOp):
    """(eta of shape (rows, 3), each row's event, the events' plan) to log-probabilities and their derivatives.

    These are the three slopes, and for `order` 2 the Hessian's upper triangle after them.
    """

    __props__ = ("family", "order")

    def __init__(self, family: str, order: int = 1) -> None:
        self.family, self.order = family, order

    def function(self) -> Any:
        return _pointwise(self.family, self.order)

    def traced(self, node: Apply) -> Callable[..., object]:
        from bayessel.likelihoods.copulas.traced import pointwise

        run = pointwise(self.family, self.order, tuple(map(tuple, self._fixed(node.inputs[2]).tolist())))
        return lambda eta, codes, _: run(eta, codes)

    def make_node(self, eta: Any, codes: Any, events: Any) -> Apply:  # type: ignore[override]
        inputs = [pt.as_tensor(eta).astype("float64"), pt.as_tensor(codes).astype("int64"), pt.as_tensor(events)]
        return Apply(self, inputs, [pt.dvector(), pt.dmatrix()])

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [shapes[1], (shapes[0][0], OUTPUTS[self.order] - 1)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        of_value, of_slopes = (None if isinstance(part.type, DisconnectedType) else part for part in cotangents)
        gradient = 0.0 if of_value is None else of_value[:, None] * outputs[1][:, :3]
        if of_slopes is None or self.order == 2:
            return self._only_first(inputs, cotangents, gradient)
        hessian = Pointwise(self.family, 2).outputs_of(*inputs)[1][:, HESSIAN]
        return self._only_first(inputs, cotangents[:1], gradient + (hessian * of_slopes[:, None, :]).sum(axis=2))


@once
def _total(family: str) -> Any:
    def run(
        coefficients: np.ndarray,
        steps: np.ndarray,
        indices: np.ndarray,
        numbers: np.ndarray,
        plan: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        width, rows = steps[-1, 0], len(weights)
        # The slopes overwrite the predictors, and the values what stands before them, which keeps all in the cache.
        memory, total = np.zeros(rows + steps[-1, 2]), 0.0
        buffer, out = memory[rows:], memory[width : width + 4 * rows].reshape((4, rows))
        for i in range(width):
            buffer[i] = coefficients[i]
        forwards(steps, indices, numbers, buffer)
        _kernel((buffer[width : width + 3 * rows].reshape((3, rows)), plan, out))
        for i in range(rows):
            total += out[0, i] * weights[i]
        for j in range(1, 4):
            for i in range(rows):
                out[j, i] *= weights[i]
        buffer[:width] = 0.0
        buffer[width + 3 * rows :] = 0.0
        backwards(steps, indices, numbers, buffer)
        return np.asarray(total), buffer[:width].copy()

    return _with_kernel(family, 1, run, "total", (VECTOR, *PROGRAM, PLAN, VECTOR))


class Total(_Native):
    """(coefficients, steps, indices, numbers, plan, weights) to the weighted log-likelihood and its gradient."""

    __props__ = ("family",)

    def __init__(self, family: str) -> None:
        self.family = family

    def function(self) -> Any:
        return _total(self.family)

    def make_node(self, *inputs: Any) -> Apply:
        inputs = tuple(pt.as_tensor(value) for value in inputs)
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        return [(), shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return self._only_first(inputs, cotangents, cotangents[0] * outputs[1])
