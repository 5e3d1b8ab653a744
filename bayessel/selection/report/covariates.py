"""Whether the areas' covariates helped: each area is left out, and predicted with them and without."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayessel.data.areas import unlocated
from bayessel.errors import BayesselWarning, InputError, listing
from bayessel.report.sections import Section, Table, Text
from bayessel.report.wording import named
from bayessel.selection.base import SurveyModel
from bayessel.selection.imputation import imputation_of
from bayessel.threads import quietly

TITLE = "Did the covariates help?"
_FOLDS = 5
#: A gain of this many standard errors is taken to be real.
_CLEAR = 2.0


def _held_out(model: SurveyModel, covariates: Collection[str], seed: int) -> dict[str, pd.DataFrame]:
    """The outcome equation alone predicts what the tested showed, and is quick to refit."""
    alone = imputation_of(model)
    formula = alone.specification.formulas["outcome"]
    terms = [term for term in formula.terms if any(set(node.names()) & set(covariates) for node in term)]
    formulas = {
        "with": formula.text,
        "without": " - ".join([formula.text, *(":".join(map(str, term)) for term in terms)]),
    }
    folds = min(_FOLDS, len(np.unique(alone.specification.groups(model.area)[0][alone.specification.tested])))
    found = {}
    for name, text in formulas.items():
        # Only the refits' draws are used.
        fit = alone.replace(formula=text, priors=None).fit_laplace(seed, draws=100)
        table = fit.cross_validate(folds=folds, workers=1, progress=False)
        found[name] = table.drop(unlocated(table.index))
    return found


def covariate_section(
    model: SurveyModel, covariates: Collection[str], seed: int
) -> tuple[Section, pd.DataFrame | None]:
    """The section, and each area's predictions."""
    try:
        with quietly(BayesselWarning):
            found = _held_out(model, covariates, seed)
    except InputError as error:
        return Section(TITLE, [Text(f"The covariates could not be cross-validated: {error}", "warning")]), None
    usable = found["with"]["converged"] & found["without"]["converged"]
    if usable.sum() < 2:
        return Section(
            TITLE, [Text("The fits of the cross-validation did not converge, so it gives no verdict.", "warning")]
        ), None
    found = {name: table[usable] for name, table in found.items()}
    gains = found["with"]["log_density"] - found["without"]["log_density"]
    gain, se = gains.sum(), gains.std() * np.sqrt(len(gains))
    verdict = "helped" if gain > _CLEAR * se else "did harm" if gain < -_CLEAR * se else "made no clear difference"
    scores = pd.DataFrame(
        {
            f"{name.capitalize()} the covariates": {
                "root mean squared error": np.sqrt(((table["expected"] - table["direct"]) ** 2).mean()),
                "within the 95% prediction": table["direct"]
                .between(table["expected_lower"], table["expected_upper"])
                .mean(),
                "log density": table["log_density"].sum(),
            }
            for name, table in found.items()
        }
    ).T.rename_axis("model")
    errors = 100 * scores["root mean squared error"]
    text = (
        f"The covariates ({listing(covariates)}) {verdict}. In cross-validation, {len(gains)} areas were left out in "
        f"{found['with']['fold'].nunique()} groups and predicted from the rest. Predictions missed the direct "
        f"estimates by {errors.iloc[0]:.1f} points with the covariates, and by {errors.iloc[1]:.1f} without. The log "
        f"density changed by {gain:+.1f}, with a standard error of {se:.1f}."
    )
    caption = (
        "Held-out predictions against direct estimates, for the tested of all ages, by the outcome equation alone. The "
        "errors include the direct estimates' own. A higher log density is better."
    )
    areas = pd.concat({name: table[["expected", "log_density"]] for name, table in found.items()}, axis=1)
    areas = areas.set_axis([f"{column}_{name}" for name, column in areas.columns], axis=1)
    areas.insert(0, "direct", found["with"]["direct"])
    rates = ("direct", "expected_with", "expected_without")
    by_area = Table(named(areas, model.areas), "Each area's held-out predictions", rates, folded=True)
    return Section(TITLE, [Text(text), Table(scores, caption, tuple(scores.columns[:2])), by_area]), areas
