"""From features to areas: their ids, their outlines in degrees, and who touches whom."""

import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from bayessel.data import columns
from bayessel.data.meridian import cut_at_180, side_by_side
from bayessel.data.values import tidy
from bayessel.errors import InputError, listing, suggestion, warn

_METRES_PER_DEGREE = 111_195.0
#: A gap is a hairline up to this share of the smaller area's width, within these limits in metres.
_HAIRLINE, _HAIRLINE_LIMITS = 0.002, (0.5, 500.0)
_LONGITUDE_LATITUDE = re.compile(r".*(CRS84|EPSG:+(\d+\.\d+:)?4326)", re.IGNORECASE)
#: Each feature's attributes, its outline, and the coordinate system if one is stated.
type Features = tuple[pd.DataFrame, np.ndarray, Any]


class Outlined(NamedTuple):
    """What `Areas` holds of a set of features."""

    ids: tuple[Hashable, ...]
    links: np.ndarray
    geometry: tuple[shapely.Geometry, ...]
    names: tuple[str, ...] | None


def outlined(features: Features, name: str, id: str, label: str | None, gap: float | None, merge: bool) -> Outlined:
    """The arguments are those of `read_areas`. `name` stands for the features' source in messages."""
    attributes, outlines, crs = features
    if gap is not None and (isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= gap < np.inf):
        raise InputError(f"gap must be a distance in metres, zero or more, not {gap!r}.")
    if not len(outlines):
        raise InputError(f"{name} holds no areas. Export the boundaries again.")
    ids = _ids(attributes, id, name)
    names = None if label is None else columns.labels(_ids(attributes, label, name))
    accented = [text for text in [*ids, *(names or ())] if not str(text).isascii()]
    if attributes.attrs.get("encoding_guessed") and accented:
        warn(
            f"{name} does not state its encoding, so names were read as Western European: {listing(accented, 3)}. "
            "If they look wrong, give encoding=, or put the code page, such as 1251, in a .cpg file beside the .shp."
        )
    outlines = _polygons(cut_at_180(_in_degrees(outlines, crs, name)), ids, name)
    codes, distinct = pd.factorize(pd.Series(columns.labels(ids)))
    if len(distinct) < len(ids):
        if not merge:
            raise InputError(
                f"In {name}, {id} {listing(distinct[np.bincount(codes) > 1])} names more than one feature. Choose "
                "an attribute that tells them apart or, if they are parts of one area, give merge=True "
                "(areas_merge = true in an analysis file). If they are of different levels, keep one with where=."
            )
        first = np.unique(codes, return_index=True)[1]
        if names is not None:
            if (mixed := np.array(names) != np.array(names)[first][codes]).any():
                raise InputError(
                    f"In {name}, the parts of {listing(distinct[np.unique(codes[mixed])])} differ in {label}. "
                    "Give as label= an attribute that names the whole area."
                )
            names = [names[i] for i in first]
        ids = [ids[i] for i in first]
        outlines = np.array([shapely.union_all(outlines[codes == i]) for i in range(len(ids))])
    links = _links(outlines, ids, gap)
    if len(ids) > 1 and (islands := [ids[i] for i in np.setdiff1d(np.arange(len(ids)), links)]):
        warn(
            f"{name}: no area touches {listing(islands, 50)}, so each is treated as an island. "
            "If the outlines leave a gap where there is a border, give gap= in metres (areas_gap in an analysis file)."
        )
    return Outlined(tuple(ids), links, tuple(outlines), None if names is None else tuple(names))


def matching(attributes: pd.DataFrame, where: Mapping[str, object], name: str) -> np.ndarray:
    """Which features have, for each attribute in `where`, its value or one of its values."""
    if not isinstance(where, Mapping):
        raise InputError(f"where must map attributes to values, such as {{'level': 2}}, not be {where!r}.")
    kept = np.ones(len(attributes), bool)
    for attribute, given in where.items():
        values = _attribute(attributes, attribute, name)
        found = np.array([None if pd.isna(value) else tidy(columns.label(value)) for value in values], dtype=object)
        choices = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        wanted = [tidy(columns.label(value)) for value in choices]
        known = [value for value in dict.fromkeys(found) if value is not None]
        if absent := [value for value in wanted if value not in known]:
            raise InputError(
                f"where: in {name}, no feature has {attribute} {listing(absent)}. It has {listing(known)}."
            )
        kept &= np.array([value in wanted for value in found], bool)
    if not kept.any():
        raise InputError(f"where: in {name}, no feature meets all of {dict(where)!r}. Drop a condition.")
    return kept


def _attribute(attributes: pd.DataFrame, id: str, name: str) -> pd.Series:
    # Shapefiles often hold their attributes' names in capitals.
    alike = [other for other in attributes.columns if tidy(str(other)).casefold() == str(id).casefold()]
    if id not in alike and len(alike) != 1:
        raise InputError(f"{name} has no attribute {id!r}. {suggestion(id, attributes.columns)}")
    return attributes[id if id in alike else alike[0]]


