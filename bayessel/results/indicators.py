"""The long table of a country's estimates: every indicator at every level, by sex and age, from one set of draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    parts: dict[tuple[str, str, str], list[pd.DataFrame]] = {}
    for sex, ages in grid.groups():
        marked = {survey: grid.cells_of(survey, sex, ages) for survey in grid.surveys}
        for level in grid.levels:
            found = {survey: cells.totals(*grid.areas(level, own)) for survey, own in marked.items() if own is not None}
            for indicator in cells.indicators:
                tables = _by_survey(indicator, {survey: own[indicator] for survey, own in found.items()}, grid, prob)
                for survey, table in tables.items():
                    rows = table.reset_index(names="area").assign(sex=sex, age_group=in_words(ages))
                    parts.setdefault((indicator, survey, level), []).append(rows)
    order = [(i, s, level) for i in cells.indicators for s in (*grid.surveys, CHANGE) for level in grid.levels]
    blocks = {
        key: pd.concat(parts[key]).sort_values("area", kind="stable") for key in dict.fromkeys(order) if key in parts
    }
    table = pd.concat(blocks, names=KEYS[:3]).reset_index(KEYS[:3]).reset_index(drop=True)
    return table[[*KEYS, "estimate", "lower", "upper", "flag"]]


def _by_survey(indicator: str, draws: Mapping[str, Draws], grid: Grid, prob: float) -> dict[str, pd.DataFrame]:
    """Each survey's rows, then the last less the first, which is imprecise if either of those is."""
    tables = {survey: _flagged(indicator, own, prob) for survey, own in draws.items() if len(own.labels)}
    first, last = grid.surveys[0], grid.surveys[-1]
    if first != last and first in tables and last in tables:
        shared = draws[first].labels.intersection(draws[last].labels)
        before, after = (draws[survey].take(draws[survey].labels.get_indexer(shared)) for survey in (first, last))
        flags = tables[first]["flag"][shared].where(tables[last]["flag"][shared] == "", IMPRECISE)
        tables[CHANGE] = after.like(after.stacked() - before.stacked()).table(prob).assign(flag=flags)
    return tables


def _flagged(indicator: str, draws: Draws, prob: float) -> pd.DataFrame:
    table = draws.table(prob)
    imprecise = table["sd"] > _MOST_RELATIVE_ERROR * table["estimate"]
    if indicator not in COUNTS:
        usual = table if prob == 0.95 else draws.table()
        imprecise |= usual["upper"] - usual["lower"] > _WIDEST
    return table.assign(flag=np.where(imprecise, IMPRECISE, ""))
