from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import bayessel as bs
from bayessel.selection.simulate import provinces, simulate_survey

SAVED = Path(__file__).parents[1] / "saved"
POPULATION = pd.Series(np.arange(1, 11) * 1e5, provinces().ids)


def test_predicting_one_row_equals_predicting_it_among_others(mode, survey):
    people = survey.head(5).assign(person=range(5))
    alone = mode.prevalence(data=people.iloc[[3]])
    assert_allclose(alone.iloc[0], mode.prevalence("person", people).loc[3], rtol=1e-10)
    assert_allclose(mode.prevalence(data=survey), mode.prevalence(), rtol=1e-10)


def test_weights(mode, survey):
    each = mode.prevalence("row", survey.assign(row=survey.index))["estimate"]
    assert_allclose(mode.prevalence(weights=False)["estimate"], each.mean())
    assert_allclose(mode.prevalence()["estimate"], np.average(each, weights=survey["weight"]))
    with pytest.raises(bs.InputError, match="no column 'weight', the model's weights"):
        mode.prevalence(data=survey.drop(columns="weight"))


def test_simulated_and_delta_intervals_agree(mode):
    delta, simulated = (mode.prevalence("province", interval=kind, prob=0.8) for kind in ("delta", "simulation"))
    assert_allclose(simulated["estimate"], delta["estimate"])
    assert_allclose(simulated["sd"], delta["sd"], rtol=0.06)
    assert_allclose(delta["upper"] - delta["estimate"], special.ndtri(0.9) * delta["sd"])
    assert_allclose(mode.idata["posterior"]["prevalence"].std(), mode.prevalence()["sd"], rtol=0.06)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_a_ridge_term_is_averaged_over_or_drawn_afresh(survey, link):
    fit = bs.ImputationModel("hiv ~ s(province, bs='re')", data=survey, link=link).fit_map(
        smoothing={"s(province)": 4.0}
    )
    inverse = special.ndtr if link == "probit" else lambda x: 1 - np.exp(-np.exp(x))
    level = fit.summary()["estimate"].iloc[0]
    brute = inverse(level + 0.5 * special.ndtri((np.arange(200_000) + 0.5) / 200_000))
    assert_allclose(fit.prevalence(data=pd.DataFrame({"x": [1]}))["estimate"], brute.mean(), rtol=1e-5)
    with pytest.warns(bs.BayesselWarning, match="'Atlantis', which the fit has not seen"):
        new = fit.prevalence(data=pd.DataFrame({"province": ["Atlantis"]}), interval="simulation").iloc[0]
    assert_allclose(new["estimate"], inverse(level))
    assert new["upper"] - new["lower"] > 0.95 * np.ptp(np.quantile(brute, [0.025, 0.975]))


def test_an_area_without_data_is_predicted_with_a_wider_interval(model, mode, survey):
    fit = model.replace(data=survey[survey["province"] != "Lusaka"]).fit_map()
    assert "Lusaka" not in fit.prevalence("province").index
    assert fit.prevalence("province", survey).loc["Lusaka", "sd"] > mode.prevalence("province").loc["Lusaka", "sd"]
    assert len(fit.plot_map(data=survey).legends) == 1


def test_burden_comes_from_joint_draws(mode, survey):
    areas, nation = mode.burden(POPULATION), mode.burden(POPULATION, "all").iloc[0]
    assert_allclose(areas["estimate"], mode.prevalence("province")["estimate"] * POPULATION)
    assert_allclose(nation["estimate"], areas["estimate"].sum())
    # The dependence moves every province together, though not perfectly.
    assert np.sqrt((areas["sd"] ** 2).sum()) * 1.5 < nation["sd"] < areas["sd"].sum()
    census = survey.assign(people=1000 * survey["weight"])
    assert_allclose(mode.burden("people", "rural", data=census)["prevalence"], mode.prevalence("rural")["estimate"])
    assert_allclose(mode.benchmark(0.3, POPULATION)["estimate"] @ POPULATION / POPULATION.sum(), 0.3)
    with pytest.raises(bs.InputError, match="survey weights"):
        mode.burden("weight")
    with pytest.raises(bs.InputError, match="splits"):
        mode.burden(POPULATION, "rural")


def test_exceedance_and_ranks(mode):
    table = mode.prevalence("province", interval="simulation")
    assert_allclose(mode.exceedance(table["upper"].iloc[2])["probability"].iloc[2], 0.025, atol=1e-3)
    assert mode.ranks()["estimate"].idxmin() == table["estimate"].idxmax()


def answers(fit):
    found = [fit.summary(), fit.summary(0.5, "simulation"), fit.prevalence(), fit.prevalence("province"), fit.terms()]
    return [
        *found,
        fit.diagnostics(),
        fit.burden(POPULATION, "all"),
        fit.exceedance(0.2),
        fit.ranks(),
        fit.rows.to_frame(),
    ]


@pytest.mark.parametrize("data", [True, False])
def test_saved_fit_gives_the_same_answers(mode, survey, tmp_path, data):
    mode.save(tmp_path / "fit.nc", data=data)
    loaded = bs.load(tmp_path / "fit.nc")
    for found, expected in zip(answers(loaded), answers(mode), strict=True):
        assert_frame_equal(found, expected)
    if data:
        assert_frame_equal(loaded.prevalence("rural", survey.head(50)), mode.prevalence("rural", survey.head(50)))
        return
    with pytest.raises(bs.InputError, match="data=False"):
        loaded.prevalence("age")
    import xarray as xr

    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert not {len(survey), int(survey["consent"].sum())} & {
            size for node in tree.subtree for size in node.sizes.values()
        }


