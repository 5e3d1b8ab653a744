"""Whom a report's figures are for, and what the survey says of them without a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.direct import direct_estimates
from bayessel.data.periods import warn_of_added_periods
from bayessel.errors import BayesselWarning, InputError
from bayessel.results.census import checked_census
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.risk_ratios import ratio_draws
from bayessel.threads import quietly

type Options = Mapping[str, Any]

#: From this many coefficients, as with an effect for each cluster, one more fit of the model costs seconds.
_MANY_COEFFICIENTS = 300


def is_costly(model: SurveyModel) -> bool:
    """Whether the report leaves out the refits that nobody asked for."""
    return model.specification.averaged and model.specification.equations.width >= _MANY_COEFFICIENTS


def of_age(table: pd.DataFrame, options: Options) -> np.ndarray:
    """Marks the rows whose `age` is within [report] ages. The last year counts in full, so 49.5 is within 15 to 49."""
    if "ages" not in options:
        return np.ones(len(table), dtype=bool)
    ages = options["ages"]
    whole = isinstance(ages, list | tuple) and all(type(age) is int for age in ages)
    if not whole or len(ages) != 2 or ages[0] > ages[1]:
        raise InputError(f"give the first and last age in whole years, such as [15, 49], not {ages!r}.")
    age = columns.complete(table, "age", "ages")
    if not pd.api.types.is_numeric_dtype(age):
        raise InputError(f"column 'age' must hold years as numbers, not values such as {age.iloc[0]!r}.")
    inside = np.asarray((age >= ages[0]) & (age < ages[1] + 1), dtype=bool)
    if not inside.any():
        raise InputError(f"nobody is aged {ages[0]} to {ages[1]}: column 'age' runs from {age.min()} to {age.max()}.")
    return inside


def aged(options: Options) -> str:
    """Such as " aged 15 to 49", to follow a noun."""
    return " aged {} to {}".format(*options["ages"]) if "ages" in options else ""


def respondents(model: SurveyModel, options: Options) -> pd.DataFrame | None:
    """The survey's people of the report's ages, or None if that is all of them."""
    inside = of_age(model.specification.data, options)
    return None if inside.all() else model.specification.data[inside]


def target(
    model: SurveyModel, census: pd.DataFrame | None, counts: str | None, options: Options
) -> pd.DataFrame | None:
    """The table to predict for. The whole census is checked here, so that predictions for a part can be quiet."""
    if census is None:
        return respondents(model, options)
    census = checked_census(model.specification, census, counts)
    warn_of_added_periods(census, str(counts), (), model.area)
    return census[of_age(census, options)]


def refusers(model: SurveyModel, options: Options) -> np.ndarray:
    """Those whose risk a ratio multiplies. An imputation model knows who refused only from [report] status."""
    survey = model.specification
    if survey.copula is not None:
        return ~survey.tested & ~survey.ignorable
    said = survey.data[options["status"]].astype(str).to_numpy() == "refused" if "status" in options else None
    return ~survey.tested & said if said is not None and said.any() else ~survey.tested


def at_ratios(model: SurveyModel, imputation: SurveyFit, ratios: list[float], options: Options) -> pd.DataFrame:
    """Prevalence among the survey's people of the report's ages, with a row a risk ratio."""
    data = imputation.model.specification.data
    inside = pd.Series(np.where(of_age(data, options), "inside", "outside"), data.index, name="ages")
    found = ratio_draws(imputation, refusers(model, options), ratios, inside)
    return pd.DataFrame([draws.table().loc["inside"] for draws in found], pd.Index(ratios, name="risk_ratio"))


def direct(
    models: Sequence[SurveyModel],
    by: str | None,
    options: Options,
    *,
    official: bool = True,
    refused: float = np.nan,
    shares: np.ndarray | None = None,
) -> pd.DataFrame:
    """Design-based estimates for the report's ages, with `n` results behind each. Other ages stay in the design.

    Those who refused count as `refused`, and NaN leaves them out. `shares` rescales each model's own weights.
    """
    parts, given = [], models[0].arguments
    published = options.get("official_weight") if official else None
    for i, model in enumerate(models):
        survey = model.specification
        outcome = np.where(survey.tested, survey.positive, np.where(survey.ignorable, np.nan, refused))
        weights = survey.weights if shares is None else survey.weights * shares[i] / survey.weights.sum()
        if published is not None:
            weights = np.ones(len(outcome))
            weights[survey.tested] = columns.weights(survey.data[survey.tested], published, "official_weight")
        outcome[~of_age(survey.data, options)] = np.nan
        parts.append(survey.data.assign(**{"(outcome)": outcome, "(weight)": weights}))
    with quietly(BayesselWarning):
        data = pd.concat(parts, ignore_index=True)
        table = direct_estimates(data, "(outcome)", by, "(weight)", given.get("cluster"), given.get("strata"))
    return table[[*INTERVAL, "n"]].astype(float)
