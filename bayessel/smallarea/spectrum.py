"""The eigenvalues of a SAR model's matrix of weights W, which has no negative entry."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayessel.algebra.sparse_lu import SparseLu

#: Up to this many areas, finding every eigenvalue is as quick as searching for the largest.
_MOST_DENSE = 200
_TOLERANCE = 1e-13


def symmetric_twin(weights: sparse.csr_array) -> sparse.csr_array | None:
    """A symmetric matrix with W's eigenvalues, if W is symmetric or its rows are equal shares of mutual links."""
    links = weights / np.maximum(weights.max(axis=1).toarray(), 1e-300).reshape(-1, 1)
    if abs(links - links.T).max() < 1e-12 or abs(weights - weights.T).max() == 0:
        return weights.multiply(weights.T).sqrt()
    return None


def eigenvalues(weights: sparse.csr_array) -> np.ndarray:
    """All of them, by dense algebra."""
    twin = symmetric_twin(weights)
    return linalg.eigvals(weights.toarray()) if twin is None else linalg.eigvalsh(twin.toarray()) + 0j


def spectral_radius(weights: sparse.csr_array) -> float:
    """The largest absolute eigenvalue."""
    found = _perron_root(weights) if weights.shape[0] > _MOST_DENSE else None
    return float(np.abs(eigenvalues(weights)).max()) if found is None else found


def _perron_root(weights: sparse.csr_array) -> float | None:
    """The spectral radius by Noda's (1971) inverse iteration, or None if that does not settle.

    For positive x, the radius is at most the largest ratio of W x to x. And (t I - W)^-1 x is positive exactly when t
    is above the radius, so the search ends when a t just under the bound fails that test.
    """
    size, links = weights.shape[0], weights.tocoo()
    # A link on no cycle has no bearing on the eigenvalues, and would slow the search.
    component = connected_components(weights, connection="strong")[1]
    kept = component[links.row] == component[links.col]
    cycles = sparse.csc_array((links.data[kept], (links.row[kept], links.col[kept])), weights.shape)
    identity, vector = sparse.eye_array(size, format="csc"), np.ones((size, 1))
    for _ in range(50):
        bound = float((cycles @ vector / vector).max())
        if bound == 0:
            return bound
        try:
            shifted = SparseLu(bound * (1 - _TOLERANCE) * identity - cycles, size, pivot=False)
        except RuntimeError:
            # The shifted matrix is singular, so the shift is itself an eigenvalue.
            return bound
        vector = shifted(vector)
        if not np.isfinite(vector).all():
            return None
        if (vector < 0).any():
            return bound
        vector = np.maximum(vector / vector.max(), 1e-200)
    return None
