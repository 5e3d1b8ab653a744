"""The clusters' GPS points, and whether they belong to the survey. Every round numbers its clusters from 1."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import spatial

from bayessel.data.surveys.files import SurveyFile, only
from bayessel.data.surveys.people import check_key, named, numbers

#: The share of clusters that may contradict the survey through slips of coding or a border that has moved.
MISFIT_SHARE = 0.05
_COORDINATES = (("longnum", "latnum"), ("longitude", "latitude"))
_REGIONS = ("dhsregco", "dhsregna")
_DESCRIPTIONS = ("source", "dhsid", "dhscc", "dhsyear", "urban_rura", *_REGIONS)
#: With fewer points than this, their regions can look scattered by chance.
_ENOUGH_POINTS = 40
#: Cohen's kappa for a point and its nearest neighbour sharing a region is near 1 on a real map, and 0 if shuffled.
_SCATTERED = 0.25


@dataclass(frozen=True, eq=False)
class Fieldwork:
    """What the survey's own files say, for the GPS file to agree with."""

    #: The GPS file's column of clusters.
    key: str
    #: Every cluster that was visited, whether or not anyone in it was eligible.
    clusters: pd.Series
    #: DHS's two letters for the country.
    country: str = ""
    years: Sequence[int] = ()


def file_of_points(files: Sequence[SurveyFile], key: str) -> SurveyFile | None:
    """The file that gives each cluster's coordinates, if there is one."""
    return only([file for file in files if any(file.has(key, *pair) for pair in _COORDINATES)], "file of GPS points")


def read_points(file: SurveyFile, clusters: pd.DataFrame, fieldwork: Fieldwork) -> tuple[np.ndarray, list[str]]:
    """Longitude and latitude for each row of `clusters`, and a phrase for each sign that the file is another survey's.

    `clusters` has each cluster's `region` and perhaps `residence`. One that was not located has missing coordinates.
    """
    pair = next(pair for pair in _COORDINATES if file.has(*pair))
    table, _ = file.read([fieldwork.key, *pair, *_DESCRIPTIONS])
    check_key(table, [fieldwork.key], file)
    table = table.set_axis(pd.Index(named(table[fieldwork.key])))
    points = pd.DataFrame({name: numbers(table, name) for name in pair})
    lost = (points.abs() < 1e-6).all(axis=1) | (table["source"] == "MIS" if "source" in table else False)
    points = points[~lost].reindex(clusters.index)
    doubts = [*_other_survey(table, fieldwork), *_other_places(table[~lost].reindex(clusters.index), clusters)]
    if not doubts and _scattered(points.dropna(), clusters["region"]):
        doubts.append("the clusters of each region are scattered among those of the others")
    return points.to_numpy(), doubts


def _other_survey(table: pd.DataFrame, fieldwork: Fieldwork) -> Iterator[str]:
    """Contradictions in the file's country, year and list of clusters."""
    # DHSID is the country, the year and the cluster, as in ZM201800000001.
    ids = table.get("dhsid", pd.Series("", table.index)).astype("str").str.extract(r"^([A-Za-z]{2})(\d{4})")
    countries = table.get("dhscc", ids[0]).dropna().astype("str").str.upper()
    years = pd.to_numeric(table.get("dhsyear", ids[1]), errors="coerce").dropna()
    if fieldwork.country and len(countries) and fieldwork.country not in set(countries):
        yield f"their country is {countries.iloc[0]}, but hv000 says {fieldwork.country}"
    # A survey is named for one year, and its fieldwork can fall in the next or the last.
    if fieldwork.years and len(years) and min(abs(years.median() - year) for year in fieldwork.years) > 1:
        yield f"their year is {years.median():.0f}, but hv007 says {min(fieldwork.years)}"
    unknown = ~table.index.isin(named(fieldwork.clusters.drop_duplicates()))
    if _too_many(int(unknown.sum()), len(table)):
        yield f"{unknown.sum():,} of their {len(table):,} clusters are not in the survey"


def _other_places(table: pd.DataFrame, clusters: pd.DataFrame) -> Iterator[str]:
    """Contradictions in each cluster's region and residence."""
    name = next((name for name in _REGIONS if name in table and table[name].nunique() > 1), None)
    if name is not None:
        # The two files may code or spell the regions differently, and one may divide the other's.
        counts = pd.crosstab(table[name], clusters["region"]).to_numpy()
        differ = int(counts.sum() - max(counts.max(axis=axis).sum() for axis in (0, 1)))
        if _too_many(differ, int(counts.sum())):
            yield f"{name.upper()} puts at least {differ:,} of {counts.sum():,} clusters in another region"
    if "urban_rura" in table and "residence" in clusters:
        residence = table["urban_rura"].astype("str").str[:1].str.upper().map({"U": "urban", "R": "rural"})
        known = residence.notna() & clusters["residence"].notna()
        differ = int((residence != clusters["residence"])[known].sum())
        if _too_many(differ, int(known.sum())):
            yield f"URBAN_RURA gives {differ:,} of {known.sum():,} clusters another residence"


def _too_many(misfits: int, clusters: int) -> bool:
    return misfits > max(1, MISFIT_SHARE * clusters)


def _scattered(points: pd.DataFrame, region: pd.Series) -> bool:
    """Whether a point's nearest neighbour shares its region little more often than any other point does."""
    codes = pd.factorize(region[points.index])[0]
    if len(points) < _ENOUGH_POINTS or codes.max() == 0:
        return False
    neighbour = spatial.KDTree(points).query(points, k=2)[1][:, 1]
    chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
    return bool((np.mean(codes == codes[neighbour]) - chance) / (1 - chance) < _SCATTERED)
