"""Area effects u ~ N(0, G), and the algebra of V = G + D, never as a dense matrix.

`weights` is 1 / D, and zero for an area with no sample, so such an area needs no special case. Below, O is
diag(weights), S = I - G V^-1 takes a residual to what the area effects leave of it, and V^-1 = O S.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from bayessel.algebra.sparse_lu import SparseLu, unit_columns
from bayessel.smallarea.pattern import Pattern
from bayessel.smallarea.selected_inverse import SelectedInverse
from bayessel.smallarea.spectrum import eigenvalues, spectral_radius, symmetric_twin
from bayessel.terms.icar import IcarStructure

KINDS = ("iid", "sar", "icar", "bym2")
#: A difference smaller than this share of its terms is worked out another way.
_MOST_CANCELLED = 1e-4
#: How many determinants of C are remembered. A search returns to the same values of rho many times.
_REMEMBERED = 256


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What the MSE needs of the derivatives G_k of G in its k parameters. Each area has a row."""

    #: diag(S G), the variance of an area's effect given the data and all parameters.
    variance: np.ndarray
    #: diag(S G_k S'), diag(S G_k V^-1 G_l S') and diag(S G_kl S').
    slope: np.ndarray
    spread: np.ndarray
    curvature: np.ndarray
    #: tr(V^-1 G_k V^-1 G_l), shape (k, k), and G_k V^-1 X, shape (k, areas, columns).
    traces: np.ndarray
    pushed: np.ndarray


