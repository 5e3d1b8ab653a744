"""A program of look-ups as a PyTensor Op with its own gradient, native under Numba."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from numba.core import types
from numba.core.dispatcher import Dispatcher
from pytensor.graph import Apply, Variable

from bayessel import native
from bayessel.algebra import lookups
from bayessel.algebra.lookups import Program, backwards, forwards
from bayessel.compiling import disk_cached, once, source_hash
from bayessel.native import VECTOR, FirstInputOp
from bayessel.tracing import TracedOp

LOOKUPS_HASH = source_hash([__file__, lookups.__file__, native.__file__])
#: The types of a program's steps, indices and numbers.
PROGRAM = (types.Array(types.int64, 2, "C", readonly=True), types.Array(types.uint32, 1, "C", readonly=True), VECTOR)


@once
def _predictors(transposed: bool) -> Dispatcher:
    def run(values: np.ndarray, steps: np.ndarray, indices: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        width, outputs, buffer = steps[-1, 0], steps[-1, 1], np.zeros(steps[-1, 2])
        if len(values) != (outputs if transposed else width):
            raise ValueError("The coefficients do not fit the design.")
        for i in range(len(values)):
            buffer[i + (width if transposed else 0)] = values[i]
        if transposed:
            backwards(steps, indices, numbers, buffer)
            return buffer[:width].copy()
        forwards(steps, indices, numbers, buffer)
        return buffer[width : width + outputs].copy()

    name = f"predictors_{transposed}_{LOOKUPS_HASH}"
    return disk_cached((VECTOR, *PROGRAM), name=name, fastmath={"reassoc"}, error_model="numpy", nogil=True)(run)


class Predictors(FirstInputOp, TracedOp):
    """(coefficients, steps, indices, numbers) to the predictors of a `lookups.Program`, end to end."""

    __props__ = ("transposed",)
    version = LOOKUPS_HASH

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def function(self) -> Dispatcher:
        return _predictors(self.transposed)

    def traced(self, node: Apply) -> Callable[..., object]:
        from bayessel.algebra.traced_lookups import predictors

        run = predictors(Program(*map(self._fixed, node.inputs[1:])), self.transposed)
        return lambda values, *_: run(values)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector()])

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        return self._only_first(inputs, cotangents, Predictors(not self.transposed)(cotangents[0], *inputs[1:]))
