"""Markov random fields over areas."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from bayessel.errors import InputError

#: Fields are diagonalised with dense algebra, which costs the cube of the areas.
MAX_AREAS = 5_000


def icar_precision(adjacency: sparse.csr_array) -> np.ndarray:
    """The ICAR precision, completed so that only the overall level is free.

    Differences between neighbours say nothing about the level of an island or a separate group.
    Those levels are exchangeable here, with the variance of a typical connected area.
    """
    if adjacency.shape[0] > MAX_AREAS:
        raise InputError(f"A field can span {MAX_AREAS} areas, and the map has {adjacency.shape[0]}. Merge some.")
    precision = np.diag(adjacency.sum(axis=1)) - adjacency.toarray()
    count, component = connected_components(adjacency, directed=False)
    if count == 1:
        return precision
    member = np.eye(count)[component].T
    means = member / member.sum(axis=1, keepdims=True)
    level = member.T @ means
    variances = (np.diag(linalg.inv(precision + level)) - np.diag(level))[np.diag(precision) > 0]
    typical = np.exp(np.log(variances).mean()) if len(variances) else 1.0
    contrasts = means - means.mean(axis=0)
    return precision + contrasts.T @ contrasts / typical


def reduced_field(precision: np.ndarray, counts: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k smoothest patterns, shape (areas, k), and their penalty. An area without rows counts as one row."""
    counts = np.maximum(counts, 1)
    values, vectors = linalg.eigh(precision, np.diag(counts / counts.sum()), subset_by_index=(0, k - 1))
    values[0] = 0.0
    return vectors, np.diag(values)
