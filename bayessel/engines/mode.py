"""Penalised maximum likelihood for additive predictors (Marra et al. 2017), with its checks and tests of terms."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayessel.algebra.dense import inverse, positive
from bayessel.algebra.design import Design
from bayessel.algebra.information import Factor
from bayessel.engines.base import PenalisedMode
from bayessel.engines.checks import Check
from bayessel.engines.criteria import SETTLED
from bayessel.engines.peaks import highest_peak
from bayessel.engines.smoothing import CRITERIA, Smoothed, fit_smoothed, given_smoothing
from bayessel.engines.wald import curve_test
from bayessel.errors import choose, listing
from bayessel.model.equations import Equations, LatentTerm
from bayessel.model.likelihood import Evaluation, Likelihood
from bayessel.model.specification import Specification
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric
from bayessel.terms.smooths import Smooth

#: Sparse terms with no more effects than this in all are taken as dense, which gives the criterion's exact curvature.
_DENSE_LEVELS = 300


def find_mode(
    specification: Specification,
    smoothing: object,
    expected: bool,
    own_checks: Callable[[np.ndarray], Iterable[Check]],
    criterion: str = "aic",
) -> PenalisedMode:
    """`smoothing` and `criterion` are the user's. `own_checks` gives a family's checks of the coefficients."""
    equations, criterion = specification.equations, choose(criterion, CRITERIA, "criterion")
    likelihood = specification.likelihood
    if 0 < equations.width - equations.dense_width <= _DENSE_LEVELS:
        likelihood = Likelihood(equations, specification.response, dense=True)
    evaluate = partial(Evaluation, likelihood, expected)
    given = given_smoothing(smoothing, [latent.name for latent in equations.smooths]) * equations.strengths
    smoothed_first = np.array([latent.equation.role.smoothed_first for latent in equations.smooths], dtype=bool)
    measures, weak = (
        np.array([latent.equation.role.measure for latent in equations.smooths]),
        equations.weakly_identified,
    )

    def climb(start: np.ndarray) -> Smoothed[Evaluation]:
        terms = equations.penalty_index, given
        return fit_smoothed(evaluate, start, equations.sizes, *terms, weak, smoothed_first, criterion, measures)

    found, peaks = highest_peak(specification, evaluate, climb)
    point, penalty = found.ascent.point, equations.penalty(found.precisions)
    information = point.information
    definite = information.factor(penalty)
    if information.layout.terms:
        factor = definite or information.repaired_factor(penalty)
        covariance, variances = np.empty((0, 0)), factor.selected_inverse.variances()
    else:
        factor, covariance = None, inverse(definite.root if definite else _repaired(information.core, penalty))
        variances = np.diag(covariance)
    edf = 1 - variances * penalty
    checks = [*_engine_checks(found, definite is not None, bool(np.isnan(given).any()), bool(weak.any())), *peaks]
    checks += [*own_checks(point.coefficients), *_separation_check(equations, variances)]
    return PenalisedMode(
        estimate=point.coefficients,
        covariance=covariance,
        loglik=point.loglik,
        edf=float(edf.sum()),
        n=len(likelihood.response.used),
        checks=tuple(checks),
        precisions=found.precisions,
        coefficient_edf=edf,
        expected=expected,
        factor=factor,
    )


def _repaired(information: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    return linalg.cholesky(positive(information + np.diag(penalty)), lower=True)


def _engine_checks(found: Smoothed, definite: bool, chosen: bool, joined: bool) -> Iterator[Check]:
    simplify = f"Simplify the model, {'try another copula, ' * joined}or use sample(), whose priors keep it identified."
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
            "or use fit_laplace() or sample().",
        )


def _separated_levels(equations: Equations) -> Iterator[str]:
    for latent in equations.terms:
        term, role = latent.term, latent.equation.role
        if role.successes is None or not isinstance(term, Parametric) or len(term.levels) != 1 or not term.levels[0]:
            continue
        level = latent.block.dot(np.arange(term.width) + 1.0 * term.contrasts[0]).astype(int)[role.informing]
        rate = np.bincount(level, role.successes[role.informing]) / np.bincount(level)
        if (alike := (rate == 0) | (rate == 1)).any():
            column = parse_variable(term.variables[0]).names()[0]
            yield (
                f"In the {latent.equation.name} equation, {column} {listing(np.array(term.levels[0])[alike], 20)} has "
                f"0% or 100% {role.success}, so its coefficient is infinite. "
                f"Use a ridge term, s({column}, bs='re'), or merge levels."
            )


def _separation_check(equations: Equations, variances: np.ndarray) -> Iterator[Check]:
    faults = list(_separated_levels(equations))
    wild = np.sqrt(variances) * equations.sizes > 1e3
    for equation in equations:
        # A dependence or a dispersion runs away for other reasons, which its own check of the boundary gives.
        wild[equation.span] &= equation.name == "outcome" or equation.role.successes is not None
    if wild.any() and not faults:
        names = listing(np.array(equations.names)[wild])
        faults = [
            f"The data put no limit on {names}: some group has one result only. Remove the term, or use sample()."
        ]
    yield Check("separation", len(faults), not faults, " ".join(faults), caution=True)


def term_table(equations: Equations, mode: PenalisedMode) -> pd.DataFrame:
    """Each term's edf, smoothing parameter and test of no effect."""
    penalty = equations.penalty(mode.precisions)
    smoothing = dict(zip((p.name for p in equations.smooths), mode.precisions / equations.strengths, strict=True))
    rows = {}
    for latent in equations.terms:
        edf = float(mode.coefficient_edf[latent.span].sum())
        statistic, df = _test(latent, mode, penalty, edf)
        rows[latent.name] = edf, smoothing.get(latent.name, np.nan), statistic, df, special.chdtrc(df, statistic)
    table = pd.DataFrame.from_dict(rows, "index", columns=["edf", "smoothing", "statistic", "df", "p_value"])
    return table.rename_axis("term")


