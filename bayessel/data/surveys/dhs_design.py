"""A DHS survey's clusters, regions, strata and weights."""

import numpy as np
import pandas as pd

from bayessel.data.surveys import people as shared
from bayessel.data.surveys.dhs_files import survey_code
from bayessel.data.surveys.people import FEW_PEOPLE, Account, Books, named, numbers
from bayessel.errors import InputError, listing

#: Weights that are already adjusted for refusal.
_TEST_WEIGHTS = ("hiv05", "ha69", "hb69")
#: Every standard weight. They have six implied decimals.
WEIGHTS = ("hv005", "hv028", "v005", "mv005", *_TEST_WEIGHTS)
#: Gabon 2012, Gambia 2013 and Senegal 2010 have their strata in hv022.
_STRATIFIED_BY_HV022 = ("GA6", "GM6", "SN6")
#: Subsamples take a half, a third and so on, so rates within this ratio of each other are one rate.
_SAME_RATE = 1.25
#: A place's rate must also be this many standard errors from the nation's, which allows for clustering.
_STANDARD_ERRORS = 4


def design_of(people: pd.DataFrame, books: Books, strata: str | None, account: Account) -> pd.DataFrame:
    """Each person's `cluster`, `region`, `stratum` and, if the survey has it, `residence`."""
    units = numbers(people, "hv021")
    design = pd.DataFrame({"cluster": (units if (units > 0).all() else people["hv001"]).astype(int)})
    if "hv024" in people:
        design["region"] = shared.regions(named(people["hv024"], books.get("hv024")), "hv024", account)
    else:
        design["region"] = "whole country"
        account.caution(
            "The survey lacks hv024, so the whole country is one region.",
            "For figures by region, use the household members' file as it was delivered.",
        )
    if numbers(people, "hv025").notna().any():
        design["residence"] = numbers(people, "hv025").map({1: "urban", 2: "rural"})
    name = strata.lower() if strata else _column_of_strata(people, design)
    if name is None:
        return design.assign(stratum=shared.stand_in_strata(design, "Neither hv023 nor hv022 gives strata", account))
    if not _whole_clusters(people[name], design):
        raise InputError(f"strata: column {name!r} is missing for some, or varies within a cluster. Name another.")
    account.choices.append(f"The {people[name].nunique()} strata are those of {name}.")
    return design.assign(stratum=named(people[name], books.get(name)))


def _whole_clusters(strata: pd.Series, design: pd.DataFrame) -> bool:
    return bool(strata.notna().all() and strata.groupby(design["cluster"]).nunique().max() == 1)


def _column_of_strata(people: pd.DataFrame, design: pd.DataFrame) -> str | None:
    """hv023, unless it only names broad domains and hv022 has the strata."""
    usable = [
        name
        for name in (("hv022", "hv023") if survey_code(people) in _STRATIFIED_BY_HV022 else ("hv023", "hv022"))
        if name in people
        and _whole_clusters(people[name], design)
        and 1 < people[name].nunique() < design["cluster"].nunique()
    ]
    if usable == ["hv023", "hv022"]:
        # DHS samples the urban and the rural part of each region apart, with two clusters or more in each.
        first, second = (design.groupby(people[name]).nunique() for name in usable)
        places = design.columns.drop("cluster")
        mixed = (first[places] > 1).any(axis=1).mean() > 0.5
        if mixed and (second[places] <= 1).all(axis=None) and (second["cluster"] > 1).all():
            return "hv022"
    return next(iter(usable), None)


def weights_of(
    people: pd.DataFrame, adults: pd.DataFrame, books: Books, given: str | None, account: Account
) -> pd.Series:
    """The weight from before testing. `adults` are the people of the same ages in every household."""
    name = (given or "").lower()
    if name in _TEST_WEIGHTS:
        raise InputError(
            f"weights: {name} is already adjusted for refusal, and is the column test_weight. Leave out weights=."
        )
    if name in ("", "hv005"):
        weight = _household_weights(people, adults, books, bool(name), account) / 1e6
    else:
        weight = numbers(people, name) / (1e6 if name in WEIGHTS else 1)
        account.choices.append(f"Everyone is weighted by {name}.")
    if (weight == 0).any() and weight.any():
        account.caution(
            f"{(weight == 0).sum():,} eligible people weigh 0 by {name or 'hv005'}, and so count in no figure.",
            "If they should count, name another column with weights=.",
        )
    return weight


