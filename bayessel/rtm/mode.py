"""Maximum likelihood and the bootstrap for the binary models."""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.errors import InputError, listing
from bayessel.rtm.chain import WEIGHTED, Chain, X, Y
from bayessel.rtm.histories import MISSING, Histories, count_patterns
from bayessel.rtm.optimise import Peak, climb, information, maximise

_STARTS = 4
#: The likelihood is even in each sd of the lasting effects, so a climb from zero would stay there. It starts from this.
_LEAST_SD = 0.3


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An `Objective` for B cohorts that share their patterns.

    `weights` (B, patterns + 2) counts the people in each pattern, then the screened with x = 0 and x = 1.
    `log_ratio` has shape (B,). In either, a single row serves every problem.
    """

    chain: Chain
    histories: Histories
    weights: np.ndarray
    log_ratio: np.ndarray

    def evaluate(self, theta: np.ndarray, weights: np.ndarray, detail: int = WEIGHTED) -> tuple[np.ndarray, ...]:
        """`kernel.evaluate` at parameters (B, k + 1) that end with the log of psi_ratio."""
        from bayessel.rtm.kernel import evaluate

        chain, histories = self.chain, self.histories
        weights = np.array(np.broadcast_to(weights, (len(theta), weights.shape[1])), dtype=float, order="C")
        log_odds = (theta @ chain.design.T).reshape(len(theta), len(chain.nodes.weights), 3, -1)
        people = histories.allowed, histories.flags, histories.conditions
        return evaluate(log_odds, chain.nodes.weights, chain.nested, *people, weights, detail)

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, log_ratio = (array[which % len(array)] for array in (self.weights, self.log_ratio))
        logliks, gradient, _ = self.evaluate(np.column_stack([theta, log_ratio]), weights)
        return np.einsum("bp,bp->b", weights, logliks), gradient.reshape(len(theta), -1) @ self.chain.design[:, :-1]

    def peak(self) -> Peak:
        starts = np.random.default_rng(0).normal(size=(_STARTS, len(self.chain.names)))
        starts[0] = 0
        advice = "Some kind of transition is never seen. Use sample(), whose priors keep it finite, or a simpler model."
        if self.chain.has_psi:
            advice += ' If y implies x, use association="nested".'
        if not self.chain.lasting:
            return climb(self, starts, self.chain.names, advice)
        advice += " With few visits, lasting differences are hard to tell from the last visit's effect."
        rough = climb(self, self.off_zero(starts / 2), self.chain.names, advice)
        return climb(replace(self, chain=self.chain.refined()), rough.estimate[None], self.chain.names, advice)

    def off_zero(self, theta: np.ndarray) -> np.ndarray:
        """Starts (B, k) from which the lasting effects can grow."""
        theta, at = theta.copy(), self.chain.diagonal
        theta[:, at] = np.copysign(np.maximum(np.abs(theta[:, at]), _LEAST_SD), theta[:, at])
        return theta

    def refit(self, peak: Peak, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates (B, parameters + 1) with the log of psi_ratio fixed at each value, and whether each was reached."""
        start = self.off_zero(np.tile(peak.estimate, (len(log_ratio), 1)))
        theta, reached = maximise(replace(self, log_ratio=log_ratio), start, peak.information)
        return np.column_stack([theta, log_ratio]), reached

    def resampled(self, rng: np.random.Generator, size: int) -> "Likelihood":
        """Bootstrap cohorts. Screening is drawn apart from them, as the rest is conditional on baseline x."""
        counts = self.weights[0, -2:]
        screening = rng.multinomial(counts.sum(), counts / counts.sum(), size)
        return replace(self, weights=np.hstack([self.histories.resample(rng, size), screening]))


