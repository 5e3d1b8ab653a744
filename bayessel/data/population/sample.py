"""What a survey says that a population table may not: its own codes, its ages, and its areas' regions and towns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, find_names
from bayessel.data.labels import AREA_COLUMNS
from bayessel.data.vocabulary import LEVELS, Band, age_band, level_of, means, mentions, spelt_out

#: The key of a census table's `attrs` that holds its `UrbanShares`.
URBAN_SHARES = "estimated urban shares"
#: In an area's urban share, its region's share counts as this many clusters.
BORROWED_CLUSTERS = 2
#: The age at which a survey's open band, such as "65+", is taken to end.
_OLDEST = 99


@dataclass(frozen=True, eq=False)
class UrbanShares:
    """How well each area's urban share is known, as the two parameters of a beta distribution."""

    #: The census's column of residences, and its value for the urban one.
    column: str
    urban: object
    #: By the area's label, or under "all" for a model without areas: the urban parameter, then the rural one.
    concentrations: Mapping[str, tuple[float, float]]

    def __deepcopy__(self, memo: object) -> Self:
        """pandas copies `attrs` in every operation."""
        return self


@dataclass(frozen=True, eq=False)
class Coding:
    """A survey's column of sexes or residences, and its own value for each of our words, if those can be told."""

    column: str
    values: dict[str, object]


