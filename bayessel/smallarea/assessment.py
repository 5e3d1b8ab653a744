"""How well a small-area model fits: cautions, residuals and tests of terms."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from bayessel.data.areas import Areas
from bayessel.engines.checks import Check
from bayessel.engines.wald import curve_test
from bayessel.errors import InputError, listing
from bayessel.smallarea.eblup import AreaMode
from bayessel.smallarea.mode import Prediction, rho_limits
from bayessel.smallarea.specification import AreaData
from bayessel.terms.predictor import Predictor

_SIMULATIONS = 999
#: A smooth whose penalised coefficients have fewer effective degrees of freedom than this has lost them altogether.
_VANISHED = 1e-6
#: A standard error this many times below the median would take a sample 40,000 times the typical one.
_TOO_PRECISE = 200


def cautions(specification: AreaData, mode: AreaMode | None, intervals: Callable[[], pd.DataFrame]) -> Iterator[Check]:
    """What a reader must know of a fit that has converged. `mode` is None for a posterior."""
    observed, problem = specification.observed, specification.problem
    if observed.proportions:
        few = float(np.mean(observed.cases[problem.sampled] < 3))
        advice = (
            f"{few:.0%} of the areas have fewer than 3 effective cases, so their direct estimates are far from normal. "
            "Estimates may be biased and intervals too narrow: read them as a broad pattern, or pool groups or surveys."
            ' BinomialModel (family = "binomial") models the counts themselves, without that approximation.'
        )
        yield Check("share of areas with few cases", few, few < 0.25, advice, caution=True)
    if observed.proportions and specification.scale.high > 1:
        table = intervals()
        outside = table.index[(table["lower"] < 0) | (table["upper"] > 1)]
        advice = f"Intervals reach below 0 or above 1 in {listing(outside)}. For proportions, use transform='logit'."
        yield Check("intervals outside 0 to 1", len(outside), not len(outside), advice, caution=True)
    exact = problem.weights > _TOO_PRECISE**2 * np.median(problem.weights[problem.sampled])
    if exact.any():
        advice = (
            f"The standard error of {listing(specification.labels[exact], 5)} is under 1/{_TOO_PRECISE} of the typical "
            "one, so the fit takes that estimate as exact, and it can pin the regression and distort every area's MSE. "
            "Unless the area was counted in full, correct it: one cluster, or no cases, can give such a value."
        )
        yield Check("tiny standard errors", float(exact.sum()), False, advice, caution=True)
    if mode is None:
        return
    effects = problem.effects
    if observed.df is not None:
        typical = float(np.median(observed.df[problem.sampled]))
        advice = (
            f"The sampling variances typically rest on {typical:g} degrees of freedom, but fit_map() takes them as "
            "known, so its intervals are too narrow. Use sample(), which models them, as fit_laplace() does."
        )
        yield Check("median degrees of freedom", typical, typical >= 8, advice, caution=True)
    advice = (
        "The area variance sigma2 is estimated at zero, so each estimate is the regression's and gives no weight to "
        "the area's own sample. Use sample() or fit_laplace(), which average over every plausible variance."
    )
    yield Check("area variance", mode.sigma2, mode.sigma2 > 0, advice, caution=True)
    if effects.kind == "sar":
        advice = (
            f"rho is at the end of its range ({mode.rho:.3f}), where the analytic MSE is unreliable. "
            "Use sample(), or effects='bym2'."
        )
        yield Check("rho", mode.rho, mode.rho not in rho_limits(effects), advice, caution=True)
    advice = (
        "The second-order terms of the analytic MSE break down, as the variance parameters are barely identified. "
        "It allows only for the error of sigma2, so intervals may be too narrow. Use sample()."
    )
    yield Check("unstable MSE", float(mode.unstable), not mode.unstable, advice, caution=True)


def _residual_sd(fit: Prediction) -> np.ndarray:
    """The root of diag(V) at the sampled areas."""
    problem, at = fit.problem, fit.variances
    prior = problem.effects.at(at.sigma2, at.rho, np.zeros(len(problem.y))).variance()
    return np.sqrt(prior[problem.sampled] + 1 / problem.weights[problem.sampled])


def residuals(fit: Prediction, labels: pd.Index) -> pd.DataFrame:
    sampled = fit.problem.sampled
    residual = fit.residuals[sampled]
    found = {"fitted": (fit.problem.design @ fit.coefficients)[sampled], "residual": residual}
    return pd.DataFrame(found | {"standardised": residual / _residual_sd(fit)}, labels[sampled])


def neighbour_means(areas: Areas | None, labels: pd.Index) -> sparse.csr_array | None:
    """The matrix that averages each of these areas' neighbours among them, or None if none has any."""
    if areas is None:
        return None
    positions = areas.positions(labels, "area")
    links = areas.link_matrix(np.ones(len(areas.links)))[positions][:, positions]
    return sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links if links.nnz else None


def moran(fit: Prediction, areas: Areas | None, labels: pd.Index, seed: int) -> pd.Series:
    """Surveys are simulated from the fit and their coefficients refitted, which a permutation test would ignore."""
    sampled = fit.problem.sampled
    means = neighbour_means(areas, labels[sampled])
    if means is None:
        raise InputError("Moran's I needs sampled areas that are neighbours. Give the model areas=read_areas(...).")
    drawn = np.add(*fit.noise(np.random.default_rng([seed, 2]), _SIMULATIONS))
    values = np.column_stack([fit.residuals, drawn - fit.problem.design @ fit.predict(drawn)[0]])[sampled]
    values = values / _residual_sd(fit)[:, None]
    values -= values.mean(axis=0)
    statistic = len(values) / means.sum() * (values * (means @ values)).sum(axis=0) / (values**2).sum(axis=0)
    found = {"I": statistic[0], "expected": statistic[1:].mean(), "p_value": np.mean(statistic >= statistic[0])}
    return pd.Series(found, name="Moran's I")


def terms(fit: Prediction, predictor: Predictor) -> pd.DataFrame:
    """Wald tests. A smooth is tested on its fitted values, at a rank near its edf (after Wood 2013)."""
    rows, smoothing = [], {}
    for j, (smooth, sd) in enumerate(zip(predictor.smooths, fit.variances.wiggle, strict=True)):
        # Once the penalty has removed the whole curve, the term is a parametric one, whatever the parameter's size.
        if fit.edf[predictor.penalty_index == j].sum() > _VANISHED:
            smoothing[smooth.name] = 1 / (sd**2 * smooth.strength)
    for term, span in zip(predictor.terms, predictor.spans, strict=True):
        edf = float(fit.edf[span].sum())
        shape = np.linalg.qr(fit.problem.design[fit.problem.sampled, span], "r")
        statistic, rank = curve_test(shape @ fit.coefficients[span], shape @ fit.root[span], edf)
        p_value = float(chdtrc(rank, statistic)) if rank else 1.0
        rows.append((term.name, edf, smoothing.get(term.name, np.nan), statistic, rank, p_value))
    return pd.DataFrame(rows, columns=["term", "edf", "smoothing", "statistic", "df", "p_value"]).set_index("term")
