"""Bias and coverage of the study's effect when it truly adds -5, under each effect that the normal model offers."""

import pandas as pd
from study_options import parser

import bayessel as bs


def main() -> None:
    given = parser(__doc__, replicates=400).parse_args()
    plan = bs.NormalRegressionToMeanPlan(
        mu=130, sigma=16, rho=0.7, shift=-5, screened=1500, threshold=139.5, design="selected"
    )
    rows = {
        effect: plan.power(given.replicates, seed=2026, effect=effect).loc["study_effect"]
        for effect in ("scale", "shift", "both")
    }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
