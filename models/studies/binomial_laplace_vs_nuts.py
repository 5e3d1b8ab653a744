"""Does `fit_laplace()` agree with NUTS for counts by cluster, at 12% and at 2% prevalence? The surveys are simulated.

Gaps are in units of NUTS's posterior standard deviation. Every survey has the same clusters, on the map of Malawi.

uv run python models/studies/binomial_laplace_vs_nuts.py
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import bayessel as bs

FORMULA = "cases ~ s(district, bs='bym2') + s(cluster, bs='re')"
CLUSTERS, PEOPLE = 4, 20


def survey(areas: bs.Areas, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """Districts have a trend from north to south and noise, each with an sd of 0.3. Clusters have an sd of 0.4."""
    north = np.array([outline.centroid.y for outline in areas.geometry])
    effects = 0.3 * (north - north.mean()) / north.std() + rng.normal(0, 0.3, len(north))
    risk = expit(logit(level) + np.repeat(effects, CLUSTERS) + rng.normal(0, 0.4, CLUSTERS * len(north)))
    table = pd.DataFrame({"district": np.repeat(list(areas.labels), CLUSTERS), "cases": rng.binomial(PEOPLE, risk)})
    return table.assign(cluster=table.index, n=PEOPLE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--surveys", type=int, default=3, help="at each prevalence")
    parser.add_argument("--draws", type=int, default=1500, help="in each of two chains")
    options = parser.parse_args()
    areas = bs.load_example("small_area_outlines")
    census = pd.DataFrame({"district": list(areas.labels), "people": 1.0})
    for seed in range(options.surveys):
        for level in (0.12, 0.02):
            data = survey(areas, level, np.random.default_rng(seed))
            model = bs.BinomialModel(FORMULA, data=data, trials="n", areas=areas)
            start = time.process_time()
            laplace = model.fit_laplace(seed=seed)
            middle = time.process_time()
            nuts = model.sample(draws=options.draws, tune=500, chains=2, cores=1, seed=seed, progress=False)
            print(
                f"{level:.0%}, {data['cases'].sum()} cases. Laplace: {middle - start:.1f} CPU s, converged "
                f"{laplace.converged}. NUTS: {time.process_time() - middle:.1f} CPU s, converged {nuts.converged}."
            )
            for by in ("all", "district"):
                ours, exact = (fit.prevalence(by, data=census, weights="people") for fit in (laplace, nuts))
                gaps = (ours - exact).div(exact["sd"], axis=0)
                ends = gaps[["lower", "upper"]].abs().to_numpy()
                print(
                    f"  {by}: largest gap in a mean {gaps['estimate'].abs().max():.2f} (signed average "
                    f"{gaps['estimate'].mean():.2f}), in an end {ends.max():.2f} (average {ends.mean():.2f}, "
                    f"{(ends > 0.4).sum()} of {ends.size} over 0.4)",
                    flush=True,
                )


if __name__ == "__main__":
    main()
