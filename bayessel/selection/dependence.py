"""The dependence between consent and the outcome, as a fit reports it."""

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd

from bayessel.algebra.design import distinct_rows, row_keys
from bayessel.engines.base import Approximated
from bayessel.engines.checks import Check
from bayessel.errors import InputError
from bayessel.results.draws import Draws
from bayessel.results.questions import By
from bayessel.selection.base import SurveyFit
from bayessel.selection.survey import Survey

MEASURES = ("theta", "tau")
#: The dependence is read within this many units. On a boundary the mode's draws are far too wide to exponentiate.
FURTHEST = 100
#: A copula of an average needs this many draws to be given an estimate of its own.
_FEWEST_DRAWS = 50


def dependence_draws(survey: Survey, beta: Draws, by: By, measure: str) -> Draws:
    """Kendall's "tau" or the copula's "theta", averaged over each group's people."""
    (codes, labels), stacked = survey.groups(by), beta.stacked()
    convert = survey.joining.tau if measure == "tau" else survey.joining.theta
    if "dependence" not in survey.equations:
        return beta.like(np.full((len(stacked), len(labels)), convert(survey.equations.constants[2])), labels)
    equation = survey.equations["dependence"]
    first, kind = distinct_rows([codes, *row_keys(equation.design)])
    design, counts, limit = equation.design.take(first), np.bincount(kind), FURTHEST * equation.role.unit
    starts, size, parts = np.searchsorted(codes[first], np.arange(len(labels))), max(500_000 // len(first), 8), []
    for at in range(0, len(stacked), size):
        eta = np.clip(design.predict(stacked[at : at + size, equation.span].T), -limit, limit)
        parts.append(np.add.reduceat(convert(eta) * counts[:, None], starts))
    return beta.like(np.hstack(parts).T / np.bincount(codes), labels)


def prior_tau(survey: Survey, rng: np.random.Generator, size: int) -> np.ndarray:
    """Draws from the prior of Kendall's tau, averaged over everyone."""
    equations, priors = survey.equations, survey.priors
    sds = priors.draw_sds(rng, size)
    scales = {name: prior.draw(rng, size) for name, prior in priors.scales.items()}
    centred = np.zeros((size, equations.width))
    for i in np.flatnonzero(equations.weakly_identified):
        prior = priors.coefficients[i]
        if prior is None:
            centred[:, i] = sds[equations.penalty_index[i]] * rng.standard_normal(size)
        else:
            centred[:, i] = prior.location + (prior.draw(rng, size) - prior.location) * scales.get(prior.times or "", 1)
    if priors.dependence is not None and priors.dependence.on_tau:
        centred[:, priors.dependence.index] = priors.dependence.from_latent(centred[:, priors.dependence.index])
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
        f"interval for {survey.estimand.name} may be too narrow. {advice} fit_laplace() or sample().",
        caution=True,
    )


def fitted_dependence(fit: SurveyFit, by: By, measure: str) -> Draws:
    """`dependence_draws` of a fit, each of whose draws has its own copula in an average."""
    survey, beta = fit.model.specification, fit.coefficient_draws
    if not fit.is_average:
        return dependence_draws(survey, beta, by, measure)
    labels = survey.groups(by)[1]
    values = np.empty((len(beta.values), len(labels)))
    for own, rows in fit.components():
        values[rows] = dependence_draws(own, Draws(beta.labels, beta.values[rows]), by, measure).values
    return Draws(labels, values)


def mean_tau(fit: SurveyFit) -> Draws:
    """A selection fit's draws of Kendall's tau, averaged over everyone."""
    return fit.derived_rows()[-1]


def copula_table(fit: SurveyFit, prob: float) -> pd.DataFrame:
    """Each copula of an average, with its probabilities and its estimate."""
    if not isinstance(fit.result, Approximated) or not fit.is_average:
        raise InputError('copulas() belongs to a fit with copula="average". To compare copulas, see assumptions().')
    members, prevalence = fit.model.members, fit.predictions.draws().values
    codes = [cast("Survey", member.specification).joining.code for member in members]
    drawn = {own.joining.code: prevalence[rows] for own, rows in fit.components() if len(rows) >= _FEWEST_DRAWS}
    tables = [Draws(pd.Index([code]), draws).table(prob) for code, draws in drawn.items()]
    chances = {"prior": [member.probability for member in members], "probability": fit.result.probabilities}
    table = pd.DataFrame(chances, pd.Index(codes, name="copula"))
    return table.join(pd.concat(tables)) if tables else table
