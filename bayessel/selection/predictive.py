"""Predictive checks: the survey's rates beside those of surveys simulated from the fit."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.results.predictive import compared, spacing
from bayessel.results.questions import By
from bayessel.results.risk_sums import risks
from bayessel.selection.base import SurveyFit
from bayessel.selection.continuous import continuous_check
from bayessel.selection.survey import Survey

#: Beyond this predictor, a correlation of 0.995, the Gaussian copula's small cells need slow quadrature.
_STEEP = 3.0


def _rates(codes: np.ndarray, sizes: np.ndarray, untested: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Consent, then positivity, shape (2, groups), from the positions of those untested and of those positive."""
    count = sizes - np.bincount(codes[untested], minlength=len(sizes))
    cases = np.bincount(codes[positive], minlength=len(sizes))
    return np.array([count / sizes, cases / np.where(count > 0, count, np.nan)])


def _tested_positive(survey: Survey, eta: np.ndarray, draw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Who is simulated to be positive, among those whose uniform `draw` is low enough for them to be tested."""
    positive = draw < risks(survey.links[1], eta[1])
    if survey.copula is None:
        return positive
    code = survey.copula.family.code
    steep = (np.abs(eta[2]) > _STEEP) & (code == "N")
    # Nobody is more likely to be tested and positive than to be positive, so most people need no copula.
    if len(possible := np.flatnonzero(positive & ~steep)):
        rest = eta.take(possible, axis=1)
        rest[2] = rest[2] if code == "F" else np.clip(rest[2], -30, 30)
        cell = log_cell(survey.copula, survey.link_names, rest, (1, 1))[0]
        positive[possible] = draw[possible] < np.exp(cell)
    if steep.any():
        rho = np.tanh(eta[2, steep])
        latent = rho * special.ndtri(draw[steep]) + np.sqrt(1 - rho**2) * rng.standard_normal(len(rho))
        positive[steep] = special.ndtr(latent) < survey.links[1].probability(eta[1, steep])
    return positive


def _repeats(fit: SurveyFit, among: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each simulated survey of the rows `among`, the positions of those untested and of those tested positive."""
    rng, draws = np.random.default_rng([fit.seed, 2]), fit.coefficient_draws.values
    every = spacing(len(draws), among.sum())
    for own, rows in fit.components():
        for eta in own.etas(draws[rows[rows % every == 0]], np.flatnonzero(among)):
            draw = rng.random(len(eta[0]))
            tested = draw < risks(own.links[0], eta[0]) if own.copula else own.tested
            yield np.flatnonzero(~tested), np.flatnonzero(_tested_positive(own, eta, draw, rng) & tested)


def predictive_checks(fit: SurveyFit, groupings: Sequence[By], prob: float) -> list[pd.DataFrame]:
    """A table for each grouping, all from the same simulated surveys."""
    survey = fit.model.specification
    if survey.margin is not None:
        return [continuous_check(fit, by, prob) for by in groupings]
    # Ignorable people are no part of what is modelled, and may have no interviewer.
    among = ~survey.ignorable if survey.copula else np.ones(len(survey.tested), dtype=bool)
    groups = [survey.groups(fit.model.area if by is None else by, survey.data[among]) for by in groupings]
    counted = [(codes, np.bincount(codes)) for codes, _ in groups]
    repeats = [[_rates(*own, *repeat) for own in counted] for repeat in _repeats(fit, among)]
    tested, tables = survey.tested[among], []
    for (codes, sizes), (_, labels), rates in zip(counted, groups, zip(*repeats, strict=True), strict=True):
        observed = _rates(codes, sizes, np.flatnonzero(~tested), np.flatnonzero(survey.positive[among]))
        counts, simulated = (sizes, np.bincount(codes, tested)), np.array(rates)
        measures = {
            measure: compared(counts[i], observed[i], simulated[:, i], prob).set_axis(labels)
            for i, measure in list(enumerate(("consent", "positivity")))[0 if survey.copula else 1 :]
        }
        tables.append(pd.concat(measures, names=["measure"]))
    return tables
