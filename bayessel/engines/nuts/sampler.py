"""NUTS on a PyMC graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.compile import SharedVariable
from pytensor.graph import vectorize_graph

from bayessel.engines.base import BETA_CHANGE
from bayessel.engines.nuts.density import Density, compiling, simplified
from bayessel.engines.options import SamplerOptions
from bayessel.threads import one_blas_thread

_STATISTICS = ["diverging", "depth", "maxdepth_reached", "n_steps", "logp", "energy", "step_size"]
_NEARLY_NORMAL: dict[str, Any] = {
    # Split Hamiltonian dynamics: the normal part of the motion is solved exactly, so only the rest limits the step.
    "exact_normal_trajectory": True,
    # That motion has period 2 pi, and seven such steps cross half of it. Longer ones would save none, and may diverge.
    "max_step_size": 0.55,
    # Chains start near the posterior, so warm-up has little to forget, and can estimate the scales from more draws.
    "early_window_switch_freq": 30,
    "window_switch_freq": 120,
}


def run_nuts(
    graph: pm.Model,
    options: SamplerOptions,
    *,
    start: Mapping[str, ArrayLike] | None = None,
    jitter: float | np.ndarray = 1.0,
    stored: Sequence[str] | None = None,
    nearly_normal: bool = False,
) -> xr.DataTree:
    """Posterior draws and sampler statistics.

    Chains start within `jitter` of zero on the unconstrained scale, or of `start[name]` for a variable named there.
    `stored` names the variables to keep, for a graph that a user built. `nearly_normal` says that the posterior is
    close to independent normals on those scales, which allows longer steps.
    """
    density = Density(graph, reuse=stored is None)
    centre = np.concatenate(
        [
            np.broadcast_to((start or {}).get(rv.name, 0.0), shape).ravel()
            for rv, shape in zip(graph.free_RVs, density.shapes, strict=True)
        ]
    )
    with one_blas_thread():
        trace = _trace(density, centre, jitter, options, nearly_normal)
        points = trace["posterior"]["point"].to_numpy()[:, options.thin - 1 :: options.thin]
        posterior = _posterior(graph, density, points, stored).assign_attrs(trace["posterior"].attrs)
    groups = {"posterior": posterior, "sample_stats": _statistics(trace["sample_stats"].to_dataset(), options)}
    if graph.observed_RVs:
        with compiling:
            groups["observed_data"] = _observed(graph)
    return xr.DataTree.from_dict(groups)


def run_given_graph(graph: pm.Model, options: SamplerOptions, start: Mapping[str, ArrayLike]) -> xr.DataTree:
    """NUTS on a graph that a user extended. Variables that `start` does not name begin where PyMC would begin them."""
    with compiling:
        initial = graph.initial_point(options.seed)
    own = {rv.name: initial[graph.rvs_to_values[rv].name] for rv in graph.free_RVs}
    names = [variable.name for variable in (*graph.free_RVs, *graph.deterministics)]
    stored = [name for name in names if not _is_predictor(name, graph)]
    tree = run_nuts(graph, options, start=own | dict(start), stored=stored + [BETA_CHANGE] * (BETA_CHANGE in graph))
    posterior = tree["posterior"].to_dataset()
    if BETA_CHANGE in posterior and not posterior[BETA_CHANGE].any():
        tree["posterior"] = posterior.drop_vars(BETA_CHANGE)
    return tree


def _is_predictor(name: str, graph: pm.Model) -> bool:
    """A predictor, or a term added to one, has a value for every row in every draw, and follows from the rest."""
    name = name.removeprefix("do_")
    return name.startswith("eta_") or (name.startswith("added_") and name.replace("added_", "eta_", 1) in graph)


def _trace(
    density: Density, centre: np.ndarray, jitter: float | np.ndarray, options: SamplerOptions, nearly_normal: bool
) -> xr.DataTree:
    """The sampler's own record, whose one variable is the unconstrained `point`."""
    failures: list[Exception] = []

    def initial_point(seed: int) -> np.ndarray:
        point = centre + np.random.default_rng(seed).uniform(-jitter, jitter, len(centre))
        try:
            density(point)
        except Exception as error:  # the sampler will try another point, and never learns why
            failures.append(error)
        return point

    logp, expand = density.callbacks
    target = CompiledPyMCModel(
        compiled_logp_func=logp, compiled_expand_func=expand, user_data=density.table, logp_func=density,
        initial_point_func=initial_point, _n_dim=density.size, n_expanded=density.size,
        shape_info=(["point"], None, [(density.size,)]), _shapes={"point": (density.size,)},
        dims={}, _coords={}, shared_data={}, shared_var_keys={}, expand_func=None,
    )  # fmt: skip
    # A blocking call would answer Ctrl-C with a partial trace that looks like a finished one.
    sampler = nutpie.sample(
        target, draws=options.draws * options.thin, tune=options.tune, chains=options.chains, seed=options.seed,
        cores=options.cores, target_accept=options.target_accept, progress_bar=options.progress,
        save_warmup=False, blocking=False, **(_NEARLY_NORMAL if nearly_normal else {}),
    )  # fmt: skip
    try:
        return sampler.wait()
    except BaseException as error:
        sampler.cancel()
        if failures:
            error.add_note(f"The graph's log density had raised {failures[-1]!r}.")
        raise


