"""A warning for a spatial field that has too few patterns to tell its areas apart."""

from bayessel.errors import warn
from bayessel.model.equations import Equation
from bayessel.terms.formula import parse_variable
from bayessel.terms.margins import Margin
from bayessel.terms.smooths import FIELDS, Smooth

#: A field with this share of its patterns leaves out about a tenth of its prior variance.
_ENOUGH = 2 / 3


def _columns(term: Smooth) -> set[str]:
    return {name for text in filter(None, (*term.variables, term.by)) for name in parse_variable(text).names()}


def _rank(term: Smooth, margin: Margin) -> int:
    """Of an `mrf` field or margin, with its level. Outside a tensor product, the intercept has taken that."""
    assert margin.table is not None
    return margin.table.shape[1] + (term.kind == "mrf")


def _is_cut(term: Smooth, margin: Margin) -> bool:
    return margin.kind == "mrf" and _rank(term, margin) < _ENOUGH * len(margin.levels or ())


def _frees(other: Smooth, term: Smooth, area: str) -> bool:
    """Whether another term gives each area an effect of its own, in all the ways that `term` lets it vary."""
    whole = (margin for margin in other.bases if margin.kind in ("re", *FIELDS) and not _is_cut(other, margin))
    return _columns(term) <= _columns(other) and any(area in margin.nodes[0].names() for margin in whole)


def warn_of_low_ranks(equation: Equation) -> None:
    """What a field cannot show is missing from its intervals as well as from its estimates."""
    smooths = equation.predictor.smooths
    cut = {frozenset(_columns(term)): (term, field) for term in smooths for field in term.bases if _is_cut(term, field)}
    for term, field in cut.values():
        area, areas = field.nodes[0].names()[0], len(field.levels or ())
        if not any(_frees(other, term, area) for other in smooths):
            others = sorted(_columns(term) - {area})
            labels = ", ".join(f"factor({name})" for name in (area, *others)) if others else area
            warn(
                f"{equation.name}: the field in {term.stem} has rank {_rank(term, field)} for {areas} areas, so it "
                f"cannot show how neighbours differ, and areas' intervals may be far too narrow. Raise its k to "
                f"{areas}, or add s({labels}, bs='re')."
            )