def _require_visits(likelihood: Likelihood, labels: tuple[str, ...]) -> None:
    chain, histories = likelihood.chain, likelihood.histories
    for label, values in zip(labels, np.divmod(histories.codes, 3), strict=False):
        seen = values != MISSING
        if chain.lasting and seen.sum(axis=1).max() < 3:
            raise InputError(
                f"lasting=True needs people with a value of {label} at three or more visits, and no one has more than "
                f"{seen.sum(axis=1).max()}. With two, a lasting difference looks the same as the last visit's effect. "
                "Add a visit, or leave out lasting=."
            )
        followed = histories.in_arm @ seen[:, histories.start + 1 :].any(axis=1)
        if not followed.all() and (chain.arms.column or histories.start):
            where = f" in the arm {listing(chain.arms.labels[~followed])}" if chain.arms.column else ""
            raise InputError(
                f"No one{where} has a value of {label} after the study began, so its effect is unknown. Check "
                f"{'the arms and ' * bool(where)}start=."
            )


def require_identified(likelihood: Likelihood, labels: tuple[str, ...]) -> None:
    """Refuse data whose likelihood is flat in some direction, whatever the parameters."""
    names, histories = likelihood.chain.names, likelihood.histories
    _require_visits(likelihood, labels)
    # Random mixtures of the patterns' scores span what the scores span, and a random point is not a special one.
    rng, size = np.random.default_rng(0), 2 * len(names)
    mixed = replace(likelihood, weights=rng.normal(size=(size, likelihood.weights.shape[1])))
    with np.errstate(all="ignore"):
        scores = mixed(np.tile(rng.uniform(0.3, 1.0, len(names)), (size, 1)), np.arange(size))[1]
    _, values, vectors = np.linalg.svd(np.nan_to_num(scores))
    flat = vectors[values <= 1e-9 * values[0]]
    if not len(flat):
        return
    unknown = [name for name, part in zip(names, np.abs(flat).max(axis=0), strict=True) if part > 1e-6]
    reason = "Each state that the model tells apart must be seen and then followed by another visit."
    for label, seen in zip(labels, np.divmod(histories.codes, 3), strict=False):
        followed = np.logical_or.accumulate(seen[:, :0:-1] != MISSING, axis=1)[:, ::-1]
        for value in (1, 0):
            if not (followed & (seen[:, :-1] == value)).any():
                reason = f"No one has {label} = {value} at one visit and a value of {label} at a later one."
    raise InputError(
        f"This design cannot identify {listing(unknown)}. {reason} A cohort enrolled on {labels[0]} = 1 needs at least "
        "two follow-up visits; otherwise add people or choose a simpler association."
    )


def fit_studies(chain: Chain, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates (B, k) and their covariances (B, k, k) for B like studies; NaN where a fit failed.

    `counts` has shape (B, 22): baseline states, moves from state to state, and the screened with x = 0 and x = 1.
    """
    codes, given = count_patterns(3 * X + Y)
    used = counts.any(axis=0)
    codes, given = codes[used[:-2]], given[used[:-2]]
    histories = Histories(codes, counts[0, :-2][used[:-2]], given, 1.0, np.zeros(len(codes), int))
    return fit_alike(Likelihood(chain, histories, counts[:, used], np.zeros(1)))


def fit_alike(each: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """`fit_studies`, for any cohorts of one design."""
    # The fit to the mean counts starts every replicate close by, with nearly the right curvature.
    average = replace(each, weights=each.weights.mean(axis=0, keepdims=True))
    start = each.off_zero(np.zeros((1, len(each.chain.names))))
    centre = each.off_zero(maximise(average, start, information(average, start))[0])
    theta, reached = maximise(each, centre.repeat(len(each.weights), axis=0), information(average, centre))
    curvature = information(each, theta)
    reached &= np.linalg.det(np.nan_to_num(curvature)) > 0
    covariance = np.full(curvature.shape, np.nan)
    covariance[reached] = np.linalg.inv(curvature[reached])
    good = (np.diagonal(covariance, axis1=1, axis2=2) > 0).all(axis=1)
    return np.where(good[:, None], theta, np.nan), np.where(good[:, None, None], covariance, np.nan)
