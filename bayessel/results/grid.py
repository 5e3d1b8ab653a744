"""The cells of a country's estimates: each area by sex and five-year age band, in each survey."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.data.population.grid import ADULTS
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import LEVELS, Band
from bayessel.errors import InputError
from bayessel.model.census import with_model_headers
from bayessel.model.specification import Specification

NATION, EVERYWHERE, BOTH = "nation", "all", "both"
#: The ages that are given beside the five-year bands.
WIDE_GROUPS = ((15, 24), (25, 49), ADULTS)


@dataclass(frozen=True, eq=False)
class Grid:
    """It is known before anything is fitted."""

    #: A row a cell: its `survey`, `sex`, `band` (the first year of age) and its area at each of `levels`.
    keys: pd.DataFrame
    #: Each row's cell, in the table that is predicted for.
    codes: np.ndarray
    #: The surveys, oldest first, and the levels of areas, widest first.
    surveys: list[str]
    levels: list[str]
    #: By survey and sex, the first years of the bands that both the survey and the table cover.
    bands: dict[tuple[str, str], set[int]]

    @property
    def headline(self) -> Band:
        """The ages that national figures are usually for."""
        bands = set.union(*self.bands.values())
        return ADULTS if {15, 45} <= bands else (min(bands), max(bands) + 4)

    def cells_of(self, survey: str, sex: str, ages: Band) -> np.ndarray | None:
        """Marks the cells of some people, unless the survey leaves out a sex or a band of them."""
        sexes, starts = LEVELS["sex"] if sex == BOTH else [sex], range(ages[0], ages[1] + 1, 5)
        if not all(set(starts) <= self.bands.get((survey, one), set()) for one in sexes):
            return None
        keys = self.keys
        return ((keys["survey"] == survey) & keys["sex"].isin(sexes) & keys["band"].isin(starts)).to_numpy()

    def groups(self) -> Iterator[tuple[str, Band]]:
        """Each sex and age group that a table may have."""
        fives = [(start, start + 4) for start in sorted(set.union(*self.bands.values()))]
        return product((BOTH, *LEVELS["sex"]), [*fives, *WIDE_GROUPS])

    def areas(self, level: str, cells: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """For the marked cells, each one's position among their areas at a level; -1 for the rest; and those areas."""
        if level == NATION:
            return np.where(cells, 0, -1), pd.Index([EVERYWHERE])
        names = self.keys[level]
        codes, labels = pd.factorize(names.where(cells & ~names.isin(unlocated(names.unique()))), sort=True)
        return codes, pd.Index(labels, dtype=object)


def survey_names(own: Specification, time: str | None, times: Sequence[object] = ()) -> list[str]:
    """Oldest first. One survey is named by its column `survey`, if it has that."""
    if time is not None:
        return columns.labels(times or own.groups(time)[1])
    named = columns.labels(own.data["survey"].dropna().unique()) if "survey" in own.data else []
    return named if len(named) == 1 else ["survey"]


def grid_of(
    own: Specification, table: pd.DataFrame | None, time: str | None, surveys: list[str], more: Sequence[str] = ()
) -> Grid:
    """For a census table, or else the survey's own rows. `more` names further columns that the cells keep apart."""
    table = own.data if table is None else with_model_headers(own, table)
    sample = Sample(own.data, own.covariates, own.area, own.areas, own.weights_column, own.cluster)
    coding = sample.coding("sex")
    if coding is None or not coding.values or sample.ages is None:
        raise InputError(
            "The table of indicators is by sex and age, so the survey needs a column 'sex' of 'female' and 'male', and "
            "a column 'age'. Add or recode them."
        )

    def persons(rows: pd.DataFrame) -> pd.DataFrame:
        ages = Sample(rows, own.covariates, None, None, None, None).ages
        sex = columns.complete(rows, coding.column, "sex").astype(object).map({v: k for k, v in coding.values.items()})
        if (
            ages is None
            or ages.isna().any(axis=None)
            or (ages["first"] // 5 != ages["last"] // 5).any()
            or sex.isna().any()
        ):
            raise InputError(
                "The table of indicators needs every row's sex, coded as in the survey, and its age in years or in "
                "five-year bands. Give a population table by sex and age band."
            )
        survey = surveys[0] if time is None else columns.labels(rows[time])
        return pd.DataFrame({"survey": survey, "sex": sex, "band": ages["first"] // 5 * 5, "oldest": ages["last"]})

    rows, places = persons(table), _places(sample, table)
    by_sex = rows.groupby(["survey", "sex"])["band"].agg(lambda bands: set(bands.astype(int)))
    bands = {
        key: _covered(people) & by_sex.get(key, set()) for key, people in persons(own.data).groupby(["survey", "sex"])
    }
    if not any(bands.values()):
        raise InputError("The survey and the population table have no five-year age band in common. Check their ages.")
    rows = rows.drop(columns="oldest").astype({"band": int}).assign(**places)
    rows = rows.assign(**{f"({name})": table[name] for name in more})
    codes = rows.groupby(list(rows), sort=True, observed=True, dropna=False).ngroup().to_numpy()
    keys = rows.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    return Grid(keys, codes, surveys, [NATION, *places], bands)


def _covered(people: pd.DataFrame) -> set[int]:
    """The bands that a survey was of. Among the old, one that it stops within would count too few people."""
    oldest = int(people["oldest"].max())
    last = oldest if oldest <= ADULTS[1] else oldest - 4
    return set(range(int(people["band"].min()), last + 1, 5))


def _places(sample: Sample, table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each row's region, if the areas lie in regions, and its area."""
    if sample.area is None:
        return {}
    area = Sample(table, (), sample.area, sample.areas, None, None).area_of_each
    if sample.region is None:
        return {sample.area: area}
    region = table[sample.region] if sample.region in table else area.map(sample.regions({}))
    named = columns.complete(region.to_frame(sample.region), sample.region, "region")
    return {sample.region: pd.Series(columns.labels(named), table.index), sample.area: area}
