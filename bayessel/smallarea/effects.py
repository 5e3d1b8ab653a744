"""Area effects u ~ N(0, G), and the algebra of V = G + D, never as a dense matrix.

`weights` is 1 / D, and zero for an area with no sample, so such an area needs no special case. Below, O is
diag(weights), S = I - G V^-1 takes a residual to what the area effects leave of it, and V^-1 = O S.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayessel.terms.icar import IcarStructure
from bayessel.terms.sparse_factor import SparseFactor, unit_columns

KINDS = ("iid", "sar", "icar", "bym2")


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


class _Pattern:
    """Sparse matrices laid on one pattern, so that a sum of them and a diagonal costs one pass."""

    def __init__(self, *parts: sparse.sparray) -> None:
        whole = sparse.csc_array(sum(map(abs, parts)) + sparse.eye_array(parts[0].shape[0]))
        whole.sort_indices()
        self._whole = whole
        rows, columns = whole.indices, np.repeat(np.arange(whole.shape[1]), np.diff(whole.indptr))
        self._values = np.array([sparse.csr_array(part)[rows, columns] for part in parts])
        self._diagonal = np.flatnonzero(rows == columns)

    def __call__(self, factors: list[float], diagonal: np.ndarray) -> sparse.csc_array:
        values = np.asarray(factors) @ self._values
        values[self._diagonal[: len(diagonal)]] += diagonal
        return sparse.csc_array((values, self._whole.indices, self._whole.indptr), self._whole.shape)


@dataclass(frozen=True, eq=False)
class _Columns:
    """Some columns of S', and for each parameter of G_k S' and S G_k; and those areas' diag(S G_kl S')."""

    left: np.ndarray
    pushed: list[np.ndarray]
    pulled: list[np.ndarray]
    variance: np.ndarray
    curvature: np.ndarray | float = 0.0


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b)


class _Spatial(Covariance):
    parameters: int

    @abstractmethod
    def _columns(self, span: slice, unit: np.ndarray) -> _Columns: ...

    def sensitivity(self, design: np.ndarray) -> Sensitivity:
        size, k, weights = len(self.weights), self.parameters, self.weights
        found = Sensitivity(
            *(np.zeros(shape) for shape in (size, (size, k), (size, k, k), (size, k, k), (k, k), (k, *design.shape)))
        )
        for span, unit in unit_columns(size):
            part = self._columns(span, unit)
            found.variance[span], found.curvature[span] = part.variance, part.curvature
            for a, pushed in enumerate(part.pushed):
                solved, weighted = self.solve(pushed), weights[:, None] * pushed
                found.slope[span, a] = _dots(part.left, pushed)
                found.pushed[a] += pushed @ (weights[span, None] * design[span])
                for b in range(k):
                    found.spread[span, a, b] = _dots(solved, part.pushed[b])
                    found.traces[a, b] += _dots(weighted, part.pulled[b]) @ weights[span]
        return found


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
        self.root = _Pattern(neighbours)
        self.precision = _Pattern(neighbours + neighbours.T, neighbours.T @ neighbours)
        sums = neighbours.sum(axis=1)
        standardised = np.abs(sums[sums > 0] - 1).max() < 1e-9
        radius = 1.0 if standardised else float(np.abs(self.eigenvalues).max()) or 1.0
        self.rho_range = (-1 / radius, 1 / radius)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of W, by dense algebra. If its rows are equal shares of mutual links, it has a symmetric twin."""
        links = self.neighbours / np.maximum(self.neighbours.max(axis=1).toarray(), 1e-300).reshape(-1, 1)
        if abs(links - links.T).max() < 1e-12 or abs(self.neighbours - self.neighbours.T).max() == 0:
            return linalg.eigvalsh(self.neighbours.multiply(self.neighbours.T).sqrt().toarray()) + 0j
        return linalg.eigvals(self.neighbours.toarray())

    def at(self, sigma2: float, rho: float, weights: np.ndarray) -> Covariance:
        return _SarCovariance(self, sigma2, rho, weights) if sigma2 > 0 else Independent(0.0, weights)


