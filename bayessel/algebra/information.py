"""The information matrix of a model's coefficients, and its factor. No engine knows how much of it is sparse.

A factor solves, draws, and gives its log determinant and its selected inverse. Among the nodes of a `Layout` the matrix
is sparse, and those are eliminated first, so the cost is nearly linear in the clusters and the areas.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayessel.algebra import dense
from bayessel.algebra.fields import Field
from bayessel.algebra.layout import Layout, Parts
from bayessel.algebra.sparse_cholesky import SparseCholesky, add_products

#: A repair multiplies the data's entries between nodes by each of these in turn. The last always succeeds.
_REPAIRS = (0.99, 0.9, 0.5, 0.0)
#: Columns of the inverse are found so many at a time.
_COLUMNS = 256


class TwinEntries(NamedTuple):
    """The prior's precision between twins, each given once, with the earlier coefficient in `rows`."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class _Blocks:
    """A symmetric matrix over a layout's core and nodes."""

    layout: Layout
    core: np.ndarray
    #: Between the two parts, shape (nodes, core).
    link: np.ndarray
    #: Among the nodes, at the layout's rows and columns.
    entries: np.ndarray


@dataclass(frozen=True, eq=False)
class Information(_Blocks):
    @classmethod
    def of(cls, matrix: np.ndarray) -> "Information":
        """From a dense matrix."""
        return cls(Layout.of(len(matrix)), matrix, np.empty((0, len(matrix))), np.empty(0))

    def diagonal(self) -> np.ndarray:
        return self.layout.join(Parts(np.diag(self.core), self.entries[self.layout.diagonal]), Field.own_information)

    @cached_property
    def _among_nodes(self) -> sparse.csr_array:
        layout = self.layout
        halved = self.entries * layout.times_counted / 2
        lower = sparse.csr_array((halved, (layout.rows, layout.columns)), shape=(layout.size,) * 2)
        return lower + lower.T

    def times(self, values: np.ndarray) -> np.ndarray:
        if not self.layout.terms:
            return self.core @ values
        core, nodes = self.layout.split(values)
        return self.layout.join(
            Parts(self.core @ core + self.link.T @ nodes, self.link @ core + self._among_nodes @ nodes)
        )

    def towards(self, other: "Information", share: float) -> "Information":
        pairs = (self.core, other.core), (self.link, other.link), (self.entries, other.entries)
        return Information(self.layout, *(mine + share * (theirs - mine) for mine, theirs in pairs))

    def holding(self, held: np.ndarray) -> "Information":
        """With the marked coefficients cut off from the rest. A field is held whole or not at all."""
        layout = self.layout
        core, nodes = layout.split(1.0 * held, lambda field, own: np.full(field.size, own[0]))
        kept, free = core == 0, nodes == 0
        matrix = np.where(kept & kept[:, None], self.core, np.eye(len(kept)))
        entries = np.where(free[layout.rows] & free[layout.columns], self.entries, layout.rows == layout.columns)
        return Information(layout, matrix, self.link * kept * free[:, None], entries)

    def factor(self, added: np.ndarray, pairs: TwinEntries | None = None) -> "Factor | None":
        """Of this matrix plus a diagonal and any `pairs`, or None if that is not positive definite."""
        return _factor(self, added, pairs, repair=False)

    @cached_property
    def _clipped(self) -> "Information":
        """With no node's information below zero, and no two nodes' correlation beyond one."""
        own = np.sqrt(np.maximum(self.entries[self.layout.diagonal], 0))
        limit = own[self.layout.rows] * own[self.layout.columns]
        return replace(self, entries=np.clip(self.entries, -limit, limit))

    def repaired_factor(self, added: np.ndarray, pairs: TwinEntries | None = None) -> "Factor":
        """`factor`, of a nearby matrix if this one has none.

        A repair keeps half of what is added out of it, so that the result is never far wider than a prior that is.
        """
        if found := _factor(self._clipped, added, pairs, repair=True):
            return found
        on_diagonal, entries = self.layout.times_counted == 1, self._clipped.entries
        for share in _REPAIRS:
            shrunk = np.where(on_diagonal, entries * (1 + 1e-10) + 1e-12, share * entries)
            if found := _factor(replace(self, entries=shrunk), added, pairs, repair=True):
                return found
        raise FloatingPointError("The information matrix is not finite.")


