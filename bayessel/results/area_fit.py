"""What decision makers ask about areas, answered from joint draws."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.data import columns
from bayessel.data.areas import Areas, find_names, match_names
from bayessel.data.counts import warn_of_thousands_points
from bayessel.errors import InputError, closest, listing, tail, warn
from bayessel.fitting.model import Model
from bayessel.results.benchmarks import (
    checked_number,
    national_figure,
    regional_column,
    regional_figures,
    shifted,
    targets,
)
from bayessel.results.cross_validation import Validation, cross_validate
from bayessel.results.draws import Draws
from bayessel.results.fit import Fit
from bayessel.results.questions import Benchmark, By, Population, Question
from bayessel.results.smooths import FittedSmooth

_NO_SIZES = "Combining areas needs their sizes. Give population=, a column or a Series by area."


@dataclass(frozen=True, eq=False)
class Units:
    """Prevalence in units that each lie within one group."""

    draws: Draws
    #: Each unit's population or weight, or None where none is known.
    sizes: np.ndarray | None
    #: Each unit's position in `groups`.
    codes: np.ndarray
    groups: pd.Index
    #: The warning that is due if units are combined, because their sizes are only their numbers of rows.
    doubt: str | None = None

    def grouped(self) -> tuple[Draws, np.ndarray]:
        """Each group's prevalence and size."""
        count = len(self.codes)
        if self.sizes is None and len(self.groups) < count:
            raise InputError(_NO_SIZES)
        if self.doubt is not None and len(self.groups) < count:
            warn(self.doubt)
        sizes = np.ones(count) if self.sizes is None else self.sizes
        totals = np.bincount(self.codes, sizes, len(self.groups))
        # Where nobody lives, the units count alike: the prevalence is still defined and the burden is zero.
        weights = np.where(totals[self.codes] > 0, sizes, 1.0)
        shares = weights / np.bincount(self.codes, weights)[self.codes]
        membership = sparse.csr_array((shares, (np.arange(count), self.codes)), shape=(count, len(totals)))
        return self.draws.like(self.draws.stacked() @ membership, self.groups), totals


def positions_in_fit(given: pd.Series | pd.Index, names: list[str], role: str) -> np.ndarray:
    """Each given area's position among the fit's. An extra one is no misspelling if all of the fit's are there."""
    positions = find_names(given, names)
    extra = columns.labels(given[positions < 0].dropna().unique())
    absent = [names[i] for i in np.setdiff1d(np.arange(len(names)), positions)]
    if extra and positions.max() >= 0 and not any(closest(name, absent) for name in extra[:20]):
        raise InputError(
            f"{role}: in the data but not in the fit: {listing(extra)}. Remove any row of totals. To predict an area "
            "with no sample, give a survey's fit a census table as data=, or give FayHerriot a row with no estimate."
        )
    return match_names(given, names, role, "in the fit")


def sizes_by_label(population: object, labels: pd.Index, people: bool = True) -> np.ndarray:
    """The size of each label, from a Series or mapping of `people`, or else shares, that names exactly those labels."""
    if not isinstance(population, pd.Series | Mapping):
        raise InputError(f"population must be a column's name, a Series or a mapping, not {type(population).__name__}.")
    given = pd.Series(population).rename("population")
    names = columns.labels(labels)
    positions = positions_in_fit(given.index.to_flat_index(), names, "population")
    counts = np.bincount(positions, minlength=len(names))
    if (counts != 1).any():
        fault, offenders = ("no entry", counts == 0) if (counts == 0).any() else ("two entries", counts > 1)
        raise InputError(f"population has {fault} for {listing(labels[offenders])}. Give one number for each.")
    sizes = np.bincount(positions, columns.weights(given.to_frame(), "population", "population"), len(names))
    if people:
        warn_of_thousands_points(sizes, "population")
    return sizes


def absent_areas(areas: Areas | None, sampled: Iterable[object]) -> list[object]:
    """The ids of the map's areas that are not among `sampled`."""
    seen = set() if areas is None else set(areas.positions(sampled, "area").tolist())
    return [] if areas is None else [name for i, name in enumerate(areas.ids) if i not in seen]


