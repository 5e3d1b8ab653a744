"""The sampler itself, on graphs whose posteriors are known."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.raise_op import CheckAndRaise
from scipy import stats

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


def test_draws_are_on_the_variables_own_scales_with_their_labels():
    tree = run_nuts(conjugate(), OPTIONS)
    rate = tree["posterior"]["rate"]
    for group, shape in (("a", 3), ("b", 12)):
        assert stats.kstest(rate.sel(group=group)[:, ::10].to_numpy().ravel(), "gamma", (shape, 0, 0.5)).pvalue > 1e-3
    assert_allclose(tree["posterior"]["total"], rate.sum("group"))
    assert tree["observed_data"]["count"].sel(group="b") == 10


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
import signal, pymc as pm
from bayessel.engines.nuts import density
from bayessel.engines.nuts import sampler as nuts
from bayessel.engines.options import SamplerOptions
signal.signal(signal.SIGINT, signal.default_int_handler)
calls, call = [], density.Density.__call__
def counted(self, point):
    calls.append(1)
    if len(calls) == 500:
        print("sampling", flush=True)
    return call(self, point)
density.Density.__call__ = counted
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
