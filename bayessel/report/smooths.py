"""A panel for each smooth term."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayessel.algebra.design import LevelTable
from bayessel.errors import InputError, suggestion
from bayessel.report.plots import BLUE, GREY, ORANGE, Target, panels, plain
from bayessel.results.smooths import FittedSmooth
from bayessel.terms import variables
from bayessel.terms.formula import parse_variable
from bayessel.terms.margins import grid_blocks, value_grids


def _effect(smooth: FittedSmooth, basis: LevelTable | None, prob: float) -> pd.DataFrame:
    stacked = smooth.coefficients.stacked() / smooth.term.by_size
    values = stacked if basis is None else (basis @ stacked.T).T
    return smooth.coefficients.like(values, pd.RangeIndex(values.shape[1])).table(prob)


def _panel(axis: Axes, smooth: FittedSmooth, colour: str, prob: float) -> None:
    term, rows = smooth.term, smooth.rows
    named_by = [margin.variables[0] for margin in term.ridges] or term.variables[:1]
    axis.set_xlabel(plain(" by ".join(text.strip("`") for text in named_by)))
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


def _tensor_panel(axis: Axes, pieces: list[FittedSmooth], prob: float) -> None:
    """The sum of some terms of one tensor product over its first two variables, with any others at a middle value."""
    term = pieces[0].term
    grids, names = value_grids(term.margins, pieces[0].rows, 30), [plain(text.strip("`")) for text in term.variables]
    grids[2:] = [grid[[len(grid) // 2]] for grid in grids[2:]]
    bases = grid_blocks(term.margins, grids)
    values = np.sum([p.term.product(bases) @ p.coefficients.stacked().T for p in pieces], axis=0).T / term.by_size
    table = pieces[0].coefficients.like(values, pd.RangeIndex(values.shape[1])).table(prob)
    effect = table[["estimate", "lower", "upper"]].to_numpy().reshape(len(grids[0]), len(grids[1]), 3)
    held = [plain(grid[0]) if grid.dtype == object else f"{grid[0]:.4g}" for grid in grids[2:]]
    note = "".join(f", at {name} {value}" for name, value in zip(names[2:], held, strict=True))
    across, down = (1, 0) if grids[0].dtype == object else (0, 1)
    x, y, effect = grids[across], grids[down], effect.transpose(down, across, 2)
    axis.set_xlabel(names[across] + note)
    if y.dtype == object and x.dtype != object:
        few = len(y) <= 6
        for label, (estimate, lower, upper) in zip(y, effect.transpose(0, 2, 1), strict=True):
            (line,) = axis.plot(x, estimate, label=plain(label), linewidth=1.5 if few else 0.7)
            if few:
                axis.fill_between(x, lower, upper, color=line.get_color(), alpha=0.12, linewidth=0)
        if few:
            axis.legend(fontsize=7, frameon=False)
        else:
            axis.set_ylabel(f"A line for each {names[down]}")
        axis.axhline(0, color=GREY, linewidth=0.6)
        return
    reach = float(np.abs(effect[..., 0]).max()) or 1.0
    places = [np.arange(len(grid)) if grid.dtype == object else grid for grid in (x, y)]
    axis.figure.colorbar(axis.pcolormesh(*places, effect[..., 0], cmap="RdBu_r", vmin=-reach, vmax=reach), ax=axis)
    axis.set_ylabel(names[down])
    for side, grid, turn in ((axis.xaxis, x, 90), (axis.yaxis, y, 0)):
        if grid.dtype == object:
            shown = grid if len(grid) <= 15 else grid[:0]
            side.set_ticks(range(len(shown)), [plain(label) for label in shown], fontsize=7, rotation=turn)


def smooth_plots(
    known: Mapping[str, FittedSmooth], terms: Sequence[str] | str | None, at_mode: bool, prob: float, ax: Target
) -> Figure:
    # A tensor product is drawn whole, unless one of its terms is asked for by name.
    whole: dict[str, list[FittedSmooth]] = {}
    for name, smooth in known.items():
        whole.setdefault(name.removesuffix(smooth.term.name) + smooth.term.stem, []).append(smooth)
    drawn = {name: [smooth] for name, smooth in known.items()} | whole
    names = list(whole) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        if name not in drawn:
            raise InputError(f"plot_smooths: the model has no smooth {name!r}. {suggestion(name, drawn)}")
    if not names:
        raise InputError("plot_smooths: there is no smooth term to plot. See summary() for the coefficients.")
    figure, axes = panels(len(names), 3, (3.6, 2.9), ax)
    for axis, name in zip(axes, names, strict=True):
        if drawn[name][0].term.kind == "t2":
            _tensor_panel(axis, drawn[name], prob)
        else:
            _panel(axis, known[name], ORANGE if at_mode else BLUE, prob)
        axis.set_title(f"{plain(name)}, edf {sum(smooth.edf for smooth in drawn[name]):.1f}", fontsize=10)
    if ax is None:
        figure.supylabel("Effect on the predictor", fontsize=10)
    elif not axes[0].get_ylabel():
        axes[0].set_ylabel("Effect on the predictor")
    return figure
