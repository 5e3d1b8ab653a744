"""The check of a new table, such as a census, against the data that a model was fitted to.

What can only mean one thing is read that way, with a warning: a header or label that differs by case or spacing.
Whatever else is doubtful is used as given, also with a warning, since the user may mean it.
"""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.area_columns import with_area_columns
from bayessel.data.areas import Areas, find_names
from bayessel.data.counts import warn_of_thousands_points, warn_of_totals
from bayessel.errors import InputError, listing, warn
from bayessel.model.specification import Specification
from bayessel.terms import column_values, variables
from bayessel.terms.formula import Node, parse_variable
from bayessel.terms.parametric import Parametric

_SURVEY_WEIGHTS = re.compile(r".*weight.*|w|wt|wgt|[hm]?v0?05")


def with_headers(data: object, wanted: Iterable[object]) -> pd.DataFrame:
    """The table, with each wanted column that it heads in another case or spacing also under the wanted name."""
    table = columns.table(data)
    for name in dict.fromkeys(name for name in wanted if isinstance(name, str) and name not in table.columns):
        alike = [other for other in table.columns if column_values.plain(other) == column_values.plain(name)]
        if len(alike) > 1:
            raise InputError(f"data has no column {name!r}, but has {listing(alike)}. Rename the one that is meant.")
        if alike:
            warn(f"data has no column {name!r}, so {alike[0]!r} is read in its place. Rename it if that is right.")
            table = table.copy(deep=False)
            table[name] = table[alike[0]]
    return table


def with_model_headers(specification: Specification, data: object) -> pd.DataFrame:
    """As `with_headers`, for the columns that predictions read. The survey may supply those that describe areas."""
    read = [name for node, _ in variables_read(specification) for name in node.names()]
    table = with_headers(data, [*read, specification.area, specification.weights_column])
    return with_area_columns(table, str(specification.area), specification.data, read)


def checked_census(specification: Specification, data: object, weights: str | None) -> pd.DataFrame:
    """A table to predict for, spelt as the survey is. `weights` names its column of counts or weights, if any."""
    survey, table = specification.data, with_model_headers(specification, data)
    found = [pair for pair in variables_read(specification) if set(pair[0].names()) <= set(table.columns)]
    tests = list(dict.fromkeys(test for node, _ in found for test in column_values.comparisons(node)))
    worded = [test for test in tests if any(part.kind == "text" for part in test.arguments)]
    labelled = [name for test in worded for name in test.names()]
    for name in dict.fromkeys(
        [*labelled, *(node.value for node, kind in found if (node.kind, kind) == ("name", "re"))]
    ):
        table = _respelt(table, name, survey[name], specification.areas if name == specification.area else None)
    counts = columns.weights(table, weights)
    people = weights not in (None, specification.weights_column) and not _SURVEY_WEIGHTS.fullmatch(str(weights).lower())
    if people:
        warn_of_thousands_points(counts, f"Column {weights!r}")
    real = real_areas(specification)
    warn_of_totals(table, counts if people else None, _foreign(table, survey, real, weights))
    # Rows that count nobody cannot move any answer.
    lived, reported = table[counts > 0], set()
    for name in dict.fromkeys(name for node, kind in found if kind == "number" for name in node.names()):
        if name not in labelled:
            seen, given = (_numbers(frame, name) for frame in (survey, lived))
            reported |= {name} if column_values.warn_of_range(name, seen, given) else set()
    for test in tests:
        if not reported & set(test.names()):
            column_values.warn_of_comparison(test, survey, lived, [label for names in real.values() for label in names])
    responses = [name for own in specification.formulas.values() if own.response for name in own.response.names()]
    read = [name for node, _ in found for name in node.names()]
    column_values.warn_of_restrictions(survey, lived, [*read, *responses, *real, weights or ""])
    return table


def checked_area_table(own: pd.DataFrame, data: object, area: str, wanted: Collection[object]) -> pd.DataFrame:
    """A table with a row an area, from which the `wanted` columns are read in place of the fit's `own`."""
    table = with_headers(data, [*wanted, *([] if area in columns.table(data).index.names else [area])])
    regrouped = [name for name in wanted if isinstance(name, str) and name in own and own[name].nunique() > 1]
    column_values.warn_of_restrictions(own, table, [area, *regrouped])
    return table


