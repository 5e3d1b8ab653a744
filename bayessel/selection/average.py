"""Averaging over copulas by marginal likelihood.

Each of five families has a fifth of the prior. A one-sided family has two rotations for each sign of dependence, and
each rotation has half of the probability that the prior on tau gives to its sign. So tau keeps its prior.
"""

from collections.abc import Mapping
from dataclasses import replace

from bayessel.errors import InputError, listing
from bayessel.likelihoods.continuous.likelihood import ContinuousLikelihood
from bayessel.likelihoods.copulas.families import COPULAS, Copula
from bayessel.likelihoods.events import EventLikelihood
from bayessel.model.defaults import scale_name
from bayessel.model.priors import WIDE, additive_priors
from bayessel.model.specification import Member
from bayessel.selection.survey import Survey

AVERAGE = "average"
#: A saved fit numbers its draws' copulas in this order, so it must never change.
AVERAGED = ("N", "F", *(f"{family}{rotation}" for family in "CJG" for rotation in (0, 90, 180, 270)))


def is_average(copula: object) -> bool:
    return isinstance(copula, str) and copula.strip().casefold() == AVERAGE


def check_average(survey: Survey, priors: object) -> None:
    if survey.fixed_tau is not None:
        raise InputError('copula="average" integrates over tau, so tau cannot be fixed. Name one copula, such as "N".')
    if survey.priors.dependence is None:
        raise InputError('copula="average" needs an intercept in the dependence formula. Add one.')
    # Each copula has its own scale for the dependence. A model's own defaults, given back to it, are no trouble.
    given = priors if isinstance(priors, Mapping) else {}
    if own := [name for name in survey.priors.chosen if name in given and name.startswith("dependence:")]:
        raise InputError(
            f'priors: {listing(own)} is on one copula\'s own scale, so it cannot serve copula="average". '
            'Give a prior on "tau" instead.'
        )


def _with_copula(survey: Survey, copula: Copula) -> tuple[Survey, float]:
    """The survey under one copula, and the prior probability of the dependence that this copula can reach."""
    dependence, equation = survey.priors.dependence, survey.equations["dependence"]
    assert dependence is not None
    tau = survey.seen.tau(copula)
    equation = replace(equation, role=replace(equation.role, unit=copula.family.unit, tau=tau))
    equations = replace(survey.equations, members=(*survey.equations.members[:-1], equation))
    shared = (name for name in survey.priors.named if name != dependence.on and not name.startswith("dependence:"))
    given = {name: survey.priors.named[name].as_data() for name in shared}
    if scale_name("dependence") not in survey.priors.scales:
        wide = additive_priors(equations, WIDE).named
        given |= {name: prior.as_data() for name, prior in wide.items() if name.startswith("dependence:")}
    priors = additive_priors(equations, given)
    own_dependence = replace(dependence, tau=tau)
    assert isinstance(survey.response, EventLikelihood | ContinuousLikelihood)
    response = survey.response.with_copula(copula)
    priors = replace(priors, dependence=own_dependence)
    own = replace(survey, equations=equations, response=response, priors=priors, copula=copula, averaged=False)
    return own, own_dependence.mass / dependence.mass


def members(survey: Survey) -> list[Member]:
    """The survey under each copula that the prior on tau allows. The Gaussian comes first."""
    found = [_with_copula(survey, COPULAS[code]) for code in AVERAGED]
    weights = {own: reach / (2 if own.joining.family.one_sided else 1) for own, reach in found if reach > 1e-3}
    return [Member(own, weight / sum(weights.values())) for own, weight in weights.items()]
