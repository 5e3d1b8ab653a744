"""A score test of whether the lasting effects are normal, against a skew or tails of another weight.

Without a run-in, the model infers people's level off study from how unlike each other they are on it. That rests on the
shape of their effects, and two kinds of people in place of a normal spread can reverse the answer.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, eval_hermitenorm

from bayessel.rtm.chain import EVERY, LASTING
from bayessel.rtm.mode import Likelihood
from bayessel.rtm.quadrature import Nodes

#: An effect with a smaller sd than this has no shape that data could show, or that matters.
_SLIGHT = 0.5
#: The step of the central differences, and the share of a score's size that must be its own for it to count.
_STEP, _DISTINCT = 1e-5, 1e-5


def _standard_effects(likelihood: Likelihood, estimate: np.ndarray) -> list[np.ndarray]:
    """At each node, every effect that is not slight, in its own sds."""
    chain, points = likelihood.chain, likelihood.chain.nodes.points
    factor = np.zeros((points.shape[1],) * 2)
    factor[np.tril_indices(len(factor))] = estimate[
        [chain.names.index(name) for name in LASTING if name in chain.names]
    ]
    return [points @ row / sd for row in factor if (sd := np.linalg.norm(row)) >= _SLIGHT]


def shape_p_value(likelihood: Likelihood, estimate: np.ndarray) -> float | None:
    """At the maximum. It is None if the visits are too few to tell a shape from the model's own parameters.

    The alternatives multiply an effect's density by one plus a small multiple of its third or fourth Hermite
    polynomial. The information is the sum of each person's outer product of scores.
    """
    theta, nodes, (people,) = np.append(estimate, likelihood.log_ratio), likelihood.chain.nodes, likelihood.weights

    def logliks(move: np.ndarray | float = 0.0, tilt: np.ndarray | float = 0.0) -> np.ndarray:
        chain = copy(likelihood.chain)
        chain.nodes = Nodes(nodes.points, nodes.weights * (1 + tilt) / np.sum(nodes.weights * (1 + tilt)))
        return replace(likelihood, chain=chain).evaluate((theta + move)[None], 0 * likelihood.weights, EVERY)[0][0]

    tilts = [_STEP * eval_hermitenorm(degree, z) for z in _standard_effects(likelihood, estimate) for degree in (3, 4)]
    own = [logliks(move) - logliks(-move) for move in _STEP * np.eye(len(theta))[:-1]]
    scores = (
        np.transpose([*own, *(logliks(tilt=tilt) - logliks(tilt=-tilt) for tilt in tilts)]) * np.sqrt(people)[:, None]
    )
    if not np.isfinite(scores).all():
        return None
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-300)

    def explained(columns: np.ndarray) -> tuple[float, int]:
        fitted, _, rank, _ = np.linalg.lstsq(columns, np.sqrt(people), rcond=_DISTINCT)
        return float(np.sum((columns @ fitted) ** 2)), int(rank)

    (whole, rank), (part, own_rank) = explained(scores), explained(scores[:, : len(own)])
    return float(chdtrc(rank - own_rank, max(whole - part, 0.0))) if rank > own_rank else None
