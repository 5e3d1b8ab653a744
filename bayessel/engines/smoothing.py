"""Choosing smoothing parameters by the criterion of Marra et al. (2017), section 2.3.

With information I, gradient g and r = I b + g, a penalty S gives the working estimate c = (I + S)^-1 r. The criterion
is c'Ic - 2 c'r + 2 edf, which is the paper's up to a constant and needs nothing the size of the data. Fitting and
choosing alternate until the choice no longer changes the fit.

The other criterion is the Laplace approximation to the marginal likelihood (Wood 2011), in the same loop.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from bayessel.algebra.arrow import Arrow
from bayessel.algebra.dense import cholesky, inverse, positive, solve
from bayessel.engines.newton import Ascent, Point, maximise
from bayessel.errors import InputError, listing, suggestion

CRITERIA = ("aic", "marginal")
#: Limits on the loop. A fit that runs off to perfect dependence would otherwise crawl on for ever.
MOST_ROUNDS, _MOST_STEPS = 60, 150
#: The loop has settled when the criterion would move no term's edf by more than this.
SETTLED = 2e-3
#: The move of a term with more edf than this, such as one of clusters, is counted for each so many of them.
_MANY_EDF = 100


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


class Criterion:
    """The criterion as a function of the log precisions, with the other coefficients eliminated."""

    exact_curvature = True

    def __init__(
        self, point: Point, fixed_penalty: np.ndarray, term: np.ndarray, count: int, held: np.ndarray | None = None
    ) -> None:
        information, gradient = Arrow.of(point.information).core, point.gradient
        if held is not None:
            information = np.where(held | held[:, None], np.eye(len(held)), information)
            gradient = gradient * ~held
        information = positive(information)
        response = information @ point.coefficients + gradient
        # A penalty that the user fixed costs degrees of freedom too, so only unpenalised columns are eliminated.
        kept = (term >= 0) | (fixed_penalty > 0)
        self.fixed = fixed_penalty[kept]
        self.member = np.eye(count + 1)[term[kept], :count]
        self.information, self.response = information[np.ix_(kept, kept)], response[kept]
        if not kept.all():
            link, factor = information[np.ix_(~kept, kept)], cholesky(information[np.ix_(~kept, ~kept)])
            assert factor is not None
            weights = solve(factor, link)
            self.information = self.information - link.T @ weights
            self.response = self.response - weights.T @ response[~kept]

    def at(self, rho: np.ndarray) -> tuple[float, np.ndarray, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        """The value, each term's edf, and a function for the gradient and Hessian."""
        member = self.member
        penalty = self.fixed + member @ np.exp(rho)
        factor = cholesky(self.information, penalty)
        if factor is None:
            return np.inf, np.zeros(len(rho)), lambda: (np.zeros(len(rho)), np.eye(len(rho)))
        covariance = inverse(factor)
        estimate, lost = covariance @ self.response, np.diag(covariance) * penalty

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            pull, root = penalty * estimate, np.sqrt(penalty)
            moves = -covariance @ (member * pull[:, None])
            mixed = (member * (penalty * (covariance @ pull))[:, None]).T @ moves
            shrink = covariance * root * root[:, None]
            squared = shrink @ shrink.T
            gradient = -2 * pull @ moves - 2 * (lost - np.diag(squared)) @ member
            hessian = 2 * (moves.T @ self.information @ moves + mixed + mixed.T)
            return gradient, hessian + 4 * member.T @ (shrink * (shrink - squared)) @ member + np.diag(gradient)

        return -estimate @ self.response - penalty @ estimate**2 - 2 * lost.sum(), (1 - lost) @ member, derivatives

    def minimise(self, rho: np.ndarray, low: np.ndarray, high: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Projected Newton steps downhill from `rho`. Also gives the change in each term's edf."""
        value, edf, derivatives = self.at(rho)
        before, unit, last = edf, np.maximum(edf / _MANY_EDF, 1), None
        for _ in range(most):
            gradient, hessian = derivatives()
            if last is not None and not self.exact_curvature:
                hessian = _with_secant(hessian, rho - last[0], gradient - last[1])
            last = rho, gradient
            free = ~(((rho >= high) & (gradient < 0)) | ((rho <= low) & (gradient > 0)))
            values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            step = np.zeros(len(rho))
            step[free] = -vectors @ (vectors.T @ gradient[free] / np.maximum(np.abs(values), 1e-9))
            # Where a term is all but gone the criterion flattens like exp(-rho), and Newton's steps stay at one.
            gone = (edf < 0.05) & (step > 0.8)
            # Elsewhere steps are short, so that they cannot leap into the basin of another minimum.
            step /= max(1.0, np.abs(step[~gone]).max(initial=0.0) / 0.7)
            step[gone] = 3.0
            if -gradient @ step < 1e-9:
                break
            for _ in range(8):
                trial = np.clip(rho + step, low, high)
                found = self.at(trial)
                if found[0] <= value:
                    break
                step /= 3
            else:
                break
            moved, rho = np.abs((found[1] - edf) / unit).max(), trial
            value, edf, derivatives = found
            if moved < 0.1 * max(SETTLED, np.abs((edf - before) / unit).max()):
                break
        return rho, (edf - before) / unit


def _with_secant(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, which makes the curvature along the last move what the slope's change showed it to be."""
    expected = hessian @ move
    if min(move @ change, move @ expected) <= 1e-12 or np.abs(move).max() > 0.5:
        return hessian
    return hessian + np.outer(change, change) / (move @ change) - np.outer(expected, expected) / (move @ expected)


class ArrowCriterion(Criterion):
    """The same criterion where cluster effects are kept apart. Its slope is exact, and its curvature is close."""

    exact_curvature = False

    def __init__(
        self, point: Point, fixed_penalty: np.ndarray, term: np.ndarray, count: int, held: np.ndarray | None = None
    ) -> None:
        matrix, gradient = Arrow.of(point.information), point.gradient
        if held is not None:
            own = matrix.split(held)[0]
            core = np.where(own | own[:, None], np.eye(len(own)), matrix.core)
            matrix, gradient = replace(matrix, core=core, link=matrix.link * ~own), gradient * ~held
        self.arrow, self.response = matrix, matrix.times(point.coefficients) + gradient
        self.fixed, self.member = fixed_penalty, np.eye(count + 1)[term, :count]

    def at(self, rho: np.ndarray) -> tuple[float, np.ndarray, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        member, arrow = self.member, self.arrow
        penalty = self.fixed + member @ np.exp(rho)
        factor = arrow.factor(penalty + 1e-10 * np.abs(arrow.whole_diagonal()), repair=True)
        assert factor is not None
        known, estimate = factor.selected_inverse, factor.solve(self.response)
        lost = known.whole_diagonal() * penalty

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            pull = penalty * estimate
            moves = -factor.solve(member * pull[:, None])
            mixed = (member * (penalty * factor.solve(pull))[:, None]).T @ moves
            # For each pair of terms, the sum of squares of their block of the shrinkage matrix. The last is everything.
            core, apart = arrow.split(np.column_stack([member, np.ones(len(member))]) * penalty[:, None])
            across = apart.T @ known.link**2 @ core
            squares = core.T @ known.core**2 @ core + across + across.T
            squares += np.outer(apart[0], apart[0]) * factor.squares_apart()
            gradient = -2 * pull @ moves - 2 * (lost @ member - squares[:-1, -1])
            # The exact curvature needs sums of cubes. Each term's typical shrinkage stands in for the third factor.
            typical = np.sqrt(np.clip(squares[:-1, -1] / np.maximum(lost @ member, 1e-300), 0, 1))
            hessian = 2 * (moves.T @ arrow.times(moves) + mixed + mixed.T) + np.diag(gradient)
            return gradient, hessian + 4 * squares[:-1, :-1] * (1 - np.outer(typical, typical))

        return -estimate @ self.response - penalty @ estimate**2 - 2 * lost.sum(), (1 - lost) @ member, derivatives


class MarginalCriterion(Criterion):
    """Minus twice the log marginal likelihood of the working model: log|I + S| - log|S| - c'r.

    The true one differs in that I moves with the coefficients. After `follow`, the two have the same slope at the
    current precisions, so the loop settles where the true one is flat.
    """

    _origin: np.ndarray | float = 0.0
    _drift: np.ndarray | float = 0.0

    def follow(
        self,
        evaluate: Callable[[np.ndarray], Point],
        point: Point,
        rho: np.ndarray,
        penalty: np.ndarray,
        term: np.ndarray,
    ) -> None:
        """Find how log|I + S| changes through I as each log precision moves the mode, by differences."""
        factor = cholesky(positive(here := Arrow.of(point.information).core), penalty)
        if factor is None:
            return
        covariance, drift = inverse(factor), np.zeros(len(rho))
        for j in range(len(rho)):
            pull = (term == j) * penalty * point.coefficients
            move = -covariance @ pull
            # The step is a ten-thousandth of a posterior standard deviation.
            if (length := np.sqrt(abs(move @ pull))) > 1e-12:
                moved = evaluate(point.coefficients + 1e-4 / length * move)
                drift[j] = np.sum(covariance * (Arrow.of(moved.information).core - here)) * length / 1e-4
        self._origin, self._drift = rho, np.where(np.isfinite(drift), drift, 0.0)

    def at(self, rho: np.ndarray) -> tuple[float, np.ndarray, Callable[[], tuple[np.ndarray, np.ndarray]]]:
        member = self.member
        penalty = self.fixed + member @ np.exp(rho)
        factor = cholesky(self.information, penalty)
        if factor is None:
            return np.inf, np.zeros(len(rho)), lambda: (np.zeros(len(rho)), np.eye(len(rho)))
        covariance = inverse(factor)
        estimate, lost = covariance @ self.response, np.diag(covariance) * penalty
        # The drift is known only nearby, so its effect levels off. A straight line would run to the bounds.
        bend = np.tanh((rho - self._origin) / 2)

        def derivatives() -> tuple[np.ndarray, np.ndarray]:
            pulls, own = member * (penalty * estimate)[:, None], (penalty * estimate**2 + lost) @ member
            slope, weighted = self._drift * (1 - bend**2), member * penalty[:, None]
            hessian = np.diag(own - slope * bend) - 2 * pulls.T @ covariance @ pulls
            return own - member.sum(axis=0) + slope, hessian - weighted.T @ covariance**2 @ weighted

        value = np.log(np.diag(factor) ** 2 / penalty).sum() - estimate @ self.response + 2 * np.sum(self._drift * bend)
        return value, (1 - lost) @ member, derivatives


def _first_guess(information: np.ndarray, term: np.ndarray, count: int) -> np.ndarray:
    """Log precisions that leave each term about a third of its degrees of freedom.

    The criterion can have several minima, so the start matters. From here the loop reaches the same one as GJRM.
    """
    diagonals = [information[(term == j) & (information > 1e-8)] for j in range(count)]
    return np.array([np.log(values).mean() + 1.0 if len(values) else 0.0 for values in diagonals])


def fit_smoothed[P: Point](
    evaluate: Callable[[np.ndarray], P],
    start: np.ndarray,
    scale: np.ndarray,
    term: np.ndarray,
    given: np.ndarray,
    weakly_identified: np.ndarray,
    smoothed_first: np.ndarray,
    criterion: str = "aic",
) -> Smoothed[P]:
    """The penalised fit. `term[i]` is the term that penalises coefficient i, or -1; `given` is NaN where to choose.

    Terms are scaled so that precision^-1/2 is the typical size of their effect. The coefficients that are
    `weakly_identified` stay at their start until the terms marked `smoothed_first` have been smoothed once.
    """
    chosen, judge = np.isnan(given), MarginalCriterion if criterion == "marginal" else Criterion
    position = np.r_[np.where(chosen, np.cumsum(chosen) - 1, -1), -1][term]
    fixed_penalty = np.r_[np.nan_to_num(given), 0.0][term]
    rho = np.full(chosen.sum(), np.log(0.2**-2))
    low, high = np.full(len(rho), -12.0), np.full(len(rho), 20.0)
    point, unsettled, rounds, steps = evaluate(start), 0.0, 0, 0
    if len(Arrow.of(point.information).diagonal):
        judge = ArrowCriterion
    if chosen.any():
        # A huge scale pins a coefficient, as the trust region then leaves it no room.
        pinned = np.where(weakly_identified, 1e6, 1.0) * scale
        point = maximise(evaluate, point, fixed_penalty + np.r_[np.exp(rho), 0.0][position], pinned, 0.1).point
        rho = np.clip(_first_guess(Arrow.of(point.information).whole_diagonal(), position, len(rho)), 0.0, high)
        first = judge(point, fixed_penalty, position, len(rho), weakly_identified).minimise(rho, low, high, 8)[0]
        rho = np.where(smoothed_first[chosen], first, rho)
    if (wiggles := weakly_identified & (term >= 0)).any():
        # In a small group, a late term can have two modes, one of each sign. The better one is found by fitting
        # the level that all groups share before the groups' own effects.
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
        if isinstance(working, MarginalCriterion):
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
