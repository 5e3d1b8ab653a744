"""The posterior of a model with additive predictors, by NUTS."""

import numpy as np
import xarray as xr

from bayessel.engines.base import posterior_tree
from bayessel.engines.nuts.graph import SD_AMONG_TESTED, samplers_graph
from bayessel.engines.nuts.sampler import run_nuts
from bayessel.engines.options import SamplerOptions
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.priors import AdditivePriors
from bayessel.model.specification import Specification
from bayessel.threads import one_blas_thread


def _start(priors: AdditivePriors, guess: Preconditioner) -> dict[str, np.ndarray]:
    """The hyperparameters' typical values on their unconstrained scales, where one variable holds all of a kind."""
    sds, scales, _ = np.split(guess.scales, np.cumsum([len(priors.smooths), len(priors.scales)]))
    sd_name = SD_AMONG_TESTED if priors.attenuated_smooths.any() else "sd"
    kinds = (sd_name, sds, priors.smooths), ("scale", scales, priors.scales.values())
    start = {name: np.log(values) for name, values, own in kinds if {prior.support for prior in own} == {"positive"}}
    return start | ({"loading": guess.loadings} if len({prior.dist for prior in priors.loadings}) == 1 else {})


def sample(specification: Specification, guess: Preconditioner, options: SamplerOptions) -> xr.DataTree:
    """Draws from the sampler's own graph, in the coordinates that `guess` sets."""
    with one_blas_thread():
        tree = run_nuts(samplers_graph(specification, guess), options, start=_start(specification.priors, guess))
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    return posterior_tree(specification, groups | {"posterior": groups["posterior"].drop_dims("whitened_dim")})