class Covariance(ABC):
    """V at given parameters. `logdet` covers the sampled areas, less the constant log|D|."""

    weights: np.ndarray
    logdet: float

    @abstractmethod
    def smooth(self, values: np.ndarray) -> np.ndarray:
        """G V^-1 values, the area effects that residuals of shape (areas, n) imply."""

    def solve(self, values: np.ndarray) -> np.ndarray:
        """V^-1 values."""
        return self.weights[:, None] * (values - self.smooth(values))

    def products(self, values: np.ndarray) -> np.ndarray:
        """values' V^-1 values."""
        return values.T @ self.solve(values)

    @abstractmethod
    def variance(self) -> np.ndarray:
        """diag(S G)."""

    @abstractmethod
    def sensitivity(self, design: np.ndarray) -> Sensitivity: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws of N(0, G), shape (areas, count)."""


class Independent(Covariance):
    """G = sigma2 I."""

    def __init__(self, sigma2: float, weights: np.ndarray) -> None:
        self.sigma2, self.weights = sigma2, weights
        self.left = 1 / (1 + sigma2 * weights)
        self.logdet = float(np.log1p(sigma2 * weights).sum())

    def smooth(self, values: np.ndarray) -> np.ndarray:
        return self.sigma2 * self.solve(values)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return (self.weights * self.left)[:, None] * values

    def variance(self) -> np.ndarray:
        return self.sigma2 * self.left

    def sensitivity(self, design: np.ndarray) -> Sensitivity:
        precision = self.weights * self.left
        spread = (self.left**2 * precision)[:, None, None]
        traces = np.array([[precision @ precision]])
        return Sensitivity(
            self.variance(), self.left[:, None] ** 2, spread, 0 * spread, traces, self.solve(design)[None]
        )

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(self.sigma2) * rng.standard_normal((len(self.weights), count))


class Effects:
    """Independent effects, and the base of the spatial kinds. `rho_range` is None for a kind without that parameter."""

    kind = "iid"
    rho_range: tuple[float, float] | None = None

    def at(self, sigma2: float, rho: float, weights: np.ndarray) -> Covariance:
        return Independent(sigma2, weights)

    def jacobian(self, sigma2: float, rho: float) -> np.ndarray:
        """The derivatives of (sigma2, rho) in the parameters that `Sensitivity` uses."""
        return np.eye(1 if self.rho_range is None else 2)


class Sar(Effects):
    """G = sigma2 C^-1, with C = (I - rho W)' (I - rho W)."""

    kind = "sar"

    def __init__(self, neighbours: sparse.csr_array) -> None:
        self.neighbours = neighbours
        self.precision = Pattern(neighbours + neighbours.T, neighbours.T @ neighbours)
        sums = neighbours.sum(axis=1)
        standardised = np.abs(sums[sums > 0] - 1).max() < 1e-9
        radius = 1.0 if standardised else spectral_radius(neighbours) or 1.0
        self.rho_range = (-1 / radius, 1 / radius)
        self._logdets: dict[float, float] = {}

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of W, by dense algebra."""
        return eigenvalues(self.neighbours)

    @cached_property
    def root(self) -> Pattern:
        return Pattern(self.neighbours)

    @cached_property
    def _twin(self) -> Pattern | None:
        twin = symmetric_twin(self.neighbours)
        return None if twin is None else Pattern(twin)

    @cached_property
    def selected_inverse(self) -> SelectedInverse:
        return SelectedInverse(self.precision)

    def logdet(self, rho: float) -> float:
        """log|C|, from I - rho W, which is much further from singular."""
        if (found := self._logdets.get(rho)) is not None:
            return found
        if self._twin is None:
            found = 2 * self.root.logdet(self.root.values([-rho], 1.0))
        else:
            found = 2 * self._twin.factor(self._twin.values([-rho], 1.0)).logdet
        if len(self._logdets) >= _REMEMBERED:
            self._logdets.clear()
        self._logdets[rho] = found
        return found

    def inverse_root(self, rho: float) -> SparseLu:
        """(I - rho W)^-1."""
        return SparseLu(self.root.matrix(self.root.values([-rho], 1.0)), self.root.size)

    def at(self, sigma2: float, rho: float, weights: np.ndarray) -> Covariance:
        return _SarCovariance(self, sigma2, rho, weights) if sigma2 > 0 else Independent(0.0, weights)


class _SarCovariance(Covariance):
    """With M = C + sigma2 O, S = M^-1 C. The parameters are sigma2 and rho."""

    def __init__(self, effects: Sar, sigma2: float, rho: float, weights: np.ndarray) -> None:
        self.effects, self.sigma2, self.rho, self.weights = effects, sigma2, rho, weights
        self._posterior = effects.precision.values([-rho, rho**2], 1 + sigma2 * weights)
        self._inverse = effects.precision.factor(self._posterior)
        self.logdet = self._inverse.logdet - effects.logdet(rho)

    def smooth(self, values: np.ndarray) -> np.ndarray:
        return self._inverse((self.sigma2 * self.weights)[:, None] * values)

    def products(self, values: np.ndarray) -> np.ndarray:
        weighted = self.weights[:, None] * values
        return values.T @ weighted - self.sigma2 * self._inverse.products(weighted)

    def variance(self) -> np.ndarray:
        inverse = self.effects.selected_inverse({"M": self._posterior}, ["M"])["M"]
        return self.sigma2 * inverse[self.effects.precision.diagonal]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        noise = rng.standard_normal((len(self.weights), count))
        return np.sqrt(self.sigma2) * self.effects.inverse_root(self.rho)(noise)

    def sensitivity(self, design: np.ndarray) -> Sensitivity:
        """Products are named as in `selected_inverse`: o is sigma2 O, d is C's derivative in rho, and w is W' W.

        Then V^-1 = O M^-1 C, S G_1 = M^-1 and S G_2 = -sigma2 M^-1 d C^-1. H stands for M^-1 o C^-1 = C^-1 - M^-1.
        """
        pattern, sigma2, rho = self.effects.precision, self.sigma2, self.rho
        matrices = {
            "M": self._posterior,
            "C": pattern.values([-rho, rho**2], 1.0),
            "o": pattern.values([0, 0], sigma2 * self.weights),
            "d": pattern.values([-1, 2 * rho], 0.0),
            "w": pattern.values([0, 1], 0.0),
        }
        found = self.effects.selected_inverse(matrices, ["MoMoM", "MoMdM", "MdMdM", "MdCdM", "CdC", "MwM"])
        mdh, mdhdm = found["MdC"] - found["MdM"], found["MdCdM"] - found["MdMdM"]
        hdh = found["CdC"] - found["CdM"] - mdh
        if hdh @ matrices["d"] < _MOST_CANCELLED * (found["CdC"] @ matrices["d"]):
            # The data say so little that M is nearly C. H as a product is slower, but loses no digits.
            longer = self.effects.selected_inverse(matrices, ["MdMoCdM", "CoMdMoC"])
            mdh, mdhdm, hdh = longer["MdMoC"], longer["MdMoCdM"], longer["CoMdMoC"]
        on = pattern.diagonal
        own = {word: values[on] for word, values in found.items()}
        cross_spread, cross_trace = -own["MoMdM"], -self.weights @ mdh[on]
        spread = [[(own["MoM"] - own["MoMoM"]) / sigma2, cross_spread], [cross_spread, sigma2 * mdhdm[on]]]
        curvature = [[0 * own["M"], -own["MdM"]], [-own["MdM"], 2 * sigma2 * (own["MdCdM"] - own["MwM"])]]
        pushed = self._inverse(self.weights[:, None] * design)
        return Sensitivity(
            sigma2 * own["M"],
            np.column_stack([own["M"] - own["MoM"], -sigma2 * own["MdM"]]),
            np.array(spread).T,
            np.array(curvature).T,
            np.array([[self.weights @ own["MoM"] / sigma2, cross_trace], [cross_trace, hdh @ matrices["d"]]]),
            np.array([pushed, -sigma2 * pattern.factor(matrices["C"])(pattern.matrix(matrices["d"]) @ pushed)]),
        )


class FieldFactor(Protocol):
    """The inverse of a matrix under an ICAR field's constraints. `logdet` is the matrix's, up to a constant."""

    logdet: float

    def __call__(self, values: np.ndarray) -> np.ndarray: ...

    def diagonal(self) -> np.ndarray: ...


class Icar(Effects):
    """G = sigma2 (rho R^- + (1 - rho) I), with rho = 1 unless `mixed` (BYM2, Riebler and others 2016).

    R^- is the covariance of the scaled ICAR field, `structure`.
    """

    def __init__(self, adjacency: sparse.csr_array, mixed: bool) -> None:
        self.kind, self.rho_range = ("bym2", (0.0, 1.0)) if mixed else ("icar", None)
        self.structure = IcarStructure(adjacency)
        self.precision = Pattern(self.structure.constrained_precision)
        self.logdet = self.prior_factor().logdet

    def factor(self, diagonal: np.ndarray) -> FieldFactor:
        """The inverse of the field's precision plus a diagonal, under the field's constraints."""
        return SparseLu(self.precision.matrix(self.precision.values([1.0], diagonal)), self.structure.size)

    def prior_factor(self) -> FieldFactor:
        """The field's covariance, as a function."""
        return self.factor(np.zeros(self.structure.size))

    def at(self, sigma2: float, rho: float, weights: np.ndarray) -> Covariance:
        share = 1.0 if self.rho_range is None else rho
        return _IcarCovariance(self, sigma2, share, weights) if sigma2 > 0 else Independent(0.0, weights)

    def jacobian(self, sigma2: float, rho: float) -> np.ndarray:
        return np.eye(1) if self.rho_range is None else np.array([[1, 1], [(1 - rho) / sigma2, -rho / sigma2]])