def _ids(attributes: pd.DataFrame, id: str, name: str) -> list[Any]:
    values = _attribute(attributes, id, name)
    ids = [
        None if blank else value if type(value) is int else tidy(columns.label(value))
        for value, blank in zip(values.tolist(), values.isna(), strict=True)
    ]
    if blank := [i + 1 for i, value in zip(attributes.index, ids, strict=True) if value in (None, "")]:
        raise InputError(f"In {name}, feature {listing(blank)} has no {id}. Name it, or remove it from the file.")
    whole = all(isinstance(value, int | float) and value % 1 == 0 for value in values.tolist())
    return [int(value) for value in values.tolist()] if whole else ids


def _in_degrees(outlines: np.ndarray, crs: Any, name: str) -> np.ndarray:
    cure = "Give its projection as crs=, such as 'EPSG:32735' (areas_crs in an analysis file)."
    if crs is not None and not _LONGITUDE_LATITUDE.fullmatch(str(crs)):
        import pyproj

        try:
            transformer = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(f"The projection of {name}, {str(crs)[:60]!r}, is not known. {cure}") from None
        outlines = shapely.transform(outlines, transformer.transform, interleaved=False)
    points = shapely.get_coordinates(outlines)
    if not (np.abs(points) <= (360.01, 90.01)).all():
        raise InputError(
            f"{name} has coordinates that are not on the globe, so its projection is unstated or wrong. {cure}"
        )
    return shapely.force_2d(outlines)


def _polygons(outlines: np.ndarray, ids: list[Any], name: str) -> np.ndarray:
    """Valid outlines. Rings that cross themselves are repaired."""
    outlines = outlines.copy()
    invalid = ~shapely.is_valid(outlines)
    outlines[invalid] = shapely.make_valid(outlines[invalid], method="structure", keep_collapsed=False)
    if flat := [ids[i] for i in np.flatnonzero(~(shapely.area(outlines) > 0))]:
        raise InputError(f"In {name}, {listing(flat)} has no polygon. Give each area an outline, or remove it.")
    return outlines


def _rings(outline: Any) -> Any:
    return shapely.multilinestrings(shapely.get_rings(shapely.get_parts(shapely.get_parts(outline))))


def _borders(first: np.ndarray, second: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Which near pairs are parted by a fault of drawing: one that runs along a border, or is finer still.

    A real strip of land may be narrow at one point: Zambia's Luapula and Central provinces come within 150 m.
    """
    border = shapely.dwithin(first, second, np.maximum(reach / 10, _HAIRLINE_LIMITS[0]))
    for i in np.flatnonzero(~border):
        border[i] = shapely.intersection(_rings(first[i]), second[i].buffer(reach[i])).length > 20 * reach[i]
    return border


def _links(outlines: np.ndarray, ids: list[Any], gap: float | None) -> np.ndarray:
    """Pairs of neighbours, both ways round."""
    outlines = side_by_side(outlines)
    points = shapely.get_coordinates(outlines)
    shrink = np.cos(np.radians((points[:, 1].min() + points[:, 1].max()) / 2))

    def in_metres(xy: np.ndarray) -> np.ndarray:
        return np.c_[xy[:, 0] * shrink, xy[:, 1]] * _METRES_PER_DEGREE

    shapes = shapely.transform(outlines, in_metres)
    shapely.prepare(shapes)
    reach = np.clip(_HAIRLINE * np.sqrt(shapely.area(shapes)), *_HAIRLINE_LIMITS) if gap is None else gap
    # A millimetre allows for rounding where one area's corner lies on another's edge.
    reach = np.broadcast_to(np.maximum(reach, 1e-3), len(shapes))
    tree = shapely.STRtree(shapes)
    a, b = tree.query(shapes, predicate="dwithin", distance=reach)
    by_smaller = (reach[a] < reach[b]) | ((reach[a] == reach[b]) & (a < b))
    a, b = a[by_smaller], b[by_smaller]

    def named(first: np.ndarray, second: np.ndarray, word: str) -> str:
        pairs = [f"{ids[i]!r} {word} {ids[j]!r}" for i, j in zip(first[:5], second[:5], strict=True)]
        return ", ".join(pairs) + (f" and {len(first) - 5} more pairs" if len(first) > 5 else "")

    if gap is None:
        border = _borders(shapes[a], shapes[b], reach[a])
        a, b = a[border], b[border]
        if (apart := ~shapely.dwithin(shapes[a], shapes[b], 1.0)).any():
            warn(f"A hairline gap parts {named(a[apart], b[apart], 'from')}: they count as neighbours, unless gap=0.")
    inner, outer = tree.query(shapely.point_on_surface(shapes), predicate="within")
    if (overlap := inner != outer).any():
        warn(
            f"Outlines overlap: {named(inner[overlap], outer[overlap], 'lies in')}. Is there more than one level? "
            "Keep one with where=, which is areas_where in an analysis file and --areas-where in `bayessel survey`."
        )
    return np.unique(np.c_[np.r_[a, b], np.r_[b, a]], axis=0)
