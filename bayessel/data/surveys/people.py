"""What the readers share: keys, codes, and the account of what was chosen and who was left out."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayessel.data.columns import label
from bayessel.data.surveys.files import SurveyFile
from bayessel.errors import InputError, listing, suggestion, warn

type Books = dict[str, dict[object, str]]
type Results = Mapping[int, int | None]
YOUNGEST = 15
#: The column of results, until the finished table names it after its indicator.
OUTCOME = "outcome"
#: Every real survey has a handful of odd records, so fewer than this are no sign of a fault.
FEW_PEOPLE = 10
#: The share of blank interviewers, or its difference between the tested and untested, that can move an estimate.
_BLANK_SHARE = 0.05
_ORDER = (
    "cluster", "stratum", "region", "district", "sex", "age", "age_months", "age_group", "residence", "interviewed",
    "status", "consent", OUTCOME, "interviewer", "weight", "test_weight", "ignorable",
)  # fmt: skip


@dataclass
class Account:
    """The choices that a reader made, as sentences, and the number of people left out for each reason."""

    choices: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    unlocated: list[str] = field(default_factory=list)
    district_regions: dict[str, str] = field(default_factory=dict)
    #: The column that the results came from, and the year in which most of the fieldwork was done, if that is known.
    result: str = ""
    year: int | None = None

    def caution(self, finding: str, cure: str) -> None:
        """Record something that can change the answer, and warn of it with the way out."""
        self.choices.append(finding)
        warn(f"{finding} {cure}")

    def keep(self, people: pd.DataFrame, kept: pd.Series, reason: str) -> pd.DataFrame:
        """The people who are kept. The others are counted under the reason."""
        kept = kept.loc[people.index]
        if not kept.any():
            raise InputError(f"Nobody is eligible: all {len(people):,} were left out as {reason!r}. Check the files.")
        if not kept.all():
            self.left_out[reason] = int((~kept).sum())
        return people[kept]


def numbers(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of codes or quantities, which is all missing if the survey lacks it."""
    if name not in table:
        return pd.Series(np.nan, table.index)
    if pd.api.types.is_numeric_dtype(table[name]):
        return table[name].astype(float)
    values = pd.to_numeric(table[name], errors="coerce").astype(float)
    if (text := values.isna() & table[name].notna() & ~table[name].isin([".", ""])).any():
        raise InputError(
            f"Column {name!r} holds text, such as {listing(table[name][text].unique(), 3)}. Labels vary between "
            "surveys, so export the file with its numeric codes."
        )
    return values


def named(values: pd.Series, book: Mapping[object, str] | None = None) -> pd.Series:
    """Each code as its label, or as text if it has none. Codes that share a label stay apart."""
    names = {code: (book or {}).get(code, label(code)) for code in values.dropna().unique()}
    uses = Counter(names.values())
    return values.map({c: n if uses[n] == 1 else f"{n} ({label(c)})" for c, n in names.items()})


def as_kept(values: pd.Series, book: Mapping[object, str]) -> pd.Series:
    """A further column as the table holds it: as labels if every value has one, and otherwise as codes."""
    return named(values, book) if values.dropna().isin(list(book)).all() else values


def check_key(table: pd.DataFrame, key: Sequence[str], file: SurveyFile) -> None:
    """Refuse a key that is missing or repeats, as a merge on it would give people each other's results."""
    if (blank := table[list(key)].isna().any(axis=1)).any():
        raise InputError(f"{file.name}: the key {listing(key)} is missing in {blank.sum():,} rows. Fill it in.")
    if (twice := table.duplicated(list(key))).any():
        first = ", ".join(f"{name} = {label(table[name][twice].iloc[0])}" for name in key)
        raise InputError(
            f"{file.name}: the key repeats in {twice.sum():,} rows, first at {first}. Remove the duplicates or, if "
            "households are numbered within structures, give each its own number in every file."
        )


def asked_for(files: Sequence[SurveyFile], columns: str | Sequence[str] | None, **options: str | None) -> list[str]:
    """The further columns to keep, having checked that they, and those that the options name, exist."""
    extra = [columns] if isinstance(columns, str) else list(columns or ())
    known = sorted(frozenset().union(*(file.columns for file in files)))
    for option, name in [*(("columns", name) for name in extra), *options.items()]:
        if name is not None and (not isinstance(name, str) or name.lower() not in known):
            raise InputError(f"{option}: the survey did not collect a column {name!r}. {suggestion(name, known)}")
    return extra