class AreaFit[M: Model[Any, Any]](Fit[M]):
    """A fit with a prevalence for each area."""

    @abstractmethod
    def _units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        """The units that make up the groups of `by`. None means the areas."""

    @abstractmethod
    def unsampled_areas(self) -> list[object]:
        """The ids of the map's areas that have no sample. It is internal."""

    @abstractmethod
    def fitted_smooths(self) -> dict[str, FittedSmooth]:
        """Each smooth term, by name. It is internal."""

    def _check_has_prevalence(self, method: str) -> None:
        """Refuse a question about prevalence, if the fit's answers are something else."""
        return

    def _validation(self, by: str) -> Validation:
        """How to leave out the groups of a column."""
        raise InputError(f"A {type(self).__name__} cannot be refitted without an area, so it has no cross_validate().")

    def _grouped(
        self, by: By, population: Population, data: pd.DataFrame | None, benchmark: Benchmark = None
    ) -> tuple[Draws, np.ndarray]:
        """Each group's prevalence and size."""
        if benchmark is None:
            return self._units(by, population, data).grouped()
        benchmark = national_figure(benchmark)
        column, rng = regional_column(benchmark), np.random.default_rng([self.seed, 1])
        if column is None:
            units = self._units(by, population, data)
            region, figures = np.zeros(len(units.codes), dtype=np.intp), dict[str, object](benchmark=benchmark)
        else:
            units, region, regions = self._within_regions(column, by, population, data)
            names = [f"The benchmark for {label!r}" for label in columns.labels(regions)]
            figures = dict(zip(names, regional_figures(benchmark, regions), strict=True))
        if units.sizes is None:
            raise InputError(_NO_SIZES)
        if units.doubt is not None:
            warn(units.doubt)
        values = units.draws.stacked().copy()
        for i, (name, figure) in enumerate(figures.items()):
            goal, own = targets(figure, name, units.draws, self.is_proportion, rng), region == i
            values[:, own] = shifted(values[:, own], units.sizes[own], goal, self.is_proportion)
        return replace(units, draws=units.draws.like(values), doubt=None).grouped()

    def _within_regions(
        self, column: str, by: By, population: Population, data: pd.DataFrame | None
    ) -> tuple[Units, np.ndarray, pd.Index]:
        """Units that make up the groups of `by` and each lie in one region; each one's region; and the regions."""
        by = "area" if by is None else by
        keys = [] if columns.is_named(by, "all") else list(by) if isinstance(by, list | tuple) else [by]
        units = self._units([*keys, column], population, data)
        cells = pd.DataFrame({i: units.groups.get_level_values(i) for i in range(units.groups.nlevels)})
        *own, last = (cells[i].rename(name) for i, name in enumerate(units.groups.names))
        (codes, groups), (region, regions) = columns.groups(cells, own), columns.groups(cells, last)
        return replace(units, codes=codes[units.codes], groups=groups), region[units.codes], regions

    def _estimands(self, question: Question) -> Draws:
        question.refuse("adjusted", "among")
        if question.population is not None and question.weights is not None:
            raise InputError("population= and weights= both say how much each area counts. Keep one.")
        sizes = question.weights if isinstance(question.weights, str) else question.population
        return self._grouped(question.by, sizes, question.data)[0]

    def _rates(
        self, by: By, population: Population, data: pd.DataFrame | None, benchmark: Benchmark, prob: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Each group's prevalence as a table, and its size. A family with exact intervals may override this."""
        draws, sizes = self._grouped(by, population, data, benchmark)
        return draws.table(prob), sizes

    def burden(
        self,
        population: Population,
        by: By = None,
        *,
        data: pd.DataFrame | None = None,
        benchmark: Benchmark = None,
        below: float | None = None,
        above: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """People living with the condition, beside each group's population and prevalence.

        Parameters
        ----------
        population : str, Series or mapping
            The column that counts people, or the number in each area.
        by : str or list of str, optional
            The columns to group by. "area", the default, gives a row an area, and "all" gives the nation.
        data : DataFrame, optional
            A census table, to use in place of the model's own.
        benchmark : float, (float, float), Series or DataFrame, optional
            Figures that every draw is made to match, as in `benchmark()`.
        below, above : float, optional
            For a continuous outcome, the cut-off that defines the condition.
        prob : float
            The probability that each interval holds.
        """
        if population is None:
            raise InputError("burden() needs population=, a column or a Series by area.")
        if (share := self.beyond(below, above)) is not self:
            return share.burden(population, by, data=data, benchmark=benchmark, prob=prob)
        self._check_has_prevalence("burden")
        rates, sizes = self._rates(by, population, data, benchmark, prob)
        return rates.mul(sizes, axis=0).assign(
            population=sizes,
            prevalence=rates["estimate"],
            prevalence_lower=rates["lower"],
            prevalence_upper=rates["upper"],
        )

    def benchmark(
        self,
        national: Benchmark,
        population: Population = None,
        by: By = None,
        *,
        data: pd.DataFrame | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Prevalence moved, draw by draw, to agree with a national figure or with one for each province.

        Parameters
        ----------
        national : float, (float, float), Series or DataFrame
            The figure, or the figure and its standard error. For provinces, a Series of figures or a table with
            `estimate` and `sd`, whose index is named after the column of provinces.
        population : str, Series or mapping
            The column that counts people, or the number in each area.
        by : str or list of str, optional
            The columns to group by. "area", the default, gives a row an area, and "all" gives the nation.
        data : DataFrame, optional
            A census table, to use in place of the model's own.
        prob : float
            The probability that each interval holds.

        Notes
        -----
        Each draw is shifted on the logit scale. With a standard error, each draw meets its own value, from a beta
        distribution with that mean and sd. The nation's table from `direct_estimates` serves as a figure, and
        provinces' errors are taken as independent.
        """
        if national is None:
            raise InputError("benchmark() needs a national figure, or a pair of the figure and its standard error.")
        return self._rates(by, population, data, national, prob)[0]

    def exceedance(
        self,
        threshold: float,
        by: By = None,
        *,
        population: Population = None,
        data: pd.DataFrame | None = None,
        benchmark: Benchmark = None,
    ) -> pd.DataFrame:
        """The `probability` that prevalence is above `threshold`.

        Parameters
        ----------
        threshold : float
            On the scale of the estimates, so 0.15 for 15%.
        by : str or list of str, optional
            The columns to group by. "area", the default, gives a row an area, and "all" gives the nation.
        population : str, Series or mapping
            The column that counts people, or the number in each area.
        data : DataFrame, optional
            A census table, to use in place of the model's own.
        benchmark : float, (float, float), Series or DataFrame, optional
            Figures that every draw is made to match, as in `benchmark()`.
        """
        threshold = checked_number(threshold, "threshold", self.is_proportion)
        draws = self._grouped(by, population, data, benchmark)[0]
        return pd.DataFrame({"probability": (draws.values > threshold).mean(axis=0)}, draws.labels)

    def ranks(
        self,
        by: By = None,
        *,
        population: Population = None,
        data: pd.DataFrame | None = None,
        benchmark: Benchmark = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Ranks with intervals. Rank 1 has the highest prevalence.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. "area", the default, gives a row an area, and "all" gives the nation.
        population : str, Series or mapping
            The column that counts people, or the number in each area.
        data : DataFrame, optional
            A census table, to use in place of the model's own.
        benchmark : float, (float, float), Series or DataFrame, optional
            Figures that every draw is made to match, as in `benchmark()`.
        prob : float
            The probability that each interval holds.
        """
        from scipy.stats import rankdata

        draws = self._grouped(by, population, data, benchmark)[0]
        ranks = draws.like(rankdata(-draws.stacked(), axis=1))
        lower, upper = np.quantile(ranks.values, [tail(prob), 1 - tail(prob)], axis=0)
        return ranks.table(prob).assign(lower=np.floor(lower), upper=np.ceil(upper))

    def cross_validate(
        self,
        by: str = "area",
        *,
        folds: int | str | None = None,
        prob: float = 0.95,
        workers: int | str | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Leave out each area in turn, predict it from the rest, and set that beside its direct estimate.

        A mode is refitted by `fit_map()`, and any posterior by `fit_laplace()`.

        Parameters
        ----------
        by : str
            The column of areas. The default is the model's own.
        folds : int or str, optional
            Leave out several areas at once: in this many random folds, or by the values of a column such as the region.
        prob : float
            The probability that each interval holds.
        workers : int or str, optional
            How many processes share the refits, or the address of a Dask scheduler.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        DataFrame
            A row for each area with a sample. `estimate`, `sd`, `lower` and `upper` predict its prevalence. `direct`
            and `direct_sd` come from its own sample. `expected`, `expected_lower` and `expected_upper` predict that
            direct estimate, with its sampling error. `z` is its place in that prediction, and is standard normal if the
            model is right. The sum of `log_density` compares models of the same data: higher is better.

        Notes
        -----
        A mode of people or counts keeps the full fit's smoothing. There a direct estimate's error is binomial on Kish's
        effective size, less the design's mean loss to clustering if the model has `cluster` and no term on it. In a
        selection model the prediction of a direct estimate is for those tested, so this cannot test the correction for
        refusal. `fold` and `converged` say which refit left an area out, and whether it passed its checks. For
        `FayHerriot`, compare log densities only on one transform.

        Examples
        --------
        >>> fit.cross_validate("district", folds=10)["z"].std()
        """
        if not isinstance(by, str):
            raise InputError(f"cross_validate: by must name one column of areas, not {by!r}.")
        self.warn_if_extended("cross_validate()")
        return cross_validate(self._validation(by), folds, self.seed, prob, workers, progress)
