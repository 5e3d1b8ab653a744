"""Deciding which columns hold the ages, the sexes, the residences and the counts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessel.data.population.layout import ONE_TABLE, Published
from bayessel.data.values import is_number
from bayessel.data.vocabulary import (
    ALL_AGES,
    LEVELS,
    OPEN,
    TOTAL,
    Band,
    Heading,
    ages_of,
    heading,
    level_of,
    means,
    mentions,
    spelt_out,
    with_starts_as_bands,
    words,
    years_in,
)
from bayessel.errors import InputError, listing, suggestion

#: What `columns=` can say of a column. Any other key says whom a column counts, as "female 15-19" does.
ROLES = ("area", "region", "sex", "residence", "age", "first_age", "last_age", "people", "sum_over")
#: So many of a column's distinct values are enough to show what it holds.
_LOOKED_AT = 300
#: The user's word on the columns, by role.
type Given = Mapping[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Roles:
    """Whom each count is of, by its row and by its header."""

    #: The columns that were used, by role.
    columns: dict[str, list[str]]
    #: For each row, whichever of `sex`, `residence` and `ages` the table has columns for.
    rows: pd.DataFrame
    counts: dict[str, Heading]
    #: The columns that are left, among which are any that name places.
    others: list[str]


def given_roles(published: Published, columns: Mapping[str, object]) -> Given:
    """The user's `columns=`, with each column as the table spells it. An empty list means that there is none."""
    found = {}
    for role, given in columns.items():
        if role not in ROLES and heading(role) is None:
            raise InputError(
                f"columns: {role!r} is not a role, and does not say whom a column counts as 'female 15-19' does. "
                f"{suggestion(role, ROLES)}"
            )
        names = list(given) if isinstance(given, list | tuple) else [] if given in (None, False, "") else [given]
        if len(names) > 1 and role not in ("people", "sum_over"):
            raise InputError(f"columns: {role!r} takes one column, not {listing(names)}.")
        found[role] = [published.column(name, "columns") for name in names]
    named = pd.Series([name for names in found.values() for name in names], dtype=object)
    if named.duplicated().any():
        raise InputError(f"columns: {listing(named[named.duplicated()])} has two roles. Give it one.")
    return found


def rivals(published: Published, role: str, names: Sequence[str]) -> InputError:
    """The error for two candidates for one role."""
    return published.error(
        f"has more than one column that could be its {role!r}: {listing(names[:-1], 8)} and {names[-1]!r}. Say which "
        f'with columns={{"{role}": "{names[0]}"}}.'
    )


def distinct(published: Published, name: str) -> list[object]:
    return list(published.table[name].dropna().unique()[:_LOOKED_AT])


