"""Counts of cases by cluster, or by cell of district, year, sex and age."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.engines.base import Result
from bayessel.engines.checks import Check
from bayessel.errors import InputError, warn
from bayessel.fitting.additive import AdditiveModel
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.beta_binomial import BetaBinomialLikelihood
from bayessel.likelihoods.binomial import BinomialLikelihood
from bayessel.likelihoods.rows import RowKeys, RowLikelihood
from bayessel.model.equations import Known, Role, build_equations
from bayessel.model.estimand import Risk
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import GivenPriors, additive_priors
from bayessel.model.row_weights import by_trials
from bayessel.model.specification import Specification, checked_map
from bayessel.report import area_plots, predictive_plot, prevalence_maps
from bayessel.results import chains
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.draws import Draws
from bayessel.results.predictive import Measure, group_means
from bayessel.smallarea.dispersion import boundary_check, correlation_draws, dispersion_formula, dispersion_role
from bayessel.terms.formula import parse, response_column
from bayessel.terms.links import Link, link_named


def _counts(data: pd.DataFrame, response: str, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Cases and trials, which are both zero in a row with no sample."""
    cases = columns.numeric(data, response, "formula", allow_missing=True)
    trials = np.nan_to_num(columns.numeric(data, column, "trials", allow_missing=True))
    faults = {
        f"trials: column {column!r} is negative": trials < 0,
        f"formula: column {response!r} is negative": cases < 0,
        f"formula: column {response!r} is missing, though {column!r} is above zero,": np.isnan(cases) & (trials > 0),
        f"formula: column {response!r} is more than {column!r}": cases > trials * (1 + 1e-9),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"{fault} in {columns.rows_where(data, rows)}. Cases run from zero to the trials, and a row with no "
                "sample has both blank or zero."
            )
    return np.minimum(np.nan_to_num(cases), trials), trials


def _check_counts(cases: np.ndarray, trials: np.ndarray, response: str, column: str) -> None:
    """What counts need if a model is to be fitted to them."""
    if not 0 < cases.sum() < trials.sum():
        raise InputError(f"formula: {response!r} counts {cases.sum():g} cases in {trials.sum():g} trials. Check both.")
    if cases.max() <= 1 and (cases % 1 > 0).any() and np.median(trials[trials > 0]) > 5:
        warn(
            f"formula: {response!r} is never above 1, so it looks like a proportion. For cases, multiply by {column!r}."
        )


def _likelihood(row_keys: RowKeys, link: Link, dispersed: bool, cases: np.ndarray, trials: np.ndarray) -> RowLikelihood:
    if dispersed:
        return BetaBinomialLikelihood(link, cases, trials)
    return BinomialLikelihood(row_keys, link.name, cases, trials)


class BinomialFit(AdditiveFit[Specification]):
    """A fitted `BinomialModel`.

    Examples
    --------
    >>> fit = model.fit_laplace()
    >>> fit.prevalence(by="district", data=census, weights="population")
    """

    plot_map = prevalence_maps.plot_map
    indicators = chains.indicators
    plot_burden = area_plots.plot_burden
    plot_exceedance = area_plots.plot_exceedance
    plot_smooths = area_plots.plot_smooths
    plot_predictive_check = predictive_plot.plot_predictive_check

    _summarised_predictors = ("outcome", "dispersion")

    def _measures(self, codes: np.ndarray, labels: pd.Index) -> dict[str, Measure[np.ndarray]]:
        """Counts that vary more than the model allows have too many rows with no cases."""
        sizes, share = group_means(codes, labels, np.ones(len(codes)))
        return {
            "positivity": super()._measures(codes, labels)["mean"],
            "rows with no cases": (sizes, lambda cases: share(cases == 0)),
        }

    def _count_rows(self) -> dict[str, int]:
        sampled = self.model.specification.outcome.role.informing
        return {"read": len(sampled), "used": int(sampled.sum()), "predicted, with no trials": int((~sampled).sum())}

    def _derive(self) -> list[Draws]:
        own = self.model.specification
        return [correlation_draws(own, self.coefficient_draws)] if "dispersion" in own.equations else []


