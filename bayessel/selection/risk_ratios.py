"""Prevalence when those who refused are some multiple as likely to be positive as tested people like them."""

from collections.abc import Iterable
from numbers import Real

import numpy as np

from bayessel.errors import InputError
from bayessel.results.draws import Draws
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit


def checked_ratios(ratios: object) -> list[float]:
    """The distinct ratios, in ascending order."""
    given = list(ratios) if isinstance(ratios, Iterable) else []
    if not given or not all(isinstance(r, Real) and not isinstance(r, bool) and 0 <= float(r) < np.inf for r in given):
        raise InputError(f"risk_ratios must be a list of numbers from 0 up, such as [1, 1.5, 2, 3], not {ratios!r}.")
    return sorted(set(map(float, given)))


def ratio_draws(imputation: SurveyFit, refused: np.ndarray, ratios: list[float], by: By) -> list[Draws]:
    """Each group's prevalence at each ratio, which multiplies the risk of the rows marked `refused`, up to one."""
    return imputation.from_records.at_risk_ratios(by, refused, ratios)
