"""The sections of a report that show what the estimate rests on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning
from bayessel.report.area_plots import plot_smooths
from bayessel.report.predictive_plot import predictive_plot
from bayessel.report.sections import FAILED, Picture, Section, Table, Text
from bayessel.selection import assumptions as rows
from bayessel.selection.assumptions import INTERVAL, Assumptions
from bayessel.selection.base import SurveyFit
from bayessel.selection.correction import in_words
from bayessel.selection.dependence import mean_tau
from bayessel.selection.instrument import instrument_check
from bayessel.selection.joint_fit import JointFit
from bayessel.selection.margin_check import margin_check
from bayessel.selection.places import correlations
from bayessel.selection.predictive import predictive_checks
from bayessel.selection.quantities import Quantity
from bayessel.selection.report.estimator import is_costly, refusers
from bayessel.selection.report.opening import places_sentence
from bayessel.selection.result import SelectionFit
from bayessel.selection.risk_ratios import checked_ratios
from bayessel.selection.sensitivity import ratio_curve, sensitivity
from bayessel.threads import quietly

type Tables = dict[str, pd.DataFrame]

RISK_RATIOS = [0.5, 1.0, 1.5, 2.0, 3.0]


def _assumptions(
    fits: Mapping[str, SurveyFit], imputation: SurveyFit, options: Mapping[str, Any], progress: bool, tables: Tables
) -> Section:
    lead = next(iter(fits.values()))
    found = {rows.IMPUTATION: rows.own_row(imputation, 0.95)}
    if lead.method == "nuts":
        sampled = rows.copula_rows(lead, options.get("posterior_copulas", []), "nuts", 0.95, progress)
        found |= {f"{name}, posterior": row for name, row in sampled.items()}
    quick = rows.copula_rows(fits.get("laplace", lead), options.get("copulas"), "laplace", 0.95, progress)
    found |= {f"{name}, Laplace": row for name, row in quick.items()}
    if "map" in fits:
        found[f"{lead.model.specification.joining} copula, mode"] = rows.own_row(fits["map"], 0.95)
    table = tables["assumptions"] = rows.assumption_table(lead, found, 0.95)
    quantity, modelled = (
        Quantity.of(lead),
        table.loc[[name for name in found if found[name].get("converged")], "estimate"],
    )
    given = f"those below give {quantity.text(modelled.min())} to {quantity.text(modelled.max())}"
    text = f"Each answer rests on an assumption about those who refused, and {given}."
    if quantity.is_proportion:
        low, high = table.loc[[rows.LOWEST, rows.HIGHEST], "estimate"]
        text = (
            f"The data alone allow anything from {low:.1%} to {high:.1%}. Each narrower answer rests on an assumption "
            f"about those who refused, and {given}. Ask of each whether its prevalence among refusers is believable."
        )
    caption = (
        f"{quantity.heading} under each assumption, with 95% intervals. A higher log_evidence or elpd_loo fits better, "
        "and sets the weight in the average; neither can say which copula is right about those who were never tested."
    )
    if "posterior_copulas" in options and lead.method != "nuts":
        text += " No other copula was refitted by NUTS, as this run did not use it."
    legend = "Blue: posterior." + " Orange: mode." * ("map" in fits)
    picture = Picture(Assumptions(table, quantity).plot(), f"{quantity.heading} under each assumption. {legend}")
    shown = table.drop(columns="sd").round({"log_evidence": 1, "elpd_loo": 1})
    return Section(
        "What the estimate rests on",
        [Text(text), picture, Table(shown, caption, (*INTERVAL * quantity.is_proportion, "among_refusers", "weight"))],
    )


def _ratios(lead: SurveyFit, imputation: SurveyFit, options: Mapping[str, Any], tables: Tables) -> Section:
    ratios, threshold = checked_ratios(options.get("risk_ratios", RISK_RATIOS)), options.get("threshold")
    curve = ratio_curve(lead.model, imputation, ratios, None, 0.95, refusers(lead.model, options))
    tables["risk_ratios"] = curve.table
    text = (
        "Here those who refused are taken to be some multiple as likely to be positive as tested people with the same "
        "covariates. This needs no instrument and no copula. A ratio of 1 is imputation."
    )
    if threshold is not None:
        at = curve.crossing(threshold).loc["all", "risk_ratio"]
        where = f"at a ratio of {at:.2f}" if np.isfinite(at) else "at none of these ratios"
        text += f" National prevalence crosses {threshold:.1%} {where}."
    picture = Picture(curve.plot(threshold), "Prevalence at each risk ratio, with the national 95% interval.")
    caption = f"{FAILED}. " * (not imputation.converged) + "National prevalence."
    table = Table(curve.table.loc["all", ["estimate", "lower", "upper"]], caption, tuple(INTERVAL))
    return Section("If those who refused were at higher risk", [Text(text), picture, table])


def _curve(lead: SurveyFit, options: Mapping[str, Any], progress: bool, tables: Tables) -> Section:
    curve, threshold = sensitivity(lead, options.get("taus"), None, "laplace", 0.95, progress), options.get("threshold")
    tables["sensitivity"], quantity = curve.table, Quantity.of(lead)
    what, words = quantity.heading.lower(), quantity.words
    text = (
        f"Here the dependence between {words.choice} and the outcome is fixed, not estimated, so no instrument is "
        f"needed. At a Kendall's tau of zero, nothing is corrected for {words.bias}."
    )
    text += " The curve uses the Gaussian copula." * lead.model.specification.averaged
    if lead.model.specification.fixed_tau is None:
        tau = mean_tau(lead).table().iloc[0]
        text += f" The fit puts tau at {tau['estimate']:.2f} ({tau['lower']:.2f} to {tau['upper']:.2f})."
    if failed := curve.table.index[~curve.table["converged"].astype(bool)].unique(1).tolist():
        text += f" {FAILED}: the fits at tau = {', '.join(f'{tau:g}' for tau in failed)}."
    parts: list[Text | Table | Picture] = [
        Picture(
            curve.plot(threshold),
            f"Posterior {what} for each fixed Kendall's tau, with the national 95% interval.",
        )
    ]
    if threshold is not None:
        crossing = curve.crossing(threshold)
        at = crossing.loc["all", "tau"]
        where = f"at tau = {at:.2f}" if np.isfinite(at) else "nowhere on this grid"
        text += f" National {what} crosses {quantity.text(threshold)} {where}."
        caption = (
            f"The tau at which the estimate, and each end of its interval, reaches {quantity.text(threshold)}. Blank: "
            "it never does."
        )
        parts.append(Table(crossing.round(2), caption, folded=True))
    return Section("If the dependence were different", [Text(text), *parts])


def _instrument(
    lead: SurveyFit, mode: SurveyFit | None, options: Mapping[str, Any], tables: Tables
) -> tuple[Section, str | None]:
    if not lead.model.specification.instruments and "instrument" not in options:
        text = (
            "The model has no instrument, so the data cannot tell how strong the dependence is. "
            "Rely on the curves above."
        )
        return Section("The instrument", [Text(text, "warning")]), None
    check = instrument_check(lead, options.get("instrument"), mode, refit=not is_costly(lead.model))
    words = lead.model.specification.words
    text = (
        f"The correction needs {check.column} to change who is {words.groups[1]}, and to be unrelated to the outcome "
        "otherwise."
    )
    if others := [name for name in lead.model.specification.instruments if name != check.column]:
        text += f" It needs the same of {in_words(others)}, which the outcome equation also leaves out."
    caption = (
        f"{words.choice.capitalize()} and {words.outcome} by {check.column}, and the prior of the dependence against "
        "the fit."
    )
    tables["instrument"] = check.table
    return Section(
        "The instrument", [Text(text), Picture(check.plot(), caption), Table(check.table, "Strength and validity.")]
    ), check.column


def _places(lead: SurveyFit, tables: Tables) -> Section:
    draws, names = correlations(lead), [f"loading({column})" for column in lead.model.specification.linked]
    loadings = lead.summary().loc[names, ["estimate", "lower", "upper"]].set_axis(draws.labels).add_prefix("loading ")
    table = draws.table().drop(columns="sd").assign(probability=(draws.values > 0).mean(axis=0))
    table = tables["places"] = table.join(loadings.rename(columns={"loading estimate": "loading"}))
    words = lead.model.specification.words
    text = (
        f"Places where {words.places} may have {words.links[0]}, or {words.links[1]}, for reasons that have nothing "
        f"to do with who in them is {words.groups[1]}. The model learns how far that is so, and does not take it for "
        f"{words.bias}."
    )
    caption = (
        f"The correlation between a place's effects on being {words.groups[0]} and on the outcome, with its 95% "
        f"interval and the probability that it is above zero. The loading multiplies the effect on {words.choice} in "
        "the outcome."
    )
    parts: list[Text | Table | Picture] = [
        Text(text),
        places_sentence(lead),
        Table(table.round(3), caption, ("probability",)),
    ]
    return Section(f"Places, {words.bias} and the outcome", parts)


def _predictive(lead: SurveyFit, groupings: list[str]) -> Section:
    text = (
        "Surveys simulated from the fit should look like the real one, "
        "with about one figure in twenty outside its 95% band. "
        "More than that for the outcome by an instrument, such as the interviewer, would suggest that it is not valid."
    )
    is_treatment = bool(lead.estimand.sets)
    checks = map(lead.predictive_check, groupings) if is_treatment else predictive_checks(lead, groupings, 0.95)
    pictures = [
        Picture(predictive_plot(table, None, percent=False), f"Observed and predicted values by {by}.")
        for by, table in zip(groupings, checks, strict=True)
    ]
    return Section("Does the model reproduce the survey?", [Text(text), *pictures])


def _margin(lead: SurveyFit) -> Section:
    check = margin_check(lead)
    picture = Picture(check.plot(), "Quantile residuals, which are standard normal if the margin is right.")
    table = Table(check.table, "Tests of the residuals' shape.")
    return Section("The outcome's shape", [Text(check.text, "plain" if check.ok else "warning"), picture, table])


def _terms(lead: SurveyFit, mode: SurveyFit | None) -> Section:
    parts: list[Text | Table | Picture] = []
    if lead.model.specification.equations.smooths:
        parts.append(
            Picture(
                plot_smooths(
                    lead,
                ),
                "Smooth terms, with 95% bands and effective degrees of freedom (edf).",
            )
        )
    if isinstance(lead, JointFit):
        which = "The most probable copula" if lead.model.specification.averaged else "The fitted copula"
        parts.append(Picture(lead.plot_copula(), f"{which}, with normal margins."))
    if mode is not None:
        caption = f"Terms at the mode: log-likelihood {mode.loglik:.2f}, edf {mode.edf:.1f}, AIC {mode.aic:.1f}."
        parts.append(Table(mode.terms(), caption, folded=True))
    return Section("The fitted terms", parts)


def sections(
    fits: Mapping[str, SurveyFit], imputation: SurveyFit | None, options: Mapping[str, Any], progress: bool
) -> tuple[list[Section], Tables]:
    """`fits` is by engine, the leading one first. A selection model comes with a fit of its outcome equation alone."""
    lead = next(iter(fits.values()))
    model = lead.model
    tables: Tables = {}
    found, instrument, mode = [], None, fits.get("map")
    if isinstance(lead, JointFit) and imputation is not None:
        if mode is None and model.specification.has_mode:
            with quietly(BayesselWarning):
                mode = model.fit_map(lead.seed).asking(lead.asked)
        if isinstance(lead, SelectionFit):
            found.append(_assumptions(fits, imputation, options, progress, tables))
        if lead.quantity == "prevalence" and lead.asked is None:
            found.append(_ratios(lead, imputation, options, tables))
        if "taus" in options or not is_costly(model):
            found.append(_curve(lead, options, progress, tables))
        section, instrument = _instrument(lead, mode, options, tables)
        found += [section, *([_places(lead, tables)] if model.specification.linked else [])]
    elif "risk_ratios" in options:
        found.append(_ratios(lead, lead, options, tables))
    if model.specification.margin is not None:
        found.append(_margin(lead))
    if groupings := [
        name
        for name in (model.area, instrument)
        if name is not None and model.specification.data[name].nunique() <= 1000
    ]:
        found.append(_predictive(lead, groupings[-1:] if is_costly(model) else groupings))
    terms = _terms(lead, mode)
    return found + [terms] * bool(terms.parts), tables
