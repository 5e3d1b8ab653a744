"""The interviewer whom each person met in a DHS survey, as the instrument for consent."""

import re

import pandas as pd

from bayessel.data.surveys import people as shared
from bayessel.data.surveys.dhs_design import WEIGHTS
from bayessel.data.surveys.dhs_files import by_sex, survey_code
from bayessel.data.surveys.files import SurveyFile
from bayessel.data.surveys.people import Account, named, numbers
from bayessel.errors import InputError, warn

_NOT_RECORDED = (999, 9999, 99999)
#: A column is the default instrument only if it is filled for over this share of the interviews of each sex.
_FILLED = 0.9
_DATE = ["hv007", "hv006", "hv016"]
#: A team crosses into another region on a few of its days. On this share of them, the number is several people's.
_DAYS_IN_TWO_REGIONS = 0.1
#: Teams mostly keep to one region. Numbers are doubted if under this share of their work is in their main one.
_AT_HOME = 0.5


def pair_of(name: str) -> tuple[str, ...]:
    """The women's and the men's column, such as v028 and mv028 or ha70a and hb70a, or else the one column."""
    if found := re.fullmatch(r"h[ab](\d\w*)", name):
        return f"ha{found[1]}", f"hb{found[1]}"
    if found := re.fullmatch(r"m?(v\d\w*)", name):
        return found[1], f"m{found[1]}"
    return (name,)


def instrument_of(
    people: pd.DataFrame, survey: pd.DataFrame, members: SurveyFile, given: str | None, account: Account
) -> pd.Series | None:
    """Each interviewed person's interviewer as text, or None if the survey names none."""
    name = _checked(given.lower(), people, members) if given else _default(people, survey["interviewed"], account)
    if name is None:
        return None
    values, source = _values(people, name, bool(given)), " and ".join(pair_of(name))
    if values[survey["interviewed"]].nunique() < 2:
        raise InputError(f"instrument: column {name!r} does not vary among those interviewed. Name another.")
    if _numbered_within_regions(values.where(survey["interviewed"]), people, survey["region"], source, account):
        account.choices.append(f"The numbers in {source} repeat between regions, so each region's count apart.")
        values = named(values).astype("str") + " in " + survey["region"]
    return shared.interviewers(values, survey, source, account)


def _values(people: pd.DataFrame, name: str, given: bool) -> pd.Series:
    pair = pair_of(name)
    values = by_sex(people, *pair) if len(pair) == 2 else people.get(name, numbers(people, name))
    return values.mask(values.isin(_NOT_RECORDED) & (given or values == values.max()))


def _checked(name: str, people: pd.DataFrame, members: SurveyFile) -> str:
    if name in WEIGHTS:
        raise InputError(f"instrument: {name} is a weight. The household's interviewer is hv018.")
    if name in ("ha70", "hb70"):
        title = members.titles.get(name, "").lower()
        eighth = survey_code(people)[2:3] >= "8" or members.has(f"{name}a")
        if "height" in title or (numbers(people, name) < 0).any() or (eighth and "interviewer" not in title):
            raise InputError(
                f"instrument: in DHS-8, {name} is a score of height for age. Who asked for blood is in ha70a and "
                'hb70a: give instrument="ha70a", or leave it out to use the interviewer.'
            )
        warn(f"instrument: {name} says who took the blood. It is blank more often for refusers, so it leaks consent.")
    return name


def is_recorded(people: pd.DataFrame, name: str, groups: pd.Series) -> bool:
    """Whether a column names several fieldworkers, and names one for nearly everyone in each group."""
    values = _values(people, name, False)
    return bool(values.nunique() > 1 and values.notna().groupby(groups).mean().min() > _FILLED)


def _default(people: pd.DataFrame, interviewed: pd.Series, account: Account) -> str | None:
    def serves(name: str) -> bool:
        return is_recorded(people[interviewed], name, people["hv104"][interviewed])

    if serves("v028"):
        return "v028"
    if serves("hv018"):
        account.caution(
            "v028 and mv028 do not give everyone's own interviewer, so the household's, hv018, stands in.",
            "That may not be who asked for blood, which weakens the correction for refusal. Add the women's (IR) and "
            'men\'s (MR) files if they are missing, or give instrument="hv018" to accept it.',
        )
        return "hv018"
    account.caution(
        "Neither v028 and mv028 nor hv018 gives everyone's interviewer, so refusal cannot be corrected for.",
        "Add the women's (IR) and men's (MR) files, name a column with instrument=, or give instrument=False.",
    )
    return None


def _numbered_within_regions(
    values: pd.Series, people: pd.DataFrame, region: pd.Series, source: str, account: Account
) -> bool:
    """Whether one number is different people in different regions. Teams do tour, so without evidence it is not."""
    counts = pd.crosstab(values, region).to_numpy()
    at_home = counts.max(axis=1).sum() / counts.sum()
    if at_home == 1:
        return False
    # Each of India's states has its own field agency.
    if survey_code(people).startswith("IA"):
        return True
    date = [numbers(people, name) for name in _DATE]
    if all(part.notna().any() for part in date):
        return bool((region.groupby([values, *date]).nunique() > 1).mean() > _DAYS_IN_TWO_REGIONS)
    if at_home < _AT_HOME:
        account.choices.append(f"The numbers in {source} recur in many regions, and each is taken for one person.")
    return False
