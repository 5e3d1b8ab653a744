"""The maps and trend lines of a report on areas."""

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.report.area_tables import AreaTables, in_period
from bayessel.report.maps import Layer, draw_maps, named_map, restyled
from bayessel.report.plots import BLUE, GREY, as_percent, legend, panels, plain
from bayessel.report.scope import UNNAMED
from bayessel.report.sections import Picture
from bayessel.report.wording import amount, display_names

_MOST_MAPS = 8


def measure(found: AreaTables) -> str:
    """What is estimated, as a heading."""
    if not found.is_proportion:
        return "Estimate"
    return "Prevalence" if found.scope.condition == UNNAMED else f"{found.scope.condition} prevalence"


def outlines(found: AreaTables) -> Areas | None:
    areas = found.estimator.areas
    return areas if areas is not None and areas.geometry is not None else None


def front_map(found: AreaTables, areas: Areas, caveat: str) -> Picture:
    scope, rates = found.scope, found.latest["areas"]["estimate"]
    title = f"{measure(found)} by {str(found.estimator.area).replace('_', ' ')}{scope.when}"
    layer, empty = (
        Layer(title, rates, percent=found.is_proportion),
        found.estimator.unsampled(rates.index, scope.latest),
    )
    whom = f", among people{scope.aged}" * bool(scope.ages)
    return Picture(named_map(areas, layer, empty), f"The estimate for each area{whom}. Darker is higher.{caveat}")


def area_maps(found: AreaTables, areas: Areas) -> Picture:
    """With a time, a map for each and one of the change. Otherwise the estimate and what follows from it."""
    scope, table, percent = found.scope, found.latest["areas"], found.is_proportion
    if scope.time:
        return _maps_over_time(found, areas)
    layers = [Layer("Prevalence" if percent else "Estimate", table["estimate"], percent=percent)]
    if "burden" in table:
        layers.append(
            Layer(f"People living with {scope.condition}" if percent else "Total", table["burden"], "Blues", False)
        )
    layers.append(Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples", percent))
    if scope.threshold is not None:
        title = f"Probability above {amount(scope.threshold, percent)}"
        layers.append(Layer(title, table["exceedance"], "RdBu_r", limits=(0, 1)))
    figure = draw_maps(areas, layers, found.estimator.unsampled(table.index, 0))
    return Picture(figure, "The estimate for each area, and how certain it is.")


def _maps_over_time(found: AreaTables, areas: Areas) -> Picture:
    scope, layers = found.scope, []
    for period in np.unique(np.linspace(0, scope.latest, _MOST_MAPS).round().astype(int)).tolist():
        rates, title = (
            in_period(found.trends["areas"], scope, period)["estimate"],
            f"{scope.time} {columns.label(scope.times[period])}",
        )
        layers.append(Layer(title, rates, bar="prevalence", unsampled=found.estimator.unsampled(rates.index, period)))
    which = "each time" if len(layers) == len(scope.times) else f"{len(layers)} of the {len(scope.times)} times"
    layers, caption = restyled(layers, None, None, None), f"Prevalence at {which} on one scale"
    if "areas" in found.change:
        change = found.change["areas"]["estimate"]
        reach = float(change.abs().max()) or 1.0
        layers.append(Layer(f"Change {scope.span}", change, "RdBu_r", limits=(-reach, reach), change=True))
        caption += ", and the change"
    return Picture(draw_maps(areas, layers), f"{caption}.")


def trend_lines(found: AreaTables, stem: str, caption: str) -> Picture:
    """A panel for each group, on one scale. Times that are numbers are spaced as such."""
    table, times = found.trends[stem], columns.labels(found.scope.times)
    grouped, numbers = table.index.nlevels > 1, pd.to_numeric(pd.Series(times), errors="coerce")
    place = numbers.to_numpy() if numbers.notna().all() else np.arange(len(times))
    groups = list(table.groupby(table.index.droplevel(-1), observed=True)) if grouped else [("All areas", table)]
    figure, axes = panels(len(groups), 4, (2.5, 2.1) if len(groups) > 3 else (3.3, 3.0) if grouped else (6.0, 3.2))
    top, step = 1.05 * table.filter(["upper", "direct"]).max().max(), -(-len(times) // 4)
    slant = 30 if len(groups) > 3 and max(map(len, times)) > len("2020") else 0
    for axis, (label, rows) in zip(axes, groups, strict=True):
        x = place[found.scope.periods(rows.index)]
        axis.fill_between(x, rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        axis.plot(x, rows["estimate"], color=BLUE, marker="o", markersize=3, label="Modelled")
        if "direct" in rows:
            axis.scatter(x, rows["direct"], color=GREY, marker="x", s=18, label="Direct", clip_on=False)
        axis.set_xticks(place[::step], list(map(plain, times[::step])), rotation=slant)
        areas = found.estimator.areas if stem == "areas" else None
        parts = label if isinstance(label, tuple) else display_names(pd.Index([label]), areas)
        axis.set(ylim=(0, top), title=plain(", ".join(columns.labels(parts))))
        as_percent(axis.yaxis)
    legend(axes, None, 3)
    return Picture(figure, caption)
