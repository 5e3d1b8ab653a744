"""Do 95% district intervals cover the true prevalence? Simulated cluster surveys, analysed from their records.

The surveys are binary, so the model's normal errors and known variances are only approximations, as in real use.

uv run python models/studies/smallarea_coverage.py --replicates 60
"""

import numpy as np
import pandas as pd
import study_options
from scipy.special import expit, logit

import bayessel as bs

DISTRICTS, UNSAMPLED, CLUSTER = 30, 3, 20
#: The typical prevalence, the sd of the area effects on the logit scale, and the range of clusters a district.
SETTINGS = {
    "typical": (0.12, 0.3, (6, 20)),
    "small variance": (0.12, 0.1, (6, 20)),
    "few clusters": (0.12, 0.3, (2, 6)),
    "rare": (0.02, 0.5, (2, 6)),
}


def survey(setting: str, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The districts with their true prevalence, and the records. Clusters have an intraclass correlation of 0.02."""
    level, sigma, (fewest, most) = SETTINGS[setting]
    x = rng.normal(size=DISTRICTS)
    truth = expit(logit(level) + 0.4 * x + rng.normal(0, sigma, DISTRICTS))
    home = np.repeat(np.arange(UNSAMPLED, DISTRICTS), rng.integers(fewest, most + 1, DISTRICTS - UNSAMPLED))
    cluster = np.repeat(np.arange(len(home)), CLUSTER)
    positive = rng.random(len(cluster)) < rng.beta(49 * truth[home], 49 * (1 - truth[home]))[cluster]
    records = pd.DataFrame({"district": home[cluster], "cluster": cluster, "hiv": positive})
    return pd.DataFrame({"x": x, "truth": truth, "people": 1.0}).rename_axis("district"), records


def replicate(setting: str, rng: np.random.Generator) -> list[dict]:
    districts, records = survey(setting, rng)
    direct = bs.direct_estimates(records, "hiv", "district", cluster="cluster")
    given = {"data": districts.join(direct), "area": "district", "se": "sd", "n": "n_eff", "transform": "logit"}
    model = bs.FayHerriot("estimate ~ x", **given)
    options = {"draws": 500, "tune": 400, "chains": 1, "seed": int(rng.integers(2**31)), "progress": False}
    fits = {"mode": model.fit_map(), "NUTS": model.sample(**options)}
    fits["NUTS, df="] = model.replace(df="df").sample(**options)
    pooled = given["data"].assign(n_eff=direct["n"] / direct["deff"][direct["flag"] == ""].mean())
    fits["mode, pooled deff"] = model.replace(data=pooled, se=None).fit_map()
    rows, truth = [], districts["truth"]
    for name, table in ({"direct": direct.reindex(truth.index)} | {k: f.estimates() for k, f in fits.items()}).items():
        covered, error = truth.between(table["lower"], table["upper"]), 100 * (table["estimate"] - truth)[UNSAMPLED:]
        row = {"setting": setting, "method": name, "coverage": 100 * covered[UNSAMPLED:].mean()}
        row |= {"width": 100 * (table["upper"] - table["lower"])[UNSAMPLED:].mean()}
        row |= {"bias": error.mean(), "rmse": (error**2).mean()}
        if name in fits:
            nation = fits[name].prevalence("all", "people").iloc[0]
            row |= {"unsampled": 100 * covered[:UNSAMPLED].mean()}
            row |= {"nation": 100.0 * (nation["lower"] <= truth.mean() <= nation["upper"])}
        rows.append(row)
    return rows


def main() -> None:
    parser = study_options.parser(__doc__, 60)
    options = parser.parse_args()
    tasks = list(SETTINGS) * options.replicates
    run = bs.run_replicates(
        replicate,
        tasks,
        seed=1,
        workers=options.workers,
        checkpoint=options.out / f"smallarea_coverage_{options.replicates}.jsonl",
    )
    groups = pd.DataFrame(row for rows in run.results for row in rows or ()).groupby(["setting", "method"], sort=False)
    table = groups.mean().assign(rmse=lambda means: means["rmse"] ** 0.5)
    table = table.join(groups.sem()[["coverage", "bias", "unsampled", "nation"]].add_suffix("_se"))
    print("Percent and points, with Monte Carlo standard errors. Failed replicates:", run.failures or "none")
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
