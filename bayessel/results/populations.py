"""What `population=` and `by=` mean for a survey fit's burdens, exceedances and ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing
from bayessel.inference.estimands import Cells, sizes_by_label

_WAYS = "Give a Series by area, or a census table as data= with the name of its population column."


def survey_cells(fit: Any, by: Any, population: Any, data: Any) -> Cells:
    """With `data`, a named column counts the people in each of its rows. Otherwise populations are whole areas'."""
    model = fit.model
    area, survey_weights = model.area, model._arguments["weights"]
    table = model._data if data is None else columns.table(data)
    by = area if by is None else by
    wanted = (
        list(by) if isinstance(by, list | tuple) else [] if by is None or (by == "all" and by not in table) else [by]
    )
    unit, weights = wanted, None if data is None or survey_weights in table else False
    by_row = population is None or (isinstance(population, str) and data is not None)
    if by_row:
        weights = population
        # Areas stay apart until the end, so that benchmarking moves each on its own scale.
        unit = [*wanted, area] if area in table and area not in wanted else wanted
    elif area in table and not _names_groups(population, table, wanted):
        unit = [area]
    elif not wanted and isinstance(population, pd.Series) and population.index.name in table:
        unit = [population.index.name]
    estimand, labels = fit._estimand(unit, data, weights)
    cell, (group, groups) = fit._groups(table, unit)[0], fit._groups(table, wanted)
    codes = _constant_within(group, cell, labels, f"by={by!r} splits")
    if by_row:
        sizes = estimand.totals
    elif not isinstance(population, str):
        sizes = sizes_by_label(population, labels)
    elif population == survey_weights:
        raise InputError(f"population: {population!r} holds survey weights, whose scale means nothing. {_WAYS}")
    else:
        counts = columns.weights(table, population, "population")
        sizes = _constant_within(counts, cell, labels, f"population: {population!r} is not one number for")
    return Cells(fit._draw(estimand, labels), sizes, codes, groups)


def _names_groups(population: Any, table: pd.DataFrame, wanted: list[str]) -> bool:
    """Whether a Series of populations is indexed by the groups themselves."""
    if len(wanted) != 1 or not isinstance(population, pd.Series | Mapping):
        return False
    return set(columns.labels(population.keys())) == set(
        columns.labels(columns.complete(table, wanted[0], "by").unique())
    )


def _constant_within(values: np.ndarray, cell: np.ndarray, labels: pd.Index, fault: str) -> np.ndarray:
    found = np.zeros(len(labels), dtype=values.dtype)
    found[cell] = values
    if (varies := found[cell] != values).any():
        raise InputError(f"{fault} {listing(labels[np.unique(cell[varies])])}. {_WAYS}")
    return found
