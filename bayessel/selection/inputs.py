"""Checking a selection or imputation model's arguments, and turning them into a `Survey`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessel.copulas.families import Copula
from bayessel.terms.links import Link, link_named
from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.errors import InputError, listing, warn
from bayessel.selection.survey import Equation, Survey
from bayessel.terms.design import Design
from bayessel.terms.formula import Formula, response_column
from bayessel.terms.parametric import MAX_COEFFICIENTS
from bayessel.terms.predictor import Predictor, build_predictor, field_columns


def link_pair(links: Any) -> tuple[Link, Link]:
    pair = (links, links) if isinstance(links, str) else links
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(
            f"links must name two links, for selection and outcome, as in ('probit', 'logit'), not {links!r}."
        )
    return link_named(pair[0]), link_named(pair[1])


def _varying(values: np.ndarray, name: str, role: str, advice: str) -> None:
    if len(np.unique(values)) < 2:
        found = f"is {values[0]:g} wherever it is observed" if len(values) else "is never observed"
        raise InputError(f"{role}: column {name!r} {found}, so there is nothing to model. {advice}")


def imputation_codes(data: pd.DataFrame, outcome: Formula) -> np.ndarray:
    name = response_column(outcome, "outcome")
    values = columns.binary(data, name, "outcome", allow_missing=True)
    _varying(values[~np.isnan(values)], name, "outcome", "Check its coding.")
    return np.nan_to_num(values, nan=-1).astype(np.intp)


def selection_codes(data: pd.DataFrame, selection: Formula, outcome: Formula) -> np.ndarray:
    """0 for a refusal, 1 for a negative and 2 for a positive."""
    consent, name = response_column(selection, "selection"), response_column(outcome, "outcome")
    tested = columns.binary(data, consent, "selection") == 1
    _varying(
        1.0 * tested, consent, "selection", "Keep those who refused in the data; if none did, use ImputationModel."
    )
    values = columns.binary(data, name, "outcome", allow_missing=True)
    if (lost := tested & np.isnan(values)).any():
        raise InputError(
            f"outcome: column {name!r} is missing in {columns.rows_where(data, lost)}, where {consent!r} is 1. "
            f"Supply the result, or set {consent!r} to 0 for anyone without one."
        )
    _varying(values[tested], name, "outcome", "Check its coding.")
    if (extra := ~tested & ~np.isnan(values)).any():
        warn(
            f"outcome: column {name!r} has a value in {columns.rows_where(data, extra)} where {consent!r} is 0, "
            f"{int(values[extra].sum())} of them positive. The model treats those as unknown. "
            "If they are real results, "
            f"set {consent!r} to 1; otherwise leave them blank."
        )
    return np.where(tested, 1 + np.nan_to_num(values), 0).astype(np.intp)


def area_column(data: pd.DataFrame, formulas: Sequence[Formula], areas: Areas | None, area: str | None) -> str | None:
    """The column that `areas` describes."""
    fields = list(dict.fromkeys(name for formula in formulas for name in field_columns(formula)))
    if len(fields) > 1:
        raise InputError(
            f"The mrf terms use {listing(fields)}, but areas describes one column. Use bs='re' for the rest."
        )
    if area is not None and fields and area != fields[0]:
        raise InputError(
            f"area is {area!r}, but the mrf term reads the map's names from {fields[0]!r}. Make them agree."
        )
    area = fields[0] if fields else area
    if area is None and areas is not None:
        raise InputError(
            "areas was given, but no mrf term says which column it describes. Name that column with area=."
        )
    if area is not None:
        values = columns.complete(data, area, "area")
        if areas is not None:
            areas.positions(values, f"column {area!r}")
    return area


def build_survey(
    data: pd.DataFrame,
    formulas: Mapping[str, Formula],
    stored: Mapping[str, Any] | None,
    *,
    codes: np.ndarray,
    links: tuple[Link, Link],
    copula: Copula | None,
    fixed_eta: float,
    areas: Areas | None,
    fit_weights: np.ndarray,
) -> Survey:
    """`stored` may hold, by role, a predictor or a whole equation that is known to fit these data and formulas."""
    tested = codes >= (1 if copula else 0)
    units = {"selection": links[0].unit, "outcome": links[1].unit, "dependence": copula.family.unit if copula else 1.0}
    responses = {response_column(f, role) for role, f in formulas.items() if role != "dependence"}
    equations, width = [], 0
    for role, formula in formulas.items():
        if circular := responses.intersection(formula.names()):
            raise InputError(f"{role}: {listing(circular)} is a response, so it cannot be a covariate too. Remove it.")
        known = (stored or {}).get(role)
        predictor: Predictor
        design: Design
        if isinstance(known, Equation):
            predictor, design = known.predictor, known.design
        elif known is not None:
            predictor, design = known, known.design(data)
        else:
            informing = None if role == "selection" else tested
            predictor, design = build_predictor(formula, data, role=role, areas=areas, informing=informing)
        equations.append(Equation(predictor, design, slice(width, width + predictor.width), units[role]))
        width += predictor.width
    if width > MAX_COEFFICIENTS:
        raise InputError(f"The model has {width} coefficients, past the limit of {MAX_COEFFICIENTS}. Use fewer.")
    if not fit_weights[tested].any():
        raise InputError("weights: everyone with an outcome has a weight of zero. Choose another column.")
    return Survey(tuple(equations), links, copula, fixed_eta, codes, fit_weights / fit_weights[codes >= 0].mean())
