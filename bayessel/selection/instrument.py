"""Checks of the instrument: the variable that moves consent and is assumed not to move the outcome."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, suggestion
from bayessel.results.draws import Draws
from bayessel.selection.base import SurveyModel
from bayessel.selection.dependence import CopulaFit, dependence_draws
from bayessel.selection.refits import with_copula
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric
from bayessel.terms.smooths import Smooth

if TYPE_CHECKING:
    from bayessel.report.plots import Plot

_PRIOR_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class InstrumentCheck:
    """`table` has a row a measure, with its reading. `consent` has a row for each level of the instrument."""

    column: str
    table: pd.DataFrame
    consent: pd.DataFrame
    #: Draws of the mean Kendall's tau: "prior", and "posterior" or "mode". Empty when tau is fixed.
    _taus: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {row.value:.3g}. {row.reading}".strip() for name, row in self.table.iterrows())

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3g}".format, na_rep="")

    def plot(self) -> "Plot":
        from bayessel.selection.report.plots import instrument_plot

        return instrument_plot(self.column, self.consent, self._taus)


def instrument_levels(model: SurveyModel, column: str) -> pd.Series:
    """The instrument as labels. A number with many values is cut into tenths."""
    values = model.specification.data[column]
    labelled = any(
        column in _columns(term) and term.levels not in (None, (None,))
        for term in model.specification.equations["selection"].predictor.terms
    )
    return values if labelled or values.nunique() <= 20 else pd.qcut(values, 10, duplicates="drop")


def _columns(term: Parametric | Smooth) -> set[str]:
    return {name for text in term.variables for name in parse_variable(text).names()}


def chosen_instrument(model: SurveyModel, column: str | None) -> str:
    """By default, the instrument with most levels."""
    if not model.specification.instruments:
        raise InputError(
            "The model has no instrument: every selection variable is in the outcome equation. See sensitivity()."
        )
    if column is not None and column not in model.specification.instruments:
        raise InputError(
            f"{column!r} is not in the selection equation alone, so it is no instrument. "
            f"{suggestion(column, model.specification.instruments)}"
        )
    return column or max(model.specification.instruments, key=lambda name: instrument_levels(model, name).nunique())


def _prior_tau(fit: CopulaFit) -> np.ndarray:
    survey, priors, rng = fit.model.specification, fit.model.specification.priors, np.random.default_rng(fit.seed)
    sds = [prior.draw(rng, _PRIOR_DRAWS) for prior in priors.smooths]
    beta = np.zeros((_PRIOR_DRAWS, survey.equations.width))
    for i in range(survey.equations["dependence"].span.start, survey.equations.width):
        prior = priors.coefficients[i]
        beta[:, i] = (
            prior.draw(rng, _PRIOR_DRAWS)
            if prior
            else sds[survey.equations.penalty_index[i]] * rng.standard_normal(_PRIOR_DRAWS)
        )
    beta[:, priors.intercepts] -= beta @ priors.means.T
    return dependence_draws(survey, Draws(fit.coefficients.labels, beta), None, "tau").values[:, 0]


def _mean_characteristics(model: SurveyModel, codes: np.ndarray) -> np.ndarray:
    """Each row's interviewer's mean covariates, as at most a third as many principal components as interviewers.

    The area is left out, as is anything else that interviewers are matched on, such as language: any covariate
    of which the interviewer explains over half.
    """
    counts, found = np.bincount(codes), [np.empty((codes.max() + 1, 0))]
    for name in dict.fromkeys(model.specification.formulas["outcome"].names()):
        values = model.specification.data[name]
        number = pd.api.types.is_numeric_dtype(values) and instrument_levels(model, name) is not values
        if name == model.area or (not number and values.nunique() > 30):
            continue
        matrix = (
            values.to_numpy(float)[:, None]
            if number or (values.dtype.kind in "if" and values.nunique() > 10)
            else pd.get_dummies(values).to_numpy(float)
        )
        matrix = matrix - matrix.mean(axis=0)
        means = pd.DataFrame(matrix).groupby(codes).mean().to_numpy()
        if (counts @ means**2).sum() < 0.5 * (matrix**2).sum():
            found.append(means / np.maximum(matrix.std(axis=0), 1e-12))
    left, sizes, _ = np.linalg.svd(np.hstack(found) * np.sqrt(counts)[:, None], full_matrices=False)
    keep = min(int((sizes > 1e-8).sum()), len(counts) // 3)
    return (left[:, :keep] * np.sqrt(len(codes) / counts)[:, None])[codes]


def _means_test(mode: CopulaFit, codes: np.ndarray) -> dict[str, tuple[float, str]]:
    """Section 5.2 of the paper: do the covariates of an interviewer's other respondents predict the outcome?"""
    model, means = mode.model, _mean_characteristics(mode.model, codes)
    names = [f"interviewer mean {i + 1}" for i in range(means.shape[1])]
    if not names:
        return {"means test: p-value": (np.nan, "It needs three or more levels, and covariates that vary within them.")}
    smoothing = mode.terms()["smoothing"].dropna().to_dict()
    formula = " + ".join([model.arguments["outcome"], *(f"`{name}`" for name in names)])
    try:
        wider = model.replace(
            outcome=formula, data=model.specification.data.assign(**dict(zip(names, means.T, strict=True)))
        ).fit_map(smoothing=smoothing)
    except InputError as error:
        return {"means test: p-value": (np.nan, f"It could not be run. {error}")}
    at = [wider.model.specification.equations.names.index(f"outcome:{name}") for name in names]
    estimate = wider.result.estimate[at]
    p = float(special.chdtrc(len(at), estimate @ np.linalg.lstsq(wider.result.covariance[np.ix_(at, at)], estimate)[0]))
    reading = (
        "Who else an interviewer saw predicts the outcome, so the instrument may not be valid."
        if p < 0.05
        else "No sign that the instrument is tied to the outcome. No test can prove that it is not."
    )
    return {
        "means test: p-value": (p, reading if wider.converged else "That fit did not converge, so set this aside."),
        "prevalence at the mode": (
            mode.prevalence()["estimate"].iloc[0],
            "" if model.specification.fixed_tau is None else f"With tau held at {model.specification.fixed_tau:.2f}.",
        ),
        "the same, with the means added": (
            wider.prevalence()["estimate"].iloc[0],
            "A large change would also cast doubt on the instrument.",
        ),
    }


