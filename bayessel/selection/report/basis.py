"""What a survey's figures rest on, in sentences for a reader with no statistics."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning
from bayessel.report.language import marked
from bayessel.report.sections import Text
from bayessel.selection.correction import in_words
from bayessel.selection.report.estimator import SurveyEstimator, at_ratios, refusers
from bayessel.threads import quietly

_HIGH_RATIO = 3.0


def if_refusers_differ(survey: SurveyEstimator, standard: float | None) -> tuple[float, float]:
    """Prevalence if those who refused are like the tested, and if they are at `_HIGH_RATIO` times the risk.

    A census does not say who would refuse, so its figure rises in the same proportion as the survey's.
    """
    scope, ends = survey.scope, []
    for i in survey.latest_parts():
        imputation, table, refused = survey.imputations[i], survey.tables[i], refusers(survey.models[i], survey.options)
        pair = at_ratios(imputation, refused, [1.0, _HIGH_RATIO], scope)["estimate"].to_numpy()
        if scope.population is not None and table is not None:
            with quietly(BayesselWarning):
                nation = imputation.prevalence(None, table[scope.covers(table)], scope.population)
            pair = pair / pair[0] * nation["estimate"].iloc[0]
        ends.append(pair)
    like, high = np.average(ends, axis=0, weights=survey.sizes()[survey.latest_parts()])
    return (like, high) if standard is None else (standard, standard * high / like)


def basis_sentences(survey: SurveyEstimator, basis: str, nation: pd.Series) -> Iterator[Text]:
    """Who was tested, what is assumed of the rest, and how sure that is. `basis` is "imputed", or a `standing`."""
    scope, say = survey.scope, survey.scope.language
    people = tested = refused = 0
    for model in survey.models:
        inside = scope.covers(model.specification.data)
        people, tested = people + inside.sum(), tested + model.specification.tested[inside].sum()
        refused += refusers(model, survey.options)[inside].sum()
    counts = {"tested": say.whole(tested), "total": say.whole(people), "people": scope.subject.people(say)}
    text = say("The survey has a test result for {tested} of {total} {people}{when}", **counts, when=scope.when_in(say))
    rest = say("and the other {share} may differ from them.", share=say.number(f"{1 - tested / people:.0%}"))
    yield Text(f"{text}, {rest}" if tested < people else f"{text}.")
    yield Text(_assumed(survey, basis, nation["estimate"], refused, people - tested))
    if basis == "undecided":
        yield Text(
            say("Chance in who was surveyed adds to that range, and the map and tables show only one possible answer.")
        )
    else:
        sure = say("A likely range has a 95% chance of holding the true figure if that is right")
        small = say("and small areas are less certain than the whole.")
        yield Text(f"{sure}, {small}" if survey.models[0].area else f"{sure}.")
    if survey.calibrated:
        yield Text(say("The estimates were then moved to meet the official figures that were given, by sex and age."))
    if basis == "learnt" and survey.fits[0].method == "map":
        quick = say("This is a quick calculation that tends to overstate the effect of refusal. Ask for the full one.")
        yield Text(quick, "warning")


def _assumed(survey: SurveyEstimator, basis: str, estimate: float, refused: int, untested: int) -> str:
    say = survey.scope.language
    if basis == "imputed":
        text = say("The estimate takes those without a result to be like similar people who were tested")
        if not refused or survey.calibrated:
            return f"{text}."
        high = say.amount(if_refusers_differ(survey, estimate)[1])
        if refused < untested:
            return text + say(
                "; if those who refused were three times as likely to be positive, it would be {high}.", high=high
            )
        return text + say("; if they were three times as likely to be positive, it would be {high}.", high=high)
    if basis == "undecided":
        return say(
            "The survey cannot show by how much, so the answer is a range: the low end takes those who refused to be "
            "like similar people who were tested, and the high end three times as likely to be positive."
        )
    if basis == "assumed":
        return say(
            "The estimate allows for refusal by an amount that the analyst chose, and not one that the survey shows."
        )
    names = list(dict.fromkeys(name for model in survey.models for name in model.specification.instruments))
    cause = say("some interviewers persuade more people to test than others")
    if names != ["interviewer"]:
        columns = in_words(names, say("and"))
        cause = say("willingness to test varies with {columns}", columns=columns)
    return say(
        "The estimate allows for refusal by using the fact that {cause}, and it assumes that this has nothing else to "
        "do with who is positive.",
        cause=cause,
    )


def gap_sentence(survey: SurveyEstimator, nation: pd.Series) -> Text:
    """Why the estimate is not the official figure. `nation` has `imputation` too, if the estimate is corrected."""
    say = survey.scope.language
    # The reader takes one printed figure from the other.
    digits = 4 if max(nation["estimate"], nation["direct"]) < 0.01 else 3
    gap = round(nation["estimate"], digits) - round(nation["direct"], digits)
    if abs(gap) < 0.5 * 10**-digits:
        return Text(say("The estimate is the same as the official-style figure, which counts only those tested."))
    by_refusal = nation["estimate"] - nation.get("imputation", nation["estimate"])
    if survey.calibrated:
        cause = marked("it is calibrated")
    elif by_refusal / gap > 0.5 and gap > 0:
        cause = marked("the model finds that those who refused are more often positive")
    elif by_refusal / gap > 0.5:
        cause = marked("the model finds that those who refused are less often positive")
    elif survey.scope.population is not None:
        cause = marked("it weights places, sexes and ages by the population table, and not by the survey")
    else:
        cause = marked("it predicts for everyone eligible, and smooths between places and ages")
    fields = {"gap": say.number(f"{100 * abs(gap):.{digits - 2}f}"), "cause": say(cause)}
    if gap > 0:
        return Text(
            say("The estimate is {gap} points above the official-style figure, mainly because {cause}.", **fields)
        )
    return Text(say("The estimate is {gap} points below the official-style figure, mainly because {cause}.", **fields))
