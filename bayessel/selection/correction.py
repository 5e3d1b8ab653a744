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
from bayessel.selection.places import related_places
from bayessel.selection.refits import stated_dependence
from bayessel.selection.strength import Strength, strengths

#: The data decide when they remove at least this share of the prior's variance of tau.
DECISIVE = 0.5
#: A covariate carries the correction when it gives this share of all the instruments' variance in consent. It is low
#: because a covariate with a small effect on consent and a large one on the outcome still moves tau a long way.
_CARRIES = 0.05
#: The posterior is piled against a bound when this share of it lies this near.
_PILED, _NEAR = 0.25, 0.05
_PRIOR_DRAWS = 4000
_SEE_RANGE = "Report a range of answers, such as that of sensitivity(risk_ratios=[1, 2, 3])."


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
        return notebook.view(f"Source of the correction for refusal: {self.source}", notebook.paragraph(self.text))


register("correction", Correction, "source data_share instruments text")

UNKNOWN = Correction(
    "unknown", np.nan, [], "This file has no records, and does not say how much of the correction the data decided."
)


def in_words(names: Sequence[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def prior_draws(fit: SurveyFit) -> np.ndarray:
    """Draws of mean tau under the model's prior."""
    return prior_tau(fit.model.specification, np.random.default_rng([fit.seed, 3]), _PRIOR_DRAWS)


def _without_instrument(names: list[str]) -> str:
    if not names:
        return "The model has no instrument"
    if len(names) == 1:
        return f"The instrument, {names[0]}, does not clearly move consent"
    return f"The instruments, {in_words(names)}, do not clearly move consent"


def correction(fit: SurveyFit) -> Correction:
    survey = fit.model.specification
    names = list(survey.instruments)
    if survey.fixed_tau is not None:
        text = f"The correction is assumed, not learnt from the data: Kendall's tau is fixed at {survey.fixed_tau:g}."
        return Correction("assumed", 0.0, names, f"{text} The interval leaves out all doubt about that.")
    working = any(strength.moves_consent for strength in strengths(fit))
    named = f"the instrument{'s' * (len(names) > 1)} ({in_words(names)})"
    sign = ""
    if survey.joining.family.one_sided:
        direction = "more" if survey.joining.sign < 0 else "less"
        sign = f" That refusers are {direction} often positive is assumed by the {survey.joining} copula."
    if fit.method == "map":
        if not working:
            text = f"{_without_instrument(names)}, so the correction rests on the assumed shapes of the model alone."
            return Correction("shape", np.nan, names, f"{text}{sign} {_SEE_RANGE}")
        if any(flat_likelihood(fit)):
            text = "The likelihood is flat in the dependence, so the data do not decide the correction."
            return Correction("shape", np.nan, names, f"{text}{sign} {_SEE_RANGE}")
        text = (
            f"The mode has no prior on the dependence: its correction rests on {named} and on the copula's shape."
            f"{sign} fit_laplace() says how far the data settle it."
        )
        return Correction("data", np.nan, names, text)
    before, after = float(prior_draws(fit).std()), float(mean_tau(fit).values.std())
    share = float(np.clip(1 - (after / before) ** 2, 0, 1))
    narrowing = f"the standard deviation of Kendall's tau goes from {before:.2f} in the prior to {after:.2f}"
    if not working:
        text = (
            f"{_without_instrument(names)}, so the correction comes from the prior and the assumed shapes of the "
            f"model, not from evidence about those who refused: {narrowing}.{sign} {_SEE_RANGE}"
        )
        return Correction("shape", share, names, text)
    percent = min(round(100 * share), 99)
    text = (
        f"About {percent}% of the correction comes from the data and {100 - percent}% from the prior: {narrowing}. "
        f"The data's part relies on {named} and on the {'copulas' if survey.averaged else 'copula'}.{sign}"
    )
    if share < DECISIVE:
        return Correction("prior", share, names, f"{text} {_SEE_RANGE}")
    return Correction("data", share, names, text)


def _covariate_caution(found: list[Strength]) -> Iterator[Check]:
    total = sum(strength.variance for strength in found)
    suspects = [strength for strength in found if strength.moves_consent and not strength.like_interviewer]
    share = sum(strength.variance for strength in suspects) / total if suspects else 0.0
    if share >= _CARRIES:
        names = in_words([repr(strength.column) for strength in suspects])
        yield Check(
            "covariate as instrument",
            share,
            False,
            f"The correction rests {'' if share > 0.95 else 'partly '}on {names}. A column that is in the selection "
            "equation and not in the outcome equation acts as an instrument: any link between it and the outcome is "
            "read as an effect of refusal, and the estimate can be far out with a narrow interval. Add it to the "
            "outcome equation, unless it cannot be related to the outcome, as with a randomised incentive.",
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
    """Only the checks that fail are listed."""
    survey = fit.model.specification
    found = [*unweighted_untested(survey), *stand_ins(survey, large=True)]
    if survey.fixed_tau is not None:
        return found
    return [
        *found,
        *flat_likelihood(fit),
        *_covariate_caution(strengths(fit)),
        *related_places(fit),
        *_bound_caution(fit),
    ]
