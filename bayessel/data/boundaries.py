"""Reading boundary files, and finding neighbours from outlines."""

import json
import re
import tempfile
import zipfile
import zlib
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bayessel.data import columns, shapefiles
from bayessel.data.areas import Areas
from bayessel.data.meridian import cut_at_180, side_by_side
from bayessel.data.text import decoded, existing_file
from bayessel.data.values import tidy
from bayessel.errors import InputError, listing, suggestion, warn
from bayessel.threads import quietly

_METRES_PER_DEGREE = 111_195.0
#: A gap is a hairline up to this share of the smaller area's width, within these limits in metres.
_HAIRLINE, _HAIRLINE_LIMITS = 0.002, (0.5, 500.0)
_LONGITUDE_LATITUDE = re.compile(r".*(CRS84|EPSG:+(\d+\.\d+:)?4326)", re.IGNORECASE)
_LAYERED = (".shp", ".gpkg")
#: Each feature's attributes, its outline, and the file's coordinate system if it states one.
type Features = tuple[pd.DataFrame, np.ndarray, Any]


def read_areas(
    path: str | Path,
    id: str,
    *,
    layer: str | None = None,
    crs: str | int | None = None,
    gap: float | None = None,
    merge: bool = False,
) -> Areas:
    """Areas from GeoJSON, a shapefile (zipped or not) or a GeoPackage.

    Areas are neighbours if they touch, even at a corner, or if only a hairline parts them.

    Parameters
    ----------
    path : str or Path
        The boundary file.
    id : str
        The attribute that names each area.
    layer : str, optional
        The layer to read, where the file has several.
    crs : str or int, optional
        The projection, such as "EPSG:32735", of a file that does not state it or states it wrongly.
    gap : float, optional
        The widest gap between neighbours, in metres, in place of the allowance for a hairline.
    merge : bool
        Whether features that share an id become one area.

    Returns
    -------
    Areas
        The ids, neighbours and outlines.

    Examples
    --------
    >>> districts = bs.read_areas("districts.geojson", id="name")
    """
    path = existing_file(path, "boundary file")
    if gap is not None and (isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= gap < np.inf):
        raise InputError(f"gap must be a distance in metres, zero or more, not {gap!r}.")
    if path.suffix.lower() in (".geojson", ".json"):
        if layer is not None:
            raise InputError(f"{path.name} is GeoJSON, which has no layers. Remove layer=.")
        attributes, outlines, stated = _geojson(path)
    elif path.suffix.lower() in (*_LAYERED, ".zip"):
        attributes, outlines, stated = _layer(path, layer)
    else:
        raise InputError(
            f"{path.name} is not GeoJSON, a shapefile (.shp or .zip) or a GeoPackage. Save the boundaries as one of "
            "those. For a table of neighbours, use Areas.from_edges(read_table(...))."
        )
    if not len(outlines):
        raise InputError(f"{path.name} holds no areas. Export the boundaries again.")
    ids = _ids(attributes, id, path.name)
    if attributes.attrs.get("encoding_guessed") and (accented := [i for i in ids if not str(i).isascii()]):
        warn(
            f"{path.name} does not state its encoding, so names were read as Western European: {listing(accented, 3)}. "
            "If they look wrong, put the code page, such as 1251, in a .cpg file beside the .shp."
        )
    outlines = _polygons(cut_at_180(_in_degrees(outlines, stated if crs is None else crs, path.name)), ids, path.name)
    codes, distinct = pd.factorize(pd.Series(columns.labels(ids)))
    if len(distinct) < len(ids):
        if not merge:
            raise InputError(
                f"In {path.name}, {id} {listing(distinct[np.bincount(codes) > 1])} names more than one feature. Choose "
                "an attribute that tells them apart or, if they are parts of one area, give merge=True "
                "(areas_merge = true in an analysis file)."
            )
        ids = [ids[i] for i in np.unique(codes, return_index=True)[1]]
        outlines = np.array([shapely.union_all(outlines[codes == i]) for i in range(len(ids))])
    areas = Areas(tuple(ids), _links(outlines, ids, gap), None, tuple(outlines))
    if areas.islands and len(areas) > 1:
        warn(
            f"{path.name}: no area touches {listing(areas.islands, 50)}, so each is treated as an island. "
            "If the outlines leave a gap where there is a border, give gap= in metres (areas_gap in an analysis file)."
        )
    return areas


