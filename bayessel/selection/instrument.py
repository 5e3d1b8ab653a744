"""Checks of the instrument: the variable that moves consent and is assumed not to move the outcome."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, suggestion
from bayessel.results.draws import Draws
from bayessel.selection.refits import with_copula
from bayessel.terms.formula import parse_variable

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

    def plot(self) -> Any:
        from bayessel.selection.report.plots import instrument_plot

        return instrument_plot(self.column, self.consent, self._taus)


def instrument_levels(model: Any, column: str) -> pd.Series:
    """The instrument as labels. A number with many values is cut into tenths."""
    values = model._data[column]
    labelled = any(
        column in _columns(term) and term.levels not in (None, (None,))
        for term in model._survey.equations[0].predictor.terms
    )
    return values if labelled or values.nunique() <= 20 else pd.qcut(values, 10, duplicates="drop")


def _columns(term: Any) -> set[str]:
    return {name for text in term.variables for name in parse_variable(text).names()}


def chosen_instrument(model: Any, column: str | None) -> str:
    """By default, the instrument with most levels."""
    if not model._instruments:
        raise InputError(
            "The model has no instrument: every selection variable is in the outcome equation. See sensitivity()."
        )
    if column is not None and column not in model._instruments:
        raise InputError(
            f"{column!r} is not in the selection equation alone, so it is no instrument. "
            f"{suggestion(column, model._instruments)}"
        )
    return column or max(model._instruments, key=lambda name: instrument_levels(model, name).nunique())


def _prior_tau(fit: Any) -> np.ndarray:
    survey, priors, rng = fit._survey, fit.model._survey_priors, np.random.default_rng(fit.seed)
    sds = [prior.draw(rng, _PRIOR_DRAWS) for prior in priors.smooths]
    beta = np.zeros((_PRIOR_DRAWS, survey.width))
    for i in range(survey.equations[2].span.start, survey.width):
        prior = priors.coefficients[i]
        beta[:, i] = (
            prior.draw(rng, _PRIOR_DRAWS) if prior else sds[survey.penalty_index[i]] * rng.standard_normal(_PRIOR_DRAWS)
        )
    beta[:, priors.intercepts] -= beta @ priors.means.T
    return fit._dependence(None, "tau", Draws(fit._beta.labels, beta)).values[:, 0]


def _mean_characteristics(model: Any, codes: np.ndarray) -> np.ndarray:
    """Each row's interviewer's mean covariates, as at most a third as many principal components as interviewers.

    The area is left out, as is anything else that interviewers are matched on, such as language: any covariate
    of which the interviewer explains over half.
    """
    counts, found = np.bincount(codes), [np.empty((codes.max() + 1, 0))]
    for name in dict.fromkeys(model._formulas["outcome"].names()):
        values = model._data[name]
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


def _means_test(mode: Any, codes: np.ndarray) -> dict[str, tuple[float, str]]:
    """Section 5.2 of the paper: do the covariates of an interviewer's other respondents predict the outcome?"""
    model, means = mode.model, _mean_characteristics(mode.model, codes)
    names = [f"interviewer mean {i + 1}" for i in range(means.shape[1])]
    if not names:
        return {"means test: p-value": (np.nan, "It needs three or more levels, and covariates that vary within them.")}
    smoothing = mode.terms()["smoothing"].dropna().to_dict()
    formula = " + ".join([model._arguments["outcome"], *(f"`{name}`" for name in names)])
    try:
        wider = model.replace(
            outcome=formula, data=model._data.assign(**dict(zip(names, means.T, strict=True)))
        ).fit_map(smoothing=smoothing)
    except InputError as error:
        return {"means test: p-value": (np.nan, f"It could not be run. {error}")}
    at = [wider._names.index(f"outcome:{name}") for name in names]
    estimate = wider._mode.estimate[at]
    p = float(special.chdtrc(len(at), estimate @ np.linalg.lstsq(wider._mode.covariance[np.ix_(at, at)], estimate)[0]))
    reading = (
        "Who else an interviewer saw predicts the outcome, so the instrument may not be valid."
        if p < 0.05
        else "No sign that the instrument is tied to the outcome. No test can prove that it is not."
    )
    return {
        "means test: p-value": (p, reading if wider.converged else "That fit did not converge, so set this aside."),
        "prevalence at the mode": (
            mode.prevalence()["estimate"].iloc[0],
            "" if model.tau is None else f"With tau held at {model.tau:.2f}.",
        ),
        "the same, with the means added": (
            wider.prevalence()["estimate"].iloc[0],
            "A large change would also cast doubt on the instrument.",
        ),
    }


def _strength(mode: Any, column: str) -> dict[str, tuple[float, str]]:
    survey, tests = mode._survey, mode.terms()
    terms = [placed for placed in survey.terms() if placed.equation.slot == 0 and column in _columns(placed.term)]
    effect = sum(p.equation.design.blocks[p.position].dot(mode._mode.estimate[p.span]) for p in terms)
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


def instrument_check(fit: Any, column: str | None, mode: Any = None) -> InstrumentCheck:
    model, survey = fit.model, fit._survey
    column = chosen_instrument(model, column)
    codes, labels = columns.levels(instrument_levels(model, column))
    people, tested = np.bincount(codes), np.bincount(codes, survey.tested)
    positivity = np.bincount(codes, survey.positive) / np.where(tested > 0, tested, np.nan)
    consent = pd.DataFrame({"n": people, "consent": tested / people, "positivity": positivity}, labels)
    with warnings.catch_warnings(action="ignore", category=BayesselWarning):
        mode = mode or (fit if fit.method == "map" else model.fit_map())
        if model.tau is None and not all(check.ok for check in mode._mode.checks if check.name != "separation"):
            # A mode that ran to a boundary is no basis for a test, so hold the dependence where this fit has it.
            low, high = survey.copula.tau_range
            mode = with_copula(
                model, model.copula, float(np.clip(fit._derived()[1].estimate[0], 0.8 * low, 0.8 * high))
            ).fit_map()
        rows = {"levels": (float(len(labels)), ""), **_strength(mode, column)}
        taus = {}
        if model.tau is None:
            engine = "posterior" if fit.method == "nuts" else "mode"
            taus = {"prior": _prior_tau(fit), engine: fit._derived()[1].values[:, 0]}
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
