"""The files of the Population-based HIV Impact Assessments."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas
from bayessel.data.surveys import gaps
from bayessel.data.surveys import people as shared
from bayessel.data.surveys.files import SurveyFile, only, survey_files
from bayessel.data.surveys.gps import Fieldwork
from bayessel.data.surveys.indicators import INDICATORS, STEPS, indicator_named
from bayessel.data.surveys.people import FEW_PEOPLE, OUTCOME, Account, Books, Results, named, numbers
from bayessel.data.surveys.places import with_districts
from bayessel.data.vocabulary import years_in
from bayessel.errors import InputError, listing, warn

_REGIONS = ("province", "region", "zone", "county", "state", "district")
#: One of those words, perhaps marked as the household's and with the country's letters, as in hprovince_za.
_REGION = re.compile(rf"h?({'|'.join(_REGIONS)})(_[a-z]{{2,3}})?")
#: PHIA's labels repeat their code, as in "(1) Hhohho".
_CODE_IN_LABEL = re.compile(r"^\(-?\d+\)\s*(?=\S)")
_USED = "personid indstatus sleephere bt_status gender age urban centroidid varstrat varunit intwt0 btwt0"
_STANDARD = "hivstatusfinal"
_USUAL: Results = {1: 1, 2: 0, 99: None, -8: None, -9: None}
#: btwt0 and intwt0 each sum to the population. If the first falls below this part of the second, rows are missing.
_SAME_TOTAL = 0.85
#: The joined table's columns for who is in the biomarker file, and for the interview file's own bt_status.
_LISTED, _GAVE_BLOOD = "in the biomarker file", "gave blood"


def read_phia(
    folder: str | Path,
    *,
    areas: Areas | None = None,
    columns: str | Sequence[str] | None = None,
    result: str | None = None,
    result_codes: Results | None = None,
    strata: str | None = None,
    weights: str | None = None,
    instrument: str | Literal[False] | None = None,
    region: str | None = None,
    district_regions: Mapping[Hashable, str] | None = None,
    indicator: str = "hiv",
) -> pd.DataFrame:
    """A PHIA survey as a row for each eligible adult, with the columns that `read_dhs` gives.

    Parameters
    ----------
    folder : str or Path
        The folder or zip with the adult interview and biomarker files and, if there are any, the clusters' centroids.
    areas, columns, result_codes, district_regions
        As in `read_dhs`.
    result : str, optional
        The column of test results, in place of `hivstatusfinal`.
    strata : str, optional
        The column of strata, in place of `varstrat`.
    weights : str, optional
        The column of weights from before testing, in place of `intwt0`.
    instrument : str or False, optional
        A column of interviewers. The public files have none.
    region : str, optional
        The column of regions, in place of `province`, `region`, `zone`, `county`, `state`, `district`, or a
        country's own form of one, such as `hprovince_za`.
    indicator : {"hiv", "cascade"}
        "cascade" adds the columns `aware`, `treated` and `suppressed`. Each is 1 or 0 for those at the step before,
        and missing for everyone else.

    Returns
    -------
    DataFrame
        The people. Its `attrs["survey"]` holds the `choices` made, and counts those `left_out` by reason.

    Notes
    -----
    Files are found, clusters placed and faults warned of as in `read_dhs`. Centroids need `centroidid`, `longitude` and
    `latitude`, and the children's files are ignored.

    - Someone is eligible who has an `indstatus` of 1 or 2, slept there, and is 15 or over.
    - Code 1 is positive, 2 is negative, and 99, -8 and -9 are no result. `status` is only "tested" or "other".
    - `varunit` is added, as PHIA's unit for standard errors. Without `varstrat`, strata are region by residence.
    - Of several columns of regions, the one that holds whole strata is taken, with a warning.
    - Those not interviewed are `ignorable` and have a weight of 0, because `intwt0` already allows for them. There is a
      warning if `btwt0` sums to under 85% of `intwt0`.
    - The cascade comes from `tri90aware`, `tri90art` and `tri90vls`. As in PHIA's tables it is for people with `tri90`
      of 1, and counts anyone with antiretrovirals in their blood as aware and treated.
    - A result such as `vls`, `art` or `aware` exists only for people with HIV, and a model would impute it for everyone
      else. Use the cascade.

    Examples
    --------
    >>> survey = bs.read_phia("zamphia", areas=districts)
    """
    account, key = Account(), indicator_named(indicator, "phia")
    steps = ["tri90", *STEPS.values()] * INDICATORS[key].has_steps
    with survey_files(folder) as files:
        interviews, blood = _chosen(files, str(folder), str(result or _STANDARD).lower())
        options = {"result": result, "strata": strata, "weights": weights, "region": region}
        extra = shared.asked_for([interviews, blood], columns, instrument=instrument or None, **options)
        result, weights = (result or _STANDARD).lower(), (weights or "intwt0").lower()
        given = [name.lower() for name in [*extra, result, weights, strata, region, instrument] if name]
        places = sorted(filter(_REGION.fullmatch, interviews.columns | blood.columns))
        wanted = [*_USED.split(), _STANDARD, *places, *given, *steps]
        everyone, books = _merged(interviews, blood, wanted, result, account)
        everyone["result"] = shared.coded_results(numbers(everyone, result), _USUAL, result_codes, account)
        people = _eligible(everyone, account)
        survey = _testing(people, weights, account).join(_design(people, books, strata, region, account))
        _check_biomarkers(people, survey, blood, account)
        if steps:
            survey = survey.join(_steps(people, survey[OUTCOME] == 1, blood, account))
        if result != _STANDARD and _STANDARD in people:
            kept = shared.as_kept(people[_STANDARD], books.get(_STANDARD, {}))
            gaps.check_subgroup(people["result"].rename(result), numbers(people, _STANDARD).map(_USUAL), kept, account)
        if instrument:
            values = people[instrument.lower()]
            survey["interviewer"] = shared.interviewers(values.mask(values.isin([-8, -9])), survey, instrument, account)
        if district_regions is not None:
            district_regions = {district: _without_code(name) for district, name in district_regions.items()}
        fieldwork = Fieldwork("centroidid", everyone.get("centroidid", survey["cluster"]))
        survey = with_districts(survey, survey["cluster"], files, fieldwork, areas, district_regions, account)
    # The files are named as in zamphia2016adultind.
    account.year = next(iter(years_in(interviews.path.name)), None)
    about = {"layout": "phia", "indicator": key, "outcome": "hiv"}
    return shared.finished(survey, people, extra, books, about, account)


def _chosen(files: Sequence[SurveyFile], folder: str, result: str) -> tuple[SurveyFile, SurveyFile]:
    """The adults' two files. Those of children, and the household roster, share their key."""
    ages = {
        file: _ages(file) for file in files if file.has("personid") and file.columns & {"indstatus", result, _STANDARD}
    }
    adults = [file for file, age in ages.items() if not age.between(0, shared.YOUNGEST - 1).mean() > 0.9]
    asked = [file for file in adults if file.has("indstatus")]
    # The biomarker file repeats some of the interview's columns, but only for those who gave blood.
    ranks = [(f.has("intwt0"), not f.has(_STANDARD), f.has("age", "gender"), not f.has(result)) for f in asked]
    interviews = only([f for f, rank in zip(asked, ranks, strict=True) if rank == max(ranks)], "adult interview file")
    if interviews is None:
        raise InputError(f"{folder} has no adult interview file, with personid and indstatus. For DHS, use read_dhs().")
    others = [file for file in adults if file is not interviews]
    tested = [file for file in others if file.has(result)]
    if not tested and interviews.has(result):
        tested = [file for file in others if file.has(_STANDARD)] or [interviews]
    # A children's file need not give ages, but hardly anyone in it is an adult of the interview file.
    grown = ages[interviews].index[ages[interviews] >= shared.YOUNGEST]
    tested = [file for file in tested if ages[file].index.isin(grown).mean() > 0.1] or tested
    blood = only(tested, "adult biomarker file")
    if blood is None:
        raise InputError(f"{folder} has no HIV testing: no file holds personid and {result}. Add the biomarker file.")
    return interviews, blood


