"""Continuous outcomes and a treatment, with splines and a ridge term on 6,000 simulated people, beside GJRM's mode.

The posteriors miss their target. For the log-normal margin, a third of the time is the grid over tau, which is walked
to both ends because the likelihood can have two peaks. A fifth is the draws, and two fifths the mean over every person
and draw, most of it in exponentials. A normal margin's mean is linear, and costs almost nothing.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from harness import process, timed
from scipy import special
from selection_mode import beside, has_gjrm

import bayessel as bs

PEOPLE, INTERVIEWERS, TERMS = 6000, 60, "s(age) + s(wealth) + rural"
FIRST = f"chosen ~ {TERMS} + s(interviewer, bs='re')"
#: Each case's second formula, and GJRM's names for its margin and its model.
CASES = {
    "normal": (f"normal ~ {TERMS}", "N", "BSS"),
    "lognormal": (f"lognormal ~ {TERMS}", "LN", "BSS"),
    "gamma": (f"gamma ~ {TERMS}", "GA", "BSS"),
    "treatment": (f"ill ~ chosen + {TERMS}", "probit", "B"),
}
PEER = """
suppressWarnings(suppressMessages(library(GJRM))); given <- commandArgs(TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
spent <- system.time(f <- suppressWarnings(gjrm(
  list(as.formula(given[2]), as.formula(given[3])), data = d, margins = c("probit", given[4]), model = given[5])))
cat(sprintf('\\n{"warm": %f, "loops": %d}\\n', spent[["user.self"]] + spent[["sys.self"]], f$iter.sp))
"""


def people() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    age, wealth, rural = rng.integers(15, 60, PEOPLE), rng.normal(size=PEOPLE), rng.integers(2, size=PEOPLE)
    interviewer, level = rng.integers(INTERVIEWERS, size=PEOPLE), 0.3 * (np.sin(age / 8) + np.tanh(wealth) - rural)
    willing, own = rng.multivariate_normal(np.zeros(2), 0.5 + 0.5 * np.eye(2), PEOPLE).T
    willing += 0.3 * np.cos(age / 10) - 0.1 * wealth**2 + rng.normal(0, 0.5, INTERVIEWERS)[interviewer]
    chosen = willing > -0.6
    values = {"normal": 12 + level + own, "lognormal": np.exp(level + own / 2)}
    values["gamma"] = np.exp(level) * special.gammaincinv(3, special.ndtr(own))
    known = {"age": age, "wealth": wealth, "rural": rural, "interviewer": [f"I{i}" for i in interviewer]}
    known |= {"chosen": 1 * chosen, "ill": 1 * (level - 0.4 * chosen + own > 0.3)}
    return pd.DataFrame(known).join(pd.DataFrame(values)[chosen])


def ours(case: str, engine: str, repeats: int) -> dict:
    """From the table to the answer. The first fit also pays for imports, so it is left out."""
    data, outcome = people(), CASES[case][0]

    def work() -> bool:
        if case == "treatment":
            model = bs.TreatmentModel(treatment=FIRST, outcome=outcome, data=data)
        else:
            model = bs.SelectionModel(selection=FIRST, outcome=outcome, margin=case, data=data)
        fit = getattr(model, engine)()
        fit.headline()
        return fit.converged

    return {"converged": work(), "warm": median(timed(work)[1] for _ in range(repeats))}


def rows(repeats: int) -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as folder:
        people().to_csv(table := Path(folder) / "people.csv", index=False)
        (script := Path(folder) / "peer.R").write_text(PEER)
        for case, given in CASES.items():
            peer = process(["Rscript", script, table, FIRST, *given]) if has_gjrm() else None
            for engine, name, target in (("fit_map", "mode", "20"), ("fit_laplace", "Laplace posterior", "10")):
                own = process([sys.executable, "-W", "ignore", __file__, case, engine, repeats])
                yield beside(f"{case.capitalize()}, {name}, warm", own, peer, "warm", "s", target)


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
