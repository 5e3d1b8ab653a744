"""Wilson's Table 4 by maximum likelihood and by NUTS. The cohort is simulated, unless --data gives the real one."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rtm_common import DATA

import bayessel as bs

OUTCOMES = ["last_sex_unprotected", "food_insecurity", "foregone_care"]


def overlay(mode, posterior):
    """The Gaussian approximation at the mode over the posterior, for each row of the summary."""
    names = list(mode.summary().index)
    rows = len(names) // 4 + 1
    figure = Figure(figsize=(11.2, 2.0 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, 4, i + 1) for i in range(len(names))]
    for name, axis in zip(names, axes, strict=True):
        draws, gaussian = (fit.idata["posterior"][name].to_numpy().ravel() for fit in (posterior, mode))
        edges = np.linspace(*np.quantile([*draws, *gaussian], [0.001, 0.999]), 35)
        axis.hist(draws, edges, density=True, color="tab:blue", alpha=0.5, label="Posterior by NUTS")
        axis.hist(gaussian, edges, density=True, color="tab:orange", histtype="step", label="Gaussian approximation")
        axis.set(title=name, yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="lower right", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA / "rtm_hptn064_simulated.csv", help="a row a person a visit")
    for name, default in {"id": "id", "visit": "month", "x": "unprotected_sex"}.items():
        parser.add_argument(f"--{name}", default=default, help="a column")
    parser.add_argument("--y", nargs="+", default=OUTCOMES, help="columns, each fitted with x")
    parser.add_argument("--screened", type=int)
    parser.add_argument("--screened-positive", type=int)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the figures")
    given = parser.parse_args()
    screening = {"screened": given.screened, "screened_positive": given.screened_positive}
    if given.data == parser.get_default("data") and not any(screening.values()):
        print("The cohort is simulated from Wilson's Table 4.")
        screening = {"screened": 4126, "screened_positive": 3063}
    elif None in screening.values():
        parser.error("give both --screened and --screened-positive for these data")
    data = bs.read_table(given.data)
    given.out.mkdir(parents=True, exist_ok=True)
    for i, y in enumerate(given.y, start=1):
        model = bs.RegressionToMean(data=data, id=given.id, visit=given.visit, x=given.x, y=y, **screening)
        fits = {"mode": model.fit_map(), "NUTS": model.sample(seed=1, cores=given.cores, progress=False)}
        tables = {name: pd.concat([fit.summary(), fit.decomposition()]) for name, fit in fits.items()}
        sides = {
            name: t.assign(width=t["upper"] - t["lower"])[["estimate", "sd", "width"]] for name, t in tables.items()
        }
        print(f"\n{y}: " + ", ".join(f"{name} {fit.seconds:.1f} s" for name, fit in fits.items()))
        print(pd.concat(sides, axis=1).round(3).to_string(), fits["NUTS"].explain(), sep="\n")
        overlay(*fits.values()).savefig(given.out / f"rtm_map_vs_mcmc_{i}.png", dpi=110)


if __name__ == "__main__":
    main()
