"""Maps, and the figures that show what a selection estimate rests on."""

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from scipy import special

from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import Copula
from bayessel.report.maps import Layer
from bayessel.report.plots import BLUE, GREY, ORANGE, Target, as_percent, intervals, legend, panels, plain
from bayessel.selection.quantities import Quantity
from bayessel.selection.survey import Survey
from bayessel.selection.words import CONTINUOUS, Words

_RATIO_AXIS = "Risk ratio: refusers over tested people like them"


def selection_layers(
    table: pd.DataFrame, imputed: pd.DataFrame, tau: pd.DataFrame, method: str, learnt: bool, percent: bool
) -> tuple[list[Layer], list[Layer]]:
    """The paper's Figure 1: the panels of prevalence, and the others. Each table has a row an area.

    `learnt` says whether the data decided the correction.
    """
    engine = "mode" if method == "map" else "posterior mean"
    rates = [
        Layer(
            f"{'Corrected for refusal' if learnt else 'With an assumed correction'} ({engine})",
            table["estimate"],
            percent=percent,
        ),
        Layer("Imputation: refusal ignored", imputed["estimate"], percent=percent),
    ]
    others = [Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples", percent)]
    if np.ptp(tau["estimate"].to_numpy()) > 1e-9:
        others.append(Layer("Dependence (Kendall's tau)", tau["estimate"], "RdBu", percent=False, limits=(-1, 1)))
    return rates, others


def copula_contours(survey: Survey, copula: Copula, tau: float, ax: Target = None) -> Figure:
    tau = float(np.clip(tau, 0.95 * copula.tau_range[0], 0.95 * copula.tau_range[1]))
    grid = np.linspace(-3, 3, 161)
    eta = np.array([*(axis.ravel() for axis in np.meshgrid(grid, grid)), np.full(len(grid) ** 2, copula.eta(tau))])
    cell = log_cell(copula.turned() if survey.margin else copula, ("probit", "probit"), eta, (1, 1))
    density = (np.exp(cell[0]) * (cell[5] + cell[1] * cell[2])).reshape(len(grid), -1)
    figure, (axis,) = panels(1, size=(4.8, 4.4), ax=ax)
    # An event happens when its copula variable is low, so the signs are turned to read as propensities.
    axis.contour(
        -grid, -grid, density, density.max() * np.array([0.02, 0.08, 0.2, 0.4, 0.6, 0.85]), colors=BLUE, linewidths=1.2
    )
    second = "Unexplained part of the outcome" if survey.margin else "Unobserved risk"
    axis.set(xlabel=f"Unobserved willingness to be {survey.words.groups[1]}", ylabel=second, aspect="equal")
    axis.set_title(f"{copula} copula, Kendall's tau {tau:.2f}")
    return figure


def _label(axis: Axis, quantity: Quantity) -> str:
    """Format the axis, and give its title."""
    if quantity.is_change:
        axis.set_major_formatter(lambda value, _: f"{100 * value:z.4g}")
    elif quantity.is_proportion:
        as_percent(axis)
    return quantity.heading + ", in percentage points" * quantity.is_change


def assumption_plot(table: pd.DataFrame, bounds: tuple[str, str], quantity: Quantity, ax: Target = None) -> Figure:
    rows = table[~table["note"].str.contains("not converged") & ~table.index.isin(bounds)].dropna(subset="estimate")
    figure, (axis,) = panels(1, size=(7.5, 1.2 + 0.3 * len(rows)), ax=ax)
    if quantity.is_proportion:
        label = "Possible, whatever the refusers' status"
        axis.axvspan(*table.loc[list(bounds), "estimate"], color="#f1f1f1", zorder=0, label=label)
        legend([axis], ax)
    # Only a table of modes has an AIC. A report's table names its one mode.
    mode = rows.index.str.endswith(", mode") | ("aic" in rows)
    colours = np.where(rows.index.str.contains("copula"), np.where(mode, ORANGE, BLUE), GREY)
    intervals(axis, rows, colour=colours.tolist())
    axis.set_xlabel(_label(axis.xaxis, quantity))
    return figure


def sensitivity_plot(
    table: pd.DataFrame, threshold: float | None, crossings: pd.Series | None, quantity: Quantity, ax: Target = None
) -> Figure:
    from matplotlib import colormaps

    curves = {group: part.droplevel(0) for group, part in table.groupby(level=0, sort=False)}
    nation, by_tau = curves.pop("all"), table.index.names[1] == "tau"
    figure, axes = panels(2 if curves else 1, size=(5.0, 3.8), ax=ax)
    axes[0].fill_between(nation.index, nation["lower"], nation["upper"], color=BLUE, alpha=0.2, linewidth=0)
    axes[0].plot(nation["estimate"], color=BLUE, marker=".")
    axes[0].set(title="Everyone" if quantity.is_change else "National", ylabel=_label(axes[0].yaxis, quantity))
    for i, (group, part) in enumerate(curves.items()):
        named = len(curves) <= 12
        axes[1].plot(
            part["estimate"],
            label=plain(group),
            linewidth=1.2 if named else 0.5,
            color=colormaps["Paired"](i) if named else GREY,
        )
    if curves:
        axes[1].set_title(f"By {plain(table.index.names[0])}")
        if len(curves) <= 12:
            axes[1].legend(frameon=False, fontsize=7, ncols=2)
    for axis in axes:
        tau_axis = f"Kendall's tau (below zero: {quantity.words.signs[0]})"
        axis.set_xlabel(tau_axis if by_tau else _RATIO_AXIS, fontsize=9 if len(tau_axis) < 62 else 8)
        axis.axvline(0 if by_tau else 1, color="#cccccc", linewidth=0.8, zorder=0)
        _label(axis.yaxis, quantity)
        if threshold is not None:
            axis.axhline(threshold, color=ORANGE, linestyle="--", linewidth=1)
    if threshold is not None and crossings is not None and np.isfinite(at := crossings["all"]):
        axes[0].plot(at, threshold, "o", color=ORANGE)
        text = f"{quantity.text(threshold)} at {'tau =' if by_tau else 'a ratio of'} {at:.2f}"
        axes[0].annotate(text, (at, threshold), (6, 6 if by_tau else -14), textcoords="offset points", color=ORANGE)
    return figure


def instrument_plot(
    column: str, consent: pd.DataFrame, taus: dict[str, np.ndarray], words: Words, ax: Target = None
) -> Figure:
    figure, axes = panels(3 if taus else 2, 3, (3.8, 3.4), ax)
    sizes = 8 + 60 * consent["n"] / consent["n"].max()
    chosen, choice = consent[words.choice], words.choice.capitalize()
    order = np.argsort(chosen.to_numpy())
    axes[0].scatter(np.arange(len(order)), chosen.iloc[order], sizes.iloc[order], GREY, alpha=0.7, linewidths=0)
    axes[0].set(title=choice, xlabel=f"{plain(column)}, in order (area: people)", xticks=[])
    axes[1].scatter(chosen, consent[words.outcome], sizes, GREY, alpha=0.7, linewidths=0)
    outcome = ("Mean" if words is CONTINUOUS else "Positive") + " among those tested" * (words.choice == "consent")
    axes[1].set(title=f"{words.outcome.capitalize()} against {words.choice}", xlabel=choice, ylabel=outcome)
    for axis in (axes[0].yaxis, axes[1].xaxis, *[axes[1].yaxis] * (words is not CONTINUOUS)):
        as_percent(axis)
    for name, draws in taus.items():
        colour = {"prior": GREY, "posterior": BLUE, "mode": ORANGE}[name]
        axes[2].hist(
            draws, np.linspace(-1, 1, 61).tolist(), density=True, color=colour, alpha=0.55, label=name.capitalize()
        )
    if taus:
        axes[2].set(title="What the data taught", xlabel="Kendall's tau", yticks=[])
        axes[2].legend(frameon=False)
    return figure


def residual_plot(margin: str, residuals: np.ndarray, ax: Target = None) -> Figure:
    """The band holds each sorted residual 95% of the time. A few hundred of them are drawn, and all in the tails."""
    count, (figure, axes) = len(residuals), panels(2, size=(4.2, 3.6), ax=ax)
    scores = special.ndtri(1 - 0.5 / count) * np.linspace(-1, 1, 600)
    ranks = np.unique(np.clip(np.round(special.ndtr(scores) * count + 0.5), 1, count)).astype(int)
    expected = special.ndtri((ranks - 0.5) / count)
    low, high = (special.ndtri(special.betaincinv(ranks, count + 1 - ranks, end)) for end in (0.025, 0.975))
    axes[0].fill_between(expected, low, high, color=BLUE, alpha=0.2, linewidth=0)
    axes[0].scatter(expected, np.sort(residuals)[ranks - 1], 6, GREY, linewidths=0)
    axes[0].set(title=f"Residuals under the {margin} margin", xlabel="Expected", ylabel="Observed")
    axes[1].hist(np.clip(residuals, -5, 5), np.linspace(-5, 5, 51).tolist(), density=True, color=GREY, alpha=0.5)
    grid = np.linspace(-5, 5, 201)
    axes[1].plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=BLUE)
    axes[1].set(title="Beside the normal curve", xlabel="Residual", yticks=[])
    return figure
