"""Separate fits, one for each sex say, combined into one national figure."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from bayessel.errors import BayesselWarning, warnings_about
from bayessel.report.area_pictures import area_maps, outlines
from bayessel.report.area_report import Commentary, by_area, with_names
from bayessel.report.area_tables import area_tables, in_period
from bayessel.report.scope import Options, additive_scope, prediction_tables
from bayessel.report.sections import Narrative, Section, Text
from bayessel.results.area_fit import sizes_by_label
from bayessel.selection.base import SurveyFit
from bayessel.selection.report.estimator import SurveyEstimator
from bayessel.selection.report.first_page import survey_report
from bayessel.selection.report.narrative import by_method, estimates_of, method_part
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    range_sentence,
    standing,
)
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly


def combined_narrative(
    column: str, fits: Mapping[Hashable, Mapping[str, SurveyFit]], options: Options, progress: bool
) -> Narrative:
    levels = list(fits)
    engines = {method: [own[method] for own in fits.values()] for method in ENGINES if method in fits[levels[0]]}
    leads = next(iter(engines.values()))
    models = [fit.model.specification for fit in leads]
    scope = additive_scope(models, options, column)
    targets = prediction_tables(models, scope, column)
    # A national figure is no benchmark for a part, and a fit to one time has no trend.
    of_part = replace(scope, by=[], benchmarks={})
    of_part = replace(of_part, time=None, times=[]) if column == scope.time else of_part
    sections: list[Section] = []
    imputations: list[SurveyFit] = []
    headlines: dict[str, pd.Series] = {}
    tables: dict[str, pd.DataFrame] = {}
    for level, target in zip(levels, targets, strict=True):
        with warnings_about(name := f"{column} = {level}"):
            found, part, own = method_part(fits[level], of_part, target, options, progress)
        assert own.headline is not None and own.estimates is not None
        imputations += part.imputations
        headlines |= {f"{name}: {method}": row for method, row in own.headline.frame.iterrows()}
        maps = own.maps or (area_maps(found, areas) if (areas := outlines(found)) else None)
        titled = [*by_area(found, own.estimates, maps), *own.sections]
        sections += [replace(section, title=f"{name}: {section.title}") for section in titled]
        files = {"estimates": with_names(found, own.estimates), **own.tables}
        tables |= {f"{stem}-{level}": table for stem, table in files.items()}
    shares = sizes_by_label(options["shares"], pd.Index(levels), people=False) if "shares" in options else None
    survey = SurveyEstimator(leads, scope, targets, levels, shares, options=options, imputations=imputations)
    found = area_tables(survey, engines.get("map", ()))
    with quietly(BayesselWarning):
        nations = {method: replace(survey, fits=each).intervals([]) for method, each in engines.items()}
    rows = {method: in_period(table, scope, scope.latest).iloc[0] for method, table in nations.items()}
    whole = {} if column == scope.time else {f"Combined: {ENGINES[method]}": row for method, row in rows.items()}
    own = Commentary(
        headline=by_method(whole | headlines, of_part),
        opening=_opening(column, survey, rows),
        sections=sections,
        tables=tables,
        estimates=estimates_of(found, survey),
    )
    report = survey_report(found, survey, own)
    titles = {"By area": "Combined, by area"}
    return replace(report, sections=[replace(s, title=titles.get(s.title, s.title)) for s in report.sections])


def _opening(column: str, survey: SurveyEstimator, rows: Mapping[str, pd.Series]) -> list[Text]:
    scope, basis, mixture = survey.scope, standing(list(survey.fits)), survey.sizes() / survey.sizes().sum()
    sentences = engine_sentences(rows, isinstance(survey.fits[0], SelectionFit), basis, scope.when)
    sentences[1:1] = [
        correction_sentence(fit, f"{column} = {level}: ")
        for level, fit in zip(survey.parts, survey.fits, strict=True)
        if isinstance(fit, SelectionFit)
    ]
    if basis == "undecided":
        latest = survey.latest_parts()
        ranges = [answer_range(survey.models[i], survey.imputations[i], scope, survey.options) for i in latest]
        sentences.insert(
            0, range_sentence(pd.concat([table["estimate"] for table in ranges], axis=1) @ mixture[latest])
        )
    if scope.census is None and survey.shares is None and column != scope.time:
        mix = ", ".join(f"{level} {share:.1%}" for level, share in zip(survey.parts, mixture, strict=True))
        advice = "If the weights were scaled separately for each, as in DHS files, give the true shares under [report]."
        sentences.append(Text(f"The groups are combined by their survey weights: {mix}. {advice}"))
    return sentences
