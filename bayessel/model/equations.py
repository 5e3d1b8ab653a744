"""Named additive predictors over one table, with their coefficients end to end."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.algebra.design import Block, Design, row_keys
from bayessel.data.areas import Areas
from bayessel.errors import InputError, listing
from bayessel.model.dependence import KendallsTau
from bayessel.model.sparse_terms import SparsePart, sparse_parts
from bayessel.terms.formula import Formula
from bayessel.terms.parametric import INTERCEPT, MAX_COEFFICIENTS, MAX_WITH_SPARSE, Parametric
from bayessel.terms.predictor import Predictor, build_predictor
from bayessel.terms.smooths import FIELDS, Smooth


@dataclass(frozen=True, eq=False)
class Role:
    """The part that an equation plays in a likelihood."""

    #: Which of the likelihood's predictors it is.
    slot: int
    #: The typical size of that predictor, which is one for a probit. It scales priors, starting values and steps.
    unit: float
    #: Marks the rows whose likelihood involves it.
    informing: np.ndarray
    #: Where its intercept starts.
    start: float
    #: For a binary response, each row's share of successes and a word for a success, to check for separation.
    successes: np.ndarray | None = None
    success: str = ""
    #: A weakly identified equation stays at its start until those that are `smoothed_first` have been smoothed once,
    #: and its covariates' effects are expected to be smaller.
    smoothed_first: bool = False
    weakly_identified: bool = False
    #: Whether the data fix this equation's effects only among the tested, so that they are smaller under a dependence
    #: that the model must learn.
    attenuated: bool = False
    #: The bounded scale on which its intercept is read, and given a prior. One equation at most has one.
    tau: KendallsTau | None = None
    #: The centre of its intercept's default prior.
    level: float = 0.0
    #: The part of `unit` that comes from the outcome's own units, by which the mode's search for smoothing moves.
    measure: float = 1.0
    #: Whether a dependence is learnt from this outcome, so that wide priors on many effects would pull it toward zero.
    teaches_dependence: bool = False
    #: A column whose effects are the question, so that they never share a scale with others.
    asked_about: str | None = None
    #: Values of tau near which the likelihood may have further peaks, which the engines then look for.
    far_taus: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Equation:
    predictor: Predictor
    #: For every row of the table, whether or not it informs this equation.
    design: Design
    #: Its place among all the model's coefficients.
    span: slice
    role: Role

    @property
    def name(self) -> str:
        return self.predictor.role

    @property
    def mean_offset(self) -> float:
        """Over the rows that inform the equation. The intercept's start and default prior make up for it."""
        return 0.0 if self.design.offset is None else float(self.design.offset[self.role.informing].mean())


@dataclass(frozen=True, eq=False)
class LatentTerm:
    """A term within the whole model."""

    name: str
    term: Parametric | Smooth
    equation: Equation
    span: slice
    block: Block
    #: If it has many levels: its penalised coefficients as nodes with a sparse prior.
    sparse: tuple[SparsePart, ...]

    @property
    def penalised(self) -> slice:
        return slice(self.span.start + self.term.free, self.span.stop)

    @property
    def is_ridge(self) -> bool:
        return isinstance(self.term, Smooth) and self.term.kind == "re"

    @property
    def is_field(self) -> bool:
        return isinstance(self.term, Smooth) and any(margin.kind in FIELDS for margin in self.term.bases)


@dataclass(frozen=True, eq=False)
class Loading:
    """Some smooths of one equation, whose effects times one unknown are the prior means of their twins in a later one.

    Twins have the same basis. So a later coefficient is the place's whole effect there: the loading times the earlier
    effect, plus a part of its own, which is what the later smooth's standard deviation describes.
    """

    column: str
    #: The positions of each earlier smooth and its twin in `Equations.smooths`.
    twins: tuple[tuple[int, int], ...]
    #: The positions of their coefficients.
    source: np.ndarray
    target: np.ndarray
    #: How many of those each pair has.
    widths: tuple[int, ...]

    @property
    def name(self) -> str:
        return f"loading({self.column})"


