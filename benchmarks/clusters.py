"""How the time of a selection model grows with its cluster effects. Run it alone, or as a part of run.py."""

import resource
import time
import warnings

import numpy as np
import pandas as pd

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


def seconds(model, name):
    """The mode has tau fixed. With tau free it runs to a boundary on these data, and its time is that of giving up."""
    engine = model.replace(tau=-0.3).fit_map if name == "fit_map" else model.fit_laplace
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
        fit = engine()
    return time.process_time() - started, "" if fit.converged else ", not converged"


def row(work, ours, target, peer=""):
    return {"work": work, "ours": ours, "peer": peer, "ratio": None, "target": target}


def rows(repeats):
    for name in ("fit_map", "fit_laplace"):
        seconds(model_of(100), name)
        (few, _), (many, note) = (min(seconds(model_of(n), name) for _ in range(repeats)) for n in (500, 2000))
        ours = f"{many:.1f} s, {many / few:.1f} times as long{note}"
        yield row(f"`{name}()`, 2,000 clusters of 30", ours, "under 6 times", f"itself at 500: {few:.1f} s")
    large = model_of(5000, (18, 43))
    for name, target in (("fit_map", "30 s, 2 GB"), ("fit_laplace", "120 s, 2 GB")):
        took, note = seconds(large, name)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        yield row(
            f"`{name}()`, 150,000 people, 5,000 clusters, 774 districts", f"{took:.0f} s, {peak:,.0f} MB{note}", target
        )


if __name__ == "__main__":
    for found in rows(1):
        print(f"| {found['work']} | {found['ours']} | {found['peer']} | | {found['target']} |", flush=True)
