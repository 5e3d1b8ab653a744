"""The numbers of a report on areas: prevalence, burden, exceedance, ranks, benchmarks and change, from joint draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.areas import unlocated
from bayessel.errors import listing, warn
from bayessel.report.estimators import Estimator
from bayessel.report.scope import Scope
from bayessel.results.area_fit import AreaFit, Units
from bayessel.results.benchmarks import shifted, targets
from bayessel.results.between_fits import with_burden
from bayessel.results.contrasts import label_texts, measured
from bayessel.results.draws import Draws

INTERVAL = ["estimate", "lower", "upper"]
BURDEN = ["burden", "burden_lower", "burden_upper"]
#: The engines, in the order in which they lead a report.
LEADING = ("nuts", "laplace", "map")
_PROB = 0.95


@dataclass(frozen=True, eq=False)
class AreaTables:
    """Each table is held under the stem of its grouping, such as "total", "groups" or "areas"."""

    estimator: Estimator[Any]
    #: At every time, at the last, and the last less the first. With no time the first two are alike.
    trends: dict[str, pd.DataFrame]
    latest: dict[str, pd.DataFrame]
    change: dict[str, pd.DataFrame]

    @property
    def scope(self) -> Scope:
        return self.estimator.scope

    @property
    def is_proportion(self) -> bool:
        return bool(self.estimator.fits[0].is_proportion)

    @property
    def located(self) -> pd.DataFrame | None:
        """The latest table of areas, less any that only stands for clusters with no location."""
        return self.latest["areas"].drop(unlocated(self.latest["areas"].index)) if "areas" in self.latest else None


def area_tables[F: AreaFit[Any]](estimator: Estimator[F], modes: Sequence[F] = ()) -> AreaTables:
    """`modes` are the same models' fits at the mode, which stand beside a posterior."""
    found, scope = AreaTables(estimator, {}, {}, {}), estimator.scope
    mode = replace(estimator, fits=modes) if modes and estimator.fits[0].method != "map" else None
    for stem, keys in estimator.groupings().items():
        own = estimator.for_groups(keys)
        units = own.units(keys)
        found.trends[stem] = _table(own, mode and mode.for_groups(keys), keys, units)
        found.latest[stem] = in_period(found.trends[stem], scope, scope.latest)
        if scope.time and len(change := _change(units.grouped()[0], scope)):
            found.change[stem] = change
    return found


def _without_time(labels: pd.Index, scope: Scope) -> pd.Index:
    if scope.time is None:
        return labels
    return labels.droplevel(-1) if labels.nlevels > 1 else pd.Index(["all"] * len(labels))


def in_period(table: pd.DataFrame, scope: Scope, period: int) -> pd.DataFrame:
    """One period's rows, labelled without the time."""
    rows = table[scope.periods(table.index) == period]
    return rows.set_axis(_without_time(rows.index, scope))


def _draws_in(draws: Draws, scope: Scope, period: int) -> Draws:
    part = draws.take(np.flatnonzero(scope.periods(draws.labels) == period))
    return replace(part, labels=_without_time(part.labels, scope))


def _as(stem: str, table: pd.DataFrame) -> pd.DataFrame:
    return table[INTERVAL].set_axis([stem, f"{stem}_lower", f"{stem}_upper"], axis=1)


def _table(estimator: Estimator[Any], mode: Estimator[Any] | None, keys: list[str], units: Units) -> pd.DataFrame:
    """A row for each group at each time, with a group's times together and in order."""
    scope, table, (draws, sizes) = estimator.scope, estimator.intervals(keys), units.grouped()
    if scope.population is not None and estimator.has_totals:
        table = with_burden(table, sizes)
    if scope.threshold is not None:
        table["exceedance"] = (draws.values > scope.threshold).mean(axis=0)
    if mode is not None:
        table = table.join(_as("mode", mode.intervals(keys)))
    periods, parts = scope.periods(table.index), []
    for period in np.unique(periods).tolist():
        rows, own = table[periods == period], _draws_in(draws, scope, period)
        more = [_as("rank", _ranks(own))] if keys else []
        if period in scope.benchmarks:
            moved = _benchmarked(estimator, units, period).table()
            more.append(_as("benchmarked", moved))
            if "burden" in table:
                more.append(_as("benchmarked_burden", moved.mul(sizes[periods == period], axis=0)))
        part = estimator.with_direct(rows.set_axis(own.labels), keys, period)
        parts.append(pd.concat([each.set_axis(rows.index) for each in (part, *more)], axis=1))
    order = np.lexsort([periods, pd.factorize(_without_time(table.index, scope))[0]])
    return pd.concat(parts).loc[table.index[order]]


def _ranks(draws: Draws) -> pd.DataFrame:
    """Rank 1 is the highest."""
    from scipy.stats import rankdata

    located = draws.take(np.flatnonzero(~draws.labels.isin(unlocated(draws.labels))))
    table = located.like(rankdata(-located.stacked(), axis=1)).table(_PROB)
    return table.assign(lower=np.floor(table["lower"]), upper=np.ceil(table["upper"])).reindex(draws.labels)


def _benchmarked(estimator: Estimator[Any], units: Units, period: int) -> Draws:
    """One period's groups, with each draw moved to meet its figure, as `fit.benchmark` moves them."""
    scope, fit = estimator.scope, estimator.fits[0]
    assert units.sizes is not None
    rng, values = np.random.default_rng([fit.seed, 1 + scope.latest - period]), units.draws.stacked().copy()
    goal = targets(scope.benchmarks[period], "benchmark", units.draws, fit.is_proportion, rng)
    own = scope.periods(units.groups)[units.codes] == period
    values[:, own] = shifted(values[:, own], units.sizes[own], goal, fit.is_proportion)
    return _draws_in(replace(units, draws=units.draws.like(values)).grouped()[0], scope, period)


def _change(draws: Draws, scope: Scope) -> pd.DataFrame:
    """The last time less the first, in each group that has both."""
    first, last = _draws_in(draws, scope, 0), _draws_in(draws, scope, scope.latest)
    at = first.labels.get_indexer(last.labels)
    if len(lone := _without_time(draws.labels, scope).unique().difference(last.labels[at >= 0], sort=False)):
        warn(f"{listing(label_texts(lone))} lacks the first or the last time, so has no change. Predict for a census.")
    if (at < 0).all():
        return pd.DataFrame()
    return measured(last.take(np.flatnonzero(at >= 0)), first.take(at[at >= 0]), "difference", _PROB)
