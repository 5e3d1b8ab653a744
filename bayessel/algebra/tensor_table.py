"""The table of a tensor product that has a margin with many levels, such as a field by year. It is not stored."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator


class TensorTable(LinearOperator):
    """Row i is the product of the wide margin's `basis` at `level[i]` and the other margins' columns, `within[i]`.

    No basis means the identity. The product of the basis's column j with column k is the table's column
    `positions[k, j]`, so the term is one copy of the wide margin for each k.
    """

    def __init__(self, level: np.ndarray, basis: np.ndarray | None, within: np.ndarray, positions: np.ndarray) -> None:
        self.level, self.basis, self.within, self.positions = level, basis, within, positions
        copies = len(positions)
        self.levels = positions.shape[1] if basis is None else len(basis)
        places, starts = level[:, None] + self.levels * np.arange(copies), copies * np.arange(len(level) + 1)
        shape = len(level), copies * self.levels
        self._reads = sparse.csr_array((within.ravel(), places.ravel(), starts), shape=shape)
        super().__init__(float, (len(level), positions.size))

    def _matmat(self, coefficients: np.ndarray) -> np.ndarray:
        own = coefficients[self.positions]
        return self._reads @ (own if self.basis is None else self.basis @ own).reshape(-1, coefficients.shape[1])

    def _rmatmat(self, values: np.ndarray) -> np.ndarray:
        by_level = (self._reads.T @ values).reshape(len(self.positions), self.levels, -1)
        found = np.empty((self.shape[1], values.shape[1]))
        found[self.positions] = by_level if self.basis is None else self.basis.T @ by_level
        return found
