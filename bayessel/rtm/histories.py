"""People's histories, grouped into distinct patterns.

A visit is coded 3x + y, where a missing x or y counts as 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.rtm.chain import X, Y

MISSING = 2
#: The states that each code allows, shape (9, 4).
ALLOWED = np.array(
    [((x == X) | (x == MISSING)) & ((y == Y) | (y == MISSING)) for x in range(3) for y in range(3)], dtype=float
)
#: A visit at which nothing is known.
ABSENT = 3 * MISSING + MISSING
_BATCH_NUMBERS = 2_000_000


def count_patterns(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Histories.codes` and `given` for a table of counts: each state at baseline, then each move between two."""
    # A move must leave one state. Where there is no y, either value of it serves.
    origins = np.where(states % 3 == MISSING, states - MISSING, states)
    codes = np.array([(a, ABSENT) for a in states] + [(a, b) for a in origins for b in states], dtype=np.int8)
    return codes, np.arange(len(codes)) >= len(states)


def conditions_of(arm: np.ndarray, visits: int, start: int) -> np.ndarray:
    return (1 + arm[:, None]) * (np.arange(visits) > start)


@dataclass(frozen=True, eq=False)
class Histories:
    """`codes` has shape (patterns, visits), and `counts` says how many people have each pattern.

    A pattern that is `given` is one move from a table of counts: its first visit is no baseline, and is conditioned
    on. `share` is the proportion of the enrolled with x = 1, which stands in where baseline x is missing. `arm` is
    the position of each pattern's arm, and `start` that of the last visit before the study acts.
    """

    codes: np.ndarray
    counts: np.ndarray
    given: np.ndarray
    share: float
    arm: np.ndarray
    start: int = 0

    @classmethod
    def of_people(cls, codes: np.ndarray, arm: np.ndarray, start: int) -> tuple["Histories", np.ndarray]:
        """From a row of codes for each person, of whom some have a baseline x. Each one's pattern comes with it."""
        rows, pattern, counts = np.unique(
            np.column_stack([arm, codes]).astype(np.int8), axis=0, return_inverse=True, return_counts=True
        )
        negative, positive, _ = np.bincount(codes[:, 0] // 3, minlength=3)
        share, given = float(positive / (negative + positive)), np.zeros(len(rows), dtype=bool)
        return cls(rows[:, 1:], counts, given, share, rows[:, 0].astype(int), start), pattern

    @cached_property
    def conditions(self) -> np.ndarray:
        """Of the step to each visit, shape (patterns, visits): 0 off study, and otherwise one more than the arm."""
        return conditions_of(self.arm, self.codes.shape[1], self.start)

    def one_by_one(self) -> "Histories":
        """With a pattern for each person."""
        codes, given, arm = (np.repeat(part, self.counts, axis=0) for part in (self.codes, self.given, self.arm))
        return Histories(codes, np.ones(len(codes), int), given, self.share, arm, self.start)

    @cached_property
    def in_arm(self) -> np.ndarray:
        """Marks each arm's patterns, shape (arms, patterns)."""
        return self.arm == np.arange(self.arm.max() + 1)[:, None]

    @cached_property
    def entry(self) -> np.ndarray:
        """`ALLOWED` for a baseline visit. Selection, not the steady state, decides an unrecorded x."""
        unknown = (np.arange(9) // 3 == MISSING)[:, None]
        return ALLOWED * np.where(unknown, np.where(X, self.share, 1 - self.share), 1.0)

    @cached_property
    def allowed(self) -> np.ndarray:
        """Each state's weight, shape (patterns, visits, 4)."""
        return np.concatenate([self.entry[self.codes[:, :1]], ALLOWED[self.codes[:, 1:]]], axis=1).copy("C")

    @cached_property
    def flags(self) -> np.ndarray:
        """`given` as the kernel takes it."""
        return self.given.astype(float)

    @property
    def batch(self) -> int:
        """How many parameter sets to take at once, for memory's sake."""
        return max(_BATCH_NUMBERS // (4 * self.codes.size), 1)

    def resample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Bootstrap counts (size, patterns). People are drawn by arm, and counted moves by the state they leave."""
        weights = np.zeros((size, len(self.counts)))
        strata = np.where(self.given, self.codes[:, 0], -1 - self.arm)
        for stratum in np.unique(strata):
            counts = self.counts[strata == stratum]
            weights[:, strata == stratum] = rng.multinomial(counts.sum(), counts / counts.sum(), size)
        return weights

    def baseline_table(self, weights: np.ndarray) -> np.ndarray:
        """People by arm and baseline x and y, each 0, 1 or missing: (B, arms, 3, 3) for weights (B, patterns)."""
        cells = np.eye(9 * len(self.in_arm))[9 * self.arm + self.codes[:, 0]]
        return ((weights * ~self.given) @ cells).reshape(len(weights), -1, 3, 3)
