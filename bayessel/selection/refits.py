"""Fitting variants of a selection model."""

from collections.abc import Callable, Sequence

import numpy as np

from bayessel.engines.replicates import Replicates, run_replicates
from bayessel.selection.base import SurveyFit, SurveyModel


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
        return keep(
            model.fit_map(seed)
            if method == "map"
            else model.sample(seed=int(rng.integers(2**31)), progress=False, **options)
        )

    return run_replicates(work, models, seed=seed, workers=None if method == "map" else 1, progress=progress)


def with_copula(model: SurveyModel, copula: str, tau: float | None = None) -> SurveyModel:
    """The model with another copula, or a fixed tau. The user's priors on the dependence suit their own copula only."""
    priors = {
        name: prior for name, prior in (model.arguments["priors"] or {}).items() if not name.startswith("dependence:")
    }
    return model.replace(copula=copula, priors=priors, **({} if tau is None else {"tau": tau, "dependence": "~ 1"}))


def trouble(fit: SurveyFit) -> str:
    """The checks that a fit failed, in a few words."""
    failed = ", ".join(check.name for check in fit.checks if not check.ok)
    return failed if fit.converged else f"not converged: {failed}"
