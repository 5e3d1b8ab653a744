"""Coordinates for a BYM2 term: the total of its two parts, which the data see, and their split, which they do not.

Where the data fix each area's effect, whatever one part loses the other must gain. In the parts' own coordinates the
share of the variance could then hardly move.

Along an axis of the field, whose column in the basis has the length l, the effect is l a + v. The spatial coefficient a
has the prior sd s, and the independent part v has the prior sd t. The total, a + v / l, has the prior variance
d^2 = s^2 + (t / l)^2. With c = s / d, the split l (a / c - c total) is independent of it, and has the prior sd t.

So the totals take the spatial coefficients' places, and the splits the first places of the independent part. Its other
places hold its values along the directions that the field lacks, such as the overall level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.algebra.tensors import AsTensor
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.bym2 import Bym2
from bayessel.model.equations import Equations


@dataclass(frozen=True, eq=False)
class Totals:
    """One term's coordinates. Vectors hold all of a model's coefficients, and only this term's are changed."""

    spatial: slice
    iid: slice
    #: Orthonormal columns over the areas: the field's axes, and then the directions that it lacks.
    axes: np.ndarray
    #: Of the basis's columns.
    lengths: np.ndarray

    def sds(self, spatial_sd: TensorVariable, iid_sd: TensorVariable, as_tensor: AsTensor) -> TensorVariable:
        """The totals' prior sds."""
        return pt.sqrt(spatial_sd**2 + iid_sd**2 * as_tensor(self.lengths**-2))

    def to_parts(self, values: TensorVariable, cosines: TensorVariable, as_tensor: AsTensor) -> TensorVariable:
        """The coefficients, from totals and splits. `cosines` are the spatial part's sd over each total's."""
        totals, others, lengths, rank = values[self.spatial], values[self.iid], as_tensor(self.lengths), self.rank
        spatial = cosines * (cosines * totals + others[:rank] / lengths)
        iid = as_tensor(self.axes) @ others[:rank].set(lengths * (totals - spatial))
        return values[self.spatial].set(spatial)[self.iid].set(iid)

    def from_parts[T: (np.ndarray, TensorVariable)](self, values: T, cosines: T) -> tuple[T, T, T]:
        """The inverse, along the last axis: the totals, the splits, and the values in the other directions."""
        spatial, along_axes = values[..., self.spatial], values[..., self.iid] @ self.axes
        totals = spatial + along_axes[..., : self.rank] / self.lengths
        return totals, self.lengths * (spatial / cosines - cosines * totals), along_axes[..., self.rank :]

    @property
    def rank(self) -> int:
        return len(self.lengths)

    def picture(self, guess: Preconditioner) -> Preconditioner:
        """The same picture of the posterior, in these coordinates."""

        def total_sds(sds: np.ndarray) -> np.ndarray:
            return np.hypot(sds[..., self.spatial], sds[..., [self.iid.start]] / self.lengths)

        def moved(values: np.ndarray, sds: np.ndarray) -> np.ndarray:
            found = values.copy()
            found[:, self.spatial], *others = self.from_parts(values, sds[..., self.spatial] / total_sds(sds))
            found[:, self.iid] = np.hstack(others)
            return found

        prior_sds, typical = guess.prior_sds.copy(), np.exp(np.log(guess.prior_sds).mean(axis=0))
        prior_sds[:, self.spatial] = total_sds(guess.prior_sds)
        covariance = moved(moved(guess.covariance, typical).T, typical)
        return replace(guess, means=moved(guess.means, guess.prior_sds), prior_sds=prior_sds, covariance=covariance)


def bym2_totals(equations: Equations, terms: Sequence[Bym2]) -> list[Totals]:
    """A field that is too large to have been diagonalised has no axes, and keeps its parts as its coordinates."""
    found = []
    for term in terms:
        if isinstance(term.basis, np.ndarray):
            lengths = np.linalg.norm(term.basis, axis=0)
            axes = np.hstack([term.basis / lengths, linalg.null_space(term.basis.T)])
            found.append(Totals(equations.smooths[term.spatial].span, equations.smooths[term.iid].span, axes, lengths))
    return found
