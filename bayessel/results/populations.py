"""A fit's answers for any group of any table, predicted from its records."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.counts import warn_of_thousands_points
from bayessel.data.periods import warn_of_added_periods
from bayessel.engines.base import PenalisedMode, own_seed
from bayessel.errors import InputError, choose, listing, suggestion, warn
from bayessel.model.census import checked_census, real_areas
from bayessel.model.made_columns import warn_of_groups_made_from_outcome, warn_of_made_columns
from bayessel.model.people import People, people
from bayessel.model.row_weights import weighted
from bayessel.model.specification import Specification
from bayessel.results.additions import Additions
from bayessel.results.area_fit import Units, sizes_by_label
from bayessel.results.averages import GroupAverages, check_totals
from bayessel.results.coefficients import Coefficients
from bayessel.results.draws import Draws
from bayessel.results.kept_answers import Delta, KeptGroups, KeptPredictions
from bayessel.results.questions import By, Population, Weights, keys_of
from bayessel.results.resampling import (
    Multipliers,
    Resampling,
    cluster_multipliers,
    estimated_shares,
    sampled_clusters,
    told_apart,
)
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric

_WAYS = "Give a Series by area, or a census table as data= with the name of its population column."
#: Without records, a covariate's groups are kept only if they are few and each is too large to describe a person.
_MOST_GROUPS, _LEAST_PEOPLE = 100, 10
_MOST_ADJUSTED = 200
#: Rows are predicted one by one in batches of about so many rows times draws.
_CELLS = 8_000_000


@dataclass(frozen=True, eq=False)
class Request:
    """Some groups of some rows of a table. No table means the model's own."""

    table: pd.DataFrame | None
    rows: np.ndarray
    #: For each of `rows`: its position in `labels`, and its weight.
    codes: np.ndarray
    weights: np.ndarray
    labels: pd.Index
    #: Such as "tested" or "untested", if that is how the rows were chosen.
    among: str | None
    #: For a posterior, any doubt about the rows' weights.
    resampling: Resampling | None = None
    #: Whether the cluster effect is averaged over, so that the rows stand for clusters that were not drawn.
    undrawn: bool = False
    #: Marks the groups that have nobody, whatever their rows' weights.
    empty: np.ndarray | bool = False

    def within(self, positions: np.ndarray, codes: np.ndarray) -> "Request":
        """Other groups of some of these rows, with their weights as they stand."""
        own = {"rows": self.rows[positions], "weights": self.weights[positions], "resampling": None, "empty": False}
        return replace(self, codes=codes, labels=pd.RangeIndex(codes.max() + 1), **own)  # type: ignore[arg-type]

    @property
    def totals(self) -> np.ndarray:
        return np.bincount(self.codes, self.weights, len(self.labels))


class Conditioning(Protocol):
    """A family's way to answer for groups whose very membership tells something about the outcome."""

    @property
    def groups(self) -> Sequence[str]: ...
    def among(self, table: pd.DataFrame | None, among: str) -> np.ndarray: ...
    def applies(self, request: Request) -> bool: ...
    def draws(self, request: Request, beta: Draws) -> Draws: ...


