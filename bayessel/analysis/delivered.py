"""The table [survey] of an analysis file: a DHS or PHIA folder as delivered, made ready for a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayessel
from bayessel.data import columns
from bayessel.data.areas import UNLOCATED, Areas, find_names

LAYOUTS = ("dhs", "phia")


@dataclass(frozen=True, eq=False)
class Delivered:
    """A row an eligible person, with the reader's account of who was left out and what was chosen."""

    data: pd.DataFrame
    areas: Areas | None
    left_out: dict[str, int]
    choices: list[str]
    #: The region that the user gave any district, by its label.
    district_regions: dict[str, object]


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


def read_delivered(settings: Mapping[str, Any], areas: Areas | None, area: str | None) -> Delivered:
    """The people of [survey]. If `area`, the column that `areas` describes, is "district", clusters are put in them."""
    options, place = dict(settings), area == "district"
    folder: Path = options.pop("folder")
    data = reader(options.pop("layout"))(folder, **options, **({"areas": areas} if place and areas else {}))
    account = data.attrs["survey"]
    choices = list(account["choices"])
    if place and areas is not None and "district" in data and data["district"].isna().any():
        choices.append("In the district field, a region's unlocated clusters border every district of that region.")
        data["district"], areas = _with_unlocated(data, areas)
    if area == "region" and areas is not None and (regions := regions_on_the_map(data["region"], areas)) is not None:
        data["region"] = regions
    return Delivered(data, areas, dict(account["left_out"]), choices, dict(account["district_regions"]))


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
