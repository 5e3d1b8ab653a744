"""Results and interviews that are missing for some other reason than refusal."""

import json

import pandas as pd

from bayessel.data.columns import label
from bayessel.data.surveys.people import FEW_PEOPLE, Account
from bayessel.errors import listing

#: Laboratories lose or spoil a few samples in a hundred, and as few of the tested have no interview.
_USUAL_LOSS = 0.05
#: Where refusers have no row either, a file is doubted if it holds less than this share of those interviewed.
_LOWEST_RESPONSE = 0.6
#: A group is named if it has less than this part of everyone else's coverage: when each should have a row, and when
#: refusers have none.
_BEHIND_IF_OWED, _BEHIND_IF_ASKED = 0.85, 0.6
#: A cluster of this many people hardly ever lacks every row by chance.
_WHOLE_CLUSTER = 5
#: A result that this share of the tested lack is taken to be defined for a subgroup.
_SUBGROUP = 0.2
#: A result that under this share of the negatives have is taken to be defined for people with HIV.
_HARDLY_ANY = 0.1


def shortfall(found: pd.Series, survey: pd.DataFrame, *, owed: bool) -> str | None:
    """Who lacks a row in a file, as a phrase, or None if no more do than in a complete survey.

    `found` says whether each of some people of `survey` has a row. With `owed`, another file says that each should.
    Without it, refusers have no row either, and only a wider gap tells.
    """
    if (~found).sum() < FEW_PEOPLE:
        return None
    people = survey.loc[found.index]
    start = (people["age"] // 5 * 5).astype(int)
    groups = {
        "among {}": people["sex"].map({"female": "women", "male": "men"}),
        "in region {!r}": people["region"],
        "at ages {}": start.astype(str) + "-" + (start + 4).astype(str),
    }
    worst = []
    for wording, group in groups.items():
        counts = found.groupby(group).agg(["sum", "size"])
        others = (found.sum() - counts["sum"]) / (len(found) - counts["size"])
        behind = (_BEHIND_IF_OWED if owed else _BEHIND_IF_ASKED) * others * counts["size"] - counts["sum"]
        for level, row in counts[(behind > 0) & (others * counts["size"] - counts["sum"] >= FEW_PEOPLE)].iterrows():
            worst.append(f"{1 - row['sum'] / row['size']:.0%} {wording.format(level)}")
    counts = found.groupby(people["cluster"]).agg(["sum", "size"])
    empty = counts.index[(counts["sum"] == 0) & (counts["size"] >= _WHOLE_CLUSTER)]
    if len(empty) > 1:
        worst.append(f"everyone in clusters {listing(map(label, empty), 5)}")
    if not worst and found.mean() >= (1 - _USUAL_LOSS if owed else _LOWEST_RESPONSE):
        return None
    where = f" ({'; '.join([*worst[:-1][:4], worst[-1]])})" if worst else ""
    return f"{(~found).sum():,} of the {len(found):,}{where}"


def check_subgroup(chosen: pd.Series, positive: pd.Series, standard: pd.Series, account: Account) -> None:
    """Warn of a result that only some of the tested can have, such as viral suppression.

    `chosen` is that result, named for its column. `positive` is 1, 0 or missing by the survey's HIV test, and
    `standard` is that test's column as `columns=` would keep it.
    """
    has = chosen.notna()
    positives, negatives, tested = has[positive == 1], has[positive == 0], has[positive.notna()]
    if negatives.mean() < _HARDLY_ANY and positives.mean() > 2 * negatives.mean():
        values = [value if isinstance(value, str) else int(value) for value in standard[positive == 1].unique()]
        account.caution(
            f"{chosen.name} is defined only for people with HIV: {positives.mean():.0%} of those positive by "
            f"{standard.name} have it, and {negatives.mean():.0%} of the negative. Everyone without it counts as "
            "untested, and a model imputes it for them.",
            "The figure is then a share of people with HIV, and not of all adults, and a burden multiplies it by the "
            f'whole population, which is far too many. Keep only the positives: give columns=["{standard.name}"], '
            f"and select those rows or put {standard.name} = {json.dumps(sorted(values), ensure_ascii=False)} under "
            "[filter] in the analysis file. For a burden, give a table of people with HIV in place of the population.",
        )
    elif (~tested).sum() >= FEW_PEOPLE and 1 - tested.mean() > _SUBGROUP:
        account.caution(
            f"{chosen.name} is missing for {(~tested).sum():,} of the {len(tested):,} people who have a result in "
            f"{standard.name}. They count as untested, and a model imputes it for them.",
            "If it is defined only for a subgroup, the figure describes that subgroup, and a burden from the whole "
            "population is too large. Keep the column that marks the subgroup with columns=, and select its rows or "
            "name it under [filter] in the analysis file.",
        )
