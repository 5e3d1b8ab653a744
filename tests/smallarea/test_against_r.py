import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import bayessel as bs

HERE = Path(__file__).parent
#: Made by r_results.R with sae 1.3, survey and mgcv.
R = pd.read_csv(HERE / "r_results.csv", index_col=["fit", "district"])


def model_for(record, read):
    data = read(record["data"])
    given = {"se": "SD"} if record["sampling_variance"] == "SD^2" else {"variance": record["sampling_variance"]}
    if "edges" in record:
        given |= {"effects": "sar", "areas": bs.Areas.from_edges(read(record["edges"]), ids=data[record["id"]])}
    return bs.FayHerriot(record["formula"], data=data, area=record["id"], **given)


def records(reference, name):
    return json.loads((reference / "smallarea" / f"{name}_fits.json").read_text())


@pytest.mark.parametrize("name", ["milk", "grapes", "malawi", "za"])
def test_every_fit_matches_sae(name, reference, read):
    areas = read(f"{name}_fits_areas.csv").set_index(["fit", "id"])
    for key, record in records(reference, name).items():
        fit = model_for(record, read).fit_map(method=record["method"])
        summary, table = fit.summary(), fit.estimates()
        # That one fit stopped at a relative change of 1e-4.
        close = {"rtol": 1e-4 if "default_precision" in key else 1e-5, "err_msg": key}
        parameters = [*np.ravel(record["beta"]), record["sigma2"], *([record["rho"]] if "rho" in record else [])]
        assert fit.converged
        assert_allclose(summary["estimate"], parameters, **close)
        assert_allclose(summary["sd"][: len(record["terms"])], record["beta_se"], **close)
        assert_allclose([fit.loglik, fit.aic, fit.bic], [record[k] for k in ("loglik", "aic", "bic")], **close)
        assert_allclose(table["estimate"], areas.loc[key].loc[table.index, "eblup"], **close)
        assert_allclose(table["mse"], areas.loc[key].loc[table.index, "mse"], rtol=1e-4, err_msg=key)


def test_table_1_of_the_paper(reference, read):
    for row in read("za_published_models.csv").itertuples():
        fit = model_for(records(reference, "za")[row.fit], read).fit_map(method="ML")
        # The table has two decimals, and cuts model 9's -37.815 to -37.81.
        assert_allclose([fit.loglik, fit.aic], [row.published_loglik, row.published_aic], atol=0.0053)


def test_the_papers_district_estimates_and_counts(read):
    data = read("za_districts.csv").eval("paper = var_logit_paper * (prev * (1 - prev)) ** 2")
    model = bs.FayHerriot("prev ~ logit_anc + dep_ratio", data=data, area="code", variance="paper", transform="logit")
    fit = model.fit_map(method="ML")
    published = (
        read("za_published_estimates.csv").query("estimate == 'fay_herriot'").set_index("code").loc[data["code"]]
    )
    interval = ["estimate", "lower", "upper"]
    # The paper's fit stopped at a relative change of 1e-4.
    assert_allclose(100 * fit.estimates()[interval], published[["prev_pct", "prev_lcl_pct", "prev_ucl_pct"]], 1e-4)
    assert_allclose(fit.burden("pop2014")[interval], published[["plhiv", "plhiv_lcl", "plhiv_ucl"]], 1e-4, 0.5)
    assert abs(fit.burden("pop2014", "all").loc["all", "estimate"] - 6_477_177) < 52 / 2


def test_the_logit_transform_uses_the_correct_variance(read):
    data = read("za_districts.csv")
    fit = bs.FayHerriot("prev ~ logit(anc_prev)", data=data, area="code", se="se", transform="logit").fit_map()
    expected = read("za_fits_areas.csv").query("fit == 'za_m01_delta_REML'")
    assert_allclose(fit.estimates()["estimate"], expit(expected["eblup"]), rtol=1e-5)


def test_bootstrap_matches_sae(reference, read):
    fit = model_for(records(reference, "grapes")["grapes_sar_REML"], read).fit_map()
    mse = fit.estimates(interval="bootstrap", replicates=60, workers=1, progress=False)["mse"]
    # Both are Monte Carlo estimates. sae's own strays from its analytic MSE by up to 2%.
    assert_allclose(mse, read("grapes_sar_bootstrap_mse.csv")["mse_bias_corrected"], rtol=0.05)


@pytest.mark.parametrize("key", ["iid REML", "iid ML", "iid FH", "sar REML", "sar ML"])
def test_the_simulated_example_matches_sae(key, example):
    data, (kind, method) = example["data"].query("se > 1e-9"), key.split()
    chain = bs.Areas.from_edges(pairwise(data["district"]))
    table = bs.FayHerriot(**example | {"data": data, "areas": chain}, effects=kind).fit_map(method=method).estimates()
    assert_allclose(table[["eblup", "mse"]], R.loc[key], rtol=1e-5)


def test_a_smooth_matches_mgcv(example):
    data = example["data"].query("se > 1e-9").eval("v = (se / (prevalence * (1 - prevalence))) ** 2")
    data["y"] = logit(data["prevalence"]) + np.sin(40 * data["truth"]) / 2 + 0.4 * np.cos(7 * np.arange(1, 27))
    fit = bs.FayHerriot("y ~ s(truth, k=6, bs='cr')", data=data, area="district", variance="v").fit_map()
    assert fit.terms().loc["s(truth)", "edf"] > 1.5
    assert_allclose(fit.estimates()["estimate"], R.loc["mgcv", "estimate"], rtol=1e-5)
    assert_allclose(fit.result.known, R.loc["mgcv", "variance"], rtol=1e-4)


def test_direct_estimates_match_survey_and_feed_the_model(example):
    people = pd.read_csv(HERE.parents[1] / "models" / "data" / "smallarea_records.csv")
    direct = bs.direct_estimates(people, "hiv", "district", "weight", "cluster", "region")
    assert_allclose(np.c_[direct["estimate"], direct["sd"] ** 2], R.loc["survey"], rtol=1e-8, atol=1e-20)
    with pytest.warns(bs.BayesselWarning) as caught:
        model = bs.FayHerriot(
            "estimate ~ 1", data=direct, area="district", se="sd", n="n_eff", transform="logit", areas=example["areas"]
        )
    assert ["'Ntchisi'" in str(caught[0].message), "'Likoma'" in str(caught[1].message)] == [True, True]
    flags = model.fit_map().estimates()["flag"]
    assert flags[flags != ""].to_dict() == {"Likoma": "zero standard error", "Ntchisi": "no sample"}
