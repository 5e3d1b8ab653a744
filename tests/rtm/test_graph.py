"""The sampler's graphs equal the one that users get, which carries the derived quantities and has a Hessian."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayessel as bs
from bayessel.rtm.graph import by_pattern
from bayessel.rtm.normal_graph import from_sums
from bayessel.rtm.normal_likelihood import DESIGNS
from bayessel.rtm.simulate import simulate_normal

pytestmark = pytest.mark.slow
UNCOMPILED = pytensor.compile.Mode("py", None)
NORMAL = {"mu": 130.0, "sigma": 15.0, "rho": 0.7, "gamma": 0.6}
MIXED = {
    "alpha1": {"dist": "StudentT", "nu": 3, "sigma": 1},
    "gamma0": {"dist": "Laplace", "b": 1},
    "gamma2": {"dist": "Normal", "mu": 0.3, "sigma": 0.5},
}
COUNTS = {"screened": 1000, "screened_positive": 300, "baseline": [0, 300], "transitions": [[250, 50], [150, 150]]}


def normal_model(design, direction="above", **options):
    study = simulate_normal(NORMAL, np.random.default_rng(1), screened=300, threshold=135, design=design)
    if direction == "below":
        study |= {"data": 270 - study["data"], "direction": direction}
    study["data"].loc[::7, "after"] = np.nan
    return bs.NormalRegressionToMean(**study, **options)


def density(graph):
    """The log density and its gradient, as a function of one flat vector on the unconstrained scale."""
    logp, inputs = graph.logp(), graph.value_vars
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode=UNCOMPILED)
    shapes = [value.type.shape for value in inputs]

    def at(point):
        parts = np.split(point, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        value, *gradient = function(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))
        return value, np.hstack(gradient)

    return at


def choose(n, k):
    return stats.binom.logpmf(k, n, 0.5) + n * np.log(2)


@pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")
@pytest.mark.parametrize(
    ("variant", "changes"),
    [
        ("counts", {}),
        ("univariate", {}),
        ("nested", {}),
        ("constant", {"psi_ratio": 3.0, "priors": MIXED}),
        ("constant", {"psi_ratio": {"dist": "Uniform", "lower": 0.2, "upper": 3}}),
        ("by_state", {"psi_ratio": {"dist": "LogNormal", "mu": 0.7, "sigma": 0.3}, "priors": MIXED}),
    ],
)
def test_the_binary_samplers_graph_is_the_users_graph(cohort, variant, changes):
    if variant == "counts":
        model = bs.RegressionToMean.from_counts(**COUNTS)
    else:
        arguments = cohort(variant, screened=300)
        model = bs.RegressionToMean(
            **arguments | changes | {"data": arguments["data"].sample(frac=0.9, random_state=0)}
        )
    kinds = [prior["dist"] for prior in model.priors.values()]
    # The sampler has one vector for each distribution.
    order = np.argsort([kinds.index(kind) for kind in kinds], kind="stable")
    constant = choose(model.arguments["screened"], model.arguments["screened_positive"])
    users, samplers = density(model.to_pymc()), density(by_pattern(model.structure, model.specification))
    for point in np.random.default_rng(0).normal(size=(3, len(kinds))):
        (expected, slope), (value, gradient) = users(point), samplers(point[order])
        assert_allclose(value + constant, expected, rtol=1e-11)
        assert_allclose(gradient, slope[order], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("design", "direction"), [*((design, "above") for design in DESIGNS), ("censored", "below")])
def test_the_normal_samplers_graph_is_the_users_graph(design, direction):
    model = normal_model(design, direction, priors={"gamma": {"dist": "StudentT", "nu": 3, "sigma": 1}})
    data = model.arguments["data"]
    # The sums are of standardised values, and they leave out the censored design's binomial coefficient.
    constant = (design == "censored") * choose(300, len(data)) - data.count().sum() * np.log(
        model.structure.totals.scale
    )
    users, samplers = density(model.to_pymc()), density(from_sums(model.structure))
    for point in np.random.default_rng(0).normal([133, 2.7, 0, 1], [5, 0.3, 1, 1], size=(3, 4)):
        (expected, slope), (value, gradient) = users(point), samplers(point)
        assert_allclose(value + constant, expected, rtol=1e-11)
        assert_allclose(gradient, slope, rtol=1e-8, atol=1e-8)


def derived(graph, values):
    outputs = graph.deterministics
    found = pytensor.function([graph[name] for name in values], outputs, mode=UNCOMPILED)(**values)
    return {output.name: value for output, value in zip(outputs, found, strict=True)}


def test_the_binary_graph_carries_the_study_effects(mode, thesis, steady_truth):
    graph, truth = mode.model.to_pymc(likelihood=False), thesis.truths["constant"]
    found, levels = derived(graph, truth), steady_truth(truth)
    assert not graph.observed_RVs
    assert_allclose([found[name] for name in levels.index], levels)
    assert found["study_effect_y"] == pytest.approx(levels["py_on"] - levels["py_off"])
    assert_allclose(found["transition"], [thesis.transition(truth, 0), thesis.transition(truth, 1)])


def test_the_normal_graph_carries_the_study_effect():
    graph = normal_model("censored").to_pymc(likelihood=False)
    found, excess = derived(graph, NORMAL), stats.truncnorm.mean(1 / 3, np.inf) * 15
    parts = {"change": -0.58 * excess, "study_effect": -0.28 * excess, "regression": -0.3 * excess}
    expected = parts | {"delta": 0.28 / 0.58, "slope": 0.42, "mean_baseline": 130 + excess}
    assert not graph.observed_RVs
    assert {name: float(found[name]) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("family", ["binary", "normal"])
def test_second_derivatives_are_the_slopes_of_the_first(family):
    import pymc as pm

    if family == "binary":
        graph, point = bs.RegressionToMean.from_counts(**COUNTS).to_pymc(), np.array([-1.0, 1.2, -0.3])
        with graph:
            # A function of the likelihood that is not linear needs the derivative in the kernel's weights too.
            history = pm.logp(graph["history"], graph.rvs_to_values[graph["history"]])
            pm.Potential("mixture", pt.softplus(history).sum())
    else:
        graph, point = normal_model("selected").to_pymc(), np.array([131.0, 2.7, 0.8, 0.6])
    hessian = pytensor.function(graph.value_vars, graph.d2logp(negate_output=False), mode=UNCOMPILED)(*point)
    at = density(graph)
    expected = [(at(point + step)[1] - at(point - step)[1]) / 2e-4 for step in 1e-4 * np.eye(len(point))]
    assert_allclose(hessian, expected, rtol=1e-5, atol=1e-6)


def test_the_samplers_graph_with_a_shift_is_the_users_graph():
    for effect, values in (("shift", {"shift": -5.0}), ("both", {"gamma": 0.6, "shift": -5.0})):
        model = normal_model("complete", effect=effect)
        constant = -model.arguments["data"].count().sum() * np.log(model.structure.totals.scale)
        users, samplers = density(model.to_pymc()), density(from_sums(model.structure))
        for point in np.random.default_rng(0).normal([133, 2.7, 0, *values.values()], 0.5, size=(3, 3 + len(values))):
            (expected, slope), (value, gradient) = users(point), samplers(point)
            assert_allclose(value + constant, expected, rtol=1e-11)
            assert_allclose(gradient, slope, rtol=1e-8, atol=1e-8)
        found = derived(model.to_pymc(likelihood=False), {"mu": 130.0, "sigma": 15.0, "rho": 0.7} | values)
        scaled = 0.7 * (values.get("gamma", 1) - 1) * stats.truncnorm.mean(1 / 3, np.inf) * 15
        assert found["study_effect"] == pytest.approx(scaled - 5)


def test_the_samplers_graphs_of_a_trial_are_the_users_graphs():
    effects = {"placebo": 1.0, "drug": 0.6}
    normal = bs.NormalRegressionToMeanPlan(
        **NORMAL | {"gamma": effects}, shift=-5, screened=300, threshold=135, design="complete"
    )
    model = bs.NormalRegressionToMean(**normal.simulate())
    point, constant = np.array([133, 2.7, 0.5, 0.9, 0.5, 1, -4]), -600 * np.log(model.structure.totals.scale)
    (expected, slope), (value, gradient) = density(model.to_pymc())(point), density(from_sums(model.structure))(point)
    assert_allclose([value + constant, *gradient], [expected, *slope], rtol=1e-8)

    chances = {"px_off": 0.4, "phi_x": 2, "theta_x": effects, "py_off": 0.5, "phi_y": 2, "theta_y": 1, "psi": 2}
    binary = bs.RegressionToMeanPlan.from_prevalences(**chances, screened=300, visits=4, start=1, lasting_sd_x=1)
    model = bs.RegressionToMean(**binary.simulate())
    point, constant = np.random.default_rng(0).normal(size=12), choose(300, model.arguments["screened_positive"])
    expected, slope = density(model.to_pymc())(point)
    value, gradient = density(by_pattern(model.structure, model.specification))(point)
    assert_allclose([value + constant, *gradient], [expected, *slope], rtol=1e-8)
