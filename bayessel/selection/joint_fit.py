"""What a fit with two responses and a copula can answer: its dependence, and the checks that refit it."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd

from bayessel.engines.checks import Check
from bayessel.errors import InputError, choose
from bayessel.fitting.model import NO_RECORDS
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.report import area_plots, predictive_plot
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.draws import Draws
from bayessel.results.kept_answers import KeptAnswers
from bayessel.results.questions import By
from bayessel.results.saved.schema import register
from bayessel.selection.continuous import scale_rows
from bayessel.selection.correction import UNKNOWN, Correction, cautions, correction
from bayessel.selection.dependence import MEASURES, copula_table, fitted_dependence, mean_tau
from bayessel.selection.given_consent import GivenConsent
from bayessel.selection.instrument import InstrumentCheck, instrument_check
from bayessel.selection.sensitivity import Sensitivity, ratio_sensitivity, sensitivity
from bayessel.selection.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.comparison_findings import Remarks
    from bayessel.report.plots import Target

METHODS = ("map", "laplace", "nuts")


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptSelectionAnswers(KeptAnswers):
    """What such a fit keeps without its records, so that it still says what its estimate rests on."""

    correction: Correction
    cautions: list[Check]


register(
    "kept selection answers",
    KeptSelectionAnswers,
    "names smooths predictions derived terms rows bounds name correction cautions",
)


class JointFit(AdditiveFit[Survey]):
    plot_smooths = area_plots.plot_smooths
    plot_predictive_check = predictive_plot.plot_predictive_check

    @property
    def _summarised_predictors(self) -> tuple[str, ...]:
        return (*super()._summarised_predictors, "dependence")

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(textwrap.fill(text, 100) for text in self._remarks())])

    def _remarks(self) -> list[str]:
        return [self.correction().text]

    def _conditioning(self) -> GivenConsent:
        return GivenConsent(
            self.model.specification, self.estimand, self._coefficients, self.model.arguments.get("ignorable")
        )

    def _derive(self) -> list[Draws]:
        # Each copula of an average has its own theta.
        found = {name: fitted_dependence(self, None, name) for name in MEASURES[self.is_average :]}
        return [*scale_rows(self), *(draws.like(draws.stacked(), pd.Index([name])) for name, draws in found.items())]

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
        """How much of the correction for refusal, or confounding, comes from the data, and how much from the prior.

        Returns
        -------
        Correction
            It prints in words, and has `source`, `data_share`, `instruments` and `text`.

        Notes
        -----
        `data_share` is 1 less the posterior variance of mean tau over its prior variance. If both were normal, that
        would be the weight of the data in the posterior mean. The mode has no prior, and so no share. A high share does
        not show that the instrument is valid or the copula right. An instrument moves consent if a conservative Wald
        test gives p < 0.01. The `source` is one of these, and survives `save(data=False)`:

        - "data": an instrument moves consent, and any share is a half or more. A report leads with the corrected
          estimate.
        - "prior": an instrument moves consent, but the share is under a half. A report leads with the range of answers.
        - "shape": no instrument moves consent, or the mode's likelihood is flat in tau. A report leads with the range.
        - "assumed": `tau` is fixed.

        Five further cautions warn, and appear in `diagnostics()`, when they fail:

        - Covariates left out of the outcome equation move consent, and account for 5% or more of the instruments'
          variance in it. Any random effect, and any factor of 15 levels or more, is taken for an interviewer, unless it
          is the area or the cluster.
        - A place has a term in both equations and is not linked, and a score test of the link is beyond 2.5 standard
          errors.
        - Weights are zero far more often for the untested than for the tested, as with DHS's `hiv05`. Use a weight that
          everyone has, such as `hv028` or `hv005`. Blank weights are refused.
        - Levels of the instrument in which no one was tested hold 10% of the refusals, and are too large or too many to
          be chance even at half the others' consent. From 2%, building the model warns.
        - A quarter of the posterior of tau is within 0.05 of an end of the default prior.
        """
        return self._correction

    @property
    def gap_remarks(self) -> "Remarks":
        """What this family says of why engines part. It is internal."""
        from bayessel.selection.gap_remarks import gap_remarks

        return partial(gap_remarks, self.correction)

    def dependence(self, by: By = None, *, measure: str = "tau", prob: float = 0.95) -> pd.DataFrame:
        """The dependence, averaged over each group's people, with GJRM's signs.

        Below zero, those less willing to be tested are more often positive, or have higher values. For a
        treatment it means that the treated were at lower risk to begin with.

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
        return self._derived[-1 if measure == "tau" else -2].table(prob).set_axis(["all"])

    def copulas(self, prob: float = 0.95) -> pd.DataFrame:
        """For `copula="average"`: each copula's `prior` and posterior `probability`, and its estimate.

        Parameters
        ----------
        prob : float
            The probability that each interval holds. A copula with under 50 draws gets no estimate.
        """
        return copula_table(self, prob)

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
        return copula_contours(self.model.specification, copula, tau, ax)

    def sensitivity(
        self,
        taus: Sequence[float] | None = None,
        by: By = None,
        *,
        risk_ratios: Sequence[float] | None = None,
        below: float | None = None,
        above: float | None = None,
        method: str | None = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> Sensitivity:
        """The answer along a grid of Kendall's tau or of risk ratios, nationally and by area. It needs no instrument.

        Parameters
        ----------
        taus : list of float, optional
            The grid. By default it runs from -0.8 to 0.8 in steps of 0.1.
        by : str or list of str, optional
            The groups to show beside the nation. The default is the model's areas, and "all" gives the nation alone.
        risk_ratios : list of float, optional
            In place of `taus`: how many times as likely to be positive those who refused are as tested people with
            the same covariates. A risk stops at one, and people marked `ignorable` stay at a ratio of one.
        below, above : float, optional
            For a continuous outcome, the share beyond this cut-off, in place of the mean.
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

        Notes
        -----
        Risk ratios use the imputation model's joint draws, so they need no copula. Their intervals take the ratio, and
        who refused, as known. Over tau, a one-sided copula is mirrored for the other sign, the Gaussian stands in for
        an average, and the intervals leave out the doubt about tau. Refits choose their own smoothing, and Laplace
        refits take 1,000 draws.
        """
        self.warn_if_extended("sensitivity()")
        posterior = self.method == "laplace" or self.model.specification.linked
        method = choose(method or ("laplace" if posterior else "map"), METHODS, "method")
        asked = self.beyond(below, above)
        if risk_ratios is None:
            return sensitivity(asked, taus, by, method, prob, progress)
        if taus is not None:
            raise InputError("taus and risk_ratios are two ways to state the same assumption. Give one at a time.")
        if not asked.is_proportion:
            raise InputError(
                f"risk_ratios are for a prevalence, and this fit's answer is its {self.quantity}. Use taus."
            )
        return ratio_sensitivity(asked, risk_ratios, by, method, prob)

    def instrument_check(self, column: str | None = None) -> InstrumentCheck:
        """How much the instrument, such as the interviewer, moves consent or the treatment, and whether it looks valid.

        Parameters
        ----------
        column : str, optional
            The instrument. By default it is the one with most levels.

        Returns
        -------
        InstrumentCheck
            It has a `table`, `consent` by level, and a `plot()`.

        Notes
        -----
        The means test (Marra et al. 2017, section 5.2) adds the mean covariates of each interviewer's respondents to
        the outcome equation, as principal components. The area is left out of the means, as is any covariate of which
        the interviewer explains over half. The tests are made at the mode, which for an average is the Gaussian
        copula's. A linked model's are made on its Laplace posterior.
        """
        self.warn_if_extended("instrument_check()")
        return instrument_check(self, column)
