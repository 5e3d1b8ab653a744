"""The posteriors, in one file so that one process compiles each graph once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import bayessel as bs
from bayessel.rtm.normal_likelihood import DESIGNS
from bayessel.rtm.report.narrative import binary_narrative
from bayessel.rtm.simulate import simulate_normal

pytestmark = pytest.mark.slow
QUIET = {"seed": 1, "cores": 1, "progress": False}
NORMAL = {"mu": 130.0, "sigma": 15.0, "rho": 0.7, "gamma": 0.6}


@pytest.fixture(scope="module")
def posterior(mode):
    return mode.model.sample(**QUIET)


def normal_model(design):
    study = simulate_normal(NORMAL, np.random.default_rng(1), screened=8000, threshold=135, design=design)
    return bs.NormalRegressionToMean(**study)


def observed_logp(graph, values):
    """The graph's log-likelihood and its gradient, without compiling to machine code."""
    import pytensor
    from pymc.model.transform.conditioning import remove_value_transforms

    graph = remove_value_transforms(graph)
    total = graph.observedlogp
    outputs = [total, *pytensor.grad(total, [graph.rvs_to_values[graph[name]] for name in values])]
    found = pytensor.function(graph.value_vars, outputs, mode=pytensor.compile.Mode("py", None))(**values)
    return found[0], np.array(found[1:])


@pytest.mark.parametrize(
    ("variant", "ratio", "prior"),
    [
        ("constant", 3.0, None),
        ("univariate", 1.0, None),
        ("nested", 1.0, None),
        ("by_state", 2.0, {"dist": "LogNormal", "mu": 0.7, "sigma": 0.3}),
    ],
)
def test_recovers_known_parameters(cohort, thesis, steady_truth, variant, ratio, prior):
    arguments = cohort(variant, ratio, screened=100_000) | ({"psi_ratio": prior} if prior else {})
    fit = bs.RegressionToMean(**arguments).sample(500, 400, **QUIET)
    known = thesis.truths[variant] | ({"psi_ratio": ratio} if prior else {})
    truth = pd.concat([pd.Series(known), steady_truth(known | {"psi_ratio": ratio})])
    summary = fit.summary().loc[truth.index]
    assert summary["r_hat"].max() < 1.05
    assert (abs(summary["estimate"] - truth) < 4 * summary["sd"]).all()
    assert summary["sd"].max() < 0.2


def test_with_ample_data_the_engines_agree(mode, posterior):
    first, second = (
        pd.concat([f.summary(), f.decomposition()]) for f in (mode.model.fit_map(bootstrap=2000), posterior)
    )
    assert posterior.converged
    assert (abs(first["estimate"] - second["estimate"]) < 0.3 * first["sd"]).all()
    assert_allclose(second["sd"], first["sd"], rtol=0.12)
    assert_allclose(posterior.prevalence()["estimate"], mode.prevalence()["estimate"], atol=0.002)
    assert set(posterior.idata["posterior"].data_vars) == set(mode.idata["posterior"].data_vars)


def test_a_prior_reaches_its_own_parameter(mode):
    model = mode.model.replace(priors={"gamma1": {"dist": "Normal", "mu": 0.2, "sigma": 0.001}})
    assert model.sample(500, 400, **QUIET).summary().loc["gamma1", "estimate"] == pytest.approx(0.2, abs=0.002)


@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
@pytest.mark.parametrize(("variant", "ratio"), [("univariate", 1.0), ("by_state", 2.0), ("nested", 1.0)])
def test_the_graph_has_the_likelihood_of_fit_map(cohort, thesis, variant, ratio):
    arguments = cohort(variant, ratio, screened=600)
    arguments["data"] = arguments["data"].sample(frac=0.9, random_state=0)
    model, truth = bs.RegressionToMean(**arguments), thesis.truths[variant]
    value, gradient = observed_logp(model.to_pymc(), truth)
    constant = stats.binom.logpmf(arguments["screened_positive"], 600, 0.5) + 600 * np.log(2)
    assert value - constant == pytest.approx(thesis.enumerate(truth | {"psi_ratio": ratio}, **arguments)[0], abs=1e-7)
    assert_allclose(gradient, model._likelihood()(np.array([list(truth.values())]), np.arange(1))[1][0], atol=1e-7)


