"""NUTS on a PyMC graph, compiled once for each structure."""

import dataclasses
import hashlib
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, io_toposort
from threadpoolctl import threadpool_limits

_KEPT = 12
_compiled: OrderedDict[str, Any] = OrderedDict()


def constant(values: Any, last: bool = False) -> Any:
    """What stands for `Packed` in the graph that users get, as PyMC's predictive sampling warns of run-time data."""
    return pt.constant(np.asarray(values))


class Packed:
    """Run-time data in one array for each type. The time that nutpie takes to compile grows with their number."""

    def __init__(self) -> None:
        self._arrays: dict[str, Any] = {}

    def __call__(self, values: Any, last: bool = False) -> Any:
        """A tensor for these values. The last of a type may change its first dimension without compiling again."""
        values = np.asarray(values)
        values = values.astype({"b": "i8", "i": "i8", "f": "f8"}.get(values.dtype.kind, values.dtype))
        name = f"packed_{values.dtype}"
        if name not in self._arrays:
            self._arrays[name] = pytensor.shared(np.empty(0, values.dtype), name)
        array, before = self._arrays[name], self._arrays[name].get_value(borrow=True)
        array.set_value(np.r_[before, values.ravel()], borrow=True)
        if last:
            return array[len(before) :].reshape((-1, *values.shape[1:]))
        return array[len(before) : len(before) + values.size].reshape(values.shape)


def run_nuts(
    graph: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    target_accept: float,
    cores: int,
    progress: bool,
    start: Mapping[str, Any] | None = None,
    jitter: float = 1.0,
    **settings: Any,
) -> xr.DataTree:
    """Posterior draws and sampler statistics. `settings` go to `nutpie.sample`.

    Chains start within `jitter` of zero on the unconstrained scale, or of `start[name]` for a variable named there.
    """
    compiled = _compile(graph)
    centre = np.concatenate(
        [
            np.broadcast_to((start or {}).get(rv.name, 0.0), compiled.shapes[graph.rvs_to_values[rv].name]).ravel()
            for rv in graph.free_RVs
        ]
    )
    compiled = dataclasses.replace(
        compiled,
        initial_point_func=lambda seed: centre + np.random.default_rng(seed).uniform(-jitter, jitter, len(centre)),
    )
    with threadpool_limits(1, "blas"):
        # A blocking call would answer Ctrl-C with a partial trace that looks like a finished one.
        sampler = nutpie.sample(
            compiled, draws=draws, tune=tune, chains=chains, seed=seed, cores=cores, target_accept=target_accept,
            progress_bar=progress, save_warmup=False, blocking=False, **settings,
        )  # fmt: skip
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    groups = {name: trace[name].to_dataset() for name in ("posterior", "sample_stats")}
    kept = ["diverging", "depth", "maxdepth_reached", "n_steps", "logp", "energy", "step_size"]
    groups["sample_stats"] = groups["sample_stats"][kept].assign_attrs(
        seed=seed, tune=tune, target_accept=target_accept
    )
    if graph.observed_RVs:
        groups["observed_data"] = _observed(graph)
    return xr.DataTree.from_dict(groups)


def _observed(graph: pm.Model) -> xr.Dataset:
    found = {}
    for rv in graph.observed_RVs:
        value = graph.rvs_to_values[rv]
        array = value.get_value() if isinstance(value, SharedVariable) else value.eval(mode="FAST_COMPILE")
        dims = graph.named_vars_to_dims.get(rv.name) or [f"{rv.name}_dim_{i}" for i in range(array.ndim)]
        coords = {dim: list(graph.coords[dim]) for dim in dims if graph.coords.get(dim) is not None}
        found[rv.name] = xr.DataArray(array, dims=dims, coords=coords)
    return xr.Dataset(found)


def _compile(graph: pm.Model) -> Any:
    """The compiled graph. One that differs from an earlier one only in its `pm.Data` reuses that machine code."""
    outputs = [graph.logp(), *graph.unobserved_value_vars]
    shared = [value for value in graph_inputs(outputs) if isinstance(value, SharedVariable)]
    names = [value.name for value in shared]
    if None in names or len(set(names)) < len(names):
        return nutpie.compile_pymc_model(graph, jitter_rvs=set())
    key = _fingerprint(graph, outputs, shared)
    if key not in _compiled:
        _compiled[key] = nutpie.compile_pymc_model(graph, jitter_rvs=set())
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
    _compiled.move_to_end(key)
    compiled = _compiled[key]
    used = {value.name for value in compiled.shared_var_keys}
    if not used <= set(names):
        return nutpie.compile_pymc_model(graph, jitter_rvs=set())
    coords = {name: pd.Index(values) for name, values in graph.coords.items() if values is not None}
    compiled = dataclasses.replace(compiled, _coords=compiled.coords | coords)
    return compiled.with_data(**{str(value.name): value.get_value() for value in shared if value.name in used})


def _fingerprint(graph: pm.Model, outputs: list[Any], shared: list[Any]) -> str:
    """A digest of all that compiling fixes: operations, constants, types, names and the shapes of the results."""
    digest = hashlib.sha256()
    _digest_graph(outputs, digest)
    for variable in [*graph.free_RVs, *graph.deterministics]:
        dims = graph.named_vars_to_dims.get(variable.name) or ()
        shape = [len(graph.coords.get(dim) or ()) or None for dim in dims] or variable.type.shape
        if None in shape:
            shape = [value.get_value().tolist() if value.ndim == 0 else value.get_value().shape for value in shared]
        digest.update(repr((variable.name, dims, shape)).encode())
    return digest.hexdigest()


def _digest_graph(outputs: list[Any], digest: Any) -> None:
    seen: dict[Any, int] = {}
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
            _digest_graph(list(inner), digest)
        seen.update({value: len(seen) + i for i, value in enumerate(node.outputs)})
    digest.update(repr([seen.get(value, value.name) for value in outputs]).encode())
