"""How the marginal likelihood changes with the prior of a large field, found from a few solves.

Divide each coefficient by its prior sd. Let m be their posterior mean, and E the identity less their posterior
covariance, whose trace is the edf. If their prior covariance grows from I to I + D, the log marginal likelihood changes
by half of

    m'(I + DE)^-1 D m - log|I + DE|.

The first term is found within a few directions that include m, and that D keeps among themselves. The second is a sum
over all of E's axes. But mm' has the expectation E, so m is itself a random probe of that sum, as in REML by average
information (Gilmour, Thompson and Cullis 1995). The probe is given E's exact traces, which makes the slope exact.
With E = FF' and A = F'DF, the two terms are quadratic forms in A / (1 + A) and log(1 + A).
"""

from dataclasses import dataclass

import numpy as np

#: No direction is taken to have less edf than this, so that the evidence levels off however large the prior grows.
_LEAST_EDF = 1e-4


@dataclass(frozen=True, eq=False)
class Projection:
    #: F, and F^-1 times the mean and times the probe.
    root: np.ndarray
    mean: np.ndarray
    probe: np.ndarray

    @classmethod
    def of(cls, learnt: np.ndarray, mean: np.ndarray, probe: np.ndarray) -> "Projection":
        """From E, m and the probe, within the orthonormal directions."""
        values, axes = np.linalg.eigh(learnt)
        roots = np.sqrt(np.clip(values, _LEAST_EDF, 1 - 1e-12))
        return cls(axes * roots, mean @ axes / roots, probe @ axes / roots)

    def terms(self, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two terms, for matrices D on the last two axes."""
        values, axes = np.linalg.eigh(self.root.T @ growth @ self.root)
        values = np.maximum(values, 1e-12 - 1)
        fit = np.sum((self.mean @ axes) ** 2 * values / (1 + values), axis=-1)
        return fit, np.sum((self.probe @ axes) ** 2 * np.log1p(values), axis=-1)
