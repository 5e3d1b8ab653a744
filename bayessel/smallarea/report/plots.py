"""Figures from the tables of a small-area fit. `percent` says that its estimates are proportions."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtri

from bayessel.report.area_plots import in_words
from bayessel.report.maps import Layer
from bayessel.report.plots import BLUE, GREY, ORANGE, Target, as_percent, intervals, legend, panels, plain
from bayessel.smallarea.observations import NO_SAMPLE


def layers(table: pd.DataFrame, above: tuple[float, pd.Series] | None, percent: bool) -> list[Layer]:
    """`above` is a threshold, and each area's probability of exceeding it."""
    found = [
        Layer("Estimate", table["estimate"], percent=percent),
        Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples", percent),
    ]
    if above is not None:
        threshold, chance = above
        found.append(Layer(f"Probability above {in_words(threshold, percent)}", chance, "RdBu_r", limits=(0, 1)))
    return found


def caterpillar(estimates: pd.DataFrame, percent: bool, ax: Target = None) -> Figure:
    table = estimates.sort_values("estimate", ascending=False)
    figure, (axis,) = panels(size=(6.4, min(1.4 + 0.19 * len(table), 17) if len(table) <= 80 else 7), ax=ax)
    rows, absent = np.arange(len(table)), (table["flag"] == NO_SAMPLE).to_numpy()
    intervals(axis, table, label="Estimate and 95% interval")
    axis.scatter(table["direct"], rows, s=18 if len(table) <= 80 else 2, marker="x", color=GREY, label="Direct")
    if absent.any():
        predicted = table["estimate"][absent]
        axis.scatter(predicted, rows[absent], s=22, facecolor="white", edgecolor=BLUE, zorder=4, label="No sample")
    if percent:
        as_percent(axis.xaxis)
    legend([axis], ax, 3)
    return figure


def _diagonal(axis: Axes, x: ArrayLike, y: ArrayLike) -> None:
    both = np.append(x, y)
    ends = [np.nanmin(both), np.nanmax(both)]
    axis.plot(ends, ends, color=GREY, linewidth=0.8, zorder=0)


def shrinkage(estimates: pd.DataFrame, percent: bool, ax: Target = None) -> Figure:
    table = estimates[estimates["flag"] != NO_SAMPLE]
    figure, axes = panels(2, size=(4.4, 4.0), ax=ax)
    repaired = table["flag"] != ""
    pairs = (("direct", "estimate", "estimate"), ("direct_sd", "sd", "standard error"))
    for axis, (x, y, what) in zip(axes, pairs, strict=True):
        _diagonal(axis, table[x], table[y])
        axis.scatter(table[x][~repaired], table[y][~repaired], s=18, color=BLUE)
        if repaired.any():
            axis.scatter(table[x][repaired], table[y][repaired], s=22, marker="^", color=ORANGE, label="Repaired")
        axis.set(xlabel=f"Direct {what}", ylabel=f"Smoothed {what}")
        if percent:
            as_percent(axis.xaxis)
            as_percent(axis.yaxis)
    if repaired.any():
        axes[0].legend(frameon=False)
    return figure


def residuals(table: pd.DataFrame, neighbours: tuple[sparse.csr_array, pd.Series] | None, ax: Target = None) -> Figure:
    """`neighbours` is the matrix that averages each area's neighbours, and Moran's test."""
    values = table["standardised"].to_numpy()
    figure, axes = panels(2 if neighbours is None else 3, 3, (3.8, 3.5), ax)
    axes[0].scatter(table["fitted"], values, s=16, color=BLUE)
    axes[0].axhline(0, color=GREY, linewidth=0.8)
    axes[0].set(xlabel="Fitted by the formula, on the model's scale", ylabel="Standardised residual")
    for i in np.argsort(-np.abs(values))[:3]:
        if abs(values[i]) > 2:
            spot = (table["fitted"].iloc[i], values[i])
            axes[0].annotate(plain(table.index[i]), spot, (4, 0), textcoords="offset points", fontsize=8)
    quantiles = ndtri((np.arange(len(values)) + 0.5) / len(values))
    _diagonal(axes[1], quantiles, quantiles)
    axes[1].scatter(quantiles, np.sort(values), s=16, color=BLUE)
    axes[1].set(xlabel="Normal quantile", ylabel="Standardised residual")
    if neighbours is not None:
        means, test = neighbours
        linked = means.sum(axis=1) > 0
        axes[2].scatter(values[linked], (means @ values)[linked], s=16, color=BLUE)
        axes[2].axline((0, 0), slope=test["I"], color=GREY, linewidth=0.8)
        axes[2].set(xlabel="Standardised residual", ylabel="Mean of its neighbours'")
        title = f"Moran's I {test['I']:.2f}; expected {test['expected']:.2f}; p = {test['p_value']:.3f}"
        axes[2].set_title(title, fontsize=9)
    return figure
