"""A population table in a survey's own terms, so that a model of that survey can predict for it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names, match_names
from bayessel.data.population.sample import BORROWED_CLUSTERS, URBAN_SHARES, Coding, Sample, UrbanShares
from bayessel.data.vocabulary import LEVELS, OPEN, Band, in_words, mentions
from bayessel.errors import InputError, listing, warn

ROLE = "The population table"
#: Populations thin out too fast with age for a wider band than this to be spread evenly over its years.
_WIDEST_EVEN_BAND = 10
#: A survey that reaches this age is taken to have no upper limit.
_NO_UPPER_LIMIT = 75
#: No survey is of both those under the first of these ages and those over the second.
_CHILDREN, _ELDERS = 10, 64
#: Five-year bands up to "100+" are so many.
_MOST_BANDS = 21
#: The table's own columns, under names that cannot be a survey's.
_OWN = {name: f"({name})" for name in ("area", "region", "sex", "residence", "first_age", "last_age", "people")}


@dataclass(frozen=True, eq=False)
class Census:
    """A row for each area, sex, year of age and residence."""

    table: pd.DataFrame
    #: A sentence for each choice.
    notes: list[str]
    #: The survey's ages, by sex or under "all", and the number of people who are of none of them.
    ages: dict[str, Band]
    left_out: float
    #: The table's `area`, `sex` and `age` in our own words, for the same rows.
    cells: pd.DataFrame

    @property
    def spans(self) -> str:
        return ", ".join(f"{sex} {first}-{last}" for sex, (first, last) in self.ages.items())


def is_population(table: pd.DataFrame, survey: pd.DataFrame) -> bool:
    """Whether a table is as `read_population` gives it. One that has been given an `age` is a census already."""
    return (
        {"first_age", "last_age", "people"} <= set(table.columns) and "age" not in table and "first_age" not in survey
    )


def census_from(people: pd.DataFrame, sample: Sample, counts: str) -> Census:
    """`people` is from `read_population`, perhaps with the user's own columns. `counts` is to name the counts."""
    cells = people.assign(people=columns.weights(people, "people", "population")).rename(columns=_OWN)
    sample, cells = _placed(cells.reset_index(drop=True), sample)
    sex, residence = (_checked_coding(sample, role) for role in LEVELS)
    everyone, ages = cells["(people)"].sum(), _ages_by_sex(cells, sample, sex)
    _warn_of_coded_ages(cells, ages)
    if residence is not None and "(residence)" in cells:
        cells = _of_sampled_residences(cells, residence)
    cells = _by_year_of_age(cells, sample, sex, ages) if ages else _of_any_age(cells, sex)
    if cells.empty:
        raise InputError(f"{ROLE} has nobody of the survey's sexes and ages. Give it closed bands that cover them.")
    left_out, notes = max(everyone - cells["(people)"].sum(), 0.0), []
    published = cells.groupby("(area)")["(region)"].first().to_dict() if {"(area)", "(region)"} <= set(cells) else {}
    regions, shares = sample.regions(published), None
    if residence is not None and residence.column in sample.used and not {"(residence)", residence.column} & set(cells):
        cells, shares = _split_by_residence(cells, sample, residence, regions)
        notes.append(
            f"{ROLE} has no urban and rural split. Each area takes the weighted urban share of its sample, drawn "
            f"toward the {'region' if regions else 'nation'}'s share as if that were {BORROWED_CLUSTERS} more "
            f"{'clusters' if sample.cluster else 'people'}. A posterior's intervals allow for the doubt about that."
        )
    table = _in_the_surveys_columns(cells, sample, regions, counts)
    table = table.assign(**{name: cells[name] for name in people if name not in _OWN})
    if sample.region in table and sample.region in sample.used:
        source = "that the table gives it" if published else "of most of its sample, or else of most of its neighbours"
        notes.append(f"{ROLE}: an area is in the region {'that you gave it' if sample.stated_regions else source}.")
    if residence is not None and shares is not None:
        area = columns.labels(table[sample.area]) if sample.area in table else ["all"] * len(table)
        pairs = zip(shares["share"] * shares["clusters"], (1 - shares["share"]) * shares["clusters"], strict=True)
        concentrations = dict(zip(area, pairs, strict=True))
        table.attrs[URBAN_SHARES] = UrbanShares(residence.column, residence.values.get("urban"), concentrations)
    own = cells.filter(["(area)", "(sex)", "(age)"]).rename(columns=lambda name: name.strip("()"))
    return Census(table, notes, ages, left_out, own)


