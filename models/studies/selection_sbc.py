"""Simulation-based calibration (Talts et al. 2018): truths drawn from the prior must rank evenly in the posterior."""

import numpy as np
import pandas as pd
from scipy import stats
from selection_common import markdown, short_posterior
from study_options import parser

import bayessel as bs
from bayessel.copulas.families import COPULAS
from bayessel.selection.simulate import responses

PEOPLE, INTERVIEWERS, BINS = 400, 8, 10
PRIORS = {
    "selection:(Intercept)": {"dist": "Normal", "mu": 0.7, "sigma": 0.3},
    "selection:s(interviewer)": {"dist": "HalfNormal", "sigma": 0.5},
    "outcome:factor(rural)": {"dist": "Normal", "mu": -0.5, "sigma": 0.4},
    "dependence:(Intercept)": {"dist": "Normal", "sigma": 0.7},
}


def replicate(copula, rng):
    level, sd, risk, eta = rng.normal(0.7, 0.3), abs(rng.normal(0, 0.5)), rng.normal(-0.5, 0.4, 2), rng.normal(0, 0.7)
    effects, interviewer, rural = (
        rng.normal(0, sd, INTERVIEWERS),
        np.arange(PEOPLE) % INTERVIEWERS,
        np.arange(PEOPLE) // 200,
    )
    drawn = responses(level + effects[interviewer], risk[rural], copula, float(COPULAS[copula].tau(eta)), rng)
    model = bs.SelectionModel(
        selection="consent ~ s(interviewer, bs='re')",
        outcome="hiv ~ factor(rural) - 1",
        copula=copula,
        data=pd.DataFrame({"interviewer": interviewer, "rural": rural} | drawn),
        priors=PRIORS,
    )
    posterior = short_posterior(model, rng).idata["posterior"]
    truths = {
        "selection:(Intercept)": level,
        "selection:s(interviewer)[0]": effects[0],
        "outcome:rural0": risk[0],
        "dependence:(Intercept)": eta,
    }
    pairs = {name: (posterior["beta"].sel(coefficient=name), truth) for name, truth in truths.items()}
    pairs |= {"sd": (posterior["sd"], sd), "prevalence": (posterior["prevalence"], stats.norm.cdf(risk).mean())}
    # Thinned to 99 nearly independent draws, so that ranks run from 0 to 99.
    return {name: int((draws.to_numpy().ravel()[::8][:99] < truth).sum()) for name, (draws, truth) in pairs.items()}


def main():
    given, found = parser(__doc__, 200).parse_args(), {}
    for copula in ("N", "J90"):
        checkpoint = given.out / f"selection_sbc_{copula}_{given.replicates}.jsonl"
        run = bs.run_replicates(
            replicate, [copula] * given.replicates, seed=2018, workers=given.workers, checkpoint=checkpoint
        )
        ranks = pd.DataFrame([row for row in run.results if row])
        print(f"{copula}: {len(run.failures)} failed", *set(run.failures.values()))
        found[copula] = ranks.apply(
            lambda rank: stats.chisquare(np.bincount(rank * BINS // 100, minlength=BINS)).pvalue
        )
    print(markdown(pd.DataFrame(found).rename_axis("p-value of even ranks").round(2)))


if __name__ == "__main__":
    main()
