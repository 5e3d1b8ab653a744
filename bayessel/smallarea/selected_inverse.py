"""Exact entries of products such as A^-1 X B^-1 Y A^-1, on the sparse pattern that the symmetric factors share.

The entries of an inverse on its matrix's own pattern cost little more than a factorisation (Takahashi, Fagan and Chen
1973). A longer product is a corner of the inverse of a block triangular matrix,

    [A  -X]^-1   [A^-1  A^-1 X B^-1]
    [0   B]    = [0     B^-1       ],

so the same recursion finds it, if each number is replaced by such a triangle of numbers.

A product is written as a word with a letter a matrix. The first, third and later odd letters are inverted: "AxB" is
A^-1 x B^-1. A `_Series` holds the blocks of a triangle under their words.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayessel.algebra.sparse_lu import SparseLu
from bayessel.smallarea.pattern import Pattern

type _Series = dict[str, np.ndarray]

#: Eliminating fewer rows than this at a time spends more in Python than it saves in arithmetic.
_FEWEST_PIVOTS = 32


@dataclass(frozen=True, eq=False)
class _Front:
    """A dense square of the matrix: `pivots` rows that are eliminated together, then the later rows that they reach."""

    pivots: int
    size: int
    #: The entries of the pattern that belong to this front, and their flat positions in the square.
    entries: np.ndarray
    slots: np.ndarray
    #: Each earlier front that passes its remainder to this one, and the rows of the square that it lands on.
    children: list[tuple[int, np.ndarray]]


class SelectedInverse:
    """A multifrontal elimination (Duff and Reid 1983) of a symmetric pattern, planned once for any values on it."""

    def __init__(self, pattern: Pattern) -> None:
        groups = _pivot_groups(pattern)
        counts = [len(group) for group in groups]
        rank, owner = np.argsort(np.concatenate(groups)), np.repeat(np.arange(len(groups)), counts)
        rows, columns = rank[pattern.rows], rank[pattern.columns]
        owners = owner[np.minimum(rows, columns)]
        shares = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
        waiting: list[list[tuple[int, np.ndarray]]] = [[] for _ in groups]
        self._fronts: list[_Front] = []
        #: Where the pattern keeps the entry across the diagonal from each of its own.
        self._mirror = np.argsort(pattern.rows, kind="stable")
        place = np.empty(pattern.size, np.intp)
        for i, (pivots, entries) in enumerate(zip(counts, shares, strict=True)):
            members = np.unique(np.concatenate([rows[entries], *(reached for _, reached in waiting[i])]))
            place[members] = np.arange(len(members))
            slots = place[rows[entries]] * len(members) + place[columns[entries]]
            children = [(child, place[reached]) for child, reached in waiting[i]]
            self._fronts.append(_Front(pivots, len(members), entries, slots, children))
            if len(members) > pivots:
                waiting[owner[members[pivots]]].append((i, members[pivots:]))

    def __call__(self, matrices: Mapping[str, np.ndarray], products: Iterable[str]) -> dict[str, np.ndarray]:
        """Each product's values on the pattern, given those of the matrix that each letter stands for."""
        words = _Words(products)
        stacked = self._invert(words, self._eliminate(words, matrices))
        found = dict(zip(words.stored, stacked, strict=True))
        return found | {word[::-1]: found[word][self._mirror] for word in words.stored if word != word[::-1]}

    def _eliminate(self, words: "_Words", matrices: Mapping[str, np.ndarray]) -> list[_Series]:
        """For each front [[P, Q], [Q', R]], P^-1 beside -P^-1 Q. The remainder R - Q' P^-1 Q goes to its parent."""
        given = np.array([matrices[word] if len(word) == 1 else -matrices[word[1]] for word in words.given])
        steps: list[_Series] = []
        remainders: dict[int, list[np.ndarray]] = {}
        for i, front in enumerate(self._fronts):
            pivots, squares = front.pivots, np.zeros((len(words.stored), front.size, front.size))
            flat = squares.reshape(len(squares), -1)
            flat[: len(given), front.slots] = given[:, front.entries]
            for child, rows in front.children:
                slots = _slots(rows, front.size)
                for square, remainder in zip(flat, remainders.pop(child), strict=True):
                    np.add.at(square, slots, remainder.ravel())
            whole = words.series(squares)
            step: _Series = {}
            for word, cuts in words.cuts.items():
                side = np.zeros((pivots, front.size))
                np.negative(whole[word][:pivots, pivots:], out=side[:, pivots:])
                if len(word) == 1:
                    inverse = _inverse(whole[word][:pivots, :pivots])
                    step[word] = np.hstack([inverse, inverse @ side[:, pivots:]])
                    continue
                for head, tail in cuts[1:]:
                    side -= whole[head][:pivots, :pivots] @ step[tail]
                step[word] = step[word[0]][:, :pivots] @ side
            steps.append(step)
            if front.size > pivots:
                lower = {word: square[pivots:, :pivots] for word, square in whole.items()}
                gain = {word: part[:, pivots:] for word, part in step.items()}
                remainders[i] = [
                    words.product(word, lower, gain, whole[word][pivots:, pivots:]) for word in words.stored
                ]
        return steps

    def _invert(self, words: "_Words", steps: list[_Series]) -> np.ndarray:
        """From the last front back, the inverse on each front's square from that on its later rows."""
        found, known = np.empty((len(words.stored), len(self._mirror))), dict[int, np.ndarray]()
        for i, front in reversed(list(enumerate(self._fronts))):
            pivots, step, squares = front.pivots, steps.pop(), np.empty((len(words.stored), front.size, front.size))
            whole = words.series(squares)
            if front.size == pivots:
                squares[:] = [step[word] for word in words.stored]
            else:
                squares[:, pivots:, pivots:] = known[i]
                later = words.series(known.pop(i))
                gain = {word: part[:, pivots:] for word, part in step.items()}
                transposed = {word[::-1]: part.T for word, part in gain.items()}
                across = {word: words.product(word, gain, later) for word in words.cuts}
                for word in words.stored:
                    whole[word][:pivots, pivots:], whole[word][pivots:, :pivots] = across[word], across[word[::-1]].T
                    whole[word][:pivots, :pivots] = words.product(word, across, transposed, step[word][:, :pivots])
            flat = squares.reshape(len(squares), -1)
            found[:, front.entries] = flat.take(front.slots, axis=1)
            for child, rows in front.children:
                known[child] = flat.take(_slots(rows, front.size), axis=1).reshape(-1, len(rows), len(rows))
        return found


