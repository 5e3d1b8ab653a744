"""Factorising and solving with an information matrix."""

import numpy as np
from scipy import linalg


def cholesky(matrix: np.ndarray, added: np.ndarray | float = 0.0) -> np.ndarray | None:
    """The lower factor of `matrix` plus a diagonal or another matrix, or None if that is not positive definite."""
    if np.ndim(added) == 2:
        shifted = matrix + added
    else:
        shifted = matrix.copy()
        shifted.flat[:: len(matrix) + 1] += added
    factor, failed = linalg.lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.lapack.dpotrs(factor, right, lower=True)[0]


def inverse(factor: np.ndarray) -> np.ndarray:
    root = linalg.lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def positive(matrix: np.ndarray) -> np.ndarray:
    """The matrix with any negative eigenvalues reflected, judged with a unit diagonal so that units do not matter."""
    size = np.abs(np.diag(matrix)) + 1e-30
    if cholesky(matrix, 1e-11 * size) is None:
        scale = np.outer(size**0.5, size**0.5)
        values, vectors = linalg.eigh(matrix / scale, subset_by_value=(-np.inf, -1e-12), check_finite=False)
        matrix = matrix - 2 * (vectors * values) @ vectors.T * scale
    return matrix + np.diag(1e-10 * size)


def add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Adds left @ right to a matrix. If that is contiguous by rows, it is overwritten."""
    return linalg.blas.dgemm(1.0, right.T, left.T, 1.0, total.T, overwrite_c=True).T