def coded_results(
    values: pd.Series, usual: Results, given: Results | None, account: Account, condition: str = "HIV"
) -> pd.Series:
    """1, 0 or missing for each code of a result."""
    if given is not None and not (isinstance(given, Mapping) and all(v in (0, 1, None) for v in given.values())):
        raise InputError(f"result_codes maps each code to 1, 0 or None, such as {{7: None}}. It cannot be {given!r}.")
    if wrong := [code for code in given or {} if not str(code).lstrip("-").isdecimal()]:
        raise InputError(f"result_codes: {listing(wrong)} is not a code. Use the numbers in column {values.name!r}.")
    codes = {**usual, **{int(code): meaning for code, meaning in (given or {}).items()}}
    check_codes(values, codes, "Say what each means with result_codes={code: 1, 0 or None}.")
    meant = [listing(sorted(c for c in codes if codes[c] == meaning), 20) or "none" for meaning in (1, 0, None)]
    account.choices.append(
        f"Results come from {values.name}. Codes counted as positive: {meant[0]}; as negative: {meant[1]}; "
        f"as no result: {meant[2]}."
    )
    found, account.result = values.map(codes).astype(float), str(values.name)
    if found.isna().all():
        raise InputError(
            f"This survey has no {condition} testing: column {values.name!r} holds no result. Use another survey."
        )
    return found


def check_codes(values: pd.Series, known: Collection[int], cure: str) -> None:
    """Refuse a code whose meaning is not known."""
    if (unknown := values.notna() & ~values.isin(list(known))).any():
        codes = ", ".join(label(code) for code in sorted(values[unknown].unique())[:10])
        raise InputError(
            f"Column {values.name!r} has the unknown result code {codes} in {unknown.sum():,} rows. {cure}"
        )


def interviewers(values: pd.Series, survey: pd.DataFrame, source: str, account: Account) -> pd.Series:
    """The instrument as text, for those interviewed. A gap is never filled from another column: that leaks consent."""
    account.choices.append(f"The instrument is the interviewer in {source}.")
    blank, tested = values[survey["interviewed"]].isna(), survey[OUTCOME][survey["interviewed"]].notna()
    gaps = f"{blank.sum():,} people interviewed have no interviewer in {source}, and share the level 'unknown'."
    cure = "Name another column with instrument=, or give instrument=False."
    if blank.sum() >= FEW_PEOPLE and abs(blank[~tested].mean() - blank[tested].mean()) > _BLANK_SHARE:
        rates = f"{blank[~tested].mean():.0%} of the untested and {blank[tested].mean():.0%} of the tested"
        account.caution(f"{gaps} They are {rates}, so the instrument leaks consent.", cure)
    elif blank.mean() > _BLANK_SHARE:
        account.caution(gaps, cure)
    elif blank.any():
        account.choices.append(gaps)
    return named(values).astype(object).fillna("unknown").where(survey["interviewed"]).astype("str")


def regions(names: pd.Series, source: str, account: Account) -> pd.Series:
    """Each person's region, which is "unknown" where the column is blank."""
    if names.isna().any():
        account.caution(
            f"{names.isna().sum():,} people have no region in {source}, and share the region 'unknown'.",
            "Fill it in, or the figures of their true regions leave them out.",
        )
    return names.astype("str").fillna("unknown")


def stand_in_strata(design: pd.DataFrame, why: str, account: Account) -> pd.Series:
    """Region by residence, which is how most surveys are stratified."""
    account.caution(
        f"{why}, so the strata are region by residence.",
        "If the survey's report describes others, standard errors will differ: name their column with strata=.",
    )
    return design["region"] + (", " + design["residence"].fillna("unknown") if "residence" in design else "")


def finished(
    survey: pd.DataFrame,
    source: pd.DataFrame,
    extra: Sequence[str],
    books: Books,
    about: Mapping[str, str],
    account: Account,
) -> pd.DataFrame:
    """The table that a reader returns. `about` has its `layout`, `indicator` and `outcome`, for `attrs["survey"]`."""
    if (wrong := ~(survey["weight"] >= 0)).any():
        raise InputError(f"The weight is missing or negative for {wrong.sum():,} people. Name another with weights=.")
    if not survey["weight"].any():
        raise InputError("The weight is 0 for everyone. Name another with weights=.")
    start = (survey["age"] // 5 * 5).astype(int)
    survey = survey.assign(
        age=survey["age"].astype(int),
        age_group=start.astype(str) + "-" + (start + 4).astype(str),
        consent=survey[OUTCOME].notna().astype(int),
    )
    instrument = "interviewer" if "interviewer" in survey else None
    if instrument is None:
        account.choices.append("There is no instrument.")
        survey["interviewer"] = np.nan
    survey = survey[[*(name for name in _ORDER if name in survey), *(name for name in survey if name not in _ORDER)]]
    survey = survey.rename(columns={OUTCOME: about["outcome"]})
    own = set(survey.columns)
    for name in extra:
        if name in _ORDER or name in own:
            raise InputError(f"columns: the reader makes its own column {name!r}. Leave it out.")
        survey[name] = as_kept(source[name.lower()], books.get(name.lower(), {}))
    survey = survey.reset_index(drop=True)
    survey.attrs["survey"] = {
        **about,
        "result": account.result,
        "year": account.year,
        "choices": account.choices,
        "left_out": account.left_out,
        "instrument": instrument,
        "unlocated": account.unlocated,
        "district_regions": account.district_regions,
    }
    return survey
