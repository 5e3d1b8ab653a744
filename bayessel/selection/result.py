"""A fitted selection model, with the questions that refit it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayessel.errors import BayesselWarning, choose
from bayessel.results.questions import By, Weights
from bayessel.selection.assumptions import Assumptions, assumptions
from bayessel.selection.dependence import CopulaFit
from bayessel.selection.imputation import imputation_of
from bayessel.selection.instrument import InstrumentCheck, instrument_check
from bayessel.selection.sensitivity import Sensitivity, sensitivity

if TYPE_CHECKING:
    from bayessel.report.maps import Layer
    from bayessel.report.plots import Plot

METHODS = ("map", "nuts")


class SelectionFit(CopulaFit):
    """A fitted `SelectionModel`.

    Examples
    --------
    >>> fit = model.sample(seed=1)
    >>> fit.prevalence(by="province")
    >>> fit.sensitivity().plot()
    """

    def _map_layers(self, table: pd.DataFrame, data: pd.DataFrame | None, weights: Weights) -> list["Layer"]:
        from bayessel.selection.report.plots import selection_layers

        # Imputation is shown at its mode, which is close to its posterior.
        with warnings.catch_warnings(action="ignore", category=BayesselWarning):
            imputed = imputation_of(self.model).fit_map().prevalence(self.model.area, data, weights)
        return selection_layers(table, imputed, self.dependence(self.model.area), self.method)

    def plot_copula(self) -> "Plot":
        """Contours of the fitted copula's density, with normal margins, at the average dependence."""
        from bayessel.selection.report.plots import copula_contours

        return copula_contours(self.model.specification.joining, float(self.mean_tau.estimate[0]))

    def assumptions(
        self,
        copulas: Sequence[str] | None = None,
        *,
        method: str | None = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> Assumptions:
        """Prevalence under each assumption about those who refused, with an average over the copulas.

        Parameters
        ----------
        copulas : list of str, optional
            The copulas to refit. By default they are those that allow the sign of dependence that this fit found.
        method : {"map", "nuts"}, optional
            The engine of the refits. By default it is this fit's.
        prob : float
            The probability that each interval holds.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Assumptions
            It has a `table` and a `plot()`.
        """
        self._warn_if_extended("assumptions()")
        return assumptions(self, copulas, choose(method or self.method, METHODS, "method"), prob, progress)

    def sensitivity(
        self,
        taus: Sequence[float] | None = None,
        by: By = None,
        *,
        method: str = "map",
        prob: float = 0.95,
        progress: bool = True,
    ) -> Sensitivity:
        """Prevalence as Kendall's tau is fixed along a grid, nationally and by area. It needs no instrument.

        Parameters
        ----------
        taus : list of float, optional
            The grid. By default it runs from -0.8 to 0.8 in steps of 0.1.
        by : str or list of str, optional
            The groups to show beside the nation. The default is the model's areas, and "all" gives the nation alone.
        method : {"map", "nuts"}
            The engine of the refits. With tau fixed, the mode is close to the posterior.
        prob : float
            The probability that each interval holds.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Sensitivity
            It has a `table`, `crossing(threshold)` and `plot(threshold)`.
        """
        self._warn_if_extended("sensitivity()")
        return sensitivity(self, taus, by, choose(method, METHODS, "method"), prob, progress)

    def instrument_check(self, column: str | None = None) -> InstrumentCheck:
        """How much the instrument, such as the interviewer, moves consent, and whether it looks valid.

        Parameters
        ----------
        column : str, optional
            The instrument. By default it is the one with most levels.

        Returns
        -------
        InstrumentCheck
            It has a `table`, `consent` by level, and a `plot()`.
        """
        self._warn_if_extended("instrument_check()")
        return instrument_check(self, column)