@dataclass(frozen=True, eq=False)
class SelectedInverse(_Blocks):
    """The entries of an inverse where the matrix itself has any, which are all that a row's variance needs."""

    def variances(self) -> np.ndarray:
        """Each coefficient's, except that those of a field all have their mean."""
        layout = self.layout
        if not layout.terms:
            return np.diag(self.core).copy()
        found = (self.entries * layout.times_counted @ layout.own_precision)[layout.pools] / layout.pool_sizes
        found[layout.core] = np.diag(self.core)
        return found

    def between_twins(self, sources: np.ndarray, twins: np.ndarray) -> np.ndarray:
        """The covariance of each coefficient with its twin, pooled in the same way."""
        layout, in_core = self.layout, ~self.layout.is_sparse[sources]
        found = np.empty(len(sources))
        if not in_core.all():
            found = (self.entries @ layout.twin_precision)[layout.pools[sources]] / layout.pool_sizes[sources]
        found[in_core] = self.core[layout.in_core(sources[in_core]), layout.in_core(twins[in_core])]
        return found

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A dense part of the core."""
        return self.core[np.ix_(self.layout.in_core(rows), self.layout.in_core(columns))]

    def trace_with(self, matrix: Information) -> float:
        """The trace of the whole inverse times a matrix with the same layout."""
        among_nodes = (self.entries * self.layout.times_counted) @ matrix.entries
        return float(np.sum(self.core * matrix.core) + 2 * np.sum(self.link * matrix.link) + among_nodes)


@dataclass(frozen=True, eq=False)
class Factor(ABC):
    """Of `information`, plus the diagonal that was `added` and any pairs."""

    information: Information
    added: np.ndarray
    repaired: bool
    #: The lower Cholesky factor of the core, once any nodes are eliminated.
    root: np.ndarray

    @property
    def layout(self) -> Layout:
        return self.information.layout

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self.root)).sum())

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a vector, or for each column of a matrix."""

    @abstractmethod
    def draws(self, normal: np.ndarray) -> np.ndarray:
        """Columns whose precision is the matrix, from standard normal ones of the layout's `dimension`.

        Those are overwritten.
        """

    @cached_property
    @abstractmethod
    def selected_inverse(self) -> SelectedInverse: ...

    def columns(self, positions: np.ndarray) -> np.ndarray:
        """Of the inverse."""
        units = np.zeros((self.layout.width, len(positions)))
        units[positions, np.arange(len(positions))] = 1.0
        return self.solve(units)

    @cached_property
    def variances(self) -> np.ndarray:
        """The inverse's diagonal, without pooling. It takes a solve for each coefficient of a field."""
        found, pooled = self.selected_inverse.variances(), np.flatnonzero(self.layout.pool_sizes > 1)
        for at in range(0, len(pooled), _COLUMNS):
            own = pooled[at : at + _COLUMNS]
            found[own] = np.diag(self.columns(own)[own])
        return found

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """tr(C A C B), where C is the inverse, for each two diagonal matrices A and B among the columns of `weights`.

        It is for a factor without pairs. Outside the core it is the slope of tr(C A) as B is added to the matrix.
        """
        layout, known = self.layout, self.selected_inverse
        in_core = ~weights[layout.is_sparse].any(axis=0)
        used = np.flatnonzero(weights[:, in_core].any(axis=1))
        found = np.empty((weights.shape[1],) * 2)
        found[:, in_core] = weights.T @ self.columns(used) ** 2 @ weights[used][:, in_core]
        variances = known.variances()
        for j in np.flatnonzero(~in_core):
            # No variance moves by more than about a millionth of itself, which leaves six digits either way.
            step = 1e-6 / np.max(weights[:, j] * variances)
            moved = _factor(self.information, self.added + step * weights[:, j], None, self.repaired)
            assert moved is not None
            found[:, j] = (variances - moved.selected_inverse.variances()) @ weights / step
        found[in_core] = found[:, in_core].T.copy()
        return (found + found.T) / 2


