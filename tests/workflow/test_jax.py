"""Every graph runs under JAX, with the density that the compiled kernels give it."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayessel as bs
from bayessel.algebra.design import Block, Design
from bayessel.engines.nuts.graph import predictor
from bayessel.rtm.chain import MAX_LOG_ODDS
from bayessel.rtm.histories import ALLOWED
from bayessel.rtm.op import log_likelihoods

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning"),
    # PyTensor's warning that JAX has dropped a check.
    pytest.mark.filterwarnings("error:Skipping"),
]


def assert_same_density(graph):
    """JAX differentiates its own log density, as under NumPyro. The reference calls the kernels, with no rewriting."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    rng = np.random.default_rng(0)
    point = {name: value + 0.3 * rng.standard_normal(value.shape) for name, value in graph.initial_point(0).items()}
    with np.errstate(all="ignore"):
        expected = graph.compile_fn([graph.logp(), graph.dlogp()], inputs=graph.value_vars, mode="FAST_COMPILE")(point)
    value, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(graph)))([point[v.name] for v in graph.value_vars])
    assert value.dtype == np.float64 and np.isfinite(value)
    assert_allclose(value, expected[0], rtol=1e-12)
    assert_allclose(np.concatenate([np.ravel(part) for part in slopes]), expected[1], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["linked", "imputation", "binomial", "dispersed", "iid", "sar", "icar", "bym2", "cohort", "truncated"]
)
def test_density_and_gradient(model_of, name):
    assert_same_density(model_of(name).to_pymc())


def test_interventions_with_varying_dependence_and_heavy_tails(model_of):
    graph = model_of("varying").to_pymc()
    assert_same_density(pm.do(graph, {"tau": -0.3, "outcome:s(age)": 0.01 * np.array(graph.coords["age"])}))


def test_a_users_likelihood_with_tau_fixed(model_of):
    model = model_of("fixed").replace(copula="F", links=("logit", "cloglog"))
    people = model.arguments["data"]
    with model.to_pymc(likelihood=False) as graph:
        cells = bs.copula_cells("F", graph["eta_selection"], graph["eta_outcome"], graph["eta_dependence"])
        pm.Categorical("seen", logit_p=cells, observed=(people["consent"] + people["hiv"].fillna(0)).astype(int))
    assert_same_density(graph)


def test_an_impossible_intervention_is_still_an_error():
    model = bs.ImputationModel("hiv ~ s(age, k=4)", data=bs.load_example("survey").head(300))
    graph = model.to_pymc()
    spike = pm.do(graph, {"outcome:s(age)": 1.0 * (np.array(graph.coords["age"]) == 30)})
    with pytest.raises(ValueError, match="cannot take the shape"):
        pm.sample(model=spike, chains=1, nuts_sampler="numpyro", progressbar=False)


def test_every_kind_of_look_up_and_its_transpose():
    rng, rows = np.random.default_rng(0), 5001
    blocks = [Block(rng.integers(count, size=rows), None, count) for count in [2] * 9 + [5, 40, 900]]
    blocks.append(Block(rng.integers(7, size=rows), None, 7, rng.normal(size=rows)))
    blocks.append(Block(rng.integers(30, size=rows), rng.normal(size=(30, 4)), 4))
    blocks.append(Block(np.arange(rows), rng.normal(size=(rows, 2)), 2))
    design, coefficients, slopes = Design(blocks, rows), pt.dvector(), rng.normal(size=rows)
    eta, point = predictor(design, coefficients), rng.normal(size=design.width)
    found = pytensor.function([coefficients], [eta, pt.grad(eta @ slopes, coefficients)], mode="JAX")(point)
    assert_allclose(found[0], design.dense() @ point, atol=1e-12)
    assert_allclose(found[1], slopes @ design.dense(), atol=1e-10)


@pytest.mark.parametrize("nested", [0.0, 1.0])
def test_each_history_of_a_chain_out_to_the_bounds_of_its_log_odds(nested):
    rng, log_odds = np.random.default_rng(0), pt.dvector()
    # Where y implies x, y is never seen without it.
    codes = rng.choice([0, 2, 3, 4, 5, 6, 7, 8] if nested else 9, size=(40, 4))
    # Two nodes, and two arms beside being off study.
    people = ALLOWED[codes], 1.0 * (np.arange(40) % 4 == 0), rng.integers(3, size=(40, 4))
    each = log_likelihoods(log_odds, np.array([0.3, 0.7]), np.float64(nested), *people)
    outputs = [each, pt.grad(each @ rng.uniform(size=42), log_odds)]
    traced, compiled = (pytensor.function([log_odds], outputs, mode=mode) for mode in ("JAX", "FAST_COMPILE"))
    for point in np.repeat([0, 1, 10, MAX_LOG_ODDS], 5)[:, None] * rng.normal(size=(20, 72)):
        for found, expected in zip(traced(point), compiled(point), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize(("name", "asked"), [("selection", ["prevalence", "tau", "beta"]), ("counted", ["alpha2"])])
def test_numpyro_draws_from_the_same_posterior(model_of, name, asked):
    people = bs.load_example("survey").head(300)
    model = (
        model_of(name)
        if name == "counted"
        else bs.SelectionModel(selection="consent ~ age", outcome="hiv ~ rural", data=people)
    )
    options = {"draws": 1000, "tune": 400, "chains": 1, "random_seed": 1}
    ours = model.sample(**options, progress=False).idata
    theirs = pm.sample(**options, model=model.to_pymc(), nuts_sampler="numpyro", progressbar=False)
    a, b = (az.summary(tree, var_names=asked, round_to="none") for tree in (ours, theirs))
    for moment in ("mean", "sd"):
        assert (abs(a[moment] - b[moment]) < 4 * np.hypot(a[f"mcse_{moment}"], b[f"mcse_{moment}"])).all(), (a, b)


_JAX = """
import jax, pymc.sampling.jax, pytensor.tensor as pt
pt.exp(x := pt.dscalar()).eval({x: 1.0}, mode="JAX")
"""
_BAYESSEL = """
import bayessel as bs, pytensor.tensor as pt
cells = bs.copula_cells("FGM", eta := pt.dvector(), 0.1, 0.2)
compiled = cells.eval({eta: [0.3]})
"""


@pytest.mark.parametrize(
    "start",
    [_JAX + _BAYESSEL, _BAYESSEL + "import sys; assert not {'jax', 'numpyro'} & set(sys.modules)"],
    ids=["JAX first", "JAX only when it is asked for"],
)
def test_order_of_imports(start):
    code = start + "\nassert abs(cells.eval({eta: [0.3]}, mode='JAX') - compiled).max() < 1e-14"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
