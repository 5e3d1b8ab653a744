"""The factor that a mode with sparse terms keeps in place of a covariance.

A file holds the matrix and not its factor. Reading checks the pattern and factors it again, so the compiled loops never
follow an index that came from a file.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bayessel.algebra.information import Factor, Information
from bayessel.algebra.layout import Layout, SparseTerm


def read_sparse_matrix(found: Mapping[str, Any]) -> sparse.csr_array:
    matrix = sparse.csr_array((found["data"], found["indices"], found["indptr"]), shape=found["shape"], copy=True)
    matrix.check_format(full_check=True)
    return matrix


def read_layout(found: Mapping[str, Any]) -> Layout:
    saved = Layout(**found)
    again = Layout.of(saved.width, saved.terms, saved.twins, ((saved.rows, saved.columns),))
    if not (np.array_equal(again.rows, saved.rows) and np.array_equal(again.columns, saved.columns)):
        raise ValueError("The entries are not those of these terms.")
    if len(saved.order) != again.size or saved.rows.max(initial=-1) != again.size - 1:
        raise ValueError("The order is not that of these terms.")
    return saved


def read_factor(found: Mapping[str, Any]) -> Factor:
    matrix, added = found["information"], found["added"]
    if matrix.link.shape != (matrix.layout.size, len(matrix.layout.core)):
        raise ValueError("The matrix does not have its layout's shape.")
    return (None if found["repaired"] else matrix.factor(added)) or matrix.repaired_factor(added)


def read_arrow_factor(found: Mapping[str, Any]) -> Factor:
    """Earlier files hold the factor itself, with one ridge term eliminated."""
    root, weights, pivots = found["root"], found["weights"], found["pivots"]
    layout = Layout.of(len(root) + len(pivots), (SparseTerm(np.arange(found["start"], found["stop"])),))
    link = pivots[:, None] * weights
    matrix = Information(layout, root @ root.T + weights.T @ link, link, pivots)
    return read_factor({"information": matrix, "added": np.zeros(layout.width), "repaired": False})
