"""Designs as a short program of table look-ups, which Numba runs forwards for predictors and backwards for gradients.

The program works on one buffer: the coefficients, then the predictors, then small tables. Terms with few levels are
first added up over the combinations that occur, so a row costs a handful of look-ups however many factors there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import batched

import numpy as np

from bayessel.algebra.design import Block, Design, distinct_rows, stored
from bayessel.compiling import disk_cached

#: `THREE` makes three look-ups in one pass. Its indices take turns, and count from the start of the buffer.
DENSE, GATHER, SCALED, THREE = range(4)
#: A table of sums is worth making if it is this many times shorter than what it is looked up for.
_SAVING = 20
#: Where a table starts in the buffer, and an index into it for each row.
type _Lookup = tuple[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Program:
    #: A row a step: kind, source, target, length, then a dense table's width or where the indices start, and where
    #: the numbers start. The last row holds the sizes instead: coefficients, predictors, whole buffer.
    steps: np.ndarray
    indices: np.ndarray
    numbers: np.ndarray


class _Writer:
    def __init__(self, width: int) -> None:
        self.size = width
        self.steps: list[list[int]] = []
        self.indices, self.numbers = [np.empty(0, np.uint32)], [np.empty(0)]

    def space(self, length: int) -> int:
        self.size += length
        return self.size - length

    def _keep(self, pool: list[np.ndarray], values: np.ndarray | None) -> int:
        start = sum(map(len, pool))
        if values is not None:
            pool.append(values.astype(pool[0].dtype).ravel())
        return start

    def dense(self, source: int, target: int, table: np.ndarray) -> None:
        self.steps.append([DENSE, source, target, *table.shape, self._keep(self.numbers, table.T)])

    def gather(self, source: int, target: int, index: np.ndarray, scale: np.ndarray | None = None) -> None:
        places = self._keep(self.indices, index), self._keep(self.numbers, scale)
        self.steps.append([GATHER if scale is None else SCALED, source, target, len(index), *places])

    def gather_all(self, target: int, lookups: list[_Lookup]) -> None:
        """Add up several look-ups. Those with few combinations are first added up, likewise, in a small table."""
        merged = []
        for group in _merged(lookups):
            if len(group) == 1:
                merged += group
                continue
            rows, kind = distinct_rows([index for _, index in group])
            self.gather_all(table := self.space(len(rows)), [(source, index[rows]) for source, index in group])
            merged.append((table, kind))
        for three in batched(merged, 3):
            if len(three) < 3:
                for source, index in three:
                    self.gather(source, target, index)
                continue
            places = np.column_stack([source + index for source, index in three])
            self.steps.append([THREE, 0, target, len(places), self._keep(self.indices, places), 0])

    def levels(self, block: Block, source: int) -> int:
        """Where the block's value at each of its levels stands."""
        if block.table is None:
            return source
        self.dense(source, target := self.space(block.levels), stored(block.table))
        return target


def _merged(lookups: list[_Lookup]) -> list[list[_Lookup]]:
    """Groups with few combinations of levels. Each look-up joins the group that it enlarges least."""
    groups: list[list[_Lookup]] = []
    kinds: list[np.ndarray] = []
    for source, index in sorted(lookups, key=lambda lookup: -lookup[1].max(initial=0)):
        joined, most = [distinct_rows([kind, index])[1] for kind in kinds], len(index) // _SAVING
        growth = [
            (new.max() + 1) / (old.max() + 1) if new.max() < most else np.inf
            for old, new in zip(kinds, joined, strict=True)
        ]
        if min(growth, default=np.inf) == np.inf:
            groups.append([(source, index)])
            kinds.append(distinct_rows([index])[1])
        else:
            best = int(np.argmin(growth))
            groups[best].append((source, index))
            kinds[best] = joined[best]
    return groups


