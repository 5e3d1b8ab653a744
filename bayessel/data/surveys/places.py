"""Placing clusters in districts by their displaced points."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import shapely

from bayessel.data.areas import Areas, checked_areas, find_names, match_names
from bayessel.data.surveys import gps
from bayessel.data.surveys.files import SurveyFile
from bayessel.data.surveys.people import Account, named
from bayessel.errors import InputError, listing, warn

#: DHS displaces a point by 10 km at most. The rest allows for simplified outlines.
REACH_KM = 15.0
_KM_A_DEGREE = 111.2


def with_districts(
    survey: pd.DataFrame,
    cluster: pd.Series,
    files: Sequence[SurveyFile],
    fieldwork: gps.Fieldwork,
    areas: Areas | None,
    district_regions: Mapping[Hashable, str] | None,
    account: Account,
) -> pd.DataFrame:
    """The survey with each person's `district`, if there are areas and GPS points. `cluster` is the points' key."""
    areas = checked_areas(areas)
    if areas is None:
        if district_regions is not None:
            raise InputError("district_regions needs areas=, the outlines of the districts.")
        return survey
    regions = list(survey["region"].unique())
    if district_regions is not None:
        rows = areas.positions(list(district_regions), "district_regions")
        own = match_names(list(district_regions.values()), regions, "district_regions", "among the survey's regions")
        account.district_regions = {areas.labels[row]: regions[at] for row, at in zip(rows, own, strict=True)}
    file = gps.file_of_points(files, fieldwork.key)
    if file is None:
        if not any((find_names(regions, names) >= 0).all() for names in (areas.labels, areas.names or ())):
            account.caution(
                "The survey has no GPS points and the outlines are not its regions, so estimates can only be by "
                "region.",
                f"For districts, add the GPS file, with {fieldwork.key.upper()} and LONGNUM and LATNUM, or longitude "
                f"and latitude. For a map of regions, give outlines of {listing(regions)}.",
            )
        return survey
    if areas.geometry is None:
        raise InputError("areas has no outlines in which to place the clusters. Read them with read_areas().")
    cluster = named(cluster)
    clusters = survey.filter(["region", "residence"]).groupby(cluster).first()
    points, doubts = gps.read_points(file, clusters, fieldwork)
    if doubts:
        account.caution(
            f"The GPS points in {file.name} seem to be of another survey or round: {'; '.join(doubts)}.",
            "If so, clusters are in the wrong districts. Use this survey's own GPS file, or remove the file to get "
            "estimates by region.",
        )
    place = _places(points, clusters["region"], areas, district_regions is not None, account)
    if (place < 0).any():
        account.unlocated = list(clusters.index[place < 0])
        account.choices.append(
            f"{len(account.unlocated):,} clusters ({cluster.isin(account.unlocated).sum():,} people) have no point, or "
            f"one over {REACH_KM:g} km from a district: {listing(account.unlocated)}. They have no district, and stay "
            "in national and regional figures."
        )
        warn(account.choices[-1])
    ids = np.array([*areas.ids, None], dtype=object)
    return survey.assign(district=pd.Series(ids[place[clusters.index.get_indexer(cluster)]], cluster.index))


def _places(points: np.ndarray, region: pd.Series, areas: Areas, stated: bool, account: Account) -> np.ndarray:
    """The position of each cluster's district, or -1. With `stated`, the user gave the districts' regions."""
    codes, regions = pd.factorize(region)
    located = np.flatnonzero(np.isfinite(points).all(axis=1))
    outlines = np.array(areas.geometry, dtype=object)
    which, inside = shapely.STRtree(outlines).query(shapely.points(points[located]), predicate="intersects")
    which = located[which]
    if not stated:
        # Outlines do not say which region a district is in, but the clusters that fall in it do.
        votes = np.zeros((len(areas), len(regions)))
        np.add.at(votes, (inside, codes[which]), 1)
        allowed = votes == votes.max(axis=1, keepdims=True)
    else:
        allowed = np.ones((len(areas), len(regions)), dtype=bool)
        for district, name in account.district_regions.items():
            allowed[areas.labels.index(district)] = regions == name
    fell, place = np.full(len(region), -1), np.full(len(region), -1)
    fell[which] = inside
    agrees = allowed[inside, codes[which]]
    place[which[agrees]] = inside[agrees]
    nearest = fell.copy()
    for i in located[place[located] < 0]:
        distance = _kilometres(points[i], outlines)
        within = np.where(allowed[:, codes[i]], distance, np.inf)
        nearest[i] = distance.argmin() if distance.min() <= REACH_KM else -1
        if within.min() <= REACH_KM:
            place[i] = within.argmin()
    strays = (place < 0) & (nearest >= 0)
    # Many points further from their region than displacement explains mean that regions cut across districts.
    nested = int(strays.sum()) <= gps.MISFIT_SHARE * len(located)
    if strays.any():
        _warn_of_strays(list(region.index[strays]), nested, stated, account)
    if not stated:
        place = np.where(strays, nearest, place) if nested else nearest
    if (place < 0).all():
        raise InputError("No cluster's point lies in or near the areas. Check that the outlines are of this country.")
    moved = int(((place != fell) & (place >= 0)).sum())
    account.choices.append(
        f"{(place >= 0).sum():,} clusters were placed in districts by their points. Of those, {moved:,} fell outside "
        f"the map or their own region, and went to the nearest district{' of that region' if nested or stated else ''}."
    )
    return place


def _warn_of_strays(strays: list[str], nested: bool, stated: bool, account: Account) -> None:
    """Warn of points that are on the map, but far from every district of their own region."""
    far = f"{len(strays):,} clusters lie over {REACH_KM:g} km from any district of their region: {listing(strays)}."
    if stated:
        account.caution(
            f"{far} They are left without a district.",
            "Check district_regions, and that the GPS points are not of another survey or round.",
        )
    elif nested:
        account.caution(
            f"{far} Each took the nearest district.", "To say which region each district is in, give district_regions."
        )
    else:
        account.caution(
            f"{far} Either the districts do not nest in the survey's regions, or the GPS points are of another survey "
            "or round. Points alone place the clusters.",
            "Check that the GPS file is this survey's own, and that the outlines are of its time.",
        )


def _kilometres(point: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """The distance to each outline, on a plane that touches the earth at the point."""
    scale = _KM_A_DEGREE * np.array([np.cos(np.radians(point[1])), 1.0])
    return shapely.distance(shapely.transform(outlines, lambda xy: (xy - point) * scale), shapely.Point(0, 0))
