"""Regression to the mean in a continuous outcome, for people enrolled beyond a threshold."""

import math
import time
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logit

from bayessel.errors import InputError, choose, whole_number
from bayessel.additive.distributions import Prior, resolve_priors
from bayessel.results.fit import Mode
from bayessel.results.storage import storable
from bayessel.rtm.change import bootstrap_count, run_bootstrap, split, with_draws
from bayessel.rtm.normal_likelihood import BEFORE, DESIGNS, NormalTotals, Pairs, log_likelihood, read_pairs
from bayessel.rtm.normal_result import NormalRegressionToMeanFit
from bayessel.rtm.optimise import Objective, climb, maximise
from bayessel.rtm.withheld import NO_RECORDS, TotalledModel


@storable
class NormalRegressionToMean(TotalledModel[NormalRegressionToMeanFit, Pairs]):
    """How much of the change in a normal outcome the study caused; Wilson's equation 1.

    `data` has one row a person. Those whose `before` is above `threshold` were treated, or those below it with
    `direction="below"`. `design` says what is known of the others: nothing ("truncated"), their number ("censored",
    with `screened` the number of people measured), their `before` ("selected") or both values ("complete").
    """

    _summary_names = (
        *("mu", "sigma", "rho", "gamma", "slope"),
        *("mean_baseline", "mean_off", "mean_on", "delta"),
    )
    _level_names = ("mean_baseline", "mean_on")

    def __init__(
        self,
        *,
        data: Any,
        before: str,
        after: str,
        threshold: float,
        design: str,
        direction: str = "above",
        screened: int | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._open(
            {"data": data, "before": before, "after": after, "threshold": threshold, "design": design}
            | {"direction": direction, "screened": screened, "priors": priors}
        )

    def _build(self, stored: Any, /, threshold: Any, design: Any, direction: Any, priors: Any, **source: Any) -> None:
        if isinstance(threshold, bool) or not isinstance(threshold, Real) or not math.isfinite(threshold):
            raise InputError(f"threshold must be a finite number, not {threshold!r}.")
        self._threshold, self._design = float(threshold), choose(design, DESIGNS, "design")
        self._direction = choose(direction, ("above", "below"), "direction")
        self._side = 1.0 if self._direction == "above" else -1.0
        self._totals: NormalTotals = stored
        if stored is None:
            self._kept, self._totals = read_pairs(
                **source, threshold=self._threshold, design=self._design, direction=self._direction
            )
        # Without untreated pairs only rho squared and rho gamma are identified, so rho is taken as positive.
        self._least_rho = -1.0 if self._design == "complete" else 0.0
        defaults = {
            "mu": Prior.of("Normal", mu=self._totals.centre, sigma=10 * self._totals.scale),
            "sigma": Prior.of("HalfNormal", sigma=5 * self._totals.scale),
            "rho": Prior.of("Uniform", lower=self._least_rho, upper=1.0),
            "gamma": Prior.of("Normal", mu=1.0, sigma=2.0),
        }
        self._priors = resolve_priors(defaults, priors)

    def _describe(self) -> list[str]:
        before, after = self._arguments["before"], self._arguments["after"]
        return [
            f"Normal regression to the mean ({self._design} design): {self._totals.enrolled} people treated for "
            f"{before} {self._direction} {self._threshold:g}",
            f"  {before} ~ Normal(mu, sigma)",
            f"  {after} ~ Normal(mu + rho gamma ({before} - mu), sigma sqrt(1 - rho^2)), with gamma = 1 if untreated",
        ]

    def _standard(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """mu, sigma, rho and slope on the scale of the sums. The slope, unlike gamma, stays finite as rho nears 0."""
        mu, log_sigma, logit_rho, slope = theta.T
        return mu, np.exp(log_sigma), self._least_rho + (1 - self._least_rho) * (1 + np.tanh(logit_rho / 2)) / 2, slope

    def _natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(over="ignore"):
            (mu, sigma, rho, slope), totals = self._standard(theta), self._totals
        return {"mu": totals.centre + totals.scale * mu, "sigma": totals.scale * sigma, "rho": rho, "slope": slope}

    def _derived(self, values: Mapping[str, np.ndarray], rng: Any = None) -> dict[str, np.ndarray]:
        mu, sigma, rho = values["mu"], values["sigma"], values["rho"]
        with np.errstate(all="ignore"):
            # Each engine has one of gamma and the slope as its parameter.
            other = {"gamma": values["slope"] / rho} if "slope" in values else {"slope": rho * values["gamma"]}
            z = self._side * (mu - self._threshold) / sigma
            excess = self._side * sigma * np.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
        shrinkage = {"mean_baseline": 1.0, "mean_off": rho, "mean_on": {**values, **other}["slope"]}
        means = {name: mu + factor * excess for name, factor in shrinkage.items()}
        return other | means | split(means["mean_baseline"], means["mean_off"], means["mean_on"])

    def _objective(self, sums: np.ndarray) -> Objective:
        """The likelihood of samples with these sums, shape (B, 17). One row serves every problem."""
        cut, step = (self._threshold - self._totals.centre) / self._totals.scale, 1e-20

        def objective(theta: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A tiny imaginary step gives derivatives to full precision.
            mu, sigma, rho, slope = self._standard(theta + 1j * step * np.eye(4)[:, None])
            own = sums[which % len(sums)].T[..., None]
            value = log_likelihood(own, mu, sigma, rho, slope, cut, self._side, np, _log_cdf)
            return value[:, 0].real, value.imag / step

        return objective

    def _peak(self) -> Any:
        starts = np.array([[0, 0, 0.5, 0.5], [-self._side, 0.5, 1, 0.5], [-3 * self._side, 1, 2, 0.5]])
        advice = (
            "The outcome varies more after than before, which the model rules out, or the baseline values are too few "
            "or too far from normal. Use sample(), a design with more data, or a transformed outcome."
        )
        return climb(self._objective(self._totals.sums[None]), starts, ("mu", "sigma", "rho", "slope"), advice)

    def fit_map(self, seed: int = 0, *, bootstrap: int = 200) -> NormalRegressionToMeanFit:
        """Maximum likelihood, with `bootstrap` replicates for the intervals; with 0 they are simulated instead."""
        started, seed, count = time.perf_counter(), whole_number(seed, "seed", 0), bootstrap_count(bootstrap)
        pairs, peak = self._records, self._peak()

        def everything(theta: np.ndarray) -> pd.DataFrame:
            values = self._natural(theta)
            return pd.DataFrame(values | self._derived(values))

        def refit(size: int, rng: np.random.Generator) -> pd.DataFrame:
            objective = self._objective(np.array([pairs.resampled(rng) for _ in range(size)]))
            theta, reached = maximise(objective, np.tile(peak.estimate, (size, 1)), peak.information)
            return everything(theta[reached])

        replicates, failures = run_bootstrap(refit, count, 500, seed)
        extra = {"point": everything(peak.estimate[None]).iloc[0].to_dict(), "bootstrap": replicates}
        measured = len(pairs.before) + int((~np.isnan(pairs.after)).sum())
        loglik = peak.loglik - measured * math.log(self._totals.scale)
        people = int(self._totals.sums[BEFORE]) + pairs.excluded
        mode = Mode(peak.estimate, peak.covariance, loglik, 4, people, peak.checks + failures, extra)
        return self._result(mode=mode, seed=seed, seconds=time.perf_counter() - started)._announced()

    def to_pymc(self) -> Any:
        """The PyMC graph. It observes `before` and `after`, and in the censored design the number `eligible`."""
        from bayessel.rtm.normal_graph import by_person

        return by_person(self._priors, self._records, self._threshold, self._side, self._design)

    def _nuts(self, **options: Any) -> Any:
        from bayessel.engines.nuts import run_nuts
        from bayessel.rtm.normal_graph import from_sums

        if self._kept is None:
            raise InputError(NO_RECORDS)
        totals = self._totals
        graph = from_sums(self._priors, totals, self._threshold, self._side)
        # Chains start around the maximum: from afar one can lodge where rho and gamma have both changed sign.
        peak = {name: float(value[0]) for name, value in self._natural(self._peak().estimate[None]).items()}
        if abs(peak["rho"]) < 0.05 or abs(peak["mu"] - totals.centre) > 10 * totals.scale:
            peak = {"mu": totals.centre, "sigma": totals.scale, "rho": 0.2, "slope": 0.2}
        peak["gamma"] = peak["slope"] / peak["rho"]
        start = {name: _unbounded(peak[name], prior) for name, prior in self._priors.items()}
        jitter: Any = np.array([0.3 * totals.scale, 0.2, 0.2, 0.2])
        posterior = run_nuts(graph, start=start, jitter=jitter, **options)
        values = {name: posterior["posterior"][name].to_numpy().ravel() for name in self._priors}
        return with_draws(posterior, values | self._derived(values))

    def _result(self, **fields: Any) -> NormalRegressionToMeanFit:
        return NormalRegressionToMeanFit(model=self, **fields)

    def _findings(
        self, fits: Mapping[str, NormalRegressionToMeanFit], options: Mapping[str, Any], progress: bool
    ) -> Any:
        from bayessel.rtm.report.narrative import normal_findings

        return normal_findings(fits)


def _unbounded(value: float, prior: Prior) -> float:
    """A value on the sampler's scale, moved inside the prior's range if need be."""
    low, high = prior.bounds
    if prior.support == "interval":
        return float(logit(np.clip((value - low) / (high - low), 0.01, 0.99)))
    return math.log(value) if prior.support == "positive" else value


def _log_cdf(z: np.ndarray) -> np.ndarray:
    """log Phi, to first order in a tiny imaginary part."""
    value = log_ndtr(z.real)
    return value + 1j * z.imag * np.exp(-(z.real**2) / 2 - value) / math.sqrt(2 * math.pi)
