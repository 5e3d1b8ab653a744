import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.selection import saved
from bayessel.selection.simulate import provinces

COVARIATES = "age + education + marital + condom + evertestedHIV + smoke + factor(region)"
INTERIOR = ["N", "F", "PL", "C90", "C270", "J90", "J270", "G90", "G270"]
VARIANTS = [f"{copula}_{variant}" for copula in ("N", "J90") for variant in ("logit", "cloglog", "weighted")]
POSITIVE = ["C0", "C180", "J0", "J180", "G0", "G180"]
SIMULATED = json.loads(Path(__file__).with_name("gjrm_on_simulated.json").read_text())["fits"]


def recorded(reference, name):
    return json.loads((reference / f"selection/{name}.json").read_text())


def parametric(data, expected, weighted=False):
    return bs.SelectionModel(
        selection=f"hivconsent ~ {COVARIATES} + interviewer_pooled",
        outcome=f"hiv ~ {COVARIATES}",
        data=data,
        copula=expected["copula"],
        links=expected["links"],
        weights="sw",
        weighted_fit=weighted,
    )


def flat(by_equation):
    return pd.Series(
        {f"{role}:{name}": value for role, values in by_equation.items() for name, value in values.items()}
    ).rename({"dependence:theta.star": "dependence:(Intercept)"})


@pytest.mark.parametrize(
    "name", [f"hiv_parametric_{n}" for n in INTERIOR + VARIANTS] + [f"hivneg_parametric_{n}" for n in POSITIVE]
)
def test_parametric_fits(reference, zambia, name):
    expected = recorded(reference, f"fits/{name}")
    assert expected["status"] == "ok"
    data, weighted = zambia.assign(hiv=1 - zambia["hiv"]) if "hivneg" in name else zambia, "weighted" in name
    fit = parametric(data, expected, weighted).fit_map()
    # GJRM takes weights as given, and ours have a mean of one.
    size = zambia["sw"].mean() if weighted else 1.0
    coefficients, table = flat(expected["coefficients"]), fit.summary()
    assert fit.converged
    assert fit.diagnostics()["ok"].all()
    assert_allclose(fit.loglik * size, expected["loglik"], rtol=0, atol=1e-3)
    assert_allclose(table.loc[coefficients.index, "estimate"], coefficients, rtol=0, atol=1e-3)
    assert_allclose(table.loc[coefficients.index, "sd"] / np.sqrt(size), flat(expected["standard_errors"]), rtol=0.01)
    assert_allclose(table.loc["theta", "estimate"], expected["dependence"]["theta"], rtol=1e-3)
    prevalence = expected["prevalence"]["selection"]
    rows = [prevalence["national"], *prevalence.get("by_region", {}).values()]
    found = pd.concat([fit.prevalence(), fit.prevalence("region")])[: len(rows)]
    assert_allclose(found["estimate"], [row["estimate"] for row in rows], rtol=0, atol=1e-4)
    assert_allclose(found["sd"] / np.sqrt(size), [row["delta_se"] for row in rows], rtol=0.01)


@pytest.mark.parametrize("copula", ["AMH", "FGM", *POSITIVE])
def test_boundary_is_reported(reference, zambia, copula):
    expected = recorded(reference, f"fits/hiv_parametric_{copula}")
    with pytest.warns(bs.BayesselWarning, match="boundary"):
        fit = parametric(zambia, expected).fit_map()
    assert not fit.diagnostics().loc["boundary", "ok"]
    assert_allclose(fit.loglik, expected["loglik"], rtol=0, atol=1e-3)
    assert_allclose(
        fit.prevalence()["estimate"], expected["prevalence"]["selection"]["national"]["estimate"], atol=1e-4
    )
    assert np.isfinite(fit.summary().to_numpy()).all()


def medium(zambia, regions, copula):
    terms = "marital + condom + s(age, k=8) + s(education, bs='cr', k=6) + s(region, bs='mrf')"
    return bs.SelectionModel(
        selection=f"hivconsent ~ {terms} + s(interviewerID, bs='re')",
        outcome=f"hiv ~ {terms}",
        dependence="~ s(region, bs='mrf')",
        copula=copula,
        data=zambia,
        areas=regions,
        weights="sw",
    )


@pytest.mark.filterwarnings("ignore:.*near the boundary")
@pytest.mark.parametrize(("copula", "tolerance"), [("J90", 1e-5), ("F", 1e-5), ("N", 1e-4)])
def test_fixed_smoothing(reference, zambia, regions, copula, tolerance):
    expected = recorded(reference, f"fixed_sp/fit_{copula}")
    smooths = {f"{role}:{term}": row for role, terms in expected["smooths"].items() for term, row in terms.items()}
    fit = medium(zambia, regions, copula).fit_map(smoothing={name: row["sp"] for name, row in smooths.items()})
    close = {"rtol": 0, "atol": tolerance}
    assert_allclose(fit.loglik, expected["loglik"], **close)
    assert_allclose(fit.terms().loc[list(smooths), "edf"], [row["edf_trace"] for row in smooths.values()], **close)
    national = expected["prevalence"]["selection"]["national"]
    assert_allclose(
        fit.prevalence().iloc[0], [national["estimate"], national["delta_se"], *national["delta_95"]], **close
    )
    if copula == "J90":
        eta = pd.read_csv(reference / "selection/fixed_sp/fit_J90_eta.csv")[["eta1", "eta2", "eta3"]]
        assert_allclose(fit.model.specification.equations.eta(fit.result.estimate).T, eta, **close)


