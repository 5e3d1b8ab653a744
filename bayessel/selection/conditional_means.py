"""What a person's consent, or treatment, says of their outcome. Predictors have the shape (slots, cells)."""

import numpy as np
from scipy import ndimage, special

from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.likelihoods.continuous.slots import DEPENDENCE, LOCATION, SCALE, SELECTION
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import AT_VALUE, Copula
from bayessel.model.continuous_estimands import Mean, Share
from bayessel.model.estimand import Estimand
from bayessel.selection.survey import Survey

#: The outcome's normal scores that a mean is summed over. The step is short enough for a tau of 0.9, and the range is
#: long enough for a log-normal tail.
_SCORES = np.linspace(-7, 9, 54)
#: Means are interpolated in a table with so many values of the selection predictor, the dependence's and the scale's.
#: That leaves errors of about a ten-thousandth of the outcome's sd.
_KNOTS = (129, 49, 17)
_BISECTIONS = 45


def _readable(copula: Copula, dependence: np.ndarray) -> np.ndarray:
    """On a boundary, the mode's draws of the dependence are far wider than any that changes the answer."""
    if copula.family.code == "F":
        return dependence
    return np.clip(dependence, -40 if copula.family.one_sided else -6, 6)


def _chance(copula: Copula, links: tuple[str, str], eta: np.ndarray, status: int, outcome: int) -> np.ndarray:
    eta = np.array([*eta[:2], _readable(copula, eta[DEPENDENCE])])
    logs = [log_cell(copula, links, eta, (status, seen), 1)[0] for seen in (outcome, None)]
    return np.minimum(np.exp(logs[0] - logs[1]), 1.0)


def _mean(survey: Survey, margin: ContinuousMargin, eta: np.ndarray, status: int) -> np.ndarray:
    """The location only moves or multiplies the outcome, so one table over the other predictors serves every cell."""
    copula, unit = survey.joining, survey.joining.family.unit
    places = np.array([eta[SELECTION], np.arcsinh(_readable(copula, eta[DEPENDENCE]) / unit), eta[SCALE]])
    low, span = places.min(axis=1), np.ptp(places, axis=1)
    selection, dependence, scale = (a + b * np.linspace(0, 1, n) for a, b, n in zip(low, span, _KNOTS, strict=True))
    first, third, above = np.meshgrid(selection, unit * np.sinh(dependence), -_SCORES, indexing="ij")
    grid = np.reshape([first, above, third], (3, -1))
    logs = log_cell(copula.turned(), (survey.links[0].name, "probit"), grid, (status, AT_VALUE))[0]
    weights = special.softmax(logs.reshape(first.shape) - _SCORES**2 / 2, axis=2)

    def size(log_scale: np.ndarray) -> np.ndarray:
        return margin.mean(np.zeros(len(log_scale)), log_scale, np) if margin.is_positive else np.exp(log_scale)

    table = weights @ (margin.quantile(_SCORES[:, None], 0.0, scale) / size(scale))
    at = (places - low[:, None]) * ((np.array(_KNOTS) - 1) / np.where(span > 0, span, 1))[:, None]
    found = ndimage.map_coordinates(table, at, order=1, mode="nearest") * size(eta[SCALE])
    return np.exp(eta[LOCATION]) * found if margin.is_positive else eta[LOCATION] + found


def given_status(survey: Survey, estimand: Estimand, eta: np.ndarray, status: int) -> np.ndarray:
    """The estimand in each cell, given a first response of 0 or 1."""
    if isinstance(estimand, Mean):
        return _mean(survey, estimand.margin, eta, status)
    if isinstance(estimand, Share):
        return chance_beyond(survey, estimand.cutoff, estimand.is_above, eta, status)
    return _chance(survey.joining, survey.link_names, eta, status, 1)


def chance_beyond(
    survey: Survey, value: np.ndarray | float, is_above: bool, eta: np.ndarray, status: int
) -> np.ndarray:
    """Of a continuous outcome, given consent or refusal."""
    assert survey.margin is not None
    own = np.array([eta[SELECTION], survey.margin.above(value, eta[LOCATION], eta[SCALE]), eta[DEPENDENCE]])
    return _chance(survey.joining.turned(), (survey.links[0].name, survey.margin.link.name), own, status, int(is_above))


def scores_given_refusal(survey: Survey, eta: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The normal scores of a continuous outcome that leave these shares of refusers above them, by bisection."""
    at, half, links = np.zeros(len(shares)), 16.0, (survey.links[0].name, "probit")
    for _ in range(_BISECTIONS):
        above = _chance(survey.joining.turned(), links, np.array([eta[SELECTION], -at, eta[DEPENDENCE]]), 0, 1)
        at = at + np.where(above > shares, half := half / 2, -half)
    return at
