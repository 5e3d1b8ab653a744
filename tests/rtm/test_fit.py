import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayessel as bs
from bayessel.rtm.chain import Chain
from bayessel.rtm.change import run_bootstrap
from bayessel.rtm.mode import fit_studies
from bayessel.rtm.simulate import intercept, simulate_cohort, simulate_counts

COUNTS = {
    "screened": 4000,
    "screened_positive": 3000,
    "baseline": [400, 1500],
    "transitions": [[90, 30, 50, 70], [20, 30, 15, 60], [150, 30, 330, 340], [220, 180, 480, 1705]],
}


@pytest.mark.parametrize(
    ("variant", "ratio"), [("univariate", 1), ("constant", 1), ("constant", 3), ("by_state", 1), ("nested", 1)]
)
def test_recovers_known_parameters(cohort, thesis, steady_truth, variant, ratio):
    fit = bs.RegressionToMean(**cohort(variant, ratio, screened=100_000)).fit_map()
    truth = pd.concat([pd.Series(thesis.truths[variant]), steady_truth(thesis.truths[variant] | {"psi_ratio": ratio})])
    summary = fit.summary().loc[truth.index]
    assert fit.converged
    assert (abs(summary["estimate"] - truth) < 4 * summary["sd"]).all()
    assert summary["sd"].max() < 0.1


def test_the_parts_add_up(mode):
    parts, summary = mode.decomposition()["estimate"], mode.summary()["estimate"]
    data = mode.model.arguments["data"]
    baseline = data.loc[data["visit"] == 0, "y"].mean()
    assert parts["change_y"] == pytest.approx(summary["py_on"] - baseline)
    assert parts["regression_y"] == pytest.approx(summary["py_off"] - baseline)
    assert parts["study_effect_y"] + parts["regression_y"] == pytest.approx(parts["change_y"])
    assert summary["delta_y"] == pytest.approx(parts["study_effect_y"] / parts["change_y"])
    sentence = mode.explain().splitlines()[1]
    assert f"from {baseline:.1%}" in sentence
    assert f"points: {100 * parts['study_effect_y']:+.1f} (" in sentence
    assert f"share is {summary['delta_y']:.0%}" in sentence


@pytest.mark.slow
def test_both_kinds_of_interval_match_the_spread_over_repeated_studies(cohort):
    fits = [bs.RegressionToMean(**cohort(seed=seed)).fit_map(seed, bootstrap=0) for seed in range(80)]
    spread = pd.concat([fit.summary()["estimate"] for fit in fits], axis=1).std(axis=1)
    fit = fits[0].model.fit_map(bootstrap=1000)
    # A standard deviation over 80 studies is good to 8%.
    for interval in (None, "bootstrap", "simulation"):
        assert_allclose(fit.summary(interval=interval)["sd"], spread, rtol=0.3)
    assert_allclose(fit.decomposition(interval="simulation")["sd"], fit.decomposition()["sd"], rtol=0.12)


def test_a_change_near_zero_gets_no_share(thesis):
    truth = thesis.truths["constant"] | {"gamma2": 0.0, "log_psi": 0.0}
    model = bs.RegressionToMean(**simulate_cohort(truth, np.random.default_rng(1)))
    with pytest.warns(bs.BayesselWarning, match="change in y is near zero"):
        fit = model.fit_map()
    assert fit.converged
    assert "delta_y" not in repr(fit)
    assert "delta_x" in repr(fit)
    assert "too near zero" in fit.explain().splitlines()[1]


@pytest.mark.parametrize(
    "prior",
    [
        {"dist": "LogNormal", "sigma": 0.7},
        {"dist": "Gamma", "alpha": 2, "beta": 2},
        {"dist": "Uniform", "lower": 0.2, "upper": 3},
    ],
)
def test_a_prior_on_psi_ratio_widens_intervals_by_what_it_moves(prior):
    from scipy import stats

    laws = {"LogNormal": stats.lognorm(0.7), "Gamma": stats.gamma(2, scale=0.5), "Uniform": stats.uniform(0.2, 2.8)}
    law = laws[prior["dist"]]
    fixed = bs.RegressionToMean.from_counts(**COUNTS, psi_ratio=law.median()).fit_map(bootstrap=2000)
    doubted = bs.RegressionToMean.from_counts(**COUNTS, priors={"psi_ratio": prior}).fit_map(bootstrap=2000)
    assert_allclose(doubted.summary()["estimate"].drop("psi_ratio"), fixed.summary()["estimate"], atol=1e-5)
    moved = fixed.sensitivity(law.ppf((np.arange(20) + 0.5) / 20))
    expected = np.hypot(fixed.decomposition().loc["study_effect_y", "sd"], moved["estimate"].std())
    for interval in ("bootstrap", "simulation"):
        assert doubted.decomposition(interval=interval).loc["study_effect_y", "sd"] == pytest.approx(expected, rel=0.1)
    assert_allclose(doubted.summary().loc["psi_ratio", ["lower", "upper"]], law.ppf([0.025, 0.975]), rtol=0.2)
    # With only positives enrolled, the data cannot tell one ratio from another.
    assert np.ptp(moved["loglik"]) < 1e-7


