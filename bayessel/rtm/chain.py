"""The Markov chain of (x, y): Wilson's equations 2 to 10.

States are numbered 2x + y. A condition is being off study, which comes first, or on it in one of the arms. Arrays here
end with an axis for the nodes of a person's lasting effects, and then any for a batch of parameter sets. The functions
that take `xp` also serve the PyMC graph and JAX.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from types import ModuleType
from typing import Any

import numpy as np

from bayessel.likelihoods.copulas.plackett import plackett
from bayessel.rtm.arms import NO_ARMS, Arms
from bayessel.rtm.quadrature import nodes_for

STATES = ("00", "01", "10", "11")
X, Y = np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])
#: Each cell is "both happen" for x or its complement and y or its complement, which turns the log odds' signs.
SIGNS = np.array([2 * X - 1, 2 * Y - 1, (2 * X - 1) * (2 * Y - 1)])
#: The other state with the same x.
_TWIN = np.array([1, 0, 3, 2])
#: Log odds are held within this, where a probability is zero or one for every purpose but a logarithm.
MAX_LOG_ODDS = 40.0
#: The parameters of the lasting effects. A model of x alone has the first.
LASTING = ("lasting_sd_x", "lasting_sd_y", "lasting_correlation")
#: How much the kernel finds: the likelihoods of the patterns that have weight, those of all, or the states too.
WEIGHTED, EVERY, WITH_STATES = 0, 1, 2
#: NumPy takes so many nodes and parameter sets at a time, which stay in the processor's cache.
_AT_ONCE = 4000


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

    A parameter vector `theta` has the coefficients in the order of `names`, then the log of psi_ratio. In place of the
    `LASTING` parameters it has the Cholesky factor of the effects' covariance, in which the log odds are linear and the
    likelihood is smooth through an sd of zero. `visits` and `fine` choose the quadrature.
    """

    def __init__(
        self, variant: str, arms: Arms = NO_ARMS, lasting: bool = False, visits: int = 2, fine: bool = False
    ) -> None:
        self.variant, self.nested, self.arms, self.lasting = variant, variant == "nested", arms, lasting
        self.outcomes = ("x",) if variant == "univariate" else ("x", "y")
        self.has_psi, self._visits = variant in ("constant", "by_state"), visits
        self.nodes = nodes_for(lasting * len(self.outcomes), visits, fine)
        condition, previous = np.divmod(np.arange(4 * (1 + len(arms))), 4)
        columns: dict[str, tuple[int, Any]] = {}
        for row, letter, own in [(0, "alpha", X), (1, "gamma", Y)][: len(self.outcomes)]:
            lags = {"10": previous == 2, "11": previous == 3} if self.nested else {"1": own[previous]}
            effects = {f"2{tag}": condition == 1 + i for i, tag in enumerate(arms.tags)}
            columns |= {letter + suffix: (row, value) for suffix, value in ({"0": 1} | lags | effects).items()}
        if variant == "constant":
            columns["log_psi"] = (2, 1)
        if variant == "by_state":
            columns |= {f"log_psi_{state}": (2, previous == i) for i, state in enumerate(STATES)}
        #: The positions in `theta` of the Cholesky factor's diagonal.
        self.diagonal = [len(columns), len(columns) + 2][: self.nodes.points.shape[1]]
        factor = zip(*np.tril_indices(self.nodes.points.shape[1]), strict=True)
        columns |= {
            name: (int(row), self.nodes.points[:, [j]]) for name, (row, j) in zip(LASTING, factor, strict=False)
        }
        self.names = tuple(columns)
        # Rows: at each node, the log odds of x, of y and of their association, by condition and previous state.
        design = np.zeros((len(self.nodes.weights), 3, len(condition), len(columns) + 1))
        for i, (row, value) in enumerate([*columns.values(), (2, condition == 0)]):
            design[:, row, :, i] = value
        self.design = design.reshape(-1, design.shape[-1])

    def refined(self) -> "Chain":
        """The same chain, with the fine quadrature."""
        return Chain(self.variant, self.arms, self.lasting, self._visits, fine=True)

    def linear(self, values: Sequence[Any], xp: ModuleType = np) -> list[Any]:
        """The entries of `theta` that stand for the parameters in `names`."""
        if len(self.diagonal) < 2:
            return list(values)
        *others, sd_y, correlation = values
        return [*others, sd_y * correlation, sd_y * xp.sqrt(1 - correlation**2)]

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The reverse of `linear`, by name."""
        found = dict(zip(self.names, theta, strict=False))
        if len(self.diagonal) == 2:
            own, shared, rest = (found[name] for name in LASTING)
            found[LASTING[1]], found[LASTING[2]] = np.hypot(shared, rest), np.sin(np.arctan2(shared, abs(rest)))
            found[LASTING[2]] = np.where(own < 0, -1, 1) * found[LASTING[2]]
        return found | ({LASTING[0]: abs(found[LASTING[0]])} if self.lasting else {})

    def batches(self, theta: np.ndarray) -> list[slice]:
        """Parts of the parameter sets (k + 1, B) that are small enough for `steps`."""
        size = max(_AT_ONCE // len(self.nodes.weights), 1)
        return [slice(at, at + size) for at in range(0, theta.shape[1], size)]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of `steps`: the rows of `design` turned by `SIGNS`, and the next state."""
        rows = self.design.reshape(len(self.nodes.weights), 3, -1, 1, self.design.shape[1]).transpose(1, 2, 3, 0, 4)
        signed = rows * SIGNS[:, None, :, None, None]
        return signed.reshape(3, -1, signed.shape[-1]), np.indices(signed.shape[1:-1])[1].ravel()

    def steps(self, theta: Any, xp: Any = np) -> Any:
        """Transition probabilities, shape (conditions, 16, nodes, ...): by previous state, then by next state."""
        # Flat arrays, with no broadcasting, make a graph that compiles many times as fast.
        (signed, state), batch = self._cells, theta.shape[1:] if xp is np else ()
        log_odds = [xp.dot(rows, theta) for rows in signed]
        if xp is np:
            log_odds = [np.clip(value, -MAX_LOG_ODDS, MAX_LOG_ODDS) for value in log_odds]
        cells = transitions(log_odds, _along_first(state, log_odds[0]), self.nested, xp)
        return cells.reshape((1 + len(self.arms), 16, len(self.nodes.weights), *batch))

    def screened(self, steps: Any) -> Any:
        """The chance of each state and node in the population, which is steady off study. Shape (4, nodes, ...)."""
        return steady(steps[0]) * _along_first(self.nodes.weights, steps[0, 0])

    def prevalences(self, steps: Any, shares: Sequence[Any]) -> dict[str, Any]:
        """The steady prevalences of each arm's people, off study and on (equations 4 and 5).

        `shares` has each arm's share with x = 1 at baseline, which says how enrolment selected on lasting effects.
        """
        found, states = {}, steady(steps.swapaxes(0, 1))
        positive = {o: states[alone] + states[3] for o, alone in zip(self.outcomes, (2, 1), strict=False)}
        weights = _along_first(self.nodes.weights, steps[0, 0])
        for i, (tag, share) in enumerate(zip(self.arms.tags, shares, strict=True)):
            people = enrolled(states[:, 0] * weights, share).sum(axis=0) if self.lasting else weights
            for (o, own), (when, condition) in product(positive.items(), (("off", 0), ("on", 1 + i))):
                found[f"p{o}_{when}{tag}"] = (own[condition] * people).sum(axis=0)
        found = {
            f"p{o}_{when}": self.arms.pooled(found, f"p{o}_{when}") for o in positive for when in ("off", "on")
        } | found
        if self.lasting:
            found |= {f"p{o}_population": (own[0] * weights).sum(axis=0) for o, own in positive.items()}
        return found


