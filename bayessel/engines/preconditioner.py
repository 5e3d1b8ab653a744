"""A Gaussian picture of the posterior. It only sets the sampler's coordinates, so it cannot bias the draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


def following[T: (np.ndarray, "TensorVariable")](level: T) -> list[T]:
    """The functions of the leading coefficient's tanh that the other coefficients' means are sums of."""
    square = level * level
    return [1 + 0 * level, level, square, square * level, square * square]


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """For the graph's `centred`, whose elements have independent priors."""

    #: Each coefficient's mean, as a column for each of `following`. Without a leading coefficient there is one column.
    means: np.ndarray
    #: Given the leading coefficient, whose own variance stands on the diagonal.
    covariance: np.ndarray
    #: Each coefficient's typical prior standard deviation.
    prior_sd: np.ndarray
    #: The typical value of each smooth's standard deviation, then of each shared scale.
    scales: np.ndarray
    loadings: np.ndarray
    #: The middle and steepness of the leading coefficient's tanh.
    bend: tuple[float, float] | None
