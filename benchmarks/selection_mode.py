"""The mode and the Laplace posterior of the paper's model beside GJRM's mode, and how the cost grows with the rows."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from harness import ANALYSIS, HIV, REFERENCE, job, process, row

PEER = """
suppressWarnings(suppressMessages(library(GJRM))); given <- commandArgs(TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
d$region <- factor(d$region); d$interviewerID <- factor(d$interviewerID)
xt <- list(nb = list(NEIGHBOURS))
spent <- system.time(f <- suppressWarnings(
  gjrm(list(FORMULAS), data = d, copula = given[2], margins = c("probit", "probit"), model = "BSS")))
cat(sprintf('\\n{"warm": %f, "loops": %d}\\n', spent[["user.self"]] + spent[["sys.self"]], f$iter.sp))
"""


def has_gjrm() -> bool:
    finding = ["Rscript", "-e", "find.package('GJRM')"]
    return bool(shutil.which("Rscript")) and not subprocess.run(finding, capture_output=True).returncode


def gjrm(copula: str, repeats: int) -> dict | None:
    if not has_gjrm():
        return None
    neighbours = json.loads((REFERENCE / "selection/zambia_neighbours.json").read_text())
    formulas = ", ".join(re.sub(r"\s+", " ", ANALYSIS[role]) for role in ("selection", "outcome", "dependence"))
    script = PEER.replace("FORMULAS", formulas.replace("'mrf'", "'mrf', xt=xt"))
    script = script.replace(
        "NEIGHBOURS", ", ".join(f"`{name}` = c({', '.join(near)})" for name, near in neighbours.items())
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "peer.R").write_text(script)
        return middle([process(["Rscript", path, HIV, copula]) for _ in range(repeats)])


def middle(runs: list[dict]) -> dict:
    return {name: median(run[name] for run in runs) for name in runs[0]}


def beside(work: str, ours: dict, peer: dict | None, measure: str, unit: str, target: str) -> dict:
    shown = f"{ours[measure]:.3g} {unit}" + ("" if ours["converged"] else ", unsettled")
    if peer is None:
        return row(work, shown, "R with GJRM is not installed", None, target)
    unsettled = ", unsettled" if peer["loops"] >= 50 else ""
    return row(work, shown, f"GJRM {peer[measure]:.3g} {unit}{unsettled}", peer[measure] / ours[measure], target)


def rows(repeats: int) -> Iterator[dict]:
    if HIV.exists():
        mode, peer, laplace = job("mode", "J90", repeats), gjrm("J90", repeats), job("laplace", "J90", repeats)
        whole = middle([job("mode", "J90") for _ in range(repeats)])
        yield beside("Zambia, mode, warm", mode, peer, "warm", "s", "10")
        yield beside("Zambia, mode, whole process", whole, peer, "process", "s", "3")
        yield beside("Zambia, mode, peak memory", whole, peer, "MB", "MB", "over 1")
        yield beside("Zambia, Laplace posterior, warm, against GJRM's mode", laplace, peer, "warm", "s", "20")
    else:
        yield row("The Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")
    for people, target in ((6000, ""), (60_000, "at most linear"), (600_000, "at most linear; under 2 GB")):
        ours = job("scaling", people, repeats)
        yield row(f"Mode, {people:,} simulated people", f"{ours['warm']:.3g} s, {ours['MB']:,.0f} MB", target=target)


def slow_rows(repeats: int) -> Iterator[dict]:
    """With these copulas GJRM takes minutes, so it runs once."""
    for copula, name in {"N": "Gaussian", "F": "Frank", "G90": "Gumbel-90"}.items() if HIV.exists() else ():
        yield beside(f"Zambia, mode, {name}, warm", job("mode", copula, repeats), gjrm(copula, 1), "warm", "s", "20")
