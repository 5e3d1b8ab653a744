"""A survey's own options under [report], judged against the model so that a slip does not cost a run of the sampler."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError
from bayessel.report.scope import Options, about_key, additive_scope, prediction_tables, text_of
from bayessel.selection.assumptions import copula_codes
from bayessel.selection.base import SurveyModel
from bayessel.selection.instrument import chosen_instrument
from bayessel.selection.report import national
from bayessel.selection.risk_ratios import checked_ratios
from bayessel.selection.sensitivity import checked_threshold, fixed_models
from bayessel.threads import quietly


def check_report(models: Sequence[SurveyModel], options: Options, separate_by: str | None) -> None:
    if "shares" in options and separate_by is None:
        raise InputError("[report] shares combines separate fits. Add separate_by, or remove it.")
    if "shares" in options and "census" in options:
        raise InputError("[report] shares and census both say how large each group is. Keep one.")
    if "shares" in options and separate_by == options.get("time"):
        raise InputError("[report] shares combines the fits, but each is of its own time. Remove it.")
    for model in models:
        _check_own(model, options)
    surveys = [model.specification for model in models]
    scope = additive_scope(surveys, options, separate_by)
    with quietly(BayesselWarning):
        prediction_tables(surveys, scope, separate_by)
    if scope.time not in (None, separate_by) and not all(scope.covers(survey.data).any() for survey in surveys):
        raise InputError(
            f"[report] time: {'one of the separate fits' if separate_by else 'the survey'} has nobody{scope.aged}"
            f"{scope.when}, which the report is for. Leave that time out of the data and any census."
        )
    if national.is_wanted(options):
        if separate_by is not None:
            raise InputError(
                "The table of indicators is from one fit. Remove separate_by, or indicators, calibrate and [cascade]."
            )
        national.plan_for(surveys[0], scope, options)
    with about_key("by"):
        for survey, name in product(surveys, scope.by):
            columns.complete(survey.data, name, "by")


def _check_own(model: SurveyModel, options: Options) -> None:
    survey = model.specification
    checks: dict[str, Callable[[Any], object]] = {
        "official_weight": lambda name: columns.weights(survey.data[survey.tested], text_of(name), "official_weight"),
        "status": lambda name: columns.column(survey.data, text_of(name), "status"),
        "risk_ratios": checked_ratios,
        "threshold": checked_threshold,
    }
    _run_checks(checks, options)
    check_refits(model, options)


def check_refits(model: SurveyModel, options: Options) -> None:
    """The options that ask for other fits of the model."""
    checks: dict[str, Callable[[Any], object]] = {
        "copulas": copula_codes,
        "posterior_copulas": copula_codes,
        "taus": lambda taus: fixed_models(model, taus),
        "instrument": lambda column: chosen_instrument(model, column),
    }
    _run_checks(checks, options)


def _run_checks(checks: dict[str, Callable[[Any], object]], options: Options) -> None:
    for key in [key for key in checks if key in options]:
        with about_key(key), quietly(BayesselWarning):
            checks[key](options[key])
