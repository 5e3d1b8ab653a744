"""Why do the binomial model's district intervals fall short with few clusters?

Surveys are simulated as in the coverage study, and refitted with the districts' true sd, and with a wide slope too.

uv run python models/studies/binomial_shortfall.py
"""

import numpy as np
import pandas as pd
import study_options
from smallarea_coverage import SETTINGS, binomial_model, score, survey

import bayessel as bs


def replicate(setting: str, rng: np.random.Generator) -> list[dict]:
    districts, records = survey(setting, rng)
    census, rows = districts.reset_index(), []
    model = binomial_model(census, records)
    known = {"outcome:s(district)": {"dist": "LogNormal", "mu": float(np.log(SETTINGS[setting][1])), "sigma": 0.05}}
    wide = {"outcome:x": {"dist": "Normal", "mu": 0, "sigma": 2}}
    for name, priors in {"default": None, "true sd": known, "true sd, wide slope": known | wide}.items():
        fit = model.replace(priors=priors).fit_laplace(draws=1000)
        table, means = fit.prevalence("district", data=census, weights="people"), fit.summary()["estimate"]
        found = {"sd": means["sd(outcome:s(district))"], "slope": means["outcome:x"]}
        rows.append({"setting": setting} | score(name, districts["truth"], table) | found)
    return rows


def main() -> None:
    options = study_options.parser(__doc__, 80).parse_args()
    run = bs.run_replicates(replicate, ["few clusters", "rare"] * options.replicates, seed=1, workers=options.workers)
    groups = pd.DataFrame(row for rows in run.results for row in rows or ()).groupby(["setting", "method"], sort=False)
    table = groups[["coverage", "sd", "slope"]].mean().assign(coverage_se=groups["coverage"].sem())
    print("Failed replicates:", run.failures or "none")
    print(table.to_string(float_format="{:.2f}".format))


if __name__ == "__main__":
    main()
