"""Design matrices held as look-ups into small tables, never as rows by levels."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

if TYPE_CHECKING:
    from bayessel.algebra.sparse_rows import SparseRows

_CHUNK = 8192
#: A wider block is never expanded, unless it is so small that tabulating it would cost more.
_WIDE = 24
_SMALL_CELLS = 80_000
_KEPT_CELLS = 32_000_000
#: Compiled loops make the products of a design that is used again and again, if it has this many rows.
_LONG = 1000
#: Beyond this many columns of continuous covariates, BLAS is faster than those loops.
_MOST_DENSE = 40


#: Values with a row a level. Those that would be too many to store are known by their products alone.
type LevelTable = np.ndarray | LinearOperator


def stored(table: LevelTable) -> np.ndarray:
    return table if isinstance(table, np.ndarray) else table @ np.eye(table.shape[1])


@dataclass(frozen=True, eq=False)
class Block:
    """Some columns of a design: row i is `table[index[i]] * scale[i]`. No table means the identity."""

    index: np.ndarray
    table: LevelTable | None
    width: int
    scale: np.ndarray | None = None

    @property
    def levels(self) -> int:
        return self.width if self.table is None else self.table.shape[0]

    @property
    def array(self) -> np.ndarray | None:
        """The table's own values."""
        return None if self.table is None else stored(self.table)

    @property
    def multipliers(self) -> np.ndarray:
        return np.ones(len(self.index)) if self.scale is None else self.scale

    def first_columns(self, count: int) -> "Block":
        assert self.table is not None
        return replace(self, table=stored(self.table)[:, :count], width=count)

    def take(self, rows: np.ndarray | slice) -> "Block":
        return replace(self, index=self.index[rows], scale=None if self.scale is None else self.scale[rows])

    def dense(self) -> np.ndarray:
        values = self.indicator().toarray() if self.table is None else stored(self.table)[self.index]
        return values if self.scale is None or self.table is None else values * self.scale[:, None]

    def indicator(self, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
        """Sparse, shape (rows, levels)."""
        rows = len(self.index)
        values = np.ones(rows) * weights if self.scale is None else self.scale * weights
        return sparse.csr_array((values, self.index, np.arange(rows + 1)), shape=(rows, self.levels))

    def dot(self, coefficients: np.ndarray) -> np.ndarray:
        values = (coefficients if self.table is None else self.table @ coefficients)[self.index]
        return values if self.scale is None else (values.T * self.scale).T

    def at_levels(self, by_column: np.ndarray) -> np.ndarray:
        """Values by column, shape (width, ...), as values by level."""
        return by_column if self.table is None else self.table @ by_column

    def collect(self, by_level: np.ndarray) -> np.ndarray:
        """Sums by level, shape (levels, ...), as sums by column."""
        return by_level if self.table is None else self.table.T @ by_level

    def sums(self, values: np.ndarray) -> np.ndarray:
        """X' values for one vector."""
        return self.collect(np.bincount(self.index, values if self.scale is None else values * self.scale, self.levels))


class Design:
    """Blocks side by side, with the products that fitting needs. All cost time linear in the rows."""

    def __init__(
        self,
        blocks: Sequence[Block],
        rows: int,
        offset: np.ndarray | None = None,
        sparse_rows: "SparseRows | None" = None,
    ) -> None:
        self.blocks, self.rows = tuple(blocks), rows
        #: The known part of each row's predictor. Only `predict` adds it.
        self.offset = offset
        self._sparse = sparse_rows
        edges = np.cumsum([0, *(block.width for block in blocks)])
        self.width = int(edges[-1])
        self.spans = [slice(int(a), int(b)) for a, b in itertools.pairwise(edges)]
        placed = list(zip(self.blocks, self.spans, strict=True))
        limit = max(_WIDE, _SMALL_CELLS // max(rows, _SMALL_CELLS // 100))
        self._wide = [(block, span) for block, span in placed if block.width > limit]
        self._narrow = [block for block in blocks if block.width <= limit]
        self._narrow_columns = np.flatnonzero(np.repeat(np.diff(edges) <= limit, np.diff(edges)))

    def take(self, rows: np.ndarray | slice) -> "Design":
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else len(np.arange(self.rows)[rows])
        offset = None if self.offset is None else self.offset[rows]
        return Design([block.take(rows) for block in self.blocks], count, offset)

    def select(self, kept: Sequence[bool]) -> "Design":
        return Design([block for block, keep in zip(self.blocks, kept, strict=True) if keep], self.rows)

    def prepared(self) -> "Design":
        """The same design, made ready for the hundreds of products that a fit takes."""
        return Design(self.blocks, self.rows, self.offset, _sparse_rows(self) if self.rows >= _LONG else None)

    def dense(self) -> np.ndarray:
        """The whole matrix, for designs known to be small."""
        return np.hstack([np.empty((self.rows, 0)), *(block.dense() for block in self.blocks)])

    def dot(self, coefficients: np.ndarray) -> np.ndarray:
        """X b, for b of shape (width,) or (width, draws)."""
        if self._sparse is not None and coefficients.ndim == 1:
            return self._sparse.dot(coefficients)
        if self._kept is not None:
            total, rest = self._kept @ coefficients[self._narrow_columns], self._wide
        else:
            total, rest = np.zeros((self.rows, *coefficients.shape[1:])), [*zip(self.blocks, self.spans, strict=True)]
        for block, span in rest:
            total += block.dot(coefficients[span])
        return total

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictor, X b plus the offset, for b of shape (width,) or (width, draws)."""
        total = self.dot(coefficients)
        return total if self.offset is None else (total.T + self.offset).T

    def sums(self, values: np.ndarray) -> np.ndarray:
        """X' values."""
        if self._sparse is not None:
            return self._sparse.sums(values)
        if self._kept is None:
            return np.concatenate([np.empty(0), *(block.sums(values) for block in self.blocks)])
        found = np.empty(self.width)
        found[self._narrow_columns] = values @ self._kept
        for block, span in self._wide:
            found[span] = block.sums(values)
        return found

    @cached_property
    def _kept(self) -> np.ndarray | None:
        return self._gather(slice(None)) if self.rows * len(self._narrow_columns) <= _KEPT_CELLS else None

    def _gather(self, rows: slice) -> np.ndarray:
        parts = [block.take(rows).dense() for block in self._narrow]
        return np.hstack(parts) if parts else np.empty((len(range(self.rows)[rows]), 0))

    def _narrow_rows(self, rows: slice) -> np.ndarray:
        return self._gather(rows) if self._kept is None else self._kept[rows]

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, min(start + _CHUNK, self.rows)) for start in range(0, self.rows, _CHUNK))

    def _wide_by_narrow(self, weights: np.ndarray, rows: slice, narrow: np.ndarray) -> Iterator:
        for block, span in self._wide:
            part, width = block.take(rows), narrow.shape[1]
            values = weights[rows] if part.scale is None else weights[rows] * part.scale
            pointers = np.arange(len(values) + 1)
            spread = sparse.csc_array((values, part.index, pointers), shape=(block.levels, len(values)))
            yield span, block.collect(spread @ narrow if width else np.empty((block.levels, 0)))

    def cross(self, other: "Design", weights: np.ndarray) -> np.ndarray:
        """X' diag(weights) Z. Narrow blocks go through BLAS, a chunk of rows at a time; wide ones are tabulated."""
        if self._sparse is not None and other._sparse is not None:
            return self._sparse.cross(other._sparse, weights)
        if not (self._wide or other._wide or self.rows > _CHUNK or self._kept is None or other._kept is None):
            return _weighted_product(self._kept, weights, other._kept)
        result = np.zeros((self.width, other.width))
        mine, theirs = self._narrow_columns, other._narrow_columns
        for rows in self._chunks():
            left = self._narrow_rows(rows)
            right = left if other is self else other._narrow_rows(rows)
            result[mine[:, None], theirs] += _weighted_product(left, weights[rows], right)
            for span, part in self._wide_by_narrow(weights, rows, right):
                result[span, theirs] += part
                if other is self:
                    result[mine, span] += part.T
            if other is not self:
                for span, part in other._wide_by_narrow(weights, rows, left):
                    result[mine, span] += part.T
        for a, span_a in self._wide:
            for b, span_b in other._wide:
                values = weights * (1.0 if a.scale is None else a.scale) * (1.0 if b.scale is None else b.scale)
                if a.levels * b.levels <= 10 * self.rows + 10_000:
                    table = np.bincount(a.index * b.levels + b.index, values, a.levels * b.levels).reshape(a.levels, -1)
                    result[span_a, span_b] = a.collect(b.collect(table.T).T)
                else:
                    pairs = sparse.csr_array((values, (a.index, b.index)), shape=(a.levels, b.levels))
                    half = pairs if b.table is None else pairs @ b.array
                    whole = half if a.table is None else (half.T @ a.array).T
                    result[span_a, span_b] = whole.toarray() if sparse.issparse(whole) else whole
        return result

    def row_products(self, other: "Design", matrix: np.ndarray) -> np.ndarray:
        """The diagonal of X M Z', which for a covariance M is each row's covariance of the two predictors."""
        if self._sparse is not None and other._sparse is not None:
            return self._sparse.row_products(other._sparse, matrix)
        found, mine, theirs = np.zeros(self.rows), self._narrow_columns, other._narrow_columns
        narrow = matrix[np.ix_(mine, theirs)]
        wide_left = [(block, block.at_levels(matrix[span][:, theirs])) for block, span in self._wide]
        wide_right = [(block, block.at_levels(matrix[:, span][mine].T)) for block, span in other._wide]
        for rows in self._chunks():
            left = self._narrow_rows(rows)
            right = left if other is self else other._narrow_rows(rows)
            found[rows] = np.einsum("ij,ij->i", left @ narrow, right)
            for tables, values in ((wide_left, right), (wide_right, left)):
                for block, table in tables:
                    products = np.einsum("ij,ij->i", table[block.index[rows]], values)
                    found[rows] += products if block.scale is None else products * block.scale[rows]
        for a, span_a in self._wide:
            for b, span_b in other._wide:
                products = b.at_levels(a.at_levels(matrix[span_a, span_b]).T)[b.index, a.index]
                found += products * (1.0 if a.scale is None else a.scale) * (1.0 if b.scale is None else b.scale)
        return found


