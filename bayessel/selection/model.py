"""The selection model of Marra et al. (2017), and its outcome equation alone."""

import time
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayessel.copulas.families import copula_named
from bayessel.terms.links import link_named
from bayessel.data import columns
from bayessel.data.areas import Areas, checked_areas
from bayessel.errors import InputError, choose, warn, whole_number
from bayessel.results.model import Model
from bayessel.results.storage import storable
from bayessel.selection import inputs
from bayessel.selection.likelihood import Likelihood
from bayessel.selection.mode import find_mode
from bayessel.selection.priors import survey_priors
from bayessel.selection.result import ImputationFit, SelectionFit, SurveyFit
from bayessel.terms.formula import Formula, parse


class SurveyModel[F: SurveyFit](Model[F]):
    """What the two models share."""

    _tune, _target_accept = 400, 0.8
    _report_keys: ClassVar[tuple[str, ...]] = ("census", "population", "threshold", "shares")
    _report_tables = ("census",)

    def _prepare(self, formulas: dict[str, Formula], stored: Any, given: Mapping[str, Any], **parts: Any) -> None:
        if not isinstance(given["weighted_fit"], bool | np.bool_):
            raise InputError(f"weighted_fit must be True or False, not {given['weighted_fit']!r}.")
        if given["weighted_fit"] and given["weights"] is None:
            raise InputError("weighted_fit=True needs weights=, the name of a column.")
        self._formulas, self.areas = formulas, checked_areas(given["areas"])
        self.area = inputs.area_column(self._data, list(formulas.values()), self.areas, given["area"])
        self._weights = columns.weights(self._data, given["weights"])
        fit_weights = self._weights if given["weighted_fit"] else np.ones(len(self._data))
        self._survey = inputs.build_survey(
            self._data, formulas, stored, areas=self.areas, fit_weights=fit_weights, **parts
        )
        self._survey_priors = survey_priors(self._survey, given["priors"])
        self._priors = self._survey_priors.named

    _data: pd.DataFrame

    def _stored(self) -> Any:
        return {equation.role: equation.predictor for equation in self._survey.equations}

    def _reusable(self, changes: Mapping[str, Any]) -> Any:
        if changes.keys() & {"data", "areas", "formula", "selection", "outcome"}:
            return None
        return {equation.role: equation for equation in self._survey.equations if equation.role not in changes}

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._survey)

    def _describe_data(self) -> list[str]:
        weights, use = (
            self._arguments["weights"],
            "prevalence and likelihood" if self._arguments["weighted_fit"] else "prevalence",
        )
        return [
            f"  {len(self._data):,} people, {self._survey.tested.sum():,} with an outcome; "
            f"{self._survey.width} coefficients" + ("" if weights is None else f"; {weights} weights the {use}"),
            "  An intercept's prior holds at the covariates' means. A smooth's is on its standard deviation.",
        ]

    def fit_map(
        self, seed: int = 0, *, smoothing: Mapping[str, float] | None = None, information: str = "observed"
    ) -> F:
        """Penalised maximum likelihood, as in GJRM.

        `smoothing` fixes some or all smoothing parameters, on mgcv's scale: {"outcome:s(age)": 2.0}.
        `information` may be "expected". `seed` serves only the intervals that are simulated.
        """
        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        expected = choose(information, ("observed", "expected"), "information") == "expected"
        mode = find_mode(self._likelihood, smoothing, expected)
        return self._result(mode=mode, seed=seed, seconds=time.perf_counter() - started)._announced()

    def to_pymc(self) -> Any:
        """The PyMC graph. `beta` holds the coefficients and `sd` the smooths' sizes; `response` is observed."""
        from bayessel.selection.graph import pointwise_graph

        return pointwise_graph(self._likelihood, self._survey_priors, self._weights)

    def _nuts(self, **options: Any) -> Any:
        from bayessel.selection.graph import sample_survey

        return sample_survey(self._likelihood, self._survey_priors, self._weights, **options)

    def _check_report(self, options: Mapping[str, Any], separate: bool) -> None:
        from bayessel.selection.report_options import check_report

        check_report(self, options, separate)

    def _findings(self, fits: Mapping[str, F], options: Mapping[str, Any], progress: bool) -> Any:
        from bayessel.selection.report.narrative import findings

        return findings(fits, options, progress)

    @classmethod
    def _findings_by(
        cls, column: str, fits: Mapping[Any, Mapping[str, F]], options: Mapping[str, Any], progress: bool
    ) -> Any:
        from bayessel.selection.combined import combined_findings

        return combined_findings(column, fits, options, progress)


