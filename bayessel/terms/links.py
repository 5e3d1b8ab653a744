"""The links of a binary outcome. The copula kernel has its own form of each, under the same name."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayessel.errors import choose

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

type Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Link:
    name: str
    probability: Function
    density: Function
    predictor: Function
    #: `probability` for a tensor, given the module `pytensor.tensor`, which is slow to import.
    symbolic: Callable[[ModuleType, "TensorVariable"], "TensorVariable"]
    #: Roughly how many of its units make one probit. It scales the default priors.
    unit: float


LINKS = {
    link.name: link
    for link in (
        Link(
            "probit",
            special.ndtr,
            lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
            special.ndtri,
            lambda pt, x: pt.erfc(-x / np.sqrt(2)) / 2,
            1.0,
        ),
        Link(
            "logit",
            special.expit,
            lambda x: special.expit(x) * special.expit(-x),
            special.logit,
            lambda pt, x: pt.sigmoid(x),
            1.7,
        ),
        Link(
            "cloglog",
            lambda x: -np.expm1(-np.exp(np.minimum(x, 700))),
            lambda x: np.exp(x - np.exp(np.minimum(x, 700))),
            lambda p: np.log(-np.log1p(-p)),
            lambda pt, x: -pt.expm1(-pt.exp(x)),
            1.5,
        ),
    )
}


def link_named(name: object) -> Link:
    return LINKS[choose(name, LINKS, "link")]
