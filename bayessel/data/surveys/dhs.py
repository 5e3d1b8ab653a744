"""The DHS Program's recode files."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas
from bayessel.data.surveys import people as shared
from bayessel.data.surveys.files import SurveyFile, only, survey_files
from bayessel.data.surveys.people import Account, Books, Results, named, numbers
from bayessel.data.surveys.places import districts
from bayessel.errors import InputError, warn

_KEYS = {
    "household members' file (PR)": ("hv001", "hv002", "hvidx"),
    "file of HIV results (AR)": ("hivclust", "hivnumb", "hivline"),
    "women's file (IR)": ("v001", "v002", "v003"),
    "men's file (MR)": ("mv001", "mv002", "mv003"),
}
_MEMBERS, _RESULTS, _WOMEN, _MEN = _KEYS
_USED = (
    "hv000 hv005 hv018 hv021 hv022 hv023 hv024 hv025 hv027 hv103 hv104 hv105 ha1 hb1 ha63 hb63 ha65 hb65 "
    "hiv03 hiv05 shiv51 v012 v028 mv012 mv028"
)
_USUAL: Results = {0: 0, 1: 1, 2: 1, 3: 1, 4: None, 5: None, 6: None, 7: 0, 8: None, 9: 0}
_STATUSES = {1: "other", 2: "absent", 3: "refused", 4: "other", 5: "other", 6: "other", 9: "other"}
_BLOOD_TAKEN = (1, 4, 5)
_WEIGHTS = ("hv005", "hv028", "v005", "mv005", "hiv05", "ha69", "hb69")


def read_dhs(
    folder: str | Path,
    *,
    areas: Areas | None = None,
    columns: str | Sequence[str] | None = None,
    result: str | None = None,
    result_codes: Results | None = None,
    strata: str | None = None,
    weights: str | None = None,
    instrument: str | Literal[False] | None = None,
    district_regions: Mapping[Hashable, str] | None = None,
) -> pd.DataFrame:
    """A Demographic and Health Survey as a row for each person eligible for HIV testing, refusers included.

    Parameters
    ----------
    folder : str or Path
        The folder or zip with the PR and AR files and, if there are any, the IR, MR and GPS files.
    areas : Areas, optional
        Districts with outlines, in which to place the clusters.
    columns : str or list of str, optional
        Further columns of any of the files, to keep under their own names.
    result : str, optional
        The column of test results, in place of `hiv03`.
    result_codes : mapping, optional
        Codes whose meaning is to change: 1 for positive, 0 for negative, None for no result.
    strata : str, optional
        The column of strata, in place of `hv023`.
    weights : str, optional
        The column of weights from before testing, in place of `hv005`.
    instrument : str or False, optional
        The column of interviewers, in place of `v028` and `mv028`, or False for none.
    district_regions : mapping, optional
        The region of each district. By default it is the region of most clusters that fall in it.

    Returns
    -------
    DataFrame
        The people. Its `attrs["survey"]` holds the `choices` made, and counts those `left_out` by reason.

    Examples
    --------
    >>> survey = bs.read_dhs("zambia", areas=districts, columns=["hv270"])
    """
    account = Account()
    with survey_files(folder) as files:
        chosen = _chosen(files, str(folder))
        options = {"result": result, "strata": strata, "weights": weights, "instrument": instrument or None}
        extra = shared.asked_for(list(chosen.values()), columns, **options)
        wanted = [*_USED.split(), *(name.lower() for name in [*extra, *options.values()] if name)]
        people, books = _merged(chosen, wanted, account)
        people["result"] = _results(people, result, result_codes, account)
        people = _eligible(people, account)
        survey = _testing(people, chosen, account).join(_design(people, books, strata, account))
        survey["weight"] = _weights(people, (weights or "hv005").lower(), account)
        if instrument is not False and (found := _instrument(people, survey["interviewed"], instrument)):
            survey["interviewer"] = shared.interviewers(found[0], survey["interviewed"], found[1], account)
        if areas is not None:
            survey["district"] = districts(
                files, "dhsclust", people["hv001"], survey["region"], areas, district_regions, account
            )
        elif district_regions is not None:
            raise InputError("district_regions needs areas=, the outlines of the districts.")
    return shared.finished(survey, people, extra, books, "dhs", account)


def _chosen(files: Sequence[SurveyFile], folder: str) -> dict[str, SurveyFile]:
    # The files of births, children and couples have the women's key too.
    files = [f for f in files if f.has("hvidx") or not (f.columns & {"bidx", "pidx"} or f.has("v001", "mv001"))]
    found = {role: only([file for file in files if file.has(*key)], role) for role, key in _KEYS.items()}
    chosen = {role: file for role, file in found.items() if file is not None}
    if _MEMBERS not in chosen:
        raise InputError(
            f"{folder} has no {_MEMBERS}, with hv001, hv002 and hvidx. Only that file lists those who refused. "
            "Download it in Stata, SPSS or SAS format. For a PHIA survey, use read_phia()."
        )
    if _RESULTS not in chosen:
        raise InputError(
            f"{folder} has no {_RESULTS}, with hivclust, hivnumb and hivline. Either the survey had no HIV testing, "
            "or that file is still to be requested from the DHS Program."
        )
    for name in ("hv104", "hv105"):
        if not chosen[_MEMBERS].has(name):
            raise InputError(f"{chosen[_MEMBERS].name} has no column {name!r}. Use the file as it was delivered.")
    return chosen


def _merged(chosen: dict[str, SurveyFile], wanted: list[str], account: Account) -> tuple[pd.DataFrame, Books]:
    """Every household member, with what the other files hold on them. A column named by a role marks its rows."""
    key = list(_KEYS[_MEMBERS])
    people = pd.DataFrame()
    books: Books = {}
    account.choices.append("Files read: " + "; ".join(f"{f.name}, the {role}" for role, f in chosen.items()) + ".")
    for role, file in chosen.items():
        table, labels = file.read([*_KEYS[role], *(name for name in wanted if name not in people)])
        books |= labels
        table = table.assign(**{name: numbers(table, name) for name in _KEYS[role]}, **{role: 1.0})
        shared.check_key(table, _KEYS[role], file)
        if role == _MEMBERS:
            people = table
            continue
        people = people.merge(table, how="left", left_on=key, right_on=list(_KEYS[role]))
        if strays := len(table) - int(people[role].count()):
            if strays > len(table) / 2:
                raise InputError(
                    f"{strays:,} of the {len(table):,} rows of {file.name} match nobody in {chosen[_MEMBERS].name}. "
                    "Check that the files are of one survey."
                )
            account.left_out[f"in the {role} but in no household"] = strays
            warn(f"{strays:,} rows of {file.name} match nobody in {chosen[_MEMBERS].name}, and were left out.")
    return people, books


def _results(people: pd.DataFrame, name: str | None, codes: Results | None, account: Account) -> pd.Series:
    survey = str(people["hv000"].iloc[0]).upper() if "hv000" in people else ""
    # Zambia's survey of 2013 has its confirmed results in a column of its own.
    confirmed = survey in ("ZM6", "") and numbers(people, "shiv51").notna().any()
    name = (name or ("shiv51" if confirmed else "hiv03")).lower()
    # Before DHS-7, the published tables did not count HIV-2 alone.
    usual = {**_USUAL, 2: 0} if survey[2:3] in tuple("123456") else _USUAL
    return shared.coded_results(numbers(people, name).rename(name), usual, codes, account)


def _by_sex(people: pd.DataFrame, women: str, men: str) -> pd.Series:
    return numbers(people, women).where(numbers(people, "hv104") == 2, numbers(people, men))


def _eligible(people: pd.DataFrame, account: Account) -> pd.DataFrame:
    """Those who slept in the household, are in the subsample and are of age, with their `age` and sampled `share`."""
    if numbers(people, "hv103").notna().any():
        people = account.keep(people, numbers(people, "hv103") == 1, "did not sleep in the household")
    else:
        account.choices.append("The survey lacks hv103, so everyone is taken to have slept in the household.")
    people = account.keep(people, numbers(people, "hv104").isin([1, 2]), "sex unknown")
    sex, code, tested = numbers(people, "hv104"), _by_sex(people, "ha63", "hb63"), people[_RESULTS].notna()
    ages = [_by_sex(people, "v012", "mv012"), numbers(people, "hv105"), _by_sex(people, "ha1", "hb1")]
    own, listed, measured = (age.where(age < 97) for age in ages)
    age = own.fillna(listed).fillna(measured)
    listed = listed.fillna(age)
    oldest = listed.where(tested | code.isin(range(1, 7))).groupby(sex).transform("max")
    of_age = listed.between(shared.YOUNGEST, oldest)
    # Which households were to be tested varies by survey, and may differ by sex: the results show which.
    group = [sex, numbers(people, "hv027").fillna(-1)]
    sampled = tested.astype(float).where(of_age).groupby(group).transform("mean") > 0.05
    coded = code.notna().astype(float).where(of_age).groupby(group).transform("mean")
    sampled &= code.notna() | tested | (coded == 0) | (coded > 0.9) | ~of_age
    share = sampled.astype(float).where(of_age).groupby(sex).transform("mean")
    people = people.assign(age=age, share=share)
    people = account.keep(people, sampled, "not in the subsample for testing")
    people = account.keep(people, age.notna(), "age unknown")
    people = account.keep(people, of_age, "outside the ages tested")
    account.choices.append("Age is from the person's own interview, or else from the household's list.")
    return people


def _testing(people: pd.DataFrame, chosen: dict[str, SurveyFile], account: Account) -> pd.DataFrame:
    female, tested = numbers(people, "hv104") == 2, people["result"].notna()
    code = _by_sex(people, "ha63", "hb63").rename("ha63 or hb63")
    shared.check_codes(code, _STATUSES, "The known codes are 1 to 6 and 9. Recode it to one of those.")
    interviewed = pd.Series(True, people.index)
    for rows, role, name, who in ((female, _WOMEN, "ha65", "women"), (~female, _MEN, "hb65", "men")):
        if role in chosen:
            interviewed[rows] = people[role][rows].notna()
        elif numbers(people, name).notna().any():
            interviewed[rows] = numbers(people, name)[rows] == 1
        elif rows.any():
            account.choices.append(f"With no {role} and no {name}, all {who} are taken to have been interviewed.")
        if rows.any() and code[rows].isna().all():
            account.choices.append(f"The survey does not say why {who} went untested, so their status is 'other'.")
    if unused := int((tested & ~interviewed).sum()):
        account.choices.append(
            f"{unused:,} people were tested but not interviewed. As in DHS tables, their results are not used."
        )
    account.choices.append("People not interviewed, and those whose blood gave no result, are marked as ignorable.")
    lost = ~tested & (code.isin(_BLOOD_TAKEN) | people[_RESULTS].notna())
    return pd.DataFrame(
        {
            "sex": np.where(female, "female", "male"),
            "age": people["age"],
            "interviewed": interviewed,
            "status": code.map(_STATUSES).astype(object).fillna("other").mask(tested, "tested").astype(str),
            "hiv": people["result"].where(interviewed),
            "test_weight": (numbers(people, "hiv05") / 1e6).where(tested & interviewed),
            "ignorable": (~interviewed | lost).astype(int),
        }
    )


def _design(people: pd.DataFrame, books: Books, strata: str | None, account: Account) -> pd.DataFrame:
    units = numbers(people, "hv021")
    design = pd.DataFrame({"cluster": (units if (units > 0).all() else people["hv001"]).astype(int)})
    design["region"] = named(people["hv024"], books.get("hv024")) if "hv024" in people else "whole country"
    design["region"] = design["region"].fillna("unknown")
    if numbers(people, "hv025").notna().any():
        design["residence"] = numbers(people, "hv025").map({1: "urban", 2: "rural"})
    for name in [strata.lower()] if strata else ["hv023", "hv022"]:
        values = people[name] if name in people else numbers(people, name)
        whole = values.notna().all() and values.groupby(design["cluster"]).nunique().max() == 1
        if strata and not whole:
            raise InputError(f"strata: column {name!r} is missing for some, or varies within a cluster. Name another.")
        if strata or (whole and 1 < values.nunique() < design["cluster"].nunique()):
            account.choices.append(f"The {values.nunique()} strata are those of {name}.")
            return design.assign(stratum=named(values, books.get(name)))
    account.choices.append("Neither hv023 nor hv022 gives strata, so they are region by residence.")
    residence = ", " + design["residence"].fillna("unknown") if "residence" in design else ""
    return design.assign(stratum=design["region"] + residence)


def _weights(people: pd.DataFrame, name: str, account: Account) -> pd.Series:
    values = numbers(people, name) / (1e6 if name in _WEIGHTS else 1)
    account.choices.append(f"Everyone is weighted by {name}. The published weight, hiv05, serves official figures.")
    if name in ("hiv05", "ha69", "hb69"):
        raise InputError(f"weights: {name} is already adjusted for refusal, and is the column test_weight. Use hv005.")
    if name == "hv005" and people["share"].max() > 1.25 * people["share"].min():
        account.choices.append("One sex was tested in fewer households, so its weights were raised in proportion.")
        values = values * people["share"].max() / people["share"]
    return values


def _instrument(people: pd.DataFrame, interviewed: pd.Series, given: str | None) -> tuple[pd.Series, str] | None:
    """Each person's interviewer, and the column that it came from."""
    name = (given or "").lower()
    if name in ("hv028", *_WEIGHTS):
        raise InputError(f"instrument: {name} is a weight. The household's interviewer is hv018.")
    if name in ("ha70", "hb70"):
        warn(f"instrument: {name} says who took the blood. It is blank more often for refusers, so it leaks consent.")
    pairs = {"v028": "mv028", "ha70": "hb70"}
    for first in [name] if name else ["v028", "hv018"]:
        pair = next((pair for pair in pairs.items() if first in pair), None)
        values = _by_sex(people, *pair) if pair else people.get(first, numbers(people, first))
        values = values.mask(values.isin([999, 9999, 99999]) & ((values == values.max()) if not name else True))
        filled = values[interviewed].notna().groupby(people["hv104"]).mean().min()
        if values[interviewed].nunique() > 1 and (name or filled > 0.9):
            return values, " and ".join(pair or [first])
    if name:
        raise InputError(f"instrument: column {name!r} does not vary among those interviewed. Name another.")
    return None
