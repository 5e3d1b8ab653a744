"""Reading and checking a table's responses: who was tested or treated, and each outcome that is known.

Rows that are `to_fit` must vary in every response.
"""

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn
from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.terms.formula import Formula, response_column

#: A column with more distinct numbers than this was not meant as a yes or no.
_MEASUREMENT = 10
#: The fewest values that can tell a location from a scale.
_FEWEST_VALUES = 3


def _varying(values: np.ndarray, name: str, role: str, advice: str) -> None:
    if len(np.unique(values)) < 2:
        found = f"is {values[0]:g} wherever it is observed" if len(values) else "is never observed"
        raise InputError(f"{role}: column {name!r} {found}, so there is nothing to model. {advice}")


def _binary_outcome(data: pd.DataFrame, name: str) -> np.ndarray:
    values = columns.column(data, name, "outcome")
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > _MEASUREMENT:
        raise InputError(
            f"outcome: column {name!r} must be 0/1, true/false or yes/no, but has {values.nunique():,} values, from "
            f'{values.min():g} to {values.max():g}. For a measurement, give margin="normal", "lognormal" or "gamma".'
        )
    return columns.binary(data, name, "outcome", allow_missing=True)


def _continuous_outcome(data: pd.DataFrame, name: str, margin: ContinuousMargin, way_out: str) -> np.ndarray:
    values = columns.numeric(data, name, "outcome", allow_missing=True)
    if margin.is_positive and (outside := values <= 0).any():
        raise InputError(
            f"outcome: a {margin.name} margin needs values above zero, but column {name!r} has "
            f"{listing(columns.labels(np.unique(values[outside])), 5)} in {columns.rows_where(data, outside)}. If that "
            f'means "no result", {way_out}. Otherwise use margin="normal".'
        )
    return values


def _check_spread(values: np.ndarray, name: str, margin: ContinuousMargin | None) -> None:
    _varying(values, name, "outcome", "Check its coding.")
    if margin is not None and len(distinct := np.unique(values)) < _FEWEST_VALUES:
        raise InputError(
            f"outcome: column {name!r} has only the values {listing(columns.labels(distinct))}, so it cannot have a "
            f"{margin.name} margin. Code it as 0 and 1, and leave out margin=."
        )


def outcomes_alone(
    data: pd.DataFrame, outcome: Formula, margin: ContinuousMargin | None, to_fit: bool = True
) -> np.ndarray:
    """Each row's outcome, or NaN."""
    name = response_column(outcome, "outcome")
    values = _continuous_outcome(data, name, margin, "leave it blank") if margin else _binary_outcome(data, name)
    if to_fit:
        _check_spread(values[~np.isnan(values)], name, margin)
    return values


def _consent(
    data: pd.DataFrame, consent: str, outcome: str, ignorable: str | None, to_fit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Marks those who were tested, and those who are ignorable."""
    aside = np.zeros(len(data), dtype=bool) if ignorable is None else columns.binary(data, ignorable, "ignorable") == 1
    if aside.all():
        raise InputError(
            f"ignorable: column {ignorable!r} is 1 for everyone. It marks only those left untested by chance."
        )
    if aside.any():
        columns.binary(data[~aside], consent, "selection")
    tested = columns.binary(data, consent, "selection", allow_missing=bool(aside.any())) == 1
    if (both := aside & tested & columns.column(data, outcome, "outcome").notna().to_numpy()).any():
        raise InputError(
            f"ignorable: column {ignorable!r} is 1 in {columns.rows_where(data, both)}, where {outcome!r} has a "
            "result. It marks only people without one, so set it to 0 there."
        )
    tested &= ~aside
    if to_fit:
        advice = "Keep those who refused in the data; if none did, use ImputationModel."
        _varying(1.0 * tested[~aside], consent, "selection", advice)
    return tested, aside


def consent_and_outcomes(
    data: pd.DataFrame,
    formulas: dict[str, Formula],
    margin: ContinuousMargin | None,
    ignorable: str | None,
    to_fit: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's outcome, which is NaN for the untested, and a mark on those who were asked."""
    consent, name = (response_column(formulas[role], role) for role in ("selection", "outcome"))
    tested, aside = _consent(data, consent, name, ignorable, to_fit)
    if margin is None:
        values = _binary_outcome(data, name)
        extra = ~tested & ~np.isnan(values)
        positives = f", {int(values[extra].sum())} of them positive"
    else:
        values, positives = np.full(len(data), np.nan), ""
        values[tested] = _continuous_outcome(data[tested], name, margin, f"set {consent!r} to 0 there")
        # Files made for Stata or R often give those without a wage or a cost a zero, or the log of one.
        given = pd.to_numeric(data[name].astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        extra = ~tested & np.isfinite(given) & (given != 0)
    if (lost := tested & np.isnan(values)).any():
        raise InputError(
            f"outcome: column {name!r} is missing in {columns.rows_where(data, lost)}, where {consent!r} is 1. "
            f"Supply the result, or set {consent!r} to 0 for anyone without one, or mark lost samples with ignorable=."
        )
    if to_fit:
        _check_spread(values[tested], name, margin)
    if extra.any():
        warn(
            f"outcome: column {name!r} has a value in {columns.rows_where(data, extra)} where {consent!r} is 0"
            f"{positives}. The model treats those as unknown. If they are real results, set {consent!r} to 1; "
            "otherwise leave them blank."
        )
    return np.where(tested, values, np.nan), ~aside


def treatment_and_outcomes(
    data: pd.DataFrame, formulas: dict[str, Formula], to_fit: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """A mark on those who were treated, and each row's outcome."""
    treatment, name = (response_column(formulas[role], role) for role in ("treatment", "outcome"))
    treated, values = columns.binary(data, treatment, "treatment"), columns.binary(data, name, "outcome")
    if to_fit:
        _varying(treated, treatment, "treatment", "Keep both the treated and the untreated in the data.")
        _check_spread(values, name, None)
    for group, own in (("treated", values[treated == 1]), ("untreated", values[treated == 0])) if to_fit else ():
        if np.ptp(own) == 0:
            raise InputError(
                f"outcome: column {name!r} is {own[0]:g} for all {len(own):,} of the {group}, so the effect of "
                f"{treatment!r} cannot be told from confounding. If only the treated can have the outcome, or only "
                "theirs is known, use SelectionModel."
            )
    return treated == 1, values
