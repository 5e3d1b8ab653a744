"""Nodes over which a person's lasting effects are integrated out.

The rule is the trapezoid's, on a square lattice within a disc. For a smooth integrand against a normal density its
error falls exponentially with the number of nodes a side (Trefethen and Weideman 2014). Where the integrand is a
product of logistic curves it does as well as Gauss and Hermite's rule, which spends most of its nodes far out in the
tails.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

#: By the number of effects: the lattice's step and the disc's radius, in sds. The working rule serves the sampler and
#: the bootstrap, and the fine one the maximum itself.
_WORKING, _FINE = {1: (0.25, 7.5), 2: (0.6, 5.1)}, {1: (0.1, 8.5), 2: (0.25, 7.5)}
#: A longer history than this says more of a person's effect, so the step shrinks as the root of the visits.
_SHORT = 8
#: Beyond this sd, the working rule for two effects is out by more than about 0.1% of a history's probability.
LARGEST_SD = 4.0


@dataclass(frozen=True, eq=False)
class Nodes:
    """`points` has shape (nodes, effects), in independent standard normals. The first is the origin."""

    points: np.ndarray
    weights: np.ndarray


NO_EFFECTS = Nodes(np.zeros((1, 0)), np.ones(1))


def nodes_for(effects: int, visits: int, fine: bool = False) -> Nodes:
    if not effects:
        return NO_EFFECTS
    step, radius = (_FINE if fine else _WORKING)[effects]
    step *= min(1.0, np.sqrt(_SHORT / visits))
    reach = int(radius / step)
    points = step * np.array(list(product(range(-reach, reach + 1), repeat=effects)))
    squares = (points**2).sum(axis=1)
    kept = np.argsort(squares, kind="stable")[: np.sum(squares <= radius**2)]
    weights = np.exp(-squares[kept] / 2)
    return Nodes(points[kept], weights / weights.sum())
