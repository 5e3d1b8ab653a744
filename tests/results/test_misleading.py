"""Answers that would mislead are put right or warned of, and their innocent twins stay quiet. All is simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.data.periods import in_time_order
from bayessel.data.vocabulary import is_total

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")


def warns(pattern):
    return pytest.warns(bs.BayesselWarning, match=pattern)


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"rural": rng.integers(2, size=2000), "district": rng.choice(list("ABCD"), 2000)})
    table = table.assign(w=rng.uniform(0.5, 2, 2000), age=rng.integers(15, 65, 2000))
    return table.assign(hiv=(rng.random(2000) < 0.25 - 0.2 * table["rural"]).astype(int))


@pytest.fixture(scope="module")
def cells():
    """Six districts in three years. Each has 100,000 people."""
    table = pd.DataFrame([(d, y) for d in "ABCDEF" for y in (2005, 2010, 2015)], columns=["district", "year"])
    trials = np.random.default_rng(1).integers(100, 900, len(table))
    return table.assign(n=trials, cases=trials // (4 + table.index // 3 * 3), population=100_000)


@pytest.fixture(scope="module")
def counts(cells):
    return bs.BinomialModel("cases ~ year + district", data=cells, trials="n", area="district").fit_map()


@pytest.mark.parametrize("name", ["population", "Effectif", "adults"])
def test_a_census_whose_counts_are_not_named(people, name):
    census = pd.DataFrame({"rural": [0, 1], name: [100_000, 900_000]})
    fit = bs.ImputationModel("hiv ~ rural", data=people).fit_map()
    for ask in (
        lambda: fit.prevalence(data=census),
        lambda: fit.draws(data=census),
        lambda: fit.exceedance(0.1, "all", data=census),
        lambda: fit.benchmark(0.1, by="rural", data=census),
        lambda: fit.contrast("rural", data=census, adjusted=True),
    ):
        with warns(f"each row counts alike.*'{name}'"):
            ask()
    rates = fit.prevalence("rural", census)["estimate"]
    assert_allclose(fit.prevalence(data=census, weights=False)["estimate"], rates.mean())
    assert_allclose(fit.prevalence(data=people.drop(columns="hiv"))["estimate"], fit.prevalence()["estimate"])


def test_a_weighted_model_does_not_drop_its_weights_in_silence(people):
    fit = bs.ImputationModel("hiv ~ rural", data=people, weights="w", area="district").fit_map()
    census = people[["district", "rural"]].drop_duplicates()
    for population in (None, dict.fromkeys("ABCD", 5000)):
        with warns("no 'w'"):
            fit.ranks(data=census, population=population)


def test_a_binomial_models_own_table_is_weighted_by_its_trials(counts, cells):
    assert_allclose(counts.prevalence(data=cells)["estimate"], cells["cases"].sum() / cells["n"].sum())
    with warns("no 'n'"):
        counts.prevalence(data=cells.drop(columns="n"))


def test_a_burden_over_years(counts, cells):
    for by in ("all", "district"):
        with warns("'year' has '2005', '2010', '2015'.*3 times over"):
            counts.burden("population", by, data=cells)
    assert counts.burden("population", "year", data=cells)["population"].tolist() == [600_000] * 3
    assert counts.burden("population", "all")["population"].item() == 600_000
    once = cells.query("year == 2010").merge(pd.DataFrame({"birth_year": [1970, 1980]}), how="cross")
    assert counts.burden("population", "all", data=once)["population"].item() == 1_200_000


@pytest.mark.parametrize(
    "times",
    [
        ["DHS 2010", "PHIA 2016", "DHS 2022"],
        ["DHS 2013-14", "PHIA 2016", "DHS 2018"],
        ["Round 2", "Round 10"],
        ["Q4 2019", "Q1 2020", "Q2 2020"],
        ["Nov 2019", "Jan 2020", "Apr 2020"],
        ["2019-11-30", "2020-01-15"],
        ["31/12/2019", "01/06/2020"],
        ["9", "10", "10.5"],
        [9, 10],
    ],
)
def test_times_are_put_in_order(times):
    assert in_time_order(pd.Series(times[::-1]), None, "time") == list(map(str, times))


@pytest.mark.parametrize("times", [["baseline", "midline", "endline"], ["03/04/2020", "01/06/2020"]])
def test_an_order_that_cannot_be_told_is_the_rows_or_the_users(times):
    with warns("order in time.*times ="):
        assert in_time_order(pd.Series(times), None, "time") == times
    assert in_time_order(pd.Series(times[::-1]), times, "time") == times
    assert in_time_order(pd.Series(pd.Categorical(times[::-1], times)), None, "time") == times
    with pytest.raises(bs.InputError, match="each value"):
        in_time_order(pd.Series(times), times[:1], "time")


def test_cluster_numbers_that_stand_for_several_places():
    rng = np.random.default_rng(2)
    one = pd.DataFrame({"district": np.repeat(list("ABCDEF"), 8), "unit": range(48), "n": 30, "cases": 4})
    pooled = pd.concat([one.assign(year=2010), one.assign(year=2015, unit=rng.permutation(48))], ignore_index=True)

    def model(data, term="unit", **options):
        return bs.BinomialModel(f"cases ~ s({term}, bs='re')", data=data, trials="n", **options)

    with warns("'unit' recur in another 'district' from one 'year'"):
        model(pooled)
    with warns("cluster: .*'unit' recur"):
        model(pooled, "district", cluster="unit")
    with warns("'cluster' recur in another 'district'"):
        model(one.assign(cluster=one["unit"] % 8), "cluster")
    with warns("recur in more than one 'survey'"):
        model(pooled.rename(columns={"year": "survey", "unit": "cluster"}).drop(columns="district"), "cluster")
    revisited = pd.concat([one.assign(year=year) for year in (2010, 2015)], ignore_index=True)
    apart = pooled.assign(unit=pooled.groupby(["year", "unit"]).ngroup())
    touring = pooled.assign(unit=rng.integers(12, size=96))
    sizes = [len(model(data).specification.equations.names) for data in (revisited, apart, touring)]
    assert sizes == [49, 97, 13]


def test_an_outcome_that_only_people_with_hiv_have(people):
    data = people.assign(vls=(people["age"] > 30).where(people["hiv"] == 1))
    with warns("'vls' is known only where 'hiv' is 1"):
        bs.ImputationModel("vls ~ rural", data=data)
    own = bs.ImputationModel("vls ~ 1", data=data[data["hiv"] == 1]).fit_map()
    assert_allclose(own.prevalence()["estimate"], data["vls"].dropna().astype(float).mean())
    few = people.assign(consent=people["age"] < 30, hiv=people["hiv"].where(people["age"] < 30))
    assert bs.ImputationModel("hiv ~ 1", data=few).fit_map().rows["used, with an outcome"] == few["consent"].sum()


def part(names, cases):
    data = pd.DataFrame({"district": names, "cases": cases, "n": 500})
    return bs.BinomialModel("cases ~ district", data=data, trials="n").fit_map()


def test_combine_matches_spellings_and_names_a_group_that_a_part_lacks():
    women, halves = part(["Kafue", "Lusaka", "Mumbwa"], [100, 110, 90]), {"male": 0.5, "female": 0.5}
    men = part(["KAFUE", "Lusaka", "Mumbwa"], [50, 50, 50])
    found = bs.combine({"female": women, "male": men}, "district", shares=halves)["estimate"]
    assert found.to_dict() == pytest.approx({"Kafue": 0.15, "Lusaka": 0.16, "Mumbwa": 0.14, "all": 0.15})
    with warns("'male' has no group 'Kafue'"):
        bs.combine({"female": women, "male": part(["Lusaka", "Mumbwa"], [50, 50])}, "district", shares=halves)
    others = part(["Mongu", "Kaoma"], [50, 50])
    with warns("has no group"):
        bs.combine({"female": women, "male": others}, "district", shares=halves)
    assert len(bs.combine({"east": women, "west": others}, "district", shares={"east": 1, "west": 1})) == 6


def test_a_contrast_of_unlike_fits(people):
    rng = np.random.default_rng(3)
    asked = people[:1000].assign(interviewer=rng.integers(20, size=1000))
    asked["consent"] = rng.random(1000) < 0.55 + 0.02 * asked["interviewer"]
    formulas = {"selection": "consent ~ s(interviewer, bs='re')", "outcome": "hiv ~ 1"}
    model = bs.SelectionModel(**formulas, data=asked.assign(hiv=asked["hiv"].where(asked["consent"])), tau=-0.3)
    later = bs.ImputationModel("hiv ~ 1", data=people[1000:])
    with warns("the second fit is corrected for refusal and the first is not"):
        bs.contrast(later.fit_map(), model.fit_map())
    uncorrected = model.replace(tau=0).fit_map()
    assert abs(bs.contrast(later.fit_map(), uncorrected)["estimate"].item()) < 0.05
    younger = later.replace(data=people[1000:].query("age < 50")).fit_map()
    with warns("ages 15-49 and the other of ages 15-64"):
        bs.contrast(younger, uncorrected)


@pytest.mark.parametrize(("figure", "se"), [(0.0025, 0.0025), (0.1, 0.03), (0.97, 0.02)])
def test_a_benchmark_has_its_figure_and_its_error(cells, figure, se):
    fit = bs.BinomialModel("cases ~ district", data=cells, trials="n", area="district").fit_laplace()
    found = fit.benchmark((figure, se), by="all").iloc[0]
    assert found["estimate"] == pytest.approx(figure, rel=1e-8)
    assert found["sd"] == pytest.approx(se, rel=0.07)


def test_the_nations_direct_estimate_is_a_benchmark(people):
    fit = bs.ImputationModel("hiv ~ rural", data=people, area="district").fit_laplace(draws=500)
    nation, districts = (bs.direct_estimates(people, "hiv", by, "w") for by in (None, "district"))
    for given in (nation, nation.iloc[0], nation["estimate"]):
        assert_allclose(fit.benchmark(given, by="all")["estimate"], nation["estimate"])
    with pytest.raises(bs.InputError, match="for 'B' must lie strictly"):
        fit.benchmark(districts["estimate"].mask(districts.index == "B", 0))
    both = pd.concat([districts, nation]).rename_axis("district")
    assert_allclose(fit.benchmark(both)["estimate"], districts["estimate"])
    shares = people["district"].value_counts(normalize=True)
    assert_allclose(fit.benchmark(districts, by="all")["estimate"], (districts["estimate"] * shares).sum())


def test_a_pattern_of_replicates_that_catches_other_columns(people):
    data = people.assign(**{f"rep{i}": people["w"] * (people.index % 10 != i) for i in range(10)})

    def sd(table, replicates="rep*"):
        return bs.direct_estimates(table, "hiv", weights="w", replicates=replicates, replication="JK1")["sd"].item()

    for extra in ({"reported_test": people["rural"]}, {"reply": "yes"}, {"rep_wt": people["w"] * 1.1}):
        with warns(f"also matches '{next(iter(extra))}'"):
            assert sd(data.assign(**extra)) == sd(data)
    with warns("'rep2020' adds up to far more"):
        sd(data.assign(rep2020=people["hiv"]))
    with pytest.raises(bs.InputError, match="'rep2020' adds up to far more"):
        sd(data.assign(rep2020=people["age"]))
    with warns("several sets"):
        sd(data.assign(**{f"rep_child{i}": data[f"rep{i}"] for i in range(10)}))


def test_draws_have_a_limit(counts, monkeypatch):
    with pytest.raises(bs.InputError, match="limit is 1,000,000"):
        counts.model.fit_laplace(draws=10**9)
    with pytest.raises(bs.InputError, match="each of 4 chains, and the limit"):
        counts.model.sample(draws=300_000, chains=4)
    monkeypatch.setattr("psutil.virtual_memory", lambda: pd.Series({"total": 8.4e6}))
    with pytest.raises(bs.InputError, match="Ask for at most 50,000"):
        counts.model.fit_laplace(draws=100_000)


@pytest.mark.parametrize(
    "label",
    [
        *("Total", "Lusaka total", "Sub-total", "Subtotal", "Sous-total", "Soustotal", "Totaux", "Totaal", "Gesamt"),
        *("All", "All districts", "Both sexes", "Sum", "Overall", "Nationwide", "Whole country", "Ensemble", "Todos"),
    ],
)
def test_words_for_a_total(label):
    assert is_total(label)
