"""The named variables of a user's graph that `pm.do` can replace, so that the likelihood follows.

Each is a read-out of the coefficients, and the predictors then take up its gap from that read-out. Where nothing
replaced it, the gap is a tensor less itself, and PyTensor drops the whole calculation.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import linalg

from bayessel.algebra.design import stored
from bayessel.model.effects import TermEffect
from bayessel.tracing import Checked

#: A term may miss the effect that it is given by this share of the largest change.
_MISSED = 0.01
#: A shift is sought within sinh of this many units, at so many points, so many times over. That leaves seven digits.
_REACH, _POINTS, _ROUNDS = 4.5, 17, 3
#: A fit's draws of a read-out can differ from the graph's own by this much, where the graph has a table of its curve.
_SAME = 1e-5


def named(name: str, value: TensorVariable, dim: str) -> TensorVariable:
    """A variable of the current graph that is not stored. `pm.sample` would keep a Deterministic at every draw."""
    variable = value.copy(name)
    variable.tag.unstored_along = dim
    pm.modelcontext(None).add_named_variable(variable, dims=(dim,))
    return variable


def restore_names(graph: pm.Model) -> None:
    """`pm.do` and `pm.observe` copy a graph without the names of its variables that are not stored."""
    for variable in ancestors([*graph.basic_RVs, *graph.deterministics, *graph.potentials]):
        if (dim := getattr(variable.tag, "unstored_along", None)) and variable.name not in graph:
            graph.add_named_variable(variable, dims=(dim,))


def added_term(predictor: str, dim: str) -> TensorVariable:
    """Zeros for `pm.do` to replace. It can replace data, but no other variable that is not stored."""
    graph = pm.modelcontext(None)
    zeros = pt.constant(np.zeros(len(graph.coords[dim] or ())), name=f"added_{predictor}")
    graph.register_data_var(zeros, dims=(dim,))
    return zeros


def _checked(value: TensorVariable, condition: TensorVariable, message: str) -> TensorVariable:
    return cast("TensorVariable", Checked(ValueError, message)(value, condition))


def effects_change(effects: Sequence[TermEffect], coefficients: TensorVariable) -> TensorVariable:
    """Adds each term's effect, and gives the change in the coefficients that any intervention on those needs."""
    change = pt.zeros(coefficients.type.shape)
    for effect in effects:
        own = effect.of(coefficients)
        gap = pm.Deterministic(effect.name, own, dims=effect.dims or None) - own
        if effect.dim is None:
            change = change[effect.span.start].inc(gap)
        elif effect.basis is None:
            change = change[effect.span].inc(gap)
        else:
            positions, basis = np.r_[effect.span], stored(effect.basis)
            if effect.intercept is not None:
                positions, basis = np.r_[positions, effect.intercept], np.c_[basis, np.ones(len(basis))]
            change = change[positions].inc(_closest(effect.name, basis, gap))
    return change


def _closest(name: str, basis: np.ndarray, gap: TensorVariable) -> TensorVariable:
    """The coefficients of a basis that give these values."""
    gram = basis.T @ basis
    # Where the labels are too few to fix every coefficient, a trace of ridge picks the smoothest change.
    found = linalg.solve(gram + 1e-12 * gram.max() * np.eye(len(gram)), basis.T, assume_a="pos") @ gap
    message = (
        f"{name} cannot take the shape that it was given. Raise the term's k, or put the change in the graph's "
        "added_ variable, which can take any value in each row."
    )
    return _checked(found, abs(basis @ found - gap).max() <= _MISSED * abs(gap).max() + 1e-9, message)


def shift_for(name: str, read_out: Callable[[TensorVariable], TensorVariable], unit: float) -> TensorVariable:
    """Adds `name`, and gives the shift in a predictor that any intervention on it needs.

    `read_out` is monotone. It takes a vector of shifts, which are typically of the size `unit`, to their values.
    """
    own = read_out(pt.zeros(1))[0]
    wanted = pm.Deterministic(name, own)
    untouched = abs(wanted - own) <= _SAME
    start, width, reached = pt.constant(-_REACH, dtype="float64"), 2 * _REACH, None
    for _ in range(_ROUNDS):
        width /= _POINTS - 1
        gaps = read_out(unit * pt.sinh(start + width * np.arange(_POINTS))) - wanted
        if reached is None:
            rising = pt.sign(gaps[-1] - gaps[0])
            reached = (gaps.min() <= _SAME) & (gaps.max() >= -_SAME)
        below = pt.clip(disconnected_grad((rising * gaps < 0).sum()) - 1, 0, _POINTS - 2)
        start += width * below
    rise = gaps[below + 1] - gaps[below]
    shift = unit * pt.sinh(start - width * pt.clip(gaps[below] / pt.switch(pt.eq(rise, 0), 1.0, rise), -1, 0))
    message = f"This copula cannot reach the {name} that it was given. Choose another value or copula."
    return pt.switch(untouched, 0.0, _checked(shift, untouched | reached, message))
