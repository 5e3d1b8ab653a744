"""Planning a study with binary outcomes: its true values, simulated cohorts and power."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayessel.errors import InputError, choose, listing, tail, whole_number
from bayessel.rtm.chain import Chain, given_x, steady
from bayessel.rtm.change import split
from bayessel.rtm.mode import fit_studies
from bayessel.rtm.optimise import MAX_SE
from bayessel.rtm.planning import chances, generator, number, scores
from bayessel.rtm.simulate import intercept, simulate_cohort, simulate_counts


@dataclass(frozen=True)
class RegressionToMeanPlan:
    """A study for `RegressionToMean` that is yet to be run, with the values that it is assumed to have.

    Parameters
    ----------
    coefficients : dict
        The true coefficients, named as in a fit's `summary()`. With the three alphas alone there is no y.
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

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise InputError(f"coefficients must be a dict of numbers by name, not {self.coefficients!r}.")
        own = {name: number(value, name) for name, value in self.coefficients.items()}
        object.__setattr__(self, "coefficients", own)
        chain = self._chain()
        if set(own) != set(chain.names):
            raise InputError(
                f"The {chain.variant} model has the coefficients {listing(chain.names, 12)}, not {listing(own, 12)}."
            )
        whole_number(self.screened, "screened")
        whole_number(self.visits, "visits", 2)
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
        theta_x: float,
        py_off: float | None = None,
        phi_y: float | None = None,
        theta_y: float | None = None,
        psi: float | None = None,
        screened: int,
        enrol: tuple[float, float] = (0.0, 1.0),
        visits: int = 3,
        dropout: float | Sequence[float] = 0.0,
        psi_ratio: float = 1.0,
    ) -> Self:
        """A plan in the terms of the thesis's Table 1, with a constant psi. For x alone, leave out y's four values.

        Parameters
        ----------
        px_off, py_off : float
            The prevalence in the population, without the study.
        phi_x, phi_y : float
            The odds ratio between an outcome at one visit and at the next: exp(alpha1) and exp(gamma1).
        theta_x, theta_y : float
            The study's odds ratio: exp(alpha2) and exp(gamma2).
        psi : float
            The odds ratio between x and y on study, given the previous visit.
        screened, enrol, visits, dropout, psi_ratio
            As in `RegressionToMeanPlan`.
        """

        def outcome(letter: str, name: str, prevalence: object, phi: object, theta: object) -> dict[str, float]:
            lag, effect = number(phi, f"phi_{name}", 0), number(theta, f"theta_{name}", 0)
            level = intercept(number(prevalence, f"p{name}_off", 0, 1), lag)
            return {f"{letter}0": level, f"{letter}1": math.log(lag), f"{letter}2": math.log(effect)}

        found = outcome("alpha", "x", px_off, phi_x, theta_x)
        if any(value is not None for value in (py_off, phi_y, theta_y, psi)):
            found |= outcome("gamma", "y", py_off, phi_y, theta_y) | {"log_psi": math.log(number(psi, "psi", 0))}
        return cls(found, screened=screened, enrol=enrol, visits=visits, dropout=dropout, psi_ratio=psi_ratio)

    def _chain(self) -> Chain:
        association = choose(self.association, ("constant", "by_state", "nested"), "association")
        alone = association == "constant" and all(str(name).startswith("alpha") for name in self.coefficients)
        return Chain("univariate" if alone else association)

    def _dropout(self) -> tuple[float, ...]:
        each = [self.dropout] * (self.visits - 1) if np.ndim(self.dropout) == 0 else self.dropout
        return chances(each, "dropout", self.visits - 1, "one for each follow-up visit, or a single such number")

    def _values(self) -> dict[str, float]:
        return {**self.coefficients, "psi_ratio": self.psi_ratio}

    def transitions(self) -> np.ndarray:
        """The chance of each move, shape (2, 4, 4): off study then on, by previous state, by next state.

        States (x, y) are in the order 00, 01, 10, 11. Without y, it is a fair coin.
        """
        chain = self._chain()
        theta = np.array([*(self.coefficients[name] for name in chain.names), math.log(self.psi_ratio)])
        return chain.steps(theta).reshape(2, 4, 4)

    def truth(self) -> pd.Series:
        """The true value of each row of a fit's `summary()` and `decomposition()`."""
        chain, steps = self._chain(), self.transitions().ravel()
        found = chain.prevalences(steps)
        mix = np.array([1 - found["px_off"], found["px_off"]]) * self.enrol
        baseline = {"x": mix[1] / mix.sum(), "y": mix @ given_x(steady(steps[:16]))[1::2] / mix.sum()}
        for o in chain.outcomes:
            found |= split(baseline[o], found[f"p{o}_off"], found[f"p{o}_on"], f"_{o}")
        return pd.Series({**self.coefficients, **found}, name="truth")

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
        )
        return cohort | {"association": self.association}

    def power(
        self, replicates: int = 1000, *, seed: int | np.random.Generator = 0, prob: float = 0.95, exact: bool = False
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
            as y is unknown at screening.

        Returns
        -------
        DataFrame
            A row a coefficient, with its `truth`, the `power` to tell it from zero, `bias`, `rmse`, `coverage`, Monte
            Carlo errors and the number of fits that `failed`. The study's effect is tested by `alpha2` for x and by
            `gamma2` for y. The prevalences follow, with no power or coverage.
        """
        tail(prob)
        chain = self._chain()
        counts = simulate_counts(
            chain,
            self._values(),
            generator(seed),
            whole_number(replicates, "replicates", 2),
            exact=exact,
            screened=self.screened,
            enrol=self.enrol[1],
            enrol_negative=self.enrol[0],
            follow_ups=self.visits - 1,
            dropout=self._dropout(),
        )
        theta, errors = fit_studies(chain, counts)
        # An estimate that runs to infinity is a failure here, as it is in fit_map().
        fitted = (errors <= MAX_SE).all(axis=1)
        estimates = dict(zip(chain.names, theta[fitted].T, strict=True))
        if fitted.any():
            estimates |= chain.prevalences(chain.steps(np.vstack([theta[fitted].T, np.zeros(fitted.sum())])))
        return scores(self.truth(), estimates, dict(zip(chain.names, errors[fitted].T, strict=True)), fitted, prob)
