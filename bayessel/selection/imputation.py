"""The outcome equation alone, which takes refusal to be unrelated to the outcome given the covariates."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.engines.base import Result
from bayessel.engines.checks import Check
from bayessel.fitting.additive import AdditiveModel
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.continuous.margins import BINARY, margin_named
from bayessel.model.equations import Known
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import GivenPriors
from bayessel.report import area_plots, predictive_plot, prevalence_maps
from bayessel.results import chains
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.draws import Draws
from bayessel.results.questions import By
from bayessel.selection.base import SurveyModel
from bayessel.selection.continuous import scale_rows
from bayessel.selection.given_consent import GivenConsent
from bayessel.selection.identification import unweighted_untested
from bayessel.selection.imputing import completed
from bayessel.selection.margin_check import margin_cautions, margin_check
from bayessel.selection.observations import of_outcomes
from bayessel.selection.predictive import predictive_checks
from bayessel.selection.responses import outcomes_alone
from bayessel.selection.survey import Survey, build_survey, responses_in, scale_formula
from bayessel.terms.formula import parse, response_column
from bayessel.terms.links import link_named


class ImputationFit(AdditiveFit[Survey]):
    """A fitted `ImputationModel`.

    Examples
    --------
    >>> fit = bs.ImputationModel("hiv ~ s(age) + rural", data=survey).fit_map()
    >>> fit.prevalence(by="rural")
    """

    plot_map = prevalence_maps.plot_map
    indicators = chains.indicators
    plot_burden = area_plots.plot_burden
    plot_exceedance = area_plots.plot_exceedance
    plot_smooths = area_plots.plot_smooths
    plot_predictive_check = predictive_plot.plot_predictive_check
    margin_check = margin_check

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        return predictive_checks(self, [by], prob)[0]

    def _conditioning(self) -> GivenConsent:
        return GivenConsent(self.model.specification, self.estimand, self._coefficients, None)

    def _cautions(self) -> list[Check]:
        if not self.model.has_records:
            return []
        return [*unweighted_untested(self.model.specification), *margin_cautions(self)]

    def _derive(self) -> list[Draws]:
        return scale_rows(self)

    def _completed(self, specification: Survey, coefficients: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        return completed(specification, coefficients, rng)


class ImputationModel(AdditiveModel[Survey, ImputationFit]):
    """A regression on those with an outcome, predicted onto everyone.

    Parameters
    ----------
    formula : str
        A formula whose response is 0 or 1, or a number under `margin`. Rows where the response is blank are imputed.
    data : DataFrame
        A row a person.
    link : {"probit", "logit", "cloglog"}
        The link.
    areas : Areas, optional
        The map, for `bs='mrf'` terms and plots.
    area : str, optional
        The column that names the areas, if no `mrf` term does.
    weights : str, optional
        The column of survey weights, which weight the prevalence.
    weighted_fit : bool
        Whether they weight the likelihood too.
    cluster, strata : str, optional
        The columns of the survey's design, for `interval="design"`. With a ridge term on `cluster`, a posterior allows
        for the clusters that were not drawn.
    priors : mapping or "wide", optional
        Priors by the names that printing the model shows, such as {"outcome:rural": {"dist": "Normal", "sigma": 1}}.
        Every effect has a wide prior by default, so "wide" changes nothing.
    margin, scale
        As in `SelectionModel`, for a continuous outcome.

    Examples
    --------
    >>> model = bs.ImputationModel("hiv ~ s(age) + rural", data=survey, weights="weight")
    >>> model.fit_map().prevalence()
    """

    _added_arguments: ClassVar[Arguments] = {"cluster": None, "strata": None, "margin": BINARY, "scale": "~ 1"}
    _shaping_arguments = frozenset({"data", "areas", "formula", "margin"})
    _column_arguments = ("area", "weights", "cluster", "strata")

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
        cluster: str | None = None,
        strata: str | None = None,
        priors: GivenPriors = None,
        margin: str = BINARY,
        scale: str = "~ 1",
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _specify(self, given: Arguments, known: Known | None) -> Survey:
        data = columns.table(given["data"])
        link, margin = link_named(given["link"]), margin_named(given["margin"])
        formulas = {"outcome": parse(given["formula"], "outcome")} | scale_formula(given["scale"], margin, link)
        outcomes = outcomes_alone(data, formulas["outcome"], margin)
        return build_survey(
            data, formulas, given, known, of_outcomes(outcomes, ~np.isnan(outcomes), (link, link), margin)
        )

    def _responses_in(self, table: pd.DataFrame) -> Responses:
        return responses_in(self.specification, table, None)

    def _equation_lines(self) -> list[str]:
        survey, formula = self.specification, " ".join(self._arguments["formula"].split())
        return ["ImputationModel", *survey.describe_outcome(formula), survey.describe_data()]

    def _fit(self, result: Result, seed: int, seconds: float) -> ImputationFit:
        return ImputationFit(self, result, seed, seconds)


def imputation_of(model: SurveyModel) -> ImputationModel:
    """A selection or treatment model's outcome equation, and any of its scale, with the same bases."""
    survey, given = model.specification, model.arguments
    data = survey.data.copy()
    data[response_column(survey.formulas["outcome"], "outcome")] = survey.seen.outcomes
    kept = {own.name: own for own in survey.equations if own.name in ("outcome", "scale")}
    priors = {name: replace(prior, among_tested=False) for name, prior in survey.priors.choices().items()}
    arguments = {name: given[name] for name in ("areas", "weights", "weighted_fit", "cluster", "strata")} | {
        "formula": survey.formulas["outcome"].text,
        "data": data,
        "link": "probit" if survey.margin else survey.links[1].name,
        "area": survey.area,
        "priors": {name: prior.as_data() for name, prior in priors.items() if name.partition(":")[0] in kept},
    }
    arguments |= {name: given[name] for name in ("margin", "scale") if name in given}
    return ImputationModel.restore(arguments, kept, None)
