"""Default priors. They are set on the scale of the predictor, so a covariate's units never matter."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayessel.additive.distributions import Prior, resolve_priors
from bayessel.additive.equations import Equations, Placed
from bayessel.terms.parametric import INTERCEPT, Parametric

#: Standard deviations, in probits: of a coefficient's effect, and of the half-normal on a smooth's typical size.
EFFECT, WIGGLE = 1.5, 0.5


@dataclass(frozen=True, eq=False)
class AdditivePriors:
    #: By printed name.
    named: dict[str, Prior]
    #: Each coefficient's prior, or None where a smooth's standard deviation sets it.
    coefficients: list[Prior | None]
    smooths: list[Prior]
    #: An intercept's prior is on the predictor at the covariates' means, `intercept + means @ coefficients`.
    intercepts: np.ndarray
    means: np.ndarray


def column_moments(placed: Placed) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean, and the change in it whose effect has the prior: a step if it has two values, else 2 sd."""
    block = placed.block.take(np.flatnonzero(placed.equation.role.informing))
    mean = block.sums(np.full(len(block.index), 1 / len(block.index)))
    assert isinstance(placed.term, Parametric)
    if None not in placed.term.levels:
        return mean, np.ones(len(mean))
    values = block.dot(np.ones(block.width))
    if INTERCEPT not in placed.equation.predictor.column_names or np.ptp(values) == 0:
        return mean, np.full(len(mean), np.sqrt(np.mean(values**2)))
    return mean, np.full(len(mean), np.ptp(values) if len(np.unique(values)) == 2 else 2 * values.std())


def additive_priors(equations: Equations, given: object) -> AdditivePriors:
    """A parametric term's name sets all its coefficients, and a coefficient's name that one alone."""
    asked = given if isinstance(given, Mapping) else {}
    defaults: dict[str, Prior] = {}
    keys: list[str | None] = [None] * equations.width
    intercepts, means = {}, np.zeros((len(equations.constants), equations.width))
    for placed in equations.terms:
        role = placed.equation.role
        unit, slot = role.unit, role.slot
        if not isinstance(placed.term, Parametric):
            defaults[placed.name] = Prior.of("HalfNormal", sigma=WIGGLE * unit)
            if placed.term.free:
                # The straight part has a mean square of one, so 2 sd is two units.
                defaults[f"{placed.name}:linear"] = Prior.of("Normal", sigma=EFFECT * unit / 2)
                keys[placed.span.start : placed.penalised.start] = [f"{placed.name}:linear"] * placed.term.free
            continue
        mean, step = column_moments(placed)
        if placed.term.name == INTERCEPT:
            intercepts[slot] = placed.span.start
        else:
            means[slot, placed.span] = mean
        # Effects in a late equation are hard to learn and are rarely as large as its level.
        size = EFFECT * unit / step[0] / (2 if role.late and placed.term.name != INTERCEPT else 1)
        defaults[placed.name] = Prior.of("Normal", sigma=size)
        for i in range(placed.span.start, placed.span.stop):
            keys[i] = equations.names[i] if equations.names[i] in asked else placed.name
            defaults[str(keys[i])] = defaults[placed.name]
    named = resolve_priors(defaults, given)
    return AdditivePriors(
        named,
        [None if key is None else named[key] for key in keys],
        [named[placed.name] for placed in equations.smooths],
        np.array(list(intercepts.values()), dtype=np.int64),
        means[list(intercepts)],
    )
