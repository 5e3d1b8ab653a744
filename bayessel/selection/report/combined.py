"""Separate fits, one for each sex say, combined into one national figure."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.errors import InputError, warn
from bayessel.report.sections import Narrative, Section, Table, Text
from bayessel.results.census import with_headers
from bayessel.results.draws import Draws
from bayessel.results.estimands import sizes_by_label
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit
from bayessel.selection.report.narrative import area_section, burden_maps, narrative, with_burden
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    imputation_beside,
    range_sentence,
    standing,
)
from bayessel.selection.report.options import census_of
from bayessel.selection.result import SelectionFit


def _censuses(column: str, levels: list[Any], census: pd.DataFrame | None) -> list[pd.DataFrame | None]:
    if census is None:
        return [None] * len(levels)
    census = with_headers(census, [column])
    values = columns.complete(census, column, "[report] census")
    position = match_names(values, columns.labels(levels), f"[report] census, column {column!r}", "in the survey")
    if missing := [level for i, level in enumerate(levels) if i not in position]:
        raise InputError(f"[report] census has no rows where {column} is {missing[0]!r}. Add them.")
    return [census[position == i] for i in range(len(levels))]


def _combine(
    fits: list[SurveyFit], censuses: list[pd.DataFrame | None], counts: str | None, shares: np.ndarray | None
) -> tuple[Draws, np.ndarray]:
    """Each area's and then the nation's prevalence, and their sizes. The fits are independent, so draws pair freely."""
    model, totals, cases, labels = fits[0].model, dict[Any, float](), dict[Any, np.ndarray](), dict[Any, Any]()
    for i, (fit, census) in enumerate(zip(fits, censuses, strict=True)):
        draws, sizes = fit.predictions.units(model.area or "all", counts, census).grouped()
        sizes = sizes if shares is None else sizes / sizes.sum() * shares[i]
        keys = columns.labels(draws.labels) if model.areas is None else model.areas.positions(draws.labels, "area")
        for key, label, size, values in zip(keys, draws.labels, sizes, draws.stacked().T, strict=True):
            for name, shown in {key: label, "all": "all"}.items():
                labels.setdefault(name, shown)
                totals[name], cases[name] = totals.get(name, 0.0) + size, cases.get(name, 0.0) + size * values
    order = [*(name for name in labels if name != "all"), "all"]
    with np.errstate(invalid="ignore"):
        stacked = np.column_stack([cases[name] / totals[name] for name in order])
    return draws.like(stacked, pd.Index([labels[name] for name in order], name=model.area or "group")), np.array(
        [totals[name] for name in order]
    )


def combined_narrative(
    column: str, fits: Mapping[Any, Mapping[str, SurveyFit]], options: Mapping[str, Any], progress: bool
) -> Narrative:
    levels, (census, counts) = list(fits), census_of(options)
    shares = sizes_by_label(options["shares"], pd.Index(levels), people=False) if "shares" in options else None
    censuses, engines = _censuses(column, levels, census), [method for method in ENGINES if method in fits[levels[0]]]
    combined = {
        method: _combine([fits[level][method] for level in levels], censuses, counts, shares) for method in engines
    }
    (draws, sizes), lead = combined[engines[0]], fits[levels[0]][engines[0]]
    estimates = draws.table() if census is None else with_burden(draws.table(), sizes)
    if "map" in engines[1:]:
        estimates = estimates.join(combined["map"][0].table().drop(columns="sd").add_prefix("mode_"))
    rows = {method: combined[method][0].table().loc["all"] for method in engines}
    headline = {f"Combined: {ENGINES[method]}": row for method, row in rows.items()}
    sections: list[Section] = []
    tables: dict[str, pd.DataFrame] = {}
    for level, own in zip(levels, censuses, strict=True):
        own_options = dict(options) | ({} if own is None else {"census": own})
        with warnings.catch_warnings(record=True, action="always") as caught:
            part, name = narrative(fits[level], own_options, progress), f"{column} = {level}"
        for warning in caught:
            warn(f"{name}: {warning.message}", warning.category)
        headline |= {f"{name}: {method}": row for method, row in part.headline.frame.iterrows()}
        sections += [replace(section, title=f"{name}: {section.title}") for section in part.sections]
        tables |= {f"{stem}-{level}": table for stem, table in {"estimates": part.estimates, **part.tables}.items()}
    if "threshold" in options:
        estimates["exceedance"] = (draws.values > options["threshold"]).mean(axis=0)
    leads = [fits[level][engines[0]] for level in levels]
    basis = standing(leads)
    sentences = engine_sentences(rows, isinstance(lead, SelectionFit), basis)
    sentences[1:1] = [
        correction_sentence(fit, f"{column} = {level}: ")
        for level, fit in zip(levels, leads, strict=True)
        if isinstance(fit, SelectionFit)
    ]
    totals = np.array([fit.model.specification.weights.sum() for fit in leads])
    if basis == "undecided":
        counted = [own[counts].sum() for own in censuses if own is not None]
        ranges = pd.concat([answer_range(fit.model, imputation_beside(fit))["estimate"] for fit in leads], axis=1)
        mixture = np.asarray(shares if shares is not None else counted or totals, dtype=float)
        sentences.insert(0, range_sentence(ranges @ (mixture / mixture.sum())))
    if census is None and shares is None:
        mix = ", ".join(f"{level} {share:.1%}" for level, share in zip(levels, totals / totals.sum(), strict=True))
        advice = "If the weights were scaled separately for each, as in DHS files, give the true shares under [report]."
        sentences.append(Text(f"The groups are combined by their survey weights: {mix}. {advice}"))
    areas = lead.model.areas
    figure = burden_maps(areas, estimates, (), options) if areas is not None and areas.geometry is not None else None
    first = (
        [replace(area_section(estimates, figure, options, engines[0]), title="Combined, by area")]
        if len(estimates) > 1
        else []
    )
    frame = pd.DataFrame(headline).T.rename_axis("method").drop(columns="sd")
    return Narrative(
        Table(frame, "National prevalence, with 95% intervals.", tuple(INTERVAL)),
        sentences,
        first + sections,
        estimates,
        areas,
        figure,
        tables,
    )
