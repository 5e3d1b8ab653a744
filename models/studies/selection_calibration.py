"""Do the default priors give intervals that cover? Simulated surveys of 6,000, fitted with their true copula."""

import itertools

from selection_common import gather, markdown, record, short_posterior, side_by_side
from study_options import parser

import bayessel as bs
from bayessel.selection.simulate import provinces, simulate_survey

COVARIATES = "s(age, k=6) + rural + s(province, bs='mrf')"


def replicate(task, rng):
    settings = {name: task[name] for name in ("copula", "tau", "prevalence", "interviewers")}
    survey = simulate_survey(rng, age_step=5, **settings)
    model = bs.SelectionModel(
        selection=f"consent ~ {COVARIATES} + s(interviewer, bs='re')",
        outcome=f"hiv ~ {COVARIATES}",
        copula=task["copula"],
        data=survey.data,
        areas=provinces(),
    )
    return {"truth": survey.risk.mean(), "mode": record(model.fit_map()), "NUTS": record(short_posterior(model, rng))}


def main():
    given = parser(__doc__, 12).parse_args()
    grid = itertools.product(
        range(given.replicates), ("N", "J90"), (0.0, -0.25, -0.55), (0.02, 0.1, 0.25), (30, 60, 90)
    )
    tasks = [dict(zip(("replicate", "copula", "tau", "prevalence", "interviewers"), row, strict=True)) for row in grid]
    checkpoint = given.out / f"selection_calibration_{given.replicates}.jsonl"
    run = bs.run_replicates(replicate, tasks, seed=2026, workers=given.workers, checkpoint=checkpoint)
    fits = gather(tasks, run, ["NUTS", "mode"]).assign(settings="all")
    for rows in (["settings"], ["copula", "tau"], ["interviewers"], ["copula", "tau", "prevalence"]):
        print(markdown(side_by_side(fits, rows, ["NUTS", "mode"])))


if __name__ == "__main__":
    main()
