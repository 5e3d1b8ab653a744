"""The graph that `FayHerriot.to_pymc()` gives, on the model's own areas or on the rows of another table."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from bayessel.algebra.tensors import constant, run_time
from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.engines.base import BETA_CHANGE
from bayessel.errors import InputError, listing, warn
from bayessel.model.effects import effect_coordinates
from bayessel.model.graph_rows import NEW_RESPONSE, NEW_ROW
from bayessel.model.interventions import added_term, effects_change, named
from bayessel.smallarea.graph import add_estimates, prior_graph
from bayessel.smallarea.observations import Observations, observe, with_column
from bayessel.smallarea.specification import AreaData
from bayessel.terms.formula import response_column


def _coefficients(specification: AreaData) -> Tensor:
    """In the order of the design's columns."""
    graph, penalised = pm.modelcontext(None), specification.problem.penalty >= 0
    order = np.argsort(np.argsort(penalised, kind="stable"))
    parts = [graph[name] for name in ("beta", "wiggle") if name in graph]
    return pt.specify_shape(pt.concatenate(parts)[order], len(order))


def _interventions(specification: AreaData) -> Tensor:
    graph, effects = pm.modelcontext(None), specification.term_effects
    graph.add_coords({**effect_coordinates(effects), "design_column": specification.predictor.column_names})
    change = named(BETA_CHANGE, effects_change(effects, _coefficients(specification)), "design_column")
    return specification.problem.design @ change + added_term("theta", "area")


def _area_effects(specification: AreaData, names: pd.Series, coefficients: Tensor) -> Tensor:
    """Of the area of each row. One that the model has not seen gets an effect from the prior."""
    graph, problem = pm.modelcontext(None), specification.problem
    effects = graph["theta"] - specification.offset - problem.design @ coefficients
    positions = find_names(names, columns.labels(specification.labels))
    if (unseen := positions < 0).any():
        codes, new = pd.factorize(names[unseen])
        if problem.effects.kind != "iid":
            raise InputError(
                f"data: {listing(new)} is not among the model's areas, and a spatial effect needs a place on the map. "
                "Add it to the model's map and table, with a missing estimate."
            )
        warn(
            f"data: {names.name} has {listing(new)}, which the model has not seen. Each gets an effect from the prior."
        )
        positions[unseen] = len(specification.labels) + codes
        effects = pt.concatenate([effects, pt.sqrt(graph["sigma2"]) * pm.Normal("new_effects", shape=len(new))])
    return effects[positions]


def _on_other_rows(specification: AreaData, data: pd.DataFrame, likelihood: bool) -> None:
    graph, table = pm.modelcontext(None), with_column(columns.table(data), specification.area)
    names, design = columns.complete(table, specification.area, "data"), specification.predictor.design(table)
    response, observed = response_column(specification.formula, "formula"), None
    if likelihood and response in table and table[response].notna().any():
        observed = observe(table, response, specification.errors, specification.scale)
    graph.add_coords({NEW_ROW: np.arange(len(table)), NEW_RESPONSE: _sampled(observed)})
    coefficients = _coefficients(specification) + graph[BETA_CHANGE]
    # PyMC copies a variable from the trace unless it depends on run-time data, and the trace has `prevalence`.
    mean = run_time(design.dense()) @ coefficients + (0.0 if design.offset is None else design.offset)
    theta = pm.Deterministic("new_theta", mean + _area_effects(specification, names, coefficients), dims=NEW_ROW)
    add_estimates(theta, observed, specification.scale, constant, (NEW_ROW, NEW_RESPONSE))


def _sampled(observed: Observations | None) -> np.ndarray:
    return np.flatnonzero([] if observed is None else observed.weights)


def users_graph(specification: AreaData, likelihood: bool, data: pd.DataFrame | None) -> pm.Model:
    with prior_graph(specification, partial(_interventions, specification)) as graph:
        if data is not None:
            _on_other_rows(specification, data, likelihood)
        else:
            observed = specification.observed if likelihood else None
            add_estimates(graph["theta"], observed, specification.scale, constant, ("area", "sampled_area"))
    return graph
