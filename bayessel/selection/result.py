"""A fitted selection model, with the questions that refit it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from bayessel.engines.checks import Check
from bayessel.errors import BayesselWarning, InputError, choose
from bayessel.fitting.model import NO_RECORDS
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.report import area_plots, predictive_plot, prevalence_maps
from bayessel.results import chains
from bayessel.results.additive_fit import AdditiveFit, KeptAnswers
from bayessel.results.draws import Draws
from bayessel.results.questions import By, Weights
from bayessel.results.saved.schema import register
from bayessel.selection.assumptions import Assumptions, assumptions
from bayessel.selection.correction import UNKNOWN, Correction, cautions, correction
from bayessel.selection.dependence import MEASURES, copula_table, fitted_dependence, mean_tau
from bayessel.selection.given_consent import GivenConsent
from bayessel.selection.imputation import imputation_of
from bayessel.selection.instrument import InstrumentCheck, instrument_check
from bayessel.selection.predictive import predictive_checks
from bayessel.selection.sensitivity import Sensitivity, ratio_sensitivity, sensitivity
from bayessel.selection.survey import Survey
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.comparison_findings import Remarks
    from bayessel.report.maps import Labels, Layer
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


class SelectionFit(AdditiveFit[Survey]):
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
    plot_smooths = area_plots.plot_smooths
    plot_predictive_check = predictive_plot.plot_predictive_check

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        return predictive_checks(self, [by], prob)[0]

    @property
    def _summarised_predictors(self) -> tuple[str, ...]:
        return (*super()._summarised_predictors, "dependence")

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.correction()!r}"

    def _remarks(self) -> list[str]:
        return [self.correction().text]

    def _count_rows(self) -> dict[str, int]:
        aside = int(self.model.specification.ignorable.sum())
        return super()._count_rows() | ({"of those, ignorable: predicted and not fitted": aside} if aside else {})

    def _conditioning(self) -> GivenConsent:
        return GivenConsent(self.model.specification, self._coefficients, self.model.arguments.get("ignorable"))

    def _derive(self) -> list[Draws]:
        # Each copula of an average has its own theta.
        found = {name: fitted_dependence(self, None, name) for name in MEASURES[self.is_average :]}
        return [draws.like(draws.stacked(), pd.Index([name])) for name, draws in found.items()]

    @property
    def corrects_for_refusal(self) -> bool:
        """Whether tau is other than fixed at zero. It is internal."""
        return bool(mean_tau(self).values.any())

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

    @property
    def gap_remarks(self) -> "Remarks":
        """What this family says of why engines part. It is internal."""
        from bayessel.selection.gap_remarks import gap_remarks

        return partial(gap_remarks, self.correction)

    def dependence(self, by: By = None, *, measure: str = "tau", prob: float = 0.95) -> pd.DataFrame:
        """The dependence, averaged over each group's people, with GJRM's signs.

        Below zero, those less willing to be tested are more often positive.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. The default is the nation.
        measure : {"tau", "theta"}
            Kendall's tau, or the copula's own parameter.
        prob : float
            The probability that each interval holds.
        """
        measure = choose(measure, MEASURES[::-1], "measure")
        if measure == "theta" and self.is_average:
            raise InputError("Each copula has its own theta, so an average over copulas has none. Use tau.")
        self.warn_if_unfollowed("dependence")
        if self.model.has_records:
            return fitted_dependence(self, by, measure).table(prob)
        if not (by is None or (isinstance(by, str) and by == "all")):
            raise InputError(f"{NO_RECORDS} It holds the nation's dependence alone.")
        return self._derived[-1 if measure == "tau" else 0].table(prob).set_axis(["all"])

    def copulas(self, prob: float = 0.95) -> pd.DataFrame:
        """For `copula="average"`: each copula's `prior` and posterior `probability`, and its prevalence.

        Parameters
        ----------
        prob : float
            The probability that each interval holds. A copula with under 50 draws gets no estimate.
        """
        return copula_table(self, prob)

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
        """Maps of prevalence, of imputation, of the interval's width, and of any dependence that differs by area.

        Areas with no sample are hatched.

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
        from bayessel.selection.report.plots import selection_layers

        def beside_imputation(table: pd.DataFrame) -> tuple[list["Layer"], list["Layer"]]:
            # Imputation is shown at its mode, which is close to its posterior.
            with quietly(BayesselWarning):
                imputed = imputation_of(self.model).fit_map().prevalence(self.model.area, data, weights)
            learnt = self.correction().source == "data"
            return selection_layers(table, imputed, self.dependence(self.model.area), self.method, learnt)

        areas, hatched = area_plots.map_of(self)
        rates, others = prevalence_maps.prevalence_layers(self, by, data, weights, beside_imputation)
        layers = [*restyled(rates, cmap, vmin, vmax), *others]
        return draw_maps(areas, layers, () if by else hatched, ax=ax, title=title, labels=labels)

    def plot_copula(self, *, ax: "Target" = None) -> "Figure":
        """Contours of the fitted copula's density, with normal margins, at the average dependence.

        For an average over copulas, it shows the most probable one that can have that dependence.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a figure is made.
        """
        from bayessel.selection.report.plots import copula_contours

        copula, tau = self.model.specification.joining, float(mean_tau(self).estimate[0])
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
        self.warn_if_extended("assumptions()")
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
        self.warn_if_extended("sensitivity()")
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
        self.warn_if_extended("instrument_check()")
        return instrument_check(self, column)
