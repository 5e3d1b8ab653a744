"""Prevalence under each assumption about those who refused."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data.direct import direct_estimates
from bayessel.errors import BayesselWarning, InputError, tail, warn
from bayessel.fitting import notebook
from bayessel.likelihoods.copulas.families import COPULAS, copula_named
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit
from bayessel.selection.dependence import copula_table, mean_tau
from bayessel.selection.imputation import imputation_of
from bayessel.selection.quantities import Quantity
from bayessel.selection.refits import refit, stated_dependence, trouble, with_copula
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

INTERVAL = ["estimate", "sd", "lower", "upper"]
TESTED, IMPUTATION, AVERAGE = "Those tested only", "Imputation", "Average over copulas"
LOWEST, HIGHEST = "Bound: no refuser positive", "Bound: every refuser positive"
OWN_AVERAGE = "This fit's average over copulas"


@dataclass(frozen=True, eq=False)
class Assumptions:
    """`table` has a row an assumption. `among_refusers` is the prevalence that would give that row's estimate."""

    table: pd.DataFrame
    _quantity: Quantity = field(default_factory=Quantity)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format, na_rep="")

    def _repr_html_(self) -> str:
        # The design-based rows' notes say how their intervals were made. Any other note is of trouble with a fit.
        notes = self.table["note"].drop([TESTED, LOWEST, HIGHEST], errors="ignore")
        alerts = [notebook.alert(f"Caution ({name})", note, caution=True) for name, note in notes.items() if note]
        return notebook.view(
            f"{self._quantity.heading} under each assumption about those who refused",
            *alerts,
            notebook.table(self.table.filter([*INTERVAL, "among_refusers", "weight"])),
            notebook.folded("Dependence, criteria and notes", notebook.table(self.table.drop(columns=INTERVAL))),
        )

    def plot(self, *, ax: "Target" = None) -> "Figure":
        """Each assumption's estimate and interval, between the bounds.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a figure is made.
        """
        from bayessel.selection.report.plots import assumption_plot

        return assumption_plot(self.table, (LOWEST, HIGHEST), self._quantity, ax)


def design_based(fit: SurveyFit, refusers: float, prob: float, by: By = None) -> pd.DataFrame:
    """The weighted mean outcome when those who refused count as `refusers`: 0, 1, or NaN to leave them out.

    People who were untested for an ignorable reason are always left out, which takes them to be like the rest.
    """
    survey, given = fit.model.specification, fit.model.arguments
    seen = fit.estimand.of_values(survey.seen.outcomes)
    outcome = np.where(survey.tested, seen, np.where(survey.ignorable, np.nan, refusers))
    data = survey.data.assign(**{"(outcome)": outcome})
    return direct_estimates(
        data, "(outcome)", by, given["weights"], given.get("cluster"), given.get("strata"), prob=prob
    )


def candidates(fit: SurveyFit, copulas: Sequence[str] | None, method: str) -> list[str]:
    """The fit's own copula first, if it has one. By default the rest allow the sign of dependence that it found."""
    model = fit.model
    if copulas is None:
        tau = mean_tau(fit).estimate[0]
        same_side = [code for code, copula in COPULAS.items() if copula.family.one_sided and copula.sign * tau > 0]
        copulas = ["N", "F", *(same_side if method != "nuts" else [])]
    own = [] if model.specification.averaged else [model.specification.joining.code]
    return list(dict.fromkeys([*own, *copula_codes(copulas)]))


def copula_codes(copulas: object) -> list[str]:
    if isinstance(copulas, str) or not isinstance(copulas, Sequence):
        raise InputError(f"copulas must be a list of names, such as ['N', 'F', 'J90'], not {copulas!r}.")
    return [copula_named(name).code for name in copulas]


def _kept(prob: float, criterion: bool, fit: SurveyFit) -> dict[str, Any]:
    row = fit.answers(prob=prob).iloc[0].to_dict() | {"note": trouble(fit), "converged": fit.converged}
    if fit.model.specification.copula is not None:
        row["tau"] = float(mean_tau(fit).estimate[0])
    if fit.method == "map":
        # Even quantiles of the normal stand for the delta method's distribution.
        row["draws"] = row["estimate"] + row["sd"] * special.ndtri((np.arange(4000) + 0.5) / 4000)
        return row | ({"aic": fit.aic} if criterion else {})
    if fit.method == "laplace":
        row["draws"] = fit.predictions.draws().values[:, 0]
        return row | ({"log_evidence": fit.log_evidence} if criterion else {})
    with quietly(UserWarning):
        loo = fit.loo() if criterion else None
    if loo is not None:
        row["elpd_loo"] = float(loo.elpd)
        if poor := int((loo.pareto_k > 0.7).sum()):
            row["note"] = "; ".join(filter(None, [row["note"], f"LOO unreliable for {poor} people"]))
    return row | {"draws": fit.predictions.draws().values[:, 0]}


