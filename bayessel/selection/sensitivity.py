"""The answer along a grid of assumptions: the dependence fixed, or a risk ratio for those who refused."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.errors import InputError, listing, tail, warn
from bayessel.fitting import notebook
from bayessel.likelihoods.copulas.families import Copula
from bayessel.results.benchmarks import checked_number
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.imputation import imputation_of
from bayessel.selection.quantities import Quantity
from bayessel.selection.refits import refit, trouble, with_copula
from bayessel.selection.risk_ratios import checked_ratios, ratio_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

#: The rotation with the other sign of dependence, and its strong tail at the same end of consent.
_MIRRORED = {0: 270, 270: 0, 90: 180, 180: 90}
#: The value of each measure at which refusal says nothing about the outcome.
_NEUTRAL = {"tau": 0.0, "risk_ratio": 1.0}


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The answer along a grid. `table` is indexed by group, and by `tau` or `risk_ratio`. "all" is the nation.

    Examples
    --------
    >>> fit.sensitivity(risk_ratios=[1, 1.5, 2, 3]).crossing(0.17)
    """

    table: pd.DataFrame
    _quantity: Quantity = field(default_factory=Quantity)

    def __repr__(self) -> str:
        return self.table.loc["all"].to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        measure, groups = self.table.index.names[1], self.table.drop("all", level=0)
        parts = [notebook.table(self.table.loc["all"])]
        if failed := self.table.index[~self.table["converged"].astype(bool)].unique(1).tolist():
            parts.insert(0, notebook.alert("Failed", f"The fit did not converge where {measure} is {listing(failed)}."))
        if len(groups):
            parts.append(notebook.folded(f"Each group ({len(groups.index.unique(0))})", notebook.table(groups)))
        return notebook.view(f"{self._quantity.heading} at each assumed {measure}", *parts)

    def crossing(self, threshold: float) -> pd.DataFrame:
        """The tau or risk ratio at which each group's estimate, and each end of its interval, equals `threshold`.

        It is interpolated along the grid, and NaN where the curve does not cross. Of several crossings it is the one
        nearest a tau of zero or a ratio of one.

        Parameters
        ----------
        threshold : float
            A prevalence, such as 0.15, or a mean or an effect.
        """
        if self._quantity.is_proportion:
            checked_threshold(threshold)
        checked_number(threshold, "threshold", False)
        measure = str(self.table.index.names[1])
        names = {"estimate": measure, "lower": f"{measure}_for_lower", "upper": f"{measure}_for_upper"}
        rows = {
            group: {
                name: _root(part.index.get_level_values(1).to_numpy(), part[end].to_numpy() - threshold, measure)
                for end, name in names.items()
            }
            for group, part in self.table.groupby(level=0, sort=False)
        }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=self.table.index.names[0]))

    def plot(self, threshold: float | None = None, *, ax: "Target" = None) -> "Figure":
        """The nation's curve with its interval, and each group's curve.

        Parameters
        ----------
        threshold : float, optional
            A value to mark, with the point at which the nation crosses it.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each panel.
        """
        from bayessel.selection.report.plots import sensitivity_plot

        crossings = None if threshold is None else self.crossing(threshold).iloc[:, 0]
        return sensitivity_plot(self.table, threshold, crossings, self._quantity, ax)


def checked_threshold(threshold: object) -> None:
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < 1:
        raise InputError(f"threshold must be a proportion, such as 0.15 for 15%, not {threshold!r}.")


def _root(grid: np.ndarray, gaps: np.ndarray, measure: str) -> float:
    at = np.flatnonzero((gaps[:-1] * gaps[1:] <= 0) & (gaps[:-1] != gaps[1:]))
    roots = grid[at] + (grid[at + 1] - grid[at]) * gaps[at] / (gaps[at] - gaps[at + 1])
    return float(roots[np.argmin(np.abs(roots - _NEUTRAL[measure]))]) if len(roots) else np.nan


def _reaching(copula: Copula, tau: float) -> str:
    mirrored = copula.family.one_sided and copula.sign * tau < 0
    return Copula(copula.family, _MIRRORED[copula.rotation]).code if mirrored else copula.code


