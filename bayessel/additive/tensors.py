"""How arrays, priors and curves enter a PyMC graph."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayessel.additive.distributions import Prior


class AsTensor(Protocol):
    """Makes a tensor of an array: `constant` in the graph that users get, and `run_time` in the sampler's."""

    def __call__(self, values: ArrayLike, any_length: bool = False) -> TensorVariable: ...


def constant(values: ArrayLike, any_length: bool = False) -> TensorVariable:
    """A constant. Users' graphs hold these, because PyMC's predictive sampling warns of run-time data."""
    return pt.constant(np.asarray(values))


def run_time(values: ArrayLike, any_length: bool = False) -> TensorVariable:
    """Data that are read at run time, so that other values compile nothing. With `any_length`, nor do other lengths."""
    values = np.asarray(values)
    values = values.astype({"b": "i8", "i": "i8", "f": "f8"}.get(values.dtype.kind, values.dtype), order="C")
    shape = (None, *values.shape[1:]) if any_length else values.shape
    return pt.as_tensor(pytensor.shared(values, borrow=True, shape=shape))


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


def cubic_pieces(function: Callable[[np.ndarray], np.ndarray], reach: float, pieces: int = 800) -> np.ndarray:
    """A cubic spline through a function on (-reach, reach): a row for each equal piece, highest power first."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(-reach, reach, pieces + 1)
    return CubicSpline(knots, function(knots)).c.T


def tabulated(
    function: Callable[[np.ndarray], np.ndarray],
    x: TensorVariable,
    reach: float,
    as_tensor: AsTensor,
    pieces: int = 800,
) -> TensorVariable:
    """A smooth function that PyTensor lacks, as a cubic spline on (-reach, reach). It is constant beyond."""
    table, width = as_tensor(cubic_pieces(function, reach, pieces)), 2 * reach / pieces
    distance = pt.clip(x, -reach, reach) + reach
    piece = pt.clip(pt.floor(pytensor.gradient.disconnected_grad(distance) / width).astype("int64"), 0, pieces - 1)
    within, terms = distance - piece * width, table[piece]
    return ((terms[..., 0] * within + terms[..., 1]) * within + terms[..., 2]) * within + terms[..., 3]
