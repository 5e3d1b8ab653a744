"""Prevalence as the dependence is fixed along a grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.copulas.families import Copula
from bayessel.errors import InputError, listing, tail, warn
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.dependence import CopulaFit
from bayessel.selection.refits import refit, with_copula

if TYPE_CHECKING:
    from bayessel.report.plots import Plot

#: The rotation with the other sign of dependence, and its strong tail at the same end of consent.
_MIRRORED = {0: 270, 270: 0, 90: 180, 180: 90}


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`table` is indexed by group and tau. The group "all" is the nation."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return self.table.loc["all"].to_string(float_format="{:.4g}".format)

    def crossing(self, threshold: float) -> pd.DataFrame:
        """The tau nearest zero at which each group's estimate, and each end of its interval, equals `threshold`.

        It is interpolated along the grid, and NaN where the curve does not cross.
        """
        checked_threshold(threshold)
        rows = {
            group: {
                name: _root(part.index.get_level_values("tau").to_numpy(), part[name].to_numpy() - threshold)
                for name in ("estimate", "lower", "upper")
            }
            for group, part in self.table.groupby(level=0, sort=False)
        }
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=self.table.index.names[0]))
        return table.rename(columns={"estimate": "tau", "lower": "tau_for_lower", "upper": "tau_for_upper"})

    def plot(self, threshold: float | None = None) -> "Plot":
        from bayessel.selection.report.plots import sensitivity_plot

        return sensitivity_plot(self.table, threshold, None if threshold is None else self.crossing(threshold)["tau"])


def checked_threshold(threshold: object) -> None:
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < 1:
        raise InputError(f"threshold must be a proportion, such as 0.15 for 15%, not {threshold!r}.")


def _root(taus: np.ndarray, gaps: np.ndarray) -> float:
    at = np.flatnonzero((gaps[:-1] * gaps[1:] <= 0) & (gaps[:-1] != gaps[1:]))
    roots = taus[at] + (taus[at + 1] - taus[at]) * gaps[at] / (gaps[at] - gaps[at + 1])
    return float(roots[np.argmin(np.abs(roots))]) if len(roots) else np.nan


def _reaching(copula: Copula, tau: float) -> str:
    mirrored = copula.family.one_sided and copula.sign * tau < 0
    return Copula(copula.family, _MIRRORED[copula.rotation]).code if mirrored else copula.code


def fixed_models(model: SurveyModel, taus: Iterable[float] | None) -> dict[float, SurveyModel]:
    """The model with each tau fixed, in ascending order."""
    copula = model.specification.joining
    if taus is None:
        low, high = (-1, 1) if copula.family.one_sided else copula.tau_range
        taus = [tau for tau in np.arange(-8, 9) / 10 if low < tau < high]
    given = list(taus) if isinstance(taus, Iterable) else []
    if not given or not all(isinstance(tau, Real) and not isinstance(tau, bool) for tau in given):
        raise InputError(f"taus must be a list of numbers, such as [-0.6, -0.3, 0], not {taus!r}.")
    return {tau: with_copula(model, _reaching(copula, tau), tau) for tau in sorted(set(map(float, given)))}


def _curve_point(by: By, prob: float, fit: SurveyFit) -> pd.DataFrame:
    parts = [fit.prevalence(prob=prob), *([] if by is None else [fit.prevalence(by, prob=prob)])]
    return pd.concat([part.set_axis(part.index.to_flat_index()) for part in parts]).assign(converged=fit.converged)


def sensitivity(
    fit: CopulaFit, taus: Iterable[float] | None, by: By, method: str, prob: float, progress: bool
) -> Sensitivity:
    model = fit.model
    by = model.area if by is None else None if by == "all" else by
    tail(prob)
    model.specification.groups(by)
    grid = fixed_models(model, taus)
    run = refit(fit, list(grid.values()), method, partial(_curve_point, by, prob), progress and "Fixed dependence")
    points = {tau: point for tau, point in zip(grid, run.results, strict=True) if point is not None}
    if not points:
        raise InputError(f"No fit along the grid succeeded ({run.failures[0]}). Simplify the model.")
    if bad := [tau for tau in grid if tau not in points or not points[tau]["converged"].all()]:
        warn(f"The fits at tau = {listing(bad)} did not converge, so read the sensitivity curve there with care.")
    groups = next(iter(points.values())).index
    index = pd.MultiIndex.from_product([groups, list(points)], names=[by if isinstance(by, str) else "group", "tau"])
    stacked = pd.concat(points.values())
    return Sensitivity(stacked.iloc[np.arange(len(stacked)).reshape(len(points), -1).T.ravel()].set_axis(index))