def write_program(parts: Sequence[tuple[Design, int, int]], width: int, outputs: int) -> Program:
    """Each part is a design, its first coefficient, and the first of the `outputs` that it adds to."""
    writer = _Writer(width)
    first = writer.space(outputs)
    for design, start, at in parts:
        target, plain = first + at, []
        for block, span in zip(design.blocks, design.spans, strict=True):
            if block.table is not None and 3 * block.levels > design.rows and block.width <= 12:
                writer.dense(start + span.start, target, block.dense())
            elif block.scale is not None:
                writer.gather(writer.levels(block, start + span.start), target, block.index, block.scale)
            else:
                plain.append((writer.levels(block, start + span.start), block.index))
        writer.gather_all(target, plain)
    steps = np.array([*writer.steps, [width, outputs, writer.size, 0, 0, 0]], dtype=np.int64)
    return Program(steps, np.concatenate(writer.indices), np.concatenate(writer.numbers))


@disk_cached(fastmath={"contract", "reassoc"}, nogil=True)
def forwards(steps: np.ndarray, indices: np.ndarray, numbers: np.ndarray, buffer: np.ndarray) -> None:
    """Fill a buffer that holds the coefficients and is otherwise zero."""
    for s in range(len(steps) - 1):
        kind, length, count, at = steps[s, 0], steps[s, 3], steps[s, 4], steps[s, 5]
        source, target = buffer[steps[s, 1] :], buffer[steps[s, 2] :]
        if kind == DENSE:
            # Three columns to a pass, as reading and writing the target is most of the cost.
            for j in range(0, count - 2, 3):
                a, b, c = numbers[at + j * length :], numbers[at + (j + 1) * length :], numbers[at + (j + 2) * length :]
                x, y, z = source[j], source[j + 1], source[j + 2]
                for i in range(length):
                    target[i] += a[i] * x + b[i] * y + c[i] * z
            for j in range(count - count % 3, count):
                column, coefficient = numbers[at + j * length :], source[j]
                for i in range(length):
                    target[i] += column[i] * coefficient
            continue
        index, scale = indices[count:], numbers[at:]
        if kind == THREE:
            for i in range(length):
                target[i] += source[index[3 * i]] + source[index[3 * i + 1]] + source[index[3 * i + 2]]
        elif kind == GATHER:
            for i in range(length):
                target[i] += source[index[i]]
        else:
            for i in range(length):
                target[i] += source[index[i]] * scale[i]


@disk_cached(fastmath={"contract", "reassoc"}, nogil=True)
def backwards(steps: np.ndarray, indices: np.ndarray, numbers: np.ndarray, buffer: np.ndarray) -> None:
    """The transpose: from derivatives in the predictors, in a buffer otherwise zero, to those in the coefficients."""
    for s in range(len(steps) - 2, -1, -1):
        kind, length, count, at = steps[s, 0], steps[s, 3], steps[s, 4], steps[s, 5]
        source, target = buffer[steps[s, 1] :], buffer[steps[s, 2] :]
        if kind == DENSE:
            for j in range(0, count - 2, 3):
                a, b, c = numbers[at + j * length :], numbers[at + (j + 1) * length :], numbers[at + (j + 2) * length :]
                x = y = z = 0.0
                for i in range(length):
                    x, y, z = x + a[i] * target[i], y + b[i] * target[i], z + c[i] * target[i]
                source[j], source[j + 1], source[j + 2] = source[j] + x, source[j + 1] + y, source[j + 2] + z
            for j in range(count - count % 3, count):
                column, total = numbers[at + j * length :], 0.0
                for i in range(length):
                    total += column[i] * target[i]
                source[j] += total
            continue
        index, scale = indices[count:], numbers[at:]
        if kind == THREE:
            for i in range(length):
                value = target[i]
                source[index[3 * i]] += value
                source[index[3 * i + 1]] += value
                source[index[3 * i + 2]] += value
        elif kind == GATHER:
            # Neighbouring rows often add to one place, and would wait for each other. Distant ones seldom do.
            part = np.uint64(length // 4)
            for i in range(part):
                for k in (i, i + part, i + part + part, i + part + part + part):
                    source[index[k]] += target[k]
            for i in range(length - length % 4, length):
                source[index[i]] += target[i]
        else:
            for i in range(length):
                source[index[i]] += target[i] * scale[i]
