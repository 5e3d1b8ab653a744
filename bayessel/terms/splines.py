"""Spline bases and their penalties (Wood 2017, Generalized Additive Models, chapter 5).

A smoothing parameter only means the same as mgcv's if the basis is scaled the same way, so the
conventions here were checked against its output.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline, CubicSpline
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist
from scipy.special import xlogy

#: A thin plate uses every distinct value up to this many, and above it an evenly spread subset.
MAX_KNOTS = 2000
_SUBSET_KNOTS = {1: 500, 2: 1000}


@dataclass(frozen=True, eq=False)
class Spline:
    """Basis functions, each a column of `weights` over the elementary functions of `kind`.

    `natural`: natural cubic splines, by their values at the knots. `b`: cubic B-splines.
    `plate`: radial functions about the knots, then 1, x and z, all measured from `origin`.
    """

    kind: str
    knots: np.ndarray
    weights: np.ndarray
    origin: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The basis at points of shape (n, variables). Curves continue as straight lines past their ends."""
        if self.kind == "plate":
            chunks = np.array_split(points - self.origin, len(points) // 2000 + 1)
            return np.vstack([np.c_[_radial(x, self.knots), np.ones(len(x)), x] @ self.weights for x in chunks])
        if self.kind == "natural":
            curve, ends = CubicSpline(self.knots, self.weights, bc_type="natural"), self.knots[[0, -1]]
        else:
            curve, ends = BSpline(self.knots, self.weights, 3), self.knots[[3, -4]]
        inside = np.clip(points[:, 0], *ends)
        return curve(inside) + (points - inside[:, None]) * curve(inside, 1)

    def combined(self, matrix: np.ndarray) -> "Spline":
        """The basis whose columns are these combinations of this one's."""
        return replace(self, weights=self.weights @ matrix)


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squared = cdist(points, knots, "sqeuclidean")
    return squared * np.sqrt(squared) / 12 if knots.shape[1] == 1 else xlogy(squared, squared) / (16 * np.pi)


def _leading_eigenpairs(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k of largest magnitude, in descending order of value."""
    if len(matrix) < max(200, 4 * k):
        values, vectors = linalg.eigh(matrix)
    else:
        values, vectors = eigsh(matrix, k, v0=np.random.default_rng(0).normal(size=len(matrix)))
    keep = np.argsort(-np.abs(values))[:k]
    keep = keep[np.argsort(-values[keep])]
    return values[keep], vectors[:, keep]


def _orthogonal_to(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the null space, by Householder reflections from the last column backwards.

    With evenly spaced values a pivot is exactly zero. mgcv then lets rounding choose its sign, so that its smoothing
    parameters have one of two scales. Here zero counts as positive, so that they have the same scale on every machine.
    """
    size = rows.shape[1]
    basis = np.eye(size)
    for i, row in enumerate(rows):
        normal = np.r_[(row @ basis)[: size - i], np.zeros(i)]
        length = np.linalg.norm(normal)
        normal[size - i - 1] += length if normal[size - i - 1] > -1e-7 * length else -length
        basis -= 2 * np.outer(basis @ normal, normal) / (normal @ normal)
    return basis[:, : size - len(rows)]


def thin_plate(points: np.ndarray, counts: np.ndarray, k: int) -> tuple[Spline, np.ndarray]:
    """Wood's (2003) thin plate regression spline on sorted distinct points, each seen `counts` times."""
    origin = np.average(points, axis=0, weights=counts)
    dimension = points.shape[1]
    chosen = points
    if len(points) > MAX_KNOTS:
        chosen = points[np.linspace(0, len(points) - 1, max(_SUBSET_KNOTS[dimension], 2 * k)).round().astype(int)]
    knots = chosen - origin
    radial = _radial(knots, knots)
    values, vectors = _leading_eigenpairs(radial, k)
    polynomial = np.c_[np.ones(len(knots)), knots]
    vectors = vectors * np.where(vectors[-1] < 0, -1.0, 1.0)
    free = _orthogonal_to(polynomial.T @ vectors)
    penalty = linalg.block_diag(free.T @ (values[:, None] * free), np.zeros((dimension + 1, dimension + 1)))
    if dimension == 1:
        # In one variable the radial sum is a natural cubic spline, which is far cheaper to evaluate.
        spline = Spline("natural", chosen[:, 0], np.c_[(vectors * values) @ free, polynomial])
    else:
        spline = Spline("plate", knots, linalg.block_diag(vectors @ free, np.eye(3)), origin)
    size = np.sqrt(np.average(spline(points) ** 2, axis=0, weights=counts))
    return spline.combined(np.diag(1 / size)), penalty / np.outer(size, size)


def cubic_regression(points: np.ndarray, k: int) -> tuple[Spline, np.ndarray]:
    """A natural cubic spline with knots at quantiles of the distinct values, and its integrated squared curvature."""
    knots = np.quantile(points[:, 0], np.linspace(0, 1, k))
    gaps = np.diff(knots)
    bends = np.diff(np.diff(np.eye(k), axis=0) / gaps[:, None], axis=0)
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
    return Spline("natural", knots, np.eye(k)), bends.T @ linalg.solve(overlap, bends)


def p_spline(points: np.ndarray, k: int) -> tuple[Spline, np.ndarray]:
    """Eilers and Marx's (1996) cubic B-splines on even knots, with a penalty on second differences."""
    margin = 0.001 * np.ptp(points)
    low, high = points.min() - margin, points.max() + margin
    knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
    differences = np.diff(np.eye(k), 2, axis=0)
    return Spline("b", knots, np.eye(k)), differences.T @ differences


def with_shrinkage(penalty: np.ndarray, factors: list[float]) -> np.ndarray:
    """Penalise the null space too, by `factors` times the smallest positive eigenvalue (Marra and Wood 2011)."""
    values, vectors = linalg.eigh(penalty)
    if len(set(factors)) > 1:
        # Rounding alone would order the two null vectors. The first is the line that is zero at the first knot.
        a, b = vectors[0, :2] / np.hypot(*vectors[0, :2])
        vectors[:, :2] = vectors[:, :2] @ [[-b, a], [a, b]]
    values[: len(factors)] = values[len(factors)] * np.array(factors)
    return (vectors * values) @ vectors.T
