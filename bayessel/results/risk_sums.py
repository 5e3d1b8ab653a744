"""Weighted sums of predicted probabilities at every draw, which is most of the work behind any question.

A large table has billions of predictions. They are made by a compiled loop that takes one row at a time, for a batch
of draws, and never stores them. A row's draws lie close together, so one polynomial stands for the link in nearly all
of them, and the loop runs on several draws at once.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from bayessel.algebra.design import Block, Design, distinct_rows
from bayessel.compiling import disk_cached
from bayessel.terms.links import LINKS, Link

#: With fewer predictions than this, NumPy takes less time than compiling or setting up the loop.
_MANY = 5_000_000
_CELLS, _BATCH = 500_000, 256
#: The polynomials are centred this many to a unit of the predictor. Beyond the reach, every link is within 1e-16 of
#: zero or one.
_STEPS, _REACH, _DEGREE = 32, 37, 11
_RELATIVE_ERROR = 1e-11
#: Factors are added up beforehand while they have no more combinations than this, and a block with more levels than
#: `_MOST_LEVELS` is multiplied out if it is narrow.
_MOST_COMBINATIONS, _MOST_LEVELS, _NARROW = 128, 2000, 64


def risk_sums(
    link: Link, design: Design, coefficients: np.ndarray, shares: sparse.csr_array, ceilings: np.ndarray | None = None
) -> np.ndarray:
    """`shares` times the rows' probabilities, shape (draws, sums), from coefficients of shape (draws, width).

    `shares` has shape (sums, rows). Within sum i, no probability counts for more than `ceilings[i]`.
    """
    if design.rows * len(coefficients) >= _MANY and np.isfinite(coefficients).all():
        ceilings = np.ones(shares.shape[0]) if ceilings is None else ceilings
        return _compiled_sums(link, design, coefficients, shares, ceilings)
    found, size = np.empty((len(coefficients), shares.shape[0])), max(_CELLS // design.rows, 8)
    for at in range(0, len(coefficients), size):
        eta = design.predict(np.ascontiguousarray(coefficients[at : at + size].T))
        found[at : at + size] = capped_sums(shares, link.probability(eta), ceilings)
    return found


def risks(link: Link, eta: np.ndarray) -> np.ndarray:
    """The link's probabilities, several times faster for many. A few are not worth compiling for."""
    if eta.size <= 10_000 or not np.isfinite(eta.sum()):
        return link.probability(eta)
    found = np.array(eta, dtype=float, order="C")
    _to_risks(found.ravel(), _polynomials(link.name))
    return found


def capped_sums(shares: sparse.csr_array, risks: np.ndarray, ceilings: np.ndarray | None) -> np.ndarray:
    """`risk_sums` of probabilities that are already known, shape (rows, draws)."""
    found = (shares @ risks).T
    for ceiling in [] if ceilings is None else np.unique(ceilings[ceilings < 1]):
        found[:, ceilings == ceiling] = (shares[ceilings == ceiling] @ np.minimum(risks, ceiling)).T
    return found


@cache
def _polynomials(name: str) -> np.ndarray:
    """A row a centre: the link's coefficients in powers of the distance from it, then how far they can be trusted."""
    probability, centres = LINKS[name].probability, np.arange(-_REACH * _STEPS, _REACH * _STEPS + 1) / _STEPS
    nodes, trials = np.polynomial.chebyshev.chebpts1(_DEGREE + 1), np.linspace(-1, 1, 49)
    table = np.empty((len(centres), _DEGREE + 2))
    for i, radius in enumerate(np.geomspace(0.5 / _STEPS, 1.5, 24)):
        fitted = np.linalg.solve(np.vander(nodes, increasing=True), probability(centres + radius * nodes[:, None]))
        exact = probability(centres + radius * trials[:, None])
        errors = np.abs(np.vander(trials, _DEGREE + 1, increasing=True) @ fitted - exact)
        good = (errors <= _RELATIVE_ERROR * exact).all(axis=0) | (i == 0)
        table[good, :-1], table[good, -1] = fitted.T[good] / radius ** np.arange(_DEGREE + 1), radius
    return table


