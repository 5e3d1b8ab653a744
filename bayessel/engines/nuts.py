"""NUTS on a PyMC graph, compiled once for each structure."""

import dataclasses
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs, io_toposort

from bayessel.engines.options import SamplerOptions
from bayessel.threads import one_blas_thread

_KEPT = 12
_compiled: OrderedDict[str, Any] = OrderedDict()
#: Guards `_compiled`, and PyTensor, which changes its global settings while it compiles. Sampling does not hold it.
_compiling = threading.RLock()


def run_nuts(
    graph: pm.Model,
    options: SamplerOptions,
    *,
    start: Mapping[str, ArrayLike] | None = None,
    jitter: float | np.ndarray = 1.0,
    stored: Sequence[str] | None = None,
) -> xr.DataTree:
    """Posterior draws and sampler statistics.

    Chains start within `jitter` of zero on the unconstrained scale, or of `start[name]` for a variable named there.
    `stored` names the variables to keep, for a graph that a user built. Such a graph is compiled afresh, because its
    Ops may differ in ways that a digest cannot see.
    """
    if stored is None:
        compiled = _compile(graph)
    else:
        with _compiling:
            compiled = nutpie.compile_pymc_model(graph, jitter_rvs=set(), var_names=list(stored))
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
    with one_blas_thread():
        # A blocking call would answer Ctrl-C with a partial trace that looks like a finished one.
        sampler = nutpie.sample(
            compiled, draws=options.draws, tune=options.tune, chains=options.chains, seed=options.seed,
            cores=options.cores, target_accept=options.target_accept, progress_bar=options.progress,
            save_warmup=False, blocking=False,
        )  # fmt: skip
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    groups = {name: trace[name].to_dataset() for name in ("posterior", "sample_stats")}
    kept = ["diverging", "depth", "maxdepth_reached", "n_steps", "logp", "energy", "step_size"]
    groups["sample_stats"] = groups["sample_stats"][kept].assign_attrs(
        seed=options.seed, tune=options.tune, target_accept=options.target_accept
    )
    if graph.observed_RVs:
        with _compiling:
            groups["observed_data"] = _observed(graph)
    return xr.DataTree.from_dict(groups)


def run_given_graph(graph: pm.Model, options: SamplerOptions, start: Mapping[str, ArrayLike]) -> xr.DataTree:
    """NUTS on a graph that a user extended. Variables that `start` does not name begin where PyMC would begin them."""
    with _compiling:
        initial = graph.initial_point(options.seed)
    own = {rv.name: initial[graph.rvs_to_values[rv].name] for rv in graph.free_RVs}
    # A predictor has a value for every row in every draw, and follows from the coefficients.
    stored = [variable.name for variable in (*graph.free_RVs, *graph.deterministics) if variable.name[:4] != "eta_"]
    return run_nuts(graph, options, start=own | dict(start), stored=stored)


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
    with _compiling:
        return _compile_or_reuse(graph)


def _compile_or_reuse(graph: pm.Model) -> Any:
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
