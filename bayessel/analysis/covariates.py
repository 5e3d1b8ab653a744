"""The table [covariates] of an analysis file: columns of whole areas, joined to the model's rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayessel.data import columns
from bayessel.data.area_columns import Covariates, area_covariates, describing_areas, with_area_columns
from bayessel.data.areas import Areas
from bayessel.data.tables import read_side_table
from bayessel.errors import InputError

#: The columns of a population table, which a covariate's name must not hide.
_RESERVED = ("population", "people", "area", "first_age", "last_age", "survey", "year")


def read_covariates(
    settings: Mapping[str, Any], data: pd.DataFrame, area: str | None, areas: Areas | None
) -> Covariates:
    """For every area of the map or, without one, of the data."""
    if area is None:
        raise InputError(
            '[covariates] describes areas, and the model has none. Name their column with area = "COLUMN".'
        )
    options = dict(settings)
    path, column = options.pop("path"), options.pop("area", None)
    table = read_side_table(path, **options)
    areas = areas or Areas.from_edges([], sorted(columns.labels(columns.complete(data, area, "area").unique())))
    return area_covariates(table, areas, [*map(str, data.columns), *_RESERVED], path.name, column)


def with_covariates(data: pd.DataFrame, covariates: Covariates, area: str, areas: Areas | None) -> pd.DataFrame:
    if areas is not None:
        areas.positions(columns.complete(data, area, "area"), f"column {area!r}")
    data = describing_areas(data, covariates.table)
    return with_area_columns(data, area, data, covariates.table.columns)
