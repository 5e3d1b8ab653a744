"""Regression to the mean in binary outcomes, for a cohort that was enrolled on one of them."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, gammaincinv, ndtri

from bayessel.engines.base import Result
from bayessel.engines.checks import Check
from bayessel.engines.options import SamplerOptions
from bayessel.errors import BayesselWarning, InputError, choose, whole_number
from bayessel.fitting.model import Arguments, PriorTable
from bayessel.model.distributions import Prior, parse_prior, resolve_priors
from bayessel.rtm import records
from bayessel.rtm.chain import LASTING, Chain
from bayessel.rtm.change import BootstrapMode, ChangeModel, bootstrap_count, enveloping, run_bootstrap
from bayessel.rtm.histories import Histories
from bayessel.rtm.mode import Likelihood, require_identified
from bayessel.rtm.optimise import Peak
from bayessel.rtm.result import RegressionToMeanFit
from bayessel.rtm.shape import shape_p_value
from bayessel.rtm.structure import CohortStructure, quantities
from bayessel.threads import quietly

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

_PRIOR_QUANTILES = 100


class RegressionToMean(ChangeModel[Histories, CohortStructure, RegressionToMeanFit]):
    """How much of the change in a cohort's binary outcomes the study caused (Wilson; Hughes et al.).

    The outcomes follow a Markov chain, with one steady state off study and another on study::

        logit P(x = 1) = alpha0 + alpha1 [x was 1] + alpha2 [on study]
        logit P(y = 1) = gamma0 + gamma1 [y was 1] + gamma2 [on study]

    Parameters
    ----------
    data : DataFrame
        One row a person a visit. The earliest visit is the baseline.
    id, visit : str
        The columns that name the person and the visit. Visits are evenly spaced numbers or an ordered categorical.
    x : str
        The 0/1 outcome that people were screened on. It may have missing values.
    y : str, optional
        A second 0/1 outcome, which is selected only through x.
    screened, screened_positive : int
        How many people were screened, enrolled or not, and how many of them had x = 1.
    association : {"constant", "by_state", "nested"}
        One odds ratio psi between x and y, one for each previous state, or none because y implies x.
    psi_ratio : float or dict
        psi off study over psi on study: a number, or a prior such as {"dist": "LogNormal", "sigma": 0.3}.
    lasting : bool
        Whether people differ for good. Each then has a normal effect on the logit of x, and a related one on that of y.
        Enrolment selects on them, so the enrolled regress only to their own steady state. It needs three visits.
    start : number or str, optional
        The last visit before the study acts, as `visit` names it. Those up to it are run-in visits, off study.
    arm : str, optional
        The column of a trial's arms. They share the screening, and each has its own alpha2 and gamma2.
    priors : dict, optional
        Priors by the name of a coefficient, such as {"alpha2": {"dist": "Normal", "sigma": 1}}.

    Notes
    -----
    **Data.** Visits may number up to 1,000. The likelihood sums exactly over missing values and missed visits, at a
    cost that grows with the distinct histories times the visits. A missing baseline x has the distribution seen among
    the enrolled, with a warning. A person's arm may be blank in some of their rows. Data that cannot identify a
    parameter are refused, and an estimate that runs to infinity is reported as not converged: then use `sample()`.

    **Variants.** "by_state" has `log_psi_00` to `log_psi_11`, by the previous (x, y). In "nested" (equation 10) the
    gammas describe y given x = 1, and `alpha10`, `alpha11`, `gamma10` and `gamma11` are the effects of the previous
    states (1, 0) and (1, 1). There a row with y = 1 and x = 0 is treated as missing, and counted in a warning. Where x
    = 0 an unrecorded y is 0, and the baseline prevalence of y is that of x times that of y given x = 1.

    **Priors.** Each coefficient is Normal(0, 2.5). `lasting_sd_x` and `lasting_sd_y` are HalfNormal(2), and
    `lasting_correlation` is uniform. A prior on `psi_ratio` is LogNormal, Gamma or Uniform, and `sample()` updates it
    from any run-in and anyone enrolled with x = 0. An arm's names end with its label, as in `alpha2[drug]`, where a
    slash is written as a bar.

    Examples
    --------
    >>> model = bs.RegressionToMean(
    ...     data=visits, id="id", visit="month", x="unprotected_sex", screened=4126, screened_positive=3063
    ... )
    >>> print(model.fit_map().explain())
    """

    _added_arguments: ClassVar[Arguments] = {"lasting": False, "start": None, "arm": None}

    def __init__(
        self,
        *,
        data: pd.DataFrame,
        id: str,
        visit: str,
        x: str,
        y: str | None = None,
        screened: int,
        screened_positive: int,
        association: str = "constant",
        psi_ratio: float | Mapping[str, str | float] = 1.0,
        lasting: bool = False,
        start: float | str | None = None,
        arm: str | None = None,
        priors: PriorTable | None = None,
    ) -> None:
        self._open(
            {"data": data, "id": id, "visit": visit, "x": x, "y": y}
            | {"screened": screened, "screened_positive": screened_positive}
            | {"association": association, "psi_ratio": psi_ratio, "priors": priors}
            | {"lasting": lasting, "start": start, "arm": arm}
        )

    @classmethod
    def from_counts(
        cls,
        *,
        screened: int,
        screened_positive: int,
        baseline: ArrayLike,
        transitions: ArrayLike,
        association: str = "constant",
        psi_ratio: float | Mapping[str, str | float] = 1.0,
        priors: PriorTable | None = None,
    ) -> Self:
        """The model for complete counts, with states (x, y) in the order 00, 01, 10, 11.

        Parameters
        ----------
        screened, screened_positive : int
            How many people were screened, enrolled or not, and how many of them had x = 1.
        baseline : array_like
            The number enrolled in each state, or in 10 and 11 alone. For x alone, give two counts.
        transitions : array_like
            `transitions[r][s]` counts the moves from state r to state s, over all follow-up visits. It is 4 by 4, or
            2 by 2 for x alone.
        association : {"constant", "by_state", "nested"}
            One odds ratio psi between x and y, one for each previous state, or none because y implies x.
        psi_ratio : float or dict
            psi off study over psi on study: a number, or a prior such as {"dist": "LogNormal", "sigma": 0.3}.
        priors : dict, optional
            Priors by the name of a coefficient, such as {"alpha2": {"dist": "Normal", "sigma": 1}}.

        Examples
        --------
        >>> model = bs.RegressionToMean.from_counts(
        ...     screened=1000, screened_positive=300, baseline=[0, 300], transitions=[[250, 50], [150, 150]]
        ... )
        """
        model = object.__new__(cls)
        counts = {"baseline": baseline, "transitions": transitions}
        model._open(
            {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in counts.items()}
            | {"screened": screened, "screened_positive": screened_positive}
            | {"association": association, "psi_ratio": psi_ratio, "priors": priors}
            | dict(cls._added_arguments)
        )
        return model

    def _build(self, given: Arguments, fixed: object) -> None:
        association = choose(given["association"], ("constant", "by_state", "nested"), "association")
        counted = "transitions" in given
        if counted:
            labels = ("x", "y")[: 1 + records.is_bivariate(given["transitions"])]
        else:
            labels = (given["x"],) if given["y"] is None else (given["x"], given["y"])
        if len(labels) == 1 and association != "constant":
            raise InputError(f"association={association!r} relates x to y, but there is no y. Give y, or leave it out.")
        if not isinstance(given["lasting"], bool | np.bool_):
            raise InputError(f"lasting must be True or False, not {given['lasting']!r}.")
        if counted and (changed := [name for name, value in self._added_arguments.items() if given[name] != value]):
            raise InputError(f"{changed[0]}= needs each person's visits, which counts do not hold. Give a table.")
        if isinstance(fixed, records.CohortTotals):
            totals = fixed
        else:
            found = _read(given, nested := association == "nested")
            totals = records.totals(found, labels, nested, given["screened"], given["screened_positive"])
            self._specification = found.histories
        variant = association if len(labels) == 2 else "univariate"
        chain = Chain(variant, totals.arms, bool(given["lasting"]), len(totals.visits))
        # The user's own priors, because those of a restored model also hold a prior that came from psi_ratio=.
        ratio = _ratio_given(given["psi_ratio"], self._arguments["priors"])
        self._priors, median = _resolve(chain, ratio, given["priors"])
        start = records.start_position(totals.visits, given["start"])
        self.structure = CohortStructure(chain, totals, self._priors, median, counted, start)
        if self.has_records:
            require_identified(self._likelihood(), labels)

    def _aggregates(self) -> records.CohortTotals | None:
        return None if self.structure.counted else replace(self.structure.totals, shape_p_value=self.shape_p_value)

    @cached_property
    def _peak(self) -> Peak:
        return self._likelihood().peak()

    @cached_property
    def shape_p_value(self) -> float | None:
        """Of the test that the lasting effects are normal, if there is one. It is internal."""
        if not (self.has_records and self.structure.chain.lasting):
            return self.structure.totals.shape_p_value
        return shape_p_value(self._likelihood(), self._peak.estimate)

    def _used_columns(self) -> list[str]:
        return [name for role in ("id", "visit", "x", "y", "arm") if (name := self._arguments.get(role)) is not None]

    def _likelihood(self) -> Likelihood:
        return self.structure.likelihood(self.specification)

    def _describe(self) -> list[str]:
        chain, totals = self.structure.chain, self.structure.totals
        lines = [
            f"Regression to the mean ({chain.variant}): {totals.baseline.sum():.0f} people enrolled; "
            f"{totals.screening[1]} of {totals.screening.sum()} screened had {totals.labels[0]} = 1"
        ]
        for outcome, label, letter in zip(chain.outcomes, totals.labels, ("alpha", "gamma"), strict=False):
            lag = f"{letter}10 [was 10] + {letter}11 [was 11]" if chain.nested else f"{letter}1 [{label} was 1]"
            condition = f" | {totals.labels[0]} = 1" if chain.nested and outcome == "y" else ""
            effect = f"{letter}2[{chain.arms.column}]" if chain.arms.column else f"{letter}2"
            person = f" + the person's Normal(0, lasting_sd_{outcome})" * chain.lasting
            lines.append(f"  logit P({label} = 1{condition}) = {letter}0 + {lag} + {effect} [on study]{person}")
        if self.structure.start:
            lines.append(f"  on study after visit {totals.visits[self.structure.start]}")
        if chain.has_psi:
            psi = "log_psi" if chain.variant == "constant" else "log_psi_<previous state>"
            ratio = "psi_ratio" if "psi_ratio" in self._priors else f"{self.structure.ratio:g}"
            lines.append(f"  log odds ratio between them = {psi} + log({ratio}) [off study]")
        return lines

    def fit_map(self, seed: int = 0, *, bootstrap: int = 200) -> RegressionToMeanFit:
        """Maximum likelihood, with bootstrap intervals.

        If psi_ratio has a prior, the estimate is at its median, and each replicate draws a ratio from it.

        Parameters
        ----------
        seed : int
            The seed of the replicates and of the simulated draws.
        bootstrap : int
            The number of replicates for the intervals. With 0, they come from the Gaussian approximation instead.

        Returns
        -------
        RegressionToMeanFit

        Notes
        -----
        The bootstrap resamples people within their arms, and the screening. For counts it resamples the moves out of
        each state. Replicates that fail are counted in `diagnostics()`. In `summary()`, coefficients have Wald
        intervals unless `interval` says otherwise, psi_ratio has a prior, or the model has lasting effects.

        A lasting sd cannot be estimated below zero. Where people do not differ it is therefore too large, and a
        bootstrap cannot see that. So unless a likelihood-ratio test rejects the model without lasting
        effects, the replicates are spread out until each interval also holds that model's.

        Every method allows for the sampling error of baseline prevalence. In a posterior and in simulation, the share
        of the enrolled with x = 1 has a Bayesian bootstrap, and y given x follows each draw of the parameters.
        """
        started, seed, count = time.perf_counter(), whole_number(seed, "seed", 0), bootstrap_count(bootstrap)
        structure, histories = self.structure, self.specification
        likelihood, prior = self._likelihood(), self._priors.get("psi_ratio")
        peak = self._peak
        estimate, covariance, checks = peak.estimate, peak.covariance, peak.checks
        if prior is not None:
            grid = (np.arange(_PRIOR_QUANTILES) + 0.5) / _PRIOR_QUANTILES
            shifted, reached = likelihood.refit(peak, np.log(_quantile(prior, grid)))
            estimate = np.append(estimate, np.log(structure.ratio))
            covariance = np.pad(covariance, (0, 1)) + np.cov(shifted.T)
            advice = "The model could not be fitted across the prior of psi_ratio. Narrow it, or use sample()."
            checks += (Check("failed fits across psi_ratio", float((~reached).sum()), bool(reached.all()), advice),)

        def everything(theta: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
            values, baseline = structure.natural(theta), histories.baseline_table(weights[:, :-2])
            return pd.DataFrame(values | quantities(structure.chain, structure.theta(values), baseline, expected=False))

        def refit(size: int, rng: np.random.Generator) -> pd.DataFrame:
            drawn = likelihood.resampled(rng, size)
            ratios = np.full(size, structure.ratio) if prior is None else _quantile(prior, rng.random(size))
            theta, reached = drawn.refit(peak, np.log(ratios))
            return everything(theta, drawn.weights)[reached]

        replicates, failures = run_bootstrap(refit, count, min(histories.batch, 500), seed)
        point = everything(estimate[None], likelihood.weights).iloc[0].to_dict()
        if replicates is not None and structure.chain.lasting:
            replicates = self._allowing_for_no_effects(replicates, peak.loglik, seed, count)
        edf, people = len(peak.estimate), int(structure.totals.baseline.sum())
        mode = BootstrapMode(estimate, covariance, peak.loglik, edf, people, checks + failures, point, replicates)
        return self._finished(mode, seed, started)

    def _allowing_for_no_effects(self, replicates: pd.DataFrame, loglik: float, seed: int, count: int) -> pd.DataFrame:
        priors = {name: prior for name, prior in (self._arguments["priors"] or {}).items() if name not in LASTING}
        parameters = sum(name in self._priors for name in LASTING)
        with quietly(BayesselWarning):
            plain = self.replace(lasting=False, priors=priors)
            if chdtrc(parameters, max(2 * (loglik - plain.fit_map(seed, bootstrap=0).loglik), 0.0)) < 0.05:
                return replicates
            mode = plain.fit_map(seed, bootstrap=count).result
        assert isinstance(mode, BootstrapMode)
        return replicates if mode.bootstrap is None else enveloping(replicates, mode.bootstrap)

    def to_pymc(self, likelihood: bool = True, *, data: pd.DataFrame | None = None) -> "pm.Model":
        """The model as a PyMC graph.

        It has each parameter, `px_off`, `px_on` and `study_effect_x` (and the same for y), and the chain's `transition`
        probabilities by study, previous state and next state. Lasting effects are integrated out, and `transition` is
        for someone whose effects are zero.

        Parameters
        ----------
        likelihood : bool
            Whether to observe `screened_positive` and `history`, which holds 3x + y at each visit, with 2 for a
            missing value. Without them, add a likelihood of your own and pass the graph to `sample`.
        data : DataFrame, optional
            Other people to build the graph on, under this model's priors.

        Notes
        -----
        Change, regression and delta also depend on the enrolled's baseline, which is not a parameter, so a fit's
        `idata` has them and the graph does not. Without y, `transition` treats it as a fair coin. First derivatives are
        exact, and `d2logp()` takes central differences of them. `pm.do` acts through the free variables, and nothing is
        computed from the derived ones.
        """
        from bayessel.rtm.graph import by_person

        model = self._on_rows(data)
        return by_person(model.structure, model.specification, likelihood)

    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        from bayessel.engines.nuts.sampler import run_nuts
        from bayessel.rtm.graph import by_pattern, named

        tree = run_nuts(by_pattern(self.structure, self.specification), options)
        tree["posterior"] = named(tree["posterior"].to_dataset())
        return self._completed(tree, options.seed)

    def _redrawn(self) -> Sequence[str]:
        # With lasting effects the steady states depend on the mix of x among the enrolled, which the graph holds fixed.
        names, tags = (
            ("px_off", "px_on", "py_off", "py_on", "study_effect_x", "study_effect_y"),
            self.structure.arms.tags,
        )
        return [name + tag for name in names for tag in ("", *tags)] if self.structure.chain.lasting else []

    def _fit(self, result: Result, seed: int, seconds: float) -> RegressionToMeanFit:
        return RegressionToMeanFit(self, result, seed, seconds)


def _read(given: Arguments, nested: bool) -> records.Records:
    if "transitions" in given:
        return records.read_counts(given["baseline"], given["transitions"], nested)
    named = {name: given[name] for name in ("data", "id", "visit", "x", "y", "start", "arm")}
    return records.read_visits(**named, nested=nested)


def _ratio_given(ratio: object, priors: object) -> object:
    """psi_ratio, from its own argument or from among the priors."""
    if not isinstance(priors, Mapping) or "psi_ratio" not in priors:
        return ratio
    if not (isinstance(ratio, Real) and ratio == 1):
        raise InputError("psi_ratio is set twice, as an argument and in priors. Keep one.")
    return parse_prior(priors["psi_ratio"], "the prior of 'psi_ratio'").as_data()


def _resolve(chain: Chain, ratio: object, priors: object) -> tuple[dict[str, Prior], float]:
    """Every prior, and psi_ratio's value or the median of its prior."""
    defaults = {name: Prior.of("Normal", sigma=2.5) for name in chain.names}
    sd, correlation = Prior.of("HalfNormal", sigma=2.0), Prior.of("Uniform", lower=-1.0, upper=1.0)
    defaults |= {name: prior for name, prior in zip(LASTING, (sd, sd, correlation), strict=True) if name in defaults}
    if isinstance(ratio, Mapping):
        prior = defaults["psi_ratio"] = parse_prior(ratio, "the prior of 'psi_ratio'")
        if prior.dist not in ("LogNormal", "Gamma") and (prior.dist != "Uniform" or prior.bounds[0] <= 0):
            raise InputError(f"The prior of 'psi_ratio' cannot be {prior}. Use LogNormal, Gamma, or Uniform above 0.")
        median = float(_quantile(prior, np.array(0.5)))
    elif isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) < math.inf:
        raise InputError(f"psi_ratio must be a number above zero, or a prior, not {ratio!r}.")
    else:
        median = float(ratio)
    if not chain.has_psi and (median != 1 or "psi_ratio" in defaults):
        raise InputError(f"psi_ratio does not apply: the {chain.variant} model has no psi. Leave it out.")
    return resolve_priors(defaults, priors), median


def _quantile(prior: Prior, probability: np.ndarray) -> np.ndarray:
    given = prior.parameters
    if prior.dist == "LogNormal":
        return np.exp(given["mu"] + given["sigma"] * ndtri(probability))
    if prior.dist == "Gamma":
        return gammaincinv(given["alpha"], probability) / given["beta"]
    return given["lower"] + probability * (given["upper"] - given["lower"])
