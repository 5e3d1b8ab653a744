"""The Markov chain of (x, y): Wilson's equations 2 to 10.

States are numbered 2x + y. Arrays here keep a batch of parameter sets on their last axis, and the functions that
take `xp` also serve the PyMC graph and JAX, where there is no such axis.
"""

from itertools import product
from types import ModuleType
from typing import Any

import numpy as np

from bayessel.likelihoods.copulas.plackett import plackett

STATES = ("00", "01", "10", "11")
X, Y = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
#: Each cell is "both happen" for x or its complement and y or its complement, which turns the log odds' signs.
SIGNS = np.array([2 * X - 1, 2 * Y - 1, (2 * X - 1) * (2 * Y - 1)])
#: The other state with the same x.
_TWIN = np.array([1, 0, 3, 2])
#: Log odds are held within this, where a probability is zero or one for every purpose but a logarithm.
MAX_LOG_ODDS = 40.0


def _spanning_trees() -> np.ndarray:
    """For each state, the 16 ways to send each other state one step so that all reach it. Shape (3, 4 * 16)."""
    trees = []
    for root in range(4):
        for to in product(range(4), repeat=4):
            if to[root] == root and all(to[to[to[state]]] == root for state in range(4)):
                trees.append([4 * state + to[state] for state in range(4) if state != root])
    return np.array(trees).T


TREES = _spanning_trees()


class Chain:
    """One variant of the model: "constant", "by_state", "nested", or "univariate", in which y is a fair coin.

    A parameter vector `theta` has the coefficients in the order of `names`, then the log of psi_ratio.
    """

    def __init__(self, variant: str) -> None:
        self.variant, self.nested = variant, variant == "nested"
        self.outcomes = ("x",) if variant == "univariate" else ("x", "y")
        self.has_psi = variant in ("constant", "by_state")
        on, previous = np.repeat([0, 1], 4), np.tile(np.arange(4), 2)
        columns: dict[str, tuple[int, Any]] = {}
        for row, letter, own in [(0, "alpha", X), (1, "gamma", Y)][: len(self.outcomes)]:
            lags = {"10": previous == 2, "11": previous == 3} if self.nested else {"1": own[previous]}
            columns |= {letter + suffix: (row, value) for suffix, value in ({"0": 1} | lags | {"2": on}).items()}
        if variant == "constant":
            columns["log_psi"] = (2, 1)
        if variant == "by_state":
            columns |= {f"log_psi_{state}": (2, previous == i) for i, state in enumerate(STATES)}
        self.names = tuple(columns)
        # Rows: the log odds of x, of y and of their association, each off and on study, from each previous state.
        design = np.zeros((3, 8, len(columns) + 1))
        for i, (row, value) in enumerate([*columns.values(), (2, 1 - on)]):
            design[row, :, i] = value
        self.design = design.reshape(24, -1)
        self._signed = (design[:, :, None] * SIGNS[:, None, :, None]).reshape(3, 32, -1)

    def steps(self, theta: Any, xp: Any = np) -> Any:
        """Transition probabilities, shape (32, ...): off study then on, by previous state, by next state."""
        log_odds = [xp.dot(rows, theta) for rows in self._signed]
        if xp is np:
            log_odds = [np.clip(value, -MAX_LOG_ODDS, MAX_LOG_ODDS) for value in log_odds]
        return transitions(log_odds, self.nested, xp)

    def prevalences(self, steps: Any) -> dict[str, Any]:
        """Steady-state prevalence off and on study; equations 4 and 5."""
        states = {"off": steady(steps[:16]), "on": steady(steps[16:])}
        positive = {"x": 2, "y": 1}
        return {f"p{o}_{when}": p[positive[o]] + p[3] for o in self.outcomes for when, p in states.items()}


def transitions(log_odds: Any, nested: bool, xp: ModuleType) -> Any:
    """`Chain.steps`, from the log odds of x, of y and of their association, each (32, ...) and turned by `SIGNS`."""
    odds_x, odds_y, psi = (xp.exp(value) for value in log_odds)
    u_bar, v_bar = 1 / (1 + odds_x), 1 / (1 + odds_y)
    u, v = odds_x * u_bar, odds_y * v_bar
    if not nested:
        return plackett(u, u_bar, v, v_bar, psi, xp)
    state = np.tile(np.arange(4), 8).reshape(32, *[1] * (u.ndim - 1))
    return u * (v * (state >= 2) + (state == 0))


def steady(step: Any) -> Any:
    """The steady state (4, ...) of transition probabilities (16, ...).

    By the Markov chain tree theorem, which is exact and never subtracts, so that rare states stay accurate.
    """
    trees = step[TREES[0]] * step[TREES[1]] * step[TREES[2]]
    weight = trees.reshape((4, 16, -1) if trees.ndim > 1 else (4, 16)).sum(axis=1)
    return weight / weight.sum(axis=0)


def given_x(states: Any) -> Any:
    """P(y | x) for each state, from the states' probabilities (4, ...)."""
    return states / (states + states[_TWIN])
