"""Variances from replicate weights: the jackknife, balanced repeated replication and Fay's variant of it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, choose, listing, warn

METHODS = ("JK1", "JK2", "JKn", "BRR", "Fay")
#: Dropping or doubling clusters does not change the sum of the weights by this factor.
_FAR = 4


def weights_where(data: pd.DataFrame, name: str | None, seen: np.ndarray, role: str = "weights") -> np.ndarray:
    """A column of weights. A row that is not `seen` may lack one, and then has zero."""
    if name is None:
        return np.ones(len(data))
    values = columns.column(data, name, role)
    needed, found = seen | values.notna().to_numpy(), np.zeros(len(data))
    found[needed] = columns.weights(data if needed.all() else data.loc[needed, [name]], name, role)
    return found


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance is the sum over replicates of `factors` times the squared deviation of the estimate."""

    #: Shape (rows, replicates).
    weights: np.ndarray
    factors: np.ndarray
    #: Whether deviations are from the full sample's estimate, and not from the replicates' mean.
    mse: bool

    def variance(
        self, used: np.ndarray, domain: np.ndarray, y: np.ndarray, estimate: np.ndarray, labels: pd.Index
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each domain's variance of its mean, and degrees of freedom. `domain` and `y` describe the `used` rows."""
        variance, df, short = np.full(len(labels), np.nan), np.zeros(len(labels), dtype=int), []
        rows = np.flatnonzero(used)
        for group in np.unique(domain):
            weights = self.weights[rows[domain == group]]
            totals = weights.sum(axis=0)
            if not (kept := (totals > 0) & (self.factors > 0)).any():
                variance[group] = 0.0
                continue
            means = y[domain == group] @ weights[:, kept] / totals[kept]
            variance[group] = self.factors[kept] @ (means - (estimate[group] if self.mse else means.mean())) ** 2
            # Delivered weights are rounded, which must not count towards the rank.
            df[group] = np.linalg.matrix_rank(weights, tol=1e-5 * np.linalg.norm(weights, axis=0).max()) - 1
            if df[group] and (totals == 0).any():
                short.append(labels[group])
        if short:
            warn(
                f"Some replicates give no weight to anyone in {listing(short)}. They are left out there, as in R's "
                "survey, which errs on the narrow side. Merge small groups."
            )
        return variance, df


def read_replicates(
    data: pd.DataFrame,
    names: str | Sequence[str],
    method: str | None,
    fay: float | None,
    scales: float | Sequence[float] | None,
    mse: bool,
    weight: np.ndarray,
    seen: np.ndarray,
) -> Replicates:
    """`names` lists the columns, or is a pattern such as "rep*". `weight` is the full sample's."""
    found = _matching(data, names) if isinstance(names, str) else list(names)
    if len(found) < 2 or len(set(found)) < len(found):
        raise InputError(
            f"replicates must name two or more different columns, but {names!r} gives {len(found)}. "
            "Give a list of columns, or a pattern such as 'rep*'."
        )
    if method is None:
        raise InputError(f"replicates= needs replication=, one of {listing(METHODS)}. See the survey's documentation.")
    method = {name.casefold(): name for name in METHODS}.get(str(method).casefold(), method)
    factors = _factors(choose(method, METHODS, "replication"), len(found), fay, scales)
    weights = np.column_stack([weights_where(data, name, seen, "replicates") for name in found])
    if same := [name for name, own in zip(found, weights.T, strict=True) if np.array_equal(own, weight)]:
        warn(f"replicates: {listing(same)} equals the full sample's weights. If it is no replicate, leave it out.")
    totals = weights[seen].sum(axis=0)
    typical = np.median(totals)
    odd = [name for name, total in zip(found, totals, strict=True) if not typical / _FAR <= total <= typical * _FAR]
    stray = (
        f"replicates: {listing(odd)} adds up to far more or less than the others, so it seems to be no replicate "
        "weight, and the standard errors are then wrong. List the replicates' columns without it."
    )
    if not 0.5 < (ratio := totals.mean() / weight[seen].sum()) < 2:
        raise InputError(
            stray
            if odd
            else f"replicates: their totals are {ratio:.3g} times that of weights=. Each must be a whole weight on the "
            "same scale, so multiply replicate factors by the full sample's weight first."
        )
    if odd:
        warn(stray)
    return Replicates(weights, factors, mse)


def _matching(data: pd.DataFrame, pattern: str) -> list[str]:
    """Replicates are numbered, so "rep*" means rep1 to rep80, and not reported_test beside them."""
    found = [name for name in data.columns if fnmatchcase(str(name), pattern)]
    shapes = pd.Series([re.sub(r"\d+", "#", str(name)) for name in found], found, dtype=object)
    series = shapes.value_counts()
    if len(series) < 2 or series.iloc[0] < 2:
        return found
    if series.iloc[1] > series.iloc[0] / 4 + 1:
        warn(
            f"replicates: {pattern!r} matches several sets of columns, which are all used as one, such as "
            f"{listing(shapes.drop_duplicates().index, 3)}. If they belong to different weights, narrow the pattern."
        )
        return found
    usual = shapes == series.index[0]
    warn(
        f"replicates: {pattern!r} also matches {listing(shapes.index[~usual])}, which is not numbered like "
        f"{shapes.index[usual][0]!r} and was left out. If it is a replicate weight, list the columns."
    )
    return list(shapes.index[usual])


def _factors(method: str, count: int, fay: float | None, scales: float | Sequence[float] | None) -> np.ndarray:
    if (method == "Fay") != (fay is not None):
        raise InputError("replication='Fay' and fay=, its coefficient (often 0.3 or 0.5), go together. Give both.")
    if (method == "JKn") != (scales is not None):
        raise InputError(
            "replication='JKn' and scales= go together. For each replicate, scales holds (n - 1) / n, where n counts "
            "the clusters in the stratum from which it drops one."
        )
    if fay is not None and (not isinstance(fay, Real) or not 0 <= fay < 1):
        raise InputError(f"fay must be at least 0 and below 1, not {fay!r}.")
    if scales is None:
        factor = {"JK1": (count - 1) / count, "JK2": 1.0}.get(method, 1 / (count * (1 - (fay or 0)) ** 2))
        return np.full(count, factor)
    given = pd.to_numeric(pd.Series(scales), errors="coerce").to_numpy(dtype=float)
    if len(given) not in (1, count) or not (np.isfinite(given) & (given >= 0)).all() or not given.any():
        raise InputError(f"scales must be a positive number, or one for each of {count} replicates, not {scales!r}.")
    return np.broadcast_to(given, count)
