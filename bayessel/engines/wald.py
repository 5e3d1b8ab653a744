"""The test that a fitted curve is zero (Wood 2013, Biometrika 100, 221)."""

import numpy as np


def curve_test(values: np.ndarray, root: np.ndarray, edf: float) -> tuple[float, int]:
    """A chi-squared statistic and its degrees of freedom, which are the edf rounded up.

    `values` are the curve's over the data, in any orthonormal coordinates, and `root @ root.T` is their covariance.
    """
    axes, sds, _ = np.linalg.svd(root, full_matrices=False)
    rank = min(max(int(np.ceil(edf - 0.05)), 1), int((sds > 1e-10 * sds[0]).sum()))
    return float(np.sum((axes[:, :rank].T @ values / sds[:rank]) ** 2)), rank