def _ages(file: SurveyFile) -> pd.Series:
    """Ages by personid, which are all missing if the file has none."""
    table = file.read(["personid", "age"])[0]
    return numbers(table, "age").set_axis(pd.Index(named(table["personid"]), dtype=object))


def _merged(
    interviews: SurveyFile, blood: SurveyFile, wanted: list[str], result: str, account: Account
) -> tuple[pd.DataFrame, Books]:
    account.choices.append(f"Files read: {interviews.name}, the interviews; {blood.name}, the biomarkers.")
    own = {result, _STANDARD, "btwt0", "bt_status"} & blood.columns
    people, books = interviews.read(wanted)
    people = people.assign(**{_GAVE_BLOOD: numbers(people, "bt_status") == 1}).drop(columns=own, errors="ignore")
    results, labels = blood.read(name for name in wanted if name == "personid" or name not in people)
    for table, file in ((people, interviews), (results, blood)):
        shared.check_key(table, ["personid"], file)
        table["personid"] = named(table["personid"]).astype(object)
    if strays := int((~results["personid"].isin(people["personid"])).sum()):
        cure = f"Check that the files are of one survey, and that {interviews.name} is complete."
        if strays > len(results) / 2:
            raise InputError(f"Most rows of {blood.name} match nobody in {interviews.name}. {cure}")
        account.left_out["in the biomarker file but not the interview file"] = strays
        warn(f"{strays:,} rows of {blood.name} match nobody in {interviews.name}, and were left out. {cure}")
    people[_LISTED] = people["personid"].isin(results["personid"])
    books = {name: book for name, book in books.items() if name not in own}
    return people.merge(results, how="left", on="personid"), labels | books