class _IcarCovariance(Covariance):
    """The independent part joins the sampling error. The parameters are the field's variance and that part's."""

    def __init__(self, effects: Icar, sigma2: float, share: float, weights: np.ndarray) -> None:
        self.effects, self.weights, self._field = effects, weights, sigma2 * share
        self.parameters = 1 if effects.rho_range is None else 2
        self._noise = Independent(sigma2 * (1 - share), weights)
        self._reach = (self._field * weights * self._noise.left)[:, None]
        self._inverse = effects.factor(self._reach[:, 0])
        self.logdet = self._noise.logdet + self._inverse.logdet - effects.logdet

    def smooth(self, values: np.ndarray) -> np.ndarray:
        field = self._inverse(self._reach * values)
        return field + self._noise.smooth(values - field)

    def variance(self) -> np.ndarray:
        return self._noise.variance() + self._field * self._noise.left**2 * self._inverse.diagonal()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        root = self.effects.structure.root
        field = self.effects.prior_factor()(root.T @ rng.standard_normal((root.shape[0], count)))
        return np.sqrt(self._field) * field + self._noise.draw(rng, count)

    def sensitivity(self, design: np.ndarray) -> Sensitivity:
        size, k, weights, left = len(self.weights), self.parameters, self.weights, self._noise.left
        found = Sensitivity(
            *(np.zeros(shape) for shape in (size, (size, k), (size, k, k), (size, k, k), (k, k), (k, *design.shape)))
        )
        for span, unit in unit_columns(size):
            # These are some columns of S', and for each parameter of G_k S' and of S G_k.
            inverse = self._inverse(unit)
            transposed = (unit - self._reach * inverse) * left[span]
            pushed = [inverse * left[span], transposed]
            pulled = [left[:, None] * inverse, left[:, None] * (unit - inverse * self._reach[span, 0])]
            field = self._field * left[span] ** 2 * np.diagonal(inverse[span])
            found.variance[span] = self._noise.variance()[span] + field
            for a in range(k):
                solved, weighted = self.solve(pushed[a]), weights[:, None] * pushed[a]
                found.slope[span, a] = _dots(transposed, pushed[a])
                found.pushed[a] += pushed[a] @ (weights[span, None] * design[span])
                for b in range(k):
                    found.spread[span, a, b] = _dots(solved, pushed[b])
                    found.traces[a, b] += _dots(weighted, pulled[b]) @ weights[span]
        return found


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)
