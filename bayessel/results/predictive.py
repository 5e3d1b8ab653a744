"""Predictive checks: statistics of the data, beside those of data sets simulated from the fit."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from bayessel.errors import tail

#: A large data set is repeated fewer times, to keep to this many simulated rows.
_REPEATS, _FEWEST_REPEATS, _ROWS = 1000, 400, 40_000_000


def spacing(draws: int, rows: int) -> int:
    """A check simulates one data set of so many rows for every so many draws."""
    return -(-draws // int(np.clip(_ROWS // rows, _FEWEST_REPEATS, _REPEATS)))


def compared(sizes: np.ndarray, observed: np.ndarray, simulated: np.ndarray, prob: float) -> pd.DataFrame:
    """Each observed statistic beside its simulated values, which are a column of `simulated`."""
    values = pd.DataFrame(simulated)
    below = ((values < observed).sum() + 0.5 * (values == observed).sum() + 0.5) / (values.count() + 1)
    lower, upper = values.quantile([tail(prob), 1 - tail(prob)]).to_numpy()
    p_value = np.where(np.isnan(observed), np.nan, 2 * np.minimum(below, 1 - below))
    found = {"n": np.round(sizes).astype(int), "observed": observed, "estimate": values.mean(), "sd": values.std()}
    return pd.DataFrame(found | {"lower": lower, "upper": upper, "p_value": p_value})


#: A statistic of each group of a data set of type D, with the groups' sizes, which carry their labels.
type Measure[D] = tuple[pd.Series, Callable[[D], np.ndarray]]


def check_table[D](measures: Mapping[str, Measure[D]], observed: D, repeats: Iterable[D], prob: float) -> pd.DataFrame:
    """A row for each measure and group. A group that has no data has no row."""
    tail(prob)  # refuses a bad value before the simulation
    simulated = [[statistic(repeat) for _, statistic in measures.values()] for repeat in repeats]
    tables = {}
    for (name, (sizes, statistic)), values in zip(measures.items(), zip(*simulated, strict=True), strict=True):
        table = compared(sizes.to_numpy(), statistic(observed), np.array(values), prob).set_axis(sizes.index)
        tables[name] = table[sizes.to_numpy() > 0]
    return pd.concat(tables, names=["measure"])


def group_means(codes: np.ndarray, labels: pd.Index, sizes: np.ndarray) -> Measure[np.ndarray]:
    """Each group's total over its rows' total size."""
    totals = np.bincount(codes, sizes, len(labels))
    divisors = np.where(totals > 0, totals, np.nan)
    return pd.Series(totals, labels), lambda values: np.bincount(codes, values, len(labels)) / divisors
