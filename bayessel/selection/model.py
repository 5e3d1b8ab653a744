"""The selection model of Marra et al. (2017)."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.engines.base import Result
from bayessel.engines.checks import Check
from bayessel.errors import InputError, warn
from bayessel.fitting.additive import AdditiveModel
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.model.defaults import FEW, effects_of
from bayessel.model.equations import Known
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import GivenPriors
from bayessel.model.specification import Member
from bayessel.selection.average import AVERAGE, check_average, is_average, members
from bayessel.selection.dependence import boundary_check
from bayessel.selection.identification import stand_ins
from bayessel.selection.imputation import ImputationModel, imputation_of
from bayessel.selection.linking import linked_columns, with_twins
from bayessel.selection.refusers import implied_odds_ratio
from bayessel.selection.result import SelectionFit
from bayessel.selection.survey import Survey, build_survey, link_pair, responses_in, selection_codes
from bayessel.terms.formula import parse

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable

_EQUATIONS = ("selection", "outcome", "dependence")


def _warn_of_wide_priors(survey: Survey) -> None:
    count = sum(latent.term.free for latent in effects_of(survey.equations, survey.outcome))
    if survey.outcome.role.attenuated and count > FEW:
        warn(
            f'priors="wide" gives the outcome equation {count} wide priors. Beyond about {FEW} they pull on tau, most '
            "of all with few cases, and the corrected prevalence can then be far out with a narrow interval. Use the "
            "default priors for prevalence, and give a wide prior to just the effects that you ask about."
        )


class SelectionModel(AdditiveModel[Survey, SelectionFit]):
    """Prevalence corrected for refusal: consent and the outcome each have an equation, and a copula joins them.

    The chance of consenting and being positive is C(P(consent), P(positive); theta), where C is the copula.
    Prevalence is the weighted mean of P(positive) over everyone (Marra et al. 2017).

    Parameters
    ----------
    selection : str
        The formula of consent, whose response is 1 for those tested and 0 for the rest. It should hold an instrument,
        such as the interviewer, that the outcome equation does not.
    outcome : str
        The formula of the outcome, whose response is 0 or 1, and blank for those who refused.
    data : DataFrame
        A row a person, those who refused included.
    dependence : str
        The formula of the copula's parameter.
    copula : str
        "N" (Gaussian), "F" (Frank), "PL", "FGM" or "AMH"; or "C" (Clayton), "J" (Joe) or "G" (Gumbel) followed by a
        rotation of 0, 90, 180 or 270, as in "J90". "average" averages over the Gaussian, Frank, Clayton, Joe and
        Gumbel families and both signs, and needs `fit_laplace()`.
    links : pair of str
        The links of selection and outcome, each "probit", "logit" or "cloglog".
    tau : float, optional
        Fixes the dependence at this Kendall's tau.
    areas : Areas, optional
        The map, for `bs='mrf'` terms and plots.
    area : str, optional
        The column that names the areas, if no `mrf` term does.
    weights : str, optional
        The column of survey weights, which weight the prevalence.
    weighted_fit : bool
        Whether they weight the likelihood too.
    cluster, strata : str, optional
        The columns of the survey's design. They give the mode design-based intervals. With a ridge term on `cluster`, a
        posterior allows for the clusters that were not drawn.
    priors : mapping or "wide", optional
        Priors by the names that printing the model shows, such as {"outcome:rural": pm.Normal.dist(0, 1)}, or with
        {"dist": "Normal", "sigma": 1} for the distribution.
        "tau" is the prior on Kendall's tau. In its place, "odds_ratio" is one on the refusers' odds of being positive
        over those of tested people like them. "wide" gives every effect a wide prior, with no shared scale.
    ignorable : str, optional
        A 0/1 column that marks people who were untested for an unrelated reason, such as absence or a lost sample.
        They count in prevalence but not in the likelihood, and may lack the selection equation's own covariates.
    linked : list of str, optional
        Columns of places, such as ["district", "cluster"], that have a ridge term or field in the selection equation.
        Each place's effect on consent then enters the outcome too, with a learnt loading, so that places where many
        refuse may also have more cases. The outcome's formula gains those terms if it lacks them. It needs a posterior.

    Examples
    --------
    >>> model = bs.SelectionModel(
    ...     selection="consent ~ s(age) + rural + s(interviewer, bs='re')",
    ...     outcome="hiv ~ s(age) + rural",
    ...     data=survey,
    ...     weights="weight",
    ... )
    >>> model.sample(seed=1).prevalence()
    """

    _shaping_arguments = frozenset({"data", "areas", "selection", "outcome", "ignorable", "linked"})
    _added_arguments: ClassVar[Arguments] = {"ignorable": None, "linked": None}
    _column_arguments = ("area", "weights", "cluster", "strata", "ignorable")

    def __init__(
        self,
        *,
        selection: str,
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
        ignorable: str | None = None,
        linked: str | Sequence[str] | None = None,
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _specify(self, given: Arguments, known: Known | None) -> Survey:
        data, tau = columns.table(given["data"]), given["tau"]
        averaged, links = is_average(given["copula"]), link_pair(given["links"])
        copula = copula_named("N" if averaged else given["copula"])
        formulas = {name: parse(given[name], name) for name in _EQUATIONS}
        if formulas["dependence"].response is not None:
            raise InputError(f"dependence has no response. Start it with '~', not {given['dependence']!r}.")
        if tau is not None and ((dropped := formulas.pop("dependence")).terms or dropped.offsets):
            raise InputError(f"tau fixes the dependence, so it cannot also follow {given['dependence']!r}. Use '~ 1'.")
        for role in ("cluster", "strata"):
            if given[role] is not None:
                columns.complete(data, given[role], role)
        codes = selection_codes(data, formulas["selection"], formulas["outcome"], given["ignorable"])
        linked = linked_columns(given["linked"], formulas["selection"])
        formulas["outcome"] = with_twins(formulas, linked)
        settings = {"codes": codes, "links": links, "copula": copula, "tau": tau, "averaged": averaged}
        survey = build_survey(data, formulas, given, known, **settings, linked=linked)
        if averaged:
            check_average(survey, self._arguments["priors"])
        if isinstance(given["priors"], str):
            _warn_of_wide_priors(survey)
        if not survey.instruments and tau is None:
            warn(
                "The model has no exclusion restriction: every variable in the selection equation is in the outcome "
                "equation too, so the correction rests on the copula's shape alone. Add an instrument, such as "
                "s(interviewer, bs='re'), to the selection equation, or fix tau and see sensitivity()."
            )
        for check in stand_ins(survey, large=False):
            warn(check.advice)
        return survey

    @property
    def copula(self) -> str:
        """The copula's code, such as "J90", or "average"."""
        return AVERAGE if is_average(self._argument("copula")) else copula_named(self._argument("copula")).code

    @property
    def tau(self) -> float | None:
        """The Kendall's tau at which the dependence is fixed, if it is."""
        return self._argument("tau")

    def _equation_lines(self) -> list[str]:
        survey, given = self.specification, self._arguments
        formula = given["dependence"] if self.tau is None else f"Kendall's tau fixed at {self.tau:g}"
        return [
            f"SelectionModel, {'averaged over copulas' if survey.averaged else f'{survey.copula} copula'}",
            f"  selection ({survey.links[0].name}): {' '.join(given['selection'].split())}",
            f"  outcome ({survey.links[1].name}): {survey.formulas['outcome'].text}",
            f"  dependence: {' '.join(formula.split())}",
            f"  instruments (in the selection equation only): {', '.join(survey.instruments) or 'none'}",
            *[f"  linked (the effect on consent enters the outcome): {', '.join(survey.linked)}"] * bool(survey.linked),
            survey.describe_data(),
            *[f"  {survey.ignorable.sum():,} people are ignorable: predicted, and not fitted"]
            * bool(survey.ignorable.any()),
        ]

    def _describe(self) -> list[str]:
        dependence = self.specification.priors.dependence if self.has_records else None
        if dependence is None:
            return super()._describe()
        sentence = implied_odds_ratio(dependence) + " That is for the Gaussian copula." * self.specification.averaged
        return [*super()._describe(), *textwrap.wrap(sentence, 110, initial_indent="  ", subsequent_indent="  ")]

    def _fit(self, result: Result, seed: int, seconds: float) -> SelectionFit:
        return SelectionFit(self, result, seed, seconds)

    def _mode_checks(self, coefficients: np.ndarray) -> Iterable[Check]:
        return boundary_check(self.specification, coefficients)

    def _check_engine(self, name: str) -> None:
        if self.specification.averaged:
            raise InputError(
                f'{name} needs one copula, and copula="average" has several. Use fit_laplace(), or choose one with '
                'model.replace(copula="N").'
            )
        if self.specification.linked and name == "fit_map()":
            raise InputError(
                "fit_map() cannot learn the loadings of linked=, since they and the places' effects have no joint "
                "mode. Use fit_laplace() or sample(). For the model that R fits, use model.replace(linked=None)."
            )

    @cached_property
    def members(self) -> list[Member]:
        """The model under each copula of an average, or else itself alone. It is internal."""
        return members(self.specification) if self.specification.averaged else super().members

    def _predictor_slots(self) -> dict[str, int]:
        return {name: slot for slot, name in enumerate(_EQUATIONS)}

    def _read_outs(self, own: Survey, coefficients: "TensorVariable") -> Mapping[str, "TensorVariable"]:
        from bayessel.selection.graph import add_dependence

        return add_dependence(own, coefficients)

    def _annotate(self, graph: "pm.Model") -> None:
        from bayessel.selection.graph import annotate

        annotate(graph, self.specification)

    def _responses_in(self, table: pd.DataFrame) -> Responses:
        return responses_in(self.specification, table, self._arguments["ignorable"])

    def imputation(self) -> ImputationModel:
        """The outcome equation alone, which takes refusal to be unrelated to the outcome given the covariates."""
        return imputation_of(self)