def fixed_models(model: SurveyModel, taus: Iterable[float] | None) -> dict[float, SurveyModel]:
    """The model with each tau fixed, in ascending order. The Gaussian copula stands in for an average."""
    copula = model.specification.joining
    if taus is None:
        low, high = (-1, 1) if copula.family.one_sided else copula.tau_range
        taus = [tau for tau in np.arange(-8, 9) / 10 if low < tau < high]
    given = list(taus) if isinstance(taus, Iterable) else []
    if not given or not all(isinstance(tau, Real) and not isinstance(tau, bool) for tau in given):
        raise InputError(f"taus must be a list of numbers, such as [-0.6, -0.3, 0], not {taus!r}.")
    return {tau: with_copula(model, _reaching(copula, tau), tau) for tau in sorted(set(map(float, given)))}


def _curve_point(by: By, prob: float, fit: SurveyFit) -> pd.DataFrame:
    parts = [fit.answers(prob=prob), *([] if by is None else [fit.answers(by, prob=prob)])]
    return pd.concat([part.set_axis(part.index.to_flat_index()) for part in parts]).assign(converged=fit.converged)


def _checked_groups(model: SurveyModel, by: By, prob: float) -> By:
    by = model.area if by is None else None if by == "all" else by
    tail(prob)
    model.specification.groups(by)
    return by


def sensitivity(
    fit: SurveyFit, taus: Iterable[float] | None, by: By, method: str, prob: float, progress: bool
) -> Sensitivity:
    model = fit.model
    by = _checked_groups(model, by, prob)
    grid = fixed_models(model, taus)
    run = refit(fit, list(grid.values()), method, partial(_curve_point, by, prob), progress and "Fixed dependence")
    points = {tau: point for tau, point in zip(grid, run.results, strict=True) if point is not None}
    if not points:
        raise InputError(f"No fit along the grid succeeded ({run.failures[0]}). Simplify the model.")
    if bad := [tau for tau in grid if tau not in points or not points[tau]["converged"].all()]:
        warn(f"The fits at tau = {listing(bad)} did not converge, so read the sensitivity curve there with care.")
    return Sensitivity(_curve(points, by, "tau"), Quantity.of(fit))


def _curve(points: dict[float, pd.DataFrame], by: By, measure: str) -> pd.DataFrame:
    groups = next(iter(points.values())).index
    index = pd.MultiIndex.from_product([groups, list(points)], names=[by if isinstance(by, str) else "group", measure])
    stacked = pd.concat(points.values())
    return stacked.iloc[np.arange(len(stacked)).reshape(len(points), -1).T.ravel()].set_axis(index)


def ratio_curve(
    model: SurveyModel,
    imputation: SurveyFit,
    ratios: list[float],
    by: By,
    prob: float,
    refused: np.ndarray | None = None,
) -> Sensitivity:
    """The curve of risk ratios, from a fit of the selection model's outcome equation."""
    by, survey = _checked_groups(model, by, prob), model.specification
    refused = ~survey.tested & ~survey.ignorable if refused is None else refused
    found = [ratio_draws(imputation, refused, ratios, by)]
    if by is not None and imputation.predictions.reweights(None):
        found.insert(0, ratio_draws(imputation, refused, ratios, None))
    elif by is not None:
        sizes = np.bincount(survey.groups(by)[0], survey.weights)
        found.insert(0, [draws.pooled(sizes) for draws in found[0]])
    points = {
        ratio: pd.concat([draws.table(prob).set_axis(draws.labels.to_flat_index()) for draws in parts])
        for ratio, *parts in zip(ratios, *found, strict=True)
    }
    return Sensitivity(_curve(points, by, "risk_ratio").assign(converged=imputation.converged), Quantity.of(imputation))


def ratio_sensitivity(fit: SurveyFit, risk_ratios: object, by: By, method: str, prob: float) -> Sensitivity:
    ratios = checked_ratios(risk_ratios)
    _checked_groups(fit.model, by, prob)
    run = refit(fit, [imputation_of(fit.model)], method, lambda imputation: imputation, False)
    if (imputation := run.results[0]) is None:
        raise InputError(f"The outcome equation could not be fitted alone ({run.failures[0]}). Simplify the model.")
    if failed := trouble(imputation):
        warn(f"The outcome equation, fitted alone, failed some checks ({failed}), so read the curve with care.")
    return ratio_curve(fit.model, imputation, ratios, by, prob)
