"""Outlines that cross 180 degrees: cut in two for files, as RFC 7946 asks, and whole for maps and distances."""

import numpy as np
import shapely
import shapely.affinity


def _starting_at(outline: shapely.Geometry, west: float) -> shapely.Geometry:
    return shapely.transform(outline, lambda xy: np.c_[xy[:, 0] - 360 * ((xy[:, 0] - west) // 360), xy[:, 1]])


def _polygons(outline: shapely.Geometry) -> list[shapely.Geometry]:
    return [part for part in shapely.get_parts(shapely.get_parts(outline)) if part.geom_type == "Polygon"]


def _leaps(polygon: shapely.Geometry) -> bool:
    """Whether an edge goes the long way round. One that spans the whole globe, as Antarctica's does, is meant."""
    steps = np.abs(np.diff(shapely.get_coordinates(polygon.exterior)[:, 0]))
    return bool(((steps > 180) & (steps < 360 - 1e-9)).any())


def cut_at_180(outlines: np.ndarray) -> np.ndarray:
    """The outlines with longitudes from -180 to 180, and a part on each side where they cross."""
    outlines = outlines.copy()
    west, _, east, _ = shapely.bounds(outlines).T
    for i in np.flatnonzero((east - west > 180) | (east > 180 + 1e-9) | (west < -180 - 1e-9)):
        pieces = []
        for part in _polygons(outlines[i]):
            if _leaps(part):
                whole = (_starting_at(part, start) for start in (0, -180))
                part = next((other for other in whole if not _leaps(other)), part)
            part = shapely.make_valid(part, method="structure", keep_collapsed=False)
            for turn in (-360, 0, 360):
                piece = shapely.intersection(part, shapely.box(turn - 180, -91, turn + 180, 91))
                pieces += _polygons(shapely.affinity.translate(piece, -turn))
        outlines[i] = shapely.union_all(pieces)
    return outlines


def side_by_side(outlines: np.ndarray) -> np.ndarray:
    """The outlines with longitudes that run on past 180, if that brings them closer together."""
    outlines = cut_at_180(outlines)
    west, _, east, _ = shapely.bounds(shapely.get_parts(shapely.get_parts(outlines))).T
    turn = 360 * (west < 0)
    if np.nanmax(east + turn) - np.nanmin(west + turn) > np.nanmax(east) - np.nanmin(west) - 1:
        return outlines
    for i, outline in enumerate(outlines):
        parts = [shapely.affinity.translate(part, 360 * (part.bounds[0] < 0)) for part in _polygons(outline)]
        outlines[i] = shapely.union_all(parts)
    return outlines