def _strength(mode: CopulaFit, column: str) -> dict[str, tuple[float, str]]:
    survey, tests = mode.model.specification, mode.terms()
    terms = [
        placed
        for placed in survey.equations.terms
        if placed.equation.name == "selection" and column in _columns(placed.term)
    ]
    effect = sum(p.block.dot(mode.coefficients.estimate[p.span]) for p in terms)
    typical, link = survey.links[0].predictor(survey.tested.mean()), survey.links[0]
    low, high = link.probability(typical + np.quantile(effect - np.mean(effect), [0.05, 0.95]))
    statistic, df = tests.loc[[placed.name for placed in terms], ["statistic", "df"]].sum()
    p = float(special.chdtrc(df, statistic))
    weak = "The instrument is weak, so the correction rests mostly on the copula's shape and the priors."
    return {
        "consent at its 5th percentile": (low, "For a typical person, after adjusting for covariates and chance."),
        "consent at its 95th percentile": (high, ""),
        "strength: chi-squared per df": (statistic / df, "One would be chance alone."),
        "strength: p-value": (p, "The instrument moves consent." if p < 0.001 else weak),
    }


def instrument_check(fit: CopulaFit, column: str | None, mode: CopulaFit | None = None) -> InstrumentCheck:
    model, survey = fit.model, fit.model.specification
    column = chosen_instrument(model, column)
    codes, labels = columns.levels(instrument_levels(model, column))
    people, tested = np.bincount(codes), np.bincount(codes, survey.tested)
    positivity = np.bincount(codes, survey.positive) / np.where(tested > 0, tested, np.nan)
    consent = pd.DataFrame({"n": people, "consent": tested / people, "positivity": positivity}, labels)
    with warnings.catch_warnings(action="ignore", category=BayesselWarning):
        mode = mode or (fit if fit.method == "map" else model.fit_map())
        assert mode is not None
        if model.specification.fixed_tau is None and not all(
            check.ok for check in mode.checks if check.name != "separation"
        ):
            # A mode that ran to a boundary is no basis for a test, so hold the dependence where this fit has it.
            low, high = survey.joining.tau_range
            mode = with_copula(
                model, model.specification.joining.code, float(np.clip(fit.mean_tau.estimate[0], 0.8 * low, 0.8 * high))
            ).fit_map()
        rows = {"levels": (float(len(labels)), ""), **_strength(mode, column)}
        taus = {}
        if model.specification.fixed_tau is None:
            engine = "posterior" if fit.method == "nuts" else "mode"
            taus = {"prior": _prior_tau(fit), engine: fit.mean_tau.values[:, 0]}
            ratio = taus[engine].std() / taus["prior"].std()
            learnt = "The data say little about the dependence." if ratio > 0.7 else "The data narrow the dependence."
            rows[f"sd of tau: {engine} over prior"] = ratio, learnt
        rows |= _means_test(mode, codes)
    return InstrumentCheck(
        column,
        pd.DataFrame.from_dict(rows, "index", columns=["value", "reading"]).rename_axis("measure"),
        consent,
        taus,
    )
