"""Whom a report on areas is for: the options under [report] that every family shares, checked."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.periods import at_every_time, in_time_order, warn_of_added_periods
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import Band, in_words, mentions
from bayessel.errors import InputError, listing, warn
from bayessel.model.census import checked_census, real_areas
from bayessel.model.people import people
from bayessel.model.row_weights import weighted
from bayessel.model.specification import Specification
from bayessel.report.language import ENGLISH, Language
from bayessel.report.subjects import Subject
from bayessel.results.benchmarks import checked_number, targets
from bayessel.results.between_fits import split_census
from bayessel.results.draws import Draws

#: The table [report], with each file that it names already read.
type Options = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Scope:
    """A period is a position in `times`. A report with no `time` has the one period 0."""

    census: pd.DataFrame | None
    population: str | None
    by: list[str]
    threshold: float | None
    subject: Subject
    language: Language
    time: str | None = None
    #: The values of `time`, earliest first.
    times: list[Hashable] = field(default_factory=list)
    #: Whether the census had no time column, so that one population stands for every time.
    repeated: bool = False
    #: By period: a national figure, or the figure and its standard error.
    benchmarks: dict[int, object] = field(default_factory=dict)

    @property
    def ages(self) -> Band | None:
        return self.subject.ages

    @property
    def latest(self) -> int:
        return max(len(self.times) - 1, 0)

    @property
    def aged(self) -> str:
        """Such as " aged 15 to 49", to follow a noun."""
        return " aged {} to {}".format(*self.ages) if self.ages else ""

    @property
    def when(self) -> str:
        return self.when_in(ENGLISH)

    def when_in(self, say: Language) -> str:
        """Such as " in 2020", to follow a phrase."""
        return " " + say("in {time}", time=columns.label(self.times[-1])) if self.times else ""

    @property
    def span(self) -> str:
        return self.span_in(ENGLISH)

    def span_in(self, say: Language) -> str:
        return say("from {first} to {last}", first=columns.label(self.times[0]), last=columns.label(self.times[-1]))

    def with_time(self, keys: Sequence[str]) -> list[str]:
        return [*keys, *([self.time] if self.time else [])]

    def periods(self, rows: pd.DataFrame | pd.Index) -> np.ndarray:
        """The period of each row of a table, or of each label whose last level is the time."""
        if self.time is None:
            return np.zeros(len(rows), dtype=np.intp)
        codes, values = pd.factorize(rows.get_level_values(-1) if isinstance(rows, pd.Index) else rows[self.time])
        return pd.Index(columns.labels(self.times)).get_indexer(columns.labels(values))[codes]

    def covers(self, table: pd.DataFrame, period: int | None = None) -> np.ndarray:
        """Marks the rows of the report's ages in one period, by default the latest."""
        return self.of_age(table) & (self.periods(table) == (self.latest if period is None else period))

    def of_age(self, table: pd.DataFrame) -> np.ndarray:
        """Marks the rows within `ages`. The last year counts in full, so 49.5 is within 15 to 49."""
        if self.ages is None:
            return np.ones(len(table), dtype=bool)
        first, last = self.ages
        if "age" in table and pd.api.types.is_numeric_dtype(table["age"]):
            age = columns.complete(table, "age", "ages")
            return np.asarray((age >= first) & (age < last + 1), dtype=bool)
        for name, bands in Sample(table, (), None, None, None, None).age_bands.items():
            if split := [band for band in bands.values() if band[0] < first <= band[1] or band[0] <= last < band[1]]:
                raise InputError(
                    f"{first} to {last} splits the band {in_words(split[0])} of {name!r}. Take whole bands."
                )
            inside = [value for value, band in bands.items() if first <= band[0] <= last]
            return columns.complete(table, name, "ages").isin(inside).to_numpy()
        raise InputError(
            "the table has no column 'age' of years as numbers, and none of age bands such as '15-19'. Add one, or "
            "remove ages."
        )


