"""How arrays, priors and curves enter a PyMC graph."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable

from bayessel.additive.distributions import Prior


class AsTensor(Protocol):
    """Makes a tensor of an array: `constant` in the graph that users get, and `Packed` in the sampler's."""

    def __call__(self, values: ArrayLike, last: bool = False) -> TensorVariable: ...


def constant(values: ArrayLike, last: bool = False) -> TensorVariable:
    """A constant. Users' graphs hold these, because PyMC's predictive sampling warns of run-time data."""
    return pt.constant(np.asarray(values))


class Packed:
    """Run-time data in one array for each type. The time that nutpie takes to compile grows with their number."""

    def __init__(self) -> None:
        self._arrays: dict[str, SharedVariable] = {}

    def __call__(self, values: ArrayLike, last: bool = False) -> TensorVariable:
        """A tensor for these values. The last of a type may change its first dimension without compiling again."""
        values = np.asarray(values)
        values = values.astype({"b": "i8", "i": "i8", "f": "f8"}.get(values.dtype.kind, values.dtype))
        name = f"packed_{values.dtype}"
        if name not in self._arrays:
            self._arrays[name] = pytensor.shared(np.empty(0, values.dtype), name)
        before = self._arrays[name].get_value(borrow=True)
        self._arrays[name].set_value(np.r_[before, values.ravel()], borrow=True)
        array = pt.as_tensor(self._arrays[name])
        if last:
            return array[len(before) :].reshape((-1, *values.shape[1:]))
        return array[len(before) : len(before) + values.size].reshape(values.shape)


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


def tabulated(
    function: Callable[[np.ndarray], np.ndarray],
    x: TensorVariable,
    reach: float,
    as_tensor: AsTensor,
    pieces: int = 800,
) -> TensorVariable:
    """A smooth function that PyTensor lacks, as a cubic spline on (-reach, reach). It is constant beyond."""
    from scipy.interpolate import CubicSpline

    knots, width = np.linspace(-reach, reach, pieces + 1, retstep=True)
    table = as_tensor(CubicSpline(knots, function(knots)).c.T)
    distance = pt.clip(x, -reach, reach) + reach
    piece = pt.clip(pt.floor(pytensor.gradient.disconnected_grad(distance) / width).astype("int64"), 0, pieces - 1)
    within, terms = distance - piece * width, table[piece]
    return ((terms[..., 0] * within + terms[..., 1]) * within + terms[..., 2]) * within + terms[..., 3]
