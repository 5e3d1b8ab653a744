"""The mean squared error of the predictions, on the model's scale."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayessel.engines.replicates import run_replicates
from bayessel.errors import InputError, warn, whole_number
from bayessel.smallarea.mode import Prediction, Problem, Variances, estimate


@dataclass(frozen=True, eq=False)
class Errors:
    mse: np.ndarray
    #: The part of `mse` that would remain if the variance parameters were known.
    known: np.ndarray
    #: The weight of each area's own direct estimate in its prediction.
    shrinkage: np.ndarray
    #: Whether the full correction broke down, so that `mse` allows only for the error of sigma2.
    unstable: bool
    #: The asymptotic covariance of sigma2 and, if it is estimable, rho.
    covariance: np.ndarray


def analytic(fit: Prediction, method: str) -> Errors:
    """The second-order estimator g1 + g2 + 2 g3 - g4, less the effect of the parameters' bias under ML and moments.

    Prasad and Rao (1990), Datta and Lahiri (2000) and Datta, Rao and Smith (2005) for independent effects;
    Singh, Shukla and Kundu (2005) for SAR, whose formula serves ICAR and BYM2 with g4 = 0.
    """
    problem, covariance, at = fit.problem, fit.covariance, fit.variances
    independent = problem.effects.kind == "iid" or at.sigma2 == 0
    spread = problem.design @ fit.root
    parts, solved = covariance.sensitivity(spread), covariance.solve(spread)
    absorbed = solved.T @ parts.pushed
    information = parts.traces / 2
    if not independent:
        # The restricted information, as in sae, whichever the method.
        crossed = np.einsum("aij,bij->ab", parts.pushed, np.array([covariance.solve(part) for part in parts.pushed]))
        information = information - crossed + np.einsum("aij,bji->ab", absorbed, absorbed) / 2
    unit = np.sqrt(np.maximum(np.diag(information), 1e-300))
    inverse = np.linalg.pinv(information / np.outer(unit, unit), 1e-10, hermitian=True) / np.outer(unit, unit)
    bias = -inverse @ np.trace(absorbed, axis1=1, axis2=2) / 2 * (method == "ML")
    if method == "FH":
        count, total = problem.sampled.sum(), covariance.solve(np.ones((len(spread), 1))).sum()
        inverse, bias = np.array([[2 * count / total**2]]), 2 * (count * parts.traces[0] - total**2) / total**3

    g2 = (fit.leverage**2).sum(axis=1)
    known = parts.variance + g2
    mse = known + np.einsum("iab,ab->i", 2 * parts.spread - parts.curvature / 2, inverse) - parts.slope @ bias
    # Near sigma2 = 0, rho is barely identified, and the terms for its error grow without bound in either direction.
    unstable = bool(((mse < known / 2) | (mse > 4 * known) & (problem.effects.kind == "sar" and not independent)).any())
    if not independent:
        mse, unstable = _spatial_mse(fit, mse, known, parts.spread, information, unstable)
    elif unstable:
        mse = known + 2 * parts.spread[:, 0, 0] * inverse[0, 0]
    jacobian = np.eye(1) if independent else problem.effects.jacobian(at.sigma2, at.rho)
    shrinkage = parts.variance * problem.weights
    return Errors(_floored(fit, mse, independent), known, shrinkage, unstable, jacobian @ inverse @ jacobian.T)


def _spatial_mse(
    fit: Prediction, mse: np.ndarray, known: np.ndarray, spread: np.ndarray, information: np.ndarray, unstable: bool
) -> tuple[np.ndarray, bool]:
    """`mse`, or where it has broken down the MSE with rho taken as known; and whether it has."""
    problem, rho = fit.problem, fit.variances.rho
    sampling = 1 / np.where(problem.sampled, problem.weights, problem.weights[problem.sampled].min())
    # With independent effects 2 g3 cannot pass four sampling variances. A spatial term that does has exploded.
    most = 4 * np.maximum(sampling, known)
    # BYM2's parameters are the variances of its two parts, and sigma2 moves both.
    along = np.array([rho, 1 - rho]) if problem.effects.kind == "bym2" else np.eye(len(information))[0]
    precision = float(along @ information @ along)
    extra = np.clip(2 * (spread @ along @ along) / precision, 0, most) if precision > 0 else most
    sound = (mse >= known / 2) & (mse <= known + most) & (mse <= np.maximum(2 * (known + extra), known + sampling))
    return (known + extra, True) if unstable or not sound.all() else (mse, False)


def _floored(fit: Prediction, mse: np.ndarray, independent: bool) -> np.ndarray:
    """With a small sigma2 the formulas would make an area with no sample more certain than one with a sample."""
    sampled, g2 = fit.problem.sampled, (fit.leverage**2).sum(axis=1)
    floor = np.quantile((mse - g2)[sampled], 1.0 if independent else 0.5)
    return np.where(sampled, mse, np.maximum(mse, g2 + floor))


def _replicate(
    problem: Problem, at: Variances, method: str, fixed: np.ndarray, task: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """One survey drawn from the fit: its refit's g1 + g2, the squared cost of having to refit, and a control."""
    truth = Prediction(problem, at)
    noise = np.add(*truth.noise(rng, 1))
    y = (problem.design @ truth.coefficients)[:, None] + noise
    drawn = replace(problem, y=y[:, 0])
    found = estimate(drawn, method, fixed)
    if found.remaining > 1e-4:
        raise ArithmeticError("the refit did not converge")
    refit = Prediction(drawn, found)
    known = refit.covariance.variance() + (refit.leverage**2).sum(axis=1)
    control = float(np.sum(truth.covariance.solve(noise) * truth.covariance.smooth(noise)))
    return known, (refit.eblup - truth.predict(y)[1][:, 0]) ** 2, control


def bootstrap(
    fit: Prediction,
    known: np.ndarray,
    method: str,
    fixed: np.ndarray,
    *,
    replicates: int,
    seed: int,
    workers: int | str | None,
    progress: bool,
) -> np.ndarray:
    """The bias-corrected parametric bootstrap of Butar and Lahiri (2003), kept positive as in Hall and Maiti (2006)."""
    work = partial(_replicate, fit.problem, fit.variances, method, fixed)
    count = whole_number(replicates, "replicates", 10)
    run = run_replicates(work, count, seed=seed, workers=workers, progress=progress and "Bootstrap")
    if run.failures:
        message = f"{len(run.failures)} of {count} bootstrap refits failed ({next(iter(run.failures.values()))})."
        if len(run.failures) > count / 10:
            raise InputError(f"{message} Simplify the model, or use sample().")
        warn(f"{message} The MSE rests on the others.")
    knowns, costs, controls = map(np.array, zip(*filter(None, run.results), strict=True))
    # The control drives the refitted variance and has the known mean tr(G V^-1), so regressing on it removes most
    # of the Monte Carlo error.
    centred, excess = controls - controls.mean(), controls.mean() - fit.covariance.variance() @ fit.problem.weights
    again, cost = knowns.mean(axis=0) - excess * (centred @ knowns) / (centred @ centred or 1.0), costs.mean(axis=0)
    corrected = np.where(again <= known, 2 * known - again, known * np.exp(known / np.maximum(again, known) - 1))
    return _floored(fit, corrected + cost, fit.problem.effects.kind == "iid" or fit.variances.sigma2 == 0)
