"""An additive predictor: a formula whose levels and bases have been fixed by data."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from bayessel.algebra.design import Design
from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.errors import InputError, listing
from bayessel.terms import smooths, tensors, variables
from bayessel.terms.formula import Formula, parse_variable
from bayessel.terms.parametric import MAX_WITH_SPARSE, Parametric, parametric_terms
from bayessel.terms.smooths import Smooth


@dataclass(frozen=True, eq=False)
class Predictor:
    """Parametric terms, then smooths. `role` names the equation in messages."""

    role: str
    terms: tuple[Parametric | Smooth, ...]
    #: The text inside each `offset()`.
    offsets: tuple[str, ...] = ()

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's coefficients."""
        edges = np.cumsum([0, *(term.width for term in self.terms)]).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(edges)]

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    @cached_property
    def column_names(self) -> list[str]:
        return [name for term in self.terms for name in term.column_names]

    @property
    def smooths(self) -> list[Smooth]:
        return [term for term in self.terms if isinstance(term, Smooth)]

    @cached_property
    def penalty_index(self) -> np.ndarray:
        """For each coefficient, which of `smooths` penalises it, or -1."""
        index = np.full(self.width, -1)
        placed = [(term, span) for term, span in zip(self.terms, self.spans, strict=True) if isinstance(term, Smooth)]
        for i, (term, span) in enumerate(placed):
            index[span.start + term.free : span.stop] = i
        return index

    def design(self, data: pd.DataFrame) -> Design:
        """The design for any rows. A row's values never depend on the other rows."""
        return Design([term.block(data, self.role) for term in self.terms], len(data), self.offset(data, self.role))

    def offset(self, data: pd.DataFrame, role: str) -> np.ndarray | None:
        """The sum of the offsets in each row, or None if the formula has none."""
        parts = [variables.numeric_values(parse_variable(text), data, role) for text in self.offsets]
        return np.sum(parts, axis=0) if parts else None


def build_predictor(
    formula: Formula, data: pd.DataFrame, *, role: str, areas: Areas | None = None, informing: np.ndarray | None = None
) -> tuple[Predictor, Design]:
    """A predictor and its design for all of `data`.

    `informing` marks the rows whose likelihood involves this predictor. They alone set the bases,
    and they must identify every unpenalised coefficient.
    """
    for name in formula.names():
        columns.complete(data, name, role)
    used = data if informing is None else data[informing]
    plain, penalised = [], []
    for term in formula.terms:
        if not any(map(smooths.is_smooth, term)):
            plain.append(term)
        elif len(term) > 1:
            raise InputError(f"{role}: a smooth cannot be in an interaction ({':'.join(map(str, term))}). Use by=.")
        elif term[0].value == "t2":
            penalised += tensors.tensor_terms(term[0], data, used, areas, role)
        else:
            penalised += smooths.smooth_terms(term[0], data, used, areas, role)
    parametric = parametric_terms(formula, plain, used, role)
    _check_levels_are_informed(parametric, data, role)
    if any(term.flat is not None for term in penalised):
        penalised = tensors.without_repeats(penalised, [term.block(used, role) for term in parametric], used, role)
    predictor = Predictor(role, (*parametric, *_named_apart(penalised, role)))
    predictor = replace(predictor, offsets=tuple(map(str, formula.offsets)))
    if not predictor.terms:
        raise InputError(f"{role}: the formula has no terms. For an intercept alone, write '~ 1'.")
    if predictor.width > MAX_WITH_SPARSE:
        raise InputError(f"{role}: {predictor.width} coefficients is past the limit of {MAX_WITH_SPARSE}. Use fewer.")
    if repeated := pd.Index(predictor.column_names)[pd.Index(predictor.column_names).duplicated()].tolist():
        raise InputError(f"{role}: two coefficients would be named {listing(repeated)}. Remove or rename a column.")
    design = predictor.design(data)
    _check_identified(predictor, design, np.ones(len(data)) if informing is None else 1.0 * informing)
    return predictor, design


def field_columns(formula: Formula) -> list[str]:
    """The columns of the formula's fields: `mrf` and `bym2` terms, and `mrf` margins."""
    nodes = [term[0] for term in formula.terms if smooths.is_smooth(term[0]) and term[0].arguments]
    nodes = [
        call for node in nodes for call in (tensors.margin_calls(node, "formula") if node.value == "t2" else [node])
    ]
    return [
        name
        for node in nodes
        if smooths.basis_kind(node, "formula") in smooths.FIELDS
        for name in node.arguments[0].names()
    ]


def _named_apart(terms: list[Smooth], role: str) -> list[Smooth]:
    """Two smooths of one variable, such as a field and a ridge, carry their basis in their names."""
    names = [term.name for term in terms]
    renamed = [
        replace(term, name=term.name.replace(")", f",bs='{term.kind}')", 1)) if names.count(term.name) > 1 else term
        for term in terms
    ]
    names = [term.name for term in renamed]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"{role}: {listing(repeated)} is in the formula twice. Keep one.")
    return renamed


def _check_levels_are_informed(terms: list[Parametric], data: pd.DataFrame, role: str) -> None:
    for term in terms:
        for text, levels in zip(term.variables, term.levels, strict=True):
            everyone = variables.factor_levels(parse_variable(text), data, role) if levels else ()
            if unseen := [level for level in everyone if level not in (levels or ())]:
                raise InputError(
                    f"{role}: no outcome was observed where {text} is {listing(unseen)}, so that effect cannot be "
                    f"estimated. Merge the level with another, or use s({text}, bs='re')."
                )


def _check_identified(predictor: Predictor, design: Design, weights: np.ndarray) -> None:
    """Name the first unpenalised column that earlier ones determine, and those that determine it."""
    free = np.flatnonzero(predictor.penalty_index < 0)
    blocks = [
        block.first_columns(term.free) if isinstance(term, Smooth) else block
        for term, block in zip(predictor.terms, design.blocks, strict=True)
        if term.free
    ]
    if not blocks:
        return
    unpenalised = Design(blocks, design.rows)
    gram = unpenalised.cross(unpenalised, weights)
    names = np.array(predictor.column_names, dtype=object)[free]
    size = np.sqrt(np.diag(gram))
    if (size == 0).any():
        raise InputError(
            f"{predictor.role}: {listing(names[size == 0])} is zero in every row that informs it. "
            "Remove the term or merge levels."
        )
    gram = gram / np.outer(size, size)
    factor, failed = linalg.lapack.dpotrf(gram, lower=True)
    weak = np.flatnonzero(np.diag(factor)[: failed - 1 if failed else None] < 1e-6)
    if len(weak) or failed:
        j = weak[0] if len(weak) else failed - 1
        partners = names[:j][np.abs(linalg.lstsq(gram[:j, :j], gram[:j, j])[0]) > 1e-5]
        raise InputError(
            f"{predictor.role}: {names[j]!r} is collinear with {listing(partners)}. Remove one of those terms. "
            "(A smooth already holds its variable's linear effect.)"
        )
