"""Which of a DHS delivery's files is which, and joining them by their keys."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bayessel.data.surveys.files import SurveyFile, distinct, only
from bayessel.data.surveys.people import FEW_PEOPLE, Account, Books, check_key, numbers
from bayessel.errors import InputError, warn


@dataclass(frozen=True)
class Recode:
    """One kind of DHS file."""

    title: str
    #: The two letters in the name that DHS gives the file, as in ZMIR71FL.
    letters: str
    #: The columns of the cluster, the household and the line, each under every name that it has had.
    keys: tuple[tuple[str, ...], ...]
    #: Columns that tell it from other files with the same key, the surest first.
    hallmarks: tuple[str, ...]
    #: The column of the age that a person gave in their interview.
    age: str = ""

    def key(self, file: SurveyFile) -> list[str]:
        """The file's own names for the key, or nothing if it lacks a part."""
        found = [next((name for name in names if file.has(name)), "") for names in self.keys]
        return found if all(found) else []

    @property
    def listed(self) -> str:
        """The joined table's column that says who has a row in this file."""
        return f"in {self.letters}"

    @property
    def supplemented(self) -> str:
        """The joined table's column that says who has a row in another file with this key."""
        return f"beside {self.letters}"


MEMBERS = Recode("household members' file (PR)", "PR", (("hv001",), ("hv002",), ("hvidx",)), ("hv104", "hv105"))
RESULTS = Recode("file of HIV results (AR)", "AR", (("hivclust",), ("hivnumb", "hivnumber"), ("hivline",)), ("hiv03",))
WOMEN = Recode("women's file (IR)", "IR", (("v001",), ("v002",), ("v003",)), ("v201", "v028", "v005"), "v012")
MEN = Recode("men's file (MR)", "MR", (("mv001",), ("mv002",), ("mv003",)), ("mv201", "mv028", "mv005"), "mv012")

#: Files with a row for each birth, pregnancy, child or sibling have the woman's key and one of these.
_INDEXES = frozenset({"bidx", "pidx", "midx", "hidx", "hwidx", "mmidx"})
#: The number of the structure or compound, such as sstruct, shconces, smstruct or hivstruct.
_STRUCTURE = re.compile(r"(hiv|hv|m?v|m?s[hm]?)(struct|conces)\w*")
#: The joined table's own names for the cluster, household, line and structure.
_KEY = ("hv001", "hv002", "hvidx", "structure number")
#: A few people's sex or age is wrong in the household's list. This share of an interview file is more than a few.
_MANY = 0.1
#: Years by which a household may misjudge a member's age.
_AGE_SLIP = 10


@dataclass(frozen=True, eq=False)
class Delivery:
    """The file of each recode, and the other files that have its key, such as South Africa's on adult health."""

    recodes: dict[Recode, SurveyFile]
    supplements: list[tuple[Recode, SurveyFile]]

    @property
    def files(self) -> list[SurveyFile]:
        """Every file that can supply a column."""
        return [*self.recodes.values(), *(file for _, file in self.supplements)]


def delivery_of(files: Sequence[SurveyFile], folder: str, for_hiv: bool) -> Delivery:
    """The recodes among the files. Only HIV needs the file of results."""
    # The file of couples has both the women's key and the men's.
    files = [f for f in files if f.has("hvidx") or not (f.columns & _INDEXES or f.has("v001", "mv001"))]
    recodes, supplements = {}, []
    for recode in (MEMBERS, *[RESULTS] * for_hiv, WOMEN, MEN):
        keyed = distinct(file for file in files if recode.key(file))
        if (file := _recode_among(keyed, recode)) is not None:
            recodes[recode] = file
            supplements += [(recode, other) for other in keyed if other is not file]
    if MEMBERS not in recodes:
        raise InputError(
            f"{folder} has no {MEMBERS.title}, with hv001, hv002 and hvidx. Only that file lists those who refused. "
            "Download it in Stata, SPSS or SAS format. For a PHIA survey, use read_phia()."
        )
    if for_hiv and RESULTS not in recodes:
        raise InputError(
            f"{folder} has no {RESULTS.title}, with hivclust, hivnumb and hivline. Either the survey had no HIV "
            "testing, or that file is still to be requested from the DHS Program. The indicators anaemia and malaria "
            "do not need it."
        )
    for name in MEMBERS.hallmarks:
        if not recodes[MEMBERS].has(name):
            raise InputError(f"{recodes[MEMBERS].name} has no column {name!r}. Use the file as it was delivered.")
    return Delivery(recodes, supplements)


