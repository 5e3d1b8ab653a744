"""The work that is timed in separate processes. Each job prints one line of JSON."""

import json
import sys
from importlib import import_module
from statistics import median

import numpy as np
from harness import ANALYSIS, HIV, ROOT, timed

import bayessel as bs

COVARIATES = "s(age) + rural + s(province, bs='mrf')"


def zambia(copula, data=None):
    given = {name: ANALYSIS[name] for name in ("selection", "outcome", "dependence", "weights")}
    areas = bs.read_areas(ROOT / "models" / ANALYSIS["areas"], id="region")
    return bs.SelectionModel(**given, copula=copula, data=bs.read_table(HIV) if data is None else data, areas=areas)


def mode(copula, repeats="0"):
    """From the table to prevalence. The first fit also pays for imports, so it is left out of the warm time."""
    data = bs.read_table(HIV)

    def work():
        fit = zambia(copula, data).fit_map()
        return fit.prevalence(), fit.converged

    converged = work()[1]
    return {"converged": converged, "warm": median([timed(work)[1] for _ in range(int(repeats))] or [0])}


def laplace(copula, repeats):
    """From the table to prevalence, with the default number of draws. A first fit pays for imports."""
    data = bs.read_table(HIV)

    def work():
        fit = zambia(copula, data).fit_laplace()
        return fit.prevalence(), fit.converged

    converged = work()[1]
    return {"converged": converged, "warm": median(timed(work)[1] for _ in range(int(repeats)))}


def simulated(people, seed=1):
    from bayessel.selection.simulate import provinces, simulate_survey

    data = simulate_survey(seed, people=people).data
    # With a continuous covariate no two people are alike, so nothing is saved by merging rows.
    data["wealth"] = np.random.default_rng(seed).normal(size=people)
    return lambda: bs.SelectionModel(
        selection=f"consent ~ {COVARIATES} + s(wealth) + s(interviewer, bs='re')",
        outcome=f"hiv ~ {COVARIATES} + s(wealth)",
        copula="J90",
        data=data,
        areas=provinces(),
    )


def scaling(people, repeats):
    simulated(6000)().fit_map()
    build = simulated(int(people))
    return {"warm": median(timed(lambda: build().fit_map().prevalence())[1] for _ in range(int(repeats)))}


def start_up():
    """The wait before sampling: ten draws, then ten more on other data."""
    for seed in (1, 2):
        seconds = timed(lambda seed=seed: simulated(6000, seed)().sample(10, 10, 1, 1, progress=False))[1]
    return {"again": seconds}


def efficiency(engine, copula, repeats):
    """Bulk ESS a CPU second over two chains of 400 warm-up and 500 kept draws, once compiled."""
    import stock

    from bayessel.engines.checks import mixing

    model, found = zambia(copula), []
    if engine == "stock":
        sample, compiling = timed(lambda: stock.sampler(model))
    else:
        compiling = timed(lambda: model.sample(10, 10, 1, 1, progress=False))[1]

        def sample(seed):
            return model.sample(500, 400, 2, seed, cores=1, progress=False).idata

    for seed in range(int(repeats)):
        idata, seconds = timed(lambda seed=seed: sample(seed))
        posterior = idata["posterior"]
        ess = mixing(
            np.hstack([posterior[name].to_numpy().reshape(1000, -1) for name in ("prevalence", "beta", "sd", "scale")]),
            2,
        )[1]
        steps = float(idata["sample_stats"]["n_steps"].mean())
        found.append([ess[0] / seconds, ess.min() / seconds, seconds, steps, float(posterior["prevalence"].mean())])
    return dict(zip(("prevalence", "worst", "seconds", "steps", "mean"), np.median(found, axis=0), strict=True)) | {
        "compiling": compiling
    }


def thousand(kind):
    """A default NUTS run on 15,000 people, with an effect for each of 1,000 clusters or districts."""
    import pandas as pd

    from bayessel.selection.simulate import age_effect, responses, smooth_field, with_rate

    rng, ids = np.random.default_rng(1), np.arange(1000).reshape(25, 40)
    areas = bs.Areas.from_edges(
        np.r_[np.c_[ids[:, 1:].ravel(), ids[:, :-1].ravel()], np.c_[ids[1:].ravel(), ids[:-1].ravel()]], ids.ravel()
    )
    place, interviewer, age = np.arange(15_000) % 1000, rng.integers(80, size=15_000), rng.integers(15, 60, 15_000)
    effect = 0.3 * (smooth_field(areas, rng) if kind == "mrf" else rng.standard_normal(1000))
    drawn = responses(
        with_rate(0.35 * rng.standard_normal(80)[interviewer], 0.8),
        with_rate(age_effect(age) + effect[place], 0.2),
        "J90",
        -0.5,
        rng,
    )
    model = bs.SelectionModel(
        selection="consent ~ age + s(interviewer, bs='re')",
        outcome=f"hiv ~ s(age) + s(place, bs='{kind}')",
        copula="J90",
        data=pd.DataFrame({"place": place, "interviewer": interviewer, "age": age} | drawn),
        areas=areas if kind == "mrf" else None,
    )
    fit = model.sample(seed=1, cores=1, progress=False)
    checks = fit.diagnostics()["value"]
    return {"converged": fit.converged, "r_hat": checks["largest R-hat"], "ess": checks["smallest bulk ESS"]}


def call(module, name, *arguments):
    return getattr(import_module(module), name)(*arguments)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
