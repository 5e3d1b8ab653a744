"""Fitting variants of a selection model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from bayessel.engines.replicates import Replicates, run_replicates
from bayessel.errors import InputError
from bayessel.model.dependence import ODDS_RATIO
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
    """`keep` of each model's fit, asked as this one is. NUTS runs are as long as this fit's, and run one at a time."""
    seed, asked, options = fit.seed, fit.asked, {}
    if method == "map" and any(model.specification.linked for model in models):
        raise InputError('A model with linked= has no mode to refit. Use method="laplace" or "nuts".')
    if fit.method == "nuts":
        sizes, settings = fit.idata["posterior"].sizes, fit.idata["sample_stats"].attrs
        options = {"draws": sizes["draw"], "chains": sizes["chain"], "tune": int(settings["tune"])}
        options |= {name: settings[name] for name in ("target_accept",) if name in settings}

    def work(model: SurveyModel, rng: np.random.Generator) -> object:
        if method == "nuts":
            found = model.sample(seed=int(rng.integers(2**31)), progress=False, **options)
        else:
            # One seed for every model, so that differences between rows are not noise.
            found = model.fit_map(seed) if method == "map" else model.fit_laplace(seed, draws=LAPLACE_DRAWS)
        return keep(found.asking(asked))

    return run_replicates(work, models, seed=seed, workers=1 if method == "nuts" else None, progress=progress)


def with_copula(model: SurveyModel, copula: str, tau: float | None = None) -> SurveyModel:
    """The model with another copula, or a fixed tau.

    The user's priors on the dependence's coefficients suit their own copula only. Kendall's tau and the odds ratio
    mean the same in every copula, so a prior on one of those is kept unless tau is fixed or the copula cannot take it.
    """
    chosen = model.specification.priors.choices()
    stated = stated_dependence(model)
    priors = {name: p.as_data() for name, p in chosen.items() if name != stated and not name.startswith("dependence:")}
    if tau is not None:
        return model.replace(copula=copula, priors=priors, tau=tau, dependence="~ 1")
    if stated is not None:
        with suppress(InputError):
            return model.replace(copula=copula, priors=priors | {stated: model.priors[stated]})
    return model.replace(copula=copula, priors=priors)


def stated_dependence(model: SurveyModel) -> str | None:
    """Which of "tau" and "odds_ratio" the user gave a prior on, if either."""
    given = model.arguments["priors"]
    return next((name for name in ("tau", ODDS_RATIO) if isinstance(given, Mapping) and name in given), None)


def trouble(fit: SurveyFit) -> str:
    """The checks that a fit failed, in a few words."""
    failed = ", ".join(check.name for check in fit.checks if not check.ok)
    return failed if fit.converged else f"not converged: {failed}"