def holds_numbers(published: Published, name: str) -> bool:
    """Whether most of a column's cells are numbers."""
    cells = published.table[name].dropna()
    sample = cells.iloc[:: len(cells) // _LOOKED_AT + 1]
    return len(sample) > 0 and bool(np.mean([is_number(cell, or_missing=True) for cell in sample]) > 0.5)


def numbers_the_rows(published: Published, name: str) -> bool:
    """Whether a column counts up by one as its values first appear or, under a header such as "No", in any order."""
    found = pd.to_numeric(pd.Series(published.table[name].dropna().unique()), errors="coerce").dropna()
    found = found.sort_values() if means(name, "row number") else found
    return len(found) > 2 and found.iloc[0] in (0, 1) and bool((found.diff().iloc[1:] == 1).all())


def holds_periods(published: Published, name: str) -> bool:
    """Whether a column's header or its values speak of times."""
    if mentions(name, "place"):
        return False
    values = distinct(published, name)
    return mentions(name, "period") or (len(values) > 0 and all(map(years_in, values)) and not mentions(name, "people"))


def find_roles(published: Published, given: Given, counts: str | None) -> Roles:
    """`counts` names the column to prefer, if the table has several that could hold all of its counts."""
    free = [name for name in published.table if not any(name in names for names in given.values())]
    rows, used = pd.DataFrame(index=published.table.index), dict[str, list[str]]()
    for role in ("age", *LEVELS):
        found = _ages(published, given, free) if role == "age" else _levels(published, role, given, free)
        if found is not None:
            used[role], rows["ages" if role == "age" else role] = found
            free = [name for name in free if name not in used[role]]
    headings = _counts(published, given, free, rows, counts)
    others = [name for name in free if name not in headings]
    if "ages" not in rows and all(found.ages == ALL_AGES for found in headings.values()):
        raise published.error(
            f'has no age bands such as "15-19", in a column or in its headers ({listing(published.table.columns)}). '
            f'{ONE_TABLE} If it has ages, name their column with columns={{"age": "NAME"}}. If one column counts '
            'everyone of the ages that you need, say so with columns={"15-49": "NAME"}.'
        )
    return Roles(used | {"people": list(headings)}, rows, headings, others)


def _translated(labels: pd.Series, meanings: Sequence[object]) -> pd.Series:
    """`meanings` has an entry for each of the distinct labels, in order."""
    found = np.empty(len(meanings), dtype=object)
    found[:] = list(meanings)
    return pd.Series(found[pd.factorize(labels)[0]], labels.index)


def _bands(labels: pd.Series) -> pd.Series:
    """Each row's ages, or None."""
    found = [ages_of(label) for label in spelt_out(labels.unique())]
    widened = with_starts_as_bands(band for band in found if band is not None)
    return _translated(labels, [band and widened[band] for band in found])


def _ages(published: Published, given: Given, free: list[str]) -> tuple[list[str], pd.Series] | None:
    titled = [name for name in free if mentions(name, "age") and not mentions(name, "rate") and not heading(name)]
    ends = [
        list(given.get(f"{end}_age", [name for name in titled if mentions(name, end) and "age" not in given]))
        for end in ("first", "last")
    ]
    if all(len(names) == 1 for names in ends) and ends[0] != ends[1]:
        first, last = (published.labels(names[0]) for names in ends)
        names, labels = [*ends[0], *ends[1]], first + "-" + last.mask(last.isin(["", "inf"]), str(OPEN))
    else:
        names = list(given.get("age", given.get("first_age", []))) or _age_columns(published, given, free, titled)
        if not names:
            return None
        labels = published.labels(names[0])
    bands = _bands(labels)
    if (unread := bands.isna()).any():
        raise published.error(
            f"has {listing(labels[unread].unique(), 5)} in column {names[0]!r} (first in row {unread.idxmax()}), which "
            'is no age band. Write bands as "15-19", "15 to 19" or "80+". Excel can turn "5-9" into a date.'
        )
    return names, bands


def _age_columns(published: Published, given: Given, free: list[str], titled: list[str]) -> list[str]:
    """The column of ages, and then any that only repeat it, as a band's code or a wider band does."""
    if "age" in given:
        return []
    found: dict[str, list[Band]] = {}
    for name in free:
        if name in titled or not holds_numbers(published, name):
            values = spelt_out(distinct(published, name))
            bands = [band for band in map(ages_of, values) if band and band[0] >= 0]
            wide = [band for band in bands if band[0] < band[1]]
            if bands if name in titled else len(wide) > len(values) / 2 and not mentions(name, "place"):
                found[name] = wide
    names = sorted(found, key=lambda name: (-published.table[name].nunique(), -len(found[name])))
    for other in names[1:]:
        repeats = published.labels(other).groupby(published.labels(names[0])).nunique().max() == 1
        contradicts = len(found[other]) == len(found[names[0]]) > 0 and set(found[other]) != set(found[names[0]])
        if contradicts or not repeats:
            raise rivals(published, "age", [names[0], other])
    return names


def _level_of_each(published: Published, name: str, role: str) -> pd.Series:
    """Each row's sex or residence, or None. Under a header such as "rural", one means yes and zero no."""
    labels = published.labels(name)
    values, named = spelt_out(labels.unique()), level_of(name, role)
    if named in LEVELS[role] and {words(value) for value in values} <= {"0", "1", "true", "false", "yes", "no"}:
        other = next(level for level in LEVELS[role] if level != named)
        return _translated(labels, [named if words(value) in ("1", "true", "yes") else other for value in values])
    return _translated(labels, [level_of(value, role) for value in values])


def _levels(published: Published, role: str, given: Given, free: list[str]) -> tuple[list[str], pd.Series] | None:
    """The column of sexes or of residences: one that holds their words, or else one that is headed as theirs."""
    few = [name for name in free if published.table[name].nunique() <= 8]
    read = {name: _level_of_each(published, name, role) for name in given.get(role, few)}
    names = list(read)
    if role not in given:
        worded = [name for name in few if read[name].notna().mean() >= 0.5 and read[name].isin(LEVELS[role]).any()]
        # Areas called A to F are no rival to a column that is all sexes.
        names = (
            [name for name in worded if read[name].notna().all()]
            or worded
            or [name for name in few if means(name, role)]
        )
    if not names:
        return None
    if not all(read[name].equals(read[names[0]]) for name in names):
        raise rivals(published, role, names)
    if (unread := read[names[0]].isna()).any():
        first, second = LEVELS[role][::-1]
        raise published.error(
            f"has {listing(published.labels(names[0])[unread].unique(), 5)} in column {names[0]!r} (first in row "
            f"{unread.idxmax()}). Write {first!r} or {second!r} in each row, or add its rows up with "
            f'columns={{"sum_over": "{names[0]}"}}.'
        )
    return names, read[names[0]]


def _counts(
    published: Published, given: Given, free: list[str], rows: pd.DataFrame, preferred: str | None
) -> dict[str, Heading]:
    """The columns of counts, and whom each is of."""
    headers = list(published.table.columns)
    read = dict(zip(headers, map(heading, spelt_out(headers)), strict=True))
    told = {names[0]: said for role, names in given.items() if role not in ROLES and names and (said := heading(role))}
    numeric = [
        name
        for name in free
        if holds_numbers(published, name)
        and not mentions(name, "rate")
        and not (means(name, "row number") and numbers_the_rows(published, name))
    ]
    if "people" in given:
        found = {name: read[name] or Heading() for name in given["people"]}
        found = {name: said if _adds_to(said, rows) else Heading() for name, said in found.items()}
    else:
        found = {name: said for name in numeric if (said := read[name]) and _adds_to(said, rows)}
    found = {name: said for name, said in found.items() if said not in told.values()} | told
    widened = with_starts_as_bands(said.ages for said in found.values())
    found = {name: replace(said, ages=widened[said.ages]) for name, said in found.items()}
    whole = [name for name, said in found.items() if said == Heading()]
    if len(whole) < len(found):
        # Beside finer counts, a column of totals serves only to check them.
        found = {name: said for name, said in found.items() if len(whole) == 1 or name not in whole}
    else:
        found = {_only_count(published, whole, numeric, preferred): Heading()}
    # A header that comes twice is given a suffix when it is read, here or by pandas.
    again = {name: read.get(re.sub(r" \(column \d+\)$|\.\d$", "", name)) for name in numeric if name not in found}
    if "people" not in given and (
        twice := [name for name, said in again.items() if said and said != Heading() and said in found.values()]
    ):
        raise published.error(
            f"repeats its headers, as in {twice[0]!r}. Give each column of counts its own, such as 'Female 15-19', or "
            'list the columns to read with columns={"people": [...]}.'
        )
    for said in set(found.values()):
        if len(alike := [name for name in found if found[name] == said]) > 1:
            raise published.error(
                f"counts the same people under {listing(alike[:-1])} and {alike[-1]!r}. Keep one year with "
                'where={"year": YEAR}, or list the columns to read with columns={"people": [...]}.'
            )
    return found


def _adds_to(said: Heading, rows: pd.DataFrame) -> bool:
    """Whether a header leaves alone what the rows already say."""
    return all(getattr(said, name) in (TOTAL, ALL_AGES) for name in rows)


def _only_count(published: Published, whole: list[str], numeric: list[str], preferred: str | None) -> str:
    """The one column of a long table's counts: by its whole header, else by a word in it, else as the one left."""
    left = [name for name in numeric if not mentions(name, "place") and not holds_periods(published, name)]
    left = [name for name in left if not numbers_the_rows(published, name)]
    named = [name for name in numeric if preferred is not None and words(name) == words(preferred)]
    names = named or whole or [name for name in numeric if mentions(name, "people")] or left
    if len(names) > 1:
        error = rivals(published, "people", names)
        raise InputError(f"{error} If they are areas, that will not do. {ONE_TABLE}")
    if not names:
        raise published.error(
            f'has no column of counts among {listing(published.table.columns)}. Name it with columns={{"people": '
            '"NAME"}, or give header= if the line of names was missed.'
        )
    return names[0]
