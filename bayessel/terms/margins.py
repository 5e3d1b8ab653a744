"""The bases of single variables that a tensor product or a ridge term of several variables multiplies together."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.algebra.design import Block, distinct_rows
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

    @property
    def is_whole(self) -> bool:
        """Whether it can give each of its labels any effect, as a ridge can, and a field that has all its patterns."""
        return self.levels is not None and (self.table is None or self.table.shape[1] == len(self.levels))

    def block(self, data: pd.DataFrame, role: str) -> Block:
        if self.spline is not None:
            points, index = distinct_points(self.nodes, data, role)
            table = self.spline(points)
            return Block(index, table, table.shape[1])
        assert self.levels is not None
        if self.table is None:
            return Block(variables.factor_codes(self.nodes[0], self.levels, data, role), None, len(self.levels))
        index = match_names(variables.factor_values(self.nodes[0], data, role), self.levels, role)
        return Block(index, self.table, self.table.shape[1])


def distinct_points(nodes: Sequence[Node], data: pd.DataFrame, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct points, and each row's position among them."""
    values = [variables.numeric_values(node, data, role) for node in nodes]
    first, index = distinct_rows(values)
    return np.column_stack(values)[first], index


def margin_blocks(margins: Sequence[Margin], data: pd.DataFrame, role: str) -> tuple[np.ndarray, list[Block]]:
    """Each row's position among the distinct combinations of the margins' values, and each margin's basis at those."""
    found = [margin.block(data, role) for margin in margins]
    first, index = distinct_rows([block.index for block in found])
    return index, [block.take(first) for block in found]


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


def grid_blocks(margins: Sequence[Margin], grids: Sequence[np.ndarray]) -> list[Block]:
    """Each margin's basis at every combination of the variables' values. The last variable varies fastest."""
    mesh, blocks = (axis.ravel() for axis in np.meshgrid(*grids, indexing="ij")), []
    for margin in margins:
        values = [next(mesh) for _ in margin.variables]
        if margin.spline is not None:
            table = margin.spline(np.column_stack(values).astype(float))
            blocks.append(Block(np.arange(len(table)), table, table.shape[1]))
            continue
        labels = pd.Index(margin.levels)
        width = len(labels) if margin.table is None else margin.table.shape[1]
        blocks.append(Block(labels.get_indexer(values[0]), margin.table, width))
    return blocks


def row_product(parts: Sequence[Block]) -> np.ndarray:
    """Every product of one column from each part, row by row. The last part varies fastest."""
    found = np.ones((len(parts[0].index), 1))
    for part in parts:
        found = (found[:, :, None] * part.dense()[:, None, :]).reshape(len(found), -1)
    return found


def margin_parts(margins: Sequence[Margin], blocks: Sequence[Block], letters: str) -> list[Block]:
    """Of each margin's block, the columns in the penalty's null space, "n", or in its range, "r"."""
    parts = []
    for margin, block, letter in zip(margins, blocks, letters, strict=True):
        if margin.null and (table := block.array) is not None:
            table = np.ascontiguousarray(table[:, : margin.null] if letter == "n" else table[:, margin.null :])
            block = Block(block.index, table, table.shape[1])
        parts.append(block)
    return parts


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
