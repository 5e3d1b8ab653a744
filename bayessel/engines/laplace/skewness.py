"""A correction to the posterior of a ridge term's sd, where its levels' likelihoods are far from Gaussian.

A cluster with no cases says that its effect is low, and not how low. A Gaussian cannot say that, and so finds too small
an sd, with too much confidence. Given the other coefficients the levels are independent, so each one's true likelihood
can be integrated against its prior by quadrature. The same is done with the Gaussian that stands for it, and the
difference is the correction. In both, the levels' common mean is fitted again at each sd, as an intercept would be.
"""

from dataclasses import dataclass

import numpy as np

from bayessel.model.equations import LatentTerm
from bayessel.model.likelihood import Likelihood

#: In sds of a level's effect given the other coefficients. They reach far, for the side that the data leave open.
_NODES = np.linspace(-4.8, 4.8, 13)
#: The correction is phased in as that sd, in probits, goes from the first figure to the second. Below, it is too small
#: to be worth a dozen passes over the data.
_NEGLIGIBLE, _WHOLE = 0.25, 0.35
#: The correction is a parabola in the log of the sd, from values this far apart, and is trusted this far.
_STEP, _TRUSTED = 0.15, 0.5


@dataclass(frozen=True)
class Skewness:
    """What is added to the log marginal likelihood as the log of the sd moves from the value now in use."""

    slope: float = 0.0
    curvature: float = 0.0

    def __call__(self, change: np.ndarray) -> np.ndarray:
        change = np.clip(change, -_TRUSTED, _TRUSTED)
        return self.slope * change + self.curvature * change**2 / 2


NONE = Skewness()


def _profile(log_likelihood: np.ndarray, effects: np.ndarray, sd: float) -> float:
    """The log marginal likelihood at the best common mean. The arrays have a row a node and a column a level."""
    mean = 0.0
    for _ in range(3):
        scores = (effects - mean) / sd
        logs = log_likelihood - scores**2 / 2
        weights = np.exp(logs - logs.max(axis=0))
        totals = weights.sum(axis=0)
        first, second = ((weights * scores**power).sum(axis=0) / totals for power in (1, 2))
        slope, information = first.sum(), max((1 - second + first**2).sum(), 1.0)
        mean += sd * slope / information
    return float((np.log(totals / sd) + logs.max(axis=0)).sum() + slope**2 / information / 2)


def skewness(
    likelihood: Likelihood,
    latent: LatentTerm,
    eta: np.ndarray,
    effects: np.ndarray,
    sd: float,
    gradient: np.ndarray,
    information: np.ndarray,
) -> Skewness:
    """For a ridge term whose levels have these `effects` at the predictors `eta`, and this prior `sd`.

    `gradient` and `information` describe the Gaussian that stands for each level's likelihood there.
    """
    role, information = latent.equation.role, np.maximum(information, 0)
    spread = (information + sd**-2) ** -0.5
    seen = information > 0
    typical = np.sqrt(np.mean(spread[seen] ** 2)) / role.unit if seen.any() else 0.0
    if (share := float(np.clip((typical - _NEGLIGIBLE) / (_WHOLE - _NEGLIGIBLE), 0, 1))) == 0:
        return NONE
    block, moves = latent.block.take(likelihood.response.rows), np.outer(_NODES, spread)
    exact, moved = np.empty(moves.shape), eta.copy()
    for i, move in enumerate(moves):
        moved[role.slot] = eta[role.slot] + block.dot(move)
        values = np.nan_to_num(likelihood.response.slopes(moved)[0], nan=-1e3, neginf=-1e3)
        exact[i] = np.bincount(block.index, values, len(spread))
    gaussian = gradient * moves - information * moves**2 / 2
    low, middle, high = (
        _profile(exact, effects + moves, other) - _profile(gaussian, effects + moves, other)
        for other in sd * np.exp([-_STEP, 0, _STEP])
    )
    return Skewness(share * (high - low) / (2 * _STEP), share * (high + low - 2 * middle) / _STEP**2)
