"""The coefficients' Gaussian prior at given hyperparameters, and the Gaussian posterior of its independent parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayessel.algebra.information import Factor, Information, TwinEntries


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """Each coefficient is its centre, plus its loading times its source, plus a part of its own. Those are independent.

    All but a linked term's twin have a loading of zero, and stand as their own source.
    """

    centres: np.ndarray
    #: The sd of a coefficient's own part is its width times its entry in `sds`.
    widths: np.ndarray
    sds: np.ndarray
    sources: np.ndarray
    loadings: np.ndarray
    #: The positions of the twins, and of the dependence's intercept, which is held fixed.
    twins: np.ndarray
    held: list[int]

    @property
    def precisions(self) -> np.ndarray:
        """Of the coefficients' own parts."""
        return (self.sds * self.widths) ** -2.0

    def copied(self, coefficients: np.ndarray) -> np.ndarray:
        """What each coefficient takes from its source."""
        return self.loadings * coefficients[self.sources]

    def own_parts(self, coefficients: np.ndarray) -> np.ndarray:
        found = coefficients - self.centres - self.copied(coefficients)
        found[self.held] = 0.0
        return found

    def log_density(self, coefficients: np.ndarray) -> float:
        """Without the constant, which the Gaussian integral of the marginal likelihood cancels."""
        return float(np.log(self.precisions).sum() - self.precisions @ self.own_parts(coefficients) ** 2) / 2

    def gradient(self, coefficients: np.ndarray) -> np.ndarray:
        found, twins = -self.precisions * self.own_parts(coefficients), self.twins
        found[self.sources[twins]] -= self.loadings[twins] * found[twins]
        return found

    def covariance_of(self, combinations: np.ndarray) -> np.ndarray:
        """Of some linear combinations of the coefficients, which are given as columns."""
        own, twins = combinations.copy(), self.twins
        own[self.sources[twins]] += self.loadings[twins, None] * combinations[twins]
        return own.T / self.precisions @ own

    def factor(self, information: Information) -> Factor:
        """Of the posterior's precision."""
        diagonal, twins = self.precisions, self.twins
        pairs = TwinEntries(self.sources[twins], twins, -self.loadings[twins] * diagonal[twins])
        diagonal[pairs.rows] -= self.loadings[twins] * pairs.values
        return information.repaired_factor(diagonal, pairs if len(twins) else None)


@dataclass(frozen=True, eq=False)
class OwnParts:
    """The approximate posterior of the coefficients' own parts, from the coefficients' mean and precision."""

    prior: GaussianPrior
    coefficients: np.ndarray
    factor: Factor

    @cached_property
    def means(self) -> np.ndarray:
        return self.prior.own_parts(self.coefficients)

    @cached_property
    def variances(self) -> np.ndarray:
        """Those of a sparse field all have their mean."""
        known, twins = self.factor.selected_inverse, self.prior.twins
        found, sources, loadings = known.variances(), self.prior.sources[twins], self.prior.loadings[twins]
        found[twins] += loadings * (loadings * found[sources] - 2 * known.between_twins(sources, twins))
        return found

    def covariance(self, at: np.ndarray) -> np.ndarray:
        """Among some of the dense core's coefficients."""
        known, loadings, sources = self.factor.selected_inverse, self.prior.loadings[at], self.prior.sources[at]
        if not loadings.any():
            return known.block(at, at)
        cross = loadings[:, None] * known.block(sources, at)
        return known.block(at, at) - cross - cross.T + np.outer(loadings, loadings) * known.block(sources, sources)

    def covariance_times(self, at: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The covariance among any coefficients, times a matrix."""
        loadings, sources = self.prior.loadings[at, None], self.prior.sources[at]
        whole = np.zeros((len(self.coefficients), columns.shape[1]))
        whole[at] = columns
        twins = np.flatnonzero(loadings)
        whole[sources[twins]] -= loadings[twins] * columns[twins]
        whole = self.factor.solve(whole)
        return whole[at] - loadings * whole[sources]