def test_chosen_smoothing(reference, zambia, regions):
    expected, fit = recorded(reference, "fits/hiv_medium_J90"), medium(zambia, regions, "J90").fit_map()
    # The tolerances of the paper's full model.
    assert_allclose(fit.edf, expected["edf_total"], atol=2)
    assert_allclose(
        fit.prevalence()["estimate"], expected["prevalence"]["selection"]["national"]["estimate"], atol=0.002
    )


def test_another_resting_point_is_no_worse_than_gjrms(reference, zambia, regions):
    # Here the two loops settle 0.24 points of prevalence apart, so what is owed is a fit that is as good.
    expected, fit = recorded(reference, "fits/hiv_medium_N"), medium(zambia, regions, "N").fit_map()
    assert fit.converged
    assert fit.aic <= expected["aic"]
    assert_allclose(fit.edf, expected["edf_total"], atol=2)


@pytest.fixture(scope="module")
def full(zambia, regions):
    analysis = tomllib.loads((Path(__file__).parents[2] / "models/zambia_hiv.toml").read_text(encoding="utf-8"))
    names = ("selection", "outcome", "dependence", "copula", "weights")
    return bs.SelectionModel(**{name: analysis[name] for name in names}, data=zambia, areas=regions)


def test_the_papers_headline(full):
    fit = full.fit_map()
    assert fit.converged
    assert_allclose(fit.prevalence().iloc[0][["estimate", "lower", "upper"]], [0.229, 0.198, 0.260], atol=0.002)
    assert_allclose(fit.edf, 137.7, atol=2)
    assert_allclose(fit.summary().loc["theta", "estimate"], -8.46, atol=0.1)
    assert_allclose(full.imputation().fit_map().prevalence()["estimate"], 0.121, atol=0.002)


@pytest.mark.parametrize("copula", ["N", "F", "G90", "C270"])
@pytest.mark.slow
def test_smoothing_settles_where_gjrm_may_not(full, copula):
    model = full.replace(copula=copula)
    fit = model.fit_map()
    assert fit.converged
    again = model.fit_map(smoothing=fit.terms()["smoothing"].dropna().to_dict())
    assert_allclose(again.loglik, fit.loglik, atol=1e-4)


@pytest.mark.slow
def test_the_papers_posterior(full):
    wide = saved._format_1_priors(full.specification.equations, {})
    # With the default run, the largest of so many R-hats is about 1.007, and for some seeds it passes 1.01.
    fit = full.replace(priors=wide).sample(draws=2000, target_accept=0.95, seed=1, cores=1, progress=False)
    table = fit.summary()
    assert fit.converged
    assert table["r_hat"].max() <= 1.01
    assert table.loc["prevalence", "ess_bulk"] >= 400
    # Two other implementations, with nearly these wide priors, gave 16.7% (13.7 to 19.6).
    assert_allclose(table.loc["prevalence", ["estimate", "lower", "upper"]], [0.167, 0.137, 0.196], atol=0.01)


@pytest.mark.filterwarnings("ignore:.*100% consent")
@pytest.mark.parametrize("expected", SIMULATED, ids=lambda fit: fit["copula"] + "-smooth" * ("s(" in fit["outcome"]))
def test_simulated_survey(survey, expected):
    formulas = {name: expected[name].replace(", xt=xt", "") for name in ("selection", "outcome")}
    fit = bs.SelectionModel(
        **formulas,
        copula=expected["copula"],
        links=expected["link"],
        data=survey,
        areas=provinces(),
        area="province",
        weights="weight",
    ).fit_map()
    table, smooth = fit.summary(), "s(" in expected["outcome"]
    # With smooths, both programs stop once the smoothing parameters have nearly settled.
    assert_allclose([fit.loglik, fit.edf], [expected["loglik"], expected["edf"]], rtol=0, atol=0.05 if smooth else 1e-3)
    assert_allclose(table.loc["prevalence", "estimate"], expected["prevalence"], atol=1e-4)
    rows = ["selection:rural", "outcome:rural", "dependence:(Intercept)"]
    assert_allclose(table.loc[rows, "estimate"], [*expected["rural"], expected["dependence"]], atol=1e-3)
    assert_allclose(table.loc[rows, "sd"], [*expected["rural_se"], expected["dependence_se"]], rtol=0.01)
