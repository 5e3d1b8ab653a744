"""Averaging over copulas by marginal likelihood.

Each of five families has a fifth of the prior. A one-sided family has two rotations for each sign of dependence, and
each rotation has half of the probability that the prior on tau gives to its sign. So tau keeps its prior.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayessel.additive.defaults import scale_name
from bayessel.additive.events import EventLikelihood
from bayessel.additive.priors import WIDE, additive_priors
from bayessel.copulas.families import COPULAS, Copula
from bayessel.engines.laplace.grid import Grid, fit_grid
from bayessel.errors import InputError, listing
from bayessel.selection.refusers import TypicalPerson, kendalls_tau
from bayessel.selection.survey import SELECTION_EVENTS, Survey

AVERAGE = "average"
#: A saved fit numbers its draws' copulas in this order, so it must never change.
AVERAGED = ("N", "F", *(f"{family}{rotation}" for family in "CJG" for rotation in (0, 90, 180, 270)))


def is_average(copula: object) -> bool:
    return isinstance(copula, str) and copula.strip().casefold() == AVERAGE


def check_average(survey: Survey, priors: object) -> None:
    if survey.fixed_tau is not None:
        raise InputError('copula="average" integrates over tau, so tau cannot be fixed. Name one copula, such as "N".')
    if survey.priors.leading is None:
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
    leading, dependence = survey.priors.leading, survey.equations["dependence"]
    assert leading is not None
    reading = kendalls_tau(copula, TypicalPerson.of(survey.codes, survey.links))
    dependence = replace(dependence, role=replace(dependence.role, unit=copula.family.unit, reading=reading))
    equations = replace(survey.equations, members=(*survey.equations.members[:2], dependence))
    shared = (name for name in survey.priors.named if name != leading.on and not name.startswith("dependence:"))
    given = {name: survey.priors.named[name].as_data() for name in shared}
    if scale_name("dependence") not in survey.priors.scales:
        wide = additive_priors(equations, WIDE).named
        given |= {name: prior.as_data() for name, prior in wide.items() if name.startswith("dependence:")}
    priors = additive_priors(equations, given)
    own_leading = replace(leading, reading=reading)
    response = EventLikelihood.of_individuals(
        equations, copula, survey.link_names, SELECTION_EVENTS, survey.codes, survey.fit_weights
    )
    priors = replace(priors, leading=own_leading)
    own = replace(survey, equations=equations, response=response, priors=priors, copula=copula, averaged=False)
    return own, own_leading.mass / leading.mass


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
