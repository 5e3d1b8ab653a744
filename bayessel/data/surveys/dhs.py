"""The DHS Program's recode files."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas
from bayessel.data.surveys import gaps
from bayessel.data.surveys import people as shared
from bayessel.data.surveys.dhs_biomarkers import Measurement, columns_of
from bayessel.data.surveys.dhs_design import design_of, weights_of
from bayessel.data.surveys.dhs_eligibility import Asked, eligible_adults
from bayessel.data.surveys.dhs_files import (
    MEMBERS,
    MEN,
    RESULTS,
    WOMEN,
    Delivery,
    by_sex,
    delivery_of,
    joined,
    survey_code,
)
from bayessel.data.surveys.dhs_instrument import instrument_of, pair_of
from bayessel.data.surveys.files import survey_files
from bayessel.data.surveys.gps import Fieldwork
from bayessel.data.surveys.indicators import INDICATORS, indicator_named
from bayessel.data.surveys.people import OUTCOME, Account, Books, Results, numbers
from bayessel.data.surveys.places import with_districts
from bayessel.errors import InputError

_USED = (
    "hv000 hv005 hv006 hv007 hv016 hv018 hv021 hv022 hv023 hv024 hv025 hv027 hv028 hv042 hv103 hv104 hv105 hv117 "
    "hv118 ha1 hb1 ha63 hb63 ha65 hb65 hiv03 hiv05 shiv51 aidsex v012 v028 mv012 mv028"
)
_USUAL: Results = {0: 0, 1: 1, 2: 1, 3: 1, 4: None, 5: None, 6: None, 7: 0, 8: None, 9: 0}
_STATUSES = {1: "other", 2: "absent", 3: "refused", 4: "other", 5: "other", 6: "other", 9: "other"}
_BLOOD_TAKEN = (1, 4, 5)
#: Afghanistan, Ethiopia and Nepal date their interviews by their own calendars.
_OWN_CALENDARS = ("AF", "ET", "NP")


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
    indicator: str = "hiv",
) -> pd.DataFrame:
    """A Demographic and Health Survey as a row for each person eligible for a test, refusers included.

    Parameters
    ----------
    folder : str or Path
        The folder or zip with the PR file, for HIV the AR file and, if there are any, the IR, MR and GPS files.
    areas : Areas, optional
        Districts with outlines, in which to place the clusters. Without a GPS file the table has no `district`.
    columns : str or list of str, optional
        Further columns of any of the files, to keep under their own names.
    result : str, optional
        The column of test results, in place of `hiv03`.
    result_codes : mapping, optional
        Codes whose meaning is to change: 1 for positive, 0 for negative, None for no result.
    strata : str, optional
        The column of strata, in place of `hv023` or `hv022`.
    weights : str, optional
        The column of weights from before testing, in place of `hv028` where testing was in the men's subsample,
        and `hv005` elsewhere.
    instrument : str or False, optional
        The column of interviewers, in place of `v028` and `mv028`, or False for none.
    district_regions : mapping, optional
        The region of each district. By default it is the region of most clusters that fall in it.
    indicator : {"hiv", "anaemia", "child_anaemia", "malaria"}
        The test. Each has its own eligible people, its own columns of results and fieldworkers, and its own column
        in the table: `hiv`, `anaemia` or `malaria`.

    Returns
    -------
    DataFrame
        The people. Its `attrs["survey"]` holds the `choices` made, and counts those `left_out` by reason.

    Notes
    -----
    The table goes straight into `SelectionModel` with `weights="weight"` and `ignorable="ignorable"`. Its
    `attrs["survey"]` also has the `unlocated` clusters, the `year` of the fieldwork, and any `district_regions` that
    you gave.

    **Files** are found by their columns, in the folder, its subfolders and its zips. They may be Stata, SPSS, SAS or
    CSV with numeric codes, and only the columns needed are read. GPS points may also be a shapefile, GeoPackage or
    GeoJSON with columns of coordinates. A repeated key, an unknown result code, two surveys in a folder or a survey
    without the test is an error. A column titled "NA - ..." or "...-NA" counts as absent.

    - Men may be in the women's file, as in an AIDS Indicator Survey.
    - Where households are numbered within structures, the structure (`shstruct`, `shconces`, `hivstruct` and the like)
      joins the key.
    - Files of births, children, siblings and couples are ignored. Any other file with a recode's key, such as South
      Africa's on adult health, only adds columns, and the interviews of those too old for IR or MR.

    **Columns.**

    - `cluster`, `stratum` and `region`, and with `areas` and a GPS file, `district`.
    - `sex` ("female" or "male"), `age`, `age_group` (such as "15-19") and `residence` ("urban" or "rural").
    - `interviewed`, and `status`, which is "tested", "refused", "absent" or "other". Adults whom a survey tests but
      does not mean to interview count as interviewed if they were found.
    - `consent` is 1 for those interviewed who have a result, and `hiv` is that result.
    - `interviewer` is missing for those not interviewed, and "unknown" where it was not recorded.
    - `weight` is from before any adjustment for refusal. `test_weight` is the published weight of those tested,
      `hiv05`, which is already adjusted and so serves official figures only.
    - `ignorable` is 1 for those not interviewed, and those whose blood gave no result.

    **Choices.**

    - Someone is eligible who slept in the household, is in the testing subsample and of the ages tested, and is marked
      in `hv117` or `hv118` if the survey has them.
    - The result is `hiv03`, or `shiv51` in Zambia 2013. Codes 1 to 3 are positive, though before DHS-7, 2 is negative.
      Codes 0, 7 and 9 are negative, and 4 to 6 and 8 are no result.
    - Strata are `hv023`. They are `hv022` if that is empty or only names broad domains, and in Gabon 2012, Gambia 2013
      and Senegal 2010. Failing both, they are region by residence. The region is `hv024`.
    - The weight is `hv028` for a sex tested within the men's subsample, and otherwise `hv005`. It is raised for a sex
      tested in fewer households.
    - The instrument is `v028` and `mv028`, or else `hv018` for everyone. A missing interviewer is never filled from
      another column. One number counts as different people in each region in India, and wherever the dates show it at
      work in two regions at once.
    - Naming one column of a pair as the instrument, such as `ha70a` (who asked for blood in DHS-8), takes the men's
      too. `ha70` and `hb70` are not the default. Before DHS-8 they say who took the blood, but are blank more often for
      refusers, and so give away who consented. In DHS-8 they are height scores, and are refused.

    **Other indicators** come from the household members' file. The table then has no `interviewed`, and children have
    `age_months`. A status of 4 is a refusal, and everyone else without a result is `ignorable`. The instrument is used
    only if it is filled for over 90% both of the tested and of those who refused.

    - "anaemia" has the status `ha55` or `hb55`, and the result `ha57` or `hb57`, or else `ha57a` or `hb57a`, in which 1
      to 3 are positive. Its instrument is `ha21b` or `hb21b`.
    - "child_anaemia" is for those who slept there, with `hv042` of 1 and `hc1` from 6 to 59. It reads `hc55`, `hc57` or
      else `hc57a`, and `hc21b`.
    - "malaria" is for the same children. It reads `hml33`, `hml35` or else `hml32`, where an undetermined smear counts
      as negative, and `hml36`.

    **Placing clusters.** Surveys move each GPS point by up to 10 km, but keep it within its region. A point off the
    map, or in a district of another region, goes to the nearest district of its own region within 15 km. If over 5% of
    points have no such district, points alone decide, with a warning. A cluster with no point, at (0, 0), or over 15 km
    from every district keeps its rows and its region, has no `district`, and is named in a warning. With `areas` but no
    GPS file there is a warning, unless the outlines are the survey's regions.

    **The reader also warns when:**

    - it lacks `hv103`, interviews, strata, regions or each person's own interviewer;
    - places were tested at rates that no weight allows for, so that the weights are raised by sex, region and
      residence, or a sex or region was not tested at all;
    - AR lacks over 5% of those who gave blood, or IR or MR over 5% of those who took part. Where no column says who
      gave blood, it warns when under 60% of those interviewed have a result. So a file cut at random by less than a
      third goes unnoticed without `ha63` and `hb63`: compare the coverage of testing with the survey's report;
    - one sex, region or age group falls well behind, or whole clusters are missing;
    - keys match nobody, or ages disagree between files, as with files of two rounds;
    - the GPS file's country, year, clusters, regions or residence contradict the survey's, or its points scatter each
      region across the map, since every round numbers its clusters from 1;
    - `result` names a column that many of the tested lack.

    Examples
    --------
    >>> survey = bs.read_dhs("zambia", areas=districts, columns=["hv270"])
    """
    account, key = Account(), indicator_named(indicator, "dhs")
    for_hiv = INDICATORS[key].biomarker is None
    with survey_files(folder) as files:
        delivery = delivery_of(files, str(folder), for_hiv)
        household_file = delivery.recodes[MEMBERS]
        options = {"result": result, "strata": strata, "weights": weights, "instrument": instrument or None}
        extra = shared.asked_for(delivery.files, columns, **options)
        given = [name.lower() for name in [*extra, *options.values()] if name]
        partners = [partner for name in (instrument, result) if name for partner in pair_of(name.lower())]
        wanted = [*_USED.split(), *given, *partners, *([] if for_hiv else columns_of(key))]
        members, books = joined(delivery, list(dict.fromkeys(wanted)), account)
        if unread := [name for name in given if name not in members]:
            raise InputError(f"Column {unread[0]!r} is only in a file that cannot be matched to people. Leave it out.")
        measurement = None if for_hiv else Measurement.find(key, members, result, household_file.name, account)
        if measurement is None:
            result = (result or _standard_result(members)).lower()
            people, everyone = _eligible_for_hiv(members, result, result_codes, account)
            survey = _testing(people, account).join(design_of(people, books, strata, account))
            _check_results(people, survey, result, delivery, books, account)
            _check_interviews(people, survey, delivery, account)
            survey["weight"] = weights_of(people, everyone, books, weights, account)
            account.choices.append("The published weight, hiv05, serves official figures.")
        else:
            key, (people, everyone) = measurement.key, measurement.eligible(members, result_codes, account)
            survey = measurement.testing(people, account).join(design_of(people, books, strata, account))
            survey["weight"] = weights_of(people, everyone, books, weights, account)
            survey["test_weight"] = survey["weight"].where(survey[OUTCOME].notna())
        interviewer = None
        if measurement is not None and instrument is None:
            interviewer = measurement.fieldworkers(people, survey, household_file, account)
        elif instrument is not False:
            interviewer = instrument_of(people, survey, household_file, instrument, account)
        survey = survey if interviewer is None else survey.assign(interviewer=interviewer)
        survey = with_districts(survey, people["hv001"], files, _fieldwork(members), areas, district_regions, account)
    account.year = next(iter(_years(members).mode().astype(int).tolist()), None)
    about = {"layout": "dhs", "indicator": key, "outcome": INDICATORS[key].outcome}
    # Only the HIV test follows an interview.
    return shared.finished(
        survey if for_hiv else survey.drop(columns="interviewed"), people, extra, books, about, account
    )


def _eligible_for_hiv(
    members: pd.DataFrame, result: str, codes: Results | None, account: Account
) -> tuple[pd.DataFrame, pd.DataFrame]:
    code, listed = by_sex(members, "ha63", "hb63"), members[RESULTS.listed]
    members = members.assign(result=_results(members, result, codes, account))
    return eligible_adults(members, Asked(code, listed, listed | code.isin(range(1, 7))), account)


def _standard_result(people: pd.DataFrame) -> str:
    """Zambia's survey of 2013 has its confirmed results in a column of its own."""
    return "shiv51" if survey_code(people) in ("ZM6", "") and numbers(people, "shiv51").notna().any() else "hiv03"


