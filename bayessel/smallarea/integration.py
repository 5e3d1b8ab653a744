"""Integrating over a few parameters by adaptive multiple importance sampling (Cornuet and others 2012).

The nodes are scrambled Sobol points, so in few dimensions the error is far below that of as many random ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

#: A log density, up to a constant, at each row of an array of points.
type Density = Callable[[np.ndarray], np.ndarray]

#: Batches of nodes are added until they are worth `_WANTED` independent points.
_BATCH, _MOST_BATCHES, _WANTED = 256, 24, 400
#: Student t proposals have heavier tails than the logarithm of a variance that may be zero.
_PROPOSAL = stats.t(4)


@dataclass(frozen=True, eq=False)
class Nodes:
    """Points, their weights, which sum to one, and the log of the density's integral."""

    points: np.ndarray
    weights: np.ndarray
    log_integral: float


def effective_size(weights: np.ndarray) -> float:
    """How many independent draws some weighted ones are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions in ascending order, each as often as its weight says to within one."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count, side="right")


def find_peak(density: Density, start: np.ndarray, steepness: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Roughly the highest point, and the standard deviation along each axis there.

    The first step of the search is the gradient divided by `steepness`.
    """
    step = 0.01
    offsets = step * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])

    def around(point: np.ndarray) -> list[np.ndarray]:
        return np.split(np.maximum(density(point + offsets), -1e100), [1, 1 + len(start)])

    def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
        here, up, down = around(point)
        return -here[0] / steepness, (down - up) / (2 * step * steepness)

    bounds = np.column_stack([start - 25, start + 25])
    peak = optimize.minimize(descent, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 60}).x
    here, up, down = around(peak)
    return peak, np.clip((2 * here - up - down) / step**2, 0.1, 1e12) ** -0.5


def integrate(density: Density, start: np.ndarray, rng: np.random.Generator, steepness: float = 1.0) -> Nodes:
    """Each batch follows the mean and covariance found so far, and all are weighted as draws of one mixture."""
    centre, sd = find_peak(density, start, steepness)
    # The first batch is wide, so that it meets a second peak or a long shoulder.
    root, proposals = np.diag(2.5 * sd), []
    points, heights = np.empty((0, len(start))), np.empty(0)
    for _ in range(_MOST_BATCHES):
        proposals.append((centre, root))
        uniform = stats.qmc.Sobol(len(start), seed=rng).random(_BATCH)
        batch = centre + _PROPOSAL.ppf(np.clip(uniform, 1e-9, 1 - 1e-9)) @ root.T
        points, heights = np.vstack([points, batch]), np.append(heights, density(batch))
        each = [
            _PROPOSAL.logpdf(np.linalg.solve(r, (points - c).T)).sum(axis=0) - np.log(np.diag(r)).sum()
            for c, r in proposals
        ]
        logs = heights - special.logsumexp(each, axis=0) - np.log(_BATCH)
        weights = special.softmax(logs)
        if not effective_size(weights) < _WANTED:
            break
        # While a few nodes hold all the weight, flatter weights keep the next batch from collapsing onto them.
        for power in 0.7 ** np.arange(30):
            if effective_size(flatter := special.softmax(power * logs)) > 20 + 2 * len(start):
                break
        centre = flatter @ points
        root = np.linalg.cholesky((points - centre).T * flatter @ (points - centre) + np.diag(1e-4 * sd**2))
    return Nodes(points, weights, float(special.logsumexp(logs)))
