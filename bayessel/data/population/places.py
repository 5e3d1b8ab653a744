"""Deciding which columns name the areas, and matching those to a map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas, find_names
from bayessel.data.population.layout import Published
from bayessel.data.population.roles import Given, Roles, holds_numbers, holds_periods, numbers_the_rows, rivals
from bayessel.data.vocabulary import TOTAL, is_total, means, mentions, without, words
from bayessel.errors import listing

#: A column lies within another if it takes at most this many times as many values in pairs with it as alone.
#: That is more than one because names such as "Central" recur.
_NESTED = 1.5


@dataclass(frozen=True, eq=False)
class Places:
    #: The columns that were used, by role.
    columns: dict[str, list[str]]
    #: For each row: its `area`, whether that is `known`, its `region`, and the `part` of the area that it counts.
    #: An area is "" if the table has one, and TOTAL in a row of totals, as is a part.
    rows: pd.DataFrame


def find_places(
    published: Published, roles: Roles, given: Given, areas: Areas | None, regions: Sequence[str] = ()
) -> Places:
    """`regions` are the names to look for in the column of regions, if they are known."""
    others = [name for name in roles.others if not holds_periods(published, name)]
    if "area" in given:
        names = list(given["area"])
    else:
        names = _finest(published, roles, others) if areas is None else _on_the_map(published, roles.others, areas)
    rows = pd.DataFrame({"area": "", "known": True, "region": "", "part": ""}, published.table.index)
    others, region = [name for name in others if name not in names], list[str]()
    if names:
        labels = published.labels(names[0])
        region = list(given["region"]) if "region" in given else _wider(published, labels, others, regions)
        rows["region"] = published.labels(region[0]) if region else ""
        rows["area"], rows["known"] = _areas(published, labels, rows["region"], areas)
    parts = list(given.get("sum_over", ()))
    if names and (areas is not None or "area" in given):
        parts += _within(published, roles, rows["area"], others)
    for name in parts:
        labels = published.labels(name)
        total = _blank_or_total(labels)
        rows["part"] = (
            (rows["part"] + ", " + labels).str.removeprefix(", ").mask(total | (rows["part"] == TOTAL), TOTAL)
        )
    return Places({"area": names, "region": region, "sum_over": parts}, rows)


def _pairs(first: pd.Series, second: pd.Series) -> int:
    return len(set(zip(first, second, strict=True)))


def _totals(labels: pd.Series) -> pd.Series:
    """Marks the rows of totals."""
    return labels.isin([label for label in labels.unique() if is_total(label)])


def _blank_or_total(labels: pd.Series) -> pd.Series:
    return _totals(labels) | (labels == "")


def _real(labels: pd.Series) -> pd.Series:
    """The labels that name a place."""
    return labels[~_blank_or_total(labels)]


def _could_name_places(published: Published, roles: Roles, name: str) -> bool:
    """Numbers name places only under a header that says so. Each place has a row for every age, sex and residence."""
    if holds_numbers(published, name) and (not mentions(name, "place") or mentions(name, "rate")):
        return False
    rows_a_place = len(roles.rows.drop_duplicates()) if len(roles.rows.columns) else 1
    labels = _real(published.labels(name))
    return 0 < labels.nunique() <= 2 * len(published.table) / rows_a_place and len(labels) > len(published.table) / 4


def _readable_first(published: Published, name: str) -> tuple[bool, bool, bool]:
    """Orders columns that name the same places: names come before codes."""
    coded = "cod" in words(name) or bool(published.labels(name).str.contains(r"\d").mean() > 0.5)
    return not mentions(name, "place"), coded, holds_numbers(published, name)


def _finest(published: Published, roles: Roles, others: list[str]) -> list[str]:
    """With no map, the areas are the smallest places that the table names."""
    names = [name for name in others if _could_name_places(published, roles, name)]
    sizes = {name: _real(published.labels(name)).nunique() for name in names}
    titled = [name for name in names if mentions(name, "place")]
    if any(sizes[name] > 1 for name in titled):
        top = max(titled, key=sizes.__getitem__)
        names = titled + _within(published, roles, published.labels(top), names)
    else:
        names = titled + [name for name in names if sizes[name] > 1]
    if not names:
        return []
    # Of several columns for one place, the last is the finest: the district follows its country.
    best = min(reversed(names), key=lambda name: (-sizes[name], _readable_first(published, name)))
    if best not in titled:
        published.warn(
            f"has its areas taken from column {best!r} ({listing(published.labels(best).unique(), 4)}), whose people "
            f'are added up. If those are places, say so with columns={{"area": "{best}"}}. If not, keep one with '
            "where=."
        )
    return [best]


def _on_the_map(published: Published, others: list[str], areas: Areas) -> list[str]:
    """The column that names most of the map's areas, and the fewest others."""
    matches = {name: _positions(_bare(published.labels(name), areas), areas) for name in others}
    found = {name: len(set(at[at >= 0])) for name, at in matches.items()}
    counters = [name for name in others if not mentions(name, "place") and numbers_the_rows(published, name)]
    # Numbers meet a map's numbers by chance, so row numbers count only if no names do nearly as well.
    names = [name for name in others if found[name] and name not in counters]
    names += [name for name in counters if found[name] > 2 * max((found[other] for other in names), default=0)]
    if not names:
        if len(areas) == 1:
            return []
        raise published.error(
            f"has no column that names the survey's areas ({listing(areas.labels, 5)}). Its columns are "
            f"{listing(published.table.columns, 8)}. For districts, give their outlines and the survey's GPS file too."
        )
    best = max(names, key=lambda name: (found[name], (matches[name] >= 0).mean(), mentions(name, "place")))
    for other in [name for name in names if found[name] > found[best] / 2 and name != best]:
        both = (matches[best] >= 0) & (matches[other] >= 0)
        nested = _nested(published.labels(best), published.labels(other))
        if (matches[best] != matches[other])[both].any() and not nested and not _is_quantity(published, other):
            raise rivals(published, "area", [best, other])
    if best in counters:
        _doubt_row_numbers(published, best, others, areas)
    return [best]


