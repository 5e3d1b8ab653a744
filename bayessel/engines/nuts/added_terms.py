"""What a graph given to `sample` has added to the model's predictors, so that the fit includes it or says so."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor import scalar
from pytensor.graph import Apply, Variable, clone_replace
from pytensor.graph.traversal import ancestors, applys_between, toposort
from pytensor.tensor import basic, elemwise, math, subtensor
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayessel.algebra.design import distinct_rows
from bayessel.engines.base import ADDED, Sampled, coefficient_draws
from bayessel.engines.nuts.density import compiling, simplified
from bayessel.model.specification import Specification

#: After these a predictor is still one: they only pick, arrange or sum its values.
_ARRANGING = (
    subtensor.Subtensor, subtensor.AdvancedSubtensor, elemwise.DimShuffle, Reshape, SpecifyShape,
    basic.Join, basic.MakeVector, basic.Alloc, math.Dot, math.Sum, scalar.Identity, scalar.Cast, scalar.Neg,
    scalar.Switch,
)  # fmt: skip
_ADDING = (scalar.Add, subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
_SCALING = (scalar.Mul, scalar.TrueDiv)
#: A graph's predictor is taken to be the model's own if the two agree this closely at so many draws.
_SAME, _PROBES = 1e-8, 20


def _in_effect(graph: pm.Model, name: str) -> Variable:
    """An intervention that refers to the variable which it replaces gets another name from PyMC."""
    return _in_effect(graph, f"do_{name}") if f"do_{name}" in graph else graph[name]


def changed_in_likelihood(
    graph: pm.Model, own: pm.Model, predictors: Mapping[str, str], estimand: str = "prevalence"
) -> tuple[str, ...]:
    """The predictors that the likelihood adds to, or scales by an unknown, before any link is applied.

    Such a term may be part of the outcome, or of its measurement, and the graph cannot say which.
    """
    sources = {name: _in_effect(graph, variable) for name, variable in predictors.items() if variable in graph}
    within = set(applys_between([], [*sources.values(), *([graph[estimand]] if sources else [])]))
    nodes = [node for node in toposort([*graph.observed_RVs, *graph.potentials]) if node not in within]
    unknowns = {variable for variable in graph.free_RVs if variable.name not in own}
    read = {variable for node in nodes for variable in node.inputs}
    # A likelihood that reads no predictor may have made its own from the coefficients or the effects.
    parts = {graph[name] for name in own.named_vars if name in graph and name != estimand}
    starts = {name: {source} if read & set(sources.values()) else parts for name, source in sources.items()}
    return tuple(name for name, start in starts.items() if _is_changed(start, nodes, unknowns, set(graph.free_RVs)))


def _is_changed(start: set[Variable], nodes: list[Apply], unknowns: set[Variable], random: set[Variable]) -> bool:
    """Follow some variables through these nodes, for as long as they stay on the predictor's scale."""
    followed = set(start)
    for node in nodes:
        if not followed.intersection(node.inputs):
            continue
        op = getattr(node.op, "scalar_op", None) if isinstance(node.op, elemwise.Elemwise) else node.op
        op = getattr(op, "core_op", op)
        others = [set(ancestors([variable])) for variable in node.inputs if variable not in followed]
        if isinstance(op, (*_ADDING, *_SCALING, scalar.Sub)) and any(other & unknowns for other in others):
            return True
        # Subtracting what is known makes a residual, but adding it makes an offset.
        if isinstance(op, _ADDING) and any(not other & random for other in others):
            return True
        if isinstance(op, _ARRANGING + _SCALING + _ADDING) or (isinstance(op, scalar.Sub) and not others):
            followed.update(output for output in node.outputs if output.type.dtype.startswith("float"))
    return False


def with_added_terms(result: Sampled, specification: Specification, slots: Mapping[str, int]) -> Sampled:
    """With each row's draws of whatever the graph's predictors hold beyond the coefficients.

    Only the predictors that the estimand reads are followed.
    """
    assert result.graph is not None
    slots = {name: slot for name, slot in slots.items() if f"eta_{name}" in result.graph}
    excess, beta = _excess(result, specification, slots), coefficient_draws(result.tree)
    probes = np.unique(np.linspace(0, len(beta) - 1, _PROBES).astype(int))
    largest = np.max([np.abs(values).max(axis=1, initial=0) for values in excess(probes)], axis=0)
    changed = {name: i for i, name in enumerate(slots) if largest[i] > _SAME}
    groups, every = {name: group.to_dataset() for name, group in result.tree.children.items()}, np.arange(len(beta))
    sizes, added = groups["posterior"].sizes, xr.Dataset()
    for name in (name for name in changed if name in specification.estimand.reads):
        # Rows that agree in a random sum over the draws agree in every draw, and are stored once.
        weights = np.random.default_rng(0).standard_normal(len(every)) / len(every) ** 0.5
        sums = sum(weight * values[changed[name]] for weight, values in zip(weights, excess(every), strict=True))
        first, level = distinct_rows([np.round(sums, 10) + 0.0])
        draws = np.array([values[changed[name], first] for values in excess(every)])
        added[name] = ("chain", "draw", f"{name}_level"), draws.reshape(sizes["chain"], sizes["draw"], -1)
        added[f"{name}_level_of_row"] = "table_row", level
    unfollowed = dict.fromkeys([*result.unfollowed, *(name for name in changed if name not in added)])
    tree = xr.DataTree.from_dict(groups | {ADDED: added}) if added else result.tree
    return replace(result, tree=tree, unfollowed=tuple(unfollowed))


def _excess(
    result: Sampled, specification: Specification, slots: Mapping[str, int]
) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
    """For each of some draws: the graph's predictors less the model's own, shape (`slots`, rows)."""
    graph, posterior, beta = result.graph, result.tree["posterior"], coefficient_draws(result.tree)
    assert graph is not None
    if not slots:
        return lambda draws: (np.empty((0, 0)) for _ in draws)
    with compiling:
        inputs = [variable.type() for variable in graph.free_RVs]
        eta = pt.stack([_in_effect(graph, f"eta_{name}") for name in slots])
        outputs = simplified(clone_replace([eta], dict(zip(graph.free_RVs, inputs, strict=True))))
        function = pm.compile(inputs, outputs[0], mode="FAST_COMPILE", on_unused_input="ignore")
    free = [posterior[variable.name].to_numpy() for variable in graph.free_RVs]
    free = [values.reshape(len(beta), *values.shape[2:]) for values in free]

    def at(draws: np.ndarray) -> Iterator[np.ndarray]:
        for draw, own in zip(draws, specification.etas(beta[draws]), strict=True):
            yield function(*(values[draw] for values in free)) - own[list(slots.values())]

    return at
