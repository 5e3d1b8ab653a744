"""Priors as random variables of a PyMC graph."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.algebra.tensors import AsTensor
from bayessel.model.distributions import Prior, by_distribution


def prior_vector(name: str, priors: Sequence[Prior], as_tensor: AsTensor, dim: str | None = None) -> TensorVariable:
    """A vector called `name` in the current graph, whose elements have these priors. See `by_distribution`."""
    groups, parts = by_distribution(name, priors), []
    for own, members in groups.items():
        first = priors[members[0]]
        parameters = {key: as_tensor([priors[i].parameters[key] for i in members]) for key in first.parameters}
        parts.append(getattr(pm, first.dist)(own, **parameters, shape=len(members), dims=dim if own == name else None))
    if len(parts) == 1:
        return parts[0]
    return pm.Deterministic(name, pt.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))], dims=dim)
