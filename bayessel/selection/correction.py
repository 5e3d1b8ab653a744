"""How much of the correction for refusal the data decided, and the cautions that go with it."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayessel.engines.checks import Check
from bayessel.fitting import notebook
from bayessel.results.saved.schema import register
from bayessel.selection.base import SurveyFit
from bayessel.selection.dependence import mean_tau, prior_tau
from bayessel.selection.identification import flat_likelihood, stand_ins, unweighted_untested
from bayessel.selection.margin_check import margin_cautions
from bayessel.selection.places import related_places
from bayessel.selection.refits import stated_dependence
from bayessel.selection.strength import Strength, strengths
from bayessel.selection.words import BINARY, Words

#: The data decide when they remove at least this share of the prior's variance of tau.
DECISIVE = 0.5
#: A covariate carries the correction when it gives this share of all the instruments' variance in consent. It is low
#: because a covariate with a small effect on consent and a large one on the outcome still moves tau a long way.
_CARRIES = 0.05
#: The posterior is piled against a bound when this share of it lies this near.
_PILED, _NEAR = 0.25, 0.05
_PRIOR_DRAWS = 4000


@dataclass(frozen=True, repr=False)
class Correction:
    """Where a fit's correction for refusal comes from. It prints as `text`.

    Attributes
    ----------
    source : str
        "data"; "prior", when the data leave over half of the prior's variance of tau; "shape", when no instrument
        moves consent, so that only the model's form tells of tau; "assumed", when tau is fixed; or "unknown", for an
        older file without records.
    data_share : float
        One minus the posterior variance of Kendall's tau over its prior variance. If both were normal, it would be the
        weight that the posterior mean gives to the data. It is 0 when tau is fixed, and NaN at the mode.
    instruments : list of str
        The columns that the selection equation reads and the outcome equation does not.
    text : str
        The same in words.

    Examples
    --------
    >>> model.fit_laplace().correction().data_share
    """

    source: str
    data_share: float
    instruments: list[str]
    text: str

    def __repr__(self) -> str:
        return textwrap.fill(self.text, 100)

    def _repr_html_(self) -> str:
        return notebook.view(f"Source of the correction: {self.source}", notebook.paragraph(self.text))


register("correction", Correction, "source data_share instruments text")

UNKNOWN = Correction(
    "unknown", np.nan, [], "This file has no records, and does not say how much of the correction the data decided."
)


def in_words(names: Sequence[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def prior_draws(fit: SurveyFit) -> np.ndarray:
    """Draws of mean tau under the model's prior."""
    return prior_tau(fit.model.specification, np.random.default_rng([fit.seed, 3]), _PRIOR_DRAWS)


def _without_instrument(names: list[str], choice: str) -> str:
    if not names:
        return "The model has no instrument"
    if len(names) == 1:
        return f"The instrument, {names[0]}, does not clearly move {choice}"
    return f"The instruments, {in_words(names)}, do not clearly move {choice}"


