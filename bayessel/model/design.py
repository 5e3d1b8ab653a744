"""The designs of all a model's equations at some rows, with the products that the engines need of them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayessel.algebra.design import Block, Design, distinct_rows, row_keys
from bayessel.algebra.information import Information, SelectedInverse
from bayessel.algebra.layout import Entries, Layout, Parts
from bayessel.model.equations import Equation, Equations, LatentTerm

#: Gives each row's information about the predictors in two slots, of which the first is the lower.
type RowInformation = Callable[[int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class _Columns:
    """One equation's columns in the core, or among the nodes."""

    slot: int
    span: slice
    #: For the rows that involve every equation, and for those before them that involve only the first.
    design: Design
    first_only: Design | None

    def cross(self, other: "_Columns", weights: RowInformation) -> np.ndarray:
        own = weights(*sorted((self.slot, other.slot)))
        skipped = len(own) - self.design.rows
        found = self.design.cross(other.design, own[skipped:])
        if self.first_only and other.first_only:
            found += self.first_only.cross(other.first_only, own[:skipped])
        return found

    def add_row_products(self, other: "_Columns", matrix: np.ndarray, total: np.ndarray) -> None:
        skipped, matrix = len(total) - self.design.rows, matrix[self.span, other.span]
        total[skipped:] += self.design.row_products(other.design, matrix)
        if self.first_only and other.first_only:
            total[:skipped] += self.first_only.row_products(other.first_only, matrix)

    def add_predictions(self, values: np.ndarray, total: np.ndarray) -> None:
        skipped = len(total) - self.design.rows
        total[skipped:] += self.design.predict(values[self.span])
        if self.first_only:
            total[:skipped] += self.first_only.predict(values[self.span])

    def sums(self, values: np.ndarray) -> np.ndarray:
        skipped = len(values) - self.design.rows
        found = self.design.sums(values[skipped:])
        return found + self.first_only.sums(values[:skipped]) if self.first_only else found


@dataclass(frozen=True, eq=False)
class _NodePairs:
    """Each product of a node of one equation with a node of another, or of the same, that some row has."""

    #: Rows that read the same nodes with the same multipliers are of one kind. These are the last rows' kinds.
    kind: np.ndarray
    entries: Entries
    #: For each of the entries: the kind of row that has it, and the product of the two multipliers.
    owners: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, left: _Columns, right: _Columns) -> "_NodePairs":
        designs = [left.design, right.design]
        if left is right:
            designs = [left.design if left.first_only is None else _stacked(left.first_only, left.design)]
        first, kind = distinct_rows([key for design in designs for key in row_keys(design)])
        reads = [
            [
                (own.span.start + span.start + block.index[first], block.multipliers[first])
                for block, span in zip(design.blocks, design.spans, strict=True)
            ]
            for own, design in zip((left, right), designs, strict=False)
        ]
        pairs = itertools.combinations_with_replacement(reads[0], 2) if left is right else itertools.product(*reads)
        found = []
        for (rows, row_scales), (columns, column_scales) in pairs:
            owners = np.flatnonzero(values := row_scales * column_scales)
            found.append((rows[owners], columns[owners], owners, values[owners]))
        rows, columns, owners, values = map(np.concatenate, zip(*found, strict=True))
        return cls(kind, (rows, columns), owners, values)

    def matrix(self, layout: Layout) -> sparse.csr_array:
        """Takes a weight for each kind of row to the layout's entries."""
        shape = len(layout.rows), self.kind.max() + 1
        return sparse.csr_array((self.values, (layout.places(*self.entries), self.owners)), shape=shape)


def _stacked(upper: Design, lower: Design) -> Design:
    blocks = [
        replace(a, index=np.r_[a.index, b.index], scale=None if a.scale is None else np.r_[a.scale, b.multipliers])
        for a, b in zip(upper.blocks, lower.blocks, strict=True)
    ]
    return Design(blocks, upper.rows + lower.rows)


def _core_block(latent: LatentTerm, is_sparse: bool) -> Block | None:
    block, free = latent.block, latent.term.free
    if not is_sparse:
        return replace(block, table=block.array)
    return block.first_columns(free) if free else None


