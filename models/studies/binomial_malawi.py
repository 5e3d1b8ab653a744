"""One model of three surveys of Malawi's districts: maps of each and of the change, and prediction of left-out cells.

The table's adults (15 to 49) include its young women and men (15 to 24), so `--group` picks one or the other. A
likelihood with both would count the young twice.

uv run python models/studies/binomial_malawi.py --data malawi_direct_long.csv --areas malawi_districts.geojson
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bayessel as bs

SEPARATE = "cases ~ {sex}s(district, bs='bym2')"
JOINT = SEPARATE + " + factor(survey_year) + s(district, factor(survey_year), bs='re')"


def effective_counts(table: pd.DataFrame) -> pd.DataFrame:
    """Trials are Kish's size over the survey's mean loss to clustering, since a cell's own is noisy or undefined."""
    usable = table["prev"].between(0, 1, inclusive="neither") & (table["n_clusters"] > 1)
    loss = (table["se"] ** 2 * table["n_eff_kish"] / (table["prev"] * (1 - table["prev"]))).where(usable)
    trials = table["n_eff_kish"] / loss.groupby(table["survey_year"]).transform("mean").clip(lower=1)
    counts = table.assign(trials=trials.fillna(0), cases=(trials * table["prev"]).fillna(0))
    return counts.assign(
        cell=np.arange(len(table)), visit=table.groupby(["district", "survey_year"]).ngroup()
    ).reset_index(drop=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--areas", type=Path, required=True)
    parser.add_argument("--group", choices=["15-49", "15-24"], default="15-49")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the maps")
    options = parser.parse_args()
    table, areas = pd.read_csv(options.data), bs.read_areas(options.areas, "district")
    cells = effective_counts(table[table["age"] == options.group])
    joint, separate = (each.format(sex="sex + " if cells["sex"].nunique() > 1 else "") for each in (JOINT, SEPARATE))

    fit = bs.BinomialModel(joint, data=cells, trials="trials", areas=areas).fit_laplace()
    print(fit.summary().filter(like="sd(", axis=0).to_string())
    maps = fit.prevalence(["district", "survey_year"], weights=False)["estimate"].unstack()
    change = fit.contrast("survey_year", within="district", weights=False).xs(maps.columns[-1], level="survey_year")
    falls, rises = (change["upper"] < 0).sum(), (change["lower"] > 0).sum()
    print(f"From the first survey to the last, intervals show {falls} falls and {rises} rises.")
    options.out.mkdir(parents=True, exist_ok=True)
    figure = bs.plot_areas(areas, maps, change={"2015 less 2004": change["estimate"]}, percent=True)
    figure.savefig(options.out / f"malawi_{options.group}.png")

    surveys = [part for _, part in cells.groupby("survey_year")]
    alone = [bs.BinomialModel(separate, data=part, trials="trials", areas=areas).fit_laplace() for part in surveys]
    apart = pd.concat(each.cross_validate("cell", folds="district") for each in alone)
    runs = {"separate fits": apart, "one model, without a district": fit.cross_validate("cell", folds="district")}
    runs["one model, without a district in one survey"] = fit.cross_validate("cell", folds="visit")
    for label, scores in runs.items():
        error = 100 * (scores["estimate"] - scores["direct"])
        gain = (scores["log_density"] - apart["log_density"]).groupby(cells["district"]).sum()
        print(
            f"{label}: {len(scores)} cells, RMSE {(error**2).mean() ** 0.5:.2f} points, log density "
            f"{scores['log_density'].sum():.1f}, gain {gain.sum():.1f} (se {gain.std() * len(gain) ** 0.5:.1f}), "
            f"{(~scores['converged']).sum()} cells from flagged fits"
        )


if __name__ == "__main__":
    main()
