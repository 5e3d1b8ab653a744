"""People's histories, grouped into distinct patterns, with missing values summed over by forward and backward passes.

A visit is coded 3x + y, where a missing x or y counts as 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.rtm.chain import X, Y, given_x, steady

MISSING = 2
#: The states that each code allows, shape (9, 4).
ALLOWED = np.array(
    [((x == X) | (x == MISSING)) & ((y == Y) | (y == MISSING)) for x in range(3) for y in range(3)], dtype=float
)
_BATCH_NUMBERS = 2_000_000


@dataclass(frozen=True, eq=False)
class Smoothed:
    """For B parameter sets: log-likelihoods (B, patterns), state probabilities (visits, B, patterns, 4), and
    the expected counts of baseline states (4, B) and of moves (4, 4, B)."""

    log_likelihood: np.ndarray
    states: np.ndarray
    baseline: np.ndarray
    moves: np.ndarray


@dataclass(frozen=True, eq=False)
class Histories:
    """`codes` has shape (patterns, visits), and `counts` says how many people have each pattern.

    A pattern that is `given` is one move from a table of counts: its first visit is no baseline, and is conditioned
    on. `share` is the proportion of the enrolled with x = 1, which stands in where baseline x is missing.
    """

    codes: np.ndarray
    counts: np.ndarray
    given: np.ndarray
    share: float

    @cached_property
    def entry(self) -> np.ndarray:
        """`ALLOWED` for a baseline visit. Selection, not the steady state, decides an unrecorded x."""
        unknown = (np.arange(9) // 3 == MISSING)[:, None]
        return ALLOWED * np.where(unknown, np.where(X, self.share, 1 - self.share), 1.0)

    @cached_property
    def allowed(self) -> np.ndarray:
        """Each state's weight, shape (visits, patterns, 4)."""
        return np.concatenate([self.entry[self.codes.T[:1]], ALLOWED[self.codes.T[1:]]])

    @property
    def batch(self) -> int:
        """How many parameter sets to smooth at once, for memory's sake."""
        return max(_BATCH_NUMBERS // (4 * self.codes.size), 1)

    def smooth(self, steps: np.ndarray, weights: np.ndarray) -> Smoothed:
        """What the data imply under `steps` (32, B), with `weights` (B, patterns) people in each pattern."""
        step = np.ascontiguousarray(steps[16:].T).reshape(-1, 4, 4)
        first = np.where(self.given[:, None], 1.0, given_x(steady(steps[:16])).T[:, None])
        states = np.empty((len(self.allowed), *first.shape))
        scales = np.empty((*states.shape[:3], 1))
        for t, allowed in enumerate(self.allowed):
            joint = (states[t - 1] @ step if t else first) * allowed
            scales[t] = joint @ np.ones((4, 1))
            states[t] = joint / scales[t]
        moves, later = np.zeros_like(step), np.ones(first.shape)
        for t in range(len(states) - 1, 0, -1):
            states[t] *= later
            arrival = later * self.allowed[t] / scales[t]
            moves += (states[t - 1] * weights[..., None]).swapaxes(1, 2) @ arrival
            later = arrival @ step.swapaxes(1, 2)
        states[0] *= later
        baseline = ((weights * ~self.given)[:, None] @ states[0])[:, 0]
        return Smoothed(np.log(scales[..., 0]).sum(axis=0), states, baseline.T, (moves * step).transpose(1, 2, 0))

    def resample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Bootstrap counts, shape (size, patterns). Counted moves are drawn within the state that they leave."""
        weights = np.zeros((size, len(self.counts)))
        strata = np.where(self.given, self.codes[:, 0], -1)
        for stratum in np.unique(strata):
            counts = self.counts[strata == stratum]
            weights[:, strata == stratum] = rng.multinomial(counts.sum(), counts / counts.sum(), size)
        return weights

    def baseline_table(self, weights: np.ndarray) -> np.ndarray:
        """People by baseline x and y, each 0, 1 or missing; shape (B, 3, 3) for weights (B, patterns)."""
        return ((weights * ~self.given) @ np.eye(9)[self.codes[:, 0]]).reshape(-1, 3, 3)
