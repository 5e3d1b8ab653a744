"""Reading a population table, step by step, and saying what was decided."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bayessel.data.areas import Areas, checked_areas, unlocated
from bayessel.data.counts import warn_of_thousands_points
from bayessel.data.population.cells import (
    cells_in,
    check_once_each,
    check_totals_over_areas,
    warn_of_subtotals,
    who,
    without_wider_places,
)
from bayessel.data.population.grid import ADULTS, complete_grid
from bayessel.data.population.layout import Published, from_file, from_frame, restricted
from bayessel.data.population.places import Places, find_places
from bayessel.data.population.roles import Roles, find_roles, given_roles, holds_numbers, holds_periods
from bayessel.data.tables import Options
from bayessel.data.text import existing_file
from bayessel.data.vocabulary import ALL_AGES, LEVELS, OPEN, TOTAL, Band, Heading, in_words, mentions, words
from bayessel.errors import InputError, listing

#: Few areas that a survey reports on are smaller than this, and no country is larger.
_LEAST_PEOPLE_AN_AREA, _MOST_PEOPLE = 1000, 2e9


@dataclass(frozen=True, eq=False)
class Choices:
    """What the user has said of a table, and what an analysis knows besides."""

    areas: Areas | None = None
    where: Mapping[str, object] = field(default_factory=dict)
    columns: Mapping[str, object] = field(default_factory=dict)
    ages: Sequence[int] | None = None
    decimal: str | None = None
    #: The column of counts to prefer, and the survey's names for its regions.
    counts: str | None = None
    regions: Sequence[str] = ()
    #: Whether a survey is at hand to show which sexes and residences are needed.
    for_a_survey: bool = False


def read_population(
    path: str | Path | pd.DataFrame,
    areas: Areas | None = None,
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    where: Mapping[str, object] | None = None,
    columns: Mapping[str, object] | None = None,
    ages: Sequence[int] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """A population table as a statistics office published it, checked and in one shape.

    It prints what it took each column for, what it left out, and the total.

    Parameters
    ----------
    path : str, Path or DataFrame
        Any file that `read_table` reads, or a table. It may be long or wide, in English, French or Portuguese.
    areas : Areas, optional
        The map. Its ids or names pick the column of areas, and smaller places are added up to them.
    sheet, header, separator, decimal, encoding
        As in `read_table`.
    where : mapping, optional
        Keeps the rows that have these values, such as `{"year": 2020}`. A list allows several values.
    columns : mapping, optional
        The column for any of the roles `area`, `region`, `sex`, `residence`, `age`, `first_age`, `last_age` and
        `people`, or "" for none. `sum_over` names columns whose rows are to be added up. Any other key says whom a
        column counts, as in `{"female 20-59": "F_adulte"}`.
    ages : pair of int, optional
        The first and last age to keep, such as (15, 49).
    quiet : bool
        Whether to print nothing.

    Returns
    -------
    DataFrame
        `first_age`, `last_age` (200 for an open band) and `people`, with `area`, `region`, `sex` and `residence` where
        the table has them. Any question takes it as `data=`. Its `attrs["population"]` holds the `columns` by role, and
        the printed `notes`.

    Notes
    -----
    Check the printed total against what you know: a wrong count in a table with no totals cannot be noticed. Ages,
    sexes and residences may each run down a column or across the headers, which may have several rows. Areas must run
    down a column. Where years are in the headers, `where` keeps those columns. `ages` must begin and end with bands.

    - `15-19`, `Y015_019`, `M1519`, `80+`, `Moins de 5 ans` and single years are age bands. Ages in steps of five are
      the starts of bands.
    - A title, a row of `#tags`, notes and sheets with no ages are left out.
    - `10.480` and `10,480` are thousands, unless another count shows a decimal mark. There is a warning if no count
      proves it. A dash is nobody.
    - Totals, and bands that add up others, are left out and compared with their parts. With "Urban" and "Total", rural
      is the difference, and so for the sexes.
    - An age, sex or residence that is not stated is left out and counted, with a warning above 2% of people.
    - Of several levels of area the map's is taken, or with no map the smallest. A name given once stands for the blanks
      under it.
    - Districts that share a name are told apart by the column of provinces. On a map, an outline's province is that of
      its neighbours. A column that only numbers the rows is not matched to the map's ids if names match.
    - An area with nobody, such as a lake, has a burden of zero, and need not be on the map.

    It is an error if two columns could have one role, a count is there twice, an area is not on the map, a label is not
    understood, or bands overlap. So is a cell missing at ages 15-49, or at `ages`, unless a total shows it to be zero.
    There is a warning for one missing at other ages, if parts differ from the table's own totals by more than rounding
    and 0.2%, if the table lacks a sex, an area of the map, or all of an area's urban or rural rows, and if its numbers
    seem to be thousands or percentages.

    **Matching it to a survey.** The survey's sex and residence may be words, or 0/1 columns such as `rural`. Its ages
    may be years in a column `age`, bands, or their midpoints. Other covariates of whole areas are taken from the
    survey, if every area has a sample or they came from an analysis file's `[covariates]`. You may add columns to the
    result, such as a covariate or a `year`.

    - A band's people are spread evenly over its years. In a band of over ten years, they follow the survey's own ages.
    - Those outside the ages that the survey has for their sex are left out and counted. In Python that is a warning,
      which `ages` avoids. An open band such as "50+" is left out, unless the survey reaches age 75.
    - If the model's data have no ages, as in `FayHerriot`, everyone in the table counts, so give `ages`.
    - A district is in the region that `district_regions` gives it, or else the table. Failing those, it is in that of
      most of its sample, or of most of its neighbours.
    - If the model has residence and the table does not, a district's urban share is estimated from the weighted sample,
      as (c times its own share + 2 times its region's) / (c + 2), where c is its number of clusters. Each draw of a
      posterior takes its own share, from a beta distribution with that mean and a weight of c + 2. The true split gives
      narrower intervals.

    Examples
    --------
    >>> people = bs.read_population("table.xlsx", areas=districts, where={"year": 2020}, ages=(15, 49))
    >>> fit.burden("people", by=["district", "sex"], data=people)
    """
    published = published_table(path, checked_areas(areas), sheet, header, separator, decimal, encoding)
    people = people_in(published, Choices(areas, where or {}, columns or {}, ages, decimal))
    if not quiet:
        console = getattr(sys.stdout, "encoding", None) or "utf-8"
        print("\n".join(people.attrs["population"]["notes"]).encode(console, "backslashreplace").decode(console))
    return people


def published_table(
    source: str | Path | pd.DataFrame,
    areas: Areas | None,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Published:
    """The cells of the table in a file, or of one that has been read already."""
    if not isinstance(source, pd.DataFrame):
        path = existing_file(source, "population table")
        return from_file(path, Options.checked(path, sheet, header, separator, decimal, encoding), areas)
    if (sheet, header, separator, encoding) != (None,) * 4:
        raise InputError("sheet=, header=, separator= and encoding= serve a file, and this is a table. Remove them.")
    return from_frame(source, "as given")


def people_in(published: Published, choices: Choices) -> pd.DataFrame:
    """What `read_population` returns."""
    for option, example in (("where", '{"year": 2020}'), ("columns", '{"area": "ADM2_EN"}')):
        if not isinstance(value := getattr(choices, option), Mapping):
            raise InputError(f"{option} must be a mapping, such as {example}, not {value!r}.")
    ages, areas = _checked_ages(choices.ages), choices.areas
    published = restricted(published, choices.where)
    given = given_roles(published, choices.columns)
    roles = find_roles(published, given, choices.counts)
    places = find_places(published, roles, given, areas, choices.regions)
    unread = _unread(published, roles, places)
    every = cells_in(published, roles, places, choices.decimal)
    check_once_each(published, every, roles, places)
    cells = without_wider_places(published, every, "".join(places.columns["area"]), areas)
    people = complete_grid(published, cells, ages or ADULTS, unread)
    check_totals_over_areas(published, every[every["area"] == TOTAL], cells, people["people"].sum())
    people.insert(1, "region", people["area"].map(cells.groupby("area")["region"].agg(lambda own: own.mode()[0])))
    _check_believable(published, roles, people, choices)
    if ages is not None:
        people = _of_ages(published, people, ages)
    if areas is not None:
        people["area"] = people["area"].map(dict(zip(areas.labels, areas.ids, strict=True)) | {"": areas.ids[0]})
    unsplit = [name for name in ("area", "region", *LEVELS) if people[name].isin(["", TOTAL]).all()]
    people = people.drop(columns=unsplit).infer_objects().reset_index(drop=True)
    used = {role: names for role, names in (places.columns | roles.columns).items() if names}
    people.attrs["population"] = {"columns": used, "notes": _account(published, used, roles, people)}
    return people


def _checked_ages(ages: Sequence[int] | None) -> Band | None:
    if ages is None:
        return None
    whole = isinstance(ages, list | tuple) and all(hasattr(age, "__index__") for age in ages)
    if not whole or len(ages) != 2 or not 0 <= ages[0] <= ages[1]:
        raise InputError(f"ages must be the first and last age in whole years, such as (15, 49), not {ages!r}.")
    return int(ages[0]), min(int(ages[1]), OPEN)


def _unread(published: Published, roles: Roles, places: Places) -> str:
    """A sentence on the columns that may hold the counts that a table seems to lack.

    If they are all that it has of adults, their ages are too broad or not given, and the table is refused.
    """
    left = [name for name in roles.others if not any(name in names for names in places.columns.values())]
    left = [name for name in left if holds_numbers(published, name) and not holds_periods(published, name)]
    left = [name for name in left if not mentions(name, "rate") and not mentions(name, "place")]
    groups = [name for name in left if any(mentions(name, level) for levels in LEVELS.values() for level in levels)]
    example = f'columns={{"female 20-59": "{(groups or left or [""])[0]}"}}'
    if groups and "ages" not in roles.rows and max(said.ages[1] for said in roles.counts.values()) < ADULTS[1]:
        raise published.error(
            f"counts adults only under {listing(groups, 6)}, whose age groups are too broad and give no years. "
            f"Prevalence changes too fast with age for that. Give a table by five-year age bands or, as a last resort, "
            f"say whom each column counts, as in {example}."
        )
    return f" These columns were not read: {listing(left, 6)}. Say whom one counts as in {example}." if left else ""


def _check_believable(published: Published, roles: Roles, people: pd.DataFrame, choices: Choices) -> None:
    total, areas = people["people"].sum(), people["area"].nunique()
    if total == 0:
        raise published.error("counts nobody: every count is zero.")
    if choices.decimal is None:
        warn_of_thousands_points(people["people"].to_numpy(), f"The population table ({published.name})")
    in_thousands = any(mentions(text, "thousands") for text in (published.title, *roles.counts))
    marked = any("mark between thousands" in note for note in published.notes)
    if (in_thousands and not marked) or not _LEAST_PEOPLE_AN_AREA * areas <= total <= _MOST_PEOPLE:
        published.warn(
            f"counts {total:,.0f} people in {areas:,} area{'s' * (areas > 1)}. If its numbers are thousands or "
            "percentages, or count people more than once, so will every burden. Give a table of people."
        )
    chosen = {words(name) for name in choices.where}
    for role, levels in LEVELS.items():
        meant = choices.for_a_survey or any(words(name) in chosen for name in roles.columns.get(role, ()))
        if (found := set(people[role])) < set(levels) and not meant:
            published.warn(f"counts only {found.pop()} people. If that is not meant, add the others.")
    if choices.areas is None:
        warn_of_subtotals(people)
    elif people["area"].any():
        known = set(people["area"]) | set(unlocated(choices.areas.labels))
        names = choices.areas.names or choices.areas.labels
        if absent := [name for label, name in zip(choices.areas.labels, names, strict=True) if label not in known]:
            published.warn(f"has no row for {listing(absent)}, so the national figure leaves them out.")


def _of_ages(published: Published, people: pd.DataFrame, ages: Band) -> pd.DataFrame:
    inside = (people["first_age"] >= ages[0]) & (people["last_age"] <= ages[1])
    cut = people[~inside & (people["last_age"] >= ages[0]) & (people["first_age"] <= ages[1])]
    if len(cut):
        band = in_words((cut["first_age"].iloc[0], cut["last_age"].iloc[0]))
        raise published.error(f"has the age band {band}, which ages={ages} would cut. Choose ages that end with bands.")
    kept = people[inside]
    if kept.empty or kept["first_age"].min() > ages[0] or kept["last_age"].max() < ages[1]:
        span = in_words((people["first_age"].min(), people["last_age"].max()))
        raise published.error(f"has the ages {span}, and not all of ages={ages}. Add them, or narrow ages=.")
    published.notes.append(f"left out {people['people'][~inside].sum():,.0f} people not aged {in_words(ages)}.")
    return kept


def _account(published: Published, used: Mapping[str, list[str]], roles: Roles, people: pd.DataFrame) -> list[str]:
    said = [f"{role.replace('_', ' ')} {listing(names, 3)}" for role, names in used.items() if role != "people"]
    counts = [
        repr(name)
        if one == Heading()
        else f"{name!r} ({who('', '', one.sex, one.residence, None if one.ages == ALL_AGES else one.ages)})"
        for name, one in sorted(roles.counts.items(), key=lambda item: (item[1].ages[0] < 0, item[1].sex == TOTAL))
    ]
    said.append(f"people {', '.join(counts[:3])}" + f" and {len(counts) - 3} more" * (len(counts) > 3))
    span = people["first_age"].min(), people["last_age"].max()
    adults = people["people"][(people["first_age"] >= ADULTS[0]) & (people["last_age"] <= ADULTS[1])].sum()
    edged = ADULTS[0] in set(people["first_age"]) and ADULTS[1] in set(people["last_age"]) and span != ADULTS
    count = people["area"].nunique() if "area" in people else 1
    total = f"{people['people'].sum():,.0f} people aged {in_words(span)} in {count:,} area{'s' * (count > 1)}"
    total += f", of whom {adults:,.0f} are aged {in_words(ADULTS)}" * edged
    return [
        f"The population table ({published.name}) has these columns: {'; '.join(said)}.",
        *(f"The population table: {note}" for note in published.notes),
        f"The population table counts {total}.",
    ]
