"""Figures for regression to the mean. None shows an individual record."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessel.report.plots import BLUE, GREY, ORANGE, Target, as_percent, legend, panels, plain
from bayessel.rtm.normal_likelihood import Pairs

_LEAST_IN_BIN = 5


def visits(
    observed: pd.DataFrame,
    imputed: pd.DataFrame | None,
    paths: Mapping[str, pd.DataFrame],
    prob: float,
    ax: Target = None,
) -> Figure:
    """A panel for each outcome. The tables are indexed by outcome and visit."""
    outcomes = observed.index.unique("outcome")
    figure, axes = panels(len(outcomes), size=(4.6 if len(outcomes) > 1 else 6.4, 3.8), ax=ax)
    for outcome, axis in zip(outcomes, axes, strict=True):
        seen = observed.loc[outcome]
        at = np.arange(len(seen))
        for name, label, colour, style in (("no_study", "Without", ORANGE, "--"), ("fitted", "With", BLUE, "-")):
            path = paths[name].loc[outcome]
            axis.fill_between(at, path["lower"], path["upper"], color=colour, alpha=0.15, linewidth=0)
            axis.plot(at, path["estimate"], style, color=colour, label=f"{label} the study ({100 * prob:g}% band)")
        axis.scatter(at, seen["observed"], color="black", s=22, zorder=4, label="Observed")
        if imputed is not None:
            whole, label = imputed.loc[outcome, "estimate"], "With missing values imputed"
            axis.scatter(at, whole, label=label, facecolors="none", edgecolors=GREY, s=70, zorder=3)
        every = -(-len(at) // 12)
        axis.set_xticks(at[::every], [plain(visit) for visit in seen.index[::every]])
        axis.set(title=plain(outcome), xlabel="Visit", ylabel="Prevalence")
        as_percent(axis.yaxis)
    legend(axes, ax, 2)
    return figure


def pairs(
    data: Pairs,
    names: tuple[str, str],
    threshold: float,
    mu: float,
    rho: float,
    slope: float,
    shift: float,
    ax: Target = None,
) -> Figure:
    """Means of after against before in up to ten groups on each side of the threshold, and the model's lines."""
    figure, (axis,) = panels(1, size=(6.4, 4.4), ax=ax)
    followed = ~np.isnan(data.after)
    means = []
    for rows in (np.flatnonzero(followed & data.treated), np.flatnonzero(followed & ~data.treated)):
        if len(rows) >= _LEAST_IN_BIN:
            groups = np.array_split(rows[np.argsort(data.before[rows])], min(len(rows) // _LEAST_IN_BIN, 10))
            means += [(data.before[group].mean(), data.after[group].mean()) for group in groups]
    before, after = np.array(means).reshape(-1, 2).T
    centre = data.before[data.treated].mean()
    treated = np.array([threshold, max([2 * centre - threshold, *before], key=lambda b: b * (centre - threshold))])
    span = np.array([min(mu, *treated, *before), max(mu, *treated, *before)])
    axis.plot(span, span, ":", color=GREY, label="No change")
    axis.plot(span, mu + rho * (span - mu), "--", color=ORANGE, label="Without the study")
    axis.plot(treated, mu + slope * (treated - mu) + shift, color=BLUE, label="With the study")
    axis.scatter(before, after, color="black", s=22, zorder=3, label="Observed, in groups")
    axis.axvline(threshold, color=GREY, linewidth=0.8, label="Threshold")
    axis.set(xlabel=plain(names[0]), ylabel=f"Mean {plain(names[1])}")
    axis.legend(frameon=False)
    return figure