def _average(rows: list[dict[str, Any]], prob: float, bounds: tuple[float, float]) -> dict[str, Any]:
    """A mixture of the converged fits, by evidence, LOO or Akaike weights, so that disagreement widens the interval."""
    scores = np.array([row.get("log_evidence", row.get("elpd_loo", -row.get("aic", 0) / 2)) for row in rows])
    weights = special.softmax(scores)
    for row, weight in zip(rows, weights, strict=True):
        row["weight"] = weight
    draws = np.concatenate([row["draws"] for row in rows])
    shares = np.concatenate([np.full(len(row["draws"]), row["weight"] / len(row["draws"])) for row in rows])
    lower, upper = np.clip(
        np.quantile(draws, [tail(prob), 1 - tail(prob)], weights=shares, method="inverted_cdf"), *bounds
    )
    mean = shares @ draws
    return {"estimate": mean, "sd": np.sqrt(shares @ (draws - mean) ** 2), "lower": lower, "upper": upper}


def own_row(fit: SurveyFit, prob: float) -> dict[str, Any]:
    """A fit's row as it stands, with no criterion to compare it by."""
    return _kept(prob, False, fit)


def _averaged_rows(fit: SurveyFit, prob: float) -> dict[str, dict[str, Any]]:
    """The parts of a fit with copula="average", which need no refit."""
    rows = {}
    for code, part in copula_table(fit, prob).reindex(columns=["probability", *INTERVAL]).iterrows():
        note = "too few draws for an estimate" if np.isnan(part["estimate"]) else ""
        found = {"weight": part["probability"], "note": note, "converged": fit.converged and not note}
        rows[f"{COPULAS.get(str(code), code)} copula"] = part[INTERVAL].to_dict() | found
    return rows | {AVERAGE: own_row(fit, prob)}


def copula_rows(
    fit: SurveyFit, copulas: Sequence[str] | None, method: str, prob: float, progress: bool
) -> dict[str, dict[str, Any]]:
    """A row for each of the `candidates`, and their average."""
    survey = fit.model.specification
    if survey.averaged and copulas is None and method == "laplace":
        return _averaged_rows(fit, prob)
    codes = candidates(fit, copulas, method)
    rows = _refitted_rows(fit, codes, method, prob, progress)
    return rows | ({OWN_AVERAGE: own_row(fit, prob)} if survey.averaged else {})


def _refitted_rows(
    fit: SurveyFit, codes: list[str], method: str, prob: float, progress: bool
) -> dict[str, dict[str, Any]]:
    model, keep = fit.model, partial(_kept, prob, len(codes) > 1 or method == "map")
    own_code = None if model.specification.averaged else model.specification.joining.code
    own = fit.method == method and own_code is not None
    with quietly(BayesselWarning):
        models = [model if code == own_code else with_copula(model, code) for code in codes[own:]]
    run = refit(fit, models, method, keep, progress and bool(models) and "Copulas")
    found = [row or {"note": f"failed: {run.failures[i]}"} for i, row in enumerate(run.results)]
    if method != "map" and (stated := stated_dependence(model)):
        for row, other in zip(found, models, strict=True):
            if stated_dependence(other) != stated:
                row["note"] = "; ".join(filter(None, [row["note"], "default prior on tau: yours is out of its range"]))
    rows = {
        f"{COPULAS[code]} copula": row for code, row in zip(codes, [keep(fit), *found] if own else found, strict=True)
    }
    usable = [row for row in rows.values() if row.get("converged")]
    if len(usable) < len(rows):
        left_out = ", ".join(name for name, row in rows.items() if not row.get("converged"))
        warn(f"These fits did not converge, and are left out of the average over copulas: {left_out}.")
    return rows | ({AVERAGE: _average(usable, prob, fit.estimand.bounds)} if len(usable) > 1 else {})


def assumption_table(fit: SurveyFit, modelled: dict[str, dict[str, Any]], prob: float) -> pd.DataFrame:
    """A mean has no bounds, since nothing limits the values of those who refused."""
    given = fit.model.arguments
    design = [name for name in ("cluster", "strata") if given[name] is not None]
    note = f"design-based: {' and '.join(design)}" if design else "interval uses the weights only"

    def direct(refusers: float) -> dict[str, Any]:
        return {"note": note, **design_based(fit, refusers, prob).iloc[0][INTERVAL].to_dict()}

    rows = {TESTED: direct(np.nan), **modelled}
    with quietly(BayesselWarning):
        rows |= {LOWEST: direct(0.0), HIGHEST: direct(1.0)} if fit.is_proportion else {}
    table = pd.DataFrame.from_dict(rows, orient="index").loc[list(rows)].rename_axis("assumption")
    if fit.is_proportion:
        low, high = table.loc[[LOWEST, HIGHEST], "estimate"]
        table["among_refusers"] = ((table["estimate"] - low) / (high - low)).clip(0, 1)
    wanted = [*INTERVAL, "among_refusers", "tau", "aic", "log_evidence", "elpd_loo", "weight", "note"]
    return table[[name for name in wanted if name in table]].fillna({"note": ""})


def imputation_row(fit: SurveyFit, method: str, prob: float) -> dict[str, Any]:
    run = refit(fit, [imputation_of(fit.model)], method, partial(_kept, prob, False), False)
    return run.results[0] or {"note": f"failed: {run.failures[0]}"}


def assumptions(fit: SurveyFit, copulas: Sequence[str] | None, method: str, prob: float, progress: bool) -> Assumptions:
    tail(prob)
    modelled = copula_rows(fit, copulas, method, prob, progress)
    rows = {IMPUTATION: imputation_row(fit, method, prob)} | modelled
    return Assumptions(assumption_table(fit, rows, prob), Quantity.of(fit))
