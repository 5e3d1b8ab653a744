"""Choosing smoothing parameters. Fitting and choosing alternate until the choice no longer changes the fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayessel.engines.criteria import SETTLED, Aic, MarginalLikelihood
from bayessel.engines.newton import Ascent, Point, maximise
from bayessel.errors import InputError, listing, suggestion

CRITERIA = ("aic", "marginal")
#: Limits on the loop. A fit that runs off to perfect dependence would otherwise crawl on for ever.
MOST_ROUNDS, _MOST_STEPS = 60, 150


@dataclass(frozen=True, eq=False)
class Smoothed[P: Point]:
    ascent: Ascent[P]
    #: Each term's penalty on the squares of its coefficients.
    precisions: np.ndarray
    #: How far the criterion would still move a term's edf.
    unsettled: float
    rounds: int


def given_smoothing(smoothing: object, names: list[str], zero: bool = True) -> np.ndarray:
    """A user's `smoothing=`, as a value for each of the terms `names`, or NaN. `zero` allows no penalty at all."""
    if smoothing is not None and not isinstance(smoothing, Mapping):
        raise InputError(f"smoothing must map terms to values, not be {smoothing!r}. The terms are {listing(names)}.")
    given = np.full(len(names), np.nan)
    for name, value in (smoothing or {}).items():
        # A term that stands in one equation only needs no prefix.
        matches = [i for i, known in enumerate(names) if name in (known, known.partition(":")[2])]
        if len(matches) != 1:
            hint = f"Write one of {listing(names[i] for i in matches)}." if matches else suggestion(name, names)
            raise InputError(f"smoothing: {name!r} is not the name of one smooth term. {hint}")
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"smoothing: {name!r} must be a finite number, zero or more, not {value!r}.")
        if value == 0 and not zero:
            raise InputError(f"smoothing: {name!r} needs a number above zero in this model, such as 1e-6.")
        given[matches[0]] = value
    return given


def _first_guess(information: np.ndarray, term: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Log precisions that leave each term about a third of its degrees of freedom.

    The criterion can have several minima, so the start matters. From here the loop reaches the same one as GJRM.
    """
    diagonals = [information[(term == j) & (information > 1e-8 * np.exp(own))] for j, own in enumerate(origin)]
    return np.array([np.log(values).mean() + 1.0 if len(values) else -np.inf for values in diagonals])


def fit_smoothed[P: Point](
    evaluate: Callable[[np.ndarray], P],
    start: np.ndarray,
    scale: np.ndarray,
    term: np.ndarray,
    given: np.ndarray,
    weakly_identified: np.ndarray,
    smoothed_first: np.ndarray,
    criterion: str = "aic",
    measures: np.ndarray | float = 1.0,
) -> Smoothed[P]:
    """The penalised fit. `term[i]` is the term that penalises coefficient i, or -1; `given` is NaN where to choose.

    Terms are scaled so that precision^-1/2 is the typical size of their effect, and the search for that is in each
    term's `measures`. The coefficients that are `weakly_identified` stay at their start until the terms marked
    `smoothed_first` have been smoothed once.
    """
    chosen, judge = np.isnan(given), MarginalLikelihood if criterion == "marginal" else Aic
    position = np.r_[np.where(chosen, np.cumsum(chosen) - 1, -1), -1][term]
    fixed_penalty = np.r_[np.nan_to_num(given), 0.0][term]
    origin = np.broadcast_to(-2 * np.log(measures), chosen.shape)[chosen]
    rho, low, high = origin + np.log(0.2**-2), origin - 12.0, origin + 20.0
    point, unsettled, rounds, steps = evaluate(start), 0.0, 0, 0
    if chosen.any():
        # A huge scale pins a coefficient, as the trust region then leaves it no room.
        pinned = np.where(weakly_identified, 1e6, 1.0) * scale
        point = maximise(evaluate, point, fixed_penalty + np.r_[np.exp(rho), 0.0][position], pinned, 0.1).point
        rho = np.clip(_first_guess(point.information.diagonal(), position, origin), origin, high)
        first = judge(point, fixed_penalty, position, len(rho), weakly_identified).minimise(rho, low, high, 8)[0]
        rho = np.where(smoothed_first[chosen], first, rho)
    if (wiggles := weakly_identified & (term >= 0)).any():
        # In a small group, a weakly identified term can have two modes, one of each sign. The better one is found
        # by fitting the level that all groups share before the groups' own effects.
        pinned = np.where(wiggles, 1e6, 1.0) * scale
        point = maximise(evaluate, point, fixed_penalty + np.r_[np.exp(rho), 0.0][position], pinned, 0.01).point
    damping, previous = np.ones(len(rho)), np.zeros(len(rho))
    while chosen.any() and rounds < MOST_ROUNDS and steps < _MOST_STEPS:
        rounds += 1
        tolerance = 0.1 if rounds == 1 else min(0.01, 0.01 * unsettled**2)
        ascent = maximise(
            evaluate, point, fixed_penalty + np.r_[np.exp(rho), 0.0][position], scale, max(tolerance, 1e-8)
        )
        point, steps = ascent.point, steps + ascent.steps
        working = judge(point, fixed_penalty, position, len(rho))
        if isinstance(working, MarginalLikelihood):
            working.follow(evaluate, point, rho, fixed_penalty + np.r_[np.exp(rho), 0.0][position], position)
        proposal, change = working.minimise(rho, low, high, 6)
        unsettled = float(np.abs(change).max())
        if unsettled < SETTLED and ascent.remaining < 1e-4:
            break
        # Plain alternation can circle for ever. A term whose move reverses takes shorter ones.
        move = proposal - rho
        circling = (move * previous < 0) & (np.abs(move) > 0.5 * np.abs(previous)) & (rounds > 2)
        damping = np.where(circling, damping / 2, np.minimum(1.0, damping * 1.2))
        rho, previous = rho + damping * move, move
    precisions = given.copy()
    precisions[chosen] = np.exp(rho)
    return Smoothed(maximise(evaluate, point, np.r_[precisions, 0.0][term], scale), precisions, unsettled, rounds)
