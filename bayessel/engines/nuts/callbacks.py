"""The C functions through which nutpie calls a compiled density, with no Python in between.

nutpie's own wrappers copy the whole density into themselves, which takes seconds in every process. These call it by its
address, and take milliseconds to make.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.runtime.context import NRTContext

_STATUS, _WORD, _REAL = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_REALS, _WORDS = _REAL.as_pointer(), _WORD.as_pointer()
#: nutpie counts a positive status as a divergence, and goes on.
_SUCCESS, _FAILURE = _STATUS(0), _STATUS(1)


@dataclass(frozen=True, eq=False)
class Callback:
    address: int
    #: Owns the machine code.
    library: object


def argument_table(point: np.ndarray, variables: Sequence[np.ndarray], data: Sequence[np.ndarray]) -> np.ndarray:
    """Numba's record of each array, end to end. The `variables` are views of `point`, and are placed relative to it.

    The records name no owner, so chains count no references to what they share, and the caller must keep `data` alive.
    """
    origins = [point.ctypes.data] * len(variables) + [0] * len(data)
    records = [
        (0, 0, array.size, array.itemsize, array.ctypes.data - origin, *array.shape, *array.strides)
        for array, origin in zip([*variables, *data], origins, strict=True)
    ]
    return np.concatenate(records, dtype=np.int64)


def callbacks(density: Any, variables: int) -> tuple[Callback, Callback]:
    """nutpie's `logp` and `expand`.

    `density` is Numba's `CompileResult` of a function from so many variables, then data, to a log density and gradient.
    """
    names = [f"bayessel_{role}_{uuid4().hex}" for role in ("logp", "expand")]
    with global_compiler_lock:
        library = density.target_context.codegen().create_library("callbacks")
        module = library.create_ir_module("callbacks")
        _emit_logp(module, names[0], density, variables)
        _emit_expand(module, names[1])
        library.add_ir_module(module)
        library.add_linking_library(rtsys.library)
        logp, expand = (Callback(library.get_pointer_to_function(name), library) for name in names)
    return logp, expand


def _begin(module: ir.Module, name: str, *arguments: ir.Type) -> ir.IRBuilder:
    return ir.IRBuilder(ir.Function(module, ir.FunctionType(_STATUS, arguments), name).append_basic_block())


def _emit_logp(module: ir.Module, name: str, density: Any, variables: int) -> None:
    """int logp(size, point, gradient, log density, `argument_table`), which fills the third and fourth."""
    context, signature = density.target_context, density.signature
    builder = _begin(module, name, _WORD, _REALS, _REALS, _REALS, _WORDS)
    size, point, gradient, logp, table = builder.function.args
    arguments, starred = [], isinstance(signature.args[0], types.BaseTuple)
    for i, kind in enumerate(signature.args[0] if starred else signature.args):
        record = builder.bitcast(table, context.get_value_type(kind).as_pointer())
        array = builder.load(record)
        if i < variables:
            at = context.data_model_manager[kind].get_field_position("data")
            offset = builder.extract_value(array, at)
            data = cgutils.pointer_add(builder, point, builder.ptrtoint(offset, _WORD), offset.type)
            array = builder.insert_value(array, data, at)
        arguments.append(array)
        table = builder.gep(record, [_WORD(1)])

    address = _WORD(density.library.get_pointer_to_function(density.fndesc.llvm_func_name))
    callee = builder.inttoptr(
        address, context.call_conv.get_function_type(signature.return_type, signature.args).as_pointer()
    )
    arguments = [context.make_tuple(builder, signature.args[0], arguments)] if starred else arguments
    status, found = context.call_conv.call_function(builder, callee, signature.return_type, signature.args, arguments)
    with builder.if_then(status.is_error):
        builder.ret(_FAILURE)

    values, slopes = (
        context.make_array(signature.return_type[i])(context, builder, builder.extract_value(found, i)) for i in (0, 1)
    )
    value = builder.load(values.data)
    builder.store(value, logp)
    with cgutils.for_range(builder, size) as loop:
        slope = cgutils.get_item_pointer(context, builder, signature.return_type[1], slopes, [loop.index])
        builder.store(builder.load(slope), builder.gep(gradient, [loop.index]))
    NRTContext(context, enabled=True).decref(builder, signature.return_type, found)
    finite = builder.fcmp_ordered("==", builder.fsub(value, value), _REAL(0))
    builder.ret(builder.select(finite, _SUCCESS, _FAILURE))


def _emit_expand(module: ir.Module, name: str) -> None:
    """int expand(size, size of a draw, point, draw, `argument_table`). The draw that is stored is the point itself."""
    builder = _begin(module, name, _WORD, _WORD, _REALS, _REALS, _WORDS)
    size, _, point, draw, _ = builder.function.args
    cgutils.memcpy(builder, draw, point, size)
    builder.ret(_SUCCESS)
