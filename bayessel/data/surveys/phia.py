"""The files of the Population-based HIV Impact Assessments."""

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

_REGIONS = ("province", "region", "zone", "county", "state")
_USED = "personid indstatus sleephere bt_status gender age urban centroidid varstrat varunit intwt0 btwt0"
_USUAL: Results = {1: 1, 2: 0, 99: None, -8: None, -9: None}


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
        The column of regions, in place of the first of `province`, `region`, `zone`, `county` and `state`.

    Returns
    -------
    DataFrame
        The people. Its `attrs["survey"]` holds the `choices` made, and counts those `left_out` by reason.

    Examples
    --------
    >>> survey = bs.read_phia("zamphia", areas=districts)
    """
    account = Account()
    with survey_files(folder) as files:
        interviews, blood = _chosen(files, str(folder), str(result or "hivstatusfinal").lower())
        options = {"result": result, "strata": strata, "weights": weights, "region": region}
        extra = shared.asked_for([interviews, blood], columns, instrument=instrument or None, **options)
        result, weights = (result or "hivstatusfinal").lower(), (weights or "intwt0").lower()
        given = [name.lower() for name in [*extra, result, weights, strata, region, instrument] if name]
        people, books = _merged(interviews, blood, [*_USED.split(), *_REGIONS, *given], result, account)
        people["result"] = shared.coded_results(numbers(people, result), _USUAL, result_codes, account)
        people = _eligible(people, account)
        survey = _testing(people, weights, account).join(_design(people, books, strata, region, account))
        if instrument:
            values = people[instrument.lower()]
            values = values.mask(values.isin([-8, -9]))
            survey["interviewer"] = shared.interviewers(values, survey["interviewed"], instrument, account)
        if areas is not None:
            survey["district"] = districts(
                files, "centroidid", survey["cluster"], survey["region"], areas, district_regions, account
            )
        elif district_regions is not None:
            raise InputError("district_regions needs areas=, the outlines of the districts.")
    return shared.finished(survey, people, extra, books, "phia", account)


def _chosen(files: Sequence[SurveyFile], folder: str, result: str) -> tuple[SurveyFile, SurveyFile]:
    """The adults' two files. Those of children, and the household roster, share their key."""
    adults = []
    for file in files:
        if file.has("personid") and file.columns & {"indstatus", result}:
            age = numbers(file.read(["personid", "age"])[0], "age")
            if not age.between(0, shared.YOUNGEST - 1).mean() > 0.9:
                adults.append(file)
    asked = [file for file in adults if file.has("indstatus")]
    # The biomarker file repeats some of the interview's columns, but only for those who gave blood.
    ranks = [(file.has("intwt0"), not file.has(result), file.has("age", "gender")) for file in asked]
    interviews = only([f for f, rank in zip(asked, ranks, strict=True) if rank == max(ranks)], "adult interview file")
    if interviews is None:
        raise InputError(f"{folder} has no adult interview file, with personid and indstatus. For DHS, use read_dhs().")
    tested = [file for file in adults if file.has(result)]
    blood = only([file for file in tested if file != interviews] or tested, "adult biomarker file")
    if blood is None:
        raise InputError(f"{folder} has no HIV testing: no file holds personid and {result}. Add the biomarker file.")
    return interviews, blood


def _merged(
    interviews: SurveyFile, blood: SurveyFile, wanted: list[str], result: str, account: Account
) -> tuple[pd.DataFrame, Books]:
    account.choices.append(f"Files read: {interviews.name}, the interviews; {blood.name}, the biomarkers.")
    own = {"personid"} | ({result, "btwt0", "bt_status"} & blood.columns)
    people, books = interviews.read(name for name in wanted if name == "personid" or name not in own)
    results, labels = blood.read(name for name in wanted if name in own or name not in people)
    for table, file in ((people, interviews), (results, blood)):
        shared.check_key(table, ["personid"], file)
        table["personid"] = named(table["personid"])
    if strays := int((~results["personid"].isin(people["personid"])).sum()):
        if strays > len(results) / 2:
            raise InputError(f"Most rows of {blood.name} match nobody in {interviews.name}. Use one survey's files.")
        account.left_out["in the biomarker file but not the interview file"] = strays
        warn(f"{strays:,} rows of {blood.name} match nobody in {interviews.name}, and were left out.")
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
            "hiv": people["result"].where(tested & interviewed),
            "weight": weight,
            "test_weight": numbers(people, "btwt0").where(tested & interviewed),
            "ignorable": (~interviewed).astype(int),
        }
    )


def _design(
    people: pd.DataFrame, books: Books, strata: str | None, region: str | None, account: Account
) -> pd.DataFrame:
    design = pd.DataFrame(index=people.index)
    region = region.lower() if region else next((name for name in _REGIONS if name in people), None)
    design["region"] = named(people[region], books.get(region)).fillna("unknown") if region else "whole country"
    account.choices.append(f"Regions are those of {region}." if region else "No column of regions was found.")
    if "urban" in people:
        design["residence"] = numbers(people, "urban").map({1: "urban", 2: "rural"})
    name = (strata or "varstrat").lower()
    if name in people and people[name].notna().all():
        design["stratum"] = named(people[name])
        account.choices.append(f"The {people[name].nunique()} strata are those of {name}.")
        if name == "varstrat" and "varunit" in people and people["varunit"].notna().all():
            design["varunit"] = design["stratum"] + "-" + named(people["varunit"])
    elif strata:
        raise InputError(f"strata: column {name!r} is missing for some people. Name another.")
    else:
        residence = ", " + design["residence"].fillna("unknown") if "residence" in design else ""
        design["stratum"] = design["region"] + residence
        account.choices.append("varstrat is missing for some or all, so the strata are region by residence.")
    if "centroidid" not in people and "varunit" not in design:
        raise InputError("The survey has neither centroidid nor varunit, so it has no clusters. Use the full files.")
    return design.assign(cluster=people["centroidid"] if "centroidid" in people else design["varunit"])