def _results(people: pd.DataFrame, name: str, codes: Results | None, account: Account) -> pd.Series:
    values, phase = numbers(people, name).rename(name), survey_code(people)[2:3]
    # Before DHS-7, the published tables did not count HIV-2 alone.
    results = shared.coded_results(values, {**_USUAL, 2: 0} if phase in tuple("123456") else _USUAL, codes, account)
    if not phase and (values == 2).any() and 2 not in map(int, codes or {}):
        account.caution(
            f"The survey lacks hv000, which gives its phase, so {(values == 2).sum():,} people with HIV-2 alone "
            f"({name} = 2) count as positive.",
            "Reports before DHS-7 count them as negative. Choose with result_codes={2: 0} or {2: 1}.",
        )
    return results


def _interviewed(people: pd.DataFrame, account: Account) -> pd.Series:
    """Who completed their interview. Those who were due none count as interviewed unless they were not found."""
    female, interviewed = numbers(people, "hv104") == 2, pd.Series(True, people.index)
    for rows, recode, name, who in ((female, WOMEN, "ha65", "women"), (~female, MEN, "hb65", "men")):
        if recode.listed in people:
            interviewed[rows] = people[recode.listed][rows]
        elif numbers(people, name).notna().any():
            interviewed[rows] = numbers(people, name)[rows] == 1
        elif rows.any():
            account.caution(
                f"With no {recode.title} and no {name}, all {who} are taken to have been interviewed.",
                "Those who were never found then count as having declined the test. Add that file to the folder.",
            )
        if (exempt := rows & people["no interview due"]).any():
            other = numbers(people, recode.supplemented)[exempt] == 1
            # A supplement that holds most of them is their interview, as in South Africa.
            present = other if other.mean() > 0.5 else by_sex(people, "ha63", "hb63")[exempt] != 2
            interviewed[exempt] = present
            account.choices.append(
                f"{exempt.sum():,} {who} were eligible for the test but not for the {recode.title}, as when too old "
                f"for it. The {present.sum():,} who were found count as interviewed, and their results are used."
            )
    return interviewed