def _eligible(people: pd.DataFrame, account: Account) -> pd.DataFrame:
    people = account.keep(people, numbers(people, "indstatus").isin([1, 2]), "not eligible (indstatus is not 1 or 2)")
    people = account.keep(people, numbers(people, "sleephere") != 2, "did not sleep in the household")
    people = account.keep(people, numbers(people, "gender").isin([1, 2]), "sex unknown")
    people = account.keep(people, numbers(people, "age") >= 0, "age unknown")
    return account.keep(people, numbers(people, "age") >= shared.YOUNGEST, "outside the ages tested")


def _testing(people: pd.DataFrame, weights: str, account: Account) -> pd.DataFrame:
    interviewed, state = numbers(people, "indstatus") == 1, numbers(people, "bt_status")
    tested = people["result"].notna() & ((state == 1) | state.isna())
    weight = numbers(people, weights)
    account.choices += [
        f"People are weighted by {weights}. The published weight, btwt0, serves official figures.",
        "PHIA does not say why someone went untested, so their status is 'other'.",
    ]
    if weights == "intwt0":
        weight = weight.where(interviewed, weight.fillna(0))
        if count := int((~interviewed & (weight == 0)).sum()):
            account.choices.append(f"{count:,} people not interviewed weigh 0: the others' weights allow for them.")
    return pd.DataFrame(
        {
            "sex": np.where(numbers(people, "gender") == 2, "female", "male"),
            "age": numbers(people, "age"),
            "interviewed": interviewed,
            "status": np.where(tested, "tested", "other"),
            OUTCOME: people["result"].where(tested & interviewed),
            "weight": weight,
            "test_weight": numbers(people, "btwt0").where(tested & interviewed),
            "ignorable": (~interviewed).astype(int),
        }
    )


def _steps(people: pd.DataFrame, positive: pd.Series, blood: SurveyFile, account: Account) -> pd.DataFrame:
    """Each step of the cascade among those at the step before, as PHIA's own tables count it."""
    if absent := [name for name in STEPS.values() if numbers(people, name).isna().all()]:
        raise InputError(
            f"The cascade needs the columns {listing(absent)}, which {blood.name} lacks. Use the biomarker file as it "
            "was delivered, or choose the indicator hiv."
        )
    complete = numbers(people, "tri90") == 1 if "tri90" in people else True
    found, before = {}, positive & complete
    for step, name in STEPS.items():
        values = numbers(people, name).rename(name).where(before)
        shared.check_codes(values, _USUAL, "Among those at the step before, 1 is yes, 2 no and 99 missing. Recode it.")
        found[step] = values.map(_USUAL).astype(float)
        before = found[step] == 1
    account.choices.append(
        f"The cascade is from {', '.join(STEPS.values())}, which count anyone with antiretrovirals in their blood as "
        f"aware and treated. Of the {positive.sum():,} people with HIV, {(positive & found['aware'].isna()).sum():,} "
        "lack those answers, and are taken to be like the others."
    )
    return pd.DataFrame(found)


