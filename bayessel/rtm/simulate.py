"""Simulated cohorts and counts with known parameters; Wilson's section 5.2."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from bayessel.rtm.arms import NO_ARMS, Arms
from bayessel.rtm.chain import LASTING, Chain, X, Y, given_x
from bayessel.rtm.histories import ABSENT, MISSING, Histories, conditions_of
from bayessel.rtm.normal_structure import lines_of
from bayessel.rtm.quadrature import nodes_for


def intercept(prevalence: float, phi: float, sd: float = 0.0) -> float:
    """alpha0 or gamma0 for an off-study prevalence, an odds ratio between visits and the sd of lasting effects."""
    nodes = nodes_for(1, visits=2, fine=True)

    def excess(level: float) -> float:
        # Equation 4: the chance of rising, over that of rising or falling.
        own = level + sd * nodes.points[:, 0]
        return float(nodes.weights @ (expit(own) / (expit(own) + expit(-own - np.log(phi))))) - prevalence

    return float(brentq(excess, -200, 200, xtol=1e-14))


def theta_of(chain: Chain, truth: Mapping[str, float]) -> np.ndarray:
    """`truth` may include psi_ratio."""
    return np.array([*chain.linear([truth[name] for name in chain.names]), np.log(truth.get("psi_ratio", 1.0))])


def _chain_at(chain: Chain, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each state and node at screening (4, nodes), and the steps (conditions, nodes, 4, 4)."""
    steps = chain.steps(theta)
    return chain.screened(steps), steps.swapaxes(1, 2).reshape(len(steps), -1, 4, 4)