def _warn_of_coded_ages(cells: pd.DataFrame, ages: Mapping[str, Band]) -> None:
    """Five-year bands that are numbered from zero or one read as the single years of children."""
    first, last = cells["(first_age)"], cells["(last_age)"]
    oldest = max((span[1] for span in ages.values()), default=0)
    if (first == last).all() and first.min() <= 1 and last.max() <= _MOST_BANDS and oldest > 2 * _MOST_BANDS:
        warn(
            f"{ROLE} has only the ages {first.min()} to {last.max()}, and the survey's run to {oldest}. If those "
            'numbers stand for age groups, write each as its band, such as "15-19".'
        )


def _in_the_surveys_columns(
    cells: pd.DataFrame, sample: Sample, regions: Mapping[str, object], counts: str
) -> pd.DataFrame:
    """What the survey has no column for keeps the table's own name, so that a question can still group by it."""
    table = pd.DataFrame(_ages_as_in(sample, cells)).assign(**{counts: cells["(people)"]})
    for role in LEVELS:
        if _OWN[role] in cells and (coding := sample.coding(role)) is not None:
            table[coding.column] = cells[_OWN[role]].map(coding.values)
    if "(area)" in cells and sample.area is not None:
        table = table.assign(**_places_as_in(sample, cells["(area)"], regions, {*table, *cells}))
    unmatched = [role for role in ("region", *LEVELS, *["area"] * (sample.area is None)) if role not in table]
    return table.assign(**{role: cells[_OWN[role]] for role in unmatched if _OWN[role] in cells})


def _placed(cells: pd.DataFrame, sample: Sample) -> tuple[Sample, pd.DataFrame]:
    """The sample with its column of areas, and the cells with their areas as it labels them.

    A table of districts also serves a model of provinces. A model with no `area` may still read such a column.
    """
    if "(area)" not in cells:
        return sample, cells
    # A 0/1 column matches any codes, so one that is not named as a place must be text.
    names = [name for name in sample.used if name in sample.data and name != sample.cluster]
    names = [name for name in names if mentions(name, "place") or not pd.api.types.is_numeric_dtype(sample.data[name])]
    matches = {
        (own, name): _matches(cells[own], name, sample)
        for own in ("(area)", "(region)")
        for name in ([sample.area] if sample.area else names)
        if own in cells
    }
    if sample.area is None and not any(matches.values()):
        if places := [name for name in names if mentions(name, "place") and name not in cells]:
            warn(
                f"{ROLE} has the areas {listing(cells['(area)'].unique(), 3)}, none of which is in the survey's column "
                f"{places[0]!r}, so no area gets its own effect. Read it with areas=, or name its column in columns=."
            )
        return sample, cells
    own, name = max(matches, key=matches.__getitem__)
    sample, given = replace(sample, area=name), cells[own]
    if sample.areas is None:
        labels = list(sample.area_of_each.unique())
        at = find_names(given, labels)
        return sample, cells.assign(**{"(area)": np.where(at < 0, columns.labels(given), np.array(labels, object)[at])})
    shown = sample.areas.names or ()
    by_name = len(set(shown)) == len(sample.areas) and (find_names(given, sample.areas.labels) < 0).all()
    try:
        at = match_names(given, shown if by_name else sample.areas.labels, ROLE)
    except InputError as error:
        raise InputError(f"{error} Give read_population the map as areas=, and it will find the column.") from None
    return sample, cells.assign(**{"(area)": np.array(sample.areas.labels, dtype=object)[at]})


def _matches(areas: pd.Series, name: str, sample: Sample) -> int:
    """How many of these rows name a value of the survey's column, or an area on its map."""
    known = [columns.labels(sample.data[name].dropna().unique())]
    known += [list(sample.areas.labels), list(sample.areas.names or ())] if sample.areas else []
    return max(int((find_names(areas, names) >= 0).sum()) for names in known)


