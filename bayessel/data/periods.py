"""Tables that span several times: which columns hold them, their order, and counts that repeat between them."""

import calendar
import re
from collections.abc import Collection, Iterable

import pandas as pd

from bayessel.data import columns
from bayessel.data.vocabulary import mentions, words, years_in
from bayessel.errors import InputError, listing, warn

#: A column with more values than this is of dates or codes, and not of the rounds of a survey or a projection.
_MOST_PERIODS = 80
#: Headers such as "year of birth" and "years in school" divide a population, and do not repeat it.
_OF_A_PERSON = re.compile(r"birth|born|cohort|\bage|school|educ|naissance|nascimento|since")
_MONTHS = [name.casefold() for name in calendar.month_abbr[1:]]


def period_columns(table: pd.DataFrame, others: Collection[object] = ()) -> list[str]:
    """The columns, apart from `others`, whose header or whose values speak of several times."""
    found, first = [], table.iloc[:1].to_numpy(dtype=object)[0]
    for name, value, twice in zip(table.columns, first, table.columns.duplicated(keep=False), strict=True):
        if twice or name in others or not isinstance(name, str) or not (mentions(name, "period") or years_in(value)):
            continue
        if (
            _OF_A_PERSON.search(words(name))
            or mentions(name, "place")
            or not 1 < table[name].nunique() <= _MOST_PERIODS
        ):
            continue
        dated = all(map(years_in, table[name].dropna().unique())) and not mentions(name, "people")
        found += [name] * (dated or mentions(name, "period"))
    return found


def warn_of_added_periods(table: pd.DataFrame, counts: str, by: Iterable[object], area: str | None) -> None:
    """A census for several years counts everyone once a year, unless the groups keep the years apart."""
    keys = [name for key in by if isinstance(name := getattr(key, "name", key), str)]
    places = table[area] if area in table else pd.Series(0, table.index)
    apart = [table[key] for key in keys if key in table]
    for name in period_columns(table, [counts, area, *keys]):
        if (times := table[name].groupby([places, *apart], observed=True).nunique().max()) > 1:
            warn(
                f"Column {name!r} has {listing(columns.labels(table[name].dropna().unique()), 4)}, and their "
                f"{counts!r} are added together, which counts people up to {times} times over. Group by {name!r} too, "
                "or keep the rows of one time."
            )
            return


def at_every_time(census: pd.DataFrame, times: pd.Series) -> pd.DataFrame:
    """The census, once for each value of a column of times."""
    repeated = census.merge(times.drop_duplicates().to_frame(), how="cross")
    repeated.attrs = census.attrs  # these hold the doubt about any urban shares
    return repeated


def in_time_order(values: pd.Series, given: object, role: str) -> list[str]:
    """The labels of a column of times, earliest first: as `given`, or by their codes, dates or numbers."""
    labels = columns.labels(columns.levels(values)[1])
    if given is not None:
        if not isinstance(given, list | tuple) or sorted(columns.labels(given)) != sorted(labels):
            raise InputError(
                f"{role}s must list each value of {values.name!r} once, earliest first: {listing(labels)}."
            )
        return columns.labels(given)
    if values.dtype.kind in "iufbM":
        return labels
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
    moments = list(zip(numbers)) if numbers.notna().all() else [_moment(label) for label in labels]
    alike = len({re.sub(r"\d+", "", words(label)) for label in labels}) == 1
    if (
        all(moments)
        and len(set(moments)) == len(labels)
        and (alike or all(map(years_in, labels)) or numbers.notna().all())
    ):
        return [label for _, label in sorted(zip(moments, labels, strict=True))]
    if isinstance(values.dtype, pd.CategoricalDtype) and (values.dtype.ordered or labels != sorted(labels)):
        return labels
    labels = columns.labels(values.unique())
    warn(
        f"{role}: the order in time of column {values.name!r} cannot be told from its values, so it is taken to be "
        f"that of the rows: {listing(labels)}. To say what it is, add times = [...] under [report]."
    )
    return labels


def _moment(label: str) -> tuple[float, ...]:
    """The year in a label such as "DHS 2010" or "Q3 2019", then its month or other number. Empty if that is unclear."""
    tokens, years = words(label).split(), years_in(label)
    months = [_MONTHS.index(token[:3]) + 1 for token in tokens if token[:3] in _MONTHS]
    rest = [int(token) for token in tokens if token.isdecimal() and int(token) not in years]
    # In 03/04/2020 either number may be the month, so such dates are ordered by their years alone.
    if len(rest) > 1 and years and tokens[0] != str(years[0]):
        return (years[0],)
    return (*years[:1], *months[:1], *rest)
