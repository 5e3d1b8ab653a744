"""The table of indicators, the cascade's chain and calibration, on a simulated survey."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import bayessel as bs
from bayessel.results.calibration import Calibration, Target
from bayessel.results.cells import Cells

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
KEYS = ["indicator", "level", "area", "sex", "age_group"]
BANDS = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
#: District F has no sample, and men were surveyed up to 57.
REGIONS = dict(zip("ABCDEF", ["North"] * 3 + ["South"] * 3, strict=True))
AREAS = bs.Areas.from_edges(list(pairwise("ABCDEF")))


@pytest.fixture(scope="module")
def survey():
    rng, size = np.random.default_rng(0), 2500
    cluster, male = rng.integers(50, size=size), rng.random(size) < 0.5
    people = pd.DataFrame({"cluster": cluster, "district": np.array(list("ABCDE"))[cluster % 5]})
    people = people.assign(region=people["district"].map(REGIONS), residence=np.where(cluster % 3, "rural", "urban"))
    people = people.assign(sex=np.where(male, "male", "female"), age=rng.integers(15, np.where(male, 58, 50)))
    people["weight"] = rng.lognormal(0, 0.3, size)
    before = np.ones(size, dtype=bool)
    for step, level in {"hiv": -0.6, "aware": 0.5, "treated": 0.9, "suppressed": 0.8}.items():
        eta = level + 0.03 * (people["age"] - 32) - 0.3 * male + 0.2 * rng.standard_normal(50)[cluster]
        people[step] = (rng.standard_normal(size) < eta).astype(float).where(before)
        before = people[step] == 1
    return people


@pytest.fixture(scope="module")
def fits(survey):
    found, people = {}, survey
    for name, step in zip(["prevalence", "aware", "treated", "suppressed"], survey.columns[-4:], strict=True):
        formula = f"{step} ~ sex + age + residence + s(district, bs='bym2') + s(cluster, bs='re')"
        model = bs.ImputationModel(formula, data=people, areas=AREAS, weights="weight", cluster="cluster")
        found[name], people = model.fit_laplace(draws=200), people[people[step] == 1]
    return found


@pytest.fixture(scope="module")
def people():
    rows = [(d, s, f"{a}-{a + 4}") for d in REGIONS for s in ("female", "male") for a in range(15, 65, 5)]
    table = pd.DataFrame(rows, columns=["district", "sex", "age"]).assign(population=2000 + 37 * np.arange(len(rows)))
    return bs.read_population(table, AREAS, quiet=True)


@pytest.fixture(scope="module")
def table(fits, people):
    return bs.cascade(**fits).indicators(people)


def estimates(table, indicator):
    return table[table["indicator"] == indicator].set_index(KEYS[1:])["estimate"].sort_index()


@pytest.mark.parametrize("indicator", ["burden", "unsuppressed"])
def test_parts_add_up_to_their_wholes(table, indicator):
    counts = estimates(table, indicator)
    districts = counts["district"].rename(REGIONS, level="area")
    assert_allclose(districts.groupby(KEYS[2:]).sum(), counts["region"], rtol=1e-12)
    assert_allclose(districts.groupby(KEYS[3:]).sum(), counts["nation", "all"], rtol=1e-12)
    sexes, ages = counts.unstack("sex").dropna(), counts.unstack("age_group")
    assert_allclose(sexes["female"] + sexes["male"], sexes["both"], rtol=1e-12)
    assert_allclose(ages[BANDS].sum(axis=1), ages["15-49"], rtol=1e-12)
    assert_allclose(ages["15-24"] + ages["25-49"], ages["15-49"], rtol=1e-12)


def test_only_whole_bands_of_those_surveyed_have_rows(table):
    groups = table.groupby("sex")["age_group"].agg(set)
    assert groups["both"] == groups["female"] == {*BANDS, "15-24", "25-49", "15-49"}
    assert groups["male"] - groups["both"] == {"50-54"}
    assert not table.duplicated(KEYS).any() and set(table["area"]) == {"all", "North", "South", *REGIONS}


def test_the_table_is_what_the_fits_own_questions_give(fits, people, table):
    adults = people[people["last_age"] <= 49]
    rows = table.query("indicator == 'burden' and level == 'district' and sex != 'both' and age_group in @BANDS")
    asked = fits["prevalence"].burden("people", ["district", "sex", "age_group"], data=adults)
    assert_allclose(
        rows.set_index(KEYS[2:]).loc[asked.index, "estimate":"upper"], asked[["estimate", "lower", "upper"]], rtol=1e-6
    )


def test_with_no_population_the_surveys_people_stand_for_it(fits, survey):
    table = fits["prevalence"].indicators()
    assert set(table["indicator"]) == {"prevalence"} and "F" not in set(table["area"])
    rows = table.query("level == 'region' and sex == 'both' and age_group == '15-49'").loc[:, "estimate":"upper"]
    assert_allclose(rows, fits["prevalence"].prevalence("region", survey.query("age <= 49"))[rows.columns], rtol=1e-6)


def test_the_chain_multiplies_each_persons_chances(survey):
    """Older people are both more often positive and more often aware, so a product of averages would be too low."""
    hiv = bs.ImputationModel("hiv ~ age", data=survey).fit_map()
    aware = bs.ImputationModel("aware ~ age", data=survey.query("hiv == 1")).fit_map()
    census = pd.DataFrame({"age": [17, 30, 48], "people": [500, 300, 200]})
    risk, knows = (
        special.ndtr(np.polyval(fit.summary()["estimate"].iloc[1::-1], census["age"])) for fit in (hiv, aware)
    )
    found = bs.cascade(prevalence=hiv, suppressed=aware).estimates(data=census, population="people")["estimate"]
    assert found["suppressed"].item() == pytest.approx(np.average(knows, weights=census["people"] * risk), rel=1e-6)
    assert found["unsuppressed"].item() == pytest.approx(census["people"] @ (risk * (1 - knows)), rel=1e-6)


def test_no_count_passes_the_one_before_in_any_draw(fits, people):
    draws = bs.cascade(**fits).draws(["district", "sex"], people)
    shares = draws[["prevalence", "aware", "treated", "suppressed"]].to_dataarray()
    assert ((shares > 0) & (shares < 1)).all()
    assert_allclose(draws["unsuppressed"], draws["burden"] * (1 - shares[1:].prod("variable")), rtol=1e-9)


def test_fits_with_one_seed_are_chained_as_independent(survey):
    twin = survey.assign(aware=survey["hiv"]).drop(columns="hiv")
    one, two = (
        bs.ImputationModel(f"{y} ~ 1", data=d).fit_laplace(draws=1000) for y, d in (("hiv", survey), ("aware", twin))
    )
    draws = bs.cascade(prevalence=one, aware=two).draws()
    assert abs(np.corrcoef(draws["prevalence"][:, 0], draws["aware"][:, 0])[0, 1]) < 0.12


def test_a_step_that_was_fitted_to_everyone_is_refused(fits, survey):
    everyone = bs.ImputationModel("aware ~ sex", data=survey.fillna({"aware": 0})).fit_map()
    with pytest.raises(bs.InputError, match="whose 'hiv' is 0"):
        bs.cascade(prevalence=fits["prevalence"], aware=everyone)
    with pytest.raises(bs.InputError, match="is a ImputationModel"):
        bs.cascade(prevalence=everyone.model)


def test_imprecise_cells_are_flagged(fits, survey, people):
    fit = fits["prevalence"].model.replace(data=survey.head(400)).fit_laplace(draws=200)
    table, cells = (
        fit.indicators(people),
        fit.prevalence(["district", "sex", "age_group"], people.query("last_age <= 49")),
    )
    expected = (cells["sd"] > 0.3 * cells["estimate"]) | (cells["upper"] - cells["lower"] > 0.3)
    flags = table.query("indicator == 'prevalence' and level == 'district'").set_index(KEYS[2:])["flag"]
    assert 0 < expected.mean() < 1 and (flags[cells.index] == "imprecise").tolist() == expected.tolist()


FIGURES = pd.DataFrame(
    [(r, s, a) for r in ("north", "SOUTH") for s in ("Female", "Male") for a in ("15-24", "25-49")],
    columns=["Province", "Sex", "Age group"],
).assign(PLHIV=[2000, 15000, 1500, 12000, 4000, 29000, 3000, 21000])


def met(table, indicator="burden"):
    return estimates(table, indicator)["region"].loc[:, ["female", "male"], ["15-24", "25-49"]].sort_index()


@pytest.mark.parametrize(
    "figures",
    [
        FIGURES,
        FIGURES.pivot(index=["Province", "Age group"], columns="Sex", values="PLHIV").reset_index(),
        FIGURES.rename(columns={"PLHIV": "value"}).assign(lower=1, Year=2020),
        pd.concat(
            [
                FIGURES,
                pd.DataFrame(
                    [["Total", "Both", "15-49", 87_000], ["north", "Male", "0-14", 9]], columns=FIGURES.columns
                ),
            ]
        ),
    ],
    ids=["long", "sexes across", "unnamed", "totals and children"],
)
def test_counts_meet_the_figures_and_keep_their_uncertainty(fits, people, figures):
    table = fits["prevalence"].indicators(people, calibrate=figures)
    assert_allclose(met(table), FIGURES["PLHIV"], rtol=1e-6)
    nation = table.query("indicator == 'burden' and level == 'nation' and sex == 'both' and age_group == '15-49'")
    assert nation["estimate"].item() == pytest.approx(87_500) and nation["upper"].item() > 1.03 * 87_500


def test_the_cascade_follows_its_figures(fits, people):
    # A cell keeps its shares. With two residences, a district's band is two cells, whose mix then moves a little.
    rural = people.assign(residence="rural")
    table, moved = (bs.cascade(**fits).indicators(rural, calibrate=figures) for figures in (None, FIGURES))
    assert_allclose(
        estimates(moved, "aware")["district"].loc[:, "male", "15-19"],
        estimates(table, "aware")["district"].loc[:, "male", "15-19"],
        rtol=1e-5,
    )
    figures = FIGURES.assign(**{"PLHIV with viral suppression": 0.7 * FIGURES["PLHIV"]})
    assert_allclose(
        met(bs.cascade(**fits).indicators(people, calibrate=figures), "unsuppressed"), 0.3 * FIGURES["PLHIV"], rtol=1e-5
    )


@pytest.mark.parametrize("scale", [1, 100])
def test_prevalences_need_no_population(fits, scale):
    figures = pd.DataFrame({"sex": ["F", "M"], "age": "15-49", "HIV prevalence": scale * np.array([0.35, 0.2])})
    nation = estimates(fits["prevalence"].indicators(calibrate=figures), "prevalence")["nation", "all"]
    assert_allclose(nation.loc[["female", "male"], "15-49"], [0.35, 0.2], rtol=1e-6)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        (FIGURES[1:], "no figure that covers North, female 15-19"),
        (pd.concat([FIGURES, FIGURES[:1]]), "more than one figure"),
        (FIGURES.replace("SOUTH", "Suoth"), "did you mean 'South'"),
        (FIGURES.replace({"north": "Nord", "SOUTH": "Sud"}), "the survey's regions are 'North', 'South'"),
        (FIGURES.replace("15-24", "15-29"), "overlap"),
        (FIGURES.replace("15-24", "18-24"), "no figure that covers"),
        (FIGURES.replace("15-24", "Oct-14"), "no age band"),
        (FIGURES.replace({"Female": 2, "Male": 1}), "Write 'female'"),
        (FIGURES.assign(PLHIV=FIGURES["PLHIV"] / 1000), "not thousands"),
        (FIGURES.assign(PLHIV=FIGURES["PLHIV"] * 10), "must be below the one before"),
        (FIGURES.assign(PLHIV=0), "zero or less"),
        (FIGURES.assign(Year=[2019, 2020] * 4), "no figures for the survey"),
        (FIGURES.drop(columns="PLHIV").assign(value=25), "people or percentages"),
        (
            pd.concat([FIGURES, pd.DataFrame([["Total", "Both", "15-49", 99_000]], columns=FIGURES.columns)]),
            "add up to 87,500",
        ),
    ],
)
def test_doubtful_figures_are_refused(fits, people, figures, message):
    with pytest.raises(bs.InputError, match=message):
        fits["prevalence"].indicators(people, calibrate=figures)


@given(st.integers(0, 10**6), st.floats(0.001, 0.95), st.floats(0.01, 0.99))
def test_any_reachable_figures_are_met_and_odds_ratios_stay(seed, prevalence, treated):
    rng = np.random.default_rng(seed)
    people = rng.uniform(10, 1000, (5, 1))
    chain = people * special.expit(rng.normal(0, 1.5, (3, 5, 20))).cumprod(axis=0)
    cells = Cells(people, dict(zip(["burden", "aware", "treated"], chain, strict=True)), False, True, np.ones(5, bool))
    values = {"burden": prevalence * people.sum(), "treated": treated * prevalence * people.sum()}
    moved = Calibration([Target("all", np.arange(5), values)], []).applied(cells).counts
    assert {step: moved[step].sum(axis=0).mean() for step in values} == pytest.approx(values, rel=1e-6)
    assert (np.diff([people + 0 * chain[0], *moved.values()], axis=0) < 0).all()
    assert np.ptp(special.logit(moved["burden"] / people) - special.logit(chain[0] / people)) < 1e-6
