"""Regression to the mean in a continuous outcome, for people enrolled beyond a threshold."""

import math
import time
from numbers import Real
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy.special import logit

from bayessel.engines.base import Result
from bayessel.engines.options import SamplerOptions
from bayessel.errors import InputError, choose, whole_number
from bayessel.fitting.model import NO_RECORDS, Arguments, PriorTable
from bayessel.model.distributions import Prior, resolve_priors
from bayessel.rtm.change import BootstrapMode, ChangeModel, bootstrap_count, run_bootstrap
from bayessel.rtm.normal_likelihood import BEFORE, DESIGNS, EFFECTS, NormalTotals, Pairs, read_pairs
from bayessel.rtm.normal_result import NormalRegressionToMeanFit
from bayessel.rtm.normal_structure import NormalStructure, least_rho, lines_of
from bayessel.rtm.optimise import maximise

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr


class NormalRegressionToMean(ChangeModel[Pairs, NormalStructure, NormalRegressionToMeanFit]):
    """How much of the change in a normal outcome the study caused; Wilson's equation 1.

    With gamma = 1 and shift = 0 for people who were not treated, the model is::

        before ~ Normal(mu, sigma)
        after ~ Normal(mu + rho gamma (before - mu) + shift, sigma sqrt(1 - rho^2))

    Parameters
    ----------
    data : DataFrame
        One row a person.
    before, after : str
        The columns of the values at baseline and at follow-up. `after` may have missing values.
    threshold : float
        People were treated if `before` lay beyond this.
    design : {"truncated", "censored", "selected", "complete"}
        What is known of those who were not eligible: nothing, their number, their `before`, or both their values.
    direction : {"above", "below"}
        The side of the threshold on which people were treated.
    screened : int, optional
        For the censored design, the number of people measured at baseline.
    effect : {"scale", "shift", "both"}
        What the study does to the treated: it scales their distance from mu by gamma, as in the thesis, or adds
        the same shift to everyone, or does both.
    arm : str, optional
        The column of a trial's arms. They share mu, sigma and rho, and each has its own gamma or shift. It may be blank
        for anyone who was not eligible, or not followed.
    priors : dict, optional
        Priors for "mu", "sigma", "rho", "gamma" or "shift", such as {"shift": {"dist": "Normal", "sigma": 5}}.

    Notes
    -----
    If values are rounded, put the threshold between two of them. With m and s the mean and sd of `before`, the default
    priors are Normal(m, 10 s) for mu, HalfNormal(5 s) for sigma, Normal(1, 2) for gamma and Normal(0, 5 s) for shift.
    That of rho is Uniform(0, 1), or Uniform(-1, 1) in the complete design or with `effect="shift"`.

    A fit's `summary()` adds `slope` (rho gamma), the means among the eligible (`mean_baseline`, then `mean_off` and
    `mean_on` at follow-up without and with the study) and `delta`.

    Examples
    --------
    >>> model = bs.NormalRegressionToMean(
    ...     data=pressure, before="sbp_screening", after="sbp_follow_up", threshold=139.5, design="selected"
    ... )
    >>> print(model.fit_map().explain())
    """

    _added_arguments: ClassVar[Arguments] = {"effect": "scale", "arm": None}

    def __init__(
        self,
        *,
        data: pd.DataFrame,
        before: str,
        after: str,
        threshold: float,
        design: str,
        direction: str = "above",
        screened: int | None = None,
        effect: str = "scale",
        arm: str | None = None,
        priors: PriorTable | None = None,
    ) -> None:
        self._open(
            {"data": data, "before": before, "after": after, "threshold": threshold, "design": design}
            | {"direction": direction, "screened": screened, "effect": effect, "arm": arm, "priors": priors}
        )

    def _build(self, given: Arguments, fixed: object) -> None:
        before, after, threshold = given["before"], given["after"], given["threshold"]
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not math.isfinite(threshold):
            raise InputError(f"threshold must be a finite number, not {threshold!r}.")
        cut, design = float(threshold), choose(given["design"], DESIGNS, "design")
        direction = choose(given["direction"], ("above", "below"), "direction")
        effect = choose(given["effect"], EFFECTS, "effect")
        if isinstance(fixed, NormalTotals):
            totals = fixed
        else:
            self._specification, totals = read_pairs(
                given["data"], before, after, cut, design, direction, given["screened"], given["arm"]
            )
        defaults = {
            "mu": Prior.of("Normal", mu=totals.centre, sigma=10 * totals.scale),
            "sigma": Prior.of("HalfNormal", sigma=5 * totals.scale),
            "rho": Prior.of("Uniform", lower=least_rho(design, effect), upper=1.0),
        }
        effects = {
            "gamma": Prior.of("Normal", mu=1.0, sigma=2.0),
            "shift": Prior.of("Normal", mu=0.0, sigma=5 * totals.scale),
        }
        defaults |= {name + tag: effects[name] for name in EFFECTS[effect] for tag in totals.arms.tags}
        self._priors = resolve_priors(defaults, given["priors"])
        self.structure = NormalStructure(before, after, cut, design, direction, totals, self._priors, effect)

    def _used_columns(self) -> list[str]:
        return [self._arguments[role] for role in ("before", "after", "arm") if self._arguments[role] is not None]

    def _describe(self) -> list[str]:
        structure, before, after = self.structure, self.structure.before, self.structure.after
        mean, untreated = {
            "scale": (f"rho gamma ({before} - mu)", "gamma = 1"),
            "shift": (f"rho ({before} - mu) + shift", "shift = 0"),
            "both": (f"rho gamma ({before} - mu) + shift", "gamma = 1 and shift = 0"),
        }[structure.effect]
        return [
            f"Normal regression to the mean ({structure.design} design): {structure.totals.enrolled} people "
            f"treated for {before} {structure.direction} {structure.threshold:g}",
            f"  {before} ~ Normal(mu, sigma)",
            f"  {after} ~ Normal(mu + {mean}, sigma sqrt(1 - rho^2)), with {untreated} if untreated",
            *[f"  each {structure.arms.column} has its own {' and '.join(EFFECTS[structure.effect])}"]
            * (len(structure.arms) > 1),
        ]

    def fit_map(self, seed: int = 0, *, bootstrap: int = 200) -> NormalRegressionToMeanFit:
        """Maximum likelihood, with bootstrap intervals.

        Parameters
        ----------
        seed : int
            The seed of the replicates and of the simulated draws.
        bootstrap : int
            The number of replicates for the intervals. With 0, they come from the Gaussian approximation instead.

        Returns
        -------
        NormalRegressionToMeanFit
        """
        started, seed, count = time.perf_counter(), whole_number(seed, "seed", 0), bootstrap_count(bootstrap)
        structure, pairs = self.structure, self.specification
        peak = structure.peak()

        def everything(theta: np.ndarray) -> pd.DataFrame:
            values = structure.natural(theta)
            return pd.DataFrame(values | structure.derived(values))

        def refit(size: int, rng: np.random.Generator) -> pd.DataFrame:
            objective = structure.objective(np.array([pairs.resampled(rng) for _ in range(size)]))
            theta, reached = maximise(objective, np.tile(peak.estimate, (size, 1)), peak.information)
            return everything(theta[reached])

        replicates, failures = run_bootstrap(refit, count, 500, seed)
        point = everything(peak.estimate[None]).iloc[0].to_dict()
        measured = len(pairs.before) + int((~np.isnan(pairs.after)).sum())
        loglik = peak.loglik - measured * math.log(structure.totals.scale)
        people = int(structure.totals.sums[BEFORE]) + pairs.excluded
        checks = peak.checks + failures
        mode = BootstrapMode(
            peak.estimate, peak.covariance, loglik, len(structure.free), people, checks, point, replicates
        )
        return self._finished(mode, seed, started)

    def to_pymc(self, likelihood: bool = True, *, data: pd.DataFrame | None = None) -> "pm.Model":
        """The model as a PyMC graph, with a variable for each row of `summary()` and of `decomposition()`.

        Parameters
        ----------
        likelihood : bool
            Whether to observe `before` and `after`, and in the censored design the number `eligible`. Without them,
            add a likelihood of your own and pass the graph to `sample`.
        data : DataFrame, optional
            Other people to build the graph on, under this model's priors.
        """
        from bayessel.rtm.normal_graph import by_person

        model = self._on_rows(data)
        return by_person(model.structure, model.specification, likelihood)

    def _graph_start(self) -> dict[str, float]:
        # Chains start around the maximum: from afar one can lodge where rho and gamma have both changed sign.
        structure, totals = self.structure, self.structure.totals
        peak = {name: float(value[0]) for name, value in structure.natural(structure.peak().estimate[None]).items()}
        if abs(peak["rho"]) < 0.05 or abs(peak["mu"] - totals.centre) > 10 * totals.scale:
            peak = {"mu": totals.centre, "sigma": totals.scale, "rho": 0.2}
        for tag, (slope, shift) in zip(structure.arms.tags, lines_of(peak, structure.arms), strict=True):
            peak |= {f"gamma{tag}": slope / peak["rho"], f"shift{tag}": shift}
        return {name: _unbounded(peak[name], prior) for name, prior in self._priors.items()}

    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        from bayessel.engines.nuts.sampler import run_nuts
        from bayessel.rtm.normal_graph import from_sums

        if not self.has_records:
            raise InputError(NO_RECORDS)
        jitter = np.array(
            [0.3 * self.structure.totals.scale if name.startswith(("mu", "shift")) else 0.2 for name in self._priors]
        )
        tree = run_nuts(from_sums(self.structure), options, start=self._graph_start(), jitter=jitter)
        tree["posterior"] = tree["posterior"].to_dataset()[list(self._priors)]
        return self._completed(tree, options.seed)

    def _fit(self, result: Result, seed: int, seconds: float) -> NormalRegressionToMeanFit:
        return NormalRegressionToMeanFit(self, result, seed, seconds)


def _unbounded(value: float, prior: Prior) -> float:
    """A value on the sampler's scale, moved inside the prior's range if need be."""
    low, high = prior.bounds
    if prior.support == "interval":
        return float(logit(np.clip((value - low) / (high - low), 0.01, 0.99)))
    return math.log(value) if prior.support == "positive" else value
