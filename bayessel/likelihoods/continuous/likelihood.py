"""The likelihood of a continuous outcome, which may be seen only in those who are selected.

The predictors are those of selection, the location, the dependence and the scale. Someone who was not selected counts
for the chance of that. Someone who was counts for the density of their value, times the chance of being selected given
that value (Smith 2003; Marra and Wyszynski 2016).

As in GJRM, the copula joins P(not selected) and P(a lower value). The kernel's events are the two complements, so it is
given the copula turned by 180 degrees.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.likelihoods.continuous.slots import DEPENDENCE, LOCATION, SCALE, SELECTION
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import AT_VALUE, Copula
from bayessel.likelihoods.rows import RowLikelihood, second_derivative
from bayessel.terms.links import Link

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

#: A response of zero means "not selected", so an outcome that really is zero stands as this.
_NEARLY_ZERO = 1e-300
#: The rows of `derivatives` that hold a margin's six.
_OF_MARGIN = [0, 1 + LOCATION, 1 + SCALE, *(second_derivative(4, *pair) for pair in ((1, 1), (1, 3), (3, 3)))]


class ContinuousLikelihood(RowLikelihood):
    """`values` is NaN for those not selected. `used` leaves out the rows that say nothing.

    No copula means no selection. The `response` of a row is its value, or zero if it has none.
    """

    dim = "person"

    def __init__(
        self,
        margin: ContinuousMargin,
        copula: Copula | None,
        link: Link,
        values: np.ndarray,
        weights: np.ndarray,
        used: np.ndarray,
    ) -> None:
        super().__init__(used)
        self.margin, self.copula, self.link, self._values, self._weights = margin, copula, link, values, weights
        self.links = link.name, margin.link.name

    def with_copula(self, copula: Copula) -> "ContinuousLikelihood":
        return ContinuousLikelihood(self.margin, copula, self.link, self._values, self._weights, self.used)

    def without(self, rows: np.ndarray) -> "ContinuousLikelihood":
        used = self.used[~rows[self.used]]
        return ContinuousLikelihood(self.margin, self.copula, self.link, self._values, self._weights, used)

    @cached_property
    def _order(self) -> np.ndarray:
        """Of `used`, with those not selected first."""
        return np.argsort(~np.isnan(self._values[self.used]), kind="stable")

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.used[self._order]

    @cached_property
    def _seen(self) -> np.ndarray:
        """The values of those selected, who are the last of `rows`."""
        values = self._values[self.rows]
        return values[~np.isnan(values)]

    @property
    def rows(self) -> np.ndarray:
        return self._rows

    @property
    def first_only(self) -> int:
        return len(self.used) - len(self._seen)

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        return self._weighted(eta, 2)

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        return self._weighted(eta, 1)

    def _weighted(self, eta: np.ndarray, order: int) -> np.ndarray:
        rows, count = self.rows, self.first_only
        found = np.zeros((15 if order == 2 else 5, len(rows)))
        with np.errstate(all="ignore"):
            if count:
                refused = log_cell(None, self.links, eta[:3, :count], (0, None))
                found[[0, 1, 5][: order + 1], :count] = refused[[0, 1, 4][: order + 1]]
            self._add_selected(found[:, count:], eta[:, count:])
            found *= self._weights[rows]
        return found

    def _add_selected(self, found: np.ndarray, eta: np.ndarray) -> None:
        """The kernel's second predictor depends on both of the margin's, so the chain rule makes four of its three."""
        has_hessian = len(found) > 5
        density, above = self.margin.terms(self._seen, eta[[LOCATION, SCALE]], self.copula is not None)
        density = density[: 6 if has_hessian else 3]
        if self.copula is not None:
            value, d1, d2, d3, d11, d12, d13, d22, d23, d33 = self._log_selected(eta, above[0])
            density[0] += value
            density[1:] += d2 * above[1 : len(density)]
            found[1 + SELECTION], found[1 + DEPENDENCE] = d1, d3
            if has_hessian:
                density[3:] += d22 * above[[1, 1, 2]] * above[[1, 2, 2]]
                mixed = {(0, 0): d11, (0, 1): d12 * above[1], (0, 2): d13, (0, 3): d12 * above[2]}
                for pair, own in (mixed | {(1, 2): d23 * above[1], (2, 2): d33, (2, 3): d23 * above[2]}).items():
                    found[second_derivative(4, *pair)] = own
        found[_OF_MARGIN[: len(density)]] = density

    def _log_selected(self, eta: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The log of the chance of being selected given the value, with its derivatives."""
        assert self.copula is not None
        own = np.array([eta[SELECTION], above, eta[DEPENDENCE]])
        return log_cell(self.copula.turned(), self.links, own, (1, AT_VALUE))

    def _in_order_of_used(self, eta: np.ndarray) -> np.ndarray:
        found = np.empty((5, len(self.used)))
        found[:, self._order] = self.slopes(eta[:, self._order])
        return found

    def scores(self, eta: np.ndarray) -> np.ndarray:
        return self._in_order_of_used(eta)[1:]

    def pointwise(self, eta: np.ndarray) -> np.ndarray:
        return self._in_order_of_used(eta)[0]

    def observed(self) -> np.ndarray:
        values = self._values[self.used]
        return values if self.copula is None else np.nan_to_num(np.where(values == 0, _NEARLY_ZERO, values))

    def digest(self) -> tuple[float, ...]:
        values, weights = self.observed(), self._weights[self.used]
        return len(values), *(float(f"{weights @ values**power:.9g}") for power in (1, 2))

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = self.margin.draw(eta[LOCATION], eta[SCALE], rng)
        if self.copula is None:
            return values
        above = self.margin.above(values, eta[LOCATION], eta[SCALE])
        return np.where(np.log(rng.random(len(values))) < self._log_selected(eta, above)[0], values, 0.0)

    def observe(self, eta: "TensorVariable") -> None:
        from bayessel.likelihoods.continuous.distribution import observe_values

        observe_values(self, self.margin, self.copula, self.links, eta, self._weights[self.used])
