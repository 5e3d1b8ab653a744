"""The simulation study of Marra et al. (2017), supplement D: 27 scenarios at the mode, three of them by Laplace too.

The supplement omits the intercepts and the confounder's loadings. Here the loadings are -1.5 on consent and +1.5 on
HIV for the normal confounder, the same per standard deviation for the uniform, and -1 and +1 for the log-normal.
Each replicate's intercepts are solved to give 80% consent and 22% prevalence.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special
from selection_common import gather, markdown, record, side_by_side
from study_options import parser

import bayessel as bs
from bayessel.report.plots import GREY, as_percent, panels

AGE_COUNTS = [1257, 1008, 921, 862, 745, 423, 350, 244, 190]
CONSENT_BY_AGE = np.array([0, -0.039, -0.036, 0.017, 0.081, 0.134, 0.053, 0.028, 0.166])
HIV_BY_AGE = np.array([0, 0.229, 0.703, 1.036, 1.147, 1.203, 1.063, 0.834, 0.661])
LEAKS = {"0": 0.0, "5": 0.5, "1": 1.0}
LINKS = {"P": special.ndtr, "L": special.expit, "W": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 50)))}
CONFOUNDERS = {
    "G": lambda rng, n: 1.5 * rng.standard_normal(n),
    "U": lambda rng, n: 1.5 * np.sqrt(12) * rng.random(n),
    "L": lambda rng, n: rng.lognormal(size=n),
}
COPULAS = ("N", "C90", "C270", "J90", "J270", "G90", "G270")
FEATURED = ("S0PG", "S0WL", "S1WL")
PREVALENCE = 0.22


def simulate(scenario, rng):
    leak, link, n = LEAKS[scenario[1]], LINKS[scenario[2]], sum(AGE_COUNTS)
    age, rural = np.repeat(np.arange(9), AGE_COUNTS), rng.permutation(n) < 3460
    interviewer, confounder = rng.integers(30, size=n), CONFOUNDERS[scenario[3]](rng, n)
    persuasion, leakage = rng.uniform(-0.3, 0.4, (2, 30))[:, interviewer]

    def draw(eta, rate):
        return rng.random(n) < link(eta + optimize.brentq(lambda shift: link(eta + shift).mean() - rate, -30, 30))

    consent = draw(CONSENT_BY_AGE[age] + 0.123 * rural - confounder + persuasion, 0.8)
    hiv = draw(HIV_BY_AGE[age] - 0.396 * rural + confounder + leak * leakage, PREVALENCE)
    columns = {"age": age, "rural": rural, "interviewer": interviewer, "consent": consent}
    return pd.DataFrame(columns | {"hiv": np.where(consent, hiv, np.nan)})


def model_of(data):
    return bs.SelectionModel(
        selection="consent ~ factor(age) + rural + s(interviewer, bs='re')",
        outcome="hiv ~ factor(age) + rural",
        data=data,
    )


def models(task):
    # Seeded by the task, so that both engines see the same surveys.
    data = simulate(task["scenario"], np.random.default_rng([task["replicate"], *task["scenario"].encode()]))
    gaussian = model_of(data)
    return {"N": gaussian} | {copula: gaussian.replace(copula=copula) for copula in COPULAS[1:]}


def preferred(candidates):
    """The records at the mode, and the copula with the least AIC among those that converged."""
    fits = {copula: record(model.fit_map()) for copula, model in candidates.items()}
    return fits, min(fits, key=lambda copula: (not fits[copula]["converged"], fits[copula]["aic"]))


def at_the_mode(task, rng):
    candidates = models(task)
    fits, best = preferred(candidates)
    imputation = record(candidates["N"].imputation().fit_map())
    return {"truth": PREVALENCE, "imputation": imputation, "Gaussian": fits["N"], "AIC": fits[best] | {"copula": best}}


def by_laplace(task, rng):
    gaussian = models(task)["N"]
    chosen = {"Gaussian, Laplace": gaussian, "average, Laplace": gaussian.replace(copula="average")}
    fits = {name: record(model.fit_laplace(seed=task["replicate"], draws=1000)) for name, model in chosen.items()}
    return {"truth": PREVALENCE} | fits


def figure(fits, path):
    plot, axes = panels(3, 3, (4.0, 3.8))
    for axis, scenario in zip(axes, FEATURED, strict=True):
        groups = fits[fits["scenario"] == scenario].dropna(subset="estimate").groupby("method", sort=False)["estimate"]
        axis.boxplot(
            [values for _, values in groups],
            tick_labels=[name.replace(", ", "\n") for name, _ in groups],
            flierprops={"markersize": 3},
        )
        axis.axhline(PREVALENCE, color=GREY, linestyle="--")
        axis.set(title=scenario, ylim=(0.05, 0.4))
        axis.tick_params(axis="x", labelsize=8)
        as_percent(axis.yaxis)
    axes[0].set_ylabel("Estimated prevalence (dashed: the truth)")
    plot.savefig(path, dpi=90)


def main():
    options = parser(__doc__, 250)
    options.add_argument("--laplace-replicates", "--nuts-replicates", type=int, default=200)
    given = options.parse_args()
    everything = ["S" + "".join(parts) for parts in itertools.product(LEAKS, LINKS, CONFOUNDERS)]
    parts = [
        (at_the_mode, everything, given.replicates, ["imputation", "Gaussian", "AIC"]),
        (by_laplace, FEATURED, given.laplace_replicates, ["Gaussian, Laplace", "average, Laplace"]),
    ]
    found = []
    for work, scenarios, count, methods in parts:
        tasks = [{"scenario": scenario, "replicate": i} for i in range(count) for scenario in scenarios]
        checkpoint = given.out / f"selection_paper_{work.__name__}_{count}.jsonl"
        found.append(
            gather(
                tasks, bs.run_replicates(work, tasks, seed=2017, workers=given.workers, checkpoint=checkpoint), methods
            )
        )
        print(markdown(side_by_side(found[-1], ["scenario"], methods)))
    featured = found[0][found[0]["scenario"].isin(FEATURED) & (found[0]["method"] == "AIC")]
    print(markdown(pd.crosstab(featured["scenario"], featured["copula"])))
    print("On a boundary:", found[0].groupby("method")["boundary"].mean().round(3).to_dict())
    figure(pd.concat(found), given.out / "selection_figure3.png")


if __name__ == "__main__":
    main()
