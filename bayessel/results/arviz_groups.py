"""The groups of an ArviZ tree beyond the posterior: densities, and simulations before and after seeing the data."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayessel.engines.base import Result, Sampled
from bayessel.errors import InputError
from bayessel.results.graph_view import GraphView, Variables

if TYPE_CHECKING:
    import pymc as pm

#: The most draws from the prior.
_PRIOR_DRAWS = 1000
#: A graph is simulated from only once, so to compile it would cost more than it saved.
_UNCOMPILED = {"mode": "FAST_COMPILE"}


def _dataset(variables: Variables, coords: Mapping[str, ArrayLike]) -> xr.Dataset:
    found = xr.Dataset(variables)
    return found.assign_coords({dim: labels for dim, labels in coords.items() if dim in found.dims})


def by_chain(variables: Variables, coords: Mapping[str, ArrayLike], posterior: xr.Dataset) -> xr.Dataset:
    """Draws, in the chains of this posterior."""
    shape, place = (posterior.sizes["chain"], posterior.sizes["draw"]), ("chain", "draw")
    shaped = {name: ((*place, *dims), own.reshape(shape + own.shape[1:])) for name, (dims, own) in variables.items()}
    return _dataset(shaped, {**coords, **{dim: posterior[dim].to_numpy() for dim in place}})


def given_graph(result: Result) -> "pm.Model | None":
    """The graph whose likelihood the draws come from, if it is a user's."""
    if not isinstance(result, Sampled) or not result.extended:
        return None
    if result.graph is None or not result.graph.observed_RVs:
        raise InputError(
            "This fit's likelihood is in the graph given to sample(). To use it pointwise, the graph needs an "
            "observed variable, not a Potential, and the fit must not have been saved and loaded since."
        )
    return result.graph


def log_likelihood(view: GraphView, tree: xr.DataTree, graph: "pm.Model | None") -> xr.Dataset:
    if graph is None:
        return by_chain(view.log_likelihood(), view.coords, tree["posterior"].to_dataset())
    import pymc as pm

    return view.as_scored(pm.compute_log_likelihood(tree, model=graph, extend_inferencedata=False, progressbar=False))


def predictive_groups(
    view: GraphView,
    tree: xr.DataTree,
    graph: "pm.Model | None",
    prior_graphs: Iterable[tuple["pm.Model", float]],
    seed: int,
) -> dict[str, xr.Dataset]:
    """`graph` is a user's, if the draws come from one, and otherwise the prior is that of the `prior_graphs`."""
    import pymc as pm

    rng, posterior = np.random.default_rng([seed, 5]), tree["posterior"].to_dataset()
    count = min(_PRIOR_DRAWS, posterior.sizes["chain"] * posterior.sizes["draw"])
    with _unlogged():
        prior, simulated = _from_prior([(graph, 1.0)] if graph else list(prior_graphs), count, rng)
        if graph is None:
            observed = _dataset(view.observed(), view.coords)
            replicates = by_chain(view.replicates(rng), view.coords, posterior)
        else:
            found = pm.sample_posterior_predictive(tree, graph, random_seed=rng, progressbar=False)
            observed, replicates = (
                view.as_observed(found[name].to_dataset()) for name in ("observed_data", "posterior_predictive")
            )
    return {
        "observed_data": observed,
        "prior": prior[[name for name in prior.data_vars if name in posterior]],
        "prior_predictive": view.as_observed(simulated)[list(observed.data_vars)],
        "posterior_predictive": replicates,
    }


def _from_prior(
    graphs: list[tuple["pm.Model", float]], count: int, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset]:
    """Draws of the unobserved and of the observed variables. Several graphs share them by their probabilities."""
    import pymc as pm

    from bayessel.engines.nuts.density import compiling

    trees = []
    for (graph, _), own in zip(graphs, rng.multinomial(count, [share for _, share in graphs]), strict=True):
        names = [each.name for each in (*graph.basic_RVs, *graph.deterministics) if not each.name.startswith("eta_")]
        with compiling, np.errstate(all="ignore"):
            options = {"var_names": names, "random_seed": rng, "compile_kwargs": dict(_UNCOMPILED)}
            trees += [pm.sample_prior_predictive(int(own), graph, **options)] if own else []
    order = rng.permutation(count)
    prior, simulated = (
        xr.concat([tree[name].to_dataset() for tree in trees], "draw").isel(draw=order).assign_coords(draw=range(count))
        for name in ("prior", "prior_predictive")
    )
    return prior, simulated


@contextmanager
def _unlogged() -> Iterator[None]:
    """PyMC lists the variables of every graph that it simulates from."""
    logger = logging.getLogger("pymc.sampling.forward")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)
