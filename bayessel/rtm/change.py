"""What the binary and the normal model share: a change split into study effect and regression to the mean."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.errors import InputError, tail, whole_number
from bayessel.engines.checks import Check
from bayessel.results.draws import Draws
from bayessel.engines.replicates import run_replicates
from bayessel.results.fit import Fit

#: delta is not quoted where the change is within this many standard deviations of zero.
NEAR_ZERO = 3.0
_PARTS = ("change", "study_effect", "regression")
_LEAST_BOOTSTRAP = 20


def split(baseline: np.ndarray, off: np.ndarray, on: np.ndarray, suffix: str = "") -> dict[str, np.ndarray]:
    """The change from baseline, its two parts, and delta (equation 9), given the levels without and with the study."""
    with np.errstate(all="ignore"):
        values = (on - baseline, on - off, off - baseline, (on - off) / (on - baseline))
    return {name + suffix: value for name, value in zip((*_PARTS, "delta"), values, strict=True)}


def bootstrap_count(value: Any) -> int:
    """The `bootstrap` argument of fit_map(), checked."""
    count = whole_number(value, "bootstrap", 0)
    if 0 < count < _LEAST_BOOTSTRAP:
        raise InputError(f"bootstrap={count} is too few for an interval. Use 200 or more, or 0 to simulate instead.")
    return count


def run_bootstrap(
    refit: Callable[[int, np.random.Generator], pd.DataFrame], count: int, batch: int, seed: int
) -> tuple[pd.DataFrame | None, tuple[Check, ...]]:
    """Replicates from `refit(size, rng)`, whose rows hold NaN where a fit failed, and a check that counts those."""
    if not count:
        return None, ()
    found = run_replicates(refit, [min(batch, count - i) for i in range(0, count, batch)], seed=seed, progress=False)
    if found.failures:
        raise RuntimeError(f"The bootstrap stopped: {next(iter(found.failures.values()))}")
    replicates = pd.concat(found.results, ignore_index=True).dropna().reset_index(drop=True)
    failed = count - len(replicates)
    advice = (
        f"{failed} of {count} bootstrap replicates could not be fitted, so the intervals may be too narrow. "
        "The data are sparse for this model: use sample()."
    )
    check = Check("failed bootstrap replicates", failed, not failed, advice, caution=failed <= 0.05 * count)
    return (replicates if len(replicates) > 1 else None), (check,)


def with_draws(trace: Any, values: Mapping[str, np.ndarray]) -> Any:
    """The sampler's trace with these scalar variables, each given with its chains end to end, in place of its own."""
    draws = trace["posterior"].to_dataset()[["chain", "draw"]]
    shape = (draws.sizes["chain"], draws.sizes["draw"])
    trace["posterior"] = draws.assign({name: (("chain", "draw"), v.reshape(shape)) for name, v in values.items()})
    return trace


class ChangeFit(Fit):
    """At the mode, `extra` has "point", every quantity by name, and "bootstrap", a frame of replicates or None.

    The model supplies `_natural(theta)`, its free parameters by name from the optimiser's scale, `_derived(values,
    rng)`, the other quantities for draws of those, and `_summary_names` and `_level_names`.
    """

    #: What follows the size of a change in a sentence.
    _unit = ""

    @property
    @abstractmethod
    def _outcomes(self) -> dict[str, str]:
        """Each outcome's label, by the suffix of its quantities."""

    @abstractmethod
    def _opening(self, suffix: str, estimate: pd.Series) -> tuple[str, Callable[[float], str]]:
        """The start of an outcome's sentence, and how to write a difference in it."""

    def _approximate(self) -> Any:
        import xarray as xr

        rng = np.random.default_rng(self.seed)
        values = self.model._natural(self._at_mode("idata").simulate(rng))
        values |= self.model._derived(values, rng)
        return xr.Dataset({name: (("chain", "draw"), value[None]) for name, value in values.items()})

    def _method(self, interval: str | None) -> str:
        if self._mode is None or self._mode.extra["bootstrap"] is not None:
            return self._interval(interval, "bootstrap", "simulation")
        if interval == "bootstrap":
            raise InputError("This fit has no bootstrap replicates. Use fit_map(bootstrap=200).")
        return self._interval(interval, "simulation")

    def _draws(self, names: Sequence[str], interval: str | None = None) -> Draws:
        extra = {} if self._mode is None else self._mode.extra
        if self._method(interval) == "bootstrap":
            values = extra["bootstrap"][list(names)].to_numpy()
        else:
            values = np.column_stack([self._variable(name) for name in names])
        return Draws(pd.Index(names), values, np.array([extra["point"][name] for name in names]) if extra else None)

    def _parameters(self) -> Draws:
        return self._draws(self.model._summary_names)

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        table = self._draws(self.model._summary_names, interval).table(prob)
        if interval is None and "psi_ratio" not in self.model._priors:
            # As in the thesis, the parameters' own intervals come from the observed information. That cannot carry
            # the doubt about a psi_ratio with a prior.
            mode, z, small = self._at_mode("summary"), -ndtri(tail(prob)), 1e-6
            points = mode.estimate + np.outer([-z, z, -small, small], np.sqrt(np.diag(mode.covariance)))
            for name, (lower, upper, below, above) in self.model._natural(points).items():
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
            for suffix, label in self._outcomes.items()
        ]

    def decomposition(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The change from baseline, and its two parts: the study's effect and regression to the mean.

        A fall is negative, and the parts add up to the change.
        """
        return self._draws([part + suffix for suffix in self._outcomes for part in _PARTS], interval).table(prob)

    def _headline(self, prob: float = 0.95) -> pd.DataFrame:
        names = []
        for suffix in self._outcomes:
            names += [part + suffix for part in _PARTS] + [f"delta{suffix}"] * (self._distance(suffix) >= NEAR_ZERO)
        return self._draws(names).table(prob)

    def explain(self, prob: float = 0.95) -> str:
        """A plain sentence for each outcome, on how much of its change the study caused."""
        table, lines = self._headline(prob), []
        levels = self._draws(self.model._level_names)
        for suffix in self._outcomes:
            opening, written = self._opening(suffix, pd.Series(levels.estimate, levels.labels))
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
