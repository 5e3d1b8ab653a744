"""What the report on areas asks of a fit, and how any model with additive predictors answers."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.errors import BayesselWarning
from bayessel.report.scope import Scope
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.area_fit import AreaFit, Units
from bayessel.results.between_fits import combined_draws
from bayessel.threads import quietly

_SHARE = "(share of the period)"


@dataclass(frozen=True, eq=False)
class Estimator[F: AreaFit[Any]](ABC):
    """One fit, or separate fits to parts of a population. `keys` are columns to group by, and never hold the time."""

    fits: Sequence[F]
    scope: Scope

    @property
    def area(self) -> str | None:
        area: str | None = self.fits[0].model.area
        return area

    @property
    def areas(self) -> Areas | None:
        areas: Areas | None = self.fits[0].model.areas
        return areas

    @property
    def has_totals(self) -> bool:
        """Whether an estimate times its population means anything."""
        return True

    @abstractmethod
    def units(self, keys: list[str]) -> Units:
        """Joint draws of each group at each time."""

    @abstractmethod
    def unsampled(self, labels: pd.Index, period: int) -> list[object]:
        """The areas to hatch on a map of these."""

    def groupings(self) -> dict[str, list[str]]:
        """The keys of each table, by the stem of its file."""
        found = {"total": [], "groups": self.scope.by, "areas": [self.area] if self.area else []}
        return {stem: keys for stem, keys in found.items() if keys or stem == "total"}

    def for_groups(self, keys: list[str]) -> Self:
        """The estimator of this grouping, if that needs another population."""
        return self

    def intervals(self, keys: list[str]) -> pd.DataFrame:
        """A row for each group of `units`."""
        return self.units(keys).grouped()[0].table()

    def with_direct(self, table: pd.DataFrame, keys: list[str], period: int) -> pd.DataFrame:
        """One period's table, with what the sample says of each group without a model."""
        return table


@dataclass(frozen=True, eq=False)
class AdditiveEstimator[F: AdditiveFit[Any]](Estimator[F]):
    #: What each fit predicts for, where None is its own rows.
    tables: Sequence[pd.DataFrame | None]
    #: For separate fits: the value of `separate_by` for each, and any shares of the population that were given.
    parts: Sequence[Hashable] = ()
    shares: np.ndarray | None = None
    _drawn: dict[tuple[str, ...], Units] = field(default_factory=dict, init=False)

    def units(self, keys: list[str]) -> Units:
        if tuple(keys) not in self._drawn:
            self._drawn[tuple(keys)] = self._combined(keys) if self.parts else self._single(keys)
            for fit in self.fits:
                fit.check_shrinkage(self.scope.with_time(keys))
        return self._drawn[tuple(keys)]

    def _single(self, keys: list[str]) -> Units:
        (fit,), (table,), time = self.fits, self.tables, self.scope.time
        if not keys and self.area and not fit.predictions.reweights(table):
            # The whole is then a fixed average of the areas, so one prediction serves both.
            units = self.units([self.area])
            codes, labels = columns.groups(units.groups.to_frame(index=False), time)
            return replace(units, codes=codes[units.codes], groups=labels)
        with quietly(BayesselWarning):
            units = fit.predictions.units(self.scope.with_time(keys) or "all", self.scope.population, table)
        return replace(units, doubt=None)

    def _combined(self, keys: list[str]) -> Units:
        by, tables, counts, shares = self.scope.with_time(keys), self.tables, self.scope.population, self.shares
        if shares is not None and self.scope.time:
            tables, counts, shares = list(map(self._at_share, self.fits, shares)), _SHARE, None
        with quietly(BayesselWarning):
            combined = combined_draws(self.fits, by or None, tables, counts, shares)
        if self.scope.population is None and by:
            combined.warn_of_absent_parts(self.parts)
        # The last group is the nation over all times.
        groups = np.arange(len(combined.sizes) - bool(by))
        draws = combined.draws.take(groups)
        labels = pd.Index(list(draws.labels)).set_names(by) if by else pd.Index(["all"])
        return Units(draws, combined.sizes[groups], groups, labels)

    def _at_share(self, fit: F, share: float) -> pd.DataFrame:
        """A fit's own rows, with weights that add up to its share in every period."""
        own = fit.model.specification
        inside = self.scope.of_age(own.data)
        weights, periods = own.weights[inside], self.scope.periods(own.data)[inside]
        return own.data[inside].assign(**{_SHARE: share * weights / np.bincount(periods, weights)[periods]})

    def unsampled(self, labels: pd.Index, period: int) -> list[object]:
        models = [fit.model.specification for fit in self.fits]
        empty = [set(own.unsampled(labels, self.scope.periods(own.data) == period)) for own in models]
        return list(set.intersection(*empty))
