"""How a model's coefficients divide into a dense core and a sparse part.

The sparse part holds the terms with many levels. There a term stands as its *nodes*: its effect at each level or area,
in which both the data's information and the prior's precision are sparse. A ridge term's nodes are its coefficients.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayessel.algebra.design import as_slice
from bayessel.algebra.fields import Field
from bayessel.algebra.sparse_cholesky import Elimination, minimum_degree_order

#: The rows and the columns of some entries of a matrix.
type Entries = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class SparseTerm:
    """The coefficients at these `positions`. Those of a `field` must all have one prior variance."""

    positions: np.ndarray
    field: Field | None = None

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.positions) if self.field is None else self.field.size

    @cached_property
    def precision(self) -> sparse.coo_array:
        """Of the nodes, if the coefficients are standard normal."""
        return sparse.eye_array(self.size, format="coo") if self.field is None else self.field.precision.tocoo()

    @cached_property
    def at(self) -> np.ndarray | slice:
        return as_slice(self.positions)

    @property
    def pools(self) -> np.ndarray:
        """For each coefficient, the first of those whose variances are known only as their mean."""
        return self.positions if self.field is None else np.full(len(self.positions), self.positions[0])


class Parts(NamedTuple):
    """Values for the core's coefficients and for the nodes, along the first axis."""

    core: np.ndarray
    nodes: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    width: int
    terms: tuple[SparseTerm, ...]
    #: Pairs of `terms` with one basis, whose coefficients the prior ties one to one.
    twins: tuple[tuple[int, int], ...]
    #: The entries on and below the diagonal of a matrix among the nodes, by rows.
    rows: np.ndarray
    columns: np.ndarray
    #: The order in which the nodes are eliminated.
    order: np.ndarray

    @classmethod
    def of(
        cls,
        width: int,
        terms: tuple[SparseTerm, ...] = (),
        twins: tuple[tuple[int, int], ...] = (),
        filled: tuple[Entries, ...] = (),
    ) -> "Layout":
        """With room for the prior's entries, and for those that the data have `filled`."""
        size = sum(term.size for term in terms)
        blocks = [*((i, i) for i in range(len(terms))), *twins]
        prior = [(rows, columns) for rows, columns, _, _ in _prior_entries(terms, blocks)]
        keys = np.unique(np.concatenate([_keys(*own, size) for own in [(np.arange(size),) * 2, *prior, *filled]]))
        rows, columns = np.divmod(keys, max(size, 1))
        return cls(width, terms, twins, rows, columns, minimum_degree_order(size, rows, columns))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.order)

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's nodes."""
        return node_spans(self.terms)

    @cached_property
    def is_sparse(self) -> np.ndarray:
        """Marks the coefficients that are outside the core."""
        marked = np.zeros(self.width, dtype=bool)
        for term in self.terms:
            marked[term.positions] = True
        return marked

    @cached_property
    def core(self) -> np.ndarray:
        """The positions of the core's coefficients."""
        return np.flatnonzero(~self.is_sparse)

    def in_core(self, positions: np.ndarray | list[int]) -> np.ndarray:
        """Where some of the core's coefficients stand within it."""
        return np.searchsorted(self.core, positions)

    @cached_property
    def pools(self) -> np.ndarray:
        """`SparseTerm.pools` for every coefficient. One that is not in a field is a pool by itself."""
        found = np.arange(self.width)
        for term in self.terms:
            found[term.positions] = term.pools
        return found

    @cached_property
    def pool_sizes(self) -> np.ndarray:
        return np.bincount(self.pools)[self.pools]

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.rows, self.columns, self.order)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions of these entries among the layout's."""
        return np.searchsorted(_keys(self.rows, self.columns, self.size), _keys(rows, columns, self.size))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The position of each node's own entry."""
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def times_counted(self) -> np.ndarray:
        """How often each entry stands in the whole matrix."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    @cached_property
    def own_precision(self) -> sparse.csr_array:
        """Takes the coefficients' prior precisions to the entries that they add among the nodes."""
        return self._precision([(i, i) for i in range(len(self.terms))])

    @cached_property
    def twin_precision(self) -> sparse.csr_array:
        """The same for the prior's precision between twins, which is given at the earlier one's position."""
        return self._precision(list(self.twins))

    def _precision(self, blocks: list[tuple[int, int]]) -> sparse.csr_array:
        shape = len(self.rows), self.width
        if not blocks:
            return sparse.csr_array(shape)
        rows, columns, values, pools = map(np.concatenate, zip(*_prior_entries(self.terms, blocks), strict=True))
        return sparse.csr_array((values, (self.places(rows, columns), pools)), shape=shape)

    @cached_property
    def fields(self) -> list[tuple[Field, slice]]:
        return [(term.field, span) for term, span in zip(self.terms, self.spans, strict=True) if term.field]

    @cached_property
    def constraints_and_anchors(self) -> np.ndarray:
        """A column over the nodes for each of the fields' constraints, then one that picks each of their anchors."""
        constraints, anchors = [np.empty((self.size, 0))], []
        for field, span in self.fields:
            own = np.zeros((self.size, field.constraints.shape[0] + len(field.anchors)))
            own[span, : field.constraints.shape[0]] = field.constraints.T.toarray()
            own[span.start + field.anchors, field.constraints.shape[0] + np.arange(len(field.anchors))] = 1.0
            constraints.append(own[:, : field.constraints.shape[0]])
            anchors.append(own[:, field.constraints.shape[0] :])
        return np.hstack([*constraints, *anchors])

    @property
    def dimension(self) -> int:
        """The core's coefficients and the nodes. A field has a few more nodes than coefficients."""
        return len(self.core) + self.size

    def split(self, values: np.ndarray, through: Callable[[Field, np.ndarray], np.ndarray] = Field.at_nodes) -> Parts:
        """Coefficients as the core's and the nodes' values. Each field's go `through` a function."""
        nodes = np.empty((self.size, *values.shape[1:]))
        for term, span in zip(self.terms, self.spans, strict=True):
            own = values[term.at]
            nodes[span] = own if term.field is None else through(term.field, own)
        return Parts(values[self.core] if self.terms else values, nodes)

    def join(self, parts: Parts, through: Callable[[Field, np.ndarray], np.ndarray] = Field.collect) -> np.ndarray:
        """By default the transpose of `split`, which takes a gradient back to the coefficients."""
        if not self.terms:
            return parts.core
        found = np.empty((self.width, *parts.core.shape[1:]))
        found[self.core] = parts.core
        for term, span in zip(self.terms, self.spans, strict=True):
            found[term.at] = parts.nodes[span] if term.field is None else through(term.field, parts.nodes[span])
        return found

    def gradient_by_node(self, gradient: np.ndarray) -> Parts:
        """The inverse of `join`."""
        return self.split(gradient, lambda field, own: field.precision @ field.at_nodes(own))

    def coefficients(self, parts: Parts) -> np.ndarray:
        """The inverse of `split`."""
        return self.join(parts, lambda field, own: field.collect(field.precision @ own))


def node_spans(terms: tuple[SparseTerm, ...]) -> list[slice]:
    edges = np.cumsum([0, *(term.size for term in terms)]).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def _keys(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    return np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)


def _prior_entries(terms: tuple[SparseTerm, ...], blocks: list[tuple[int, int]]) -> Iterator[tuple[np.ndarray, ...]]:
    """For each pair of terms: the rows, columns and values of the first one's precision there, and each one's pool."""
    spans = node_spans(terms)
    for i, j in blocks:
        own, term = terms[i].precision, terms[i]
        kept = (own.row >= own.col) | (i != j)
        pools = term.positions[own.row[kept] * (term.field is None)]
        yield own.row[kept] + spans[i].start, own.col[kept] + spans[j].start, own.data[kept], pools
