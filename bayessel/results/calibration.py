"""Moving a country's estimates to meet official figures.

Every cell of a figure's people moves by one amount on the logit scale, the same in every draw. So the estimate meets
the figure, the areas keep their odds ratios, and the intervals still carry the survey's own uncertainty.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.data.figures import ROLE, read_figures
from bayessel.data.vocabulary import ALL_AGES, LEVELS, OPEN, TOTAL, Band, in_words, years_in
from bayessel.errors import InputError, listing, warn
from bayessel.model.specification import Specification
from bayessel.results.cells import BURDEN, Cells
from bayessel.results.grid import BOTH, NATION, Grid

#: Published figures are rounded, often to two digits, so a total may differ from the sum of its parts by this share.
_ROUNDING = 0.05
#: A figure this many times the survey's own is in other units, or of other people.
_UNBELIEVABLE = 5.0
#: A share is kept this far from zero and one, which single precision can still tell from them.
_EDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Target:
    #: Whom it is for, in words, and their cells.
    name: str
    cells: np.ndarray
    #: By step, the number of people. "prevalence" may stand in the place of `BURDEN`.
    values: dict[str, float]


@dataclass(frozen=True, eq=False)
class Calibration:
    targets: list[Target]
    #: A sentence for each choice.
    notes: list[str]

    def applied(self, cells: Cells) -> Cells:
        """The cells, with each target met."""
        counts = {step: values.copy() for step, values in cells.counts.items()}
        for target in self.targets:
            people = cells.people[target.cells].astype(float)
            chain = np.array([own[target.cells] for own in counts.values()], dtype=float)
            before = np.concatenate([np.broadcast_to(people, chain.shape[1:])[None], chain[:-1]])
            logits = special.logit(np.clip(chain / np.maximum(before, 1e-300), 1e-300, 1 - _EDGE))
            start, reached = 0, people
            for end, step in enumerate(counts, 1):
                goal = target.values.get(step, target.values.get("prevalence") if step == BURDEN else None)
                if goal is not None:
                    # Steps with no figure of their own move with the next that has one.
                    whole = 1.0 if step in target.values else people.sum(axis=0)
                    logits[start:end] += _shift(cells, logits[start:end], reached / whole, goal)
                    start, reached = end, reached * special.expit(logits[start:end]).prod(axis=0)
            for own, moved in zip(counts.values(), people * special.expit(logits).cumprod(axis=0), strict=True):
                own[target.cells] = moved
        return replace(cells, counts=counts)


def _shift(cells: Cells, logits: np.ndarray, people: np.ndarray, goal: float) -> float:
    def gap(by: float) -> float:
        reached = (people * special.expit(logits + by).prod(axis=0)).sum(axis=0)
        return float(np.log(cells.estimate(reached) / goal))

    return float(optimize.brentq(gap, -40, 40, xtol=1e-9))


def calibration_of(
    source: str | Path | pd.DataFrame, own: Specification, grid: Grid, people: np.ndarray | None, steps: Sequence[str]
) -> Calibration:
    """The figures of a table, matched to the cells and checked. `people` is each cell's population, if there is one."""
    figures = read_figures(source, _places(own, grid))
    rows, notes = figures.rows, list(figures.notes)
    if unused := sorted(set(rows["measure"]) - {"prevalence", BURDEN, *steps}):
        notes.append(f"{ROLE}: left out {listing(unused)}, which only the cascade estimates.")
    first = BURDEN if BURDEN in set(rows["measure"]) and people is not None else "prevalence"
    if people is None and (first not in set(rows["measure"]) or set(rows["measure"]) & set(steps)):
        raise InputError(f"{ROLE} counts people, so a population table is needed too. Give one, or give prevalences.")
    if {"prevalence", BURDEN} <= set(rows["measure"]):
        notes.append(
            f"{ROLE} has both counts and prevalences. The {'counts' if first == BURDEN else 'latter'} are met."
        )
    rows = rows[rows["measure"].isin([first, *steps])]
    if rows["ages"].isna().any():
        warn(f"{ROLE} names no ages, so its figures are taken to be for {in_words(grid.headline)}. If not, add them.")
    targets = []
    for survey in grid.surveys:
        found = _targets(_of_survey(rows, survey, own, grid, notes), survey, grid, first, notes)
        found = _without_totals(found, people)
        _check_complete(found, survey, grid, notes)
        _check_reachable(found, own, people, steps)
        targets += found
    return Calibration(targets, list(dict.fromkeys(notes)))


def _places(own: Specification, grid: Grid) -> dict[str, Mapping[str, str]]:
    places: dict[str, Mapping[str, str]] = {}
    for level in grid.levels[1:]:
        labels = list(grid.areas(level, np.ones(len(grid.keys), dtype=bool))[1])
        named = level == own.area and own.areas is not None and own.areas.names
        names = dict(zip(own.areas.names or (), own.areas.labels, strict=True)) if named and own.areas else {}
        places[level] = {name: label for name, label in names.items() if label in labels} | {k: k for k in labels}
    return places


def _of_survey(rows: pd.DataFrame, survey: str, own: Specification, grid: Grid, notes: list[str]) -> pd.DataFrame:
    """A survey's rows, by its name or its year. Calibrating one survey and not another would invent a change."""
    times = list(rows["time"].dropna().unique())
    if len(grid.surveys) == 1 and len(times) <= 1:
        return rows
    years = years_in(survey)
    if "year" in own.data:
        inside = own.data["survey"].astype(str) == survey if "survey" in own.data else slice(None)
        years = own.data.loc[inside, "year"].dropna().unique().tolist() or years
    at = [i for i in find_names([survey, *years], times) if i >= 0]
    if not at:
        when = f" or its year, {columns.label(years[0])}" if years else ""
        raise InputError(
            f"{ROLE} has no figures for the survey {survey!r}. Each survey needs its own, or the change would only "
            f"show the calibration. Give them in a column 'survey' or 'year', under its name{when}."
        )
    notes.append(f"{ROLE}: the survey {survey!r} takes the figures of {times[at[0]]}.")
    return rows[rows["time"] == times[at[0]]]


