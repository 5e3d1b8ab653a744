"""Population tables as statistics offices publish them: area by sex by age band, long or wide."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names, match_names
from bayessel.errors import InputError, listing

#: The last age of a band such as "80+".
OPEN = 200
ROLE = "The population table"
TOTAL = "total"
_TOTALS = ("total", "totals", "all", "both", "both sexes", "all ages", "persons", "national", "ensemble", "t")
_MALE = ("male", "males", "m", "man", "men", "masculin", "masculino", "homme", "hommes", "homens", "hombres")
_FEMALE = ("female", "females", "f", "woman", "women", "feminin", "féminin", "feminino", "femenino", "femme", "femmes")
SEXES = dict.fromkeys(_MALE, "male") | dict.fromkeys((*_FEMALE, "mulheres", "mujeres"), "female")
RESIDENCES = dict.fromkeys(("urban", "urbain", "urbano", "urbana"), "urban") | {"rural": "rural"}
_COUNTS = ("population", "pop", "count", "people", "persons", "number", "value", "n", "total")
_FILLER = re.compile(r"\b(aged?s?|years?|yrs?|ans|anos|años|old|pop|population|y)\b")


def words(text: object) -> str:
    """Lower case, with numbers set apart from letters and single spaces for punctuation."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[+<]", columns.label(text).casefold()))


def age_band(text: object) -> tuple[int, int] | None:
    """The first and last age of "15-19", "15 to 19", "80+", "under 5" or "17", and None for anything else."""
    plain = " ".join(_FILLER.sub(" ", words(text)).split())
    if re.fullmatch(r"\d+\.\d+", columns.label(text)):
        return None
    if found := re.fullmatch(r"(\d{1,3})(?: (?:to |a |à )?(\d{1,3}))?", plain):
        first, last = int(found[1]), int(found[2] or found[1])
        return (first, min(last, OPEN)) if first <= min(last, 130) else None
    if found := re.fullmatch(r"(\d{1,3}) (?:\+|plus|(?:and|or|et|ou) (?:over|above|older|more|plus)|over)", plain):
        return int(found[1]), OPEN
    if found := re.fullmatch(r"(?:<|under|less than) (\d{1,2})", plain):
        return 0, int(found[1]) - 1
    return None


def _heading(header: object) -> dict[str, object]:
    """What a header such as "Male 15-19" or "F_15_19" says about its counts. Empty if it is not of that kind."""
    said: dict[str, object] = {}
    rest = []
    for word in _FILLER.sub(" ", words(header).replace("both sexes", "both").replace("all ages", "all")).split():
        if word in SEXES:
            said["sex"] = SEXES[word]
        elif word in RESIDENCES:
            said["residence"] = RESIDENCES[word]
        elif word in _TOTALS or word == "tl":
            said[TOTAL] = True
        else:
            rest.append(word)
    if rest:
        band = age_band(" ".join(rest))
        return {} if band is None else said | {"band": band}
    return said


def _age_column(table: pd.DataFrame) -> str | None:
    """The column of age bands, or else of single years."""
    named = [name for name in table if re.search(r"\b(age|âge|idade|edad)", words(name))]
    others = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    for single in (False, True):
        for name in named if single else [*named, *others]:
            bands = [age_band(value) for value in table[name].dropna().unique()[:300]]
            found = [band for band in bands if band and (single or band[0] < band[1])]
            if len(found) > (0 if name in named else len(bands) / 2):
                return str(name)
    return None


def is_published(table: pd.DataFrame) -> bool:
    """Whether a table gives ages in bands, down a column or across its headers."""
    name = _age_column(table)
    if name is not None:
        return not pd.api.types.is_numeric_dtype(table[name])
    return sum("band" in _heading(header) for header in table) > 1


def _category(table: pd.DataFrame, known: Mapping[str, str], headers: Sequence[str]) -> pd.Series | None:
    """The column of sexes or of residences, in our words."""
    for name in table:
        if _heading(name).keys() & {"band", "sex"} or (pd.api.types.is_numeric_dtype(table[name]) and _heading(name)):
            continue
        read = table[name].astype(object).map(words)
        if words(name) in headers or (read.isin(known).mean() >= 0.5 and read.nunique() < 6):
            read = read.map(dict(known) | dict.fromkeys(_TOTALS, TOTAL))
            if read.isna().any():
                raise InputError(
                    f"{ROLE}: column {name!r} has {listing(table[name][read.isna()].unique(), 5)}. "
                    f"Write {' or '.join(map(repr, dict.fromkeys(known.values())))} in each row."
                )
            return read
    return None


def _areas(table: pd.DataFrame, ids: Sequence[str], names: Sequence[str] | None, header: str) -> pd.Series:
    """Each row's area as one of `ids`, from the column that names the most of them."""
    best = (0, False, "", ids)
    for name in table:
        if not _heading(name) and words(name) not in _COUNTS:
            for known in (ids, names or ()):
                found = len(set(find_names(table[name], known)) - {-1})
                best = max(best, (found, words(name) == words(header), name, known), key=lambda one: one[:2])
    if not best[0]:
        raise InputError(
            f"{ROLE} has no column that names the survey's areas ({listing(ids, 5)}). Its columns are "
            f"{listing(table.columns, 8)}. For districts, give their outlines and the survey's GPS file too."
        )
    values, known = table[best[2]], best[3]
    total = values.astype(object).map(words).isin(_TOTALS).to_numpy() & (find_names(values, known) < 0)
    found_ids = pd.Series(TOTAL, table.index, dtype=object)
    found_ids[~total] = np.array(ids, dtype=object)[match_names(values[~total], known, ROLE, "among the areas")]
    return found_ids.mask(total, None)


