"""Maximising many small likelihoods at once, so that NumPy's overhead is paid once a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayessel.engines.checks import Check
from bayessel.errors import listing

#: Takes parameters (b, k) and the positions (b,) of their problems; gives log-likelihoods (b,) and gradients (b, k).
type Objective = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

#: The square of the distance left, in standard errors, at which to stop.
_TOLERANCE = 1e-10
_MAX_STEP = 2.0
_MAX_EVALUATIONS = 400
#: Parameters are log odds or the like, so a standard error above this means that the data set no limit.
MAX_SE = 30.0


def information(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Observed information, shape (B, k, k), from differences of the exact gradient; good to six digits."""
    which, step = np.arange(len(theta)), 1e-7
    with np.errstate(all="ignore"):
        centre = objective(theta, which)[1]
        rows = np.stack([centre - objective(theta + step * unit, which)[1] for unit in np.eye(theta.shape[1])], axis=1)
    return (rows + rows.swapaxes(1, 2)) / (2 * step)


def inverse(curvature: np.ndarray, floor: float) -> np.ndarray:
    """A positive definite inverse, with eigenvalues taken by size and as at least `floor`."""
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    return (vectors / np.maximum(np.abs(values), floor)[..., None, :]) @ vectors.swapaxes(-1, -2)


def maximise(objective: Objective, start: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maxima (B, k) by BFGS, and whether each was reached. `curvature` is a first guess at the information."""
    theta, reached = start.astype(float), np.zeros(len(start), dtype=bool)
    which, length = np.arange(len(start)), np.ones(len(start))
    spread = np.broadcast_to(inverse(curvature, 1e-2), (*start.shape, start.shape[1])).copy()
    with np.errstate(all="ignore"):
        value, gradient = objective(theta, which)
        for _ in range(_MAX_EVALUATIONS):
            step = np.einsum("bij,bj->bi", spread, gradient)
            done = np.einsum("bi,bi->b", step, gradient) < _TOLERANCE
            reached[which[done]] = True
            going = ~done & (length > 1e-12)
            if not going.any():
                break
            if not going.all():
                which, value, gradient, spread, step, length = (
                    array[going] for array in (which, value, gradient, spread, step, length)
                )
            step *= (length / np.maximum(np.abs(step).max(axis=1) / _MAX_STEP, 1))[:, None]
            new_value, new_gradient = objective(theta[which] + step, which)
            # The allowance is for rounding, which near the top is larger than the gain.
            better = (new_value >= value - 1e-13 * np.abs(value)) & np.isfinite(new_gradient).all(axis=1)
            change = np.where(better[:, None], gradient - new_gradient, 0.0)
            spread = _updated(spread, step, change)
            theta[which[better]] += step[better]
            value, gradient = np.where(better, new_value, value), gradient - change
            length = np.where(better, 1.0, length / 4)
    return theta, reached


def _updated(spread: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update of the inverse information, skipped where the step met no curvature."""
    bend = np.einsum("bi,bi->b", step, change)
    rate = np.where(bend > 0, 1 / bend, 0.0)[:, None]
    moved = np.einsum("bij,bj->bi", spread, change)
    partner = rate * (step * (1 + rate * np.einsum("bi,bi->b", moved, change)[:, None]) / 2 - moved)
    half = step[:, :, None] * partner[:, None, :]
    return spread + half + half.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Peak:
    """The maximum of one likelihood."""

    estimate: np.ndarray
    information: np.ndarray
    loglik: float
    checks: tuple[Check, ...]

    @property
    def covariance(self) -> np.ndarray:
        return inverse(self.information, 1e-8)


def climb(objective: Objective, starts: np.ndarray, names: Sequence[str], advice: str) -> Peak:
    """The highest maximum found from several starts. `advice` is for a parameter that runs to its limit."""
    found, _ = maximise(objective, starts, information(objective, starts))
    with np.errstate(all="ignore"):
        best = found[[np.argmax(np.nan_to_num(objective(found, np.arange(len(found)))[0], nan=-np.inf))]]
        best, _ = maximise(objective, best, information(objective, best))
        (loglik,), (gradient,) = objective(best, np.arange(1))
    (curvature,) = information(objective, best)
    covariance = inverse(curvature, 1e-8)
    se = np.sqrt(np.diag(covariance))
    loose = [name for name, value in zip(names, se, strict=True) if value > MAX_SE]
    distance = float(np.sqrt(gradient @ covariance @ gradient))
    least = float(np.linalg.eigvalsh(np.nan_to_num(curvature))[0])
    stalled = "The optimiser stopped short of a maximum. Use sample(), or a simpler model."
    checks = (
        Check("standard errors from the maximum", distance, distance < 1e-3 or bool(loose), stalled),
        Check("smallest eigenvalue of the information", least, least > 0 or bool(loose), stalled),
        Check(
            "largest standard error",
            float(se.max()),
            not loose,
            f"The likelihood has no interior maximum in {listing(loose)}, so the intervals are unreliable. {advice}",
        ),
    )
    return Peak(best[0], curvature, float(loglik), checks)