class JointDesign:
    """At these `rows` of the table, of which so many at the start involve the first equation alone.

    The `sparse` terms stand as nodes, and all others in the core.
    """

    def __init__(self, equations: Equations, sparse: Sequence[LatentTerm], rows: np.ndarray, first_only: int) -> None:
        self._equations, self._rows, self._first_only = equations, rows, first_only
        self._core, self._nodes = dict[int, _Columns](), dict[int, _Columns]()
        for i, equation in enumerate(equations):
            terms = [latent for latent in equations.terms if latent.equation is equation]
            core = [block for latent in terms if (block := _core_block(latent, latent in sparse))]
            self._add(self._core, i, equation, Design(core, equations.rows, equation.design.offset))
            if nodes := [part.block for latent in terms if latent in sparse for part in latent.sparse]:
                self._add(self._nodes, i, equation, Design(nodes, equations.rows))
        among = itertools.combinations_with_replacement(self._nodes, 2)
        pairs = {(i, j): _NodePairs.of(self._nodes[i], self._nodes[j]) for i, j in among}
        parts = [part.term for latent in sparse for part in latent.sparse]
        linked = [(equations.smooths[i], equations.smooths[j]) for own in equations.loadings for i, j in own.twins]
        twins = [(parts.index(a.sparse[0].term), parts.index(b.sparse[0].term)) for a, b in linked if a in sparse]
        self.layout = Layout.of(equations.width, tuple(parts), tuple(twins), tuple(p.entries for p in pairs.values()))
        self._node_pairs = {key: (own.kind, own.matrix(self.layout)) for key, own in pairs.items()}

    def _add(self, columns: dict[int, _Columns], i: int, equation: Equation, design: Design) -> None:
        start, rows, skipped = sum(own.design.width for own in columns.values()), self._rows, self._first_only
        first_only = design.take(rows[:skipped]).prepared() if i == 0 and skipped else None
        span = slice(start, start + design.width)
        columns[i] = _Columns(equation.role.slot, span, design.take(rows[skipped:]).prepared(), first_only)

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictors, shape (slots, rows), or (slots, rows, draws) for several sets of coefficients."""
        return self._eta(self.layout.split(coefficients))

    def etas(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """`eta` for each of a few rows of coefficients. A field's basis is read once for all of them."""
        core, nodes = (np.ascontiguousarray(part.T) for part in self.layout.split(coefficients.T))
        return [self._eta(Parts(*own)) for own in zip(core, nodes, strict=True)]

    def _eta(self, parts: Parts) -> np.ndarray:
        eta = np.zeros((len(self._equations.constants), len(self._rows), *parts.core.shape[1:]))
        for slot, value in self._equations.fixed_slots.items():
            eta[slot] = value
        for columns, values in zip((self._core, self._nodes), parts, strict=True):
            for own in columns.values():
                own.add_predictions(values, eta[own.slot])
        return eta

    def sums(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient in the coefficients, from that in the predictors, which has the shape (slots, rows)."""
        parts = [[own.sums(slopes[own.slot]) for own in columns.values()] for columns in (self._core, self._nodes)]
        return self.layout.join(Parts(*(np.concatenate([np.empty(0), *part]) for part in parts)))

    def information(self, weights: RowInformation) -> Information:
        layout, width = self.layout, len(self.layout.core)
        core, link, entries = np.empty((width, width)), np.empty((layout.size, width)), np.zeros(len(layout.rows))
        for a, b in itertools.combinations_with_replacement(self._core.values(), 2):
            found = a.cross(b, weights)
            core[a.span, b.span], core[b.span, a.span] = found, found.T
        for a, b in itertools.product(self._nodes.values(), self._core.values()):
            link[a.span, b.span] = a.cross(b, weights)
        for (i, j), (kind, matrix) in self._node_pairs.items():
            own = weights(*sorted((self._nodes[i].slot, self._nodes[j].slot)))
            entries += matrix @ np.bincount(kind, own[len(own) - len(kind) :])
        return Information(layout, core, link, entries)

    def row_covariance(self, covariance: SelectedInverse, i: int, j: int) -> np.ndarray:
        """Each row's covariance of the predictors of equations i and j, where i is not the later."""
        found = np.zeros(len(self._rows))
        for nodes, core in {i: j, j: i}.items():
            if nodes in self._nodes:
                self._nodes[nodes].add_row_products(self._core[core], covariance.link, found)
        if i == j:
            found *= 2
        self._core[i].add_row_products(self._core[j], covariance.core, found)
        if (i, j) in self._node_pairs:
            kind, matrix = self._node_pairs[i, j]
            entries = covariance.entries * self.layout.times_counted if i == j else covariance.entries
            found[len(found) - len(kind) :] += (entries @ matrix)[kind]
        return found
