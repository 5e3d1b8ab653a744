"""PyTensor Ops whose work is one function that Numba has compiled beforehand, whatever graph they are in."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from llvmlite import binding
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from bayessel.compiling import source_hash

VECTOR = types.Array(types.float64, 1, "C", readonly=True)
_OWN_HASH = source_hash([__file__])


class NativeOp(Op):
    """Its function has one signature, of contiguous arrays."""

    __props__: tuple[str, ...] = ()
    #: A digest of the function's source. PyTensor's cache on disk would otherwise outlive a change to it.
    version: ClassVar[str]

    def function(self) -> Dispatcher:
        raise NotImplementedError

    def outputs_of(self, *inputs: object) -> list[TensorVariable]:
        return [pt.as_tensor(output) for output in self.make_node(*inputs).outputs]  # type: ignore[arg-type]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        found = self.function()(*map(np.ascontiguousarray, inputs))
        for output, value in zip(outputs, found if len(outputs) > 1 else [found], strict=True):
            output[0] = value


class FirstInputOp(NativeOp):
    """An Op whose first input alone is differentiable."""

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[i == 0] * len(node.outputs) for i in range(len(node.inputs))]

    def _only_first(self, inputs: Any, cotangents: Any, gradient: Any) -> list[Any]:
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            gradient = grad_not_implemented(self, 0, inputs[0], "Derivatives of this order are not available.")
        return [gradient, *(DisconnectedType()() for _ in inputs[1:])]


def linked(function: Dispatcher, name: str) -> Callable[[tuple[np.ndarray, ...]], Any]:
    """A stand-in that calls a compiled function by its address, which is looked up by `name` when the caller loads.

    Otherwise Numba would copy the function into each caller and optimise it all over again.
    """
    result: Any = next(iter(function.overloads.values()))
    symbol, wanted = f"bayessel_{name}", result.signature
    with global_compiler_lock:
        binding.add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))

    @intrinsic
    def call(_: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), arguments, wanted.args, strict=True)
            kind = context.call_conv.get_function_type(wanted.return_type, wanted.args)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            cast = [context.cast(builder, *value) for value in given]
            status, found = context.call_conv.call_function(builder, callee, wanted.return_type, wanted.args, cast)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return found

        return wanted.return_type(arguments), emit

    return call  # type: ignore[return-value]


@register_funcify_and_cache_key(NativeOp)
def _lower(op: NativeOp, node: Apply, **_: object) -> tuple[Callable[..., object], str]:
    key = "_".join([type(op).__name__, *(str(getattr(op, field)) for field in op.__props__), op.version, _OWN_HASH])
    # Numba needs each argument by name, so the function is written out for their number.
    names = [f"array{i}" for i in range(len(node.inputs))]
    source = f"def native({', '.join(names)}): return call(({''.join(f'contiguous({name}), ' for name in names)}))"
    known = {"call": linked(op.function(), key), "contiguous": np.ascontiguousarray}
    return numba_njit(compile_numba_function_src(source, "native", globals() | known)), key
