"""Large maps, beside a tuned TMB template. Each side goes from tables to districts' prevalence, with 4,000 draws.

Counts by cluster miss their targets, and the time is in the draws. On 774 districts, finding the posterior takes about
a tenth of it. About a third goes on the field's dense eigenvectors: finding them, and multiplying by them once to draw
the coefficients and once to predict. Most of the rest draws 5,000 cluster effects, which the TMB template leaves out.
On 50 districts no step stands out. The draws come in 48 batches, each with its own sds and its own factor, where the
template has one Gaussian for all.
"""

import gc
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from harness import job, process, row, timed
from large_maps import Race, by_cell, by_cluster, household_survey

import bayessel as bs

PEER = Path(__file__).with_name("tmb")
CELLS = "cases ~ factor(year) + male * factor(age) + s(district, bs='bym2') + "
FORMULAS = {
    "cluster": "cases ~ rural + x + s(district, bs='bym2') + s(cluster, bs='re')",
    "iid": CELLS + "s(factor(district), factor(year), bs='re') + s(factor(district), factor(age), bs='re')",
    "smooth": CELLS
    + "t2(district, year, bs=c('mrf', 'cr'), k=c(400, 4)) + t2(district, age, bs=c('mrf', 'cr'), k=c(400, 5))",
}
NIGERIA = "774 districts, 5,000 clusters"
#: Each race's variant, its simulation, and the target.
RACES = {
    "50 districts, 500 clusters": ("cluster", lambda rng: by_cluster(50, 500, rng(1)), "1"),
    NIGERIA: ("cluster", lambda rng: by_cluster(774, 5000, rng(2)), "2, in 600 MB"),
    "400 districts by year, sex and age, independent interactions": ("iid", lambda rng: by_cell(400, rng(4)), "2"),
    "400 districts by year, sex and age, smooth interactions": ("smooth", lambda rng: by_cell(400, rng(4)), "2"),
}
PLACES = "s(district, bs='bym2') + s(cluster, bs='re')"


def areas_of(edges):
    return bs.Areas.from_edges(list(edges.itertuples(index=False, name=None)), range(edges.to_numpy().max() + 1))


def groups_of(variant):
    return ["district"] if variant == "cluster" else ["district", "year"]


def answer(variant, race):
    fit = bs.BinomialModel(FORMULAS[variant], data=race.data, trials="n", areas=areas_of(race.edges)).fit_laplace()
    assert fit.converged
    table = fit.prevalence(groups_of(variant), data=race.census.drop(columns="risk"), weights="population")
    return table.reset_index().astype({"district": int}).sort_values(groups_of(variant))


def warm_up():
    """Imports and compiled code are loaded before the clock starts, as they are for the peer."""
    answer("cluster", by_cluster(350, 500, np.random.default_rng(0)))


def ours(variant, repeats, folder):
    race = Race(*(pd.read_csv(Path(folder, f"{name}.csv")) for name in Race._fields))
    warm_up()
    runs = []
    for _ in range(int(repeats)):
        gc.collect()  # a finished fit's DataTree refers to itself, and would count toward the next one's memory
        runs.append(timed(lambda: answer(variant, race)))
    runs[0][0].to_csv(Path(folder, "answer.csv"), index=False)
    return {"seconds": median(seconds for _, seconds in runs)}


def described(run, variant, race, folder):
    """A side's time and memory, with the error and coverage of the answer that it has just written."""
    sums = race.census.assign(cases=race.census["risk"] * race.census["population"]).groupby(groups_of(variant)).sum()
    truth, found = (sums["cases"] / sums["population"]).to_numpy(), pd.read_csv(folder / "answer.csv")
    error = 100 * np.sqrt(np.mean((found["estimate"] - truth) ** 2))
    covered = np.mean((found["lower"] < truth) & (truth < found["upper"]))
    return f"{run['seconds']:.3g} s, {run['MB']:,.0f} MB; error {error:.2f}, covers {covered:.1%}"


def compiled_peer(folder):
    """The template's library, or None without R and TMB. Compiling takes two minutes, and is not counted."""
    shutil.copy(PEER / "prevalence.cpp", folder)
    script = 'TMB::compile("prevalence.cpp", "-O2 -g0", framework = "TMBad")'
    if shutil.which("Rscript"):
        subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, check=False)
    return next(folder.glob("prevalence.so"), None)


def growth(repeats):
    warm_up()
    races = [by_cluster(size, 3 * size, np.random.default_rng(size)) for size in (500, 5000)]
    few, many = (median(timed(lambda r=r: answer("cluster", r))[1] for _ in range(int(repeats))) for r in races)
    return {"few": few, "many": many}


def survey_model(copula, size=774, clusters=5000, people=150_000):
    """The model that `bayessel survey` writes for a DHS with GPS points."""
    edges, data = household_survey(size, clusters, people, np.random.default_rng(5))
    return lambda: bs.SelectionModel(
        selection=f"consent ~ sex + residence + s(age, k=5) + {PLACES} + s(interviewer, bs='re')",
        outcome=f"hiv ~ sex + residence + s(age, k=5, by=sex) + {PLACES}",
        linked=["district", "cluster"],
        copula=copula,
        data=data,
        areas=areas_of(edges),
        weights="weight",
        cluster="cluster",
        strata="stratum",
    )


def survey(copula):
    survey_model(copula, 350, 400, 12_000)().fit_laplace(draws=100)
    build = survey_model(copula)
    fit, seconds = timed(lambda: build().fit_laplace())
    assert fit.converged
    return {
        "seconds": seconds,
        "copulas": len(fit.model.members),
        "asking": timed(lambda: fit.prevalence("district"))[1],
    }


def survey_row(copula, peer):
    run = job("call", "races", "survey", copula)
    each, which = run["seconds"] / run["copulas"], "one copula" if run["copulas"] == 1 else f"{run['copulas']} copulas"
    shown = f"{each:.1f} s a copula, {run['MB']:,.0f} MB; prevalence by district {run['asking']:.1f} s"
    work = f"The model of `bayessel survey`, {which}, 150,000 people, {NIGERIA}"
    beside = (f"TMB on counts {peer:.3g} s", peer / each) if peer else ("", None)
    return row(work, shown, *beside, "0.2, in 2 GB")


def rows(repeats):
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), {}
        library = compiled_peer(folder)
        for work, (variant, simulate, target) in RACES.items():
            race, count = simulate(np.random.default_rng), 3 * repeats if variant == "cluster" else 1
            for table in Race._fields:
                getattr(race, table).to_csv(folder / f"{table}.csv", index=False)
            run = job("call", "races", "ours", variant, count, folder)
            shown, beside = described(run, variant, race, folder), ("R lacks TMB", None)
            if library is not None:
                peer = process(["Rscript", PEER / "race.R", library, variant, count, folder])
                seconds[work] = peer["seconds"]
                beside = f"TMB {described(peer, variant, race, folder)}", peer["seconds"] / run["seconds"]
            yield row(f"Counts, {work}", shown, *beside, target)
    run = job("call", "races", "growth", repeats)
    shown = f"{run['many']:.2f} s, {run['many'] / run['few']:.1f} times as long"
    yield row(
        "Counts, BYM2 on 5,000 districts, 15,000 clusters",
        shown,
        f"itself at 500: {run['few']:.2f} s",
        target="under 30 times",
    )
    for copula in ("N", "average"):
        yield survey_row(copula, seconds.get(NIGERIA))
