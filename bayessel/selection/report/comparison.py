"""What a survey's model adds to a comparison of engines: whom its estimates are for, and the part played by tau."""

from collections.abc import Hashable, Iterator, Mapping

import pandas as pd

from bayessel.report.comparison_findings import APART
from bayessel.report.scope import Options, additive_scope, prediction_tables
from bayessel.report.sections import Text
from bayessel.results.area_fit import sizes_by_label
from bayessel.results.gaps import Comparison
from bayessel.selection.base import SurveyFit
from bayessel.selection.report.estimator import SurveyEstimator
from bayessel.selection.result import SelectionFit


def estimator(fits: Mapping[Hashable, SurveyFit], options: Options, separate_by: str | None) -> SurveyEstimator:
    """What answers the report's questions from one engine's fits, which are by the values of `separate_by`."""
    models, levels = [fit.model.specification for fit in fits.values()], list(fits) if separate_by else []
    scope = additive_scope(models, options, separate_by)
    shares = sizes_by_label(options["shares"], pd.Index(levels), people=False) if "shares" in options else None
    tables = prediction_tables(models, scope, separate_by)
    return SurveyEstimator(list(fits.values()), scope, tables, levels, shares, options=options, imputations=())


def gap_remarks(comparison: Comparison, name: str) -> Iterator[Text]:
    """Of a mode, whether its dependence is the posterior's. Of that posterior, whether the data settle it."""
    own, posterior = comparison.answers[name], comparison.last
    if posterior.method == "map" or not (posterior.converged and own.converged):
        return
    for start, fit in posterior.fits.items():
        if not isinstance(fit, SelectionFit):
            continue
        row = comparison.tables["parameters"].loc[f"{start}tau"]
        if own.method == "map" and abs(row["gap", name]) > APART:
            peak, mean = row["estimate", name], row["estimate", comparison.reference]
            how = "of the other sign" if peak * mean < 0 else "stronger" if abs(peak) > abs(mean) else "weaker"
            yield Text(
                f"{start}The dependence between consent and the outcome sets the correction for refusal, and it is "
                f"{how} at the mode: Kendall's tau is {peak:.2f}, against {mean:.2f} in the posterior. The mode takes "
                "the one value that fits best, where the posterior averages over tau and the coefficients."
            )
        if own is posterior and fit.correction().source in ("prior", "shape"):
            yield Text(f"{start}Tau is weakly identified. {fit.correction().text}", "warning")
