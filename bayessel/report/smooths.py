"""A panel for each smooth term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayessel.additive.algebra import positive
from bayessel.additive.equations import Placed
from bayessel.engines.base import PenalisedMode
from bayessel.errors import InputError, suggestion
from bayessel.report.plots import BLUE, GREY, ORANGE, Plot, panels, plain
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.draws import Draws
from bayessel.terms import variables
from bayessel.terms.formula import parse_variable
from bayessel.terms.smooths import Smooth


def _coefficient_edf(fit: AdditiveFit[Any]) -> np.ndarray:
    """For a posterior: at the mean coefficients and the median standard deviations."""
    if isinstance(fit.result, PenalisedMode):
        return fit.result.coefficient_edf
    likelihood = fit.model.specification.likelihood
    penalty = likelihood.equations.penalty(np.median(fit.sds, axis=0) ** -2)
    information = likelihood.information(likelihood.derivatives(fit.coefficients.estimate))
    return np.clip(1 - np.diag(np.linalg.inv(positive(information + np.diag(penalty)))) * penalty, 0, 1)


def _effect(fit: AdditiveFit[Any], placed: Placed, basis: np.ndarray | None, prob: float) -> pd.DataFrame:
    assert isinstance(placed.term, Smooth)
    stacked = fit.coefficients.stacked()[:, placed.span] / placed.term.by_size
    values = stacked if basis is None else stacked @ basis.T
    effect: Draws = fit.coefficients.like(values, pd.RangeIndex(values.shape[1]))
    return effect.table(prob)


def _panel(axis: Axes, fit: AdditiveFit[Any], placed: Placed, prob: float) -> None:
    term, colour = placed.term, ORANGE if fit.method == "map" else BLUE
    assert isinstance(term, Smooth)
    axis.set_xlabel(plain(term.variables[0].strip("`")))
    if term.spline is None:
        effect = _effect(fit, placed, term.table, prob).set_axis(term.levels).sort_values("estimate")
        at, named = np.arange(len(effect)), len(effect) <= 15
        axis.vlines(at, effect["lower"], effect["upper"], color=colour, alpha=0.4, linewidth=min(2, 150 / len(at)))
        axis.plot(at, effect["estimate"], ".", color=colour, markersize=6 if named else 2)
        axis.set_xticks(
            at if named else [], map(plain, effect.index) if named else [], rotation=60, ha="right", fontsize=7
        )
        axis.axhline(0, color=GREY, linewidth=0.6)
        return
    rows = fit.model.specification.data[placed.equation.role.informing]
    values = [variables.numeric_values(parse_variable(text), rows, "plot") for text in term.variables]
    grids = [np.linspace(x.min(), x.max(), 120 if len(values) == 1 else 40) for x in values]
    effect = _effect(fit, placed, term.spline(np.column_stack([g.ravel() for g in np.meshgrid(*grids)])), prob)
    if len(values) == 2:
        surface = axis.contourf(*grids, effect["estimate"].to_numpy().reshape(40, 40), 10, cmap="RdBu_r")
        axis.figure.colorbar(surface, ax=axis)
        axis.contour(*grids, effect["sd"].to_numpy().reshape(40, 40), 4, colors=GREY, linewidths=0.5).clabel(fontsize=6)
        axis.set_ylabel(f"{plain(term.variables[1].strip('`'))} (lines: sd)")
        return
    axis.fill_between(grids[0], effect["lower"], effect["upper"], color=colour, alpha=0.2, linewidth=0)
    axis.plot(grids[0], effect["estimate"], color=colour)
    rug = np.unique(np.quantile(values[0], np.linspace(0, 1, 300), method="nearest"))
    axis.vlines(rug, 0, 0.03, transform=axis.get_xaxis_transform(), color=GREY, linewidth=0.4)
    axis.axhline(0, color=GREY, linewidth=0.6)


def smooth_plots(fit: AdditiveFit[Any], terms: Sequence[str] | str | None, prob: float) -> Plot:
    known = {placed.name: placed for placed in fit.model.specification.equations.smooths}
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        if name not in known:
            raise InputError(f"plot_smooths: the model has no smooth {name!r}. {suggestion(name, known)}")
    if not names:
        raise InputError("plot_smooths: there is no smooth term to plot. See summary() for the coefficients.")
    figure, axes = panels(len(names), 3, (3.6, 2.9))
    edf = _coefficient_edf(fit)
    for axis, name in zip(axes, names, strict=True):
        _panel(axis, fit, known[name], prob)
        axis.set_title(f"{plain(name)}, edf {edf[known[name].span].sum():.1f}", fontsize=10)
    figure.supylabel("Effect on the predictor", fontsize=10)
    return figure
