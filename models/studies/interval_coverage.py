"""Do the 95% intervals cover, for every question? Simulated designs, crossed with the questions that users ask.

The settings are in designs/settings.py. Those with real people's covariates read them from BAYESSEL_REFERENCE. Every
engine and variant sees the same surveys. An interrupted run resumes. The whole study writes its table to tables/, and
any part of it to --out.
"""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from designs.settings import PARTS, SETTINGS, SLOW
from selection_common import markdown
from study_options import parser

import bayessel as bs
from bayessel.data.columns import labels

TABLES = Path(__file__).parent / "tables"
#: The surveys of a setting, and of one that takes several seconds a fit.
REPLICATES, FEWER, DRAWS = 200, 100, 1000
ENGINES = {
    "laplace": lambda model, seed: model.fit_laplace(seed, draws=DRAWS),
    "mode": lambda model, seed: model.fit_map(seed),
    "marginal-mode": lambda model, seed: model.fit_map(seed, criterion="marginal"),
}
VARIANTS = {
    "default": lambda model: model,
    "unlinked": lambda model: model.replace(linked=None),
    "uncorrected": lambda model: model.imputation(),
    "wide": lambda model: model.replace(priors="wide"),
    "odds-ratio": lambda model: model.replace(priors={"odds_ratio": {"dist": "LogNormal", "mu": 0.5, "sigma": 1}}),
}


def case_of(name: str, replicate: int):
    """The name and the number alone decide the survey."""
    return SETTINGS[name](np.random.default_rng([replicate, *name.encode()]))


def scored(table: pd.DataFrame, truth: pd.Series | float) -> dict[str, float]:
    """The means over a question's rows, in percent and in points."""
    if isinstance(truth, pd.Series):
        table, truth = table.set_axis(labels(table.index)).loc[labels(truth.index)], truth.to_numpy()
    error, covered = 100 * (table["estimate"] - truth), (table["lower"] <= truth) & (truth <= table["upper"])
    width = 100 * (table["upper"] - table["lower"])
    found = {"truth": 100 * truth, "error": error, "square": error**2, "width": width, "cover": 100 * covered}
    return {name: float(np.mean(values)) for name, values in found.items()}


def replicate(task: dict, rng: np.random.Generator) -> list[dict]:
    with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
        case, started = case_of(task["setting"], task["replicate"]), time.process_time()
        fits = [ENGINES[task["engine"]](VARIANTS[task["variant"]](model), task["replicate"]) for model in case.models]
        shared = {"seconds": time.process_time() - started, "converged": all(fit.converged for fit in fits)}
        shared["flags"] = sorted({check.name for fit in fits for check in fit.checks if not check.ok})
        return [{"question": question} | scored(*pair) | shared for question, pair in case.ask(*fits).items()]


def run_setting(name: str, given) -> pd.DataFrame:
    """A row for each survey and question. A survey that raised an error misses every question."""
    count = given.replicates or (FEWER if name in SLOW else REPLICATES)
    numbers = range(given.first, given.first + count)
    tasks = [{"setting": name, "replicate": i, "engine": given.engine, "variant": given.variant} for i in numbers]
    checkpoint = given.out / f"{name}_{given.engine}_{given.variant}_{given.first}_{count}.jsonl"
    run = bs.run_replicates(replicate, tasks, seed=0, workers=given.workers, checkpoint=checkpoint, progress=name)
    for position, reason in run.failures.items():
        print(f"Failed: {name}, survey {numbers[position]}: {reason}")
    questions = dict.fromkeys(row["question"] for rows in run.results for row in rows or ())
    missed = [{"question": question, "cover": 0.0, "converged": False, "flags": ["error"]} for question in questions]
    pairs = zip(numbers, run.results, strict=True)
    return pd.DataFrame({"setting": name, "survey": i} | row for i, rows in pairs for row in rows or missed)


def cell(rows: pd.DataFrame) -> pd.Series:
    """Monte Carlo errors are over surveys, because the rows of one survey err together."""
    found = {"surveys": len(rows), "truth": rows["truth"].mean(), "bias": rows["error"].mean()}
    found |= {"RMSE": np.sqrt(rows["square"].mean()), "width": rows["width"].mean(), "cover": rows["cover"].mean()}
    return pd.Series(found | {"cover se": rows["cover"].sem()})


def summary(cells: pd.DataFrame) -> pd.DataFrame:
    """Each cell counts alike."""
    cells = cells.reset_index()
    whole = pd.concat([cells, cells.assign(question="all")]).groupby("question", sort=False)["cover"]
    return whole.agg(cells="size", mean="mean", lowest="min", highest="max").round(1)


def report(rows: pd.DataFrame) -> str:
    text = "Simulated surveys. Cover is in percent, with its Monte Carlo error, and the rest are in points.\n"
    for part, settings in PARTS.items():
        if (own := rows[rows["setting"].isin(list(settings))]).empty:
            continue
        cells, surveys = (
            own.groupby(["setting", "question"], sort=False).apply(cell),
            own.drop_duplicates(["setting", "survey"]),
        )
        fits = surveys.groupby("setting", sort=False).agg(converged=("converged", "sum"), seconds=("seconds", "mean"))
        flags = surveys.explode("flags").dropna(subset="flags").groupby(["setting", "flags"]).size()
        fits["flagged"] = flags.groupby("setting").agg(lambda n: "; ".join(f"{key[1]}: {n[key]}" for key in n.index))
        fits.insert(0, "design", [str(settings[name]) for name in fits.index])
        text += f"\n## {part.capitalize()} settings\n\n"
        text += (markdown(summary(cells)) + "\n") * (part not in ("comparison", "wrong-margin"))
        text += markdown(cells.round({"cover": 1, "cover se": 1}).round(2).astype({"surveys": int}))
        text += "\n" + markdown(fits.round(1).rename(columns={"seconds": "CPU seconds"}))
    return text


def main() -> None:
    options = parser(__doc__, None)
    options.add_argument("--settings", nargs="+", choices=[*PARTS, *SETTINGS], metavar="NAME", help="parts or settings")
    options.add_argument("--first", type=int, default=0, help="the number of the first survey")
    options.add_argument("--engine", choices=ENGINES, default="laplace")
    options.add_argument("--variant", choices=VARIANTS, default="default", help="a change to each model")
    given = options.parse_args()
    names = dict.fromkeys(name for asked in given.settings or SETTINGS for name in PARTS.get(asked, [asked]))
    given.out.mkdir(parents=True, exist_ok=True)
    text = report(pd.concat([run_setting(name, given) for name in names]))
    whole = all(
        value == options.get_default(key) for key, value in vars(given).items() if key not in ("workers", "out")
    )
    path = (TABLES if whole else given.out) / "interval_coverage.md"
    path.write_text(text, encoding="utf-8")
    print(f"{text}\nWritten to {path}")


if __name__ == "__main__":
    main()
