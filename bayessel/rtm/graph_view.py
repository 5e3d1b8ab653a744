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
from bayessel.rtm.chain import EVERY
from bayessel.rtm.change import Structure
from bayessel.rtm.histories import MISSING, Histories
from bayessel.rtm.simulate import Gaps, redraw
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
    """A replicate keeps each person's baseline x, and has missing answers as the data have them.

    A history is left out whole, and LOO-PIT needs one number for it. That is its count of the answer yes.
    """

    structure: CohortStructure
    histories: Histories
    variable: DrawsOf

    @cached_property
    def _people(self) -> Histories:
        return self.histories.one_by_one()

    @property
    def _codes(self) -> np.ndarray:
        return self._people.codes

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
        found = [likelihood.evaluate(self._theta[i : i + batch], 0 * likelihood.weights, EVERY)[0] for i in starts]
        return {"history": (("record",), np.repeat(np.concatenate(found)[:, :-2], self.histories.counts, axis=1))}

    def _repeats(self, every: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        gaps = Gaps(self._people)
        for theta in self._theta[::every]:
            yield gaps.recorded(redraw(self._people, self.structure.chain, theta, rng), rng).astype(self._codes.dtype)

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
        arms, people = self.structure.arms, self._people
        in_arm = 1.0 * people.in_arm

        def counts(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.divmod(codes, 3)[outcome]
            answered = values != MISSING
            answered[:, 0] &= ~people.given & (outcome > 0)
            return (in_arm @ (answered & (values == 1))).ravel(), (in_arm @ answered).ravel()

        def prevalence(codes: np.ndarray) -> np.ndarray:
            positive, answered = counts(codes)
            return positive / np.where(answered > 0, answered, np.nan)

        starts = [f"{label}, " if arms.column else "" for label in arms.labels]
        labels = [f"{start}visit {visit}" for start in starts for visit in self._visits]
        return pd.Series(counts(self._codes)[1], labels), prevalence

    def _constancy(self, labels: pd.Index) -> Measure[np.ndarray]:
        """Lasting differences between people make more of them constant."""

        def counts(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = np.array(np.divmod(codes, 3))[: len(labels)]
            answers, ones = (values != MISSING).sum(axis=2), (values == 1).sum(axis=2)
            long = answers >= _LONG_HISTORY
            return (long & ((ones == 0) | (ones == answers))).sum(axis=1), long.sum(axis=1)

        def share(codes: np.ndarray) -> np.ndarray:
            constant, people = counts(codes)
            return constant / np.where(people > 0, people, np.nan)

        return pd.Series(counts(self._codes)[1], labels), share