def _along_first(values: np.ndarray, like: Any) -> np.ndarray:
    """Shaped to run along the first axis of an array."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def transitions(log_odds: Any, state: np.ndarray, nested: bool, xp: ModuleType) -> Any:
    """The chance of each next `state`, from the log odds of x, of y and of their association, turned by `SIGNS`."""
    odds_x, odds_y, psi = (xp.exp(value) for value in log_odds)
    u_bar, v_bar = 1 / (1 + odds_x), 1 / (1 + odds_y)
    u, v = odds_x * u_bar, odds_y * v_bar
    return u * (v * (state >= 2) + (state == 0)) if nested else plackett(u, u_bar, v, v_bar, psi, xp)


def steady(step: Any) -> Any:
    """The steady state (4, ...) of transition probabilities (16, ...).

    By the Markov chain tree theorem, which is exact and never subtracts, so that rare states stay accurate.
    """
    trees = step[TREES[0]] * step[TREES[1]] * step[TREES[2]]
    weight = trees.reshape((4, 16, *(trees.shape[i] for i in range(1, trees.ndim)))).sum(axis=1)
    return weight / weight.sum(axis=0)


def given_x(screened: Any) -> Any:
    """The chance of each state and node given its x, from `Chain.screened`."""
    return screened / (screened + screened[_TWIN]).sum(axis=1, keepdims=True)


def enrolled(screened: Any, share: Any) -> Any:
    """The chance of each state and node at baseline, among people of whom a `share` have x = 1."""
    x = _along_first(X, screened)
    return given_x(screened) * (x * share + (1 - x) * (1 - share))