@dataclass(frozen=True, eq=False)
class Equations:
    members: tuple[Equation, ...]
    #: A value for each of the likelihood's predictors, which stands wherever no equation fills that slot. It is
    #: NaN for a predictor that the likelihood does not read.
    constants: tuple[float, ...]
    #: The map of any fields.
    areas: Areas | None
    loadings: tuple[Loading, ...] = ()

    def __iter__(self) -> Iterator[Equation]:
        return iter(self.members)

    def __getitem__(self, name: str) -> Equation:
        return {equation.name: equation for equation in self}[name]

    def __contains__(self, name: str) -> bool:
        return any(equation.name == name for equation in self)

    @property
    def width(self) -> int:
        return self.members[-1].span.stop

    @property
    def rows(self) -> int:
        return self.members[0].design.rows

    @cached_property
    def terms(self) -> list[LatentTerm]:
        found = []
        for equation in self:
            predictor, first = equation.predictor, equation.span.start
            for term, span, block in zip(predictor.terms, predictor.spans, equation.design.blocks, strict=True):
                at = slice(first + span.start, first + span.stop)
                parts = sparse_parts(term, block, at.start, self.areas)
                found.append(LatentTerm(f"{equation.name}:{term.name}", term, equation, at, block, parts))
        return found

    @cached_property
    def smooths(self) -> list[LatentTerm]:
        return [latent for latent in self.terms if isinstance(latent.term, Smooth)]

    @cached_property
    def strengths(self) -> np.ndarray:
        """A smooth's precision is its smoothing parameter times this."""
        return np.array([term.strength for equation in self for term in equation.predictor.smooths])

    @cached_property
    def penalty_index(self) -> np.ndarray:
        """For each coefficient, which of `smooths` penalises it, or -1."""
        index = np.full(self.width, -1)
        for i, latent in enumerate(self.smooths):
            index[latent.penalised] = i
        return index

    @cached_property
    def sparse_terms(self) -> tuple[LatentTerm, ...]:
        """The terms that the engines keep sparse. There are none in a model that would have no other coefficient."""
        found = tuple(latent for latent in self.terms if latent.sparse)
        return found if sum(latent.term.width - latent.term.free for latent in found) < self.width else ()

    @property
    def dense_width(self) -> int:
        """The number of coefficients outside those."""
        return self.width - sum(latent.term.width - latent.term.free for latent in self.sparse_terms)

    @property
    def fixed_slots(self) -> dict[int, float]:
        """The likelihood's predictors that are constants."""
        filled = {equation.role.slot for equation in self}
        return {slot: value for slot, value in enumerate(self.constants) if slot not in filled and not np.isnan(value)}

    def check_dense(self, needs: str, instead: str) -> None:
        """Refuse something that `needs` a dense matrix over all the coefficients, if they are too many."""
        if self.width > MAX_COEFFICIENTS:
            raise InputError(
                f"The model has {self.width:,} coefficients, and {needs} takes {MAX_COEFFICIENTS:,} at most. {instead}"
            )

    def whole_sds(self, sds: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """The sd of each smooth's whole effect, with what a twin takes from its source. Arrays have a row a draw."""
        found = sds.copy()
        for loading, values in zip(self.loadings, loadings.T, strict=True):
            for source, twin in loading.twins:
                found[:, twin] = np.hypot(sds[:, twin], values * sds[:, source])
        return found

    def penalty(self, precisions: np.ndarray) -> np.ndarray:
        """Each coefficient's penalty, from each smooth's precision."""
        return np.r_[precisions, 0.0][self.penalty_index]

    @cached_property
    def names(self) -> list[str]:
        return [f"{equation.name}:{name}" for equation in self for name in equation.predictor.column_names]

    @cached_property
    def weakly_identified(self) -> np.ndarray:
        """Marks the coefficients of weakly identified equations."""
        return np.concatenate([np.full(equation.predictor.width, equation.role.weakly_identified) for equation in self])

    @cached_property
    def sizes(self) -> np.ndarray:
        """How far a unit of each coefficient moves its predictor, in the predictor's own units."""
        sizes = np.ones(self.width)
        for latent in self.terms:
            block = latent.block
            if isinstance(latent.term, Parametric) and None in latent.term.levels:
                values = block.scale if block.table is None or block.width > 1 else block.dot(np.ones(1))
                sizes[latent.span] = np.sqrt(np.mean(np.square(values)))  # type: ignore[arg-type]
            elif isinstance(latent.term, Smooth) and latent.term.kind != "re":
                sizes[latent.penalised] = 0.3
            sizes[latent.span] /= latent.equation.role.unit
        return sizes

    def starting_values(self) -> np.ndarray:
        """Each intercept at its start, and no effects."""
        start = np.zeros(self.width)
        for latent in self.terms:
            if latent.term.name == INTERCEPT:
                start[latent.span] = latent.equation.role.start - latent.equation.mean_offset
        return start

    def row_keys(self) -> list[np.ndarray]:
        """Arrays that agree between two rows only if each equation that they inform has the same design in both."""
        return [key * equation.role.informing for equation in self for key in row_keys(equation.design)]

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """The predictors, shape (slots, rows)."""
        eta = np.multiply.outer(np.nan_to_num(self.constants), np.ones(self.rows))
        for equation in self:
            eta[equation.role.slot] = equation.design.predict(coefficients[equation.span])
        return eta


#: By name, predictors or whole equations that are known to fit the data and formulas at hand.
type Known = Mapping[str, Predictor | Equation]


def build_equations(
    data: pd.DataFrame,
    formulas: Mapping[str, Formula],
    roles: Mapping[str, Role],
    constants: tuple[float, ...],
    areas: Areas | None,
    known: Known | None,
    tables: Mapping[str, pd.DataFrame] | None = None,
) -> Equations:
    """An equation for each formula, with its bases set by the rows that inform it.

    `tables` gives, by name, a table that an equation is to read in place of `data`.
    """
    responses = {name for formula in formulas.values() if formula.response for name in formula.response.names()}
    members, width = [], 0
    for name, formula in formulas.items():
        if circular := responses.intersection(formula.names()) - {roles[name].asked_about}:
            raise InputError(f"{name}: {listing(circular)} is a response, so it cannot be a covariate too. Remove it.")
        earlier, informing = (known or {}).get(name), roles[name].informing
        table = (tables or {}).get(name, data)
        if isinstance(earlier, Equation):
            predictor, design = earlier.predictor, earlier.design
        elif earlier is not None:
            predictor, design = earlier, earlier.design(table)
        else:
            some = None if informing.all() else informing
            predictor, design = build_predictor(formula, table, role=name, areas=areas, informing=some)
        members.append(Equation(predictor, design, slice(width, width + predictor.width), roles[name]))
        width += predictor.width
    equations = Equations(tuple(members), constants, areas)
    for count, limit in (width, MAX_WITH_SPARSE), (equations.dense_width, MAX_COEFFICIENTS):
        if count > limit:
            which = "" if count == width else " outside its large fields and ridge terms"
            raise InputError(f"The model has {count} coefficients{which}, past the limit of {limit}. Use fewer.")
    return equations
