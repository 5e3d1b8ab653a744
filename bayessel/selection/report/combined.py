"""Separate fits, one for each sex say, combined into one national figure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning, warnings_about
from bayessel.report.sections import Narrative, Section, Table, Text
from bayessel.report.wording import named
from bayessel.results.area_fit import sizes_by_label
from bayessel.results.between_fits import combined_draws, split_census, with_burden
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit
from bayessel.selection.report.first_page import Findings, first_page
from bayessel.selection.report.narrative import area_section, burden_maps, method_narrative, with_names
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    range_sentence,
    standing,
)
from bayessel.selection.report.options import census_of
from bayessel.selection.report.scope import of_age
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly


def combined_narrative(
    column: str, fits: Mapping[Any, Mapping[str, SurveyFit]], options: Mapping[str, Any], progress: bool
) -> Narrative:
    levels, (census, counts) = list(fits), census_of(options)
    shares = sizes_by_label(options["shares"], pd.Index(levels), people=False) if "shares" in options else None
    censuses: Sequence[pd.DataFrame | None] = [None] * len(levels)
    if census is not None:
        censuses = split_census(census, column, levels, "[report] census")
    engines = [method for method in ENGINES if method in fits[levels[0]]]
    area = fits[levels[0]][engines[0]].model.area
    sections: list[Section] = []
    parts: list[Findings] = []
    headlines: dict[str, pd.Series] = {}
    tables: dict[str, pd.DataFrame] = {}
    for level, own in zip(levels, censuses, strict=True):
        own_options = dict(options) | ({} if own is None else {"census": own})
        with warnings_about(name := f"{column} = {level}"):
            part, own_findings = method_narrative(fits[level], own_options, progress)
        parts.append(own_findings)
        headlines |= {f"{name}: {method}": row for method, row in part.headline.frame.iterrows()}
        sections += [replace(section, title=f"{name}: {section.title}") for section in part.sections]
        tables |= {f"{stem}-{level}": table for stem, table in {"estimates": part.estimates, **part.tables}.items()}
    leads = [fits[level][engines[0]] for level in levels]
    targets = [part.targets[0] for part in parts]
    found = Findings(leads, [part.imputations[0] for part in parts], targets, counts, shares, options, levels)
    with quietly(BayesselWarning):
        combined = {
            method: combined_draws([fits[level][method] for level in levels], area, targets, counts, shares)
            for method in engines
        }
    draws, sizes, lead = combined[engines[0]].draws, combined[engines[0]].sizes, fits[levels[0]][engines[0]]
    if census is None:
        combined[engines[0]].warn_of_absent_parts(levels)
    estimates = draws.table() if census is None else with_burden(draws.table(), sizes)
    if "map" in engines[1:]:
        estimates = estimates.join(combined["map"].draws.table().drop(columns="sd").add_prefix("mode_"))
    rows = {method: combined[method].draws.table().loc["all"] for method in engines}
    headline = {f"Combined: {ENGINES[method]}": row for method, row in rows.items()} | headlines
    if "threshold" in options:
        estimates["exceedance"] = (draws.values > options["threshold"]).mean(axis=0)
    estimates = found.beside_direct(estimates, area)
    basis = standing(leads)
    sentences = engine_sentences(rows, isinstance(lead, SelectionFit), basis)
    sentences[1:1] = [
        correction_sentence(fit, f"{column} = {level}: ")
        for level, fit in zip(levels, leads, strict=True)
        if isinstance(fit, SelectionFit)
    ]
    totals = np.array(
        [fit.model.specification.weights @ of_age(fit.model.specification.data, options) for fit in leads]
    )
    if basis == "undecided":
        counted = [own[counts].sum() for own in targets if own is not None and counts is not None]
        ranges = pd.concat(
            [answer_range(part.models[0], part.imputations[0], options)["estimate"] for part in parts], axis=1
        )
        mixture = np.asarray(shares if shares is not None else counted or totals, dtype=float)
        sentences.insert(0, range_sentence(ranges @ (mixture / mixture.sum())))
    if census is None and shares is None:
        mix = ", ".join(f"{level} {share:.1%}" for level, share in zip(levels, totals / totals.sum(), strict=True))
        advice = "If the weights were scaled separately for each, as in DHS files, give the true shares under [report]."
        sentences.append(Text(f"The groups are combined by their survey weights: {mix}. {advice}"))
    areas = lead.model.areas
    figure = burden_maps(areas, estimates, (), options) if areas is not None and areas.geometry is not None else None
    first = (
        [replace(area_section(named(estimates, areas), figure, options, engines[0]), title="Combined, by area")]
        if len(estimates) > 1
        else []
    )
    frame = pd.DataFrame(headline).T.rename_axis("method").drop(columns="sd")
    page, by_group = first_page(found, estimates)
    return Narrative(
        Table(frame, "National prevalence, with 95% intervals.", tuple(INTERVAL)),
        sentences,
        first + sections,
        with_names(estimates, areas),
        areas,
        figure,
        tables | by_group,
        page,
    )
