"""A fitted selection model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning, choose
from bayessel.report import area_plots, prevalence_maps
from bayessel.results import chains
from bayessel.results.questions import By, Weights
from bayessel.selection.assumptions import Assumptions, assumptions
from bayessel.selection.dependence import mean_tau
from bayessel.selection.imputation import imputation_of
from bayessel.selection.imputing import completed
from bayessel.selection.joint_fit import METHODS, JointFit
from bayessel.selection.margin_check import margin_check
from bayessel.selection.predictive import predictive_checks
from bayessel.selection.survey import Survey
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels, Layer
    from bayessel.report.plots import Target


class SelectionFit(JointFit):
    """A fitted `SelectionModel`.

    Examples
    --------
    >>> fit = model.fit_laplace()
    >>> fit.prevalence(by="province")
    >>> fit.correction()
    >>> fit.sensitivity().plot()
    """

    indicators = chains.indicators
    plot_burden = area_plots.plot_burden
    plot_exceedance = area_plots.plot_exceedance
    margin_check = margin_check

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        return predictive_checks(self, [by], prob)[0]

    def _completed(self, specification: Survey, coefficients: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        return completed(specification, coefficients, rng)

    def _count_rows(self) -> dict[str, int]:
        aside = int(self.model.specification.ignorable.sum())
        return super()._count_rows() | ({"of those, ignorable: predicted and not fitted": aside} if aside else {})

    @property
    def corrects_for_refusal(self) -> bool:
        """Whether tau is other than fixed at zero. It is internal."""
        return bool(mean_tau(self).values.any())

    def plot_map(
        self,
        *,
        by: str | None = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        below: float | None = None,
        above: float | None = None,
        ax: "Target" = None,
        cmap: "str | Colormap | None" = None,
        vmin: float | None = None,
        vmax: float | None = None,
        title: str | None = None,
        labels: "Labels" = None,
    ) -> "Figure":
        """Maps of prevalence or the mean, of imputation, of the interval's width, and of any dependence that varies.

        Areas with no sample are hatched.

        Parameters
        ----------
        by : str, optional
            A column, such as the year. The figure is then a map of prevalence for each of its values, on one scale.
        data, weights, below, above
            As in `prevalence`.
        ax, title, labels
            As in `plot_areas`.
        cmap, vmin, vmax
            The colour map and the limits of prevalence. Give two figures the same limits to compare them.
        """
        from bayessel.report.maps import draw_maps, restyled
        from bayessel.selection.report.plots import selection_layers

        asked = self.beyond(below, above)

        def beside_imputation(table: pd.DataFrame) -> tuple[list["Layer"], list["Layer"]]:
            # Imputation is shown at its mode, which is close to its posterior.
            with quietly(BayesselWarning):
                imputed = (
                    imputation_of(self.model).fit_map().asking(asked.asked).answers(self.model.area, data, weights)
                )
            learnt = self.correction().source == "data"
            tau = self.dependence(self.model.area)
            return selection_layers(table, imputed, tau, self.method, learnt, asked.is_proportion)

        areas, hatched = area_plots.map_of(self)
        rates, others = prevalence_maps.prevalence_layers(asked, by, data, weights, beside_imputation)
        layers = [*restyled(rates, cmap, vmin, vmax), *others]
        if title is None and self.quantity == "mean":
            title = prevalence_maps.quantity_heading(asked)
        return draw_maps(areas, layers, () if by else hatched, ax=ax, title=title, labels=labels)

    def assumptions(
        self,
        copulas: Sequence[str] | None = None,
        *,
        below: float | None = None,
        above: float | None = None,
        method: str | None = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> Assumptions:
        """Prevalence, or the mean, under each assumption about those who refused, with an average over the copulas.

        Parameters
        ----------
        copulas : list of str, optional
            The copulas to refit. By default they are those that allow the sign of dependence that this fit found.
            A fit with `copula="average"` shows its own copulas by default, and refits none.
        below, above : float, optional
            For a continuous outcome, the share beyond this cut-off, in place of the mean.
        method : {"map", "laplace", "nuts"}, optional
            The engine of the refits. By default it is this fit's. The average weights the copulas by AIC, by
            marginal likelihood or by LOO, in that order.
        prob : float
            The probability that each interval holds.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Assumptions
            It has a `table` and a `plot()`.

        Notes
        -----
        The table has the answer among the tested, by imputation, under each copula and, for a proportion, at the bounds
        where no refuser or every refuser is positive. The bounds leave out people marked `ignorable`, and the model's
        `cluster` and `strata` set their intervals. `among_refusers` is the prevalence among refusers that would give a
        row's estimate.

        The average is a mixture, so the copulas' disagreement stays in its interval. Fits that did not converge are
        marked and left out of it. A prior on `tau` goes to every copula that can take it, and the rest are marked. Your
        other priors on the dependence apply to your own copula only.
        """
        self.warn_if_extended("assumptions()")
        method = choose(method or self.method, METHODS, "method")
        return assumptions(self.beyond(below, above), copulas, method, prob, progress)
