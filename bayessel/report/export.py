"""Estimates as CSV for spreadsheets, and as GeoJSON for mapping programs."""

import csv
import io
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas, find_names
from bayessel.report.tables import heading, is_counter

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def flat(frame: pd.DataFrame) -> tuple[list[str], list[list[Any]]]:
    """The header and the columns, with the rows' labels first."""
    index = frame.index
    stubs = 0 if is_counter(index) else index.nlevels
    names: list[str] = []
    for name in [*(heading(name) or "label" for name in index.names[:stubs]), *map(heading, frame.columns)]:
        while name in names:
            name += "_"
        names.append(name)
    labels = [index.get_level_values(i).tolist() for i in range(stubs)]
    return names, [*labels, *(frame.iloc[:, i].tolist() for i in range(frame.shape[1]))]


def plain_value(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    return value if isinstance(value, bool | int | float) else str(value)


def _inert(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    value = plain_value(value)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Numbers at full precision, with proportions as proportions."""
    names, values = flat(frame)
    text = io.StringIO()
    # Where the list separator is a semicolon, a spreadsheet would split a cell there unless it is quoted.
    risky = any(isinstance(cell, str) and re.search("[;\t]", cell) for column in [names, *values] for cell in column)
    writer = csv.writer(text, quoting=csv.QUOTE_STRINGS if risky else csv.QUOTE_MINIMAL)
    writer.writerows([_inert(cell) for cell in row] for row in [names, *zip(*values, strict=True)])
    # Excel reads accents rightly only after a byte-order mark.
    path.write_bytes(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def write_geojson(frame: pd.DataFrame, areas: Areas, path: Path) -> int:
    """A feature for each row labelled by an area, and a bare one for an area with no row. Returns the rows placed."""
    import shapely

    from bayessel.data.meridian import cut_at_180

    names, values = flat(frame)
    stubs = len(names) - frame.shape[1]
    matches = [find_names(labels, areas.labels) for labels in values[:stubs]]
    positions = max(matches, key=lambda found: len(set(found[found >= 0])), default=np.full(len(frame), -1))
    rows: dict[int, list[dict[str, Any]]] = {}
    for position, row in zip(positions.tolist(), zip(*values, strict=True), strict=True):
        cells = [None if isinstance(cell, float) and math.isinf(cell) else plain_value(cell) for cell in row]
        rows.setdefault(position, []).append(dict(zip(names, cells, strict=True)))
    features = []
    for i, outline in enumerate(shapely.orient_polygons(cut_at_180(np.array(areas.geometry, dtype=object)))):
        if outline.is_empty and i not in rows:
            continue
        geometry = json.loads(shapely.to_geojson(outline))
        for properties in rows.get(i, [dict.fromkeys(names)]):
            named = {"area_id": plain_value(areas.ids[i])} | {k: v for k, v in properties.items() if k != "area_id"}
            features.append({"type": "Feature", "properties": named, "geometry": geometry})
    collection = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(collection, allow_nan=False, separators=(",", ":")), encoding="utf-8")
    return int((positions >= 0).sum())
