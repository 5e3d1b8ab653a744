"""The effect of a chosen treatment, against the bivariate normal worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayessel as bs

pytestmark = pytest.mark.filterwarnings("error::bayessel.BayesselWarning")
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def mode(treatment):
    return treatment.fit_map()


def predictors(b, people):
    """Of the treatment, and of the outcome without it and with it."""
    male = 1.0 * (people["sex"] == "male")
    shared = {"(Intercept)": 1, "age": people["age"], "sexmale": male, "chronic": people["chronic"]}
    first, untreated = (
        sum(b.get(f"{role}:{k}", 0) * x for k, x in shared.items()) for role in ("treatment", "outcome")
    )
    first = first + b.get("treatment:offered", 0) * people["offered"]
    return first, untreated, untreated + b["outcome:insured"] + b["outcome:insured:sexmale"] * male


def test_effects_overall_by_group_and_among_the_treated(mode):
    people, rho = mode.model.arguments["data"], mode.dependence(measure="theta")["estimate"].item()
    first, untreated, treated = predictors(mode.coefficients()["estimate"], people)
    effects = special.ndtr(treated) - special.ndtr(untreated)
    assert mode.effect()["estimate"].item() == pytest.approx(effects.mean())
    assert_allclose(mode.effect("sex")["estimate"], effects.groupby(people["sex"]).mean())
    assert_allclose(mode.contrast("sex")["estimate"], effects.groupby(people["sex"]).mean().diff().dropna())
    assert_allclose(
        mode.prevalence("insured", adjusted=True)["estimate"], special.ndtr([untreated, treated]).mean(axis=1)
    )
    risks = special.ndtr([untreated, treated]).mean(axis=1)
    for measure, scale in ("ratio", np.log), ("odds_ratio", special.logit):
        found = mode.contrast("insured", adjusted=True, measure=measure)
        assert_allclose(found["estimate"], np.exp(np.diff(scale(risks))))
    assert mode.slopes("insured")["estimate"].item() == pytest.approx(effects.mean())
    assert_allclose(mode.predict()["estimate"], special.ndtr(np.where(people["insured"], treated, untreated)))
    census = people.drop(columns=["insured", "admitted", "offered"]).head(50)
    assert mode.effect(data=census, weights=False)["estimate"].item() == pytest.approx(effects.head(50).mean())

    for among, sign in (("treated", 1), ("untreated", -1)):
        both, own = (
            stats.multivariate_normal(cov=[[1, sign * rho], [sign * rho, 1]]).cdf,
            people["insured"] == (sign > 0),
        )
        gains = both(np.c_[sign * first, treated][own]) - both(np.c_[sign * first, untreated][own])
        expected = np.mean(gains / special.ndtr(sign * first[own]))
        assert mode.effect(among=among)["estimate"].item() == pytest.approx(expected, abs=1e-5)
        assert mode.effect("insured").loc[int(sign > 0), "estimate"] == pytest.approx(expected, abs=1e-5)


def test_the_naive_estimate_is_a_probits(mode):
    people = mode.model.arguments["data"]
    probit = bs.ImputationModel(mode.model.arguments["outcome"], data=people).fit_map()
    _, untreated, treated = predictors(probit.coefficients()["estimate"], people)
    effects = special.ndtr(treated) - special.ndtr(untreated)
    assert mode.effect()["naive"].item() == pytest.approx(effects.mean())
    assert mode.effect(among="treated")["naive"].item() == pytest.approx(effects[people["insured"] == 1].mean())
    curve = mode.sensitivity([0, 0.3], "all", progress=False)
    assert_allclose(curve.table.loc[("all", 0), ENDS].astype(float), mode.effect().iloc[0, -3:], atol=1e-6)
    assert curve.plot(0.0).axes[0].get_ylabel() == "Effect, in percentage points"


def test_the_posterior_finds_the_benefit_that_confounding_hides(treatment):
    fit = treatment.fit_laplace(draws=1000)
    row, people = fit.effect().iloc[0], treatment.arguments["data"]
    # As the example was simulated, leaving aside its provinces.
    level = -0.7 + ((people["age"] - 35) / 40) ** 2 + 0.5 * people["chronic"]
    truth = np.mean(special.ndtr(level - 0.4 - 0.3 * (people["sex"] == "female")) - special.ndtr(level))
    assert row["lower"] < truth < row["upper"] < row["naive_lower"]
    assert "Ignoring confounding" in repr(fit) and "refus" not in repr(fit) + repr(treatment)
    check = fit.instrument_check()
    assert_allclose(
        check.consent[["treatment", "positivity"]], people.groupby("offered")[["insured", "admitted"]].mean()
    )
    assert check.table.loc["strength: p-value", "reading"] == "The instrument moves treatment."
    checks = fit.predictive_check("sex")
    assert_allclose(checks["observed"], people.groupby(["insured", "sex"])["admitted"].mean())
    assert checks["p_value"].min() > 0.2


@pytest.mark.parametrize("words", [["no", "yes"], [False, True]])
def test_a_treatment_in_words(mode, words):
    people = mode.model.arguments["data"]
    other = mode.model.replace(data=people.assign(insured=np.array(words)[people["insured"]])).fit_map()
    assert_frame_equal(other.effect("sex"), mode.effect("sex"), atol=1e-6)


def test_errors_of_the_design_are_those_of_the_model_in_a_simple_sample(mode):
    people = mode.model.arguments["data"]
    fit = mode.model.replace(data=people.assign(person=people.index), cluster="person").fit_map()
    assert fit.effect(interval="design")["sd"].item() == pytest.approx(mode.effect()["sd"].item(), rel=0.05)


def test_the_treatment_keeps_its_own_prior_among_dozens(treatment):
    people = treatment.arguments["data"]
    noise = pd.DataFrame(np.random.default_rng(0).integers(2, size=(len(people), 20))).add_prefix("x")
    priors = treatment.replace(data=people.join(noise), outcome="admitted ~ insured + " + " + ".join(noise)).priors
    assert priors["outcome:x0"]["dist"] == "StudentT" and priors["outcome:insured"]["dist"] == "Normal"


@pytest.mark.parametrize("records", [True, False])
def test_saving(mode, tmp_path, records):
    mode.save(tmp_path / "fit.nc", data=records)
    again = bs.load(tmp_path / "fit.nc")
    assert isinstance(again, bs.TreatmentFit)
    assert_frame_equal(again.effect("sex"), mode.effect("sex"))
    assert_frame_equal(again.summary(), mode.summary())
    assert repr(again) == repr(mode)


def test_what_cannot_be_fitted_or_asked(mode):
    model, people = mode.model, mode.model.arguments["data"]
    for ask, message in {
        lambda: model.replace(outcome="admitted ~ age"): "lacks the treatment, 'insured'",
        lambda: model.replace(treatment="insured ~ admitted"): "'admitted' is a response",
        lambda: model.replace(data=people.assign(insured=people["age"])): "'insured' must be 0/1",
        lambda: model.replace(data=people.assign(admitted=people["admitted"].mask(people.index == 3))): "index 3",
        lambda: model.replace(
            data=people.assign(admitted=people["admitted"] * people["insured"])
        ): "0 for all .* untreated",
        mode.prevalence: r"prevalence\('insured', adjusted=True\)",
        lambda: mode.effect(among="tested"): "Unknown among 'tested'",
        lambda: mode.draws(below=1): "continuous outcome",
        mode.impute: "Nobody in a TreatmentModel",
    }.items():
        with pytest.raises(bs.InputError, match=message):
            ask()
    with pytest.warns(bs.BayesselWarning, match="every variable in the treatment equation"):
        model.replace(treatment="insured ~ age")
    with pytest.warns(bs.BayesselWarning, match="'chronic' has no interaction with 'insured'"):
        mode.contrast("chronic")
