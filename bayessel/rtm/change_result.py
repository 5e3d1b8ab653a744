"""What the fits of the binary and the normal model share: the parts of the change, in tables and in sentences."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.data.columns import is_named
from bayessel.engines.base import own_seed
from bayessel.engines.checks import Check, width_checks
from bayessel.errors import BayesselWarning, InputError, tail, warn
from bayessel.report import predictive_plot
from bayessel.results.contrasts import against_reference
from bayessel.results.draws import Draws
from bayessel.results.fit import Fit
from bayessel.results.questions import By, Question, keys_of
from bayessel.rtm.chain import LASTING
from bayessel.rtm.change import PARTS, BootstrapMode, ChangeModel, Structure
from bayessel.rtm.graph_view import ChangeView
from bayessel.threads import quietly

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
        self._is_by_arm(by)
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
        return own_seed(0, *self.model.structure.totals.observed), self.model.arguments.get("design")

    def _is_by_arm(self, by: By) -> bool:
        column = self.model.structure.arms.column
        if by is None or is_named(by, "all"):
            return False
        if column is None:
            raise InputError(
                f"This model has no groups, so nothing can be by {by!r}. For the arms of a trial, which share one "
                "screening, give the model arm=. Fit each group apart only if each has its own screening."
            )
        if not any(is_named(key, name) for key in keys_of(by) for name in (column, "arm")) or len(keys_of(by)) > 1:
            raise InputError(f"This model's only groups are its arms. Use by={column!r}, not {by!r}.")
        return True

    @property
    def reported(self) -> dict[str, str]:
        """The label of each outcome in each arm, by the suffix of its quantities. It is internal."""
        arms = self.model.structure.arms
        return {
            suffix + tag: label + f" ({arms.column} {arm})" * bool(tag)
            for arm, tag in zip(arms.labels, arms.tags, strict=True)
            for suffix, label in self.model.structure.outcomes.items()
        }

    @property
    def doubts(self) -> list[str]:
        """What every answer warns of. It is internal."""
        return []

    @property
    def caveats(self) -> list[str]:
        """What `explain` and a report add of assumptions that the data cannot test. It is internal."""
        return []

    def _warn_of_doubts(self) -> None:
        for doubt in self.doubts:
            warn(doubt)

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
        return self._parts(question.by, None)

    def _parts(self, by: By, interval: str | None) -> Draws:
        structure, is_by_arm = self.model.structure, self._is_by_arm(by)
        names, arms = [part + suffix for suffix in structure.outcomes for part in PARTS], structure.arms
        self._warn_of_doubts()
        if not is_by_arm:
            return self._draws(names, interval)
        labels = pd.MultiIndex.from_product([arms.labels, names], names=[arms.column, "quantity"])
        return replace(self._draws([name + tag for tag in arms.tags for name in names], interval), labels=labels)

    def _against_reference(self, groups: Draws, reference: Hashable, measure: str, prob: float) -> pd.DataFrame:
        """Each arm's study effects against those of the reference arm."""
        if groups.labels.nlevels == 1:
            raise InputError('contrast() compares the arms of a trial. Give the model arm=, and use contrast("arm").')
        tables = {}
        for name in (f"study_effect{suffix}" for suffix in self.model.structure.outcomes):
            own = groups.take(np.flatnonzero(groups.labels.get_level_values(1) == name))
            tables[name] = against_reference(replace(own, labels=own.labels.droplevel(1)), reference, measure, prob)
        return pd.concat(tables, names=["quantity"]).swaplevel()

    def summary(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        self._warn_of_doubts()
        return super().summary(prob, interval)

    def _parameters(self) -> Draws:
        return self._draws(self.model.structure.summary_names)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        table = self._draws(self.model.structure.summary_names, interval).table(prob)
        if interval is None and not {"psi_ratio", *LASTING} & set(self.model.priors):
            # As in the thesis, the parameters' own intervals come from the observed information. That cannot carry
            # the doubt about a psi_ratio with a prior, or about an sd that may be zero.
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
            for suffix, label in self.reported.items()
        ]

    def decomposition(self, prob: float = 0.95, interval: str | None = None, *, by: By = None) -> pd.DataFrame:
        """The change from baseline, and its two parts: the study's effect and regression to the mean.

        A fall is negative, and the parts add up to the change.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        interval : {"bootstrap", "simulation"}, optional
            At the mode: bootstrap percentiles, the default if the fit has replicates, or the Gaussian approximation.
        by : str, optional
            The model's `arm`, for a row an arm and quantity. By default a trial's arms are pooled by their sizes.
        """
        return self._parts(by, interval).table(prob)

    def headline(self, prob: float = 0.95) -> pd.DataFrame:
        """`decomposition()`, with the study's share `delta` of each change that is clear of zero.

        A trial has each arm's rows first, and then the parts of the change in the arms pooled.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        """
        self._warn_of_doubts()
        return self._headline(prob)

    def _width_checks(self) -> Iterable[Check]:
        return width_checks(self._headline(0.95))

    def _headline(self, prob: float) -> pd.DataFrame:
        names = []
        for suffix in self.reported | self.model.structure.outcomes:
            names += [part + suffix for part in PARTS]
            names += [f"delta{suffix}"] * (suffix in self.reported and self._distance(suffix) >= NEAR_ZERO)
        return self._draws(names).table(prob)

    def headline_draws(self) -> "xr.DataArray":
        suffixes = self.reported | self.model.structure.outcomes
        return self._draws([part + suffix for suffix in suffixes for part in PARTS]).to_xarray()

    def explain(self, prob: float = 0.95, *, reference: Hashable = None) -> str:
        """A plain sentence for each outcome, on how much of its change the study caused.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        reference : label, optional
            In a trial, the arm that the others are compared with. The default is the first.
        """
        table, lines = self.headline(prob), []
        for suffix in self.reported:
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
        lines += [*self._arms_compared(prob, reference), *self.doubts, *self.caveats]
        if not self.converged:
            lines.append("This fit has not converged, so do not quote these numbers: see diagnostics().")
        return "\n".join(lines)

    def _arms_compared(self, prob: float, reference: Hashable) -> Iterator[str]:
        structure = self.model.structure
        if structure.arms.column is None and reference is None:
            return
        with quietly(BayesselWarning):
            table = self.contrast(structure.arms.column, reference, prob=prob)
        for (arm, name), row in table.iterrows():
            suffix = name.removeprefix("study_effect")
            estimate, lower, upper = map(
                self._opening(suffix + structure.arms.tags[0])[1], row[["estimate", "lower", "upper"]]
            )
            yield (
                f"The study's effect on {structure.outcomes[suffix]} in {structure.arms.column} {arm}, less that in "
                f"{structure.arms.labels[0] if reference is None else reference}, is {estimate}{self._unit} ({lower} "
                f"to {upper})."
            )
