"""The types of the arguments that every question takes, and what `by=` may name."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

#: A column, several columns, "all" for the nation or "area" for the model's areas.
type By = str | Sequence[str] | None
#: A column's name, or sizes by the label of each area.
type Population = str | pd.Series | Mapping[Any, float] | None
#: A column's name, False for no weights, or None for the model's own.
type Weights = str | bool | None
#: A national figure, or the figure and its standard error.
type Benchmark = float | Sequence[float] | None


def with_area_named(by: By, area: str | None, columns: Collection[object]) -> By:
    """`by`, with "area" standing for the model's column of areas unless a column has that very name."""
    if area is None or "area" in columns:
        return by
    if isinstance(by, list | tuple):
        return [area if isinstance(name, str) and name == "area" else name for name in by]
    return area if isinstance(by, str) and by == "area" else by