@storable
class SelectionModel(SurveyModel[SelectionFit]):
    """Prevalence corrected for refusal: consent and the outcome each have an equation, and a copula joins them.

    `selection` and `outcome` are formulas with a 0/1 response; the outcome is blank for those who refused. The
    selection equation should hold an instrument, such as the interviewer, that the outcome equation does not.
    `dependence` is the formula of the copula's parameter, or `tau` fixes it at that Kendall's tau.
    `weights` weight the prevalence, and the likelihood too if `weighted_fit`. `cluster` and `strata` serve only the
    design-based interval of those tested.
    """

    _report_keys = (*SurveyModel._report_keys, "copulas", "posterior_copulas", "taus", "instrument")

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
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _build(self, stored: Any, /, *args: Any, **given: Any) -> None:
        self._data = data = columns.table(given["data"])
        copula, links = copula_named(given["copula"]), inputs.link_pair(given["links"])
        self.copula, self.tau = copula.code, given["tau"]
        formulas = {role: parse(given[role], role) for role in ("selection", "outcome", "dependence")}
        if formulas["dependence"].response is not None:
            raise InputError(f"dependence has no response. Start it with '~', not {given['dependence']!r}.")
        if self.tau is not None and formulas.pop("dependence").terms:
            raise InputError(f"tau fixes the dependence, so it cannot also follow {given['dependence']!r}. Use '~ 1'.")
        for role in ("cluster", "strata"):
            if given[role] is not None:
                columns.complete(data, given[role], role)
        codes = inputs.selection_codes(data, formulas["selection"], formulas["outcome"])
        fixed_eta = 0.0 if self.tau is None else copula.eta(self.tau)
        self._prepare(formulas, stored, given, codes=codes, links=links, copula=copula, fixed_eta=fixed_eta)
        self._instruments = [
            name for name in dict.fromkeys(formulas["selection"].names()) if name not in formulas["outcome"].names()
        ]
        if not self._instruments and self.tau is None:
            warn(
                "The model has no exclusion restriction: every variable in the selection equation is in the outcome "
                "equation too, so the correction rests on the copula's shape alone. Add an instrument, such as "
                "s(interviewer, bs='re'), to the selection equation, or fix tau and see sensitivity()."
            )

    def _describe(self) -> list[str]:
        links, given = self._survey.link_names, self._arguments
        dependence = given["dependence"] if self.tau is None else f"Kendall's tau fixed at {self.tau:g}"
        return [
            f"SelectionModel, {self._survey.copula} copula",
            f"  selection ({links[0]}): {' '.join(given['selection'].split())}",
            f"  outcome ({links[1]}): {' '.join(given['outcome'].split())}",
            f"  dependence: {' '.join(dependence.split())}",
            *self._describe_data(),
        ]

    def _result(self, **fields: Any) -> SelectionFit:
        return SelectionFit(model=self, **fields)

    def imputation(self) -> "ImputationModel":
        """The outcome equation alone, which takes refusal to be unrelated to the outcome given the covariates."""
        given, data = self._arguments, self._data.copy()
        response = inputs.response_column(self._formulas["outcome"], "outcome")
        data[response] = np.where(self._survey.tested, self._survey.positive, np.nan)
        arguments = {name: given[name] for name in ("areas", "weights", "weighted_fit")} | {
            "formula": given["outcome"],
            "data": data,
            "link": self._survey.links[1].name,
            "area": self.area,
            "priors": {name: prior for name, prior in (given["priors"] or {}).items() if name.startswith("outcome:")},
        }
        model = object.__new__(ImputationModel)
        model._open(arguments, {"outcome": self._survey.outcome})
        return model


@storable
class ImputationModel(SurveyModel[ImputationFit]):
    """A binary regression on those with an outcome, predicted onto everyone. Rows with a blank outcome are imputed."""

    def __init__(
        self,
        formula: str,
        *,
        data: pd.DataFrame,
        link: str = "probit",
        areas: Areas | None = None,
        area: str | None = None,
        weights: str | None = None,
        weighted_fit: bool = False,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _build(self, stored: Any, /, *args: Any, **given: Any) -> None:
        self._data = columns.table(given["data"])
        link, formula = link_named(given["link"]), parse(given["formula"], "outcome")
        codes = inputs.imputation_codes(self._data, formula)
        self._prepare({"outcome": formula}, stored, given, codes=codes, links=(link, link), copula=None, fixed_eta=0.0)

    def _describe(self) -> list[str]:
        formula = " ".join(self._arguments["formula"].split())
        return ["ImputationModel", f"  outcome ({self._survey.links[1].name}): {formula}", *self._describe_data()]

    def _result(self, **fields: Any) -> ImputationFit:
        return ImputationFit(model=self, **fields)
