"""The posterior of a model with additive predictors, by NUTS."""

import numpy as np
import pymc as pm
import xarray as xr

from bayessel.algebra.tensors import constant
from bayessel.engines.base import posterior_tree
from bayessel.engines.nuts.density import compiling
from bayessel.engines.nuts.graph import samplers_graph
from bayessel.engines.nuts.sampler import run_nuts
from bayessel.engines.options import SamplerOptions
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.priors import AdditivePriors
from bayessel.model.specification import Specification
from bayessel.threads import one_blas_thread


def _start(graph: pm.Model, priors: AdditivePriors, guess: Preconditioner) -> dict[str, np.ndarray]:
    """The hyperparameters' typical values, on their unconstrained scales."""
    sds, scales, _ = np.split(guess.scales, np.cumsum([len(priors.smooths), len(priors.scales)]))
    start = {"loading": guess.loadings} if len({prior.dist for prior in priors.loadings}) == 1 else {}
    for name, values, own in (priors.sd_name, sds, priors.smooths), ("scale", scales, priors.scales.values()):
        for dist in {prior.dist for prior in own if prior.support == "positive"}:
            variable = graph.named_vars.get(f"{name}_{dist}", graph[name])
            if variable in graph.free_RVs:
                typical = constant(values[[prior.dist == dist for prior in own]])
                with compiling:
                    value = graph.rvs_to_transforms[variable].forward(typical, *variable.owner.inputs)
                    start[variable.name] = value.eval(mode="FAST_COMPILE")
    return start


def sample(specification: Specification, guess: Preconditioner, options: SamplerOptions) -> xr.DataTree:
    """Draws from the sampler's own graph, in the coordinates that `guess` sets."""
    with one_blas_thread():
        graph = samplers_graph(specification, guess)
        tree = run_nuts(graph, options, start=_start(graph, specification.priors, guess), nearly_normal=True)
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return posterior_tree(specification, groups | {"posterior": groups["posterior"].drop_dims("whitened_dim")})