def _posterior(graph: pm.Model, density: Density, points: np.ndarray, stored: Sequence[str] | None) -> xr.Dataset:
    """The graph's variables at points of shape (chains, draws, size). To compile this would cost more than it saved."""
    with compiling, graph:
        wanted = [*graph.free_RVs, *graph.deterministics] if stored is None else [graph[name] for name in stored]
        values = graph.replace_rvs_by_values(wanted)
        # A chain at a time, except that a user's graph may hold a value for every row of the table in each draw.
        inputs, looped = graph.value_vars, 1 if stored is None else 2
        if looped == 1:
            inputs = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in graph.value_vars]
            values = vectorize_graph(values, dict(zip(graph.value_vars, inputs, strict=True)))
        else:
            values = simplified(values)
        function = pm.compile(inputs, values, mode="FAST_COMPILE", on_unused_input="ignore", trust_input=True)
    found: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for at in np.ndindex(points.shape[:looped]):
            for variable, value in zip(wanted, function(*density.variables(points[at])), strict=True):
                if variable.name not in found:
                    found[variable.name] = np.empty(points.shape[:2] + value.shape[value.ndim - variable.ndim :])
                found[variable.name][at] = value
    coords = {dim: pd.Index(labels) for dim, labels in graph.coords.items() if labels is not None}
    dims = {
        name: [dim or f"{name}_dim_{i}" for i, dim in enumerate(graph.named_vars_to_dims.get(name) or ())]
        for name in found
    }
    return az.dict_to_dataset(found, coords=coords, dims=dims, sample_dims=["chain", "draw"], check_conventions=False)


def _statistics(every: xr.Dataset, options: SamplerOptions) -> xr.Dataset:
    """Of the draws that are kept. One is marked as divergent if any since the last was."""
    kept = every[_STATISTICS].isel(draw=slice(options.thin - 1, None, options.thin)).copy(deep=True)
    kept["diverging"].data = every["diverging"].to_numpy().reshape(options.chains, -1, options.thin).any(axis=2)
    return kept.assign_coords(draw=np.arange(options.draws)).assign_attrs(
        seed=options.seed, tune=options.tune, target_accept=options.target_accept
    )


def _observed(graph: pm.Model) -> xr.Dataset:
    found = {}
    for rv in graph.observed_RVs:
        value = graph.rvs_to_values[rv]
        array = value.get_value() if isinstance(value, SharedVariable) else value.eval(mode="FAST_COMPILE")
        dims = graph.named_vars_to_dims.get(rv.name) or [f"{rv.name}_dim_{i}" for i in range(array.ndim)]
        coords = {dim: list(graph.coords[dim]) for dim in dims if graph.coords.get(dim) is not None}
        found[rv.name] = xr.DataArray(array, dims=dims, coords=coords)
    return xr.Dataset(found)
