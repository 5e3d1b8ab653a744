"""A published population table, made into the census table that an analysis predicts for."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.data.population import RESIDENCES, ROLE, SEXES, age_band, population_cells, single_years, words
from bayessel.errors import InputError, listing, warn
from bayessel.results.resampling import URBAN_SHARES, UrbanShares

#: In an area's urban share, its region's share counts as this many clusters.
_BORROWED_CLUSTERS = 2


@dataclass(frozen=True, eq=False)
class Sample:
    """The survey that a population table must agree with."""

    data: pd.DataFrame
    #: The columns that the analysis names.
    used: Collection[str]
    area: str | None
    areas: Areas | None
    weights: str | None
    cluster: str | None


@dataclass(frozen=True, eq=False)
class _Coding:
    """A survey's column of sexes or residences, and its own value for each of our words."""

    column: str
    values: dict[str, object]


def _coding(sample: Sample, known: Mapping[str, str], headers: Sequence[str]) -> _Coding | None:
    """From words, as in sex = "Male", or from a 0/1 column that is named for one of them, as in rural = 1."""
    for name in sorted(sample.data.columns, key=lambda name: name not in sample.used):
        if words(name) not in (*headers, *known):
            continue
        found = list(sample.data[name].dropna().unique())
        if all(words(value) in known for value in found):
            return _Coding(name, {known[words(value)]: value for value in found})
        if words(name) in known and set(found) <= {0, 1}:
            named = known[words(name)]
            other = next(word for word in known.values() if word != named)
            return _Coding(name, {named if value else other: value for value in found})
        if name in sample.used:
            raise InputError(
                f"{ROLE} cannot be matched to the codes {listing(found, 4)} in the survey's column {name!r}. "
                f"Under [recode], turn them into {' and '.join(map(repr, dict.fromkeys(known.values())))}."
            )
    return None


def _area_of_each(sample: Sample) -> pd.Series:
    if sample.area is None:
        return pd.Series("all", sample.data.index)
    values = columns.complete(sample.data, sample.area, "area")
    if sample.areas is None:
        return pd.Series(columns.labels(values), values.index)
    return pd.Series([sample.areas.labels[at] for at in sample.areas.positions(values, "area")], values.index)


def _regions(sample: Sample, area: pd.Series) -> dict[str, object]:
    """Each area's region: that of most of its sample or, with no sample, of most of its neighbours."""
    if "region" not in sample.data or sample.area in (None, "region"):
        return {}
    found = sample.data["region"].astype(object).groupby(area).agg(lambda own: own.mode().iloc[0]).to_dict()
    neighbours = {} if sample.areas is None else sample.areas.neighbours
    while True:
        near = {
            columns.label(name): [found[label] for label in columns.labels(others) if label in found]
            for name, others in neighbours.items()
            if columns.label(name) not in found
        }
        new = {name: max(regions, key=regions.count) for name, regions in near.items() if regions}
        if not new:
            return {str(name): region for name, region in found.items()}
        found |= new


def _urban_shares(sample: Sample, area: pd.Series, urban: pd.Series, regions: Mapping[str, object]) -> pd.DataFrame:
    """Each area's urban `share`, and the number of `clusters` that it rests on.

    A few clusters say little about a share, so it is drawn toward the region's or the nation's.
    """
    weight = pd.Series(columns.weights(sample.data, sample.weights), area.index)

    def share(by: pd.Series) -> pd.Series:
        return (weight * urban).groupby(by).sum() / weight.groupby(by).sum()

    own, nation = share(area), float((weight * urban).sum() / weight.sum())
    names = pd.Index(dict.fromkeys([*own.index, *regions, *(sample.areas.labels if sample.areas else ())]))
    wider = pd.Series(nation, names)
    if regions:
        by_region = share(sample.data["region"].astype(object))
        wider = pd.Series([by_region.get(regions.get(name), nation) for name in names], names).fillna(nation)
    units = sample.data[sample.cluster] if sample.cluster else pd.Series(range(len(area)), area.index)
    clusters = units.groupby(area).nunique().reindex(names).where(own.reindex(names).notna(), 0)
    urban_clusters = clusters * own.reindex(names).fillna(0) + _BORROWED_CLUSTERS * wider
    return pd.DataFrame(
        {"share": urban_clusters / (clusters + _BORROWED_CLUSTERS), "clusters": clusters + _BORROWED_CLUSTERS}
    )


def _check_cover(cells: pd.DataFrame, ages: Mapping[str, tuple[int, int]], headline: Sequence[int] | None) -> None:
    """Every area needs every age, or its figure would be for other people than its neighbours'."""
    for sex, (youngest, oldest) in ages.items():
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


def _age_groups(sample: Sample, ages: pd.Series) -> dict[str, pd.Series]:
    """The survey's own columns of age bands, for these ages."""
    found = {}
    for name in [name for name in sample.data if name != "age" and words(name).startswith("age")]:
        bands = {label: age_band(label) for label in sample.data[name].dropna().unique()}
        if all(band and band[0] < band[1] for band in bands.values()):
            of_age = {age: label for label, band in bands.items() if band for age in range(band[0], band[1] + 1)}
            found[name] = ages.map(of_age).astype(sample.data[name].dtype)
    return found


