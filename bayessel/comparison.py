"""Fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.errors import InputError
from bayessel.inference.result import Fit


def compare(
    fits: Mapping[str, Any] | None = None, /, *, by: Any = None, prob: float = 0.95, **named: Any
) -> pd.DataFrame:
    """The main estimates of fits, named by keyword or in a mapping: `compare(map=mode, nuts=posterior)`.

    There is a row a fit, or a row for each fit and quantity. `by` compares prevalence in groups. `aic` is given for
    modes and `elpd_loo` for two or more posteriors, but only among fits of one kind of model to equally many rows.
    """
    if fits is not None and not isinstance(fits, Mapping):
        raise InputError("compare needs a name for each fit, as in compare(map=mode, nuts=posterior).")
    fits = {**(fits or {}), **named}
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"compare: {name} is a {type(fit).__name__}, not a fit. Call fit_map() or sample() first.")
        if by is not None and not hasattr(fit, "prevalence"):
            raise InputError(f"compare: by= needs selection or imputation fits, and {name} is not one. Leave it out.")
    if not fits:
        raise InputError("compare needs fits, as in compare(map=mode, nuts=posterior).")
    kinds = {name: (type(fit.model), fit._rows()["used"]) for name, fit in fits.items()}
    commonest = max(kinds.values(), key=list(kinds.values()).count)
    alike = [name for name in fits if kinds[name] == commonest]
    posteriors = [name for name in alike if fits[name].method == "nuts"]
    tables = {}
    for name, fit in fits.items():
        table = (fit._headline(prob) if by is None else fit.prevalence(by, prob=prob))[
            ["estimate", "sd", "lower", "upper"]
        ]
        table = table.assign(width=table["upper"] - table["lower"], converged=fit.converged, seconds=fit.seconds)
        table["aic"] = fit.aic if name in alike and fit.method == "map" else np.nan
        table["elpd_loo"] = float(fit.loo().elpd) if name in posteriors and len(posteriors) > 1 else np.nan
        tables[name] = table
    together = pd.concat(tables, names=["fit"])
    together = together.drop(columns=[name for name in ("aic", "elpd_loo") if together[name].isna().all()])
    one_quantity = len(together) == len(fits) and together.index.droplevel(0).nunique() == 1 and by is None
    return together.droplevel(1) if one_quantity else together
