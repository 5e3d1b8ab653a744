"""Who in a DHS household was to be tested, and who was to be interviewed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data.surveys.dhs_files import MEN, WOMEN, by_sex
from bayessel.data.surveys.indicators import CHILD_MONTHS
from bayessel.data.surveys.people import YOUNGEST, Account, numbers
from bayessel.errors import InputError

#: The columns that say which households were chosen for men's interviews and for biomarkers.
_SUBSAMPLES = ("hv027", "hv042")
#: Under this share of a group, those who were asked for blood are slips of fieldwork, and the group was not sampled.
_STRAY = 0.05
#: Where over this share of a group has a code in ha63 or hb63, a blank is a lost code and not a mark of ineligibility.
_NEARLY_ALL = 0.9
#: Every survey covers the ages up to this one.
_CORE_AGE = 49
#: An age was covered if it has this part of the core ages' rate. Few respond at some ages, and a few strays at others.
_COVERED = 0.25


@dataclass(frozen=True, eq=False)
class Asked:
    """What the files show of each household member's part in one test."""

    #: The code of their status, which is missing if they have none.
    code: pd.Series
    #: Whether they have a result or a row for one, and whether that or their code shows that they were to be tested.
    tested: pd.Series
    asked: pd.Series


def _de_facto(people: pd.DataFrame, account: Account) -> pd.DataFrame:
    if numbers(people, "hv103").notna().any():
        people = account.keep(people, numbers(people, "hv103") == 1, "did not sleep in the household")
    else:
        account.caution(
            "The survey lacks hv103, so everyone is taken to have slept in the household.",
            "Members who were away may then count as untested. Use the household members' file as it was delivered.",
        )
    return account.keep(people, numbers(people, "hv104").isin([1, 2]), "sex unknown")


def _subsamples(people: pd.DataFrame) -> list[pd.Series]:
    return [numbers(people, name).fillna(-1) for name in _SUBSAMPLES]


def eligible_children(people: pd.DataFrame, test: Asked, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As `eligible_adults`, for children of 6 to 59 months. They gain `age` and `age_months`."""
    people = _de_facto(people, account)
    months = numbers(people, "hc1").fillna(numbers(people, "hml16a"))
    if months.isna().all():
        raise InputError("The survey lacks hc1, the children's ages in months. Use the file as it was delivered.")
    of_age, chosen = months.between(*CHILD_MONTHS), numbers(people, "hv042") == 1
    sampled = _sampled(test.asked[people.index], test.code[people.index], of_age, _subsamples(people))
    if chosen.any():
        sampled &= chosen
    # Children outside the subsample were not measured, and have their age in years alone.
    children = people[of_age | (months.isna() & ~sampled & (numbers(people, "hv105") < 5))]
    people = people.assign(age=months // 12, age_months=months)
    people = account.keep(people, people.index.to_series().isin(children.index), "outside the ages tested")
    return account.keep(people, sampled, "not in the subsample for testing"), children


def eligible_adults(people: pd.DataFrame, test: Asked, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Those who were to be tested, and the adults like them in every household, in the subsample or not.

    The first gains `age`, and `no interview due` for those whom the survey meant to test but not to interview.
    """
    people = _de_facto(people, account)
    sex, code, asked = numbers(people, "hv104"), test.code[people.index], test.asked[people.index]
    ages = [by_sex(people, "v012", "mv012"), numbers(people, "hv105"), by_sex(people, "ha1", "hb1")]
    own, listed, measured = (age.where(age < 97) for age in ages)
    age = own.fillna(listed).fillna(measured)
    listed = listed.fillna(age)
    flagged = (numbers(people, "hv117") == 1) | (numbers(people, "hv118") == 1)

    oldest = _oldest(listed, asked, sex)
    of_age = listed.between(YOUNGEST, oldest) | ((flagged | asked) & own.between(YOUNGEST, oldest))
    # The flags outrank a misreported age, unless interviews went on to older ages than testing did.
    of_age |= flagged & (age >= YOUNGEST) & (asked | (_oldest(listed, flagged, sex) <= _end_of_band(oldest)))
    groups = [sex, *_subsamples(people)]
    sampled = _sampled(asked, code, of_age, groups)

    known = flagged | (by_sex(people, WOMEN.listed, MEN.listed) == 1) | by_sex(people, "ha65", "hb65").notna()
    too_old = listed > _end_of_band(_oldest(listed.where(sampled), known, sex))
    unmarked = flagged.groupby(sex).transform("any") & ~known & ~too_old
    # If the survey tested many whom it did not mean to interview, the flags are not about testing.
    candidates = sampled & of_age
    tested = candidates & test.tested[people.index]
    exempt = _share(tested, candidates & too_old & ~known, [sex]) > _COVERED
    exempt = (too_old & ~known & exempt) | (unmarked & (_share(unmarked, tested, groups) > _STRAY))

    people = people.assign(age=age, **{"no interview due": exempt})
    _check_both_sexes(sex[age.between(YOUNGEST, _CORE_AGE)], sex[candidates], account)
    adults = people[of_age & ~(sampled & unmarked & ~exempt)]
    people = account.keep(people, sampled, "not in the subsample for testing")
    people = account.keep(people, age.notna(), "age unknown")
    people = account.keep(people, of_age, "outside the ages tested")
    people = account.keep(people, ~unmarked | exempt, "not marked as eligible in hv117 or hv118")
    account.choices.append("Age is from the person's own interview, or else from the household's list.")
    return people, adults


def _share(marked: pd.Series, among: pd.Series, groups: list[pd.Series]) -> pd.Series:
    """For each person, the share who are marked among some of the people in their group."""
    return marked.astype(float).where(among).groupby(groups).transform("mean")


def _oldest(age: pd.Series, marked: pd.Series, sex: pd.Series) -> pd.Series:
    """For each person, the age after which hardly anyone of their sex is marked. One stray does not move it."""
    limits = {}
    for level, ages in age[age >= YOUNGEST].groupby(sex):
        marks = marked[ages.index]
        rate = marks[ages <= max(_CORE_AGE, ages.min())].mean()
        # The running sum rises through the ages that were covered, and falls after them.
        gain = (marks - _COVERED * rate).groupby(ages).sum().cumsum()
        limits[level] = gain.idxmax() if marks.any() else np.nan
    return sex.map(limits).astype(float)


def _end_of_band(age: pd.Series) -> pd.Series:
    """A survey's ages end with a five-year band, though a small one may have nobody of its last years."""
    return age // 5 * 5 + 4


def _sampled(asked: pd.Series, code: pd.Series, of_age: pd.Series, groups: list[pd.Series]) -> pd.Series:
    """Which households were to be tested varies by survey, and may differ by sex: the codes and results show which."""
    rate, coded = _share(asked, of_age, groups), _share(code.notna(), of_age, groups)
    return (rate > _STRAY * rate.max()) & (code.notna() | asked | (coded == 0) | (coded > _NEARLY_ALL) | ~of_age)


def _check_both_sexes(listed: pd.Series, sampled: pd.Series, account: Account) -> None:
    for level, who, others in ((1, "men", "women"), (2, "women", "men")):
        if (listed == level).any() and len(sampled) and not (sampled == level).any():
            account.caution(
                f"The households list {(listed == level).sum():,} {who} of {YOUNGEST} to {_CORE_AGE}, but no file "
                f"shows that {who} were tested. The table holds {others} only, and its figures are not for all adults.",
                f"If {who} were tested, the file with their results is incomplete: download it again.",
            )
