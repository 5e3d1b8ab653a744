"""The links on plain arrays, for prevalence and prediction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayessel.copulas.families import LINKS
from bayessel.errors import choose


@dataclass(frozen=True)
class Link:
    name: str
    probability: Callable[[Any], Any]
    density: Callable[[Any], Any]
    predictor: Callable[[Any], Any]
    #: Roughly how many of its units make one probit. It scales the default priors.
    unit: float


_LINKS = (
    Link("probit", special.ndtr, lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi), special.ndtri, 1.0),
    Link("logit", special.expit, lambda x: special.expit(x) * special.expit(-x), special.logit, 1.7),
    Link(
        "cloglog",
        lambda x: -np.expm1(-np.exp(np.minimum(x, 700))),
        lambda x: np.exp(x - np.exp(np.minimum(x, 700))),
        lambda p: np.log(-np.log1p(-p)),
        1.5,
    ),
)


def link_named(name: Any) -> Link:
    return _LINKS[LINKS.index(choose(name, LINKS, "link"))]
