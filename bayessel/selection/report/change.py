"""How the change between surveys depends on what is assumed of those who refused."""

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.report.area_findings import with_range
from bayessel.report.area_tables import INTERVAL, AreaTables, in_period
from bayessel.report.language import Language, marked
from bayessel.report.sections import Section, Table, Text
from bayessel.results.draws import Draws
from bayessel.selection.report.estimator import SurveyEstimator, refusers
from bayessel.selection.risk_ratios import ratio_draws

_STATED = marked("As in this report")
#: The risk of those who refused, as a multiple of that of tested people like them: in the first survey, and the last.
_RATIOS = {
    marked("Refusers like the tested, in both surveys"): (1.0, 1.0),
    marked("Refusers at twice the risk, in both"): (2.0, 2.0),
    marked("Refusers at three times the risk, in both"): (3.0, 3.0),
    marked("Refusers at twice the risk, in the first only"): (2.0, 1.0),
    marked("Refusers at twice the risk, in the last only"): (1.0, 2.0),
    marked("Refusers at three times the risk, in the first only"): (3.0, 1.0),
    marked("Refusers at three times the risk, in the last only"): (1.0, 3.0),
}


def change_by_assumption(found: AreaTables, survey: SurveyEstimator) -> pd.DataFrame:
    """A row an assumption: the nation's prevalence in the `first` and the `last` survey, and the change."""
    scope, (model,), (imputation,) = survey.scope, survey.models, survey.imputations
    data, ratios = model.specification.data, sorted({ratio for pair in _RATIOS.values() for ratio in pair})
    periods = pd.Series(np.where(scope.of_age(data), scope.periods(data), -1), data.index, name="period")
    drawn = dict(zip(ratios, ratio_draws(imputation, refusers(model, survey.options), ratios, periods), strict=True))

    def at(ratio: float, period: int) -> Draws:
        return drawn[ratio].take(drawn[ratio].labels.get_indexer([period]))

    ends = [in_period(found.trends["total"], scope, period)["estimate"].iloc[0] for period in (0, scope.latest)]
    rows = {_STATED: [*ends, *found.change["total"].iloc[0][INTERVAL]]}
    for name, (early, late) in _RATIOS.items():
        first, last = at(early, 0), at(late, scope.latest)
        change = last.like(last.stacked() - first.stacked()).table().iloc[0]
        rows[name] = [first.estimate[0], last.estimate[0], *change[INTERVAL]]
    return pd.DataFrame(rows, ["first", "last", *INTERVAL]).T.rename_axis("assumption")


def one_assumption(table: pd.DataFrame, corrected: bool, say: Language) -> Text:
    """For the first page, from the table of `change_by_assumption`."""
    if corrected:
        stated = say("All surveys are under one assumption: refusal is related to the result in the same way in each.")
    else:
        stated = say("All surveys are under one assumption: people without a result are like similar tested people.")
    low, high = say.points(table["estimate"].min()), say.points(table["estimate"].max())
    others = say(
        "Under other assumptions about those who refused, the change is {low} to {high} points.", low=low, high=high
    )
    return Text(f"{stated} {others} {_direction(table, say)}")


def _direction(table: pd.DataFrame, say: Language) -> str:
    """Judged by the intervals, since estimates that share a sign would read as a change that every assumption shows."""
    if (table["lower"] > 0).all():
        return say("All of them show a clear rise.")
    if (table["upper"] < 0).all():
        return say("All of them show a clear fall.")
    return say("So a rise or a fall is not certain.")


def change_section(table: pd.DataFrame, survey: SurveyEstimator) -> Section:
    say, times = survey.scope.language, columns.labels(survey.scope.times)
    changes = [with_range(say, *map(say.points, ends)) for ends in table[INTERVAL].to_numpy()]
    shown = pd.DataFrame({times[0]: table["first"], times[-1]: table["last"], say("Change"): changes})
    shown = shown.rename(index=say).rename_axis(say("Assumption"))
    caption = say(
        "National prevalence in the first and the last survey, and the change in percentage points with its 95% range. "
        "The rows after the first weight people as in the surveys, and are not calibrated."
    )
    return Section(say("How the change depends on refusal"), [Table(shown, caption, (times[0], times[-1]))])
