"""Do 95% district intervals cover the true prevalence? Simulated cluster surveys, analysed from their records.

The surveys are binary, so Fay-Herriot's normal errors and known variances are only approximations, as in real use. The
clusters' prevalences are beta, so the binomial model's normal cluster effects are an approximation too.

uv run python models/studies/smallarea_coverage.py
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


def replicate(task: tuple[str, bool], rng: np.random.Generator) -> list[dict]:
    setting, posteriors = task
    districts, records = survey(setting, rng)
    direct = bs.direct_estimates(records, "hiv", "district", cluster="cluster")
    given = {"data": districts.join(direct), "area": "district", "se": "sd", "n": "n_eff", "transform": "logit"}
    model = bs.FayHerriot("estimate ~ x", **given)
    options = {"draws": 1000, "seed": int(rng.integers(2**31))}
    fits = {"mode": model.fit_map()}
    if posteriors:
        fits["posterior"] = model.fit_laplace(**options)
        fits["posterior, df="] = model.replace(df="df").fit_laplace(**options)
    pooled = given["data"].assign(n_eff=direct["n"] / direct["deff"][direct["flag"] == ""].mean())
    fits["mode, pooled deff"] = model.replace(data=pooled, se=None).fit_map()
    rows = [score("direct", districts["truth"], direct)]
    for name, fit in fits.items():
        rows.append(score(name, districts["truth"], fit.estimates(), fit.prevalence("all", "people"), fit.converged))
    census = districts.reset_index()
    fit = binomial_model(census, records).fit_laplace(**options)
    tables = [fit.prevalence(by, data=census, weights="people") for by in ("district", "all")]
    rows.append(score("binomial", districts["truth"], *tables, fit.converged))
    return [{"setting": setting, "binomial_rmse": rows[-1]["rmse"]} | row for row in rows]


def binomial_model(census: pd.DataFrame, records: pd.DataFrame) -> bs.BinomialModel:
    """Counts by cluster. Each unsampled district has a row with no trials, which gives it an effect of its own."""
    counts = records.groupby(["district", "cluster"], as_index=False).agg(cases=("hiv", "sum"), n=("hiv", "size"))
    unsampled = pd.DataFrame({"district": range(UNSAMPLED), "cluster": -1, "cases": 0, "n": 0})
    data = pd.concat([counts, unsampled]).merge(census[["district", "x"]])
    return bs.BinomialModel("cases ~ x + s(district, bs='re') + s(cluster, bs='re')", data=data, trials="n")


def score(
    method: str, truth: pd.Series, table: pd.DataFrame, nation: pd.DataFrame | None = None, converged: bool = True
) -> dict:
    table = table.rename(index=int).reindex(truth.index)
    covered, error = truth.between(table["lower"], table["upper"]), 100 * (table["estimate"] - truth)[UNSAMPLED:]
    row = {"method": method, "coverage": 100 * covered[UNSAMPLED:].mean()}
    row |= {"width": 100 * (table["upper"] - table["lower"])[UNSAMPLED:].mean()}
    row |= {"bias": error.mean(), "rmse": (error**2).mean()}
    if nation is not None:
        row |= {"unsampled": 100 * covered[:UNSAMPLED].mean(), "flagged": 100.0 * (not converged)}
        row |= {"nation": 100.0 * (nation["lower"].iloc[0] <= truth.mean() <= nation["upper"].iloc[0])}
    return row


def main() -> None:
    parser = study_options.parser(__doc__, 150)
    parser.add_argument("--posteriors", type=int, default=40, help="replicates that fit Fay-Herriot's posteriors too")
    options = parser.parse_args()
    tasks = [(setting, i < options.posteriors) for i in range(options.replicates) for setting in SETTINGS]
    run = bs.run_replicates(
        replicate,
        tasks,
        seed=1,
        workers=options.workers,
        checkpoint=options.out / f"smallarea_intervals_{options.replicates}_{options.posteriors}.jsonl",
    )
    groups = pd.DataFrame(row for rows in run.results for row in rows or ()).groupby(["setting", "method"], sort=False)
    table = groups.mean().assign(surveys=groups.size())
    # binomial_rmse is the binomial model's on the same surveys as each row, so the two can be compared.
    table[["rmse", "binomial_rmse"]] **= 0.5
    table = table.join(groups.sem()[["coverage", "bias", "unsampled", "nation"]].add_suffix("_se"))
    print("Percent and points, with Monte Carlo standard errors. Failed replicates:", run.failures or "none")
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
