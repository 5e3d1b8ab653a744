"""Predictive checks: the survey's rates beside those of surveys simulated from the fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayessel.copulas.cells import log_cell
from bayessel.errors import tail
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.questions import By
from bayessel.selection.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

_REPEATS = 1000
#: Beyond this predictor, a correlation of 0.995, the Gaussian copula's small cells need slow quadrature.
_STEEP = 3.0


def _rates(codes: np.ndarray, tested: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Consent, then positivity, shape (2, groups)."""
    count = np.bincount(codes, tested)
    return np.array([count / np.bincount(codes), np.bincount(codes, positive) / np.where(count > 0, count, np.nan)])


def _tested_positive(survey: Survey, eta: np.ndarray, draw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Who is simulated to be positive, among those whose uniform `draw` is low enough for them to be tested."""
    code = survey.copula.family.code if survey.copula else None
    steep = (np.abs(eta[2]) > _STEEP) & (code == "N")
    positive = np.empty(len(draw), dtype=bool)
    if steep.any():
        rho = np.tanh(eta[2, steep])
        latent = rho * special.ndtri(draw[steep]) + np.sqrt(1 - rho**2) * rng.standard_normal(len(rho))
        positive[steep] = special.ndtr(latent) < survey.links[1].probability(eta[1, steep])
    if not steep.all():
        rest = eta[:, ~steep]
        rest[2] = rest[2] if code in (None, "F") else np.clip(rest[2], -30, 30)
        positive[~steep] = draw[~steep] < np.exp(log_cell(survey.copula, survey.link_names, rest, survey.events[-1])[0])
    return positive


def predictive_check(fit: AdditiveFit[Survey], by: By, prob: float) -> pd.DataFrame:
    survey, rng = fit.model.specification, np.random.default_rng([fit.seed, 2])
    # Ignorable people are no part of what is modelled, and may have no interviewer.
    among = ~survey.ignorable if survey.copula else np.ones(len(survey.codes), dtype=bool)
    codes, labels = survey.groups(fit.model.area if by is None else by, survey.data[among])
    every = -(-len(fit.coefficients.values) // _REPEATS)
    quantiles, repeats = [tail(prob), 1 - tail(prob)], []
    for own, rows in fit.components():
        for everyone in own.etas(fit.coefficients.values[rows[rows % every == 0]]):
            eta, draw = everyone[:, among], rng.random(len(codes))
            tested = draw < own.links[0].probability(eta[0]) if own.copula else own.tested
            positive = _tested_positive(own, eta, draw, rng)
            repeats.append(_rates(codes, tested, positive & tested))
    observed, sizes = (
        _rates(codes, survey.tested[among], survey.positive[among]),
        [np.bincount(codes), np.bincount(codes, survey.tested[among])],
    )
    tables = {}
    for i, measure in list(enumerate(("consent", "positivity")))[0 if survey.copula else 1 :]:
        rates = pd.DataFrame(np.array(repeats)[:, i])
        below = ((rates < observed[i]).sum() + 0.5 * (rates == observed[i]).sum() + 0.5) / (rates.count() + 1)
        lower, upper = rates.quantile(quantiles).to_numpy()
        p_value = np.where(np.isnan(observed[i]), np.nan, 2 * np.minimum(below, 1 - below))
        found = {"n": sizes[i].astype(int), "observed": observed[i], "estimate": rates.mean(), "sd": rates.std()}
        tables[measure] = pd.DataFrame(found | {"lower": lower, "upper": upper, "p_value": p_value}).set_axis(labels)
    return pd.concat(tables, names=["measure"])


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
