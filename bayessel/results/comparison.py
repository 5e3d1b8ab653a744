"""Fits side by side."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayessel.errors import InputError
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
        posteriors, but only among fits of one kind of model to equally many rows.
    """
    if fits is not None and not isinstance(fits, Mapping):
        raise InputError("compare needs a name for each fit, as in compare(map=mode, nuts=posterior).")
    fits = {**(fits or {}), **named}
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"compare: {name} is a {type(fit).__name__}, not a fit. Call fit_map() or sample() first.")
    if not fits:
        raise InputError("compare needs fits, as in compare(map=mode, nuts=posterior).")
    kinds = {name: (type(fit.model), fit.rows["used"]) for name, fit in fits.items()}
    commonest = max(kinds.values(), key=list(kinds.values()).count)
    alike = [name for name in fits if kinds[name] == commonest]
    posteriors = [name for name in alike if fits[name].method != "map"]
    tables = {}
    for name, fit in fits.items():
        table = _estimates(name, fit, by, prob)[["estimate", "sd", "lower", "upper"]]
        table = table.assign(width=table["upper"] - table["lower"], converged=fit.converged, seconds=fit.seconds)
        table["aic"] = fit.aic if name in alike and fit.method == "map" else np.nan
        table["elpd_loo"] = float(fit.loo().elpd) if name in posteriors and len(posteriors) > 1 else np.nan
        tables[name] = table
    together = pd.concat(tables, names=["fit"])
    together = together.drop(columns=[name for name in ("aic", "elpd_loo") if together[name].isna().all()])
    one_quantity = len(together) == len(fits) and together.index.droplevel(0).nunique() == 1 and by is None
    return together.droplevel(1) if one_quantity else together