class BinomialModel(AdditiveModel[Specification, BinomialFit]):
    """Cases out of trials, with an additive predictor: cases ~ Binomial(trials, inverse link(eta)).

    It needs no normal approximation, so it suits areas with few cases, and zero counts need no repair. To average over
    a cluster effect, predict for a table that lacks the cluster's column.

    Parameters
    ----------
    formula : str
        A formula whose response counts the cases.
    data : DataFrame
        A row a cluster or cell. A row with no trials is predicted.
    trials : str
        The column of trials. Cases and trials may be fractional, as effective counts are.
    link : {"logit", "probit", "cloglog"}
        The link.
    areas : Areas, optional
        The map, for `bs='bym2'` and `bs='mrf'` terms and for plots.
    area : str, optional
        The column that names the areas, if no such term does.
    weights : str, optional
        The column that weights rows in a prevalence, such as their population. By default their trials do.
    cluster, strata : str, optional
        The columns of the survey's design, for `interval="design"`. With a ridge term on `cluster`, a posterior allows
        for the clusters that were not drawn.
    priors : mapping or "wide", optional
        Priors by the names that printing the model shows. Every effect has a wide prior by default, so "wide" changes
        nothing.
    dispersion : str, optional
        A formula such as "~ 1", which makes the counts beta-binomial. It is for the logit of the correlation between
        two people of one row.

    Notes
    -----
    `weights` never enter the likelihood. A group with no trials weights its rows alike.

    `dispersion` is minus glmmTMB's dispersion predictor. Its intercept's prior is Normal(logit 0.03, 1.5), so that 95%
    of it lies between correlations of 0.002 and 0.36. With a ridge term or field, the mode's correlation is too small,
    since the fitted effects take up some of the variation. Use a posterior there.

    Examples
    --------
    >>> formula = "cases ~ s(district, bs='bym2') + s(cluster, bs='re')"
    >>> model = bs.BinomialModel(formula, data=clusters, trials="n", areas=districts)
    >>> model.fit_laplace().prevalence(by="district", data=census, weights="population")
    """

    _shaping_arguments = frozenset({"data", "areas", "formula", "trials"})
    _added_arguments: ClassVar[Arguments] = {"dispersion": None}
    _column_arguments = ("trials", "area", "weights", "cluster", "strata")

    def __init__(
        self,
        formula: str,
        *,
        data: pd.DataFrame,
        trials: str,
        link: str = "logit",
        areas: Areas | None = None,
        area: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        strata: str | None = None,
        priors: GivenPriors = None,
        dispersion: str | None = None,
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _specify(self, given: Arguments, known: Known | None) -> Specification:
        data, link = columns.table(given["data"]), link_named(given["link"])
        formulas = {"outcome": parse(given["formula"], "formula")}
        if dispersed := given["dispersion"] is not None:
            formulas["dispersion"] = dispersion_formula(given["dispersion"])
        for name in ("cluster", "strata"):
            if given[name] is not None:
                columns.complete(data, given[name], name)
        names = response_column(formulas["outcome"], "formula"), given["trials"]
        cases, trials = _counts(data, *names)
        _check_counts(cases, trials, *names)
        areas, area = checked_map(data, list(formulas.values()), given["areas"], given["area"])
        start, shares = link.predictor(np.asarray(cases.sum() / trials.sum())), cases / np.where(trials > 0, trials, 1)
        # The binomial shares the copula kernel, whose outcome is the second of three predictors.
        roles = {"outcome": Role(0 if dispersed else 1, link.unit, trials > 0, float(start), shares, "positive")}
        roles |= {"dispersion": dispersion_role(trials, given["trials"])} if dispersed else {}
        equations = build_equations(data, formulas, roles, (np.nan,) * (2 if dispersed else 3), areas, known)
        return Specification(
            data=data,
            formulas=formulas,
            equations=equations,
            response=_likelihood(equations.row_keys, link, dispersed, cases, trials),
            priors=additive_priors(equations, given["priors"]),
            estimand=Risk(link),
            weights=by_trials(trials) if given["weights"] is None else columns.weights(data, given["weights"]),
            weights_column=given["weights"],
            areas=areas,
            area=area,
            cluster=given["cluster"],
            strata=given["strata"],
            trials_column=given["trials"],
        )

    def _responses_in(self, table: pd.DataFrame) -> Responses | None:
        own, trials = self.specification, self._arguments["trials"]
        if trials not in table:
            return None
        name = response_column(own.formulas["outcome"], "formula")
        observed = name in table and bool(table[name].notna().any())
        counts = _counts(table if observed else table.assign(**{name: 0}), name, trials)
        link, dispersed = link_named(self._arguments["link"]), "dispersion" in own.equations
        return Responses(_likelihood(lambda: [np.arange(len(table))], link, dispersed, *counts), observed)

    def _equation_lines(self) -> list[str]:
        own, given, link = self.specification, self._arguments, link_named(self._arguments["link"])
        return [
            "BinomialModel",
            f"  outcome ({link.name}): {' '.join(given['formula'].split())}, out of {given['trials']}",
            *(
                f"  dispersion (logit of the correlation): {' '.join(text.split())}"
                for text in [given["dispersion"]]
                if text
            ),
            f"  {len(own.data):,} rows, {len(own.response.used):,} with trials; {own.equations.width} coefficients; "
            f"{given['weights'] or given['trials']} weights the prevalence",
        ]

    def _mode_checks(self, coefficients: np.ndarray) -> Iterable[Check]:
        own = self.specification
        return boundary_check(own, coefficients) if "dispersion" in own.equations else ()

    def _fit(self, result: Result, seed: int, seconds: float) -> BinomialFit:
        return BinomialFit(self, result, seed, seconds)