def _is_quantity(published: Published, name: str) -> bool:
    """Whether a column holds numbers that no header calls codes, and that do not keep to any one area."""
    return holds_numbers(published, name) and not mentions(name, "place") and "id" not in words(name).split()


def _nested(first: pd.Series, second: pd.Series) -> bool:
    """Whether two columns are of different levels, as when provinces are named after districts."""
    fewer, more = sorted([first.nunique(), second.nunique()])
    return _NESTED * fewer <= more and _pairs(first, second) <= _NESTED * more


def _doubt_row_numbers(published: Published, name: str, others: list[str], areas: Areas) -> None:
    labels = published.labels(name)
    texts = [other for other in others if not holds_numbers(published, other)]
    names = [other for other in texts if published.labels(other).nunique() > labels.nunique() / _NESTED]
    instead = f", and none of the names in {listing(names)} is on the map" if names else ""
    problem = (
        f"matches the map's ids ({listing(areas.labels, 3)}) only in column {name!r}, which seems just to number the "
        f"rows{instead}. Read the map with the attribute that holds its names as label= (--areas-label) or, if those "
        f'numbers are its ids, say so with columns={{"area": "{name}"}}.'
    )
    if means(name, "row number") or not words(name):
        raise published.error(problem)
    if names:
        published.warn(problem)


def _bare(labels: pd.Series, areas: Areas) -> pd.Series:
    """The names without a word that nearly all of them have and the map's do not, as in "Kafue District"."""
    distinct = labels.unique()
    bare = [without(words(label), "place") for label in distinct]
    given, stripped = (int((_positions(pd.Series(names), areas) >= 0).sum()) for names in (distinct, bare))
    return labels.map(dict(zip(distinct, bare, strict=True))) if stripped > 2 * given else labels


def _positions(labels: pd.Series, areas: Areas) -> np.ndarray:
    """Each row's place on the map, or -1: by the ids, unless the names match more."""
    return max(
        (find_names(labels, known) for known in (areas.labels, areas.names or ())), key=lambda at: (at >= 0).sum()
    )


