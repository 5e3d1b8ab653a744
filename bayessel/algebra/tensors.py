"""How arrays and curves enter a PyMC graph."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable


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
