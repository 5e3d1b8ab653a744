"""The coefficients' prior at given values of its unknowns, which is a Gaussian."""

from dataclasses import dataclass

import numpy as np

from bayessel.algebra.arrow import Arrow, ArrowFactor, Pairs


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
    #: The positions of the twins, and of the leading coefficient, which is held fixed.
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

    def factor(self, information: Arrow) -> ArrowFactor:
        """Of the posterior's precision."""
        diagonal, twins = self.precisions, self.twins
        pairs = Pairs(self.sources[twins], twins, -self.loadings[twins] * diagonal[twins])
        diagonal[pairs.rows] -= self.loadings[twins] * pairs.values
        factor = information.factor(diagonal, repair=True, pairs=pairs if len(twins) else None)
        assert factor is not None
        return factor

    def own_variances(self, covariance: Arrow) -> np.ndarray:
        """The posterior variance of each coefficient's own part."""
        found, twins = covariance.whole_diagonal(), self.twins
        sources, loadings = self.sources[twins], self.loadings[twins]
        found[twins] += loadings * (loadings * found[sources] - 2 * covariance.entries(sources, twins))
        return found

    def own_covariance(self, covariance: Arrow, at: np.ndarray) -> np.ndarray:
        """The posterior covariance of the own parts of some coefficients in the core."""
        found, loadings, sources = covariance.block(at, at), self.loadings[at], self.sources[at]
        if not loadings.any():
            return found
        cross = loadings[:, None] * covariance.block(sources, at)
        return found - cross - cross.T + np.outer(loadings, loadings) * covariance.block(sources, sources)