def _geojson(path: Path) -> Features:
    """Read without GeoPandas, which takes longer to import than most models take to fit."""
    try:
        content = json.loads(decoded(path.read_bytes(), path.name))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid JSON ({error}). Export the boundaries again.") from None
    kind = content.get("type") if isinstance(content, dict) else None
    if kind not in ("FeatureCollection", "Feature"):
        found = "TopoJSON" if kind == "Topology" else "JSON with no FeatureCollection"
        raise InputError(f"{path.name} is {found}, not GeoJSON. Export the boundaries as GeoJSON.")
    rows, outlines = [], []
    try:
        for feature in content["features"] if kind == "FeatureCollection" else [content]:
            geometry = feature.get("geometry")
            outlines.append(shapely.geometry.shape(geometry) if geometry else None)
            rows.append(({"id": feature["id"]} if "id" in feature else {}) | (feature.get("properties") or {}))
        stated = content["crs"]["properties"]["name"] if content.get("crs") else None
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{path.name} is not valid GeoJSON, at feature {len(rows) + 1} ({type(error).__name__}: {error}). "
            "Export the boundaries again."
        ) from None
    return pd.DataFrame(rows, dtype=object), np.array(outlines, dtype=object), stated


def _layer(path: Path, layer: str | None) -> Features:
    import geopandas

    encoding, guessed = None, False
    try:
        # GDAL's warnings are notes on rings, which are repaired below.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, quietly(Warning):
            found = []
            for stem, source in shapefiles.sources(path, Path(scratch)):
                if source.suffix.lower() == ".shp" and (layer in (None, stem) or path.suffix.lower() == ".shp"):
                    shapefiles.require_companions(source, stem)
                found += [
                    (stem if name == source.stem else name, (source, name))
                    for name, kind in geopandas.list_layers(source).itertuples(index=False)
                    if isinstance(kind, str) and "Point" not in kind and "Line" not in kind
                ]
            names = [name for name, _ in found]
            if layer is not None and layer not in names:
                raise InputError(f"{path.name} has no layer of polygons named {layer!r}. {suggestion(layer, names)}")
            found = [pair for pair in found if layer in (None, pair[0])]
            if not found:
                raise InputError(f"{path.name} holds no polygons. Give a file of the areas' outlines.")
            if len(found) > 1:
                raise InputError(
                    f"{path.name} holds the layers {listing(names)}. Choose one with layer= (areas_layer in an "
                    "analysis file), or unpack the one you need."
                )
            source, name = found[0][1]
            if source.suffix.lower() == ".shp":
                encoding, guessed = shapefiles.unstated_encoding(source)
            frame = geopandas.read_file(source, layer=name, on_invalid="fix", encoding=encoding and "ISO-8859-1")
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Export the boundaries again.") from error
    attributes = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if encoding is not None:
        attributes = attributes.map(shapefiles.recoded, encoding=encoding)
        attributes.columns = pd.Index([shapefiles.recoded(column, encoding) for column in attributes.columns])
    attributes.attrs["encoding_guessed"] = guessed
    return attributes, np.asarray(frame.geometry), frame.crs


def _ids(attributes: pd.DataFrame, id: str, name: str) -> list[Any]:
    # Shapefiles often hold their attributes' names in capitals.
    alike = [other for other in attributes.columns if tidy(str(other)).casefold() == str(id).casefold()]
    if id not in alike and len(alike) != 1:
        raise InputError(f"{name} has no attribute {id!r}. {suggestion(id, attributes.columns)}")
    values = attributes[id if id in alike else alike[0]]
    ids = [
        None if blank else value if type(value) is int else tidy(columns.label(value))
        for value, blank in zip(values.tolist(), values.isna(), strict=True)
    ]
    if blank := [i + 1 for i, value in enumerate(ids) if value in (None, "")]:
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
        warn(f"Outlines overlap: {named(inner[overlap], outer[overlap], 'lies in')}. Is there more than one level?")
    return np.unique(np.c_[np.r_[a, b], np.r_[b, a]], axis=0)
