"""What a continuous outcome adds to a survey's fit: its scale in the summary, and its own predictive check."""

import numpy as np
import pandas as pd

from bayessel.results.draws import Draws
from bayessel.results.predictive import Measure, check_table, group_means, spacing
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit
from bayessel.terms.parametric import INTERCEPT


def scale_rows(fit: SurveyFit) -> list[Draws]:
    """The summary's row `sigma`, where one scale serves everyone."""
    equations = fit.model.specification.equations
    if (
        "scale" not in equations
        or (scale := equations["scale"]).predictor.column_names != [INTERCEPT]
        or scale.predictor.offsets
    ):
        return []
    beta = fit.coefficient_draws
    return [beta.like(np.exp(beta.stacked()[:, scale.span]), pd.Index(["sigma"]))]


def continuous_check(fit: SurveyFit, by: By, prob: float) -> pd.DataFrame:
    """Each group's consent, and the mean and sd of those tested."""
    survey, rng, draws = fit.model.specification, np.random.default_rng([fit.seed, 2]), fit.coefficient_draws.values
    used, every = survey.response.used, spacing(len(draws), len(survey.response.used))
    codes, labels = survey.groups(survey.area if by is None else by, survey.data.iloc[used])
    centre = float(np.nanmean(survey.seen.outcomes))

    def moments(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tested = (responses != 0) | (survey.copula is None)
        count, first, second = (np.bincount(codes, tested * (responses - centre) ** i, len(labels)) for i in range(3))
        with np.errstate(divide="ignore", invalid="ignore"):
            return centre + first / count, np.sqrt(np.where(count > 1, second - first**2 / count, np.nan) / (count - 1))

    sizes, share = group_means(codes, labels, np.ones(len(used)))
    tested = pd.Series(np.bincount(codes, survey.tested[used], len(labels)), labels)
    measures: dict[str, Measure[np.ndarray]] = (
        {"consent": (sizes, lambda own: share(own != 0))} if survey.copula else {}
    )
    measures |= {"mean": (tested, lambda own: moments(own)[0]), "sd": (tested, lambda own: moments(own)[1])}
    repeats = (
        own.response.simulate(eta, rng)
        for own, rows in fit.components()
        for eta in own.etas(draws[rows[rows % every == 0]], used)
    )
    return check_table(measures, survey.response.observed(), repeats, prob)
