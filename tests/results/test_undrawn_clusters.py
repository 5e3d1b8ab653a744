"""A posterior answers for the population, against design-based errors and closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayessel as bs
from bayessel.analysis.census import census_for
from bayessel.data.population.sample import Sample
from bayessel.engines.base import UNDRAWN
from bayessel.results import resampling
from bayessel.selection.simulate import responses

DESIGN = {"weights": "weight", "cluster": "cluster", "strata": "region"}


@pytest.fixture(scope="module")
def people():
    """Clusters differ by chance and by being urban, which the strata do not control."""
    rng, cluster = np.random.default_rng(0), np.repeat(range(240), 30)
    urban, interviewer = (rng.random(240) < 0.4)[cluster] * 1, rng.integers(30, size=len(cluster))
    risk = -1.3 + 0.8 * urban + rng.normal(0, 0.3, 240)[cluster]
    answers = responses(1.3 + rng.normal(0, 0.5, 30)[interviewer], risk, "N", 0.0, rng)
    columns = {"cluster": cluster, "region": cluster % 4, "urban": urban, "interviewer": interviewer}
    return pd.DataFrame(columns | answers | {"age": rng.integers(15, 25, len(cluster)), "weight": 1.0 + cluster % 2})


@pytest.fixture(scope="module")
def fit(people):
    return bs.ImputationModel("hiv ~ urban + factor(region) + s(cluster, bs='re')", data=people, **DESIGN).fit_laplace()


def test_the_sd_is_the_designs_and_not_the_sampled_clusters(people, fit):
    for by, tolerance in ((None, 0.1), ("region", 0.2)):
        assert_allclose(
            fit.prevalence(by)["sd"], bs.direct_estimates(people, "hiv", by, **DESIGN)["sd"], rtol=tolerance
        )
    sampled = fit.model.replace(cluster=None, strata=None).fit_laplace(draws=500)
    assert sampled.prevalence()["sd"].iloc[0] < 0.6 * fit.prevalence()["sd"].iloc[0]


@pytest.mark.slow
def test_every_way_of_asking_gives_one_answer(people, fit, monkeypatch, tmp_path):
    nation = fit.draws()[:, 0].to_numpy()
    assert_allclose(fit.idata["posterior"]["prevalence"][0], nation)
    assert_allclose(fit.draws(data=people.sample(frac=1, random_state=0))[:, 0], nation)
    assert_allclose(fit.draws(data=people[people["region"] == 2])[:, 0], fit.draws("region")[:, 2])
    assert_allclose(fit.exceedance(0.2, "all")["probability"], np.mean(nation > 0.2))
    for records in (True, False):
        fit.save(tmp_path / "fit.nc", data=records)
        loaded = bs.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.prevalence("region"), fit.prevalence("region"))
        assert_frame_equal(loaded.exceedance(0.2, "all"), fit.exceedance(0.2, "all"))
    whole = fit.draws("age")
    monkeypatch.setattr(resampling, "_CELLS", 700)
    xr.testing.assert_allclose(fit.draws("age"), whole)


def test_a_question_about_the_clusters_themselves_keeps_their_effects(people, fit):
    posterior, first = fit.idata["posterior"].isel(chain=0), people.iloc[0]
    eta = (
        posterior["outcome:(Intercept)"]
        + first["urban"] * posterior["outcome:urban"]
        + posterior["outcome:s(cluster)"][:, 0]
    )
    assert_allclose(fit.draws("cluster")[:, 0], special.ndtr(eta))
    assert_allclose(
        fit.draws(data=people[["cluster", "urban", "region"]].head(1), weights=False)[:, 0], special.ndtr(eta)
    )


def test_groups_that_only_their_clusters_tell_apart_keep_those_effects(people):
    fit = bs.ImputationModel("hiv ~ s(cluster, bs='re')", data=people, **DESIGN).fit_laplace(draws=1000)
    found, direct = fit.prevalence("urban"), bs.direct_estimates(people, "hiv", "urban", **DESIGN)
    # Clusters are shrunk by about a quarter. Averaged over, they would leave no difference at all.
    assert np.diff(found["estimate"]) > 0.7 * np.diff(direct["estimate"])
    assert_allclose(found["sd"], direct["sd"], rtol=0.25)
    assert_allclose(fit.prevalence(data=people[people["urban"] == 1]), found[1:])


def test_a_selection_fits_other_answers_allow_for_them_too(people):
    formulas = {
        "selection": "consent ~ urban + s(interviewer, bs='re')",
        "outcome": "hiv ~ urban + s(cluster, bs='re')",
    }
    fit = bs.SelectionModel(**formulas, data=people, **DESIGN).fit_laplace(draws=1000)
    direct = bs.direct_estimates(people, "hiv", **DESIGN).iloc[0]
    assert_allclose(fit.prevalence(among="tested")["sd"], direct["sd"], rtol=0.1)
    imputed = fit.sensitivity(risk_ratios=[1], by="region").table.loc["all"].iloc[0]
    assert_allclose(imputed["sd"], direct["sd"], rtol=0.1)


def test_a_fit_from_before_keeps_its_answers_and_says_what_they_describe(fit, tmp_path):
    older = fit.model.fit_laplace(draws=300)
    del older.idata["posterior"].attrs[UNDRAWN]
    older.save(tmp_path / "fit.nc")
    with pytest.warns(bs.BayesselWarning, match="only the clusters that were sampled"):
        regions = bs.load(tmp_path / "fit.nc").prevalence("region")
    assert (regions["sd"] < 0.7 * fit.prevalence("region")["sd"]).all()


def test_an_estimated_urban_share_has_its_beta_distribution(people):
    """With the coefficients fixed, prevalence is a straight line in the urban share."""
    data = people.assign(district=people["cluster"] // 6).drop(columns="region")
    known = {"dist": "Normal", "sigma": 1e-6}
    priors = {"outcome:(Intercept)": known | {"mu": -1}, "outcome:urban": known | {"mu": 0.8}}
    fit = bs.ImputationModel("hiv ~ urban", data=data, area="district", priors=priors).fit_laplace()
    table = pd.DataFrame({"District": range(40), "15-19": 5000, "20-24": 4000})
    census, _ = census_for(table, Sample(data, ["urban", "age"], "district", None, None, "cluster"), None, None)
    rural, urban = (fit.prevalence("urban")["estimate"]).to_numpy()
    shares = (fit.draws("district", census, "population").to_numpy() - rural) / (urban - rural)
    towns = data.groupby("district")["urban"].mean().to_numpy() * 6 + 2 * data["urban"].mean()
    assert_allclose(shares.mean(axis=0), towns / 8, atol=0.01)
    assert_allclose(shares.std(axis=0), stats.beta.std(towns, 8 - towns), rtol=0.06)
    nation = fit.draws(None, census[census["age"] < 20], "population")[:, 0]
    assert_allclose(nation, rural + (urban - rural) * shares.mean(axis=1), rtol=1e-4)
