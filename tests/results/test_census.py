"""A census must mean what the survey meant. The surveys are simulated."""

import warnings
from contextlib import suppress
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bayessel as bs

pytestmark = pytest.mark.filterwarnings("error::bayessel.BayesselWarning")
DISTRICTS = [f"Dist {letter}" for letter in "ABCDEFGH"]


@cache
def survey():
    rng, n = np.random.default_rng(0), 2000
    table = pd.DataFrame({"district": rng.choice(DISTRICTS[:-1], n), "age": rng.integers(15, 50, n)})
    table = table.assign(rural=rng.integers(0, 2, n), work=rng.choice(["farm", "town"], n), sex="male")
    table["cover"] = rng.uniform(0, 100, n)
    risk = 0.05 + 0.003 * table.age + 0.1 * (table.work == "farm") + 0.1 * (table.district == "Dist A")
    return table.assign(hiv=1 * (rng.random(n) < risk))


@cache
def fit():
    areas = bs.Areas.from_edges(list(pairwise(DISTRICTS)))
    formula = "hiv ~ age + rural + cover + I(work == 'farm') + s(district, bs='re')"
    return bs.ImputationModel(formula, data=survey(), areas=areas, area="district").fit_map()


def census(seed):
    rng, names = np.random.default_rng(seed), ["district", "age", "rural", "work"]
    cells = [DISTRICTS, np.arange(17.5, 50, 10), [0, 1], ["farm", "town"]]
    table = pd.MultiIndex.from_product(cells, names=names).to_frame(index=False)
    return table.assign(sex="male", cover=rng.uniform(1, 99, 128), population=rng.integers(300, 90_000, 128))


def with_total(table, at):
    total = table.iloc[[0]].assign(district="Zambia", population=table.population.sum())
    return pd.concat([table.iloc[:at], total, table.iloc[at:]], ignore_index=True)


def with_margin(table, _):
    margin = table.groupby(["age", "rural", "work"], as_index=False).population.sum()
    return pd.concat([margin.assign(district="ZM", sex="male", cover=50), table], ignore_index=True)


RESPELLINGS = [
    ("'age'", lambda t, _: t.assign(age=t.age - 10)),
    ("'age'", lambda t, _: t.assign(age=t.age * 12)),
    ("'rural'", lambda t, _: t.assign(rural=t.rural + 1)),
    ("'cover'", lambda t, _: t.assign(cover=t.cover / 100)),
    ("'work'", lambda t, _: t.assign(work=t.work.map({"farm": 1, "town": 2}))),
    ("'sex'", lambda t, at: t.assign(sex=np.where(t.index <= at, "female", "male"), population=t.population * 2)),
    ("totals", with_total),
    ("totals", with_margin),
    ("thousands", lambda t, _: t.assign(population=t.population.where(t.population < 1000, t.population / 1000))),
    (None, lambda t, _: t.assign(work=t.work.str.title())),
    (None, lambda t, _: t.assign(district=t.district.str.upper() + " ")),
    (None, lambda t, _: t.rename(columns={"district": "District ", "age": "AGE"})),
]


@pytest.mark.parametrize(("cause", "respell"), RESPELLINGS)
@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(seed=st.integers(0, 10_000), at=st.integers(0, 128))
def test_a_respelt_census_gives_the_same_burden_or_names_the_cause(cause, respell, seed, at):
    right = fit().burden("population", by="all", data=census(seed))
    # A total whose name is not on the map is refused as well, after the warning.
    refusals = [bs.InputError] if cause == "totals" else []
    with warnings.catch_warnings(record=True, action="always") as caught, suppress(*refusals):
        found = fit().burden("population", by="all", data=respell(census(seed), at))
    if cause is None:
        assert found.estimate.iloc[0] == pytest.approx(right.estimate.iloc[0], rel=1e-10)
    else:
        assert any(cause in str(warning.message) for warning in caught)


def area_fit(sizes, **more):
    names, rng = [f"D{i}" for i in range(len(sizes))], np.random.default_rng(1)
    table = pd.DataFrame({"district": names, "population": sizes, "p": rng.uniform(0.05, 0.3, len(sizes)), **more})
    with warnings.catch_warnings(action="ignore"):
        return bs.FayHerriot("p ~ 1", data=table.assign(se=0.02), area="district", se="se").fit_map()


@pytest.mark.parametrize(
    "sizes",
    [
        [1200, 3400, 12_800, 5100, 3100],
        [4600, 1200, 3400, 8200, 5100, 3100],
        [1200, 3400, 4600, 5100, 3100, 8200, 12_800],
        [1200, 3400, 5100, 3100, 4600, 8200],
    ],
)
def test_totals_among_areas_are_found_by_their_sums(sizes):
    with pytest.warns(bs.BayesselWarning, match="totals"):
        area_fit(sizes).burden("population", by="all")


@pytest.mark.parametrize(
    "sizes", [[1000, 1000, 2000], [1000, 1000, 2000] * 3, [1000, 2000, 3000, 1000, 1500], [1234.567, 88.25, 9876.5]]
)
def test_chance_sums_and_modelled_counts_are_quiet(sizes):
    assert area_fit(sizes).burden("population", by="all").population.iloc[0] == pytest.approx(sum(sizes))


def test_an_area_table_is_checked_too():
    found = area_fit([1100, 2300, 3700, 4100], sex="male")
    table = pd.DataFrame({"district": ["D0", "D1", "D2", "D3"], "Population": 5000})
    with pytest.warns(bs.BayesselWarning, match="'Population'"):
        assert found.burden("population", by="all", data=table).population.iloc[0] == 20_000
    with pytest.warns(bs.BayesselWarning, match="'female'"):
        found.burden("Population", data=table.assign(sex="female"))
    with pytest.raises(bs.InputError, match=r"'D4'\. .* no sample"):
        found.burden({f"D{i}": 1000 for i in range(5)})


def test_restrictions_outside_the_formula(tmp_path):
    found = bs.ImputationModel("hiv ~ rural", data=survey()).fit_map()
    table = pd.DataFrame({"rural": [0, 1], "population": [4000, 7000]})
    with pytest.warns(bs.BayesselWarning, match="other ages"):
        found.burden("population", data=table.assign(age_group=["0-14", "15-49"]))
    found.save(tmp_path / "fit.zip", data="used")
    with pytest.warns(bs.BayesselWarning, match="'female'"):
        bs.load(tmp_path / "fit.zip").burden("population", data=table.assign(sex="female"))


@pytest.mark.parametrize(("terms", "width"), [("0 + {}", 2), ("cover:{}", 3), ("cover*{}", 4)])
def test_a_comparison_in_factor_has_the_columns_of_r(terms, width):
    # The widths are those of R's model.matrix() with I(age >= 25).
    model = bs.ImputationModel("hiv ~ " + terms.format("factor(age >= 25)"), data=survey())
    assert model.specification.outcome.predictor.width == width
