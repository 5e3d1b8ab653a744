"""Placing clusters in districts by their displaced points."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import shapely

from bayessel.data.areas import Areas, checked_areas, find_names, match_names
from bayessel.data.surveys.files import SurveyFile, only
from bayessel.data.surveys.people import Account, check_key, named, numbers
from bayessel.errors import InputError, listing, warn

#: DHS displaces a point by 10 km at most. The rest allows for simplified outlines.
REACH_KM = 15.0
_KM_A_DEGREE = 111.2
_COORDINATES = (("longnum", "latnum"), ("longitude", "latitude"))


def districts(
    files: Sequence[SurveyFile],
    key: str,
    cluster: pd.Series,
    region: pd.Series,
    areas: Areas,
    district_regions: Mapping[Hashable, str] | None,
    account: Account,
) -> pd.Series:
    """Each person's district, which is missing where the cluster cannot be located."""
    checked_areas(areas)
    if areas.geometry is None:
        raise InputError("areas has no outlines in which to place the clusters. Read them with read_areas().")
    cluster = named(cluster)
    codes, regions = pd.factorize(region.groupby(cluster).first())
    clusters = region.groupby(cluster).first().index
    points = _points(files, key).reindex(clusters).to_numpy()
    located = np.flatnonzero(np.isfinite(points).all(axis=1))
    outlines = np.array(areas.geometry, dtype=object)
    which, inside = shapely.STRtree(outlines).query(shapely.points(points[located]), predicate="intersects")
    which = located[which]
    if district_regions is None:
        # Outlines do not say which region a district is in, but the clusters that fall in it do.
        votes = np.zeros((len(areas), len(regions)))
        np.add.at(votes, (inside, codes[which]), 1)
        allowed = votes == votes.max(axis=1, keepdims=True)
    else:
        allowed = np.ones((len(areas), len(regions)), dtype=bool)
        rows = areas.positions(list(district_regions), "district_regions")
        own = match_names(list(district_regions.values()), regions, "district_regions", "among the survey's regions")
        allowed[rows] = own[:, None] == np.arange(len(regions))
    fell, place = np.full(len(clusters), -1), np.full(len(clusters), -1)
    fell[which] = inside
    agrees = allowed[inside, codes[which]]
    place[which[agrees]] = inside[agrees]
    nearest, strays = fell.copy(), 0
    for i in located[place[located] < 0]:
        distance = _kilometres(points[i], outlines)
        within = np.where(allowed[:, codes[i]], distance, np.inf)
        nearest[i] = distance.argmin() if distance.min() <= REACH_KM else -1
        if within.min() <= REACH_KM:
            place[i] = within.argmin()
        elif nearest[i] >= 0 and district_regions is None:
            place[i], strays = nearest[i], strays + 1
    # Many points further from their region than displacement explains mean that regions cut across districts.
    nested = strays <= 0.05 * len(located)
    if not nested:
        place, strays = nearest, 0
        account.choices.append("The districts do not nest in the survey's regions, so points alone place clusters.")
    if (place < 0).all():
        raise InputError("No cluster's point lies in or near the areas. Check that the outlines are of this country.")
    moved = int(((place != fell) & (place >= 0)).sum())
    account.choices.append(
        f"{(place >= 0).sum():,} clusters were placed in districts by their points. Of those, {moved:,} fell outside "
        f"the map or their own region, and went to the nearest district{' of that region' if nested else ''}."
    )
    if strays:
        account.choices.append(f"{strays:,} clusters have no district of their region nearby, and took the nearest.")
    if (place < 0).any():
        account.unlocated = list(clusters[place < 0])
        account.choices.append(
            f"{len(account.unlocated):,} clusters ({cluster.isin(account.unlocated).sum():,} people) have no point, or "
            f"one over {REACH_KM:g} km from a district: {listing(account.unlocated)}. They have no district, and stay "
            "in national and regional figures."
        )
        warn(account.choices[-1])
    ids = np.array([*areas.ids, None], dtype=object)
    return pd.Series(ids[place[find_names(cluster, clusters)]], cluster.index)


def _points(files: Sequence[SurveyFile], key: str) -> pd.DataFrame:
    """Longitude and latitude by cluster, without the clusters that were not located."""
    file = only([f for f in files if any(f.has(key, *pair) for pair in _COORDINATES)], "file of GPS points")
    if file is None:
        raise InputError(
            f"areas= needs the file of GPS points, with {key.upper()} and LONGNUM and LATNUM, or longitude and "
            "latitude. Put it in the survey's folder, or leave out the areas to get estimates by region."
        )
    pair = next(pair for pair in _COORDINATES if file.has(*pair))
    table, _ = file.read([key, *pair, "source"])
    check_key(table, [key], file)
    points = pd.DataFrame({name: numbers(table, name) for name in pair})
    lost = (points.abs() < 1e-6).all(axis=1) | (table["source"] == "MIS" if "source" in table else False)
    return points.set_axis(pd.Index(named(table[key])))[~lost.to_numpy()]


def _kilometres(point: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """The distance to each outline, on a plane that touches the earth at the point."""
    scale = _KM_A_DEGREE * np.array([np.cos(np.radians(point[1])), 1.0])
    return shapely.distance(shapely.transform(outlines, lambda xy: (xy - point) * scale), shapely.Point(0, 0))
