"""NUTS on a PyMC graph."""

import timeit
from collections.abc import Mapping, Sequence

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.compile import SharedVariable

from bayessel.engines.nuts.density import Density, compiling
from bayessel.engines.options import SamplerOptions
from bayessel.threads import one_blas_thread

_STATISTICS = ["diverging", "depth", "maxdepth_reached", "n_steps", "logp", "energy", "step_size"]
#: With a gradient that takes fewer seconds than this, chains that ran at once would lose more in handing the
#: interpreter's lock to each other than they gained. The draws are the same either way.
_WORTH_SHARING = 5e-5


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
    `stored` names the variables to keep, for a graph that a user built.
    """
    density = Density(graph, reuse=stored is None)
    centre = np.concatenate(
        [
            np.broadcast_to((start or {}).get(rv.name, 0.0), shape).ravel()
            for rv, shape in zip(graph.free_RVs, density.shapes, strict=True)
        ]
    )
    with one_blas_thread():
        trace = _trace(density, centre, jitter, options)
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
    # A predictor has a value for every row in every draw, and follows from the coefficients.
    stored = [variable.name for variable in (*graph.free_RVs, *graph.deterministics) if variable.name[:4] != "eta_"]
    return run_nuts(graph, options, start=own | dict(start), stored=stored)


def _trace(density: Density, centre: np.ndarray, jitter: float | np.ndarray, options: SamplerOptions) -> xr.DataTree:
    """The sampler's own record, whose one variable is the unconstrained `point`."""
    target = from_pyfunc(
        density.size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *seeds_and_chain: lambda point: {"point": point},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(density.size,)],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: centre + np.random.default_rng(seed).uniform(-jitter, jitter, len(centre)),
    )
    cheap = min(timeit.repeat(lambda: density(centre), number=1, repeat=5)) < _WORTH_SHARING
    # A blocking call would answer Ctrl-C with a partial trace that looks like a finished one.
    sampler = nutpie.sample(
        target, draws=options.draws * options.thin, tune=options.tune, chains=options.chains, seed=options.seed,
        cores=1 if cheap else options.cores, target_accept=options.target_accept, progress_bar=options.progress,
        save_warmup=False, blocking=False,
    )  # fmt: skip
    try:
        return sampler.wait()
    except BaseException as error:
        sampler.cancel()
        if density.error is not None:
            error.add_note(f"The graph's log density had raised {density.error!r}.")
        raise


def _posterior(graph: pm.Model, density: Density, points: np.ndarray, stored: Sequence[str] | None) -> xr.Dataset:
    """The graph's variables at points of shape (chains, draws, size). To compile this would cost more than it saved."""
    with compiling, graph:
        wanted = [v for v in (*graph.free_RVs, *graph.deterministics) if stored is None or v.name in stored]
        values = graph.replace_rvs_by_values(wanted)
        function = pm.compile(graph.value_vars, values, mode="FAST_COMPILE", on_unused_input="ignore", trust_input=True)
    found: dict[str, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for at in np.ndindex(points.shape[:2]):
            for variable, value in zip(wanted, function(*density.variables(points[at])), strict=True):
                if variable.name not in found:
                    found[variable.name] = np.empty(points.shape[:2] + np.shape(value))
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
