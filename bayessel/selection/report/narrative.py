"""What a run of a selection or imputation analysis reports. The posterior leads, with the mode beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessel.data.areas import Areas
from bayessel.errors import BayesselWarning, warn
from bayessel.report.maps import Layer, draw_maps
from bayessel.report.sections import FAILED, Narrative, Picture, Section, Table, Text
from bayessel.report.wording import display_names, named
from bayessel.results.between_fits import with_burden
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.imputation import ImputationFit
from bayessel.selection.report import supporting_sections
from bayessel.selection.report.first_page import Findings, first_page
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    imputation_beside,
    places_sentence,
    quoted,
    range_sentence,
    standing,
)
from bayessel.selection.report.options import census_of
from bayessel.selection.report.scope import aged, direct, is_costly, of_age, respondents, target
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly


def _rates(fit: SurveyFit, table: pd.DataFrame | None, counts: str | None, threshold: float | None) -> pd.DataFrame:
    """A row an area, then the nation. One set of draws serves all the rows and columns."""
    area = fit.model.area
    at_mode, drawn = fit.method == "map", fit.method != "map" or counts is not None or threshold is not None
    found = pd.concat([fit.prevalence(by, table, counts) for by in dict.fromkeys([area, None])]) if at_mode else None
    if found is not None and not drawn:
        return found
    units = fit.predictions.units(area or "all", counts, table)
    nation = replace(units, codes=np.zeros_like(units.codes), groups=pd.Index(["all"]))
    nation = fit.predictions.units("all", counts, table) if fit.predictions.reweights(table) else nation
    parts = [part.grouped() for part in ([units, nation] if area else [nation])]
    found = pd.concat([draws.table() for draws, _ in parts]) if found is None else found
    if counts is not None:
        found = with_burden(found, np.concatenate([sizes for _, sizes in parts]))
    if threshold is not None:
        found["exceedance"] = np.concatenate([(draws.values > threshold).mean(axis=0) for draws, _ in parts])
    return found


def _area_table(fits: Mapping[str, SurveyFit], imputation: SurveyFit | None, found: Findings) -> pd.DataFrame:
    """A row an area, then the nation, with the other fits and the direct estimate beside the leading one."""
    lead, people, counts, options = found.fits[0], found.targets[0], found.counts, found.options
    model, survey = lead.model, lead.model.specification
    with quietly(BayesselWarning):
        table = _rates(lead, people, counts, options.get("threshold"))
        if "map" in fits and lead.method != "map":
            table = table.join(
                _rates(fits["map"], people, counts, None)[["estimate", "lower", "upper"]].add_prefix("mode_")
            )
        if imputation is not None:
            table["imputation"] = _rates(imputation, people, counts, None)["estimate"]
    inside, (codes, labels) = of_age(survey.data, options), survey.groups(model.area)
    at = _positions_among(model, labels, table.index[:-1])[codes] if model.area else np.full(len(codes), -1)
    for name, rows in (("n", inside), ("tested", inside & survey.tested)):
        table[name] = [*np.bincount(at[rows & (at >= 0)], minlength=len(table) - 1), rows.sum()]
    return found.beside_direct(table.rename_axis(model.area or "group"), model.area)


def with_names(estimates: pd.DataFrame, areas: Areas | None) -> pd.DataFrame:
    """The estimates keep their ids, and gain the areas' display names where there are any."""
    if areas is None or areas.names is None:
        return estimates
    return estimates.assign(name=display_names(estimates.index, areas))


