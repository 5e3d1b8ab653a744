"""The compiled pass over the rows: log-probabilities and their derivatives in the three predictors.

Rows are sorted into segments that need the same cell, each a multiple of `WIDTH` long. A chunk of rows passes
through stages, first each margin and then the cell, which hand their results on in a small scratch array.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayessel.compiling import disk_cached, once, source_hash
from bayessel.likelihoods.copulas import formulas
from bayessel.likelihoods.copulas.families import BEYOND, BOTH, CONDITIONAL, FIRST, MARGIN
from bayessel.likelihoods.copulas.simd.instructions import REALS, WIDTH, Lanes, raw
from bayessel.likelihoods.copulas.stages import (
    CELL,
    ETA,
    FIELDS,
    Fields,
    cell_stage,
    conditional_stage,
    margin_stage,
    quadrature_stage,
)
from bayessel.terms.links import LINKS

#: Numba notices changes only to a cached function's own file, so every key includes this.
SOURCE_HASH = source_hash(sorted(Path(__file__).parent.rglob("*.py")))

_CHUNK = 128
_STAGES: dict[str, Callable[..., Fields]] = {
    "quadrature": quadrature_stage,
    "conditional": conditional_stage,
    **{link: partial(margin_stage, link) for link in LINKS},
    **{cell: partial(cell_stage, cell) for cell in ("both", "first", "neither")},
}


def _emit_stage(
    _: Any, stage: Any, family: Any, order: Any, source: Any, target: Any, count: Any, settings: Any
) -> Any:
    """Emit a stage's loop. `source` and `target` are (array, first row, first column); `settings` is two numbers."""
    if not all(isinstance(argument, types.Literal) for argument in (stage, family, order)):
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(which: int, row: int, column: Any) -> Any:
            kind = signature.args[which][0]
            array, top, left = cgutils.unpack_tuple(builder, arguments[which])
            place = [builder.add(top, top.type(row)), builder.add(left, column)]
            item = cgutils.get_item_pointer(
                context, builder, kind, context.make_array(kind)(context, builder, array), place
            )
            return builder.bitcast(item, REALS.as_pointer())

        numbers = [Lanes.spread(builder, number) for number in cgutils.unpack_tuple(builder, arguments[6])]
        whole = ir.IntType(64)
        with cgutils.for_range_slice(builder, whole(0), arguments[5], whole(WIDTH)) as (column, _):
            fields = _STAGES[stage.literal_value](
                family.literal_value,
                order.literal_value,
                lambda row: Lanes(builder, builder.load(pointer(3, row, column), align=8, typ=REALS)),
                *numbers,
            )
            for row, value in fields.items():
                builder.store(raw(value), pointer(4, row, column), align=8)

    return types.void(stage, family, order, source, target, count, settings), emit


_run: Any = intrinsic(prefer_literal=True)(_emit_stage)


def compiled(function: Any, name: str, signature: Any, **options: Any) -> Any:
    """Compile, and cache on disk under its own name: two processes that shared a name could swap their files."""
    return disk_cached(signature, name=f"{name}_{SOURCE_HASH}", error_model="numpy", nogil=True, **options)(function)


MATRIX = types.Array(types.float64, 2, "C", readonly=True)
PLAN = types.Array(types.int64, 2, "C", readonly=True)


@once
def kernel(family: str, order: int) -> Callable[[np.ndarray, np.ndarray, np.ndarray], None]:
    """`run(eta, plan, out)`, for eta of shape (3, rows), a `Copula.plan` and out of shape (OUTPUTS[order], rows).

    A column of `eta` is read before that of `out` is written, so they may share memory.
    """
    is_gaussian, is_conditional = family == "gaussian", family.endswith(CONDITIONAL)
    has_cells, has_three = family != "none" and not is_conditional, hasattr(formulas, f"{family}_first")

    def run(eta: np.ndarray, plan: np.ndarray, out: np.ndarray) -> None:
        scratch = np.empty((CELL + 1, _CHUNK))
        for segment in range(len(plan)):
            stop, cell, swap, sign = plan[segment, 1], plan[segment, 2], plan[segment, 3], plan[segment, 4]
            for at in range(plan[segment, 0], stop, _CHUNK):
                count = min(_CHUNK, stop - at)
                for slot in range(1 if cell == MARGIN else 2):
                    which = slot ^ swap
                    link, flip = plan[segment, 5 + which], (1.0 * plan[segment, 7 + which], 1.0)
                    source, target = (eta, which, at), (scratch, slot * FIELDS, np.int64(0))
                    if link == 0:
                        _run("probit", family, order, source, target, count, flip)
                    elif link == 1:
                        _run("logit", family, order, source, target, count, flip)
                    else:
                        _run("cloglog", family, order, source, target, count, flip)
                if cell == MARGIN:
                    for row in range(len(out)):
                        field = 0 if row == 0 else 1 if row == 1 + swap else 2 if row == 4 + 3 * swap else -1
                        written = out[row, at:]
                        for i in range(count):
                            written[i] = scratch[field, i] if field >= 0 else 0.0
                    continue
                for i in range(count):
                    scratch[ETA, i] = eta[2, np.uint64(at + i)]
                inputs, results = (scratch, np.int64(0), np.int64(0)), (out, np.int64(0), at)
                settings = (1.0 * swap, 1.0 * sign)
                if is_conditional:
                    _run("conditional", family, order, inputs, results, count, (1.0 * (cell == BEYOND), 1.0))
                if is_gaussian:
                    _run("quadrature", family, order, inputs, inputs, count, settings)
                if has_cells:  # noqa: SIM102  (Numba prunes a branch only when its test is one constant)
                    if cell == BOTH:
                        _run("both", family, order, inputs, results, count, settings)
                if has_three:
                    if cell == FIRST:
                        _run("first", family, order, inputs, results, count, settings)
                    elif cell != BOTH:
                        _run("neither", family, order, inputs, results, count, settings)

    return compiled(run, f"{family}_{order}", types.void(MATRIX, PLAN, types.float64[:, ::1]))
