"""Choropleth maps. GeoPandas' own plotting is not used here, because it needs pyplot and is slow to import."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from bayessel.data.areas import Areas
from bayessel.data.meridian import side_by_side
from bayessel.errors import InputError, listing, suggestion
from bayessel.report.language import ENGLISH, Language
from bayessel.report.plots import Target, as_percent, legend, panels, plain

_NAMED, _MOST_NAMED = 12, 80
_EDGE, _MISSING = "#444444", "#dddddd"
#: How bright red, green and blue look. Dark hatching cannot be seen on a dark area.
_BRIGHTNESS = (0.299, 0.587, 0.114)

#: Whether areas are named on a map, or the names to show. None names them if they are few.
type Labels = bool | Mapping[Hashable, str] | pd.Series | None
type Values = pd.Series | pd.DataFrame | Mapping[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Layer:
    """One map: `values` is indexed by area. `limits` fixes the colour scale, so that two maps can share it."""

    title: str
    values: pd.Series
    colours: str | Colormap = "YlOrRd"
    percent: bool = True
    limits: tuple[float, float] | None = None
    #: Layers with the same `bar` have one colour bar between them.
    bar: str | None = None
    #: Whether the values are differences, so that percentages are points.
    change: bool = False
    #: Areas to hatch on this layer alone.
    unsampled: Sequence[object] = ()
    language: Language = ENGLISH


def plot_areas(
    areas: Areas,
    values: Values,
    ax: Target = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    labels: Labels = None,
    *,
    change: Values | None = None,
    centre: float | None = None,
    percent: bool = False,
    unsampled: Iterable[object] | Mapping[str, Iterable[object]] = (),
) -> Figure:
    """A map of any values by area, or several maps on one colour scale. Areas with no value are grey.

    Parameters
    ----------
    areas : Areas
        Areas with outlines.
    values : Series, DataFrame or dict of Series
        Numbers indexed by area. Each column or entry gives a panel, with its name as the heading.
    ax : Axes or list of Axes, optional
        Where to draw, with one for each panel. By default a figure is made.
    cmap : str or Colormap, optional
        The colour map of `values`.
    vmin, vmax : float, optional
        The ends of the scale of `values`, in their own units, so 0.2 for 20%. The default is their range.
    title : str, optional
        The heading of the map, or of the whole figure.
    labels : bool, mapping or Series, optional
        Whether to write each area's name and value on it, or the names of the areas to write on. By default up to 12
        areas are named.
    change : Series, DataFrame or dict of Series, optional
        Differences to map after `values`, on their own diverging scale about zero.
    centre : float, optional
        Makes the scale of `values` diverge about this number, such as 1 for ratios. Values of both signs diverge
        about zero, unless `vmin` and `vmax` say otherwise.
    percent : bool
        Whether to show proportions as percentages, and `change` in percentage points.
    unsampled : iterable, or dict of iterables
        The areas to hatch: on every panel, or by each panel's heading.

    Returns
    -------
    Figure
        Save it with `savefig`.

    Examples
    --------
    >>> bs.plot_areas(districts, table["sd"] / table["estimate"], title="Coefficient of variation")
    >>> bs.plot_areas(districts, {"2016": before, "2021": after}, change=after - before, percent=True)
    """
    layers = [Layer(name, one, percent=percent, bar="values") for name, one in _named(values, "values", "").items()]
    low, high = _range(layers)
    if centre is None and low < 0 < high and vmin is None and vmax is None:
        centre = 0.0
    if centre is not None:
        _check_number(centre, "centre")
        given = [
            abs(_check_number(end, name) - centre) for name, end in (("vmin", vmin), ("vmax", vmax)) if end is not None
        ]
        reach = max(given or [high - centre, centre - low]) or 1.0
        if len(given) == 2 and not np.isclose(given[0], given[1]):
            raise InputError(f"vmin and vmax must be equally far from centre={centre:g}. Give only one of them.")
        layers = [replace(layer, colours="RdBu_r", limits=(centre - reach, centre + reach)) for layer in layers]
    layers = restyled(layers, cmap, vmin, vmax)
    if change is not None:
        named = _named(change, "change", "Change")
        more = [Layer(name, one, "RdBu_r", percent, bar="change", change=True) for name, one in named.items()]
        reach = float(np.abs(_range(more)).max()) or 1.0
        layers += [replace(layer, limits=(-reach, reach)) for layer in more]
    if isinstance(unsampled, Mapping):
        headings = [layer.title for layer in layers]
        hatched = {str(name): _listed(own) for name, own in unsampled.items()}
        for name in hatched:
            if name not in headings:
                raise InputError(f"unsampled: no panel is headed {name!r}. {suggestion(name, headings)}")
        layers, unsampled = [replace(layer, unsampled=hatched.get(layer.title, ())) for layer in layers], ()
    return draw_maps(areas, layers, _listed(unsampled), ax=ax, title=title, labels=labels)


def _listed(names: Iterable[object]) -> list[object]:
    """Areas' names, from a list, one name, or a Series that is true for each."""
    if isinstance(names, pd.Series) and pd.api.types.is_bool_dtype(names):
        return list(names[names].index)
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def _named(values: Values, role: str, heading: str) -> dict[str, pd.Series]:
    """Each panel's numbers, by its heading."""
    several = isinstance(values, pd.DataFrame | Mapping)
    found = {}
    for name, one in values.items() if several else [(heading, values)]:
        if not isinstance(one, pd.Series):
            raise InputError(
                f"{role} must be a Series indexed by area, a DataFrame, or a dict of Series, but it has a "
                f"{type(one).__name__}. Use pd.Series(numbers, index=areas.ids)."
            )
        what = f"{role} {name!r}" if several else role
        if not pd.api.types.is_numeric_dtype(one):
            raise InputError(f"{what} holds {one.dtype}, not numbers. Choose what to map, such as table['estimate'].")
        if isinstance(one.index, pd.MultiIndex):
            raise InputError(f"{what} has several levels of labels. Use unstack() to give a row an area.")
        if np.isinf(one.astype(float)).any():
            raise InputError(f"{what} is infinite in {listing(one.index[np.isinf(one.astype(float))])}. Use NaN there.")
        if one.isna().all() or str(name) in found:
            raise InputError(f"{what} {'is given twice' if str(name) in found else 'has no value'}. Leave it out.")
        found[str(name)] = one.astype(float)
    if not found:
        raise InputError(f"{role} is empty. Give at least one Series indexed by area.")
    return found


