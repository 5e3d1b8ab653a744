"""The grid of place, sex, residence and age: that it is complete, and that it agrees with the table's own totals."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.data.population.cells import who
from bayessel.data.population.layout import Published
from bayessel.data.vocabulary import ALL_AGES, LEVELS, OPEN, TOTAL, Band, in_words
from bayessel.errors import listing

#: A count that is missing at these ages, for which prevalence is published, is an error. At others it is a warning.
ADULTS = (15, 49)
#: Beyond rounding, a total may differ from its parts by this share, as where the two were adjusted apart.
_TOLERANCE = 0.002
#: Bands that reach this age count everyone, near enough.
_EVERYONE_IS_UNDER = 95
#: The last position along the axes of sex and residence holds the total.
_AXES = {role: (*levels, TOTAL) for role, levels in LEVELS.items()}


@dataclass(frozen=True, eq=False)
class _Grid:
    #: Shape (places, 3, 3, bands), by sex and residence as in `_AXES`. It is NaN where the table has no count.
    counts: np.ndarray
    #: Each place's area and part, and its people whose sex, residence or age was not stated.
    places: list[tuple[str, str]]
    unstated: np.ndarray
    bands: list[Band]
    #: The positions, along the last three axes, of the counts that are not totals of others.
    sexes: list[int]
    residences: list[int]
    narrowest: list[int]

    @cached_property
    def finest(self) -> np.ndarray:
        return self.counts[np.ix_(range(len(self.places)), self.sexes, self.residences, self.narrowest)]

    def name(self, place: int, sex: int, residence: int, band: int | None) -> str:
        ages = None if band is None else self.bands[band]
        return who(*self.places[place], _AXES["sex"][sex], _AXES["residence"][residence], ages)


def complete_grid(published: Published, cells: pd.DataFrame, needed: Band, unread: str) -> pd.DataFrame:
    """The finest counts: `area`, `sex`, `residence`, `first_age`, `last_age` and `people`.

    `needed` are the ages at which nothing may be missing, and `unread` says which columns of numbers went unread.
    """
    blank = cells["people"].isna().groupby([cells["area"], cells["part"]]).transform("all")
    if blank.all():
        raise published.error("has no counts. Export it again.")
    if blank.any():
        places = [
            who(area, part, "", "", None)
            for area, part in dict.fromkeys(cells[blank][["area", "part"]].itertuples(index=False))
        ]
        published.warn(f"has no counts for {listing(places)}, so leaves them out. Write 0 where nobody lives.")
    grid = _grid(published, cells[~blank])
    known_to_be_zero = _compare_with_totals(published, grid, unread)
    absent = _check_complete(published, grid, known_to_be_zero, needed, unread)
    place, sex, residence, band = np.nonzero(~absent)
    bands = np.array(grid.bands)[grid.narrowest][band]
    found = {
        "area": np.array([area for area, _ in grid.places], dtype=object)[place],
        "sex": np.array(_AXES["sex"], dtype=object)[grid.sexes][sex],
        "residence": np.array(_AXES["residence"], dtype=object)[grid.residences][residence],
        "first_age": bands[:, 0],
        "last_age": bands[:, 1],
    }
    people = pd.DataFrame(found).assign(people=np.nan_to_num(grid.finest[~absent]))
    return people.groupby(list(found), sort=False, as_index=False).sum()


def _grid(published: Published, cells: pd.DataFrame) -> _Grid:
    place, places = pd.MultiIndex.from_frame(cells[["area", "part"]]).factorize()
    cells = cells.assign(place=place).dropna(subset="people")
    stated = cells[cells["stated"]]
    bands = sorted(set(stated["ages"]))
    counts = np.full((len(places), 3, 3, len(bands)), np.nan)
    sex, residence = (stated[role].map(levels.index).to_numpy(dtype=int) for role, levels in _AXES.items())
    counts[stated["place"], sex, residence, stated["ages"].map(bands.index).to_numpy(dtype=int)] = stated["people"]
    for axis, role in enumerate(_AXES, 1):
        _subtract(published, np.moveaxis(counts, axis, 0), role)
    # A split counts only if it is by age, and that by residence only if it is by sex too, where the table has sexes.
    held = ~np.isnan(counts).all(axis=0) & np.array([band != ALL_AGES for band in bands], dtype=bool)
    if not held.any():
        raise published.error('has no counts by age. Give a table with bands such as "15-19".')
    sexes = np.flatnonzero(held[:2].any(axis=(1, 2))).tolist() or [2]
    residences = np.flatnonzero(held[sexes, :2].any(axis=(0, 2))).tolist() or [2]
    narrowest = _narrowest(published, bands, np.flatnonzero(held[np.ix_(sexes, residences)].any(axis=(0, 1))).tolist())
    unstated = _unstated(cells[~cells["stated"]], len(places), sexes != [2], residences != [2])
    grid = _Grid(counts, list(places), unstated, bands, sexes, residences, narrowest)
    if unstated.any():
        problem = f"left out {unstated.sum():,.0f} people whose age, sex or residence was not stated."
        published.notes.append(problem)
        if unstated.sum() > 0.02 * np.nansum(grid.finest):
            published.warn(f"has so many people of no stated group that burdens will be too low: {problem}")
    return grid


def _unstated(cells: pd.DataFrame, places: int, by_sex: bool, by_residence: bool) -> np.ndarray:
    """For each place, without counting anyone again in a total."""
    finest = ((cells["sex"] != TOTAL) | (not by_sex)) & ((cells["residence"] != TOTAL) | (not by_residence))
    finest &= (cells["ages"] != ALL_AGES) | (cells["ages"] == ALL_AGES).all()
    cells = cells[finest] if finest.any() else cells
    return np.bincount(cells["place"], cells["people"], places)


def _subtract(published: Published, counts: np.ndarray, role: str) -> None:
    """Fill in a level, along the first axis, as the total less the other level."""
    for own, other in ((0, 1), (1, 0)):
        rest = counts[2] - counts[other]
        if (found := np.isnan(counts[own]) & ~np.isnan(rest)).any():
            levels = _AXES[role]
            if (rest[found] < -np.maximum(1, _TOLERANCE * counts[2][found])).any():
                raise published.error(
                    f"lacks {levels[own]} counts, and has {levels[other]} counts above their totals. Correct them."
                )
            counts[own][found] = np.maximum(rest[found], 0)
            published.notes.append(f"{found.sum():,} {levels[own]} counts are the total less the {levels[other]}.")


def _narrowest(published: Published, bands: list[Band], held: list[int]) -> list[int]:
    """The positions of the bands without those, such as 15-49, that only add up others."""
    kept, covered = [], set[int]()
    for i in sorted(held, key=lambda i: bands[i][1] - bands[i][0]):
        ages = set(range(bands[i][0], bands[i][1] + 1))
        if not ages & covered:
            kept.append(i)
            covered |= ages
        elif not ages <= covered:
            other = next(bands[j] for j in kept if bands[j][1] in ages or bands[j][0] in ages)
            raise published.error(
                f"has the age band {in_words(bands[i])}, which overlaps {in_words(other)}, and no band for age "
                f"{min(ages - covered)}. Keep one whole set of bands, each from its first age to its last."
            )
    if len(kept) < len(held):
        published.notes.append("left out age bands that only add up others.")
    return sorted(kept)


def _compare_with_totals(published: Published, grid: _Grid, unread: str) -> np.ndarray:
    """Warn of a total that its parts do not meet. Marks the finest cells whose total leaves nobody for a blank."""
    finest, bands = grid.finest, np.array(grid.bands)[grid.narrowest]
    known = finest[np.isfinite(finest)]
    step = next((unit for unit in (1000, 100, 10) if not (known % unit).any()), 1)
    everyone = bands[0, 0] == 0 and bands[-1, 1] >= _EVERYONE_IS_UNDER
    accounted, worst = np.zeros(finest.shape, dtype=bool), (0.0, "")
    for sex, residence, band in zip(*np.nonzero(~np.isnan(grid.counts).all(axis=0)), strict=True):
        first, last = (0, OPEN) if grid.bands[band] == ALL_AGES else grid.bands[band]
        inside = np.flatnonzero((bands[:, 0] >= first) & (bands[:, 1] <= last))
        sexes, residences = (
            [i for i, level in enumerate(levels) if own in (level, 2)]
            for own, levels in ((sex, grid.sexes), (residence, grid.residences))
        )
        whole = (np.diff(bands[inside]) + 1).sum() == last - first + 1 or (grid.bands[band] == ALL_AGES and everyone)
        cells = np.ix_(range(len(finest)), sexes, residences, inside)
        if not whole or (size := len(sexes) * len(residences) * len(inside)) < 2:
            continue
        stated, summed = grid.counts[:, sex, residence, band], np.nansum(finest[cells], axis=(1, 2, 3))
        gap = np.maximum(summed - stated, stated - summed - grid.unstated)
        accounted[cells] |= (gap < 0.5)[:, None, None, None]
        # Where a count is missing, the check that follows names it.
        gap = np.where(np.isnan(finest[cells]).any(axis=(1, 2, 3)), 0, np.nan_to_num(gap))
        beyond = gap - step * (size + 1) / 2 - _TOLERANCE * summed
        if beyond[at := int(beyond.argmax())] > worst[0]:
            name = grid.name(at, sex, residence, band)
            worst = (
                beyond[at],
                f"gives {stated[at]:,.0f} people for {name}, but their parts add up to {summed[at]:,.0f}",
            )
    if worst[1]:
        published.warn(f"{worst[1]}. The parts are used, so check them.{unread}")
    return accounted


def _check_complete(
    published: Published, grid: _Grid, known_to_be_zero: np.ndarray, needed: Band, unread: str
) -> np.ndarray:
    """Marks the finest cells that the table does not give, having refused or warned of those that matter."""
    absent, bands = np.isnan(grid.finest) & ~known_to_be_zero, np.array(grid.bands)[grid.narrowest]
    vital = (bands[:, 1] >= needed[0]) & (bands[:, 0] <= needed[1])
    for before, after in itertools.pairwise(bands.tolist()):
        if (gap := (before[1] + 1, after[0] - 1))[0] <= gap[1]:
            problem = f"has no band for ages {in_words(gap)}. Add it.{unread}"
            if gap[1] >= needed[0] and gap[0] <= needed[1]:
                raise published.error(problem)
            published.warn(problem)
    # Many districts have no town, and tables often give such a district no urban rows.
    townless = np.isnan(grid.finest).all(axis=(1, 3), keepdims=True) & absent
    if townless.any():
        place, residence = np.nonzero(townless.any(axis=(1, 3)))
        names = [grid.name(i, 2, grid.residences[j], None) for i, j in zip(place, residence, strict=True)]
        published.warn(f"has no counts for {listing(names, 5)}, which are taken to be zero. Write 0 if that is so.")
    absent &= ~townless
    # Surveys test men to a later age than women, and a table may follow them.
    lacking = absent & (vital | ~absent.all(axis=(0, 2), keepdims=True))
    for serious in (True, False):
        if len(cells := np.argwhere(lacking & (vital == serious))):
            names = [grid.name(i, grid.sexes[j], grid.residences[k], grid.narrowest[b]) for i, j, k, b in cells[:4]]
            more = f" and {len(cells) - 4:,} more" if len(cells) > 4 else ""
            problem = f"lacks some age bands: it has no count for {listing(names)}{more}. Add them, with 0 if none."
            if serious:
                raise published.error(problem + unread)
            published.warn(problem + unread)
    return absent
