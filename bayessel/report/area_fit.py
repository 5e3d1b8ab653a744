"""The plots of any fit with a prevalence for each area. Matplotlib is imported only when one is drawn."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessel.data.areas import Areas
from bayessel.errors import InputError
from bayessel.results.estimands import AreaFit
from bayessel.results.model import Model
from bayessel.results.questions import Benchmark, Population

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels
    from bayessel.report.plots import Target
    from bayessel.report.smooths import FittedSmooth


def in_words(value: float, percent: bool) -> str:
    return f"{100 * value:.3g}%" if percent else f"{value:.4g}"


def with_unsampled(areas: Areas | None, sampled: Iterable[object]) -> tuple[Areas, list[object]]:
    """A model's areas, which a map cannot do without, and those that are not among `sampled`."""
    if areas is None:
        raise InputError("A map needs outlines. Give the model areas=read_areas(...), and area= to name their column.")
    seen = set(areas.positions(sampled, "area").tolist())
    return areas, [name for i, name in enumerate(areas.ids) if i not in seen]


class MappedFit[M: Model[Any, Any]](AreaFit[M]):
    """A fit with maps of its burden and exceedance, and plots of its smooth terms."""

    @abstractmethod
    def _map(self) -> tuple[Areas, list[object]]:
        """The model's areas, and those of them with no sample."""

    @abstractmethod
    def _fitted_smooths(self) -> dict[str, "FittedSmooth"]:
        """Each smooth term, by name."""

    def plot_burden(
        self,
        population: Population,
        *,
        data: pd.DataFrame | None = None,
        benchmark: Benchmark = None,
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
        population, data, benchmark
            As in `burden`.
        ax, title, labels
            As in `plot_areas`.
        cmap, vmin, vmax
            The colour map and the limits of the number of people. Give two figures the same limits to compare them.
        """
        from bayessel.report.maps import Layer, draw_maps, restyled

        areas, hatched = self._map()
        table = self.burden(population, data=data, benchmark=benchmark)
        rates = Layer("Prevalence" if self._proportions else "Estimate", table["prevalence"], percent=self._proportions)
        heading = "People living with the condition" if self._proportions else "Total"
        people = restyled([Layer(heading, table["estimate"], "Blues", percent=False)], cmap, vmin, vmax)
        return draw_maps(areas, [rates, *people], hatched, ax=ax, title=title, labels=labels)

    def plot_exceedance(
        self,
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

        areas, hatched = self._map()
        chance = self.exceedance(threshold, population=population, data=data, benchmark=benchmark)["probability"]
        layer = Layer(f"Probability above {in_words(threshold, self._proportions)}", chance, "RdBu_r", limits=(0, 1))
        return draw_maps(areas, restyled([layer], cmap, vmin, vmax), hatched, ax=ax, title=title, labels=labels)

    def plot_smooths(self, terms: Sequence[str] | None = None, *, prob: float = 0.95, ax: "Target" = None) -> "Figure":
        """Each smooth term's effect on its predictor, with a band, a rug and its edf.

        Parameters
        ----------
        terms : list of str, optional
            The terms to plot, such as "outcome:s(age)". By default all are.
        prob : float
            The probability that the band holds at each point.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each term.
        """
        from bayessel.report.smooths import smooth_plots

        return smooth_plots(self._fitted_smooths(), terms, self.method == "map", prob, ax)
