"""Threads, read-only installs, killed runs and lost clusters."""

import json
import os
import shutil
import stat
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayessel as bs
from bayessel.analysis.folder import staged
from bayessel.compiling import once
from bayessel.errors import BayesselWarning, warn, warnings_about

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def python(code, prefix=(), **options):
    done = subprocess.run([*prefix, sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_of_package(folder):
    shutil.copytree(Path(bs.__file__).parent, folder / "bayessel", ignore=shutil.ignore_patterns("__pycache__"))


def test_threads_share_one_build():
    build = once(lambda name: time.sleep(0.05) or object())
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(build, "aaaa"))) == 1


def test_overlapping_runs_leave_warnings_and_blas_as_they_were():
    inside, leave = [threading.Event(), threading.Event()], [threading.Event(), threading.Event()]

    def work(i, rng):
        warn("muted")
        inside[i].set()
        return leave[i].wait(60)

    with threadpool_limits(2), warnings.catch_warnings(record=True, action="always") as seen:
        before = threadpool_info()
        with ThreadPoolExecutor(2) as pool:
            runs = []
            for i in range(2):
                runs.append(pool.submit(bs.run_replicates, work, [i], seed=1, workers=1, progress=False))
                assert inside[i].wait(60)
            warn("during")
            for i in range(2):
                leave[i].set()
                assert runs[i].result().results == [True]
        warn("after")
        assert threadpool_info() == before
    assert [str(w.message) for w in seen if w.category is BayesselWarning] == ["during", "after"]


RACE = """
import threading, time, numpy as np
from numba.core.compiler_lock import global_compiler_lock
from bayessel.likelihoods.copulas import ops
from bayessel.likelihoods.copulas.families import BOTH
from bayessel.likelihoods.copulas.kernel import kernel
if len(names) > 1:
    for name in names:
        kernel(name, 1)
    threads = [threading.Thread(target=ops.Pointwise(name).function) for name in names]
    with global_compiler_lock:
        for thread in threads:
            thread.start()
            time.sleep(1)
    for thread in threads:
        thread.join()
for name in names:
    events = np.array([[0, 0, BOTH, 0, 1, 0, 0, 0, 0]])
    print(np.exp(ops.Pointwise(name).function()(np.array([[0.0, 0.0, 1.0]]), np.zeros(1, np.int64), events)[0][0]))
"""


@pytest.mark.slow
def test_threads_do_not_swap_kernels(tmp_path):
    # The copulas' textbook forms at u = v = 1/2, with theta = e and theta = 1.
    truth = {"clayton": (2 * 2**np.e - 1) ** (-1 / np.e), "frank": -np.log1p(np.expm1(-0.5) ** 2 / np.expm1(-1))}
    for names in (["clayton", "frank"], ["clayton"]):
        found = python(f"names = {names}{RACE}", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        assert list(map(float, found.split())) == pytest.approx([truth[name] for name in names])


@pytest.mark.slow
def test_threads_compile_a_graph_once_and_keep_their_own_data(monkeypatch):
    import pymc as pm

    from bayessel.engines.nuts import density

    def sample(centre):
        with pm.Model() as graph:
            pm.Normal("threaded", pm.Data("centre", np.array([centre])), 0.1, shape=1)
        return graph

    compiles, original = [], density._compile
    monkeypatch.setattr(density, "_compile", lambda *given: compiles.append(1) or original(*given))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(density.Density, [sample(-5.0), sample(5.0)]))
    assert len(compiles) == 1
    assert [one(np.zeros(1))[1][0] for one in found] == pytest.approx([-500.0, 500.0])


@posix
@pytest.mark.slow
def test_a_read_only_install_and_home_work(tmp_path):
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root ignores permissions without setpriv")
    copy_of_package(tmp_path)
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS")}
    code = """
import bayessel.rtm.kernel, bayessel.algebra.lookups, pytensor.link.numba.cache, numpy as np
from bayessel.likelihoods.copulas.kernel import kernel
out = np.empty((4, 8))
kernel("none", 1)(np.zeros((3, 8)), np.array([[0, 8, 0, 0, 1, 0, 0, 0, 0]]), out)
print(np.exp(out[0, 0]))
"""
    subprocess.run(["chmod", "-R", "a-w", tmp_path], check=True)
    try:
        assert float(python(code, prefix, cwd=tmp_path, env=env | {"HOME": str(tmp_path)})) == pytest.approx(0.5)
    finally:
        subprocess.run(["chmod", "-R", "u+w", tmp_path], check=True)


