"""Choropleth maps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from bayessel.data.areas import Areas
from bayessel.data.meridian import side_by_side
from bayessel.errors import InputError
from bayessel.report.plots import Plot, as_percent, panels, plain

_NAMED = 12


@dataclass(frozen=True, eq=False)
class Layer:
    """One map: `values` is indexed by area. `limits` fixes the colour scale, so that two maps can share it."""

    title: str
    values: pd.Series
    colours: str = "YlOrRd"
    percent: bool = True
    limits: tuple[float, float] | None = None


def _path(outline: shapely.Geometry) -> Path:
    polygons = [part for part in shapely.get_parts(shapely.get_parts(outline)) if part.geom_type == "Polygon"]
    rings = shapely.get_rings(shapely.orient_polygons(polygons)) if polygons else []
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def draw_maps(areas: Areas | None, layers: Sequence[Layer], unsampled: Iterable[object] = ()) -> Plot:
    """A map a layer. Areas with no value are grey, and `unsampled` ones are hatched."""
    if areas is None or areas.geometry is None:
        raise InputError("A map needs outlines. Give the model areas=read_areas(...), not an edge list.")
    outlines = side_by_side(np.array(areas.geometry, dtype=object))
    west, south, east, north = shapely.total_bounds(outlines)
    stretch = 1 / max(np.cos(np.radians((south + north) / 2)), 0.2)
    paths = [_path(outline) for outline in shapely.simplify(outlines, max(east - west, north - south) / 2000)]
    hatched = areas.positions(unsampled, "map")
    height = float(np.clip(4.0 * stretch * (north - south) / (east - west), 2.5, 6.0))
    figure, axes = panels(len(layers), 3 if len(layers) == 3 else 2, (5.0, height + 0.5))
    for axis, layer in zip(axes, layers, strict=True):
        values = np.full(len(areas), np.nan)
        values[areas.positions(layer.values.index, "map")] = layer.values.to_numpy(float)
        shapes = PatchCollection(
            [PathPatch(path) for path in paths],
            cmap=colormaps[layer.colours].with_extremes(bad="#dddddd"),
            norm=Normalize(*(layer.limits or (None, None))),
            edgecolor="#444444",
            linewidth=0.5 if len(areas) < 200 else 0.1,
        )
        shapes.set_array(np.ma.masked_invalid(values))
        axis.add_collection(shapes)
        for i in hatched:
            axis.add_patch(PathPatch(paths[i], fill=False, hatch="////", edgecolor="#444444", linewidth=0))
        if len(areas) <= _NAMED:
            _write_names(axis, areas, outlines, values, layer.percent)
        axis.set(xlim=(west, east), ylim=(south, north), aspect=stretch, title=plain(layer.title))
        axis.set_axis_off()
        bar = figure.colorbar(shapes, ax=axis, shrink=0.7)
        if layer.percent:
            as_percent(bar.ax.yaxis)
    if len(hatched):
        key = Patch(fill=False, hatch="////", edgecolor="#444444", label="No sample: predicted by the model")
        figure.legend(handles=[key], loc="outside lower center", frameon=False)
    return figure


def _write_names(axis: Axes, areas: Areas, outlines: np.ndarray, values: np.ndarray, percent: bool) -> None:
    for name, outline, value in zip(areas.ids, outlines, values, strict=True):
        spot = shapely.get_point(shapely.maximum_inscribed_circle(outline), 0)
        number = (
            ""
            if np.isnan(value)
            else f"\n{value:.1%}"
            if percent
            else f"\n{value:,.0f}"
            if abs(value) >= 100
            else f"\n{value:.3g}"
        )
        halo = [withStroke(linewidth=2, foreground="white")]
        axis.text(spot.x, spot.y, plain(name) + number, ha="center", va="center", fontsize=7, path_effects=halo)
