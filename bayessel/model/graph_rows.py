"""The rows that a user's graph is built on: the model's own, or those of another table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import warn
from bayessel.likelihoods.rows import RowLikelihood
from bayessel.model.census import checked_census, real_areas
from bayessel.model.equations import Equation
from bayessel.model.people import People, people
from bayessel.model.row_weights import weighted
from bayessel.model.specification import Specification
from bayessel.terms.smooths import Smooth

#: The dimension of another table's rows, and of those among them that have a response, if not all do.
NEW_ROW, NEW_RESPONSE = "new_row", "new_response"


class WeightedTable(NamedTuple):
    table: pd.DataFrame
    weights: np.ndarray


class Responses(NamedTuple):
    """What a family reads of another table."""

    likelihood: RowLikelihood
    #: False if the table has no responses, so that the likelihood's own are stand-ins.
    observed: bool
    #: By name, a table that an equation is to read in its place.
    tables: Mapping[str, pd.DataFrame] = {}


@dataclass(frozen=True, eq=False)
class GraphRows:
    #: For each equation that the table has the columns of.
    people: dict[str, People]
    weights: np.ndarray
    #: None where the graph has no `response`.
    responses: Responses | None
    #: For each predictor that the estimand reads: its people after the change that it makes, if it makes one.
    changed: list[People | None]
    is_new: bool = field(default=False, kw_only=True)

    @classmethod
    def own(cls, specification: Specification, likelihood: bool) -> "GraphRows":
        everyone = {each.name: People(each.design, each.span) for each in specification.equations}
        responses = Responses(specification.response, True) if likelihood else None
        return cls(everyone, specification.weights, responses, _changed(specification, specification.data))

    @classmethod
    def of(cls, specification: Specification, table: WeightedTable, responses: Responses | None) -> "GraphRows":
        """An equation that the estimand does not read is left out if the table lacks its covariates."""
        equations, real = specification.equations, real_areas(specification)
        needed = specification.estimand.reads
        if responses is not None and responses.observed:
            needed = tuple(each.name for each in equations)
        tables = {} if responses is None else responses.tables
        for column in specification.estimand.sets:
            columns.complete(table.table, column, "data")
        everyone = {
            each.name: people(equations, tables.get(each.name, table.table), real, None, each.name)
            for each in equations
            if each.name in needed or _covariates(specification, each) <= set(table.table.columns)
        }
        responses = responses if len(everyone) == len(equations.members) else None
        return cls(everyone, table.weights, responses, _changed(specification, table.table), is_new=True)


def _changed(specification: Specification, table: pd.DataFrame) -> list[People | None]:
    estimand, real = specification.estimand, real_areas(specification)
    read = zip(estimand.reads, estimand.changes, strict=True)
    return [change and people(specification.equations, change(table), real, None, name) for name, change in read]


def checked_table(specification: Specification, data: pd.DataFrame, weights: str | bool | None) -> WeightedTable:
    """Another table, read and weighted as in `prevalence(data=)`."""
    given = weighted(specification, data, None, weights)
    if given.doubt is not None:
        warn(given.doubt)
    table = checked_census(specification, given.table, given.weights)
    return WeightedTable(table, columns.weights(table, given.weights))


def _covariates(specification: Specification, equation: Equation) -> set[str]:
    """The columns that an equation cannot do without. A ridge term whose column is absent is averaged over."""
    ridges = (margin for term in equation.predictor.terms if isinstance(term, Smooth) for margin in term.ridges)
    return set(specification.formulas[equation.name].names()) - {
        name for own in ridges for name in own.nodes[0].names()
    }
