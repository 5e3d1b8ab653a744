"""The copula's cells as tensors, and as an observed variable of a PyMC graph."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.likelihoods.copulas.families import Copula, Event, kernel_name, plan
from bayessel.likelihoods.copulas.ops import Pointwise


def _log_probability(
    family: str, instructions: np.ndarray, codes: TensorVariable, eta: TensorVariable, weight: TensorVariable | float
) -> TensorVariable:
    eta = pt.broadcast_to(eta, (*codes.shape, 3)).reshape((-1, 3))
    found = Pointwise(family).outputs_of(eta, codes.ravel(), instructions)[0]
    return found.reshape(codes.shape) * weight


def _every_cell(family: str, instructions: np.ndarray, eta: TensorVariable) -> TensorVariable:
    # Each event has a plan of its own, because JAX computes every cell that a plan has.
    codes = pt.zeros(eta.shape[:-1], dtype="int64")
    return pt.stack([_log_probability(family, event[None], codes, eta, 1.0) for event in instructions], axis=-1)


def _random(
    family: str,
    instructions: np.ndarray,
    possible: np.ndarray | None,
    eta: TensorVariable,
    weight: TensorVariable,
    size: TensorVariable,
) -> TensorVariable:
    logs = _every_cell(family, instructions, eta)
    if possible is None:
        return pm.Categorical.dist(pt.exp(logs), size=size)
    return pm.Categorical.dist(logit_p=pt.switch(possible, logs, -np.inf), size=size)


def _settings(copula: Copula | None, links: Sequence[str], events: Sequence[Event]) -> tuple[str, np.ndarray]:
    instructions = plan(copula, links, events, [0] * (len(events) + 1))
    return kernel_name(copula, instructions), instructions


def log_event(
    copula: Copula | None, links: Sequence[str], events: Sequence[Event], eta: TensorVariable, codes: TensorVariable
) -> TensorVariable:
    """The log-probability of the event whose position in `events` each row's code gives."""
    return _log_probability(*_settings(copula, links, events), codes, eta, 1.0)


def log_cells(
    copula: Copula | None, links: Sequence[str], events: Sequence[Event], eta: TensorVariable
) -> TensorVariable:
    """The log-probability of each event, shape (..., events), from predictors of shape (..., 3)."""
    return _every_cell(*_settings(copula, links, events), eta)


def observe_events(
    name: str,
    copula: Copula | None,
    links: Sequence[str],
    events: Sequence[Event],
    eta: TensorVariable,
    weights: np.ndarray,
    codes: np.ndarray,
    dim: str,
    possible: np.ndarray | None = None,
) -> None:
    """Add to the current graph a variable that is observed at `codes`, each row's position in `events`.

    `possible` marks, for each row, the events that a simulation chooses among. By default it is all of them.
    """
    settings = _settings(copula, links, events)
    pm.CustomDist(
        name,
        eta,
        weights,
        logp=partial(_log_probability, *settings),
        dist=partial(_random, *settings, possible),
        signature="(3),()->()",
        dtype="int64",
        observed=codes,
        dims=dim,
    )
