"""A curve that draws in the leading coefficient's long tail, which a chain would visit seldom and leave slowly."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import optimize, special

from bayessel.algebra.tensors import AsTensor


@dataclass(frozen=True)
class Tails:
    """Johnson's unbounded curve, (sinh(weight z + skew) - sinh skew) / (weight cosh skew). Near z = 0 it is z."""

    weight: float
    skew: float

    @classmethod
    def fitted(cls, quantiles: np.ndarray) -> tuple[float, float, "Tails"]:
        """The median, slope and curve that take a standard normal closest to these evenly spaced quantiles."""
        z = special.ndtri((np.arange(len(quantiles)) + 0.5) / len(quantiles))
        centre, sd = quantiles.mean(), np.sqrt(quantiles.var() + 1e-6)
        scores = (np.sort(quantiles) - centre) / sd

        def misfit(parameters: np.ndarray) -> np.ndarray:
            median, slope, weight, skew = parameters
            return median + slope * (np.sinh(weight * z + skew) - np.sinh(skew)) / (weight * np.cosh(skew)) - scores

        # The bounds keep the curve tame beyond the last quantile, and rising even if the quantiles are all equal.
        bounds = [-1.0, 0.3, 0.01, -1.0], [1.0, 2.0, 0.7, 1.0]
        median, slope, weight, skew = optimize.least_squares(misfit, [0.0, 1.0, 0.3, 0.0], bounds=bounds).x
        return centre + sd * median, sd * slope, cls(weight, skew)

    def stretch(self, value: TensorVariable, as_tensor: AsTensor) -> tuple[TensorVariable, TensorVariable]:
        """The coordinates with the first sent through the curve, and the log of the curve's slope there."""
        weight, skew, offset, unit = map(as_tensor, (self.weight, self.skew, np.sinh(self.skew), np.cosh(self.skew)))
        angle = weight * value[0] + skew
        return value[0].set((pt.sinh(angle) - offset) / (weight * unit)), pt.log(pt.cosh(angle) / unit)

    def inverse(self, height: TensorVariable) -> TensorVariable:
        return (pt.arcsinh(height * self.weight * np.cosh(self.skew) + np.sinh(self.skew)) - self.skew) / self.weight
