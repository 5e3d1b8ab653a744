"""A fitted selection model, with the questions that refit it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bayessel.copulas.families import copula_named
from bayessel.engines.checks import Check
from bayessel.errors import BayesselWarning, InputError, choose
from bayessel.results.additive_fit import KeptAnswers
from bayessel.results.questions import By, Weights
from bayessel.results.saved.schema import register
from bayessel.selection.assumptions import Assumptions, assumptions
from bayessel.selection.correction import UNKNOWN, Correction, cautions, correction
from bayessel.selection.dependence import CopulaFit
from bayessel.selection.imputation import imputation_of
from bayessel.selection.instrument import InstrumentCheck, instrument_check
from bayessel.selection.sensitivity import Sensitivity, ratio_sensitivity, sensitivity
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.maps import Layer
    from bayessel.report.plots import Target

METHODS = ("map", "laplace", "nuts")


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptSelectionAnswers(KeptAnswers):
    """What a selection fit keeps without its records, so that it still says what its estimate rests on."""

    correction: Correction
    cautions: list[Check]


register(
    "kept selection answers", KeptSelectionAnswers, "names smooths predictions derived terms rows correction cautions"
)


class SelectionFit(CopulaFit):
    """A fitted `SelectionModel`.

    Examples
    --------
    >>> fit = model.fit_laplace()
    >>> fit.prevalence(by="province")
    >>> fit.correction()
    >>> fit.sensitivity().plot()
    """

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.correction()!r}"

    def _remarks(self) -> list[str]:
        return [self.correction().text]

    def _cautions(self) -> list[Check]:
        if isinstance(self.kept, KeptSelectionAnswers):
            return self.kept.cautions
        return cautions(self) if self.model.has_records else []

    def _aggregates(self) -> KeptSelectionAnswers:
        shared = vars(super()._aggregates())
        return KeptSelectionAnswers(**shared, correction=self.correction(), cautions=self._cautions())

    @cached_property
    def _correction(self) -> Correction:
        if isinstance(self.kept, KeptSelectionAnswers):
            return self.kept.correction
        return correction(self) if self.model.has_records else UNKNOWN

    def correction(self) -> Correction:
        """How much of the correction for refusal comes from the data, and how much from the prior.

        Returns
        -------
        Correction
            It prints in words, and has `source`, `data_share`, `instruments` and `text`.
        """
        return self._correction

    def _map_layers(
        self, table: pd.DataFrame, data: pd.DataFrame | None, weights: Weights
    ) -> tuple[list["Layer"], list["Layer"]]:
        from bayessel.selection.report.plots import selection_layers

        # Imputation is shown at its mode, which is close to its posterior.
        with quietly(BayesselWarning):
            imputed = imputation_of(self.model).fit_map().prevalence(self.model.area, data, weights)
        learnt = self.correction().source == "data"
        return selection_layers(table, imputed, self.dependence(self.model.area), self.method, learnt)

    def plot_copula(self, *, ax: "Target" = None) -> "Figure":
        """Contours of the fitted copula's density, with normal margins, at the average dependence.

        For an average over copulas, it shows the most probable one that can have that dependence.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a figure is made.
        """
        from bayessel.selection.report.plots import copula_contours

        copula, tau = self.model.specification.joining, float(self.mean_tau.estimate[0])
        if self.model.specification.averaged:
            ranked = map(copula_named, self.copulas()["probability"].sort_values(ascending=False).index)
            copula = next((one for one in ranked if one.tau_range[0] < tau < one.tau_range[1]), copula)
        return copula_contours(copula, tau, ax)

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
            A fit with `copula="average"` shows its own copulas by default, and refits none.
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
        """
        self._warn_if_extended("assumptions()")
        return assumptions(self, copulas, choose(method or self.method, METHODS, "method"), prob, progress)

    def sensitivity(
        self,
        taus: Sequence[float] | None = None,
        by: By = None,
        *,
        risk_ratios: Sequence[float] | None = None,
        method: str | None = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> Sensitivity:
        """Prevalence along a grid of Kendall's tau or of risk ratios, nationally and by area. It needs no instrument.

        Parameters
        ----------
        taus : list of float, optional
            The grid. By default it runs from -0.8 to 0.8 in steps of 0.1.
        by : str or list of str, optional
            The groups to show beside the nation. The default is the model's areas, and "all" gives the nation alone.
        risk_ratios : list of float, optional
            In place of `taus`: how many times as likely to be positive those who refused are as tested people with
            the same covariates. A risk stops at one, and people marked `ignorable` stay at a ratio of one.
        method : {"map", "laplace", "nuts"}, optional
            The engine of the refits. By default it is "laplace" for a fit from `fit_laplace()` or with `linked`, and
            otherwise "map".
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
        posterior = self.method == "laplace" or self.model.specification.linked
        method = choose(method or ("laplace" if posterior else "map"), METHODS, "method")
        if risk_ratios is None:
            return sensitivity(self, taus, by, method, prob, progress)
        if taus is not None:
            raise InputError("taus and risk_ratios are two ways to state the same assumption. Give one at a time.")
        return ratio_sensitivity(self, risk_ratios, by, method, prob)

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
