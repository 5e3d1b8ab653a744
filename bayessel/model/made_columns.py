"""Columns that the user made from other columns, which a model cannot know unless its formula does the making.

An answer that moves a covariate, such as a slope or a treatment's effect, leaves every other column as it stands. So
it misses whatever acts through a square or an interaction that was computed beforehand. Groups that were made from the
outcome are a trap of the same kind, since a group's answer is predicted from its members' covariates alone.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayessel.data.columns import Grouping, keys_of
from bayessel.errors import listing, warn
from bayessel.model.specification import Specification

#: With fewer distinct values, two columns of area-level covariates may follow one curve by chance.
_FEW_VALUES = 5
#: A pattern that fewer people show may be chance too.
_FEW_PEOPLE = 10
#: Files often hold a computed column in single precision.
_ROUNDING = 1e-5
#: Possible products are tried on so many rows before they are tried on all.
_TRIAL_ROWS = 200


def _is_curve_in(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether `other` only rises or only falls with the values, as their log does, or is a quadratic in them."""
    distinct, first, kind = np.unique(values, return_index=True, return_inverse=True)
    heights, within = other[first], _ROUNDING * np.ptp(other)
    if len(distinct) < _FEW_VALUES or np.abs(heights[kind] - other).max() > within:
        return False
    steps, quadratic = np.diff(heights), np.polynomial.Polynomial.fit(distinct, heights, 2)
    return bool((steps >= 0).all() or (steps <= 0).all() or np.abs(quadratic(distinct) - heights).max() <= within)


def _is_product(values: np.ndarray, other: np.ndarray, factors: np.ndarray) -> bool:
    """Whether `other` is the values times one of the columns of `factors`."""
    for rows in slice(_TRIAL_ROWS), slice(None):
        matches = np.isclose(values[rows, None] * factors[rows], other[rows, None], _ROUNDING, 0)
        factors = factors[:, matches.all(axis=0)]
    return bool(factors.size)


def warn_of_made_columns(specification: Specification, names: Collection[str], together: bool = False) -> None:
    """For covariates that an answer moves, one at a time or `together`."""
    table = specification.data[specification.covariates].drop(columns=specification.ridge_columns, errors="ignore")
    table = table.select_dtypes(["number", "bool"]).drop(columns=specification.area or [], errors="ignore")
    numbers = table.to_numpy(float, na_value=np.nan)
    usable = np.isfinite(numbers).all(axis=0) & (np.ptp(numbers, axis=0) > 0)
    columns, numbers = table.columns[usable], numbers[:, usable]
    for name in columns.intersection(list(names)):
        values = numbers[:, columns.get_loc(name)]
        made = [
            other
            for other, own in zip(columns, numbers.T, strict=True)
            if other not in (names if together else [name])
            and (_is_curve_in(values, own) or _is_product(values, own, numbers[:, ~columns.isin([name, other])]))
        ]
        if made:
            warn(
                f"The answer moves {name!r} and leaves {listing(made)} unchanged, though one seems to be computed "
                "from the other. It then misses part of the effect. Let the formula compute it, as in I(x^2), log(x) "
                "or x:z."
            )


def warn_of_columns_made_from_treatment(specification: Specification, treated: np.ndarray) -> None:
    """Such a column, like a dose or an interaction, has one value among all the untreated."""
    (name,) = specification.estimand.sets
    for column in specification.covariates:
        codes = pd.factorize(specification.data[column])[0]
        untreated = codes[~treated]
        if np.ptp(untreated) == 0 and min(len(untreated), np.sum(codes != untreated[0])) >= _FEW_PEOPLE:
            warn(
                f"Column {column!r} varies only among the treated. The effect sets {name!r} and leaves that column "
                "unchanged, so it misses whatever acts through it. If it is an interaction, write it in the formula, "
                f"as {name}:x. If it follows from the treatment, as a dose does, leave it out."
            )


def warn_of_groups_made_from_outcome(specification: Specification, by: Grouping) -> None:
    """No two such groups overlap in the outcomes that were seen. A covariate may part them so, and is believed."""
    response, seen = specification.formulas["outcome"].response, specification.outcome.role.informing
    if response is None or specification.trials_column is not None:
        return
    known = [*specification.covariates, specification.area]
    keys = (key for key in keys_of(by) if not (isinstance(key, str) and key in known))
    for codes, labels in filter(None, map(specification.own_groups, keys)):
        name = next(iter(response.names()))
        ranks = pd.Series(pd.factorize(specification.data[name][seen], sort=True)[0])
        ranges = ranks.groupby(codes[seen]).agg(["min", "max"]).sort_values("min").to_numpy()
        if 1 < len(ranges) <= len(ranks) / _FEW_PEOPLE and (ranges[1:, 0] > ranges[:-1, 1]).all():
            warn(
                f"by: the groups of {labels.name!r} follow the outcome, {name!r}. A group's answer is predicted from "
                "its members' covariates alone, so it does not describe people with that outcome. Group by other "
                "columns."
            )
