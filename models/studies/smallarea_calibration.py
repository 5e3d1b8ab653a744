"""Simulation-based calibration of the small-area sampler (Talts and others 2018).

Each replicate draws the truth from the priors, simulates direct estimates, and ranks the truth among posterior draws.
If the sampler is right, the ranks are uniform. The simulation here shares no code with the model.

uv run python models/studies/smallarea_calibration.py --replicates 100
"""

from functools import partial

import numpy as np
import pandas as pd
import study_options
from scipy import linalg, stats

import bayessel as bs

#: A 4 by 4 grid and an island. Area 5 has no sample.
EDGES = [(i, j) for i in range(16) for j in (i + 1, i + 4) if j < 16 and (j - i == 4 or j % 4)]
AREAS, UNSAMPLED, KEPT = 17, 5, 99
NORMAL = {"dist": "Normal", "sigma": 1.0}
PRIORS = {"(Intercept)": NORMAL, "x": NORMAL, "sigma": {"dist": "HalfNormal", "sigma": 0.5}}


def covariance(kind: str, rho: float) -> np.ndarray:
    links = np.zeros((AREAS, AREAS))
    links[tuple(np.transpose(EDGES))] = 1
    links += links.T
    if kind == "sar":
        root = np.eye(AREAS) - rho * links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        return np.linalg.inv(root.T @ root)
    field = np.linalg.pinv((np.diag(links.sum(axis=1)) - links)[:16, :16], rcond=1e-10)
    share = {"iid": 0.0, "icar": 1.0, "bym2": rho}[kind]
    return share * linalg.block_diag(field / stats.gmean(np.diag(field)), 1) + (1 - share) * np.eye(AREAS)


def replicate(kind: str, task: int, rng: np.random.Generator) -> dict:
    beta, sigma, rho = rng.normal(size=2), abs(rng.normal(0, 0.5)), rng.uniform(-1 if kind == "sar" else 0, 1)
    data = pd.DataFrame({"area": range(AREAS), "x": rng.normal(size=AREAS), "se": rng.uniform(0.15, 0.6, AREAS)})
    theta = rng.multivariate_normal(beta[0] + beta[1] * data["x"], sigma**2 * covariance(kind, rho))
    data["y"] = np.where(data["area"] == UNSAMPLED, np.nan, rng.normal(theta, data["se"]))
    areas = bs.Areas.from_edges(EDGES, ids=range(AREAS))
    model = bs.FayHerriot("y ~ x", data=data, area="area", se="se", effects=kind, areas=areas, priors=PRIORS)
    fit = model.sample(5 * KEPT, 500, 1, int(rng.integers(2**31)), progress=False)
    draws = fit.idata["posterior"].isel(chain=0, draw=slice(None, None, 5))
    pairs = {"intercept": (draws["beta"][:, 0], beta[0]), "slope": (draws["beta"][:, 1], beta[1])}
    pairs |= {"sigma": (draws["sigma"], sigma)} | ({"rho": (draws["rho"], rho)} if "rho" in draws else {})
    pairs |= {name: (draws["theta"][:, i], theta[i]) for name, i in (("sampled", 0), ("unsampled", UNSAMPLED))}
    pairs |= {"island": (draws["theta"][:, 16], theta[16]), "mean": (draws["theta"].mean("area"), theta.mean())}
    ranks = {name: int((values < truth).sum()) for name, (values, truth) in pairs.items()}
    return ranks | {"divergent": float(fit.idata["sample_stats"]["diverging"].mean())}


def main() -> None:
    parser = study_options.parser(__doc__, 100)
    parser.add_argument("--effects", nargs="+", default=["iid", "sar", "icar", "bym2"])
    options, rows = parser.parse_args(), {}
    for seed, kind in enumerate(options.effects):
        work = partial(replicate, kind)
        run = bs.run_replicates(
            work,
            options.replicates,
            seed=seed,
            workers=options.workers,
            checkpoint=options.out / f"smallarea_calibration_{kind}_{options.replicates}.jsonl",
            progress=kind,
        )
        table = pd.DataFrame(filter(None, run.results))
        counts = table.drop(columns="divergent").apply(lambda ranks: np.bincount(ranks // 10, minlength=10))
        rows[kind] = dict(zip(counts, stats.chisquare(counts).pvalue, strict=True))
        rows[kind] |= {"divergent": table["divergent"].mean(), "failed": len(run.failures)}
    print("P-values of uniformity (chi-square, 10 bins), the share of divergent draws, and failed fits")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
