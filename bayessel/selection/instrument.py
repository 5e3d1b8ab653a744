"""Checks of the instrument: the variable that moves consent and is assumed not to move the outcome."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, suggestion
from bayessel.fitting import notebook
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.correction import DECISIVE, prior_draws
from bayessel.selection.dependence import mean_tau
from bayessel.selection.identification import FLAT, is_number, tested_nobody
from bayessel.selection.refits import with_copula
from bayessel.selection.strength import effect_on_consent, selection_terms, strengths
from bayessel.selection.words import BINARY, Words
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

#: The p-values below which the instrument moves consent, and is suspected of a tie to the outcome.
_STRONG, _SUSPECT = 0.001, 0.05
_NOT_RUN = "Not run, as it refits a large model twice. Load the fit and call instrument_check() for it."


@dataclass(frozen=True, eq=False)
class InstrumentCheck:
    """`table` has a row a measure, with its reading. `consent` has a row for each level of the instrument."""

    column: str
    table: pd.DataFrame
    consent: pd.DataFrame
    #: Draws of the mean Kendall's tau: "prior", and "posterior" or "mode". Empty when tau is fixed.
    _taus: dict[str, np.ndarray]
    _words: Words = BINARY

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {row.value:.3g}. {row.reading}".strip() for name, row in self.table.iterrows())

    def _repr_html_(self) -> str:
        values = self.table["value"]
        doubts = {
            "strength: p-value": values.get("strength: p-value", 0) >= _STRONG,
            "levels that tested nobody": "levels that tested nobody" in values,
            "means test: p-value": values.get("means test: p-value", 1) < _SUSPECT,
        }
        readings = {name: self.table.loc[name, "reading"] for name, doubt in doubts.items() if doubt}
        return notebook.view(
            f"Checks of the instrument, {self.column}",
            *(notebook.alert(f"Caution ({name})", reading, caution=True) for name, reading in readings.items()),
            notebook.table(self.table),
            notebook.folded(
                f"{self._words.choice.capitalize()} at each level ({len(self.consent)})", notebook.table(self.consent)
            ),
        )

    def plot(self, *, ax: "Target" = None) -> "Figure":
        """Consent by the instrument, positivity against consent, and what the data taught about tau.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        """
        from bayessel.selection.report.plots import instrument_plot

        return instrument_plot(self.column, self.consent, self._taus, self._words, ax)


def instrument_levels(model: SurveyModel, column: str) -> pd.Series:
    """The instrument as labels, for the people who were asked. A number with many values is cut into tenths."""
    survey = model.specification
    values = survey.data[column][~survey.ignorable]
    return pd.qcut(values, 10, duplicates="drop") if is_number(model.specification, column) else values


def chosen_instrument(model: SurveyModel, column: str | None) -> str:
    """By default, the instrument with most levels."""
    first = model.specification.words.equation
    if not model.specification.instruments:
        raise InputError(
            f"The model has no instrument: every {first} variable is in the outcome equation. See sensitivity()."
        )
    if column is not None and column not in model.specification.instruments:
        raise InputError(
            f"{column!r} is not in the {first} equation alone, so it is no instrument. "
            f"{suggestion(column, model.specification.instruments)}"
        )
    return column or max(model.specification.instruments, key=lambda name: instrument_levels(model, name).nunique())


def _mean_characteristics(model: SurveyModel, codes: np.ndarray) -> np.ndarray:
    """Each row's interviewer's mean covariates, as at most a third as many principal components as interviewers.

    The area is left out, as is anything else that interviewers are matched on, such as language: any covariate
    of which the interviewer explains over half.
    """
    asked = ~model.specification.ignorable
    counts, found = np.bincount(codes), [np.empty((codes.max() + 1, 0))]
    for name in model.specification.covariates:
        values = model.specification.data[name][asked]
        number = is_number(model.specification, name)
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
    # Those who were never asked have no interviewer, and get the average.
    components = np.zeros((len(asked), keep))
    components[asked] = (left[:, :keep] * np.sqrt(len(codes) / counts)[:, None])[codes]
    return components


def _means_test(mode: SurveyFit, codes: np.ndarray) -> dict[str, tuple[float, str]]:
    """Section 5.2 of the paper: do the covariates of an interviewer's other respondents predict the outcome?

    Where the model has no mode, `mode` is a posterior, whose mean and covariance stand in.
    """
    model, means = mode.model, _mean_characteristics(mode.model, codes)
    names = [f"interviewer mean {i + 1}" for i in range(means.shape[1])]
    if not names:
        return {"means test: p-value": (np.nan, "It needs three or more levels, and covariates that vary within them.")}
    formula = " + ".join([model.arguments["outcome"], *(f"`{name}`" for name in names)])
    data, at_mode = model.specification.data.assign(**dict(zip(names, means.T, strict=True))), mode.method == "map"
    measure = model.specification.outcome.role.measure
    # A shared scale would shrink these effects, and the test with them.
    wide = {f"outcome:{name}": {"dist": "Normal", "sigma": measure / data[name].std()} for name in names}
    priors = {name: prior.as_data() for name, prior in model.specification.priors.choices().items()} | wide
    try:
        larger = model.replace(outcome=formula, data=data, **({} if at_mode else {"priors": priors}))
        if at_mode:
            wider = larger.fit_map(smoothing=mode.terms()["smoothing"].dropna().to_dict())
        else:
            wider = larger.fit_laplace(mode.seed)
    except InputError as error:
        return {"means test: p-value": (np.nan, f"It could not be run. {error}")}
    at = [larger.specification.equations.names.index(f"outcome:{name}") for name in names]
    covariance = wider.result.block(at) if at_mode else np.atleast_2d(np.cov(wider.coefficient_draws.values[:, at].T))
    estimate = wider.result.estimate[at] if at_mode else wider.coefficient_draws.estimate[at]
    p = float(special.chdtrc(len(at), estimate @ np.linalg.lstsq(covariance, estimate)[0]))
    others = "Who else an interviewer saw" if model.specification.words is BINARY else "Who shares a person's level"
    reading = (
        f"{others} predicts the outcome, so the instrument may not be valid."
        if p < _SUSPECT
        else "No sign that the instrument is tied to the outcome. No test can prove that it is not."
    )
    held = "" if model.specification.fixed_tau is None else f" and tau held at {model.specification.fixed_tau:.2f}"
    return {
        "means test: p-value": (p, reading if wider.converged else "That fit did not converge, so set this aside."),
        f"{mode.asked.label if mode.asked else mode.quantity} {'at the mode' if at_mode else 'in the posterior'}": (
            mode.answers()["estimate"].iloc[0],
            f"With the {model.specification.joining} copula{held}.",
        ),
        "the same, with the means added": (
            wider.asking(mode.asked).answers()["estimate"].iloc[0],
            "A large change would also cast doubt on the instrument.",
        ),
    }


def _strength(mode: SurveyFit, column: str) -> dict[str, tuple[float, str]]:
    """From the tests of the terms at a mode, or from a posterior's own draws."""
    survey = mode.model.specification
    terms, effect = selection_terms(survey, column), effect_on_consent(mode, column)
    typical, link = survey.links[0].predictor(survey.seen.selected[survey.seen.asked].mean()), survey.links[0]
    low, high = link.probability(typical + np.quantile(effect - np.mean(effect), [0.05, 0.95]))
    if mode.method == "map":
        statistic, df = mode.terms().loc[[latent.name for latent in terms], ["statistic", "df"]].sum()
        p = float(special.chdtrc(df, statistic))
        test = {"strength: chi-squared per df": (statistic / df, "One would be chance alone.")}
    else:
        p, test = next(strength.p_value for strength in strengths(mode) if strength.column == column), {}
    choice = survey.words.choice
    weak = "The instrument is weak, so the correction rests mostly on the copula's shape and the priors."
    return {
        f"{choice} at its 5th percentile": (low, "For a typical person, after adjusting for covariates and chance."),
        f"{choice} at its 95th percentile": (high, ""),
        **test,
        "strength: p-value": (p, f"The instrument moves {choice}." if p < _STRONG else weak),
    }


