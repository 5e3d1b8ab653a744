"""The dependence between consent and the outcome, as a fit reports it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayessel.engines.checks import Check
from bayessel.errors import InputError, choose
from bayessel.results.draws import Draws
from bayessel.results.model import NO_RECORDS
from bayessel.results.questions import By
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
        eta = np.clip(design.dot(stacked[at : at + size, equation.span].T), -limit, limit)
        parts.append(np.add.reduceat(convert(eta) * counts[:, None], starts))
    return beta.like(np.hstack(parts).T / np.bincount(codes), labels)


def boundary_check(survey: Survey, coefficients: np.ndarray) -> Iterator[Check]:
    if "dependence" not in survey.equations:
        return
    equation, copula = survey.equations["dependence"], survey.joining
    eta = equation.design.dot(coefficients[equation.span])[survey.tested]
    distinct, counts = np.unique(eta, return_counts=True)
    tau, (low, high) = copula.tau(distinct), copula.tau_range
    # The approach to perfect dependence is slow, and the likelihood is flat long before it.
    near = [np.abs(tau - end) < (0.1 if abs(end) > 0.9 else 1e-3) for end in (low, high)]
    share = float(counts[near[0] | near[1]].sum() / counts.sum())
    end = low if counts[near[0]].sum() >= counts[near[1]].sum() else high
    yield Check(
        "boundary",
        share,
        share == 0,
        f"The dependence is on or near the boundary of the {copula} copula's range (Kendall's tau {end:.2g})"
        f"{'' if share == 1 else f' for {share:.0%} of those tested'}. Its standard error means nothing, and the "
        "interval for prevalence may be too narrow. Try a copula that reaches further, such as the Gaussian, or use "
        "sample().",
        caution=True,
    )


class CopulaFit(SurveyFit):
    """A selection fit, before the methods that refit it are added."""

    def _derive(self) -> list[Draws]:
        found = {name: dependence_draws(self.model.specification, self.coefficients, None, name) for name in MEASURES}
        return [draws.like(draws.stacked(), pd.Index([name])) for name, draws in found.items()]

    @property
    def mean_tau(self) -> Draws:
        """Draws of Kendall's tau, averaged over everyone. It is internal: `idata` has the same draws."""
        return self._derived[MEASURES.index("tau")]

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
        if self.model.has_records:
            return dependence_draws(self.model.specification, self.coefficients, by, measure).table(prob)
        if not (by is None or (isinstance(by, str) and by == "all")):
            raise InputError(f"{NO_RECORDS} It holds the nation's dependence alone.")
        return self._derived[MEASURES.index(measure)].table(prob).set_axis(["all"])