@dataclass(frozen=True, eq=False)
class DenseFactor(Factor):
    def solve(self, right: np.ndarray) -> np.ndarray:
        return dense.solve(self.root, right)

    def draws(self, normal: np.ndarray) -> np.ndarray:
        return _triangular(self.root, normal, transposed=True)

    @cached_property
    def selected_inverse(self) -> SelectedInverse:
        return SelectedInverse(self.layout, dense.inverse(self.root), self.information.link, self.information.entries)


@dataclass(frozen=True, eq=False)
class SparseFactor(Factor):
    """The whole triangular factor F has the nodes' factor L, then the rows `link`' and `root`.

    A field's precision is singular without its constraints, and a penalty for them would be dense. So what is factored
    has a spring at each anchor. Write x = F'^-1 w, so that w is standard normal. The constraints, and taking the
    springs away again, change the variance of w along a few `directions` only, and that is corrected exactly. For the
    constraints alone this is conditioning by kriging (Rue and Held 2005, section 2.3.3).
    """

    nodes: SparseCholesky
    #: L^-1 times the information's link.
    link: np.ndarray
    #: Orthonormal columns, the variance of w along each, and what the correction adds to the log determinant.
    directions: Parts
    along: np.ndarray
    correction: float

    @property
    def log_determinant(self) -> float:
        fields = sum(field.log_determinant for field, _ in self.layout.fields)
        return super().log_determinant + self.nodes.log_determinant + self.correction - fields

    @cached_property
    def _reached(self) -> slice:
        """The nodes that the directions touch. Clusters within areas are eliminated first, and are not among them."""
        touched = np.flatnonzero(self.directions.nodes.any(axis=1))
        return slice(touched[0], touched[-1] + 1)

    def _corrected(self, white: Parts, multipliers: np.ndarray) -> Parts:
        """Multiplies the part along each direction, in place."""
        if len(multipliers):
            core, nodes = self.directions.core, self.directions.nodes[self._reached]
            change = (multipliers - 1)[:, None] * (core.T @ white.core + nodes.T @ white.nodes[self._reached])
            white.core[:] += core @ change
            dense.add_product(white.nodes[self._reached], nodes, change)
        return white

    def _coloured(self, white: Parts) -> Parts:
        """F'^-1 times columns, which are overwritten."""
        core = _triangular(self.root, white.core, transposed=True)
        return Parts(core, self.nodes.backward(dense.add_product(white.nodes, self.link, -core)))

    def solve(self, right: np.ndarray) -> np.ndarray:
        if not right.size:
            return right
        core, nodes = self.layout.gradient_by_node(right.reshape(len(right), -1))
        nodes = self.nodes.forward(nodes)
        white = Parts(_triangular(self.root, core - self.link.T @ nodes), nodes)
        return self.layout.coefficients(self._coloured(self._corrected(white, self.along))).reshape(right.shape)

    def draws(self, normal: np.ndarray) -> np.ndarray:
        white = Parts(*np.split(np.ascontiguousarray(normal), [len(self.root)]))
        return self.layout.coefficients(self._coloured(self._corrected(white, np.sqrt(self.along))))

    @cached_property
    def selected_inverse(self) -> SelectedInverse:
        layout, core = self.layout, dense.inverse(self.root)
        # Given the core, the nodes have the inverse of their own block, about a regression on the core.
        regression = self.nodes.backward(-self.link)
        link, entries = regression @ core, self.nodes.selected_inverse()
        add_products(link, regression, layout.rows, layout.columns, entries)
        if len(self.along):
            moves = self._coloured(Parts(*(part.copy() for part in self.directions)))
            scaled = Parts(*(part * (self.along - 1) for part in moves))
            core += scaled.core @ moves.core.T
            dense.add_product(link, scaled.nodes, moves.core.T)
            add_products(scaled.nodes, moves.nodes, layout.rows, layout.columns, entries)
        return SelectedInverse(layout, core, link, entries)


