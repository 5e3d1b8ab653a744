"""What the models with two responses and a copula share: selection, and a treatment."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.engines.checks import Check
from bayessel.errors import InputError, warn
from bayessel.fitting.additive import AdditiveModel
from bayessel.fitting.model import Arguments, Checked
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.model.defaults import FEW, effects_of
from bayessel.model.equations import Known
from bayessel.model.specification import Member
from bayessel.selection.average import AVERAGE, check_average, is_average, members
from bayessel.selection.dependence import boundary_check
from bayessel.selection.identification import stand_ins
from bayessel.selection.linking import linked_columns, with_twins
from bayessel.selection.observations import Observations
from bayessel.selection.survey import Survey, build_survey, one_sided
from bayessel.terms.formula import Formula, parse

if TYPE_CHECKING:
    import pymc as pm
    from pytensor.tensor import TensorVariable


def _warn_of_wide_priors(survey: Survey) -> None:
    count, name = sum(latent.term.free for latent in effects_of(survey.equations, survey.outcome)), survey.estimand.name
    if survey.outcome.role.teaches_dependence and count > FEW:
        warn(
            f'priors="wide" gives the outcome equation {count} wide priors. Beyond about {FEW} they pull on tau, most '
            f"of all with few cases, and the corrected {name} can then be far out with a narrow interval. Use the "
            f"default priors for {name}, and give a wide prior to just the effects that you ask about."
        )


def _warn_of_no_instrument(survey: Survey) -> None:
    first, shape = (
        survey.words.equation,
        "the margin's shape and the copula's" if survey.margin else "the copula's shape",
    )
    example = "s(interviewer, bs='re')" if first == "selection" else "the distance to a clinic"
    warn(
        f"The model has no exclusion restriction: every variable in the {first} equation is in the outcome equation "
        f"too, so the correction rests on {shape} alone. Add an instrument, such as {example}, to the {first} "
        "equation, or fix tau and see sensitivity()."
    )


class JointModel[F: Checked](AdditiveModel[Survey, F]):
    #: The name of the first equation, and of the argument that holds its formula.
    _first: ClassVar[str]

    @abstractmethod
    def _observe(self, data: pd.DataFrame, formulas: dict[str, Formula], given: Arguments) -> Observations:
        """Read the responses. `formulas` has the first equation's and the outcome's, and may be given more."""

    def _specify(self, given: Arguments, known: Known | None) -> Survey:
        data, tau, averaged = columns.table(given["data"]), given["tau"], is_average(given["copula"])
        copula = copula_named("N" if averaged else given["copula"])
        formulas = {name: parse(given[name], name) for name in (self._first, "outcome")}
        dependence = one_sided(given["dependence"], "dependence")
        if tau is not None and (dependence.terms or dependence.offsets):
            raise InputError(f"tau fixes the dependence, so it cannot also follow {given['dependence']!r}. Use '~ 1'.")
        seen, linked = self._observe(data, formulas, given), linked_columns(given["linked"], formulas, self._first)
        formulas["outcome"] = with_twins(formulas, self._first, linked)
        formulas |= {"dependence": dependence} if tau is None else {}
        survey = build_survey(
            data, formulas, given, known, seen, copula=copula, tau=tau, averaged=averaged, linked=linked
        )
        if averaged:
            check_average(survey, self._arguments["priors"])
        if isinstance(given["priors"], str):
            _warn_of_wide_priors(survey)
        if not survey.instruments and tau is None:
            _warn_of_no_instrument(survey)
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
        survey, given, first = self.specification, self._arguments, self._first
        formula = given["dependence"] if self.tau is None else f"Kendall's tau fixed at {self.tau:g}"
        linked = f"  linked (the effect on {survey.words.choice} enters the outcome): {', '.join(survey.linked)}"
        return [
            f"{type(self).__name__}, {'averaged over copulas' if survey.averaged else f'{survey.copula} copula'}",
            f"  {first} ({survey.links[0].name}): {' '.join(given[first].split())}",
            *survey.describe_outcome(survey.formulas["outcome"].text),
            f"  dependence: {' '.join(formula.split())}",
            f"  instruments (in the {first} equation only): {', '.join(survey.instruments) or 'none'}",
            *[linked] * bool(survey.linked),
            survey.describe_data(),
            *[f"  {survey.ignorable.sum():,} people are ignorable: predicted, and not fitted"]
            * bool(survey.ignorable.any()),
        ]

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
        return super()._predictor_slots() | {"dependence": 2}

    def _read_outs(self, own: Survey, coefficients: "TensorVariable") -> Mapping[str, "TensorVariable"]:
        from bayessel.selection.graph import add_dependence

        return add_dependence(own, coefficients)

    def _annotate(self, graph: "pm.Model") -> None:
        from bayessel.selection.graph import annotate

        annotate(graph, self.specification)