def _long(table: pd.DataFrame, keys: pd.DataFrame, counts: str | None) -> pd.DataFrame:
    """A row for each count, with what its row and its header say about it."""
    headings = {name: said for name in table if (said := _heading(name)) and not said.keys() & set(keys)}
    headings = {name: said for name, said in headings.items() if TOTAL not in said or "band" in said}
    if "band" not in keys:
        headings = {name: said for name, said in headings.items() if "band" in said}
    # Columns that say less than the others, such as "Urban" beside "Urban male", are their totals.
    finest = {key for said in headings.values() for key in said} - {TOTAL}
    if headings and not any(finest <= said.keys() for said in headings.values()):
        headings = {name: said for name, said in headings.items() if "sex" in said}
    else:
        headings = {name: said for name, said in headings.items() if finest <= said.keys()}
    if not headings:
        if "band" not in keys:
            raise InputError(f'{ROLE} has no age bands such as "15-19", in a column or in its headers. Add them.')
        found = [name for name in table if words(name) == words(counts or "")]
        found = found or [name for name in table if words(name) in _COUNTS or "population" in words(name)]
        if len(found) != 1:
            raise InputError(
                f"{ROLE}: cannot tell which of {listing(found or table.columns)} holds the counts. "
                'Name it under [report], as population = "NAME".'
            )
        headings = {found[0]: {}}
    parts = []
    for name, said in headings.items():
        people = columns.numeric(table, name, ROLE)
        if (people < 0).any():
            raise InputError(f"{ROLE}: column {name!r} has {listing(people[people < 0], 3)}. Counts are zero or more.")
        parts.append(keys.assign(people=people, **{k: [v] * len(keys) for k, v in said.items() if k != TOTAL}))
    return pd.concat(parts, ignore_index=True)


def _narrowest(bands: set[tuple[int, int]]) -> set[tuple[int, int]]:
    """The bands without those, such as 15-49, that only add up others."""
    kept: set[tuple[int, int]] = set()
    covered: set[int] = set()
    for first, last in sorted(bands, key=lambda band: band[1] - band[0]):
        ages = set(range(first, last + 1))
        if not ages & covered:
            kept.add((first, last))
            covered |= ages
        elif not ages <= covered:
            raise InputError(f"{ROLE}: the age band that starts at {first} overlaps another. Keep one set of bands.")
    return kept


def population_cells(
    table: pd.DataFrame,
    ids: Sequence[str] | None,
    names: Sequence[str] | None = None,
    *,
    area: str = "area",
    counts: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """A published table in one shape, and a sentence for whatever was left out.

    The columns are `first` and `last` (ages), `people`, and those of `area`, `sex` and `residence` that the table has.
    Areas match `ids` or `names`. With no `ids`, the table must be for one area.
    """
    table = table.dropna(how="all").reset_index(drop=True)
    keys = pd.DataFrame(index=table.index)
    total = pd.Series(False, table.index)
    age = _age_column(table)
    if age is not None:
        keys["band"] = table[age].astype(object).map(age_band)
        total |= table[age].astype(object).map(words).isin(_TOTALS)
        if (unread := keys["band"].isna() & ~total).any():
            raise InputError(
                f"{ROLE}: column {age!r} has {listing(table[age][unread].unique(), 5)}, which is no age band. Write "
                'bands as "15-19", "15 to 19" or "80+", and remove other rows. Excel can turn "5-9" into a date.'
            )
    rest = table.drop(columns=[age] if age else [])
    for key, known, headers in (("sex", SEXES, ("sex", "gender")), ("residence", RESIDENCES, ("residence",))):
        found = _category(rest, known, headers)
        if found is not None and (found != TOTAL).any():
            keys[key], total = found, total | (found == TOTAL)
    if ids is not None:
        keys["area"] = _areas(rest, ids, names, area)
        total |= keys["area"].isna()
    cells = _long(rest[~total], keys[~total], counts)
    kept = cells["band"].isin(_narrowest(set(cells["band"])))
    notes = [f"{ROLE}: left out {total.sum():,} rows of totals."] * bool(total.any())
    notes += [f"{ROLE}: left out age bands that only add up others."] * (not kept.all())
    cells = cells[kept]
    cells = cells.assign(first=[band[0] for band in cells["band"]], last=[band[1] for band in cells["band"]])
    cells = cells.drop(columns="band").reset_index(drop=True)
    key_names = [name for name in ("area", "sex", "residence", "first") if name in cells]
    if (twice := cells.duplicated(key_names)).any():
        raise InputError(
            f"{ROLE} has more than one count for {listing(cells.loc[twice, key_names].iloc[0])} (the first age of the "
            "band). Keep one year and one level of areas, or add the counts up."
        )
    return cells, notes


def single_years(cells: pd.DataFrame, ages: Mapping[str, tuple[int, int]]) -> pd.DataFrame:
    """A row for each year of `age` within `ages`, which is by sex or has the one key "all".

    A band's people are spread evenly over its years. An open band has no years to spread over, so it is left out,
    unless the survey has no upper limit either, which is taken to be so when it reaches age 75.
    """
    parts = []
    for sex, (youngest, oldest) in ages.items():
        own = cells if sex == "all" else cells[cells["sex"] == sex]
        if oldest >= 75:
            own = own.assign(last=own["last"].where(own["last"] < OPEN, np.maximum(own["first"], oldest)))
        own = own[own["last"] < OPEN].merge(pd.DataFrame({"age": range(youngest, oldest + 1)}), how="cross")
        own = own[own["age"].between(own["first"], own["last"])]
        parts.append(own.assign(people=own["people"] / (own["last"] - own["first"] + 1)))
    return pd.concat(parts, ignore_index=True).drop(columns=["first", "last"])
