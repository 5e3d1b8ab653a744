"""What a fit with additive predictors keeps when it is saved without its records."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing
from bayessel.fitting.model import NO_RECORDS
from bayessel.results.area_fit import Units, sizes_by_label
from bayessel.results.draws import Draws, normal_table
from bayessel.results.questions import By, Population, Weights
from bayessel.results.saved.schema import register

#: The groups' labels, their estimates, and the delta method's standard errors.
type Delta = tuple[pd.Index, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class KeptGroups:
    """Prevalence in the groups of one column."""

    draws: Draws
    sizes: np.ndarray
    #: None for a posterior.
    delta: Delta | None


@dataclass(frozen=True, eq=False)
class KeptPredictions:
    """The survey's own prevalence for the nation, "all", and by some columns. It answers as `Predictions` does."""

    groups: dict[str, KeptGroups]
    area: str | None
    undrawn: bool = False

    def _find(
        self, by: By, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> KeptGroups:
        by = columns.with_area_named(by, self.area, self.groups)
        by = "all" if by is None else by[0] if isinstance(by, list | tuple) and len(by) == 1 else by
        if data is not None or weights is not None or among or not isinstance(by, str) or by not in self.groups:
            raise InputError(f"{NO_RECORDS} It holds the survey's own prevalence by {listing(self.groups)}.")
        return self.groups[by]

    def draws(
        self, by: By = None, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> Draws:
        return self._find(by, data, weights, among).draws

    def delta(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Delta | None:
        return self._find(by, data, weights, among).delta

    def table(self, by: By, prob: float) -> pd.DataFrame:
        """By the delta method at the mode, and otherwise from the draws."""
        found = self._find(by)
        return found.draws.table(prob) if found.delta is None else normal_table(*found.delta, prob)

    def reweights(self, data: pd.DataFrame | None) -> bool:
        return self.undrawn

    def units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        if population is None and columns.is_named(by, "all") and self.undrawn:
            nation = self._find(by, data)
            return Units(nation.draws, nation.sizes, np.zeros(1, dtype=np.intp), nation.draws.labels)
        found = self._find(self.area if by is None or columns.is_named(by, "all") else by, data)
        if isinstance(population, str):
            raise InputError(f"{NO_RECORDS} Give population as a Series.")
        sizes = found.sizes if population is None else sizes_by_label(population, found.draws.labels)
        if columns.is_named(by, "all"):
            return Units(found.draws, sizes, np.zeros(len(sizes), dtype=np.intp), pd.Index(["all"]))
        return Units(found.draws, sizes, np.arange(len(sizes)), found.draws.labels)


register("kept groups", KeptGroups, "draws sizes delta")
register("kept predictions", KeptPredictions, "groups area undrawn")


@dataclass(frozen=True, eq=False)
class KeptAnswers:
    """What a fit keeps when it is saved without its records."""

    names: list[str]
    smooths: list[str]
    predictions: KeptPredictions
    derived: list[Draws]
    #: None for a posterior.
    terms: pd.DataFrame | None
    rows: dict[str, int]
    bounds: tuple[float, float] = (0.0, 1.0)
    #: The estimand's.
    name: str = "prevalence"


register("kept answers", KeptAnswers, "names smooths predictions derived terms rows bounds name")
