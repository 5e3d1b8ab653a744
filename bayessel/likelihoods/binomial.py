"""The binomial likelihood: so many cases in so many trials, either of which may be fractional."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import gammaln

from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.events import BINARY_EVENTS, EventLikelihood
from bayessel.likelihoods.rows import PredictorInputs, RowKeys
from bayessel.terms.links import LINKS

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayessel.algebra.tensors import AsTensor


def log_ways(cases: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """The log of the binomial coefficient."""
    return gammaln(trials + 1) - gammaln([trials - cases + 1, cases + 1]).sum(axis=0)


def symbolic_log_ways(cases: "TensorVariable", trials: "TensorVariable") -> "TensorVariable":
    """`log_ways` in a graph."""
    import pytensor.tensor as pt

    return pt.gammaln(trials + 1) - pt.gammaln(cases + 1) - pt.gammaln(trials - cases + 1)


def simulated_cases(trials: "TensorVariable", risk: "TensorVariable", size: "TensorVariable") -> "TensorVariable":
    """Binomial counts in a graph. A fractional number of trials is rounded, and the cases are scaled back to it."""
    import pymc as pm
    import pytensor.tensor as pt

    whole = pt.maximum(pt.round(trials), 1)
    return pm.Binomial.dist(whole.astype("int64"), risk, size=size) * (trials / whole)


def drawn_cases(trials: np.ndarray, risk: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`simulated_cases`, outside a graph."""
    whole = np.maximum(np.round(trials), 1)
    return rng.binomial(whole.astype(np.int64), risk) * (trials / whole)


class BinomialLikelihood(EventLikelihood):
    """A row is its non-cases and its cases, as two weighted events. The binomial coefficient is included, as in R."""

    dim = "row"

    def __init__(self, row_keys: RowKeys, link: str, cases: np.ndarray, trials: np.ndarray) -> None:
        counts, used = np.column_stack([trials - cases, cases]), np.flatnonzero(trials > 0)
        super().__init__(row_keys, None, (link, link), BINARY_EVENTS, counts, used)

    @cached_property
    def _log_ways(self) -> np.ndarray:
        return log_ways(self.observed(), self._weights)

    def with_people(self, rows: int) -> np.ndarray:
        return np.isin(np.arange(rows), self.used)

    def trials(self) -> np.ndarray:
        return self._weights

    def observed(self) -> np.ndarray:
        return self._counts[self.used, 1]

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return drawn_cases(self._weights, LINKS[self._links[1]].probability(eta[1]), rng)

    def _weighted(self, eta: np.ndarray, order: int) -> np.ndarray:
        found = super()._weighted(eta, order)
        found[0, 0] += self._log_ways.sum()
        return found

    def pointwise(self, eta: np.ndarray) -> np.ndarray:
        cells = [log_cell(None, self._links, eta, event, 1)[0] for event in BINARY_EVENTS]
        return self._log_ways + (self._counts[self.used].T * cells).sum(axis=0)

    def total(self, program: PredictorInputs, as_tensor: "AsTensor") -> "TensorVariable":
        return as_tensor(self._log_ways.sum()) + super().total(program, as_tensor)

    def observe(self, eta: "TensorVariable") -> None:
        import pymc as pm
        import pytensor.tensor as pt

        from bayessel.likelihoods.copulas.distribution import log_cells

        def log_density(cases: "TensorVariable", cells: "TensorVariable", n: "TensorVariable") -> "TensorVariable":
            return symbolic_log_ways(cases, n) + (n - cases) * cells[..., 0] + cases * cells[..., 1]

        def simulate(cells: "TensorVariable", n: "TensorVariable", size: "TensorVariable") -> "TensorVariable":
            return simulated_cases(n, pt.exp(cells[..., 1]), size)

        pm.CustomDist(
            "response",
            log_cells(None, self._links, BINARY_EVENTS, eta),
            self._weights,
            logp=log_density,
            dist=simulate,
            signature="(2),()->()",
            observed=self.observed(),
            dims=self.dim,
        )
