"""Fits of the selection and imputation models."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayessel.copulas.cells import log_probabilities
from bayessel.data import columns
from bayessel.errors import InputError, choose
from bayessel.results.draws import Draws, normal_table
from bayessel.results.estimands import AreaFit, Cells
from bayessel.results.storage import storable
from bayessel.selection.cells import survey_cells
from bayessel.selection.mode import term_table
from bayessel.selection.prevalence import Prevalence, people
from bayessel.selection.survey import Survey
from bayessel.terms.design import distinct_rows, row_keys

METHODS = ("map", "nuts")


class SurveyFit(AreaFit):
    """What the two fits share."""

    @property
    def _survey(self) -> Survey:
        return self.model._survey

    @property
    def _names(self) -> list[str]:
        return self._survey.names

    @property
    def _smooth_names(self) -> list[str]:
        return [placed.name for placed in self._survey.smooths]

    @cached_property
    def _beta(self) -> Draws:
        labels = pd.Index(self._names, name="parameter")
        if self._mode is None:
            return Draws(labels, self._variable("beta"))
        return Draws(labels, self._mode.simulate(np.random.default_rng(self.seed)), self._mode.estimate)

    @cached_property
    def _sds(self) -> np.ndarray:
        """Each smooth's standard deviation, shape (draws, smooths). The mode has one row."""
        if self._mode is not None:
            return np.maximum(self._mode.extra["precisions"], 1e-12)[None, :] ** -0.5
        return self._variable("sd") if self._smooth_names else np.empty((len(self._beta.values), 0))

    def _groups(self, data: pd.DataFrame, by: Any) -> tuple[np.ndarray, pd.Index]:
        """As `columns.groups`, but two spellings of one area are one group."""
        model = self.model
        if model.areas is not None and model.area in (by if isinstance(by, list | tuple) else [by]):
            names = columns.complete(data, model.area, "by")
            position = model.areas.positions(names, f"column {model.area!r}")
            if len(np.unique(position)) < names.nunique():
                data = data.assign(**{model.area: names.groupby(position).transform("first")})
        return columns.groups(data, by)

    def _estimand(self, by: Any, data: Any, weights: Any) -> tuple[Prevalence, pd.Index]:
        table = self.model._data if data is None else columns.table(data)
        name = self.model._arguments["weights"] if weights is None else None if weights is False else weights
        if weights is None and name is not None and name not in table.columns:
            raise InputError(
                f"data has no column {name!r}, the model's weights. Name its own with weights=, or pass weights=False."
            )
        codes, labels = self._groups(table, by)
        rows = people(self._survey, None if data is None else table)
        return Prevalence(self._survey.links[1], rows, columns.weights(table, name), codes, labels), labels

    def _draw(self, estimand: Prevalence, labels: pd.Index) -> Draws:
        span, beta = self._survey.outcome.span, self._beta
        values = estimand.draws(
            beta.values[:, span], np.broadcast_to(self._sds, (len(beta.values), self._sds.shape[1])), self.seed
        )
        return Draws(
            labels, values, None if beta.point is None else estimand.draws(beta.point[None, span], self._sds, None)[0]
        )

    @cached_property
    def _national(self) -> Draws:
        if self._mode is None:
            return Draws(pd.Index(["all"]), self._variable("prevalence")[:, None])
        return self._draw(*self._estimand(None, None, None))

    def _prevalence_draws(self, by: Any = None, data: Any = None, weights: Any = None) -> Draws:
        if by is None and data is None and weights is None:
            return self._national
        return self._draw(*self._estimand(by, data, weights))

    def prevalence(
        self, by: Any = None, data: Any = None, weights: Any = None, *, prob: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """Prevalence among everyone, tested or not: a row for each group of the column or columns `by`, or "all".

        `data` predicts for other people or a census table; a ridge term whose column it lacks is averaged over.
        `weights` names a column, or is False for none; by default it is the model's. At the mode `interval` is
        "delta" or "simulation".
        """
        if self._interval(interval, "delta", "simulation") != "delta":
            return self._prevalence_draws(by, data, weights).table(prob)
        table = normal_table(*self._delta(by, data, weights), prob)
        return pd.DataFrame(np.clip(table.to_numpy(), 0, 1), table.index, table.columns)

    def _delta(self, by: Any, data: Any, weights: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        (estimand, labels), span, mode = (
            self._estimand(by, data, weights),
            self._survey.outcome.span,
            self._at_mode("delta"),
        )
        return labels, *estimand.delta(mode.estimate[span], mode.covariance[span, span], self._sds[0])

    def _cells(self, by: Any, population: Any, data: Any) -> Cells:
        return survey_cells(self, by, population, data)

    def _approximate(self) -> Any:
        import xarray as xr

        return xr.Dataset(
            {
                "beta": (("chain", "draw", "coefficient"), self._beta.values[None]),
                "prevalence": (("chain", "draw"), self._national.values.T),
            },
            {"coefficient": self._names},
        )

    def _derived(self) -> list[Draws]:
        """Rows of the summary that follow from the coefficients."""
        return []

    def _parameters(self) -> Draws:
        parts = [self._beta, *self._derived()]
        if self._mode is None:
            parts.insert(1, Draws(pd.Index([f"sd({name})" for name in self._smooth_names]), self._sds))
            parts.append(Draws(pd.Index(["prevalence"]), self._national.values))
        labels = pd.Index([label for part in parts for label in part.labels], name="parameter")
        return self._beta.like(np.hstack([part.stacked() for part in parts]), labels)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        method, mode = self._interval(interval, "delta", "simulation"), self._at_mode("summary")
        national = self.prevalence(prob=prob, interval=method).set_axis(["prevalence"])
        if method == "simulation":
            return pd.concat([self._parameters().table(prob), national]).rename_axis("parameter")
        coefficients = normal_table(pd.Index(self._names), mode.estimate, np.sqrt(np.diag(mode.covariance)), prob)
        return pd.concat([coefficients, *(part.table(prob) for part in self._derived()), national]).rename_axis(
            "parameter"
        )

    def _headline(self, prob: float = 0.95) -> pd.DataFrame:
        return self.prevalence(prob=prob).set_axis(["prevalence"])

    def _terms(self) -> pd.DataFrame:
        return term_table(self._survey, self._at_mode("terms"))

    def _rows(self) -> dict[str, int]:
        tested = int(self._survey.tested.sum())
        count = len(self._survey.codes)
        return {
            "read": count,
            "used": count,
            "used, with an outcome": tested,
            "used, with the outcome unknown": count - tested,
        }

    def _etas(self, most: int | None = None) -> Iterator[np.ndarray]:
        """The predictors, shape (3, rows), at each draw or at `most` evenly spaced ones."""
        draws = self._beta.values
        draws = draws if most is None else draws[:: -(-len(draws) // most)]
        for at in range(0, len(draws), 32):
            yield from np.moveaxis(self._survey.eta(draws[at : at + 32].T), 2, 0)

    def _log_likelihood(self) -> Any:
        import xarray as xr

        survey, used = self._survey, np.flatnonzero(self._survey.codes >= 0)
        values = np.empty((len(self._beta.values), len(used)))
        for row, eta in zip(values, self._etas(), strict=True):
            found = log_probabilities(
                survey.copula, survey.link_names, eta[:, used], survey.events, survey.codes[used], 1
            )
            row[:] = found[0] * survey.fit_weights[used]
        return xr.DataArray(
            values.reshape(self.idata["posterior"].sizes["chain"], -1, len(used)), dims=("chain", "draw", "person")
        )

    def _without_records(self) -> Any:
        from bayessel.selection.digest import digest

        return digest(self)

    def predictive_check(self, by: Any = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Consent and positivity in each group, beside what the fit predicts for a repeat of the survey.

        `p_value` is the two-sided chance of a rate at least as far out as the one observed.
        """
        from bayessel.selection.predictive import predictive_check

        return predictive_check(self, by, prob)

    def plot_predictive_check(self, by: Any = None) -> Any:
        """`predictive_check` as a plot."""
        from bayessel.selection.predictive import predictive_plot

        return predictive_plot(self.predictive_check(by))

    def plot_map(self, *, data: Any = None, weights: Any = None) -> Any:
        """Maps of prevalence and its interval's width; for a selection model, also of imputation and the dependence."""
        from bayessel.selection.report.plots import prevalence_maps

        return prevalence_maps(self, data, weights)

    def plot_burden(self, population: Any, *, data: Any = None) -> Any:
        """Maps of prevalence and of people living with the condition. The arguments are those of `burden`."""
        from bayessel.selection.report.plots import burden_plot

        return burden_plot(self, population, data)

    def plot_smooths(self, terms: Sequence[str] | None = None, *, prob: float = 0.95) -> Any:
        """Each smooth term's effect on its predictor, with a band, a rug and its edf."""
        from bayessel.selection.smooth_plots import smooth_plots

        return smooth_plots(self, terms, prob)


@storable
class ImputationFit(SurveyFit):
    """A fitted `ImputationModel`."""


@storable
class SelectionFit(SurveyFit):
    """A fitted `SelectionModel`."""

    def _dependence(self, by: Any, measure: str, beta: Draws | None = None) -> Draws:
        survey, (codes, labels) = self._survey, self._groups(self.model._data, by)
        equation, convert, beta = survey.equation("dependence"), getattr(survey.copula, measure), beta or self._beta
        stacked = beta.stacked()
        if equation is None:
            return beta.like(np.full((len(stacked), len(labels)), convert(survey.fixed_eta)), labels)
        first, kind = distinct_rows([codes, *row_keys(equation.design)])
        design, counts = equation.design.take(first), np.bincount(kind)
        starts, size, parts = np.searchsorted(codes[first], np.arange(len(labels))), max(500_000 // len(first), 8), []
        for at in range(0, len(stacked), size):
            # On a boundary the Gaussian approximation is far too wide to exponentiate.
            eta = np.clip(
                design.dot(stacked[at : at + size, equation.span].T), -100 * equation.unit, 100 * equation.unit
            )
            parts.append(np.add.reduceat(convert(eta) * counts[:, None], starts))
        return beta.like(np.hstack(parts).T / np.bincount(codes), labels)

    def _derived(self) -> list[Draws]:
        return self._mean_dependence

    @cached_property
    def _mean_dependence(self) -> list[Draws]:
        found = {name: self._dependence(None, name) for name in ("theta", "tau")}
        return [draws.like(draws.stacked(), pd.Index([name])) for name, draws in found.items()]

    def dependence(self, by: Any = None, *, measure: str = "tau", prob: float = 0.95) -> pd.DataFrame:
        """Kendall's "tau" or the copula's "theta", averaged over each group's people, with GJRM's signs.

        Below zero, those less willing to be tested are more often positive.
        """
        return self._dependence(by, choose(measure, ("tau", "theta"), "measure")).table(prob)

    def plot_copula(self) -> Any:
        """Contours of the fitted copula's density, with normal margins, at the average dependence."""
        from bayessel.selection.report.plots import copula_contours

        return copula_contours(self)

    def assumptions(
        self,
        copulas: Sequence[str] | None = None,
        *,
        method: str | None = None,
        prob: float = 0.95,
        progress: bool = True,
    ) -> Any:
        """Prevalence under each assumption about those who refused, with an average over the copulas.

        Each copula is refitted by `method`, "map" or "nuts"; by default as this fit was. The result has a `table`
        and a `plot()`.
        """
        from bayessel.selection.assumptions import assumptions

        return assumptions(self, copulas, choose(method or self.method, METHODS, "method"), prob, progress)

    def sensitivity(
        self,
        taus: Sequence[float] | None = None,
        by: Any = None,
        *,
        method: str = "map",
        prob: float = 0.95,
        progress: bool = True,
    ) -> Any:
        """Prevalence as Kendall's tau is fixed along a grid, nationally and by area. It needs no instrument.

        With tau fixed the mode is close to the posterior, so `method` is "map" unless you ask for "nuts". The result
        has a `table`, `crossing(threshold)` and `plot(threshold)`.
        """
        from bayessel.selection.sensitivity import sensitivity

        return sensitivity(self, taus, by, choose(method, METHODS, "method"), prob, progress)

    def instrument_check(self, column: str | None = None) -> Any:
        """How much the instrument, such as the interviewer, moves consent, and whether it looks valid.

        The result has a `table`, `consent` by level, and a `plot()`.
        """
        from bayessel.selection.instrument import instrument_check

        return instrument_check(self, column)
