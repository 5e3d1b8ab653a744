"""The replicate runner. Work is defined inside functions, so that it reaches other processes by value."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import psutil
import pytest

from bayessel import InputError, run_replicates

run = partial(run_replicates, progress=False)
posix = pytest.mark.skipif(os.name != "posix", reason="sends SIGKILL")


def expected(seed, count):
    return [np.random.default_rng(child).random() for child in np.random.SeedSequence(seed).spawn(count)]


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never happened")


@pytest.mark.parametrize("workers", [None, 1, 2])
def test_results_depend_on_the_seed_alone(workers):
    found = run(lambda task, rng: (task, rng.random(), os.getpid()), "abcdefg", seed=3, workers=workers).results
    assert [row[:2] for row in found] == list(zip("abcdefg", expected(3, 7), strict=True))
    assert (os.getpid() in {row[2] for row in found}) == (workers != 2)


def test_failures_are_counted_in_their_places():
    found = run(lambda task, rng: 1 / task, [1, 0, 2], seed=0)
    assert found.results == [1, None, 0.5]
    assert found.failures == {1: "ZeroDivisionError: division by zero"}


def dying(marker):
    """Task 2 loses its worker once, and task 5 every time."""

    def work(task, rng):
        if task == 5 or (task == 2 and not marker.exists()):
            marker.touch()
            os._exit(1)
        return rng.random()

    return work


@pytest.mark.slow
def test_a_lost_worker_costs_only_the_task_that_kills_every_time(tmp_path):
    found = run(dying(tmp_path / "died"), 8, seed=1, workers=2, checkpoint=tmp_path / "run.jsonl")
    assert found.results == [None if i == 5 else value for i, value in enumerate(expected(1, 8))]
    assert found.failures == {5: "The worker process died."}
    again = run(lambda task, rng: "again", 8, seed=1, checkpoint=tmp_path / "run.jsonl")
    assert [i for i, result in enumerate(again.results) if result == "again"] == [5]


@posix
def test_a_killed_run_resumes_and_leaves_no_workers(tmp_path):
    code = (
        "import time, bayessel\n"
        "bayessel.run_replicates(lambda task, rng: rng.random() if task < 4 else time.sleep(600), 9, seed=5,\n"
        "                        workers=2, checkpoint='run.jsonl', progress=False)"
    )
    journal = tmp_path / "run.jsonl"
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: journal.exists() and journal.read_text().count("\n") == 5)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.send_signal(signal.SIGKILL)
    assert len(children) >= 2
    wait_for(lambda: not any(child.is_running() and child.status() != psutil.STATUS_ZOMBIE for child in children))
    ran = []
    found = run(lambda task, rng: ran.append(task) or rng.random(), 9, seed=5, checkpoint=journal)
    assert ran == [4, 5, 6, 7, 8]
    assert found.results == expected(5, 9)


def test_spoilt_lines_run_again_and_the_rest_read_as_at_first(tmp_path):
    journal, ran = tmp_path / "new" / "run.jsonl", []

    def work(task, rng):
        ran.append(task)
        return {"draws": rng.random(2), "pair": (np.int64(task), np.inf)}

    first = run(work, 4, seed=0, checkpoint=journal)
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join([*lines[:2], b"\0" * 30 + b"\n", lines[3], lines[4][:-9]]))
    assert run(work, 4, seed=0, checkpoint=journal) == first
    assert run(work, 4, seed=0, checkpoint=journal) == first
    assert ran == [0, 1, 2, 3, 1, 3]


def test_a_checkpoint_serves_one_run_and_overwrites_nothing(tmp_path):
    run(lambda task, rng: 0, 2, seed=0, checkpoint=tmp_path / "run.jsonl")
    (tmp_path / "survey.csv").write_text("a,b")
    for name, count, seed in [("run.jsonl", 2, 1), ("run.jsonl", 3, 0), ("survey.csv", 2, 0)]:
        with pytest.raises(InputError, match="Choose another checkpoint"):
            run(lambda task, rng: 0, count, seed=seed, checkpoint=tmp_path / name)
    assert (tmp_path / "survey.csv").read_text() == "a,b"
    with pytest.raises(InputError, match="as a checkpoint"):
        run(lambda task, rng: 0, 2, seed=0, checkpoint=tmp_path)
    with pytest.raises(InputError, match="must be JSON data, not set"):
        run(lambda task, rng: {1}, 2, seed=0, checkpoint=tmp_path / "other.jsonl")


@pytest.mark.parametrize("workers", [0, 1.5, "4"])
def test_bad_workers_are_refused(workers):
    with pytest.raises(InputError, match="workers must be"):
        run(lambda task, rng: 0, 2, seed=0, workers=workers)


def test_work_that_cannot_travel_says_so():
    lock = threading.Lock()
    with pytest.raises(InputError, match="workers=1"):
        run(lambda task, rng: lock.locked(), 2, seed=0, workers=2)


@posix
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_and_survives_a_lost_worker(tmp_path):
    pytest.importorskip("distributed")
    contact, local = tmp_path / "scheduler.json", ["--host", "127.0.0.1", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(contact)]
    commands = [["distributed.cli.dask_scheduler", "--port", "0", *local]]
    commands += 2 * [["distributed.cli.dask_worker", "--nthreads", "1", "--no-nanny", *local]]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    processes = [subprocess.Popen([sys.executable, "-m", *command], **quiet) for command in commands]
    marker = tmp_path / "died"

    def work(task, rng):
        if task[1] == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return 1 / (task[1] - 7) and rng.random()

    try:
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        found = run(work, [(abs, i) for i in range(8)], seed=2, workers=address)
        assert sum(process.poll() is not None for process in processes[1:]) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert found.results == [*expected(2, 7), None]
    assert list(found.failures) == [7]
