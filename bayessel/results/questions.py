"""The types of the arguments that every question takes, and what `by=` may name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.columns import keys_of as keys_of
from bayessel.data.columns import with_area_named as with_area_named
from bayessel.errors import InputError

#: A column or a Series, several of those, "all" for the nation or "area" for the model's areas.
type By = str | pd.Series | Sequence[str | pd.Series] | None
#: A column's name, or sizes by the label of each area.
type Population = str | pd.Series | Mapping[Any, float] | None
#: A column's name, False for no weights, or None for the model's own.
type Weights = str | bool | None
#: A national figure, the figure and its standard error, or figures by region.
type Benchmark = float | Sequence[float] | pd.Series | pd.DataFrame | None


@dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `Fit.draws`."""

    by: By = None
    data: pd.DataFrame | None = None
    weights: Weights = None
    population: Population = None
    adjusted: bool = False
    among: str | None = None

    def refuse(self, *names: str) -> None:
        """Raise an error if any of these arguments was given, because the fit cannot honour it."""
        for name in names:
            if (value := getattr(self, name)) is not None and value is not False:
                raise InputError(f"{name}= does not apply to this fit or this question. Leave it out.")


def follows(codes: np.ndarray, values: pd.Series) -> bool:
    """Whether groups are made of a column's levels, as provinces are of districts, or are bands of its numbers."""
    within = pd.Series(codes).groupby(pd.factorize(values)[0]).nunique()
    if within.max() > 1 or len(within) < len(values) / 2:
        return bool(within.max() == 1)
    ordered = codes[np.argsort(pd.factorize(values, sort=True)[0])]
    return bool(np.count_nonzero(np.diff(ordered)) <= codes.max())
