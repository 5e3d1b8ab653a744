"""Pictures of several fits side by side."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from bayessel.data.areas import Areas, find_names
from bayessel.errors import InputError, choose, listing, tail
from bayessel.report.comparison_findings import APART, findings, lacking, marked
from bayessel.report.maps import Layer, draw_maps, restyled, tallness_of
from bayessel.report.plots import BLUE, GREY, ORANGE, Plot, as_percent, intervals, plain
from bayessel.results.area_fit import AreaFit
from bayessel.results.comparison import named_fits
from bayessel.results.fit import Fit
from bayessel.results.gaps import Answers, Comparison

PANELS = ("estimates", "parameters", "effects", "maps", "areas", "time", "findings")
#: In inches.
_WIDTH = 9.0
#: Each engine's colour, from Okabe and Ito's.
_ENGINES = {"map": ORANGE, "laplace": "#009E73", "nuts": BLUE}
_MARKERS = "osD^v<>P"
_MOST_DENSITIES, _MOST_ROWS, _LONGEST_LABEL = 8, 20, 44
#: How many of the reference's sds the plot of parameters reaches on each side, at most.
_REACH = 8.0


@dataclass(frozen=True)
class Panel:
    """A strip across a figure, with its height in inches. `keyed` says whether it tells fits apart by colour."""

    height: float
    draw: Callable[[SubFigure], None]
    keyed: bool = True


def _colours(comparison: Comparison) -> dict[str, ColorType]:
    methods = [own.method for own in comparison.answers.values()]
    if len(set(methods)) == len(methods):
        return {name: _ENGINES[method] for name, method in zip(comparison.names, methods, strict=True)}
    return {name: colormaps["tab10"](i % 10) for i, name in enumerate(comparison.names)}


def _short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL // 2]}…{label[-_LONGEST_LABEL // 2 :]}"


def _axes(strip: SubFigure, count: int, columns: int) -> list[Axes]:
    axes = [strip.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return axes


def _furthest_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.argsort(-table["gap"].abs().max(axis=1).fillna(-1).to_numpy(), kind="stable")]


def _density(axis: Axes, comparison: Comparison, label: str, row: pd.Series) -> None:
    """Each fit's draws as a curve, over its estimate and interval."""
    from scipy.ndimage import gaussian_filter1d

    ends = row[["lower", "estimate", "upper"]].to_numpy(float)
    low, high = float(ends[np.isfinite(ends)].min()), float(ends[np.isfinite(ends)].max())
    margin = 0.2 * (high - low) or 0.1 * abs(high) or 1.0
    edges, curves, colours = np.linspace(low - margin, high + margin, 121), {}, _colours(comparison)
    for name, own in comparison.answers.items():
        draws = own.draws_of(label) if np.isfinite(row["estimate", name]) else None
        if draws is not None and (spread := np.ptp(np.nanquantile(draws, [0.16, 0.84])) / 2) > 0:
            # Silverman's bandwidth, with the draws reflected at their ends, which may be those of their range.
            inside = (edges[1:] > np.nanmin(draws)) & (edges[:-1] < np.nanmax(draws))
            bins = min(1.06 * spread * len(draws) ** -0.2 / (edges[1] - edges[0]), len(edges))
            shares = np.histogram(draws, edges)[0][inside] / len(draws)
            curves[name] = (edges[1:] + edges[:-1])[inside] / 2, gaussian_filter1d(shares, bins)
    top = max((curve.max(initial=0) for _, curve in curves.values()), default=0) or 1.0
    for name, (x, curve) in curves.items():
        axis.plot(x, curve / top, color=colours[name], linewidth=1.4)
    for i, name in enumerate(comparison.names):
        y = -0.13 * (i + 1)
        axis.hlines(y, row["lower", name], row["upper", name], color=colours[name], linewidth=1.6)
        axis.scatter(row["estimate", name], y, color=colours[name], s=18, marker=_MARKERS[i % len(_MARKERS)])
    axis.set(xlim=(edges[0], edges[-1]), ylim=(y - 0.12, 1.05), yticks=[])
    axis.set_title(plain(textwrap.fill(label, 28)), fontsize="medium")
    axis.spines["left"].set_visible(False)
    axis.locator_params(axis="x", nbins=3)