def _test_of_sparse_term(mode: PenalisedMode, factor: Factor, span: slice, precision: float) -> tuple[float, float]:
    """The test of a fully penalised term in `_test`, without its dense covariance. Random signs find the spread."""
    once = mode.covariance_times(span, np.random.default_rng(0).choice([-1.0, 1.0], (span.stop - span.start, 64)))
    spread = np.sum((once - precision * mode.covariance_times(span, once)) ** 2) / 64
    own = np.zeros((len(mode.estimate), 1))
    own[span] = 1.0
    mean = factor.selected_inverse.variances()[span].sum() - precision * factor.squares(own)[0, 0]
    squares = np.sum(mode.estimate[span] ** 2)
    return (float(squares * mean / spread), float(mean**2 / spread)) if mean > 0 else (0.0, 1.0)


def _test(latent: LatentTerm, mode: PenalisedMode, penalty: np.ndarray, edf: float) -> tuple[float, float]:
    """A chi-squared statistic and its degrees of freedom."""
    if mode.factor is not None and mode.factor.layout.is_sparse[latent.span].all():
        return _test_of_sparse_term(mode, mode.factor, latent.span, penalty[latent.span.start])
    estimate, covariance = mode.estimate[latent.span], mode.block(latent.span)
    if not isinstance(latent.term, Smooth) or not penalty[latent.span].any():
        return float(estimate @ linalg.lstsq(covariance, estimate)[0]), len(estimate)
    if not latent.term.free:
        # Zero is on the edge of a fully penalised term's range. Under it the estimate has this covariance, so its
        # sum of squares is a mixture of chi-squares, matched here by two moments (after Wood 2013, Biometrika 1005).
        null = covariance - penalty[latent.span.start] * covariance @ covariance
        mean, spread = np.trace(null), np.sum(null**2)
        return (float(estimate @ estimate * mean / spread), float(mean**2 / spread)) if mean > 0 else (0.0, 1.0)
    part = Design([latent.block], latent.equation.design.rows)
    values, vectors = linalg.eigh(part.cross(part, 1.0 * latent.equation.role.informing))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    return curve_test(root @ estimate, root @ linalg.cholesky(positive(covariance), lower=True), edf)
