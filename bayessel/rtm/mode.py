"""Maximum likelihood and the bootstrap for the binary models."""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.errors import InputError, listing
from bayessel.rtm.chain import Chain, Tally, log_likelihood, steady
from bayessel.rtm.histories import MISSING, Histories
from bayessel.rtm.optimise import Peak, climb, information, maximise

_STARTS = 4


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An `Objective` for B cohorts that share their patterns.

    `weights` has shape (B, patterns), `screening` (B, 2) and `log_ratio` (B,). One row serves every problem.
    """

    chain: Chain
    histories: Histories
    weights: np.ndarray
    screening: np.ndarray
    log_ratio: np.ndarray

    def __call__(self, theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.histories.batch
        parts = [self._batch(theta[i : i + size], which[i : i + size]) for i in range(0, len(theta), size)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _batch(self, theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, screening, log_ratio = (a[which % len(a)] for a in (self.weights, self.screening, self.log_ratio))
        steps = self.chain.steps(np.vstack([theta.T, log_ratio]))
        found, states = self.histories.smooth(steps, weights), steady(steps[:16])
        value = (weights * found.log_likelihood).sum(axis=1)
        value += (screening.T * np.log(states[::2] + states[1::2])).sum(axis=0)
        # Fisher's identity: the score is that of the complete counts that the data lead one to expect.
        return value, self.chain.score(steps, Tally(screening.T, found.baseline, found.moves))[:-1].T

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
        screened = self.screening[0].sum()
        screening = rng.multinomial(screened, self.screening[0] / screened, size)
        return replace(self, weights=self.histories.resample(rng, size), screening=screening)


def require_identified(likelihood: Likelihood, labels: tuple[str, ...]) -> None:
    """Refuse data whose likelihood is flat in some direction, whatever the parameters."""
    names, histories = likelihood.chain.names, likelihood.histories
    # Random mixtures of the patterns' scores span what the scores span, and a random point is not a special one.
    rng, size = np.random.default_rng(0), 2 * len(names)
    mixed = replace(
        likelihood, weights=rng.normal(size=(size, len(histories.counts))), screening=rng.normal(size=(size, 2))
    )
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


def fit_tallies(chain: Chain, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, each (B, parameters), for B like studies with complete counts; NaN on failure."""

    def objective_of(counts: Tally, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = chain.steps(np.vstack([theta.T, np.zeros(len(theta))]))
        return log_likelihood(steps, counts), chain.score(steps, counts)[:-1].T

    def average(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return objective_of(mean, theta)

    def each(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return objective_of(tally.take(which), theta)

    # The fit to the mean counts starts every replicate close by, with nearly the right curvature.
    mean = Tally(*(part.mean(axis=-1, keepdims=True) for part in (tally.screening, tally.baseline, tally.moves)))
    zero = np.zeros((1, len(chain.names)))
    centre, _ = maximise(average, zero, information(average, zero))
    theta, reached = maximise(each, centre.repeat(tally.baseline.shape[1], axis=0), information(average, centre))
    curvature = information(each, theta)
    reached &= np.linalg.det(np.nan_to_num(curvature)) > 0
    variance = np.full(theta.shape, np.nan)
    variance[reached] = np.diagonal(np.linalg.inv(curvature[reached]), axis1=1, axis2=2)
    good = (variance > 0).all(axis=1, keepdims=True)
    return np.where(good, theta, np.nan), np.sqrt(np.where(good, variance, np.nan))
