"""The table [survey] of an analysis file: DHS or PHIA folders as delivered, made ready for a model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayessel
from bayessel.analysis.stacking import stacked
from bayessel.data import columns
from bayessel.data.area_columns import describing_areas
from bayessel.data.areas import UNLOCATED, Areas, find_names
from bayessel.data.vocabulary import years_in
from bayessel.errors import InputError, warnings_about

LAYOUTS = ("dhs", "phia")


@dataclass(frozen=True, eq=False)
class Delivered:
    """A row an eligible person, with the reader's account of who was left out and what was chosen."""

    data: pd.DataFrame
    areas: Areas | None
    left_out: dict[str, int]
    choices: list[str]


def reader(layout: str) -> Callable[..., pd.DataFrame]:
    """`read_dhs` or `read_phia`."""
    readers: dict[str, Callable[..., pd.DataFrame]] = {"dhs": bayessel.read_dhs, "phia": bayessel.read_phia}
    return readers[layout]


def regions_on_the_map(region: pd.Series, areas: Areas) -> pd.Series | None:
    """The survey's regions as the map's ids, if the map has them all by id or by name."""
    if (find_names(region, areas.labels) >= 0).all():
        return region
    at = find_names(region, areas.names or ())
    named = (at >= 0).all() and len(set(areas.names or ())) == len(areas)
    return pd.Series(np.array(areas.labels)[at], region.index) if named else None


def _folder_names(folders: Sequence[Path]) -> list[str]:
    """Each folder's name, with as many of the folders above it as tell them apart."""
    paths = [folder.expanduser().resolve() for folder in folders]
    if len(set(paths)) < len(paths):
        raise InputError(
            f"The survey {str(max(paths, key=paths.count))!r} is given twice. Give each once, oldest first."
        )
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return ["/".join(path.parts[-depth:]) for path in paths]


def read_surveys(surveys: Sequence[Mapping[str, Any]], areas: Areas | None) -> dict[str, pd.DataFrame]:
    """The readers' tables by name, each with its `survey` and `year`. With `areas`, clusters are placed in them."""
    found = {}
    for name, settings in zip(_folder_names([settings["folder"] for settings in surveys]), surveys, strict=True):
        options = dict(settings)
        folder, read = options.pop("folder"), reader(options.pop("layout"))
        try:
            with warnings_about(name) if len(surveys) > 1 else nullcontext():
                table = read(folder, **options, areas=areas)
        except InputError as error:
            raise InputError(f"{name}: {error}" if len(surveys) > 1 else str(error)) from None
        year = table.attrs["survey"]["year"] or next(iter(years_in(name)), None)
        table.attrs["survey"]["year"] = year
        own = {"survey": name, **({} if year is None else {"year": year})}
        found[name] = table.assign(**{key: value for key, value in own.items() if key not in table or len(surveys) > 1})
    return found


def delivered(surveys: Mapping[str, pd.DataFrame], areas: Areas | None, area: str | None) -> Delivered:
    """The people of `read_surveys`. `area` is the column that `areas` describes."""
    accounts = {name: table.attrs["survey"] for name, table in surveys.items()}
    prefix = {name: f"{name}: " * (len(surveys) > 1) for name in surveys}
    choices = [prefix[name] + choice for name, own in accounts.items() for choice in own["choices"]]
    left_out = {prefix[name] + why: count for name, own in accounts.items() for why, count in own["left_out"].items()}
    data = stacked(surveys, choices) if len(surveys) > 1 else next(iter(surveys.values())).copy()
    if area == "district" and areas is not None and "district" in data and data["district"].isna().any():
        choices.append("In the district field, a region's unlocated clusters border every district of that region.")
        data["district"], areas = _with_unlocated(data, areas)
    if area == "region" and areas is not None and (regions := regions_on_the_map(data["region"], areas)) is not None:
        data["region"] = regions
    if stated := list(accounts.values())[-1]["district_regions"]:
        data = describing_areas(data, pd.DataFrame({"region": stated}))
    return Delivered(data, areas, left_out, choices)


def _with_unlocated(data: pd.DataFrame, areas: Areas) -> tuple[pd.Series, Areas]:
    """Each region's unlocated clusters become one more area, with no outline, that borders the region's districts."""
    from shapely import Polygon

    lost, region = data["district"].isna(), data["region"].astype(object).map(columns.label)
    district = data["district"].astype(object).map(columns.label, na_action="ignore").where(~lost, UNLOCATED + region)
    added, links = list[str](), [areas.links]
    for name in sorted(region[lost].unique()):
        beside = district[~lost & (region == name)].unique()
        ends = np.c_[areas.positions(beside, "district"), np.full(len(beside), len(areas) + len(added))]
        links += [ends, ends[:, ::-1]]
        added.append(UNLOCATED + name)
    joined = np.unique(np.vstack(links), axis=0).astype(areas.links.dtype)
    geometry = None if areas.geometry is None else (*areas.geometry, *[Polygon()] * len(added))
    names = None if areas.names is None else (*areas.names, *added)
    return district, Areas((*areas.labels, *added), joined, None, geometry, names)