def _check_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a number, not {value!r}.")
    return float(value)


def _range(layers: Sequence[Layer]) -> tuple[float, float]:
    values = pd.Series(np.concatenate([layer.values.to_numpy(float) for layer in layers]))
    return float(values.min()), float(values.max())


def restyled(
    layers: Sequence[Layer], cmap: str | Colormap | None, vmin: float | None, vmax: float | None
) -> list[Layer]:
    """The layers on one scale, with whichever of a colour map and limits the user chose."""
    if cmap is not None and not isinstance(cmap, Colormap) and str(cmap) not in colormaps:
        raise InputError(f"cmap: Matplotlib has no colour map {cmap!r}. {suggestion(str(cmap), list(colormaps))}")
    low, high = layers[0].limits or _range(layers)
    low = low if vmin is None else _check_number(vmin, "vmin")
    high = high if vmax is None else _check_number(vmax, "vmax")
    if low >= high and (vmin is not None or vmax is not None):
        raise InputError(
            f"The scale would run from {low:g} to {high:g}. Give vmin below vmax, in the values' own units."
        )
    return [replace(layer, colours=layer.colours if cmap is None else cmap, limits=(low, high)) for layer in layers]


def _path(outline: shapely.Geometry) -> Path:
    polygons = [part for part in shapely.get_parts(shapely.get_parts(outline)) if part.geom_type == "Polygon"]
    rings = shapely.get_rings(shapely.orient_polygons(polygons)) if polygons else []
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))


