"""Maps of the prevalence of any model with additive predictors. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.vocabulary import years_in
from bayessel.errors import InputError
from bayessel.model.specification import Specification
from bayessel.report.area_plots import map_of
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.questions import Weights

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels, Layer
    from bayessel.report.plots import Target


_MOST_PANELS = 24


def panel_layers(specification: Specification, rates: pd.Series, percent: bool) -> list["Layer"]:
    """A map for each value of a column, from rates indexed by area and that column. Each has its own hatching.

    The maps follow any years that the values name.
    """
    from bayessel.report.maps import Layer

    name, data, layers = rates.index.names[1], specification.data, []
    if (count := rates.index.get_level_values(1).nunique()) > _MOST_PANELS:
        raise InputError(f"{name!r} has {count} values, and a figure holds {_MOST_PANELS} maps. Merge some.")
    seen = np.array(columns.labels(data[name])) if name in data else None
    parts = list(rates.groupby(level=1, observed=True))
    if all(years_in(value) for value, _ in parts):
        parts.sort(key=lambda part: years_in(part[0])[0])
    for value, part in parts:
        label, own = columns.label(value), part.droplevel(1)
        hatched = specification.unsampled(own.index, True if seen is None else seen == label)
        layers.append(Layer(f"{name} {label}", own, percent=percent, bar="prevalence", unsampled=list(hatched)))
    return layers


def quantity_heading(fit: AdditiveFit[Any]) -> str:
    """Such as "Prevalence", "Mean" or "Share below 11"."""
    label = fit.asked.label if fit.asked else fit.quantity
    return "Estimate" if label == "prevalence" and not fit.is_proportion else label.capitalize()


def _estimate_and_width(fit: AdditiveFit[Any], table: pd.DataFrame) -> tuple[list["Layer"], list["Layer"]]:
    from bayessel.report.maps import Layer

    summary = "mode" if fit.method == "map" else "posterior mean"
    rates = Layer(f"{quantity_heading(fit)} ({summary})", table["estimate"], percent=fit.is_proportion)
    return [rates], [Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples", fit.is_proportion)]


def prevalence_layers(
    fit: AdditiveFit[Any],
    by: str | None,
    data: pd.DataFrame | None,
    weights: Weights,
    of_table: Callable[[pd.DataFrame], tuple[list["Layer"], list["Layer"]]],
) -> tuple[list["Layer"], list["Layer"]]:
    """The panels that show prevalence, and the others. Without `by`, `of_table` makes them from prevalence by area."""
    if by is None:
        return of_table(fit.answers(fit.model.area, data, weights))
    if not isinstance(by, str) or by in (fit.model.area, "area"):
        raise InputError("plot_map: by must name one column other than the areas', such as by='year'.")
    table = fit.answers([str(fit.model.area), by], data, weights)
    return panel_layers(fit.model.specification, table["estimate"], fit.is_proportion), []


def plot_map(
    fit: AdditiveFit[Any],
    /,
    *,
    by: str | None = None,
    data: pd.DataFrame | None = None,
    weights: Weights = None,
    below: float | None = None,
    above: float | None = None,
    ax: "Target" = None,
    cmap: "str | Colormap | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    labels: "Labels" = None,
) -> "Figure":
    """Maps of prevalence, or of a mean, and its interval's width. Areas with no sample are hatched.

    Parameters
    ----------
    by : str, optional
        A column, such as the year. The figure is then a map of prevalence for each of its values, on one scale.
    data, weights, below, above
        As in `prevalence`.
    ax, title, labels
        As in `plot_areas`.
    cmap, vmin, vmax
        The colour map and the limits of prevalence. Give two figures the same limits to compare them.
    """
    from bayessel.report.maps import draw_maps, restyled

    (areas, hatched), asked = map_of(fit), fit.beyond(below, above)
    rates, others = prevalence_layers(asked, by, data, weights, lambda table: _estimate_and_width(asked, table))
    layers = [*restyled(rates, cmap, vmin, vmax), *others]
    return draw_maps(areas, layers, () if by else hatched, ax=ax, title=title, labels=labels)
