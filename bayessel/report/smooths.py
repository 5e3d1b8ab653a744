"""A panel for each smooth term."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayessel.errors import InputError, suggestion
from bayessel.report.plots import BLUE, GREY, ORANGE, Target, panels, plain
from bayessel.results.draws import Draws
from bayessel.terms import variables
from bayessel.terms.formula import parse_variable
from bayessel.terms.smooths import Smooth


@dataclass(frozen=True, eq=False)
class FittedSmooth:
    """A smooth term, the draws of its own coefficients, and the rows that informed it."""

    term: Smooth
    coefficients: Draws
    rows: pd.DataFrame
    edf: float

    @classmethod
    def among(cls, term: Smooth, span: slice, every: Draws, rows: pd.DataFrame, edf: np.ndarray) -> "FittedSmooth":
        """From draws and degrees of freedom of all a model's coefficients, of which the term has `span`."""
        return cls(term, every.like(every.stacked()[:, span], every.labels[span]), rows, float(edf[span].sum()))


def _effect(smooth: FittedSmooth, basis: np.ndarray | None, prob: float) -> pd.DataFrame:
    stacked = smooth.coefficients.stacked() / smooth.term.by_size
    values = stacked if basis is None else stacked @ basis.T
    return smooth.coefficients.like(values, pd.RangeIndex(values.shape[1])).table(prob)


def _panel(axis: Axes, smooth: FittedSmooth, colour: str, prob: float) -> None:
    term, rows = smooth.term, smooth.rows
    axis.set_xlabel(plain(term.variables[0].strip("`")))
    if term.spline is None:
        effect = _effect(smooth, term.table, prob).set_axis(term.levels).sort_values("estimate")
        at, named = np.arange(len(effect)), len(effect) <= 15
        axis.vlines(at, effect["lower"], effect["upper"], color=colour, alpha=0.4, linewidth=min(2, 150 / len(at)))
        axis.plot(at, effect["estimate"], ".", color=colour, markersize=6 if named else 2)
        axis.set_xticks(
            at if named else [], map(plain, effect.index) if named else [], rotation=60, ha="right", fontsize=7
        )
        axis.axhline(0, color=GREY, linewidth=0.6)
        return
    values = [variables.numeric_values(parse_variable(text), rows, "plot") for text in term.variables]
    grids = [np.linspace(x.min(), x.max(), 120 if len(values) == 1 else 40) for x in values]
    effect = _effect(smooth, term.spline(np.column_stack([g.ravel() for g in np.meshgrid(*grids)])), prob)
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


def smooth_plots(
    known: Mapping[str, FittedSmooth], terms: Sequence[str] | str | None, at_mode: bool, prob: float, ax: Target
) -> Figure:
    names = list(known) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        if name not in known:
            raise InputError(f"plot_smooths: the model has no smooth {name!r}. {suggestion(name, known)}")
    if not names:
        raise InputError("plot_smooths: there is no smooth term to plot. See summary() for the coefficients.")
    figure, axes = panels(len(names), 3, (3.6, 2.9), ax)
    for axis, name in zip(axes, names, strict=True):
        _panel(axis, known[name], ORANGE if at_mode else BLUE, prob)
        axis.set_title(f"{plain(name)}, edf {known[name].edf:.1f}", fontsize=10)
    if ax is None:
        figure.supylabel("Effect on the predictor", fontsize=10)
    elif not axes[0].get_ylabel():
        axes[0].set_ylabel("Effect on the predictor")
    return figure