def test_paths_follow_the_chain(mode, thesis):
    table, p = mode.prevalence(), mode.summary()["estimate"].to_dict()
    states, share = thesis.stationary(thesis.transition(p, 0)), table.loc[("x", 0), "observed"]
    start = np.r_[states[:2] / states[:2].sum() * (1 - share), states[2:] / states[2:].sum() * share]
    for on, column in enumerate(("no_study", "fitted")):
        path = [start @ np.linalg.matrix_power(thesis.transition(p, on), t) for t in range(3)]
        assert_allclose(table.loc["y", column], np.array(path) @ [0, 1, 0, 1])
    observed = mode.model.arguments["data"].groupby("visit")["y"]
    assert_allclose(table.loc["y", ["observed", "answered"]], observed.agg(["mean", "count"]).astype(float))
    lines = mode.plot_visits().axes[1].lines
    assert_allclose([line.get_ydata() for line in lines], table.loc["y", ["no_study", "fitted"]].T)


def test_by_all_is_the_whole_cohort(mode):
    assert_frame_equal(mode.prevalence(by="all"), mode.prevalence())


def test_imputation_undoes_skipping_that_depends_on_x(cohort):
    arguments = cohort(screened=40_000, dropout=0, unanswered=(0, 0))
    data = arguments["data"]
    whole = data.groupby("visit")["y"].mean()
    data["y"] = data["y"].mask((data["x"] == 0) & (data["id"] % 3 > 0))
    with pytest.warns(bs.BayesselWarning, match="Who answered y at baseline depends on x"):
        table = bs.RegressionToMean(**arguments).fit_map().prevalence().loc["y"]
    assert (abs(table["estimate"] - whole) < 4 * table["sd"]).all()
    assert table.loc[2, "observed"] - whole[2] > 10 * table.loc[2, "sd"]


def test_nested_baseline_is_not_pulled_down_by_the_known_zeros(cohort):
    arguments = cohort("nested", screened=100_000, enrol=(0.5, 0.5), unanswered=(0, 0))
    data = arguments["data"]
    whole = data.loc[data["visit"] == 0, "y"].mean()
    data["y"] = data["y"].mask(data["id"] % 2 == 0)
    fit = bs.RegressionToMean(**arguments).fit_map(bootstrap=0)
    start = fit.summary().loc["py_on", "estimate"] - fit.decomposition().loc["change_y", "estimate"]
    assert start == pytest.approx(whole, abs=0.008)  # five standard errors; the plain proportion is 0.1 too low


def test_an_infinite_estimate_is_not_called_converged(cohort):
    model = bs.RegressionToMean(**cohort("nested") | {"association": "constant"})
    with pytest.warns(bs.BayesselWarning) as caught:
        fit = model.fit_map()
    assert any(w.category is bs.ConvergenceWarning and 'association="nested"' in str(w.message) for w in caught)
    assert not fit.converged
    assert "do not quote" in fit.explain()


def test_failed_replicates_are_counted():
    def refit(size, rng):
        return pd.DataFrame({"a": [np.nan] * 3 + [1.0] * (size - 3)})

    replicates, (check,) = run_bootstrap(refit, 50, 30, seed=0)
    assert (len(replicates), check.value, check.ok, check.caution) == (44, 6, False, False)


def test_the_seed_sets_the_bootstrap(mode):
    assert_frame_equal(mode.model.fit_map().summary(), mode.summary())
    assert mode.model.fit_map(seed=1).summary().loc["py_on", "sd"] != mode.summary().loc["py_on", "sd"]


def test_a_batch_of_studies_equals_one_fit_at_a_time(thesis):
    chain = Chain("constant")
    counts = simulate_counts(chain, thesis.truths["constant"], np.random.default_rng(0), 5, exact=False).astype(int)
    for row, estimate, covariance in zip(counts, *fit_studies(chain, counts), strict=True):
        se = np.sqrt(np.diag(covariance))
        screening = {"screened": row[20:].sum(), "screened_positive": row[21]}
        model = bs.RegressionToMean.from_counts(baseline=row[:4], transitions=row[4:20].reshape(4, 4), **screening)
        assert_allclose(model.fit_map(bootstrap=0).summary()[["estimate", "sd"]][:7].T, [estimate, se], atol=1e-5)


def test_table_2_in_large_samples(reference, thesis):
    chain, table = Chain("constant"), pd.read_csv(reference / "rtm" / "table2_bias.csv")
    fixed = {"alpha0": intercept(0.75, 6.63), "alpha1": np.log(6.63), "alpha2": np.log(0.96)}
    fixed |= {"gamma0": intercept(0.72, 2.83), "gamma1": np.log(2.83), "gamma2": np.log(5 / 6)}
    rng, counts = np.random.default_rng(0), []
    for off, on in zip(table["psi_off"], table["psi_on"], strict=True):
        truth = fixed | {"log_psi": np.log(on), "psi_ratio": off / on}
        counts.append(simulate_counts(chain, truth, rng, 1, exact=True, screened=4 * 10**12)[0] / 10**9)
    bias = fit_studies(chain, np.array(counts))[0][:, 5] - fixed["gamma2"]
    assert_allclose(bias, table["bias_large_sample"], atol=1e-4)
    assert_allclose(bias, table["bias_printed"], atol=0.03)


@pytest.mark.slow
def test_fit_map_never_loads_pymc():
    code = (
        f"import sys, bayessel as bs; bs.RegressionToMean.from_counts(**{COUNTS}).fit_map(); bs.NormalRegressionToMean"
    )
    subprocess.run([sys.executable, "-c", f"{code}; assert not {{'pymc', 'pytensor'}} & set(sys.modules)"], check=True)
