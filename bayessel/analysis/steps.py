"""The table [cascade] of an analysis file: a model for each step, among the people at the step before."""

from typing import TYPE_CHECKING

import bayessel
from bayessel.analysis.account import Group
from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, warnings_about
from bayessel.terms.formula import response_column
from bayessel.threads import quietly

if TYPE_CHECKING:
    import pandas as pd

    from bayessel.selection.base import SurveyModel


def step_groups(formulas: dict[str, str], model: "SurveyModel", census: "pd.DataFrame | None") -> list[Group]:
    """Each step's model, with the first one's map and design. Those with no answer at a step are imputed."""
    design = {name: model.arguments[name] for name in ("areas", "weights", "weighted_fit", "cluster", "strata")}
    before, groups = model.specification, []
    for step, formula in formulas.items():
        reached = response_column(before.formulas["outcome"], "outcome")
        people = before.data[before.tested & (columns.binary(before.data, reached, step, allow_missing=True) == 1)]
        try:
            with warnings_about(step):
                own = bayessel.ImputationModel(formula, data=people, area=model.area, **design)
            _check_predicts(own, model, census)
        except InputError as error:
            raise InputError(
                f"In [cascade], {step}, among the {len(people):,} people whose {reached} is 1: {error}"
            ) from None
        before = own.specification
        groups.append(Group(step, step, own, {}))
    return groups


def _check_predicts(step: "SurveyModel", first: "SurveyModel", census: "pd.DataFrame | None") -> None:
    """A factor may lack a level among so few people. That would otherwise show only once everything was fitted."""
    from bayessel.model.census import with_model_headers
    from bayessel.model.people import people

    own, table = step.specification, first.specification.data
    if census is not None:
        # A census may leave the survey for the report to add.
        constant = {name: table[name].iloc[0] for name in ["survey"] if name in table and name not in census}
        table = with_model_headers(own, census).assign(**constant)
    with quietly(BayesselWarning):
        people(own.equations, table, undrawn=own.cluster)
