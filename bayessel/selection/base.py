"""The types of what the selection and imputation models share."""

from typing import Any

from bayessel.fitting.additive import AdditiveModel
from bayessel.results.additive_fit import AdditiveFit
from bayessel.selection.survey import Survey

#: A selection or an imputation model, and a fit of one.
type SurveyModel = AdditiveModel[Survey, Any]
type SurveyFit = AdditiveFit[Survey]
