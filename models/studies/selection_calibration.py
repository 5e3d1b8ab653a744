"""Do the default priors give intervals that cover? Simulated surveys with many covariates, fitted by fit_laplace().

The settings are in selection_designs.py, and the Zambian ones need --data. Every option sees the same surveys.
An interrupted run resumes. A whole study writes its table to tables/, and a part of one to --out.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from selection_common import markdown, record
from selection_designs import SETTINGS, survey
from study_options import parser

import bayessel as bs

TABLES = Path(__file__).parent / "tables"
REPLICATES, NUTS_REPLICATES, DRAWS = 200, 20, 1000
CONFIRMED = ("zambia-gaussian", "S0PG")
OVERALL = "overall: valid instrument, right family or the average"


def timed_record(fit) -> dict:
    started = time.process_time()
    return record(fit()) | {"seconds": time.process_time() - started}


def laplace(task, rng):
    model, truth = survey(**task)
    found = timed_record(lambda: model.fit_laplace(seed=task["replicate"], draws=DRAWS))
    return [found | {"method": "Laplace", "truth": float(truth)}]


def modes(task, rng):
    model, truth = survey(**task)
    fits = {"mode": model.fit_map, "marginal mode": lambda: model.fit_map(criterion="marginal")}
    return [timed_record(fit) | {"method": method, "truth": float(truth)} for method, fit in fits.items()]


def nuts(task, rng):
    """The gaps between the engines, in posterior sds. S0PG's regions are its `rural`.

    NUTS runs at its defaults, except for two shorter chains on the Zambian design.
    """
    model, truth = survey(**task)
    started, seed = time.process_time(), task["replicate"]
    short = {"draws": 500, "tune": 200, "chains": 2} if task["path"] else {}
    fits = model.sample(seed=seed, cores=1, progress=False, **short), model.fit_laplace(seed=seed)
    exact, quick = (pd.concat([fit.prevalence(), fit.prevalence(model.area or "rural")]) for fit in fits)
    gaps = {name: ((quick[name] - exact[name]) / exact["sd"]).tolist() for name in ("estimate", "lower", "upper")}
    found = {"method": "NUTS", "truth": float(truth), "gaps": gaps, "seconds": time.process_time() - started}
    return [record(fits[0]) | {"converged": fits[0].converged} | found]


def score(fits: pd.DataFrame) -> pd.Series:
    """Errors in points and shares in percent. Flagged fits count, and one that raised an error counts as a miss."""
    error = 100 * (fits["estimate"] - fits["truth"])
    covered = ((fits["lower"] <= fits["truth"]) & (fits["truth"] <= fits["upper"])).mean()
    return pd.Series(
        {
            "surveys": len(fits),
            "truth": f"{100 * fits['truth'].mean():.1f}",
            "bias": f"{error.mean():+.1f} ({error.sem():.1f})",
            "RMSE": f"{np.sqrt((error**2).mean()):.1f}",
            "width": f"{100 * (fits['upper'] - fits['lower']).mean():.1f}",
            "cover": f"{100 * covered:.1f} ({100 * np.sqrt(covered * (1 - covered) / len(fits)):.1f})",
            "flagged": f"{100 * fits['flags'].dropna().map(bool).mean():.0f}",
            "converged": int(fits["converged"].eq(True).sum()),
            "errors": int(fits["estimate"].isna().sum()),
            "CPU s": f"{fits['seconds'].mean():.2f}",
        }
    )


def coverage_table(fits: pd.DataFrame) -> pd.DataFrame:
    overall = fits[[SETTINGS[name].should_cover for name in fits["setting"]]].assign(setting=OVERALL)
    scores = pd.concat([fits, overall]).groupby(["setting", "method"], sort=False).apply(score)
    described = {
        name: {"copula": s.truth, "fitted": s.fitted, "tau": s.tau, "interviewer sd": s.persuasion}
        for name, s in SETTINGS.items()
    }
    settings = pd.DataFrame.from_dict(described, "index")
    return scores.join(settings, on="setting")[[*settings, *scores]]


def gap_table(fits: pd.DataFrame) -> pd.DataFrame:
    """Laplace less NUTS, in NUTS's posterior sds. Both carry Monte Carlo error."""
    rows = {}
    for name, part in fits.dropna(subset="gaps").groupby("setting", sort=False):
        gaps = np.array([[gap["estimate"], gap["lower"], gap["upper"]] for gap in part["gaps"]])
        for level, chosen in (("nation", gaps[..., :1]), ("regions", gaps[..., 1:])):
            means, ends = np.abs(chosen[:, 0]), np.abs(chosen[:, 1:])
            rows[name, level] = {
                "mean: signed gap": chosen[:, 0].mean(),
                "mean: absolute gap": means.mean(),
                "mean: largest": means.max(),
                "mean: share within 0.2": (means <= 0.2).mean(),
                "ends: absolute gap": ends.mean(),
                "ends: largest": ends.max(),
                "ends: share within 0.4": (ends <= 0.4).mean(),
            }
    return pd.DataFrame.from_dict(rows, "index").rename_axis(["setting", "level"]).round(2)