def instrument_check(
    fit: SurveyFit, column: str | None, mode: SurveyFit | None = None, refit: bool = True
) -> InstrumentCheck:
    """Without `refit`, the strength is read from the fit itself, and the means test is left out."""
    model, survey = fit.model, fit.model.specification
    column = chosen_instrument(model, column)
    codes, labels = columns.levels(instrument_levels(model, column))
    asked = ~survey.ignorable
    people, tested = np.bincount(codes), np.bincount(codes, survey.tested[asked])
    means = np.bincount(codes, np.nan_to_num(survey.seen.outcomes[asked])) / np.where(tested > 0, tested, np.nan)
    chosen = np.bincount(codes, survey.seen.selected[asked]) / people
    consent = pd.DataFrame({"n": people, survey.words.choice: chosen, survey.words.outcome: means}, labels)
    with quietly(BayesselWarning):
        if not refit:
            mode = fit
        elif mode is None:
            # The tests of an average use the Gaussian copula.
            single = with_copula(model, "N") if survey.averaged else model
            mode = fit if fit.method == "map" else single.fit_laplace(fit.seed) if survey.linked else single.fit_map()
        assert mode is not None
        if (
            refit
            and mode.method == "map"
            and model.specification.fixed_tau is None
            and not all(check.ok for check in mode.checks if check.name in ("boundary", FLAT) or not check.caution)
        ):
            # A mode on a boundary or plateau is no basis for a test, so hold the dependence where this fit has it.
            low, high = survey.joining.tau_range
            mode = with_copula(
                model,
                model.specification.joining.code,
                float(np.clip(mean_tau(fit).estimate[0], 0.8 * low, 0.8 * high)),
            ).fit_map()
        rows = {"levels": (float(len(labels)), ""), **_strength(mode, column)}
        for check in tested_nobody(survey, column):
            rows["strength: p-value"] = rows["strength: p-value"][0], "Set this aside: some levels tested nobody."
            rows["levels that tested nobody"] = float((tested == 0).sum()), check.advice
        taus = {}
        if model.specification.fixed_tau is None:
            engine = "mode" if fit.method == "map" else "posterior"
            taus = {"prior": prior_draws(fit), engine: mean_tau(fit).values[:, 0]}
            ratio = taus[engine].std() / taus["prior"].std()
            little = 1 - ratio**2 < DECISIVE
            learnt = "The data say little about the dependence." if little else "The data narrow the dependence."
            rows[f"sd of tau: {engine} over prior"] = ratio, learnt
        rows |= _means_test(mode, codes) if refit else {"means test: p-value": (np.nan, _NOT_RUN)}
    return InstrumentCheck(
        column,
        pd.DataFrame.from_dict(rows, "index", columns=["value", "reading"]).rename_axis("measure"),
        consent,
        taus,
        survey.words,
    )
