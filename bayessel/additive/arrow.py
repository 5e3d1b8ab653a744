"""Symmetric matrices with one large diagonal block, as cluster effects give. That block is eliminated first.

The cost is then linear in the number of clusters, where a dense factorisation would be cubic.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayessel.additive.algebra import cholesky, inverse, positive, solve


@dataclass(frozen=True, eq=False)
class Split:
    """The coefficients from `start` to `stop` are kept apart. The rest, in their order, are the core."""

    start: int
    stop: int

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along the first axis: the core's values, and the others."""
        return np.concatenate([values[: self.start], values[self.stop :]]), values[self.start : self.stop]

    def join(self, core: np.ndarray, apart: np.ndarray) -> np.ndarray:
        return np.concatenate([core[: self.start], apart, core[self.start :]])

    def in_core(self, positions: np.ndarray) -> np.ndarray:
        """Where some of the core's coefficients stand within it."""
        return positions - (self.stop - self.start) * (positions >= self.stop)


@dataclass(frozen=True, eq=False)
class Arrow(Split):
    """The coefficients that are kept apart have only a `diagonal` among themselves."""

    core: np.ndarray
    #: Between the two parts, shape (apart, core).
    link: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, matrix: "np.ndarray | Arrow") -> "Arrow":
        """A dense matrix is one with nothing apart."""
        if isinstance(matrix, Arrow):
            return matrix
        return cls(len(matrix), len(matrix), matrix, np.empty((0, len(matrix))), np.empty(0))

    def whole_diagonal(self) -> np.ndarray:
        return self.join(np.diag(self.core), self.diagonal)

    def times(self, values: np.ndarray) -> np.ndarray:
        core, apart = self.split(values)
        return self.join(self.core @ core + self.link.T @ apart, self.link @ core + (self.diagonal * apart.T).T)

    def towards(self, other: "Arrow", share: float) -> "Arrow":
        pairs = ((self.core, other.core), (self.link, other.link), (self.diagonal, other.diagonal))
        return Arrow(self.start, self.stop, *(mine + share * (theirs - mine) for mine, theirs in pairs))

    def factor(self, added: np.ndarray, repair: bool = False) -> "ArrowFactor | None":
        """Of this matrix plus a diagonal, or None if that is not positive definite and is not to be repaired.

        A repair keeps half of `added` out of it, so that the result is never far wider than a prior that is added.
        """
        core, apart = self.split(added)
        pivots = (np.maximum(self.diagonal, 0) if repair else self.diagonal) + apart
        if not (pivots > 0).all():
            return None
        scaled = self.link / np.sqrt(pivots)[:, None]
        rest = self.core - scaled.T @ scaled if len(pivots) else self.core
        root = cholesky(rest, core)
        if root is None and repair:
            root = cholesky(positive(rest + np.diag(core / 2)), core / 2)
        scaled /= np.sqrt(pivots)[:, None]
        return None if root is None else ArrowFactor(self.start, self.stop, root, scaled, pivots)


@dataclass(frozen=True, eq=False)
class ArrowFactor(Split):
    #: The lower Cholesky factor of the core once the rest is eliminated.
    root: np.ndarray
    #: The regression of the other coefficients on the core, with its sign turned, and their precisions given the core.
    weights: np.ndarray
    pivots: np.ndarray

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self.root)).sum() + np.log(self.pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        core, apart = self.split(right)
        core = solve(self.root, core - self.weights.T @ apart)
        return self.join(core, (apart.T / self.pivots).T - self.weights @ core)

    def spread(self, normal: np.ndarray) -> np.ndarray:
        """Standard normal columns, turned into draws whose precision is this matrix."""
        core, apart = self.split(normal)
        core = linalg.solve_triangular(self.root, core, lower=True, trans="T", check_finite=False)
        return self.join(core, apart / np.sqrt(self.pivots)[:, None] - self.weights @ core)

    @cached_property
    def selected_inverse(self) -> Arrow:
        """The entries of the inverse where the matrix itself has any, which are all that a row's variance needs."""
        core = inverse(self.root)
        link = -self.weights @ core
        return Arrow(self.start, self.stop, core, link, 1 / self.pivots - np.einsum("ij,ij->i", link, self.weights))

    def squares_apart(self) -> float:
        """The sum of the squares of the inverse's entries among the coefficients that are kept apart."""
        known = self.selected_inverse
        shared, product = known.diagonal - 1 / self.pivots, self.weights.T @ known.link
        return float(np.sum(known.diagonal**2 - shared**2) + np.sum(product * product.T))

    def dense_inverse(self) -> np.ndarray:
        known, join = self.selected_inverse, self.join
        among = np.diag(1 / self.pivots) - known.link @ self.weights.T
        return join(join(known.core, known.link).T, join(known.link.T, among).T)
