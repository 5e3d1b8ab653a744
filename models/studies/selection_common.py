"""What the selection studies share: what they record of a fit, and how they are scored."""

import warnings

import numpy as np
import pandas as pd

import bayessel as bs


def record(fit) -> dict:
    row = fit.prevalence().loc["all"]
    found = {name: float(row[name]) for name in ("estimate", "lower", "upper")} | {"converged": fit.converged}
    checks = fit.diagnostics()
    found["flags"] = [str(name) for name, ok in checks["ok"].items() if not ok]
    if fit.method == "laplace":
        return found
    if fit.method == "map":
        return found | {"aic": fit.aic, "boundary": not checks["ok"].get("boundary", True)}
    # Studies run short chains, which need only be good enough for one interval.
    chain = fit.summary().loc["prevalence"]
    divergent = checks.loc["share of divergent draws", "value"]
    return found | {"converged": bool(chain["r_hat"] < 1.05 and chain["ess_bulk"] >= 100 and divergent < 0.02)}


def short_posterior(model, rng: np.random.Generator, **options):
    with warnings.catch_warnings(action="ignore", category=bs.ConvergenceWarning):
        return model.sample(400, 200, chains=2, seed=int(rng.integers(2**31)), cores=1, progress=False, **options)


def score(fits: pd.DataFrame) -> pd.Series:
    """Bias and RMSE in points, coverage, and their Monte Carlo errors. Fits that did not converge still count."""
    done = fits.dropna(subset="estimate")
    error, count = 100 * (done["estimate"] - done["truth"]), len(done)
    rmse, covered = (
        np.sqrt(np.mean(error**2)),
        ((done["lower"] <= done["truth"]) & (done["truth"] <= done["upper"])).mean(),
    )
    return pd.Series(
        {
            "n": len(fits),
            "bias": f"{error.mean():+.1f} ({error.std() / np.sqrt(count):.1f})",
            "RMSE": f"{rmse:.1f} ({(error**2).std() / (2 * rmse * np.sqrt(count)):.1f})",
            "cover": f"{100 * covered:.0f} ({100 * np.sqrt(covered * (1 - covered) / count):.0f})",
            "failed": len(fits) - int(done["converged"].sum()),
        }
    )


def markdown(table: pd.DataFrame) -> str:
    table = table.reset_index()
    header = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in table.columns]
    rows = [
        header,
        ["---"] * len(header),
        *(["" if pd.isna(cell) else str(cell) for cell in row] for row in table.itertuples(index=False)),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows) + "\n"


def side_by_side(fits: pd.DataFrame, rows: list[str], methods: list[str]) -> pd.DataFrame:
    parts = {method: fits[fits["method"] == method].groupby(rows, sort=False).apply(score) for method in methods}
    table = pd.concat({method: part.drop(columns="n") for method, part in parts.items()}, axis=1)
    table.insert(0, ("n", ""), parts[methods[0]]["n"])
    return table


def gather(tasks: list[dict], run, methods: list[str]) -> pd.DataFrame:
    """A row for each task and method, failed ones included."""
    for position, reason in run.failures.items():
        print(f"Failed: {tasks[position]}: {reason}")
    pairs = zip(tasks, run.results, strict=True)
    return pd.DataFrame(
        [
            task | {"method": m} | ({"truth": found["truth"]} | found[m] if found else {})
            for task, found in pairs
            for m in methods
        ]
    )
