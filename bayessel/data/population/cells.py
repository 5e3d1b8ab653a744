"""A row for each count of a population table, once each and without the places that only add up others."""

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas, match_names
from bayessel.data.counts import warn_of_totals
from bayessel.data.population.layout import Published
from bayessel.data.population.places import Places
from bayessel.data.population.roles import Roles, holds_numbers, holds_periods, numbers_the_rows
from bayessel.data.values import DASHES, Column
from bayessel.data.vocabulary import ALL_AGES, NO_AGE, TOTAL, UNSTATED, Band, in_words
from bayessel.errors import InputError, closest, listing

#: What tells one count of a place from another.
WHO = ["sex", "residence", "ages"]
#: Published totals differ from the sum of their parts by rounding alone, and the age structures of real places differ
#: by more than this share of their people.
_ROUNDING = 0.003
#: Statistics offices print a dash for nil.
_NIL = dict.fromkeys(DASHES, 0)


def who(area: str, part: str, sex: str, residence: str, ages: Band | None) -> str:
    """Words for a cell, such as "Kafue, female, urban, 15-19"."""
    said = [area, part, sex, residence, "" if ages is None else in_words(ages)]
    return ", ".join(word for word in said if word not in ("", TOTAL))


def cells_in(published: Published, roles: Roles, places: Places, decimal: str | None) -> pd.DataFrame:
    """The columns of `places.rows` and of WHO, `people`, which is NaN for a blank, and the count's `row`."""
    people, parts = _people(published, list(roles.counts), decimal), []
    for name, said in roles.counts.items():
        heading = {"sex": said.sex, "residence": said.residence, "ages": [said.ages] * len(people)}
        parts.append(places.rows.assign(**(heading | dict(roles.rows.items())), people=people[name]))
    cells = pd.concat(parts).rename_axis("row").reset_index()
    return cells.assign(stated=(cells["ages"] != NO_AGE) & (cells[["sex", "residence"]] != UNSTATED).all(axis=1))


def _people(published: Published, names: list[str], decimal: str | None) -> pd.DataFrame:
    """The counts as numbers. People come whole, so "10.480" has a thousands mark unless another count disproves it."""
    table = published.table[names]
    cells = [_NIL.get(cell, cell) for cell in table.to_numpy().ravel()]
    texts = [cell for cell in set(cells) if isinstance(cell, str)]
    column = Column("counts", cells)
    marks = [mark for mark in ".," if any(mark in text for text in texts)]
    usual = None
    if decimal is None and len(column.marks) == 2 and len(marks) == 1:
        usual, example = ",."[marks[0] == ","], min(text for text in texts if marks[0] in text)
        reading = f"{example!r} was read as {example.replace(marks[0], '')} people, with a mark between thousands."
        published.notes.append(reading)
        if all(text.count(marks[0]) == 1 for text in texts) and marks[0] == ".":
            published.warn(f"has counts in which {reading} If that is a decimal point, give decimal='.'.")

    def place(at: int) -> str:
        return f"{published.name}, row {table.index[at // len(names)]}, under {names[at % len(names)]!r}"

    try:
        values = pd.Series(column.values(decimal, usual, place))
    except InputError as error:
        raise InputError(
            str(error).partition(", or give text=")[0].replace("column 'counts' has", "it has") + "."
        ) from None
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    wrong = ~(np.isfinite(numbers) & (numbers >= 0)) & values.notna().to_numpy()
    if (wrong := wrong | [isinstance(cell, str) and cell.endswith("%") for cell in cells]).any():
        at = int(wrong.argmax())
        raise InputError(f"{place(at)} has {cells[at]!r}. A count of people is a number, zero or more. Correct it.")
    return pd.DataFrame(numbers.reshape(table.shape), table.index, names)


def _times(whole: pd.DataFrame, parts: pd.DataFrame) -> int:
    """How many times over some cells count the people of others, in every age, sex and residence. Else zero."""
    ours, theirs = (cells.groupby(WHO)["people"].sum() for cells in (whole, parts))
    ours, theirs = ours.align(theirs, join="inner")
    times = round(ours.sum() / theirs.sum()) if theirs.sum() else 0
    return times if (ours - times * theirs).abs().sum() <= _ROUNDING * ours.sum() else 0


def without_wider_places(published: Published, cells: pd.DataFrame, column: str, areas: Areas | None) -> pd.DataFrame:
    """Without the rows of the nation and of any other level than the areas', whether or not they say "Total"."""
    totals, foreign = cells[cells["area"] == TOTAL], cells[~cells["known"]]
    cells = cells[(cells["area"] != TOTAL) & cells["known"]]
    empty = foreign.groupby("area")["people"].transform("sum") == 0
    if empty.any():
        published.notes.append(f"left out {listing(foreign['area'][empty].unique())}, with nobody and no outline.")
    if len(foreign := foreign[~empty]):
        _check_foreign(published, foreign, cells, column, areas)
        published.notes.append(f"left out {listing(foreign['area'].unique(), 5)}, which only add up the other areas.")
    if cells.empty:
        raise published.error(f"has only totals in column {column!r}. Give a table with a row for each area.")
    if len(totals):
        published.notes.append(f"left out {totals['row'].nunique():,} rows of totals over areas.")
    if (whole := cells["part"] == TOTAL).any():
        # An area's own row stands for its parts.
        cells = cells[whole | ~cells["area"].isin(cells["area"][whole])]
    cells = cells.drop([row for _, own in cells.groupby("area") for row in _wholes(published, own, "part")])
    if areas is None:
        cells = cells.drop(_wholes(published, cells, "area"))
    return cells


