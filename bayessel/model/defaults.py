"""The default priors. They are set on the scale of the predictor, so a covariate's units and origin never matter.

An effect has a wide prior of its own, and so does a smooth's standard deviation, so that the data decide every question
that is put to the fit. A dependence complicates that for the outcome's equation, in two ways.

The data fix the effects among the tested, and under dependence the equation's own coefficients are smaller than those.
Each wide prior would then count a little against dependence, and dozens would decide the answer. So these priors are on
the effects among the tested.

That cancels only the first order, which is not enough for dozens of coefficients with few cases behind each. So beyond
a few, effects share one scale, which is learnt. Its tails are heavy, so that a large effect is not shrunk along with
many small ones. The selection equation's do so too: a covariate that was shrunk in the outcome's alone would act as an
instrument. The effects that people most often ask about are the last to lose their own priors.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayessel.model import bym2
from bayessel.model.centring import is_level, is_numeric, parametric, simpler_terms, step_of
from bayessel.model.distributions import Prior
from bayessel.model.equations import Equation, Equations, LatentTerm
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import INTERCEPT, Parametric

#: In probits: the sd of an intercept and of an effect, and the scale of the half-normal prior on a smooth's sd.
LEVEL, EFFECT, SMOOTH_SD = 1.5, 1.0, 0.6
#: The median of a learnt scale, and the sd of its log, so that 95% lie between 0.01 and 1.05. A prior that is flat near
#: zero, such as a half-normal, would itself act as one wide prior for every scale.
TYPICAL, LOG_SD = 0.1, 1.2
#: The degrees of freedom of the Student-t prior of an effect that shares a scale.
TAILS = 3.0
#: The most effects that have wide priors of their own in an equation of a model that must learn a dependence.
FEW = 12
#: The sd of a loading, between predictors of the same link. Two equally large effects need no more than one.
LOADING = 1.0


def scale_name(equation: str) -> str:
    return f"{equation}:(scale)"


def effects_of(equations: Equations, equation: Equation) -> list[LatentTerm]:
    """The terms with unpenalised coefficients, other than the level."""
    terms = (latent for latent in equations.terms if latent.equation is equation and latent.term.free)
    return [latent for latent in terms if not (is_level(latent) and isinstance(latent.term, Parametric))]


def _is_often_asked_about(latent: LatentTerm) -> bool:
    """A two-valued term, such as sex or a trial's arm, or a spline's slope, which its curve needs."""
    if not isinstance(latent.term, Parametric):
        return True
    return latent.term.width == 1 and latent.block.levels <= 2


def _is_the_question(latent: LatentTerm) -> bool:
    names = [name for text in latent.term.variables for name in parse_variable(text).names()]
    return latent.equation.role.asked_about in names


def _sharing(equations: Equations, equation: Equation, learnt: bool, on_tau: bool) -> list[LatentTerm]:
    """The effects that share the equation's scale. `on_tau` says that the dependence's prior is on tau."""
    effects = [latent for latent in effects_of(equations, equation) if not _is_the_question(latent)]
    if learnt or equation.role.weakly_identified:
        return effects
    if (
        not any(other.role.teaches_dependence for other in equations)
        or sum(latent.term.free for latent in effects) <= FEW
    ):
        return []
    spared = [latent for latent in effects if _is_often_asked_about(latent)]
    if not on_tau or sum(latent.term.free for latent in spared) > FEW:
        return effects
    return [latent for latent in effects if latent not in spared]


def _effect_prior(latent: LatentTerm, step: float, shared: bool) -> Prior:
    """For a coefficient whose effect is judged over this step of its column."""
    role = latent.equation.role
    # Effects in a weakly identified equation are hard to learn and are rarely as large as its level.
    size = EFFECT * role.unit / step / (2 if role.weakly_identified else 1)
    if shared:
        return replace(Prior.of("StudentT", nu=TAILS, sigma=size), times=scale_name(latent.equation.name))
    return Prior.of("Normal", sigma=size)


def _level_prior(latent: LatentTerm, step: float) -> Prior:
    mean = 0.0 if is_numeric(latent) else latent.equation.role.level - latent.equation.mean_offset
    return Prior.of("Normal", mu=mean, sigma=LEVEL * latent.equation.role.unit / step)


def _scale_prior(unit: float) -> Prior:
    return Prior.of("LogNormal", mu=float(np.log(TYPICAL * unit)), sigma=LOG_SD)


def _sd_priors(latent: LatentTerm) -> dict[str, Prior]:
    role = latent.equation.role
    sd = _scale_prior(role.unit) if role.weakly_identified else Prior.of("HalfNormal", sigma=SMOOTH_SD * role.unit)
    return bym2.default_priors(latent, sd) if bym2.is_bym2(latent) else {latent.name: sd}


def _term_priors(equations: Equations, latent: LatentTerm, shared: bool, at_means: bool) -> dict[str, Prior]:
    if isinstance(latent.term, Parametric):
        step = step_of(equations, latent)
        prior = _level_prior(latent, step) if is_level(latent) else _effect_prior(latent, step, shared)
        return {latent.name: replace(prior, at_means=at_means)}
    # The straight part has a mean square of one, so 2 sd is two units.
    linear = {f"{latent.name}:linear": _effect_prior(latent, 2.0, shared)} if latent.term.free else {}
    return _sd_priors(latent) | linear


def default_priors(
    equations: Equations, asked: Mapping[str, object], wide: bool, on_tau: bool
) -> tuple[dict[str, Prior], list[str | None]]:
    """Every default by name, and the name of each coefficient's. Its own name is used only if `asked` for.

    To ask for an equation's scale, by its name or in a prior's "times", is to ask that all its effects share it.
    """
    scales = {*asked, *(str(prior.get("times")) for prior in asked.values() if isinstance(prior, Mapping))}
    shared = [
        latent
        for equation in equations
        for latent in ([] if wide else _sharing(equations, equation, scale_name(equation.name) in scales, on_tau))
    ]
    simpler = [other for latent in parametric(equations) for other in simpler_terms(equations, latent)]
    defaults: dict[str, Prior] = {}
    keys: list[str | None] = [None] * equations.width
    for latent in equations.terms:
        own = _term_priors(equations, latent, latent in shared, latent in simpler and latent.term.name != INTERCEPT)
        if on_tau and latent.equation.role.attenuated and not (is_level(latent) and latent.term.free):
            own = {name: replace(prior, among_tested=prior.support != "interval") for name, prior in own.items()}
        defaults |= own
        for i in range(latent.span.start, latent.penalised.start):
            if not isinstance(latent.term, Parametric):
                keys[i] = f"{latent.name}:linear"
            elif equations.names[i] in asked:
                keys[i], defaults[equations.names[i]] = equations.names[i], own[latent.name]
            else:
                keys[i] = latent.name
    for loading in equations.loadings:
        source, target = (equations.smooths[i].equation.role for i in loading.twins[0])
        defaults[loading.name] = Prior.of("Normal", sigma=LOADING * target.unit / source.unit)
    used = dict.fromkeys(prior.times for prior in defaults.values() if prior.times)
    return defaults | dict.fromkeys(used, _scale_prior(1.0)), keys
