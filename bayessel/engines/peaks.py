"""The search for a higher peak of the likelihood, at a dependence far from the first.

With a skewed continuous outcome, a strong dependence can explain the skew, and gives a peak of its own (Olsen 1982). A
climb from independence then stops at the lower one.
"""

from collections.abc import Callable

import numpy as np

from bayessel.engines.checks import Check
from bayessel.engines.newton import maximise
from bayessel.engines.smoothing import Smoothed
from bayessel.model.likelihood import Evaluation
from bayessel.model.specification import Specification

#: Peaks are distinct if their taus differ by this much. Beyond the second figure is the boundary, and no peak.
_APART, _BOUNDARY = 0.1, 0.97
#: A peak this far below the highest, in log-likelihood, is still within a 95% interval.
_RIVAL = 1.92
#: A climb from afar has so many steps, since one that takes more is running to the boundary.
_STEPS = 30


def highest_peak(
    specification: Specification,
    evaluate: Callable[[np.ndarray], Evaluation],
    climb: Callable[[np.ndarray], Smoothed[Evaluation]],
) -> tuple[Smoothed[Evaluation], list[Check]]:
    """`climb` is the whole fit from a start. Other peaks are sought and judged at the first one's smoothing."""
    equations, dependence = specification.equations, specification.priors.dependence
    found, far = climb(equations.starting_values()), [tau for own in equations for tau in own.role.far_taus]
    if dependence is None or not far:
        return found, []
    penalty, first = equations.penalty(found.precisions), found.ascent.point

    def tau_of(point: Evaluation) -> float:
        return float(dependence.tau.of(specification.priors.centring.centred(point.coefficients)[dependence.index]))

    def height(point: Evaluation) -> float:
        return point.loglik - float(penalty @ point.coefficients**2) / 2

    others, (low, high) = [], dependence.tau.reach
    for tau in (tau for tau in far if low < tau < high and abs(tau - tau_of(first)) > _APART):
        start = np.where(equations.weakly_identified, 0.0, first.coefficients)
        start[dependence.index] = dependence.tau.inverse(np.array(tau))
        pinned = np.where(equations.weakly_identified, 1e6, 1.0) * equations.sizes
        held = maximise(evaluate, evaluate(start), penalty, pinned, 0.1, _STEPS).point
        end = maximise(evaluate, held, penalty, equations.sizes, 1e-3, _STEPS)
        if (
            end.remaining < 1e-3
            and abs(tau_of(end.point) - tau_of(first)) > _APART
            and abs(tau_of(end.point)) < _BOUNDARY
        ):
            others.append(end.point)
    if not others or (gain := height(best := max(others, key=height)) - height(first)) < -_RIVAL:
        return found, []
    (kept, other), which = ((best, first), "lower") if gain > 0 else ((first, best), "almost as high")
    advice = (
        f"The likelihood has two peaks. This fit is the higher, at a Kendall's tau of {tau_of(kept):.2f}. The other, "
        f"at {tau_of(other):.2f}, is {which}, by {abs(gain):.1f} in log-likelihood"
        f"{', and is where a search from independence stops' * (gain > 0)}. So the "
        "correction rests on the outcome's assumed shape: see margin_check() and sensitivity()."
    )
    return climb(best.coefficients) if gain > 0 else found, [Check("one peak", gain, False, advice, caution=True)]
