"""Whom a survey's estimates are for, in a comparison of engines."""

from collections.abc import Hashable, Mapping

import pandas as pd

from bayessel.report.scope import Options, additive_scope, prediction_tables
from bayessel.results.area_fit import sizes_by_label
from bayessel.selection.base import SurveyFit
from bayessel.selection.report.estimator import SurveyEstimator


def estimator(fits: Mapping[Hashable, SurveyFit], options: Options, separate_by: str | None) -> SurveyEstimator:
    """What answers the report's questions from one engine's fits, which are by the values of `separate_by`."""
    models, levels = [fit.model.specification for fit in fits.values()], list(fits) if separate_by else []
    scope = additive_scope(models, options, separate_by)
    shares = sizes_by_label(options["shares"], pd.Index(levels), people=False) if "shares" in options else None
    tables = prediction_tables(models, scope, separate_by)
    return SurveyEstimator(list(fits.values()), scope, tables, levels, shares, options=options, imputations=())