def check_area_sizes(labels: pd.Index, sizes: np.ndarray, areas: Areas | None) -> None:
    """Warn if some of a fit's areas are totals of the others. An area on the map is not."""
    name = str(labels.name or "area")
    foreign = np.full(len(labels), areas is None)
    warn_of_totals(pd.DataFrame({name: labels}), sizes, {name: foreign})


def real_areas(specification: Specification) -> dict[str, list[str]]:
    """Under their column's name, the areas that are known to exist, whether or not anyone was sampled there."""
    if specification.area is None:
        return {}
    if specification.areas is not None:
        return {specification.area: list(specification.areas.labels)}
    values = specification.data[specification.area]
    return {specification.area: columns.labels(values.cat.categories) if values.dtype == "category" else []}


def variables_read(specification: Specification) -> list[tuple[Node, str]]:
    """Each variable that predictions read, and whether as a "number", as "labels" or for a ridge term, "re"."""
    predictors = [specification.equations[name].predictor for name in specification.estimand.reads]
    found = [(text, "number") for predictor in predictors for text in predictor.offsets]
    for term in specification.predicting_terms:
        if isinstance(term, Parametric):
            kinds = ["labels" if levels else "number" for levels in term.levels]
            found += zip(term.variables, kinds, strict=True)
            continue
        for margin in term.bases:
            kind = "re" if margin.kind == "re" else "labels" if margin.levels else "number"
            found += [(text, kind) for text in margin.variables]
        found += [] if term.by is None else [(term.by, "labels" if term.by_levels else "number")]
    nodes = [(parse_variable(text), kind) for text, kind in dict.fromkeys(found)]
    # In factor(age >= 25), age is still a number.
    return [(node, "number" if any(column_values.comparisons(node)) else kind) for node, kind in nodes]


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    values = columns.complete(table, name, "data")
    if pd.api.types.is_numeric_dtype(values):
        return column_values.numbers_in(values)
    return variables.numeric_values(Node("name", name), table, "data")


def _respelt(table: pd.DataFrame, name: str, seen: pd.Series, areas: Areas | None) -> pd.DataFrame:
    """The table, with the survey's spelling of labels that differ only by case, accents or punctuation."""
    codes, distinct = pd.factorize(columns.complete(table, name, "data"))
    given, known = columns.labels(distinct), columns.labels(seen.unique())
    if areas is None:
        position = find_names(given, known)
        # Punctuation matters in codes: 1.12 is not 11.2.
        position[[not any(map(str.isalpha, label)) for label in given]] = -1
    else:
        sampled = {at: i for i, at in enumerate(find_names(known, areas.labels))}
        position = np.array([sampled.get(at, -1) for at in find_names(given, areas.labels)])
    exact = set(known)
    spelt = [label if at < 0 or label in exact else known[at] for label, at in zip(given, position, strict=True)]
    changes = [f"{old!r} as {new!r}" for old, new in zip(given, spelt, strict=True) if old != new]
    if not changes:
        return table
    if areas is None:
        warn(f"data: column {name!r} is spelt otherwise in the survey. Reading {', '.join(changes[:5])}.")
    table = table.copy(deep=False)
    table[name] = np.array(spelt, dtype=object)[codes]
    return table


def _foreign(
    table: pd.DataFrame, survey: pd.DataFrame, real: dict[str, list[str]], weights: str | None
) -> dict[str, np.ndarray]:
    """For each column of labels, the rows whose label is neither in the survey nor on the map."""
    found = {}
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        values, seen = table[name], survey.get(name)
        if name == weights or (values.dtype == object and not values.map(pd.api.types.is_scalar).all()):
            continue
        if pd.api.types.is_numeric_dtype(values) and name not in real and not column_values.names_groups(name):
            if isinstance(seen, pd.Series) and pd.api.types.is_numeric_dtype(seen) and seen.notna().any():
                numbers = column_values.numbers_in(values)
                found[name] = ~((numbers >= seen.min()) & (numbers <= seen.max()))
            continue
        known = [*(columns.labels(seen.dropna().unique()) if isinstance(seen, pd.Series) else []), *real.get(name, [])]
        found[name] = find_names(values, dict.fromkeys(known)) < 0
    return found
