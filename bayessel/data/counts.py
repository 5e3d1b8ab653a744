"""Checks on counts of people: rows of totals among them, and thousands points read as decimals."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.vocabulary import is_total, means
from bayessel.errors import listing, warn


def warn_of_thousands_points(counts: np.ndarray, what: str) -> None:
    """12.345 written for 12,345 leaves a number from 1 to 1,000 with at most three decimals."""

    def whole(values: np.ndarray) -> bool:
        return bool(np.allclose(values, np.round(values), rtol=2e-7, atol=0))

    broken = counts[~np.isclose(counts, np.round(counts), rtol=2e-7, atol=0)]
    if not len(broken) or broken.min() < 1 or broken.max() >= 1000 or not whole(broken * 1000):
        return
    percentages, could_be_modelled = abs(counts.sum() - 100) < 0.25, whole(broken * 100) and counts.sum() > 10_000
    if not percentages and not could_be_modelled:
        warn(
            f"{what} counts people, but has fractions such as {listing(broken.round(3)[:3])}. If the point separates "
            f"thousands, so that {broken[0]:.3f} is {broken[0] * 1000:,.0f}, remove the points or read the file with "
            "a decimal comma. If the counts are in thousands, so is the burden."
        )


def warn_of_totals(table: pd.DataFrame, counts: np.ndarray | None, foreign: Mapping[str, np.ndarray]) -> None:
    """Warn of rows that add up other rows, found by their names or by their counts.

    `foreign` marks, for each column of labels, the rows whose label the fit cannot vouch for. No other row is taken
    for a total, since a real group may well hold half of the people.
    """
    for rows in _candidates(table, counts, foreign):
        if rows.any() and not rows.all():
            names = [name for name, mask in foreign.items() if mask[rows].any()]
            shown = "; ".join(f"{name} is {listing(table[name][rows].unique(), 4)}" for name in names[:3])
            warn(
                f"The table seems to hold totals of its other rows in {columns.rows_where(table, rows)}"
                f"{', where ' + shown if shown else ''}. Those people are counted twice. Remove any rows of totals."
            )
            return


def _candidates(
    table: pd.DataFrame, counts: np.ndarray | None, foreign: Mapping[str, np.ndarray]
) -> Iterator[np.ndarray]:
    coded = {name: pd.factorize(table[name], use_na_sentinel=False) for name in foreign}
    for name, (codes, levels) in coded.items():
        if foreign[name].any():
            named = np.array([is_total(level) for level in levels], bool)
            rows = named[codes] & foreign[name]
            yield rows if counts is None else rows & (counts > 0)
    if counts is None or np.ptp(counts) == 0:
        return
    suspect = np.any(list(foreign.values()), axis=0) if foreign else np.ones(len(table), dtype=bool)
    if not suspect.any():
        return
    for name, (codes, _) in coded.items():
        sums, sizes = np.bincount(codes, counts), np.bincount(codes)
        for levels in _sums_of_others(sums, of_two=means(name, "sex")):
            # A total has a row for each cell at most, whereas a large region is large by having more rows.
            if foreign[name][levels[codes]].all() and sizes[levels].max() <= sizes[~levels].max():
                yield levels[codes]
        if 0 < len(np.unique(codes[foreign[name]])) <= len(sums) / 3 and len(np.unique(sums)) > 3:
            yield foreign[name] & _equal(2 * counts[foreign[name]].sum(), counts.sum())
    yield from (rows for rows in _sums_of_others(counts) if suspect[rows].all())
    for codes, levels in coded.values():
        if 2 <= len(levels) <= len(counts) / 3:
            grouped = pd.Series(counts).groupby(codes)
            rows = _equal(2 * counts, grouped.transform("sum").to_numpy()) & suspect
            rows &= (grouped.transform("nunique") >= 3).to_numpy()
            # Fixed shares, such as a half, a third and a sixth in every district, are not totals.
            rest = (grouped.min() / grouped.max().clip(lower=1e-300)).iloc[codes[rows]]
            yield rows & (rows.sum() >= max(2, len(levels) / 2) and rest.round(3).nunique() > 1)


def _equal(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    return np.isclose(a, b, rtol=1e-10, atol=0)


def _sums_of_others(values: np.ndarray, of_two: bool = False) -> Iterator[np.ndarray]:
    """Sets of entries that add up the rest: one grand total, or subtotals with or without it."""
    count, top = len(values), np.arange(len(values)) == values.argmax()
    rest, largest = values[~top], values.max()
    if count < 3:
        return
    varied = len(np.unique(rest)) > 1
    # Published figures are rounded, and the more parts there are, the less likely a near miss is by chance.
    slack = 2e-3 * largest if count > 5 else 1.0 if largest > 1000 else 1e-9 * largest
    enough = of_two or count > 4 or (varied and (count > 3 or (rest % 100 != 0).all()))
    if enough and (rest > 0).sum() >= 2 and abs(rest.sum() - largest) <= slack:
        yield top
    if count >= 6 and _equal(rest.sum(), 2 * largest):
        for found in _subtotals(rest):
            yield np.insert(found, values.argmax(), True)
    yield from _subtotals(values)


def _subtotals(values: np.ndarray) -> Iterator[np.ndarray]:
    """Subtotals that account for the whole list: each beside its own parts, or all together at one end."""
    count = len(values)
    for step in (1, -1):
        ordered = values[::step]
        running, found, at, telling = np.r_[0, np.cumsum(ordered)], np.zeros(count, dtype=bool), 0, 0
        while at < count:
            target = running[at + 1] + ordered[at]
            end = int(np.searchsorted(running, target * (1 + 1e-10), side="right")) - 1
            if end <= at + 1 or not _equal(running[end], target):
                break
            telling += len(np.unique(ordered[at + 1 : end])) > 1
            found[at], at = True, end
        if at == count and telling >= 2 and len(np.unique(values)) > 4:
            yield found[::step]
        half = np.flatnonzero(_equal(2 * running, running[-1]))
        if len(half) and 2 <= half[0] <= count / 3 and len(np.unique(ordered[half[0] :])) > 3:
            yield (np.arange(count) < half[0])[::step]
