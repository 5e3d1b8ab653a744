"""An analysis file's [report] table, judged against the model so that a slip does not cost a run of the sampler."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError
from bayessel.results.census import checked_census
from bayessel.results.prediction import people
from bayessel.selection.assumptions import copula_codes
from bayessel.selection.base import SurveyModel
from bayessel.selection.instrument import chosen_instrument
from bayessel.selection.report.scope import of_age
from bayessel.selection.risk_ratios import checked_ratios
from bayessel.selection.sensitivity import checked_threshold, fixed_models
from bayessel.threads import quietly


def census_of(options: Mapping[str, Any]) -> tuple[pd.DataFrame | None, str | None]:
    """The census table, and the name of its column of counts."""
    if "census" in options:
        return options["census"], options.get("population", "population")
    if "population" in options:
        raise InputError('[report] population names a column of the census table. Add census = "FILE", or remove it.')
    return None, None


def groupings(options: Mapping[str, Any]) -> list[str]:
    """The columns of [report] by, each of which gets a table."""
    by = options.get("by", [])
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'give a list of columns, such as ["sex", "age_group"], not {by!r}.')
    return list(names)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"give one name in quotes, not {value!r}.")
    return value


def check_report(model: SurveyModel, options: Mapping[str, Any], separate: bool) -> None:
    """With `separate` fits, the census also holds the other groups' people, whom this model need not know."""
    census, counts = census_of(options)
    if "shares" in options and not separate:
        raise InputError("[report] shares combines separate fits. Add separate_by, or remove it.")
    if "shares" in options and census is not None:
        raise InputError("[report] shares and census both say how large each group is. Keep one.")
    survey = model.specification
    checks = {
        "by": lambda _: [columns.complete(survey.data, name, "by") for name in groupings(options)],
        "official_weight": lambda name: columns.weights(survey.data[survey.tested], _text(name), "official_weight"),
        "status": lambda name: columns.column(survey.data, _text(name), "status"),
        "ages": lambda _: [of_age(table, options) for table in (survey.data, census) if table is not None],
        "condition": _text,
        "risk_ratios": checked_ratios,
        "threshold": checked_threshold,
        "copulas": copula_codes,
        "posterior_copulas": copula_codes,
        "taus": lambda taus: fixed_models(model, taus),
        "instrument": lambda column: chosen_instrument(model, column),
        "census": lambda table: (
            columns.weights(table, counts, "population"),
            separate or people(model.specification.equations, checked_census(model.specification, table, counts)),
        ),
    }
    for key in [key for key in checks if key in options]:
        try:
            with quietly(BayesselWarning):
                checks[key](options[key])
        except InputError as error:
            raise InputError(f"[report] {key}: {error}") from None
