"""Linked places: a place's effect on consent enters the outcome's equation too, times a loading that is learnt.

Otherwise a place's two effects have independent priors. The outcome's is shrunk, so what remains of a place's higher
prevalence is put down to its lower consent, and the place has become an instrument, and an invalid one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayessel.algebra.design import Design
from bayessel.errors import InputError, suggestion
from bayessel.model.equations import Equations, LatentTerm, Loading
from bayessel.terms.formula import Formula, Node, parse, parse_variable
from bayessel.terms.smooths import FIELDS, Smooth, basis_kind, is_smooth
from bayessel.terms.variables import option

_KINDS = ("re", *FIELDS)


def _place_terms(formula: Formula, role: str) -> list[tuple[str, Node]]:
    """The ridge terms and fields that give each value of one column an effect, each with that column."""
    calls = [term[0] for term in formula.terms if len(term) == 1 and is_smooth(term[0]) and term[0].value == "s"]
    plain = [call for call in calls if len(call.arguments) == 1 and "by" not in dict(call.options)]
    return [(call.names()[0], call) for call in plain if basis_kind(call, role) in _KINDS and len(call.names()) == 1]


def linked_columns(given: object, formulas: Mapping[str, Formula], first: str) -> tuple[str, ...]:
    """The user's `linked`. `first` names the equation of consent or of the treatment."""
    selection = formulas[first]
    names = () if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f'linked must be a list of columns, such as ["district", "cluster"], not {given!r}.')
    places = [column for column, _ in _place_terms(selection, first)]
    for name in names:
        if name not in places:
            hint = f" {suggestion(name, dict.fromkeys(places))}" if name not in selection.names() and places else ""
            raise InputError(
                f"linked: {name!r} has no ridge term or field of its own in the {first} equation, so there is no "
                f"effect to link. Add s({Node('name', name)}, bs='re') there, or leave it out.{hint}"
            )
    return tuple(dict.fromkeys(names))


def with_twins(formulas: Mapping[str, Formula], first: str, linked: Sequence[str]) -> Formula:
    """The outcome's formula, with each linked term of the first equation that it lacks."""
    outcome = formulas["outcome"]
    present = {(column, basis_kind(call, "outcome")): call for column, call in _place_terms(outcome, "outcome")}
    added = []
    for column, call in _place_terms(formulas[first], first):
        twin = present.get((column, basis_kind(call, first)))
        if column in linked and twin is None:
            added.append(str(call))
        elif column in linked and twin and (twin.arguments, option(twin, "k")) != (call.arguments, option(call, "k")):
            raise InputError(f"linked: {call} in {first} and {twin} in outcome must be the same term. Make them so.")
    return parse(" + ".join([outcome.text, *added]), "outcome") if added else outcome


def place_of(latent: LatentTerm) -> str | None:
    """The column to each of whose values this term gives an effect, if it is such a term."""
    term = latent.term
    if not isinstance(term, Smooth) or term.kind not in _KINDS or term.by is not None or len(term.variables) > 1:
        return None
    names = parse_variable(term.variables[0]).names()
    return names[0] if len(names) == 1 else None


def smooths_of(equations: Equations, equation: str, column: str) -> list[int]:
    """The positions in `Equations.smooths` of one equation's terms for a place."""
    own = enumerate(equations.smooths)
    return [i for i, latent in own if latent.equation.name == equation and place_of(latent) == column]


def _twins(equations: Equations, column: str) -> tuple[tuple[int, int], ...]:
    def kind(i: int) -> tuple[str, bool]:
        term = equations.smooths[i].term
        assert isinstance(term, Smooth)
        return term.kind, term.table is None

    later = {kind(j): j for j in smooths_of(equations, "outcome", column)}
    return tuple((i, later[kind(i)]) for i in smooths_of(equations, equations.members[0].name, column))


def link(equations: Equations, linked: Sequence[str]) -> Equations:
    """The equations with a loading for each linked column.

    A field's basis depends on the rows that inform it, so each of the outcome's twins takes the selection term's.
    """
    if not linked:
        return equations
    smooths, outcome = equations.smooths, equations["outcome"]
    terms, blocks, loadings = list(outcome.predictor.terms), list(outcome.design.blocks), []
    for column in linked:
        twins = _twins(equations, column)
        for earlier, later in ((smooths[i], smooths[j]) for i, j in twins):
            assert isinstance(earlier.term, Smooth)
            at = terms.index(later.term)
            terms[at], blocks[at] = replace(earlier.term, name=later.term.name), earlier.block
        source, target = (np.r_[tuple(smooths[i].span for i in side)] for side in zip(*twins, strict=True))
        loadings.append(Loading(column, twins, source, target, tuple(smooths[i].term.width for i, _ in twins)))
    design = Design(blocks, outcome.design.rows, outcome.design.offset)
    twinned = replace(outcome, predictor=replace(outcome.predictor, terms=tuple(terms)), design=design)
    members = tuple(twinned if equation is outcome else equation for equation in equations)
    return replace(equations, members=members, loadings=tuple(loadings))
