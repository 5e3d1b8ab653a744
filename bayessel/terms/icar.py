"""The intrinsic conditional autoregression (ICAR), in which neighbouring areas are alike."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayessel.algebra.sparse_lu import SparseLu
from bayessel.errors import InputError

#: Fields are diagonalised with dense algebra, which costs the cube of the areas.
MAX_AREAS = 5_000


class IcarStructure:
    """An ICAR field that sums to zero over each connected group of areas, from a 0/1 adjacency matrix.

    Within each group it is scaled to variances with a geometric mean of one (Sorbye and Rue 2014). An island is
    standard normal (Freni-Sterrantino and others 2018).
    """

    def __init__(self, adjacency: sparse.csr_array) -> None:
        self.size: int = adjacency.shape[0]
        #: Each area's connected group, and the number of areas in each group.
        self.group: np.ndarray = connected_components(adjacency, directed=False)[1]
        self.sizes = np.bincount(self.group)
        self.island: np.ndarray = self.sizes[self.group] == 1
        #: The two ends of each link, shape (2, links).
        self.pairs = np.array(sparse.triu(adjacency).nonzero())
        #: The matrix that takes the mean over each group, shape (groups, areas).
        self.means = sparse.csr_array((1 / self.sizes[self.group], (self.group, np.arange(self.size))))

    def differences(self) -> sparse.csr_array:
        """A row for each pair of neighbours. Its transpose times itself is the graph's Laplacian."""
        each = sparse.eye_array(self.size, format="csr")
        return each[self.pairs[0]] - each[self.pairs[1]]

    @cached_property
    def scale(self) -> np.ndarray:
        """What each area's part of the Laplacian is multiplied by: its group's typical variance before scaling."""
        variances = SparseLu(self._bordered(self._unscaled_root), self.size).diagonal()
        return np.exp(self.means @ np.log(variances))[self.group]

    @cached_property
    def _unscaled_root(self) -> sparse.csr_array:
        islands = sparse.eye_array(self.size, format="csr")[np.flatnonzero(self.island)]
        return sparse.vstack([self.differences(), islands], "csr")

    @cached_property
    def root(self) -> sparse.csr_array:
        """B such that B'B is the scaled precision: a row for each pair of neighbours and each island."""
        return self._unscaled_root @ sparse.diags_array(np.sqrt(self.scale), format="csr")

    @cached_property
    def constrained_precision(self) -> sparse.csc_array:
        """The scaled precision, bordered by a row and a column for each group's sum-to-zero constraint."""
        return self._bordered(self.root)

    def _bordered(self, root: sparse.csr_array) -> sparse.csc_array:
        constraints = self.means[np.flatnonzero(self.sizes > 1)]
        return sparse.block_array([[root.T @ root, constraints.T], [constraints, None]], format="csc")


def _small_structure(adjacency: sparse.csr_array) -> IcarStructure:
    if adjacency.shape[0] > MAX_AREAS:
        raise InputError(f"A field can span {MAX_AREAS} areas, and the map has {adjacency.shape[0]}. Merge some.")
    return IcarStructure(adjacency)


def scaled_field(adjacency: sparse.csr_array) -> np.ndarray:
    """Orthogonal columns B, shape (areas, rank), smoothest first, such that BB' is the scaled ICAR covariance."""
    structure = _small_structure(adjacency)
    values, vectors = np.linalg.eigh((structure.root.T @ structure.root).toarray())
    levels = int(np.sum(structure.sizes > 1))
    return vectors[:, levels:] / np.sqrt(values[levels:])


def icar_precision(adjacency: sparse.csr_array) -> np.ndarray:
    """The ICAR precision, completed so that only the overall level is free.

    Differences between neighbours say nothing about the level of an island or a separate group.
    Those levels are exchangeable here, with the variance of a typical connected area.
    """
    structure = _small_structure(adjacency)
    differences, connected = structure.differences(), ~structure.island
    precision = (differences.T @ differences).toarray()
    if len(structure.sizes) == 1:
        return precision
    typical = np.exp(np.log(structure.scale[connected]).mean()) if connected.any() else 1.0
    means = structure.means.toarray()
    contrasts = means - means.mean(axis=0)
    return precision + contrasts.T @ contrasts / typical


def reduced_field(precision: np.ndarray, counts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k smoothest patterns, shape (areas, k), and their penalty. An area without rows counts as one row."""
    counts = np.maximum(counts, 1)
    values, vectors = linalg.eigh(precision, np.diag(counts / counts.sum()), subset_by_index=(0, k - 1))
    values[0] = 0.0
    return vectors, np.diag(values)
