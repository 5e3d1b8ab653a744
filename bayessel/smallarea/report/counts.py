"""What a binomial analysis prints and reports."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.errors import listing
from bayessel.report.maps import Layer, draw_maps, named_map, restyled
from bayessel.report.plots import BLUE, GREY, as_percent, legend, panels, plain
from bayessel.report.prevalence_maps import panel_layers
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Picture, Section, Table, Text
from bayessel.report.wording import about, display_names, named, share
from bayessel.smallarea.binomial import BinomialFit, BinomialModel
from bayessel.smallarea.report.count_tables import INTERVAL, Scope, at_time, changes, estimates, scope_of

_PERCENT = (*INTERVAL, "direct", "exceedance", "probability", "mode")
_SHOWN = [*INTERVAL, "mode", "direct", "cases", "trials", "burden", "burden_lower", "burden_upper", "exceedance"]
_MOST_TRENDS, _MOST_MAPS = 36, 8


@dataclass(frozen=True, eq=False)
class _Findings:
    """Each table is held under "total", "groups" or "areas", where the analysis has such a grouping."""

    model: BinomialModel
    scope: Scope
    #: At every time, at the last, and the last less the first. With no time column the first two are alike.
    trends: dict[str, pd.DataFrame]
    latest: dict[str, pd.DataFrame]
    change: dict[str, pd.DataFrame]
    times: list[str]

    @property
    def when(self) -> str:
        return f" in {self.times[-1]}" if self.times else ""

    @property
    def span(self) -> str:
        return f"from {self.times[0]} to {self.times[-1]}"

    @property
    def outlines(self) -> Areas | None:
        areas = self.model.areas
        return areas if areas is not None and areas.geometry is not None else None


def _findings(fits: Mapping[str, BinomialFit], options: Mapping[str, Any]) -> _Findings:
    fit = next(fits[method] for method in ("nuts", "laplace", "map") if method in fits)
    model = cast(BinomialModel, fit.model)
    scope = scope_of(model.specification, options)
    groupings: dict[str, list[str]] = {"total": []}
    groupings |= {"groups": scope.by} if scope.by else {}
    groupings |= {"areas": [model.area]} if model.area else {}
    trends = {name: estimates(fit, model, scope, scope.keys(*keys)) for name, keys in groupings.items()}
    if fit.method != "map" and "map" in fits:
        for name, keys in groupings.items():
            beside = fits["map"].prevalence(scope.keys(*keys) or None, scope.census, scope.population)
            trends[name]["mode"] = beside["estimate"]
    if scope.time is None:
        return _Findings(model, scope, trends, trends, {}, [])
    times = trends["total"].index
    latest = {name: at_time(table, times[-1]) for name, table in trends.items()}
    change = {name: changes(fit, scope, keys, times[0], times[-1]) for name, keys in groupings.items()}
    return _Findings(model, scope, trends, latest, change, columns.labels(times))


def _shown(found: _Findings, name: str, table: pd.DataFrame, caption: str, folded: bool = False) -> Table:
    frame = table[[column for column in (*_SHOWN, "probability") if column in table]]
    frame = frame.round({column: 0 for column in frame if "burden" in column} | {"cases": 1, "trials": 1})
    return Table(named(frame, found.model.areas) if name == "areas" else frame, caption, _PERCENT, folded)


def _range(row: pd.Series) -> str:
    return f"{share(row['lower'])} to {share(row['upper'])}"


def _points(row: pd.Series) -> tuple[str, str]:
    estimate, lower, upper = (f"{100 * row[name]:+z.1f}" for name in INTERVAL)
    return f"{estimate} points", f"{lower} to {upper}"


def _trend_plot(table: pd.DataFrame, times: list[str], areas: Areas | None) -> Figure:
    """A panel for each group, on one scale. Times that are numbers are spaced as such."""
    several, numbers = table.index.nlevels > 1, pd.to_numeric(pd.Series(times), errors="coerce")
    place = dict(zip(times, numbers if numbers.notna().all() else range(len(times)), strict=True))
    groups = list(table.groupby(table.index.droplevel(-1), observed=True)) if several else [("All areas", table)]
    figure, axes = panels(len(groups), 4, (2.5, 2.1) if len(groups) > 3 else (3.3, 3.0) if several else (6.0, 3.2))
    top = 1.05 * table.filter(["upper", "direct"]).max().max()
    for axis, (label, rows) in zip(axes, groups, strict=True):
        x = [place[time] for time in columns.labels(rows.index.get_level_values(-1))]
        axis.fill_between(x, rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        axis.plot(x, rows["estimate"], color=BLUE, marker="o", markersize=3, label="Modelled")
        if "direct" in rows:
            axis.scatter(x, rows["direct"], color=GREY, marker="x", s=18, label="Direct", clip_on=False)
        ticks = times[:: -(-len(times) // 4)]
        axis.set_xticks([place[time] for time in ticks], list(map(plain, ticks)))
        parts = label if isinstance(label, tuple) else display_names(pd.Index([label]), areas)
        axis.set(ylim=(0, top), title=plain(", ".join(columns.labels(parts))))
        as_percent(axis.yaxis)
    legend(axes, None, 3)
    return figure


def _maps(found: _Findings) -> Picture:
    own, table = found.model.specification, found.latest["areas"]
    if not found.times:
        layers = [Layer("Prevalence", table["estimate"])]
        layers.append(Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples"))
        figure = draw_maps(found.outlines, layers, own.unsampled(table.index))
        return Picture(figure, "The estimate for each area, and how certain it is.")
    rates, change = found.trends["areas"]["estimate"], found.change["areas"]["estimate"]
    chosen = [found.times[i] for i in np.linspace(0, len(found.times) - 1, _MOST_MAPS).round().astype(int)]
    rates = rates[np.isin(columns.labels(rates.index.get_level_values(-1)), chosen)]
    reach = float(change.abs().max()) or 1.0
    layers = restyled(panel_layers(own, rates, chosen), None, None, None)
    layers.append(Layer(f"Change {found.span}", change, "RdBu_r", limits=(-reach, reach), change=True))
    which = "each time" if len(found.times) <= _MOST_MAPS else f"{_MOST_MAPS} of the {len(found.times)} times"
    return Picture(draw_maps(found.outlines, layers), f"Prevalence at {which} on one scale, and the change.")


def _cautions(found: _Findings) -> list[Text]:
    """What limits the figures, in plain words."""
    scope, own, said = found.scope, found.model.specification, []
    if scope.census is None and own.weights_column is None:
        said.append(
            "No population was given, so totals weight each part by its sample. They describe the whole population "
            "only if it was sampled evenly."
        )
    if scope.repeated:
        said.append(f"The population table has no column {scope.time!r}, so the same population is used at every time.")
    if own.areas is not None:
        index = found.latest["areas"].index
        if len(absent := np.delete(np.array(own.areas.labels), own.areas.positions(index, "area"))):
            table = "data" if scope.census is None else "population table"
            said.append(
                f"With no row in the {table}{found.when}, so with no estimate and in no total: {listing(absent)}."
            )
    if "areas" in found.latest and len(empty := named(found.latest["areas"].query("trials == 0"), own.areas).index):
        said.append(f"No sample{found.when}, so predicted by the model: {listing(empty, 30)}.")
    return [Text(text, "warning") for text in said]


def _sentences(found: _Findings) -> list[Text]:
    row, threshold = found.latest["total"].iloc[0], found.scope.threshold
    count = f", or {about(row['burden'])} people" if "burden" in row else ""
    said = [Text(f"Prevalence{found.when} is {share(row['estimate'])} (95% interval {_range(row)}){count}.", "lead")]
    if found.times:
        said.append(Text("The change {} is {} ({}).".format(found.span, *_points(found.change["total"].iloc[0]))))
    if "areas" in found.change:
        chance = found.change["areas"]["probability"]
        rose, fell = (chance >= 0.9).sum(), (chance <= 0.1).sum()
        said.append(
            Text(f"With a probability of 90% or more, it rose in {rose} of {len(chance)} areas and fell in {fell}.")
        )
    if threshold is not None and "areas" in found.latest:
        chance = found.latest["areas"]["exceedance"]
        said.append(
            Text(
                f"With a probability of 90% or more, {(chance >= 0.9).sum()} of {len(chance)} areas are above "
                f"{share(threshold)}{found.when} and {(chance <= 0.1).sum()} are below it."
            )
        )
    return said


def _first_page(found: _Findings) -> FirstPage:
    row, picture = found.latest["total"].iloc[0], None
    figures = [KeyFigure(f"Prevalence{found.when}", share(row["estimate"]), f"Likely range {_range(row)}")]
    if "burden" in row:
        note = f"Likely range {about(row['burden_lower'])} to {about(row['burden_upper'])}"
        figures.append(KeyFigure("People living with the condition", about(row["burden"]), note))
    if found.times:
        value, ends = _points(found.change["total"].iloc[0])
        figures.append(KeyFigure(f"Change {found.span}", value, f"Likely range {ends}"))
    if "areas" in found.latest:
        table = found.latest["areas"]
        high = named(table, found.model.areas).iloc[table["estimate"].argmax()]
        figures.append(KeyFigure(f"Highest: {high.name}", share(high["estimate"]), f"Likely range {_range(high)}"))
        if found.outlines is not None:
            layer, empty = Layer(f"Prevalence{found.when}", table["estimate"]), table.index[table["trials"] == 0]
            picture = Picture(named_map(found.outlines, layer, empty), "The estimate for each area. Darker is higher.")
    sentences = [
        "Each estimate blends an area's own results with what the others suggest, and leans on them more where the "
        "sample is thin, so an unusual area can look more ordinary than it is.",
        "A likely range has a 95% chance of holding the true figure, but does not allow for bias in who took part.",
    ]
    caption = "Lower and upper are the ends of the 95% range. Direct is the sample's own rate, with no model."
    caption += " Burden is the estimate times the population." * ("burden" in row)
    if found.scope.threshold is not None:
        caption += f" Exceedance is the chance of being above {share(found.scope.threshold)}."
    sections = [
        Section(f"Estimates by {word}{found.when}", [_shown(found, name, table, caption)])
        for name, word in (("groups", "group"), ("areas", "area"))
        if name in found.latest
        for table in [found.latest[name].drop(columns=["mode", "cases", "trials"], errors="ignore")]
    ]
    return FirstPage(figures, [*map(Text, sentences), *_cautions(found)], picture, sections)


def _over_time(found: _Findings) -> list[Section]:
    trends: list[Text | Table | Picture] = []
    moves: list[Text | Table | Picture] = []
    for name, table in found.trends.items():
        what = {"total": "over all areas", "groups": "by group", "areas": "by area"}[name]
        if len(table) <= _MOST_TRENDS * len(found.times):
            figure = _trend_plot(table, found.times, found.model.areas if name == "areas" else None)
            trends.append(Picture(figure, f"Prevalence {what}, with 95% intervals."))
        trends.append(_shown(found, name, table, f"Prevalence {what} at each time", folded=name == "areas"))
        caption = f"Change {what}, in percentage points, from joint draws. Probability is that of a rise."
        moves.append(_shown(found, name, found.change[name], caption))
    return [Section("Trends", trends), Section(f"Change {found.span}", moves)]


def narrative(fits: Mapping[str, BinomialFit], options: Mapping[str, Any]) -> Narrative:
    """`fits` is by engine, and `options` is the [report] table. The posterior leads, with the mode beside it."""
    found = _findings(fits, options)
    name, areas = list(found.latest)[-1], found.model.areas
    table, engine = found.latest[name], "Estimates at the mode" if list(fits) == ["map"] else "Posterior means"
    headline = _shown(found, name, table.filter([*INTERVAL, "mode", "direct", "cases", "trials"]), "")
    caption = f"{engine}{found.when} with 95% intervals"
    if len(table) > 60:
        headline = replace(headline, frame=headline.frame.nlargest(25, "estimate"))
        caption += f": the highest 25 of {len(table)} (estimates.csv has all)"
    picture = None if found.outlines is None else _maps(found)
    sections = [Section("Maps", [picture])] if picture else []
    sections += _over_time(found) if found.times else []
    tables = {stem: rows for stem, rows in found.trends.items() if stem != "areas"}
    tables |= {"trends": found.trends[name]} if found.times else {}
    tables |= {f"change_{stem}": rows for stem, rows in found.change.items()}
    if areas is not None and areas.names is not None:
        table = table.assign(name=display_names(table.index, areas))
    sentences, figure = [*_sentences(found), *_cautions(found)], picture.figure if picture else None
    return Narrative(
        replace(headline, caption=caption), sentences, sections, table, areas, figure, tables, _first_page(found)
    )
