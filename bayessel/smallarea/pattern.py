"""Sparse matrices that share a pattern, and so share the work of ordering it for factorisation."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph

from bayessel.algebra.sparse_lu import SparseLu

#: The widest bands at which LAPACK's Cholesky and LU factorisations still beat a general sparse one.
_WIDEST_CHOLESKY = 500
_WIDEST_LU = 130


class Pattern:
    """Sparse matrices laid on one pattern with a full diagonal, so that a sum of them and a diagonal costs one pass.

    A matrix on the pattern is the vector of its values at `rows` and `columns`.
    """

    def __init__(self, *parts: sparse.sparray) -> None:
        self.size = parts[0].shape[0]
        given = [sparse.coo_array(part) for part in parts]
        keys = [part.col.astype(np.int64) * self.size + part.row for part in given]
        keys.append(np.arange(self.size) * (self.size + 1))
        distinct, slots = np.unique(np.concatenate(keys), return_inverse=True)
        *slots_of_parts, self.diagonal = np.split(slots, np.cumsum([len(key) for key in keys[:-1]]))
        self.columns, self.rows = np.divmod(distinct, self.size)
        self._starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        self._parts = np.array(
            [np.bincount(at, part.data, len(distinct)) for at, part in zip(slots_of_parts, given, strict=True)], float
        )

    def values(self, factors: list[float], diagonal: np.ndarray | float) -> np.ndarray:
        """The sum of each part times its factor, plus a diagonal. An array may cover just the first rows."""
        values = np.asarray(factors) @ self._parts
        values[self.diagonal[: len(diagonal)] if isinstance(diagonal, np.ndarray) else self.diagonal] += diagonal
        return values

    def matrix(self, values: np.ndarray) -> sparse.csc_array:
        return sparse.csc_array((values, self.rows, self._starts), (self.size, self.size))

    def factor(self, values: np.ndarray) -> "BandCholesky | SparseLu":
        """The inverse of a symmetric positive definite matrix, as a function, with the matrix's `logdet`."""
        if self._band.width <= _WIDEST_CHOLESKY:
            try:
                return BandCholesky(self._band, values)
            except linalg.LinAlgError:
                # Rounding can cost a nearly singular matrix its definiteness, which LU does not need.
                pass
        return SparseLu(self.matrix(values), self.size)

    def logdet(self, values: np.ndarray) -> float:
        """The logarithm of the absolute determinant of a matrix that need not be symmetric."""
        if self._band.width <= _WIDEST_LU:
            width = self._band.width
            factor, _, singular = lapack.dgbtrf(self._band.whole(values), width, width, overwrite_ab=True)
            if singular:
                raise linalg.LinAlgError("The matrix is singular.")
            return float(np.log(np.abs(factor[2 * width])).sum())
        return SparseLu(self.matrix(values), self.size).logdet

    @cached_property
    def _band(self) -> "Band":
        return Band(self)


class Band:
    """An order of the rows that keeps a pattern within `width` of the diagonal, and LAPACK's storage for it."""

    def __init__(self, pattern: Pattern) -> None:
        self.order = _narrow_order(pattern)
        self.rank = np.argsort(self.order)
        self._columns = self.rank[pattern.columns]
        self._below = self.rank[pattern.rows] - self._columns
        self.width = int(np.abs(self._below).max())
        self._lower = np.flatnonzero(self._below >= 0)
        self._lower_slots = (self._columns * (self.width + 1) + self._below)[self._lower]

    def lower(self, values: np.ndarray) -> np.ndarray:
        """The lower triangle, a row a diagonal."""
        stored = np.zeros((len(self.order), self.width + 1))
        stored.ravel()[self._lower_slots] = values[self._lower]
        return stored.T

    def whole(self, values: np.ndarray) -> np.ndarray:
        """Both triangles, a row a diagonal, under the spare rows that pivoting fills."""
        stored = np.zeros((len(self.order), 3 * self.width + 1))
        stored[self._columns, 2 * self.width + self._below] = values
        return stored.T


def _narrow_order(pattern: Pattern) -> np.ndarray:
    """The narrowest of a few breadth-first sweeps (Cuthill and McKee 1969), each from where the last one ended."""
    size, graph = pattern.size, pattern.matrix(np.ones(len(pattern.rows)))
    if size <= 64:
        return np.arange(size)
    graph = sparse.csr_array(graph + graph.T)
    component = csgraph.connected_components(graph, directed=False)[1]
    orders = [np.arange(size), csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]]
    for _ in range(3):
        backwards = orders[-1][::-1]
        ends = backwards[np.unique(component[backwards], return_index=True)[1]]
        # One more node, linked to an end of every component, lets one search cover them all.
        indices = np.append(graph.indices, ends)
        joined = sparse.csr_array(
            (np.ones(len(indices)), indices, np.append(graph.indptr, len(indices))), (size + 1, size + 1)
        )
        found = csgraph.breadth_first_order(joined, size, return_predecessors=False)[1:]
        orders.append(found[np.argsort(component[found], kind="stable")])

    def width(order: np.ndarray) -> int:
        rank = np.argsort(order)
        return int(np.abs(rank[pattern.rows] - rank[pattern.columns]).max())

    return min(orders, key=width)


class BandCholesky:
    """A banded Cholesky factor. Calling it solves for each column of an array."""

    def __init__(self, band: Band, values: np.ndarray) -> None:
        self._band = band
        self._factor, failed = lapack.dpbtrf(band.lower(values), lower=True, overwrite_ab=True)
        if failed:
            raise linalg.LinAlgError("The matrix is not positive definite.")
        self.logdet = float(2 * np.log(self._factor[0]).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        ordered = values[self._band.order]
        if self._suits_blocks(values):
            return self._solve_by_blocks(np.ascontiguousarray(ordered, float))[self._band.rank]
        return lapack.dpbtrs(self._factor, ordered, lower=True)[0][self._band.rank]

    def products(self, values: np.ndarray) -> np.ndarray:
        """values' A^-1 values, where A is the matrix. It takes one triangular solve, not two."""
        if self._suits_blocks(values):
            return values.T @ self(values)
        half = lapack.dtbtrs(self._factor, values[self._band.order], uplo="L")[0]
        return half.T @ half

    def _suits_blocks(self, values: np.ndarray) -> bool:
        # LAPACK reads the whole factor again for each column, so many columns are better solved a block at a time.
        return values.shape[1] > 12 and self._band.width > 8

    def _solve_by_blocks(self, values: np.ndarray) -> np.ndarray:
        """Cut into square blocks as wide as the band, the factor has triangles on its diagonal and just below it."""
        size, width, step = len(values), self._band.width, self._factor.itemsize
        # Within the band this view is the factor as a square matrix. Outside, it repeats other entries.
        square = np.lib.stride_tricks.as_strided(self._factor, (size, size), (step, step * width), writeable=False)
        spans = [slice(start, start + width) for start in range(0, size, width)]
        links = [np.triu(square[after, before]) for before, after in pairwise(spans)]
        for i, span in enumerate(spans):
            if i:
                values[span] -= links[i - 1] @ values[spans[i - 1]]
            values[span] = blas.dtrsm(1.0, square[span, span], values[span].T, side=1, lower=1, trans_a=1).T
        for i, span in reversed(list(enumerate(spans))):
            if i < len(links):
                values[span] -= links[i].T @ values[spans[i + 1]]
            values[span] = blas.dtrsm(1.0, square[span, span], values[span].T, side=1, lower=1).T
        return values
