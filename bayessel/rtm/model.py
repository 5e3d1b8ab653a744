"""Regression to the mean in binary outcomes, for a cohort that was enrolled on one of them."""

import math
import time
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from bayessel.errors import InputError, choose, whole_number
from bayessel.engines.checks import Check
from bayessel.additive.distributions import Prior, parse_prior, resolve_priors
from bayessel.results.fit import Mode
from bayessel.results.storage import storable
from bayessel.rtm import records
from bayessel.rtm.chain import Chain, given_x, steady
from bayessel.rtm.change import bootstrap_count, run_bootstrap, split, with_draws
from bayessel.rtm.histories import Histories
from bayessel.rtm.mode import Likelihood, require_identified
from bayessel.rtm.result import RegressionToMeanFit
from bayessel.rtm.withheld import TotalledModel

_PRIOR_QUANTILES = 100


@storable
class RegressionToMean(TotalledModel[RegressionToMeanFit, Histories]):
    """How much of the change in a cohort's binary outcomes the study caused (Wilson; Hughes et al.).

    `data` has one row a person a visit, and the earliest visit is the baseline. `x` is the outcome that people were
    screened on: `screened_positive` of `screened` had it. `y` is selected only through x, and may be left out.
    `association` is "constant" (one odds ratio psi between x and y), "by_state" (one for each previous state) or
    "nested" (y implies x). `psi_ratio` is psi off study over psi on study: a number, or a prior such as
    {"dist": "LogNormal", "sigma": 0.3}.
    """

    _report_keys = ("psi_ratios",)

    def __init__(
        self,
        *,
        data: Any,
        id: str,
        visit: str,
        x: str,
        y: str | None = None,
        screened: int,
        screened_positive: int,
        association: str = "constant",
        psi_ratio: float | Mapping[str, Any] = 1.0,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._open(
            {"data": data, "id": id, "visit": visit, "x": x, "y": y}
            | {"screened": screened, "screened_positive": screened_positive}
            | {"association": association, "psi_ratio": psi_ratio, "priors": priors}
        )

    @classmethod
    def from_counts(
        cls,
        *,
        screened: int,
        screened_positive: int,
        baseline: Any,
        transitions: Any,
        association: str = "constant",
        psi_ratio: float | Mapping[str, Any] = 1.0,
        priors: Mapping[str, Any] | None = None,
    ) -> Self:
        """The model for complete counts, with states (x, y) in the order 00, 01, 10, 11.

        `baseline` counts the enrolled in each state, or in 10 and 11 alone. `transitions[r][s]` counts the moves from
        state r to state s, over all follow-up visits. For x alone, give two counts and a 2 by 2 table.
        """
        model = object.__new__(cls)
        counts = {"baseline": baseline, "transitions": transitions}
        model._open(
            {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in counts.items()}
            | {"screened": screened, "screened_positive": screened_positive}
            | {"association": association, "psi_ratio": psi_ratio, "priors": priors}
        )
        return model

    def _build(
        self, stored: Any, /, screened: Any, screened_positive: Any, association: Any, psi_ratio: Any, priors: Any,
        **source: Any,
    ) -> None:  # fmt: skip
        association = choose(association, ("constant", "by_state", "nested"), "association")
        self._counted = "transitions" in source
        if self._counted:
            labels = ("x", "y")[: 1 + records.is_bivariate(source["transitions"])]
        else:
            labels = (source["x"],) if source["y"] is None else (source["x"], source["y"])
        if len(labels) == 1 and association != "constant":
            raise InputError(f"association={association!r} relates x to y, but there is no y. Give y, or leave it out.")
        self._chain = Chain(association if len(labels) == 2 else "univariate")
        self._set_priors(psi_ratio, priors)
        # Only a model whose records were withheld is stored with its totals.
        self._totals: records.CohortTotals = stored
        if stored is None:
            read: Any = records.read_counts if self._counted else records.read_visits
            histories, visits, rows = read(**source, nested=self._chain.nested)
            self._kept = histories
            self._totals = records.totals(
                histories, visits, rows, labels, self._chain.nested, screened, screened_positive
            )
            require_identified(self._likelihood(), labels)
        outcomes = self._chain.outcomes
        self._summary_names = [*self._priors, *(n for o in outcomes for n in (f"p{o}_off", f"p{o}_on", f"delta_{o}"))]
        self._level_names = [f"p{o}_{when}" for o in outcomes for when in ("baseline", "on")]

    def _set_priors(self, ratio: Any, priors: Any) -> None:
        defaults = {name: Prior.of("Normal", sigma=2.5) for name in self._chain.names}
        if isinstance(priors, Mapping) and "psi_ratio" in priors:
            if not (isinstance(ratio, Real) and ratio == 1):
                raise InputError("psi_ratio is set twice, as an argument and in priors. Keep one.")
            ratio = priors["psi_ratio"]
            parse_prior(ratio, "the prior of 'psi_ratio'")
        if isinstance(ratio, Mapping):
            prior = defaults["psi_ratio"] = parse_prior(ratio, "the prior of 'psi_ratio'")
            if prior.dist not in ("LogNormal", "Gamma") and (prior.dist != "Uniform" or prior.bounds[0] <= 0):
                raise InputError(
                    f"The prior of 'psi_ratio' cannot be {prior}. Use LogNormal, Gamma, or Uniform above 0."
                )
            self._ratio = float(_quantile(prior, np.array(0.5)))
        else:
            if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) < math.inf:
                raise InputError(f"psi_ratio must be a number above zero, or a prior, not {ratio!r}.")
            self._ratio = float(ratio)
        if not self._chain.has_psi and (self._ratio != 1 or "psi_ratio" in defaults):
            raise InputError(f"psi_ratio does not apply: the {self._chain.variant} model has no psi. Leave it out.")
        self._priors = resolve_priors(defaults, priors)

    def _without_records(self) -> Self:
        return self if self._counted else super()._without_records()

    def _likelihood(self) -> Likelihood:
        weights = np.append(self._records.counts, self._totals.screening)
        return Likelihood(self._chain, self._records, weights[None], np.log([self._ratio]))

    def _describe(self) -> list[str]:
        chain, totals = self._chain, self._totals
        lines = [
            f"Regression to the mean ({chain.variant}): {totals.baseline.sum():.0f} people enrolled; "
            f"{totals.screening[1]} of {totals.screening.sum()} screened had {totals.labels[0]} = 1"
        ]
        for outcome, label, letter in zip(chain.outcomes, totals.labels, ("alpha", "gamma"), strict=False):
            lag = f"{letter}10 [was 10] + {letter}11 [was 11]" if chain.nested else f"{letter}1 [{label} was 1]"
            condition = f" | {totals.labels[0]} = 1" if chain.nested and outcome == "y" else ""
            lines.append(f"  logit P({label} = 1{condition}) = {letter}0 + {lag} + {letter}2 [on study]")
        if chain.has_psi:
            psi = "log_psi" if chain.variant == "constant" else "log_psi_<previous state>"
            ratio = "psi_ratio" if "psi_ratio" in self._priors else f"{self._ratio:g}"
            lines.append(f"  log odds ratio between them = {psi} + log({ratio}) [off study]")
        return lines

    def _natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        pairs = zip(self._priors, theta.T, strict=False)
        return {name: np.exp(value) if name == "psi_ratio" else value for name, value in pairs}

    def _theta(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The chain's parameters, shape (k + 1, draws)."""
        ratio = values.get("psi_ratio", np.full(len(values["alpha0"]), self._ratio))
        return np.array([*(values[name] for name in self._chain.names), np.log(ratio)])

    def _quantities(self, values: Mapping[str, np.ndarray], baseline: np.ndarray) -> dict[str, np.ndarray]:
        """Prevalences and changes, given tables (draws, 3, 3) of the enrolled by baseline x and y."""
        found = self._chain.prevalences(self._chain.steps(self._theta(values)))
        for o, counts in zip(self._chain.outcomes, (baseline.sum(axis=2), baseline.sum(axis=1)), strict=False):
            with np.errstate(invalid="ignore"):
                found[f"p{o}_baseline"] = counts[:, 1] / counts[:, :2].sum(axis=1)
                if o == "y" and self._chain.nested:
                    # y is always known where x is 0, so a plain proportion would give those people too much weight.
                    found["py_baseline"] = found["px_baseline"] * baseline[:, 1, 1] / baseline[:, 1, :2].sum(axis=1)
            found |= split(found[f"p{o}_baseline"], found[f"p{o}_off"], found[f"p{o}_on"], f"_{o}")
        return found

    def _derived(self, values: Mapping[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
        # Baseline prevalence is as uncertain here as in the bootstrap, and as closely tied to the parameters: the mix
        # of x among the enrolled has a Bayesian bootstrap, and y given x follows each draw.
        positive = given_x(steady(self._chain.steps(self._theta(values))[:16]))[1::2].T
        table = rng.gamma(self._totals.baseline, size=(len(positive), 3, 3))
        mix = table[:, :2].sum(axis=2)
        positive = np.column_stack([positive, (positive * mix).sum(axis=1) / mix.sum(axis=1)])
        table[..., :2] = table[..., :2].sum(axis=2, keepdims=True) * np.stack([1 - positive, positive], axis=2)
        return self._quantities(values, table)

    def fit_map(self, seed: int = 0, *, bootstrap: int = 200) -> RegressionToMeanFit:
        """Maximum likelihood, with `bootstrap` replicates for the intervals; with 0 they are simulated instead.

        If psi_ratio has a prior, the estimate is at its median, and each replicate draws a ratio from it.
        """
        started, seed, count = time.perf_counter(), whole_number(seed, "seed", 0), bootstrap_count(bootstrap)
        likelihood, prior = self._likelihood(), self._priors.get("psi_ratio")
        peak = likelihood.peak()
        estimate, covariance, checks = peak.estimate, peak.covariance, peak.checks
        if prior is not None:
            grid = (np.arange(_PRIOR_QUANTILES) + 0.5) / _PRIOR_QUANTILES
            shifted, reached = likelihood.refit(peak, np.log(_quantile(prior, grid)))
            estimate = np.append(estimate, np.log(self._ratio))
            covariance = np.pad(covariance, (0, 1)) + np.cov(shifted.T)
            advice = "The model could not be fitted across the prior of psi_ratio. Narrow it, or use sample()."
            checks += (Check("failed fits across psi_ratio", float((~reached).sum()), bool(reached.all()), advice),)

        def everything(theta: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
            values = self._natural(theta)
            return pd.DataFrame(values | self._quantities(values, self._records.baseline_table(weights[:, :-2])))

        def refit(size: int, rng: np.random.Generator) -> pd.DataFrame:
            drawn = likelihood.resampled(rng, size)
            ratios = np.full(size, self._ratio) if prior is None else _quantile(prior, rng.random(size))
            theta, reached = drawn.refit(peak, np.log(ratios))
            return everything(theta, drawn.weights)[reached]

        replicates, failures = run_bootstrap(refit, count, min(self._records.batch, 500), seed)
        extra = {"point": everything(estimate[None], likelihood.weights).iloc[0].to_dict(), "bootstrap": replicates}
        people = int(self._totals.baseline.sum())
        mode = Mode(estimate, covariance, peak.loglik, len(peak.estimate), people, checks + failures, extra)
        return self._result(mode=mode, seed=seed, seconds=time.perf_counter() - started)._announced()

    def to_pymc(self) -> Any:
        """The PyMC graph. It observes `screened_positive`, and `history`: 3x + y at each visit, with 2 for missing."""
        from bayessel.rtm.graph import by_person

        return by_person(self._chain, self._records, self._totals, self._priors, self._ratio)

    def _nuts(self, **options: Any) -> Any:
        from bayessel.engines.nuts import run_nuts
        from bayessel.rtm.graph import by_pattern, named

        trace = run_nuts(by_pattern(self._chain, self._records, self._totals, self._priors, self._ratio), **options)
        values = named(trace["posterior"], self._priors)
        return with_draws(trace, values | self._derived(values, np.random.default_rng(options["seed"])))

    def _result(self, **fields: Any) -> RegressionToMeanFit:
        return RegressionToMeanFit(model=self, **fields)

    def _findings(self, fits: Mapping[str, RegressionToMeanFit], options: Mapping[str, Any], progress: bool) -> Any:
        from bayessel.rtm.report.narrative import binary_findings

        return binary_findings(fits, options)


def _quantile(prior: Prior, probability: np.ndarray) -> np.ndarray:
    given = prior.parameters
    if prior.dist == "LogNormal":
        return np.exp(given["mu"] + given["sigma"] * ndtri(probability))
    if prior.dist == "Gamma":
        return gammaincinv(given["alpha"], probability) / given["beta"]
    return given["lower"] + probability * (given["upper"] - given["lower"])
