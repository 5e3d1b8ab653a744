"""A published population table, made into the census table that an analysis predicts for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.data.population.census import ROLE, Census, census_from
from bayessel.data.population.reading import Choices, people_in, published_table
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import LEVELS
from bayessel.errors import InputError, listing, warn

_FILE_OPTIONS = ("sheet", "header", "separator", "decimal", "encoding")


def census_for(
    table: Path | pd.DataFrame,
    sample: Sample,
    counts: str | None,
    headline: Sequence[int] | None,
    options: Mapping[str, Any] | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """A published table as a row for each area, sex, year of age and residence, and a sentence for each choice."""
    options, areas = options or {}, sample.areas
    if areas is None and sample.area is not None:
        areas = Areas.from_edges([], sample.area_of_each.unique())
    regions = columns.labels(sample.data[sample.region].dropna().unique()) if sample.region else []
    given = options.get("where", {}), options.get("columns", {}), options.get("ages"), options.get("decimal")
    published = published_table(table, areas, *(options.get(name) for name in _FILE_OPTIONS))
    people = people_in(published, Choices(areas, *given, counts, regions, for_a_survey=True))
    census = census_from(people, sample, counts or "population")
    notes = list(people.attrs["population"]["notes"])
    if census.ages:
        _check_ages(census, headline or options.get("ages"))
        notes.append(
            f"{ROLE}: {census.table[counts or 'population'].sum():,.0f} people are of the survey's ages "
            f"({census.spans}), and {census.left_out:,.0f} others were left out."
        )
    elif headline:
        raise InputError(f"{ROLE} is by age band, so the survey needs a column 'age', in years. Add or rename one.")
    _check_groups(people, census, sample, counts or "population")
    return census.table, [*notes, *census.notes]


def _check_ages(census: Census, headline: Sequence[int] | None) -> None:
    """Every area needs every age, or its figure would be for other people than its neighbours'."""
    cells = census.cells
    for sex, (youngest, oldest) in census.ages.items():
        own, who = (cells, "") if sex == "all" else (cells[cells["sex"] == sex], f" ({sex})")
        absent = sorted(set(range(youngest, oldest + 1)) - set(own["age"]))
        needed = [age for age in absent if headline and headline[0] <= age <= headline[-1]]
        if needed or own.empty:
            raise InputError(
                f"{ROLE} has no closed age band for ages {listing(needed or absent, 6)}{who}. Add them, or narrow "
                "`ages` under [report]."
            )
        if absent and not headline:
            warn(f"{ROLE} has no closed age band for ages {listing(absent, 6)}{who}, so its figures leave them out.")
        if "area" in cells:
            held = own.groupby("area")["age"].nunique().reindex(cells["area"].unique(), fill_value=0)
            if len(short := held.index[held < own["age"].nunique()]):
                raise InputError(f"{ROLE} lacks some age bands{who} in {listing(short, 5)}. Add them, with 0 if none.")


def _check_groups(people: pd.DataFrame, census: Census, sample: Sample, counts: str) -> None:
    """The table should count everyone whom the survey found, and the survey should show which sex it is of."""
    for role in [role for role in LEVELS if role in people]:
        coding = sample.coding(role)
        if lacking := sorted(set(LEVELS[role] if coding is None else coding.values) - set(people[role])):
            warn(
                f"{ROLE} counts no {lacking[0]} people, so its figures leave them out. If that is not meant, add them."
            )
        if coding is None and role == "sex" and census.ages and people[role].nunique() > 1:
            warn(f"{ROLE} is by sex and the survey has no column 'sex', so both sexes are counted.")
    if "area" in census.cells and sample.area is not None:
        living = census.table[counts].groupby(census.cells["area"]).sum()
        found = sample.area_of_each.value_counts().reindex(living.index, fill_value=0)
        if len(fewer := living.index[living < found]):
            warn(
                f"{ROLE} counts fewer people than the survey found in {listing(fewer, 5)} ({living[fewer[0]]:,.0f} "
                f"against {found[fewer[0]]:,}). Check that it counts people, and not thousands or shares of them."
            )
