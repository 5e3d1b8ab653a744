"""The graph that `to_pymc()` gives for a model with additive predictors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.algebra.tensors import constant, run_time
from bayessel.engines.base import BETA_CHANGE
from bayessel.engines.nuts.graph import by_slot, predictor, stated_coefficients
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.effects import effect_coordinates
from bayessel.model.equations import Equations
from bayessel.model.graph_rows import NEW_RESPONSE, NEW_ROW, GraphRows, Responses
from bayessel.model.interventions import added_term, effects_change, named
from bayessel.model.people import People
from bayessel.model.specification import Specification
from bayessel.terms.parametric import INTERCEPT

#: Adds a family's own read-outs of the coefficients. It gives, by predictor, the shift that interventions on them need.
type ReadOuts = Callable[[TensorVariable], Mapping[str, TensorVariable]]


class _NewEffects:
    """The effects of levels that the model has not seen, from their terms' priors. A twin's follow its source's."""

    def __init__(self, equations: Equations) -> None:
        self._graph = pm.modelcontext(None)
        self._sources = {twin: (source, i) for i, own in enumerate(equations.loadings) for source, twin in own.twins}

    def drawn(self, smooth: int, count: int) -> TensorVariable:
        if (name := f"new_effects_{smooth}") not in self._graph.named_vars:
            pm.Normal(name, shape=count)
        own = self._graph["sd"][smooth] * self._graph[name]
        if smooth not in self._sources:
            return own
        source, loading = self._sources[smooth]
        return own + self._graph["loading"][loading] * self.drawn(source, count)

    def variance(self, smooth: int) -> TensorVariable:
        own = self._graph["sd"][smooth] ** 2
        if smooth not in self._sources:
            return own
        source, loading = self._sources[smooth]
        return own + self._graph["loading"][loading] ** 2 * self.variance(source)


@dataclass(frozen=True, eq=False)
class _Predictor:
    value: TensorVariable
    #: Where the table lacks a ridge term's column: each row's own draw of that effect, and its variance.
    undrawn: TensorVariable | None = None
    variance: TensorVariable | None = None

    @classmethod
    def of(cls, people: People, coefficients: TensorVariable, new: _NewEffects) -> "_Predictor":
        unseen = [new.drawn(smooth, len(list(own))) for smooth, own in groupby(i for i, _ in people.unseen)]
        value = predictor(people.design, pt.concatenate([coefficients[people.span], *unseen]))
        if not people.averaged:
            return cls(value)
        undrawn = pt.add(*(size * new.drawn(smooth, len(size)) for smooth, size in people.averaged))
        return cls(value + undrawn, undrawn, pt.add(*(size**2 * new.variance(i) for i, size in people.averaged)))


def _coefficients_in_effect(
    specification: Specification, guess: Preconditioner | None, read_outs: ReadOuts
) -> tuple[TensorVariable, dict[str, TensorVariable]]:
    """`beta` after any intervention, and the shifts of predictors that have no intercept to take them."""
    beta = stated_coefficients(specification, guess)
    change = effects_change(specification.effects, beta)
    shifts = dict(read_outs(beta + change))
    for latent in specification.equations.terms:
        if latent.term.name == INTERCEPT and latent.equation.name in shifts:
            change = change[latent.span.start].inc(shifts.pop(latent.equation.name))
    return beta + named(BETA_CHANGE, change, "coefficient"), shifts


def _add_response(responses: Responses, eta: TensorVariable, dim: str) -> None:
    """A likelihood knows only how to observe its own rows, so it is stated aside, and then placed in the graph."""
    graph, likelihood = pm.modelcontext(None), responses.likelihood
    with pm.Model(coords={likelihood.dim: likelihood.used}, model=None) as aside:
        likelihood.observe(eta if len(likelihood.used) == eta.type.shape[0] else eta[likelihood.used])
    observed = likelihood.observed() if responses.observed else None
    graph.register_rv(aside["response"], "response", observed=observed, dims=(dim,), default_transform=None)


def _dims(specification: Specification, rows: GraphRows) -> tuple[str, str, dict[str, np.ndarray]]:
    """The dimension of all the rows, that of the rows with a response, and their labels."""
    likelihood = specification.response if not rows.is_new else rows.responses and rows.responses.likelihood
    everyone = np.arange(len(rows.weights))
    used = everyone if likelihood is None else likelihood.used
    whole, part = (NEW_ROW, NEW_RESPONSE) if rows.is_new else ("table_row", specification.response.dim)
    if len(used) == len(everyone):
        whole = part = whole if rows.is_new else part
    return whole, part, {whole: everyone, part: used}


def users_graph(
    specification: Specification,
    guess: Preconditioner | None,
    rows: GraphRows,
    slots: Mapping[str, int],
    read_outs: ReadOuts,
    likelihood: bool,
) -> pm.Model:
    """`slots` places each predictor that is to have a name, whether or not it has an equation."""
    equations, estimand, count = specification.equations, specification.estimand, len(rows.weights)
    everyone, responding, own_coords = _dims(specification, rows)
    coords = {**specification.coordinates, **effect_coordinates(specification.effects), **own_coords}
    with pm.Model(coords=coords, model=None) as graph:
        coefficients, shifts = _coefficients_in_effect(specification, guess, read_outs)
        if rows.is_new:
            # PyMC copies a variable from the trace unless it depends on run-time data, and the trace has the estimand.
            coefficients = coefficients * run_time(1.0)
        new = _NewEffects(equations)
        parts = {name: _Predictor.of(people, coefficients, new) for name, people in rows.people.items()}
        constants = {name: equations.constants[slot] for name, slot in slots.items() if name not in equations}
        parts |= {name: _Predictor(pt.full((count,), np.float64(value))) for name, value in constants.items()}
        eta = {}
        for name, part in parts.items():
            value = part.value + shifts.get(name, 0.0) + added_term(name, everyone)
            if likelihood:
                eta[name] = named(f"eta_{name}", value, everyone)
            else:
                eta[name] = pm.Deterministic(f"eta_{name}", value, dims=everyone)
        read = []
        for name, people in zip(estimand.reads, rows.changed, strict=True):
            # A change to the table moves the predictor as it stands, with any term that was added to it.
            part = parts[name] if people is None else _Predictor.of(people, coefficients, new)
            read.append((eta[name] if people is None else eta[name] + part.value - parts[name].value, part))
        centres = [value if part.undrawn is None else value - part.undrawn for value, part in read]
        means = estimand.by_quadrature(centres, [part.variance for _, part in read], pt)
        pm.Deterministic(estimand.name, means @ constant(rows.weights / rows.weights.sum()))
        if rows.responses is not None:
            in_slots = by_slot(equations, {slots[name]: value for name, value in eta.items()}, count)
            _add_response(rows.responses, in_slots, responding)
    return graph