@dataclass(frozen=True, eq=False)
class _Terms:
    """A design in which row i's predictor is the sum over j of `scales[i, j]` times entry `places[i, j]` of a table."""

    places: np.ndarray
    scales: np.ndarray
    #: The table is these designs' products with their own columns of the coefficients, end to end.
    parts: list[list[tuple[Block, slice]]]

    @classmethod
    def of(cls, design: Design) -> "_Terms":
        parts: list[list[tuple[Block, slice]]] = []
        terms: list[tuple[np.ndarray | int, np.ndarray | float]] = []
        factors, combined, size = list[tuple[Block, slice]](), np.zeros(design.rows, dtype=np.intp), 0
        for block, span in sorted(zip(design.blocks, design.spans, strict=True), key=lambda pair: pair[0].levels):
            if block.scale is None and (combined.max() + 1) * block.levels <= _MOST_COMBINATIONS:
                factors.append((block, span))
                combined = combined * block.levels + block.index
                continue
            if block.table is not None and block.levels > _MOST_LEVELS and block.width <= _NARROW:
                terms += [(size + j, column) for j, column in enumerate(block.dense().T)]
                whole = Block(np.arange(block.width), None, block.width)
            else:
                terms.append((size + block.index, 1.0 if block.scale is None else block.scale))
                whole = Block(np.arange(block.levels), block.table, block.width)
            parts.append([(whole, span)])
            size += whole.levels
        if factors:
            first, kind = distinct_rows([combined])
            terms.append((size + kind, 1.0))
            parts.append([(block.take(first), span) for block, span in factors])
        # The loop takes four terms at a time.
        shape = (-(-len(terms) // 4) * 4, design.rows)
        places, scales = np.zeros(shape, dtype=np.uint32), np.zeros(shape)
        for j, (place, scale) in enumerate(terms):
            places[j], scales[j] = place, scale
        return cls(np.ascontiguousarray(places.T), np.ascontiguousarray(scales.T), parts)

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """Shape (entries, draws), from coefficients of shape (width, draws)."""
        sums = [np.sum([block.dot(coefficients[span]) for block, span in part], axis=0) for part in self.parts]
        return np.concatenate(sums, out=_aligned_zeros(sum(map(len, sums)), coefficients.shape[1]))


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Zeros that start on a line of the processor's cache, which makes the loop a fifth faster."""
    spare = np.zeros(rows * columns + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def _compiled_sums(
    link: Link, design: Design, coefficients: np.ndarray, shares: sparse.csr_array, ceilings: np.ndarray
) -> np.ndarray:
    terms, by_row, polynomials = _Terms.of(design), shares.tocsc(), _polynomials(link.name)
    entries = by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64), by_row.data.astype(float)
    offset = np.zeros(design.rows) if design.offset is None else np.array(design.offset, dtype=float)
    typical = terms.table(coefficients.mean(axis=0)[:, None])[:, 0]
    middles = offset + np.einsum("ij,ij->i", typical[terms.places], terms.scales)
    found = np.empty((len(coefficients), shares.shape[0]))
    for at in range(0, len(coefficients), _BATCH):
        table = terms.table(np.ascontiguousarray(coefficients[at : at + _BATCH].T))
        sums, scratch = _aligned_zeros(shares.shape[0], table.shape[1]), _aligned_zeros(2, table.shape[1])
        _add_rows(table, terms.places, terms.scales, offset, middles, polynomials, *entries, ceilings, *scratch, sums)
        found[at : at + _BATCH] = sums.T
    return found


_compiled = disk_cached(fastmath={"contract", "nnan", "nsz"}, nogil=True, error_model="numpy")


@_compiled
def _risk(eta: float, polynomials: np.ndarray) -> float:
    """By the nearest polynomial."""
    eta = min(max(eta, -_REACH), _REACH)
    own = np.uint64((eta + _REACH) * _STEPS + 0.5)
    t, risk = eta - (own / _STEPS - _REACH), 0.0
    for power in range(_DEGREE + 1):
        risk = risk * t + polynomials[own, _DEGREE - power]
    return risk


@_compiled
def _to_risks(values: np.ndarray, polynomials: np.ndarray) -> None:
    for i in range(len(values)):
        values[i] = _risk(values[i], polynomials)


@_compiled
def _add_rows(
    table: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    offset: np.ndarray,
    middles: np.ndarray,
    polynomials: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    ceilings: np.ndarray,
    gaps: np.ndarray,
    risks: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each row's probabilities to `sums`. `gaps` and `risks` are scratch space, with an entry a draw."""
    draws = len(gaps)
    for i in range(len(places)):
        k = int((min(max(middles[i], -_REACH), _REACH) + _REACH) * _STEPS + 0.5)
        centre = k / _STEPS - _REACH
        start = offset[i] - centre
        for d in range(draws):
            gaps[d] = start
        for j in range(0, places.shape[1], 4):
            p0, p1, p2, p3 = places[i, j], places[i, j + 1], places[i, j + 2], places[i, j + 3]
            s0, s1, s2, s3 = scales[i, j], scales[i, j + 1], scales[i, j + 2], scales[i, j + 3]
            for d in range(draws):
                gaps[d] = gaps[d] + s0 * table[p0, d] + s1 * table[p1, d] + s2 * table[p2, d] + s3 * table[p3, d]
        c0, c1, c2, c3 = polynomials[k, 0], polynomials[k, 1], polynomials[k, 2], polynomials[k, 3]
        c4, c5, c6, c7 = polynomials[k, 4], polynomials[k, 5], polynomials[k, 6], polynomials[k, 7]
        c8, c9, c10, c11 = polynomials[k, 8], polynomials[k, 9], polynomials[k, 10], polynomials[k, 11]
        radius, strays = polynomials[k, _DEGREE + 1], 0
        for d in range(draws):
            t = gaps[d]
            square = t * t
            even = c0 + square * (c2 + square * (c4 + square * (c6 + square * (c8 + square * c10))))
            risks[d] = even + t * (c1 + square * (c3 + square * (c5 + square * (c7 + square * (c9 + square * c11)))))
            strays += abs(t) > radius
        # A draw that is too far from the row's centre takes the polynomial nearest to itself.
        for d in range(draws if strays else 0):
            if abs(gaps[d]) > radius:
                risks[d] = _risk(centre + gaps[d], polynomials)
        for entry in range(starts[i], starts[i + 1]):
            target, share = targets[entry], shares[entry]
            ceiling = ceilings[target]
            for d in range(draws):
                sums[target, d] += share * min(risks[d], ceiling)
