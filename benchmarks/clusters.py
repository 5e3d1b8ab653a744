"""How the time of a selection model grows with its cluster effects."""

import warnings
from statistics import median

import numpy as np
import pandas as pd
from harness import job, row, timed

import bayessel as bs
from bayessel.selection.simulate import age_effect, responses, with_rate

PEOPLE_A_CLUSTER = 30


def model_of(clusters, side=None):
    """Simulated people in clusters. `side` adds a field over a grid of districts with that many rows and columns."""
    rng, count = np.random.default_rng(clusters), clusters * PEOPLE_A_CLUSTER
    cluster, interviewer = np.arange(count) % clusters, rng.integers(80, size=count)
    age, rural = rng.integers(15, 50, count), cluster % 3 > 0
    consent = 0.15 * rural + rng.normal(0, 0.3, 80)[interviewer]
    risk = age_effect(age) - 0.35 * rural + rng.normal(0, 0.25, clusters)[cluster]
    data = pd.DataFrame({"cluster": cluster, "interviewer": interviewer, "age": age, "rural": rural})
    outcome, areas = "hiv ~ s(age) + rural + s(cluster, bs='re')", None
    if side is not None:
        grid = np.arange(side[0] * side[1]).reshape(side)
        across, down = np.c_[grid[:, 1:].ravel(), grid[:, :-1].ravel()], np.c_[grid[1:].ravel(), grid[:-1].ravel()]
        areas, data["district"] = bs.Areas.from_edges(np.r_[across, down].tolist()), cluster % grid.size
        outcome, risk = f"{outcome} + s(district, bs='mrf')", risk + 0.3 * np.sin(data["district"].to_numpy() / 60)
    data = data.assign(**responses(with_rate(consent, 0.8), with_rate(risk, 0.15), "N", -0.3, rng))
    selection = "consent ~ s(age) + rural + s(interviewer, bs='re')"
    return bs.SelectionModel(selection=selection, outcome=outcome, data=data, areas=areas)


#: With tau free, the mode does not converge on these data, and its time is that of giving up.
ENGINES = {
    "Mode with tau fixed": lambda model: model.replace(tau=-0.3).fit_map,
    "Laplace posterior": lambda model: model.fit_laplace,
    "Mode with tau free": lambda model: model.fit_map,
}


def seconds(engine, model):
    with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
        fit, took = timed(ENGINES[engine](model))
    return {"seconds": took, "note": "" if fit.converged else ", not converged"}


def growth(engine, repeats):
    seconds(engine, model_of(100))
    runs = [[seconds(engine, model_of(count)) for count in (500, 2000)] for _ in range(int(repeats))]
    few, many = (median(run["seconds"] for run in own) for own in zip(*runs, strict=True))
    return {"few": few, "many": many, "note": runs[0][1]["note"]}


def largest(engine):
    return seconds(engine, model_of(5000, (18, 43)))


def largest_row(engine, target):
    run = job("call", "clusters", "largest", engine)
    shown = f"{run['seconds']:.0f} s, {run['MB']:,.0f} MB{run['note']}"
    return row(f"{engine}, 150,000 people, 5,000 clusters, 774 districts", shown, target=target)


def rows(repeats):
    for engine in ENGINES:
        run = job("call", "clusters", "growth", engine, repeats)
        shown = f"{run['many']:.2f} s, {run['many'] / run['few']:.1f} times as long{run['note']}"
        yield row(
            f"{engine}, 2,000 clusters of 30", shown, f"itself at 500: {run['few']:.2f} s", target="under 6 times"
        )
    yield largest_row("Mode with tau fixed", "30 s, 2 GB")
    yield largest_row("Laplace posterior", "120 s, 2 GB")


def slow_rows(repeats):
    yield largest_row("Mode with tau free", "30 s, 2 GB")
