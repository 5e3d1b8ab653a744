import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.rtm.chain import Chain, steady
from bayessel.rtm.change import split

VARIANTS = ["univariate", "constant", "by_state", "nested"]


def test_reference_cohort(reference):
    expected = json.loads((reference / "rtm" / "cohort.json").read_text())
    counts = {key: expected[key] for key in ("screened", "screened_positive")}
    data = pd.read_csv(reference / "rtm" / "cohort.csv")
    fit = bs.RegressionToMean(data=data, id="id", visit="visit", x="x", y="y", **counts).fit_map()
    summary, estimates = fit.summary(), expected["estimate"] | expected["derived"]
    assert fit.converged
    assert list(summary.index) == list(estimates)
    assert_allclose(summary["estimate"], list(estimates.values()), rtol=0, atol=1e-5)
    assert_allclose(summary["sd"][list(expected["se"])], list(expected["se"].values()), rtol=1e-3)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5, rel=0)


def test_table_4_follows_from_its_coefficients(reference):
    table, chain = pd.read_csv(reference / "rtm" / "table4_hptn064.csv", index_col=0, dtype=str), Chain("constant")
    inputs = [*chain.names, "px_baseline", "py_baseline"]
    for _, printed in table.iterrows():
        # Each printed result must lie between the extremes that the rounding of the printed inputs allows.
        half = [0.5 * 10.0 ** -len(printed[name].partition(".")[2]) for name in inputs]
        corners = (printed[inputs].to_numpy(float) + np.array(list(product((-1, 1), repeat=9))) * half).T
        found = chain.prevalences(chain.steps(np.vstack([corners[:7], np.zeros(512)])), [1.0])
        for o, baseline in zip("xy", corners[7:], strict=True):
            found[f"delta_{o}"] = split(baseline, found[f"p{o}_off"], found[f"p{o}_on"])["delta"]
        for name, values in found.items():
            assert values.min() - 0.0005 <= float(printed[name]) <= values.max() + 0.0005, name


@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
@pytest.mark.parametrize(("variant", "ratio"), [*((v, 1.0) for v in VARIANTS), ("constant", 0.3), ("by_state", 2.0)])
def test_missing_data_likelihood_equals_enumeration(cohort, thesis, variant, ratio):
    arguments = cohort(variant, ratio, screened=700, visits=4)
    # Whole visits go too, baselines among them.
    arguments["data"] = arguments["data"].sample(frac=0.9, random_state=0)
    model = bs.RegressionToMean(**arguments)
    fit, names = model.fit_map(bootstrap=0), list(thesis.truths[variant])

    def brute(theta):
        return thesis.enumerate(dict(zip(names, theta, strict=True), psi_ratio=ratio), **arguments)

    loglik, prevalence = brute(fit.summary()["estimate"][names])
    assert fit.loglik == pytest.approx(loglik, abs=1e-8, rel=0)
    imputed = fit.prevalence()["estimate"]
    assert_allclose(imputed, prevalence.T.ravel()[: len(imputed)], atol=1e-10)

    rng = np.random.default_rng(0)
    theta, direction = rng.normal(size=(2, len(names)))
    (value,), (gradient,) = model._likelihood()(theta[None], np.arange(1))
    assert value == pytest.approx(brute(theta)[0], abs=1e-8, rel=0)
    slope = (brute(theta + 1e-5 * direction)[0] - brute(theta - 1e-5 * direction)[0]) / 2e-5
    assert gradient @ direction == pytest.approx(slope, rel=1e-6)


@given(st.sampled_from(VARIANTS[1:]), st.lists(st.floats(-2.5, 2.5), min_size=11, max_size=11))
def test_transitions_and_steady_state_are_the_thesis_s(thesis, variant, values):
    chain = Chain(variant)
    theta = np.array(values[: len(chain.names) + 1])
    p = dict(zip(chain.names, theta, strict=False), psi_ratio=np.exp(theta[-1]))
    steps = chain.steps(theta)
    # The printed formula loses half its digits near psi = 1.
    assert_allclose(steps.ravel(), np.ravel([thesis.transition(p, 0), thesis.transition(p, 1)]), atol=1e-7)
    assert_allclose(steady(steps[0]).ravel(), thesis.stationary(steps[0].reshape(4, 4)), atol=1e-11)


@given(st.lists(st.floats(-12, 12), min_size=7, max_size=7))
def test_rare_states_keep_their_relative_accuracy(values):
    chain = Chain("constant")
    steps = chain.steps(np.array([*values, 0.0]))
    p = steps.reshape(8, 4)
    assert_allclose(np.log(p[:, 0] * p[:, 3] / (p[:, 1] * p[:, 2])), values[6], atol=1e-6)
    a0, a1 = values[:2]
    equation_4 = np.exp(a0) * (1 + np.exp(a0 + a1)) / (1 + 2 * np.exp(a0) + np.exp(2 * a0 + a1))
    assert chain.prevalences(steps, [1.0])["px_off"] == pytest.approx(equation_4, rel=1e-8, abs=0)


def test_smooth_through_psi_of_one(mode):
    log_psi = np.array([-1e-4, -1e-9, -1e-15, 0, 1e-15, 1e-9, 1e-4])
    theta = np.column_stack([np.tile(mode.summary()["estimate"][:6], (7, 1)), log_psi])
    value, gradient = mode.model._likelihood()(theta, np.arange(7))
    assert_allclose(gradient[1:-1], np.tile(gradient[3], (5, 1)), atol=1e-5)
    assert (value[-1] - value[0]) / 2e-4 == pytest.approx(gradient[3, -1], rel=1e-6)


@pytest.mark.parametrize("variant", VARIANTS)
def test_counts_give_the_fit_of_the_rows(cohort, variant):
    arguments = cohort(variant, dropout=0.2, unanswered=(0, 0))
    data, size = arguments["data"], 2 if variant == "univariate" else 4
    state = (data["x"] if size == 2 else 2 * data["x"] + data["y"]).to_numpy(int)
    later, moves = (data["visit"] > 0).to_numpy(), np.zeros((size, size), int)
    np.add.at(moves, (np.roll(state, 1)[later], state[later]), 1)
    shared = {key: value for key, value in arguments.items() if key not in ("data", "id", "visit", "x", "y")}
    counted = bs.RegressionToMean.from_counts(baseline=np.bincount(state[~later]), transitions=moves, **shared)
    first, second = counted.fit_map(bootstrap=2000), bs.RegressionToMean(**arguments).fit_map(bootstrap=2000)
    assert first.loglik == pytest.approx(second.loglik, abs=1e-8, rel=0)
    assert_allclose(first.summary()["estimate"], second.summary()["estimate"], atol=1e-5)
    # Two standard deviations from 2,000 replicates differ by 2.2% by chance.
    assert_allclose(first.summary()["sd"], second.summary()["sd"], rtol=0.1)
    assert first.rows["used"] == len(data)


@pytest.mark.filterwarnings("ignore:The change in")
def test_a_long_history_does_not_underflow(cohort, thesis):
    arguments = cohort(screened=40, visits=900, dropout=0, unanswered=(0, 0))
    fit = bs.RegressionToMean(**arguments).fit_map(bootstrap=0)
    p, data = fit.summary()["estimate"].to_dict(), arguments["data"]
    state = (2 * data["x"] + data["y"]).to_numpy(int).reshape(-1, 900)
    start = thesis.enumerate(p, **arguments | {"data": data[data["visit"] == 0]})[0]
    assert fit.loglik == pytest.approx(start + np.log(thesis.transition(p, 1)[state[:, :-1], state[:, 1:]]).sum())
