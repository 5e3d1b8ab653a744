"""A field over a map, as the link between its independent coefficients and its sparse precision."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from bayessel.algebra.sparse_cholesky import Elimination, minimum_degree_order
from bayessel.algebra.sparse_lu import SparseLu


def floating_groups(precision: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each node's connected group, and the first node of every group whose level the precision leaves free."""
    group = connected_components(precision, directed=False)[1]
    held = np.bincount(group, np.abs(precision.sum(axis=1))) > 1e-9 * np.bincount(group, precision.diagonal())
    return group, np.unique(group, return_index=True)[1][~held]


class FactorBasis(LinearOperator):
    """B, such that B B' is the covariance of an ICAR field that sums to zero in each connected group. It is not stored.

    With one area of each group held at zero, the precision of the rest is L L'. B is L'^-1, less each group's mean.
    `order` is that of the elimination, which sets what each column means.
    """

    def __init__(self, precision: sparse.csr_array, order: np.ndarray | None = None) -> None:
        group, held = floating_groups(precision)
        areas = np.arange(precision.shape[0])
        self._free = np.delete(areas, held)
        lower = sparse.tril(precision[self._free][:, self._free], format="coo")
        self.precision = precision
        self.order = minimum_degree_order(len(self._free), lower.row, lower.col) if order is None else order
        self._diagonal = np.flatnonzero(lower.row == lower.col)
        factor = Elimination(lower.row, lower.col, self.order).factor(lower.data)
        if factor is None:
            raise ValueError("The field's precision is not positive definite.")
        self._factor = factor
        self._members = sparse.csr_array((np.ones(len(areas)), (group, areas)))[group[held]]
        #: Takes the mean of each group that sums to zero.
        self.means = sparse.diags_array(1 / np.bincount(group)[group[held]]) @ self._members
        super().__init__(float, (len(areas), len(self._free)))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - self._members.T @ (self.means @ values)

    def _matmat(self, coefficients: np.ndarray) -> np.ndarray:
        values = np.zeros((self.shape[0], coefficients.shape[1]))
        values[self._free] = self._factor.backward(np.array(coefficients, float, order="C"))
        return self._centred(values)

    def _rmatmat(self, values: np.ndarray) -> np.ndarray:
        return self._factor.forward(np.ascontiguousarray(self._centred(values)[self._free]))

    def variances(self) -> np.ndarray:
        """The diagonal of B B'."""
        uncentred, with_mean = np.zeros((2, self.shape[0]))
        uncentred[self._free] = self._factor.selected_inverse()[self._diagonal]
        # The groups are independent, so one solve gives every area's covariance with its own group's mean.
        shares = self.means.sum(axis=0)[self._free, None]
        with_mean[self._free] = self._factor.backward(self._factor.forward(shares))[:, 0]
        return uncentred - with_mean - self._centred(with_mean)


@dataclass(frozen=True, eq=False)
class Field:
    """Nodes u = E B z, where the coefficients z are independent, B is the `basis` and E the `extension`.

    The nodes are the areas, then any combinations of them that the precision Q needs in order to be sparse. They range
    over all values that meet the `constraints`, and z'z = u'Qu. So z = B'E'Qu, and no dense matrix is ever inverted.
    """

    basis: np.ndarray | FactorBasis
    extension: sparse.csr_array
    precision: sparse.csr_array
    constraints: sparse.csr_array

    @property
    def size(self) -> int:
        return self.precision.shape[0]

    def at_nodes(self, coefficients: np.ndarray) -> np.ndarray:
        values = self.basis @ coefficients
        return values if len(values) == self.size else self.extension @ values

    def collect(self, by_node: np.ndarray) -> np.ndarray:
        """The transpose of `at_nodes`."""
        return self.basis.T @ (by_node if self.basis.shape[0] == self.size else self.extension.T @ by_node)

    @cached_property
    def anchors(self) -> np.ndarray:
        """Nodes that, if held, leave the precision positive definite without the constraints."""
        return np.union1d(floating_groups(self.precision)[1], np.arange(self.basis.shape[0], self.size))

    @cached_property
    def log_determinant(self) -> float:
        """Of the precision, bordered by the constraints."""
        return bordered_log_determinant(self.precision, self.constraints)

    @cached_property
    def _squares(self) -> np.ndarray:
        assert isinstance(self.basis, np.ndarray)
        return self.basis**2

    def own_information(self, by_node: np.ndarray) -> np.ndarray:
        """The diagonal of B' diag(by_node) B. A basis that is not stored gives one typical value for all columns."""
        areas, width = self.basis.shape
        if isinstance(self.basis, np.ndarray):
            return by_node[:areas] @ self._squares
        return np.full(width, by_node.mean() * np.exp(-self.log_determinant / width))


def bordered_log_determinant(precision: sparse.csr_array, constraints: sparse.csr_array) -> float:
    """Apart from a constant that the constraints set, this is the log determinant among the values that meet them."""
    bordered = sparse.block_array([[precision, constraints.T], [constraints, None]], format="csc")
    return SparseLu(bordered, precision.shape[0]).logdet