def _triangular(root: np.ndarray, right: np.ndarray, transposed: bool = False) -> np.ndarray:
    return linalg.lapack.dtrtrs(root, right, lower=True, trans=transposed)[0]


def _added_to_core(layout: Layout, added: np.ndarray, pairs: TwinEntries | None) -> np.ndarray:
    """A diagonal, or with pairs a matrix."""
    if pairs is None:
        return added[layout.core]
    own, matrix = ~layout.is_sparse[pairs.rows], np.diag(added[layout.core])
    rows, columns = layout.in_core(pairs.rows[own]), layout.in_core(pairs.columns[own])
    matrix[rows, columns] = matrix[columns, rows] = pairs.values[own]
    return matrix


def _core_root(core: np.ndarray, added: np.ndarray, repair: bool) -> np.ndarray | None:
    root = dense.cholesky(core, added)
    if root is None and repair:
        half = added / 2
        root = dense.cholesky(dense.positive(core + (half if half.ndim == 2 else np.diag(half))), half)
    return root


def _factor(matrix: Information, added: np.ndarray, pairs: TwinEntries | None, repair: bool) -> Factor | None:
    layout, added_to_core = matrix.layout, _added_to_core(matrix.layout, added, pairs)
    if not layout.terms:
        root = _core_root(matrix.core, added_to_core, repair)
        return None if root is None else DenseFactor(matrix, added, repair, root)
    entries = matrix.entries + layout.own_precision @ added
    if pairs is not None and layout.twins:
        entries += layout.twin_precision @ np.bincount(pairs.rows, pairs.values, layout.width)
    springs = _add_springs(layout, entries)
    if (nodes := layout.elimination.factor(entries)) is None:
        return None
    link = nodes.forward(np.array(matrix.link, order="C"))
    if (root := _core_root(matrix.core - link.T @ link, added_to_core, repair)) is None:
        return None
    found = _correction(layout, nodes, link, root, springs, repair)
    return None if found is None else SparseFactor(matrix, added, repair, root, nodes, link, *found)


def _add_springs(layout: Layout, entries: np.ndarray) -> np.ndarray:
    """Stiffens each anchor by its field's typical diagonal, so that neither adding nor removing that loses digits."""
    springs = [np.empty(0)]
    for field, span in layout.fields:
        own = layout.diagonal[span]
        springs.append(np.full(len(field.anchors), np.abs(entries[own]).mean()))
        entries[own[field.anchors]] += springs[-1]
    return np.concatenate(springs)


def _correction(
    layout: Layout, nodes: SparseCholesky, link: np.ndarray, root: np.ndarray, springs: np.ndarray, repair: bool
) -> tuple[Parts, np.ndarray, float] | None:
    """The last three fields of a `SparseFactor`."""
    columns = layout.constraints_and_anchors
    if not (count := columns.shape[1] - len(springs)):
        return Parts(np.empty((len(root), 0)), columns), np.empty(0), 0.0
    white = nodes.forward(columns.copy())
    white = np.vstack([_triangular(root, -(link.T @ white)), white])
    touched = white.any(axis=1)
    own, upper = linalg.qr(white[touched], mode="economic", check_finite=False)
    # The first directions are those that the constraints forbid. Along the others the springs come off.
    stretch = upper[count:, count:]
    precisions, axes = np.linalg.eigh(np.eye(len(stretch)) - stretch * springs @ stretch.T)
    if not repair and not (precisions > 0).all():
        return None
    precisions = np.maximum(np.abs(precisions), 1e-15)
    directions = np.zeros((len(white), own.shape[1]))
    directions[touched] = np.hstack([own[:, :count], own[:, count:] @ axes])
    correction = 2 * np.log(np.abs(np.diag(upper)[:count])).sum() + np.log(precisions).sum()
    parts = Parts(*np.split(directions, [len(root)]))
    return parts, np.r_[np.zeros(count), 1 / precisions], float(correction)
