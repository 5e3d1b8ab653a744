"""The bases of single variables that a tensor product or a ridge term of several variables multiplies together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.algebra.design import distinct_rows
from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.terms import variables
from bayessel.terms.formula import Node, parse_variable
from bayessel.terms.splines import Spline


@dataclass(frozen=True, eq=False)
class Margin:
    """A basis whose first `null` columns are unpenalised. `kind` is a basis, or "slope" for a number as it is."""

    kind: str
    variables: tuple[str, ...]
    null: int = 0
    spline: Spline | None = None
    #: For `re` and `mrf`: the labels, and for `mrf` the basis at each.
    levels: tuple[str, ...] | None = None
    table: np.ndarray | None = None

    @property
    def nodes(self) -> list[Node]:
        return [parse_variable(text) for text in self.variables]

    def look_up(self, data: pd.DataFrame, role: str) -> tuple[np.ndarray, np.ndarray]:
        """Each row's position in a table of the basis, and that table."""
        if self.spline is not None:
            points, index = distinct_points(self.nodes, data, role)
            return index, self.spline(points)
        assert self.levels is not None
        if self.table is None:
            return variables.factor_codes(self.nodes[0], self.levels, data, role), np.eye(len(self.levels))
        return match_names(variables.factor_values(self.nodes[0], data, role), self.levels, role), self.table

    def part(self, basis: np.ndarray, letter: str) -> np.ndarray:
        """The columns in the penalty's null space, "n", or in its range, "r"."""
        return basis[:, : self.null] if letter == "n" else basis[:, self.null :]


def distinct_points(nodes: Sequence[Node], data: pd.DataFrame, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct points, and each row's position among them."""
    values = [variables.numeric_values(node, data, role) for node in nodes]
    first, index = distinct_rows(values)
    return np.column_stack(values)[first], index


def margin_bases(margins: Sequence[Margin], data: pd.DataFrame, role: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's position among the distinct combinations of the margins' values, and each margin's basis at those."""
    found = [margin.look_up(data, role) for margin in margins]
    first, index = distinct_rows([at for at, _ in found])
    return index, [table[at[first]] for at, table in found]


def value_grids(margins: Sequence[Margin], data: pd.DataFrame, most: int) -> list[np.ndarray]:
    """For each variable, its labels; or its distinct values, or `most` even steps over them if there are more."""
    grids = []
    for margin in margins:
        if margin.levels is not None:
            grids.append(np.array(margin.levels, dtype=object))
            continue
        for node in margin.nodes:
            values = np.unique(variables.numeric_values(node, data, "data"))
            grids.append(values if len(values) <= most else np.linspace(values[0], values[-1], most))
    return grids


def grid_bases(margins: Sequence[Margin], grids: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each margin's basis at every combination of the variables' values. The last variable varies fastest."""
    mesh, bases = (axis.ravel() for axis in np.meshgrid(*grids, indexing="ij")), []
    for margin in margins:
        values = [next(mesh) for _ in margin.variables]
        if margin.spline is not None:
            bases.append(margin.spline(np.column_stack(values).astype(float)))
            continue
        labels = pd.Index(margin.levels)
        bases.append((np.eye(len(labels)) if margin.table is None else margin.table)[labels.get_indexer(values[0])])
    return bases


def row_product(margins: Sequence[Margin], bases: Sequence[np.ndarray], parts: str) -> np.ndarray:
    """Every product of one column from each margin's part, row by row. The last margin varies fastest."""
    found = np.ones((len(bases[0]), 1))
    for margin, basis, letter in zip(margins, bases, parts, strict=True):
        found = (found[:, :, None] * margin.part(basis, letter)[:, None, :]).reshape(len(found), -1)
    return found


def ridge_levels(node: Node, data: pd.DataFrame, role: str) -> tuple[str, ...]:
    """The labels that occur, in order."""
    return tuple(columns.labels(columns.levels(variables.factor_values(node, data, role))[1]))


def combinations(nodes: Sequence[Node], data: pd.DataFrame, role: str) -> tuple[list[str], np.ndarray]:
    """The combinations of labels that occur, such as "North:male", and each row's position among them."""
    found = [columns.levels(variables.factor_values(node, data, role)) for node in nodes]
    first, index = distinct_rows([np.asarray(codes) for codes, _ in found])
    labels = [np.array(columns.labels(levels), dtype=object)[np.asarray(codes)[first]] for codes, levels in found]
    if len(nodes) == 1:
        return list(labels[0]), index
    # Escaped, so that "a:b" with "c" is not "a" with "b:c".
    escape = str.maketrans({"\\": "\\\\", ":": "\\:"})
    return [":".join(label.translate(escape) for label in row) for row in zip(*labels, strict=True)], index
