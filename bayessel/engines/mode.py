"""The paper's estimate: penalised maximum likelihood, with its checks and tests of terms."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayessel.errors import listing
from bayessel.engines.checks import Check
from bayessel.engines.newton import cholesky, inverse, positive
from bayessel.results.fit import Mode
from bayessel.engines.smoothing import SETTLED, Smoothed, fit_smoothed, given_smoothing
from bayessel.engines.wald import curve_test
from bayessel.selection.likelihood import Evaluation, Likelihood
from bayessel.selection.survey import Placed, Survey
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import INTERCEPT, Parametric
from bayessel.terms.smooths import Smooth


def starting_values(survey: Survey) -> np.ndarray:
    """The observed rates, no effects, and independence or, for a one-sided copula, weak dependence."""
    rates = survey.tested.mean(), survey.positive[survey.tested].mean()
    levels = [link.predictor(rate) for link, rate in zip(survey.links, rates, strict=True)]
    levels.append(-1.0 if survey.copula and survey.copula.family.one_sided else 0.0)
    start = np.zeros(survey.width)
    for placed in survey.terms():
        if placed.term.name == INTERCEPT:
            start[placed.span] = levels[placed.equation.slot]
    return start


def find_mode(likelihood: Likelihood, smoothing: Any, expected: bool) -> Mode:
    survey = likelihood.survey
    evaluate = partial(Evaluation, likelihood, expected)
    given = given_smoothing(smoothing, [placed.name for placed in survey.smooths]) * survey.strengths
    # An instrument that starts over-penalised sends the dependence to its boundary, and it does not come back.
    late = np.arange(survey.width) >= survey.outcome.span.stop
    early = np.array([placed.equation.slot == 0 for placed in survey.smooths], dtype=bool)
    found = fit_smoothed(evaluate, starting_values(survey), survey.sizes, survey.penalty_index, given, late, early)
    point, penalty = found.ascent.point, np.r_[found.precisions, 0.0][survey.penalty_index]
    factor = cholesky(point.information, penalty)
    covariance = inverse(_repaired(point.information, penalty) if factor is None else factor)
    edf = 1 - np.diag(covariance) * penalty
    checks = [*_engine_checks(found, factor is not None, bool(np.isnan(given).any()))]
    checks += [*_boundary_check(survey, point.coefficients), *_separation_check(survey, covariance)]
    extra = {"precisions": found.precisions, "edf": edf, "expected": expected}
    return Mode(
        point.coefficients,
        covariance,
        point.loglik,
        float(edf.sum()),
        int((survey.codes >= 0).sum()),
        tuple(checks),
        extra,
    )


def _repaired(information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    return linalg.cholesky(positive(information + np.diag(penalty)), lower=True)


def _engine_checks(found: Smoothed, definite: bool, chosen: bool) -> Iterator[Check]:
    simplify = "Simplify the model, try another copula, or use sample(), whose priors keep it identified."
    remaining = found.ascent.remaining
    yield Check(
        "gradient", float(remaining), bool(remaining < 1e-6), f"The optimiser stopped short of the maximum. {simplify}"
    )
    yield Check(
        "Hessian",
        float(definite),
        definite,
        f"The information matrix is not positive definite, so the standard errors mean little. {simplify}",
    )
    if chosen:
        yield Check(
            "smoothing settled",
            found.unsettled,
            found.unsettled < SETTLED,
            f"The smoothing parameters had not settled after {found.rounds} rounds: a term's edf would still move by "
            f"{found.unsettled:.2g}. The fit is the mode for the values in terms(). Fix them with smoothing=, "
            "or use sample().",
        )


def _boundary_check(survey: Survey, coefficients: np.ndarray) -> Iterator[Check]:
    equation, copula = survey.equation("dependence"), survey.copula
    if equation is None or copula is None:
        return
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


def _separated_levels(survey: Survey) -> Iterator[str]:
    for placed in survey.terms():
        term, equation = placed.term, placed.equation
        if equation.slot == 2 or not isinstance(term, Parametric) or len(term.levels) != 1 or term.levels[0] is None:
            continue
        rows, block = survey.informing(equation), equation.design.blocks[placed.position]
        level = block.dot(np.arange(term.width) + 1.0 * term.contrasts[0]).astype(int)[rows]
        events = (survey.positive if equation.slot else survey.tested)[rows]
        rate = np.bincount(level, events) / np.bincount(level)
        if (alike := (rate == 0) | (rate == 1)).any():
            column = parse_variable(term.variables[0]).names()[0]
            yield (
                f"In the {equation.role} equation, {column} {listing(np.array(term.levels[0])[alike], 20)} has "
                f"{'0% or 100% positive' if equation.slot else '0% or 100% consent'}, so its coefficient is infinite. "
                f"Use a ridge term, s({column}, bs='re'), or merge levels."
            )


def _separation_check(survey: Survey, covariance: np.ndarray) -> Iterator[Check]:
    faults = list(_separated_levels(survey))
    wild = np.sqrt(np.diag(covariance)) * survey.sizes > 1e3
    wild[survey.outcome.span.stop :] = False
    if wild.any() and not faults:
        names = listing(np.array(survey.names)[wild])
        faults = [
            f"The data put no limit on {names}: some group has one result only. Remove the term, or use sample()."
        ]
    yield Check("separation", len(faults), not faults, " ".join(faults), caution=True)


def term_table(survey: Survey, mode: Mode) -> pd.DataFrame:
    """Each term's edf, smoothing parameter and test of no effect."""
    penalty = np.r_[mode.extra["precisions"], 0.0][survey.penalty_index]
    smoothing = dict(zip((p.name for p in survey.smooths), mode.extra["precisions"] / survey.strengths, strict=True))
    rows = {}
    for placed in survey.terms():
        edf = float(mode.extra["edf"][placed.span].sum())
        statistic, df = _test(survey, placed, mode, penalty, edf)
        rows[placed.name] = edf, smoothing.get(placed.name, np.nan), statistic, df, special.chdtrc(df, statistic)
    table = pd.DataFrame.from_dict(rows, "index", columns=["edf", "smoothing", "statistic", "df", "p_value"])
    return table.rename_axis("term")


def _test(survey: Survey, placed: Placed, mode: Mode, penalty: np.ndarray, edf: float) -> tuple[float, float]:
    """A chi-squared statistic and its degrees of freedom."""
    estimate, covariance = mode.estimate[placed.span], mode.covariance[placed.span, placed.span]
    if not isinstance(placed.term, Smooth) or not penalty[placed.span].any():
        return float(estimate @ linalg.lstsq(covariance, estimate)[0]), len(estimate)
    if not placed.term.free:
        # Zero is on the edge of a fully penalised term's range. Under it the estimate has this covariance, so its
        # sum of squares is a mixture of chi-squares, matched here by two moments (after Wood 2013, Biometrika 1005).
        null = covariance - penalty[placed.span.start] * covariance @ covariance
        mean, spread = np.trace(null), np.sum(null**2)
        return (float(estimate @ estimate * mean / spread), float(mean**2 / spread)) if mean > 0 else (0.0, 1.0)
    design = placed.equation.design
    part = type(design)([design.blocks[placed.position]], design.rows)
    values, vectors = linalg.eigh(part.cross(part, 1.0 * survey.informing(placed.equation)))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return curve_test(root @ estimate, root @ linalg.cholesky(positive(covariance), lower=True), edf)
