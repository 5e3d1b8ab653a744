"""Prevalence when those who refused are some multiple as likely to be positive as tested people like them."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from scipy import sparse

from bayessel.errors import InputError, listing
from bayessel.results.draws import Draws
from bayessel.results.questions import By
from bayessel.results.risk_sums import risk_sums
from bayessel.selection.base import SurveyFit
from bayessel.terms.design import distinct_rows, row_keys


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
    # A risk times a ratio stops at one, which is the ratio times a risk that stops at its reciprocal.
    limits = np.unique([1.0, *(1 / max(ratio, 1.0) for ratio in ratios)])
    shares = sparse.vstack([others, *[refusers] * len(limits)], format="csr")
    ceilings, stacked = np.repeat([1.0, *limits], len(labels)), beta.stacked()[:, survey.outcome.span]
    rest, *capped = np.split(risk_sums(survey.link, design, stacked, shares, ceilings), 1 + len(limits), axis=1)
    return [beta.like(rest + ratio * capped[np.searchsorted(limits, 1 / max(ratio, 1.0))], labels) for ratio in ratios]
