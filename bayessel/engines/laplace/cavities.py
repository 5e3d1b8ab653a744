"""What the data say about a group's prior sd, once its prior is taken out of the Gaussian approximation.

That remainder is the cavity of expectation propagation. Along one axis it is a precision h and a linear term b. With a
prior sd of t the marginal likelihood is then proportional to exp(b^2 t^2 / (1 + h t^2) / 2) / sqrt(1 + h t^2), which is
cheap to integrate over t. The functions here differ in how they find the axes. All give the exact slope at the sds now
in use, so they agree on where the rounds settle, and differ only in the spread about it.

A group may have two parts, as BYM2 has. `shares` then has a row for each way to divide the variance t^2 between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from bayessel.engines.laplace.projection import Projection

#: Where the likelihood has no curvature, the data's own estimate is taken to be within this many prior widths, or this
#: many times the posterior mean if that is further.
_FURTHEST = 10.0
#: How many times a projection applies the covariance, for one part and for two. The posterior of an sd is then
#: within about a fifth of its own sd of that from the exact axes, and nearly as wide.
_DEPTHS = {1: 4, 2: 2}


class Cavity(Protocol):
    def at(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these logs of t: the log marginal likelihood less its present value, and the edf; both (shares, logs)."""


def evidence(precision: np.ndarray, linear: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The log marginal likelihood along each axis."""
    ratio = precision * variance
    return 0.5 * (linear**2 * variance / (1 + ratio) - np.log1p(ratio))


def without_prior(mean: np.ndarray, variance: np.ndarray, sd: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The precision and the linear term, from the posterior's mean and variance under a prior with this sd."""
    linear, furthest = mean / variance, _FURTHEST * np.maximum(1, np.abs(mean))
    return np.maximum(1 / variance - 1 / np.square(sd), np.abs(linear) / furthest + 1e-9), linear


@dataclass(frozen=True, eq=False)
class Axes:
    """A cavity that is independent along its axes. The arrays have a row for each share."""

    precisions: np.ndarray
    linear: np.ndarray
    present: float

    def at(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances = np.exp(2 * logs)
        ratios = variances[:, None] * self.precisions[:, None, :]
        shrunk = 1 / (1 + ratios)
        fit = variances * (shrunk @ self.linear[:, :, None] ** 2)[..., 0]
        return (fit - np.log1p(ratios).sum(axis=2)) / 2 - self.present, np.einsum("ijk,ijk->ij", ratios, shrunk)


def independent(mean: np.ndarray, variances: np.ndarray, sd: float) -> Axes:
    """Each coefficient is an axis. That is close for a ridge term with many levels, which share few rows."""
    precisions, linear = without_prior(mean, np.maximum(variances, 1e-300), sd)
    return Axes(precisions[None], linear[None], float(evidence(precisions, linear, sd**2).sum()))


def rotated(mean: np.ndarray, covariance: np.ndarray, sd: float) -> Axes:
    """The covariance's own axes, which is exact."""
    variances, axes = linalg.eigh(covariance, check_finite=False)
    return independent(mean @ axes, variances, sd)


def rotated_parts(mean: np.ndarray, covariance: np.ndarray, sds: np.ndarray, shares: np.ndarray, rank: int) -> Axes:
    """The same for two parts, of which the data see only a sum. Their precision therefore has this `rank`."""
    whole = np.linalg.inv(covariance)
    values, axes = linalg.eigh(whole - np.diag(sds**-2.0), check_finite=False, driver="evd")
    seen = np.argsort(-np.abs(values))[:rank]
    axes, furthest = axes[:, seen], _FURTHEST * max(1.0, np.abs(mean).max())
    along = whole @ mean @ axes
    roots = np.sqrt(np.maximum(values[seen], np.abs(along) / furthest + 1e-12))
    scaled = np.sqrt([*shares, sds**2])[:, :, None] * (axes * roots)
    precisions, turned = np.linalg.eigh(scaled.mT @ scaled)
    precisions = np.maximum(precisions, 1e-12)
    linear = np.sqrt(precisions) * (along / roots @ turned)
    return Axes(precisions[:-1], linear[:-1], float(evidence(precisions[-1], linear[-1], 1.0).sum()))


@dataclass(frozen=True, eq=False)
class Projected:
    """The cavity of a large field, within the span of m, Em, EEm and so on, each cut into its parts."""

    projection: Projection
    #: For each share and direction, the prior variance at t = 1 over the present one.
    ratios: np.ndarray

    def at(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        growth = np.exp(2 * logs)[:, None] * self.ratios[:, None, :] - 1
        fit, determinant = self.projection.terms(growth[..., None] * np.eye(growth.shape[-1]))
        edf = np.maximum.accumulate(np.gradient(determinant, 2 * logs, axis=1).clip(1e-12), axis=1)
        return (fit - determinant) / 2, edf


def projected(
    mean: np.ndarray,
    variances: np.ndarray,
    covariance_times: Callable[[np.ndarray], np.ndarray],
    sds: np.ndarray,
    shares: np.ndarray,
    parts: list[slice],
) -> Projected:
    """`variances` need only have the right sum over each of the `parts`."""
    spans = [np.empty((part.stop - part.start, 0)) for part in parts]
    newest, blocks, images, members = (mean / sds)[:, None], [], [], list[int]()
    for _ in range(_DEPTHS[len(parts)]):
        count = newest.shape[1]
        spans = [np.linalg.qr(np.c_[span, newest[part]])[0] for span, part in zip(spans, parts, strict=True)]
        blocks.append(linalg.block_diag(*(span[:, -count:] for span in spans)))
        newest = blocks[-1] - covariance_times(blocks[-1] / sds[:, None]) / sds[:, None]
        images.append(newest)
        members += [part.start for part in parts for _ in range(count)]
    basis = np.hstack(blocks)
    along, probe = mean / sds @ basis, np.zeros(len(members))
    for i, part in enumerate(parts):
        probe[i] = np.copysign(np.sqrt(max(np.sum(1 - variances[part] / sds[part] ** 2), 1e-12)), along[i])
    return Projected(Projection.of(basis.T @ np.hstack(images), along, probe), (shares / sds**2)[:, members])