def run_setting(work, methods: list[str], name: str, count: int, given) -> list[dict]:
    path = str(given.data.resolve()) if SETTINGS[name].design == "zambia" else None
    tasks = [{"name": name, "replicate": i, "path": path} for i in range(count)]
    checkpoint = given.out / f"selection_calibration_{work.__name__}_{name}_{count}.jsonl"
    if given.fresh:
        checkpoint.unlink(missing_ok=True)
    # NUTS stays in one process unless asked, so that its graph is compiled once.
    workers = given.workers or (1 if work is nuts else None)
    run = bs.run_replicates(work, tasks, seed=2026, workers=workers, checkpoint=checkpoint, progress=name)
    for position, reason in run.failures.items():
        print(f"Failed: {name}, survey {position}: {reason}")
    failed = [{"method": method} for method in methods]
    return [{"setting": name} | row for rows in run.results for row in rows or failed]


def main():
    options = parser(__doc__, REPLICATES)
    options.add_argument("--data", type=Path, help="hiv.csv, for the Zambian settings")
    options.add_argument("--settings", nargs="+", choices=SETTINGS, metavar="NAME", help=", ".join(SETTINGS))
    options.add_argument("--fresh", action="store_true", help="discard these settings' checkpoints first")
    kind = options.add_mutually_exclusive_group()
    kind.add_argument("--nuts", type=int, metavar="N", help="instead, compare Laplace with NUTS on N surveys a setting")
    kind.add_argument("--modes", action="store_true", help="instead, fit the mode by each smoothing criterion")
    given = options.parse_args()
    work, methods, usual, count = laplace, ["Laplace"], list(SETTINGS), given.replicates
    if given.nuts:
        work, methods, usual, count = nuts, ["NUTS"], list(CONFIRMED), given.nuts
    elif given.modes:
        work, methods, usual = modes, ["mode", "marginal mode"], [n for n in usual if SETTINGS[n].fitted != "average"]
    names = given.settings or usual
    if work is not laplace and any(SETTINGS[name].fitted == "average" for name in names):
        options.error("Only fit_laplace() averages over copulas. Leave out the averaged settings.")
    if given.data is None and (zambian := [name for name in names if SETTINGS[name].design == "zambia"]):
        if given.settings:
            options.error(f"{', '.join(zambian)} needs --data hiv.csv.")
        print(f"Without --data, these are left out: {', '.join(zambian)}.")
        names = [name for name in names if name not in zambian]
    fits = pd.DataFrame([row for name in names for row in run_setting(work, methods, name, count, given)])
    if "estimate" not in fits:
        raise SystemExit("Every fit failed. Mend the cause, then run again with --fresh.")
    table = coverage_table(fits)
    text = "Simulated surveys. Errors are in points and shares in percent, with Monte Carlo errors in brackets.\n\n"
    text += markdown(table)
    if work is nuts:
        text += "\nLaplace less NUTS, in posterior sds.\n\n" + markdown(gap_table(fits))
    flags = fits.explode("flags").dropna(subset="flags")
    if len(flags):
        counts = flags.groupby(["setting", "method", "flags"], sort=False).size()
        text += "\nThe checks that flagged a fit.\n\n" + markdown(counts.rename("surveys").to_frame())
    whole = set(names) >= set(usual) and count >= (NUTS_REPLICATES if work is nuts else REPLICATES)
    path = (TABLES if whole else given.out) / f"selection_calibration_{work.__name__}.md"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    table.to_csv(path.with_suffix(".csv"))
    print(f"{text}\nWritten to {path}")


if __name__ == "__main__":
    main()
