"""A PyMC graph's log density and its gradient, as machine code that is compiled once for each structure.

PyTensor keeps that code on disk, so a later process only loads it. The sampler's own wrappers for a PyMC graph cannot
be kept, and would be compiled again in every process.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod
from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Variable, rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.linker import NumbaLinker

import bayessel.compiling  # noqa: F401 (makes PyTensor's cache survive damage and a full disk)

#: Guards `_compiled`, and PyTensor, which changes its global settings while it compiles. Sampling does not hold it.
compiling = threading.RLock()
_KEPT = 12


class _WithoutGil(NumbaLinker):
    """Its functions release the interpreter's lock, so that chains run at the same time."""

    def jit_compile(self, fn_and_cache: tuple[Dispatcher, str | None]) -> Callable[..., object]:  # type: ignore[override]
        function, key = fn_and_cache
        return numba_njit(function.py_func, final_function=True, cache=key is not None, nogil=True)


@dataclass(frozen=True, eq=False)
class _Code:
    #: From the free variables, then the data, to the log density and its gradient.
    function: Dispatcher
    #: The positions, among the graph's run-time data, of those that the function reads.
    reads: list[int]


_compiled: OrderedDict[str, _Code] = OrderedDict()


class Density:
    """A function of one vector, which holds a graph's free variables end to end on their unconstrained scales.

    With `reuse`, a graph that differs from an earlier one only in its run-time data gets that one's code. It is not for
    a graph that a user built, whose Ops may differ in ways that a digest cannot see.
    """

    def __init__(self, graph: pm.Model, reuse: bool = True) -> None:
        with compiling:
            self.shapes = _shapes(graph)
            edges = [0, *accumulate(map(prod, self.shapes))]
            self.size, self._spans = edges[-1], [slice(*ends) for ends in pairwise(edges)]
            logp = pt.as_tensor(graph.logp())
            data = [value for value in graph_inputs([logp]) if isinstance(value, SharedVariable)]
            code = _reused(graph, logp, data) if reuse else _compile(graph, logp, data)
            self._function, self._data = code.function, [_copy(data[i]) for i in code.reads]
            #: The latest error that a call met, which explains a density that is nowhere finite.
            self.error: Exception | None = None
            # Numba compiles at the first call, which must not be left to the chains' threads.
            self(np.zeros(self.size))
        if isinstance(self.error, NumbaError):
            raise self.error

    def variables(self, point: np.ndarray) -> list[np.ndarray]:
        """The free variables' values, in the graph's order."""
        return [point[span].reshape(shape) for span, shape in zip(self._spans, self.shapes, strict=True)]

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Where the graph cannot be evaluated the density is NaN, which NUTS counts as a divergence."""
        try:
            found = self._function(*self.variables(point), *self._data)
        except Exception as error:
            self.error = error
            return np.nan, np.zeros(self.size)
        return float(found[0]), found[1]


def _shapes(graph: pm.Model) -> list[tuple[int, ...]]:
    shapes = [value.type.shape for value in graph.value_vars]
    if any(None in shape for shape in shapes):
        point = graph.initial_point(0)
        return [np.shape(point[value.name]) for value in graph.value_vars]
    return shapes


def _copy(data: SharedVariable) -> object:
    """A copy, so that a change during sampling has no effect, and contiguous, so that one signature serves."""
    value = data.get_value()
    return np.asarray(value, order="C") if isinstance(value, np.ndarray) else value


def _compile(graph: pm.Model, logp: Variable, data: list[SharedVariable]) -> _Code:
    rewrites = ["canonicalize", "stabilize", *([] if graph.check_bounds else ["local_remove_check_parameter"])]
    free = graph.value_vars
    stable = cast("Variable", rewrite_graph(logp, include=rewrites))
    slopes = cast("list[Variable]", pt.grad(stable, free, disconnected_inputs="ignore"))
    gradient = pt.concatenate([pt.as_tensor(slope, allow_xtensor_conversion=True).ravel() for slope in slopes])
    mode = Mode(_WithoutGil(), get_mode("NUMBA").provided_optimizer)
    with graph:
        function = pm.compile(free, [stable, gradient.astype("float64")], mode=mode, on_unused_input="ignore")
    return _Code(function.vm.jit_fn, [data.index(value) for value in function.get_shared()])


def _reused(graph: pm.Model, logp: Variable, data: list[SharedVariable]) -> _Code:
    key = _fingerprint([logp, *graph.value_vars, *data])
    if key not in _compiled:
        _compiled[key] = _compile(graph, logp, data)
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    return _compiled[key]


def _fingerprint(outputs: Sequence[Variable]) -> str:
    """A digest of all that compiling fixes: operations, constants, types and the order of the inputs."""
    digest, seen = hashlib.sha256(), dict[Variable, int]()
    for node in io_toposort(list(graph_inputs(outputs)), outputs):
        for value in node.inputs:
            if value not in seen:
                seen[value] = len(seen)
                data = value.data if isinstance(value, Constant) else None
                content = (data.shape, data.tobytes()) if isinstance(data, np.ndarray) else data
                digest.update(repr((value.name, str(value.type), content)).encode())
        properties = [str(getattr(node.op, name)) for name in getattr(node.op, "__props__", ())]
        digest.update(repr((str(node.op), properties, [seen[value] for value in node.inputs])).encode())
        if inner := getattr(node.op, "inner_outputs", None):
            digest.update(_fingerprint(list(inner)).encode())
        seen.update({value: len(seen) + i for i, value in enumerate(node.outputs)})
    digest.update(repr([seen.get(value, (value.name, str(value.type))) for value in outputs]).encode())
    return digest.hexdigest()
