"""A fit's answers about prevalence: predicted from its records, or kept from before they were dropped."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayessel.additive.specification import Specification
from bayessel.data import columns
from bayessel.engines.base import PenalisedMode
from bayessel.errors import InputError, choose, listing, suggestion
from bayessel.results.census import checked_census, real_areas, with_model_headers
from bayessel.results.counts import warn_of_thousands_points
from bayessel.results.draws import Draws
from bayessel.results.estimands import Units, sizes_by_label
from bayessel.results.model import NO_RECORDS
from bayessel.results.prediction import Prevalence, people
from bayessel.results.questions import By, Population, Weights
from bayessel.results.saved.schema import register
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric

_WAYS = "Give a Series by area, or a census table as data= with the name of its population column."
#: Without records, a covariate's groups are kept only if they are few and each is too large to describe a person.
_MOST_GROUPS, _LEAST_PEOPLE = 100, 10
_MOST_ADJUSTED = 200

#: The groups' labels, their estimates, and the delta method's standard errors.
type Delta = tuple[pd.Index, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Request:
    """Some groups of some rows of a table. No table means the model's own."""

    table: pd.DataFrame | None
    rows: np.ndarray
    #: For each of `rows`: its position in `labels`, and its weight.
    codes: np.ndarray
    weights: np.ndarray
    labels: pd.Index
    #: "tested" or "untested", if that is how the rows were chosen.
    among: str | None

    @property
    def totals(self) -> np.ndarray:
        return np.bincount(self.codes, self.weights, len(self.labels))


class Conditioning(Protocol):
    """A family's way to answer for groups whose very membership tells something about the outcome."""

    def among(self, table: pd.DataFrame | None, among: str) -> np.ndarray: ...
    def applies(self, request: Request) -> bool: ...
    def draws(self, request: Request, beta: Draws) -> Draws: ...


@dataclass(frozen=True, eq=False)
class KeptGroups:
    """Prevalence in the groups of one column."""

    draws: Draws
    sizes: np.ndarray
    #: None for a posterior.
    delta: Delta | None