def _testing(people: pd.DataFrame, account: Account) -> pd.DataFrame:
    female, tested = numbers(people, "hv104") == 2, people["result"].notna()
    code = by_sex(people, "ha63", "hb63").rename("ha63 or hb63")
    shared.check_codes(code, _STATUSES, "The known codes are 1 to 6 and 9. Recode it to one of those.")
    interviewed = _interviewed(people, account)
    for rows, who in ((female, "women"), (~female, "men")):
        if rows.any() and code[rows].isna().all():
            account.choices.append(f"The survey does not say why {who} went untested, so their status is 'other'.")
    if unused := int((tested & ~interviewed).sum()):
        account.choices.append(
            f"{unused:,} people were tested but not interviewed. As in DHS tables, their results are not used."
        )
    account.choices.append("People not interviewed, and those whose blood gave no result, are marked as ignorable.")
    lost = ~tested & (code.isin(_BLOOD_TAKEN) | people[RESULTS.listed])
    return pd.DataFrame(
        {
            "sex": np.where(female, "female", "male"),
            "age": people["age"],
            "interviewed": interviewed,
            "status": code.map(_STATUSES).astype(object).fillna("other").mask(tested, "tested").astype(str),
            OUTCOME: people["result"].where(interviewed),
            "test_weight": (numbers(people, "hiv05") / 1e6).where(tested & interviewed),
            "ignorable": (~interviewed | lost).astype(int),
        }
    )


