"""Figures for regression to the mean. None shows an individual record."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from bayessel.report.plots import BLUE, GREY, ORANGE, Target, as_percent, legend, panels, plain
from bayessel.results.contrasts import label_texts
from bayessel.rtm.normal_likelihood import Pairs

_LEAST_IN_BIN = 5
#: Within the palette, the dark colours first. Orange comes last, as it stands for no study.
_ARM_COLOURS = (1, 3, 9, 5, 11, 0, 2, 8, 4, 10, 6, 7)


def _by_panel(table: pd.DataFrame) -> pd.DataFrame:
    titles = label_texts(table.index.droplevel("visit"))
    return table.set_axis(pd.MultiIndex.from_arrays([titles, table.index.get_level_values("visit")]))


def visits(
    observed: pd.DataFrame,
    imputed: pd.DataFrame | None,
    paths: Mapping[str, pd.DataFrame],
    prob: float,
    start: int,
    ax: Target = None,
) -> Figure:
    """A panel for each outcome in each arm. The tables are indexed by those, and then by visit."""
    kinds = len(observed.index.unique("outcome"))
    observed, imputed = _by_panel(observed), None if imputed is None else _by_panel(imputed)
    paths, outcomes = {name: _by_panel(table) for name, table in paths.items()}, observed.index.unique(0)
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
        if start:
            axis.axvspan(0, start, color="#f1f1f1", zorder=0, label="Run-in")
        every = -(-len(at) // 12)
        axis.set_xticks(at[::every], [plain(visit) for visit in seen.index[::every]])
        axis.set(title=plain(outcome), xlabel="Visit", ylabel="Prevalence")
        as_percent(axis.yaxis)
        # The arms of one outcome have one scale.
        if (first := axes[axes.index(axis) % kinds]) is not axis:
            axis.sharey(first)
            first.autoscale_view()
    legend(axes, ax, 2)
    return figure


def _binned(data: Pairs, rows: np.ndarray) -> np.ndarray:
    """The means of before and after, a row a group."""
    count = min(len(rows) // _LEAST_IN_BIN, 10)
    groups = np.array_split(rows[np.argsort(data.before[rows])], count) if count else []
    return np.reshape([(data.before[group].mean(), data.after[group].mean()) for group in groups], (-1, 2))


def pairs(
    data: Pairs,
    names: tuple[str, str],
    threshold: float,
    mu: float,
    rho: float,
    lines: Mapping[str, tuple[float, float]],
    ax: Target = None,
) -> Figure:
    """Means of after against before in up to ten groups of the untreated and of each arm, and the model's lines.

    `lines` has each arm's slope and shift, under its title.
    """
    figure, (axis,) = panels(1, size=(6.4, 4.4), ax=ax)
    followed = ~np.isnan(data.after)
    groups = [~data.treated, *(data.treated & (data.arm == i) for i in range(len(lines)))]
    means = [_binned(data, np.flatnonzero(followed & rows)) for rows in groups]
    before, colours = (
        np.vstack(means)[:, 0],
        [BLUE] if len(lines) == 1 else list(map(colormaps["Paired"], _ARM_COLOURS)),
    )
    centre = data.before[data.treated].mean()
    treated = np.array([threshold, max([2 * centre - threshold, *before], key=lambda b: b * (centre - threshold))])
    span = np.array([min(mu, *treated, *before), max(mu, *treated, *before)])
    axis.plot(span, span, ":", color=GREY, label="No change")
    axis.plot(span, mu + rho * (span - mu), "--", color=ORANGE, label="Without the study")
    for (title, (slope, shift)), colour, own in zip(lines.items(), colours, means[1:], strict=False):
        axis.plot(treated, mu + slope * (treated - mu) + shift, color=colour, label=plain(title))
        axis.scatter(own[:, 0], own[:, 1], color=colour if len(lines) > 1 else "black", s=22, zorder=3)
    axis.scatter(means[0][:, 0], means[0][:, 1], color="black", s=22, zorder=3, label="Observed, in groups")
    axis.axvline(threshold, color=GREY, linewidth=0.8, label="Threshold")
    axis.set(xlabel=plain(names[0]), ylabel=f"Mean {plain(names[1])}")
    axis.legend(frameon=False)
    return figure
