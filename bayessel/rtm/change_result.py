"""What the fits of the binary and the normal model share: the parts of the change, in tables and in sentences."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.data.columns import is_named
from bayessel.engines.base import own_seed
from bayessel.engines.checks import Check
from bayessel.errors import InputError, tail
from bayessel.report import predictive_plot
from bayessel.results.draws import Draws
from bayessel.results.fit import Fit
from bayessel.results.questions import By, Question
from bayessel.rtm.change import PARTS, BootstrapMode, ChangeModel, Structure
from bayessel.rtm.graph_view import ChangeView

if TYPE_CHECKING:
    import xarray as xr

#: delta is not quoted where the change is within this many standard deviations of zero.
NEAR_ZERO = 3.0


class ChangeFit[S, T: Structure](Fit[ChangeModel[S, T, Any]]):
    """A fit of regression to the mean, whose model has records of type S and a structure of type T."""

    #: What follows the size of a change in a sentence.
    _unit: ClassVar[str] = ""

    plot_predictive_check = predictive_plot.plot_predictive_check

    @abstractmethod
    def _graph_view(self) -> ChangeView: ...

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        self._refuse_groups(by)
        return self._graph_view().check(np.random.default_rng([self.seed, 2]), prob)

    @abstractmethod
    def _opening(self, suffix: str) -> tuple[str, Callable[[float], str]]:
        """The start of an outcome's sentence, and how to write a difference in it."""

    def _rows(self) -> dict[str, int]:
        return dict(self.model.structure.totals.rows)

    def _approximate(self) -> "xr.Dataset":
        import xarray as xr

        rng = np.random.default_rng(self.seed)
        values = self.model.structure.natural(self._at_mode("idata").simulate(rng))
        values |= self.model.structure.derived(values, rng)
        draws = xr.Dataset({name: (("chain", "draw"), value[None]) for name, value in values.items()})
        return draws.isel(draw=self._at_mode("idata").order(self.seed, draws.sizes["draw"]))

    def _observations(self) -> tuple[object, ...]:
        totals = [
            value for value in vars(self.model.structure.totals).values() if isinstance(value, np.ndarray | float)
        ]
        return own_seed(0, *totals), self.model.arguments.get("design")

    def _refuse_groups(self, by: By) -> None:
        if by is not None and not is_named(by, "all"):
            raise InputError("This model has no groups. Fit each arm apart, and use bayessel.contrast(one, other).")

    def _method(self, interval: str | None) -> str:
        if not isinstance(self.result, BootstrapMode) or self.result.bootstrap is not None:
            return self._interval(interval, "bootstrap", "simulation")
        if interval == "bootstrap":
            raise InputError("This fit has no bootstrap replicates. Use fit_map(bootstrap=200).")
        return self._interval(interval, "simulation")

    def _draws(self, names: Sequence[str], interval: str | None = None) -> Draws:
        method, mode = self._method(interval), self.result if isinstance(self.result, BootstrapMode) else None
        if method == "bootstrap" and mode is not None and mode.bootstrap is not None:
            values = mode.bootstrap[list(names)].to_numpy()
        else:
            values = np.column_stack([self.variable(name) for name in names])
        return Draws(pd.Index(names), values, None if mode is None else np.array([mode.point[name] for name in names]))

    def _estimands(self, question: Question) -> Draws:
        question.refuse("data", "weights", "population", "adjusted", "among")
        self._refuse_groups(question.by)
        return self._draws([part + suffix for suffix in self.model.structure.outcomes for part in PARTS])

    def _parameters(self) -> Draws:
        return self._draws(self.model.structure.summary_names)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        table = self._draws(self.model.structure.summary_names, interval).table(prob)
        if interval is None and "psi_ratio" not in self.model.priors:
            # As in the thesis, the parameters' own intervals come from the observed information. That cannot carry
            # the doubt about a psi_ratio with a prior.
            mode, z, small = self._at_mode("summary"), -ndtri(tail(prob)), 1e-6
            points = mode.estimate + np.outer([-z, z, -small, small], np.sqrt(np.diag(mode.covariance)))
            for name, (lower, upper, below, above) in self.model.structure.natural(points).items():
                table.loc[name, ["sd", "lower", "upper"]] = (above - below) / (2 * small), lower, upper
        return table

    def _distance(self, suffix: str) -> float:
        """How many standard deviations the change is from zero."""
        estimate, sd = self._draws([f"change{suffix}"]).table().iloc[0][["estimate", "sd"]]
        return float(abs(estimate) / sd) if sd > 0 else 0.0

    def _cautions(self) -> list[Check]:
        return [
            Check(
                f"change{suffix} in standard deviations",
                self._distance(suffix),
                self._distance(suffix) >= NEAR_ZERO,
                f"The change in {label} is near zero for its uncertainty, and it is the denominator of delta{suffix}, "
                "so that share is unstable. Quote the differences in decomposition() instead.",
                caution=True,
            )
            for suffix, label in self.model.structure.outcomes.items()
        ]

    def decomposition(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The change from baseline, and its two parts: the study's effect and regression to the mean.

        A fall is negative, and the parts add up to the change.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        interval : {"bootstrap", "simulation"}, optional
            At the mode: bootstrap percentiles, the default if the fit has replicates, or the Gaussian approximation.
        """
        names = [part + suffix for suffix in self.model.structure.outcomes for part in PARTS]
        return self._draws(names, interval).table(prob)

    def headline(self, prob: float = 0.95) -> pd.DataFrame:
        """`decomposition()`, with the study's share `delta` of each change that is clear of zero.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        """
        names = []
        for suffix in self.model.structure.outcomes:
            names += [part + suffix for part in PARTS] + [f"delta{suffix}"] * (self._distance(suffix) >= NEAR_ZERO)
        return self._draws(names).table(prob)

    def explain(self, prob: float = 0.95) -> str:
        """A plain sentence for each outcome, on how much of its change the study caused.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        """
        table, lines = self.headline(prob), []
        for suffix in self.model.structure.outcomes:
            opening, written = self._opening(suffix)
            effect, regression = table.loc[f"study_effect{suffix}"], table.loc[f"regression{suffix}"]
            line = (
                f"{opening}, a change of {written(table.loc[f'change{suffix}', 'estimate'])}{self._unit}: "
                f"{written(effect['estimate'])} ({100 * prob:g}% interval {written(effect['lower'])} to "
                f"{written(effect['upper'])}) is due to the study and {written(regression['estimate'])} "
                f"({written(regression['lower'])} to {written(regression['upper'])}) to regression to the mean"
            )
            if f"delta{suffix}" in table.index:
                share = table.loc[f"delta{suffix}"]
                line += f", so the study's share is {share['estimate']:.0%} ({share['lower']:.0%} to "
                lines.append(f"{line}{share['upper']:.0%}).")
            else:
                lines.append(f"{line}; the change is too near zero to give the study a share of it.")
        if not self.converged:
            lines.append("This fit has not converged, so do not quote these numbers: see diagnostics().")
        return "\n".join(lines)
