"""What users wait for before any fitting: imports and compiling."""

import sys
import tempfile
from collections.abc import Iterator
from statistics import median

from harness import COMMAND, empty_caches, job, process, row


def rows(repeats: int) -> Iterator[dict]:
    seconds = median(process([COMMAND, "--help"])["process"] for _ in range(repeats))
    yield row("`bayessel --help`", f"{seconds:.2f} s", target="at once")
    with tempfile.TemporaryDirectory() as folder:
        caches, bare = empty_caches(folder), [sys.executable, "-c", "import pymc, nutpie, arviz"]
        first = job("start_up", **caches)
        pairs = [(job("start_up", **caches), process(bare, **caches)) for _ in range(repeats)]
    later = median(run["process"] - run["again"] for run, _ in pairs)
    imports = median(run["process"] for _, run in pairs)
    yield row("NUTS start-up: the first ever", f"{first['process'] - first['again']:.0f} s")
    shown = f"{later:.1f} s, {later / imports:.1f} times as long", f"`{bare[-1]}` {imports:.1f} s"
    yield row("NUTS start-up: a later process", *shown, target="under 2.5 times")
    yield row("NUTS start-up: new data in the same process", f"{median(run['again'] for run, _ in pairs):.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        demo = process([COMMAND, "demo", "--out", f"{folder}/results"], **empty_caches(folder))
    yield row("`bayessel demo` from a fresh install", f"{demo['process']:.0f} s", target="60 s")
