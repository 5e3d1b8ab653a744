"""Telling a population table from a census table of the user's own making, which is used as it stands."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import LEVELS, age_band, heading, mentions, spelt_out

#: So many of a column's distinct values are enough to show whether they are ages.
_LOOKED_AT = 300


def is_in_models_terms(table: pd.DataFrame, sample: Sample, counts: str, read: Collection[str]) -> bool:
    """Whether a table has counts, areas, and any ages, sexes and residences that are `read` in the survey's codes."""
    needed = [name for name in _describing_people(sample) if name in read]
    if not {counts, *needed, *([sample.area] if sample.area else [])} <= set(table.columns):
        return False
    numeric = [counts, *(name for name in needed if name == sample.years)]
    return all(pd.api.types.is_numeric_dtype(table[name]) for name in numeric) and all(
        (find_names(table[name], columns.labels(sample.data[name].dropna().unique())) >= 0).all()
        for name in needed
        if name != sample.years
    )


def is_population_table(table: pd.DataFrame, sample: Sample, counts: str, ready: bool) -> bool:
    """Whether `read_population` would lose nothing of a table. `ready` says that it is in the model's terms."""
    keys = [name for name in table if name in (sample.area, sample.region, *_describing_people(sample, coded=True))]
    covariates = [name for name in table if name in sample.used and name not in (*keys, counts)]
    if ready:
        return (
            not covariates and (_has_bands(table[keys]) or _has_years(table[keys])) and not table.duplicated(keys).any()
        )
    return _has_bands(table) or (_has_years(table) and not covariates)


def _describing_people(sample: Sample, coded: bool = False) -> list[str]:
    """The survey's columns of age, sex and residence. With `coded`, only those whose codes are understood."""
    codings = [coding for coding in map(sample.coding, LEVELS) if coding and (coding.values or not coded)]
    return [*([sample.years] if sample.years else []), *sample.age_bands, *(coding.column for coding in codings)]


def _bands_in(values: pd.Series) -> list[tuple[int, int] | None]:
    return [age_band(label) for label in spelt_out(values.dropna().unique()[:_LOOKED_AT])]


def _has_bands(table: pd.DataFrame) -> bool:
    """Whether a table has ages across its headers, or age bands down a column."""
    if sum(said is not None and said.ages[0] >= 0 for said in map(heading, spelt_out(table.columns))) > 1:
        return True
    if {"first_age", "last_age"} <= set(table.columns):
        return True
    found = (_bands_in(values) for _, values in table.items())
    return any(sum(band is not None and band[0] < band[1] for band in bands) > len(bands) / 2 for bands in found)


def _has_years(table: pd.DataFrame) -> bool:
    """Whether a column has every year of age, or the start of every band. The midpoints of bands are neither."""
    for values in (values for name, values in table.items() if mentions(name, "age")):
        years = np.unique([band[0] for band in _bands_in(values) if band is not None and band[0] == band[1]])
        if len(years) > 2 and ((np.diff(years) == 1).mean() > 0.5 or (years % 5 == 0).mean() > 0.8):
            return True
    return False