def _estimates(comparison: Comparison) -> Panel | None:
    """The main estimates, and in any room that is left the parameters that part most."""
    tables = comparison.tables
    rows = list(tables["estimates"].iterrows())[-_MOST_DENSITIES:] if "estimates" in tables else []
    shares = len(rows) * comparison.is_proportion
    for label, row in _furthest_first(tables["parameters"]).iterrows() if "parameters" in tables else ():
        # A parameter that ran away at the mode would flatten every other curve.
        near = row["upper"].max() - row["lower"].min() < 4 * _REACH * row["sd", comparison.reference]
        if len(rows) < 4 and near and row["gap"].notna().all() and comparison.last.draws_of(label) is not None:
            rows.append((label, row))
    columns = min(len(rows), 3 if len(rows) in (5, 6) else 4)

    def draw(strip: SubFigure) -> None:
        for i, (axis, (label, row)) in enumerate(zip(_axes(strip, len(rows), columns), rows, strict=True)):
            _density(axis, comparison, label, row)
            if i < shares:
                as_percent(axis.xaxis)

    return Panel(2.3 * -(-len(rows) // columns), draw) if rows else None


def _sd_axis(axis: Axes, comparison: Comparison, title: str) -> None:
    axis.axvspan(-APART, APART, color="#000000", alpha=0.05, linewidth=0)
    axis.axvline(0, color=GREY, linewidth=0.8)
    axis.set_xlabel(plain(f"Distance from the estimate of {comparison.reference}, in its standard deviations"))
    axis.set_title(title, fontsize="medium")
    axis.tick_params(axis="y", labelsize="small", length=0)


def _parameters(comparison: Comparison) -> Panel | None:
    every = comparison.tables.get("parameters")
    if every is None or not (shared := every["gap"].notna().sum(axis=1) >= min(2, len(comparison.names))).any():
        return None
    table, title = every[shared], "Parameters, with their intervals"
    if len(table) > _MOST_ROWS:
        title = f"The {_MOST_ROWS} of {len(table):,} parameters that part most, with their intervals"
        table = _furthest_first(table).head(_MOST_ROWS)
    count, last = len(comparison.names), table.xs(comparison.reference, axis=1, level="fit")

    def draw(strip: SubFigure) -> None:
        (axis,) = _axes(strip, 1, 1)
        for i, (name, colour) in enumerate(_colours(comparison).items()):
            own = table.xs(name, axis=1, level="fit")[["estimate", "lower", "upper"]]
            own = own.sub(last["estimate"], axis=0).div(last["sd"], axis=0)
            offset, beyond = 0.7 * ((i + 0.5) / count - 0.5), own["estimate"].abs() > _REACH
            shown = own.clip(-_REACH, _REACH).assign(estimate=own["estimate"].mask(beyond))
            intervals(
                axis, shown.rename(index=_short), offset=offset, colour=colour, marker=_MARKERS[i % len(_MARKERS)]
            )
            for row in np.flatnonzero(beyond):
                side = np.sign(own["estimate"].iloc[row])
                axis.scatter(side * _REACH, row + offset, color=colour, marker=">" if side > 0 else "<")
        _sd_axis(axis, comparison, title)

    return Panel(0.9 + len(table) * (0.08 + 0.09 * count), draw)


def _effects(comparison: Comparison) -> Panel | None:
    """A row a smooth or random term, and a dot for each of its coefficients."""
    if "effects" not in comparison.tables:
        return None
    gaps = comparison.tables["effects"]["gap"][comparison.others].dropna(how="all")
    if gaps.empty:
        return None
    codes, terms = pd.factorize(comparison.terms[gaps.index])
    count = len(comparison.others)

    def draw(strip: SubFigure) -> None:
        (axis,) = _axes(strip, 1, 1)
        colours, scatter = _colours(comparison), np.random.default_rng(0).uniform(-0.35, 0.35, len(codes))
        for i, name in enumerate(comparison.others):
            y = codes + 0.8 * ((i + 0.5 + scatter) / count - 0.5)
            axis.scatter(gaps[name], y, color=colours[name], s=7, alpha=0.6, linewidths=0)
        names = [plain(f"{_short(term)} ({size:,})") for term, size in zip(terms, np.bincount(codes), strict=True)]
        axis.set_yticks(range(len(terms)), names)
        axis.set_ylim(len(terms) - 0.4, -0.6)
        _sd_axis(axis, comparison, "Smooth and random terms: a dot for each coefficient")

    return Panel(0.9 + len(terms) * (0.1 + 0.13 * count), draw)


def _on_the_map(comparison: Comparison, areas: Areas) -> pd.DataFrame:
    """The estimates by area, with a column for each fit that has any on this map."""
    places = {label: area for own in comparison.answers.values() for label, area in own.places.items()}
    table = comparison.tables["areas"]["estimate"]
    table = table[table.index.isin(list(places))]
    at = find_names([places[label] for label in table.index], areas.labels)
    # Fits may spell an area differently.
    table = table[at >= 0].groupby(at[at >= 0]).first().dropna(axis=1, how="all")
    return table.set_axis([areas.ids[i] for i in table.index])


def _maps(comparison: Comparison) -> Panel | None:
    areas, percent, reference = comparison.areas, comparison.is_proportion, comparison.reference
    if "areas" not in comparison.tables or areas is None or areas.geometry is None:
        return None
    values = _on_the_map(comparison, areas)
    if values.empty:
        return None
    title = partial(textwrap.fill, width=20)
    rates = [Layer(title(marked(comparison, name)), own, percent=percent, bar="rates") for name, own in values.items()]
    moves = values.sub(values.get(reference, np.nan), axis=0).drop(columns=reference, errors="ignore")
    moves = moves.dropna(axis=1, how="all")
    reach = float(np.nan_to_num(moves.abs().max().max())) or 1.0
    changes = [
        Layer(title(f"{name} less {reference}"), own, "RdBu_r", percent, (-reach, reach), "moves", change=True)
        for name, own in moves.items()
    ]
    rows = [row for row in (restyled(rates, None, None, None), changes) if row]
    fits = [fit for fit in comparison.last.fits.values() if isinstance(fit, AreaFit) and fit.model.areas is areas]
    hatched = list(set.intersection(*(set(fit.unsampled_areas()) for fit in fits))) if fits else []
    # The maps of a tall country share one row.
    tallness = tallness_of(areas)
    abreast = tallness > 1.7
    across = len(rates) + abreast * len(changes)
    height = min(tallness * (_WIDTH - 1.2 * (1 + abreast)) / across, 4.2 if abreast else 3.0) + 0.6

    def draw(strip: SubFigure) -> None:
        shape = (1, len(rows)) if abreast else (len(rows), 1)
        ratios = [len(row) + 0.6 for row in rows] if abreast else None
        for part, row in zip(strip.subfigures(*shape, squeeze=False, width_ratios=ratios).flat, rows, strict=True):
            axes = _axes(part, len(row), len(row))
            draw_maps(areas, row, hatched, ax=axes, labels=False)
            for axis in axes:
                axis.title.set_fontsize("medium")
                if (key := axis.get_legend()) is not None:
                    key.remove()
        notes = "Hatched areas have no sample. " * bool(hatched) + "Grey ones have no value." * (
            len(values.dropna()) < sum(not outline.is_empty for outline in areas.geometry or ())
        )
        strip.suptitle(
            plain(f"Estimates by area{comparison.last.when}{f'. {notes.strip()}' * bool(notes)}"), fontsize="medium"
        )

    return Panel(0.3 + height * (1 if abreast else len(rows)), draw, keyed=False)


def _areas(comparison: Comparison) -> Panel | None:
    """Each area's estimate and width against the reference's. It needs no outlines."""
    table = comparison.tables.get("areas")
    if table is None or not table["gap"][comparison.others].notna().to_numpy().any():
        return None

    def draw(strip: SubFigure) -> None:
        titles, colours = (
            {"estimate": "Each area's estimate", "width": "The width of its interval"},
            _colours(comparison),
        )
        for axis, (column, title) in zip(_axes(strip, 2, 2), titles.items(), strict=True):
            own, size = table[column], 14 if len(table) <= 200 else 4
            for i, name in enumerate(comparison.others):
                marker = _MARKERS[i % len(_MARKERS)]
                axis.scatter(own[comparison.reference], own[name], size, color=colours[name], marker=marker, alpha=0.7)
            axis.axline((own.min().min(),) * 2, slope=1, color=colours[comparison.reference], linewidth=0.8, zorder=0)
            others = comparison.others[0] if len(comparison.others) == 1 else "the other fits"
            axis.set(xlabel=plain(f"By {comparison.reference}"), ylabel=plain(f"By {others}"))
            axis.set_title(title, fontsize="medium")
            if comparison.is_proportion:
                as_percent(axis.xaxis)
                as_percent(axis.yaxis)

    return Panel(3.3, draw)


def _time(comparison: Comparison) -> Panel:
    def draw(strip: SubFigure) -> None:
        (axis,) = _axes(strip, 1, 1)
        seconds = [own.seconds for own in comparison.answers.values()]
        bars = axis.barh(range(len(seconds)), seconds, color=list(_colours(comparison).values()))
        axis.bar_label(bars, [f"{each:,.{1 + (each < 1)}f} s" for each in seconds], padding=3)
        axis.set_yticks(range(len(seconds)), [plain(_short(name)) for name in comparison.names])
        axis.set(xticks=[], xmargin=0.1, ylim=(len(seconds) - 0.4, -0.6))
        axis.set_title("Time taken, with any compiling", fontsize="medium")
        axis.spines["bottom"].set_visible(False)

    return Panel(0.6 + 0.25 * len(comparison.names), draw, keyed=False)


def _findings(comparison: Comparison) -> Panel | None:
    said = [*findings(comparison), *lacking(comparison)]
    lines = [
        (line, text.style) for text in said for line in textwrap.wrap(text.text, 105 if text.style == "lead" else 122)
    ]

    def draw(strip: SubFigure) -> None:
        for i, (line, style) in enumerate(lines):
            weight, colour = "bold" if style == "lead" else "normal", "#a81d1d" if style == "warning" else "black"
            strip.text(0.02, 1 - (i + 1.3) / (len(lines) + 1), plain(line), fontsize=9, weight=weight, color=colour)

    return Panel(0.19 * (len(lines) + 1), draw, keyed=False) if lines else None


def panel(comparison: Comparison, name: str) -> Panel | None:
    """One of `PANELS`, unless these fits have nothing to show in it."""
    makers = (_estimates, _parameters, _effects, _maps, _areas, _time, _findings)
    return makers[PANELS.index(name)](comparison)


def stacked(comparison: Comparison, panels: Sequence[Panel]) -> Figure:
    """The panels from top to bottom, under one key."""
    colours = _colours(comparison)
    keys = [
        Line2D([], [], color=colours[name], marker=_MARKERS[i % len(_MARKERS)])
        for i, name in enumerate(comparison.names)
        if any(one.keyed for one in panels)
    ]

    def draw_key(strip: SubFigure) -> None:
        names = [plain(marked(comparison, name)) for name in comparison.names]
        strip.legend(keys, names, loc="center", ncols=3, frameon=False)

    panels = [Panel(0.1 + 0.25 * -(-len(keys) // 3), draw_key), *panels] if keys else panels
    heights = [one.height for one in panels]
    figure = Plot(figsize=(_WIDTH, sum(heights)), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08))
    strips = figure.subfigures(len(panels), squeeze=False, height_ratios=heights)
    for strip, one in zip(strips.flat, panels, strict=True):
        one.draw(strip)
    return figure


def plot_comparison(
    fits: Mapping[str, Fit[Any]] | None = None,
    /,
    *,
    panels: str | Sequence[str] | None = None,
    prob: float = 0.95,
    **named: Fit[Any],
) -> Figure:
    """Several fits side by side, such as one model's mode and posteriors. Gaps are in the last fit's sds.

    Parameters
    ----------
    fits : mapping, optional
        Fits by name.
    panels : str or list of str, optional
        What to draw, from the top down. The default is each of these that the fits have:

        - "estimates": the distributions of the main estimates, and of the parameters that part most.
        - "parameters": up to 20, with their intervals.
        - "effects": the gap in each coefficient of the smooth and random terms.
        - "maps": each fit's map on one scale, and its difference from the last fit's.
        - "areas": each area's estimate and the width of its interval, against the last fit's.
        - "time": how long each fit took.
        - "findings": a few sentences on where the fits part, and why.
    prob : float
        The probability that each interval holds.
    **named
        Fits by keyword, as in `plot_comparison(mode=a, laplace=b, nuts=c)`.

    Returns
    -------
    Figure
        Save it with `savefig`.

    Notes
    -----
    Two fits differ if a gap is over 0.5, or if one interval is over 1.25 times as wide as the other. For groups and
    areas that is the median ratio. Two posteriors are also tested against their Monte Carlo error, at 1% over all the
    rows together. The mode's curves are those of its Gaussian approximation or its bootstrap.

    A reason is given only where the fits show it: priors that shrink weak coefficients, smoothing that the mode holds
    fixed, a parameter at the end of its range, a skewed posterior, or another dependence between consent and outcome.

    Examples
    --------
    >>> bs.plot_comparison(mode=a, laplace=b, nuts=c).savefig("comparison.png")
    >>> bs.plot_comparison({"Mode": a, "NUTS": c}, panels="maps")
    """
    fits, given = named_fits(fits, named, "plot_comparison"), PANELS if panels is None else panels
    wanted = [choose(name, PANELS, "panel") for name in (given if isinstance(given, list | tuple) else [given])]
    if not wanted:
        raise InputError(f"plot_comparison: panels is empty. Choose from {listing(PANELS)}.")
    tail(prob)
    comparison = Comparison({str(name): Answers.of(fit, prob) for name, fit in fits.items()})
    found = {name: panel(comparison, name) for name in wanted}
    if panels is not None and (empty := [name for name, one in found.items() if one is None]):
        offered = [name for name in PANELS if panel(comparison, name) is not None]
        hint = " A map needs a model with areas=read_areas(...)." * ("maps" in empty)
        raise InputError(f"These fits have nothing to show in {listing(empty)}.{hint} Choose from {listing(offered)}.")
    return stacked(comparison, [one for one in found.values() if one is not None])