def correction(fit: SurveyFit) -> Correction:
    survey = fit.model.specification
    names, words = list(survey.instruments), survey.words
    see_range, unmoved = (
        f"Report a range of answers, such as that of {words.curve}.",
        _without_instrument(names, words.choice),
    )
    if survey.fixed_tau is not None:
        text = f"The correction is assumed, not learnt from the data: Kendall's tau is fixed at {survey.fixed_tau:g}."
        return Correction("assumed", 0.0, names, f"{text} The interval leaves out all doubt about that.")
    working = any(strength.moves_consent for strength in strengths(fit))
    named = f"the instrument{'s' * (len(names) > 1)} ({in_words(names)})"
    sign = ""
    if survey.joining.family.one_sided:
        sign = f" That {words.signs[survey.joining.sign > 0]} is assumed by the {survey.joining} copula."
    margin = f" and the {survey.margin.name} margin" if survey.margin else ""
    shapes = f"shapes of the copula{margin}" if margin else "copula's shape"
    if fit.method == "map":
        if not working:
            text = f"{unmoved}, so the correction rests on the assumed shapes of the model alone."
            return Correction("shape", np.nan, names, f"{text}{sign} {see_range}")
        if any(flat_likelihood(fit)):
            text = "The likelihood is flat in the dependence, so the data do not decide the correction."
            return Correction("shape", np.nan, names, f"{text}{sign} {see_range}")
        text = (
            f"The mode has no prior on the dependence: its correction rests on {named} and on the {shapes}."
            f"{sign} fit_laplace() says how far the data settle it."
        )
        return Correction("data", np.nan, names, text)
    before, after = float(prior_draws(fit).std()), float(mean_tau(fit).values.std())
    share = float(np.clip(1 - (after / before) ** 2, 0, 1))
    narrowing = f"the standard deviation of Kendall's tau goes from {before:.2f} in the prior to {after:.2f}"
    if not working:
        text = (
            f"{unmoved}, so the correction comes from the prior and the assumed shapes of the "
            f"model, not from evidence about {words.others}: {narrowing}.{sign} {see_range}"
        )
        return Correction("shape", share, names, text)
    percent = min(round(100 * share), 99)
    text = (
        f"About {percent}% of the correction comes from the data and {100 - percent}% from the prior: {narrowing}. "
        f"The data's part relies on {named} and on the {'copulas' if survey.averaged else 'copula'}{margin}.{sign}"
    )
    if share < DECISIVE:
        return Correction("prior", share, names, f"{text} {see_range}")
    return Correction("data", share, names, text)


def _covariate_caution(found: list[Strength], words: Words) -> Iterator[Check]:
    """A survey of a condition has an interviewer to serve. Wages and treatments have only covariates to choose from."""
    total = sum(strength.variance for strength in found)
    suspects = [strength for strength in found if strength.moves_consent and not strength.like_interviewer]
    share = sum(strength.variance for strength in suspects) / total if suspects else 0.0
    if share >= _CARRIES and (words is BINARY or any(strength.like_interviewer for strength in found)):
        names = in_words([repr(strength.column) for strength in suspects])
        yield Check(
            "covariate as instrument",
            share,
            False,
            f"The correction rests {'' if share > 0.95 else 'partly '}on {names}. A column that is in the "
            f"{words.equation} equation and not in the outcome equation acts as an instrument: any link between it and "
            f"the outcome is read as an effect of {words.bias}, and the estimate can be far out with a narrow "
            "interval. Add it to the outcome equation, unless it cannot be related to the outcome, as with a "
            "randomised incentive.",
            caution=True,
        )


def _bound_caution(fit: SurveyFit) -> Iterator[Check]:
    prior = fit.model.priors.get("tau", {})
    if fit.method == "map" or stated_dependence(fit.model) or not {"lower", "upper"} <= set(prior):
        return
    low, high, taus = float(prior["lower"]), float(prior["upper"]), mean_tau(fit).values[:, 0]
    near = min(_NEAR, (high - low) / 10)
    share, end = max((float(np.mean(taus < low + near)), low), (float(np.mean(taus > high - near)), high))
    if share < _PILED:
        return
    advice = (
        "The data may favour a dependence that this copula rules out. Try copula='average', or the Gaussian."
        if abs(end) < 0.5
        else "The bound is holding the correction back. So strong a dependence often means an invalid instrument or "
        "the wrong copula: see instrument_check() and assumptions(), or give your own prior on 'tau'."
    )
    text = f"{share:.0%} of the posterior of Kendall's tau is within {near:.2g} of {end:.2g}, where its prior ends."
    yield Check("tau at its prior's bound", share, False, f"{text} {advice}", caution=True)


def cautions(fit: SurveyFit) -> list[Check]:
    """Only the checks that fail are listed, and that of a margin."""
    survey = fit.model.specification
    found = [*unweighted_untested(survey), *stand_ins(survey, large=True), *margin_cautions(fit)]
    if survey.fixed_tau is not None:
        return found
    return [
        *found,
        *flat_likelihood(fit),
        *_covariate_caution(strengths(fit), survey.words),
        *related_places(fit),
        *_bound_caution(fit),
    ]
