"""The beta-binomial likelihood: counts whose people are alike within a row, beyond what the predictor explains.

Each row draws its own risk from a beta distribution with mean p, under which any two of its people have the correlation
rho. The predictors are the link of p and the logit of rho. The beta's two shapes are then p * size and (1 - p) * size,
where size = (1 - rho) / rho, so the log of the size is minus the second predictor.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayessel.likelihoods.binomial import drawn_cases, log_ways, simulated_cases, symbolic_log_ways
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.events import BINARY_EVENTS, digest_of
from bayessel.likelihoods.rows import RowLikelihood
from bayessel.terms.links import Link

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

#: From here three terms of Stirling's series are good to 1e-15, and differences of log gammas start to cancel.
_STIRLING_FROM = 50.0
#: Beyond this log of a shape, a float can neither tell the beta from a point nor hold the shape's square.
_LARGEST_LOG = 300.0


def rising_excess(log_shape: np.ndarray, count: np.ndarray) -> np.ndarray:
    """log[x (x + 1) ... (x + count - 1) / x ** count], then its first two derivatives in log x. Shape (3, rows).

    It is zero in the limit of a large x, where the beta-binomial is the binomial. `count` may be fractional.
    """
    shape, found = np.exp(np.clip(log_shape, -_LARGEST_LOG, _LARGEST_LOG)), np.zeros((3, len(count)))
    small, large = (count > 0) & (shape < _STIRLING_FROM), (count > 0) & (shape >= _STIRLING_FROM)

    # With gamma(x) written as gamma(x + 1) / x, nothing has a pole as x goes to zero.
    x, k = shape[small], count[small]
    digammas = x * (special.digamma(x + k) - special.digamma(x + 1))
    value = special.gammaln(x + k) - special.gammaln(x + 1) - (k - 1) * np.log(x)
    found[:, small] = value, digammas - (k - 1), digammas + x**2 * (special.zeta(2, x + k) - special.zeta(2, x + 1))

    x, k = shape[large], count[large]
    growth, share = np.log1p(k / x), x / (x + k)
    series = _stirling(x + k) * np.array([np.ones(len(x)), share, share**2]) - _stirling(x)
    found[:, large] = (
        (x + k - 0.5) * growth - k + series[0],
        x * growth - k + (1 - share) / 2 + series[1],
        x * growth - k * share - share * (1 - share) / 2 + series[1] + series[2],
    )
    return found


def _stirling(z: np.ndarray) -> np.ndarray:
    """The tail of Stirling's series for log gamma(z), then z times its slope, and z squared times its curvature."""
    terms = np.array([1 / 12, -1 / 360, 1 / 1260])[:, None] * (1 / z) ** np.array([1, 3, 5])[:, None]
    return np.array([[1, 1, 1], [-1, -3, -5], [2, 12, 30]]) @ terms


class BetaBinomialLikelihood(RowLikelihood):
    """Cases and trials may be fractional. The binomial coefficient is included, as in R."""

    def __init__(self, link: Link, cases: np.ndarray, trials: np.ndarray) -> None:
        super().__init__(np.flatnonzero(trials > 0))
        self._link = link
        self._cases, self._trials = cases[self.used], trials[self.used]
        self._log_ways = log_ways(self._cases, self._trials)

    def observed(self) -> np.ndarray:
        return self._cases

    def trials(self) -> np.ndarray:
        return self._trials

    def effective_trials(self, eta: np.ndarray) -> np.ndarray:
        return self._trials / (1 + np.maximum(self._trials - 1, 0) * special.expit(eta[1]))

    def with_people(self, rows: int) -> np.ndarray:
        return np.isin(np.arange(rows), self.used)

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        risk, size = np.clip(self._link.probability(eta[0]), 1e-300, 1 - 1e-16), np.exp(-np.clip(eta[1], -100, 15))
        return drawn_cases(self._trials, rng.beta(risk * size, (1 - risk) * size), rng)

    def digest(self) -> tuple[float, ...]:
        """That of the binomial likelihood of the same counts, with which this one can be compared."""
        return digest_of(np.column_stack([self._trials - self._cases, self._cases]))

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        """The binomial's, plus the `rising_excess` of each shape, less that of their sum."""
        log_size, zeros = -eta[1], np.zeros(eta.shape[1])
        value, slope, curvature = -rising_excess(log_size, self._trials)
        found = np.array([self._log_ways + value, zeros, -slope, zeros, zeros, curvature])
        for event, count in zip(BINARY_EVENTS, (self._trials - self._cases, self._cases), strict=True):
            # The kernel has a binary outcome's predictor in the second of three places.
            cell = log_cell(None, (self._link.name,) * 2, np.array([zeros, eta[0], zeros]), event)
            log_chance, first, second = np.where(count > 0, cell[[0, 2, 7]], 0.0)
            value, slope, curvature = rising_excess(log_chance + log_size, count)
            found += (
                count * log_chance + value,
                (count + slope) * first,
                -slope,
                (count + slope) * second + curvature * first**2,
                -curvature * first,
                curvature,
            )
        return found

    def observe(self, eta: "TensorVariable") -> None:
        import pymc as pm
        import pytensor.tensor as pt

        type Tensor = TensorVariable

        def log_density(cases: Tensor, alpha: Tensor, beta: Tensor, n: Tensor) -> Tensor:
            ways = symbolic_log_ways(cases, n)
            return ways + pt.special.betaln(cases + alpha, n - cases + beta) - pt.special.betaln(alpha, beta)

        def simulate(alpha: Tensor, beta: Tensor, n: Tensor, size: Tensor) -> Tensor:
            return simulated_cases(n, pm.Beta.dist(alpha, beta, size=size), size)

        risk, size = self._link.symbolic(pt, eta[:, 0]), pt.exp(-eta[:, 1])
        shapes = risk * size, (1 - risk) * size
        pm.CustomDist(
            "response", *shapes, self._trials, logp=log_density, dist=simulate, observed=self._cases, dims=self.dim
        )
