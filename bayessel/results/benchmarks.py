"""Moving draws so that they agree with figures from elsewhere, for the nation or for each province."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.errors import InputError, listing
from bayessel.results.draws import Draws


def shifted(values: np.ndarray, sizes: np.ndarray, targets: np.ndarray, proportions: bool) -> np.ndarray:
    """Each row of `values` moved until its weighted mean is the target.

    Proportions shift on the logit scale, other positive values by a factor, and the rest by a constant.
    """
    share = sizes / sizes.sum()
    if values.min() < 0:
        return values + (targets - values @ share)[:, None]
    if values.max() > 1 or not proportions:
        return values * (targets / (values @ share))[:, None]
    start = logit(np.clip(values, 1e-12, 1 - 1e-12))
    low, high = np.full(len(values), -40.0), np.full(len(values), 40.0)
    for _ in range(50):
        middle = (low + high) / 2
        above = expit(start + middle[:, None]) @ share > targets
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return expit(start + low[:, None])


def checked_number(value: object, what: str, proportion: bool) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{what} must be a number, not {value!r}.")
    if proportion and not 0 <= float(value) <= 1:
        raise InputError(
            f"{what} is {value}, but prevalence is a proportion here. For {value}%, write {float(value) / 100:g}."
        )
    return float(value)


def targets(benchmark: object, draws: Draws, proportions: bool, rng: np.random.Generator) -> np.ndarray:
    """What each of `draws.stacked()` is to meet, given a figure, or a pair of the figure and its standard error."""
    figure, se = benchmark if isinstance(benchmark, tuple | list) and len(benchmark) == 2 else (benchmark, 0.0)
    figure, se = checked_number(figure, "benchmark", proportions), checked_number(se, "The benchmark's se", proportions)
    if se < 0:
        raise InputError(f"The benchmark's se must be zero or more, not {se}.")
    if proportions and figure in (0, 1):
        raise InputError(f"benchmark must lie strictly between 0 and 1, not be {figure:g}.")
    noise = rng.standard_normal(len(draws.values))
    noise = se * np.append(noise - noise.mean(), [] if draws.point is None else [0.0])
    return expit(logit(figure) + noise / (figure * (1 - figure))) if proportions else figure + noise


def regional_column(benchmark: object) -> str | None:
    """The column whose groups a table of figures is for. None for a national figure."""
    if not isinstance(benchmark, pd.Series | pd.DataFrame | Mapping):
        return None
    name = None if isinstance(benchmark, Mapping) else benchmark.index.name
    if not isinstance(name, str):
        raise InputError(
            "benchmark: figures for several regions need an index that is named after their column, as in "
            'pd.Series(figures).rename_axis("province"), or a table from direct_estimates(by="province").'
        )
    return name


def regional_figures(benchmark: pd.Series | pd.DataFrame, regions: pd.Index) -> list[object]:
    """Each region's figure, with its standard error if the table has `sd` or `se`."""
    figures = list(benchmark) if isinstance(benchmark, pd.Series) else None
    if figures is None:
        errors = next((benchmark[name] for name in ("sd", "se") if name in benchmark), np.zeros(len(benchmark)))
        figures = list(zip(columns.column(benchmark, "estimate", "benchmark"), errors, strict=True))
    at = match_names(benchmark.index, columns.labels(regions), "benchmark", "in the fit")
    if (counts := np.bincount(at, minlength=len(regions))).min() != 1 or counts.max() != 1:
        raise InputError(
            f"benchmark needs exactly one figure for each region, and not for {listing(regions[counts != 1])}."
        )
    return [figures[i] for i in np.argsort(at)]
