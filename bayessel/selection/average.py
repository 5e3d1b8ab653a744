"""Averaging over copulas by marginal likelihood.

Each of five families has a fifth of the prior. A one-sided family has two rotations for each sign of dependence, and
each rotation has half of the probability that the prior on tau gives to its sign. So tau keeps its prior.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayessel.additive.equations import Equations
from bayessel.additive.events import EventLikelihood
from bayessel.additive.priors import additive_priors
from bayessel.copulas.families import COPULAS, Copula
from bayessel.engines.laplace.grid import Grid, fit_grid
from bayessel.errors import InputError, listing
from bayessel.selection.survey import SELECTION_EVENTS, Survey, kendalls_tau

AVERAGE = "average"
#: A saved fit numbers its draws' copulas in this order, so it must never change.
AVERAGED = ("N", "F", *(f"{family}{rotation}" for family in "CJG" for rotation in (0, 90, 180, 270)))


def is_average(copula: object) -> bool:
    return isinstance(copula, str) and copula.strip().casefold() == AVERAGE


def check_average(survey: Survey, priors: Mapping[str, object] | None) -> None:
    if survey.fixed_tau is not None:
        raise InputError('copula="average" integrates over tau, so tau cannot be fixed. Name one copula, such as "N".')
    if survey.priors.leading is None:
        raise InputError('copula="average" needs an intercept in the dependence formula. Add one.')
    # Each copula has its own scale for the dependence. A saved model gives back its defaults, which are no trouble.
    defaults = additive_priors(survey.equations, None).named
    given = [name for name in priors or {} if name.startswith("dependence:")]
    if own := [name for name in given if survey.priors.named[name] != defaults.get(name)]:
        raise InputError(
            f'priors: {listing(own)} is on one copula\'s own scale, so it cannot serve copula="average". '
            'Give a prior on "tau" instead.'
        )


def _with_copula(survey: Survey, copula: Copula) -> tuple[Survey, float]:
    """The survey under one copula, and the prior probability of the taus that this copula can reach."""
    leading, dependence = survey.priors.leading, survey.equations["dependence"]
    assert leading is not None
    role = replace(dependence.role, unit=copula.family.unit, reading=kendalls_tau(copula))
    equations = Equations((*survey.equations.members[:2], replace(dependence, role=role)), survey.equations.constants)
    shared = {name: prior.as_data() for name, prior in survey.priors.named.items() if name.startswith(("sel", "out"))}
    priors = additive_priors(equations, shared)
    assert priors.leading is not None
    priors = replace(priors, leading=replace(priors.leading, prior=leading.prior))
    weights = (
        survey.weights / survey.weights[~survey.ignorable].mean() if survey.weighted_fit else np.ones(len(survey.codes))
    )
    response = EventLikelihood.of_individuals(
        equations, copula, survey.link_names, SELECTION_EVENTS, survey.codes, weights
    )
    own = replace(survey, equations=equations, response=response, priors=priors, copula=copula, averaged=False)
    return own, float(np.diff(leading.cdf(np.array(copula.tau_range)))[0])


def members(survey: Survey) -> dict[str, tuple[Survey, float]]:
    """By code, each copula that the prior on tau allows, with its prior probability."""
    found = {}
    for code in AVERAGED:
        own, reach = _with_copula(survey, COPULAS[code])
        if reach > 1e-3:
            found[code] = own, reach / (10 if own.joining.family.one_sided else 5)
    return found


def copula_grids(survey: Survey) -> tuple[list[Grid], np.ndarray]:
    """The Gaussian comes first. The others start from its fit at independence, and stop if far below the best."""
    surveys, chances = zip(*members(survey).values(), strict=True)
    grids = [fit_grid(surveys[0].likelihood, surveys[0].priors)]
    start = grids[0].nearest(0.0).start
    start = replace(start, mean=np.where(survey.equations.late, 0.0, start.mean))
    for own in surveys[1:]:
        grids.append(fit_grid(own.likelihood, own.priors, start, max(grid.log_evidence for grid in grids)))
    return grids, np.array(chances) / sum(chances)