@dataclass(frozen=True, eq=False)
class Sample:
    """The survey that a population table must agree with."""

    data: pd.DataFrame
    #: The columns that the model or the question names.
    used: Collection[str]
    area: str | None
    areas: Areas | None
    weights: str | None
    cluster: str | None
    #: The user's word on the region of each area, by its label. The survey's table may carry it instead.
    area_regions: Mapping[str, object] = field(default_factory=dict)

    @cached_property
    def _names(self) -> list[str]:
        """The survey's columns, with those that are used first."""
        return sorted((name for name in self.data if isinstance(name, str)), key=lambda name: name not in self.used)

    @cached_property
    def weight(self) -> pd.Series:
        return pd.Series(columns.weights(self.data, self.weights), self.data.index)

    def coding(self, role: str) -> Coding | None:
        """From words, as in sex = "Male", or from a 0/1 column that is named for one of them, as in rural = 1."""
        for name in self._names:
            named = level_of(name, role) if len(name) > 1 else None
            if not means(name, role) and named not in LEVELS[role]:
                continue
            found = list(self.data[name].dropna().unique())
            levels = [level_of(label, role) for label in spelt_out(found)]
            if set(levels) <= set(LEVELS[role]):
                return Coding(name, {str(level): value for level, value in zip(levels, found, strict=True)})
            if named is not None and set(found) <= {0, 1}:
                other = next(level for level in LEVELS[role] if level != named)
                return Coding(name, {named if value else other: value for value in found})
            if name in self.used:
                return Coding(name, {})
        return None

    @cached_property
    def years(self) -> str | None:
        """The column of ages as numbers."""
        named = [name for name in self._names if means(name, "age") or name.lower() in ("age_years", "age_in_years")]
        return next((name for name in named if pd.api.types.is_numeric_dtype(self.data[name])), None)

    @cached_property
    def age_bands(self) -> dict[str, dict[object, Band]]:
        """For each column of age bands, or of ages in steps of five, the years that each value stands for."""
        found: dict[str, dict[object, Band]] = {}
        for name in [name for name in self._names if mentions(name, "age")]:
            values = list(self.data[name].dropna().unique())
            bands = [age_band(label) for label in spelt_out(values)]
            if name == self.years and len(values) > 2 and (np.diff(np.sort(values)) == 5).all():
                found[name] = {value: (int(value // 5 * 5), int(value // 5 * 5 + 4)) for value in values}
            elif name != self.years and bands and all(band and band[0] < band[1] for band in bands):
                found[name] = {value: band for value, band in zip(values, bands, strict=True) if band}
        return found

    @cached_property
    def ages(self) -> pd.DataFrame | None:
        """The `first` and `last` year of age that each row may be of, or None if the survey has no ages."""
        if self.years is not None and self.years not in self.age_bands:
            years = np.floor(columns.numeric(self.data, self.years, "age", allow_missing=True))
            return pd.DataFrame({"first": years, "last": years}, self.data.index)
        for name, bands in self.age_bands.items():
            values = self.data[name].astype(object)
            ends = {
                end: values.map({k: band[i] for k, band in bands.items()}) for i, end in enumerate(("first", "last"))
            }
            return pd.DataFrame(ends, dtype=float).clip(upper=_OLDEST)
        return None

    @cached_property
    def share_of_infants(self) -> float:
        """How much of the first year of life the survey is of. One of children from six months is of half."""
        youngest = self.data["age_months"].min() if "age_months" in self.data else 0
        return float(1 - youngest / 12) if 0 < youngest < 12 else 1.0

    @cached_property
    def area_of_each(self) -> pd.Series:
        """Each row's area, by its label on the map."""
        if self.area is None:
            return pd.Series("all", self.data.index)
        values = columns.complete(self.data, self.area, "area")
        if self.areas is None:
            return pd.Series(columns.labels(values), values.index)
        return pd.Series(np.array(self.areas.labels, dtype=object)[self.areas.positions(values, "area")], values.index)

    @cached_property
    def region(self) -> str | None:
        """The column of the regions that hold the areas."""
        named = [name for name in self._names if name != self.area and means(name, "province")]
        return named[0] if named and self.area is not None and not means(self.area, "province") else None

    @property
    def stated_regions(self) -> dict[str, object]:
        return dict(self.data.attrs.get(AREA_COLUMNS, {}).get(self.region, {})) | dict(self.area_regions)

    def regions(self, published: Mapping[str, str]) -> dict[str, object]:
        """Each area's region: the user's word, else the table's, else that of most of its sample or its neighbours."""
        if self.region is None:
            return {}
        values = self.data[self.region].astype(object).dropna()
        sampled = values.groupby(self.area_of_each).agg(lambda own: own.mode().iloc[0]).to_dict()
        found = sampled | _in_our_words(published, sampled, list(values.unique())) | self.stated_regions
        neighbours = {} if self.areas is None else self.areas.neighbours
        while True:
            near = {
                columns.label(name): [found[label] for label in columns.labels(others) if label in found]
                for name, others in neighbours.items()
                if columns.label(name) not in found
            }
            new = {name: max(regions, key=regions.count) for name, regions in near.items() if regions}
            if not new:
                return {str(name): region for name, region in found.items()}
            found |= new

    def urban_shares(self, residence: Coding, regions: Mapping[str, object], areas: pd.Index) -> pd.DataFrame:
        """Each of these areas' urban `share`, and the number of `clusters` that it rests on.

        A few clusters say little about a share, so it is drawn toward the region's or the nation's.
        """
        area, urban = self.area_of_each, self.data[residence.column].astype(object) == residence.values.get("urban")

        def share(by: pd.Series) -> pd.Series:
            return (self.weight * urban).groupby(by).sum() / self.weight.groupby(by).sum()

        own, nation = share(area).reindex(areas), float((self.weight * urban).sum() / self.weight.sum())
        by_region = share(self.data[self.region].astype(object)) if self.region else pd.Series()
        wider = pd.Series([by_region.get(regions.get(name), nation) for name in areas], areas).fillna(nation)
        units = self.data[self.cluster] if self.cluster else pd.Series(range(len(area)), area.index)
        clusters = units.groupby(area).nunique().reindex(areas).where(own.notna(), 0)
        total = clusters + BORROWED_CLUSTERS
        return pd.DataFrame(
            {"share": (clusters * own.fillna(0) + BORROWED_CLUSTERS * wider) / total, "clusters": total}
        )


def _in_our_words(
    published: Mapping[str, str], sampled: Mapping[str, object], known: list[object]
) -> dict[str, object]:
    """The table's province of each area, as the survey calls it: by its name, or else by all of its sampled areas."""
    provinces = pd.Series(published, dtype=object)
    named = dict(zip(provinces, find_names(provinces, columns.labels(known)), strict=True))
    found: dict[str, object] = {}
    for province, areas in provinces[provinces != ""].groupby(provinces).groups.items():
        theirs = [known[named[province]]] if named[province] >= 0 else [sampled[a] for a in areas if a in sampled]
        found |= dict.fromkeys(areas, theirs[0]) if len(set(theirs)) == 1 else {}
    return found
