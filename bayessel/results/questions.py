"""The types of the arguments that every question takes, and what `by=` may name."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayessel.data.columns import with_area_named as with_area_named

#: A column or a Series, several of those, "all" for the nation or "area" for the model's areas.
type By = str | pd.Series | Sequence[str | pd.Series] | None
#: A column's name, or sizes by the label of each area.
type Population = str | pd.Series | Mapping[Any, float] | None
#: A column's name, False for no weights, or None for the model's own.
type Weights = str | bool | None
#: A national figure, or the figure and its standard error.
type Benchmark = float | Sequence[float] | None
