"""Coordinates for a BYM2 term: the total of its two parts, which the data see, and their split, which they do not.

Where the data fix each area's effect, whatever one part loses the other must gain. In the parts' own coordinates the
share of the variance could then hardly move.

Take the singular value decomposition of the field's basis, among the areas that have data. Along an axis with the
singular value l, the effect is l a + v. The spatial part a has the prior sd s, and the independent part v has the prior
sd t. The total, a + v / l, has the prior variance d^2 = s^2 + (t / l)^2. With the cosine c = s / d, the split
l (a / c - c total) is independent of it, and has the prior sd t.

The totals take the first places of the spatial part, and the splits the first of the independent part. The other places
hold directions that only one part has, such as the overall level, or that the data do not see.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.algebra.design import stored
from bayessel.algebra.tensors import AsTensor
from bayessel.engines.preconditioner import Preconditioner
from bayessel.model.bym2 import Bym2
from bayessel.model.equations import Equations

#: The field has a typical variance of one, so a smaller singular value is rounding error.
_NO_LENGTH = 1e-6


@dataclass(frozen=True, eq=False)
class Totals:
    """One term's coordinates. Vectors hold all of a model's coefficients, and only this term's are changed."""

    spatial: slice
    iid: slice
    #: Each part's orthonormal columns. The first ones are paired, and have these singular values.
    spatial_axes: np.ndarray
    iid_axes: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, term: Bym2, equations: Equations) -> "Totals":
        spatial, iid = equations.smooths[term.spatial], equations.smooths[term.iid]
        has_data = iid.block.indicator(iid.equation.role.informing).power(2).sum(axis=0) > 0
        among_sampled, lengths, spatial_axes = linalg.svd(stored(term.basis)[has_data])
        areas = np.eye(len(has_data))
        iid_axes = np.hstack([areas[:, has_data] @ among_sampled, areas[:, ~has_data]])
        return cls(spatial.span, iid.span, spatial_axes.T, iid_axes, lengths[lengths > _NO_LENGTH])

    @property
    def rank(self) -> int:
        return len(self.lengths)

    @property
    def places(self) -> slice:
        """Of the totals."""
        return slice(self.spatial.start, self.spatial.start + self.rank)

    def sds(self, spatial_sd: TensorVariable, iid_sd: TensorVariable, as_tensor: AsTensor) -> TensorVariable:
        """The totals' prior sds."""
        return pt.sqrt(spatial_sd**2 + iid_sd**2 * as_tensor(self.lengths**-2))

    def to_parts(self, values: TensorVariable, cosines: TensorVariable, as_tensor: AsTensor) -> TensorVariable:
        """The coefficients, from these coordinates."""
        first, second, rank, lengths = values[self.spatial], values[self.iid], self.rank, as_tensor(self.lengths)
        paired = cosines * (cosines * first[:rank] + second[:rank] / lengths)
        spatial = as_tensor(self.spatial_axes) @ first[:rank].set(paired)
        iid = as_tensor(self.iid_axes) @ second[:rank].set(lengths * (first[:rank] - paired))
        return values[self.spatial].set(spatial)[self.iid].set(iid)

    def from_parts[T: (np.ndarray, TensorVariable)](self, values: T, cosines: T) -> tuple[list[T], list[T]]:
        """The inverse, along the last axis: the pieces that fill the spatial part's places, and the other part's."""
        spatial, iid = values[..., self.spatial] @ self.spatial_axes, values[..., self.iid] @ self.iid_axes
        totals = spatial[..., : self.rank] + iid[..., : self.rank] / self.lengths
        splits = self.lengths * (spatial[..., : self.rank] / cosines - cosines * totals)
        return [totals, spatial[..., self.rank :]], [splits, iid[..., self.rank :]]

    def picture(self, guess: Preconditioner) -> Preconditioner:
        """The same picture of the posterior, in these coordinates."""

        def total_sds(sds: np.ndarray) -> np.ndarray:
            return np.hypot(sds[..., self.places], sds[..., [self.iid.start]] / self.lengths)

        def moved(values: np.ndarray, sds: np.ndarray) -> np.ndarray:
            found, pieces = values.copy(), self.from_parts(values, sds[..., self.places] / total_sds(sds))
            found[:, self.spatial], found[:, self.iid] = map(np.hstack, pieces)
            return found

        prior_sds, typical = guess.prior_sds.copy(), np.exp(np.log(guess.prior_sds).mean(axis=0))
        prior_sds[:, self.places] = total_sds(guess.prior_sds)
        covariance = moved(moved(guess.covariance, typical).T, typical)
        return replace(guess, means=moved(guess.means, guess.prior_sds), prior_sds=prior_sds, covariance=covariance)
