"""The mode of the paper's model beside R's GJRM, and how its cost grows with the rows."""

import json
import re
import shutil
import subprocess
import tempfile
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


def gjrm(copula: str, repeats: int) -> dict | None:
    present = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "find.package('GJRM')"], capture_output=True).returncode
    )
    if not present:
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


def rows(repeats: int = 3) -> list[dict]:
    found = [] if HIV.exists() else [row("Mode of the Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")]
    for copula, name in (
        {"J90": "Joe-90", "N": "Gaussian", "F": "Frank", "G90": "Gumbel-90"}.items() if HIV.exists() else ()
    ):
        warm, peer = job("mode", copula, repeats), gjrm(copula, repeats)
        found.append(beside(f"Zambia, mode, {name}, warm", warm, peer, "warm", "s", "10" if copula == "J90" else "20"))
        if copula == "J90":
            whole = middle([job("mode", copula) for _ in range(repeats)])
            found.append(beside("Zambia, mode, Joe-90, whole process", whole, peer, "process", "s", "3"))
            found.append(beside("Zambia, mode, Joe-90, peak memory", whole, peer, "MB", "MB", "over 1"))
    for people, target in ((6000, ""), (60_000, "at most linear"), (600_000, "at most linear; under 2 GB")):
        ours = job("scaling", people, repeats)
        found.append(
            row(f"Mode, {people:,} simulated people", f"{ours['warm']:.3g} s, {ours['MB']:,.0f} MB", target=target)
        )
    return found
