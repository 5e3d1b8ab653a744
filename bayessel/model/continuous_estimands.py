"""What is asked of a continuous outcome: its mean, or the share of people beyond a cut-off."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from bayessel.errors import InputError, warn
from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.model.estimand import EffectVariances, Estimand

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


@dataclass(frozen=True)
class Mean(Estimand):
    margin: ContinuousMargin
    name = "mean"

    def __post_init__(self) -> None:
        reads = ("outcome", "scale") if self.margin.mean_reads_scale else ("outcome",)
        bounds = 0.0 if self.margin.is_positive else -np.inf, np.inf
        vars(self).update(reads=reads, bounds=bounds, is_linear=not self.margin.is_positive)

    def mean[T: (np.ndarray, "TensorVariable")](self, eta: Sequence[T], math: ModuleType) -> T:
        return self.margin.mean(eta[0], eta[1] if len(eta) > 1 else None, math)

    def by_quadrature[T: (np.ndarray, "TensorVariable")](
        self, eta: Sequence[T], variances: Sequence[T | None], math: ModuleType
    ) -> T:
        """A normal effect on the location leaves a mean as it is, and adds half its variance to the log of one."""
        moved, others = list(eta), list(variances)
        if others[0] is not None and self.margin.is_positive:
            moved[0] = moved[0] + others[0] / 2
        others[0] = None
        return super().by_quadrature(moved, others, math)

    def share(self, below: object, above: object) -> "Share":
        """From the user's arguments, of which one is None."""
        if below is not None and above is not None:
            raise InputError(
                "Give below= or above=, and not both. For the share between two values, subtract their draws()."
            )
        role, value = ("below", below) if above is None else ("above", above)
        if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise InputError(f"{role} must be a number in the outcome's own units, not {value!r}.")
        if self.margin.is_positive and float(value) <= 0:
            raise InputError(
                f"{role}={value!r}: a {self.margin.name} outcome is always above zero. Give the value in the "
                "outcome's own units, and not as a log."
            )
        return Share(self.margin, float(value), above is not None)


@dataclass(frozen=True)
class Share(Estimand):
    """The chance of lying below a cut-off or above it, whose average is a prevalence."""

    margin: ContinuousMargin
    cutoff: float
    is_above: bool
    reads, bounds = ("outcome", "scale"), (0.0, 1.0)

    @property
    def label(self) -> str:
        return f"share {'above' if self.is_above else 'below'} {self.cutoff:g}"

    def of_values(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), np.nan, values > self.cutoff if self.is_above else values < self.cutoff)

    def mean[T: (np.ndarray, "TensorVariable")](self, eta: Sequence[T], math: ModuleType) -> T:
        assert isinstance(eta[0], np.ndarray), "A graph has the mean alone."
        return self.margin.share(self.cutoff, self.is_above, eta[0], eta[1])

    def averaged(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> np.ndarray:
        if variances[0] is not None and variances[1] is None and self.margin.link.name == "probit":
            # The effect and the error are both normal, so their variances add.
            return self.mean([eta[0], np.log(np.exp(2 * eta[1]) + variances[0]) / 2], np)
        return super().averaged(eta, variances)


def warn_of_far_cutoff(share: Share, seen: np.ndarray) -> None:
    """A cut-off that no outcome reaches is most often in other units."""
    if not seen.min() <= share.cutoff <= seen.max():
        warn(
            f"The cut-off {share.cutoff:g} is outside the outcomes that were seen, which run from {seen.min():.4g} to "
            f"{seen.max():.4g}. The {share.label} then rests on the {share.margin.name} margin's tail alone. Check "
            "that it is in the outcome's own units."
        )
