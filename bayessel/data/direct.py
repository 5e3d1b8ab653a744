"""Design-based estimates of means and proportions, with linearised or replicate standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, expit, logit, stdtrit

from bayessel.data import columns
from bayessel.data.replicates import Replicates, read_replicates, weights_where
from bayessel.errors import InputError, choose, listing, tail, warn

LONELY_RULES = ("adjust", "average", "certainty", "remove", "fail")
MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage of sampling: units drawn within strata. A later stage's strata are the units of the one before."""

    #: Each row's unit, and each unit's stratum.
    unit: np.ndarray
    stratum: np.ndarray
    #: By stratum: the units drawn, their share of its population, and the chance that earlier stages reached it.
    drawn: np.ndarray
    fraction: np.ndarray
    reached: np.ndarray
    first: bool

    @property
    def lonely(self) -> np.ndarray:
        return (self.drawn == 1) & (self.fraction < 1) & (self.reached > 0)

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """Units' totals, shape (units, estimates), centred and scaled so that their cross-product is the covariance.

        Units are taken as drawn with replacement. One that is alone in its stratum is not centred.
        """
        sums = np.zeros((len(self.drawn), totals.shape[1]))
        np.add.at(sums, self.stratum, totals)
        drawn = self.drawn[self.stratum, None]
        return (totals - (drawn > 1) * sums[self.stratum] / drawn) * np.sqrt(drawn / np.maximum(drawn - 1, 1))


def first_stage(data: pd.DataFrame, cluster: str | None, strata: str | None) -> Stage:
    """The clusters within strata."""
    return _stages(data, _names(cluster), strata, [])[0]


def check_first_stage(stage: Stage, data: pd.DataFrame, strata: str | None) -> None:
    """Whether it can give a model's design-based errors."""
    if stage.lonely.all():
        raise InputError("No stratum has two clusters, so the design gives no error. Check cluster= and strata=.")
    if (rows := stage.lonely[stage.stratum[stage.unit]]).any():
        warn(
            f"Only one cluster was drawn in strata {listing(columns.groups(data[rows], strata)[1])}, so it is compared "
            "with the overall mean, which errs on the wide side. Merge strata to avoid that."
        )