def _recode_among(files: list[SurveyFile], recode: Recode) -> SurveyFile | None:
    """The recode itself: by the name that DHS gave it, or else by its columns. Two alike are an error."""
    letters = {f: found[1] for f in files if (found := re.fullmatch(r"..([A-Z]{2,3})\d\w{3}", f.path.stem.upper()))}
    named = [file for file in files if letters.get(file) == recode.letters]
    # A file that was renamed may be another survey's recode, so it stays in the running.
    files = [file for file in files if file in named or file not in letters] if named else files
    if len(named) > 1:
        return only(named, recode.title)
    ranks = [[file.has(name) for name in recode.hallmarks] for file in files]
    best = [file for file, rank in zip(files, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        best = [file for file in best if not _repeats(file, recode)] or best
    return only(best, recode.title)


def _structures(file: SurveyFile) -> list[str]:
    return sorted(filter(_STRUCTURE.fullmatch, file.columns))


def _repeats(file: SurveyFile, recode: Recode) -> bool:
    """Whether the file has several rows for a person."""
    return bool(file.read([*recode.key(file), *_structures(file)])[0].duplicated().any())


def joined(delivery: Delivery, wanted: Sequence[str], account: Account) -> tuple[pd.DataFrame, Books]:
    """Every household member, with what the other files hold on them, and the labels of the codes.

    Each recode's `listed` column says who is in it. Where men are in the women's file, they get the men's columns.
    """
    read = "; ".join(f"{file.name}, the {recode.title}" for recode, file in delivery.recodes.items())
    account.choices.append(f"Files read: {read}.")
    members = delivery.recodes[MEMBERS]
    people, books = members.read([*MEMBERS.key(members), *_structures(members), *wanted])
    structured = bool(_structures(members)) and bool(people.duplicated(MEMBERS.key(members)).any())
    people = _indexed(people, MEMBERS, members, structured)
    if structured:
        account.choices.append(
            f"Households are numbered within structures, so {_structures(members)[0]} is in the key."
        )
    for recode, file in [*list(delivery.recodes.items())[1:], *delivery.supplements]:
        main = file is delivery.recodes[recode]
        # A supplement also gives the age and interviewer of people who are too old for the recode itself.
        names = [
            name for name in wanted if name not in people or (not main and name in (recode.age, *recode.hallmarks))
        ]
        if not main and not file.columns.intersection(names):
            continue
        if not main and (_repeats(file, recode) or (structured and not _structures(file))):
            account.choices.append(f"{file.name} does not give each person one row, and was not read.")
            continue
        table, labels = file.read([*recode.key(file), *_structures(file), *names])
        table, books = _indexed(table, recode, file, structured), labels | books
        present = people.index.isin(table.index)
        if main:
            _check_strays(len(table) - int(present.sum()), len(table), recode, delivery, account)
            people[recode.listed] = present
        else:
            account.choices.append(f"{file.name} has the key of the {recode.title}, and only adds to it.")
            people[recode.supplemented] = present | people.get(recode.supplemented, False)
        table = table.filter(names).reindex(people.index)
        _check_same_people(table, people, recode, file, delivery, account)
        for name, values in table.items():
            if name not in people:
                people[name] = values
            elif recode in (WOMEN, MEN):
                people[name] = people[name].where(people[recode.listed] | people[name].notna(), values)
    people = people.reset_index(drop=True)
    if WOMEN in delivery.recodes and MEN not in delivery.recodes:
        people = _with_men_from_womens_file(people, delivery.recodes[WOMEN], account)
    return people, books


def _indexed(table: pd.DataFrame, recode: Recode, file: SurveyFile, structured: bool) -> pd.DataFrame:
    """The table with its key as its index."""
    if structured and not _structures(file):
        raise InputError(
            f"Households are numbered within structures, but {file.name} has no structure number, such as sstruct, "
            "smstruct or hivstruct. Use the file as it was delivered, or give that column one of those names."
        )
    key = recode.key(file) + (_structures(file)[:1] if structured else [])
    table = table.assign(**{name: numbers(table, name) for name in key})
    check_key(table, key, file)
    return table.set_axis(pd.MultiIndex.from_frame(table[key], names=_KEY[: len(key)]))


def _check_strays(strays: int, rows: int, recode: Recode, delivery: Delivery, account: Account) -> None:
    file, members = delivery.recodes[recode].name, delivery.recodes[MEMBERS].name
    cure = f"Check that the files are of one survey, and that {members} is complete."
    if strays > rows / 2:
        raise InputError(f"{strays:,} of the {rows:,} rows of {file} match nobody in {members}. {cure}")
    if strays:
        account.left_out[f"in the {recode.title} but in no household"] = strays
        warn(f"{strays:,} rows of {file} match nobody in {members}, and were left out. {cure}")


def _check_same_people(
    table: pd.DataFrame, people: pd.DataFrame, recode: Recode, file: SurveyFile, delivery: Delivery, account: Account
) -> None:
    """Another round numbers its people alike, so keys can match where the people do not."""
    listed = numbers(people, "hv105")
    differ = (numbers(table, recode.age) - listed.where(listed < 97)).dropna().abs() > _AGE_SLIP
    if differ.sum() < FEW_PEOPLE or differ.mean() <= _MANY:
        return
    finding = (
        f"{recode.age} in {file.name} and hv105 in {delivery.recodes[MEMBERS].name} differ by over {_AGE_SLIP} years "
        f"for {differ.mean():.0%} of people, so the files seem to be of different surveys."
    )
    if file is not delivery.recodes[recode]:
        raise InputError(f"There is more than one {recode.title}. {finding} Keep one survey in a folder.")
    account.caution(finding, "If so, people were given each other's interviews. Use the files of one survey and round.")


def _with_men_from_womens_file(people: pd.DataFrame, file: SurveyFile, account: Account) -> pd.DataFrame:
    """An AIDS Indicator Survey has no men's file, and keeps both sexes in the women's."""
    rows = people[people[WOMEN.listed]]
    if not ((numbers(rows, "aidsex") == 1).any() or (numbers(rows, "hv104") == 1).mean() > _MANY):
        return people
    account.choices.append(f"The men's interviews are in {file.name}, with the women's.")
    own = {f"m{name}": people[name] for name in people if name in file.columns and re.match(r"v\d", name)}
    return people.assign(**own, **{MEN.listed: people[WOMEN.listed]})


def by_sex(people: pd.DataFrame, women: str, men: str) -> pd.Series:
    """The numbers of one column for women, and of another for men."""
    return numbers(people, women).where(numbers(people, "hv104") == 2, numbers(people, men))


def survey_code(people: pd.DataFrame) -> str:
    """The country's two letters and the phase of the questionnaire, such as "ZM6", or nothing."""
    codes = people["hv000"].dropna() if "hv000" in people else []
    return str(next(iter(codes), "")).strip().upper()
