import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import bayessel as bs
from bayessel.selection.refits import with_copula
from bayessel.selection.report.combined import combined_narrative
from bayessel.selection.report.narrative import narrative
from bayessel.selection.simulate import responses, simulate_survey

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")
INTERVIEWER = "consent ~ rural + s(interviewer, bs='re')"
QUICK = {"copulas": ["F"], "taus": [-0.3, 0.0], "threshold": 0.2}


def small_model(data, selection=INTERVIEWER, outcome="hiv ~ rural", **more):
    return bs.SelectionModel(selection=selection, outcome=outcome, data=data, weights="weight", **more)


@pytest.fixture(scope="module")
def people():
    return simulate_survey(1, copula="N", tau=-0.4, persuasion=0.5).data


@pytest.fixture(scope="module")
def good(people):
    return small_model(people).fit_laplace(draws=1000)


@pytest.fixture(scope="module")
def blind(people):
    return small_model(people, "consent ~ rural").fit_laplace(draws=1000)


@pytest.fixture(scope="module")
def absent(people):
    """A tenth were away, so they have no interviewer."""
    away = np.random.default_rng(0).random(len(people)) < 0.1
    changed = {name: people[name].mask(away) for name in ("interviewer", "hiv")}
    return people.assign(away=1 * away, consent=people["consent"].mask(away, 0), **changed)


def test_a_good_instrument_lets_the_data_decide(good):
    found = good.correction()
    assert (found.source, found.instruments) == ("data", ["interviewer"])
    prior = good.model.priors["tau"]
    uniform_variance = (prior["upper"] - prior["lower"]) ** 2 / 12
    assert_allclose(found.data_share, 1 - good.dependence()["sd"].iloc[0] ** 2 / uniform_variance, atol=0.01)
    assert "from the data" in repr(good)
    assert good.diagnostics()["ok"].all()


def test_a_narrow_prior_decides(good):
    # It sits where the likelihood is flat. Elsewhere the data would push the posterior to one end, and narrow it.
    tau = good.dependence()["estimate"].iloc[0]
    prior = {"dist": "Uniform", "lower": tau - 0.02, "upper": tau + 0.02}
    fit = good.model.replace(priors={"tau": prior}).fit_laplace(draws=1000)
    assert fit.correction().source == "prior"
    assert fit.correction().data_share < 0.2


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
def test_an_instrument_that_moves_nothing_decides_nothing(people, engine):
    shuffled = people.assign(interviewer=np.random.default_rng(0).permutation(people["interviewer"]))
    found = getattr(small_model(shuffled), engine)().correction()
    assert found.source == "shape"
    assert "interviewer, does not clearly move consent" in found.text


def test_the_mode_and_a_fixed_tau_say_what_they_rest_on(good):
    assert "rests on the instrument (interviewer)" in good.model.fit_map().correction().text
    assert good.model.replace(tau=-0.2).fit_map().correction().source == "assumed"


@pytest.mark.parametrize("selection", ["consent ~ rural", INTERVIEWER])
def test_a_covariate_left_out_of_the_outcome_is_named_even_without_records(people, selection, tmp_path):
    rng, rural = np.random.default_rng(2), people["rural"].to_numpy()
    skill = 0.3 * rng.standard_normal(60)[people["interviewer"].factorize()[0]]
    data = people.assign(**responses(0.6 + 0.4 * rural + skill, -0.9 - 0.4 * rural, "N", 0.0, rng))
    with pytest.warns(bs.BayesselWarning, match="correction rests (partly )?on 'rural'"):
        fit = small_model(data, selection, "hiv ~ 1").fit_laplace(draws=500)
    fit.save(tmp_path / "fit.nc", data=False)
    loaded = bs.load(tmp_path / "fit.nc")
    assert loaded.correction() == fit.correction()
    assert_frame_equal(loaded.diagnostics(), fit.diagnostics())


def test_a_posterior_against_its_bound_is_flagged():
    data = simulate_survey(3, copula="N", tau=0.4, persuasion=0.6).data
    with pytest.warns(bs.BayesselWarning, match="where its prior ends"):
        small_model(data, copula="C90").fit_laplace(draws=500)


