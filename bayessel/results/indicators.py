"""The long table of a country's estimates: every indicator at every level, by sex and age, from one set of draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.vocabulary import in_words
from bayessel.errors import InputError
from bayessel.model.specification import Specification
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.area_fit import Units
from bayessel.results.calibration import Calibration, calibration_of
from bayessel.results.cells import COUNTS, Cells, chained_cells
from bayessel.results.draws import Draws
from bayessel.results.grid import Grid, grid_of

KEYS = ["indicator", "survey", "level", "area", "sex", "age_group"]
CHANGE, IMPRECISE = "change", "imprecise"
#: A cell is imprecise if its sd is over this part of its estimate, or if a proportion's 95% interval is this wide.
_MOST_RELATIVE_ERROR, _WIDEST = 0.3, 0.3

#: Some labels, and then figures.
type _Row = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """What the table is to be of. It is checked, and needs no fit."""

    #: The census table and its column of people. No table means the survey's own rows.
    table: pd.DataFrame | None
    population: str | None
    time: str | None
    grid: Grid
    calibration: Calibration | None

    @classmethod
    def of(
        cls,
        own: Specification,
        table: pd.DataFrame | None,
        population: str | None,
        time: str | None,
        surveys: list[str],
        calibrate: str | Path | pd.DataFrame | None,
        steps: Sequence[str],
        more: Sequence[str] = (),
    ) -> "Plan":
        if time is not None and CHANGE in surveys:
            raise InputError(f"A survey is named {CHANGE!r}, as are the rows of the change. Rename it.")
        if calibrate is not None and "residence" in (own.data if table is None else table):
            # Each cell is moved as a whole, so the command and Python must have the same ones.
            more = [*more, "residence"]
        grid, calibration = grid_of(own, table, time, surveys, more), None
        if calibrate is not None:
            counts = None if table is None or population is None else columns.weights(table, population, "population")
            people = None if counts is None else np.bincount(grid.codes, counts)
            calibration = calibration_of(calibrate, own, grid, people, steps)
        return cls(table, population, time, grid, calibration)

    def cells(self, fit: AdditiveFit[Any], steps: Mapping[str, AdditiveFit[Any]]) -> Cells:
        by = [name for name in (self.time, fit.model.area) if name is not None]
        request = fit.from_records.request(by, self.table, self.population)
        cells = chained_cells(fit, steps, request, self.grid.codes, self.population is not None)
        return cells if self.calibration is None else self.calibration.applied(cells)

    def units(self, own: Specification, cells: Cells, by: list[str], rows: np.ndarray) -> Units:
        """Prevalence among the marked rows of the table, in groups that are made of whole cells."""
        groups, labels = own.groups(by, (own.data if self.table is None else self.table)[rows])
        codes = np.full(len(self.grid.keys), -1)
        codes[self.grid.codes[rows]] = groups
        prevalence, sizes = cells.totals(codes, labels)["prevalence"], cells.sizes(codes, len(labels))
        return Units(prevalence, sizes, np.arange(len(labels)), labels)


def indicator_table(grid: Grid, cells: Cells, prob: float = 0.95) -> pd.DataFrame:
    """A row for each of `KEYS`, with `estimate`, `lower`, `upper` and `flag`."""
    surveys = dict.fromkeys([*grid.surveys, CHANGE])
    blocks: dict[tuple[str, ...], list[_Row]] = {key: [] for key in product(cells.indicators, surveys, grid.levels)}
    for sex, ages in grid.groups():
        marked = {survey: grid.cells_of(survey, sex, ages) for survey in grid.surveys}
        for level in grid.levels:
            found = {survey: cells.totals(*grid.areas(level, own)) for survey, own in marked.items() if own is not None}
            for indicator in cells.indicators:
                draws = {survey: own[indicator] for survey, own in found.items() if len(own[indicator].labels)}
                for survey, area, *figures in _rows(draws, indicator in COUNTS, grid, prob):
                    blocks[indicator, survey, level].append((area, sex, in_words(ages), *figures))
    rows = [(*key, *row) for key, block in blocks.items() for row in sorted(block, key=lambda row: row[0])]
    return pd.DataFrame(rows, columns=[*KEYS, "estimate", "lower", "upper", "flag"])


def _rows(draws: Mapping[str, Draws], is_count: bool, grid: Grid, prob: float) -> Iterator[_Row]:
    """Each survey's areas, then the last less the first, which is imprecise if either of those is."""
    imprecise: dict[str, set[str]] = {}
    for survey, own in draws.items():
        estimate, sd, lower, upper = (table := own.table()).to_numpy().T
        imprecise[survey] = set(
            own.labels[(sd > _MOST_RELATIVE_ERROR * estimate) | ((upper - lower > _WIDEST) & (not is_count))]
        )
        yield from _labelled(survey, table if prob == 0.95 else own.table(prob), imprecise[survey])
    first, last = grid.surveys[0], grid.surveys[-1]
    if first != last and first in draws and last in draws:
        shared = draws[first].labels.intersection(draws[last].labels)
        before, after = (draws[survey].take(draws[survey].labels.get_indexer(shared)) for survey in (first, last))
        change = after.like(after.stacked() - before.stacked())
        yield from _labelled(CHANGE, change.table(prob), imprecise[first] | imprecise[last])


def _labelled(survey: str, table: pd.DataFrame, imprecise: set[str]) -> Iterator[_Row]:
    for area, (estimate, _, lower, upper) in zip(table.index, table.to_numpy().tolist(), strict=True):
        yield survey, area, estimate, lower, upper, IMPRECISE * (area in imprecise)
