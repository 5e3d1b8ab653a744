"""The plots of any fit with an estimate for each area, which fit classes take as their methods.

Matplotlib is imported only when one is drawn.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessel.data.areas import Areas
from bayessel.errors import InputError
from bayessel.results.area_fit import AreaFit
from bayessel.results.questions import Benchmark, Population

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels
    from bayessel.report.plots import Target


def in_words(value: float, percent: bool) -> str:
    return f"{100 * value:.3g}%" if percent else f"{value:.4g}"


def map_of(fit: AreaFit[Any]) -> tuple[Areas, list[object]]:
    """The model's areas, which a map cannot do without, and those of them with no sample."""
    if fit.model.areas is None:
        raise InputError("A map needs outlines. Give the model areas=read_areas(...), and area= to name their column.")
    return fit.model.areas, fit.unsampled_areas()


def plot_burden(
    fit: AreaFit[Any],
    /,
    population: Population,
    *,
    data: pd.DataFrame | None = None,
    benchmark: Benchmark = None,
    below: float | None = None,
    above: float | None = None,
    ax: "Target" = None,
    cmap: "str | Colormap | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    labels: "Labels" = None,
) -> "Figure":
    """Maps of prevalence and of people living with the condition. Areas with no sample are hatched.

    Parameters
    ----------
    population, data, benchmark, below, above
        As in `burden`.
    ax, title, labels
        As in `plot_areas`.
    cmap, vmin, vmax
        The colour map and the limits of the number of people. Give two figures the same limits to compare them.
    """
    from bayessel.report.maps import Layer, draw_maps, restyled

    (areas, hatched), fit = map_of(fit), fit.beyond(below, above)
    table = fit.burden(population, data=data, benchmark=benchmark)
    rates = Layer("Prevalence" if fit.is_proportion else "Estimate", table["prevalence"], percent=fit.is_proportion)
    heading = "People affected" if fit.is_proportion else "Total"
    people = restyled([Layer(heading, table["estimate"], "Blues", percent=False)], cmap, vmin, vmax)
    return draw_maps(areas, [rates, *people], hatched, ax=ax, title=title, labels=labels)


def plot_exceedance(
    fit: AreaFit[Any],
    /,
    threshold: float,
    *,
    population: Population = None,
    data: pd.DataFrame | None = None,
    benchmark: Benchmark = None,
    ax: "Target" = None,
    cmap: "str | Colormap | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    title: str | None = None,
    labels: "Labels" = None,
) -> "Figure":
    """A map of the probability that prevalence is above `threshold`. Areas with no sample are hatched.

    Parameters
    ----------
    threshold, population, data, benchmark
        As in `exceedance`.
    ax, cmap, vmin, vmax, title, labels
        As in `plot_areas`. By default the scale runs from 0 to 1.
    """
    from bayessel.report.maps import Layer, draw_maps, restyled

    areas, hatched = map_of(fit)
    chance = fit.exceedance(threshold, population=population, data=data, benchmark=benchmark)["probability"]
    layer = Layer(f"Probability above {in_words(threshold, fit.is_proportion)}", chance, "RdBu_r", limits=(0, 1))
    return draw_maps(areas, restyled([layer], cmap, vmin, vmax), hatched, ax=ax, title=title, labels=labels)


def plot_smooths(
    fit: AreaFit[Any], /, terms: Sequence[str] | None = None, *, prob: float = 0.95, ax: "Target" = None
) -> "Figure":
    """Each smooth term's effect on its predictor, with a band, a rug and its edf.

    Parameters
    ----------
    terms : list of str, optional
        The terms to plot, such as "outcome:s(age)". By default all are.
    prob : float
        The probability that the band holds at each point.
    ax : Axes or list of Axes, optional
        Where to draw, with one for each term.

    Notes
    -----
    A `t2()` is drawn as the sum of its terms over its first two variables, or as one term if that is named. A fit's
    `idata` has each of its terms on a grid with labels such as `North:25`, or its coefficients if the grid would pass
    2,000 points.
    """
    from bayessel.report.smooths import smooth_plots

    return smooth_plots(fit.fitted_smooths(), terms, fit.method == "map", prob, ax)
