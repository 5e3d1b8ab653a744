"""The sampler itself, on graphs whose posteriors are known."""

import ctypes
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.graph import Op
from pytensor.raise_op import CheckAndRaise
from scipy import sparse, stats

from bayessel.engines.nuts.density import Density
from bayessel.engines.nuts.sampler import run_nuts
from bayessel.engines.options import SamplerOptions

pytestmark = pytest.mark.slow
OPTIONS = SamplerOptions(draws=4000, tune=300, chains=2, seed=1, target_accept=0.8, cores=2, progress=False)


def conjugate():
    with pm.Model(coords={"group": ["a", "b"]}) as graph:
        rate = pm.Gamma("rate", 2.0, 1.0, dims="group")
        pm.Deterministic("total", rate.sum())
        pm.Poisson("count", rate, observed=pm.Data("counts", np.array([1, 10])), dims="group")
    return graph


@pytest.mark.parametrize("nearly_normal", [False, True])
def test_draws_are_on_the_variables_own_scales_with_their_labels(nearly_normal):
    tree = run_nuts(conjugate(), OPTIONS, nearly_normal=nearly_normal)
    rate = tree["posterior"]["rate"]
    for group, shape in (("a", 3), ("b", 12)):
        assert stats.kstest(rate.sel(group=group)[:, ::10].to_numpy().ravel(), "gamma", (shape, 0, 0.5)).pvalue > 1e-3
    assert_allclose(tree["posterior"]["total"], rate.sum("group"))
    assert tree["observed_data"]["count"].sel(group="b") == 10


def test_exact_motion_on_an_exact_normal_does_more_than_change_signs():
    with pm.Model() as graph:
        pm.Normal("x", 3.0, 2.0, shape=4)
    draws = run_nuts(graph, OPTIONS, nearly_normal=True)["posterior"]["x"].to_numpy()
    squares = ((draws - 3) / 2) ** 2
    assert stats.kstest(squares[:, ::20].ravel(), "chi2", (1,)).pvalue > 1e-3


def test_the_callback_gives_the_density_and_its_gradient():
    centres, picks = np.asfortranarray(np.arange(6.0).reshape(2, 3)), np.array([1, 1, 0], dtype=np.int32)
    with pm.Model() as graph:
        pm.Normal("level", pm.Data("middle", 0.5), 1.0)
        pm.Normal("cells", pm.Data("centres", centres)[pm.Data("picks", picks)], 2.0, shape=(3, 3))
    density, point, gradient, logp = Density(graph), np.linspace(-1, 1, 10), np.empty(10), np.empty(1)
    call = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_void_p] * 4)(density.callbacks[0].address)
    arguments = [array.ctypes.data for array in (point, gradient, logp, density.table)]
    mean, sd = np.r_[0.5, centres[picks].ravel()], np.r_[1.0, np.full(9, 2.0)]
    assert call(10, *arguments) == 0
    assert_allclose(logp, stats.norm.logpdf(point, mean, sd).sum())
    assert_allclose(gradient, (mean - point) / sd**2)
    point[3] = np.inf
    assert call(10, *arguments) > 0


class Doubled(Op):
    """A user's Op, which only Python can run."""

    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]

    def pullback(self, inputs, outputs, cotangents):
        return [2 * cotangents[0]]


@pytest.mark.filterwarnings("ignore:.*object mode.*")
def test_a_users_graph_may_hold_sparse_data_and_python_ops():
    swap = pytensor.shared(sparse.csr_matrix([[0.0, 1.0], [1.0, 0.0]]))
    with pm.Model() as graph:
        x, z = pm.Flat("x", shape=2), pm.Flat("z", shape=2)
        pm.Normal("swapped", pytensor.sparse.structured_dot(swap, x[:, None])[:, 0], 0.5, observed=[5.0, -2.0])
        pm.Normal("doubled", Doubled()(z), 1.0, observed=[-4.0, 10.0])
    posterior = run_nuts(graph, replace(OPTIONS, draws=1000), stored=["x", "z"])["posterior"]
    for name in ("x", "z"):
        assert stats.kstest((posterior[name].to_numpy()[:, ::5] - [-2, 5]).ravel() / 0.5, "norm").pvalue > 1e-3


def test_thinning_keeps_the_last_of_every_few_draws():
    every = run_nuts(conjugate(), replace(OPTIONS, draws=300))
    thinned = run_nuts(conjugate(), replace(OPTIONS, draws=100, thin=3))
    assert_array_equal(thinned["posterior"]["rate"], every["posterior"]["rate"][:, 2::3])
    assert_array_equal(thinned["sample_stats"]["logp"], every["sample_stats"]["logp"][:, 2::3])


def raising_above(limit):
    with pm.Model() as graph:
        x = pm.Normal("x")
        pm.Potential("guard", CheckAndRaise(ArithmeticError, "too large")(pt.zeros(()) + 1e-9 * x, x < limit))
    return graph


def test_an_error_in_the_density_is_a_divergence():
    tree = run_nuts(raising_above(1.5), OPTIONS, stored=["x"])
    assert tree["posterior"]["x"].max() < 1.5
    assert tree["sample_stats"]["diverging"].any()


def test_a_density_that_always_fails_says_why():
    with pytest.raises(RuntimeError) as raised:
        run_nuts(raising_above(-100.0), OPTIONS, stored=["x"])
    assert "too large" in raised.value.__notes__[0]


SCRIPT = """
import sys, numpy as np, pymc as pm
from bayessel.engines.nuts.density import Density
with pm.Model() as graph:
    pm.Normal("x", pm.Data("centre", np.array([float(sys.argv[1])])), float(sys.argv[2]), shape=1)
density = Density(graph)
print(density(np.zeros(1))[1][0], len(density._function.stats.cache_hits))
"""


def test_a_later_process_loads_the_code_only_if_the_graph_is_the_same(tmp_path):
    env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}

    def slope_and_hits(centre, sd):
        command = [sys.executable, "-c", SCRIPT, str(centre), str(sd)]
        return list(map(float, subprocess.run(command, env=env, capture_output=True, check=True).stdout.split()))

    assert slope_and_hits(1, 0.5) == pytest.approx([4, 0])
    assert slope_and_hits(2, 0.5) == pytest.approx([8, 1])
    assert slope_and_hits(2, 0.25)[0] == pytest.approx(32)


ENDLESS = """
import functools, signal, nutpie, pymc as pm
from bayessel.engines.nuts import sampler as nuts
from bayessel.engines.options import SamplerOptions
signal.signal(signal.SIGINT, signal.default_int_handler)
told = []
def tell(chains):
    if not told and all(chain.finished_draws > 500 for chain in chains):
        told.append(print("sampling", flush=True))
nutpie.sample = functools.partial(nutpie.sample, progress_callback=tell)
with pm.Model() as graph:
    pm.Normal("x", shape=2)
options = SamplerOptions(draws=10, tune=5_000_000, chains=2, seed=1, target_accept=0.8, cores=2, progress=False)
try:
    nuts.run_nuts(graph, options)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_stops_the_chains_and_gives_no_partial_trace():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "sampling\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "interrupted\n"
            assert child.returncode == 0
        finally:
            child.kill()