def _check_results(
    people: pd.DataFrame, survey: pd.DataFrame, result: str, delivery: Delivery, books: Books, account: Account
) -> None:
    """Warn if many who gave blood have no result, or if the chosen result is only for some of them."""
    file, code = delivery.recodes[RESULTS].name, by_sex(people, "ha63", "hb63")
    standard = "hiv03" if numbers(people, "hiv03").notna().any() else result
    found = numbers(people, standard).notna() | people["result"].notna()
    if lacking := gaps.shortfall(found[code == 1], survey, owed=True):
        account.caution(
            f"{file} seems incomplete. Of those who gave blood by ha63 and hb63, it has no result for {lacking}.",
            "Their status is predicted from other people's, and official figures leave them out. Download it again.",
        )
    if lacking := gaps.shortfall(found[survey["interviewed"] & code.isna()], survey, owed=False):
        account.caution(
            f"{file} may be incomplete. Of those interviewed who have no code in ha63 or hb63, it has no result for "
            f"{lacking}.",
            "They count as having declined the test. Compare the coverage of testing with the survey's report: if it "
            "differs, download the file again, or remove the households that were not to be tested.",
        )
    if result != standard:
        kept = shared.as_kept(people[standard], books.get(standard, {}))
        gaps.check_subgroup(people["result"].rename(result), numbers(people, standard).map(_USUAL), kept, account)


def _check_interviews(people: pd.DataFrame, survey: pd.DataFrame, delivery: Delivery, account: Account) -> None:
    """Warn if the women's or the men's file lacks many whom the other files show to have taken part."""
    for recode, sex, name in ((WOMEN, "female", "ha65"), (MEN, "male", "hb65")):
        if recode.listed not in people:
            continue
        rows = people[(survey["sex"] == sex) & ~people["no interview due"]]
        coded = numbers(rows, name).notna().any()
        took_part = numbers(rows, name) == 1 if coded else rows[RESULTS.listed]
        if lacking := gaps.shortfall(rows[recode.listed][took_part], survey, owed=True):
            file = delivery.recodes.get(recode) or delivery.recodes[WOMEN]
            who = f"{'women' if sex == 'female' else 'men'} who were {f'interviewed by {name}' if coded else 'tested'}"
            account.caution(
                f"{file.name} seems incomplete. Of the {who}, it has no interview for {lacking}.",
                "They count as not interviewed, and their results are not used. Download it again.",
            )


def _years(members: pd.DataFrame) -> pd.Series:
    """The year of each household's interview, where it is known. Old surveys give it in two digits."""
    years = numbers(members, "hv007")
    return years[(years >= 1900) & (survey_code(members)[:2] not in _OWN_CALENDARS)]


def _fieldwork(members: pd.DataFrame) -> Fieldwork:
    return Fieldwork("dhsclust", members["hv001"], survey_code(members)[:2], list(map(int, _years(members).unique())))