def _checked_coding(sample: Sample, role: str) -> Coding | None:
    coding = sample.coding(role)
    if coding is not None and not coding.values:
        first, second = LEVELS[role][::-1]
        raise InputError(
            f"{ROLE} cannot be matched to the codes {listing(sample.data[coding.column].dropna().unique(), 4)} in the "
            f"survey's column {coding.column!r}. Turn them into {first!r} and {second!r}, with [recode] in an analysis "
            "file."
        )
    return coding


def _ages_by_sex(cells: pd.DataFrame, sample: Sample, sex: Coding | None) -> dict[str, Band]:
    """The survey's youngest and oldest, for each sex or under "all". It is empty for a survey with no ages."""
    groups = {"all": np.ones(len(sample.data), dtype=bool)}
    if sex is not None and "(sex)" in cells:
        groups = {word: (sample.data[sex.column] == value).to_numpy() for word, value in sex.values.items()}
    elif sex is not None and sex.column not in cells and (sex.column in sample.used or len(sex.values) == 1):
        raise InputError(f"{ROLE} is not by sex. Give it a column 'sex', or headers such as 'Male 15-19'.")
    if (ages := sample.ages) is None:
        return {}
    return {word: (int(ages["first"][own].min()), int(ages["last"][own].max())) for word, own in groups.items()}


def _of_sampled_residences(cells: pd.DataFrame, residence: Coding) -> pd.DataFrame:
    sampled = cells["(residence)"].isin(list(residence.values))
    if unsampled := cells["(people)"][~sampled].sum():
        word = cells["(residence)"][~sampled].iloc[0]
        warn(f"{ROLE} counts {unsampled:,.0f} {word} people and the survey has none, so its figures leave them out.")
    return cells[sampled]


def _of_any_age(cells: pd.DataFrame, sex: Coding | None) -> pd.DataFrame:
    """For a survey that does not say how old its people are."""
    span = cells["(first_age)"].min(), cells["(last_age)"].max()
    if span[0] < _CHILDREN and span[1] > _ELDERS:
        warn(
            f"{ROLE} counts people aged {in_words(span)}, and the model's data have no column 'age' to show whom the "
            "survey was of, so all are counted. Keep the survey's ages, as in read_population(..., ages=(15, 49))."
        )
    if sex is not None and "(sex)" in cells:
        cells = cells[cells["(sex)"].isin(list(sex.values))]
    return cells.reset_index(drop=True)


def _by_year_of_age(cells: pd.DataFrame, sample: Sample, sex: Coding | None, ages: Mapping[str, Band]) -> pd.DataFrame:
    """A row for each year of `(age)` that the survey has, with its share of its band's people."""
    assert sample.ages is not None
    parts, everyone = [], sample.ages.assign(weight=sample.weight)
    for word, span in ages.items():
        own, surveyed = cells, everyone
        if sex is not None and word != "all":
            own, surveyed = cells[cells["(sex)"] == word], everyone[sample.data[sex.column] == sex.values[word]]
        bands = dict.fromkeys(zip(own["(first_age)"], own["(last_age)"], strict=True))
        years = [(*band, age, share) for band in bands for age, share in _shares_of_years(band, span, surveyed).items()]
        spread = pd.DataFrame(years, columns=["(first_age)", "(last_age)", "(age)", "(share)"])
        parts += [own.merge(spread)] if years else []
    found = pd.concat(parts, ignore_index=True) if parts else cells[:0].assign(**{"(share)": 0.0})
    shares = found.pop("(share)")
    if parts:
        shares = shares.mask(found["(age)"] == 0, shares * sample.share_of_infants)
    return found.assign(**{"(people)": found["(people)"] * shares})


