"""The dependence between consent and the outcome, as a fit reports it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.engines.base import Approximated
from bayessel.engines.checks import Check
from bayessel.errors import InputError, choose
from bayessel.results.draws import Draws
from bayessel.results.model import NO_RECORDS
from bayessel.results.questions import By
from bayessel.selection.average import members
from bayessel.selection.base import SurveyFit
from bayessel.selection.survey import Survey
from bayessel.terms.design import distinct_rows, row_keys

MEASURES = ("theta", "tau")


def dependence_draws(survey: Survey, beta: Draws, by: By, measure: str) -> Draws:
    """Kendall's "tau" or the copula's "theta", averaged over each group's people."""
    (codes, labels), stacked = survey.groups(by), beta.stacked()
    convert = survey.joining.tau if measure == "tau" else survey.joining.theta
    if "dependence" not in survey.equations:
        return beta.like(np.full((len(stacked), len(labels)), convert(survey.equations.constants[2])), labels)
    equation = survey.equations["dependence"]
    first, kind = distinct_rows([codes, *row_keys(equation.design)])
    design, counts, limit = equation.design.take(first), np.bincount(kind), 100 * equation.role.unit
    starts, size, parts = np.searchsorted(codes[first], np.arange(len(labels))), max(500_000 // len(first), 8), []
    for at in range(0, len(stacked), size):
        # On a boundary the Gaussian approximation is far too wide to exponentiate.
        eta = np.clip(design.predict(stacked[at : at + size, equation.span].T), -limit, limit)
        parts.append(np.add.reduceat(convert(eta) * counts[:, None], starts))
    return beta.like(np.hstack(parts).T / np.bincount(codes), labels)


def prior_tau(survey: Survey, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draws from the prior of Kendall's tau, averaged over everyone."""
    equations, priors = survey.equations, survey.priors
    sds = priors.draw_sds(rng, size)
    scales = {name: prior.draw(rng, size) for name, prior in priors.scales.items()}
    centred = np.zeros((size, equations.width))
    for i in np.flatnonzero(equations.late):
        prior = priors.coefficients[i]
        if prior is None:
            centred[:, i] = sds[equations.penalty_index[i]] * rng.standard_normal(size)
        else:
            centred[:, i] = prior.location + (prior.draw(rng, size) - prior.location) * scales.get(prior.times or "", 1)
    if priors.leading is not None and priors.leading.on_reading:
        centred[:, priors.leading.index] = priors.leading.from_latent(centred[:, priors.leading.index])
    beta = Draws(pd.Index(equations.names), priors.centring.uncentred(centred))
    return dependence_draws(survey, beta, None, "tau").values[:, 0]


def boundary_check(survey: Survey, coefficients: np.ndarray) -> Iterator[Check]:
    if "dependence" not in survey.equations:
        return
    equation, copula = survey.equations["dependence"], survey.joining
    eta = equation.design.predict(coefficients[equation.span])[survey.tested]
    distinct, counts = np.unique(eta, return_counts=True)
    tau, (low, high) = copula.tau(distinct), copula.tau_range
    # The approach to perfect dependence is slow, and the likelihood is flat long before it.
    near = [np.abs(tau - end) < (0.1 if abs(end) > 0.9 else 1e-3) for end in (low, high)]
    share = float(counts[near[0] | near[1]].sum() / counts.sum())
    end = low if counts[near[0]].sum() >= counts[near[1]].sum() else high
    if abs(end) > 0.9:
        advice = "No copula reaches further, and so strong a dependence often means a weak or invalid instrument. Use"
    elif end == 0:
        advice = "This copula allows one sign only. Try one that allows both, such as the Gaussian, or use"
    else:
        advice = "Try a copula that reaches further, such as the Gaussian, or use"
    yield Check(
        "boundary",
        share,
        share == 0,
        f"The dependence is on or near the boundary of the {copula} copula's range (Kendall's tau {end:.2g})"
        f"{'' if share == 1 else f' for {share:.0%} of those tested'}. Its standard error means nothing, and the "
        f"interval for prevalence may be too narrow. {advice} fit_laplace() or sample().",
        caution=True,
    )


class CopulaFit(SurveyFit):
    """A selection fit, before the methods that refit it are added."""

    @property
    def _averaged(self) -> bool:
        return "component" in self._tree["posterior"] if isinstance(self.result, Approximated) else False

    @property
    def corrects_for_refusal(self) -> bool:
        """Whether tau is other than fixed at zero. It is internal."""
        return bool(self.mean_tau.values.any())

    @cached_property
    def _members(self) -> dict[str, tuple[Survey, float]]:
        return members(self.model.specification)

    def components(self) -> list[tuple[Survey, np.ndarray]]:
        """The survey under each copula that has draws, with their positions. It is internal."""
        if not self._averaged:
            return super().components()
        found = [
            (own, np.flatnonzero(self._variable("component") == i)) for i, (own, _) in enumerate(self._members.values())
        ]
        return [(own, rows) for own, rows in found if len(rows)]

    def _shown(self, name: str) -> bool:
        # The coefficients of the dependence mean something different under each copula.
        return not (self._averaged and name.removeprefix("sd(").startswith("dependence:"))

    def copulas(self, prob: float = 0.95) -> pd.DataFrame:
        """For `copula="average"`: each copula's `prior` and posterior `probability`, and its prevalence.

        Parameters
        ----------
        prob : float
            The probability that each interval holds. A copula with under 50 draws gets no estimate.
        """
        if not isinstance(self.result, Approximated) or not self._averaged:
            raise InputError('copulas() belongs to a fit with copula="average". To compare copulas, see assumptions().')
        component, prevalence = self._variable("component"), self.predictions.draws().values
        own = {code: prevalence[component == i] for i, code in enumerate(self._members)}
        tables = [Draws(pd.Index([code]), draws).table(prob) for code, draws in own.items() if len(draws) >= 50]
        chances = {"prior": [chance for _, chance in self._members.values()], "probability": self.result.probabilities}
        table = pd.DataFrame(chances, pd.Index(list(own), name="copula"))
        return table.join(pd.concat(tables)) if tables else table

    def _dependence(self, by: By, measure: str) -> Draws:
        survey, beta = self.model.specification, self.coefficients
        if not self._averaged:
            return dependence_draws(survey, beta, by, measure)
        labels = survey.groups(by)[1]
        values = np.empty((len(beta.values), len(labels)))
        for own, rows in self.components():
            values[rows] = dependence_draws(own, Draws(beta.labels, beta.values[rows]), by, measure).values
        return Draws(labels, values)

    def _derive(self) -> list[Draws]:
        found = {name: self._dependence(None, name) for name in MEASURES[self._averaged :]}
        return [draws.like(draws.stacked(), pd.Index([name])) for name, draws in found.items()]

    @property
    def mean_tau(self) -> Draws:
        """Draws of Kendall's tau, averaged over everyone. It is internal: `idata` has the same draws."""
        return self._derived[-1]

    def dependence(self, by: By = None, *, measure: str = "tau", prob: float = 0.95) -> pd.DataFrame:
        """The dependence, averaged over each group's people, with GJRM's signs.

        Below zero, those less willing to be tested are more often positive.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. The default is the nation.
        measure : {"tau", "theta"}
            Kendall's tau, or the copula's own parameter.
        prob : float
            The probability that each interval holds.
        """
        measure = choose(measure, MEASURES[::-1], "measure")
        if measure == "theta" and self._averaged:
            raise InputError("Each copula has its own theta, so an average over copulas has none. Use tau.")
        if self.model.has_records:
            return self._dependence(by, measure).table(prob)
        if not (by is None or (isinstance(by, str) and by == "all")):
            raise InputError(f"{NO_RECORDS} It holds the nation's dependence alone.")
        return self._derived[-1 if measure == "tau" else 0].table(prob).set_axis(["all"])
