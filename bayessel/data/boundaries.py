"""Reading boundary files."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from bayessel.data import shapefiles
from bayessel.data.areas import Areas
from bayessel.data.outlines import Features, matching, outlined
from bayessel.data.text import decoded, existing_file
from bayessel.errors import InputError, listing, suggestion
from bayessel.files import scratch_folder
from bayessel.threads import quietly

_LAYERED = (".shp", ".gpkg")


def read_areas(
    path: str | Path,
    id: str,
    *,
    layer: str | None = None,
    crs: str | int | None = None,
    gap: float | None = None,
    merge: bool = False,
    label: str | None = None,
    where: Mapping[str, object] | None = None,
    encoding: str | None = None,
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
    label : str, optional
        The attribute that holds the names to show on maps. Data are still matched by `id`.
    where : mapping, optional
        Keeps the features whose attributes have these values, such as `{"level": 2}`. A list allows several values.
    encoding : str, optional
        The encoding, such as "cp1251", of a shapefile or GeoJSON that does not state it or states it wrongly.

    Returns
    -------
    Areas
        The ids, neighbours and outlines.

    Notes
    -----
    Any projection serves, and invalid rings are repaired. A hairline is a gap along a border of up to 0.2% of the
    smaller area's width, and at most 500 m. At a single point it is a tenth of that. Islands, overlapping outlines and
    bridged gaps over a metre wide are named in warnings.

    A shapefile needs its `.shx` and `.dbf`. Without a `.cpg`, text is read as UTF-8 if it is that, or else in the code
    page that the `.dbf` names. If it names none, Windows-1252 is assumed, with a warning when an id depends on it.
    Areas that cross 180 degrees are whole on maps, and cut in two in GeoJSON, as RFC 7946 asks.

    Names in the data match those on the map despite case, accents, spaces, hyphens and leading zeros, if the match is
    unique. The rest are listed with suggestions.

    Examples
    --------
    >>> districts = bs.read_areas("districts.geojson", id="name")
    """
    path = existing_file(path, "boundary file")
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
    if path.suffix.lower() in (".geojson", ".json"):
        if layer is not None:
            raise InputError(f"{path.name} is GeoJSON, which has no layers. Remove layer=.")
        attributes, outlines, stated = _geojson(path, encoding)
    elif path.suffix.lower() in (*_LAYERED, ".zip"):
        attributes, outlines, stated = _layer(path, layer, encoding)
    else:
        raise InputError(
            f"{path.name} is not GeoJSON, a shapefile (.shp or .zip) or a GeoPackage. Save the boundaries as one of "
            "those. For a table of neighbours, use Areas.from_edges(read_table(...))."
        )
    if where is not None and len(outlines):
        kept = matching(attributes, where, path.name)
        attributes, outlines = attributes[kept], outlines[kept]
    found = outlined((attributes, outlines, stated if crs is None else crs), path.name, id, label, gap, merge)
    return Areas(found.ids, found.links, None, found.geometry, found.names)


def _geojson(path: Path, encoding: str | None) -> Features:
    """Read without GeoPandas, which takes longer to import than most models take to fit."""
    try:
        content = json.loads(decoded(path.read_bytes(), path.name, encoding))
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


def _layer(path: Path, layer: str | None, encoding: str | None) -> Features:
    import geopandas

    guessed = False
    try:
        # GDAL's warnings are notes on rings, which are repaired below.
        with scratch_folder(f"read {path.name}") as scratch, quietly(Warning):
            found = []
            for stem, source in shapefiles.sources(path, scratch):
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
            if source.suffix.lower() != ".shp" and encoding is not None:
                raise InputError(f"encoding= serves shapefiles and .geojson files, not {path.name}. Remove it.")
            if source.suffix.lower() == ".shp" and encoding is None:
                encoding, guessed = shapefiles.unstated_encoding(source)
            frame = geopandas.read_file(source, layer=name, on_invalid="fix", encoding=encoding and shapefiles.AS_BYTES)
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