def _shares_of_years(band: Band, span: Band, surveyed: pd.DataFrame) -> dict[int, float]:
    """The share of a band's people that each of the survey's years of age has.

    An open band has no years to spread over, so it is left out, unless the survey has no upper limit either.
    """
    first, last = band
    if last >= OPEN and span[1] >= _NO_UPPER_LIMIT:
        last = max(first, span[1])
    years, width = np.arange(max(first, span[0]), min(last, span[1]) + 1), last - first + 1
    if last >= OPEN or not len(years):
        return {}
    shares = np.ones(len(years))
    if width > _WIDEST_EVEN_BAND:
        each = (surveyed["weight"] / (surveyed["last"] - surveyed["first"] + 1)).to_numpy()
        seen = np.array([each[(surveyed["first"] <= year) & (year <= surveyed["last"])].sum() for year in years])
        shares = seen / seen.mean() if seen.any() else shares
        if len(years) < width:
            warn(
                f"{ROLE} has the wide age band {in_words(band)}, of which the survey has only ages {years[0]} to "
                f"{years[-1]}. Their share of it is a guess, and so is the burden. Give a table by five-year bands."
            )
    return dict(zip(years.tolist(), (shares / width).tolist(), strict=True))


def _split_by_residence(
    cells: pd.DataFrame, sample: Sample, residence: Coding, regions: Mapping[str, object]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells in an urban and a rural part, and for each of those rows its area's `share` and `clusters`."""
    placed = "(area)" in cells and sample.area is not None
    area = cells["(area)"] if placed else pd.Series("all", cells.index)
    sample = sample if placed else replace(sample, area=None)
    shares = sample.urban_shares(residence, regions, pd.Index(area.unique())).loc[area].set_axis(cells.index)
    parts = {"urban": cells["(people)"] * shares["share"], "rural": cells["(people)"] * (1 - shares["share"])}
    split = [cells.assign(**{"(residence)": word, "(people)": parts[word]}) for word in residence.values]
    return pd.concat(split, ignore_index=True), pd.concat([shares] * len(split), ignore_index=True)


def _ages_as_in(sample: Sample, cells: pd.DataFrame) -> dict[str, pd.Series]:
    """The survey's own columns of ages and, if that is wanted and it has none, the table's bands as `age_group`."""
    found: dict[str, pd.Series] = {}
    if "(age)" in cells:
        found = {sample.years or "age": cells["(age)"]}
        for name, bands in sample.age_bands.items():
            of_age = {age: value for value, (first, last) in bands.items() for age in range(first, last + 1)}
            found[name] = cells["(age)"].map(of_age).astype(sample.data[name].dtype)
    if "age_group" in sample.used and "age_group" not in found:
        first, last = cells["(first_age)"], cells["(last_age)"]
        if "(age)" in cells:
            single = first == last
            first, last = first.mask(single, first // 5 * 5), last.mask(single, first // 5 * 5 + 4)
        labels = pd.Series(list(map(in_words, zip(first, last, strict=True))), cells.index)
        found["age_group"] = labels.astype(pd.CategoricalDtype(labels[first.sort_values().index].unique()))
    return found


def _places_as_in(
    sample: Sample, area: pd.Series, regions: Mapping[str, object], taken: set[str]
) -> dict[str, pd.Series]:
    """The survey's columns of areas and regions, and any other that is wanted and describes whole areas."""
    assert sample.area is not None
    spelt = dict(zip(sample.area_of_each, sample.data[sample.area], strict=True))
    ids = dict(zip(sample.areas.labels, sample.areas.ids, strict=True)) if sample.areas else {}
    found = {sample.area: area.map({label: label for label in area.unique()} | ids | spelt)}
    for name in [name for name in sample.used if name in sample.data and name not in {*taken, *found, sample.cluster}]:
        by_area = sample.data[name].groupby(sample.area_of_each)
        if name == sample.region:
            if lost := sorted(set(area) - set(regions)):
                raise InputError(
                    f"Neither the table, the sample nor a neighbour shows the {name} of {listing(lost)}. Give the "
                    f"population table a column of provinces, or take {name!r} out of `by`."
                )
            found[name] = area.map(regions)
        elif set(area) <= set(spelt) and (by_area.nunique() == 1).all() and sample.data[name].nunique() > 1:
            found[name] = area.map(by_area.first())
    return found


def area_totals(census: pd.DataFrame, area: str, counts: str) -> pd.DataFrame:
    """A row an area, with its people and the columns that describe all of it."""
    groups = census.groupby(area, sort=False, observed=True)
    whole = [name for name in census if name not in (area, counts) and groups[name].nunique().max() <= 1]
    return groups[whole].first().assign(**{counts: groups[counts].sum()}).reset_index()
