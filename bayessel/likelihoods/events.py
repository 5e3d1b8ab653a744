"""The likelihood of one or two binary responses, of which each row shows some event. The copula kernel computes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayessel.algebra.design import distinct_rows
from bayessel.likelihoods.copulas.cells import Layout, evaluate, log_cell, log_probabilities
from bayessel.likelihoods.copulas.families import Copula, Event, plan
from bayessel.likelihoods.rows import PredictorInputs, RowKeys, RowLikelihood

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayessel.algebra.tensors import AsTensor

#: A single binary response is the kernel's second margin, with no copula.
BINARY_EVENTS: tuple[Event, ...] = ((None, 0), (None, 1))
#: (treated, outcome), so that an event's position is twice the first plus the second.
TREATMENT_EVENTS: tuple[Event, ...] = ((0, 0), (0, 1), (1, 0), (1, 1))
#: With fewer rows, a second kernel for the slopes alone would take longer to compile than it would ever save.
_WORTH_COMPILING = 10_000


@dataclass(frozen=True, eq=False)
class _Merged:
    """Observations that look alike to the model are one weighted row here, and rows stand in the kernel's order."""

    rows: np.ndarray
    weights: np.ndarray
    #: Where each event's rows start, and the last one's end.
    edges: list[int]


def digest_of(counts: np.ndarray) -> tuple[float, ...]:
    """Numbers that tell one table of counts from another, whatever the order of its rows. A column is an event."""
    return tuple(np.round([*counts.sum(axis=0), np.sum(counts**2)], 4))


class EventLikelihood(RowLikelihood):
    """`counts[i, j]` is the weight with which row i of the table shows `events[j]`."""

    dim = "person"

    def __init__(
        self,
        row_keys: RowKeys,
        copula: Copula | None,
        links: tuple[str, str],
        events: tuple[Event, ...],
        counts: np.ndarray,
        used: np.ndarray,
        codes: np.ndarray | None = None,
    ) -> None:
        super().__init__(used)
        self._row_keys, self._copula, self._links, self._events = row_keys, copula, links, events
        self._counts, self._codes = counts, counts.argmax(axis=1) if codes is None else codes
        self._family = "none" if copula is None else copula.family.name

    @classmethod
    def of_individuals(
        cls,
        row_keys: RowKeys,
        copula: Copula | None,
        links: tuple[str, str],
        events: tuple[Event, ...],
        codes: np.ndarray,
        weights: np.ndarray,
    ) -> "EventLikelihood":
        """For rows that each show one event. `codes` gives its position in `events`, or is -1 for no response."""
        counts = (codes[:, None] == np.arange(len(events))) * weights[:, None]
        return cls(row_keys, copula, links, events, counts, np.flatnonzero(codes >= 0), codes)

    def with_copula(self, copula: Copula) -> "EventLikelihood":
        """The same responses, whose rows are not merged again."""
        found = type(self)(self._row_keys, copula, self._links, self._events, self._counts, self.used, self._codes)
        vars(found).update(_merged=self._merged)
        return found

    def without(self, rows: np.ndarray) -> "EventLikelihood":
        counts, used = self._counts * ~rows[:, None], self.used[~rows[self.used]]
        # A subclass has its own constructor, and no state of its own.
        found = object.__new__(type(self))
        EventLikelihood.__init__(
            found, self._row_keys, self._copula, self._links, self._events, counts, used, self._codes
        )
        return found

    @cached_property
    def _merged(self) -> _Merged:
        where, codes = np.nonzero(self._counts)
        first, group = distinct_rows([codes, *(key[where] for key in self._row_keys())])
        layout = Layout.of(codes[first], len(self._events))
        weights = np.bincount(group, self._counts[where, codes])[layout.rows] * layout.real
        return _Merged(where[first][layout.rows], weights, layout.edges)

    @cached_property
    def _plan(self) -> np.ndarray:
        return plan(self._copula, self._links, self._events, self._merged.edges)

    @property
    def rows(self) -> np.ndarray:
        return self._merged.rows

    @property
    def first_only(self) -> int:
        return self._merged.edges[1] if self._events[0][1] is None else 0

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        return self._weighted(eta, 2)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        return self._weighted(eta, 1 if eta.shape[1] > _WORTH_COMPILING else 2)[: 1 + len(eta)]

    def _weighted(self, eta: np.ndarray, order: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            found = evaluate(self._copula, self._plan, eta, order)
            found *= self._merged.weights
        return found

    def scores(self, eta: np.ndarray) -> np.ndarray:
        found = np.zeros(eta.shape)
        for event, counts in zip(self._events, self._counts[self.used].T, strict=True):
            if (shown := counts > 0).any():
                cell = log_cell(self._copula, self._links, np.ascontiguousarray(eta[:, shown]), event)
                found[:, shown] += counts[shown] * cell[1 : 1 + len(eta)]
        return found

    def pointwise(self, eta: np.ndarray) -> np.ndarray:
        found = log_probabilities(self._copula, self._links, eta, self._events, self.observed(), 1)
        return found[0] * self._weights

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._counts[self.used].sum(axis=1)

    def digest(self) -> tuple[float, ...]:
        return digest_of(self._counts)

    def observed(self) -> np.ndarray:
        return self._codes[self.used]

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chances = np.exp([log_cell(self._copula, self._links, eta, event, 1)[0] for event in self._events[:-1]])
        return (np.cumsum(chances, axis=0) < rng.random(eta.shape[1])).sum(axis=0)

    def score_variance(self, eta: np.ndarray) -> np.ndarray:
        cells = [log_cell(self._copula, self._links, eta, event)[:4] for event in self._events]
        products = sum(np.exp(cell[0]) * cell[1:, None] * cell[None, 1:] for cell in cells)
        return products * self._counts.sum(axis=1)

    def _possible(self) -> np.ndarray | None:
        """Marks the events that each of `used` can show in a simulation, if not all can."""
        return None

    def observe(self, eta: "TensorVariable") -> None:
        from bayessel.likelihoods.copulas.distribution import observe_events

        settings = self._copula, self._links, self._events
        observe_events("response", *settings, eta, self._weights, self.observed(), self.dim, self._possible())

    def total(self, program: PredictorInputs, as_tensor: "AsTensor") -> "TensorVariable":
        import pymc as pm

        from bayessel.likelihoods.copulas.ops import Total

        rows = as_tensor(self._plan), pm.Data("row_weights", self._merged.weights)
        return Total(self._family).outputs_of(*program(), *rows)[0]


class RecursiveLikelihood(EventLikelihood):
    """Of `TREATMENT_EVENTS`, where the outcome's predictor holds the treatment that each row received.

    That predictor says nothing of the other treatment. So a simulation keeps each row's treatment and draws its outcome
    given that, and there is no expected information.
    """

    def _possible(self) -> np.ndarray:
        return self.observed()[:, None] // 2 == np.array([treated for treated, _ in self._events])

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        first = self.observed() // 2 * 2
        no, yes = (log_probabilities(self._copula, self._links, eta, self._events, first + i, 1)[0] for i in (0, 1))
        return first + (rng.logistic(size=len(first)) < yes - no)

    score_variance = RowLikelihood.score_variance
