"""Lasting effects, run-in visits and arms in the binary model, against a second calculation and known truths."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bayessel as bs
from bayessel.analysis.outputs import write_report
from bayessel.rtm.chain import LASTING, Chain

quiet = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
TRIAL = {"px_off": 0.45, "phi_x": 2.5, "theta_x": {"placebo": 1.0, "TDF/FTC": 0.5}}
WITH_Y = {"py_off": 0.4, "phi_y": 2, "theta_y": 0.7, "psi": 3, "lasting_sd_y": 1.0, "lasting_correlation": 0.5}


def plan(**options):
    return bs.RegressionToMeanPlan.from_prevalences(**{"px_off": 0.45, "phi_x": 2.5, "theta_x": 0.7} | options)


def brute_force(thesis, p, study, points=40):
    """The log-likelihood and each arm's study effects, by Gauss and Hermite's rule and a sum over every path."""
    z, w = np.polynomial.hermite_e.hermegauss(points)
    pairs = np.array(list(itertools.product(z, z) if "gamma0" in p else zip(z, 0 * z, strict=True)))
    weights = np.outer(w, w).ravel() if "gamma0" in p else w
    rho, data = p.get("lasting_correlation", 0), study["data"]
    u = p["lasting_sd_x"] * pairs[:, 0]
    v = p.get("lasting_sd_y", 0) * (rho * pairs[:, 0] + np.sqrt(1 - rho**2) * pairs[:, 1])
    likely = weights > 1e-13 * weights.sum()

    def steps(arm):
        own = {name.removesuffix(f"[{arm}]".replace("/", "|")): value for name, value in p.items()}
        own = {"alpha2": 0, "gamma2": 0, "gamma0": 0} | own
        moved = (
            own | {"alpha0": own["alpha0"] + a, "gamma0": own["gamma0"] + b}
            for a, b in zip(u[likely], v[likely], strict=True)
        )
        return np.array([thesis.transition(each, arm is not None) for each in moved])

    off = steps(None)
    screened = np.array(list(map(thesis.stationary, off))) * (weights / weights.sum())[likely, None]
    margin = screened.sum(axis=0).reshape(2, 2).sum(axis=1)
    total = np.log(margin) @ [study["screened"] - study["screened_positive"], study["screened_positive"]]
    effects, states = {}, np.array(list(itertools.product((0, 1), repeat=2)))
    for arm, rows in data.assign(arm=data.get("arm", "all")).groupby("arm", observed=True):
        on, wide = (
            steps(arm),
            rows.reindex(columns=["id", "visit", "x", "y"]).astype(float).pivot(index="id", columns="visit"),
        )
        seen = np.stack([wide["x"], wide["y"]], axis=-1)
        likelihood = np.zeros(len(seen))
        for path in itertools.product(range(4), repeat=seen.shape[1]):
            chance = screened[:, path[0]] / margin[path[0] // 2]
            for visit, (a, b) in enumerate(itertools.pairwise(path)):
                chance = chance * (off if visit < study.get("start", 0) else on)[:, a, b]
            likelihood += chance.sum() * (np.isnan(seen) | (seen == states[list(path)])).all(axis=(1, 2))
        total += np.log(likelihood).sum()
        share = seen[:, 0, 0].mean()
        people = screened @ np.repeat(np.array([1 - share, share]) / margin, 2)
        moved = np.array([thesis.stationary(a) - thesis.stationary(b) for a, b in zip(on, off, strict=True)])
        effects[arm] = people @ moved @ states
    return total, effects


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"start": 1, **TRIAL},
        pytest.param(WITH_Y, marks=pytest.mark.slow),
        pytest.param({"start": 1, **TRIAL, **WITH_Y}, marks=pytest.mark.slow),
    ],
    ids=["x in a trial", "x and y", "x and y in a trial"],
)
def test_the_likelihood_and_the_study_effects_equal_brute_force(thesis, options):
    study = plan(**options, screened=1500, visits=4, enrol=(0.2, 0.7), dropout=0.1, lasting_sd_x=1.4).simulate(
        1, unanswered=(0.05, 0.1)
    )
    fit = bs.RegressionToMean(**study).fit_map(bootstrap=20)
    loglik, effects = brute_force(thesis, fit.summary()["estimate"].to_dict(), study, 60)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-6, rel=0)
    found = fit.decomposition(by=study.get("arm"))["estimate"].filter(like="study_effect")
    assert_allclose(found, np.array(list(effects.values()))[:, : len(found) // len(effects)].ravel(), atol=1e-5)


@quiet
@pytest.mark.parametrize("variant", ["univariate", "constant", "by_state", "nested"])
def test_with_an_sd_of_zero_it_is_the_plain_chain_and_its_gradient_is_right(cohort, variant):
    plain = bs.RegressionToMean(**cohort(variant, screened=500, visits=4))
    lasting, rng, which = plain.replace(lasting=True)._likelihood(), np.random.default_rng(0), np.arange(1)
    theta, direction = rng.normal(size=(2, 1, len(lasting.chain.names)))
    shared = len(plain.structure.chain.names)
    value, gradient = lasting(np.where(np.arange(theta.size) < shared, theta, 0), which)
    expected, slope = plain._likelihood()(theta[:, :shared], which)
    assert_allclose(value, expected, rtol=1e-13)
    assert_allclose(gradient[:, :shared], slope, rtol=1e-9)
    difference = (lasting(theta + 1e-5 * direction, which)[0] - lasting(theta - 1e-5 * direction, which)[0]) / 2e-5
    assert np.sum(lasting(theta, which)[1] * direction) == pytest.approx(difference[0], rel=1e-6)


@given(st.lists(st.floats(-3, 3).filter(lambda value: abs(value) > 1e-3), min_size=3, max_size=3))
def test_any_cholesky_factor_gives_its_own_covariance(factor):
    chain, (a, b, c) = Chain("constant", lasting=True), factor
    natural = chain.natural(np.array([*[0.0] * 7, a, b, c]))
    sd_x, sd_y, correlation = (natural[name] for name in LASTING)
    assert_allclose([sd_x**2, sd_y**2, sd_x * sd_y * correlation], [a * a, b * b + c * c, a * b], atol=1e-12)
    assert_allclose(np.abs(chain.linear(list(natural.values()))[-3:]), np.abs(factor), atol=1e-9)


@pytest.fixture(scope="module")
def idle_study():
    """Each person keeps one risk, and the study does nothing."""
    rng, count = np.random.default_rng(1), 4000
    x = rng.random((count, 4)) < expit(rng.normal(0, 1.5, count))[:, None]
    data = pd.DataFrame(1 * x[x[:, 0]]).stack().rename_axis(["id", "t"]).rename("x").reset_index()
    return {
        "data": data,
        "id": "id",
        "visit": "t",
        "x": "x",
        "screened": count,
        "screened_positive": int(x[:, 0].sum()),
    }


def test_lasting_differences_are_warned_of_everywhere_and_then_allowed_for(idle_study, tmp_path):
    with pytest.warns(bs.BayesselWarning, match="lasting=True"):
        markov = bs.RegressionToMean(**idle_study).fit_map()
    markov.save(tmp_path / "fit.nc", data=False)
    for fit, name in itertools.product(
        (markov, bs.load(tmp_path / "fit.nc")),
        ("decomposition", "headline", "summary", "explain", "prevalence", "draws"),
    ):
        with pytest.warns(bs.BayesselWarning, match="lasting=True"):
            getattr(fit, name)()
    with pytest.warns(bs.BayesselWarning):
        assert markov.decomposition().loc["study_effect_x", "lower"] > 0.05
        write_report(markov, tmp_path)
    assert "seem to differ for good" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with warnings.catch_warnings(action="error"):
        fit = markov.model.replace(lasting=True).fit_map()
        table = pd.concat([fit.decomposition(), fit.summary()])
    for name, truth in {"study_effect_x": 0, "alpha1": 0, "lasting_sd_x": 1.5, "px_population": 0.5}.items():
        assert abs(table.loc[name, "estimate"] - truth) < 3 * table.loc[name, "sd"], name
    assert "which data can hardly test" in fit.explain()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # from SciPy's kurtosis, which is not used
def test_the_markov_test_is_mantel_and_haenszels(idle_study):
    few = idle_study["data"].query("id < 150")
    wide, score, variance = few.pivot(index="id", columns="t", values="x"), 0, 0
    for visit, last in itertools.product((2, 3), (0, 1)):
        rows = wide[wide[visit - 1] == last]
        null = stats.hypergeom(len(rows), rows[visit - 2].sum(), rows[visit].sum())
        score, variance = score + rows[visit - 2] @ rows[visit] - null.mean(), variance + null.var()
    totals = bs.RegressionToMean(**idle_study | {"data": few}).structure.totals
    assert totals.markov_p_value == pytest.approx(stats.chi2.sf(score**2 / variance, 1))


@quiet
@pytest.mark.parametrize("variant", ["by_state", "nested"])
def test_the_markov_tests_p_values_are_uniform_in_markov_cohorts(cohort, variant):
    models = (bs.RegressionToMean(**cohort(variant, seed=seed, screened=1000, visits=4)) for seed in range(150))
    assert stats.kstest([model.structure.totals.markov_p_value for model in models], "uniform").pvalue > 0.001


@quiet
def test_two_kinds_of_people_fail_the_test_of_shape(tmp_path):
    rng, count = np.random.default_rng(0), 6000
    x = rng.random((count, 6)) < np.where(rng.random(count) < 0.3, 0.85, 0.2)[:, None]
    data = pd.DataFrame(1 * x[x[:, 0]]).stack().rename_axis(["id", "t"]).rename("x").reset_index()
    model = bs.RegressionToMean(
        data=data, id="id", visit="t", x="x", screened=count, screened_positive=int(x[:, 0].sum()), lasting=True
    )
    model.fit_map(bootstrap=20).save(tmp_path / "fit.nc", data=False)
    assert "do not look normal" in bs.load(tmp_path / "fit.nc").explain()


@pytest.fixture(scope="module")
def trial():
    design = plan(**TRIAL, **WITH_Y, lasting_sd_x=1.2, screened=3000, visits=5, start=1, dropout=0.05)
    study = design.simulate(2)
    # An arm is often blank until it is allocated.
    data = study["data"].assign(month=6 * study["data"]["visit"])
    data["arm"] = data["arm"].cat.rename_categories(["placebo", "TDF/FTC"])
    data["group"] = data["arm"].mask((data["visit"] == 0) & data["id"].duplicated(keep=False))
    with warnings.catch_warnings(action="ignore"):
        return design, bs.RegressionToMean(
            **study | {"data": data, "arm": "group", "visit": "month", "start": 6}
        ).fit_map(bootstrap=50)


def test_a_trial_finds_its_truth_and_its_tables_agree(trial):
    design, fit = trial
    table, by_arm, contrast = (
        pd.concat([fit.summary(), fit.decomposition()]),
        fit.decomposition(by="group"),
        fit.contrast("arm"),
    )
    assert (abs(table["estimate"] - design.truth()[table.index]) < 4 * table["sd"]).all()
    assert by_arm.index.names == ["group", "quantity"] and len(by_arm) == 12
    effects = by_arm["estimate"].unstack()
    assert_allclose(effects["change_y"], effects["study_effect_y"] + effects["regression_y"])
    for name in ("study_effect_x", "study_effect_y"):
        assert contrast.loc[("TDF/FTC", name), "estimate"] == pytest.approx(
            effects.loc["TDF/FTC", name] - effects.loc["placebo", name]
        )
    assert_allclose(fit.contrast("group", "TDF/FTC")["estimate"], -contrast["estimate"])
    visits = fit.prevalence("arm")
    # The model's path follows each arm's people, and parts from that without the study only after the run-in.
    assert_allclose(visits["fitted"], visits["estimate"], atol=0.05)
    moved = (visits["fitted"] - visits["no_study"]).loc["TDF/FTC", "x"]
    assert (moved.loc[[0, 6]] == 0).all() and (moved.loc[12:] < -0.05).all()
    assert_allclose(fit.prevalence()["answered"], visits["answered"].groupby(["outcome", "visit"]).sum())


@pytest.mark.slow
@pytest.mark.parametrize("data", [True, False])
def test_a_trial_is_saved_and_reported(trial, tmp_path, data):
    fit = trial[1]
    fit.save(tmp_path / "fit.nc", data=data)
    loaded = bs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.prevalence("arm"), fit.prevalence("arm"))
    pd.testing.assert_frame_equal(loaded.diagnostics(), fit.diagnostics())
    assert loaded.explain() == fit.explain() and len(loaded.plot_visits().axes) == 4
    if data:
        tables = write_report(loaded, tmp_path / "report", psi_ratios=[1])
        pd.testing.assert_frame_equal(tables["contrast"], fit.contrast("arm"))
        assert loaded.predictive_check()["p_value"].min() > 0.001


@quiet
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: {"data": data[data["visit"] < 2], "start": None}, "three or more visits"),
        (lambda data: {"start": 3}, "one of 0, 1, 2, not 3"),
        (lambda data: {"start": 0.5}, "last visit before the study acts"),
        (lambda data: {"lasting": "yes"}, "True or False"),
        (lambda data: {"data": data.assign(arm=data["visit"] // 2)}, "changes between the visits of id 1"),
        (lambda data: {"data": data.assign(arm=data["arm"].mask(data["id"] == 7))}, "blank in every row of id 7"),
        (lambda data: {"data": data.assign(arm="drug")}, "has only 'drug'"),
        (lambda data: {"data": data[(data["visit"] < 2) | (data["arm"] != "placebo")]}, "No one in the arm 'placebo'"),
        (lambda data: {"arm": "id"}, "also the id"),
    ],
)
def test_what_a_design_lacks_is_named(change, message):
    study = plan(**TRIAL, screened=400, visits=4, start=1, lasting_sd_x=1).simulate()
    with pytest.raises(bs.InputError, match=message):
        bs.RegressionToMean(**study | change(study["data"]))


def test_counts_take_none_of_the_three():
    counted = bs.RegressionToMean.from_counts(
        screened=900, screened_positive=300, baseline=[0, 300], transitions=[[250, 50], [150, 150]]
    )
    with pytest.raises(bs.InputError, match="needs each person's visits"):
        counted.replace(lasting=True)


def test_a_plan_shows_what_visits_buy_and_what_ignoring_lasting_effects_costs():
    few, many = (plan(**TRIAL, screened=2000, visits=visits, lasting_sd_x=1.5) for visits in (3, 6))
    short, long, ignored = few.power(200), many.power(200), many.power(200, lasting=False)
    assert few.truth()["px_population"] == pytest.approx(0.45)
    difference = "alpha2[TDF|FTC] - alpha2[placebo]"
    assert short.loc[difference, "truth"] == pytest.approx(np.log(0.5))
    assert long.loc["alpha2[placebo]", "rmse"] < 0.8 * short.loc["alpha2[placebo]", "rmse"]
    # With 200 replicates, a true rate of 5% is under 11% in all but one run of 5,000.
    assert long.loc["alpha2[placebo]", "power"] < 0.11 < 0.9 < ignored.loc["alpha2[placebo]", "power"]
    assert long.loc[difference, "coverage"] > 0.89


def test_the_predictive_check_allows_for_answers_that_are_skipped_by_x():
    """In the bundled cohort, which obeys the model, half of those with x = 0 skip y."""
    columns = {"id": "id", "visit": "month", "x": "unprotected_sex", "y": "last_sex_unprotected"}
    fit = bs.RegressionToMean(
        data=bs.load_example("cohort"), **columns, screened=4126, screened_positive=3063
    ).fit_map()
    assert fit.predictive_check()["p_value"].min() > 0.01


@pytest.mark.slow
def test_the_graphs_have_the_modes_likelihood_and_nuts_agrees_with_it(trial):
    model = trial[1].model
    graph, values = model.to_pymc(), trial[1].summary()["estimate"]
    observed = graph.compile_fn(graph.observedlogp, inputs=graph.value_vars, on_unused_input="ignore")
    point = {
        value.name: (
            graph.rvs_to_transforms[variable].forward(values[variable.name], *variable.owner.inputs).eval()
            if graph.rvs_to_transforms[variable]
            else values[variable.name]
        )
        for variable, value in zip(graph.free_RVs, graph.value_vars, strict=True)
    }
    screening = stats.binom.logpmf(model.arguments["screened_positive"], 3000, 0.5) + 3000 * np.log(2)
    assert observed(point) - screening == pytest.approx(trial[1].loglik, rel=1e-6)
    alone = model.replace(y=None)
    mode, nuts = (
        alone.fit_map().decomposition(by="arm"),
        alone.sample(seed=1, progress=False).decomposition(by="arm"),
    )
    assert (abs(nuts["estimate"] - mode["estimate"]) < 0.3 * mode["sd"]).all()
    assert_allclose(nuts["sd"], mode["sd"], rtol=0.2)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("sd", [0.0, 1.5])
def test_a_posterior_says_when_people_may_not_differ(sd):
    study = plan(lasting_sd_x=sd or None, screened=3000, visits=4)
    fit = bs.RegressionToMean(**study.simulate() | {"lasting": True}).sample(500, 400, 2, seed=1, progress=False)
    assert fit.diagnostics().loc["lasting sd in standard deviations", "ok"] == (sd > 0)


@quiet
def test_where_people_may_not_differ_each_interval_holds_the_plain_chains():
    plain = bs.RegressionToMean(**plan(screened=2000, visits=4).simulate())
    inner, outer = (model.fit_map().decomposition() for model in (plain, plain.replace(lasting=True)))
    assert (outer["lower"] <= inner["lower"] + 1e-4).all() and (outer["upper"] >= inner["upper"] - 1e-4).all()


@quiet
def test_three_visits_are_enough_for_the_test(idle_study):
    fit = bs.RegressionToMean(**idle_study | {"data": idle_study["data"].query("t < 3")}).fit_map(bootstrap=20)
    assert "Refit with lasting=True" in fit.explain()


def test_a_comparison_has_every_arms_estimates(trial):
    fit = trial[1]
    gaps = bs.compare(one=fit, other=fit, table="gaps")
    assert list(gaps.index) == list(fit.headline().index) and (gaps["gap"]["one"] == 0).all()
