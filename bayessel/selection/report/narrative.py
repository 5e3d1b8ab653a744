"""What a run of a selection or imputation analysis reports. The posterior leads, with the mode beside it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import pandas as pd

from bayessel.errors import BayesselWarning, warn
from bayessel.report.area_pictures import against_direct, outlines
from bayessel.report.area_report import Commentary
from bayessel.report.area_tables import AreaTables, area_tables, in_period
from bayessel.report.language import ENGLISH
from bayessel.report.scope import Options, Scope, additive_scope, prediction_tables
from bayessel.report.sections import FAILED, Narrative, Picture, Section, Table, Text
from bayessel.report.wording import quoted, quoted_count
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.imputation import ImputationFit
from bayessel.selection.report import supporting_sections
from bayessel.selection.report.covariates import covariate_section
from bayessel.selection.report.estimator import SurveyEstimator, direct, is_costly
from bayessel.selection.report.first_page import survey_report
from bayessel.selection.report.national import National, is_wanted
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    imputation_beside,
    places_sentence,
    range_sentence,
    standing,
)
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly


def estimates_of(found: AreaTables, survey: SurveyEstimator) -> pd.DataFrame:
    """A row an area, then the nation, with imputation beside a corrected estimate."""
    stems = [stem for stem in ("areas", "total") if stem in found.latest]
    table = pd.concat([found.latest[stem] for stem in stems]).rename(columns={"mode": "mode_estimate"})
    if isinstance(survey.fits[0], SelectionFit):
        beside, scope = replace(survey, fits=survey.imputations), survey.scope
        with quietly(BayesselWarning):
            rows = [in_period(beside.intervals(survey.groupings()[stem]), scope, scope.latest) for stem in stems]
        table.insert(list(table).index("n"), "imputation", pd.concat(rows)["estimate"])
    return table.rename_axis(survey.area or "group")


def by_method(rows: Mapping[str, pd.Series], scope: Scope) -> Table:
    among = "" if scope.subject.is_everyone else f" among {scope.subject.people(ENGLISH)}"
    caption = f"National prevalence{among}{scope.when}, with 95% intervals."
    return Table(pd.DataFrame(rows).T.rename_axis("method")[["estimate", "lower", "upper"]], caption, tuple(INTERVAL))


def _untested(model: SurveyModel, imputed: pd.Series) -> Text:
    survey = model.specification
    text = f"{1 - survey.tested.mean():.0%} of people have no result"
    if survey.ignorable.any():
        text += f", including {survey.ignorable.sum():,} people for a reason taken to be unrelated to the outcome"
    return Text(
        f"{text}. If they were like the tested with the same covariates, prevalence would be {quoted(imputed)}."
    )


def narrative(fits: Mapping[str, SurveyFit], options: Options, progress: bool) -> Narrative:
    """The whole report on one model. `fits` is by engine, and `options` is the [report] table."""
    survey = next(iter(fits.values())).model.specification
    scope = additive_scope([survey], options)
    lead = next(fits[method] for method in ENGINES if method in fits)
    national = National.of(lead, scope, options) if is_wanted(options) else None
    target = prediction_tables([survey], scope)[0]
    return survey_report(*method_part(fits, scope, target, options, progress, national), national)


def method_part(
    fits: Mapping[str, SurveyFit],
    scope: Scope,
    target: pd.DataFrame | None,
    options: Options,
    progress: bool,
    national: National | None = None,
) -> tuple[AreaTables, SurveyEstimator, Commentary]:
    """One model's tables for the people of `target`, and its own words for the statistician."""
    fits = {method: fits[method] for method in ENGINES if method in fits}
    lead = next(iter(fits.values()))
    model, basis, inside = lead.model, standing([lead]), scope.covers(lead.model.specification.data)
    people = None if inside.all() else model.specification.data[inside]
    with quietly(BayesselWarning):
        rows = {method: fit.prevalence(None, people).iloc[0] for method, fit in fits.items()}
    headline = {ENGINES[method]: row for method, row in rows.items()}
    imputation = imputation_beside(lead) if isinstance(lead, SelectionFit) else None
    sentences = engine_sentences(rows, imputation is not None, basis, scope.when)
    with quietly(BayesselWarning):
        headline |= {} if imputation is None else {"Imputation": imputation.prevalence(None, people).iloc[0]}
        headline["Those tested only"] = direct([model], scope).iloc[0][INTERVAL].astype(float)
    if isinstance(lead, SelectionFit):
        sentences.insert(1, correction_sentence(lead))
        sentences += [places_sentence(lead)] if model.specification.linked else []
        sentences.append(_untested(model, headline["Imputation"]))
    calibrated = {lead: (national.plan, national.cells)} if national and national.plan.calibration else {}
    survey = SurveyEstimator(
        [lead], scope, [target], options=options, imputations=[imputation or lead], calibrated=calibrated
    )
    found, maps = area_tables(survey, [fits["map"]] if "map" in fits else []), None
    if "burden" in (nation := found.latest["total"].iloc[0]) or calibrated:
        where = "Calibrated to the official figures, it is" if calibrated else "In the census table, that is"
        burden = f", or {quoted_count(nation)}" if "burden" in nation else ""
        sentences.insert(1, Text(f"{where} {quoted(nation)}{burden}.", sentences[0].style))
    elif outlines(found) and people is None and not is_costly(model):
        maps = Picture(cast("SelectionFit | ImputationFit", lead).plot_map(), "Prevalence by area.")
    if imputation is not None and basis == "undecided":
        answers = answer_range(model, imputation, scope, options)
        sentences.insert(0, range_sentence(answers["estimate"]))
        headline = {str(name): row for name, row in answers.iterrows()} | headline
    if imputation is not None and not imputation.converged:
        warn("The outcome equation, fitted alone, did not converge. Do not use imputation or the risk ratios.")
        headline = {
            f"{name} ({FAILED})" if name.startswith(("Imput", "Refusers")) else name: row
            for name, row in headline.items()
        }
    sections, tables = supporting_sections.sections(fits, imputation, options, progress)
    if people is not None and sections:
        whom = f"everyone in the survey, whatever their age{' and at all times together' * bool(scope.time)}"
        text = Text(f"From here on, figures are for {whom}, with the survey's weights.")
        sections[0] = replace(sections[0], parts=[text, *sections[0].parts])
    if model.area is not None:
        sections.append(Section("Modelled against direct estimates", [against_direct(found)]))
    if options.get("covariates"):
        section, held_out = covariate_section(model, options["covariates"], lead.seed)
        sections.append(section)
        sentences += [part for part in section.parts if isinstance(part, Text)]
        tables |= {} if held_out is None else {"cross_validation": held_out}
    own = Commentary(
        headline=by_method(headline, scope),
        opening=[*sentences, *(national.sentences() if national else ())],
        maps=maps,
        sections=sections,
        tables=tables,
        estimates=estimates_of(found, survey),
    )
    return found, survey, own
