"""Columns that describe whole areas, such as antenatal prevalence, read from a table and matched to the map."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, find_names, match_names, unlocated
from bayessel.data.labels import AREA_COLUMNS
from bayessel.data.values import is_number
from bayessel.data.vocabulary import is_total, means, mentions, words
from bayessel.errors import InputError, listing


@dataclass(frozen=True, eq=False)
class Covariates:
    #: A row for every area, by its label on the map. Each column's name is a plain word.
    table: pd.DataFrame
    #: A sentence for each choice.
    notes: list[str]


def area_covariates(
    table: pd.DataFrame, areas: Areas, taken: Collection[str], file: str, area: str | None = None
) -> Covariates:
    """The columns of numbers in a table with a row an area. `taken` has the names that they may not have."""
    role = f"The table of covariates ({file})"
    area, names = _column_of_areas(table, areas, area, role)
    totals = (table[area].map(is_total) & (find_names(table[area], names) < 0)).to_numpy(dtype=bool)
    notes = [f"{role} has its areas in {area!r}."]
    notes += [f"{role}: left out the row {listing(table[area][totals])}, as a total."] * bool(totals.any())
    table = table[~totals]
    labels = pd.Index(np.array(areas.labels, dtype=object)[match_names(table[area], names, role, "among the areas")])
    if labels.has_duplicates:
        twice = listing(table[area][labels.duplicated()].unique(), 5)
        raise InputError(f"{role} has more than one row for {twice}. Keep one row an area, as for one year.")
    lost = unlocated(areas.labels)
    if absent := [name for name, label in zip(names, areas.labels, strict=True) if label not in (*labels, *lost)]:
        raise InputError(f"{role} has no row for {listing(absent)}. Every area needs a value, sampled or not.")
    found, unused = dict[str, np.ndarray](), []
    for header, values in table.drop(columns=area).items():
        if _is_covariate(str(header), values):
            name = _plain_name(str(header), [*taken, *found])
            found[name] = _numbers(values.set_axis(table[area]), role)
            notes += [f"{role}: {header!r} is called {name} in the formulas."] * (name != header)
        else:
            unused.append(header)
    if not found:
        raise InputError(f"{role} has no column of numbers that differ between areas. Add one, such as a prevalence.")
    notes += [f"{role}: left out {listing(unused)}, as text, codes or the same everywhere."] * bool(unused)
    covariates = pd.DataFrame(found, labels)
    for label in lost:
        beside = covariates.index.intersection(columns.labels(areas.neighbours[label]))
        covariates.loc[label] = covariates.loc[beside if len(beside) else labels].mean()
    notes += ["A region's unlocated clusters take the mean covariates of its districts."] * bool(lost)
    return Covariates(covariates, notes)


def _column_of_areas(table: pd.DataFrame, areas: Areas, given: str | None, role: str) -> tuple[str, tuple[str, ...]]:
    """The column that matches the most areas, and the ids or names by which it does."""
    if given is not None:
        columns.column(table, given, f"{role}, area")
    spellings = [areas.labels, *([areas.names] if len(set(areas.names or ())) == len(areas) and areas.names else [])]

    def matches(column: str, names: tuple[str, ...]) -> tuple[int, bool, bool]:
        # Row numbers match numbered areas as well as their ids do.
        count = len(set(find_names(table[column], names)) - {-1})
        return count, mentions(column, "place"), not pd.api.types.is_numeric_dtype(table[column])

    pairs = [(column, names) for column in ([given] if given else table.columns) for names in spellings]
    best = max(pairs, key=lambda pair: matches(*pair))
    if not matches(*best)[0]:
        raise InputError(
            f"{role} has no column that names the areas, which are {listing(areas.labels, 5)}. Add one. For districts, "
            "give their outlines too."
        )
    return best


def _is_covariate(header: str, values: pd.Series) -> bool:
    present = values.dropna().astype(object)
    if present.nunique() < 2 or present.map(is_number).mean() <= 0.5:
        return False
    whole = present.map(columns.label).str.isdecimal().all()
    last = words(header).rpartition(" ")[2]
    numbering = means(header, "row number") or means(header, "place") or means(header, "period")
    return not (whole and (numbering or last in ("id", "fid", "objectid", "code", "pcode", "codigo")))


def _numbers(values: pd.Series, role: str) -> np.ndarray:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(dtype=float)
    if (wrong := ~np.isfinite(numbers)).any():
        held = f"has {listing(values[wrong].dropna().unique(), 3)}" if values[wrong].notna().any() else "is blank"
        raise InputError(
            f"{role}: column {values.name!r} {held} for {listing(values.index[wrong], 5)}. Give every area a number, "
            "or remove the column."
        )
    return numbers


def _plain_name(header: str, taken: Collection[str]) -> str:
    name = re.sub(r"\W+", "_", header).strip("_")
    while not name[:1].isalpha() or name.casefold() in map(str.casefold, taken):
        name = f"area_{name}"
    return name


def describing_areas(survey: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """The survey, carrying these columns for every area, so that a fit can predict for areas with no sample."""
    survey = survey.copy(deep=False)
    survey.attrs[AREA_COLUMNS] = survey.attrs.get(AREA_COLUMNS, {}) | known.to_dict()
    return survey


def with_area_columns(table: pd.DataFrame, area: str, survey: pd.DataFrame, wanted: Collection[object]) -> pd.DataFrame:
    """The table, with any of the `wanted` columns that it lacks and that the survey carries for all its areas."""
    for name, by_area in survey.attrs.get(AREA_COLUMNS, {}).items():
        if name in wanted and name not in table and area in table:
            at = find_names(table[area], by_area)
            table = table.assign(**{name: np.array(list(by_area.values()))[at]}) if (at >= 0).all() else table
    return table
