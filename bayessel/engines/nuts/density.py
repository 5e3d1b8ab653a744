"""A PyMC graph's log density and its gradient, as machine code that is compiled once for each structure.

PyTensor keeps that code on disk, so a later process only loads it.
"""

import hashlib
import inspect
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from math import prod
from typing import cast

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, clone_replace, rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, io_toposort
from pytensor.sparse import SparseTensorType

import bayessel.compiling  # noqa: F401 (makes PyTensor's cache survive damage and a full disk)
from bayessel.engines.nuts.callbacks import Callback, argument_table, callbacks

#: Guards `_compiled`, and PyTensor, which changes its global settings while it compiles. Sampling does not hold it.
compiling = threading.RLock()
_KEPT = 12


@dataclass(frozen=True, eq=False)
class _Code:
    #: From the free variables, then the data, to the log density and its gradient.
    function: Dispatcher
    #: The positions, among the graph's run-time data, of those that the function reads.
    reads: list[int]
    #: For each signature of the function.
    callbacks: dict[object, tuple[Callback, Callback]] = field(default_factory=dict)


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
            variables = self.variables(point := np.zeros(self.size))
            signature = tuple(map(numba.typeof, [*variables, *self._data]))
            if inspect.getfullargspec(self._function.py_func).varargs:  # as PyTensor writes all that it can cache
                signature = (numba.types.BaseTuple.from_types(signature),)
            if signature not in code.callbacks:
                self._function.compile(signature)
                code.callbacks[signature] = callbacks(self._function.overloads[signature], len(variables))
            #: What the sampler calls, and the last argument that it passes. They are valid while this object lives.
            self.callbacks, self.table = code.callbacks[signature], argument_table(point, variables, self._data)

    def variables(self, points: np.ndarray) -> list[np.ndarray]:
        """The free variables' values, in the graph's order, at points of shape (..., size)."""
        spans = zip(self._spans, self.shapes, strict=True)
        return [points[..., span].reshape(points.shape[:-1] + shape) for span, shape in spans]

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient. What raises an error here is a divergence to the sampler."""
        logp, gradient = self._function(*self.variables(point), *self._data)
        return float(logp), gradient


def simplified(values: Sequence[Variable]) -> list[Variable]:
    """A copy of these variables, without the calculations for interventions that were not made."""
    return cast("list[Variable]", rewrite_graph(clone_replace(list(values)), include=["canonicalize", "specialize"]))


def _shapes(graph: pm.Model) -> list[tuple[int, ...]]:
    shapes = [value.type.shape for value in graph.value_vars]
    if any(None in shape for shape in shapes):
        point = graph.initial_point(0)
        return [np.shape(point[value.name]) for value in graph.value_vars]
    return shapes


def _copy(data: SharedVariable) -> np.ndarray:
    """A copy, so that a change during sampling has no effect, and contiguous, so that one signature serves."""
    return np.asarray(data.get_value(), order="C")


def _compile(graph: pm.Model, logp: Variable, data: list[SharedVariable]) -> _Code:
    rewrites = ["canonicalize", "stabilize", *([] if graph.check_bounds else ["local_remove_check_parameter"])]
    free = graph.value_vars
    stable = cast("Variable", rewrite_graph(logp, include=rewrites))
    slopes = cast("list[Variable]", pt.grad(stable, free, disconnected_inputs="ignore"))
    gradient = pt.concatenate([pt.as_tensor(slope, allow_xtensor_conversion=True).ravel() for slope in slopes])
    outputs = [pt.as_tensor(stable).astype("float64"), gradient.astype("float64")]
    # The callbacks pass only dense arrays.
    fixed = {
        value: value.type.constant_type(value.type, value.get_value())
        for value in data
        if isinstance(value.type, SparseTensorType)
    }
    with graph:
        function = pm.compile(free, outputs, givens=fixed, mode="NUMBA", on_unused_input="ignore")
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
