"""Spatial effects for a fit that factorises their precision, and draws from their prior, thousands of times.

Bordered by its sum-to-zero constraints, an ICAR precision is indefinite and has a dense row, so it needs a general
sparse LU. Tying one area of each connected group to zero ("grounding" it) leaves a positive definite matrix with the
map's own pattern, which has a band Cholesky factor and a selected inverse.

These forms keep factors, which cannot be pickled, so each belongs to one fit and never to a model.
"""

from functools import cached_property

import numpy as np

from bayessel.algebra.sparse_lu import SparseLu
from bayessel.smallarea.effects import Effects, FieldFactor, Icar, Sar
from bayessel.smallarea.pattern import Pattern
from bayessel.smallarea.selected_inverse import SelectedInverse


def for_refactoring(effects: Effects) -> Effects:
    """The same effects, in the form that is quickest when the weights keep changing."""
    if isinstance(effects, Icar):
        return GroundedIcar(effects)
    return CachedSar(effects.neighbours) if isinstance(effects, Sar) else effects


class CachedSar(Sar):
    """SAR effects that keep the latest (I - rho W)^-1, as many draws in a row are made at one rho."""

    _latest: tuple[float, SparseLu] | None = None

    def inverse_root(self, rho: float) -> SparseLu:
        if self._latest is None or self._latest[0] != rho:
            self._latest = rho, super().inverse_root(rho)
        return self._latest[1]


class GroundedIcar(Icar):
    """The same covariance as the effects that it is made from."""

    def __init__(self, effects: Icar) -> None:
        self.kind, self.rho_range, self.structure = effects.kind, effects.rho_range, effects.structure
        structure = self.structure
        self.precision = Pattern(structure.root.T @ structure.root)
        #: The first area of each group is tied to zero as firmly as to its neighbours. An island needs no tie.
        self.tied = np.unique(structure.group, return_index=True)[1]
        self.ties = np.zeros(structure.size)
        self.ties[self.tied] = self.precision.values([1.0], 0.0)[self.precision.diagonal[self.tied]]
        self.ties[structure.island] = 0.0
        self._prior_factor = self.factor(np.zeros(structure.size))
        self.logdet = self._prior_factor.logdet

    @cached_property
    def selected_inverse(self) -> SelectedInverse:
        return SelectedInverse(self.precision)

    def factor(self, diagonal: np.ndarray) -> "GroundedFactor":
        return GroundedFactor(self, diagonal)

    def prior_factor(self) -> FieldFactor:
        return self._prior_factor


class GroundedFactor:
    """The inverse of the field's precision plus a diagonal, under the field's constraints.

    Notes
    -----
    Let B be the grounded matrix, with the tie c at the area e. Within each group, conditioning on a mean of zero gives
    K = B^-1 - a a' / mean(a), where a is B^-1 times the weights of that mean (Rue and Held 2005).
    Sherman and Morrison's formula then takes the tie out again: it adds c b b' / (1 - c b_e), where b is K's column e.
    """

    def __init__(self, effects: GroundedIcar, diagonal: np.ndarray) -> None:
        structure, self._effects = effects.structure, effects
        group, connected = structure.group, ~structure.island
        self._values = effects.precision.values([1.0], diagonal + effects.ties)
        self._inverse = effects.precision.factor(self._values)
        with_mean, with_tie = self._inverse(np.column_stack([connected / structure.sizes[group], effects.ties**0.5])).T
        mean_variance = np.where(structure.sizes > 1, structure.means @ with_mean, 1.0)
        with_tie = with_tie - with_mean * (structure.means @ with_tie / mean_variance)[group]
        left = 1 - (effects.ties**0.5 * with_tie)[effects.tied]
        self._kriging, self._release = with_mean / np.sqrt(mean_variance)[group], with_tie / np.sqrt(left)[group]
        self.logdet = self._inverse.logdet + float(np.log(mean_variance * left).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._inverse(values) - self._outer(self._kriging, values) + self._outer(self._release, values)

    def _outer(self, vector: np.ndarray, values: np.ndarray) -> np.ndarray:
        """vector vector' values, within each group."""
        structure = self._effects.structure
        sums = structure.sizes[:, None] * (structure.means @ (vector[:, None] * values))
        return vector[:, None] * sums[structure.group]

    def diagonal(self) -> np.ndarray:
        inverse = self._effects.selected_inverse({"B": self._values}, ["B"])["B"]
        return inverse[self._effects.precision.diagonal] - self._kriging**2 + self._release**2
