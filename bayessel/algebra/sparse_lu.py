"""Solving with a sparse precision matrix, under linear constraints if it has any."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_BLOCK = 24


class SparseLu:
    """A sparse LU factorisation. Rows past `size` hold constraints, whose right-hand side is zero."""

    def __init__(self, matrix: sparse.csc_array, size: int, *, pivot: bool = True) -> None:
        threshold = 0.05 if pivot else 0.0
        self._lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=threshold, relax=1, options={"SymmetricMode": True})
        self._size = size
        self.logdet = float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if extra := self._lu.shape[0] - self._size:
            values = np.vstack([values, np.zeros((extra, values.shape[1]))])
        return self._lu.solve(values)[: self._size]

    def products(self, values: np.ndarray) -> np.ndarray:
        """values' A^-1 values, where A is the matrix."""
        return values.T @ self(values)

    def elimination(self) -> tuple[np.ndarray, sparse.csc_array]:
        """The order in which the columns were eliminated, and the lower triangular factor in that order."""
        return np.argsort(self._lu.perm_c), self._lu.L

    def diagonal(self) -> np.ndarray:
        return np.concatenate([np.diagonal(self(unit)[span]).copy() for span, unit in unit_columns(self._size)])


def unit_columns(size: int) -> Iterator[tuple[slice, np.ndarray]]:
    """The identity, a few columns at a time."""
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        yield slice(start, stop), np.eye(size, stop - start, -start, order="F")