class _SarCovariance(_Spatial):
    """With M = C + sigma2 O, S = M^-1 C. The parameters are sigma2 and rho."""

    parameters = 2

    def __init__(self, effects: Sar, sigma2: float, rho: float, weights: np.ndarray) -> None:
        self.effects, self.sigma2, self.rho, self.weights = effects, sigma2, rho, weights
        self._ones = np.ones(len(weights))
        self._root = SparseFactor(effects.root([-rho], self._ones), len(weights))
        self._inverse = SparseFactor(effects.precision([-rho, rho**2], 1 + sigma2 * weights), len(weights))
        self.logdet = self._inverse.logdet - 2 * self._root.logdet

    def smooth(self, values: np.ndarray) -> np.ndarray:
        return self._inverse((self.sigma2 * self.weights)[:, None] * values)

    def variance(self) -> np.ndarray:
        return self.sigma2 * self._inverse.diagonal()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(self.sigma2) * self._root(rng.standard_normal((len(self.weights), count)))

    @cached_property
    def _prior(self) -> tuple[SparseFactor, sparse.csr_array]:
        """C^-1, and the derivative of C in rho."""
        precision = self.effects.precision([-self.rho, self.rho**2], self._ones)
        return SparseFactor(precision, len(self.weights)), self.effects.precision(
            [-1, 2 * self.rho], 0 * self._ones
        ).tocsr()

    def _columns(self, span: slice, unit: np.ndarray) -> _Columns:
        (prior, change), sigma2 = self._prior, self.sigma2
        inverse = self._inverse(unit)
        changed, lagged = np.asfortranarray(change @ inverse), self.effects.neighbours @ inverse
        carried = prior(changed)
        mixed = -_dots(inverse, changed)
        second = 2 * sigma2 * (_dots(changed, carried) - _dots(lagged, lagged))
        return _Columns(
            unit - (sigma2 * self.weights)[:, None] * inverse,
            [inverse, -sigma2 * carried],
            [inverse, -sigma2 * self._inverse(change @ prior(unit))],
            sigma2 * np.diagonal(inverse[span]),
            np.array([[0 * mixed, mixed], [mixed, second]]).T,
        )


class Icar(Effects):
    """G = sigma2 (rho R^- + (1 - rho) I), with rho = 1 unless `mixed` (BYM2, Riebler and others 2016).

    R^- is the covariance of the scaled ICAR field, `structure`.
    """

    def __init__(self, adjacency: sparse.csr_array, mixed: bool) -> None:
        self.kind, self.rho_range = ("bym2", (0.0, 1.0)) if mixed else ("icar", None)
        self.structure = IcarStructure(adjacency)
        self.precision = _Pattern(self.structure.constrained_precision)
        self.logdet = SparseFactor(self.precision([1.0], np.zeros(self.structure.size)), self.structure.size).logdet

    def at(self, sigma2: float, rho: float, weights: np.ndarray) -> Covariance:
        share = 1.0 if self.rho_range is None else rho
        return _IcarCovariance(self, sigma2, share, weights) if sigma2 > 0 else Independent(0.0, weights)

    def jacobian(self, sigma2: float, rho: float) -> np.ndarray:
        return np.eye(1) if self.rho_range is None else np.array([[1, 1], [(1 - rho) / sigma2, -rho / sigma2]])


class _IcarCovariance(_Spatial):
    """The independent part joins the sampling error. The parameters are the field's variance and that part's."""

    def __init__(self, effects: Icar, sigma2: float, share: float, weights: np.ndarray) -> None:
        self.effects, self.weights, self._field = effects, weights, sigma2 * share
        self.parameters = 1 if effects.rho_range is None else 2
        self._noise = Independent(sigma2 * (1 - share), weights)
        self._reach = (self._field * weights * self._noise.left)[:, None]
        self._inverse = SparseFactor(effects.precision([1.0], self._reach[:, 0]), len(weights))
        self.logdet = self._noise.logdet + self._inverse.logdet - effects.logdet

    def smooth(self, values: np.ndarray) -> np.ndarray:
        field = self._inverse(self._reach * values)
        return field + self._noise.smooth(values - field)

    def variance(self) -> np.ndarray:
        return self._noise.variance() + self._field * self._noise.left**2 * self._inverse.diagonal()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        root, size = self.effects.structure.root, len(self.weights)
        prior = SparseFactor(self.effects.precision([1.0], np.zeros(size)), size)
        field = prior(root.T @ rng.standard_normal((root.shape[0], count)))
        return np.sqrt(self._field) * field + self._noise.draw(rng, count)

    def _columns(self, span: slice, unit: np.ndarray) -> _Columns:
        left, inverse = self._noise.left, self._inverse(unit)
        transposed = (unit - self._reach * inverse) * left[span]
        return _Columns(
            transposed,
            [inverse * left[span], transposed][: self.parameters],
            [left[:, None] * inverse, left[:, None] * (unit - inverse * self._reach[span, 0])],
            self._noise.variance()[span] + self._field * left[span] ** 2 * np.diagonal(inverse[span]),
        )
