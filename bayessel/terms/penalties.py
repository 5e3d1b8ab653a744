"""The one place where a penalty, full rank or not, becomes independent coefficients."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True, eq=False)
class Diagonalised:
    """A change of basis after which the penalty is `strength` times the sum of squares of all but the first columns.

    The first `free` columns are unpenalised, with a mean square of one over the data. The rest have
    a total mean square of one, so the standard deviation of their coefficients is the typical size
    of the effect, whatever the covariate's units.
    """

    matrix: np.ndarray
    free: int
    strength: float


def penalty_scale(basis: np.ndarray, penalty: np.ndarray) -> float:
    """What a raw penalty is divided by, so that smoothing parameters mean what they mean in mgcv and GJRM."""
    return float(linalg.norm(penalty, 1) / linalg.norm(basis, np.inf) ** 2)


def diagonalise(basis: np.ndarray, share: np.ndarray, penalty: np.ndarray, null: int, centre: bool) -> Diagonalised:
    """Centre a smooth, and split it into its unpenalised part and wiggles orthogonal to that part over the data.

    `basis` has a row a distinct value, and `share` is the fraction of the data at each. `null` is the
    dimension of the penalty's null space: known from the basis, never guessed from small eigenvalues.
    """
    allowed = linalg.null_space((share @ basis)[None, :]) if centre else np.eye(len(penalty))
    free = max(null - centre, 0)
    values, vectors = linalg.eigh(allowed.T @ penalty @ allowed)
    flat = allowed @ vectors[:, :free]
    wiggly = allowed @ (vectors[:, free:] / np.sqrt(values[free:]))
    gram = basis.T @ (share[:, None] * basis)
    if free:
        flat = flat @ linalg.inv(linalg.cholesky(flat.T @ gram @ flat))
        wiggly = wiggly - flat @ (flat.T @ gram @ wiggly)
    sizes, rotation = linalg.eigh(wiggly.T @ gram @ wiggly)
    # With every row in one area, a centred field is zero wherever there is data.
    total = sizes.sum() if sizes.sum() > 1e-12 * np.mean((basis @ wiggly) ** 2) else 1.0
    matrix = np.c_[flat, wiggly @ rotation[:, ::-1] / np.sqrt(total)]
    # Eigenvectors have no sign of their own. Fix one, so that coefficients agree between machines.
    signs = np.where(np.cos(np.arange(len(basis))) @ basis @ matrix < 0, -1.0, 1.0)
    return Diagonalised(matrix * signs, free, float(1 / total))