def census_for(
    table: pd.DataFrame, sample: Sample, counts: str | None, headline: Sequence[int] | None
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each area, sex, year of age and residence, in the survey's terms, and a sentence for each choice."""
    data, area = sample.data, _area_of_each(sample)
    ids = None if sample.area is None else list(sample.areas.labels if sample.areas else area.unique())
    names = sample.areas.names if sample.areas else None
    cells, notes = population_cells(table, ids, names, area=sample.area or "area", counts=counts)
    sex, residence = _coding(sample, SEXES, ("sex", "gender")), _coding(sample, RESIDENCES, ("residence",))
    if "age" not in data:
        raise InputError(f"{ROLE} is by age band, so the survey needs a column 'age', in years. Add or rename one.")
    years = pd.Series(columns.numeric(data, "age", "age"), data.index)
    if sex is not None and "sex" in cells:
        by_sex = {word: years[data[sex.column] == value] for word, value in sex.values.items()}
    elif sex is not None and (sex.column in sample.used or len(sex.values) == 1):
        raise InputError(f"{ROLE} is not by sex. Give it a column 'sex', or headers such as 'Male 15-19'.")
    else:
        by_sex = {"all": years}
        if "sex" in cells and cells["sex"].nunique() > 1:
            warn(f"{ROLE} is by sex and the survey has no column 'sex', so both sexes are counted.")
    ages = {word: (int(own.min()), int(own.max())) for word, own in by_sex.items()}
    everyone, cells = cells["people"].sum(), single_years(cells, ages)
    _check_cover(cells, ages, headline)
    spans = ", ".join(f"{word} {first}-{last}" for word, (first, last) in ages.items())
    notes.append(
        f"{ROLE}: {cells['people'].sum():,.0f} people are of the survey's ages ({spans}), and "
        f"{everyone - cells['people'].sum():,.0f} others were left out. Each band is spread evenly over its years."
    )
    if ids is not None and (absent := sorted(set(ids) - set(cells["area"]) - set(unlocated(ids)))):
        warn(f"{ROLE} has no row for {listing(absent)}, so the national figure leaves them out.")
    regions, shares = _regions(sample, area), None
    if residence is not None and "residence" not in cells:
        urban = data[residence.column].astype(object) == residence.values.get("urban")
        shares = _urban_shares(sample, area, urban, regions)
        share = cells["area"].map(shares["share"]) if "area" in cells else shares.loc["all", "share"]
        parts = {"urban": cells["people"] * share, "rural": cells["people"] * (1 - share)}
        cells = pd.concat([cells.assign(residence=word, people=parts[word]) for word in residence.values])
        notes.append(
            f"{ROLE} has no urban and rural split. Each area takes the weighted urban share of its sample, drawn "
            f"toward the {'region' if regions else 'nation'}'s share as if that were {_BORROWED_CLUSTERS} more "
            f"{'clusters' if sample.cluster else 'people'}. A posterior's intervals allow for the doubt about that."
        )
    cells = cells.reset_index(drop=True)
    census = pd.DataFrame({"age": cells["age"], counts or "population": cells["people"]})
    census = census.assign(**_age_groups(sample, cells["age"]))
    for key, coding in (("sex", sex), ("residence", residence)):
        if coding is not None and key in cells:
            if unseen := sorted(set(cells[key]) - set(coding.values)):
                raise InputError(f"{ROLE} counts {listing(unseen)} people, and the survey has none. Remove those rows.")
            census[coding.column] = cells[key].map(coding.values)
    if sample.area is not None:
        spelt = dict(zip(area, data[sample.area], strict=True))
        own_ids = dict(zip(sample.areas.labels, sample.areas.ids, strict=True)) if sample.areas else {}
        census[sample.area] = cells["area"].map(own_ids | spelt)
    if regions and "region" in sample.used:
        if lost := sorted(set(cells["area"]) - set(regions)):
            raise InputError(f"No sample or neighbour shows the region of {listing(lost)}. Take 'region' out of `by`.")
        census["region"] = cells["area"].map(regions)
        notes.append(f"{ROLE}: an area is in the region of most of its sample, or else of most of its neighbours.")
    if residence is not None and shares is not None:
        own = shares.loc[cells.get("area", ["all"])]
        labels = columns.labels(census[sample.area]) if sample.area is not None else ["all"]
        pairs = zip(own["share"] * own["clusters"], (1 - own["share"]) * own["clusters"], strict=True)
        concentrations = dict(zip(labels, pairs, strict=True))
        census.attrs[URBAN_SHARES] = UrbanShares(residence.column, residence.values.get("urban"), concentrations)
    return census, notes


#: How the name begins of an area that stands for a region's unlocated clusters.
UNLOCATED = "Not located: "


def unlocated(labels: Collection[object]) -> list[str]:
    """Those of `labels` that stand for unlocated clusters."""
    return [label for label in labels if isinstance(label, str) and label.startswith(UNLOCATED)]
