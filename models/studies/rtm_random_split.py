"""How often the study's effect differs at the 5% level between the halves of one cohort, split at random."""

import pandas as pd
from rtm_common import HPTN, LAST_SEX, finished
from study_options import parser

import bayessel as bs


def binary_halves(rng):
    """Everyone screened goes to one half or the other, whether or not they were enrolled."""
    cohort = bs.RegressionToMeanPlan(LAST_SEX, **HPTN).simulate(rng)
    data, positive = cohort["data"], cohort["screened_positive"]
    baseline = data[data["visit"] == 0]
    others = pd.Series({0: cohort["screened"] - positive, 1: positive}) - baseline["x"].astype(int).value_counts()
    first, first_others = rng.random(len(baseline)) < 0.5, rng.binomial(others.sort_index(), 0.5)
    for people, rest in (
        (baseline[first], first_others),
        (baseline[~first], others.sort_index().to_numpy() - first_others),
    ):
        screening = {"screened": len(people) + rest.sum(), "screened_positive": people["x"].sum() + rest[1]}
        yield bs.RegressionToMean(**cohort | screening | {"data": data[data["id"].isin(people["id"])]})


def normal_halves(rng):
    plan = bs.NormalRegressionToMeanPlan(
        mu=130, sigma=16, rho=0.7, shift=-5, screened=1500, threshold=139.5, design="selected"
    )
    study = plan.simulate(rng)
    first = rng.random(len(study["data"])) < 0.5
    return [bs.NormalRegressionToMean(**study | {"data": study["data"][rows]}) for rows in (first, ~first)]


def differs(halves, rng):
    table = bs.contrast(*(model.fit_map(int(rng.integers(2**31))) for model in halves(rng))).filter(
        like="study_effect", axis=0
    )
    return ((table["lower"] > 0) | (table["upper"] < 0)).to_dict()


def main() -> None:
    given = parser(__doc__, replicates=400).parse_args()
    for halves in (binary_halves, normal_halves):
        run = bs.run_replicates(differs, [halves] * given.replicates, seed=2026, workers=given.workers)
        print(
            pd.DataFrame(finished(run, halves.__name__))
            .astype(float)
            .agg(["sum", "mean", "sem"])
            .T.round(4)
            .to_string()
        )


if __name__ == "__main__":
    main()