def _by_position(areas: Areas, values: pd.Series) -> np.ndarray:
    at, found = areas.positions(values.index, "map"), np.full(len(areas), np.nan)
    if (twice := pd.Index(at).duplicated()).any():
        raise InputError(f"map: there is more than one value for {listing(values.index[twice])}. Give one an area.")
    found[at] = values.to_numpy(float)
    return found


def _names(areas: Areas, labels: Labels) -> dict[int, str]:
    """The names to write, by each area's position."""
    if labels is None or isinstance(labels, bool):
        return (
            dict(enumerate(areas.names or areas.labels)) if (len(areas) <= _NAMED if labels is None else labels) else {}
        )
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(
            f"labels must be True, False, or a mapping from areas to names, not a {type(labels).__name__}."
        )
    names = pd.Series(labels, dtype=object).dropna()
    return dict(zip(areas.positions(names.index, "labels").tolist(), map(str, names), strict=True))


def _stretch(south: float, north: float) -> float:
    """How much longer a degree of latitude is than one of longitude."""
    return float(1 / max(np.cos(np.radians((south + north) / 2)), 0.2))


def tallness_of(areas: Areas) -> float:
    """A map's height over its width."""
    west, south, east, north = shapely.total_bounds(side_by_side(np.array(areas.geometry, dtype=object)))
    return float(_stretch(south, north) * (north - south) / (east - west))


def draw_maps(
    areas: Areas | None,
    layers: Sequence[Layer],
    unsampled: Iterable[object] = (),
    *,
    ax: Target = None,
    title: str | None = None,
    labels: Labels = None,
) -> Figure:
    """A map a layer. Areas with no value are grey, and `unsampled` ones are hatched."""
    if areas is not None and not isinstance(areas, Areas):
        raise InputError(
            f"areas must come from read_areas() or Areas.from_geodataframe(), not be a {type(areas).__name__}."
        )
    if areas is None or areas.geometry is None:
        raise InputError("A map needs outlines. Give areas=read_areas(...), or an edge list's with_outlines(...).")
    everywhere, names = list(unsampled), _names(areas, labels)
    numbers = [_by_position(areas, layer.values) for layer in layers]
    hatched = [np.unique(areas.positions([*everywhere, *layer.unsampled], "unsampled")) for layer in layers]
    outlines = side_by_side(np.array(areas.geometry, dtype=object))
    west, south, east, north = shapely.total_bounds(outlines)
    stretch, tallness = _stretch(south, north), tallness_of(areas)
    paths = [_path(outline) for outline in shapely.simplify(outlines, max(east - west, north - south) / 2000)]
    height = float(np.clip(4.0 * tallness, 2.5, 6.0))
    size = (float(np.clip(height / tallness + 1.0, 3.2, 5.0)), height + 0.5)
    figure, axes = panels(len(layers), 2 if len(layers) in (2, 4) else 3, size, ax)
    bars: dict[object, list[int]] = {}
    drawn = []
    for i, (axis, layer, values) in enumerate(zip(axes, layers, numbers, strict=True)):
        shapes = PatchCollection(
            [PathPatch(path) for path in paths],
            cmap=colormaps.get_cmap(layer.colours).with_extremes(bad=_MISSING),
            norm=Normalize(*(layer.limits or (None, None))),
            edgecolor=_EDGE,
            linewidth=0.5 if len(areas) < 200 else 0.1,
        )
        shapes.set_array(np.ma.masked_invalid(values))
        shapes.autoscale_None()
        axis.add_collection(shapes)
        drawn.append(shapes)
        bars.setdefault(i if layer.bar is None else layer.bar, []).append(i)
        for j in hatched[i]:
            dark = np.dot(shapes.to_rgba(np.ma.masked_invalid(values[[j]]))[0, :3], _BRIGHTNESS) < 0.35
            axis.add_patch(
                PathPatch(paths[j], fill=False, hatch="////", edgecolor="white" if dark else _EDGE, linewidth=0)
            )
        for j, name in names.items():
            _write_name(axis, outlines[j], plain(name) + layer.language.number(_number(values[j], layer)))
        heading = title if title is not None and len(layers) == 1 else layer.title
        axis.set(xlim=(west, east), ylim=(south, north), aspect=stretch, title=plain(heading))
        axis.set_axis_off()
    for members in bars.values():
        _colour_bar([axes[i] for i in members], [layers[i] for i in members], [drawn[i] for i in members])
    if title is not None and len(layers) > 1:
        axes[0].figure.suptitle(plain(title))
    unseen = [outline.is_empty for outline in outlines]
    _key(axes, ax, [np.where(unseen, 0, values) for values in numbers], hatched, layers[0].language)
    return figure


