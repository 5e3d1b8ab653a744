"""The tables of a binomial analysis: whom its figures are for, and each group's estimate beside its direct one."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.periods import in_time_order, warn_of_added_periods
from bayessel.errors import InputError
from bayessel.model.specification import Specification
from bayessel.results.area_fit import checked_number
from bayessel.results.census import checked_census, with_model_headers
from bayessel.results.questions import Question
from bayessel.smallarea.binomial import BinomialFit, BinomialModel
from bayessel.terms.formula import response_column

INTERVAL = ["estimate", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class Scope:
    """The table [report], checked against the model."""

    #: The people to predict for, at each time, and the column that counts them. None means the model's rows.
    census: pd.DataFrame | None
    population: str | None
    by: list[str]
    time: str | None
    #: Its values' labels, earliest first.
    times: list[str]
    threshold: float | None
    #: Whether the census had no time column, so that one population stands for every time.
    repeated: bool

    def keys(self, *names: str) -> list[str]:
        """These columns, then the time."""
        return [*names, *([self.time] if self.time else [])]


def scope_of(specification: Specification, options: Mapping[str, Any]) -> Scope:
    census, population, time = options.get("census"), options.get("population"), options.get("time")
    given, data = options.get("by", []), specification.data
    by = list(given) if isinstance(given, list) else [given]
    for key, name in [("population", population), ("time", time), *(("by", name) for name in by)]:
        if name is not None and not isinstance(name, str):
            raise InputError(f"In [report], {key} must be a column's name in quotes, not {name!r}.")
    if (census is None) != (population is None):
        raise InputError(
            'In [report], census = "FILE" and population = "COLUMN" go together: the file has the covariates, and '
            "that column counts the people in each of its rows. Give both, or neither."
        )
    if time is not None:
        if columns.complete(data, time, "[report] time").nunique() < 2:
            raise InputError(f"[report] time: column {time!r} has one value, so there is no trend. Remove the key.")
        if time not in specification.formulas["outcome"].names():
            raise InputError(f"[report] time: {time!r} is not in the formula, so the model has no trend. Add it there.")
        if time in (*by, specification.area):
            raise InputError(f"[report] time: {time!r} is also the area or in `by`. Every table is by time already.")
    elif "times" in options:
        raise InputError('[report] times orders the values of a column. Name it with time = "COLUMN".')
    repeated = False
    if census is not None:
        census = with_model_headers(specification, census)
        if repeated := time is not None and time not in census:
            census = census.merge(data[[time]].drop_duplicates(), how="cross")
        census = checked_census(specification, census, population)
        columns.weights(census, population, "[report] population")
        warn_of_added_periods(census, str(population), [time], specification.area)
    for name in [*by, *([specification.area] if specification.area else [])]:
        columns.complete(data if census is None else census, name, "[report]")
    threshold = checked_number(options["threshold"], "threshold", True) if "threshold" in options else None
    times = (
        []
        if time is None
        else in_time_order((data if census is None else census)[time], options.get("times"), "[report] time")
    )
    return Scope(census, population, by, time, times, threshold, repeated)


def check_report(model: BinomialModel, options: Mapping[str, Any], several: bool) -> None:
    """Refuse before fitting what the report would refuse after."""
    scope_of(model.specification, options)


def _texts(index: pd.Index) -> list[tuple[str, ...]]:
    return [tuple(columns.labels(label if isinstance(label, tuple) else [label])) for label in index]


def _direct(model: BinomialModel, keys: list[str], index: pd.Index) -> pd.DataFrame:
    """Each group's cases and trials, and the mean of its rows' own rates under the model's weights."""
    own = model.specification
    if not set(keys) <= set(own.data.columns):
        return pd.DataFrame(index=index)
    names = (response_column(own.formulas["outcome"], "formula"), model.arguments["trials"])
    cases, trials = (np.nan_to_num(columns.numeric(own.data, name, "formula", allow_missing=True)) for name in names)
    (codes, labels), seen = own.groups(keys), own.outcome.role.informing
    rates = np.divide(cases, trials, out=np.zeros(len(seen)), where=seen)
    parts = {"direct": own.weights * rates, "weight": own.weights, "cases": cases, "trials": trials}
    sums = pd.DataFrame(parts).mul(seen, axis=0).groupby(codes).sum()
    place = {text: i for i, text in enumerate(_matched(own, labels))}
    sums = sums.reindex([place.get(text, -1) for text in _matched(own, index)], fill_value=0.0).set_axis(index)
    return sums.assign(direct=sums["direct"] / sums["weight"]).drop(columns="weight")


def _matched(specification: Specification, index: pd.Index) -> list[tuple[str, ...]]:
    """Labels as text, with each area as the map spells it."""
    frame, area, areas = index.to_frame(index=False), specification.area, specification.areas
    if areas is not None and area in frame:
        frame[area] = areas.positions(frame[area], "area")
    return _texts(pd.MultiIndex.from_frame(frame))


def estimates(fit: BinomialFit, model: BinomialModel, scope: Scope, keys: list[str]) -> pd.DataFrame:
    """A row for each combination of `keys`, from joint draws."""
    draws = fit.joint(Question(keys or None, scope.census, scope.population))
    table = draws.table().join(_direct(model, keys, draws.labels))
    if scope.census is not None:
        codes = model.specification.groups(keys, scope.census)[0]
        table["population"] = np.bincount(codes, columns.weights(scope.census, scope.population))
        table[["burden", "burden_lower", "burden_upper"]] = table[INTERVAL].mul(table["population"], axis=0)
    if scope.threshold is not None:
        table["exceedance"] = (draws.values > scope.threshold).mean(axis=0)
    if scope.time is None:
        return table
    when = pd.Index(scope.times).get_indexer(columns.labels(table.index.get_level_values(-1)))
    group = pd.factorize(table.index.droplevel(-1))[0] if len(keys) > 1 else np.zeros(len(table))
    return table.iloc[np.lexsort([when, group])]


def changes(fit: BinomialFit, scope: Scope, within: list[str], first: object, last: object) -> pd.DataFrame:
    """The last time less the first, in each group of `within`."""
    table = fit.contrast(scope.time, first, within=within or None, data=scope.census, weights=scope.population)
    return at_time(table, last)


def at_time(table: pd.DataFrame, time: object) -> pd.DataFrame:
    """The rows of one time, from a table whose last level of labels is the time."""
    rows = table[np.array(columns.labels(table.index.get_level_values(-1))) == columns.label(time)]
    return rows.droplevel(-1) if rows.index.nlevels > 1 else rows.set_axis(pd.Index(["all"] * len(rows)))
