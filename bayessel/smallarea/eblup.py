"""The result of `fit_map()`: the empirical best linear unbiased predictions (EBLUPs) and their errors."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayessel.data import columns
from bayessel.engines.base import MODE_DRAWS, Mode
from bayessel.engines.checks import Check
from bayessel.engines.smoothing import given_smoothing
from bayessel.errors import InputError, choose
from bayessel.smallarea import mse
from bayessel.smallarea.effects import Effects
from bayessel.smallarea.mode import METHODS, Prediction, Variances, estimate, rho_limits
from bayessel.smallarea.specification import AreaData
from bayessel.threads import one_blas_thread

if TYPE_CHECKING:
    import xarray as xr

#: With very many areas, fewer draws stand in for a posterior at the mode, so that they fit in memory.
_MAX_DRAWN = 20_000_000


@dataclass(frozen=True, eq=False)
class AreaMode(Mode):
    """`estimate` holds the formula's coefficients. Everything is on the model's scale."""

    #: How the variance parameters were found: "REML", "ML" or "FH".
    estimator: str
    #: Each smooth's standard deviation if the user fixed it, and otherwise NaN.
    fixed: np.ndarray
    sigma2: float
    rho: float
    #: The standard deviation of each smooth's penalised coefficients.
    wiggle: np.ndarray
    eblup: np.ndarray
    #: These four are as in `mse.Errors`.
    mse: np.ndarray
    known: np.ndarray
    shrinkage: np.ndarray
    unstable: bool
    #: The asymptotic covariance of sigma2 and, if it is estimable, rho.
    variance_covariance: np.ndarray

    @property
    def variances(self) -> Variances:
        return Variances(self.sigma2, self.rho, self.wiggle)

    def variance_parameters(self, effects: Effects) -> dict[str, tuple[float, float, float, float]]:
        """The estimate, standard error and range of sigma2 and rho. At sigma2 = 0, rho has no error."""
        sd = np.sqrt(np.append(np.diag(self.variance_covariance), np.nan))
        found = {"sigma2": (self.sigma2, sd[0], 0.0, np.inf)}
        return found if effects.rho_range is None else found | {"rho": (self.rho, sd[1], *rho_limits(effects))}


def find_mode(specification: AreaData, method: str, smoothing: Mapping[str, float] | None) -> AreaMode:
    problem, method = specification.problem, choose(method, METHODS, "method")
    if method == "FH" and (problem.effects.kind != "iid" or problem.smooths):
        raise InputError("method='FH' is defined for independent effects without smooths. Use 'REML' or 'ML'.")
    given = given_smoothing(smoothing, specification.smooth_names, zero=False)
    fixed = (given * np.array([term.strength for term in specification.predictor.smooths])) ** -0.5
    # SAR effects take thousands of small dense products, for which more threads only get in each other's way.
    with one_blas_thread() if problem.effects.kind == "sar" else nullcontext():
        at = estimate(problem, method, fixed)
        fit = Prediction(problem, at)
        errors = mse.analytic(fit, method)
    advice = "The search for the variance parameters stopped short. Simplify the model, or use sample()."
    return AreaMode(
        estimate=fit.coefficients,
        covariance=fit.root @ fit.root.T,
        loglik=fit.loglik,
        edf=float(fit.edf.sum()) + (1 if problem.effects.rho_range is None else 2),
        n=int(problem.sampled.sum()),
        checks=(Check("gain from another step", at.remaining, at.remaining < 1e-5, advice),),
        estimator=method,
        fixed=fixed,
        sigma2=at.sigma2,
        rho=at.rho,
        wiggle=at.wiggle,
        eblup=fit.eblup + specification.offset,
        mse=errors.mse,
        known=errors.known,
        shrinkage=errors.shrinkage,
        unstable=errors.unstable,
        variance_covariance=errors.covariance,
    )


def joint_draws(specification: AreaData, mode: AreaMode, fit: Prediction, seed: int) -> "xr.Dataset":
    """Joint draws of the prediction errors, each area's widened or narrowed to its MSE, under the graph's names."""
    import xarray as xr

    rng, free = np.random.default_rng(seed), fit.problem.penalty < 0
    count = int(np.clip(_MAX_DRAWN // len(fit.eblup), 400, MODE_DRAWS))
    scores = rng.standard_normal((len(free), count))
    effects, noise = fit.noise(rng, count)
    errors = fit.leverage @ scores + effects - fit.covariance.smooth(effects + noise)
    errors *= np.sqrt(np.minimum(mode.mse / np.maximum(mode.known, 1e-300), 1))[:, None]
    errors += np.sqrt(np.maximum(mode.mse - mode.known, 0))[:, None] * rng.standard_normal(errors.shape)
    theta, coefficients = mode.eblup + errors.T, fit.coefficients + (fit.root @ scores).T
    draws = {"theta": (theta, ["area"]), "prevalence": (specification.scale.back(theta), ["area"])}
    for name, (value, sd, low, high) in mode.variance_parameters(fit.problem.effects).items():
        draws[name] = (np.clip(value + np.nan_to_num(sd) * rng.standard_normal(count), low, high), [])
    draws["sigma"] = (np.sqrt(draws["sigma2"][0]), [])
    draws["beta"] = (coefficients[:, free], ["coefficient"])
    coords = {"area": columns.labels(specification.labels), "coefficient": specification.coefficient_names}
    if not free.all():
        coords |= {"basis": specification.basis_names, "smooth": specification.smooth_names}
        draws["wiggle"] = (coefficients[:, ~free], ["basis"])
        draws["smooth_sd"] = (np.tile(mode.wiggle, (count, 1)), ["smooth"])
    return xr.Dataset({name: (("chain", "draw", *dims), v[None]) for name, (v, dims) in draws.items()}, coords)
