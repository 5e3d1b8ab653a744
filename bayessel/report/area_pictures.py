"""The maps and trend lines of a report on areas."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.report.area_tables import AreaTables, in_period
from bayessel.report.language import ENGLISH, HEADINGS, Language
from bayessel.report.maps import Layer, draw_maps, named_map, restyled
from bayessel.report.plots import BLUE, GREY, as_percent, intervals, legend, panels, plain
from bayessel.report.sections import Picture
from bayessel.report.tables import in_plain_words
from bayessel.report.wording import amount, display_names, named
from bayessel.results.contrasts import label_texts

_MOST_MAPS = 8
#: A first page has room for a chart with so many names.
_MOST_CHARTED = 40


def measure(found: AreaTables, say: Language) -> str:
    """What is estimated, as a heading."""
    return found.scope.subject.measure(say) if found.is_proportion else say("Estimate")


def broken_down(what: str, keys: Sequence[str], say: Language) -> str:
    """Such as "Prevalence by age group"."""
    names = [say.heading(key).lower() if key in HEADINGS else key.replace("_", " ") for key in keys]
    return say("{what} by {group}", what=what, group=", ".join(names))


def outlines(found: AreaTables) -> Areas | None:
    areas = found.estimator.areas
    return areas if areas is not None and areas.geometry is not None else None


def front_picture(found: AreaTables, caveat: str) -> Picture | None:
    """A map with the areas' names or, with no outlines, a chart of the finest groups."""
    scope, say, areas = found.scope, found.scope.language, outlines(found)
    stem, keys = list(found.estimator.groupings().items())[-1]
    if not keys:
        return None
    table = found.located if stem == "areas" else found.latest[stem]
    assert table is not None
    title = broken_down(measure(found, say), keys, say) + scope.when_in(say)
    whom = "" if scope.subject.is_everyone else say("Among {people}.", people=scope.subject.people(say)) + " "
    if areas is not None:
        layer = Layer(title, table["estimate"], percent=found.is_proportion, language=say)
        figure = named_map(areas, layer, found.estimator.unsampled(table.index, scope.latest))
        return Picture(figure, whom + say("The estimate for each area. Darker is higher.") + caveat)
    if stem == "areas":
        table = named(table, found.estimator.areas).sort_values("estimate", ascending=False)
    figure, (axis,) = panels(size=(7.5, float(np.clip(1.1 + 0.24 * len(table), 2.4, 6.0))))
    labels = label_texts(in_plain_words(table, say).index)
    intervals(axis, table.set_axis(labels), named=len(table) <= _MOST_CHARTED)
    axis.set_title(plain(title))
    if found.is_proportion:
        axis.set_xlim(left=0)
        as_percent(axis.xaxis, say)
    return Picture(figure, whom + say("Each dot is an estimate, and its line is the likely range.") + caveat)


def against_direct(found: AreaTables) -> Picture:
    """Each area's modelled estimate against its direct one."""
    assert found.located is not None
    table = found.located.dropna(subset="direct")
    figure, (axis,) = panels(size=(5.2, 4.8))
    axis.hlines(table["estimate"], table["direct_lower"], table["direct_upper"], color=GREY, linewidth=0.5, alpha=0.4)
    axis.vlines(table["direct"], table["lower"], table["upper"], color=BLUE, linewidth=0.8, alpha=0.5)
    axis.scatter(table["direct"], table["estimate"], color=BLUE, s=14, zorder=3, clip_on=False)
    axis.axline((0, 0), slope=1, color="black", linewidth=0.8, linestyle=":")
    top = 1.15 * table[["direct", "upper"]].max(axis=None)
    axis.set(xlim=(0, top), ylim=(0, top), aspect=1, xlabel="Direct, among those tested", ylabel="Modelled")
    as_percent(axis.xaxis)
    as_percent(axis.yaxis)
    caption = (
        f"Each area's modelled estimate against its direct one{found.scope.when}, with 95% intervals. Smoothing "
        "flattens the cloud, and a correction for refusal lifts or lowers all of it from the dotted line."
    )
    return Picture(figure, caption)


def area_maps(found: AreaTables, areas: Areas) -> Picture:
    """With a time, a map for each and one of the change. Otherwise the estimate and what follows from it."""
    scope, table, percent = found.scope, found.latest["areas"], found.is_proportion
    if scope.time:
        return _maps_over_time(found, areas)
    layers = [Layer("Prevalence" if percent else "Estimate", table["estimate"], percent=percent)]
    if "burden" in table:
        layers.append(
            Layer(scope.subject.affected(ENGLISH, "People") if percent else "Total", table["burden"], "Blues", False)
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
