"""A predictive check as a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessel.results.fit import Fit
from bayessel.results.questions import By

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target


def predictive_plot(table: pd.DataFrame, ax: "Target" = None, percent: bool = True) -> "Figure":
    from bayessel.report.plots import BLUE, GREY, ORANGE, as_percent, legend, panels, plain

    measures = table.index.unique("measure")
    figure, axes = panels(len(measures), ax=ax)
    for axis, measure in zip(axes, measures, strict=True):
        part = table.loc[measure]
        # Few groups are named, and keep their own order.
        part = part if (named := len(part) <= 15) else part.sort_values("estimate")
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
        axis.set_xticks(
            at if named else [], map(plain, part.index) if named else [], rotation=60, ha="right", fontsize=8
        )
        title = f"{plain(measure[:1].upper() + measure[1:])}: {outside.sum()} of {len(part)} outside"
        groups = ", ".join(str(name or "") for name in part.index.names)
        axis.set(title=title, xlabel=plain(groups if named else f"Each {groups or 'group'}, in order of prediction"))
        if percent or measure.startswith(("consent", "positivity")):
            as_percent(axis.yaxis)
    legend(axes, ax, 2)
    return figure


def plot_predictive_check(fit: Fit[Any], /, by: By = None, *, ax: "Target" = None) -> "Figure":
    """`predictive_check` as a plot.

    Parameters
    ----------
    by : str or list of str, optional
        As in `predictive_check`.
    ax : Axes or list of Axes, optional
        Where to draw, with one for each panel.
    """
    return predictive_plot(fit.predictive_check(by), ax, fit.is_proportion)
