"""Maximum likelihood and the bootstrap for the binary models."""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.errors import InputError, listing
from bayessel.rtm.chain import Chain, X, Y
from bayessel.rtm.histories import MISSING, Histories, count_patterns
from bayessel.rtm.optimise import Peak, climb, information, maximise

_STARTS = 4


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

    def evaluate(self, theta: np.ndarray, weights: np.ndarray, keep: bool = False) -> tuple[np.ndarray, ...]:
        """`kernel.evaluate` at parameters (B, k + 1) that end with the log of psi_ratio."""
        from bayessel.rtm.kernel import evaluate

        chain, histories = self.chain, self.histories
        weights = np.array(np.broadcast_to(weights, (len(theta), weights.shape[1])), dtype=float, order="C")
        return evaluate(theta @ chain.design.T, chain.nested, histories.allowed, histories.flags, weights, keep)

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, log_ratio = (array[which % len(array)] for array in (self.weights, self.log_ratio))
        logliks, gradient, _ = self.evaluate(np.column_stack([theta, log_ratio]), weights)
        return np.einsum("bp,bp->b", weights, logliks), gradient @ self.chain.design[:, :-1]

    def peak(self) -> Peak:
        starts = np.random.default_rng(0).normal(size=(_STARTS, len(self.chain.names)))
        starts[0] = 0
        advice = "Some kind of transition is never seen. Use sample(), whose priors keep it finite, or a simpler model."
        if self.chain.has_psi:
            advice += ' If y implies x, use association="nested".'
        return climb(self, starts, self.chain.names, advice)

    def refit(self, peak: Peak, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimates (B, parameters + 1) with the log of psi_ratio fixed at each value, and whether each was reached."""
        start = np.tile(peak.estimate, (len(log_ratio), 1))
        theta, reached = maximise(replace(self, log_ratio=log_ratio), start, peak.information)
        return np.column_stack([theta, log_ratio]), reached

    def resampled(self, rng: np.random.Generator, size: int) -> "Likelihood":
        """Bootstrap cohorts. Screening is drawn apart from them, as the rest is conditional on baseline x."""
        counts = self.weights[0, -2:]
        screening = rng.multinomial(counts.sum(), counts / counts.sum(), size)
        return replace(self, weights=np.hstack([self.histories.resample(rng, size), screening]))


def require_identified(likelihood: Likelihood, labels: tuple[str, ...]) -> None:
    """Refuse data whose likelihood is flat in some direction, whatever the parameters."""
    names, histories = likelihood.chain.names, likelihood.histories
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
    """Estimates and standard errors, each (B, parameters), for B like studies; NaN where a fit failed.

    `counts` has shape (B, 22): baseline states, moves from state to state, and the screened with x = 0 and x = 1.
    """
    codes, given = count_patterns(3 * X + Y)
    used = counts.any(axis=0)
    histories = Histories(codes[used[:-2]], counts[0, :-2][used[:-2]], given[used[:-2]], share=1.0)
    each = Likelihood(chain, histories, counts[:, used], np.zeros(1))
    # The fit to the mean counts starts every replicate close by, with nearly the right curvature.
    average, zero = replace(each, weights=each.weights.mean(axis=0, keepdims=True)), np.zeros((1, len(chain.names)))
    centre, _ = maximise(average, zero, information(average, zero))
    theta, reached = maximise(each, centre.repeat(len(counts), axis=0), information(average, centre))
    curvature = information(each, theta)
    reached &= np.linalg.det(np.nan_to_num(curvature)) > 0
    variance = np.full(theta.shape, np.nan)
    variance[reached] = np.diagonal(np.linalg.inv(curvature[reached]), axis1=1, axis2=2)
    good = (variance > 0).all(axis=1, keepdims=True)
    return np.where(good, theta, np.nan), np.sqrt(np.where(good, variance, np.nan))