def _check_biomarkers(people: pd.DataFrame, survey: pd.DataFrame, blood: SurveyFile, account: Account) -> None:
    """Warn if the biomarker file lacks more people than refusal explains."""
    rows = people[survey["interviewed"]]
    listed, before, after = rows[_LISTED], numbers(rows, "intwt0"), numbers(rows, "btwt0")
    # Test weights that were never raised for refusal say nothing about the total.
    adjusted = (after > before).any()
    if lacking := gaps.shortfall(listed[rows[_GAVE_BLOOD]], survey, owed=True):
        finding = f"Of those who have a result by bt_status, it has no row for {lacking}."
    elif lacking := gaps.shortfall(listed, survey, owed=False):
        finding = f"Of those interviewed, it has no row for {lacking}."
    elif adjusted and (~listed).sum() >= FEW_PEOPLE and after.sum() < _SAME_TOTAL * before.sum():
        finding = f"Its weights, btwt0, sum to {after.sum() / before.sum():.0%} of the population that intwt0 gives."
    else:
        return
    account.caution(
        f"{blood.name} seems incomplete. {finding}",
        "Those missing count as having declined the test, and official figures leave them out. Download it again.",
    )


def _design(
    people: pd.DataFrame, books: Books, strata: str | None, region: str | None, account: Account
) -> pd.DataFrame:
    design = pd.DataFrame(index=people.index)
    name = (strata or "varstrat").lower()
    if name in people and people[name].notna().all():
        design["stratum"] = named(people[name])
        account.choices.append(f"The {people[name].nunique()} strata are those of {name}.")
        if name == "varstrat" and "varunit" in people and people["varunit"].notna().all():
            design["varunit"] = design["stratum"] + "-" + named(people["varunit"])
    elif strata:
        raise InputError(f"strata: column {name!r} is missing for some people. Name another.")
    if "centroidid" not in people and "varunit" not in design:
        raise InputError("The survey has neither centroidid nor varunit, so it has no clusters. Use the full files.")
    design["cluster"] = people["centroidid"] if "centroidid" in people else design["varunit"]
    region = region.lower() if region else _column_of_regions(people, design, account)
    if region is None:
        design["region"] = "whole country"
    else:
        account.choices.append(f"Regions are those of {region}.")
        design["region"] = shared.regions(_region_names(people[region], books.get(region, {}), design), region, account)
    if "urban" in people:
        design["residence"] = numbers(people, "urban").map({1: "urban", 2: "rural"})
    if "stratum" not in design:
        design["stratum"] = shared.stand_in_strata(design, "varstrat is missing for some or all", account)
    return design


def _column_of_regions(people: pd.DataFrame, design: pd.DataFrame, account: Account) -> str | None:
    """The column of the survey's own regions: those that hold whole clusters and whole strata."""
    words = {name: found[1] for name in people if (found := _REGION.fullmatch(name)) and people[name].notna().any()}
    names = sorted(words, key=lambda name: (name != words[name], _REGIONS.index(words[name]), name))
    if not names:
        account.caution(
            "No column of regions was found, so the whole country is one region.",
            "For figures by region, name the column with region=.",
        )
        return None
    names = [name for name in names if people[name].nunique() > 1] or names
    for unit in design.filter(["cluster", "stratum"]):
        names = [name for name in names if people[name].groupby(design[unit]).nunique().max() == 1] or names
    first = people[names[0]]
    # A second column that divides the people in the same way is only another coding.
    if rivals := [name for name in names[1:] if not _same_groups(first, people[name])]:
        account.caution(
            f"The {first.nunique()} regions are taken from {names[0]}, but {listing(rivals)} could hold them too.",
            f'Choose with region="{names[0]}" or region="{rivals[0]}".',
        )
    return names[0]


def _same_groups(one: pd.Series, two: pd.Series) -> bool:
    return bool(one.groupby(two).nunique().max() == 1 == two.groupby(one).nunique().max())


def _region_names(codes: pd.Series, book: Mapping[object, str], design: pd.DataFrame) -> pd.Series:
    """Each person's region by name. Someone for whom it is blank is in the region of the rest of their cluster."""
    codes = codes.fillna(codes.groupby(design["cluster"]).transform("first"))
    texts = {code: book.get(code, code) for code in codes.dropna().unique()}
    return named(codes, {code: _without_code(text) for code, text in texts.items() if isinstance(text, str)})


def _without_code(name: str) -> str:
    return _CODE_IN_LABEL.sub("", name) if isinstance(name, str) else name
