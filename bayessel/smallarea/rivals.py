"""A search for a second peak of the posterior, in which other estimates are the outliers.

If a few precise estimates disagree and little else informs their areas, as when they share a coefficient, either side
may be right. Expectation propagation settles on one side and never proposes the other, so the importance weights look
even. Starting it again with the outliers believed finds the other side.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayessel.smallarea.integration import Nodes, resample
from bayessel.smallarea.propagation import Approximation, Propagation, Sites

#: The search is made at this many quantiles of sigma, as estimates that conflict at a small one agree at a large one.
_POINTS = 5
#: An estimate is an outlier, and an area has moved to another peak, at this many standard deviations.
_FAR = 2.0
#: Areas are taken to be in one dispute at this correlation, which is six standard errors in `_DRAWS` draws.
_RELATED, _DRAWS = 0.3, 400


def rival_probability(propagation: Propagation, nodes: Nodes, rng: np.random.Generator) -> float:
    """Roughly the posterior probability of the likeliest peak that the approximation leaves out."""
    order = np.argsort(nodes.points[:, 0])
    points = nodes.points[order[resample(nodes.weights[order], _POINTS, rng)]]
    odds = [max(_rival_log_odds(propagation, point, rng), default=-np.inf) for point in points]
    return float(special.expit(odds).mean())


def _rival_log_odds(propagation: Propagation, point: np.ndarray, rng: np.random.Generator) -> Iterator[float]:
    """The log odds of each other solution that is found at a point, against the one in use."""
    own, errors = propagation.at(point), propagation.errors
    outliers = (errors.y - own.cavity.mean) ** 2 > _FAR**2 * (own.cavity.variance + 1 / errors.weights)
    if not outliers.any():
        return
    believed = Sites(errors.weights, errors.weights * errors.y)
    rival = propagation.settle(point, believed.where(outliers, propagation.first_sites))
    if not (moved := _moved(own, rival)).any():
        return
    # Sites that have not settled may still be on their way back, and their evidence means nothing.
    if rival.settled:
        yield rival.log_marginal - own.log_marginal
    # That rival takes the other side of every dispute at once, so a lopsided dispute would hide an even one.
    for dispute in _disputes(propagation, point, moved, rng):
        partial = propagation.settle(point, rival.sites.where(dispute, own.sites))
        if partial.settled and _moved(own, partial).any():
            yield partial.log_marginal - own.log_marginal


def _moved(own: Approximation, other: Approximation) -> np.ndarray:
    """Which areas have another mean in the other solution."""
    mean, variance = own.sites.marginals(own.cavity)
    return (other.sites.marginals(other.cavity)[0] - mean) ** 2 > _FAR**2 * variance


def _disputes(
    propagation: Propagation, point: np.ndarray, moved: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Masks that cover the moved areas, each of areas that are correlated while no estimate is much believed."""
    theta = propagation.conditional(point, propagation.first_sites).draw(rng, _DRAWS)[1]
    theta = theta[:, propagation.model.problem.sampled]
    scores, waiting = (theta - theta.mean(axis=0)) / theta.std(axis=0), moved.copy()
    for area in np.flatnonzero(moved):
        if waiting[area]:
            related = np.abs(scores[:, area] @ scores) / _DRAWS > _RELATED
            waiting &= ~related
            yield related
