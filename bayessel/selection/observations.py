"""What was seen of each person, in each of the three kinds of study. A kind has its own likelihood and estimand."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from bayessel.likelihoods.continuous.likelihood import ContinuousLikelihood
from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.likelihoods.continuous.slots import SCALE
from bayessel.likelihoods.copulas.families import Copula, Event
from bayessel.likelihoods.events import BINARY_EVENTS, TREATMENT_EVENTS, EventLikelihood, RecursiveLikelihood
from bayessel.likelihoods.rows import RowKeys
from bayessel.model.continuous_estimands import Mean
from bayessel.model.dependence import KendallsTau
from bayessel.model.differences import Difference, SetTo
from bayessel.model.equations import Role
from bayessel.model.estimand import Estimand, Risk
from bayessel.selection import words
from bayessel.selection.refusers import TypicalPerson, kendalls_tau
from bayessel.terms.links import Link

#: Refused, negative and positive.
SELECTION_EVENTS: tuple[Event, ...] = ((0, None), (1, 0), (1, 1))
#: Where the search for a second peak starts, with a continuous outcome.
_FAR_TAUS = (-0.7, 0.7)


@dataclass(frozen=True, eq=False)
class Observations(ABC):
    #: NaN where the outcome is unknown.
    outcomes: np.ndarray
    #: Marks those whom the likelihood uses. Without a first equation, they are those with an outcome.
    asked: np.ndarray
    links: tuple[Link, Link]

    words: ClassVar[words.Words]
    slots: ClassVar[int] = 3

    @cached_property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.outcomes)

    @property
    def selected(self) -> np.ndarray:
        """The first equation's response."""
        return self.known

    @abstractmethod
    def _outcome_roles(self, learnt: bool) -> dict[str, Role]: ...

    @abstractmethod
    def tau(self, copula: Copula) -> KendallsTau: ...

    @abstractmethod
    def likelihood(
        self, row_keys: RowKeys, copula: Copula | None, weights: np.ndarray
    ) -> EventLikelihood | ContinuousLikelihood: ...

    @property
    @abstractmethod
    def estimand(self) -> Estimand: ...

    def roles(self, copula: Copula | None, learnt: bool) -> dict[str, Role]:
        """The search starts at the observed rates and at independence or, for a one-sided copula, weak dependence."""
        roles, link = self._outcome_roles(learnt), self.links[0]
        if copula is None:
            return roles
        roles["outcome"] = replace(roles["outcome"], teaches_dependence=learnt)
        # An instrument that starts over-penalised sends the dependence to its boundary, and it does not come back.
        start = float(link.predictor(np.asarray(self.selected[self.asked].mean())))
        first = Role(0, link.unit, self.asked, start, self.selected, self.words.choice, smoothed_first=True)
        start, far = -1.0 if copula.family.one_sided else 0.0, _FAR_TAUS * ("scale" in roles)
        joining = Role(
            2, copula.family.unit, self.known, start, weakly_identified=True, tau=self.tau(copula), far_taus=far
        )
        return roles | {self.words.equation: first, "dependence": joining}


class BinaryOutcomes(Observations):
    words = words.BINARY

    def codes(self, joined: bool) -> np.ndarray:
        """Each row's position among the events of a model with selection or without, or -1 if it is not used."""
        return np.where(self.known, joined + np.nan_to_num(self.outcomes), self.asked - 1).astype(np.intp)

    def _outcome_roles(self, learnt: bool) -> dict[str, Role]:
        link, positive = self.links[1], self.outcomes == 1
        start = float(link.predictor(np.asarray(positive[self.known].mean())))
        return {"outcome": Role(1, link.unit, self.known, start, positive, "positive", attenuated=learnt)}

    def tau(self, copula: Copula) -> KendallsTau:
        return kendalls_tau(copula, [TypicalPerson.of(self.codes(True), self.links)])

    def likelihood(self, row_keys: RowKeys, copula: Copula | None, weights: np.ndarray) -> EventLikelihood:
        names, events = (self.links[0].name, self.links[1].name), SELECTION_EVENTS if copula else BINARY_EVENTS
        return EventLikelihood.of_individuals(row_keys, copula, names, events, self.codes(bool(copula)), weights)

    @property
    def estimand(self) -> Risk:
        return Risk(self.links[1])


@dataclass(frozen=True, eq=False)
class ContinuousOutcomes(Observations):
    margin: ContinuousMargin

    words, slots = words.CONTINUOUS, 4

    def _outcome_roles(self, learnt: bool) -> dict[str, Role]:
        """The outcome's own spread and level set its priors, so that its units and origin never matter."""
        values = self.outcomes[self.known]
        (level, log_scale), sd = self.margin.typical(values), float(self.margin.linear(values).std())
        return {
            "outcome": Role(1, sd, self.known, level, level=level, measure=sd),
            "scale": Role(SCALE, 1.0, self.known, log_scale, level=log_scale),
        }

    def tau(self, copula: Copula) -> KendallsTau:
        return kendalls_tau(copula, [])

    def likelihood(self, row_keys: RowKeys, copula: Copula | None, weights: np.ndarray) -> ContinuousLikelihood:
        used = np.flatnonzero(self.asked)
        return ContinuousLikelihood(self.margin, copula, self.links[0], self.outcomes, weights, used)

    @property
    def estimand(self) -> Mean:
        return Mean(self.margin)


@dataclass(frozen=True, eq=False)
class TreatedOutcomes(Observations):
    treated: np.ndarray
    #: The treatment's column, as the table has it.
    column: pd.Series

    words = words.TREATMENT

    @property
    def selected(self) -> np.ndarray:
        return self.treated

    def _outcome_roles(self, learnt: bool) -> dict[str, Role]:
        link, name = self.links[1], str(self.column.name)
        start = float(link.predictor(np.asarray(self.outcomes.mean())))
        positive = self.outcomes == 1
        return {
            "outcome": Role(1, link.unit, self.known, start, positive, "positive", attenuated=learnt, asked_about=name)
        }

    def tau(self, copula: Copula) -> KendallsTau:
        share = float(self.treated.mean())
        rates = (float(self.outcomes[self.treated == status].mean()) for status in (0, 1))
        return kendalls_tau(copula, [TypicalPerson(share, rate, self.links, i) for i, rate in enumerate(rates)])

    def likelihood(self, row_keys: RowKeys, copula: Copula | None, weights: np.ndarray) -> EventLikelihood:
        names, codes = (self.links[0].name, self.links[1].name), (2 * self.treated + self.outcomes).astype(np.intp)
        return RecursiveLikelihood.of_individuals(row_keys, copula, names, TREATMENT_EVENTS, codes, weights)

    @property
    def estimand(self) -> Difference:
        treated, untreated = (SetTo(self.column.iloc[[row]]) for row in (self.treated.argmax(), self.treated.argmin()))
        return Difference(Risk(self.links[1]), treated, untreated)


def of_outcomes(
    outcomes: np.ndarray, asked: np.ndarray, links: tuple[Link, Link], margin: ContinuousMargin | None
) -> Observations:
    return ContinuousOutcomes(outcomes, asked, links, margin) if margin else BinaryOutcomes(outcomes, asked, links)
