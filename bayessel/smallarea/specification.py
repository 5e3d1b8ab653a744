"""The checked data of a small-area model, which is all that its engines, graph and results need."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, checked_areas
from bayessel.errors import InputError, choose, listing, warn
from bayessel.fitting.model import Arguments, Checked, Model
from bayessel.model.distributions import Prior, parse_prior, resolve_priors
from bayessel.model.effects import TermEffect, term_effects
from bayessel.results.area_fit import positions_in_fit
from bayessel.smallarea.effects import KINDS, Effects, Icar, Sar
from bayessel.smallarea.mode import Problem
from bayessel.smallarea.observations import ErrorColumns, Observations, observe, with_column
from bayessel.smallarea.priors import default_priors
from bayessel.smallarea.scales import SCALES, Scale
from bayessel.terms.formula import Formula, parse, response_column
from bayessel.terms.predictor import Predictor, build_predictor

_MAX_CELLS = 50_000_000
#: The graph's own names, beyond those that `term_effects` avoids for every family.
_TAKEN = ("field", "direct", "direct_estimate", "sampled_area", "design_column", "added_theta", "new_theta")


@dataclass(frozen=True, eq=False)
class AreaData:
    """A Fay-Herriot model after its arguments have been checked. Arrays have an entry for each row of `table`."""

    formula: Formula
    scale: Scale
    #: The column that names the areas, and the map if there is one.
    area: str
    areas: Areas | None
    #: A row an area, indexed by name. The first `rows_read` came from the data, and any others from the map.
    table: pd.DataFrame
    rows_read: int
    errors: ErrorColumns
    observed: Observations
    predictor: Predictor
    #: Its response is the direct estimates less `offset`, which is zero for a formula without one.
    problem: Problem
    priors: dict[str, Prior]
    offset: np.ndarray

    @cached_property
    def labels(self) -> pd.Index:
        return self.table.index.rename(self.area)

    @property
    def used_columns(self) -> list[str]:
        named = [self.area, response_column(self.formula, "formula"), *self.formula.names(), *astuple(self.errors)]
        return [name for name in dict.fromkeys(named) if name is not None]

    @cached_property
    def coefficient_names(self) -> list[str]:
        """The names of the unpenalised coefficients, which make up `beta`."""
        return [name for name, j in zip(self.predictor.column_names, self.problem.penalty, strict=True) if j < 0]

    @cached_property
    def basis_names(self) -> list[str]:
        """The names of the penalised coefficients, which make up `wiggle`."""
        return [name for name, j in zip(self.predictor.column_names, self.problem.penalty, strict=True) if j >= 0]

    @property
    def smooth_names(self) -> list[str]:
        return [term.name for term in self.predictor.smooths]

    @cached_property
    def term_effects(self) -> list[TermEffect]:
        """Each term of the formula, as the graph and `idata` name it."""
        found = []
        for effect in term_effects([("", self.predictor)], self.table):
            name = f"{effect.name} effect" if effect.name in _TAKEN else effect.name
            found.append(replace(effect, name=name, dim=f"{name} level" if effect.dim in _TAKEN else effect.dim))
        return found

    def joined(self, data: pd.DataFrame | None) -> pd.DataFrame:
        """`table`, with any columns of `data`, another table with a row an area, in place of its own."""
        own, area = self.table, self.area
        if data is None:
            return own
        data = with_column(columns.table(data), area)
        positions = positions_in_fit(columns.complete(data, area, "data"), columns.labels(own.index), "data")
        counts = np.bincount(positions, minlength=len(own))
        for fault, offenders in (("no row", counts == 0), ("several rows", counts > 1)):
            if offenders.any():
                raise InputError(f"data has {fault} for {listing(own.index[offenders])}. Give one row for each area.")
        data = data.iloc[np.argsort(positions)].set_axis(own.index)
        return pd.concat([own.drop(columns=data.columns, errors="ignore"), data], axis=1)


class AreaModel[F: Checked](Model[AreaData, F]):
    """What a small-area fit knows of its model."""

    @property
    def area(self) -> str:
        """The column that names the areas."""
        return self.specification.area

    @property
    def areas(self) -> Areas | None:
        """The map or neighbours that the model was given, if any."""
        return self.specification.areas

    @abstractmethod
    def fit_map(self, seed: int = 0, *, method: str = "REML", smoothing: Mapping[str, float] | None = None) -> F: ...

    @abstractmethod
    def fit_laplace(self, seed: int = 0, *, draws: int = 4000) -> F: ...


def specify(given: Arguments, predictor: Predictor | None = None) -> AreaData:
    """Check the arguments of `FayHerriot`. A saved fit brings the `predictor` that it was fitted with."""
    formula, restored = parse(given["formula"]), predictor is not None
    response = response_column(formula, "formula")
    scale = SCALES[choose("none" if given["transform"] is None else given["transform"], SCALES, "transform")]
    kind = choose(given["effects"], KINDS, "kind of effects")
    area, areas = given["area"], checked_areas(given["areas"])
    if kind != "iid" and (areas is None or not len(areas.links)):
        raise InputError(f"effects={kind!r} needs neighbours. Pass areas=read_areas(...) or Areas.from_edges(...).")
    data = columns.table(given["data"])
    table, positions = _area_table(data, area, areas, formula, kind != "iid")
    errors = ErrorColumns(given["se"], given["variance"], given["n"], given["df"])
    observed = observe(table, response, errors, scale)
    sampled = observed.weights > 0
    if predictor is None:
        predictor = build_predictor(formula, table, role="formula", areas=areas, informing=sampled)[0]
    free = int((predictor.penalty_index < 0).sum())
    if sampled.sum() <= free:
        raise InputError(
            f"formula: {sampled.sum()} areas with an estimate cannot determine {free} coefficients and a variance. "
            "Use fewer terms, or more areas."
        )
    if predictor.width * len(sampled) > _MAX_CELLS:
        raise InputError(f"formula: {predictor.width} coefficients are too many for {len(sampled)} areas. Use fewer.")
    design, effects = predictor.design(table), _effects(kind, areas, positions)
    offset = np.zeros(len(table)) if design.offset is None else design.offset
    problem = Problem(observed.y - sampled * offset, observed.weights, design.dense(), predictor.penalty_index, effects)
    defaults = default_priors(problem, predictor)
    if restored and "rho" in (given["priors"] or {}):
        # SAR's range comes from an eigenvalue, whose last digit may differ on the machine that opens the file.
        defaults["rho"] = parse_prior(given["priors"]["rho"], "the prior of 'rho'")
    priors = resolve_priors(defaults, given["priors"])
    return AreaData(formula, scale, area, areas, table, len(data), errors, observed, predictor, problem, priors, offset)


def _area_table(
    data: pd.DataFrame, area: str, areas: Areas | None, formula: Formula, spatial: bool
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """A row an area, indexed by its name, and each row's position on the map. Areas only on the map come last."""
    data = with_column(data, area)
    names = columns.complete(data, area, "area")
    codes, distinct = columns.levels(names)
    index = distinct[codes].rename(None)
    positions = None if areas is None else areas.positions(names, "area")
    if (twice := pd.Index(codes if positions is None else positions).duplicated(keep=False)).any():
        raise InputError(
            f"area: column {area!r} has more than one row for {listing(index[twice].unique())}. The model takes a row "
            "an area: keep one survey and group, or make the estimates from records with direct_estimates()."
        )
    data = data.set_axis(index)
    if areas is None or positions is None or len(positions) == len(areas):
        return data, positions
    rest = np.setdiff1d(np.arange(len(areas)), positions)
    absent = [areas.ids[i] for i in rest]
    problem = f"On the map but not in the data: {listing(absent)}."
    if needed := [name for name in formula.names() if name != area]:
        way_out = f"To predict them, add a row for each with {listing(needed)} and a missing estimate."
        if spatial:
            raise InputError(f"{problem} Spatial effects need every area. {way_out}")
        warn(f"{problem} They get no estimate and are in no total. {way_out}")
        return data, positions
    warn(f"{problem} They are predicted as areas with no sample.")
    whole = pd.Index([*index, *absent])
    return data.reindex(whole).assign(**{area: whole}), np.append(positions, rest)


def _effects(kind: str, areas: Areas | None, positions: np.ndarray | None) -> Effects:
    if kind == "iid" or areas is None:
        return Effects()
    if kind == "sar":
        return Sar(areas.sar_weights()[positions][:, positions])
    return Icar(areas.adjacency()[positions][:, positions], mixed=kind == "bym2")
