"""Fits side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.engines.base import Sampled
from bayessel.errors import ConvergenceWarning, InputError, choose, listing, warn
from bayessel.results.fit import Fit
from bayessel.results.gaps import INTERVAL, HasGroups, side_by_side, term_of
from bayessel.results.questions import By
from bayessel.threads import quietly


def named_fits(fits: object, named: Mapping[str, Fit[Any]], caller: str) -> dict[str, Fit[Any]]:
    """The fits that were given as a mapping, by keyword or both, checked."""
    example = f"as in {caller}(map=mode, nuts=posterior)"
    if fits is not None and not isinstance(fits, Mapping):
        raise InputError(f"{caller} needs a name for each fit, {example}.")
    if twice := [name for name in named if name in (fits or {})]:
        warn(f"{caller}: {listing(twice)} is both in the mapping and a keyword, so only the keyword's fit is used.")
    found = {**(fits or {}), **named}
    for name, fit in found.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{caller}: {name} is a {type(fit).__name__}, not a fit. Call fit_map() or sample() first."
            )
    if not found:
        raise InputError(f"{caller} needs fits, {example}.")
    return found


def _estimates(name: str, fit: Fit[Any], by: By, prob: float) -> pd.DataFrame:
    if by is None:
        return fit.headline(prob)
    if not isinstance(fit, HasGroups):
        raise InputError(f"compare: by= needs selection or imputation fits, and {name} is not one. Leave it out.")
    return fit.answers(by, prob=prob)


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


def _models(fits: Mapping[str, Fit[Any]]) -> pd.DataFrame:
    rows: dict[str, dict[str, object]] = {name: {"method": fit.method} for name, fit in fits.items()}
    for name in _comparable({name: fit for name, fit in fits.items() if fit.method == "map"}, "aic"):
        rows[name] |= {key: getattr(fits[name], key) for key in ("loglik", "edf", "aic", "bic")}
    posteriors = {name: fit for name, fit in fits.items() if fit.method != "map"}
    loos = {}
    for name in _comparable(posteriors, "elpd_loo"):
        if _has_loo(fits[name]):
            with quietly(UserWarning):
                loo = loos[name] = fits[name].loo_scores
            rows[name] |= {"elpd_loo": loo.elpd, "se_loo": loo.se, "p_loo": loo.p}
            rows[name]["bad_k"] = int((loo.pareto_k > 0.7).sum())
        if fits[name].method == "laplace":
            rows[name]["log_evidence"] = fits[name].log_evidence
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="fit"))
    for key, best in {"aic": "min", "bic": "min", "elpd_loo": "max", "log_evidence": "max"}.items():
        if key in table:
            table[f"delta_{key}"] = table[key] - table[key].agg(best)
    if loos:
        # The pointwise values are paired by their labels, so this is far smaller than either fit's own error.
        leader = loos[table["elpd_loo"].idxmax()].elpd_i
        gaps = {name: loo.elpd_i - leader for name, loo in loos.items()}
        table["se_delta_loo"] = pd.Series({name: float(gap.std()) * gap.size**0.5 for name, gap in gaps.items()})
    return table.assign(converged=[fit.converged for fit in fits.values()])


def _with_gaps(fits: Mapping[str, Fit[Any]], tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        warn(
            f"compare: {listing(failed)} did not converge, so a gap may only show that. See diagnostics().",
            ConvergenceWarning,
        )
    return side_by_side({name: table[INTERVAL] for name, table in tables.items()})


def _parameters(fits: Mapping[str, Fit[Any]], prob: float) -> pd.DataFrame:
    table = _with_gaps(fits, {name: fit.summary(prob) for name, fit in fits.items()})
    effects = [term_of(label) is not None for label in table.index]
    return table.iloc[np.argsort(effects, kind="stable")].rename_axis("parameter")


def compare(
    fits: Mapping[str, Fit[Any]] | None = None,
    /,
    *,
    by: By = None,
    prob: float = 0.95,
    table: str = "estimates",
    **named: Fit[Any],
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
    table : {"estimates", "models", "parameters", "gaps"}
        "models" gives a row a fit, with its log-likelihood, AIC and BIC, or its LOO and evidence. A `delta_` column
        is the gap to the best fit. LOO has its standard error, and the count of Pareto k above 0.7 as `bad_k`.
        "parameters" gives a row for each row of any fit's `summary()`, with the coefficients of smooth and random
        terms last. "gaps" gives the main estimates, or those of `by`, in the same layout.
    **named
        Fits by keyword, as in `compare(map=mode, nuts=posterior)`.

    Returns
    -------
    DataFrame
        A row a fit, or a row for each fit and quantity. `aic` is given for modes and `elpd_loo` for two or more
        posteriors, but only among fits of one kind of model to the same observations, on the same scale.

        With "parameters" or "gaps", each of `estimate`, `gap`, `sd`, `lower`, `upper` and `width` has a column for
        each fit, which is NaN where that fit lacks the row. `gap` is the estimate less the last fit's, over the last
        fit's sd.

    Examples
    --------
    >>> bs.compare(mode=a, laplace=b, nuts=c, table="parameters")[["estimate", "gap"]]
    >>> bs.compare(mode=a, nuts=c, table="gaps", by="province")["gap"]
    """
    fits = named_fits(fits, named, "compare")
    table = choose(table, ("estimates", "models", "parameters", "gaps"), "table")
    if table == "gaps":
        return _with_gaps(fits, {name: _estimates(name, fit, by, prob) for name, fit in fits.items()})
    if table == "parameters":
        if by is not None:
            raise InputError('compare: table="parameters" takes no by=. For the gaps in groups, use table="gaps".')
        return _parameters(fits, prob)
    if table == "models":
        if by is not None:
            raise InputError('compare: table="models" has a row a fit, so it takes no by=. Remove one of the two.')
        return _models(fits)
    modes = _comparable({name: fit for name, fit in fits.items() if fit.method == "map"}, "aic")
    posteriors = _comparable(
        {name: fit for name, fit in fits.items() if fit.method != "map" and _has_loo(fit)}, "elpd_loo"
    )
    tables = {}
    for name, fit in fits.items():
        own = _estimates(name, fit, by, prob)[["estimate", "sd", "lower", "upper"]]
        own = own.assign(width=own["upper"] - own["lower"], converged=fit.converged, seconds=fit.seconds)
        own["aic"] = fit.aic if name in modes else np.nan
        own["elpd_loo"] = fit.loo_scores.elpd if name in posteriors and len(posteriors) > 1 else np.nan
        tables[name] = own
    together = pd.concat(tables, names=["fit"])
    together = together.drop(columns=[name for name in ("aic", "elpd_loo") if together[name].isna().all()])
    one_quantity = len(together) == len(fits) and together.index.droplevel(0).nunique() == 1 and by is None
    return together.droplevel(1) if one_quantity else together
