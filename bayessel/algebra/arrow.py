"""Symmetric matrices with one large diagonal block, as cluster effects give. That block is eliminated first.

The cost is then linear in the number of clusters, where a dense factorisation would be cubic. Where a cluster has an
effect in each of two equations, the block is made of a two-by-two matrix for each cluster.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayessel.algebra.dense import cholesky, inverse, positive, solve


class Pairs(NamedTuple):
    """Some entries of a symmetric matrix off its diagonal, each given once, with `rows` before `columns`."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Split:
    """The coefficients from `start` to `stop` are kept apart. The rest, in their order, are the core."""

    start: int
    stop: int
    #: Where a later term with the same levels starts, if it is kept apart too.
    twin: int | None = field(default=None, kw_only=True)

    @property
    def _edges(self) -> list[int]:
        return [self.start, self.stop, *([] if self.twin is None else [self.twin, self.twin + self.stop - self.start])]

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along the first axis: the core's values, and the others."""
        parts = np.split(values, self._edges)
        return np.concatenate(parts[::2]), parts[1] if self.twin is None else np.concatenate(parts[1::2])

    def join(self, core: np.ndarray, apart: np.ndarray) -> np.ndarray:
        if self.twin is None:
            return np.concatenate([core[: self.start], apart, core[self.start :]])
        (first, second), between = np.split(apart, 2), self.twin - self.stop + self.start
        return np.concatenate([core[: self.start], first, core[self.start : between], second, core[between:]])

    def is_apart(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._edges, positions, side="right") % 2 == 1

    def in_core(self, positions: np.ndarray) -> np.ndarray:
        """Where some of the core's coefficients stand within it."""
        return positions - (self.stop - self.start) * (np.searchsorted(self._edges, positions, side="right") // 2)


@dataclass(frozen=True, eq=False)
class Arrow(Split):
    """The coefficients that are kept apart have only a `diagonal` among themselves, and any entries in `paired`."""

    core: np.ndarray
    #: Between the two parts, shape (apart, core).
    link: np.ndarray
    diagonal: np.ndarray
    #: With a twin: the entry between each level's two coefficients.
    paired: np.ndarray | None = None

    @classmethod
    def of(cls, matrix: "np.ndarray | Arrow") -> "Arrow":
        """A dense matrix is one with nothing apart."""
        if isinstance(matrix, Arrow):
            return matrix
        return cls(len(matrix), len(matrix), matrix, np.empty((0, len(matrix))), np.empty(0))

    def whole_diagonal(self) -> np.ndarray:
        return self.join(np.diag(self.core), self.diagonal)

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entry at each of these places off the diagonal. Each is within the core, or is a level's own pair."""
        apart, found = self.is_apart(rows), np.empty(len(rows))
        found[~apart] = self.core[self.in_core(rows[~apart]), self.in_core(columns[~apart])]
        if self.paired is not None:
            found[apart] = self.paired[rows[apart] - self.start]
        return found

    def block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A dense part of the core."""
        return self.core[np.ix_(self.in_core(rows), self.in_core(columns))]

    def times(self, values: np.ndarray) -> np.ndarray:
        core, apart = self.split(values)
        among = (self.diagonal * apart.T).T
        if self.paired is not None:
            among += (np.tile(self.paired, 2) * np.roll(apart, len(self.paired), axis=0).T).T
        return self.join(self.core @ core + self.link.T @ apart, self.link @ core + among)

    def towards(self, other: "Arrow", share: float) -> "Arrow":
        mine, theirs = vars(self), vars(other)
        names = ["core", "link", "diagonal", *["paired"] * (self.paired is not None)]
        return replace(self, **{name: mine[name] + share * (theirs[name] - mine[name]) for name in names})

    def factor(self, added: np.ndarray, repair: bool = False, pairs: Pairs | None = None) -> "ArrowFactor | None":
        """Of this matrix plus a diagonal and any `pairs`, or None if that is not positive definite.

        With `repair` there is always a factor. A repair keeps half of what is added out of it, so that the result is
        never far wider than a prior that is added.
        """
        added_core, added_apart = self.split(added)
        pivots, paired = np.maximum(self.diagonal, 0) if repair else self.diagonal, self.paired
        if paired is not None and repair:
            limit = np.sqrt(np.prod(np.split(pivots, 2), axis=0))
            paired = np.clip(paired, -limit, limit)
        pivots, link, ties = pivots + added_apart, self.link, None
        if pairs is not None:
            added_core, paired = self._with_pairs(added_core, paired, pairs)
        if paired is not None:
            # Each level's first coefficient is eliminated from its second, which leaves the block diagonal.
            levels, link = len(paired), link.copy()
            ties = paired / pivots[:levels]
            pivots[levels:] -= ties * paired
            link[levels:] -= ties[:, None] * link[:levels]
        if not (pivots > 0).all():
            return None
        scaled = link / np.sqrt(pivots)[:, None]
        rest = self.core - scaled.T @ scaled if len(pivots) else self.core
        root = cholesky(rest, added_core)
        if root is None and repair:
            half = added_core / 2
            root = cholesky(positive(rest + (half if half.ndim == 2 else np.diag(half))), half)
        if root is None:
            return None
        scaled /= np.sqrt(pivots)[:, None]
        return ArrowFactor(self.start, self.stop, root, _untied(ties, scaled), pivots, ties, twin=self.twin)

    def _with_pairs(
        self, diagonal: np.ndarray, paired: np.ndarray | None, pairs: Pairs
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """All that is added to the core, as a matrix, and `paired` with its share of the pairs."""
        apart, core = self.is_apart(pairs.rows), np.diag(diagonal)
        rows, columns = self.in_core(pairs.rows[~apart]), self.in_core(pairs.columns[~apart])
        core[rows, columns] = core[columns, rows] = pairs.values[~apart]
        if paired is not None:
            paired = paired + np.bincount(pairs.rows[apart] - self.start, pairs.values[apart], len(paired))
        return core, paired


def _untied(ties: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Back-substitution within each level, in place: its first value is less `ties` times its second."""
    if ties is not None:
        values[: len(ties)] -= (ties * values[len(ties) :].T).T
    return values


@dataclass(frozen=True, eq=False)
class ArrowFactor(Split):
    #: The lower Cholesky factor of the core once the rest is eliminated.
    root: np.ndarray
    #: The regression of the other coefficients on the core, with its sign turned, and their precisions given the core.
    weights: np.ndarray
    pivots: np.ndarray
    #: With a twin: the regression of each level's first coefficient on its second, with its sign turned. The first's
    #: pivot is then its precision given the second too.
    ties: np.ndarray | None = None

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self.root)).sum() + np.log(self.pivots).sum())

    def _given_core(self, right: np.ndarray) -> np.ndarray:
        """Solves with the block that is kept apart."""
        if self.ties is not None:
            first, second = np.split(right, 2)
            right = np.concatenate([first, second - (self.ties * first.T).T])
        return _untied(self.ties, (right.T / self.pivots).T)

    def solve(self, right: np.ndarray) -> np.ndarray:
        core, apart = self.split(right)
        core = solve(self.root, core - self.weights.T @ apart)
        return self.join(core, self._given_core(apart) - self.weights @ core)

    def spread(self, normal: np.ndarray) -> np.ndarray:
        """Standard normal columns, turned into draws whose precision is this matrix."""
        core, apart = self.split(normal)
        core = linalg.solve_triangular(self.root, core, lower=True, trans="T", check_finite=False)
        return self.join(core, _untied(self.ties, apart / np.sqrt(self.pivots)[:, None]) - self.weights @ core)

    @cached_property
    def selected_inverse(self) -> Arrow:
        """The entries of the inverse where the matrix itself has any, which are all that a row's variance needs."""
        core = inverse(self.root)
        link = -self.weights @ core
        diagonal, paired = 1 / self.pivots - np.einsum("ij,ij->i", link, self.weights), None
        if self.ties is not None:
            levels = len(self.ties)
            given_core = -self.ties / self.pivots[levels:]
            diagonal[:levels] -= self.ties * given_core
            paired = given_core - np.einsum("ij,ij->i", link[:levels], self.weights[levels:])
        return Arrow(self.start, self.stop, core, link, diagonal, paired, twin=self.twin)

    def squares_apart(self) -> float:
        """The sum of the squares of the inverse's entries among the coefficients kept apart, which have no twin."""
        assert self.ties is None
        known = self.selected_inverse
        shared, product = known.diagonal - 1 / self.pivots, self.weights.T @ known.link
        return float(np.sum(known.diagonal**2 - shared**2) + np.sum(product * product.T))

    def dense_inverse(self) -> np.ndarray:
        known, join = self.selected_inverse, self.join
        among = self._given_core(np.eye(len(self.pivots))) - known.link @ self.weights.T
        return join(join(known.core, known.link).T, join(known.link.T, among).T)