@contextmanager
def about_key(key: str) -> Iterator[None]:
    """Name the option in any error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"[report] {key}: {error}") from None


def text_of(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"give one name in quotes, not {value!r}.")
    return value


def _ages(given: object) -> Band:
    if not isinstance(given, list | tuple) or [type(age) for age in given] != [int, int] or given[0] > given[1]:
        raise InputError(f"give the first and last age in whole years, such as [15, 49], not {given!r}.")
    return given[0], given[1]


def _with_benchmarks(scope: Scope, options: Options, proportion: bool) -> Scope:
    """One figure is for the latest time, and a table has one for each time that it names."""
    if "benchmark" not in options:
        return scope
    given, times = options["benchmark"], columns.labels(scope.times)
    with about_key("benchmark"):
        found = {scope.latest: given}
        if isinstance(given, Mapping | pd.Series | pd.DataFrame):
            if not len(given) or not set(columns.labels(given.keys())) <= set(times):
                by_time = f", or a table of those by time ({listing(times)})" * bool(times)
                raise InputError(f"give a figure or [figure, se]{by_time}. For regions, use fit.benchmark() in Python.")
            found = {times.index(columns.label(time)): figure for time, figure in given.items()}
        for figure in found.values():  # a trial, for its checks
            targets(
                figure, "the figure", Draws(pd.Index(["all"]), np.zeros((2, 1))), proportion, np.random.default_rng(0)
            )
    return replace(scope, benchmarks=found)


def _shared(options: Options, proportion: bool, condition: str | None = None) -> Scope:
    for key in [key for key in ("population", "time", "condition") if key in options]:
        with about_key(key):
            text_of(options[key])
    with about_key("by"):
        by = options.get("by", [])
        by = list(dict.fromkeys(map(text_of, by if isinstance(by, list | tuple) else [by])))
    with about_key("ages"):
        ages = _ages(options["ages"]) if "ages" in options else None
    if "times" in options and "time" not in options:
        raise InputError('[report] times orders the values of a column. Name it with time = "COLUMN".')
    threshold = (
        checked_number(options["threshold"], "[report] threshold", proportion) if "threshold" in options else None
    )
    population = options.get("population", "population" if "census" in options else None)
    with about_key("language"):
        language = Language.named(options.get("language", "en"))
    subject = Subject(options.get("condition", condition), ages)
    return Scope(options.get("census"), population, by, threshold, subject, language)


def area_level_scope(options: Options, proportion: bool) -> Scope:
    """For a model with a row an area."""
    scope = _with_benchmarks(_shared(options, proportion), options, proportion)
    if scope.population is None and (needing := [key for key in ("by", "benchmark") if key in options]):
        raise InputError(f'[report] {needing[0]} needs the areas\' sizes. Add population = "COLUMN".')
    return scope


def additive_scope(
    models: Sequence[Specification], options: Options, separate_by: str | None = None, proportion: bool = True
) -> Scope:
    """For a model that predicts for rows of people, or one for each value of `separate_by`."""
    own = models[0]
    formula = own.formulas["outcome"]
    is_hiv = formula.response is not None and [name.lower() for name in formula.response.names()] == ["hiv"]
    scope = _shared(options, proportion, "HIV" if is_hiv else None)
    if scope.census is None and scope.population is not None:
        raise InputError(
            '[report] population names a column of the census table, so the two go together. Add census = "FILE", or '
            "remove it."
        )
    modelled = [*formula.names(), *([separate_by] if separate_by else [])]
    data = own.data if len(models) == 1 else pd.concat([model.data for model in models])
    scope = replace(scope, subject=Subject.of_survey(data, scope.subject.condition, scope.ages))
    if scope.census is not None:
        scope = replace(scope, census=weighted(own, scope.census, scope.by, scope.population).table)
    if "time" in options:
        scope = _with_times(scope, data, modelled, own.area, options)
    if scope.ages is not None:
        with about_key("ages"):
            for table in [*(model.data for model in models), *([] if scope.census is None else [scope.census])]:
                if not scope.of_age(table).any():
                    raise InputError(f"nobody is{scope.aged}. Choose ages that the data and any census both have.")
        if not any(mentions(name, "age") for name in modelled):
            warn("[report] ages: the formula has no age, so the model takes every age to be alike. Add it there.")
    return _with_benchmarks(scope, options, proportion)


def _with_times(scope: Scope, data: pd.DataFrame, modelled: list[str], area: str | None, options: Options) -> Scope:
    time, census = options["time"], scope.census
    if columns.complete(data, time, "[report] time").nunique() < 2:
        raise InputError(f"[report] time: column {time!r} has one value, so there is no trend. Remove the key.")
    if time not in modelled:
        raise InputError(f"[report] time: {time!r} is not in the formula, so the model has no trend. Add it there.")
    if time in (*scope.by, area):
        raise InputError(f"[report] time: {time!r} is also the area or in `by`. Every table is by time already.")
    if census is not None and time not in census:
        scope = replace(scope, census=at_every_time(census, data[time]), repeated=True)
    values = columns.complete(data if scope.census is None else scope.census, time, "[report] time")
    by_label = {columns.label(value): value for value in values.unique()}
    times = [by_label[label] for label in in_time_order(values, options.get("times"), "[report] time")]
    scope = replace(scope, time=time, times=times)
    with about_key("ages"):
        rows = data if scope.census is None else scope.census
        if empty := [value for i, value in enumerate(times) if scope.ages and not scope.covers(rows, i).any()]:
            raise InputError(f"nobody is{scope.aged} in {listing(columns.labels(empty))}. Choose other ages.")
    if len(times) < 2:
        raise InputError(f"[report] time: the census has one {time!r}. Remove that column, and it serves every time.")
    return scope


def own_rows(model: Specification, scope: Scope) -> pd.DataFrame | None:
    """The model's rows of the report's ages, or None if that is all of them."""
    inside = scope.of_age(model.data)
    return None if inside.all() else model.data[inside]


def prediction_tables(
    models: Sequence[Specification], scope: Scope, separate_by: str | None = None
) -> list[pd.DataFrame | None]:
    """The table that each model predicts for, at every time. A census is checked whole, so that parts can be quiet."""
    if scope.census is None:
        return [own_rows(model, scope) for model in models]
    censuses = [scope.census]
    if separate_by is not None:
        levels = [model.data[separate_by].iloc[0] for model in models]
        censuses = split_census(scope.census, separate_by, levels, "[report] census")
    found: list[pd.DataFrame | None] = []
    with about_key("census"):
        columns.weights(scope.census, scope.population, "population")
        for model, given in zip(models, censuses, strict=True):
            census = checked_census(model, given, scope.population)
            change = model.estimand.changes[0]
            people(model.equations, change(census) if change else census, real_areas(model))
            if model.area is not None:
                columns.complete(census, model.area, "area")
            warn_of_added_periods(census, str(scope.population), [scope.time], model.area)
            found.append(census[scope.of_age(census)])
    return found
