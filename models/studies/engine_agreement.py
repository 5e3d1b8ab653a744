"""Does fit_laplace() agree with NUTS? Both fit some surveys of the coverage study, and answer its questions.

Gaps are in NUTS's posterior sds, and hold the Monte Carlo error of both engines. The Gaussian copula stands in for an
average, which NUTS cannot fit.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from designs.settings import SETTINGS
from interval_coverage import case_of
from selection_common import markdown
from study_options import parser

import bayessel as bs

REPLICATES = 2
USUAL = ("survey-related", "survey-rare", "survey-opposed", "zambia-joe", "trial", "districts-rare")


def gaps(quick: pd.DataFrame, exact: pd.DataFrame) -> dict[str, list[float]]:
    found = ((quick - exact)[["estimate", "lower", "upper"]].T / exact["sd"]).abs()
    return {"means": found.loc["estimate"].tolist(), "ends": found.loc[["lower", "upper"]].to_numpy().ravel().tolist()}


def replicate(task: dict, rng: np.random.Generator) -> list[dict]:
    with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
        case, seed = case_of(**task), task["replicate"]
        models = [m.replace(copula="N") if m.arguments.get("copula") == "average" else m for m in case.models]
        quick = [model.fit_laplace(seed) for model in models]
        exact = [model.sample(1000, chains=2, seed=seed, cores=1, progress=False) for model in models]
        tables = [{question: table for question, (table, _) in case.ask(*fits).items()} for fits in (quick, exact)]
    for own, fits in zip(tables, (quick, exact), strict=True):
        summary = fits[0].summary()
        own["tau and loadings"] = summary[summary.index.str.match(r"tau$|loading\(")]
    shared = {"setting": task["name"], "R-hat": float(exact[0].summary()["r_hat"].max())}
    return [
        shared | {"question": key} | gaps(*(own[key] for own in tables)) for key in tables[0] if len(tables[0][key])
    ]


def cell(rows: pd.DataFrame) -> pd.Series:
    means, ends = np.concatenate(rows["means"].tolist()), np.concatenate(rows["ends"].tolist())
    found = {"surveys": len(rows), "mean gap": means.mean(), "largest gap": means.max()}
    return pd.Series(found | {"ends: mean": ends.mean(), "ends: largest": ends.max(), "R-hat": rows["R-hat"].max()})


def main() -> None:
    options = parser(__doc__, REPLICATES)
    options.add_argument("--settings", nargs="+", choices=SETTINGS, metavar="NAME")
    given = options.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in given.settings or USUAL:
        tasks = [{"name": name, "replicate": i} for i in range(given.replicates)]
        checkpoint = given.out / f"engine_agreement_{name}_{given.replicates}.jsonl"
        run = bs.run_replicates(replicate, tasks, seed=0, workers=given.workers, checkpoint=checkpoint, progress=name)
        print(*run.failures.values(), sep="\n", end="")
        rows += [row for found in run.results for row in found or ()]
    table = pd.DataFrame(rows).groupby(["setting", "question"], sort=False).apply(cell).round(2)
    text = "Simulated surveys. Gaps between the engines' means, and their intervals' ends, in posterior sds.\n\n"
    text += markdown(table.astype({"surveys": int}))
    whole = given.settings is None and given.replicates >= REPLICATES
    path = (Path(__file__).parent / "tables" if whole else given.out) / "engine_agreement.md"
    path.write_text(text, encoding="utf-8")
    print(f"{text}\nWritten to {path}")


if __name__ == "__main__":
    main()
