"""The scales on which direct estimates can be modelled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

type Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Scale:
    """A transform, its inverse and its derivative. It is defined for estimates strictly between `low` and `high`."""

    name: str
    forward: Function
    back: Function
    slope: Function
    low: float = -np.inf
    high: float = np.inf


SCALES = {
    scale.name: scale
    for scale in (
        Scale("none", np.asarray, np.asarray, np.ones_like),
        Scale("logit", logit, expit, lambda p: 1 / (p * (1 - p)), 0.0, 1.0),
        Scale("log", np.log, np.exp, np.reciprocal, 0.0),
        Scale(
            "arcsine",
            lambda p: np.arcsin(np.sqrt(p)),
            lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
            lambda p: 0.5 / np.sqrt(p * (1 - p)),
            0.0,
            1.0,
        ),
    )
}