def direct_estimates(
    data: pd.DataFrame | columns.ForeignTable,
    outcome: str,
    by: str | Sequence[str] | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    *,
    fpc: str | Sequence[str] | None = None,
    lonely: str | None = None,
    prob: float = 0.95,
    categorical: bool = False,
    replicates: str | Sequence[str] | None = None,
    replication: str | None = None,
    fay: float | None = None,
    scales: float | Sequence[float] | None = None,
    mse: bool = False,
) -> pd.DataFrame:
    """The weighted mean of an outcome in each group, with the standard error that the survey's design gives it.

    Every group keeps the whole design, as do rows whose outcome is missing, which are counted in `n_missing`.

    Parameters
    ----------
    data : DataFrame
        A row a person. A Polars or Arrow table also serves.
    outcome : str
        The column to average.
    by : str or list of str, optional
        The columns that define the groups. By default there is one row, "all".
    weights : str, optional
        The column of survey weights. Their scale never matters. A row with no outcome may lack one.
    cluster : str or list of str, optional
        The column of clusters, which is read within `strata`. For sampling in several stages, a column a stage.
    strata : str, optional
        The column of strata.
    fpc : str or list of str, optional
        The column with the number of units in each stratum's population, or a column a stage.
    lonely : {"adjust", "average", "certainty", "remove", "fail"}, optional
        The rule for a stratum with one cluster, as in R's survey. The default is "adjust", with a warning.
    prob : float
        The probability that each interval holds.
    categorical : bool
        Whether to estimate the share of each level of the outcome. The level is then the last part of the index.
    replicates : str or list of str, optional
        The columns of replicate weights, or a pattern such as "rep*". They take the place of `cluster` and `strata`.
    replication : {"JK1", "JK2", "JKn", "BRR", "Fay"}, optional
        How the replicates were made, as R's `svrepdesign` names it.
    fay : float, optional
        Fay's coefficient, which R calls `rho`.
    scales : float or list of float, optional
        For "JKn", each replicate's multiplier, in the order of `replicates`. R calls it `rscales`.
    mse : bool
        Whether replicates are compared with the full sample's estimate, and not with their own mean.

    Returns
    -------
    DataFrame
        A row a group, with `estimate`, `sd`, `lower`, `upper`, `n`, `n_missing`, `clusters`, `df`, `deff`, `n_eff` and
        `flag`. A 0/1 outcome gets logit intervals on `df` degrees of freedom. Where its standard error says nothing,
        `flag` gives the reason and the interval is Clopper and Pearson's on `n_eff`. `deff` compares with simple
        random sampling with replacement.

        A 0/1 outcome also gets effective counts for `BinomialModel`: `cases_eff` out of `n_eff`, and `cases_pooled` out
        of `n_pooled`. The second pair uses one loss to clustering for all groups, so prefer it where groups have few
        cases or clusters, and their own variances are erratic. A group with no sample has zero of each.

    Notes
    -----
    Standard errors are Taylor-linearised, as in R's `svyby` or Stata's `svy: mean`. Unlike in R, `fpc` never stands in
    for `weights`. Calibration, sampling without replacement with unequal probabilities, and the design effect against
    sampling without replacement are not offered.

    `df` is clusters less strata. `n_pooled` is Kish's effective size, divided by the groups' median design effect from
    clustering. In a flagged group it replaces `n_eff`.

    A stratum with one cluster is compared with the overall mean under "adjust", which errs on the wide side. It
    contributes the average of the others under "average", and nothing under "certainty" or "remove". Under "adjust", a
    lone cluster at a later stage contributes nothing, as in R's survey 4.5. Version 4.1 differs.

    Each replicate is a whole weight, and not a factor. A column that matches the pattern but is not numbered like the
    rest is left out, with a warning. `df` is then the rank of the group's replicate weights less one. Each of R squared
    deviations is multiplied by (R - 1) / R for "JK1", 1 for "JK2", `scales` for "JKn", 1 / R for "BRR", and 1 / (R (1 -
    fay)^2) for "Fay".

    Examples
    --------
    >>> bs.direct_estimates(survey, "hiv", by="district", weights="weight", cluster="cluster", strata="stratum")
    """
    data = columns.table(data)
    each_side = tail(prob)
    rule = "adjust" if lonely is None else choose(lonely, LONELY_RULES, "rule for lonely=")
    seen = columns.column(data, outcome, "outcome").notna().to_numpy()
    if not seen.any():
        raise InputError(f"outcome: no row has both a value of {outcome!r} and a weight above zero.")
    values, proportion = (np.empty(0), True) if categorical else _outcome(data, outcome)
    weight = weights_where(data, weights, seen)
    if not (seen & (weight > 0)).any():
        raise InputError(f"outcome: no row has both a value of {outcome!r} and a weight above zero.")
    group, index = columns.groups(data, by)
    design: list[Stage] | Replicates
    if replicates is None:
        if mse or any(option is not None for option in (replication, fay, scales)):
            raise InputError("replication, fay, scales and mse describe replicate weights. Name those in replicates=.")
        design = _stages(data, _names(cluster), strata, _names(fpc))
        if lonely is None or rule == "fail":
            _announce_lonely(data, design, strata, rule)
    elif any(option is not None for option in (cluster, strata, fpc, lonely)):
        raise InputError("Replicate weights already hold the design. Leave out cluster, strata, fpc and lonely.")
    elif weights is None:
        raise InputError("replicates= needs weights=, the column of the full sample's weights.")
    else:
        design = read_replicates(data, replicates, replication, fay, scales, mse, weight, seen)
    if not categorical:
        return _means(values, proportion, weight, group, index, design, rule, each_side)
    codes, levels = columns.levels(data[outcome][seen])
    if len(levels) > MOST_LEVELS:
        raise InputError(f"outcome: column {outcome!r} has {len(levels)} levels, over {MOST_LEVELS}. Merge some.")
    tables, values = [], np.full(len(data), np.nan)
    for code in range(len(levels)):
        values[seen] = codes == code
        tables.append(_means(values, True, weight, group, index, design, rule, each_side))
    order = np.arange(len(levels) * len(index)).reshape(len(levels), -1).T.ravel()
    table = pd.concat(tables).iloc[order]
    return table.set_index(levels.take(order // len(index)), append=True)


def _means(
    values: np.ndarray,
    proportion: bool,
    weight: np.ndarray,
    group: np.ndarray,
    index: pd.Index,
    design: list[Stage] | Replicates,
    rule: str,
    each_side: float,
) -> pd.DataFrame:
    used = ~np.isnan(values) & (weight > 0)
    domain, y, w, count = group[used], values[used], weight[used] / weight.max(), len(index)
    n, total = np.bincount(domain, minlength=count), np.bincount(domain, w, count)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = np.bincount(domain, w * y, count) / total
        scores = w * (y - estimate[domain]) / total[domain]
        if isinstance(design, Replicates):
            variance, df = design.variance(used, domain, y, estimate, index)
            clusters = np.full(count, np.nan)
        else:
            parts = [_stage_variance(stage, stage.unit[used], domain, scores, count, rule) for stage in design]
            variance = np.where(n > 0, sum(part[0] for part in parts), np.nan)
            _, clusters, df = parts[0]
        spread = np.bincount(domain, scores * (y - estimate[domain]), count) * n / (n - 1)
        deff = variance / (spread / n)
        flag = _flags(n, clusters, df, estimate, variance, spread, proportion)
        n_pooled = _pooled_sizes(n / deff, total**2 / np.bincount(domain, w**2, count), flag == "")
        n_eff = np.where(flag == "", n / deff, n_pooled)
        lower, upper = _limits(estimate, np.sqrt(variance), df, n_eff, flag == "", proportion, each_side)
    found = {"estimate": estimate, "sd": np.sqrt(variance), "lower": lower, "upper": upper, "n": n}
    found |= {"n_missing": np.bincount(group[np.isnan(values)], minlength=count), "clusters": clusters, "df": df}
    found |= {"deff": deff, "n_eff": n_eff, "flag": flag}
    if proportion:
        share = np.nan_to_num(estimate).clip(0, 1)
        found |= {"cases_eff": share * n_eff, "n_pooled": n_pooled, "cases_pooled": share * n_pooled}
    return pd.DataFrame(found, index)


def _names(given: str | Sequence[str] | None) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _outcome(data: pd.DataFrame, name: str) -> tuple[np.ndarray, bool]:
    """The outcome as floats, and whether it is 0/1."""
    present = pd.Series(columns.column(data, name, "outcome").dropna().unique(), dtype=object)
    if len(present) <= 6 and pd.to_numeric(present, errors="coerce").isna().any():
        try:
            return columns.binary(data, name, "outcome", allow_missing=True), True
        except InputError as error:
            raise InputError(f"{error} For the share of each level, set categorical to true.") from None
    values = columns.numeric(data, name, "outcome", allow_missing=True)
    distinct = np.unique(values[~np.isnan(values)])
    proportion = bool(np.isin(distinct, (0, 1)).all())
    if not proportion and len(distinct) <= 6 and (distinct % 1 == 0).all():
        warn(
            f"outcome: column {name!r} holds {listing(columns.labels(distinct))}, so the estimate is the mean of those "
            "numbers and not a prevalence. If they are codes, map them to 0, 1 and missing."
        )
    return values, proportion


def _stages(data: pd.DataFrame, cluster: list[Any], strata: str | None, fpc: list[Any]) -> list[Stage]:
    if fpc and len(fpc) != max(len(cluster), 1):
        raise InputError(f"fpc needs a column for each stage of cluster: {max(len(cluster), 1)}, not {len(fpc)}.")
    within = columns.groups(data, strata, "strata")[0]
    stages: list[Stage] = []
    reached = np.ones(len(data))
    for name, sizes in zip(cluster or [None], fpc or [None] * max(len(cluster), 1), strict=True):
        own = np.arange(len(data)) if name is None else columns.groups(data, name, "cluster")[0]
        _, first, unit = np.unique(within * np.int64(len(data)) + own, return_index=True, return_inverse=True)
        drawn = np.bincount(within[first])
        fraction = np.zeros(len(drawn)) if sizes is None else _fractions(data, sizes, within, drawn)
        chance = np.zeros(len(drawn))
        chance[within] = reached
        stages.append(Stage(unit, within[first], drawn, fraction, chance, not stages))
        within, reached = unit, reached * fraction[within]
    return stages


def _fractions(data: pd.DataFrame, name: str, within: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    sizes = columns.numeric(data, name, "fpc")
    each = np.zeros(len(drawn))
    each[within] = sizes
    for bad, fault in (
        (sizes != each[within], "varies within a stratum"),
        (sizes < drawn[within], "is below the number of units sampled"),
    ):
        if bad.any():
            raise InputError(
                f"fpc: column {name!r} {fault} ({listing(np.unique(sizes[bad]), 5)}) in "
                f"{columns.rows_where(data, bad)}. It must hold the number of units in the stratum's population."
            )
    return drawn / each


def _announce_lonely(data: pd.DataFrame, stages: list[Stage], strata: str | None, rule: str) -> None:
    if later := sum(int(stage.lonely.sum()) for stage in stages[1:]):
        found = f"Only one cluster was drawn at a later stage within {later} of the units above it"
        if rule == "fail":
            raise InputError(f"{found}. Merge units, or choose another rule for lonely=.")
        warn(
            f"{found}, so the variance within those is left out, which errs on the narrow side (lonely='adjust'). "
            "Use lonely='average' to give them the others' variance, or leave out fpc=."
        )
    rows = stages[0].lonely[stages[0].stratum[stages[0].unit]]
    if not rows.any():
        return
    where = "the sample" if strata is None else f"strata {listing(columns.groups(data[rows], strata)[1])}"
    if rule == "fail":
        raise InputError(f"Only one cluster was drawn in {where}. Merge strata, or choose another rule for lonely=.")
    warn(
        f"Only one cluster was drawn in {where}, so it is compared with the overall mean, which errs on the wide "
        "side (lonely='adjust'). Merge strata, or state a rule with lonely=."
    )


def _stage_variance(
    stage: Stage, unit: np.ndarray, domain: np.ndarray, scores: np.ndarray, count: int, rule: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each domain's variance from this stage, its number of units, and its units less its strata."""
    units, strata = np.int64(len(stage.stratum)), np.int64(len(stage.drawn))
    pairs, pair = np.unique(domain * units + unit, return_inverse=True)
    totals = np.bincount(pair, scores)
    cells, cell = np.unique(pairs // units * strata + stage.stratum[pairs % units], return_inverse=True)
    owner, stratum = np.divmod(cells, strata)
    drawn, lonely = stage.drawn[stratum], stage.lonely[stratum]
    # The scores of a mean sum to zero, so centring on the overall mean is not centring at all. A later stage
    # is centred within the unit above it, as in survey 4.5, so a lonely unit there adds nothing.
    mean = np.where(lonely & (rule == "adjust" and stage.first), 0.0, np.bincount(cell, totals) / drawn)
    # Units with nobody in the domain have a total of zero, and still count.
    squares = np.bincount(cell, (totals - mean[cell]) ** 2) + (drawn - np.bincount(cell)) * mean**2
    factor = stage.reached[stratum] * (1 - stage.fraction[stratum]) * drawn / np.maximum(drawn - 1, 1)
    variance, touched = np.bincount(owner, factor * squares, count), np.bincount(owner, minlength=count)
    if rule == "average":
        variance = variance * touched / np.maximum(np.bincount(owner, ~lonely, count), 1)
    clusters = np.bincount(pairs // units, minlength=count)
    return variance, clusters, clusters - touched


def _flags(
    n: np.ndarray,
    clusters: np.ndarray,
    df: np.ndarray,
    estimate: np.ndarray,
    variance: np.ndarray,
    spread: np.ndarray,
    proportion: bool,
) -> np.ndarray:
    reasons = {
        "no sample": n == 0,
        "no positives": proportion & (estimate == 0),
        "all positive": proportion & (estimate == 1),
        "one cluster": clusters == 1,
        "no degrees of freedom": df == 0,
        "zero standard error": variance <= 1e-24 * (spread + estimate**2),
    }
    return np.select(list(reasons.values()), list(reasons), "")


def _pooled_sizes(from_variance: np.ndarray, kish: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Kish's size, less the typical loss to clustering among the groups whose variance says something."""
    loss = max(float(np.median(kish[sound] / from_variance[sound])), 1.0) if sound.any() else 1.0
    return np.nan_to_num(np.maximum(kish / loss, 1.0))


def _limits(
    estimate: np.ndarray,
    sd: np.ndarray,
    df: np.ndarray,
    n_eff: np.ndarray,
    sound: np.ndarray,
    proportion: bool,
    tail: float,
) -> tuple[np.ndarray, np.ndarray]:
    half = np.where(sound, stdtrit(np.maximum(df, 1), 1 - tail) * sd, np.nan)
    if not proportion:
        return estimate - half, estimate + half
    half = half / (estimate * (1 - estimate))
    cases, others = n_eff * estimate, n_eff * (1 - estimate)
    exact_lower = np.where(cases == 0, 0.0, betaincinv(cases, others + 1, tail))
    exact_upper = np.where(others == 0, 1.0, betaincinv(cases + 1, others, 1 - tail))
    return (
        np.where(sound, expit(logit(estimate) - half), exact_lower),
        np.where(sound, expit(logit(estimate) + half), exact_upper),
    )
