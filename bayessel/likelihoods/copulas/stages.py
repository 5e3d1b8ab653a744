"""The stages that take a row from its predictors to a log-probability: first each margin, and then the cell.

A stage reads numbered fields and gives others. The compiled kernel keeps them as the rows of a scratch array.
"""

import math
from collections.abc import Callable

import numpy as np

from bayessel.likelihoods.copulas import conditionals, formulas, gaussian, margins
from bayessel.likelihoods.copulas.families import CONDITIONAL
from bayessel.likelihoods.copulas.margins import Margin
from bayessel.likelihoods.copulas.simd import dual_numbers, vectors
from bayessel.likelihoods.copulas.simd.dual_numbers import Dual
from bayessel.likelihoods.copulas.simd.vectors import Vector

#: The rows of the output: the value, three first derivatives, then the Hessian's upper triangle.
DERIVATIVES = [(0,), (1,), (2,), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
OUTPUTS = {1: 4, 2: 10}
#: Where each element of the Hessian stands in `DERIVATIVES`.
HESSIAN = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])

# A margin's fields. A log-probability or score is followed by its two derivatives.
_LOG_P, _LOG_Q, _SCORE, _P, _Q, FIELDS = 0, 3, 6, 9, 10, 11
ETA, CELL = 2 * FIELDS, 2 * FIELDS + 1
#: Past a margin of exp(-200), a cell is taken to fall in proportion to it, so that products cannot underflow.
_DEEP = -200.0

type Reader = Callable[[int], Vector]
type Fields = dict[int, Vector | float]


def _fields(number: Dual, row: int, order: int) -> Fields:
    return dict(enumerate([number.value, number.slopes[0,], number.slopes.get((0, 0), 0.0)][: order + 1], row))


def _variable(read: Reader, row: int, variable: int) -> Dual:
    return Dual(read(row), {(variable,): read(row + 1), (variable, variable): read(row + 2)})


def margin_stage(link: str, family: str, order: int, read: Reader, flip: Vector, one: Vector) -> Fields:
    eta = Dual(read(0), {(0,): one})
    margin = getattr(margins, link)(eta)
    margin = margins.either(flip > 0, margin.flipped(), margin)
    fields = _fields(margin.log_p, _LOG_P, order) | _fields(margin.log_q, _LOG_Q, order)
    if family.removesuffix(CONDITIONAL) == "gaussian":
        score = dual_numbers.where(flip > 0, -eta, eta) if link == "probit" else margins.normal_score(margin)
        fields |= _fields(score, _SCORE, order)
    return fields | {_P: margin.p.value, _Q: margin.q.value}


def _read_margin(read: Reader, variable: int, happens: bool) -> tuple[Margin, Dual]:
    """A margin, and how far the probability that the cell needs lies below `_DEEP`."""
    at = variable * FIELDS
    log_p, log_q = _variable(read, at + _LOG_P, variable), _variable(read, at + _LOG_Q, variable)
    tiny, needed = math.exp(_DEEP), log_p if happens else log_q
    margin = Margin.of(
        dual_numbers.where(log_p < _DEEP, _DEEP, dual_numbers.where(log_q < _DEEP, -tiny, log_p)),
        dual_numbers.where(log_q < _DEEP, _DEEP, dual_numbers.where(log_p < _DEEP, -tiny, log_q)),
        vectors.where(log_p < _DEEP, tiny, read(at + _P)),
        vectors.where(log_q < _DEEP, tiny, read(at + _Q)),
    )
    return margin, dual_numbers.where(needed < _DEEP, needed - _DEEP, 0.0)


def cell_stage(cell: str, family: str, order: int, read: Reader, swap: Vector, sign: Vector) -> Fields:
    eta = Dual(sign * read(ETA), {(2,): sign})
    if family == "gaussian":
        result = gaussian.with_derivatives(
            read(CELL), _variable(read, _SCORE, 0), _variable(read, FIELDS + _SCORE, 1), eta
        )
    else:
        (u, below_u), (v, below_v) = _read_margin(read, 0, cell != "neither"), _read_margin(read, 1, cell == "both")
        result = getattr(formulas, f"{family}_{cell}")(u, v, eta) + below_u + below_v
    swapped = [tuple(sorted((1, 0, 2)[i] for i in key)) for key in DERIVATIVES]
    slopes = [
        vectors.where(swap > 0, result.slopes[b], result.slopes[a]) for a, b in zip(DERIVATIVES, swapped, strict=True)
    ]
    return dict(enumerate([result.value, *slopes][: OUTPUTS[order]]))


def conditional_stage(family: str, order: int, read: Reader, beyond: Vector, one: Vector) -> Fields:
    """The chance that the first variable is within its margin, or `beyond` it, when the second is at its own."""
    eta, name = Dual(read(ETA), {(2,): one}), family.removesuffix(CONDITIONAL)
    if name == "gaussian":
        logs = conditionals.gaussian(_variable(read, _SCORE, 0), _variable(read, FIELDS + _SCORE, 1), eta)
    else:
        logs = getattr(conditionals, name)(_read_margin(read, 0, True)[0], _read_margin(read, 1, True)[0], eta)
    result = dual_numbers.where(beyond > 0, logs[1], logs[0])
    return dict(enumerate([result.value, *(result.slopes[key] for key in DERIVATIVES)][: OUTPUTS[order]]))


def quadrature_stage(family: str, order: int, read: Reader, _: Vector, sign: Vector) -> Fields:
    """The Gaussian's log-probability, which its cell stage then differentiates."""
    h, k, independent = read(_SCORE), read(FIELDS + _SCORE), read(_P) * read(FIELDS + _P)
    log_margins = tuple(read(at + row) for at in (0, FIELDS) for row in (_LOG_P, _LOG_Q))
    return {CELL: gaussian.log_probability(h, k, sign * read(ETA), independent, log_margins)}