def check_totals_over_areas(published: Published, totals: pd.DataFrame, cells: pd.DataFrame, everyone: float) -> None:
    """A table that has lost an area no longer meets its rows of totals. `everyone` adds up its finest cells."""
    if totals.empty or _times(totals, cells):
        return
    stated, summed = (found.groupby(WHO)["people"].sum() for found in (totals, cells))
    grand = (cell := stated.idxmax()) == (TOTAL, TOTAL, ALL_AGES)
    if cell not in summed.index and not grand:
        return
    parts, unstated = summed.get(cell, everyone), cells["people"][~cells["stated"]].sum()
    # Subtotals beside a grand total count everyone once more.
    times = max(round(stated[cell] / parts), 1) if parts else 1
    if abs(stated[cell] / times - parts) > _ROUNDING * parts + unstated:
        published.warn(
            f"has rows of totals that count {stated[cell]:,.0f} people ({who('', '', *cell)}), but its areas add up to "
            f"{parts:,.0f}. Check that no area is missing or there twice."
        )


def _check_foreign(
    published: Published, foreign: pd.DataFrame, cells: pd.DataFrame, column: str, areas: Areas | None
) -> None:
    """Refuse places that are not areas, unless together they count everyone over again."""
    counted = set(cells["area"])
    absent = [] if areas is None else [i for i, label in enumerate(areas.labels) if label not in counted]
    known = [] if areas is None else [names[i] for names in (areas.labels, areas.names) if names for i in absent]
    names = list(foreign["area"].unique())
    if len(counted) > 1 and _times(foreign, cells) and not any(closest(name, known) for name in names[:50]):
        return
    if "" in names:
        row = foreign["row"][foreign["area"] == ""].iloc[0]
        raise published.error(f"has counts but no area in row {row}: column {column!r} is blank. Fill it in.")
    assert areas is not None
    by_name = areas.names is not None and not published.labels(column).isin(areas.labels).any()
    try:
        role = f"The population table ({published.name}), column {column!r}"
        match_names(names, (areas.names if by_name else None) or areas.labels, role, "among the areas")
    except InputError as error:
        raise InputError(f"{error} To keep part of the table, give where=.") from None
    raise published.error(f"mixes the areas' ids and names in column {column!r}: {listing(names)}. Use one of them.")


def _wholes(published: Published, cells: pd.DataFrame, key: str) -> pd.Index:
    """The cells of a place that is the sum of the others, as a nation is among its districts."""
    sizes = cells.groupby(key)["people"].sum().sort_values()
    if len(sizes) < 3 or sizes.iloc[-1] <= (1 + _ROUNDING) * sizes.iloc[-2] or cells["people"].nunique() <= len(sizes):
        return cells.index[:0]
    largest = cells[key] == sizes.index[-1]
    levels = _times(cells[~largest], cells[largest])
    if levels == 1:
        published.warn(f"has {sizes.index[-1]!r}, which is the sum of the others beside it, and was left out.")
    elif 1 < levels <= len(sizes) / 4:
        raise published.error(
            f"seems to hold several levels of areas: the others count the people of {sizes.index[-1]!r} {levels} times "
            "over. Keep one level with where=, or give the map as areas=."
        )
    return cells.index[largest & (levels == 1)]


def warn_of_subtotals(people: pd.DataFrame) -> None:
    """With no map to vouch for the areas, some may be provinces that stand among their districts."""
    sizes = people.groupby("area", sort=False, as_index=False)["people"].sum()
    warn_of_totals(sizes[["area"]], sizes["people"].to_numpy(), {"area": np.ones(len(sizes), dtype=bool)})


def check_once_each(published: Published, cells: pd.DataFrame, roles: Roles, places: Places) -> None:
    """Refuse a count that is there twice, naming the column that tells the two apart."""
    key = ["area", "part", *WHO]
    cells = cells[cells["stated"] & (cells["area"] != TOTAL) & cells["known"]]
    detailed = cells[cells["ages"] != ALL_AGES]
    twice = detailed[detailed.duplicated(key, keep=False)]
    periods = [name for name in roles.others if holds_periods(published, name) and published.table[name].nunique() > 1]
    if twice.empty:
        # Each year's rows may have codes of their own, which pass for places.
        by_area = (published.labels(name)[cells["row"]].groupby(cells["area"].to_numpy()).nunique() for name in periods)
        if not (mixed := [name for name, counts in zip(periods, by_area, strict=True) if counts.max() > 1]):
            return
        problem, apart = "counts its areas at several times", mixed
    else:
        first = twice[twice.groupby(key, sort=False).ngroup() == 0]
        problem = f"has more than one count for {who(*first[key].iloc[0])}, in rows {listing(first['row'], 4)}"
        names = [*roles.others, *places.columns["area"]]
        apart = [name for name in dict.fromkeys(names) if published.labels(name)[first["row"]].nunique() > 1]
        apart = [name for name in apart if not numbers_the_rows(published, name) or published.table[name].nunique() < 9]
        apart = [name for name in apart if published.table[name].nunique() < 50 or not holds_numbers(published, name)]
    if not apart:
        raise published.error(
            f"{problem}, and no column tells them apart. Remove the repeats or, if two areas share that name, add a "
            "column of their provinces or their codes."
        )
    name = min(apart, key=lambda name: (name not in periods, published.table[name].nunique()))
    values = published.labels(name).unique()
    adding = "" if name in periods else f', or add them up with columns={{"sum_over": "{name}"}}'
    raise published.error(
        f"{problem}. They differ in column {listing(apart)}. Keep one of {listing(values, 6)} with "
        f'where={{"{name}": ...}}{adding}.'
    )
