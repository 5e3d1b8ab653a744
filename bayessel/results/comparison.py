"""Fits side by side."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayessel.engines.base import Sampled
from bayessel.errors import InputError, listing, warn
from bayessel.results.fit import Fit
from bayessel.results.questions import By


@runtime_checkable
class _HasPrevalence(Protocol):
    def prevalence(self, by: By, *, prob: float) -> pd.DataFrame: ...


def _estimates(name: str, fit: Fit[Any], by: By, prob: float) -> pd.DataFrame:
    if by is None:
        return fit.headline(prob)
    if not isinstance(fit, _HasPrevalence):
        raise InputError(f"compare: by= needs selection or imputation fits, and {name} is not one. Leave it out.")
    return fit.prevalence(by, prob=prob)


def _has_loo(fit: Fit[Any]) -> bool:
    """A fit without its records, or without the graph that it was sampled from, has no pointwise likelihood."""
    result = fit.result
    lost = isinstance(result, Sampled) and result.extended and not (result.graph and result.graph.observed_RVs)
    return fit.model.has_records and not lost


def _comparable(fits: Mapping[str, Fit[Any]], criterion: str) -> list[str]:
    """The largest set of fits whose likelihoods are of the same observations. It warns where that is a surprise."""
    scored = {name: fit.scored_on for name, fit in fits.items()}
    commonest = max(scored.values(), key=list(scored.values()).count, default=None)
    alike = [name for name in fits if scored[name] == commonest]
    if others := [name for name in fits if name not in alike and type(fits[name]) is type(fits[alike[0]])]:
        warn(
            f"compare: {criterion} cannot be compared between {listing(alike)} and {listing(others)}, because they "
            "differ in their data, their transform, their weights or their use of df=. It is left out for "
            f"{listing(others) if len(alike) > 1 else 'them'}."
        )
    return [] if others and len(alike) == 1 else alike


def compare(
    fits: Mapping[str, Fit[Any]] | None = None, /, *, by: By = None, prob: float = 0.95, **named: Fit[Any]
) -> pd.DataFrame:
    """The main estimates of several fits, side by side.

    Parameters
    ----------
    fits : mapping, optional
        Fits by name.
    by : str or list of str, optional
        Compare prevalence in the groups of these columns.
    prob : float
        The probability that each interval holds.
    **named
        Fits by keyword, as in `compare(map=mode, nuts=posterior)`.

    Returns
    -------
    DataFrame
        A row a fit, or a row for each fit and quantity. `aic` is given for modes and `elpd_loo` for two or more
        posteriors, but only among fits of one kind of model to the same observations, on the same scale.
    """
    if fits is not None and not isinstance(fits, Mapping):
        raise InputError("compare needs a name for each fit, as in compare(map=mode, nuts=posterior).")
    fits = {**(fits or {}), **named}
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"compare: {name} is a {type(fit).__name__}, not a fit. Call fit_map() or sample() first.")
    if not fits:
        raise InputError("compare needs fits, as in compare(map=mode, nuts=posterior).")
    modes = _comparable({name: fit for name, fit in fits.items() if fit.method == "map"}, "aic")
    posteriors = _comparable(
        {name: fit for name, fit in fits.items() if fit.method != "map" and _has_loo(fit)}, "elpd_loo"
    )
    tables = {}
    for name, fit in fits.items():
        table = _estimates(name, fit, by, prob)[["estimate", "sd", "lower", "upper"]]
        table = table.assign(width=table["upper"] - table["lower"], converged=fit.converged, seconds=fit.seconds)
        table["aic"] = fit.aic if name in modes else np.nan
        table["elpd_loo"] = float(fit.loo().elpd) if name in posteriors and len(posteriors) > 1 else np.nan
        tables[name] = table
    together = pd.concat(tables, names=["fit"])
    together = together.drop(columns=[name for name in ("aic", "elpd_loo") if together[name].isna().all()])
    one_quantity = len(together) == len(fits) and together.index.droplevel(0).nunique() == 1 and by is None
    return together.droplevel(1) if one_quantity else together
