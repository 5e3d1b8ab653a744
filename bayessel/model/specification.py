"""All that the engines and the questions need to know of a model with additive predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayessel.algebra.design import Design
from bayessel.data import columns
from bayessel.data.areas import Areas, checked_areas
from bayessel.data.direct import Stage, first_stage
from bayessel.data.reused_labels import warn_of_reused_labels
from bayessel.errors import InputError, listing
from bayessel.likelihoods.rows import RowLikelihood
from bayessel.model.effects import TermEffect, term_effects
from bayessel.model.equations import Equation, Equations
from bayessel.model.estimand import Estimand
from bayessel.model.likelihood import Likelihood
from bayessel.model.priors import AdditivePriors
from bayessel.terms.formula import Formula
from bayessel.terms.parametric import Parametric
from bayessel.terms.predictor import field_columns
from bayessel.terms.smooths import Smooth

_DRAWS_AT_ONCE, _ROWS_AT_ONCE = 24, 4000


@dataclass(frozen=True, eq=False)
class Specification:
    data: pd.DataFrame
    formulas: dict[str, Formula]
    equations: Equations
    response: RowLikelihood
    priors: AdditivePriors
    #: Every answer is a weighted average of this, over some rows.
    estimand: Estimand
    weights: np.ndarray
    weights_column: str | None
    #: The map, and the column that names its areas.
    areas: Areas | None
    area: str | None
    #: The columns of the survey's design.
    cluster: str | None = field(default=None, kw_only=True)
    strata: str | None = field(default=None, kw_only=True)
    #: In a model of counts, the column by which rows are weighted if no weights are named.
    trials_column: str | None = field(default=None, kw_only=True)

    @property
    def outcome(self) -> Equation:
        return self.equations["outcome"]

    @property
    def predicting_terms(self) -> list[Parametric | Smooth]:
        """The terms of the equations that the estimand reads."""
        return [term for name in dict.fromkeys(self.estimand.reads) for term in self.equations[name].predictor.terms]

    @property
    def covariates(self) -> list[str]:
        """The columns of those equations, other than any that the estimand sets."""
        read = dict.fromkeys(column for name in self.estimand.reads for column in self.formulas[name].names())
        return [column for column in read if column not in self.estimand.sets]

    @property
    def ridge_columns(self) -> list[str]:
        """Those of them whose labels have exchangeable effects."""
        ridges = (margin for term in self.predicting_terms if isinstance(term, Smooth) for margin in term.ridges)
        return [name for margin in ridges for name in margin.nodes[0].names()]

    def row_means(self, coefficients: np.ndarray) -> np.ndarray:
        """The estimand in each row of the table."""
        return self.estimand.mean([design.predict(coefficients[span]) for design, span in self._designs_read], np)

    @cached_property
    def _designs_read(self) -> list[tuple[Design, slice]]:
        read = zip((self.equations[name] for name in self.estimand.reads), self.estimand.changes, strict=True)
        return [(own.predictor.design(change(self.data)) if change else own.design, own.span) for own, change in read]

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.equations, self.response)

    @cached_property
    def first_stage(self) -> Stage:
        return first_stage(self.data, self.cluster, self.strata)

    @property
    def has_cluster_effects(self) -> bool:
        """Whether the outcome has a ridge term on the design's clusters."""
        return self.cluster in self.ridge_columns

    def holds_records(self, table: pd.DataFrame) -> bool:
        """Whether a table has the outcome, as the survey's own rows do and a census does not."""
        response = self.formulas["outcome"].response
        return response is not None and set(response.names()) <= set(table.columns)

    def warn_of_reused_labels(self) -> None:
        """Of clusters, or of any places with an effect of their own, whose numbers stand for several places."""
        terms = [term for equation in self.equations for term in equation.predictor.smooths if term.kind == "re"]
        checks = {
            term.variables[0]: (list[str](), term.name)
            for term in terms
            if len(term.variables) == 1 and term.by is None and term.variables[0] in self.data
        }
        if self.cluster is not None and self.cluster not in checks:
            checks[self.cluster] = [self.strata] if self.strata else [], "cluster"
        for name, (within, role) in checks.items():
            warn_of_reused_labels(self.data, name, within, self.area, role, is_cluster=name == self.cluster)

    @cached_property
    def effects(self) -> list[TermEffect]:
        return term_effects([(f"{equation.name}:", equation.predictor) for equation in self.equations], self.data)

    @property
    def coordinates(self) -> dict[str, list[str]]:
        """The labels of the coefficients, and of any smooths, shared scales and loadings."""
        smooths = [latent.name for latent in self.equations.smooths]
        found = {"coefficient": self.equations.names, "smooth": smooths, "shared_scale": list(self.priors.scales)}
        found["linked_place"] = [loading.column for loading in self.equations.loadings]
        return {dim: labels for dim, labels in found.items() if labels}

    def without(self, rows: np.ndarray) -> Self:
        """With the same bases and priors, and a likelihood in which the marked rows count for nothing."""
        return replace(self, response=self.response.without(rows))

    def groups(self, by: columns.Grouping, data: pd.DataFrame | None = None) -> tuple[np.ndarray, pd.Index]:
        """Each row's group and the groups' labels, in this table or another. Two spellings of an area are one."""
        data = self.data if data is None else data
        by = columns.with_area_named(by, self.area, data.columns)
        keys = by if isinstance(by, list | tuple) else [by]
        if self.area and self.areas is not None and any(columns.is_named(key, self.area) for key in keys):
            names = columns.complete(data, self.area, "by")
            position = self.areas.positions(names, f"column {self.area!r}")
            if len(np.unique(position)) < names.nunique():
                data = data.assign(**{self.area: names.groupby(position).transform("first")})
        return columns.groups(data, by)

    def own_groups(self, key: str | pd.Series) -> tuple[np.ndarray, pd.Index] | None:
        """`groups` for one entry of `by`, or None if that describes another table's rows alone."""
        named = columns.with_area_named(key, self.area, self.data.columns)
        if isinstance(named, np.ndarray | pd.Categorical):
            named = pd.Series(named, self.data.index if len(named) == len(self.data) else None)
        values = named if isinstance(named, pd.Series) else self.data.get(named)
        if values is None or not values.index.equals(self.data.index) or values.isna().any():
            return None
        return self.groups(key)

    def unsampled(self, labels: pd.Index, rows: np.ndarray | bool = True) -> pd.Index:
        """Those of these areas where the table, or the part of it that `rows` marks, has nobody."""
        if self.areas is None:
            return labels[:0]
        seen = self.areas.positions(self.data[self.area], "area")
        seen = seen[self.response.with_people(len(seen)) & rows]
        return labels[~np.isin(self.areas.positions(labels, "area"), seen)]

    def etas(self, draws: np.ndarray, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The predictors, shape (slots, rows), at each draw of the coefficients. Later ones overwrite earlier ones."""
        equations = self.equations
        rows = np.arange(equations.rows) if rows is None else rows
        eta = np.empty((_DRAWS_AT_ONCE, len(equations.constants), len(rows)))
        eta[:] = np.nan_to_num(equations.constants)[:, None]
        # The rows go in pieces that are small enough to be transposed within the processor's cache.
        pieces = [slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(rows), _ROWS_AT_ONCE)]
        parts = [(equation, piece, equation.design.take(rows[piece])) for equation in equations for piece in pieces]
        for at in range(0, len(draws), _DRAWS_AT_ONCE):
            batch = np.ascontiguousarray(draws[at : at + _DRAWS_AT_ONCE].T)
            for equation, piece, design in parts:
                eta[: batch.shape[1], equation.role.slot, piece] = design.predict(batch[equation.span]).T
            yield from eta[: batch.shape[1]]


class Member(NamedTuple):
    """One of the models that an average runs over, with its prior probability. They share their coefficients."""

    specification: Specification
    probability: float


def checked_map(
    data: pd.DataFrame, formulas: Sequence[Formula], given: object, area: str | None
) -> tuple[Areas | None, str | None]:
    """The user's `areas`, and the column that it describes."""
    areas = checked_areas(given)
    fields = list(dict.fromkeys(name for formula in formulas for name in field_columns(formula)))
    if len(fields) > 1:
        raise InputError(
            f"The mrf terms use {listing(fields)}, but areas describes one column. Use bs='re' for the rest."
        )
    if area is not None and fields and area != fields[0]:
        raise InputError(
            f"area is {area!r}, but the mrf term reads the map's names from {fields[0]!r}. Make them agree."
        )
    area = fields[0] if fields else area
    if area is None and areas is not None:
        raise InputError(
            "areas was given, but no mrf term says which column it describes. Name that column with area=."
        )
    if area is not None:
        values = columns.complete(data, area, "area")
        if areas is not None:
            areas.positions(values, f"column {area!r}")
    return areas, area
