"""A report's first lines: the estimate if the data decided it, and otherwise the range of answers."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning
from bayessel.report.scope import Options, Scope
from bayessel.report.sections import Text
from bayessel.report.wording import quoted
from bayessel.selection.assumptions import HIGHEST, INTERVAL, LOWEST
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.imputation import imputation_of
from bayessel.selection.joint_fit import JointFit
from bayessel.selection.places import correlations
from bayessel.selection.refits import LAPLACE_DRAWS
from bayessel.selection.report.estimator import at_ratios, direct, is_costly, refusers
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly

#: In the order in which they lead.
ENGINES = {"nuts": "Posterior (NUTS)", "laplace": "Posterior (Laplace)", "map": "Mode (as in R)"}
_RATIOS = {1.0: "Refusers like the tested", 2.0: "Refusers at twice the risk", 3.0: "Refusers at three times the risk"}
_OPENINGS = {
    "learnt": "Corrected for refusal, prevalence is",
    "assumed": "With the dependence fixed by assumption, prevalence is",
    "undecided": "The model's own answer, which rests mostly on its assumptions, is",
}


def standing(fits: list[SurveyFit]) -> str:
    """Whether the fits' correction is "learnt", "assumed" or "undecided". One undecided fit settles it."""
    sources = {fit.correction().source for fit in fits if isinstance(fit, SelectionFit)}
    return "undecided" if sources - {"data", "assumed"} else "assumed" if "assumed" in sources else "learnt"


def imputation_beside(lead: SurveyFit) -> SurveyFit:
    """The outcome equation alone: a mode beside a mode, and a posterior beside a posterior."""
    with quietly(BayesselWarning):
        model, draws = imputation_of(lead.model), {"draws": LAPLACE_DRAWS} if is_costly(lead.model) else {}
        return model.fit_map(lead.seed) if lead.method == "map" else model.fit_laplace(lead.seed, **draws)


def answer_range(model: SurveyModel, imputation: SurveyFit, scope: Scope, options: Options) -> pd.DataFrame:
    """National prevalence at a few risk ratios, and at the bounds."""
    table = at_ratios(imputation, refusers(model, options), list(_RATIOS), scope)[INTERVAL].rename(index=_RATIOS)
    with quietly(BayesselWarning):
        for name, value in ((LOWEST, 0.0), (HIGHEST, 1.0)):
            table.loc[name] = direct([model], scope, refused=value).iloc[0][INTERVAL].to_numpy(float)
    return table


def range_sentence(estimates: pd.Series) -> Text:
    """From the estimates of `answer_range`."""
    like, twice, thrice, low, high = np.asarray(estimates)
    return Text(
        f"The data cannot settle the effect of refusal, so there is a range of answers. Prevalence is {like:.1%} if "
        f"those who refused are like the tested, {twice:.1%} if they are twice as likely to be positive, and "
        f"{thrice:.1%} if three times. Whatever their status, it is between {low:.1%} and {high:.1%}.",
        "lead",
    )


def correction_sentence(fit: JointFit, prefix: str = "") -> Text:
    """What the data decided."""
    found = fit.correction()
    return Text(prefix + found.text, "plain" if found.source == "data" else "warning")


def places_sentence(fit: SurveyFit) -> Text:
    """What a linked model found."""
    parts, words = [], fit.model.specification.words
    for column, row in correlations(fit).table().iterrows():
        found = words.links[0 if row["lower"] > 0 else 1 if row["upper"] < 0 else 2]
        figures = f"correlation {row['estimate']:.2f}, from {row['lower']:.2f} to {row['upper']:.2f}"
        parts.append(f"By {column}, places where {words.places} have {found} ({figures}).")
    return Text(" ".join([*parts, "The estimate allows for that."]))


def engine_sentences(
    rows: Mapping[str, pd.Series], corrected: bool, basis: str = "learnt", when: str = ""
) -> list[Text]:
    """The estimate in words, and whether the engines agree. `rows` is by engine, and `basis` is from `standing`."""
    engine = next(method for method in ENGINES if method in rows)
    lead, what = rows[engine], _OPENINGS[basis] if corrected else "With missing outcomes imputed, prevalence is"
    sentences = [Text(f"{what} {quoted(lead)}{when}.", "plain" if basis == "undecided" else "lead")]
    if engine == "map":
        if corrected and basis != "assumed":
            advice = (
                "With many penalised coefficients it tends to overstate the correction. "
                "Report the posterior: --method laplace takes seconds."
            )
            sentences.append(Text(f"This is the mode alone. {advice}", "warning"))
        return sentences
    if engine == "nuts" and "laplace" in rows:
        close = abs(rows["laplace"]["estimate"] - lead["estimate"]) <= 0.5 * lead["sd"]
        verdict = f"{'agrees' if close else 'differs'}: {quoted(rows['laplace'])}.{'' if close else ' Report NUTS.'}"
        sentences.append(Text(f"The Laplace approximation {verdict}", "plain" if close else "warning"))
    if "map" not in rows:
        return sentences
    gap = rows["map"]["estimate"] - lead["estimate"]
    if abs(gap) <= lead["sd"]:
        return [*sentences, Text(f"The mode, which is what R reports, agrees: {quoted(rows['map'])}.")]
    why = (
        "The mode has no prior on the dependence and tends to exaggerate it, where the posterior averages over it."
        if corrected and basis != "assumed"
        else "The priors matter here, or the posterior is skewed."
    )
    text = (
        f"The two methods disagree. The mode, which is what R reports, is {quoted(rows['map'])}: "
        f"{100 * abs(gap):.1f} points {'above' if gap > 0 else 'below'} the posterior. {why} Report the posterior."
    )
    return [*sentences, Text(text, "warning")]