def _joined(left: Block, right: Block, most: float) -> Block | None:
    """Two blocks as one, if no more than `most` combinations of their levels occur."""
    if left.scale is not None or right.scale is not None or max(left.levels, right.levels) > most:
        return None
    combined = left.index * right.levels + right.index
    occurs = np.bincount(combined) > 0
    if occurs.sum() > most:
        return None
    levels = np.divmod(np.flatnonzero(occurs), right.levels)
    table = np.hstack([replace(block, index=index).dense() for block, index in zip((left, right), levels, strict=True)])
    return Block((np.cumsum(occurs) - 1)[combined], table, table.shape[1])


def _sparse_rows(design: Design) -> "SparseRows | None":
    """None for a design that is mostly dense, or that has a wide block with very many levels, as a map's spline has."""
    from bayessel.algebra.sparse_rows import LookedUp, SparseRows

    most, looked_up, dense = min(design.rows**0.5, 200), list[tuple[Block, slice]](), list[tuple[Block, slice]]()
    for block, span in zip(design.blocks, design.spans, strict=True):
        last, before = looked_up[-1] if looked_up else (block, slice(-1))
        if block.levels > max(3 * most, 2 * block.width):
            dense.append((block, span))
        elif before.stop == span.start and (both := _joined(last, block, most)):
            looked_up[-1] = both, slice(before.start, span.stop)
        else:
            looked_up.append((block, span))
    columns = np.array([i for _, span in dense for i in range(span.start, span.stop)], dtype=np.intp)
    if not looked_up or len(columns) > _MOST_DENSE or len(columns) * design.rows > _KEPT_CELLS:
        return None
    tables, starts = [], np.cumsum([0, *(block.levels for block, _ in looked_up)]).tolist()
    places, scales = np.empty((design.rows, len(looked_up)), np.uint32), np.empty((design.rows, len(looked_up)))
    for k, (block, span) in enumerate(looked_up):
        tables.append(LookedUp(slice(starts[k], starts[k + 1]), span, block.array))
        places[:, k], scales[:, k] = starts[k] + block.index, 1.0 if block.scale is None else block.scale
    values = Design([block for block, _ in dense], design.rows).dense()
    return SparseRows(tables, places, scales, np.ascontiguousarray(values.T), columns, design.width)


def _weighted_product(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] < right.shape[1]:
        return (weights[:, None] * left).T @ right
    return left.T @ (weights[:, None] * right)


def distinct_rows(keys: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct combination of `keys`, in their sorted order, and every row's combination."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes = key if key.dtype.kind in "iu" else np.unique(key, return_inverse=True)[1]
        if combined.max() >= 2**62 // (int(codes.max()) + 1):
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * (int(codes.max()) + 1) + codes
    _, first, inverse = np.unique(combined, return_index=True, return_inverse=True)
    return first, inverse


def row_keys(design: Design) -> list[np.ndarray]:
    """Arrays that agree between two rows only if the design does."""
    keys = [key for block in design.blocks for key in (block.index, block.scale) if key is not None]
    keys += [] if design.offset is None else [np.unique(design.offset, return_inverse=True)[1]]
    return keys or [np.zeros(design.rows, dtype=np.intp)]


def as_slice(positions: np.ndarray) -> np.ndarray | slice:
    """Positions that run on by one as a slice, which picks them out without a copy."""
    is_run = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions
