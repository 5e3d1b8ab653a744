"""Timing calls and whole processes, on one thread."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("BAYESSEL_REFERENCE", ROOT.parent / "shared" / "reference"))
HIV = REFERENCE / "selection" / "hiv.csv"
ANALYSIS = tomllib.loads((ROOT / "models/zambia_hiv.toml").read_text(encoding="utf-8"))
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "LOKY_MAX_CPU_COUNT"), "1")
COMMAND = Path(sys.executable).with_name("bayessel")


def timed(work):
    """What `work()` gives, and its CPU seconds."""
    started = time.process_time()
    return work(), time.process_time() - started


def process(command: list, **environment: str) -> dict:
    """CPU seconds and peak megabytes of a command, with the JSON on its last line of output, if any."""
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen(list(map(str, command)), stdout=output, env=os.environ | ONE_THREAD | environment)
        _, status, usage = os.wait4(child.pid, 0)
        output.seek(0)
        last = output.read().strip().rpartition("\n")[2]
    if status:
        raise RuntimeError(f"{command} failed")
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"process": usage.ru_utime + usage.ru_stime, "MB": megabytes} | (
        json.loads(last) if last.startswith("{") else {}
    )


def empty_caches(folder: str) -> dict[str, str]:
    """The environment of a fresh install, which has compiled nothing yet."""
    return {
        "NUMBA_CACHE_DIR": f"{folder}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        "MPLCONFIGDIR": f"{folder}/matplotlib",
    }


def job(name: str, *arguments: object, **environment: str) -> dict:
    """One function of jobs.py, in a process of its own."""
    return process([sys.executable, "-W", "ignore", ROOT / "benchmarks/jobs.py", name, *arguments], **environment)


def row(work: str, ours: str, peer: str = "", ratio: float | None = None, target: str = "") -> dict:
    return {"work": work, "ours": ours, "peer": peer, "ratio": ratio, "target": target}
