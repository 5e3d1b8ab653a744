"""The tables that a survey's own report prints."""

from collections.abc import Sequence

import pandas as pd

from bayessel.data import columns
from bayessel.data.direct import direct_estimates

STATUSES = ("tested", "refused", "absent", "other")


def coverage_table(survey: pd.DataFrame, by: str | Sequence[str] = ("residence", "region")) -> pd.DataFrame:
    """The coverage of testing as DHS prints it: unweighted percentages of those eligible.

    Parameters
    ----------
    survey : DataFrame
        From `read_dhs` or `read_phia`.
    by : str or list of str
        The columns whose levels each get a row.

    Returns
    -------
    DataFrame
        Indexed by `sex` and `group`, with a group "total". The columns run from `tested_interviewed` and
        `tested_not_interviewed` to `other_not_interviewed`, and `n`.
    """
    sex, status, interviewed = (columns.complete(survey, n, "coverage") for n in ("sex", "status", "interviewed"))
    kind = status.astype(str) + interviewed.astype(bool).map({True: "_interviewed", False: "_not_interviewed"})
    order = [f"{name}_{how}" for name in STATUSES for how in ("interviewed", "not_interviewed")]
    groups = [columns.column(survey, name, "by") for name in ([by] if isinstance(by, str) else by)]
    parts = [pd.crosstab([sex, group], kind) for group in [*groups, pd.Series("total", survey.index)]]
    counts = pd.concat(parts).reindex(columns=order).fillna(0).rename_axis(index=["sex", "group"], columns=None)
    counts = counts.iloc[counts.index.get_level_values("sex").argsort(kind="stable")]
    total = counts.sum(axis=1)
    return (100 * counts.div(total, axis=0)).assign(n=total.astype(int))


def official_table(
    survey: pd.DataFrame, by: str | Sequence[str] | None = None, *, ages: Sequence[int] | None = None
) -> pd.DataFrame:
    """Prevalence among those interviewed and tested, by the published weights, with design-based errors.

    Parameters
    ----------
    survey : DataFrame
        From `read_dhs` or `read_phia`.
    by : str or list of str, optional
        The columns that define groups. People without a group, as in an unlocated cluster, are in no row.
    ages : pair of int, optional
        The youngest and oldest ages to count. Everyone else still counts in the design.

    Returns
    -------
    DataFrame
        As from `direct_estimates`.
    """
    names = [by] if isinstance(by, str) else list(by or ())
    groups = {name: columns.column(survey, name, "by") for name in names}
    counted = survey[names].notna().all(axis=1)
    if ages is not None:
        counted &= survey["age"].between(*ages)
    # Those outside every group lend their clusters to the design, under any group's name and with no result.
    filled = {name: values.fillna(values.dropna().iloc[0]) for name, values in groups.items()}
    outcome = survey.attrs.get("survey", {}).get("outcome", "hiv")
    data = survey.assign(**{outcome: survey[outcome].where(counted)}, **filled)
    unit = "varunit" if "varunit" in survey else "cluster"
    return direct_estimates(data, outcome, by=by, weights="test_weight", cluster=unit, strata="stratum")