@pytest.mark.parametrize("name", ["selection-1", "selection-posterior-1", "selection-digest-1"])
def test_format_1_still_opens(name):
    expected = pd.read_csv(SAVED / "selection-1.csv", index_col=[0, 1]).loc[name]
    fit = bs.load(SAVED / f"{name}.nc")
    assert_allclose(fit.prevalence("province"), expected, rtol=1e-6)
    assert "outcome:s(age).1" in fit.summary().index


def test_compare(model, mode):
    other, imputation = model.replace(copula="C270").fit_map(), model.imputation().fit_map()
    table = bs.compare(joe=mode, clayton=other, imputation=imputation)
    assert_allclose(
        table.loc["clayton", ["estimate", "aic"]].astype(float), [other.prevalence()["estimate"].iloc[0], other.aic]
    )
    assert np.isnan(table.loc["imputation", "aic"])
    assert len(bs.compare(joe=mode, clayton=other, by="province")) == 20
    with pytest.raises(bs.InputError, match="not a fit"):
        bs.compare(a=model)


def test_assumption_table(mode, survey):
    found = mode.assumptions(["C270", "F"], progress=False)
    table, weight, tested = found.table, survey["weight"], survey["consent"] == 1
    cases, refused = (weight * survey["hiv"]).sum() / weight.sum(), weight[~tested].sum() / weight.sum()
    assert_allclose(table["estimate"].iloc[[0, -2, -1]], [cases / (1 - refused), cases, cases + refused])
    assert_allclose(cases + refused * table["among_refusers"], table["estimate"])
    assert "weights only" in table["note"].iloc[0]
    copulas, average = table.dropna(subset="aic"), table.loc["Average over copulas"]
    assert_allclose(copulas["weight"], special.softmax(-copulas["aic"] / 2))
    spread = copulas["weight"] @ (copulas["sd"] ** 2 + (copulas["estimate"] - average["estimate"]) ** 2)
    assert_allclose(
        [average["estimate"], average["sd"] ** 2], [copulas["weight"] @ copulas["estimate"], spread], rtol=1e-3
    )
    assert len(found.plot().axes) == 1


def test_sensitivity_needs_no_instrument(model):
    blind = model.replace(selection="consent ~ s(age) + rural", tau=0.0)
    curve = blind.fit_map().sensitivity([-0.6, -0.4, -0.2, 0, 0.3], progress=False)
    nation = curve.table.loc["all", "estimate"]
    assert nation.is_monotonic_decreasing
    assert_allclose(nation[0.0], model.imputation().fit_map().prevalence()["estimate"], atol=1e-4)
    assert len(curve.table) == 11 * 5
    crossing = curve.crossing(0.18)["tau"]
    assert_allclose(blind.replace(tau=crossing["all"]).fit_map().prevalence()["estimate"], 0.18, atol=0.002)
    assert curve.crossing(0.9).isna().all(axis=None)


def test_instrument_check_tells_good_from_weak_and_invalid(model, mode, survey):
    good = mode.instrument_check()
    assert good.column == "interviewer"
    assert_allclose(good.consent["consent"], survey.groupby("interviewer")["consent"].mean())
    assert good.table.loc["strength: p-value", "value"] < 1e-6
    assert good.table.loc["means test: p-value", "value"] > 0.001

    weak = model.replace(data=simulate_survey(1, persuasion=0.0).data, tau=-0.3).fit_map().instrument_check()
    assert "weak" in weak.table.loc["strength: p-value", "reading"]

    # Some interviewers are sent to older neighbourhoods, where risk is higher at every age.
    rng = np.random.default_rng(0)
    place = pd.Series(rng.normal(size=60), sorted(set(survey["interviewer"])))[survey["interviewer"]].to_numpy()
    hiv = np.where(survey["consent"] == 1, rng.random(len(survey)) < special.ndtr(-1 + 0.4 * place), np.nan)
    invalid = model.replace(data=survey.assign(age=survey["age"] + np.round(4 * place), hiv=hiv), tau=-0.2)
    assert invalid.fit_map().instrument_check().table.loc["means test: p-value", "value"] < 0.001


def test_predictive_check_finds_a_missing_term(model, mode, survey):
    table = mode.predictive_check("interviewer")
    assert_allclose(table.loc["positivity", "observed"], survey.groupby("interviewer")["hiv"].mean())
    assert (table["p_value"] < 0.05).mean() < 0.12
    flat = model.replace(selection="consent ~ rural", tau=-0.5).fit_map().predictive_check("interviewer")
    assert (flat.loc["consent", "p_value"] < 0.05).mean() > 0.3


def test_every_kind_of_term_fits_and_plots(model, survey):
    data = survey.assign(wealth=np.random.default_rng(0).normal(size=len(survey)).round(1))
    fit = model.replace(
        data=data,
        selection="consent ~ s(age, wealth, k=12) + s(interviewer, bs='re')",
        outcome=(
            "hiv ~ factor(rural) + s(age, bs='ps', by=factor(rural)) + s(province, bs='mrf', k=5) + s(age, "
            "bs='cs', by=wealth)"
        ),
        dependence="~ s(age, bs='ts', k=4)",
        copula="F",
    ).fit_map()
    titles = [axis.get_title() for axis in fit.plot_smooths().axes if axis.get_title()]
    assert titles == [f"{name}, edf {edf:.1f}" for name, edf in fit.terms().dropna()["edf"].items()]
    assert "Frank" in fit.plot_copula().axes[0].get_title()