@dataclass(frozen=True, eq=False)
class Predictions:
    """Prevalence in any group of any table, from draws of the coefficients."""

    specification: Specification
    coefficients: Coefficients
    #: The sd of each smooth's whole effect, shape (draws, smooths). The mode has one row.
    sds: np.ndarray
    mode: PenalisedMode | None
    seed: int
    #: The nation's draws, if the fit already holds them.
    known_nation: Draws | None = None
    conditioning: Conditioning | None = None
    #: Whether the survey's own rows stand for clusters that were not drawn.
    undrawn: bool = False
    additions: Additions = field(default_factory=Additions)

    def request(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Request:
        specification = self.specification
        name = specification.weights_column if weights is None else weights or None
        table, doubt = specification.data, None
        if data is not None:
            given = weighted(specification, data, by, weights)
            if given.doubt is not None and specification.weights_column is not None:
                raise InputError(
                    f"data has no column {name!r}, the model's weights. Name its own with weights=, or pass "
                    "weights=False."
                )
            table, name, doubt = checked_census(specification, given.table, given.weights), given.weights, given.doubt
        own, rows = None if data is None else table, np.arange(len(table))
        if among is not None:
            if self.conditioning is None:
                raise InputError("among= needs a model of who was tested. Leave it out.")
            among = choose(among, self.conditioning.groups, "among")
            if not len(rows := rows[self.conditioning.among(own, among)]):
                raise InputError(f"among={among!r}: the table has no such people.")
        codes, labels = specification.groups(by, table if among is None else table.iloc[rows])
        warn_of_groups_made_from_outcome(specification, by)
        sizes = specification.weights if data is None and weights is None else columns.weights(table, name)  # type: ignore[arg-type]
        if doubt is not None and len(labels) < len(rows):
            warn(doubt)
        # Where a census has nobody, as on a lake, the rows count alike, so that its burden is zero and not an error.
        empty = np.bincount(codes, sizes[rows], len(labels)) == 0
        empty &= data is not None and not specification.holds_records(table)
        weighting = np.where(empty[codes], 1.0, sizes[rows])
        return Request(own, rows, codes, weighting, labels, among, *self._doubt(by, own), empty)

    @cached_property
    def _multipliers(self) -> Multipliers:
        return cluster_multipliers(self.specification)

    def _doubt(self, by: By, table: pd.DataFrame | None) -> tuple[Resampling | None, bool]:
        """A request's `resampling` and `undrawn`. A question about the clusters themselves has neither."""
        specification = self.specification
        keys = keys_of(columns.with_area_named(by, specification.area, specification.data.columns))
        about_clusters = any(columns.is_named(getattr(key, "name", key), specification.cluster) for key in keys)
        if (
            self.undrawn
            and not about_clusters
            and (sample := sampled_clusters(specification, table, self._multipliers))
        ):
            return sample, told_apart(specification, keys, sample)
        return None if self.mode else estimated_shares(specification, table), False

    def reweights(self, data: pd.DataFrame | None) -> bool:
        """Whether this table's weights differ between draws, so that a whole is no fixed average of its parts."""
        return self._doubt(None, data)[0] is not None

    def _people(self, request: Request) -> list[People]:
        own, found = self.specification, []
        undrawn = own.cluster if request.undrawn else None
        for name, change in zip(own.estimand.reads, own.estimand.changes, strict=True):
            table = own.data if request.table is None and (undrawn or change) else request.table
            table = change(table) if change and table is not None else table
            rows = people(own.equations, table, real_areas(own), undrawn, name)
            found.append(self.additions.applied(rows, name, request.table is None))
        return found

    def group_averages(self, request: Request, everyone: list[People] | None = None) -> GroupAverages:
        """The groups' answers as a function of the coefficients."""
        rows = self._people(request) if everyone is None else everyone
        if not np.array_equal(request.rows, np.arange(rows[0].design.rows)):
            rows = [own.take(request.rows) for own in rows]
        return GroupAverages(self.specification.estimand, rows, request.weights, request.codes, request.labels)

    def _averages(self, request: Request, stacked: Callable[[Request], np.ndarray]) -> np.ndarray:
        """What `stacked` gives for a request whose weights are known, with any doubt about them added."""
        if request.resampling is None:
            return stacked(request)
        check_totals(request.totals, request.labels)
        groups = request.rows, request.codes, request.weights, self.resampling_seed
        return request.resampling.averages(lambda *cells: stacked(request.within(*cells)), *groups)

    def _draw(self, request: Request) -> Draws:
        conditioning, beta = self.conditioning, self.coefficients
        if conditioning is None or not conditioning.applies(request):
            return self._marginal(request)
        self.additions.warn_if_any()
        # These keep their clusters' own effects, whose spread the resampling then carries.
        found = self._averages(request, lambda part: conditioning.draws(part, beta.draws).stacked())
        return beta.draws.like(found, request.labels)

    def _is_of_own_areas(self, request: Request) -> bool:
        own = self.specification
        if request.table is not None or request.among is not None or not np.array_equal(request.weights, own.weights):
            return False
        return np.array_equal(request.codes, own.groups(own.area)[0])

    def _marginal(self, request: Request) -> Draws:
        if self._is_of_own_areas(request) and self._own_areas is not None:
            return Draws(request.labels, self._own_areas.values)
        return self._predicted(request)

    @cached_property
    def _own_areas(self) -> Draws | None:
        """A posterior's draws for the survey's areas, if the nation is their fixed average. One pass serves both."""
        own = self.specification
        if self.mode is not None or self.undrawn or own.area is None:
            return None
        codes, labels = own.groups(own.area)
        request = Request(None, np.arange(len(codes)), codes, own.weights, labels, None)
        return self._predicted(request) if request.totals.all() else None

    def _predicted(self, request: Request) -> Draws:
        return self.coefficients.draws.like(self._averages(request, self.predictor(request)), request.labels)

    def predictor(self, request: Request) -> Callable[[Request], np.ndarray]:
        """From a part of this request, the stacked draws of its groups, with their weights as they stand."""
        everyone, beta = self._people(request), self.coefficients.draws

        def stacked(part: Request) -> np.ndarray:
            groups = self.group_averages(part, everyone)
            values = groups.draws(beta.values, self._sds(len(beta.values)), self.seed)
            return values if beta.point is None else np.vstack([values, groups.draws(beta.point[None], self.sds, None)])

        return stacked

    @property
    def resampling_seed(self) -> int:
        return own_seed(0, self.coefficients.draws.values[0])

    def of_rows(self, by: By, marked: np.ndarray, tested: bool = False) -> Draws:
        """The groups of some of the survey's rows. With `tested`, those people are known to have been tested."""
        whole, rows = self.request(by, None, None), np.flatnonzero(marked)
        present, codes = np.unique(whole.codes[rows], return_inverse=True)
        part = replace(whole.within(rows, codes), labels=whole.labels[present], resampling=whole.resampling)
        return self._draw(replace(part, among="tested")) if tested else self._marginal(part)

    def _sds(self, draws: int) -> np.ndarray:
        return np.broadcast_to(self.sds, (draws, self.sds.shape[1]))

    def at_risk_ratios(self, by: By, raised: np.ndarray, ratios: Sequence[float]) -> list[Draws]:
        """The survey's prevalence at each ratio, which multiplies the risk of the rows marked `raised`, up to one."""
        request, beta = self.request(by, None, None), self.coefficients.draws
        everyone, coefficients = self._people(request), beta.stacked()

        def stacked(part: Request) -> np.ndarray:
            groups, sds = self.group_averages(part, everyone), self._sds(len(coefficients))
            return np.array(groups.at_risk_ratios(coefficients, sds, raised[part.rows], ratios))

        return [beta.like(values, request.labels) for values in self._averages(request, stacked)]

    @cached_property
    def _nation(self) -> Draws:
        if self.known_nation is not None:
            return self.known_nation
        if self._own_areas is not None:
            own = self.specification
            return self._own_areas.pooled(np.bincount(own.groups(own.area)[0], own.weights))
        return (self._draw if self.mode else self._marginal)(self.request(None, None, None))

    def draws(
        self, by: By = None, data: pd.DataFrame | None = None, weights: Weights = None, among: str | None = None
    ) -> Draws:
        if by is None and data is None and weights is None and among is None:
            return self._nation
        return self._draw(self.request(by, data, weights, among))

    def delta(self, by: By, data: pd.DataFrame | None, weights: Weights, among: str | None = None) -> Delta | None:
        """None where the groups are told apart by what was seen, which only simulation allows for."""
        request = self.request(by, data, weights, among)
        if self.mode is None or (self.conditioning is not None and self.conditioning.applies(request)):
            return None
        found = self.group_averages(request).delta(self.mode.estimate, self.mode.covariance_times, self.sds[0])
        return request.labels, *found

    def units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        """With `data`, a named column counts the people in each of its rows. Otherwise populations are whole areas'."""
        specification = self.specification
        area, survey_weights = specification.area, specification.weights_column
        weights: Weights = None
        table, doubt = specification.data, None
        if data is not None:
            given = weighted(specification, data, by, population if isinstance(population, str) else None)
            table, weights, doubt = given.table, given.weights or False, given.doubt
        by = area if by is None else columns.with_area_named(by, area, table.columns)
        everyone = by is None or (columns.is_named(by, "all") and by not in table)
        wanted: list[Any] = list(by) if isinstance(by, list | tuple) else [] if everyone else [by]
        unit = wanted
        by_row = population is None or (isinstance(population, str) and data is not None)
        if by_row:
            # Areas stay apart until the end, so that benchmarking moves each on its own scale.
            apart = area in table and not any(columns.is_named(key, area) for key in wanted)
            unit = [*wanted, area] if apart and not self.reweights(None if data is None else table) else wanted
        elif area in table and not _names_groups(population, table, wanted):
            unit = [area]
        elif not wanted and isinstance(population, pd.Series) and population.index.name in table:
            unit = [population.index.name]
        request = self.request(unit, None if data is None else table, weights)
        table = table if request.table is None else request.table
        member, labels, (group, groups) = request.codes, request.labels, specification.groups(wanted, table)
        codes = _constant_within(group, member, labels, f"by={by!r} splits" if isinstance(by, str) else "by splits")
        if doubt is not None and len(labels) < len(table):
            warn(doubt)
        if by_row:
            sizes = np.where(request.empty, 0.0, request.totals)
            if isinstance(population, str):
                warn_of_added_periods(table, population, wanted, area)
        elif not isinstance(population, str):
            sizes = sizes_by_label(population, labels)
        elif population == survey_weights:
            raise InputError(f"population: {population!r} holds survey weights, whose scale means nothing. {_WAYS}")
        else:
            counts = columns.weights(table, population, "population")
            sizes = _constant_within(counts, member, labels, f"population: {population!r} is not one number for")
            warn_of_thousands_points(sizes, f"Column {population!r}")
        return Units(self._draw(request), sizes, codes, groups, doubt if by_row and len(labels) == len(table) else None)

    def adjusted(self, by: By, data: pd.DataFrame | None, weights: Weights) -> Draws:
        """Everyone's prevalence with the columns `by` set to each of their values in turn."""
        specification, everyone = self.specification, self.request(None, data, weights)
        if specification.cluster in [key for key in keys_of(by) if isinstance(key, str)]:
            everyone = replace(everyone, resampling=None, undrawn=False)
        table = specification.data if everyone.table is None else everyone.table
        by = columns.with_area_named(by, specification.area, table.columns)
        names, known = list(by) if isinstance(by, list | tuple) else [by], specification.covariates
        for name in names:
            if not isinstance(name, str) or name not in known:
                given, hint = repr(name) if isinstance(name, str | None) else "a Series", suggestion(name, known)
                raise InputError(f"adjusted=True sets a column of the outcome equation, and {given} is not one. {hint}")
        codes, labels = specification.groups(by, table)
        if len(labels) > _MOST_ADJUSTED:
            raise InputError(
                f"adjusted=True: {listing(names)} has {len(labels)} values. Round it, or see plot_smooths()."
            )
        warn_of_made_columns(specification, list(map(str, names)), together=True)
        parts, read = [], table.loc[:, table.columns.isin(known)]
        for row in np.unique(codes, return_index=True)[1]:
            alike = read.assign(
                **{str(name): read[name].iloc[[row] * len(read)].set_axis(read.index) for name in names}
            )
            parts.append(self._marginal(replace(everyone, table=alike)))
        return parts[0].like(np.hstack([part.stacked() for part in parts]), labels)

    def of_each_row(self, data: pd.DataFrame | None, prob: float) -> pd.DataFrame:
        """A row for each row of a table, under its own index. A row keeps the effects of its own places."""
        table = None if data is None else checked_census(self.specification, data, None)
        index = (self.specification.data if table is None else table).index
        rows, beta = np.arange(len(index)), self.coefficients.draws
        request = Request(table, rows, rows, np.ones(len(rows)), index, None)
        stacked, size = self.predictor(request), max(_CELLS // len(beta.values), 1)
        parts = (request.within(own, own - own[0]) for own in np.split(rows, rows[size::size]))
        return pd.concat([beta.like(stacked(part), part.labels).table(prob) for part in parts]).set_axis(index)

    def groupings(self) -> list[str | None]:
        """The nation, the areas, and the outcome equation's factors whose groups are safe to keep without records."""
        specification, found = self.specification, []
        for term in specification.predicting_terms:
            factors = (
                term.levels if isinstance(term, Parametric) else [m.levels for m in term.bases for _ in m.variables]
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
        return KeptPredictions(groups, self.specification.area, self.undrawn)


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
