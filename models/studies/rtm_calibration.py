"""Simulation-based calibration of both models, and the coverage of both engines on cohorts like HPTN 064's."""

import numpy as np
import pandas as pd
from rtm_common import HPTN, LAST_SEX, finished
from scipy import stats
from study_options import parser

import bayessel as bs

NORMAL_PRIORS = {
    "mu": {"dist": "Normal", "sigma": 0.3},
    "sigma": {"dist": "LogNormal", "sigma": 0.2},
    "rho": {"dist": "Uniform", "lower": 0.0, "upper": 1.0},
    "gamma": {"dist": "Normal", "mu": 1.0, "sigma": 2.0},
}


def short_posterior(model, rng):
    return model.sample(495, 250, chains=2, seed=int(rng.integers(2**31)), cores=1, progress=False)


def ranks(task, rng):
    """Where parameters drawn from the prior fall among 99 posterior draws: uniform if all is right."""
    if task["model"] == "binary":
        truth = dict(zip(LAST_SEX, rng.normal(size=7), strict=True))
        plan = bs.RegressionToMeanPlan(truth, screened=300, enrol=(0.1, 0.65), dropout=0.15)
        cohort = plan.simulate(rng, unanswered=(0.05, 0.1))
        model = bs.RegressionToMean(**cohort, priors={name: {"dist": "Normal", "sigma": 1.0} for name in truth})
    else:
        truth = {
            "mu": rng.normal(0, 0.3),
            "sigma": rng.lognormal(0, 0.2),
            "rho": rng.random(),
            "gamma": rng.normal(1, 2),
        }
        study = bs.NormalRegressionToMeanPlan(**truth, screened=300, threshold=0.5, design="censored").simulate(rng)
        model = bs.NormalRegressionToMean(**study, priors=NORMAL_PRIORS)
    fit = short_posterior(model, rng)
    draws = fit.idata["posterior"]
    found = {name: int((draws[name].to_numpy().ravel()[::10] < value).sum()) for name, value in truth.items()}
    return task | found | {"poorly_mixed": bool(fit.summary()["r_hat"].max() > 1.05)}


def coverage(task, rng):
    """Each engine's error for one cohort, with the default priors, and whether its interval holds the truth."""
    plan = bs.RegressionToMeanPlan(LAST_SEX, **HPTN | {"screened": task["screened"]})
    model = bs.RegressionToMean(**plan.simulate(rng))
    fits = {"mode": model.fit_map(int(rng.integers(2**31))), "NUTS": short_posterior(model, rng)}
    truth, rows = plan.truth(), []
    for method, fit in fits.items():
        table = pd.concat([fit.summary(), fit.decomposition()])
        failed = not fit.converged if method == "mode" else bool(table["r_hat"].max() > 1.05)
        for name in ("gamma2", "study_effect_y", "regression_y", "delta_y"):
            row = table.loc[name]
            scores = {"error": row["estimate"] - truth[name], "covered": row["lower"] <= truth[name] <= row["upper"]}
            rows.append(task | scores | {"quantity": name, "method": method, "failed": failed})
    return rows


def main() -> None:
    given = parser(__doc__, replicates=200).parse_args()

    def run(work, key, values):
        tasks = [{key: value} for value in values for _ in range(given.replicates)]
        checkpoint = given.out / f"rtm_{work.__name__}_{given.replicates}.jsonl"
        found = bs.run_replicates(work, tasks, seed=2026, workers=given.workers, checkpoint=checkpoint)
        return finished(found, work.__name__)

    for model, table in pd.DataFrame(run(ranks, "model", ("binary", "normal"))).groupby("model"):
        print(f"{model}: {len(table)} fits, {table['poorly_mixed'].sum()} with R-hat above 1.05")
        for name, rank in table.drop(columns=["model", "poorly_mixed"]).dropna(axis=1).items():
            bins = np.bincount(rank.astype(int) // 10, minlength=10)
            print(f"  {name:8} ranks by tenth {bins}, p = {stats.chisquare(bins).pvalue:.3f}")

    rows = pd.DataFrame([row for found in run(coverage, "screened", (4126, 400)) for row in found])
    table = rows.groupby(["screened", "quantity", "method"], sort=False).agg(
        bias=("error", "mean"),
        bias_mcse=("error", "sem"),
        rmse=("error", lambda error: np.sqrt(np.mean(error**2))),
        coverage=("covered", "mean"),
        coverage_mcse=("covered", "sem"),
        failed=("failed", "sum"),
    )
    print(table.round(4).to_string())


if __name__ == "__main__":
    main()
