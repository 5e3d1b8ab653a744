"""What the selection and imputation fits share."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayessel.report.additive_fit import PlottedFit
from bayessel.results.additive_model import AdditiveModel
from bayessel.results.questions import By
from bayessel.selection.predictive import predictive_checks, predictive_plot
from bayessel.selection.seen import GivenConsent
from bayessel.selection.survey import Survey

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

#: A selection or an imputation model.
type SurveyModel = AdditiveModel[Survey, Any]


class SurveyFit(PlottedFit[Survey]):
    """A fit to a survey in which some people have no outcome."""

    def _count_rows(self) -> dict[str, int]:
        survey = self.model.specification
        aside = int(survey.ignorable.sum()) if survey.copula else 0
        return super()._count_rows() | ({"of those, ignorable: predicted and not fitted": aside} if aside else {})

    def _conditioning(self) -> GivenConsent:
        return GivenConsent(self.model.specification, self.components, self.model.arguments.get("ignorable"))

    def predictive_check(self, by: By = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Consent and positivity in each group, beside what the fit predicts for a repeat of the survey.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. The default is the model's areas.
        prob : float
            The probability that each predicted range holds.

        Returns
        -------
        DataFrame
            Its `p_value` is the two-sided chance of a rate at least as far out as the one observed.
        """
        self._warn_if_extended("predictive_check()")
        return predictive_checks(self, [by], prob)[0]

    def plot_predictive_check(self, by: By = None, *, ax: "Target" = None) -> "Figure":
        """`predictive_check` as a plot.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. The default is the model's areas.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        """
        return predictive_plot(self.predictive_check(by), ax)
