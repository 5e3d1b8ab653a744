"""Simulation-based calibration (Talts et al. 2018): truths drawn from the prior must rank evenly in the posterior.

The truths come from to_pymc(), with the default priors on tau, the coefficients and the interviewers' sd. The
intercepts' priors are narrower than the default, so that few surveys are all of one answer.
A survey that the model refuses is dropped, which depends on the data alone and so leaves the ranks even.

The outcome's priors read the survey's rates of consent and positivity, and the covariates' means among the tested.
Those move between surveys, and the draws ignore that, so the ranks can be only nearly even.
"""

import numpy as np
import pandas as pd
from scipy import special, stats
from selection_common import markdown, short_posterior
from study_options import parser

import bayessel as bs
from bayessel.selection.simulate import responses

PEOPLE, INTERVIEWERS, BINS = 800, 10, 10
PRIORS = {
    "selection:(Intercept)": {"dist": "Normal", "mu": 0.7, "sigma": 0.3},
    "outcome:(Intercept)": {"dist": "Normal", "mu": -0.7, "sigma": 0.5},
}
COEFFICIENTS = (
    "selection:(Intercept)",
    "selection:a",
    "selection:s(interviewer)[0]",
    "outcome:(Intercept)",
    "outcome:a",
)


def model_of(copula, answers):
    person = np.arange(PEOPLE)
    columns = {name: (person // INTERVIEWERS >> bit) % 2 for bit, name in enumerate("abcd")}
    return bs.SelectionModel(
        selection="consent ~ a + b + s(interviewer, bs='re')",
        outcome="hiv ~ a + b + c + d",
        copula=copula,
        data=pd.DataFrame(columns | {"interviewer": person % INTERVIEWERS} | answers),
        priors=PRIORS,
    )


def quantities(draws) -> dict[str, np.ndarray]:
    found = {name: draws["beta"].sel(coefficient=name) for name in COEFFICIENTS}
    found |= {"sd": draws["sd"].sel(smooth="selection:s(interviewer)")}
    found |= {name: draws[name] for name in ("tau", "prevalence")}
    return {name: values.to_numpy().ravel() for name, values in found.items()}


def from_the_prior(copula, count):
    """A task for each draw. The answers that the graph is built on play no part in its priors."""
    import pymc as pm

    rng = np.random.default_rng(0)
    model = model_of(copula, responses(np.ones(PEOPLE), np.zeros(PEOPLE), "N", 0.0, rng))
    with model.to_pymc(likelihood=False) as graph:
        if graph.potentials:
            raise SystemExit(f"Forward sampling would ignore these parts of the prior: {graph.potentials}.")
        prior = pm.sample_prior_predictive(count, random_seed=2018)["prior"]
    truths = quantities(prior)
    etas = np.stack([prior[f"eta_{name}"].to_numpy()[0] for name in ("selection", "outcome")], axis=1)
    np.testing.assert_allclose(special.ndtr(etas[:, 1]).mean(axis=1), truths["prevalence"])
    return [
        {"copula": copula, "etas": etas[i].tolist(), "truth": {name: float(v[i]) for name, v in truths.items()}}
        for i in range(count)
    ]


def replicate(task, rng):
    model = model_of(task["copula"], responses(*np.array(task["etas"]), task["copula"], task["truth"]["tau"], rng))
    if task["method"] == "nuts":
        fit = short_posterior(model, rng)
    else:
        fit = model.fit_laplace(seed=int(rng.integers(2**31)), draws=800)
    # Thinned to 99 nearly independent draws, so that ranks run from 0 to 99.
    drawn = quantities(fit.idata["posterior"])
    return {name: int((drawn[name][::8][:99] < truth).sum()) for name, truth in task["truth"].items()}


def main():
    options = parser(__doc__, 200)
    options.add_argument("--method", choices=("laplace", "nuts"), default="laplace")
    options.add_argument("--copulas", nargs="+", default=["N", "J90"])
    options.add_argument("--fresh", action="store_true", help="discard the checkpoints first")
    given, found = options.parse_args(), {}
    for copula in given.copulas:
        tasks = [task | {"method": given.method} for task in from_the_prior(copula, given.replicates)]
        checkpoint = given.out / f"selection_sbc_{given.method}_{copula}_{given.replicates}.jsonl"
        if given.fresh:
            checkpoint.unlink(missing_ok=True)
        run = bs.run_replicates(replicate, tasks, seed=2018, workers=given.workers, checkpoint=checkpoint)
        ranks = pd.DataFrame([row for row in run.results if row])
        print(f"{copula}: {len(run.failures)} of {len(tasks)} failed", *set(run.failures.values()), sep="\n  ")
        found[copula, "p-value of even ranks"] = ranks.apply(
            lambda rank: stats.chisquare(np.bincount(rank * BINS // 100, minlength=BINS)).pvalue
        )
        found[copula, "share in the central 90%"] = ((ranks >= 5) & (ranks < 95)).mean()
    print(markdown(pd.DataFrame(found).rename_axis(given.method).round(3)))


if __name__ == "__main__":
    main()