def test_predicted_histories_look_like_the_data(posterior):
    import pymc as pm

    graph, few = posterior.model.to_pymc(), posterior.idata.isel(draw=slice(20))
    options = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.sample_posterior_predictive(few, graph, var_names=["history"], **options)
    drawn = found["posterior_predictive"]["history"].stack(sample=["chain", "draw"]).to_numpy()
    seen = found["observed_data"]["history"].to_numpy()[..., None]
    assert ((drawn % 3 == 2) == (seen % 3 == 2)).all()
    assert (drawn[:, 0] // 3 == seen[:, 0] // 3).all()
    prevalence = (drawn % 3 == 1).sum(axis=(0, 2)) / (drawn % 3 < 2).sum(axis=(0, 2))
    assert_allclose(prevalence, posterior.prevalence().loc["y", "fitted"], atol=0.01)


def test_loo_is_by_person(mode, posterior):
    found, p = posterior.loo(), mode.summary().loc["px_off", "estimate"]
    negative, positive = mode.model.structure.totals.screening
    assert found.n_data_points == mode.model.arguments["data"]["id"].nunique()
    # As for AIC, with the screening's term and its one parameter taken out.
    assert found.elpd == pytest.approx(mode.loglik - positive * np.log(p) - negative * np.log(1 - p) - 6, abs=1.5)


@pytest.mark.parametrize("design", DESIGNS)
def test_normal_posterior(design):
    model = normal_model(design)
    fit, mode = model.sample(**QUIET), model.fit_map()
    summary, at_mode = fit.summary(), mode.summary(interval="simulation")
    assert fit.converged
    assert (abs(summary["estimate"][:4] - pd.Series(NORMAL)) < 4 * summary["sd"][:4]).all()
    assert_allclose(summary["sd"], at_mode["sd"], rtol=0.15)
    value, gradient = observed_logp(model.to_pymc(), at_mode["estimate"][list(NORMAL)].to_dict())
    constant = stats.binom.logpmf(mode.rows["used"], 8000, 0.5) + 8000 * np.log(2) if design == "censored" else 0
    assert value - constant == pytest.approx(mode.loglik, abs=1e-6, rel=0)
    assert_allclose(gradient * at_mode["sd"][list(NORMAL)], 0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::bayessel.ConvergenceWarning")
def test_normal_loo_is_near_aic():
    model = normal_model("truncated")
    assert model.sample(250, chains=2, **QUIET).loo().elpd == pytest.approx(-model.fit_map().aic / 2, abs=1.5)


@pytest.mark.parametrize("data", [True, False])
def test_saved_posteriors(posterior, tmp_path, data):
    for fit in (posterior, normal_model("censored").sample(**QUIET)):
        fit.save(tmp_path / "fit.nc", data=data)
        loaded = bs.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.summary(), fit.summary())
        assert_frame_equal(loaded.diagnostics(), fit.diagnostics())
        if not data:
            with pytest.raises(bs.InputError, match="data=False"):
                loaded.loo()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("family", ["binary", "normal"])
def test_arviz_works_on_a_posterior(posterior, family):
    import arviz as az

    fit = posterior if family == "binary" else normal_model("censored").sample(**QUIET)
    effect, parameter = ("study_effect_y", "gamma2") if family == "binary" else ("study_effect", "gamma")
    tree = fit.to_arviz()
    mean = az.summary(tree, round_to="none").loc[effect, "mean"]
    assert mean == pytest.approx(fit.decomposition().loc[effect, "estimate"])
    assert az.loo(tree).elpd == pytest.approx(fit.loo().elpd)
    assert list(az.compare({"a": tree, "b": tree})["elpd_diff"]) == [0, 0]
    assert not az.diagnose(tree)
    assert az.psense_summary(tree).loc[effect, "prior"] < 0.05
    prior = stats.norm(0, 2.5) if family == "binary" else stats.norm(1, 2)
    assert_allclose(tree["log_prior"][parameter], prior.logpdf(tree["posterior"][parameter]))


@pytest.mark.filterwarnings("ignore::bayessel.ConvergenceWarning")
@pytest.mark.parametrize("family", ["binary", "normal"])
def test_an_extended_graph_gives_an_ordinary_fit(mode, family, tmp_path):
    import pymc as pm

    model = mode.model if family == "binary" else normal_model("selected")
    effect = "study_effect_y" if family == "binary" else "study_effect"
    at_mode = model.fit_map(bootstrap=0)
    estimate, sd = at_mode.decomposition().loc[effect, ["estimate", "sd"]]
    with model.to_pymc() as graph:
        # An equally precise trial, two standard deviations away, moves the answer half of the way.
        pm.Normal("trial", graph[effect], sd, observed=estimate + 2 * sd)
    fit = model.sample(300, 300, 2, graph=graph, **QUIET)
    found = fit.decomposition().loc[effect]
    assert found["estimate"] == pytest.approx(estimate + sd, abs=0.25 * sd)
    assert found["sd"] == pytest.approx(sd / np.sqrt(2), rel=0.2)
    assert list(fit.summary().index) == list(at_mode.summary().index)
    if family == "binary":
        for question in (fit.prevalence, lambda: fit.sensitivity([2])):
            with pytest.warns(bs.BayesselWarning, match="the model's own likelihood"):
                question()
    else:
        # Both of a person's values count, and they count together.
        assert fit.loo().elpd == pytest.approx(-at_mode.aic / 2, abs=3)
    fit.save(tmp_path / "fit.nc", data=False)
    assert_frame_equal(bs.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_the_posterior_leads_the_findings(mode, posterior):
    found = binary_narrative({"map": mode, "nuts": posterior}, {"psi_ratios": [0.5, 2]})
    row = found.headline.frame.loc["y: due to the study"]
    assert row["estimate"] == posterior.decomposition().loc["study_effect_y", "estimate"]
    assert row["mode"] == mode.decomposition().loc["study_effect_y", "estimate"]
    assert list(found.tables["sensitivity"].index) == [0.5, 2]
