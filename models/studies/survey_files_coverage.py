"""Do the intervals of `bayessel survey` cover? Simulated surveys with a known truth, analysed from their raw files.

Each has a new country, 5,000 people and 200 clusters. PHIA files have no instrument, so their estimate assumes that
refusal is unrelated to HIV status, and they are simulated that way. Run it again to resume.
"""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from selection_common import markdown
from study_options import parser

import bayessel as bs
from bayessel.analysis.survey import fit_estimates, write_analysis

PEOPLE, CLUSTERS = 5000, 200
PREVALENCES = (0.02, 0.05, 0.1, 0.15, 0.25)
DEPENDENCE = {
    "dhs": (
        ("N", 0),
        ("N", -0.3),
        ("F", -0.4),
        ("J90", -0.5),
        ("J270", -0.2),
        ("C90", -0.3),
        ("G270", -0.4),
        ("N", 0.2),
    ),
    "phia": (("N", 0),),
}


def replicate(task, rng):
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", bs.ConvergenceWarning)
        folder = Path(scratch) / "survey"
        truth = bs.simulate_survey_files(folder, people=PEOPLE, clusters=CLUSTERS, seed=rng.integers(2**32), **task)
        analysis = write_analysis(
            folder,
            Path(scratch) / "results",
            areas=folder / "districts.geojson",
            areas_id="district",
            population=folder / "population.csv",
        )
        table = fit_estimates(analysis).loc[truth.index]
    error = 100 * (table["estimate"] - truth["prevalence"])
    covered = 100.0 * truth["prevalence"].between(table["lower"], table["upper"])
    return task | {
        "error": error["all"],
        "width": 100 * (table.loc["all", "upper"] - table.loc["all", "lower"]),
        "covered": covered["all"],
        "district squared error": (error.drop("all") ** 2).mean(),
        "districts covered": covered.drop("all").mean(),
        "warned": any(issubclass(note.category, bs.ConvergenceWarning) for note in notes),
    }


def score(fits):
    """Monte Carlo errors are over surveys, because the districts of one survey err together."""

    def mean(name):
        return f"{fits[name].mean():.1f} ({fits[name].sem():.1f})"

    return {
        "Surveys": len(fits),
        "Bias": mean("error"),
        "Width": round(fits["width"].mean(), 1),
        "Cover": mean("covered"),
        "District RMSE": round(np.sqrt(fits["district squared error"].mean()), 1),
        "District cover": mean("districts covered"),
    }


def main():
    options = parser(__doc__, 40)
    options.add_argument("--layout", choices=list(DEPENDENCE), default="dhs")
    given = options.parse_args()
    settings = itertools.cycle(itertools.product(DEPENDENCE[given.layout], PREVALENCES))
    tasks = [
        {"layout": given.layout, "copula": copula, "tau": tau, "prevalence": prevalence}
        for (copula, tau), prevalence in itertools.islice(settings, given.replicates)
    ]
    given.out.mkdir(parents=True, exist_ok=True)
    checkpoint = given.out / f"survey_files_{given.layout}.jsonl"
    run = bs.run_replicates(replicate, tasks, seed=14, workers=given.workers, checkpoint=checkpoint)
    fits = pd.DataFrame(filter(None, run.results))
    print(f"{len(run.failures)} failed", *run.failures.values(), f"{fits['warned'].sum()} did not converge", sep="\n")
    rows = {f"{copula}, tau {tau:g}": score(part) for (copula, tau), part in fits.groupby(["copula", "tau"])}
    rows |= {f"Prevalence {level:.0%}": score(part) for level, part in fits.groupby("prevalence")}
    print(markdown(pd.DataFrame(rows | {"All": score(fits)}).T.rename_axis("Truth")))


if __name__ == "__main__":
    main()
