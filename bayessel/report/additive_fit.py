"""The plots that a fit of any model with additive predictors offers. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessel.additive.specification import Specification
from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.data.vocabulary import years_in
from bayessel.engines.base import PenalisedMode
from bayessel.errors import InputError
from bayessel.report.area_fit import MappedFit, with_unsampled
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.additive_model import AdditiveModel
from bayessel.results.questions import Weights
from bayessel.terms.smooths import Smooth

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels, Layer
    from bayessel.report.plots import Target
    from bayessel.report.smooths import FittedSmooth


_MOST_PANELS = 24


def unsampled(specification: Specification, labels: pd.Index, rows: np.ndarray | bool = True) -> pd.Index:
    """Those of `labels` where the model's table, or the part of it that `rows` marks, has nobody."""
    areas = specification.areas
    if areas is None:
        return labels[:0]
    seen = areas.positions(specification.data[specification.area], "area")
    seen = seen[specification.response.peopled(len(seen)) & rows]
    return labels[~np.isin(areas.positions(labels, "area"), seen)]


def panel_layers(specification: Specification, rates: pd.Series, order: Sequence[str] = ()) -> list["Layer"]:
    """A map for each value of a column, from rates indexed by area and that column. Each has its own hatching.

    The maps follow `order`, the values' labels, or else any years that the values name.
    """
    from bayessel.report.maps import Layer

    name, data, layers = rates.index.names[1], specification.data, []
    if (count := rates.index.get_level_values(1).nunique()) > _MOST_PANELS:
        raise InputError(f"{name!r} has {count} values, and a figure holds {_MOST_PANELS} maps. Merge some.")
    seen = np.array(columns.labels(data[name])) if name in data else None
    parts = list(rates.groupby(level=1, observed=True))
    if order:
        parts.sort(key=lambda part: order.index(columns.label(part[0])))
    elif all(years_in(value) for value, _ in parts):
        parts.sort(key=lambda part: years_in(part[0])[0])
    for value, part in parts:
        label, own = columns.label(value), part.droplevel(1)
        hatched = unsampled(specification, own.index, True if seen is None else seen == label)
        layers.append(Layer(f"{name} {label}", own, bar="prevalence", unsampled=list(hatched)))
    return layers


class PlottedFit[S: Specification](AdditiveFit[S], MappedFit[AdditiveModel[S, Any]]):
    """An additive fit with its plots."""

    def _map(self) -> tuple[Areas, list[object]]:
        model = self.model
        if model.areas is None:
            return with_unsampled(None, ())
        if not model.has_records:
            return with_unsampled(model.areas, self.prevalence(model.area).index)
        return model.areas, list(unsampled(model.specification, pd.Index(model.areas.ids)))

    def _map_layers(
        self, table: pd.DataFrame, data: pd.DataFrame | None, weights: Weights
    ) -> tuple[list["Layer"], list["Layer"]]:
        """The panels of `plot_map` that show prevalence, and the others, given the table of prevalence by area."""
        from bayessel.report.maps import Layer

        rates = Layer(f"Prevalence ({'mode' if self.method == 'map' else 'posterior mean'})", table["estimate"])
        return [rates], [Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples")]

    def _coefficient_edf(self) -> np.ndarray:
        """For a posterior: at the mean coefficients and the median standard deviations."""
        if isinstance(self.result, PenalisedMode):
            return self.result.coefficient_edf
        likelihood = self.model.specification.likelihood
        penalty = likelihood.equations.penalty(np.median(self.sds, axis=0) ** -2)
        factor = likelihood.arrow(likelihood.derivatives(self.coefficients.estimate)).factor(penalty, repair=True)
        assert factor is not None
        return np.clip(1 - factor.selected_inverse.whole_diagonal() * penalty, 0, 1)

    def _fitted_smooths(self) -> dict[str, "FittedSmooth"]:
        from bayessel.report.smooths import FittedSmooth

        own, found = self.model.specification, {}
        edf = self._coefficient_edf() if own.equations.smooths else np.empty(0)
        for placed in own.equations.smooths:
            assert isinstance(placed.term, Smooth)
            rows = own.data[placed.equation.role.informing]
            found[placed.name] = FittedSmooth.among(placed.term, placed.span, self.coefficients, rows, edf)
        return found

    def plot_map(
        self,
        *,
        by: str | None = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        ax: "Target" = None,
        cmap: "str | Colormap | None" = None,
        vmin: float | None = None,
        vmax: float | None = None,
        title: str | None = None,
        labels: "Labels" = None,
    ) -> "Figure":
        """Maps of prevalence and its interval's width. Areas with no sample are hatched.

        A selection fit adds imputation, and the dependence if that differs between areas.

        Parameters
        ----------
        by : str, optional
            A column, such as the year. The figure is then a map of prevalence for each of its values, on one scale.
        data, weights
            As in `prevalence`.
        ax, title, labels
            As in `plot_areas`.
        cmap, vmin, vmax
            The colour map and the limits of prevalence. Give two figures the same limits to compare them.
        """
        from bayessel.report.maps import draw_maps, restyled

        areas, hatched = self._map()
        if by is not None:
            if not isinstance(by, str) or by in (self.model.area, "area"):
                raise InputError("plot_map: by must name one column other than the areas', such as by='year'.")
            table = self.prevalence([str(self.model.area), by], data, weights)
            layers = restyled(panel_layers(self.model.specification, table["estimate"]), cmap, vmin, vmax)
            return draw_maps(areas, layers, ax=ax, title=title, labels=labels)
        rates, others = self._map_layers(self.prevalence(self.model.area, data, weights), data, weights)
        layers = [*restyled(rates, cmap, vmin, vmax), *others]
        return draw_maps(areas, layers, hatched, ax=ax, title=title, labels=labels)
