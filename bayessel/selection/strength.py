"""How far each instrument moves consent, read from a fit's draws without refitting."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessel.model.equations import LatentTerm
from bayessel.selection.base import SurveyFit
from bayessel.selection.survey import Survey
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric
from bayessel.terms.smooths import Smooth

#: A factor with this many levels is taken for a list of interviewers, even without a ridge penalty.
_MANY_LEVELS = 15
#: An instrument moves consent when chance would give its effects less often than this.
_CHANCE = 0.01


@dataclass(frozen=True)
class Strength:
    """One instrument. `variance` is that of its effect on the selection predictor, over the people who were asked."""

    column: str
    like_interviewer: bool
    variance: float
    p_value: float

    @property
    def moves_consent(self) -> bool:
        return self.p_value < _CHANCE


def term_columns(term: Parametric | Smooth) -> set[str]:
    """The columns that a term reads."""
    by = [term.by] if isinstance(term, Smooth) and term.by else []
    return {name for text in (*term.variables, *by) for name in parse_variable(text).names()}


def selection_terms(survey: Survey, column: str) -> list[LatentTerm]:
    """The selection equation's terms that read this column."""
    return [
        p for p in survey.equations.terms if p.equation.name == survey.words.equation and column in term_columns(p.term)
    ]


def effect_on_consent(fit: SurveyFit, column: str) -> np.ndarray:
    """The column's part of the selection predictor, for each person who was asked."""
    survey, estimate = fit.model.specification, fit.coefficient_draws.estimate
    parts = [latent.block.dot(estimate[latent.span]) for latent in selection_terms(survey, column)]
    return np.sum(parts, axis=0)[~survey.ignorable]


def _like_interviewer(term: Parametric | Smooth, column: str) -> bool:
    if isinstance(term, Smooth):
        return any(column in margin.nodes[0].names() for margin in term.ridges)
    return len(term.variables) == 1 and len(term.levels[0] or ()) >= _MANY_LEVELS


def _wald(fit: SurveyFit, latent: LatentTerm) -> tuple[float, float]:
    """A term's Wald statistic and effective degrees of freedom. Penalised columns are taken as independent."""
    beta, estimate = fit.coefficient_draws.values, fit.coefficient_draws.estimate
    free = slice(latent.span.start, latent.penalised.start)
    statistic, df = 0.0, float(latent.term.free)
    if latent.term.free:
        covariance = np.atleast_2d(np.cov(beta[:, free].T))
        statistic = float(estimate[free] @ np.linalg.lstsq(covariance, estimate[free])[0])
    if isinstance(latent.term, Smooth):
        smooth = fit.model.specification.equations.penalty_index[latent.penalised.start]
        variances = np.maximum(beta[:, latent.penalised].var(axis=0), 1e-300)
        statistic += float(np.sum(estimate[latent.penalised] ** 2 / variances))
        df += max(float(np.sum(1 - variances / np.mean(fit.sds[:, smooth] ** 2))), 0.0)
    return statistic, df


def strengths(fit: SurveyFit) -> list[Strength]:
    """Each of the model's instruments."""
    survey, found = fit.model.specification, []
    for column in survey.instruments:
        terms = selection_terms(survey, column)
        statistic, df = np.sum([_wald(fit, latent) for latent in terms], axis=0)
        # Places differ in risk, so an area or a cluster is no interviewer, whatever its penalty.
        like = column not in (survey.area, survey.cluster) and any(
            _like_interviewer(latent.term, column) for latent in terms
        )
        p_value = float(special.chdtrc(max(df, 1.0), statistic))
        found.append(Strength(column, like, float(effect_on_consent(fit, column).var()), p_value))
    return found
