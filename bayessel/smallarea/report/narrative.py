"""What a small-area analysis prints and reports."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from bayessel.errors import InputError, listing
from bayessel.report.area_plots import in_words
from bayessel.report.maps import Layer, named_map
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Picture, Section, Table, Text
from bayessel.report.wording import about, display_names, named
from bayessel.results.questions import By
from bayessel.smallarea.observations import NO_SAMPLE
from bayessel.smallarea.result import SmallAreaFit

_INTERVAL = ["estimate", "lower", "upper"]
_RATES = (*_INTERVAL, "sd", "direct", "direct_sd", "mode", "mode_lower", "mode_upper", "benchmarked")
_RATES += ("benchmarked_lower", "benchmarked_upper")


def _percent(fit: SmallAreaFit) -> bool:
    return fit.model.specification.observed.proportions


def _named(table: pd.DataFrame, stem: str) -> pd.DataFrame:
    return table[_INTERVAL].set_axis([stem, f"{stem}_lower", f"{stem}_upper"], axis=1)


def _table(fit: SmallAreaFit, beside: SmallAreaFit | None, by: By, options: Mapping[str, Any]) -> pd.DataFrame:
    """Everything that was asked for, for each area or each group of `by`."""
    sizes: dict[str, Any] = {"population": options.get("population"), "data": options.get("census")}
    parts = [fit.estimates() if by is None else fit.prevalence(by, **sizes)]
    if beside is not None:
        parts.append(_named(beside.prevalence(by, **sizes), "mode"))
    if sizes["population"] is not None:
        burden = fit.burden(by=by, **sizes)
        parts += [burden[["population"]], _named(burden, "burden")]
    if "threshold" in options:
        parts.append(fit.exceedance(options["threshold"], by, **sizes).set_axis(["exceedance"], axis=1))
    if by != "all":
        parts.append(_named(fit.ranks(by, **sizes), "rank"))
    if "benchmark" in options:
        parts.append(_named(fit.benchmark(options["benchmark"], by=by, **sizes), "benchmarked"))
        burden = fit.burden(by=by, benchmark=options["benchmark"], **sizes)
        parts.append(_named(burden, "benchmarked_burden"))
    return pd.concat(parts, axis=1)


def _shown(fit: SmallAreaFit, table: pd.DataFrame, wanted: list[str], caption: str, folded: bool = False) -> Table:
    frame = table[[name for name in wanted if name in table and (name != "flag" or table["flag"].any())]]
    frame = frame.round({name: 0 for name in frame if "burden" in name or name == "population"})
    return Table(frame, caption, ("exceedance", *(_RATES if _percent(fit) else ())), folded)


def _sentences(
    fit: SmallAreaFit, table: pd.DataFrame, total: pd.DataFrame | None, threshold: float | None
) -> Iterator[Text]:
    def interval(row: pd.Series) -> str:
        return "{} (95% interval {} to {})".format(*(in_words(row[name], _percent(fit)) for name in _INTERVAL))

    if total is not None:
        row = total.iloc[0]
        count = f"{row['burden']:,.0f} ({row['burden_lower']:,.0f} to {row['burden_upper']:,.0f})"
        what = "people" if _percent(fit) else "in total"
        yield Text(f"Over all areas the estimate is {interval(row)}, or {count} {what}.", "lead")
    low, high = table["estimate"].idxmin(), table["estimate"].idxmax()
    yield Text(f"Estimates run from {interval(table.loc[low])} in {low} to {interval(table.loc[high])} in {high}.")
    if threshold is not None:
        above, below = (table["exceedance"] >= 0.9).sum(), (table["exceedance"] <= 0.1).sum()
        yield Text(
            f"With a probability of 90% or more, {above} of {len(table)} areas are above "
            f"{in_words(threshold, _percent(fit))} and {below} are below it."
        )
    if len(sound := table[table["flag"] == ""]):
        ratio = (sound["sd"] / sound["direct_sd"]).median()
        yield Text(f"The typical standard error is {ratio:.0%} of the direct estimate's.")
    for flag, rows in table[table["flag"] != ""].groupby("flag"):
        fate = "predicted by the model" if flag == NO_SAMPLE else "given a repaired variance"
        yield Text(f"{str(flag).capitalize()}, so {fate}: {listing(rows.index, 30)}.", "warning")


def _first_page(fit: SmallAreaFit, table: pd.DataFrame, tables: Mapping[str, pd.DataFrame]) -> FirstPage:
    percent, areas, shown = _percent(fit), fit.model.areas, named(table, fit.model.areas)

    def figure(label: str, row: pd.Series) -> KeyFigure:
        estimate, lower, upper = (in_words(row[name], percent) for name in _INTERVAL)
        return KeyFigure(label, estimate, f"Likely range {lower} to {upper}")

    figures, picture = [], None
    if "total" in tables:
        row = tables["total"].iloc[0]
        figures.append(figure("Prevalence over all areas" if percent else "Over all areas", row))
        if percent:
            note = f"Likely range {about(row['burden_lower'])} to {about(row['burden_upper'])}"
            figures.append(KeyFigure("People living with the condition", about(row["burden"]), note))
    for end, at in (("Highest", table["estimate"].argmax()), ("Lowest", table["estimate"].argmin())):
        figures.append(figure(f"{end}: {shown.index[at]}", table.iloc[at]))
    empty = table.index[table["flag"] == NO_SAMPLE]
    if areas is not None and areas.geometry is not None:
        layer = Layer("Prevalence" if percent else "Estimate", table["estimate"], percent=percent)
        picture = Picture(named_map(areas, layer, empty), "The estimate for each area. Darker is higher.")
    sentences = [
        f"The survey gives a figure of its own for {len(table) - len(empty):,} of the {len(table):,} areas.",
        "Each estimate blends that figure with what other areas suggest, and leans on them more where the survey is "
        "thin, so an unusual area can look more ordinary than it is.",
        "A likely range has a 95% chance of holding the true figure, but does not allow for bias in who took part.",
    ]
    wanted = [*_INTERVAL, "direct", "burden", "burden_lower", "burden_upper", "flag"]
    caption = "Lower and upper are the ends of the 95% range. Direct is the survey's own figure, with no model."
    caption += " Burden is the estimate times the population." * ("burden" in table)
    sections = (
        [Section("Estimates by group", [_shown(fit, tables["groups"], wanted, caption)])] if "groups" in tables else []
    )
    sections.append(Section("Estimates by area", [_shown(fit, shown, wanted, caption)]))
    return FirstPage(figures, list(map(Text, sentences)), picture, sections)


def narrative(fits: Mapping[str, SmallAreaFit], options: Mapping[str, Any]) -> Narrative:
    """`fits` is by engine, and `options` is the [report] table. The posterior leads, with the mode beside it."""
    if "population" not in options and (needing := [key for key in ("by", "benchmark", "census") if key in options]):
        raise InputError(f'[report] {needing[0]} needs the areas\' sizes. Add population = "COLUMN".')
    fit = next(fits[method] for method in ("nuts", "laplace", "map") if method in fits)
    beside = None if fit.method == "map" else fits.get("map")
    table, threshold = _table(fit, beside, None, options), options.get("threshold")
    groupings = {"total": "all"} if "population" in options else {}
    groupings |= {"groups": options["by"]} if "by" in options else {}
    tables = {name: _table(fit, beside, by, options) for name, by in groupings.items()}

    engine = "Estimates at the mode" if fit.method == "map" else "Posterior means"
    rates = [*_INTERVAL, "mode", "direct", "benchmarked", "exceedance", "flag"]
    counts = ["population", "burden", "burden_lower", "burden_upper", "benchmarked_burden"]
    shown = named(table, fit.model.areas)
    first = shown if len(table) <= 60 else shown.nlargest(25, "estimate")
    scope = "" if first is shown else f": the highest 25 of {len(table)} areas (estimates.csv has all)"
    headline = _shown(fit, first, rates, f"{engine} with 95% intervals{scope}")

    areas, sections = fit.model.areas, []
    picture = fit.plot_map(threshold) if areas is not None and areas.geometry is not None else None
    if picture is not None:
        sections.append(Section("Maps", [Picture(picture, "The estimate for each area, and how certain it is.")]))
    if tables:
        parts = [_shown(fit, rows, [*rates, *counts], "From joint draws of all areas") for rows in tables.values()]
        sections.append(Section("Totals", [*parts, _shown(fit, shown, counts, "Burden by area", folded=True)]))
    ranks = _shown(fit, shown.sort_values("rank"), ["rank", "rank_lower", "rank_upper"], "Ranks: 1 is highest", True)
    sections.append(Section("Ranking", [Picture(fit.plot_estimates(), "Areas in order of their estimates."), ranks]))
    smoothing = "Direct against smoothed. Points below the line on the right have gained precision."
    residuals = "Residuals from the formula should show no pattern, and follow the line of normal quantiles."
    checks = [Picture(fit.plot_shrinkage(), smoothing), Picture(fit.plot_residuals(), residuals)]
    sections.append(Section("Checks of the model", [*checks]))
    sentences = list(_sentences(fit, shown, tables.get("total"), threshold))
    page = _first_page(fit, table, tables)
    if areas is not None and areas.names is not None:
        table = table.assign(name=display_names(table.index, areas))
    return Narrative(headline, sentences, sections, table, areas, picture, tables, page)