@dataclass(frozen=True, eq=False)
class KeptPredictions:
    """The survey's own prevalence for the nation, "all", and by some columns. It answers as `Predictions` does."""

    groups: dict[str, KeptGroups]
    area: str | None

    def _find(
        self, by: By, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> KeptGroups:
        by = columns.with_area_named(by, self.area, self.groups)
        by = "all" if by is None else by[0] if isinstance(by, list | tuple) and len(by) == 1 else by
        if data is not None or weights is not None or among or not isinstance(by, str) or by not in self.groups:
            raise InputError(f"{NO_RECORDS} It holds the survey's own prevalence by {listing(self.groups)}.")
        return self.groups[by]

    def draws(
        self, by: By = None, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> Draws:
        return self._find(by, data, weights, among).draws

    def delta(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Delta | None:
        return self._find(by, data, weights, among).delta

    def units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        found = self._find(self.area if by is None or columns.is_named(by, "all") else by, data)
        if isinstance(population, str):
            raise InputError(f"{NO_RECORDS} Give population as a Series.")
        sizes = found.sizes if population is None else sizes_by_label(population, found.draws.labels)
        if columns.is_named(by, "all"):
            return Units(found.draws, sizes, np.zeros(len(sizes), dtype=np.intp), pd.Index(["all"]))
        return Units(found.draws, sizes, np.arange(len(sizes)), found.draws.labels)


register("kept groups", KeptGroups, "draws sizes delta")
register("kept predictions", KeptPredictions, "groups area")


@dataclass(frozen=True, eq=False)
class Predictions:
    """Prevalence in any group of any table, from draws of the coefficients."""

    specification: Specification
    #: Gives the draws, which the delta method never needs.
    coefficients: Callable[[], Draws]
    #: Each smooth's standard deviation, shape (draws, smooths). The mode has one row.
    sds: np.ndarray
    mode: PenalisedMode | None
    seed: int
    #: The nation's draws, if the engine has already found them.
    known_nation: Draws | None = None
    conditioning: Conditioning | None = None
    #: The same for the areas of the model's own table, shape (draws, areas).
    known_areas: np.ndarray | None = None

    def request(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Request:
        specification = self.specification
        table = specification.data if data is None else with_model_headers(specification, data)
        name = specification.weights_column if weights is None else None if weights is False else weights
        if weights is None and name is not None and name not in table.columns:
            raise InputError(
                f"data has no column {name!r}, the model's weights. Name its own with weights=, or pass weights=False."
            )
        if data is not None:
            table = checked_census(specification, table, name)  # type: ignore[arg-type]
        own, rows = None if data is None else table, np.arange(len(table))
        if among is not None:
            if self.conditioning is None:
                raise InputError("among= needs a model of who was tested. Leave it out.")
            among = choose(among, ("tested", "untested"), "among")
            if not len(rows := rows[self.conditioning.among(own, among)]):
                raise InputError(f"among={among!r}: the table has no such people.")
        codes, labels = specification.groups(by, table if among is None else table.iloc[rows])
        sizes = specification.weights if data is None and weights is None else columns.weights(table, name)  # type: ignore[arg-type]
        return Request(own, rows, codes, sizes[rows], labels, among)

    def estimand(self, request: Request) -> Prevalence:
        """The groups' prevalence as a function of the outcome equation's coefficients."""
        rows = people(self.specification.equations, request.table, real_areas(self.specification))
        rows = rows if request.among is None else rows.take(request.rows)
        return Prevalence(self.specification.link, rows, request.weights, request.codes, request.labels)

    def _draw(self, request: Request) -> Draws:
        if self.conditioning is not None and self.conditioning.applies(request):
            return self.conditioning.draws(request, self.coefficients())
        return self._marginal(request)

    def _is_of_own_areas(self, request: Request) -> bool:
        own = self.specification
        if request.table is not None or request.among is not None or not np.array_equal(request.weights, own.weights):
            return False
        return np.array_equal(request.codes, own.groups(own.area)[0])

    def _marginal(self, request: Request) -> Draws:
        if self.known_areas is not None and self._is_of_own_areas(request):
            return Draws(request.labels, self.known_areas)
        estimand, labels = self.estimand(request), request.labels
        span, beta = self.specification.outcome.span, self.coefficients()
        sds = np.broadcast_to(self.sds, (len(beta.values), self.sds.shape[1]))
        point = None if beta.point is None else estimand.draws(beta.point[None, span], self.sds, None)[0]
        return Draws(labels, estimand.draws(beta.values[:, span], sds, self.seed), point)

    @cached_property
    def _nation(self) -> Draws:
        return self.known_nation or self._draw(self.request(None, None, None))

    def draws(
        self, by: By = None, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> Draws:
        if by is None and data is None and weights is None and among is None:
            return self._nation
        return self._draw(self.request(by, data, weights, among))

    def delta(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Delta | None:
        """None where the groups are told apart by what was seen, which only simulation allows for."""
        request, span = self.request(by, data, weights, among), self.specification.outcome.span
        if self.mode is None or (self.conditioning is not None and self.conditioning.applies(request)):
            return None
        estimate, covariance = self.mode.estimate[span], partial(self.mode.covariance_times, span)
        return request.labels, *self.estimand(request).delta(estimate, covariance, self.sds[0])

    def units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        """With `data`, a named column counts the people in each of its rows. Otherwise populations are whole areas'."""
        specification = self.specification
        area, survey_weights = specification.area, specification.weights_column
        table = specification.data if data is None else with_model_headers(specification, data)
        by = area if by is None else columns.with_area_named(by, area, table.columns)
        everyone = by is None or (columns.is_named(by, "all") and by not in table)
        wanted: list[Any] = list(by) if isinstance(by, list | tuple) else [] if everyone else [by]
        unit = wanted
        weights: Weights = None if data is None or survey_weights in table else False
        by_row = population is None or (isinstance(population, str) and data is not None)
        if by_row:
            weights = weights if population is None else population  # type: ignore[assignment]
            # Areas stay apart until the end, so that benchmarking moves each on its own scale.
            unit = (
                [*wanted, area] if area in table and not any(columns.is_named(key, area) for key in wanted) else wanted
            )
        elif area in table and not _names_groups(population, table, wanted):
            unit = [area]
        elif not wanted and isinstance(population, pd.Series) and population.index.name in table:
            unit = [population.index.name]
        request = self.request(unit, None if data is None else table, weights)
        table = table if request.table is None else request.table
        member, labels, (group, groups) = request.codes, request.labels, specification.groups(wanted, table)
        codes = _constant_within(group, member, labels, f"by={by!r} splits" if isinstance(by, str) else "by splits")
        if by_row:
            sizes = request.totals
        elif not isinstance(population, str):
            sizes = sizes_by_label(population, labels)
        elif population == survey_weights:
            raise InputError(f"population: {population!r} holds survey weights, whose scale means nothing. {_WAYS}")
        else:
            counts = columns.weights(table, population, "population")
            sizes = _constant_within(counts, member, labels, f"population: {population!r} is not one number for")
            warn_of_thousands_points(sizes, f"Column {population!r}")
        return Units(self._draw(request), sizes, codes, groups)

    def adjusted(self, by: By, data: pd.DataFrame | None, weights: Weights) -> Draws:
        """Everyone's prevalence with the columns `by` set to each of their values in turn."""
        specification, everyone = self.specification, self.request(None, data, weights)
        table = specification.data if everyone.table is None else everyone.table
        by = columns.with_area_named(by, specification.area, table.columns)
        names, known = list(by) if isinstance(by, list | tuple) else [by], specification.formulas["outcome"].names()
        for name in names:
            if not isinstance(name, str) or name not in known:
                given, hint = repr(name) if isinstance(name, str | None) else "a Series", suggestion(name, known)
                raise InputError(f"adjusted=True sets a column of the outcome equation, and {given} is not one. {hint}")
        codes, labels = specification.groups(by, table)
        if len(labels) > _MOST_ADJUSTED:
            raise InputError(
                f"adjusted=True: {listing(names)} has {len(labels)} values. Round it, or see plot_smooths()."
            )
        parts, read = [], table.loc[:, table.columns.isin(known)]
        for row in np.unique(codes, return_index=True)[1]:
            alike = read.assign(
                **{str(name): read[name].iloc[[row] * len(read)].set_axis(read.index) for name in names}
            )
            parts.append(self._marginal(replace(everyone, table=alike)))
        return parts[0].like(np.hstack([part.stacked() for part in parts]), labels)

    def groupings(self) -> list[str | None]:
        """The nation, the areas, and the outcome equation's factors whose groups are safe to keep without records."""
        specification, found = self.specification, []
        for term in specification.outcome.predictor.terms:
            factors = (
                term.levels if isinstance(term, Parametric) else [m.levels for m in term.readings for _ in m.variables]
            )
            for text, levels in zip(term.variables, factors, strict=False):
                found += parse_variable(text).names() if levels and len(levels) <= _MOST_GROUPS else []
        large = [name for name in found if np.bincount(specification.groups(name)[0]).min() >= _LEAST_PEOPLE]
        return list(dict.fromkeys([None, specification.area, *large]))

    def keep(self) -> KeptPredictions:
        groups = {
            by or "all": KeptGroups(
                self.draws(by),
                self.request(by, None, None).totals,
                self.delta(by, None, None),
            )
            for by in self.groupings()
        }
        return KeptPredictions(groups, self.specification.area)


def _names_groups(population: Population, table: pd.DataFrame, wanted: list[str]) -> bool:
    """Whether a Series of populations is indexed by the groups themselves."""
    if len(wanted) != 1 or not isinstance(population, pd.Series | Mapping):
        return False
    return set(columns.labels(population.keys())) == set(columns.labels(columns.groups(table, wanted)[1]))


def _constant_within(values: np.ndarray, unit: np.ndarray, labels: pd.Index, fault: str) -> np.ndarray:
    found = np.zeros(len(labels), dtype=values.dtype)
    found[unit] = values
    if (varies := found[unit] != values).any():
        raise InputError(f"{fault} {listing(labels[np.unique(unit[varies])])}. {_WAYS}")
    return found
