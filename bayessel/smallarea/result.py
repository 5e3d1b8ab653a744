"""A fitted small-area model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.errors import InputError, listing, tail
from bayessel.engines.checks import Check
from bayessel.results.draws import Draws, normal_table
from bayessel.results.estimands import AreaFit, Cells, sizes_by_label
from bayessel.results.fit import MODE_DRAWS
from bayessel.results.storage import storable
from bayessel.smallarea import assessment, mse
from bayessel.smallarea.mode import Prediction, Variances, rho_limits
from bayessel.smallarea.observations import NO_SAMPLE, with_column

#: With very many areas, fewer draws stand in for a posterior at the mode, so that they fit in memory.
_MAX_DRAWN = 20_000_000


@storable
class SmallAreaFit(AreaFit):
    """Estimates for every area, on the scale of the direct estimates."""

    def estimates(
        self,
        prob: float = 0.95,
        interval: str | None = None,
        *,
        replicates: int | None = None,
        workers: int | str | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """A row an area. `shrinkage` is the weight of its own direct estimate, and `flag` says if that was unusable.

        At the mode, `eblup` and `mse` are on the model's scale, and `interval` is "analytic", "simulation" or
        "bootstrap". The last makes 200 refits, or `replicates`, on `workers` processes or a Dask scheduler.
        """
        kind, observed = self._interval(interval, "analytic", "bootstrap", "simulation"), self.model._observed
        z = -ndtri(tail(prob))
        if kind != "bootstrap" and (replicates is not None or workers is not None):
            raise InputError("replicates= and workers= serve interval='bootstrap', at the mode. Add it, or drop them.")
        more = {"direct": observed.direct, "direct_sd": observed.se, "shrinkage": self._shrinkage}
        if self._mode is None:
            return self._values.table(prob).assign(**more, flag=observed.flags)
        extra, scale = self._mode.extra, self.model._scale
        eblup, errors = extra["eblup"], extra["mse"]
        if kind == "bootstrap":
            count = 200 if replicates is None else replicates
            settings = (self._prediction, extra["known"], extra["method"], extra["fixed"])
            errors = mse.bootstrap(*settings, replicates=count, seed=self.seed, workers=workers, progress=progress)
        if kind == "simulation":
            table = self._values.table(prob)
        else:
            root = np.sqrt(errors)
            estimate, lower, upper = (scale.back(eblup + step * root) for step in (0, -z, z))
            with np.errstate(divide="ignore"):
                sd = root / scale.slope(estimate)
            # An arcsine prediction can reach zero, where the delta method gives no spread at all.
            sd = np.where(sd > 0, sd, (upper - lower) / (2 * z))
            table = pd.DataFrame({"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}, self.model._labels)
        return table.assign(**more, eblup=eblup, mse=errors, flag=observed.flags)

    def prevalence(
        self, by: Any = "all", population: Any = None, *, data: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The population-weighted mean over all areas, or over each group of the column `by`, from joint draws."""
        return self._rates(by, population, data, None, prob)[0]

    def residuals(self) -> pd.DataFrame:
        """For each sampled area, on the model's scale: the formula's `fitted` value, and the residual from it."""
        return assessment.residuals(self._prediction, self.model._labels)

    def moran(self) -> pd.Series:
        """Moran's I of the standardised residuals, against what the fitted model leads one to expect.

        A small `p_value` says that neighbours are more alike than the model allows.
        """
        return assessment.moran(self._prediction, self.model._areas, self.model._labels, self.seed)

    def plot_map(self, threshold: float | None = None) -> Any:
        """Maps of the estimate, the interval's width and, given a threshold, the probability of exceeding it."""
        from bayessel.smallarea import figures

        return figures.maps(self, threshold)

    def plot_estimates(self) -> Any:
        """A caterpillar plot: each area's interval and direct estimate, the highest first."""
        from bayessel.smallarea import figures

        return figures.caterpillar(self)

    def plot_shrinkage(self) -> Any:
        """Direct against smoothed estimates, and their standard errors."""
        from bayessel.smallarea import figures

        return figures.shrinkage(self)

    def plot_residuals(self) -> Any:
        """Standardised residuals against the fit, against normal quantiles and against their neighbours'."""
        from bayessel.smallarea import figures

        return figures.residuals(self)

    @cached_property
    def _prediction(self) -> Prediction:
        """The linear predictor at the mode, or at the posterior medians of the variance parameters."""
        problem = self.model._problem
        if self._mode is not None:
            return Prediction(problem, Variances(*(self._mode.extra[key] for key in ("sigma2", "rho", "wiggle"))))
        rho = 0.0 if problem.effects.rho_range is None else float(np.median(self._variable("rho")))
        wiggle = np.median(self._variable("smooth_sd"), axis=0) if problem.smooths else np.empty(0)
        return Prediction(problem, Variances(float(np.median(self._variable("sigma2"))), rho, wiggle))

    @cached_property
    def _shrinkage(self) -> np.ndarray:
        if self._mode is not None:
            return self._mode.extra["shrinkage"]
        return self._prediction.covariance.variance() * self.model._problem.weights

    @cached_property
    def _values(self) -> Draws:
        point = None if self._mode is None else self.model._scale.back(self._mode.extra["eblup"])
        return Draws(self.model._labels, self._variable("prevalence"), point)

    @property
    def _proportions(self) -> bool:
        return bool(self.model._observed.proportions)

    def _variance_parameters(self) -> dict[str, tuple[float, float, float, float]]:
        """At the mode: the estimate, standard error and range of sigma2 and rho. At sigma2 = 0, rho has no error."""
        extra, effects = self._at_mode("this").extra, self.model._problem.effects
        sd = np.sqrt(np.append(np.diag(extra["covariance"]), np.nan))
        found = {"sigma2": (extra["sigma2"], sd[0], 0.0, np.inf)}
        return found if effects.rho_range is None else found | {"rho": (extra["rho"], sd[1], *rho_limits(effects))}

    def _approximate(self) -> Any:
        """Joint draws of the prediction errors, each area's widened or narrowed to its MSE."""
        import xarray as xr

        fit, extra, rng = self._prediction, self._at_mode("this").extra, np.random.default_rng(self.seed)
        predictor, free = self.model._predictor, fit.problem.penalty < 0
        count = int(np.clip(_MAX_DRAWN // len(fit.eblup), 400, MODE_DRAWS))
        scores = rng.standard_normal((len(free), count))
        effects, noise = fit.noise(rng, count)
        errors = fit.leverage @ scores + effects - fit.covariance.smooth(effects + noise)
        errors *= np.sqrt(np.minimum(extra["mse"] / np.maximum(extra["known"], 1e-300), 1))[:, None]
        errors += np.sqrt(np.maximum(extra["mse"] - extra["known"], 0))[:, None] * rng.standard_normal(errors.shape)
        theta, coefficients = extra["eblup"] + errors.T, fit.coefficients + (fit.root @ scores).T
        draws = {"theta": (theta, "area"), "prevalence": (self.model._scale.back(theta), "area")}
        for name, (value, sd, low, high) in self._variance_parameters().items():
            draws[name] = (np.clip(value + np.nan_to_num(sd) * rng.standard_normal(count), low, high),)  # type: ignore[assignment]
        draws["sigma"] = (np.sqrt(draws["sigma2"][0]),)  # type: ignore[assignment]
        names = np.array(predictor.column_names)
        coords = {"area": columns.labels(self.model._labels), "coefficient": names[free]}
        draws["beta"] = (coefficients[:, free], "coefficient")
        if not free.all():
            coords |= {"basis": names[~free], "smooth": [term.name for term in predictor.smooths]}
            draws["wiggle"] = (coefficients[:, ~free], "basis")
            draws["smooth_sd"] = (np.tile(extra["wiggle"], (count, 1)), "smooth")
        return xr.Dataset({k: (("chain", "draw", *dims), v[None]) for k, (v, *dims) in draws.items()}, coords)

    def _coefficients(self) -> np.ndarray:
        """Draws of every coefficient, in the design's order."""
        free = self.model._problem.penalty < 0
        found = np.empty((len(self._variable("sigma2")), len(free)))
        for name, members in (("beta", free), ("wiggle", ~free)):
            if members.any():
                found[:, members] = self._variable(name)
        return found

    def _parameter_names(self) -> pd.Index:
        predictor, problem = self.model._predictor, self.model._problem
        names = [name for name, j in zip(predictor.column_names, problem.penalty, strict=True) if j < 0]
        names += ["sigma2", *(() if problem.effects.rho_range is None else ["rho"])]
        return pd.Index([*names, *(f"sd of {term.name}" for term in predictor.smooths)], name="parameter")

    def _parameters(self) -> Draws:
        names = [name for name in ("beta", "sigma2", "rho", "smooth_sd") if name in self.idata["posterior"]]
        point = None if self._mode is None else self._summary_at_mode(0.95, None)["estimate"].to_numpy()
        return Draws(self._parameter_names(), np.column_stack([self._variable(name) for name in names]), point)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        if self._interval(interval, "analytic", "simulation") == "simulation":
            return self._parameters().table(prob)
        mode, free = self._at_mode("this"), self.model._problem.penalty < 0
        errors = np.sqrt(np.diag(mode.covariance))
        rows = [(value, sd, -np.inf, np.inf) for value, sd in zip(mode.estimate[free], errors[free], strict=True)]
        rows += [*self._variance_parameters().values(), *((sd, np.nan, 0, np.inf) for sd in mode.extra["wiggle"])]
        estimate, sd, low, high = np.array(rows).T
        table = normal_table(self._parameter_names(), estimate, sd, prob)
        return table.assign(lower=np.maximum(table["lower"], low), upper=np.minimum(table["upper"], high))

    def _watched(self) -> Draws:
        parameters = self._parameters()
        names = [*parameters.labels, *(f"area {name}" for name in self.model._labels)]
        return Draws(pd.Index(names), np.hstack([parameters.values, self._variable("theta")]))

    def _headline(self, prob: float = 0.95) -> pd.DataFrame:
        return self.estimates(prob)[["estimate", "sd", "lower", "upper"]]

    def _rows(self) -> dict[str, int]:
        flags, read = self.model._observed.flags, self.model._read
        counts = {"read": read, "used": int((flags != NO_SAMPLE).sum())}
        counts["predicted, with no sample"] = int((flags[:read] == NO_SAMPLE).sum())
        return counts | ({"predicted, from the map alone": len(flags) - read} if len(flags) > read else {})

    def _terms(self) -> pd.DataFrame:
        return assessment.terms(self._prediction, self.model._predictor)

    def _cautions(self) -> list[Check]:
        return list(assessment.cautions(self))

    def _log_likelihood(self) -> Any:
        found = assessment.held_out(self)
        return super()._log_likelihood() if found is None else found

    def _cells(self, by: Any, population: Any, data: Any) -> Cells:
        labels, table = self.model._labels, self._area_rows(data)
        if population is None:
            sizes = None
        elif isinstance(population, str):
            sizes = columns.weights(table, population, "population")
        else:
            sizes = sizes_by_label(population, labels)
        each = by is None or (isinstance(by, str) and by == self.model._area)
        return Cells(self._values, sizes, *((np.arange(len(labels)), labels) if each else columns.groups(table, by)))

    def _area_rows(self, data: Any) -> pd.DataFrame:
        """The model's table, with any columns of `data`, another table with a row an area, in place of its own."""
        own, area = self.model._table, self.model._area
        if data is None:
            return own
        data = with_column(columns.table(data), area)
        positions = match_names(columns.complete(data, area, "data"), columns.labels(own.index), "data", "in the fit")
        counts = np.bincount(positions, minlength=len(own))
        for fault, offenders in (("no row", counts == 0), ("several rows", counts > 1)):
            if offenders.any():
                raise InputError(f"data has {fault} for {listing(own.index[offenders])}. Give one row for each area.")
        data = data.iloc[np.argsort(positions)].set_axis(own.index)
        return pd.concat([own.drop(columns=data.columns, errors="ignore"), data], axis=1)

    def _rates(self, by: Any, population: Any, data: Any, benchmark: Any, prob: float) -> tuple[pd.DataFrame, Any]:
        table, sizes = super()._rates(by, population, data, benchmark, prob)
        each = by is None or (isinstance(by, str) and by == self.model._area)
        return self._headline(prob) if each and benchmark is None else table, sizes
