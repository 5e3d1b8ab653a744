"""The intrinsic conditional autoregression (ICAR), in which neighbouring areas are alike."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayessel.algebra.fields import FactorBasis, Field
from bayessel.algebra.sparse_lu import SparseLu
from bayessel.errors import InputError

#: Diagonalising a field costs the cube of the areas, so that is done for no more than this many.
MAX_AREAS = 5_000
#: On a larger map a BYM2 field is not diagonalised, which would take longer than all the rest of a fit.
_DIAGONALISED = 1_500
#: Up to this many areas, a solve for each is quicker than loading the compiled selected inverse.
_FEW_AREAS = 300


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
        root = self._unscaled_root
        if self.size <= _FEW_AREAS:
            variances = SparseLu(self._bordered(root), self.size).diagonal()
        else:
            variances = FactorBasis((root.T @ root).tocsr()).variances()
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
        return sparse.block_array([[root.T @ root, self.constraints.T], [self.constraints, None]], format="csc")

    @property
    def constraints(self) -> sparse.csr_array:
        """The mean of each group that is not an island."""
        return self.means[np.flatnonzero(self.sizes > 1)]

    @property
    def typical_variance(self) -> float:
        """Of a connected area, before scaling."""
        return 1.0 if self.island.all() else float(np.exp(np.log(self.scale[~self.island]).mean()))


def _small_structure(adjacency: sparse.csr_array) -> IcarStructure:
    if adjacency.shape[0] > MAX_AREAS:
        raise InputError(
            f"A field can span {MAX_AREAS} areas, and the map has {adjacency.shape[0]}. "
            "Merge some, or use bs='bym2', which has no such limit."
        )
    return IcarStructure(adjacency)


def scaled_field(adjacency: sparse.csr_array) -> np.ndarray:
    """Orthogonal columns B, shape (areas, rank), smoothest first, such that BB' is the scaled ICAR covariance."""
    structure = _small_structure(adjacency)
    values, vectors = np.linalg.eigh((structure.root.T @ structure.root).toarray())
    levels = int(np.sum(structure.sizes > 1))
    return vectors[:, levels:] / np.sqrt(values[levels:])


def bym2_basis(adjacency: sparse.csr_array) -> np.ndarray | FactorBasis:
    """`scaled_field`, or on a large map a basis with the same covariance that is not stored."""
    if adjacency.shape[0] <= _DIAGONALISED:
        return scaled_field(adjacency)
    root = IcarStructure(adjacency).root
    return FactorBasis((root.T @ root).tocsr())


def bym2_field(adjacency: sparse.csr_array, basis: np.ndarray | FactorBasis) -> Field:
    """The sparse form of a `bym2_basis`."""
    structure = IcarStructure(adjacency)
    precision = basis.precision if isinstance(basis, FactorBasis) else (structure.root.T @ structure.root).tocsr()
    return Field(basis, sparse.eye_array(structure.size, format="csr"), precision, structure.constraints)


def markov_field(adjacency: sparse.csr_array, basis: np.ndarray) -> Field:
    """The sparse form of a basis that turns `icar_precision` into a multiple of a sum of squares.

    The basis has a column for all but one area, so some weighted mean of the areas is zero in all its columns.
    """
    structure = IcarStructure(adjacency)
    differences, areas, groups = structure.differences(), structure.size, len(structure.sizes)
    extension, precision = sparse.eye_array(areas, format="csr"), differences.T @ differences
    if groups > 1:
        # The prior of the groups' levels is dense among the areas, but sparse among the levels and their mean.
        extension = sparse.vstack([extension, structure.means, sparse.csr_array([structure.means.mean(axis=0)])], "csr")
        contrasts = sparse.hstack([sparse.eye_array(groups), sparse.csr_array(-np.ones((groups, 1)))])
        precision = sparse.block_diag([precision, contrasts.T @ contrasts / structure.typical_variance])
    first = extension @ basis[:, 0]
    precision = sparse.csr_array(precision / (first @ (precision @ first)))
    # B B' Q takes that mean away from any values, so its first row shows the weights.
    weights = np.eye(1, areas)[0] - extension.T @ (precision @ (extension @ (basis @ basis[0])))
    spare = extension.shape[0] - areas
    definitions = sparse.hstack([extension[areas:], -sparse.eye_array(spare)])
    constraints = sparse.vstack([sparse.csr_array([np.pad(weights, (0, spare))]), definitions], "csr")
    return Field(basis, extension, precision, constraints)


def icar_precision(adjacency: sparse.csr_array) -> np.ndarray:
    """The ICAR precision, completed so that only the overall level is free.

    Differences between neighbours say nothing about the level of an island or a separate group.
    Those levels are exchangeable here, with the variance of a typical connected area.
    """
    structure = _small_structure(adjacency)
    differences = structure.differences()
    precision = (differences.T @ differences).toarray()
    if len(structure.sizes) == 1:
        return precision
    means = structure.means.toarray()
    contrasts = means - means.mean(axis=0)
    return precision + contrasts.T @ contrasts / structure.typical_variance


def reduced_field(precision: np.ndarray, counts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k smoothest patterns, shape (areas, k), and their penalty. An area without rows counts as one row."""
    counts = np.maximum(counts, 1)
    values, vectors = linalg.eigh(precision, np.diag(counts / counts.sum()), subset_by_index=(0, k - 1))
    values[0] = 0.0
    return vectors, np.diag(values)
