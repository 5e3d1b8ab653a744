"""How much each row of a question's `data=` counts for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.population.census import ROLE, census_from, is_population
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import mentions
from bayessel.errors import listing, warn
from bayessel.model.census import with_model_headers
from bayessel.model.specification import Specification

#: The weight of a row with no trials, relative to a typical row. It counts only in a group that has no trials at all.
_UNSAMPLED = 1e-12
_TRIALS = "(weight of the trials)"


@dataclass(frozen=True, eq=False)
class Weighted:
    """A table with the model's headers, and the column that weights its rows, if any does."""

    table: pd.DataFrame
    weights: str | None
    #: The warning that is due if rows are averaged, because nobody chose that they should count alike.
    doubt: str | None = None


def by_trials(trials: np.ndarray) -> np.ndarray:
    """The weights of a binomial model's rows, unless it names others."""
    return np.where(trials > 0, trials, _UNSAMPLED * (trials.mean() or 1.0))


def as_census(people: pd.DataFrame, sample: Sample, counts: str) -> pd.DataFrame:
    """A table from `read_population` in the survey's terms. `counts` is "people" or a column that the user added."""
    if counts != "people":
        people = people.assign(people=columns.weights(people, counts, "population")).drop(columns=counts)
    census = census_from(people, sample, counts)
    if census.ages and census.left_out > 1e-9 * people["people"].sum():
        warn(
            f"{ROLE} has {census.left_out:,.0f} people who are not of the survey's sexes and ages ({census.spans}), or "
            "are in an open age band, and they are left out. To choose the ages, give read_population ages=(15, 49)."
        )
    return census.table


def weighted(
    specification: Specification, data: pd.DataFrame, by: columns.Grouping, weights: str | bool | None
) -> Weighted:
    """With no `weights`, a population table's people count, and in another table what the model's own rows go by."""
    own, table = specification, columns.table(data)
    if is_population(table, own.data):
        wanted = [*own.covariates, *(key for key in columns.keys_of(by) if isinstance(key, str))]
        # A ridge term on places within the areas is to be averaged over, even if each area has only one of them.
        cluster = own.cluster or next((name for name in own.ridge_columns if "clust" in name.lower()), None)
        sample = Sample(own.data, wanted, own.area, own.areas, own.weights_column, cluster)
        counts = weights if isinstance(weights, str) else "people"
        return Weighted(as_census(table, sample, counts), None if weights is False else counts)
    table = with_model_headers(own, table)
    if weights is not None:
        return Weighted(table, None if weights is False else weights)  # type: ignore[arg-type]
    if own.weights_column in table:
        return Weighted(table, own.weights_column)
    if own.weights_column is None and own.trials_column in table:
        trials = np.nan_to_num(columns.numeric(table, str(own.trials_column), "data", allow_missing=True))
        return Weighted(table.assign(**{_TRIALS: by_trials(trials)}), _TRIALS)
    return Weighted(table, None, _doubt(own, table))


def _doubt(specification: Specification, table: pd.DataFrame) -> str | None:
    """None if the rows may well be people, each of whom does count alike."""
    model = specification.weights_column or specification.trials_column
    if model is None and specification.holds_records(table):
        return None
    read = [name for name in specification.covariates if name in table]
    sizes = [
        name
        for name, values in table.select_dtypes("number").items()
        if name not in (*read, specification.area) and values.min() >= 0 and values.nunique() > 1
    ]
    named = [
        name for name in sizes if mentions(name, "people") or mentions(name, "total") or "weight" in str(name).lower()
    ]
    cells = bool(read) and not table.duplicated(read).any() and any(name not in specification.data for name in sizes)
    if model is None and not (named or cells):
        return None
    hint = f", such as {listing(named or sizes, 2)}," if named or cells else ""
    return (
        f"data: each row counts alike, however many people it stands for{f', as there is no {model!r}' * bool(model)}. "
        f"Name the column that counts them{hint} with weights=, or with population= in exceedance, ranks and "
        "benchmark. If the rows are to count alike, pass weights=False, or name a column of ones."
    )
