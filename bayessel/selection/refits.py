"""Fitting variants of a selection model."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from bayessel.engines.replicates import Replicates, run_replicates
from bayessel.errors import InputError
from bayessel.selection.base import SurveyFit, SurveyModel

#: The draws of a Laplace refit. A curve or a table needs fewer than an estimate does.
LAPLACE_DRAWS = 1000


def refit(
    fit: SurveyFit,
    models: Sequence[SurveyModel],
    method: str,
    keep: Callable[[SurveyFit], object],
    progress: str | bool,
) -> Replicates:
    """`keep` of each model's fit. NUTS runs are as long as this fit's, and take the cores one after another."""
    seed, options = fit.seed, {}
    if fit.method == "nuts":
        sizes, settings = fit.idata["posterior"].sizes, fit.idata["sample_stats"].attrs
        options = {"draws": sizes["draw"], "chains": sizes["chain"], "tune": int(settings["tune"])}
        options |= {name: settings[name] for name in ("target_accept",) if name in settings}

    def work(model: SurveyModel, rng: np.random.Generator) -> object:
        if method == "nuts":
            return keep(model.sample(seed=int(rng.integers(2**31)), progress=False, **options))
        # One seed for every model, so that differences between rows are not noise.
        return keep(model.fit_map(seed) if method == "map" else model.laplace_refit(seed, LAPLACE_DRAWS))

    return run_replicates(work, models, seed=seed, workers=1 if method == "nuts" else None, progress=progress)


def with_copula(model: SurveyModel, copula: str, tau: float | None = None) -> SurveyModel:
    """The model with another copula, or a fixed tau.

    The user's priors on the dependence's coefficients suit their own copula only. Kendall's tau means the same in
    every copula, so a prior on "tau" is kept unless tau is fixed or the copula cannot take that prior.
    """
    given = model.arguments["priors"] or {}
    priors = {name: prior for name, prior in given.items() if name != "tau" and not name.startswith("dependence:")}
    if tau is not None:
        return model.replace(copula=copula, priors=priors, tau=tau, dependence="~ 1")
    if "tau" in given:
        with suppress(InputError):
            return model.replace(copula=copula, priors=priors | {"tau": given["tau"]})
    return model.replace(copula=copula, priors=priors)


def trouble(fit: SurveyFit) -> str:
    """The checks that a fit failed, in a few words."""
    failed = ", ".join(check.name for check in fit.checks if not check.ok)
    return failed if fit.converged else f"not converged: {failed}"
