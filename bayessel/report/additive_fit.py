"""The plots that a fit of any model with additive predictors offers. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.additive.specification import Specification
from bayessel.data.areas import Areas
from bayessel.errors import InputError
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.questions import Population, Weights

if TYPE_CHECKING:
    from bayessel.report.maps import Layer
    from bayessel.report.plots import Plot


def unsampled(specification: Specification, labels: pd.Index) -> pd.Index:
    """Those of `labels` where the model's table has nobody."""
    areas = specification.areas
    if areas is None:
        return labels[:0]
    seen = areas.positions(specification.data[specification.area], "area")
    return labels[~np.isin(areas.positions(labels, "area"), seen)]


class PlottedFit[S: Specification](AdditiveFit[S]):
    """An additive fit with its plots."""

    def _map(self) -> Areas:
        if self.model.areas is None:
            raise InputError(
                "A map needs outlines. Give the model areas=read_areas(...), and area= if it has no mrf term."
            )
        return self.model.areas

    def _map_layers(self, table: pd.DataFrame, data: pd.DataFrame | None, weights: Weights) -> list["Layer"]:
        """The panels of `plot_map`, given the table of prevalence by area."""
        from bayessel.report.maps import Layer

        return [
            Layer(f"Prevalence ({'mode' if self.method == 'map' else 'posterior mean'})", table["estimate"]),
            Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples"),
        ]

    def plot_map(self, *, data: pd.DataFrame | None = None, weights: Weights = None) -> "Plot":
        """Maps of prevalence and its interval's width. A selection fit adds imputation and the dependence.

        Parameters
        ----------
        data, weights
            As in `prevalence`.
        """
        from bayessel.report.maps import draw_maps

        areas = self._map()
        table = self.prevalence(self.model.area, data, weights)
        hatched = () if data is None else unsampled(self.model.specification, table.index)
        return draw_maps(areas, self._map_layers(table, data, weights), hatched)

    def plot_burden(self, population: Population, *, data: pd.DataFrame | None = None) -> "Plot":
        """Maps of prevalence and of people living with the condition.

        Parameters
        ----------
        population, data
            As in `burden`.
        """
        from bayessel.report.maps import Layer, draw_maps

        table = self.burden(population, data=data)
        people = Layer("People living with the condition", table["estimate"], "Blues", percent=False)
        hatched = () if data is None else unsampled(self.model.specification, table.index)
        return draw_maps(self._map(), [Layer("Prevalence", table["prevalence"]), people], hatched)

    def plot_smooths(self, terms: Sequence[str] | None = None, *, prob: float = 0.95) -> "Plot":
        """Each smooth term's effect on its predictor, with a band, a rug and its edf.

        Parameters
        ----------
        terms : list of str, optional
            The terms to plot, such as "outcome:s(age)". By default all are.
        prob : float
            The probability that the band holds at each point.
        """
        from bayessel.report.smooths import smooth_plots

        return smooth_plots(self, terms, prob)
