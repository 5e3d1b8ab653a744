"""What a model is asked about: a mean for each row, which every question averages over some rows."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.terms.links import Link

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

#: For each predictor that is read: the variance of a normal effect to average over, or None.
type EffectVariances = Sequence[np.ndarray | None]
#: Gives a table as it would be in another state of the world.
type Change = Callable[[pd.DataFrame], pd.DataFrame]

#: Averages use Gauss and Hermite's rule with at most so many nodes. A link takes the fewest that agree with those to
#: this relative error.
_MOST_NODES, _AGREEMENT = 21, 1e-9


@cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Estimand(ABC):
    """A subclass needs only `mean`. It may override the rest with closed forms."""

    #: The names of the equations whose predictors it reads, and the range of its values.
    reads: tuple[str, ...] = ("outcome",)
    bounds: tuple[float, float] = (-np.inf, np.inf)
    #: Its average's name in a summary and in a graph, which is also that of the method that gives it.
    name = "prevalence"
    #: The columns that its `changes` set, so that a table need not have them.
    sets: tuple[str, ...] = ()
    #: Whether it is its one predictor as that stands. Rows can then be averaged before they meet the draws.
    is_linear = False

    @property
    def label(self) -> str:
        """In a few words, for a heading."""
        return self.name

    @property
    def changes(self) -> Sequence[Change | None]:
        """For each predictor that it reads, any change that is first made to the table."""
        return [None] * len(self.reads)

    @property
    def unchanged(self) -> "Estimand":
        """What it says of a row as that stands."""
        return self

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """What it is the mean of, from outcomes that were seen."""
        return values

    @abstractmethod
    def mean[T: (np.ndarray, "TensorVariable")](self, eta: Sequence[T], math: ModuleType) -> T:
        """From the predictors that it `reads`. `math` is `numpy`, or in a graph `pytensor.tensor`."""

    def averaged(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> np.ndarray:
        """The mean, averaged over independent normal effects in the predictors."""
        return self.by_quadrature(eta, variances, np)

    def by_quadrature[T: (np.ndarray, "TensorVariable")](
        self, eta: Sequence[T], variances: Sequence[T | None], math: ModuleType
    ) -> T:
        """`averaged`, for arrays or for a graph."""
        rules = [
            [(own, 1.0)]
            if variance is None
            else [(own + node * math.sqrt(variance), weight) for node, weight in zip(*_rule(_MOST_NODES), strict=True)]
            for own, variance in zip(eta, variances, strict=True)
        ]
        points = (tuple(zip(*point, strict=True)) for point in itertools.product(*rules))
        return sum((np.prod(weights) * self.mean(moved, math) for moved, weights in points), math.zeros_like(eta[0]))

    def slopes(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> list[np.ndarray]:
        """Of `averaged`, in each predictor. Central differences leave about ten digits."""
        found = []
        for i, own in enumerate(eta):
            step = 1e-5 * np.maximum(1, np.abs(own))
            low, high = (self.averaged([*eta[:i], own + move, *eta[i + 1 :]], variances) for move in (-step, step))
            found.append((high - low) / (2 * step))
        return found


@dataclass(frozen=True)
class Risk(Estimand):
    """The probability of a binary outcome, whose average is a prevalence."""

    link: Link
    bounds = (0.0, 1.0)

    def mean[T: (np.ndarray, "TensorVariable")](self, eta: Sequence[T], math: ModuleType) -> T:
        own = eta[0]
        return self.link.probability(own) if isinstance(own, np.ndarray) else self.link.symbolic(math, own)

    def _rule_for(self, sd: float) -> tuple[np.ndarray, np.ndarray]:
        eta = np.linspace(-12, 6, 37)[:, None]
        rules = [_rule(count) for count in range(_MOST_NODES, 0, -2)]
        exact, *others = (self.link.probability(eta + sd * nodes) @ weights for nodes, weights in rules)
        return rules[int(np.cumprod([np.abs(other / exact - 1).max() < _AGREEMENT for other in others]).sum())]

    def averaged(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> np.ndarray:
        (own,), (variance,) = eta, variances
        if variance is None:
            return self.link.probability(own)
        if self.link.name == "probit":
            return self.link.probability(own / np.sqrt(1 + variance))
        sd = np.sqrt(variance)
        nodes, weights = self._rule_for(float(sd.max()))
        if self.link.name == "logit":
            return _mean_logistic(own, sd, nodes, weights)
        moved = zip(nodes, weights, strict=True)
        return sum((weight * self.link.probability(own + node * sd) for node, weight in moved), np.zeros(own.shape))

    def slopes(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> list[np.ndarray]:
        (own,), (variance,) = eta, variances
        if variance is None:
            return [self.link.density(own)]
        if self.link.name == "probit":
            return [self.link.density(own / np.sqrt(1 + variance)) / np.sqrt(1 + variance)]
        nodes, weights = _rule(_MOST_NODES)
        return [self.link.density(own[:, None] + np.sqrt(variance)[:, None] * nodes) @ weights]


def _mean_logistic(eta: np.ndarray, sd: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each node multiplies the odds by a constant, so one exponential serves them all."""
    against, total, scratch = np.exp(-np.clip(eta, -300, 300)), np.zeros(eta.shape), np.empty(eta.shape)
    for node, weight in zip(nodes, weights, strict=True):
        odds_ratio = np.exp(np.clip(node * sd, -300, 300))
        total += np.divide(weight * odds_ratio, np.add(against, odds_ratio, out=scratch), out=scratch)
    return total
