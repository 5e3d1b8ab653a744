"""Official figures to calibrate to, such as Spectrum's, read from a table by area, sex and age."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names, match_names
from bayessel.data.surveys.indicators import STEPS
from bayessel.data.tables import read_side_table
from bayessel.data.values import is_number
from bayessel.data.vocabulary import (
    ALL_AGES,
    LEVELS,
    NO_AGE,
    TOTAL,
    Band,
    Heading,
    ages_of,
    heading,
    is_total,
    level_of,
    means,
    mentions,
    spelt_out,
    with_starts_as_bands,
    without,
    words,
)
from bayessel.errors import InputError, listing

ROLE = "The table to calibrate to"
#: A header may name several, as in "PLHIV on ART". The first that it names is meant.
MEASURES = (*reversed(STEPS), "prevalence", "burden")


@dataclass(frozen=True, eq=False)
class Figures:
    #: A row a figure: its `time`, `level`, `area`, `sex`, `ages`, `measure` and `value`. None stands for the nation's
    #: area and for a table with no times, and `ages` is None in one with no ages.
    rows: pd.DataFrame
    #: A sentence for each choice.
    notes: list[str]


def read_figures(source: str | Path | pd.DataFrame, places: Mapping[str, Mapping[str, str]]) -> Figures:
    """`places` has, for each level, the label of the area that each of its ids or names stands for."""
    table = columns.table(source, "calibrate") if isinstance(source, pd.DataFrame) else read_side_table(source)
    table = table.set_axis(spelt_out(table.columns), axis=1).reset_index(drop=True)
    time = next((name for name in table if means(name, "period")), None)
    named = next((name for name in table if words(name) in ("indicator", "indicateur", "indicador", "measure")), None)
    sex, (age, ages) = _column_of_sexes(table), _ages(table)
    rest = [name for name in table if name not in (time, named, sex, *age)]
    area, located = _areas(table, rest, places)
    numbers = [name for name in rest if name != area and table[name].astype(object).map(is_number).mean() > 0.5]
    numbers = [name for name in numbers if not (mentions(name, "bound") or means(name, "row number"))]
    used = [name for name in numbers if _measure(name)] or [n for n in numbers if not mentions(n, "place")] or numbers
    if not used:
        raise InputError(f"{ROLE} has no column of figures. Add one headed plhiv, or prevalence.")
    about = located.assign(
        time=columns.labels(columns.complete(table, time, ROLE)) if time else None,
        sex=[level_of(label, "sex") for label in spelt_out(table[sex])] if sex else TOTAL,
        ages=ages,
    )
    parts = [_figures_in(table, name, about, named) for name in used]
    if len(used) > 1 and len({(_measure(name), _whom(name)) for name in used}) < len(used):
        raise InputError(f"{ROLE} could have its figures in any of {listing(used)}. Keep one, or head it plhiv.")
    said: dict[str, Sequence[str | None]] = {
        "areas": [area],
        "sexes": [sex],
        "ages": age,
        "times": [time],
        "figures": used,
    }
    found = "; ".join(f"{role} {listing(names, 4)}" for role, names in said.items() if any(names))
    notes = [f"{ROLE} has these columns: {found}."]
    if unread := [name for name in rest if name not in (area, *used)]:
        notes.append(f"{ROLE}: did not read {listing(unread)}.")
    notes += [f"{ROLE}: {name!r} is blank in some rows, which give no figure." for name in used if table[name].hasnans]
    return Figures(_in_five_year_bands(_with_measures(pd.concat(parts, ignore_index=True))), notes)


def _measure(text: object) -> str:
    return next((measure for measure in MEASURES if mentions(text, measure)), "")


def _whom(header: str) -> Heading:
    """The sex and ages that a header such as "PLHIV, women 15-24" names."""
    rest = " ".join(word for word in without(words(header), *MEASURES, "rate").split() if word not in ("hiv", "vih"))
    return heading(rest) or Heading()


def _column_of_sexes(table: pd.DataFrame) -> str | None:
    for name in table:
        labels = spelt_out(table[name].dropna().unique())
        odd = [label for label in labels if level_of(label, "sex") not in (*LEVELS["sex"], TOTAL)]
        if means(name, "sex") and odd:
            raise InputError(f"{ROLE}: column {name!r} has {listing(odd, 4)}. Write 'female', 'male' or 'both'.")
        if means(name, "sex") or (not odd and any(level_of(label, "sex") != TOTAL for label in labels)):
            columns.complete(table, name, ROLE)
            return str(name)
    return None


def _ages(table: pd.DataFrame) -> tuple[list[str], list[Band | None]]:
    """The columns of ages, and each row's band."""
    names = [name for name in table if mentions(name, "age") and not _measure(name) and _whom(name).ages == ALL_AGES]
    ends = [[name for name in names if mentions(name, end)] for end in ("first", "last")]
    names = [ends[0][0], ends[1][0]] if all(ends) else names[:1]
    if not names:
        return [], [None] * len(table)
    cells = zip(*(spelt_out(columns.complete(table, name, ROLE)) for name in names), strict=True)
    labels = ["-".join(parts) for parts in cells]
    bands = {label: ages_of(label) for label in labels}
    if odd := [label for label, band in bands.items() if band in (None, NO_AGE)]:
        raise InputError(
            f"{ROLE}: column {names[0]!r} has {listing(odd, 4)}, which is no age band. Write them as in 15-19. A "
            "spreadsheet may have turned them into dates."
        )
    widened = with_starts_as_bands(band for band in bands.values() if band)
    return names, [widened[band] for band in map(bands.get, labels) if band]