@pytest.mark.slow
def test_the_chain_kernel_is_cached_under_the_files_it_inlines(tmp_path):
    copy_of_package(tmp_path)
    names = set()
    for changed in ("version.py", "rtm/scalars.py", "rtm/chain.py", "likelihoods/copulas/plackett.py"):
        with (tmp_path / "bayessel" / changed).open("a") as source:
            source.write("# changed\n")
        names.add(python("from bayessel.rtm.kernel import evaluate; print(evaluate.__qualname__)", cwd=tmp_path))
    assert len(names) == 4


def test_a_killed_runs_folder_is_removed_and_a_live_ones_is_not(tmp_path):
    code = "import os, pathlib\nfrom bayessel.analysis.folder import staged\n"
    code += "with staged(pathlib.Path(%r), []): os._exit(0)"
    python(code % str(tmp_path))
    (dead,) = [path for path in tmp_path.iterdir() if path.is_dir()]
    (dead / "earlier").mkdir()
    (dead / "earlier" / "report.html").write_text("swapped out")
    with staged(tmp_path, []) as live:
        live.path("a.csv").write_text("a")
        with staged(tmp_path, []):
            pass
    assert (tmp_path / "a.csv").read_text() == "a"
    assert (tmp_path / "earlier" / "report.html").read_text() == "swapped out"
    assert not list(tmp_path.glob(".bayessel-partial-*"))


@posix
def test_the_stage_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").mkdir()
    with staged(tmp_path, []) as stage:
        (path := stage.path("a.csv")).touch()
        assert stat.S_IMODE(path.parent.stat().st_mode) == stat.S_IMODE((tmp_path / "plain").stat().st_mode)


@pytest.mark.slow
def test_a_parallel_run_exits_without_pgrep(tmp_path):
    code = "import bayessel as bs; print(bs.run_replicates(lambda i, _: i, 3, seed=1, workers=2).results)"
    assert "[0, 1, 2]" in python(code, env=os.environ | {"PATH": str(tmp_path)})


@posix
@pytest.mark.slow
def test_a_lost_scheduler_loses_no_work(tmp_path):
    pytest.importorskip("distributed")
    contact = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", str(contact)]
    commands = [["distributed.cli.dask_scheduler", "--port", "0"]]
    commands += [["distributed.cli.dask_worker", "--nthreads", "2", "--no-nanny"]]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    processes = [subprocess.Popen([sys.executable, "-m", *command, *local], **quiet) for command in commands]
    here, scheduler, journal = os.getpid(), processes[0].pid, tmp_path / "journal"

    def work(i, rng):
        if os.getpid() != here:
            if journal.read_text().count("\n") > 2:
                os.kill(scheduler, 9)
            time.sleep(0.3)
        return [rng.random(), os.getpid() == here]

    try:
        for _ in range(1200):
            if contact.exists() and contact.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(contact.read_text())["address"]
        with pytest.warns(BayesselWarning) as seen:
            run = bs.run_replicates(work, 40, seed=1, workers=address, checkpoint=journal, progress=False)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert any("Finished tasks are kept" in str(warning.message) for warning in seen)
    values, ran_here = zip(*run.results, strict=True)
    assert list(values) == [np.random.default_rng(child).random() for child in np.random.SeedSequence(1).spawn(40)]
    assert 0 < sum(ran_here) < 40


def test_a_warnings_subject_stays_in_its_own_thread():
    with pytest.warns(BayesselWarning) as caught, warnings_about("men"):
        warn("here")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "elsewhere").result()
    assert [str(warning.message) for warning in caught] == ["men: here", "elsewhere"]
