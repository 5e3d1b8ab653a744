"""Start-up, and NUTS with a thousand effects. Each NUTS figure is from one run."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from harness import job, process, row


def rows(repeats: int = 3) -> list[dict]:
    command = [Path(sys.executable).with_name("bayessel"), "--help"]
    found = [
        row(
            "`bayessel --help`",
            f"{median(process(command)['process'] for _ in range(repeats)):.2f} s",
            target="at once",
        )
    ]
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": f"{cache}/numba", "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor"}
        cold, warm = job("start_up", **empty), job("start_up", **empty)
    found += [
        row("NUTS start-up: first ever, imports included", f"{cold['process'] - cold['again']:.0f} s"),
        row("NUTS start-up: a later process", f"{warm['process'] - warm['again']:.0f} s"),
        row("NUTS start-up: new data in the same process", f"{warm['again']:.1f} s"),
    ]
    for kind, what in (("re", "1,000 cluster effects"), ("mrf", "a field over 1,000 districts")):
        run = job("thousand", kind)
        shown = f"{run['process']:.0f} s, {run['MB']:,.0f} MB, R-hat {run['r_hat']:.3f}, least ESS {run['ess']:.0f}"
        found.append(
            row(
                f"NUTS, 15,000 people, {what}",
                shown + ("" if run["converged"] else ", NOT converged"),
                target="converges",
            )
        )
    return found
