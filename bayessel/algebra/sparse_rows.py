"""A long design's products, by compiled loops that touch only what each row looks up.

The design is a sparse matrix times some small tables. A product is first made between the tables' levels, at a cost of
a few dozen additions a row however many columns there are, and is then carried through the tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayessel.compiling import disk_cached


@dataclass(frozen=True, eq=False)
class LookedUp:
    """Some neighbouring columns of a design, at each of their levels. No `values` means the identity."""

    levels: slice
    columns: slice
    values: np.ndarray | None


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Row i has `scales[i, k]` times level `places[i, k]` of table k, and `dense[:, i]` in the `dense_columns`."""

    tables: Sequence[LookedUp]
    places: np.ndarray
    scales: np.ndarray
    dense: np.ndarray
    dense_columns: np.ndarray
    width: int

    @property
    def levels(self) -> int:
        return self.tables[-1].levels.stop

    def _at_levels(self, by_column: np.ndarray) -> np.ndarray:
        """Along the first axis, values by column as values by level. Those of the dense columns follow."""
        found = np.empty((self.levels + len(self.dense_columns), *by_column.shape[1:]))
        for table in self.tables:
            part = by_column[table.columns]
            found[table.levels] = part if table.values is None else table.values @ part
        found[self.levels :] = by_column[self.dense_columns]
        return found

    def _collect(self, by_level: np.ndarray) -> np.ndarray:
        """The transpose of `_at_levels`."""
        found = np.empty((self.width, *by_level.shape[1:]))
        for table in self.tables:
            part = by_level[table.levels]
            found[table.columns] = part if table.values is None else table.values.T @ part
        found[self.dense_columns] = by_level[self.levels :]
        return found

    def dot(self, coefficients: np.ndarray) -> np.ndarray:
        by_level = self._at_levels(coefficients)
        total = by_level[self.levels :] @ self.dense
        _gather(self.places, self.scales, by_level, total)
        return total

    def sums(self, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values, float)
        by_level = np.concatenate([np.zeros(self.levels), self.dense @ values])
        _scatter(self.places, self.scales, values, by_level)
        return self._collect(by_level)

    def cross(self, other: "SparseRows", weights: np.ndarray) -> np.ndarray:
        weights, same = np.ascontiguousarray(weights, float), other is self
        pairs = np.zeros((self.levels + len(self.dense_columns), other.levels + len(other.dense_columns)))
        _add_pairs(self.places, self.scales, other.places, other.scales, other.dense, weights, same, pairs)
        corner = _dense_cross(self.dense, weights, other.dense)
        if same:
            # Only the upper triangle was filled, so its transpose is added below, and the diagonal would count twice.
            pairs[self.levels :, self.levels :] = corner / 2
            pairs[np.diag_indices(self.levels)] /= 2
        else:
            below = np.zeros((other.levels, len(self.dense_columns)))
            nothing = _no_tables(other)
            _add_pairs(other.places, other.scales, *nothing, self.dense, weights, False, below)
            pairs[self.levels :] = np.hstack([below.T, corner])
        found = other._collect(self._collect(pairs).T).T
        return found + found.T if same else found

    def row_products(self, other: "SparseRows", matrix: np.ndarray) -> np.ndarray:
        same = other is self
        pairs = self._at_levels(other._at_levels(matrix + matrix.T if same else matrix.T).T)
        corner = pairs[self.levels :, other.levels :] / (2 if same else 1)
        found = np.einsum("ij,ij->j", corner.T @ self.dense, other.dense)
        if same:
            pairs[np.diag_indices(self.levels)] /= 2
        else:
            below = np.ascontiguousarray(pairs[self.levels :, : other.levels].T)
            _read_pairs(other.places, other.scales, *_no_tables(other), self.dense, below, False, found)
        _read_pairs(self.places, self.scales, other.places, other.scales, other.dense, pairs, same, found)
        return found


def _no_tables(rows: SparseRows) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((len(rows.places), 0), np.uint32), np.empty((len(rows.places), 0))


def _dense_cross(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A piece at a time, which stays in the processor's cache."""
    found = np.zeros((len(left), len(right)))
    for at in range(0, len(weights), 2048):
        found += left[:, at : at + 2048] @ (weights[at : at + 2048] * right[:, at : at + 2048]).T
    return found


_compiled = disk_cached(fastmath={"contract", "reassoc"}, nogil=True)


@_compiled
def _gather(places: np.ndarray, scales: np.ndarray, by_level: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(places)):
        found = total[i]
        for k in range(places.shape[1]):
            found += scales[i, k] * by_level[places[i, k]]
        total[i] = found


@_compiled
def _scatter(places: np.ndarray, scales: np.ndarray, values: np.ndarray, by_level: np.ndarray) -> None:
    for i in range(len(places)):
        value = values[i]
        for k in range(places.shape[1]):
            by_level[places[i, k]] += scales[i, k] * value


@_compiled
def _add_pairs(
    places: np.ndarray,
    scales: np.ndarray,
    other_places: np.ndarray,
    other_scales: np.ndarray,
    other_dense: np.ndarray,
    weights: np.ndarray,
    upper: bool,
    pairs: np.ndarray,
) -> None:
    """Add the weighted products of one design's levels with another's, whose dense columns are the last of `pairs`."""
    last = np.uint64(pairs.shape[1] - len(other_dense))
    for i in range(len(places)):
        for a in range(np.uint64(places.shape[1])):
            row, weight = places[i, a], weights[i] * scales[i, a]
            for b in range(a if upper else np.uint64(0), np.uint64(other_places.shape[1])):
                pairs[row, other_places[i, b]] += weight * other_scales[i, b]
            for j in range(np.uint64(len(other_dense))):
                pairs[row, last + j] += weight * other_dense[j, i]


@_compiled
def _read_pairs(
    places: np.ndarray,
    scales: np.ndarray,
    other_places: np.ndarray,
    other_scales: np.ndarray,
    other_dense: np.ndarray,
    pairs: np.ndarray,
    upper: bool,
    total: np.ndarray,
) -> None:
    """The transpose of `_add_pairs`: each row adds the entries that it would have added to."""
    last = np.uint64(pairs.shape[1] - len(other_dense))
    for i in range(len(places)):
        for a in range(np.uint64(places.shape[1])):
            row, found = places[i, a], 0.0
            for b in range(a if upper else np.uint64(0), np.uint64(other_places.shape[1])):
                found += pairs[row, other_places[i, b]] * other_scales[i, b]
            for j in range(np.uint64(len(other_dense))):
                found += pairs[row, last + j] * other_dense[j, i]
            total[i] += scales[i, a] * found
