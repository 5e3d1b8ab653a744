"""The Cholesky factor of a sparse matrix, its solves, and the inverse's entries on the matrix's own pattern.

The factor is stored by columns, each from its diagonal down. Neighbouring columns with the same rows below them form a
supernode, within which the loops run over dense runs of memory (Davis 2006). The last columns are nearly full on any
map, and wholly so for crossed terms, so LAPACK takes those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spilu

from bayessel.compiling import disk_cached
from bayessel.errors import InputError

#: The last columns are taken as full while this share of their entries are.
_NEARLY_FULL = 0.7
#: A factor of this many entries takes half a gigabyte, as its row numbers and the inverse do too.
_MOST_ENTRIES = 60_000_000


def minimum_degree_order(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An order of elimination that keeps the factor sparse, for a symmetric matrix with these entries."""
    if (rows == columns).all():
        return np.arange(size)
    pattern = sparse.csc_array((np.where(rows == columns, 1.0, 1e-9), (rows, columns)), shape=(size, size))
    # SciPy offers the ordering only with a factorisation. An incomplete one that drops everything costs nothing more.
    found = spilu(pattern, 0.5, 1, "basic", "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return np.argsort(found.perm_c)


class Elimination:
    """The plan of a factorisation, for any symmetric matrix that has entries at `rows` and `columns`.

    Each entry is given once, on either side of the diagonal, and the diagonal is among them.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        size = len(order)
        if not np.array_equal(np.sort(order), np.arange(size)):
            raise ValueError("The order of elimination is not a permutation.")
        self.order, place = order.astype(np.int64), np.argsort(order)
        later, earlier = np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])
        lower = sparse.csr_array((np.ones(len(rows)), (later, earlier)), shape=(size, size))
        by_row = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        counts, full = np.zeros(size, np.int64), np.arange(size, 0, -1)
        _follow_rows(*by_row, counts, np.empty(0, np.int64), 0)
        #: The first of the columns that are taken as full.
        self.tail = int(np.argmax(np.cumsum(counts[::-1])[::-1] >= _NEARLY_FULL * full * (full + 1) / 2))
        counts[self.tail :] = full[self.tail :]
        if counts.sum() > _MOST_ENTRIES:
            raise InputError(
                f"The {size:,} effects of the fields and ridge terms cross each other too much to be fitted together. "
                "Remove one of the terms with most levels, or merge its levels."
            )
        self.starts = np.append(0, np.cumsum(counts))
        self.below = np.empty(self.starts[-1], np.int64)
        _follow_rows(*by_row, self.starts[:-1].copy(), self.below, self.tail)
        self.below[self.starts[self.tail] :] = self.tail + np.triu_indices(size - self.tail)[1]
        keys = np.repeat(np.arange(size), counts) * size + self.below
        #: Where each of the matrix's entries is stored.
        self.places = np.searchsorted(keys, earlier * size + later)
        inner = np.arange(max(self.tail - 1, 0))
        joined = (counts[inner] == counts[inner + 1] + 1) & (self.below[self.starts[inner] + 1] == inner + 1)
        firsts = np.unique(np.r_[0, inner[~joined] + 1, self.tail])
        supernode = np.searchsorted(firsts, np.arange(size), side="right").astype(np.int64)
        self.structure = self.starts, self.below, firsts.astype(np.int64), supernode
        self.longest = int(counts[: self.tail].max(initial=1))

    @cached_property
    def own_rows(self) -> np.ndarray:
        """`below`, in the matrix's own numbering."""
        return self.order[self.below].astype(np.uint32)

    def factor(self, entries: np.ndarray) -> "SparseCholesky | None":
        """Of the matrix with these entries, or None if it is not positive definite."""
        values = np.zeros(len(self.below))
        values[self.places] = entries
        scratch = np.empty(self.longest), np.empty(self.longest, np.int64)
        if not _eliminate(*self.structure, values, *scratch):
            return None
        tail = values[self.starts[self.tail] :]
        root, failed = lapack.dpotrf(self.unpacked(tail), lower=True, overwrite_a=True)
        if failed or not np.isfinite(root[-1, -1]):
            return None
        tail[:] = lapack.dtrttp(root, uplo="L")[0]
        return SparseCholesky(self, values)

    def unpacked(self, tail: np.ndarray) -> np.ndarray:
        return lapack.dtpttr(len(self.order) - self.tail, tail, uplo="L")[0]


@dataclass(frozen=True, eq=False)
class SparseCholesky:
    """L, such that L L' is the matrix. Rows are in the matrix's own order, in which L is triangular once permuted."""

    plan: Elimination
    values: np.ndarray

    @property
    def log_determinant(self) -> float:
        """Of the matrix."""
        return float(2 * np.log(self.values[self.plan.starts[:-1]]).sum())

    def forward(self, right: np.ndarray) -> np.ndarray:
        """Overwrites contiguous columns with L^-1 times them."""
        _forward(self.plan.starts, self.plan.own_rows, self.values, right)
        return right

    def backward(self, right: np.ndarray) -> np.ndarray:
        """Overwrites contiguous columns with L'^-1 times them."""
        _backward(self.plan.starts, self.plan.own_rows, self.values, right)
        return right

    def selected_inverse(self) -> np.ndarray:
        """The inverse at each of the matrix's own entries (Takahashi, Fagan and Chen 1973)."""
        plan, inverse = self.plan, np.empty(len(self.values))
        tail = slice(plan.starts[plan.tail], None)
        whole = lapack.dpotri(plan.unpacked(self.values[tail]), lower=True, overwrite_c=True)[0]
        inverse[tail] = lapack.dtrttp(whole, uplo="L")[0]
        _invert(*plan.structure, self.values, inverse, np.empty((plan.longest,) * 2), np.empty(plan.longest, np.int64))
        return inverse[plan.places]


_compiled = disk_cached(fastmath={"contract", "reassoc"}, nogil=True, error_model="numpy")


@_compiled
def _follow_rows(starts: np.ndarray, columns: np.ndarray, ends: np.ndarray, below: np.ndarray, written: int) -> None:
    """Row i of the factor has an entry wherever the elimination tree leads from those of the matrix's row i.

    Each moves its column's entry of `ends` on by one, and is noted in `below` if it is in the first `written` columns.
    """
    parent, last_row = ends.copy(), ends.copy()
    for i in range(len(ends)):
        parent[i] = last_row[i] = -1
        for entry in range(starts[i + 1] - 1, starts[i] - 1, -1):
            j = columns[entry]
            while last_row[j] != i:
                last_row[j] = i
                if j < written:
                    below[ends[j]] = i
                ends[j] += 1
                if j < i and parent[j] < 0:
                    parent[j] = i
                j = parent[j] if j < i else i


@_compiled
def _locate(wanted: np.ndarray, rows: np.ndarray, from_end: np.ndarray) -> None:
    """How far from the end of a column's `rows` each wanted one is. That holds for every column of a supernode."""
    low = 0
    for i in range(len(wanted)):
        high = low if rows[low] == wanted[i] else len(rows) - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < wanted[i] else (low, middle)
        from_end[i] = len(rows) - low
        low += 1


@_compiled
def _eliminate(
    starts: np.ndarray,
    below: np.ndarray,
    firsts: np.ndarray,
    supernode: np.ndarray,
    values: np.ndarray,
    update: np.ndarray,
    from_end: np.ndarray,
) -> bool:
    """Factor each supernode before the tail, and take its outer product from the later columns."""
    for s in range(len(firsts) - 1):
        first, stop = firsts[s], firsts[s + 1]
        for j in range(first, stop):
            column = values[starts[j] : starts[j + 1]]
            for k in range(first, j):
                source = values[starts[k] + j - k : starts[k + 1]]
                multiple = source[0]
                for i in range(len(column)):
                    column[i] -= multiple * source[i]
            if not column[0] > 0:
                return False
            multiple = 1 / np.sqrt(column[0])
            for i in range(len(column)):
                column[i] *= multiple
        rows = below[starts[stop - 1] + 1 : starts[stop]]
        for a in range(len(rows)):
            j, count = rows[a], len(rows) - a
            for i in range(count):
                update[i] = 0.0
            for k in range(first, stop):
                source = values[starts[k + 1] - count : starts[k + 1]]
                multiple = source[0]
                for i in range(count):
                    update[i] += multiple * source[i]
            if a == 0 or supernode[j] != supernode[rows[a - 1]]:
                _locate(rows[a:], below[starts[j] : starts[j + 1]], from_end[a:])
            end, places = starts[j + 1], from_end[a:]
            for i in range(count):
                values[np.uint64(end - places[i])] -= update[i]
    return True


@_compiled
def _invert(
    starts: np.ndarray,
    below: np.ndarray,
    firsts: np.ndarray,
    supernode: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    known: np.ndarray,
    from_end: np.ndarray,
) -> None:
    """From the tail backwards. A column of the inverse needs only its entries among that column's own rows."""
    for s in range(len(firsts) - 2, -1, -1):
        first, stop = firsts[s], firsts[s + 1]
        rows, width = below[starts[stop - 1] + 1 : starts[stop]], stop - first
        for a in range(len(rows)):
            j = rows[a]
            if a == 0 or supernode[j] != supernode[rows[a - 1]]:
                _locate(rows[a:], below[starts[j] : starts[j + 1]], from_end[a:])
            for b in range(a, len(rows)):
                known[width + a, width + b] = known[width + b, width + a] = inverse[starts[j + 1] - from_end[b]]
        for own in range(width - 1, -1, -1):
            start = starts[first + own]
            pivot, column = values[start], values[start + 1 : starts[first + own + 1]]
            diagonal = 1 / pivot
            for a in range(len(column)):
                row, total = known[own + 1 + a, own + 1 :], 0.0
                for i in range(len(column)):
                    total += row[i] * column[i]
                total /= -pivot
                inverse[start + 1 + a] = known[own, own + 1 + a] = known[own + 1 + a, own] = total
                diagonal -= total * column[a]
            inverse[start] = known[own, own] = diagonal / pivot


@_compiled
def _forward(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, right: np.ndarray) -> None:
    count = right.shape[1]
    for j in range(len(starts) - 1):
        start, stop = np.uint64(starts[j]), np.uint64(starts[j + 1])
        own, scale = right[rows[start]], 1 / values[start]
        for k in range(count):
            own[k] *= scale
        if count == 1:
            solved = own[0]
            for entry in range(start + np.uint64(1), stop):
                right[rows[entry], 0] -= values[entry] * solved
            continue
        for entry in range(start + np.uint64(1), stop):
            other, multiple = right[rows[entry]], values[entry]
            for k in range(count):
                other[k] -= multiple * own[k]


@_compiled
def _backward(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, right: np.ndarray) -> None:
    count = right.shape[1]
    for j in range(len(starts) - 2, -1, -1):
        start, stop = np.uint64(starts[j]), np.uint64(starts[j + 1])
        own, scale = right[rows[start]], 1 / values[start]
        if count == 1:
            total = own[0]
            for entry in range(start + np.uint64(1), stop):
                total -= values[entry] * right[rows[entry], 0]
            own[0] = total * scale
            continue
        for entry in range(start + np.uint64(1), stop):
            other, multiple = right[rows[entry]], values[entry]
            for k in range(count):
                own[k] -= multiple * other[k]
        for k in range(count):
            own[k] *= scale


@_compiled
def add_products(left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums` the entries of left right' at these rows and columns."""
    for entry in range(len(sums)):
        a, b, total = left[rows[entry]], right[columns[entry]], 0.0
        for k in range(len(a)):
            total += a[k] * b[k]
        sums[entry] += total
