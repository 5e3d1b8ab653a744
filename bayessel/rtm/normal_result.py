"""A fitted normal model, with checks of the two assumptions that its answer leans on."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import kolmogorov, log_ndtr, ndtr, stdtr

from bayessel.engines.checks import Check
from bayessel.results.storage import storable
from bayessel.rtm.change import ChangeFit

_MISFIT = 0.001


@storable
class NormalRegressionToMeanFit(ChangeFit):
    """A fit of `NormalRegressionToMean`."""

    def __init__(self, *, misfit: list[Check] | None = None, **fields: Any) -> None:
        super().__init__(**fields)
        self._misfit = misfit

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"misfit": self._misfit}

    def _without_records(self) -> Self:
        changes = {"model": self.model._without_records(), "posterior": self._posterior_without_records()}
        return self._from_state(self._state() | changes | {"misfit": self._misfit or self._assumptions()})

    def _rows(self) -> dict[str, int]:
        return dict(self.model._totals.rows)

    @property
    def _outcomes(self) -> dict[str, str]:
        return {"": "the mean"}

    def _opening(self, suffix: str, estimate: pd.Series) -> tuple[str, Callable[[float], str]]:
        digits = max(2 - int(np.floor(np.log10(self.model._totals.scale))), 0)
        start, end = (f"{estimate[name]:.{digits}f}" for name in ("mean_baseline", "mean_on"))
        return f"Among the treated the mean goes from {start} to {end}", lambda value: f"{value:+.{digits}f}"

    def _cautions(self) -> list[Check]:
        return [*super()._cautions(), *(self._misfit or self._assumptions())]

    def _assumptions(self) -> list[Check]:
        model, pairs = self.model, self.model._records
        mu, sigma = self._draws(["mu", "sigma"]).estimate
        z = model._side * (mu - pairs.before) / sigma
        if model._design in ("truncated", "censored"):
            uniform = np.exp(log_ndtr(z) - log_ndtr(model._side * (mu - model._threshold) / sigma))
        else:
            uniform = ndtr(z)
        # Tied values are placed at the middle of their step, so that rounding alone does not fail the test.
        distinct, counts = np.unique(uniform, return_counts=True)
        gap = np.abs((counts.cumsum() - counts / 2) / len(z) - distinct).max()
        normality = float(kolmogorov(np.sqrt(len(z)) * gap))
        # The model's line for the treated passes through (mu, mu). A line fitted freely need not.
        used = pairs.treated & ~np.isnan(pairs.after)
        a, b, n = pairs.before[used] - mu, pairs.after[used] - mu, used.sum()
        slope = np.cov(a, b)[0, 1] / a.var(ddof=1)
        residual = ((b - b.mean() - slope * (a - a.mean())) ** 2).sum() / (n - 2)
        variance = residual / n * (1 + a.mean() ** 2 / a.var()) + (1 - slope) ** 2 * self._draws(["mu"]).values.var()
        shift = float(2 * stdtr(n - 2, -abs(b.mean() - slope * a.mean()) / np.sqrt(variance)))
        return [
            Check(
                "p-value of normal baseline values",
                normality,
                not normality < _MISFIT,
                f"{model._arguments['before']} does not look normal, and the split of the change assumes that it is. "
                "Transform both columns and the threshold, by a logarithm say.",
                caution=True,
            ),
            Check(
                "p-value of no shift besides gamma",
                shift,
                not shift < _MISFIT,
                "The study seems to shift everyone's value, while this model only lets it scale the distance from mu. "
                "The split of the change may be wrong: see plot_pairs().",
                caution=True,
            ),
        ]

    def plot_pairs(self) -> Any:
        """A figure of the mean after against before, in tenths of the sample, with and without the study."""
        from bayessel.rtm.report.plots import pairs

        model = self.model
        mu, rho, slope = self._draws(["mu", "rho", "slope"]).estimate
        names = (model._arguments["before"], model._arguments["after"])
        return pairs(model._records, names, model._threshold, mu, rho, slope)

    def _log_likelihood(self) -> Any:
        import xarray as xr

        model, pairs = self.model, self.model._records
        mu, sigma, rho, slope = (
            self.idata["posterior"][n].to_numpy()[..., None] for n in ("mu", "sigma", "rho", "slope")
        )
        variance = sigma**2 * (1 - rho**2)
        residual = pairs.after - mu - np.where(pairs.treated, slope, rho) * (pairs.before - mu)
        each = -(np.log(2 * np.pi * sigma**2) + ((pairs.before - mu) / sigma) ** 2) / 2
        each -= np.nan_to_num(np.log(2 * np.pi * variance) + residual**2 / variance) / 2
        if model._design in ("truncated", "censored"):
            each -= log_ndtr(model._side * (mu - model._threshold) / sigma)
        return xr.DataArray(each, dims=("chain", "draw", "record"))
