"""Prevalence when those who refused are some multiple as likely to be positive as tested people like them."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from scipy import sparse

from bayessel.errors import InputError, listing
from bayessel.results.draws import Draws
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit
from bayessel.terms.design import distinct_rows, row_keys

_CELLS = 500_000


def checked_ratios(ratios: object) -> list[float]:
    """The distinct ratios, in ascending order."""
    given = list(ratios) if isinstance(ratios, Iterable) else []
    if not given or not all(isinstance(r, Real) and not isinstance(r, bool) and 0 <= float(r) < np.inf for r in given):
        raise InputError(f"risk_ratios must be a list of numbers from 0 up, such as [1, 1.5, 2, 3], not {ratios!r}.")
    return sorted(set(map(float, given)))


def ratio_draws(imputation: SurveyFit, refused: np.ndarray, ratios: list[float], by: By) -> list[Draws]:
    """Each group's prevalence at each ratio, which multiplies the risk of the rows marked `refused`, up to one."""
    survey, beta = imputation.model.specification, imputation.coefficients
    codes, labels = survey.groups(by)
    totals = np.bincount(codes, survey.weights, len(labels))
    if (totals == 0).any():
        raise InputError(f"Every weight is zero in {listing(labels[totals == 0])}. Remove those rows.")
    first, kind = distinct_rows(row_keys(survey.outcome.design))
    design, shape = survey.outcome.design.take(first), (len(labels), len(first))
    others, refusers = (
        sparse.csr_array(((survey.weights / totals[codes])[rows], (codes[rows], kind[rows])), shape=shape)
        for rows in (~refused, refused)
    )
    stacked, size = beta.stacked()[:, survey.outcome.span], max(_CELLS // len(first), 8)
    found = np.empty((len(ratios), len(stacked), len(labels)))
    for at in range(0, len(stacked), size):
        risk = survey.link.probability(design.predict(np.ascontiguousarray(stacked[at : at + size].T)))
        rest = others @ risk
        for i, ratio in enumerate(ratios):
            found[i, at : at + size] = (rest + refusers @ np.minimum(ratio * risk, 1)).T
    return [beta.like(values, labels) for values in found]
