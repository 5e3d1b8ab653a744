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
from bayessel.selection.sensitivity import checked_threshold, fixed_models
from bayessel.threads import quietly


def census_of(options: Mapping[str, Any]) -> tuple[pd.DataFrame | None, str | None]:
    """The census table, and the name of its column of counts."""
    if "census" in options:
        return options["census"], options.get("population", "population")
    if "population" in options:
        raise InputError('[report] population names a column of the census table. Add census = "FILE", or remove it.')
    return None, None


def check_report(model: SurveyModel, options: Mapping[str, Any], separate: bool) -> None:
    """With `separate` fits, the census also holds the other groups' people, whom this model need not know."""
    census, counts = census_of(options)
    if "shares" in options and not separate:
        raise InputError("[report] shares combines separate fits. Add separate_by, or remove it.")
    if "shares" in options and census is not None:
        raise InputError("[report] shares and census both say how large each group is. Keep one.")
    checks = {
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
