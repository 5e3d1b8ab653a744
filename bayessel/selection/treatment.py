"""The recursive bivariate model of a binary treatment and a binary outcome (Heckman 1978; Radice et al. 2016)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.engines.base import Result
from bayessel.errors import InputError
from bayessel.fitting.model import Arguments
from bayessel.model.equations import Known
from bayessel.model.graph_rows import Responses
from bayessel.model.made_columns import warn_of_columns_made_from_treatment
from bayessel.model.priors import GivenPriors
from bayessel.selection.joint_model import JointModel
from bayessel.selection.observations import TreatedOutcomes
from bayessel.selection.responses import treatment_and_outcomes
from bayessel.selection.survey import Survey, has_responses, link_pair, responses_of
from bayessel.selection.treatment_fit import TreatmentFit
from bayessel.terms.formula import Formula, Node, response_column


class TreatmentModel(JointModel[TreatmentFit]):
    """The effect of a treatment that people chose: treatment and outcome each have an equation, joined by a copula.

    The copula stands for whatever unmeasured things move both. With the Gaussian one, this is the recursive bivariate
    probit.

    Parameters
    ----------
    treatment : str
        The formula of the treatment, whose response is 0 or 1. It should hold an instrument that the outcome equation
        does not.
    outcome : str
        The formula of the outcome, whose response is 0 or 1. It must hold the treatment. An interaction with that, as
        in "y ~ treated * sex", lets the effect differ between groups.
    data : DataFrame
        A row a person.
    dependence, copula, links, tau, areas, area, weights, weighted_fit, cluster, strata, linked
        As in `SelectionModel`, with the treatment in the place of consent. A tau above zero means that the treated
        were at higher risk to begin with.
    priors : mapping or "wide", optional
        Priors by the names that printing the model shows. "tau" is the prior on Kendall's tau.

    Examples
    --------
    >>> model = bs.TreatmentModel(
    ...     treatment="insured ~ s(age) + sex + employer_offers",
    ...     outcome="admitted ~ insured + s(age) + sex",
    ...     data=people,
    ... )
    >>> model.fit_laplace().effect()
    """

    _first = "treatment"
    _shaping_arguments = frozenset({"data", "areas", "treatment", "outcome", "linked"})
    _column_arguments = ("area", "weights", "cluster", "strata")

    def __init__(
        self,
        *,
        treatment: str,
        outcome: str,
        data: pd.DataFrame,
        dependence: str = "~ 1",
        copula: str = "N",
        links: Sequence[str] = ("probit", "probit"),
        tau: float | None = None,
        areas: Areas | None = None,
        area: str | None = None,
        weights: str | None = None,
        weighted_fit: bool = False,
        cluster: str | None = None,
        strata: str | None = None,
        priors: GivenPriors = None,
        linked: str | Sequence[str] | None = None,
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _specify(self, given: Arguments, known: Known | None) -> Survey:
        survey = super()._specify(given, known)
        warn_of_columns_made_from_treatment(survey, survey.seen.selected)
        return survey

    def _observe(self, data: pd.DataFrame, formulas: dict[str, Formula], given: Arguments) -> TreatedOutcomes:
        name = response_column(formulas["treatment"], "treatment")
        treated, outcomes = treatment_and_outcomes(data, formulas)
        if not any(name in node.names() for term in formulas["outcome"].terms for node in term):
            raise InputError(
                f"outcome: the formula lacks the treatment, {name!r}, so there is no effect to estimate. Add "
                f"+ {Node('name', name)} to it."
            )
        if len(spellings := columns.levels(data[name])[1]) > 2:
            raise InputError(
                f"treatment: column {name!r} has the values {list(spellings)}, each of which would get an effect of "
                "its own. Write yes and no in one way each."
            )
        return TreatedOutcomes(outcomes, np.ones(len(data), dtype=bool), link_pair(given["links"]), treated, data[name])

    def _fit(self, result: Result, seed: int, seconds: float) -> TreatmentFit:
        return TreatmentFit(self, result, seed, seconds)

    def _responses_in(self, table: pd.DataFrame) -> Responses:
        own = self.specification
        assert isinstance(own.seen, TreatedOutcomes)
        if observed := has_responses(own, table):
            treated, outcomes = treatment_and_outcomes(table, own.formulas, to_fit=False)
        else:
            treated, outcomes = columns.binary(table, str(own.seen.column.name), "data") == 1, np.zeros(len(table))
        seen = replace(own.seen, outcomes=outcomes, asked=np.ones(len(table), dtype=bool), treated=treated)
        return responses_of(own, table, seen, observed)
