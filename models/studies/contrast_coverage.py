"""Do contrasts cover? Pairs of simulated surveys with a known truth, fitted at the mode and by fit_laplace()."""

import numpy as np
import pandas as pd
from scipy import special
from study_options import parser

import bayessel as bs

PEOPLE, REGIONS = 2500, 6


def simulate(level, rng):
    """A survey, and each person's true risk as a man and as a woman. Women are older, so adjusting matters."""
    female, region = rng.integers(2, size=PEOPLE), rng.integers(REGIONS, size=PEOPLE)
    age = 5 * np.round(rng.uniform(3, 9, PEOPLE) + female)
    eta = level + 0.02 * (age - 30) + rng.normal(0, 0.2, REGIONS)[region]
    risks = special.ndtr(eta + np.array([[0.0], [0.3]]))
    risk = risks[female, np.arange(PEOPLE)]
    hiv = np.where(rng.random(PEOPLE) < 0.85, rng.random(PEOPLE) < risk, np.nan)
    return pd.DataFrame({"female": female, "region": region, "age": age, "hiv": hiv, "risk": risk}), risks


def replicate(task, rng):
    (data, risks), (earlier, _) = simulate(-1.3, rng), simulate(-1.1, rng)
    men, women = data.groupby("female")["risk"].mean()
    regions = data.groupby("region")["risk"].mean() - earlier.groupby("region")["risk"].mean()
    models = [bs.ImputationModel("hiv ~ age + female + s(region, bs='re')", data=each) for each in (data, earlier)]
    found = {}
    for engine in ("mode", "Laplace"):
        fit, before = (model.fit_map() if engine == "mode" else model.fit_laplace(draws=1000) for model in models)
        cases = {
            "groups, difference": (fit.contrast("female"), women - men),
            "groups, ratio": (fit.contrast("female", measure="ratio"), women / men),
            "adjusted difference": (fit.contrast("female", adjusted=True), np.diff(risks.mean(axis=1))[0]),
            "fits, nation": (bs.contrast(fit, before), data["risk"].mean() - earlier["risk"].mean()),
            "fits, regions": (bs.contrast(fit, before, by="region"), regions),
        }
        for name, (table, truth) in cases.items():
            found[f"{engine}: {name}"] = float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
    return found


def main():
    given = parser(__doc__, 1000).parse_args()
    run = bs.run_replicates(replicate, given.replicates, seed=13, workers=given.workers)
    print(f"{len(run.failures)} failed", (100 * pd.DataFrame(filter(None, run.results)).mean()).round(1), sep="\n")


if __name__ == "__main__":
    main()
