"""Moving draws so that they agree with figures from elsewhere, for the nation or for each province."""

from collections.abc import Mapping
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import betaincinv, expit, logit, ndtr

from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.errors import InputError, listing
from bayessel.results.draws import Draws
from bayessel.results.questions import Benchmark


def shifted(values: np.ndarray, sizes: np.ndarray, targets: np.ndarray, proportions: bool) -> np.ndarray:
    """Each row of `values` moved until its weighted mean is the target.

    Proportions shift on the logit scale, other positive values by a factor, and the rest by a constant.
    """
    share = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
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


def targets(benchmark: object, name: str, draws: Draws, proportions: bool, rng: np.random.Generator) -> np.ndarray:
    """What each of `draws.stacked()` is to meet, given a figure, or a pair of the figure and its standard error."""
    figure, se = benchmark if isinstance(benchmark, tuple | list) and len(benchmark) == 2 else (benchmark, 0.0)
    figure, se = checked_number(figure, name, proportions), checked_number(se, f"{name}'s se", proportions)
    if se < 0:
        raise InputError(f"{name}'s se must be zero or more, not {se}.")
    if proportions and figure in (0, 1):
        raise InputError(f"{name} must lie strictly between 0 and 1, not be {figure:g}.")
    noise = rng.standard_normal(len(draws.values))
    if not proportions or se == 0:
        found = figure + se * (noise - noise.mean())
    else:
        if (size := figure * (1 - figure) / se**2 - 1) <= 0:
            raise InputError(f"{name}'s se, {se:g}, is more than a proportion of {figure:g} can have. Check it.")
        # A beta distribution has this mean and sd, and the shift takes out the error of simulating it.
        drawn = betaincinv(figure * size, (1 - figure) * size, ndtr(noise))
        found = shifted(drawn[None], np.ones(len(drawn)), np.array([figure]), True)[0]
    return found if draws.point is None else np.append(found, figure)


def national_figure(benchmark: Benchmark) -> Benchmark:
    """The figure and its se in a table whose one row is the nation's, or in that row. Anything else stays as it is."""
    if isinstance(benchmark, pd.Series) and "estimate" in benchmark.index:
        benchmark = benchmark.to_frame("all").T
    if not isinstance(benchmark, pd.Series | pd.DataFrame) or len(benchmark) > 1:
        return benchmark
    if benchmark.index.name is not None and "all" not in benchmark.index:
        return benchmark
    return cast(Benchmark, regional_figures(benchmark.set_axis(["all"] * len(benchmark)), pd.Index(["all"]))[0])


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
    if "all" in benchmark.index and "all" not in regions:
        benchmark = benchmark.drop("all")  # the nation follows from its regions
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