class _Words:
    """Some products, with every shorter one inside them, and the reverse of each, which is its transpose."""

    def __init__(self, products: Iterable[str]) -> None:
        inside = {word[i : j + 1] for word in products for i in range(0, len(word), 2) for j in range(i, len(word), 2)}
        every = sorted(inside | {word[::-1] for word in inside}, key=lambda word: (len(word), word))
        #: For each word, shortest first, the ways to cut it in two at an inverted letter, which both parts keep.
        self.cuts = {word: [(word[: i + 1], word[i:]) for i in range(0, len(word), 2)] for word in every}
        #: One of each word and its reverse. The first few, `given`, are not zero before the elimination starts.
        self.stored = [word for word in every if word <= word[::-1]]
        self.given = [word for word in self.stored if len(word) <= 3]

    def series(self, squares: np.ndarray) -> _Series:
        """Views of every word's block, from a stack of those of the stored words."""
        found = dict(zip(self.stored, squares, strict=True))
        return {word[::-1]: square.T for word, square in found.items()} | found

    def product(self, word: str, left: _Series, right: _Series, plus: np.ndarray | None = None) -> np.ndarray:
        """One block of the product of two series."""
        (head, tail), *rest = self.cuts[word]
        total = left[head] @ right[tail]
        for head, tail in rest:
            total += left[head] @ right[tail]
        if plus is not None:
            total += plus
        return total


def _slots(rows: np.ndarray, size: int) -> np.ndarray:
    """The flat positions, in a square of this size, of the smaller square on these rows and columns."""
    return (rows[:, None] * size + rows).ravel()


def _inverse(square: np.ndarray) -> np.ndarray:
    # Without the scaling, one area with a tiny sampling variance would mislead the choice of pivots.
    scale = np.abs(np.diagonal(square)) ** -0.5
    scale = scale * scale[:, None]
    return np.linalg.inv(square * scale) * scale


def _pivot_groups(pattern: Pattern) -> list[np.ndarray]:
    """The rows in a minimum degree order, in groups that are joined in its elimination tree (Liu 1990)."""
    size = pattern.size
    if size <= 2 * _FEWEST_PIVOTS:
        return [np.arange(size)]
    # A dominant diagonal keeps the factorisation from pivoting, so its order and fill are the pattern's own.
    values = np.full(len(pattern.rows), -1.0)
    values[pattern.diagonal] = np.bincount(pattern.rows)
    order, lower = SparseLu(pattern.matrix(values), size).elimination()
    below = np.where(lower.indices > np.repeat(np.arange(size), np.diff(lower.indptr)), lower.indices, size)
    parents = np.minimum.reduceat(below, lower.indptr[:-1])
    # A front is copied whole however few its pivots, so a large one should have more of them.
    enough = np.maximum(np.append(np.diff(lower.indptr), 0) // 2, _FEWEST_PIVOTS).tolist()
    groups: list[list[int]] = []
    waiting: list[list[int]] = [[] for _ in range(size + 1)]
    for row, parent in enumerate(parents.tolist()):
        group = [*waiting[row], row]
        if len(group) < enough[row]:
            group, waiting[parent] = waiting[parent] + group, []
            if len(group) < enough[parent]:
                waiting[parent] = group
                continue
        groups.append(group)
    return [order[group] for group in [*groups, waiting[size]] if group]