def _targets(rows: pd.DataFrame, survey: str, grid: Grid, first: str, notes: list[str]) -> list[Target]:
    """One for each group that the survey covers."""
    groups: dict[tuple[str, Hashable, str, Band], dict[str, float]] = {}
    for row in rows.itertuples():
        values = groups.setdefault((row.level, row.area, row.sex, row.ages or grid.headline), {})
        if row.measure in values:
            who = _who(row.area, row.sex, row.ages or grid.headline)
            raise InputError(f"{ROLE} has more than one figure for {who}. Keep one row for each group.")
        values[row.measure] = row.value
    targets, outside = [], list[str]()
    for (level, area, sex, ages), values in groups.items():
        whole_bands = ages != ALL_AGES and ages[0] % 5 == 0 and ages[1] % 5 == 4 and ages[1] < OPEN
        cells = grid.cells_of(survey, BOTH if sex == TOTAL else sex, ages) if whole_bands else None
        if cells is None:
            outside.append(_who(None, sex, ages))
        elif first not in values:
            raise InputError(
                f"{ROLE} has no number or prevalence of all who are positive for {_who(area, sex, ages)}. Add it."
            )
        elif len(own := np.flatnonzero(cells if level == NATION else cells & (grid.keys[level] == area))):
            targets.append(Target(_who(area, sex, ages), own, values))
    if outside:
        notes.append(
            f"{ROLE}: left out {listing(dict.fromkeys(outside), 6)}, as not whole bands of the survey's people."
        )
    return targets


def _who(area: Hashable, sex: str, ages: Band) -> str:
    return " ".join([*([] if area is None else [f"{area},"]), "both sexes" if sex == TOTAL else sex, in_words(ages)])


def _without_totals(targets: list[Target], people: np.ndarray | None) -> list[Target]:
    """The finest figures. A wider one must be a total of those, and agree with them."""
    kept, owner = list[Target](), dict[int, int]()
    for target in sorted(targets, key=lambda target: len(target.cells)):
        parts = [kept[i] for i in sorted({owner[cell] for cell in target.cells if cell in owner})]
        if not parts:
            owner |= dict.fromkeys(target.cells, len(kept))
            kept.append(target)
            continue
        if not np.array_equal(np.sort(np.concatenate([part.cells for part in parts])), target.cells):
            raise InputError(
                f"{ROLE} has figures that overlap: {target.name}, and {parts[0].name}. Keep rows that count each "
                "person once."
            )
        whole, added = _cases(target, people), sum(_cases(part, people) for part in parts)
        if people is not None and abs(added / whole - 1) > _ROUNDING:
            raise InputError(
                f"{ROLE} gives {whole:,.0f} people for {target.name}, but its parts add up to {added:,.0f}. Correct "
                "one, or remove the total."
            )
    return kept


def _cases(target: Target, people: np.ndarray | None) -> float:
    """With no population, each cell counts for one person."""
    return target.values.get(BURDEN) or target.values["prevalence"] * _size(target, people)


def _size(target: Target, people: np.ndarray | None) -> float:
    return float(len(target.cells) if people is None else people[target.cells].sum())


def _check_complete(targets: list[Target], survey: str, grid: Grid, notes: list[str]) -> None:
    keys, (youngest, oldest) = grid.keys, grid.headline
    left = keys[(keys["survey"] == survey) & ~keys.index.isin([cell for target in targets for cell in target.cells])]
    if len(needed := left[left["band"].between(youngest, oldest)]):
        cell, place = needed.iloc[0], grid.levels[1:2] if len(needed) < len(left) or targets else []
        who = _who(next(iter(cell[place]), None), cell["sex"], (cell["band"], cell["band"] + 4))
        raise InputError(
            f"{ROLE} has no figure that covers {who}. Give figures for everyone aged {in_words(grid.headline)}, in "
            "whole five-year bands or groups of them."
        )
    for sex in LEVELS["sex"]:
        if bands := sorted(set(left["band"][left["sex"] == sex]) & grid.bands.get((survey, sex), set())):
            notes.append(f"{ROLE} has no figure for {_who(None, sex, (bands[0], bands[-1] + 4))}, who are not moved.")


def _check_reachable(
    targets: list[Target], own: Specification, people: np.ndarray | None, steps: Sequence[str]
) -> None:
    for target in targets:
        chain = {"people": _size(target, people), "positive": _cases(target, people)}
        chain |= {step: target.values[step] for step in steps if step in target.values}
        for (wider, most), (name, count) in pairwise(chain.items()):
            if count >= most:
                raise InputError(
                    f"{ROLE} has {count:,.0f} {name} of {most:,.0f} {wider} for {target.name}. Each count must be "
                    "below the one before. Check the figure and the population table."
                )
    role = own.outcome.role
    if role.successes is not None:
        seen = np.average(role.successes[role.informing], weights=own.weights[role.informing])
        given = sum(_cases(target, people) for target in targets) / sum(_size(target, people) for target in targets)
        if not seen / _UNBELIEVABLE < given < seen * _UNBELIEVABLE:
            raise InputError(
                f"{ROLE} comes to a prevalence of {given:.2%}, and the survey found {seen:.2%}. Check its units: write "
                "0.8% with its sign, and count people, not thousands."
            )