def _colour_bar(axes: list[Axes], layers: list[Layer], drawn: list[PatchCollection]) -> None:
    """One bar for layers that share a scale. An arrow at an end says that some values lie beyond it."""
    for shapes in drawn[1:]:
        shapes.set_norm(drawn[0].norm)
    low, high = _range(layers)
    start, end = layers[0].limits or (low, high)
    extend = ("neither", "min", "max", "both")[int(low < start) + 2 * int(high > end)]
    # Matplotlib can place one bar beside several axes only if they form a row or a block.
    one_row = len({round(axis.get_position(original=True).y0, 6) for axis in axes}) == 1
    beside = axes if one_row or len(axes) > 3 else axes[-1:]
    bar = axes[0].figure.colorbar(drawn[0], ax=beside if len(beside) > 1 else beside[0], shrink=0.7, extend=extend)
    if layers[0].percent and layers[0].change:
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:+g}" if abs(x) > 1e-12 else "0"))
        bar.set_label("Percentage points")
    elif layers[0].percent:
        as_percent(bar.ax.yaxis, layers[0].language)
    elif high >= 1000:
        bar.ax.yaxis.set_major_formatter("{x:,.10g}")


def _key(axes: list[Axes], ax: Target, numbers: list[np.ndarray], hatched: list[np.ndarray], say: Language) -> None:
    blank = np.concatenate([np.isnan(values[at]) for values, at in zip(numbers, hatched, strict=True)])
    keys = []
    if len(blank):
        text = say("No sample") if blank.any() else say("No sample: predicted by the model")
        keys.append(Patch(fill=False, hatch="////", edgecolor=_EDGE, label=text))
    if np.isnan(numbers).sum() > blank.sum():
        keys.append(Patch(facecolor=_MISSING, edgecolor=_EDGE, label=say("No value")))
    if keys:
        legend(axes, ax, 2, keys)


def _number(value: float, layer: Layer) -> str:
    sign = "+" if layer.change else ""
    if np.isnan(value):
        return ""
    if layer.percent:
        return f"\n{100 * value:{sign}.1f}{'' if layer.change else '%'}"
    return f"\n{value:{sign},.0f}" if abs(value) >= 100 else f"\n{value:{sign}.3g}"


def _write_name(axis: Axes, outline: shapely.Geometry, text: str) -> None:
    if outline.is_empty:
        return
    spot = shapely.get_point(shapely.maximum_inscribed_circle(outline), 0)
    halo = [withStroke(linewidth=2, foreground="white")]
    axis.text(spot.x, spot.y, text, ha="center", va="center", fontsize=7, path_effects=halo)


def named_map(areas: Areas, layer: Layer, unsampled: Iterable[object] = ()) -> Figure:
    """One large map for a first page. Where there are too many areas to name them all, the highest are named."""
    figure = Figure(figsize=(7.5, 5.6), layout="constrained")
    values, names = np.nan_to_num(_by_position(areas, layer.values), nan=-np.inf), areas.names or areas.labels
    chosen = np.argsort(-values)[: len(areas) if len(areas) <= _MOST_NAMED else _NAMED]
    draw_maps(areas, [layer], unsampled, ax=figure.add_subplot(), labels={areas.ids[i]: names[i] for i in chosen})
    figure.draw_without_rendering()
    # A name that would lie on another gives way to the area with the higher value.
    kept: list[Bbox] = []
    for text in list(figure.axes[0].texts):
        box = text.get_window_extent()
        if box.count_overlaps(kept):
            text.remove()
        else:
            kept.append(box)
    return figure
