"""Planning a study with binary outcomes: its true values, simulated cohorts and power."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayessel.errors import InputError, choose, listing, tail, whole_number
from bayessel.rtm.arms import equal_arms
from bayessel.rtm.chain import LASTING, Chain
from bayessel.rtm.histories import Histories
from bayessel.rtm.mode import Likelihood, fit_alike, fit_studies
from bayessel.rtm.optimise import MAX_SE
from bayessel.rtm.planning import arm_differences, by_arm, chances, generator, number, scores
from bayessel.rtm.simulate import intercept, simulate_cohort, simulate_counts, simulate_people, theta_of
from bayessel.rtm.structure import quantities

#: So many simulated cohorts are fitted at once, on the histories that any of them has.
_TOGETHER = 100


@dataclass(frozen=True)
class RegressionToMeanPlan:
    """A study for `RegressionToMean` that is yet to be run, with the values that it is assumed to have.

    Parameters
    ----------
    coefficients : dict
        The true coefficients, named as in a fit's `summary()`. With the three alphas alone there is no y.
        Names such as "alpha2[drug]" make arms of equal size, and "lasting_sd_x" makes people differ for good.
        `from_prevalences` takes prevalences and odds ratios instead.
    screened : int
        How many people are screened.
    enrol : pair of float
        The chance of enrolment for someone with x = 0, and for someone with x = 1.
    visits : int
        The number of visits, with the baseline.
    dropout : float or sequence of float
        The chance of leaving for good before a follow-up visit: one for all, or one for each.
    association : {"constant", "by_state", "nested"}
        As in `RegressionToMean`.
    psi_ratio : float
        The true psi off study over psi on study. The analysis takes it as 1, so another value shows the bias.
    start : int
        How many run-in visits follow the baseline before the study acts. They count among `visits`.

    Examples
    --------
    >>> plan = bs.RegressionToMeanPlan.from_prevalences(px_off=0.3, phi_x=4, theta_x=0.7, screened=2000)
    >>> plan.power().loc["alpha2", "power"]
    >>> bs.RegressionToMean(**plan.simulate(seed=1)).fit_map()
    """

    coefficients: Mapping[str, float]
    _: KW_ONLY
    screened: int
    enrol: tuple[float, float] = (0.0, 1.0)
    visits: int = 3
    dropout: float | Sequence[float] = 0.0
    association: str = "constant"
    psi_ratio: float = 1.0
    start: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise InputError(f"coefficients must be a dict of numbers by name, not {self.coefficients!r}.")
        own = {name: number(value, name) for name, value in self.coefficients.items()}
        object.__setattr__(self, "coefficients", own)
        whole_number(self.visits, "visits", 2)
        chain = self._chain()
        if set(own) != set(chain.names):
            raise InputError(
                f"The {chain.variant} model has the coefficients {listing(chain.names, 12)}, not {listing(own, 12)}."
            )
        whole_number(self.screened, "screened")
        if whole_number(self.start, "start", 0) > self.visits - 2:
            raise InputError(f"start={self.start} leaves no visit on study. Use visits={self.start + 2} or more.")
        if min(own.get(name, 0) for name in LASTING[:2]) < 0 or abs(own.get(LASTING[2], 0)) > 1:
            raise InputError(f"The lasting sds cannot be below zero, and {LASTING[2]} must lie from -1 to 1.")
        self._dropout()
        negative, positive = chances(self.enrol, "enrol", 2, "the chances at x = 0 and at x = 1")
        if not negative + positive:
            raise InputError(f"enrol={self.enrol!r} enrols no one. To enrol everyone with x = 1, use (0, 1).")
        if self.visits < 3 and not negative * positive:
            raise InputError("A cohort enrolled on one value of x needs two follow-up visits: use visits=3 or more.")
        if number(self.psi_ratio, "psi_ratio", 0) != 1 and not chain.has_psi:
            raise InputError(f"psi_ratio does not apply: the {chain.variant} model has no psi.")

    @classmethod
    def from_prevalences(
        cls,
        *,
        px_off: float,
        phi_x: float,
        theta_x: float | Mapping[str, float],
        py_off: float | None = None,
        phi_y: float | None = None,
        theta_y: float | Mapping[str, float] | None = None,
        psi: float | None = None,
        screened: int,
        enrol: tuple[float, float] = (0.0, 1.0),
        visits: int = 3,
        dropout: float | Sequence[float] = 0.0,
        psi_ratio: float = 1.0,
        start: int = 0,
        lasting_sd_x: float | None = None,
        lasting_sd_y: float | None = None,
        lasting_correlation: float | None = None,
    ) -> Self:
        """A plan in the terms of the thesis's Table 1, with a constant psi. For x alone, leave out y's four values.

        Parameters
        ----------
        px_off, py_off : float
            The prevalence in the population, without the study.
        phi_x, phi_y : float
            The odds ratio between an outcome at one visit and at the next: exp(alpha1) and exp(gamma1).
        theta_x, theta_y : float or dict
            The study's odds ratio: exp(alpha2) and exp(gamma2). A dict by arm, such as {"placebo": 1, "drug": 0.7},
            makes a trial.
        psi : float
            The odds ratio between x and y on study, given the previous visit.
        screened, enrol, visits, dropout, psi_ratio, start
            As in `RegressionToMeanPlan`.
        lasting_sd_x, lasting_sd_y, lasting_correlation : float, optional
            People's lasting effects, in logits. If one is given, the others are zero by default. The odds ratios are
            then a person's own.
        """
        has_y = any(value is not None for value in (py_off, phi_y, theta_y, psi, lasting_sd_y, lasting_correlation))
        given = dict(zip(LASTING, (lasting_sd_x, lasting_sd_y, lasting_correlation), strict=True))
        lasting = {name: number(given[name] or 0, name) for name in LASTING[: 3 if has_y else 1]}
        arms, effects = by_arm({"theta_x": theta_x, "theta_y": theta_y})

        def outcome(letter: str, name: str, prevalence: object, phi: object) -> dict[str, float]:
            lag, sd = number(phi, f"phi_{name}", 0), lasting[f"lasting_sd_{name}"]
            ratios = {f"{letter}2{tag}": number(effects[f"theta_{name}{tag}"], f"theta_{name}", 0) for tag in arms.tags}
            level = intercept(number(prevalence, f"p{name}_off", 0, 1), lag, sd)
            return {f"{letter}0": level, f"{letter}1": math.log(lag)} | {key: math.log(ratios[key]) for key in ratios}

        found = outcome("alpha", "x", px_off, phi_x)
        if has_y:
            found |= outcome("gamma", "y", py_off, phi_y) | {"log_psi": math.log(number(psi, "psi", 0))}
        found |= lasting if any(value is not None for value in given.values()) else {}
        return cls(
            found, screened=screened, enrol=enrol, visits=visits, dropout=dropout, psi_ratio=psi_ratio, start=start
        )

    def _chain(self, lasting: bool | None = None, fine: bool = True) -> Chain:
        """By default the true one."""
        association = choose(self.association, ("constant", "by_state", "nested"), "association")
        names = list(map(str, self.coefficients))
        alone = association == "constant" and all(name.startswith(("alpha", LASTING[0])) for name in names)
        arms = equal_arms([name.removeprefix("alpha2[")[:-1] for name in names if name.startswith("alpha2[")])
        lasting = LASTING[0] in names if lasting is None else lasting
        if lasting and self.visits < 3:
            raise InputError("Lasting differences cannot be told from two visits: use visits=3 or more.")
        return Chain("univariate" if alone else association, arms, lasting, self.visits, fine)

    def _dropout(self) -> tuple[float, ...]:
        each = [self.dropout] * (self.visits - 1) if np.ndim(self.dropout) == 0 else self.dropout
        return chances(each, "dropout", self.visits - 1, "one for each follow-up visit, or a single such number")

    def _values(self) -> dict[str, float]:
        return {**self.coefficients, "psi_ratio": self.psi_ratio}

    def transitions(self) -> np.ndarray:
        """The chance of each move, shape (2, 4, 4): off study then on, by previous state, by next state.

        States (x, y) are in the order 00, 01, 10, 11. Without y, it is a fair coin. A trial has a table for each arm
        after the first. With lasting effects, the chances are for someone whose effects are zero.
        """
        chain = self._chain()
        return chain.steps(theta_of(chain, self._values()))[:, :, 0].reshape(-1, 4, 4)

    def truth(self) -> pd.Series:
        """The true value of each row of a fit's `summary()` and `decomposition()`."""
        chain = self._chain()
        found = self._quantities(chain, theta_of(chain, self._values())[:, None])
        return pd.Series({**self.coefficients, **{name: value[0] for name, value in found.items()}}, name="truth")

    def _quantities(self, chain: Chain, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Of the people whom this design is expected to enrol."""
        true, table = self._chain(), np.zeros((theta.shape[1], len(chain.arms), 3, 3))
        screened = true.screened(true.steps(theta_of(true, self._values())))
        table[..., :2, :2] = screened.sum(axis=1).reshape(2, 2) * np.array(self.enrol)[:, None]
        return quantities(chain, theta, table, expected=False)

    def simulate(
        self, seed: int | np.random.Generator = 0, *, unanswered: tuple[float, float] = (0.0, 0.0)
    ) -> dict[str, Any]:
        """One simulated cohort, as the arguments of `RegressionToMean`. Its table is under "data".

        Parameters
        ----------
        seed : int or numpy.random.Generator
            The source of randomness.
        unanswered : pair of float
            The chance that x goes unrecorded at a follow-up visit, and that y does at any visit.
        """
        chances(unanswered, "unanswered", 2, "the chances for x and for y")
        cohort = simulate_cohort(
            self._values(),
            generator(seed),
            variant=self._chain().variant,
            screened=self.screened,
            enrol=self.enrol,
            visits=self.visits,
            dropout=self._dropout(),
            unanswered=unanswered,
            start=self.start,
            arms=self._chain().arms,
        )
        return cohort | {"association": self.association}

    def power(
        self,
        replicates: int = 1000,
        *,
        seed: int | np.random.Generator = 0,
        prob: float = 0.95,
        exact: bool = False,
        lasting: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate the study many times, and score its maximum-likelihood fits and their Wald intervals.

        Parameters
        ----------
        replicates : int
            The number of simulated studies.
        seed : int or numpy.random.Generator
            The source of randomness.
        prob : float
            The probability that each interval holds. Tests are two-sided, at the level 1 - prob.
        exact : bool
            Enrol an exact fraction of each cell, as the thesis does, and not people at random. No real study can,
            as y is unknown at screening. It is for a plan with no lasting effects, run-in or arms.
        lasting : bool, optional
            Whether the analysis allows for lasting effects. By default it does if the plan has them.

        Returns
        -------
        DataFrame
            A row a coefficient, with its `truth`, the `power` to tell it from zero, `bias`, `rmse`, `coverage`, Monte
            Carlo errors and the number of fits that `failed`. The study's effect is tested by `alpha2` for x and by
            `gamma2` for y. In a trial, each later arm's less the first's follows. Any lasting effects and the
            prevalences come last, with no power or coverage.

        Notes
        -----
        A fit that fails counts as finding nothing. Everyone who attends a visit answers.
        """
        tail(prob)
        chain, rng = self._chain(lasting, fine=False), generator(seed)
        count, is_plain = whole_number(replicates, "replicates", 2), self._is_plain and not chain.lasting
        if exact and not is_plain:
            raise InputError("exact=True is for the thesis's design, with no lasting effects, run-in or arms.")
        theta, covariance = (
            self._fit_counts(chain, count, rng, exact) if is_plain else self._fit_people(chain, count, rng)
        )
        # An estimate that runs to infinity is a failure here, as it is in fit_map().
        fitted = (np.diagonal(covariance, axis1=1, axis2=2) <= MAX_SE**2).all(axis=1)
        theta, covariance = theta[fitted], covariance[fitted]
        truth = dict.fromkeys(LASTING, 0.0) | self.truth().to_dict()
        units = dict(zip(chain.names, np.eye(len(chain.names)), strict=True))
        tested = {name: unit for name, unit in units.items() if name not in LASTING}
        for name, (own, first) in arm_differences(["alpha2", "gamma2"][: len(chain.outcomes)], chain.arms).items():
            tested[name], truth[name] = units[own] - units[first], truth[own] - truth[first]
        estimates = {name: theta @ own for name, own in tested.items()} | chain.natural(theta.T)
        if fitted.any():
            found = self._quantities(chain, np.vstack([theta.T, np.zeros(len(theta))]))
            estimates |= {name: value for name, value in found.items() if re.match("p[xy]_(off|on)", name)}
        errors = {name: np.sqrt(covariance @ own @ own) for name, own in tested.items()}
        return scores(truth, estimates, errors, fitted, prob)

    @property
    def _is_plain(self) -> bool:
        """Whether the counts of moves between states say all that a cohort can."""
        chain = self._chain()
        return not (chain.lasting or self.start or chain.arms.column)

    def _fit_counts(
        self, chain: Chain, count: int, rng: np.random.Generator, exact: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        counts = simulate_counts(
            chain,
            self._values(),
            rng,
            count,
            exact=exact,
            screened=self.screened,
            enrol=self.enrol[1],
            enrol_negative=self.enrol[0],
            follow_ups=self.visits - 1,
            dropout=self._dropout(),
        )
        return fit_studies(chain, counts)

    def _fit_people(self, chain: Chain, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        true, fits = self._chain(), []
        for size in (min(_TOGETHER, count - done) for done in range(0, count, _TOGETHER)):
            studies = [
                simulate_people(
                    true,
                    self._values(),
                    rng,
                    screened=self.screened,
                    enrol=self.enrol,
                    visits=self.visits,
                    dropout=self._dropout(),
                    start=self.start,
                )
                for _ in range(size)
            ]
            codes, arms, positive = zip(*studies, strict=True)
            if not sum(map(len, codes)):
                raise InputError("The simulated studies enrolled no one. Screen or enrol more people.")
            histories, pattern = Histories.of_people(np.vstack(codes), np.concatenate(arms), self.start)
            weights = np.zeros((size, len(histories.counts) + 2))
            np.add.at(weights, (np.repeat(np.arange(size), list(map(len, codes))), pattern), 1)
            weights[:, -2], weights[:, -1] = self.screened - np.array(positive), positive
            fits.append(fit_alike(Likelihood(chain, histories, weights, np.zeros(1))))
        theta, covariance = map(np.concatenate, zip(*fits, strict=True))
        return theta, covariance
