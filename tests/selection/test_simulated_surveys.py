"""The simulated survey files hold the design and the truth that they claim."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayessel as bs
from bayessel.selection.simulated_surveys import country, fieldwork


@pytest.fixture(scope="module")
def land():
    return country.simulate_country(0.2, np.random.default_rng(0))


def test_the_truth_is_the_sum_over_every_resident(land):
    people = land.frame["residents"].to_numpy()[:, None] * country.PYRAMID[:, 15:50].ravel()
    risks = special.ndtr(land.frame["risk"].to_numpy()[:, None] + country.AGE_RISK[:, 15:50].ravel())
    positive = np.bincount(land.frame["district"], (people * risks).sum(axis=1))
    np.testing.assert_allclose(land.truth["positive"].drop("all"), positive, rtol=1e-4)
    assert positive.sum() / people.sum() == pytest.approx(0.2, rel=1e-4)


def test_the_population_table_has_the_same_adults(land):
    table = land.population_table()
    adults = table[table["age"].isin([f"{age}-{age + 4}" for age in range(15, 50, 5)])]
    counts = adults.groupby("district")["population"].sum()
    # Each of 14 cells is rounded.
    np.testing.assert_allclose(counts, land.truth.loc[counts.index, "population"], atol=7)


def test_the_weights_undo_the_oversampling_of_towns(land):
    rng = np.random.default_rng(1)
    people = fieldwork.draw_people(fieldwork.draw_clusters(land.frame, 1000, rng), 50000, (49, 49), rng)
    urban = np.average(land.frame["urban"], weights=land.frame["residents"])
    assert people["urban"].mean() > urban + 0.05
    assert np.average(people["urban"], weights=people["weight"]) == pytest.approx(urban, abs=0.01)
    assert people["weight"].sum() == pytest.approx(land.truth.loc["all", "population"], rel=0.02)


def test_points_move_a_little_and_stay_in_their_region(land):
    clusters = fieldwork.draw_clusters(land.frame, 1000, np.random.default_rng(2)).dropna()
    assert len(clusters) == 985
    east = (clusters["gps_longitude"] - clusters["longitude"]) * np.cos(np.radians(clusters["latitude"]))
    km = 111.2 * np.hypot(east, clusters["gps_latitude"] - clusters["latitude"])
    assert 1.9 < km[clusters["urban"]].max() <= 2
    assert km.max() <= 10
    assert (country.region_at(clusters["gps_longitude"], clusters["gps_latitude"]) == clusters["region"]).all()


@pytest.mark.parametrize("layout", ["dhs", "phia"])
@pytest.mark.parametrize("tau", [0, -0.5])
@pytest.mark.slow
def test_the_official_figure_is_right_only_if_refusal_is_independent(tmp_path, layout, tau):
    truth = bs.simulate_survey_files(tmp_path, layout, people=20000, copula="N", tau=tau)
    areas = bs.read_areas(tmp_path / "districts.geojson", id="district")
    with pytest.warns(bs.BayesselWarning, match="12 clusters"):
        survey = {"dhs": bs.read_dhs, "phia": bs.read_phia}[layout](tmp_path, areas=areas)
    assert set(truth.index) == {*areas.ids, "all"}
    assert survey["interviewed"].mean() > 0.9
    if layout == "dhs":
        assert len(survey) == 20000
    assert survey.loc[survey["district"].isna(), "cluster"].nunique() == 12
    tested = survey[(survey["age"] < 50) & survey["hiv"].notna()]
    error = np.average(tested["hiv"], weights=tested["test_weight"]) - truth.loc["all", "prevalence"]
    # The standard error is about 0.004.
    assert error < -0.03 if tau else abs(error) < 0.012


def test_a_seed_gives_the_same_survey_again(tmp_path):
    first = bs.simulate_survey_files(tmp_path, people=500, seed=3)
    results = (tmp_path / "XXAR71DT" / "XXAR71FL.DTA").read_bytes()
    pd.testing.assert_frame_equal(first, bs.simulate_survey_files(tmp_path, people=500, seed=3))
    assert results == (tmp_path / "XXAR71DT" / "XXAR71FL.DTA").read_bytes()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "population.csv").write_text("mine")
    with pytest.raises(bs.InputError, match="already holds other files"):
        bs.simulate_survey_files(tmp_path)
    assert (tmp_path / "population.csv").read_text() == "mine"


@pytest.mark.parametrize("bad", [{"layout": "mics"}, {"people": 5}, {"clusters": 3}, {"prevalence": 15}, {"tau": 0.3}])
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, bad):
    with pytest.raises(bs.InputError, match=next(iter(bad))):
        bs.simulate_survey_files(tmp_path / "new", **bad)
    assert not (tmp_path / "new").exists()
