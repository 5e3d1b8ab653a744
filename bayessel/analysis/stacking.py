"""Several surveys of one country as one table, so that one model, under one assumption, serves them all."""

from collections.abc import Mapping
from itertools import pairwise

import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.errors import InputError, listing

#: Each survey numbers these from one, and they are other places and people in the next.
_NUMBERED = ("cluster", "stratum", "varunit", "interviewer")


def stacked(surveys: Mapping[str, pd.DataFrame], choices: list[str]) -> pd.DataFrame:
    """From the readers' tables by name, oldest first. A sentence for each choice is added to `choices`."""
    _check_alike(surveys)
    for name in ("residence", "district"):
        if 0 < len(lacking := [survey for survey, table in surveys.items() if name not in table]) < len(surveys):
            choices.append(f"The survey {listing(lacking)} has no {name}, so that of the others is not used.")
            surveys = {survey: table.drop(columns=name, errors="ignore") for survey, table in surveys.items()}
    parts = []
    for name, table in _in_the_same_regions(surveys, choices).items():
        # With no instrument, everyone who was asked shares one level, which the survey's own intercept absorbs.
        table = table.assign(
            interviewer=table["interviewer"]
            .astype(object)
            .mask(table["interviewer"].isna() & (table["ignorable"] == 0), "not recorded")
        )
        own = {
            key: f"{name}: " + table[key].astype(object).map(columns.label, na_action="ignore")
            for key in _NUMBERED
            if key in table
        }
        weights = {key: table[key] / table[key][table[key] > 0].mean() for key in ("weight", "test_weight")}
        parts.append(table.assign(**own, **weights))
    choices.append(
        "Each survey has its own clusters, strata and interviewers, and its weights are scaled to average one."
    )
    data = pd.concat(parts, ignore_index=True)
    data.attrs = {}
    return data.assign(survey=pd.Categorical(data["survey"], list(surveys), ordered=True))


def _check_alike(surveys: Mapping[str, pd.DataFrame]) -> None:
    """Surveys of other people, or by another test, would differ where nothing had changed."""
    about = {name: table.attrs["survey"] for name, table in surveys.items()}
    dated = [(own["year"], name) for name, own in about.items() if own["year"] is not None]
    for (year, name), (later, other) in pairwise(dated):
        if later < year:
            raise InputError(
                f"Give the surveys oldest first: {name!r} is of {year}, and comes before {other!r}, of {later}."
            )

    def differing(values: Mapping[str, str]) -> str:
        return "; ".join(f"{name!r}: {value}" for name, value in values.items()) * (len(set(values.values())) > 1)

    if found := differing({name: own["indicator"] for name, own in about.items()}):
        raise InputError(f"The surveys have different indicators ({found}). Choose one that they all have.")
    if found := differing({name: " and ".join(sorted(table["sex"].unique())) for name, table in surveys.items()}):
        raise InputError(f"The surveys tested different people ({found}), so they give no trend. Run each on its own.")
    if found := differing({name: own["result"].split()[0] for name, own in about.items() if own["outcome"] != "hiv"}):
        raise InputError(
            f"The surveys have results of different tests ({found}), which would show as a change. If they share one, "
            "name its column with --result, or with result under each [[survey]]."
        )


def _in_the_same_regions(surveys: Mapping[str, pd.DataFrame], choices: list[str]) -> dict[str, pd.DataFrame]:
    """The tables, with the latest survey's regions."""
    *earlier, (latest, last) = surveys.items()
    regions, found = sorted(last["region"].unique()), {}
    for name, table in earlier:
        own = table["region"]
        at = find_names(own, regions)
        region = pd.Series(pd.Index(regions).take(at), table.index).where(at >= 0)
        if "district" in table:
            # A region's name may have outlived its borders, so the districts decide.
            placed = table["district"].map(last.groupby("district")["region"].agg(_commonest))
            region = placed.fillna(region).fillna(own.map(placed.dropna().groupby(own).agg(_commonest)))
            if region.notna().all() and (at < 0).any():
                choices.append(
                    f"The regions of {name!r} differ from those of {latest!r}, and its people were put in the "
                    "latter by district."
                )
        if region.isna().any() or ("district" not in table and region.nunique() < len(regions)):
            raise InputError(
                f"The regions of {name!r} ({listing(sorted(own.unique()), 12)}) are not those of {latest!r} "
                f"({listing(regions, 12)}). Give district outlines and both surveys' GPS files, which put them on one "
                "map, or run each survey on its own."
            )
        found[name] = table.assign(region=region.astype(str))
    return found | {latest: last}


def _commonest(values: pd.Series) -> object:
    return values.mode().iloc[0]
