"""The compiled pass over the rows: log-probabilities and their derivatives in the three predictors.

Rows are sorted into segments that need the same cell, each a multiple of `WIDTH` long. A chunk of rows passes
through stages, first each margin and then the cell, which hand their results on in a small scratch array.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bayessel.compiling import disk_cached, once, source_hash
from bayessel.likelihoods.copulas import formulas, gaussian, margins
from bayessel.likelihoods.copulas.families import BOTH, FIRST, MARGIN
from bayessel.likelihoods.copulas.gaussian import from_countermonotone
from bayessel.likelihoods.copulas.margins import Margin
from bayessel.likelihoods.copulas.simd import dual_numbers, vectors
from bayessel.likelihoods.copulas.simd.dual_numbers import Dual
from bayessel.likelihoods.copulas.simd.vectors import WIDTH, Vector
from bayessel.terms.links import LINKS

#: The rows of the output: the value, three first derivatives, then the Hessian's upper triangle.
DERIVATIVES = [(0,), (1,), (2,), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
OUTPUTS = {1: 4, 2: 10}
#: Numba notices changes only to a cached function's own file, so every key includes this.
SOURCE_HASH = source_hash(sorted(Path(__file__).parent.rglob("*.py")))

_CHUNK = 128
# A margin's rows in the scratch array. A log-probability or score is followed by its two derivatives.
_LOG_P, _LOG_Q, _SCORE, _P, _Q, _FIELDS = 0, 3, 6, 9, 10, 11
_ETA, _CELL = 2 * _FIELDS, 2 * _FIELDS + 1
#: Past a margin of exp(-200), a cell is taken to fall in proportion to it, so that products cannot underflow.
_DEEP = -200.0

type Reader = Callable[[int], Vector]


def _fields(number: Dual, row: int, order: int) -> dict[int, Any]:
    return dict(enumerate([number.value, number.slopes[0,], number.slopes.get((0, 0), 0.0)][: order + 1], row))


def _variable(read: Reader, row: int, variable: int) -> Dual:
    return Dual(read(row), {(variable,): read(row + 1), (variable, variable): read(row + 2)})


def _margin_stage(link: str, family: str, order: int, read: Reader, flip: Vector, one: Vector) -> dict[int, Any]:
    eta = Dual(read(0), {(0,): one})
    margin = getattr(margins, link)(eta)
    margin = margins.either(flip > 0, margin.flipped(), margin)
    fields = _fields(margin.log_p, _LOG_P, order) | _fields(margin.log_q, _LOG_Q, order)
    if family == "gaussian":
        score = dual_numbers.where(flip > 0, -eta, eta) if link == "probit" else margins.normal_score(margin)
        fields |= _fields(score, _SCORE, order)
    return fields | {_P: margin.p.value, _Q: margin.q.value}


def _read_margin(read: Reader, variable: int, happens: bool) -> tuple[Margin, Dual]:
    """A margin, and how far the probability that the cell needs lies below `_DEEP`."""
    at = variable * _FIELDS
    log_p, log_q = _variable(read, at + _LOG_P, variable), _variable(read, at + _LOG_Q, variable)
    tiny, needed = math.exp(_DEEP), log_p if happens else log_q
    margin = Margin.of(
        dual_numbers.where(log_p < _DEEP, _DEEP, dual_numbers.where(log_q < _DEEP, -tiny, log_p)),
        dual_numbers.where(log_q < _DEEP, _DEEP, dual_numbers.where(log_p < _DEEP, -tiny, log_q)),
        vectors.where(log_p < _DEEP, tiny, read(at + _P)),
        vectors.where(log_q < _DEEP, tiny, read(at + _Q)),
    )
    return margin, dual_numbers.where(needed < _DEEP, needed - _DEEP, 0.0)


def _cell_stage(cell: str, family: str, order: int, read: Reader, swap: Vector, sign: Vector) -> dict[int, Any]:
    eta = Dual(sign * read(_ETA), {(2,): sign})
    if family == "gaussian":
        result = gaussian.with_derivatives(
            read(_CELL), _variable(read, _SCORE, 0), _variable(read, _FIELDS + _SCORE, 1), eta
        )
    else:
        (u, below_u), (v, below_v) = _read_margin(read, 0, cell != "neither"), _read_margin(read, 1, cell == "both")
        result = getattr(formulas, f"{family}_{cell}")(u, v, eta) + below_u + below_v
    swapped = [tuple(sorted((1, 0, 2)[i] for i in key)) for key in DERIVATIVES]
    slopes = [
        vectors.where(swap > 0, result.slopes[b], result.slopes[a]) for a, b in zip(DERIVATIVES, swapped, strict=True)
    ]
    return dict(enumerate([result.value, *slopes][: OUTPUTS[order]]))


def _quadrature_stage(family: str, order: int, read: Reader, _: Vector, sign: Vector) -> dict[int, Any]:
    independent = read(_P) * read(_FIELDS + _P)
    return {_CELL: gaussian.from_independence(read(_SCORE), read(_FIELDS + _SCORE), sign * read(_ETA), independent)}


_STAGES: dict[str, Callable[..., dict[int, Any]]] = {
    "quadrature": _quadrature_stage,
    **{link: partial(_margin_stage, link) for link in LINKS},
    **{cell: partial(_cell_stage, cell) for cell in ("both", "first", "neither")},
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
            return builder.bitcast(item, vectors.REALS.as_pointer())

        numbers = [Vector.spread(builder, number) for number in cgutils.unpack_tuple(builder, arguments[6])]
        whole = ir.IntType(64)
        with cgutils.for_range_slice(builder, whole(0), arguments[5], whole(WIDTH)) as (column, _):
            fields = _STAGES[stage.literal_value](
                family.literal_value,
                order.literal_value,
                lambda row: Vector(builder, builder.load(pointer(3, row, column), align=8, typ=vectors.REALS)),
                *numbers,
            )
            for row, value in fields.items():
                builder.store(vectors.raw(value), pointer(4, row, column), align=8)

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
    is_gaussian, has_cells, has_three = family == "gaussian", family != "none", hasattr(formulas, f"{family}_first")

    def run(eta: np.ndarray, plan: np.ndarray, out: np.ndarray) -> None:
        scratch = np.empty((_CELL + 1, _CHUNK))
        for segment in range(len(plan)):
            stop, cell, swap, sign = plan[segment, 1], plan[segment, 2], plan[segment, 3], plan[segment, 4]
            for at in range(plan[segment, 0], stop, _CHUNK):
                count = min(_CHUNK, stop - at)
                for slot in range(1 if cell == MARGIN else 2):
                    which = slot ^ swap
                    link, flip = plan[segment, 5 + which], (1.0 * plan[segment, 7 + which], 1.0)
                    source, target = (eta, which, at), (scratch, slot * _FIELDS, np.int64(0))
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
                    scratch[_ETA, i] = eta[2, np.uint64(at + i)]
                inputs, results = (scratch, np.int64(0), np.int64(0)), (out, np.int64(0), at)
                settings = (1.0 * swap, 1.0 * sign)
                if is_gaussian:
                    _run("quadrature", family, order, inputs, inputs, count, settings)
                    for i in range(count):
                        if math.isnan(scratch[_CELL, i]):
                            scratch[_CELL, i] = from_countermonotone(
                                scratch[_SCORE, i], scratch[_FIELDS + _SCORE, i], sign * scratch[_ETA, i],
                                scratch[_LOG_P, i], scratch[_LOG_Q, i],
                                scratch[_FIELDS + _LOG_P, i], scratch[_FIELDS + _LOG_Q, i],
                            )  # fmt: skip
                if has_cells:  # noqa: SIM102  (Numba prunes a branch only when its test is one constant)
                    if cell == BOTH:
                        _run("both", family, order, inputs, results, count, settings)
                if has_three:
                    if cell == FIRST:
                        _run("first", family, order, inputs, results, count, settings)
                    elif cell != BOTH:
                        _run("neither", family, order, inputs, results, count, settings)

    return compiled(run, f"{family}_{order}", types.void(MATRIX, PLAN, types.float64[:, ::1]))