def _wider(published: Published, area: pd.Series, others: list[str], regions: Sequence[str]) -> list[str]:
    """The column of provinces: of those that group the areas, the one with the known names or else the coarsest."""
    area, found = _real(area), {}
    for name in others:
        labels = published.labels(name)[area.index]
        if mentions(name, "place") and labels.nunique() > 1 and _pairs(area, labels) <= _NESTED * area.nunique():
            known = len(set(find_names(labels, regions)) - {-1})
            if labels.nunique() < area.nunique() or known:
                found[name] = -known, not mentions(name, "province"), labels.nunique(), _readable_first(published, name)
    return sorted(found, key=found.__getitem__)[:1]


def _within(published: Published, roles: Roles, area: pd.Series, others: list[str]) -> list[str]:
    """The column that names the smallest places inside the areas, if there is one."""
    if not roles.rows.assign(area=area)[area != TOTAL].duplicated().any():
        return []
    sizes = {}
    for name in [name for name in others if _could_name_places(published, roles, name)]:
        labels = _real(published.labels(name))
        if area[labels.index].nunique() < (pairs := _pairs(area[labels.index], labels)) <= _NESTED * labels.nunique():
            sizes[name] = pairs
    # Beside a column that repeats each area, such as a year or a variant, a finer one may only number the repeats.
    for name in [name for name in roles.others if name not in sizes and not holds_numbers(published, name)]:
        labels = published.labels(name)
        if _pairs(area, labels) > _NESTED * max(area.nunique(), labels.nunique()):
            sizes = {other: size for other, size in sizes.items() if size > _pairs(area, labels)}
    return sorted(sizes, key=lambda name: (-sizes[name], _readable_first(published, name)))[:1]


def _areas(
    published: Published, labels: pd.Series, region: pd.Series, areas: Areas | None
) -> tuple[pd.Series, np.ndarray]:
    """Each row's area, as the map's id if there is a map, and whether it is known to be an area."""
    total = _totals(labels)
    if areas is None:
        shared = region.groupby(labels).transform("nunique") > 1
        named = labels.mask(shared & (labels != ""), labels + " (" + region + ")")
        return named.mask(total, TOTAL), (labels != "").to_numpy()
    at = _positions(names := _bare(labels, areas), areas)
    if areas.names is not None and not np.array_equal(at, find_names(names, areas.labels)):
        at = _namesakes_apart(published, names, region, areas)
    ids = pd.Series(np.array(areas.labels, dtype=object)[at], labels.index)
    return ids.where(at >= 0, labels.mask(total, TOTAL)), (at >= 0) | total.to_numpy()


def _namesakes_apart(published: Published, labels: pd.Series, region: pd.Series, areas: Areas) -> np.ndarray:
    """Positions by name. Outlines that share a name are told apart by the regions that their neighbours are in."""
    assert areas.names is not None
    names = list(dict.fromkeys(areas.names))
    named = find_names(labels, names)
    outlines = [[i for i, own in enumerate(areas.names) if own == name] for name in names]
    at = np.array([*(found[0] if len(found) == 1 else -1 for found in outlines), -1])[named]
    region_of = dict(zip(at[at >= 0].tolist(), region[at >= 0], strict=True))
    for i in np.unique(named[(named >= 0) & (at < 0)]):
        regions = set(region[named == i])
        beside = [{region_of.get(j) for j in areas.links[areas.links[:, 0] == own, 1]} & regions for own in outlines[i]]
        if (
            any(len(own) != 1 for own in beside)
            or len(set().union(*beside)) != len(beside)
            or len(regions) != len(beside)
        ):
            ids = [areas.labels[own] for own in outlines[i]]
            raise published.error(
                f"names {names[i]!r}, a name that the areas {listing(ids)} share on the map, and no column of regions "
                "tells them apart. Add a column with the map's ids."
            )
        for own, (name,) in zip(outlines[i], beside, strict=True):
            at[(named == i) & (region == name).to_numpy()] = own
            published.notes.append(f"{names[i]!r} in {name!r} is {areas.labels[own]!r}, by that outline's neighbours.")
    return at