def _pick(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A state for each row of probabilities, which need not sum to one."""
    totals = probabilities.cumsum(axis=1)
    return (rng.random((len(totals), 1)) * totals[:, -1:] >= totals[:, :-1]).sum(axis=1)


def _walk(
    start: np.ndarray, node: np.ndarray, steps: np.ndarray, conditions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    path = [start]
    for condition in conditions.T[1:]:
        path.append(_pick(steps[condition, node, path[-1]], rng))
    return np.column_stack(path)


def simulate_people(
    chain: Chain,
    truth: Mapping[str, float],
    rng: np.random.Generator,
    *,
    screened: int,
    enrol: tuple[float, float],
    visits: int,
    dropout: float | tuple[float, ...],
    start: int,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The codes (people, visits) and arms of the enrolled, and how many screened positive.

    A person's lasting effects are those of a node, drawn by its weight, so `chain` should be a fine one.
    """
    states, steps = _chain_at(chain, theta_of(chain, truth))
    population, node = np.divmod(rng.choice(states.size, screened, p=states.ravel()), states.shape[1])
    chosen = rng.random(screened) < np.array(enrol)[X[population]]
    arm = np.arange(chosen.sum()) % len(chain.arms)
    path = _walk(population[chosen], node[chosen], steps, conditions_of(arm, visits, start), rng)
    staying = rng.random((len(path), visits - 1)) >= np.array(dropout)
    present = np.column_stack([np.ones(len(path)), staying]).cumprod(axis=1)
    codes = 3 * X[path] + (Y[path] if "y" in chain.outcomes else MISSING)
    return np.where(present, codes, ABSENT), arm, int(X[population].sum())


def simulate_cohort(
    truth: Mapping[str, float],
    rng: np.random.Generator,
    *,
    variant: str = "constant",
    screened: int = 4000,
    enrol: tuple[float, float] = (0.0, 0.65),
    visits: int = 3,
    dropout: float | tuple[float, ...] = 0.0,
    unanswered: tuple[float, float] = (0.0, 0.0),
    start: int = 0,
    arms: Arms = NO_ARMS,
) -> dict:
    """The arguments of `RegressionToMean` for a simulated cohort.

    `enrol` is the chance of enrolment at x = 0 and at x = 1, and `dropout` that of leaving before each follow-up.
    `unanswered` is the chance that x (after baseline) and y go unrecorded.
    """
    chain = Chain(variant, arms, LASTING[0] in truth, visits, fine=True)
    codes, arm, positive = simulate_people(
        chain, truth, rng, screened=screened, enrol=enrol, visits=visits, dropout=dropout, start=start
    )
    person, visit = np.nonzero(codes != ABSENT)
    x, y = np.divmod(codes[person, visit], 3)
    data = pd.DataFrame({"id": person + 1, "visit": visit, "x": x, "y": y})
    data["x"] = data["x"].astype("Int8").mask((rng.random(len(data)) < unanswered[0]) & (visit > 0))
    data["y"] = data["y"].astype("Int8").mask(rng.random(len(data)) < unanswered[1])
    if variant == "univariate":
        data = data.drop(columns="y")
    if arms.column:
        data["arm"] = pd.Categorical.from_codes(arm[person], arms.labels)
    named = {name: name for name in data.columns} | ({"start": start} if start else {})
    named |= {"lasting": True} if chain.lasting else {}
    return {"data": data, **named, "screened": screened, "screened_positive": positive}


def simulate_counts(
    chain: Chain,
    truth: Mapping[str, float],
    rng: np.random.Generator,
    replicates: int,
    *,
    exact: bool,
    screened: int = 4000,
    enrol: float = 2099 / 3234,
    follow_ups: int = 2,
    enrol_negative: float = 0.0,
    dropout: float | tuple[float, ...] = 0.0,
) -> np.ndarray:
    """Counts for `fit_studies`, enrolling an `exact` fraction of each cell, or else people at random.

    `enrol` is the chance of enrolment at x = 1, and `enrol_negative` that at x = 0.
    """
    states, (_, (step,)) = _chain_at(chain, theta_of(chain, truth))
    population = rng.multinomial(screened, states[:, 0], replicates)
    baseline = np.zeros_like(population)
    for x, chance in ((1, enrol), (0, enrol_negative)):
        baseline += (x == X) * (np.rint(chance * population).astype(int) if exact else rng.binomial(population, chance))
    moves, present = np.zeros((replicates, 4, 4)), baseline
    for leaving in np.broadcast_to(dropout, follow_ups):
        moved = rng.multinomial(present - rng.binomial(present, leaving), step)
        moves, present = moves + moved, moved.sum(axis=1)
    screening = population.reshape(-1, 2, 2).sum(axis=2)
    return np.hstack([baseline, moves.reshape(-1, 16), screening])


def redraw(people: Histories, chain: Chain, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New states at every visit for `Histories.one_by_one`, each of whom keeps their baseline x."""
    screened, steps = _chain_at(chain, theta)
    x, y = np.divmod(people.codes[:, 0], 3)
    x = np.where(x == MISSING, rng.random(len(x)) < people.share, x)
    # Each x has half of the states, and the chances within each half add up to one.
    below = given_x(screened).ravel().cumsum()[:-1]
    start, node = np.divmod(np.searchsorted(below, x + rng.random(len(x)), side="right"), screened.shape[1])
    return _walk(np.where(people.given, 2 * x + y, start), node, steps, people.conditions, rng)


def with_gaps(path: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The codes of these states, with the missing values of `codes`."""
    x, y = np.divmod(codes, 3)
    return 3 * np.where(x == MISSING, MISSING, X[path]) + np.where(y == MISSING, MISSING, Y[path])


class Gaps:
    """How often a value is missing at each visit: x given the last visit's record, and y given this visit's x.

    A replicate must have gaps of its own. If those with x = 0 often skip y, as they do in real studies, then a
    replicate with new values of x and the old gaps would be unlike the data even under a true model.
    """

    def __init__(self, people: Histories) -> None:
        self._people, codes = people, people.codes.astype(int)
        self._rates = [
            (
                self._rate(self._strata(last), now // 3 == MISSING),
                self._rate(self._strata(last, now // 3), now % 3 == MISSING),
            )
            for last, now in pairwise(codes.T)
        ]

    def _strata(self, last: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        record = last if x is None else 2 * x + (last == ABSENT)
        # A counted baseline has no second visit, and a counted move always has one.
        return 9 * (self._people.arm + self._people.given) + record

    def _rate(self, strata: np.ndarray, missing: np.ndarray) -> np.ndarray:
        size = 9 * (self._people.arm.max() + 2)
        people = np.bincount(strata, minlength=size)
        return np.where(people > 0, np.bincount(strata, missing, size) / np.maximum(people, 1), missing.mean())

    def recorded(self, path: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The codes of these states. The baseline keeps its gaps, since it keeps its x."""
        codes = [with_gaps(path[:, 0], self._people.codes[:, 0])]
        for states, (no_x, no_y) in zip(path.T[1:], self._rates, strict=True):
            x = np.where(rng.random(len(path)) < no_x[self._strata(codes[-1])], MISSING, X[states])
            y = np.where(rng.random(len(path)) < no_y[self._strata(codes[-1], x)], MISSING, Y[states])
            codes.append(3 * x + y)
        return np.column_stack(codes)


def simulate_normal(
    truth: Mapping[str, float],
    rng: np.random.Generator,
    *,
    screened: int,
    threshold: float,
    design: str,
    direction: str = "above",
    arms: Arms = NO_ARMS,
) -> dict:
    """The arguments of `NormalRegressionToMean` for a simulated study that treats those beyond the threshold."""
    mu, sigma, rho = truth["mu"], truth["sigma"], truth["rho"]
    before = rng.normal(mu, sigma, screened)
    treated = before > threshold if direction == "above" else before < threshold
    arm = treated.cumsum() % len(arms)
    slope, shift = np.array([(rho, 0.0), *lines_of(truth, arms)])[treated * (1 + arm)].T
    after = rng.normal(mu + slope * (before - mu), sigma * np.sqrt(1 - rho**2)) + shift
    data = pd.DataFrame({"before": before, "after": np.where(treated | (design == "complete"), after, np.nan)})
    if arms.column:
        data["arm"] = pd.Categorical.from_codes(np.where(treated, arm, -1), arms.labels)
    if design in ("truncated", "censored"):
        data = data[treated].reset_index(drop=True)
    extra = ({"screened": screened} if design == "censored" else {}) | ({"arm": "arm"} if arms.column else {})
    return {"data": data, "before": "before", "after": "after", "threshold": threshold, "design": design, **extra}
