"""Fitting variants of a selection model."""

from collections.abc import Callable, Sequence
from typing import Any

from bayessel.engines.replicates import Replicates, run_replicates


def refit(fit: Any, models: Sequence[Any], method: str, keep: Callable[[Any], Any], progress: str | bool) -> Replicates:
    """`keep` of each model's fit. NUTS runs are as long as this fit's, and take the cores one after another."""
    seed, options = fit.seed, {}
    if fit.method == "nuts":
        sizes, settings = fit.idata["posterior"].sizes, fit.idata["sample_stats"].attrs
        options = {"draws": sizes["draw"], "chains": sizes["chain"], "tune": int(settings["tune"])}
        options["target_accept"] = settings.get("target_accept")

    def work(model: Any, rng: Any) -> Any:
        return keep(
            model.fit_map(seed)
            if method == "map"
            else model.sample(seed=int(rng.integers(2**31)), progress=False, **options)
        )

    return run_replicates(work, models, seed=seed, workers=None if method == "map" else 1, progress=progress)


def with_copula(model: Any, copula: str, tau: float | None = None) -> Any:
    """The model with another copula, or a fixed tau. The user's priors on the dependence suit their own copula only."""
    priors = {
        name: prior for name, prior in (model._arguments["priors"] or {}).items() if not name.startswith("dependence:")
    }
    return model.replace(copula=copula, priors=priors, **({} if tau is None else {"tau": tau, "dependence": "~ 1"}))


def trouble(fit: Any) -> str:
    """The checks that a fit failed, in a few words."""
    failed = ", ".join(check.name for check in fit._checks if not check.ok)
    return failed if fit.converged else f"not converged: {failed}"
