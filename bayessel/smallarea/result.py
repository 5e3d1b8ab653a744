"""A fitted small-area model."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.data import columns
from bayessel.data.counts import warn_of_thousands_points
from bayessel.data.population.census import area_totals, is_population
from bayessel.data.population.sample import Sample
from bayessel.engines.base import BETA_CHANGE, Sampled, own_seed
from bayessel.engines.checks import Check
from bayessel.errors import InputError, tail
from bayessel.model.census import check_area_sizes, checked_area_table
from bayessel.model.effects import effect_coordinates
from bayessel.model.row_weights import as_census
from bayessel.report import area_plots, predictive_plot
from bayessel.results.area_fit import AreaFit, Units, absent_areas, sizes_by_label
from bayessel.results.cross_validation import Validation
from bayessel.results.draws import Draws, normal_table
from bayessel.results.predictive import check_table, group_means, spacing
from bayessel.results.questions import Benchmark, By, Population, with_area_named
from bayessel.results.smooths import FittedSmooth
from bayessel.smallarea import assessment, mse
from bayessel.smallarea.eblup import AreaMode, joint_draws
from bayessel.smallarea.graph_view import AreaView
from bayessel.smallarea.held_out import area_validation
from bayessel.smallarea.mode import Prediction, Variances
from bayessel.smallarea.observations import NO_SAMPLE
from bayessel.smallarea.specification import AreaData, AreaModel
from bayessel.terms.smooths import Smooth

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels
    from bayessel.report.plots import Target


class SmallAreaFit(AreaFit[AreaModel["SmallAreaFit"]]):
    """Estimates for every area, on the scale of the direct estimates.

    Each of `FayHerriot`'s engines returns one. Its attributes are those of every `Fit`.

    Examples
    --------
    >>> fit = model.fit_map()
    >>> fit.estimates()
    >>> fit.burden("population", by="region")
    >>> fit.plot_map(threshold=0.10)
    """

    plot_burden = area_plots.plot_burden
    plot_exceedance = area_plots.plot_exceedance
    plot_smooths = area_plots.plot_smooths
    plot_predictive_check = predictive_plot.plot_predictive_check
    _summarised_predictors = ("theta",)

    def estimates(
        self,
        prob: float = 0.95,
        interval: str | None = None,
        *,
        replicates: int | None = None,
        workers: int | str | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A row an area, with its estimate beside its direct estimate.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        interval : {"analytic", "simulation", "bootstrap"}, optional
            At the mode, how the mean squared error is found. The default is "analytic".
        replicates : int, optional
            The number of bootstrap refits, 200 by default.
        workers : int or str, optional
            How many processes share the refits, or the address of a Dask scheduler.
        progress : bool
            Whether the bootstrap shows a progress bar.

        Returns
        -------
        DataFrame
            `shrinkage` is the weight of an area's own direct estimate, and `flag` says if that was unusable. The
            weight is missing after `sample(graph=)`, whose likelihood may be any. At the mode, `eblup` and `mse` are
            on the model's scale.

        Notes
        -----
        At the mode, `estimate` and the ends of EBLUP plus or minus z sqrt(MSE) are transformed back. "analytic" is the
        second-order estimator of R's sae, and ICAR and BYM2 use the same Prasad-Rao expansion. "bootstrap" is a
        bias-corrected parametric one. "simulation" takes quantiles of the joint draws, whose variances are the analytic
        MSEs. All take smoothing parameters as known. For a posterior, `shrinkage` is taken at the median variances.

        The analytic MSE has safeguards. Call K an area's MSE with all parameters known, and D its sampling variance.

        - The allowance for the error of rho can explode when sigma2 is near zero, areas are few or rho is at an end of
          its range. So rho is taken as known, with a warning, if any MSE is below K / 2, or for SAR effects above 4 K;
          above both K + D and twice its value with rho known; or above K + 4 max(K, D).
        - With rho taken as known, the allowance for the error of sigma2 is kept between zero and 4 max(K, D).
        - The formulas can make an unsampled area look more certain than a sampled one. Its MSE, apart from the
          coefficients' share, is raised to the largest among sampled areas, or for spatial effects the median.
        """
        kind = self._interval(interval, "analytic", "bootstrap", "simulation")
        if kind != "bootstrap" and (replicates is not None or workers is not None):
            raise InputError("replicates= and workers= serve interval='bootstrap', at the mode. Add it, or drop them.")
        observed, mode = self._specification.observed, self.result
        tail(prob)  # refuses a bad value before a long bootstrap
        more = {"direct": observed.direct, "direct_sd": observed.se, "shrinkage": self._shrinkage}
        if not isinstance(mode, AreaMode):
            return self.headline(prob).assign(**more, flag=observed.flags)
        errors = mode.mse
        if kind == "bootstrap":
            count = 200 if replicates is None else replicates
            settings = (self._prediction, mode.known, mode.estimator, mode.fixed)
            errors = mse.bootstrap(*settings, replicates=count, seed=self.seed, workers=workers, progress=progress)
        table = self._values.table(prob) if kind == "simulation" else self._transformed_back(mode.eblup, errors, prob)
        return table.assign(**more, eblup=mode.eblup, mse=errors, flag=observed.flags)

    def headline(self, prob: float = 0.95) -> pd.DataFrame:
        """Each area's estimate and interval.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        """
        if isinstance(self.result, AreaMode):
            return self._transformed_back(self.result.eblup, self.result.mse, prob)
        self.warn_if_unfollowed("theta")
        return self._values.table(prob)

    def prevalence(
        self, by: By = "all", population: Population = None, *, data: pd.DataFrame | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The population-weighted mean of the areas in each group, from joint draws.

        Parameters
        ----------
        by : str or list of str
            The columns to group by. "all", the default, gives the nation, and "area" gives a row an area.
        population : str, Series or mapping, optional
            The column that counts people, or the number in each area. It is needed wherever areas are combined.
        data : DataFrame, optional
            Another table with a row an area, from which `by` and `population` are read.
        prob : float
            The probability that each interval holds.

        Notes
        -----
        A table given as `data` needs one row for each area. At the mode a total's `estimate` is the sum of the areas'
        estimates, which under a logit or log transform lies a little below the middle of its interval.
        """
        return self._rates(by, population, data, None, prob)[0]

    def answers(self, by: By, *, prob: float = 0.95) -> pd.DataFrame:
        """`prevalence`, under the name that every fit with groups has. It is internal.

        Parameters
        ----------
        by, prob
            As in `prevalence`.
        """
        return self.prevalence(by, prob=prob)

    def residuals(self) -> pd.DataFrame:
        """For each sampled area, on the model's scale: the formula's `fitted` value, and the residual from it."""
        self.warn_if_extended("residuals()")
        own = self._specification
        table = assessment.residuals(self._prediction, own.labels)
        return table.assign(fitted=table["fitted"] + own.offset[own.problem.sampled])

    def moran(self) -> pd.Series:
        """Moran's I of the standardised residuals, against what the fitted model leads one to expect.

        A small `p_value` says that neighbours are more alike than the model allows.
        """
        self.warn_if_extended("moran()")
        return assessment.moran(self._prediction, self.model.areas, self._specification.labels, self.seed)

    def plot_map(
        self,
        threshold: float | None = None,
        *,
        ax: "Target" = None,
        cmap: "str | Colormap | None" = None,
        vmin: float | None = None,
        vmax: float | None = None,
        title: str | None = None,
        labels: "Labels" = None,
    ) -> "Figure":
        """Maps of the estimate and of its interval's width. Areas with no sample are hatched.

        Parameters
        ----------
        threshold : float, optional
            Adds a map of the probability of exceeding this value, such as 0.15 for 15%.
        ax, title, labels
            As in `plot_areas`.
        cmap, vmin, vmax
            The colour map and the limits of the estimate. Give two figures the same limits to compare them.
        """
        from bayessel.report.maps import draw_maps, restyled
        from bayessel.smallarea.report import plots

        areas, hatched = area_plots.map_of(self)
        above = None if threshold is None else (threshold, self.exceedance(threshold)["probability"])
        estimate, *others = plots.layers(self.estimates(), above, self.is_proportion)
        layers = [*restyled([estimate], cmap, vmin, vmax), *others]
        return draw_maps(areas, layers, hatched, ax=ax, title=title, labels=labels)

    def plot_estimates(self, *, ax: "Target" = None) -> "Figure":
        """A caterpillar plot: each area's interval and direct estimate, the highest first.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a figure is made.
        """
        from bayessel.smallarea.report import plots

        return plots.caterpillar(self.estimates(), self.is_proportion, ax)

    def plot_shrinkage(self, *, ax: "Target" = None) -> "Figure":
        """Direct against smoothed estimates, and their standard errors.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        """
        from bayessel.smallarea.report import plots

        return plots.shrinkage(self.estimates(), self.is_proportion, ax)

    def plot_residuals(self, *, ax: "Target" = None) -> "Figure":
        """Standardised residuals against the fit, against normal quantiles and against their neighbours'.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        """
        from bayessel.smallarea.report import plots

        table = self.residuals()
        means = assessment.neighbour_means(self.model.areas, table.index)
        return plots.residuals(table, None if means is None else (means, self.moran()), ax)

    def unsampled_areas(self) -> list[object]:
        """The ids of the map's areas that have no sample. It is internal."""
        own = self._specification
        return absent_areas(own.areas, own.labels[own.observed.flags != NO_SAMPLE])

    def units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        """The areas' draws and sizes, with the group of each. It is internal.

        Parameters
        ----------
        by, population, data
            As in `prevalence`.
        """
        return self._units(by, population, data)

    def fitted_smooths(self) -> dict[str, FittedSmooth]:
        """Each smooth term, by name. It is internal."""
        own, point = self._specification, self.result.estimate if isinstance(self.result, AreaMode) else None
        every = Draws(pd.Index(own.predictor.column_names), self._coefficients(), point)
        return {
            term.name: FittedSmooth.among(term, span, every, own.table[own.problem.sampled], self._prediction.edf)
            for term, span in zip(own.predictor.terms, own.predictor.spans, strict=True)
            if isinstance(term, Smooth)
        }

    @property
    def _specification(self) -> AreaData:
        return self.model.specification

    @property
    def _mode(self) -> AreaMode:
        """The result, for the methods that `Fit` calls only at the mode."""
        assert isinstance(self.result, AreaMode)
        return self.result

    @property
    def is_proportion(self) -> bool:
        """Whether the estimates are known to be proportions. It is internal."""
        return bool(self._specification.observed.proportions)

    def _transformed_back(self, eblup: np.ndarray, errors: np.ndarray, prob: float) -> pd.DataFrame:
        """Normal intervals on the model's scale, brought to the data's."""
        scale, root, z = self._specification.scale, np.sqrt(errors), -ndtri(tail(prob))
        estimate, lower, upper = (scale.back(eblup + step * root) for step in (0, -z, z))
        with np.errstate(divide="ignore"):
            sd = root / scale.slope(estimate)
        # An arcsine prediction can reach zero, where the delta method gives no spread at all.
        sd = np.where(sd > 0, sd, (upper - lower) / (2 * z))
        table = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(table, self._specification.labels)

    @cached_property
    def _prediction(self) -> Prediction:
        """The linear predictor at the mode, or at the posterior medians of the variance parameters."""
        problem = self._specification.problem
        if isinstance(self.result, AreaMode):
            return Prediction(problem, self.result.variances)
        sigma2, rho = float(np.median(self.variable("sigma2"))), float(np.median(self._rho()))
        wiggle = np.median(self.variable("smooth_sd"), axis=0) if problem.smooths else np.empty(0)
        return Prediction(problem, Variances(sigma2, rho, wiggle))

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        weights = self._specification.problem.weights
        if isinstance(self.result, AreaMode):
            return self.result.shrinkage
        if isinstance(self.result, Sampled) and self.result.extended:
            return np.full(len(weights), np.nan)
        return self._prediction.covariance.variance() * weights

    @cached_property
    def _values(self) -> Draws:
        point = self._specification.scale.back(self.result.eblup) if isinstance(self.result, AreaMode) else None
        return Draws(self._specification.labels, self.variable("prevalence"), point)

    def _approximate(self) -> "xr.Dataset":
        draws = joint_draws(self._specification, self._mode, self._prediction, self.seed)
        return draws.isel(draw=self._mode.order(self.seed, draws.sizes["draw"]))

    def _observations(self) -> tuple[object, ...]:
        own = self._specification
        y, weights = own.observed.y[own.problem.sampled], own.problem.weights[own.problem.sampled]
        # With df=, each area's effect cannot be integrated out, so leave-one-out is conditional on it.
        conditional = self.method != "map" and own.observed.modelled_df is not None
        return own.scale.name, own_seed(0, len(y), np.sum(y**2), np.sum(y), np.sum(np.log(weights))), conditional

    def _rho(self) -> np.ndarray:
        """Draws of rho, which is zero for effects without that parameter."""
        has_rho = self._specification.problem.effects.rho_range is not None
        return self.variable("rho") if has_rho else np.zeros(len(self.variable("sigma2")))

    def _coefficients(self) -> np.ndarray:
        """Draws of every coefficient, in the design's order."""
        free = self._specification.problem.penalty < 0
        found = np.empty((len(self.variable("sigma2")), len(free)))
        for name, members in (("beta", free), ("wiggle", ~free)):
            if members.any():
                found[:, members] = self.variable(name)
        return found + self.variable(BETA_CHANGE) if BETA_CHANGE in self._tree["posterior"] else found

    def _named_draws(self) -> "xr.Dataset":
        import xarray as xr

        effects, coefficients = self._specification.term_effects, self._by_chain(self._coefficients())
        found = {effect.name: (("chain", "draw", *effect.dims), effect.of(coefficients)) for effect in effects}
        return xr.Dataset(found, effect_coordinates(effects))

    def _parameter_names(self) -> pd.Index:
        """Each smooth's standard deviation has two rows. `sd(name)` is its spelling in every family."""
        own = self._specification
        names = [*own.coefficient_names, "sigma2", *(() if own.problem.effects.rho_range is None else ["rho"])]
        names += [spelling.format(name) for spelling in ("sd of {}", "sd({})") for name in own.smooth_names]
        return pd.Index(names, name="parameter")

    def _parameters(self) -> Draws:
        own = self._specification
        names = ["sigma2"] + ["rho"] * (own.problem.effects.rho_range is not None)
        names += ["smooth_sd"] * 2 * bool(own.smooth_names)
        values = np.column_stack([self._coefficients()[:, own.problem.penalty < 0], *map(self.variable, names)])
        at_mode = isinstance(self.result, AreaMode)
        point = self._summary_at_mode(0.95, None)["estimate"].to_numpy() if at_mode else None
        return Draws(self._parameter_names(), values, point)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        if self._interval(interval, "analytic", "simulation") == "simulation":
            return self._parameters().table(prob)
        mode, problem = self._mode, self._specification.problem
        errors, free = np.sqrt(np.diag(mode.covariance)), problem.penalty < 0
        rows = [(value, sd, -np.inf, np.inf) for value, sd in zip(mode.estimate[free], errors[free], strict=True)]
        rows += mode.variance_parameters(problem.effects).values()
        rows += [(sd, np.nan, 0, np.inf) for sd in np.tile(mode.wiggle, 2)]
        estimate, sd, low, high = np.array(rows).T
        table = normal_table(self._parameter_names(), estimate, sd, prob)
        return table.assign(lower=np.maximum(table["lower"], low), upper=np.minimum(table["upper"], high))

    def _watched(self) -> Draws:
        parameters = self._parameters()
        names = [*parameters.labels, *(f"area {name}" for name in self._specification.labels)]
        return Draws(pd.Index(names), np.hstack([parameters.values, self.variable("theta")]))

    def _rows(self) -> dict[str, int]:
        flags, read = self._specification.observed.flags, self._specification.rows_read
        counts = {"read": read, "used": int((flags != NO_SAMPLE).sum())}
        counts["predicted, with no sample"] = int((flags[:read] == NO_SAMPLE).sum())
        return counts | ({"predicted, from the map alone": len(flags) - read} if len(flags) > read else {})

    def _terms(self) -> pd.DataFrame:
        return assessment.terms(self._prediction, self._specification.predictor)

    def _cautions(self) -> list[Check]:
        mode = self.result if isinstance(self.result, AreaMode) else None
        return list(assessment.cautions(self._specification, mode, self.headline))

    def _graph_view(self) -> AreaView:
        return AreaView(self._specification, self._coefficients(), self._rho(), self.variable)

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        """A group's direct estimates are averaged on the model's scale, by their precisions."""
        own, view = self._specification, self._graph_view()
        (codes, labels), sampled = self._groups(by, own.table), own.problem.sampled
        weights = own.problem.weights[sampled]
        mean = group_means(codes[sampled], labels, weights)[1]
        areas = pd.Series(np.bincount(codes[sampled], minlength=len(labels)), labels)
        measures = {"direct estimate": (areas, lambda values: own.scale.back(mean(weights * values)))}
        repeats = view.with_new_effects(spacing(len(view.rho), len(codes)), np.random.default_rng([self.seed, 2]))
        return check_table(measures, own.observed.y[sampled], repeats, prob)

    def _validation(self, by: str) -> Validation:
        if not self._each_area(by, self._specification.table):
            raise InputError(
                f"cross_validate: the direct estimates are by {self.model.area!r}, not {by!r}. To leave out whole "
                f"groups of areas, use folds={by!r}."
            )
        return area_validation(self.model, self.result if isinstance(self.result, AreaMode) else None)

    def _each_area(self, by: By, table: pd.DataFrame) -> bool:
        """Whether `by` asks for a row an area."""
        by = with_area_named(by, self.model.area, table.columns)
        return by is None or (isinstance(by, str) and by == self.model.area)

    def _groups(self, by: By, table: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        if self._each_area(by, table):
            return np.arange(len(table)), self._specification.labels
        return columns.groups(table, with_area_named(by, self.model.area, table.columns))

    def _units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        if data is not None and is_population(data := columns.table(data), self._specification.table):
            counts = population if isinstance(population, str) else "people"
            sample = Sample(
                self._specification.table.reset_index(drop=True), (), self.model.area, self.model.areas, None, None
            )
            data = area_totals(as_census(data, sample, counts), self.model.area, counts)
            population = counts if population is None else population
        if data is not None:
            wanted = [population, *(by if isinstance(by, list | tuple) else [by])]
            data = checked_area_table(self._specification.table, data, self.model.area, wanted)
        labels, table = self._specification.labels, self._specification.joined(data)
        if population is None:
            sizes = None
        elif isinstance(population, str):
            sizes = columns.weights(table, population, "population")
            warn_of_thousands_points(sizes, f"Column {population!r}")
        else:
            sizes = sizes_by_label(population, labels)
        if sizes is not None:
            check_area_sizes(labels, sizes, self.model.areas)
        self.warn_if_unfollowed("theta")
        return Units(self._values, sizes, *self._groups(by, table))

    def _rates(
        self, by: By, population: Population, data: pd.DataFrame | None, benchmark: Benchmark, prob: float
    ) -> tuple[pd.DataFrame, np.ndarray]:
        table, sizes = super()._rates(by, population, data, benchmark, prob)
        tables = [self._specification.table, *([] if data is None else [columns.table(data)])]
        exact = benchmark is None and all(self._each_area(by, each) for each in tables)
        return self.headline(prob) if exact else table, sizes
