"""Each term's effect under its own name, by level, area or value, as graphs and `idata` carry it."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.algebra.design import LevelTable, stored
from bayessel.terms import variables
from bayessel.terms.formula import parse_variable
from bayessel.terms.margins import grid_blocks, value_grids
from bayessel.terms.parametric import INTERCEPT, Parametric
from bayessel.terms.predictor import Predictor
from bayessel.terms.smooths import Smooth

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_CURVE_POINTS = 60
#: A tensor product is given at so many values of each number, unless its whole grid is larger than the second figure.
_MARGIN_POINTS, _GRID_POINTS = 12, 2000
#: Names that the graphs and ArviZ use for something else.
_RESERVED = frozenset(
    "chain draw sample coefficient smooth person row area basis beta centred sd tau theta prevalence response "  # noqa: SIM905
    "sigma sigma2 rho wiggle smooth_sd table_row scale shared_scale component linked_place "
    "beta_change new_row new_response".split()
)


@dataclass(frozen=True, eq=False)
class TermEffect:
    """The effect at each label is `basis @ coefficients[span]`. No basis means the coefficients themselves."""

    name: str
    span: slice
    #: None for a term that is one number.
    dim: str | None = None
    labels: tuple[str | float, ...] = ()
    basis: LevelTable | None = None
    #: The position of an intercept that could take up a constant which is added at every label.
    intercept: int | None = None

    @property
    def dims(self) -> tuple[str, ...]:
        return () if self.dim is None else (self.dim,)

    def of[T: (np.ndarray, "TensorVariable")](self, coefficients: T) -> T:
        """The effect, from an array or a tensor whose last axis runs over the coefficients."""
        if self.dim is None:
            return coefficients[..., self.span.start]
        own = coefficients[..., self.span]
        return own if self.basis is None else own @ stored(self.basis).T


def _levels(term: Parametric | Smooth, data: pd.DataFrame) -> tuple[tuple[str | float, ...], LevelTable | None]:
    """The labels at which to give a term's effect, and its basis there."""
    if isinstance(term, Parametric):
        if len(term.levels) == 1 and (levels := term.levels[0]):
            # The reference level stands with an effect of zero, so that every level can be looked up.
            return levels, np.eye(len(levels))[:, 1:] if term.contrasts[0] else None
        return (tuple(term.column_names) if term.width > 1 else ()), None
    if term.levels is not None:
        plain = term.table is None and term.by_size == 1
        return term.levels, None if plain else (np.eye(term.width) if term.table is None else term.table) / term.by_size
    if term.kind == "t2":
        grids = value_grids(term.margins, data, _MARGIN_POINTS)
        if math.prod(map(len, grids)) <= _GRID_POINTS:
            words = [[value if isinstance(value, str) else f"{value:.10g}" for value in grid] for grid in grids]
            labels = tuple(map(":".join, itertools.product(*words)))
            return labels, term.product(grid_blocks(term.margins, grids)) / term.by_size
    if term.spline is None or len(term.variables) > 1:
        return tuple(term.column_names), None
    values = np.unique(variables.numeric_values(parse_variable(term.variables[0]), data, term.name))
    points = values if len(values) <= _CURVE_POINTS else np.linspace(values[0], values[-1], _CURVE_POINTS)
    return tuple(points.tolist()), term.spline(points[:, None]) / term.by_size


def term_effects(predictors: Iterable[tuple[str, Predictor]], data: pd.DataFrame) -> list[TermEffect]:
    """The effects of predictors whose coefficients stand end to end. Each comes with a prefix for its terms' names.

    An effect's dimension is named after its variable, such as "province", wherever that name is free.
    """
    latent, start = [], 0
    for prefix, predictor in predictors:
        has_intercept = any(term.name == INTERCEPT for term in predictor.terms[:1])
        for term, span in zip(predictor.terms, predictor.spans, strict=True):
            in_every_row = isinstance(term, Parametric) or term.by is None
            at = slice(start + span.start, start + span.stop)
            latent.append((_allowed(prefix + term.name), term, at, start if has_intercept and in_every_row else None))
        start += predictor.width
    effects, names = [], {name for name, *_ in latent}
    dims: dict[str, tuple[str | float, ...]] = {}
    for name, term, span, intercept in latent:
        name = f"{name} effect" if name in _RESERVED else name
        labels, basis = _levels(term, data)
        if not labels:
            effects.append(TermEffect(name, span))
            continue
        dim = _allowed("_".join(parse_variable(term.variables[0]).names())) if len(term.variables) == 1 else name
        if dim in _RESERVED or dim in names or dims.setdefault(dim, labels) != labels:
            dim = f"{name} level"
        effects.append(TermEffect(name, span, dim, labels, basis, intercept))
    return effects


def _allowed(name: str) -> str:
    """netCDF reads a slash as a folder, and PyMC reads two colons as a submodel."""
    return name.replace("/", "\N{DIVISION SIGN}").replace("::", ":").strip(":")


def effect_coordinates(effects: Iterable[TermEffect]) -> Mapping[str, list[str | float]]:
    return {effect.dim: list(effect.labels) for effect in effects if effect.dim is not None}
