"""A stratified two-stage sample of the invented country: who is drawn, who is found, and who agrees to the test."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayessel.selection.simulate import responses, with_rate
from bayessel.selection.simulated_surveys.country import AGE_RISK, PYRAMID, REGIONS, district_field, region_at

#: Each region has two teams, of two women and two men.
TEAMS, TEAM_SIZE = 2, 4
KM_PER_DEGREE = 111.2


def draw_clusters(frame: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Enumeration areas drawn systematically in each region and residence, in proportion to an outdated size.

    Adds `cluster` and `stratum` (both from 1), the `place` in the frame, the `chance` of being drawn, `team`, and the
    published `gps_` point.
    """
    frame = frame.assign(stratum=2 * frame["region"] + 2 - frame["urban"], place=np.arange(len(frame)))
    frame["listed"] = frame["residents"] * rng.lognormal(0, 0.15, len(frame))
    strata = frame.groupby("stratum")
    # Small strata and towns get more than their share, so the weights matter.
    claim = np.sqrt(strata["listed"].sum()) * np.where(strata["urban"].first(), 1.2, 1)
    takes = 2 + np.diff(np.round((count - 2 * len(claim)) * np.r_[0, claim.cumsum()] / claim.sum())).astype(int)
    parts = []
    for take, (_, areas) in zip(takes, strata, strict=True):
        chance = take * areas["listed"].to_numpy() / areas["listed"].sum()
        drawn = np.searchsorted(chance.cumsum(), rng.random() + np.arange(take))
        parts.append(areas.assign(chance=chance).iloc[drawn])
    clusters = pd.concat(parts, ignore_index=True)
    clusters["cluster"] = 1 + np.arange(count)
    clusters["team"] = TEAMS * clusters["region"] + rng.integers(TEAMS, size=count)
    clusters["gps_longitude"], clusters["gps_latitude"] = displaced(clusters, rng)
    return clusters


def displaced(clusters: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Points moved up to 2 km (urban), 5 km (rural) or 10 km (1% of rural) within their region; 1.5% are missing."""
    count, true = len(clusters), clusters[["longitude", "latitude"]].to_numpy().T
    reach = np.where(clusters["urban"], 2, np.where(rng.random(count) < 0.01, 10, 5)) / KM_PER_DEGREE
    points, astray = true.copy(), np.ones(count, bool)
    while astray.any():
        angle, distance = rng.uniform(0, 2 * np.pi, count), reach * rng.random(count)
        moved = true + distance * np.array([np.cos(angle) / np.cos(np.radians(true[1])), np.sin(angle)])
        points[:, astray] = moved[:, astray]
        astray = region_at(*points) != clusters["region"].to_numpy()
    points[:, rng.choice(count, round(0.015 * count), replace=False)] = np.nan
    return points


def draw_people(clusters: pd.DataFrame, count: int, oldest: tuple[int, int], rng: np.random.Generator) -> pd.DataFrame:
    """Eligible people from 15 to the `oldest` age of women and of men, with their cluster's columns.

    Adds `household`, `male`, `age` and the design `weight`, which sums to about the eligible population.
    """
    ages = np.arange(PYRAMID.shape[1])
    shares = PYRAMID * ((ages >= 15) & (ages <= np.array(oldest)[:, None]))
    home = np.sort(np.r_[np.arange(len(clusters)), rng.integers(len(clusters), size=count - len(clusters))])
    people = clusters.iloc[home].reset_index(drop=True)
    people["male"], people["age"] = np.divmod(
        rng.choice(shares.size, count, p=shares.ravel() / shares.sum()), len(ages)
    )
    people["household"] = 1 + pd.Series(rng.random(count) < 0.45).groupby(home).cumsum()
    people["weight"] = people["residents"] * shares.sum() / people["chance"] / (count / len(clusters))
    return people


def assign_interviewers(people: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """For each person, one of the two members of the cluster's team who are of their sex."""
    return TEAM_SIZE * people["team"].to_numpy() + 2 * people["male"].to_numpy(int) + rng.integers(2, size=len(people))


def visit(
    people: pd.DataFrame, copula: str, tau: float, refusal: float, persuasion: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The people as `recorded` gives them, where refusal depends on HIV status through the copula."""
    male, age, urban = (people[name].to_numpy(int) for name in ("male", "age", "urban"))
    cluster = people["cluster"].to_numpy()
    interviewer = assign_interviewers(people, rng)
    willing = 0.004 * age - 0.12 * male - 0.15 * urban + 0.1 * district_field(rng)[people["district"]]
    willing += 0.1 * rng.standard_normal(cluster.max() + 1)[cluster]
    willing += persuasion * rng.standard_normal(len(REGIONS) * TEAMS * TEAM_SIZE)[interviewer]
    risk = people["risk"].to_numpy() + AGE_RISK[male, age]
    return recorded(people, interviewer, responses(with_rate(willing, 1 - refusal), risk, copula, tau, rng), rng)


def recorded(
    people: pd.DataFrame, interviewer: np.ndarray, answers: Mapping[str, np.ndarray], rng: np.random.Generator
) -> pd.DataFrame:
    """Adds `interviewer`, `interviewed`, `status`, `hiv`, and the weights adjusted for non-response.

    `answers` has each person's `consent` and `hiv`. Absences and lost samples depend on sex and residence at most.
    """
    count, male, urban = len(people), people["male"].to_numpy(int), people["urban"].to_numpy(int)
    interviewed = rng.random(count) > 0.03 + 0.05 * male + 0.02 * urban
    lost = rng.random(count) < 0.003
    status = np.select([~interviewed, answers["consent"] == 0, lost], ["absent", "refused", "other"], "tested")
    tested = status == "tested"
    people = people.assign(interviewer=101 + interviewer, interviewed=interviewed, status=status)
    people["hiv"] = np.where(tested, answers["hiv"], np.nan)
    weight, classes = people["weight"], 2 * people["stratum"] + male
    for name, answered in (("interview_weight", interviewed), ("test_weight", tested)):
        rate = (weight * answered).groupby(classes).transform("sum") / weight.groupby(classes).transform("sum")
        people[name] = (weight / rate).where(answered)
    return people
