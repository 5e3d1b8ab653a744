"""A Gaussian picture of the posterior. It only sets the sampler's coordinates, so it cannot bias the draws."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """For the graph's `centred`, whose elements have independent priors.

    `means` and `prior_sds` have a row for each of some evenly spaced quantiles of the leading coefficient, rising or
    falling. That coefficient's own column of `means` holds those quantiles.
    """

    means: np.ndarray
    #: Each coefficient's typical prior standard deviation.
    prior_sds: np.ndarray
    #: Given the leading coefficient, whose own entry is not read, and with the geometric mean of `prior_sds`.
    covariance: np.ndarray
    #: The typical value of each smooth's standard deviation, then of each shared scale.
    scales: np.ndarray
    loadings: np.ndarray
    #: The middle and steepness of a tanh that levels off as the leading coefficient's effect does. None without one.
    bend: tuple[float, float] | None