def _household_weights(
    people: pd.DataFrame, adults: pd.DataFrame, books: Books, insisted: bool, account: Account
) -> pd.Series:
    """hv028 for a sex that was tested within the men's subsample, and else hv005, each raised for further subsampling.

    With `insisted`, the user asked for hv005, and it is only put on one scale for the two sexes.
    """
    sex, sampled = numbers(adults, "hv104"), adults.index.to_series().isin(people.index)
    everywhere, subsample = numbers(adults, "hv005"), numbers(adults, "hv028").fillna(0)
    if (numbers(adults, "hv027") > 0).any():
        subsample = subsample.where(numbers(adults, "hv027") > 0, 0)
    within = ((subsample > 0) | ~sampled).groupby(sex).transform("all") & (not insisted)
    source = "Everyone is weighted by hv028, the weight of the subsample." if within.all() else None
    apart = within.any() and not within.all()
    if apart:
        # Each weight is normalised to its own number of households.
        subsample = subsample * everywhere.sum() / subsample.sum()
        who = "Men" if (sex[within] == 1).all() else "Women"
        source = f"{who} are weighted by hv028, the weight of their subsample, and the rest by hv005, on one scale."
    account.choices.append(source or "Everyone is weighted by hv005.")
    weight = subsample.where(within, everywhere)

    places = [numbers(adults, name).fillna(0) for name in ("hv024", "hv025")]
    _check_every_region(adults, sampled, books, account)
    uneven = any(_uneven(weight[sex == level], sampled, place) for level in sex.unique() for place in places)
    raised = _inverse_rate(weight, sampled, [sex, *places] if uneven and not insisted else [sex])[sampled]
    finding = "The share of households that were tested differs between regions, or between town and country"
    if uneven and insisted:
        account.caution(f"{finding}, and hv005 does not allow for that.", "Leave out weights= to have it allowed for.")
    elif uneven:
        account.caution(
            f"{finding}, and neither hv005 nor hv028 allows for that. The weights were raised to stand for every "
            "household of each region and residence.",
            "If the survey has its own weight for the subsample, name it with weights=.",
        )
        return (weight[sampled] * raised / raised.min()).loc[people.index]
    if raised.max() > _SAME_RATE * raised.min():
        account.choices.append("One sex was tested in fewer households, so its weights were raised in proportion.")
        weight = weight * raised / raised.min()
    return weight.loc[people.index]


def _inverse_rate(weight: pd.Series, sampled: pd.Series, groups: list[pd.Series]) -> pd.Series:
    """For each person, the weight of their whole group over that of its sampled part."""
    return weight.groupby(groups).transform("sum") / weight.where(sampled, 0).groupby(groups).transform("sum")


def _uneven(weight: pd.Series, sampled: pd.Series, place: pd.Series) -> bool:
    """Whether the subsample holds a clearly different share of the weight in some place than in the rest."""
    if sampled.all():
        return False
    taken = weight.where(sampled, 0)
    sums = pd.DataFrame({"whole": weight, "taken": taken, "people": taken > 0}).groupby(place).sum().query("people > 0")
    if len(sums) < 2:
        return False
    rest = sums.sum() - sums
    ratio = np.log(sums["taken"] / sums["whole"] * rest["whole"] / rest["taken"]).abs()
    error = np.sqrt(1 / sums["people"] + 1 / rest["people"])
    return bool(((ratio > np.log(_SAME_RATE)) & (ratio > _STANDARD_ERRORS * error)).any())


def _check_every_region(adults: pd.DataFrame, sampled: pd.Series, books: Books, account: Account) -> None:
    if "hv024" not in adults:
        return
    counts = sampled.groupby(named(adults["hv024"], books.get("hv024"))).agg(["sum", "size"])
    if len(untested := counts.index[(counts["sum"] == 0) & (counts["size"] >= FEW_PEOPLE)]):
        account.caution(
            f"Nobody in region {listing(untested)} was in the subsample for testing, so national figures leave it out.",
            "If the survey's report gives a figure for it, download the files again.",
        )
