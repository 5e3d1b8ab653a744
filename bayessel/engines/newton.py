"""Penalised maximum likelihood by Newton's method in a trust region (Nocedal and Wright 2006, chapter 4)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayessel.algebra.information import Information

#: Stop when a full step would gain less log-likelihood than this.
TOLERANCE = 1e-11


class Point(Protocol):
    """A log-likelihood at some coefficients. The derivatives may be computed on demand."""

    @property
    def coefficients(self) -> np.ndarray: ...
    @property
    def loglik(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...
    @property
    def information(self) -> Information: ...


@dataclass(frozen=True, eq=False)
class Ascent[P: Point]:
    point: P
    #: The gain that one more Newton step promises.
    remaining: float
    steps: int


def _step(
    information: Information, penalty: np.ndarray, gradient: np.ndarray, metric: np.ndarray, radius: float
) -> tuple[np.ndarray, bool]:
    """The best step no longer than about `radius`, and whether it is Newton's own (More and Sorensen 1983)."""
    shift, floor = 0.0, 1e-10 * np.max(np.abs(information.diagonal()) / metric)
    for _ in range(80):
        factor = information.factor(penalty + shift * metric)
        step = None if factor is None else factor.solve(gradient)
        if factor is None or step is None or not np.abs(step).max() < 1e30:
            shift = max(8 * shift, floor, 0.01 * np.sqrt(gradient**2 @ (1 / metric)) / radius, 1e-300)
            continue
        length = np.sqrt(step**2 @ metric)
        if length <= 1.2 * radius:
            return step, shift == 0
        shift += (length / radius - 1) * length**2 / ((metric * step) @ factor.solve(metric * step))
    return gradient / metric * radius / np.sqrt(gradient**2 @ (1 / metric) + 1e-300), False


def maximise[P: Point](
    evaluate: Callable[[np.ndarray], P],
    point: P,
    penalty: np.ndarray,
    scale: np.ndarray,
    tolerance: float = TOLERANCE,
    most: int = 80,
) -> Ascent[P]:
    """Maximise the log-likelihood less sum(penalty b^2) / 2. A step of 1 / `scale` is a large one."""
    radius, remaining, metric = 3.0, np.inf, scale**2
    for steps in range(most):
        at = point.coefficients
        gradient = point.gradient - penalty * at
        information = point.information
        step, whole = _step(information, penalty, gradient, metric, radius)
        promised = gradient @ step - 0.5 * (step @ information.times(step) + penalty @ step**2)
        if whole or radius >= 1:
            remaining = promised
        if (remaining < tolerance and promised < tolerance) or radius < 1e-9:
            return Ascent(point, remaining, steps)
        trial = evaluate(at + step)
        gained = trial.loglik - point.loglik - penalty @ (step * (at + 0.5 * step))
        # Near the top the gain is lost in the rounding of the sum, and the quadratic model is the better judge.
        noise = 1e-14 * abs(point.loglik)
        ratio = (gained + noise) / (promised + noise) if np.isfinite(gained) else -1.0
        if ratio > 1e-4 and np.isfinite(trial.gradient).all():
            point = trial
        else:
            ratio = -1.0
        if ratio < 0.25:
            radius = 0.25 * np.sqrt(step**2 @ metric)
        elif ratio > 0.75 and not whole:
            radius = min(2.5 * radius, 100.0)
    return Ascent(point, remaining, most)
