"""Predictive checks: the survey's rates beside those of surveys simulated from the fit."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayessel.errors import tail
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.results.questions import By
from bayessel.results.risk_sums import risks
from bayessel.selection.base import SurveyFit
from bayessel.selection.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

#: A large survey is repeated fewer times, to keep to this many simulated people.
_REPEATS, _FEWEST_REPEATS, _PEOPLE = 1000, 400, 40_000_000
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
        cell = log_cell(survey.copula, survey.link_names, rest, survey.events[-1])[0]
        positive[possible] = draw[possible] < np.exp(cell)
    if steep.any():
        rho = np.tanh(eta[2, steep])
        latent = rho * special.ndtri(draw[steep]) + np.sqrt(1 - rho**2) * rng.standard_normal(len(rho))
        positive[steep] = special.ndtr(latent) < survey.links[1].probability(eta[1, steep])
    return positive


def _repeats(fit: SurveyFit, among: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each simulated survey of the rows `among`, the positions of those untested and of those tested positive."""
    rng, draws = np.random.default_rng([fit.seed, 2]), fit.coefficients.values
    every = -(-len(draws) // int(np.clip(_PEOPLE // among.sum(), _FEWEST_REPEATS, _REPEATS)))
    for own, rows in fit.components():
        for eta in own.etas(draws[rows[rows % every == 0]], np.flatnonzero(among)):
            draw = rng.random(len(eta[0]))
            tested = draw < risks(own.links[0], eta[0]) if own.copula else own.tested
            yield np.flatnonzero(~tested), np.flatnonzero(_tested_positive(own, eta, draw, rng) & tested)


def predictive_checks(fit: SurveyFit, groupings: Sequence[By], prob: float) -> list[pd.DataFrame]:
    """A table for each grouping, all from the same simulated surveys."""
    survey, quantiles = fit.model.specification, [tail(prob), 1 - tail(prob)]
    # Ignorable people are no part of what is modelled, and may have no interviewer.
    among = ~survey.ignorable if survey.copula else np.ones(len(survey.codes), dtype=bool)
    groups = [survey.groups(fit.model.area if by is None else by, survey.data[among]) for by in groupings]
    counted = [(codes, np.bincount(codes)) for codes, _ in groups]
    repeats = [[_rates(*own, *repeat) for own in counted] for repeat in _repeats(fit, among)]
    tested, tables = survey.tested[among], []
    for (codes, sizes), (_, labels), rates in zip(counted, groups, zip(*repeats, strict=True), strict=True):
        observed = _rates(codes, sizes, np.flatnonzero(~tested), np.flatnonzero(survey.positive[among]))
        counts, simulated = (sizes, np.bincount(codes, tested)), np.array(rates)
        measures = {
            measure: _compared(counts[i], observed[i], pd.DataFrame(simulated[:, i]), quantiles).set_axis(labels)
            for i, measure in list(enumerate(("consent", "positivity")))[0 if survey.copula else 1 :]
        }
        tables.append(pd.concat(measures, names=["measure"]))
    return tables


def _compared(sizes: np.ndarray, observed: np.ndarray, rates: pd.DataFrame, quantiles: list[float]) -> pd.DataFrame:
    """Each group's observed rate beside its simulated ones, which are a column of `rates`."""
    below = ((rates < observed).sum() + 0.5 * (rates == observed).sum() + 0.5) / (rates.count() + 1)
    lower, upper = rates.quantile(quantiles).to_numpy()
    p_value = np.where(np.isnan(observed), np.nan, 2 * np.minimum(below, 1 - below))
    found = {"n": sizes.astype(int), "observed": observed, "estimate": rates.mean(), "sd": rates.std()}
    return pd.DataFrame(found | {"lower": lower, "upper": upper, "p_value": p_value})


def predictive_plot(table: pd.DataFrame, ax: "Target" = None) -> "Figure":
    from bayessel.report.plots import BLUE, GREY, ORANGE, as_percent, legend, panels, plain

    measures = table.index.unique("measure")
    figure, axes = panels(len(measures), ax=ax)
    for axis, measure in zip(axes, measures, strict=True):
        part = table.loc[measure].sort_values("estimate")
        at, outside = np.arange(len(part)), (part["observed"] < part["lower"]) | (part["observed"] > part["upper"])
        axis.vlines(
            at,
            part["lower"],
            part["upper"],
            color=BLUE,
            alpha=0.35,
            linewidth=min(6, 200 / len(part)),
            label="Predicted",
        )
        axis.scatter(at, part["observed"], s=10, c=np.where(outside, ORANGE, GREY), zorder=3, label="Observed")
        named = len(part) <= 15
        axis.set_xticks(
            at if named else [], map(plain, part.index) if named else [], rotation=60, ha="right", fontsize=8
        )
        title = f"{measure.capitalize()}: {outside.sum()} of {len(part)} outside"
        axis.set(title=title, xlabel=plain(", ".join(str(name or "") for name in part.index.names)))
        as_percent(axis.yaxis)
    legend(axes, ax, 2)
    return figure


def predictive_check(fit: SurveyFit, /, by: By = None, *, prob: float = 0.95) -> pd.DataFrame:
    """Consent and positivity in each group, beside what the fit predicts for a repeat of the survey.

    Parameters
    ----------
    by : str or list of str, optional
        The columns to group by. The default is the model's areas.
    prob : float
        The probability that each predicted range holds.

    Returns
    -------
    DataFrame
        Its `p_value` is the two-sided chance of a rate at least as far out as the one observed.
    """
    fit.warn_if_extended("predictive_check()")
    return predictive_checks(fit, [by], prob)[0]


def plot_predictive_check(fit: SurveyFit, /, by: By = None, *, ax: "Target" = None) -> "Figure":
    """`predictive_check` as a plot.

    Parameters
    ----------
    by : str or list of str, optional
        The columns to group by. The default is the model's areas.
    ax : Axes or list of Axes, optional
        Where to draw, with one for each panel.
    """
    return predictive_plot(predictive_check(fit, by), ax)
