"""Maps, and the figures that show what a selection estimate rests on."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import Copula
from bayessel.report.maps import Layer
from bayessel.report.plots import BLUE, GREY, ORANGE, Target, as_percent, intervals, legend, panels, plain

_TAU_AXIS = "Kendall's tau (below zero: refusers more often positive)"
_RATIO_AXIS = "Risk ratio: refusers over tested people like them"


def selection_layers(
    table: pd.DataFrame, imputed: pd.DataFrame, tau: pd.DataFrame, method: str, learnt: bool
) -> tuple[list[Layer], list[Layer]]:
    """The paper's Figure 1: the panels of prevalence, and the others. Each table has a row an area.

    `learnt` says whether the data decided the correction.
    """
    engine = "mode" if method == "map" else "posterior mean"
    rates = [
        Layer(f"{'Corrected for refusal' if learnt else 'With an assumed correction'} ({engine})", table["estimate"]),
        Layer("Imputation: refusal ignored", imputed["estimate"]),
    ]
    others = [Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples")]
    if np.ptp(tau["estimate"].to_numpy()) > 1e-9:
        others.append(Layer("Dependence (Kendall's tau)", tau["estimate"], "RdBu", percent=False, limits=(-1, 1)))
    return rates, others


def copula_contours(copula: Copula, tau: float, ax: Target = None) -> Figure:
    tau = float(np.clip(tau, 0.95 * copula.tau_range[0], 0.95 * copula.tau_range[1]))
    grid = np.linspace(-3, 3, 161)
    eta = np.array([*(axis.ravel() for axis in np.meshgrid(grid, grid)), np.full(len(grid) ** 2, copula.eta(tau))])
    cell = log_cell(copula, ("probit", "probit"), eta, (1, 1))
    density = (np.exp(cell[0]) * (cell[5] + cell[1] * cell[2])).reshape(len(grid), -1)
    figure, (axis,) = panels(1, size=(4.8, 4.4), ax=ax)
    # An event happens when its copula variable is low, so the signs are turned to read as propensities.
    axis.contour(
        -grid, -grid, density, density.max() * np.array([0.02, 0.08, 0.2, 0.4, 0.6, 0.85]), colors=BLUE, linewidths=1.2
    )
    axis.set(xlabel="Unobserved willingness to be tested", ylabel="Unobserved risk", aspect="equal")
    axis.set_title(f"{copula} copula, Kendall's tau {tau:.2f}")
    return figure


def assumption_plot(table: pd.DataFrame, bounds: tuple[str, str], ax: Target = None) -> Figure:
    rows = table[~table["note"].str.contains("not converged")].drop(list(bounds)).dropna(subset="estimate")
    figure, (axis,) = panels(1, size=(7.5, 1.2 + 0.3 * len(rows)), ax=ax)
    axis.axvspan(
        *table.loc[list(bounds), "estimate"], color="#f1f1f1", zorder=0, label="Possible, whatever the refusers' status"
    )
    # Only a table of modes has an AIC. A report's table names its one mode.
    mode = rows.index.str.endswith(", mode") | ("aic" in rows)
    colours = np.where(rows.index.str.contains("copula"), np.where(mode, ORANGE, BLUE), GREY)
    intervals(axis, rows, colour=colours.tolist())
    as_percent(axis.xaxis)
    axis.set_xlabel("Prevalence")
    legend([axis], ax)
    return figure


def sensitivity_plot(
    table: pd.DataFrame, threshold: float | None, crossings: pd.Series | None, ax: Target = None
) -> Figure:
    from matplotlib import colormaps

    curves = {group: part.droplevel(0) for group, part in table.groupby(level=0, sort=False)}
    nation, by_tau = curves.pop("all"), table.index.names[1] == "tau"
    figure, axes = panels(2 if curves else 1, size=(5.0, 3.8), ax=ax)
    axes[0].fill_between(nation.index, nation["lower"], nation["upper"], color=BLUE, alpha=0.2, linewidth=0)
    axes[0].plot(nation["estimate"], color=BLUE, marker=".")
    axes[0].set(title="National", ylabel="Prevalence")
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
        axis.set_xlabel(_TAU_AXIS if by_tau else _RATIO_AXIS, fontsize=9)
        axis.axvline(0 if by_tau else 1, color="#cccccc", linewidth=0.8, zorder=0)
        as_percent(axis.yaxis)
        if threshold is not None:
            axis.axhline(threshold, color=ORANGE, linestyle="--", linewidth=1)
    if threshold is not None and crossings is not None and np.isfinite(at := crossings["all"]):
        axes[0].plot(at, threshold, "o", color=ORANGE)
        text = f"{threshold:.1%} at {'tau =' if by_tau else 'a ratio of'} {at:.2f}"
        axes[0].annotate(text, (at, threshold), (6, 6 if by_tau else -14), textcoords="offset points", color=ORANGE)
    return figure


def instrument_plot(column: str, consent: pd.DataFrame, taus: dict[str, np.ndarray], ax: Target = None) -> Figure:
    figure, axes = panels(3 if taus else 2, 3, (3.8, 3.4), ax)
    sizes = 8 + 60 * consent["n"] / consent["n"].max()
    order = np.argsort(consent["consent"].to_numpy())
    axes[0].scatter(
        np.arange(len(order)), consent["consent"].iloc[order], sizes.iloc[order], GREY, alpha=0.7, linewidths=0
    )
    axes[0].set(title="Consent", xlabel=f"{plain(column)}, in order (area: people)", xticks=[])
    axes[1].scatter(consent["consent"], consent["positivity"], sizes, GREY, alpha=0.7, linewidths=0)
    axes[1].set(title="Positivity against consent", xlabel="Consent", ylabel="Positive among those tested")
    for axis in (axes[0].yaxis, axes[1].xaxis, axes[1].yaxis):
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
