"""Questions that take a table from `read_population` as their data. Everything is simulated."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import bayessel as bs

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")

NAMES = ["Chongwe", "Kafue", "Mongu", "Kaoma"]
MAP = bs.Areas.from_edges(pairwise(NAMES))
PROVINCES = dict(zip(NAMES, ["North", "North", "South", "South"], strict=True))
TABLE = pd.DataFrame(
    [(PROVINCES[d], d.upper(), s, a) for d in NAMES for s in ("Male", "Female") for a in range(0, 70, 5)],
    columns=["Province", "District", "Sex", "start"],
).assign(Population=np.random.default_rng(0).integers(1000, 30_000, 112))
ADULTS = TABLE.query("15 <= start < 50").assign(District=lambda own: own["District"].str.title())


def read(table=TABLE, **options):
    ages = table["start"].astype(str) + "-" + (table["start"] + 4).astype(str)
    return bs.read_population(table.assign(Age=ages).drop(columns="start"), quiet=True, **options)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"district": rng.choice(NAMES, 3000), "female": rng.integers(2, size=3000)})
    people = people.assign(age=rng.integers(15, 50, 3000), w=rng.uniform(1, 2, 3000))
    people = people.assign(province=people["district"].map(PROVINCES))
    return people.assign(hiv=rng.random(3000) < 0.004 * people["age"] + 0.05 * people["female"])


@pytest.fixture(scope="module")
def fit(survey):
    return bs.ImputationModel("hiv ~ age + female", data=survey, weights="w", area="district", areas=MAP).fit_map()


def by_hand(fit, table):
    beta = fit.summary()["estimate"].to_numpy()
    years = table["start"].to_numpy()[:, None] + np.arange(5)
    risk = ndtr(beta[0] + beta[1] * years + beta[2] * (table["Sex"] == "Female").to_numpy()[:, None])
    return table["Population"] * risk.mean(axis=1)


def test_burden_by_district_sex_and_age_group(fit):
    found = fit.burden("people", by=["district", "sex", "age_group"], data=read(ages=(15, 49)))
    keys = [ADULTS["District"], ADULTS["Sex"].str.lower(), ADULTS["start"].map(lambda age: f"{age}-{age + 4}")]
    assert_allclose(found["estimate"], by_hand(fit, ADULTS).groupby(keys).sum().loc[list(found.index)])
    assert len(found) == len(ADULTS)


def test_every_question_weights_by_people_unasked(fit):
    people, right = read(ages=(15, 49)), by_hand(fit, ADULTS).sum() / ADULTS["Population"].sum()
    assert_allclose(fit.prevalence(data=people)["estimate"], right)
    assert_allclose(fit.draws(data=people).mean(), right, rtol=0.01)
    assert fit.exceedance(right, "all", data=people)["probability"].item() == pytest.approx(0.5, abs=0.05)
    met = fit.benchmark(0.1, by="province", data=people)["estimate"]
    assert_allclose(np.average(met, weights=ADULTS.groupby("Province")["Population"].sum()), 0.1)
    assert fit.contrast("sex", data=people)["estimate"].item() < 0
    assert fit.contrast("female", data=people, adjusted=True)["estimate"].item() > 0
    assert len(fit.ranks(data=people)) == 4


def test_those_of_other_ages_are_left_out_aloud(fit):
    others = TABLE["Population"].sum() - ADULTS["Population"].sum()
    with pytest.warns(bs.BayesselWarning, match=f"{others:,} people who are not of the survey's"):
        assert_allclose(fit.burden("people", "all", data=read())["estimate"], by_hand(fit, ADULTS).sum())


def test_numbered_age_groups_are_not_taken_for_years_in_silence(fit):
    ages = pd.DataFrame({"Age": range(1, 18), "Population": 30_000})
    people = bs.read_population(TABLE[["District", "Sex"]].drop_duplicates().merge(ages, "cross"), quiet=True)
    with pytest.warns(bs.BayesselWarning, match="are left out"), pytest.warns(match="only the ages 1 to 17.*run to 49"):
        fit.burden("people", "all", data=people)


def test_the_users_own_columns_are_kept_and_counts_are_spread(fit):
    people = read(ages=(15, 49))
    people = people.assign(zone=people["area"].str[0], later=2 * people["people"])
    found = fit.burden("later", by="zone", data=people)["population"]
    assert found.to_dict() == pytest.approx(
        (2 * ADULTS.groupby(ADULTS["District"].str[0])["Population"].sum()).to_dict()
    )


def test_a_wide_band_takes_the_surveys_spread_of_ages(survey):
    young = pd.concat([survey, *[survey[survey["age"] < 25]] * 3], ignore_index=True)
    fit = bs.ImputationModel("hiv ~ age", data=young, weights="w").fit_map()
    people = bs.read_population(pd.DataFrame({"15-49": [50_000], "50+": [9000]}), ages=(15, 49), quiet=True)
    assert_allclose(fit.prevalence(data=people)["estimate"], fit.prevalence()["estimate"])
    with pytest.warns(bs.BayesselWarning) as said:
        fit.prevalence(data=people.assign(last_age=64))
    assert "wide age band 15-64" in str(said[0].message)


def test_an_empty_lake_has_no_burden(fit):
    people = read(TABLE.assign(Population=TABLE["Population"] * (TABLE["District"] != "KAFUE")), ages=(15, 49))
    found = fit.burden("people", data=people)
    assert found.loc["Kafue", ["estimate", "upper", "population"]].tolist() == [0, 0, 0]
    assert_allclose(found["estimate"].sum(), by_hand(fit, ADULTS[ADULTS["District"] != "Kafue"]).sum())
    assert_allclose(fit.burden("people", "all", data=people)["estimate"], found["estimate"].sum())


def test_a_model_without_area_still_gives_each_district_its_effect(survey):
    codes = dict(zip(NAMES, [11, 12, 21, 22], strict=True))
    data = survey.assign(
        district=survey["district"].map(codes),
        hiv=survey["hiv"] | (survey["district"] == "Kafue") & (survey["w"] > 1.7),
    )
    fit = bs.ImputationModel("hiv ~ s(district, bs='re')", data=data).fit_map()
    people = read(TABLE.assign(District=TABLE["District"].str.title().map(codes)), ages=(15, 49))
    assert_allclose(fit.prevalence("district", people)["estimate"], fit.prevalence("district")["estimate"])
    with pytest.warns(bs.BayesselWarning, match="no area gets its own effect"):
        fit.prevalence("area", read(ages=(15, 49)))


def test_a_table_of_districts_serves_a_model_of_provinces(survey):
    fit = bs.ImputationModel("hiv ~ age + province", data=survey).fit_map()
    found = fit.burden("people", "province", data=read(ages=(15, 49)))["population"]
    assert_allclose(found, ADULTS.groupby("Province")["Population"].sum())


@pytest.mark.parametrize("spell", [lambda start: f"{start}-{start + 4}", lambda start: start + 2])
def test_a_binomial_model_of_bands_or_of_their_midpoints(survey, spell):
    name = "age_group" if isinstance(spell(15), str) else "age"
    cells = survey.assign(**{name: (survey["age"] // 5 * 5).map(spell)}).groupby(["district", name], as_index=False)
    cells = cells.agg(cases=("hiv", "sum"), n=("hiv", "size"))
    fit = bs.BinomialModel(f"cases ~ {name}", data=cells, trials="n", area="district").fit_map()
    rates = fit.prevalence(name)["estimate"]
    right = (ADULTS["Population"] * ADULTS["start"].map(spell).map(rates)).groupby(ADULTS["District"]).sum()
    assert_allclose(fit.burden("people", data=read(ages=(15, 49)))["estimate"], right)


def test_fay_herriot_adds_each_areas_people_up():
    data = pd.DataFrame({"district": NAMES, "y": expit([-2.5, -1.5, -2, -1]), "se": 0.01})
    fit = bs.FayHerriot("y ~ 1", data=data, area="district", se="se").fit_map()
    sizes = ADULTS.groupby("District")["Population"].sum()
    pd.testing.assert_frame_equal(fit.burden("people", data=read(ages=(15, 49))), fit.burden(sizes))
    assert_allclose(fit.prevalence(data=read(ages=(15, 49))), fit.prevalence(population=sizes))
    with pytest.warns(bs.BayesselWarning, match=r"aged 0-69.*ages=\(15, 49\)"):
        assert len(fit.burden("people", "region", data=read())) == 2


def test_separate_fits_combine_over_it(survey):
    model = bs.ImputationModel("hiv ~ age", data=survey, area="district")
    fits = {("male", "female")[code]: model.replace(data=rows).fit_map() for code, rows in survey.groupby("female")}
    people = read(ages=(15, 49))
    found = bs.combine(fits, "district", data=people, population="people", column="sex")
    right = sum(fit.burden("people", data=people[people["sex"] == sex])["estimate"] for sex, fit in fits.items())
    assert_allclose(found["burden"], [*right, right.sum()])