@pytest.mark.parametrize("ignorable", [None, "away"])
def test_risk_ratios_equal_the_arithmetic_of_each_stratum(absent, people, ignorable):
    data = absent if ignorable else people
    fit = small_model(data, ignorable=ignorable, tau=0.0).fit_map()
    curve = fit.sensitivity(risk_ratios=[2, 1, 0, 50], by="province")
    # The outcome equation is saturated, so each person's risk is the rate among those tested in their stratum.
    risk, refused = data.groupby("rural")["hiv"].transform("mean"), (data["consent"] == 0) & (data.get("away", 0) == 0)
    for ratio in (0, 1, 2, 50):
        cases = data["weight"] * np.where(refused, np.minimum(ratio * risk, 1), risk)
        found = curve.table.xs(ratio, level="risk_ratio")["estimate"]
        assert_allclose(found["all"], cases.sum() / data["weight"].sum(), rtol=1e-4)
        by_province = cases.groupby(data["province"]).sum() / data.groupby("province")["weight"].sum()
        assert_allclose(found[by_province.index], by_province, rtol=1e-4)
    halfway = curve.table.loc["all", "estimate"].loc[[1.0, 2.0]].mean()
    assert_allclose(curve.crossing(halfway).loc["all", "risk_ratio"], 1.5)
    assert "ratio of 1.50" in curve.plot(halfway).axes[0].texts[0].get_text()


@pytest.mark.parametrize("ratios", [[], [-1], 2, "2", [np.nan], [True]])
def test_bad_risk_ratios_are_refused(good, ratios):
    with pytest.raises(bs.InputError, match="risk_ratios must be"):
        good.sensitivity(risk_ratios=ratios)


def test_taus_and_risk_ratios_do_not_mix(good):
    with pytest.raises(bs.InputError, match="one at a time"):
        good.sensitivity([0.0], risk_ratios=[1])


def test_laplace_refits_are_weighted_by_evidence(good):
    copulas = good.assumptions(["F"], progress=False).table.dropna(subset="log_evidence")
    evidence = [good.log_evidence, good.model.replace(copula="F").fit_laplace(draws=1000).log_evidence]
    assert_allclose(copulas["weight"], special.softmax(evidence), atol=1e-6)


def test_a_prior_on_tau_follows_the_copulas_that_can_take_it(good):
    prior = {"tau": {"dist": "Uniform", "lower": -0.6, "upper": -0.1}}
    model = good.model.replace(priors=prior)
    assert with_copula(model, "J90").arguments["priors"] == prior
    assert not with_copula(model, "J0").arguments["priors"]
    assert not with_copula(model, "N", 0.3).arguments["priors"]


def test_the_report_leads_with_the_range_when_there_is_no_instrument(blind):
    found = narrative({"laplace": blind}, QUICK, False)
    assert "range of answers" in found.sentences[0].text
    assert found.headline.frame.index[0] == "Refusers like the tested"
    assert not any("Corrected for refusal" in sentence.text for sentence in found.sentences)


@pytest.mark.slow
def test_one_undecided_group_makes_the_combined_report_lead_with_the_range(good, blind):
    found = combined_narrative("sex", {"f": {"laplace": good}, "m": {"laplace": blind}}, QUICK, False)
    assert "range of answers" in found.sentences[0].text


@pytest.mark.slow
def test_the_report_of_an_average_with_absent_people(absent):
    fit = small_model(absent, ignorable="away", copula="average").fit_laplace(draws=1000)
    found = narrative({"laplace": fit}, {"taus": [-0.3, 0.0]}, False)
    assert found.sentences[0].text.startswith("Corrected for refusal")
    assert "(interviewer)" in found.sentences[1].text
    table, asked = found.tables["assumptions"], absent[absent["away"] == 0]
    assert_allclose(table["weight"].sum(), 1)
    assert_allclose(table.loc["Average over copulas, Laplace", "estimate"], fit.prevalence()["estimate"].iloc[0])
    assert_allclose(table["estimate"].iloc[-1], np.average(asked["hiv"].fillna(1), weights=asked["weight"]))
    assert_allclose(fit.instrument_check().consent["consent"], asked.groupby("interviewer")["consent"].mean())
    assert "This fit's average over copulas" in fit.assumptions(["N", "F"], method="map", progress=False).table.index