def _positions_among(model: SurveyModel, labels: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each label stands in `among`, or -1. With a map, spellings need only match the same area."""
    if model.areas is None or list(labels) == ["all"]:
        return among.astype(str).get_indexer(labels.astype(str))
    return pd.Index(model.areas.positions(among, "population")).get_indexer(model.areas.positions(labels, "area"))


def area_section(estimates: pd.DataFrame, figure: Figure | None, options: Mapping[str, Any], lead: str) -> Section:
    rates = tuple(name for name in estimates if name.removeprefix("mode_") in (*INTERVAL, "imputation", "exceedance"))
    caption = f"{ENGINES[lead]}, with 95% intervals."
    caption += " Predicted onto the census table; burden is people living with the condition." * ("burden" in estimates)
    if "exceedance" in estimates:
        caption += f" Exceedance is the probability that prevalence is above {options['threshold']:.1%}."
    shown = estimates.loc[:, ~estimates.columns.str.match("sd$|direct")].round(
        {name: 0 for name in estimates if name.startswith("burden")}
    )
    parts: list[Text | Table | Picture] = [] if figure is None else [Picture(figure, "Prevalence by area.")]
    return Section("By area", [*parts, Table(shown, caption, rates, folded=True)])


def burden_maps(areas: Areas, estimates: pd.DataFrame, hatched: Sequence[str], options: Mapping[str, Any]) -> Figure:
    rows = estimates.drop("all")
    layers = [Layer("Prevalence", rows["estimate"])]
    if "burden" in rows:
        layers.append(Layer("People living with the condition", rows["burden"], "Blues", percent=False))
    layers.append(Layer("Width of the 95% interval", rows["upper"] - rows["lower"], "Purples"))
    if "exceedance" in rows:
        layers.append(
            Layer(f"Probability above {options['threshold']:.1%}", rows["exceedance"], "RdYlBu_r", limits=(0, 1))
        )
    return draw_maps(areas, layers, hatched)


def _untested(model: SurveyModel, imputed: pd.Series) -> Text:
    survey = model.specification
    text = f"{1 - survey.tested.mean():.0%} of people have no result"
    if survey.ignorable.any():
        text += f", including {survey.ignorable.sum():,} people for a reason taken to be unrelated to the outcome"
    return Text(
        f"{text}. If they were like the tested with the same covariates, prevalence would be {quoted(imputed)}."
    )


def narrative(fits: Mapping[str, SurveyFit], options: Mapping[str, Any], progress: bool) -> Narrative:
    """The whole report on one model. `fits` is by engine, and `options` is the [report] table."""
    technical, found = method_narrative(fits, options, progress)
    page, tables = first_page(found, technical.estimates)
    return replace(technical, first_page=page, tables=technical.tables | tables)


def method_narrative(
    fits: Mapping[str, SurveyFit], options: Mapping[str, Any], progress: bool
) -> tuple[Narrative, Findings]:
    """The statistician's part of the report, and what the first page is then made from."""
    fits = {method: fits[method] for method in ENGINES if method in fits}
    lead = next(iter(fits.values()))
    model, basis = lead.model, standing([lead])
    (census, counts), people = census_of(options), respondents(model, options)
    with quietly(BayesselWarning):
        rows = {method: fit.prevalence(None, people).iloc[0] for method, fit in fits.items()}
    headline = {ENGINES[method]: row for method, row in rows.items()}
    imputation = imputation_beside(lead) if isinstance(lead, SelectionFit) else None
    sentences = engine_sentences(rows, imputation is not None, basis)
    with quietly(BayesselWarning):
        headline |= {} if imputation is None else {"Imputation": imputation.prevalence(None, people).iloc[0]}
        headline["Those tested only"] = direct([model], None, options, official=False).iloc[0][INTERVAL].astype(float)
    if isinstance(lead, SelectionFit):
        sentences.insert(1, correction_sentence(lead))
        sentences += [places_sentence(lead)] if model.specification.linked else []
        sentences.append(_untested(model, headline["Imputation"]))
    found = Findings([lead], [imputation or lead], [target(model, census, counts, options)], counts, None, options)
    estimates, figure = _area_table(fits, imputation, found), None
    if "burden" in estimates:
        nation = estimates.loc["all"]
        burden = f"{nation['burden']:,.0f} people ({nation['burden_lower']:,.0f} to {nation['burden_upper']:,.0f})"
        sentences.insert(1, Text(f"In the census table, that is {quoted(nation)}, or {burden}.", sentences[0].style))
    if imputation is not None and basis == "undecided":
        answers = answer_range(model, imputation, options)
        sentences.insert(0, range_sentence(answers["estimate"]))
        headline = {str(name): row for name, row in answers.iterrows()} | headline
    if imputation is not None and not imputation.converged:
        warn("The outcome equation, fitted alone, did not converge. Do not use imputation or the risk ratios.")
        headline = {
            f"{name} ({FAILED})" if name.startswith(("Imput", "Refusers")) else name: row
            for name, row in headline.items()
        }
    if model.areas is not None and model.areas.geometry is not None:
        if "burden" in estimates or people is not None or is_costly(model):
            figure = burden_maps(model.areas, estimates, model.specification.unsampled(estimates.index[:-1]), options)
        else:
            figure = cast("SelectionFit | ImputationFit", lead).plot_map()
    sections = [area_section(named(estimates, model.areas), figure, options, lead.method)] if len(estimates) > 1 else []
    more, tables = supporting_sections.sections(fits, imputation, options, progress)
    table = Table(
        pd.DataFrame(headline).T.rename_axis("method").drop(columns="sd"),
        f"National prevalence{f' among people{aged(options)}' * ('ages' in options)}, with 95% intervals.",
        tuple(INTERVAL),
    )
    if people is not None and more:
        scope = "From here on, figures are for everyone in the survey, whatever their age, with the survey's weights."
        more[0] = replace(more[0], parts=[Text(scope), *more[0].parts])
    estimates = with_names(estimates, model.areas)
    return Narrative(table, sentences, sections + more, estimates, model.areas, figure, tables), found
