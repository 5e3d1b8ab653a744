"""The draws of a model of regression to the mean as its graph sees them, and its predictive check."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayessel.results.graph_view import DrawsOf, GraphView, Variables
from bayessel.results.predictive import Measure, check_table, spacing
from bayessel.rtm.change import Structure
from bayessel.rtm.histories import MISSING, Histories
from bayessel.rtm.simulate import redraw
from bayessel.rtm.structure import CohortStructure

if TYPE_CHECKING:
    import xarray as xr

#: With fewer answers than this, how often a person's all agree says nothing that the transitions do not.
_LONG_HISTORY = 3


def _yes_answers(codes: np.ndarray) -> np.ndarray:
    """In x and y together, over the last axis."""
    return (np.array(np.divmod(codes, 3)) == 1).sum(axis=(0, -1))


class ChangeView(GraphView):
    structure: Structure
    variable: DrawsOf

    def log_prior(self) -> Variables:
        return {name: ((), prior.log_density(self.variable(name))) for name, prior in self.structure.priors.items()}

    @abstractmethod
    def check(self, rng: np.random.Generator, prob: float) -> pd.DataFrame:
        """The table of `predictive_check`."""


@dataclass(frozen=True, eq=False)
class CohortView(ChangeView):
    """A replicate keeps each person's baseline x and missing answers.

    A history is left out whole, and LOO-PIT needs one number for it. That is its count of the answer yes.
    """

    structure: CohortStructure
    histories: Histories
    variable: DrawsOf

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.repeat(self.histories.codes, self.histories.counts, axis=0)

    @cached_property
    def _given(self) -> np.ndarray:
        return np.repeat(self.histories.given, self.histories.counts)

    @cached_property
    def _theta(self) -> np.ndarray:
        return self.structure.theta({name: self.variable(name) for name in self.structure.priors}).T

    @property
    def _visits(self) -> pd.Index:
        return pd.Index(self.structure.totals.visits[: self._codes.shape[1]], name="visit")

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        return {"record": np.arange(len(self._codes))}

    def observed(self) -> Variables:
        return {"history": (("record",), _yes_answers(self._codes))}

    def as_observed(self, values: "xr.Dataset") -> "xr.Dataset":
        if "history" not in values:
            return values
        codes = values["history"]
        return values.drop_dims("visit").assign(history=(codes.dims[:-1], _yes_answers(codes.to_numpy())))

    def log_likelihood(self) -> Variables:
        likelihood, batch = self.structure.likelihood(self.histories), self.histories.batch
        starts = range(0, len(self._theta), batch)
        found = [likelihood.evaluate(self._theta[i : i + batch], likelihood.weights, keep=True)[0] for i in starts]
        return {"history": (("record",), np.repeat(np.concatenate(found)[:, :-2], self.histories.counts, axis=1))}

    def _repeats(self, every: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for steps in self.structure.chain.steps(self._theta[::every].T).T:
            yield redraw(self._codes, self._given, self.histories.share, steps, rng).astype(self._codes.dtype)

    def replicates(self, rng: np.random.Generator) -> Variables:
        return {"history": (("record",), np.array([_yes_answers(codes) for codes in self._repeats(1, rng)]))}

    def check(self, rng: np.random.Generator, prob: float) -> pd.DataFrame:
        labels, measures = self.structure.totals.labels, dict[str, Measure[np.ndarray]]()
        for outcome, label in enumerate(labels):
            measures[label] = self._prevalence(outcome)
        measures["same answer at every visit"] = self._constancy(pd.Index(labels))
        repeats = self._repeats(spacing(len(self._theta), len(self._codes)), rng)
        return check_table(measures, self._codes, repeats, prob).rename_axis(["measure", None])

    def _prevalence(self, outcome: int) -> Measure[np.ndarray]:
        """Among those who answered at each visit. Enrolment set the baseline x, and a counted move's first state."""
        answered = np.divmod(self._codes, 3)[outcome] != MISSING
        answered[:, 0] &= ~self._given & (outcome > 0)
        sizes = answered.sum(axis=0)

        def prevalence(codes: np.ndarray) -> np.ndarray:
            return (answered & (np.divmod(codes, 3)[outcome] == 1)).sum(axis=0) / np.maximum(sizes, 1)

        return pd.Series(sizes, [f"visit {visit}" for visit in self._visits]), prevalence

    def _constancy(self, labels: pd.Index) -> Measure[np.ndarray]:
        """Lasting differences between people, which the chain does not have, make more of them constant."""
        answers = (np.array(np.divmod(self._codes, 3))[: len(labels)] != MISSING).sum(axis=2)
        sizes = (long := answers >= _LONG_HISTORY).sum(axis=1)

        def share(codes: np.ndarray) -> np.ndarray:
            ones = (np.array(np.divmod(codes, 3))[: len(labels)] == 1).sum(axis=2)
            return (long & ((ones == 0) | (ones == answers))).sum(axis=1) / np.maximum(sizes, 1)

        return pd.Series(sizes, labels), share
