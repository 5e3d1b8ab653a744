"""Priors as random variables of a PyMC graph."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.algebra.tensors import AsTensor
from bayessel.model.distributions import Prior


def prior_vector(name: str, priors: Sequence[Prior], as_tensor: AsTensor, dim: str | None = None) -> TensorVariable:
    """A vector called `name` in the current graph, whose elements have these priors.

    It is one random variable for each distribution in use, because a graph with few nodes compiles and runs far
    faster. Where there are several, they are called `name_Normal`, `name_Gamma` and so on.
    """
    kinds = list(dict.fromkeys(prior.dist for prior in priors))
    parts, order = [], []
    for kind in kinds:
        members = [i for i, prior in enumerate(priors) if prior.dist == kind]
        keys = priors[members[0]].parameters
        parameters = {key: as_tensor([priors[i].parameters[key] for i in members]) for key in keys}
        if len(kinds) == 1:
            return getattr(pm, kind)(name, **parameters, shape=len(members), dims=dim)
        parts.append(getattr(pm, kind)(f"{name}_{kind}", **parameters, shape=len(members)))
        order += members
    return pm.Deterministic(name, pt.concatenate(parts)[np.argsort(order)], dims=dim)
