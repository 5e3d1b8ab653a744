"""Simulated cohorts and counts with known parameters; Wilson's section 5.2."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayessel.rtm.chain import Chain, X, Y, given_x, steady
from bayessel.rtm.histories import MISSING


def intercept(prevalence: float, phi: float) -> float:
    """alpha0 or gamma0 for an off-study prevalence and an odds ratio between visits: equation 4 solved."""
    a, b = phi * (1 - prevalence), 1 - 2 * prevalence
    return float(np.log(2 * prevalence / (b + np.sqrt(b * b + 4 * a * prevalence))))


def _chain_at(chain: Chain, truth: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
    """The off-study steady state and the on-study transition matrix. `truth` may include psi_ratio."""
    steps = chain.steps(np.array([*(truth[name] for name in chain.names), np.log(truth.get("psi_ratio", 1.0))]))
    return steady(steps[:16]), steps[16:].reshape(4, 4)


def _pick(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A state for each row of probabilities, which need not sum to one."""
    totals = probabilities.cumsum(axis=1)
    return (rng.random((len(totals), 1)) * totals[:, -1:] >= totals[:, :-1]).sum(axis=1)


def _walk(start: np.ndarray, step: np.ndarray, visits: int, rng: np.random.Generator) -> np.ndarray:
    path = [start]
    for _ in range(visits - 1):
        path.append(_pick(step[path[-1]], rng))
    return np.column_stack(path)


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
) -> dict:
    """The arguments of `RegressionToMean` for a simulated cohort.

    `enrol` is the chance of enrolment at x = 0 and at x = 1, and `dropout` that of leaving before each follow-up.
    `unanswered` is the chance that x (after baseline) and y go unrecorded.
    """
    states, step = _chain_at(Chain(variant), truth)
    population = rng.choice(4, screened, p=states)
    path = _walk(population[rng.random(screened) < np.array(enrol)[X[population]]], step, visits, rng)
    staying = rng.random((len(path), visits - 1)) >= np.array(dropout)
    person, visit = np.nonzero(np.column_stack([np.ones(len(path)), staying]).cumprod(axis=1))
    data = pd.DataFrame({"id": person + 1, "visit": visit, "x": X[path[person, visit]], "y": Y[path[person, visit]]})
    data["x"] = data["x"].astype("Int8").mask((rng.random(len(data)) < unanswered[0]) & (visit > 0))
    data["y"] = data["y"].astype("Int8").mask(rng.random(len(data)) < unanswered[1])
    if variant == "univariate":
        data = data.drop(columns="y")
    named = {name: name for name in data.columns}
    return {"data": data, **named, "screened": screened, "screened_positive": int(X[population].sum())}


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
    states, step = _chain_at(chain, truth)
    population = rng.multinomial(screened, states, replicates)
    baseline = np.zeros_like(population)
    for x, chance in ((1, enrol), (0, enrol_negative)):
        baseline += (x == X) * (np.rint(chance * population).astype(int) if exact else rng.binomial(population, chance))
    moves, present = np.zeros((replicates, 4, 4)), baseline
    for leaving in np.broadcast_to(dropout, follow_ups):
        moved = rng.multinomial(present - rng.binomial(present, leaving), step)
        moves, present = moves + moved, moved.sum(axis=1)
    screening = population.reshape(-1, 2, 2).sum(axis=2)
    return np.hstack([baseline, moves.reshape(-1, 16), screening])


def redraw(
    codes: np.ndarray, given: np.ndarray, share: float, steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """New histories with the baseline x and the gaps of `codes`, from `Chain.steps`."""
    baseline, step = given_x(steady(steps[:16])), steps[16:].reshape(4, 4)
    x, y = np.divmod(codes, 3)
    start_x = np.where(x[:, 0] == MISSING, rng.random(len(x)) < share, x[:, 0])
    start = _pick(baseline * (start_x[:, None] == X), rng)
    path = _walk(np.where(given, 2 * start_x + y[:, 0], start), step, codes.shape[1], rng)
    return 3 * np.where(x == MISSING, MISSING, X[path]) + np.where(y == MISSING, MISSING, Y[path])


def simulate_normal(
    truth: Mapping[str, float],
    rng: np.random.Generator,
    *,
    screened: int,
    threshold: float,
    design: str,
    direction: str = "above",
) -> dict:
    """The arguments of `NormalRegressionToMean` for a simulated study that treats those beyond the threshold."""
    mu, sigma, rho, gamma = truth["mu"], truth["sigma"], truth["rho"], truth.get("gamma", 1.0)
    before = rng.normal(mu, sigma, screened)
    treated = before > threshold if direction == "above" else before < threshold
    after = rng.normal(mu + rho * np.where(treated, gamma, 1) * (before - mu), sigma * np.sqrt(1 - rho**2))
    after += truth.get("shift", 0.0) * treated
    data = pd.DataFrame({"before": before, "after": np.where(treated | (design == "complete"), after, np.nan)})
    if design in ("truncated", "censored"):
        data = data[treated].reset_index(drop=True)
    extra = {"screened": screened} if design == "censored" else {}
    return {"data": data, "before": "before", "after": "after", "threshold": threshold, "design": design, **extra}
