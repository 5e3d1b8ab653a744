"""A survey's table with its unknown outcomes drawn, for multiple imputation."""

import numpy as np
import pandas as pd

from bayessel.errors import InputError
from bayessel.likelihoods.continuous.slots import LOCATION, SCALE
from bayessel.selection.conditional_means import given_status, scores_given_refusal
from bayessel.selection.survey import Survey
from bayessel.terms.formula import response_column


def completed(survey: Survey, coefficients: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Those who refused are drawn given that. Being ignorable says nothing of the outcome."""
    name, unknown = response_column(survey.formulas["outcome"], "outcome"), np.flatnonzero(~survey.tested)
    if not len(unknown):
        raise InputError(f"Column {name!r} is known for everyone, so there is nothing to impute. See predict().")
    eta, refused = survey.equations.eta(coefficients)[:, unknown], survey.seen.asked[unknown]
    table = survey.data.copy()
    if survey.margin is not None:
        scores, values = rng.standard_normal(len(unknown)), survey.seen.outcomes.copy()
        if refused.any():
            scores[refused] = scores_given_refusal(survey, eta[:, refused], rng.random(refused.sum()))
        values[unknown] = survey.margin.quantile(scores, eta[LOCATION], eta[SCALE])
        table[name] = values
        return table
    risks = survey.links[1].probability(eta[1])
    if refused.any():
        risks[refused] = given_status(survey, survey.estimand, eta[:, refused], 0)
    # Each takes the value of someone who was tested, so the column keeps its own words for yes and no.
    rows, (negative, positive) = np.arange(len(table)), (np.argmax(survey.seen.outcomes == own) for own in (0, 1))
    rows[unknown] = np.where(rng.random(len(unknown)) < risks, positive, negative)
    table[name] = table[name].iloc[rows].set_axis(table.index)
    return table
