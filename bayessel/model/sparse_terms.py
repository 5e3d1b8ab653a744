"""Which terms the engines keep sparse, and how the rows read their nodes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayessel.algebra.design import Block, stored
from bayessel.algebra.layout import SparseTerm
from bayessel.algebra.tensor_table import TensorTable
from bayessel.data.areas import Areas, mutual_neighbours
from bayessel.terms import icar
from bayessel.terms.parametric import Parametric
from bayessel.terms.smooths import MANY_LEVELS, Smooth


@dataclass(frozen=True, eq=False)
class SparsePart:
    """Some penalised coefficients of a term, and the design of their nodes."""

    term: SparseTerm
    block: Block


def _neighbours(areas: Areas | None) -> sparse.csr_array:
    assert areas is not None
    return mutual_neighbours(areas)


def sparse_parts(term: Parametric | Smooth, block: Block, first: int, areas: Areas | None) -> tuple[SparsePart, ...]:
    """For a term whose coefficients start at `first`. There are none if it is narrow, or is dense by its nature."""
    parts = _parts(term, block, first, areas)
    # Each constraint and anchor is a dense column, so a map that is mostly islands gains nothing.
    field = parts[0].term.field if parts else None
    return () if field and field.constraints.shape[0] + len(field.anchors) > field.basis.shape[0] / 2 else parts


def _parts(term: Parametric | Smooth, block: Block, first: int, areas: Areas | None) -> tuple[SparsePart, ...]:
    if isinstance(table := block.table, TensorTable):
        field = None if table.basis is None else icar.markov_field(_neighbours(areas), table.basis)
        scale = 1.0 if block.scale is None else block.scale
        terms = [SparseTerm(first + positions, field) for positions in table.positions]
        return tuple(
            SparsePart(own, Block(table.level[block.index], None, own.size, within[block.index] * scale))
            for own, within in zip(terms, table.within.T, strict=True)
        )
    if not isinstance(term, Smooth) or term.levels is None or len(term.levels) <= MANY_LEVELS:
        return ()
    positions = first + np.arange(term.free, term.width)
    if table is None:
        return (SparsePart(SparseTerm(positions), block),)
    if term.kind == "bym2":
        field = icar.bym2_field(_neighbours(areas), table)
    elif len(positions) == len(term.levels) - 1:
        field = icar.markov_field(_neighbours(areas), np.ascontiguousarray(stored(table)[:, term.free :]))
    else:
        return ()
    return (SparsePart(SparseTerm(positions, field), replace(block, table=None, width=field.size)),)
