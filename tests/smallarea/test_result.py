import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bayessel as bs

ROOT = Path(__file__).parents[2]


@pytest.fixture
def fit(example):
    return bs.FayHerriot(**example, effects="bym2").fit_map()


def test_totals_come_from_joint_draws(fit, example):
    sizes = example["data"].set_index("district")["population"]
    each, nation = fit.burden("population"), fit.burden(sizes[::-1], "all").loc["all"]
    draws = fit.idata["posterior"]["prevalence"].to_numpy()[0] @ sizes.to_numpy()
    assert_allclose(each["lower"], fit.estimates()["lower"] * sizes)
    assert_allclose(nation["estimate"], each["estimate"].sum())
    assert_allclose(nation[["lower", "upper"]], np.quantile(draws, [0.025, 0.975]))
    assert nation["upper"] - nation["lower"] < (each["upper"] - each["lower"]).sum() / 2


def test_sizes_and_groups_may_come_from_another_table(fit, example):
    census = example["data"].rename(columns={"population": "adults", "region": "zone"})[::-1]
    assert_allclose(fit.burden("adults", "zone", data=census), fit.burden("population", "region"))
    with pytest.raises(bs.InputError, match="no row for 'Zomba'"):
        fit.burden("adults", data=census[1:])


@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_loo_integrates_spatial_effects_out(kind, toy):
    data = toy.data(0)
    fit, seen = toy.model(kind, data).fit_map(), data.dropna()
    fit.idata = fit.idata.isel(draw=slice(3))
    draw = fit.idata["posterior"].isel(chain=0, draw=2)
    v = (toy.covariance(kind, float(draw["sigma2"]), float(draw["rho"])) + np.diag(data["v"]))[np.ix_(seen.id, seen.id)]
    residual = (seen["y"] - np.polyval(draw["beta"].to_numpy()[::-1], seen["x"])).to_numpy()
    others = multivariate_normal(cov=v[1:, 1:]).logpdf(residual[1:])
    assert_allclose(fit._log_likelihood()["direct"][0, 2, 0], multivariate_normal(cov=v).logpdf(residual) - others)


def test_moran_finds_the_pattern_that_a_spatial_model_absorbs():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(60), "y": np.cumsum(rng.normal(size=60)), "se": 0.3})
    model = bs.FayHerriot("y ~ 1", data=data, area="id", se="se", areas=bs.Areas.from_edges(enumerate(range(1, 60))))
    test, z = model.fit_map().moran(), (data["y"] - data["y"].mean()).to_numpy()
    assert_allclose(test["I"], z @ np.r_[z[1], (z[:-2] + z[2:]) / 2, z[-2]] / (z @ z))
    assert test["p_value"] < 0.01 < model.replace(effects="icar").fit_map().moran()["p_value"]


@pytest.mark.parametrize(("plot", "panels"), [("map", 4), ("estimates", 1), ("shrinkage", 2), ("residuals", 3)])
def test_plots_render(plot, panels, fit):
    figure = getattr(fit, f"plot_{plot}")()
    figure.savefig(io.BytesIO(), dpi=30)
    assert len(figure.axes) == panels


def test_a_loaded_fit_answers_as_the_original_did(example, tmp_path):
    formula = "prevalence ~ s(clinic_prevalence, k=5) + region"
    fit = bs.FayHerriot(**example | {"formula": formula}, effects="sar").fit_map(method="ML")
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    for ask in ("estimates", "summary", "terms", "ranks", "diagnostics", "residuals"):
        pd.testing.assert_frame_equal(getattr(loaded, ask)(), getattr(fit, ask)())
    pd.testing.assert_frame_equal(loaded.burden("population", "region"), fit.burden("population", "region"))


def test_a_fit_saved_in_format_1_still_opens(fit):
    saved = bs.load(ROOT / "tests" / "saved" / "smallarea-1.nc")
    pd.testing.assert_frame_equal(saved.estimates(), fit.estimates(), rtol=1e-5)
    pd.testing.assert_frame_equal(saved.burden("population", "all"), fit.burden("population", "all"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smallarea_districts", "smallarea_records"])
def test_the_bundled_analyses_run(name, tmp_path):
    from bayessel.analysis.file import read_analysis
    from bayessel.analysis.run import run_analysis
    from bayessel.analysis.terminal import Terminal

    run_analysis(read_analysis(ROOT / "models" / f"{name}.toml"), ["map"], tmp_path, Terminal())
    table, total = pd.read_csv(tmp_path / "estimates.csv"), pd.read_csv(tmp_path / "total.csv")
    assert len(table) == 28 and (tmp_path / "map.png").exists()
    assert_allclose(total["burden"], table["burden"].sum())


def test_area_and_all_are_understood_by_every_question(fit):
    assert fit.model.area == "district" and len(fit.model.areas) == 28
    questions = [
        lambda by: fit.prevalence(by, "population"),
        lambda by: fit.burden("population", by),
        lambda by: fit.benchmark(0.1, "population", by),
        lambda by: fit.exceedance(0.1, by, population="population"),
        lambda by: fit.ranks(by, population="population"),
    ]
    for ask in questions:
        pd.testing.assert_frame_equal(ask("area"), ask("district"))
        pd.testing.assert_frame_equal(ask(["region", "area"]), ask(["region", "district"]))
        assert list(ask("all").index) == ["all"]


def test_a_column_called_area_is_still_that_column(example):
    fit = bs.FayHerriot(**example | {"data": example["data"].rename(columns={"region": "area"})}).fit_map()
    assert set(fit.prevalence("area", "population").index) == set(example["data"]["region"])


def test_smooths_are_spelt_as_in_the_other_families(toy):
    data = toy.data(0)
    model = toy.model("iid", data.assign(y=data["y"] + data["x"] ** 2), "y ~ s(x, k=6)")
    fit = model.fit_map()
    for summary in (fit.summary(), fit.summary(interval="simulation")):
        assert summary.loc["sd(s(x))", "estimate"] == summary.loc["sd of s(x)", "estimate"] > 0
    assert list(fit.terms()) == ["edf", "smoothing", "statistic", "df", "p_value"]
    assert_allclose(model.fit_map(smoothing={"s(x)": 3.0}).terms()["smoothing"], [np.nan, 3.0])
    again = model.fit_map(smoothing=fit.terms()["smoothing"].dropna().to_dict())
    assert_allclose(again.estimates()["estimate"], fit.estimates()["estimate"], atol=1e-5)


def test_idata_has_each_terms_effect_by_level(example):
    posterior = bs.FayHerriot(**example | {"formula": "prevalence ~ region"}).fit_map().idata["posterior"]
    first, *_, last = sorted(set(example["data"]["region"]))
    assert not posterior["region"].sel({"region level": first}).any()
    assert_allclose(posterior["region"].sel({"region level": last}), posterior["beta"][..., -1])


def test_a_file_can_hold_only_the_columns_that_are_used(fit, tmp_path):
    fit.save(tmp_path / "used.nc", data="used")
    fit.save(tmp_path / "more.nc", data=["population"])
    used, more = bs.load(tmp_path / "used.nc"), bs.load(tmp_path / "more.nc")
    assert set(used.model.arguments["data"]) == {"district", "prevalence", "clinic_prevalence", "se", "n_eff"}
    pd.testing.assert_frame_equal(used.estimates(), fit.estimates())
    pd.testing.assert_frame_equal(more.burden("population"), fit.burden("population"))
