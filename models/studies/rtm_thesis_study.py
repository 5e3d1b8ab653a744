"""Wilson's simulation study: 972 settings under both kinds of enrolment, and the 270 of Table 2."""

import itertools
import time
from pathlib import Path

import numpy as np
import pandas as pd
from rtm_common import finished
from study_options import parser

import bayessel as bs

THETAS, PREVALENCES = {"1": 1.0, "5/6": 5 / 6, "2/3": 2 / 3}, (0.6, 0.8, 0.9)
GRID = {"px_off": PREVALENCES, "py_off": PREVALENCES, "phi_x": (2, 6), "phi_y": (2, 6), "psi": (1.0, 1.5, 10.0)}
GRID |= {"theta_x": tuple(THETAS.values()), "theta_y": tuple(THETAS), "enrolment": ("exact", "random")}
PSIS = (1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2.0, 2.5, 5.0, 10.0)
TABLE_2 = {"px_off": 0.75, "py_off": 0.72, "phi_x": 6.63, "phi_y": 2.83, "theta_x": 0.96, "enrolment": "exact"}


def setting(task, rng):
    """Fit all the replicates of one setting as a batch, and score gamma2 and the prevalence of y."""
    plan = bs.RegressionToMeanPlan.from_prevalences(
        **{name: task[name] for name in ("px_off", "phi_x", "theta_x", "py_off", "phi_y", "psi")},
        theta_y=THETAS[task["theta_y"]],
        psi_ratio=task.get("psi_off", task["psi"]) / task["psi"],
        screened=4000,
        enrol=(0, 2099 / 3234),
    )
    table = plan.power(task["replicates"], seed=rng, exact=task["enrolment"] == "exact")
    scores = table.loc["gamma2", ["failed", "bias", "bias_mcse", "rmse", "coverage", "power"]]
    biases = {f"bias_{name}": table.loc[name, "bias"] for name in ("py_off", "py_on")}
    return task | scores.rename({"power": "rejected"}).to_dict() | biases


def against_thesis(power: pd.Series, bias: pd.Series, replicates: int, folder: Path) -> None:
    printed = pd.read_csv(folder / "table1_power.csv").set_index(list(power.index.names))["power"]
    gap, pooled = power - printed, (power + printed) / 2
    # A cell averages six settings, and the thesis's has Monte Carlo error too, as well as rounding.
    z = gap / np.sqrt(pooled * (1 - pooled) * (1 / 6000 + 1 / (6 * replicates)) + 0.001**2 / 12)
    print(f"Table 1, {gap.count()} cells: mean gap {gap.mean():+.4f}, largest {gap.abs().max():.3f}")
    open_ = z[pooled < 0.999]
    print(
        f"  in Monte Carlo errors, over the {len(open_)} below 0.999: root mean square {np.sqrt((open_**2).mean()):.2f}"
    )
    print(f"  largest of all {z.abs().max():.2f}; beyond 2: {(z.abs() > 2).sum()}")
    table = pd.read_csv(folder / "table2_bias.csv").set_index(["psi_off", "psi_on"])
    for name in table:
        print(f"Table 2, {len(table)} cells: largest gap from {name} {(bias - table[name]).abs().max():.4f}")


def main() -> None:
    options = parser(__doc__, replicates=1000)
    options.add_argument("--thesis", type=Path, help="a folder with table1_power.csv and table2_bias.csv to compare")
    given, started = options.parse_args(), time.perf_counter()
    tasks = [dict(zip(GRID, row, strict=True)) for row in itertools.product(*GRID.values())]
    for (off, on), theta_y in itertools.product(itertools.permutations(PSIS, 2), THETAS):
        tasks.append(TABLE_2 | {"psi_off": off, "psi": on, "theta_y": theta_y})
    tasks = [task | {"replicates": given.replicates} for task in tasks]
    checkpoint = given.out / f"rtm_thesis_study_{given.replicates}.jsonl"
    run = bs.run_replicates(setting, tasks, seed=2026, workers=given.workers, checkpoint=checkpoint)
    found = pd.DataFrame(finished(run, "Settings"))
    found.to_csv(given.out / "rtm_thesis_study.csv", index=False)
    print(
        f"{found['replicates'].sum():,} fits, {found['failed'].sum():.0f} failed, {time.perf_counter() - started:.0f} s"
    )

    first, second = found[found["psi_off"].isna()], found.dropna(subset="psi_off")
    ranges = ["mean", "min", "max"]
    scores = {"bias": ranges, "bias_mcse": "max", "rmse": "mean", "coverage": ranges, "rejected": "mean"}
    print(first.groupby(["enrolment", "theta_y"]).agg(scores).round(4).to_string())
    print(first.groupby("enrolment")[["coverage", "bias_py_off", "bias_py_on"]].agg(ranges).round(4).to_string())
    exact = first[(first["enrolment"] == "exact") & (first["theta_y"] != "1")]
    power = exact.groupby(["theta_y", "phi_y", "py_off", "psi", "px_off"])["rejected"].mean()
    bias = second.groupby(["psi_off", "psi"])["bias"].mean().rename_axis(["psi_off", "psi_on"])
    print("Table 1: power for gamma2", power.unstack(["psi", "px_off"]).round(3).to_string(), sep="\n")
    print("Table 2: bias of gamma2", bias.unstack().round(3).to_string(), sep="\n")
    if given.thesis:
        against_thesis(power, bias, given.replicates, given.thesis)


if __name__ == "__main__":
    main()