def _areas(
    table: pd.DataFrame, names: Sequence[str], places: Mapping[str, Mapping[str, str]]
) -> tuple[str | None, pd.DataFrame]:
    """The column that names the most areas, if any does, and each row's `level` and `area`."""
    nation = pd.DataFrame({"level": "nation", "area": None}, table.index)
    # A column of figures may well hold a number that is also an area's id.
    names = [name for name in names if mentions(name, "place") or not pd.api.types.is_numeric_dtype(table[name])]
    names = [name for name in names if not _measure(name)]
    counts = {(n, level): (find_names(table[n], places[level]) >= 0).sum() for n in names for level in places}
    if not any(counts.values()):
        if varying := [name for name in names if mentions(name, "place") and table[name].nunique() > 1]:
            known = listing(next(iter(places.values()), ()), 8) or "none"
            raise InputError(
                f"{ROLE}: column {varying[0]!r} has {listing(table[varying[0]].unique(), 4)}, but the survey's regions "
                f"are {known}. Spell them alike, or give the nation's figures alone."
            )
        return None, nation
    name, level = max(counts, key=counts.__getitem__)
    given = columns.complete(table, name, ROLE)
    parts = ~(given.astype(object).map(is_total) & (find_names(given, places[level]) < 0))
    at = match_names(given[parts], places[level], ROLE, f"among the survey's {level}s")
    nation.loc[parts, "level"], nation.loc[parts, "area"] = level, np.array(list(places[level].values()), object)[at]
    return name, nation


def _figures_in(table: pd.DataFrame, name: str, about: pd.DataFrame, named: str | None) -> pd.DataFrame:
    rows, whom = about.assign(value=columns.numeric(table, name, ROLE, allow_missing=True)), _whom(name)
    if whom.sex != TOTAL:
        rows["sex"] = whom.sex
    if whom.ages != ALL_AGES:
        rows["ages"] = [whom.ages] * len(rows)
    rows["measure"] = _measure(name)
    if named and not _measure(name):
        rows["measure"] = columns.complete(table, named, ROLE).astype(object).map(_measure)
        if len(unknown := table[named][rows["measure"] == ""].unique()):
            raise InputError(f"{ROLE}: {named!r} has {listing(unknown, 4)}. Keep only {listing(MEASURES[::-1])}.")
    if (rows["value"] <= 0).any():
        wrong = columns.rows_where(table, rows["value"] <= 0)
        raise InputError(f"{ROLE}: column {name!r} is zero or less in {wrong}, which no estimate can meet. Correct it.")
    return rows.assign(column=name).dropna(subset="value")


def _with_measures(rows: pd.DataFrame) -> pd.DataFrame:
    """Figures with no name are prevalences if all are below one, and people if some are above a hundred."""
    if (unnamed := rows["measure"] == "").any():
        largest = rows["value"][unnamed].max()
        if 1 <= largest <= 100:
            column = rows["column"][unnamed].iloc[0]
            raise InputError(
                f"{ROLE}: column {column!r} could hold people or percentages. Head it plhiv or prevalence."
            )
        rows = rows.assign(measure=rows["measure"].mask(unnamed, "prevalence" if largest < 1 else "burden"))
    for measure, own in rows.groupby("measure"):
        if measure in STEPS and own["value"].max() <= 100:
            column = own["column"].iloc[0]
            raise InputError(f"{ROLE}: column {column!r} holds shares. Give numbers of people, or remove the column.")
    rates = rows["measure"] == "prevalence"
    return rows.assign(value=rows["value"] / np.where(rates & (rows["value"][rates].max() > 1), 100, 1))


def _in_five_year_bands(rows: pd.DataFrame) -> pd.DataFrame:
    """Counts for each year of age, added up where they make a whole band."""
    single = rows["ages"].map(lambda band: band is not None and 0 <= band[0] == band[1]) & (
        rows["measure"] != "prevalence"
    )
    if not single.any():
        return rows
    years = rows[single].assign(ages=[(age // 5 * 5, age // 5 * 5 + 4) for age, _ in rows["ages"][single]])
    sums = years.groupby(list(years.columns.drop("value")), dropna=False, sort=False)["value"].agg(["sum", "size"])
    bands = sums[sums["size"] == 5]["sum"].rename("value").reset_index().astype(object)
    return pd.concat([rows[~single], bands.where(bands.notna(), None).astype({"value": float})], ignore_index=True)
