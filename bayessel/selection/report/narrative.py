"""What a run of a selection or imputation analysis reports. The posterior leads, with the mode beside it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessel.data.areas import Areas
from bayessel.errors import BayesselWarning
from bayessel.report.additive_fit import unsampled
from bayessel.report.maps import Layer, draw_maps
from bayessel.report.sections import Narrative, Picture, Section, Table, Text
from bayessel.results.several import with_burden
from bayessel.selection.assumptions import INTERVAL, design_based
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.report import supporting_sections
from bayessel.selection.report.opening import (
    ENGINES,
    answer_range,
    correction_sentence,
    engine_sentences,
    imputation_beside,
    quoted,
    range_sentence,
    standing,
)
from bayessel.selection.report.options import census_of
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly


def _area_table(
    fits: Mapping[str, SurveyFit], imputation: SurveyFit | None, options: Mapping[str, Any]
) -> pd.DataFrame:
    """A row an area, then the nation."""
    lead = next(iter(fits.values()))
    model, (census, counts) = lead.model, census_of(options)
    parts = []
    for by in dict.fromkeys([model.area, None]):
        if census is None:
            table = lead.prevalence(by)
        else:
            draws, sizes = lead.predictions.units(by or "all", counts, census).grouped()
            table = with_burden(draws.table() if lead.method != "map" else lead.prevalence(by, census, counts), sizes)
        if "threshold" in options:
            table["exceedance"] = lead.exceedance(options["threshold"], by or "all", population=counts, data=census)[
                "probability"
            ]
        if "map" in fits and lead.method != "map":
            table = table.join(fits["map"].prevalence(by, census, counts).drop(columns="sd").add_prefix("mode_"))
        if imputation is not None:
            table["imputation"] = imputation.prevalence(by, census, counts)["estimate"]
        codes, labels = model.specification.groups(by)
        at = np.arange(len(labels)) if census is None else _positions_among(model, labels, table.index)
        for name, weights in (("n", None), ("tested", lead.model.specification.tested)):
            table[name] = np.bincount(at[at >= 0], np.bincount(codes, weights)[at >= 0], len(table)).astype(int)
        parts.append(table)
    return pd.concat(parts).rename_axis(model.area or "group")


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
    shown = estimates.drop(columns="sd").round({name: 0 for name in estimates if name.startswith("burden")})
    parts: list[Text | Table | Picture] = [] if figure is None else [Picture(figure, "Prevalence by area.")]
    return Section("By area", [*parts, Table(shown, caption, rates, folded=len(shown) > 30)])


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
    fits = {method: fits[method] for method in ENGINES if method in fits}
    lead = next(iter(fits.values()))
    model, basis = lead.model, standing([lead])
    rows = {method: fit.prevalence().iloc[0] for method, fit in fits.items()}
    headline = {ENGINES[method]: row for method, row in rows.items()}
    imputation = imputation_beside(lead) if isinstance(lead, SelectionFit) else None
    sentences = engine_sentences(rows, imputation is not None, basis)
    with quietly(BayesselWarning):
        headline |= {} if imputation is None else {"Imputation": imputation.prevalence().iloc[0]}
        headline["Those tested only"] = design_based(model, np.nan, 0.95).iloc[0][INTERVAL].astype(float)
    if isinstance(lead, SelectionFit):
        sentences.insert(1, correction_sentence(lead))
        sentences.append(_untested(model, headline["Imputation"]))
    estimates, figure = _area_table(fits, imputation, options), None
    if "burden" in estimates:
        nation = estimates.loc["all"]
        people = f"{nation['burden']:,.0f} people ({nation['burden_lower']:,.0f} to {nation['burden_upper']:,.0f})"
        sentences.insert(1, Text(f"In the census table, that is {quoted(nation)}, or {people}.", sentences[0].style))
    if imputation is not None and basis == "undecided":
        answers = answer_range(model, imputation)
        sentences.insert(0, range_sentence(answers["estimate"]))
        headline = {str(name): row for name, row in answers.iterrows()} | headline
    if model.areas is not None and model.areas.geometry is not None:
        if "burden" in estimates:
            figure = burden_maps(model.areas, estimates, unsampled(model.specification, estimates.index[:-1]), options)
        else:
            figure = lead.plot_map()
    sections = [area_section(estimates, figure, options, lead.method)] if len(estimates) > 1 else []
    more, tables = supporting_sections.sections(fits, imputation, options, progress)
    table = Table(
        pd.DataFrame(headline).T.rename_axis("method").drop(columns="sd"),
        "National prevalence, with 95% intervals.",
        tuple(INTERVAL),
    )
    return Narrative(table, sentences, sections + more, estimates, model.areas, figure, tables)
