"""The scales on which direct estimates can be modelled."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from bayessel.terms.links import LINKS, Function

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


@dataclass(frozen=True)
class Scale:
    """A transform, its inverse and its derivative. It is defined for estimates strictly between `low` and `high`."""

    name: str
    forward: Function
    back: Function
    slope: Function
    #: `back` for a tensor, given the module `pytensor.tensor`, which is slow to import.
    symbolic: Callable[[ModuleType, "TensorVariable"], "TensorVariable"]
    low: float = -np.inf
    high: float = np.inf


_LOGIT = LINKS["logit"]
SCALES = {
    scale.name: scale
    for scale in (
        Scale("none", np.asarray, np.asarray, np.ones_like, lambda pt, x: x),
        Scale("logit", _LOGIT.predictor, _LOGIT.probability, lambda p: 1 / (p * (1 - p)), _LOGIT.symbolic, 0.0, 1.0),
        Scale("log", np.log, np.exp, np.reciprocal, lambda pt, x: pt.exp(x), 0.0),
        Scale(
            "arcsine",
            lambda p: np.arcsin(np.sqrt(p)),
            lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
            lambda p: 0.5 / np.sqrt(p * (1 - p)),
            lambda pt, angle: pt.sin(pt.clip(angle, 0, np.pi / 2)) ** 2,
            0.0,
            1.0,
        ),
    )
}
