"""Simulated surveys over maps of any size, with their truths."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.special import expit

from bayessel.selection.simulate import age_effect, responses, with_rate
from bayessel.terms.icar import bym2_basis


class Race(NamedTuple):
    edges: pd.DataFrame
    data: pd.DataFrame
    #: What to predict for, with each row's true `risk`.
    census: pd.DataFrame


def random_map(size, rng):
    """The neighbours among random points, without the long edges along the hull, and the points."""
    points = rng.random((size, 2))
    triangles = Delaunay(points).simplices
    edges = np.unique(np.sort(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])), axis=0)
    edges = edges[np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) < 3.5 / np.sqrt(size)]
    return pd.DataFrame(edges, columns=["from", "to"]), points


def icar_root(edges):
    """B such that B z is an ICAR field that sums to zero and has a typical variance of one."""
    edges = np.asarray(edges)
    return bym2_basis(sparse.csr_array((np.ones(2 * len(edges)), tuple(np.vstack([edges, edges[:, ::-1]]).T))))


def bym2(root, rng, sd=0.5, share=0.6):
    field = root @ rng.standard_normal(root.shape[1])
    return sd * (np.sqrt(share) * field + np.sqrt(1 - share) * rng.standard_normal(len(field)))


def by_cluster(size, clusters, rng):
    """One survey, with a count for each cluster."""
    edges = random_map(size, rng)[0]
    x, people, rural_share = rng.standard_normal(size), rng.lognormal(11, 0.5, size), rng.beta(5, 2.5, size)
    level = -2.0 + 0.2 * x + bym2(icar_root(edges), rng)
    district = rng.choice(size, clusters, p=people / people.sum())
    rural, trials = (rng.random(clusters) < rural_share[district]).astype(int), 1 + rng.poisson(29, clusters)
    cases = rng.binomial(trials, expit(level[district] - 0.5 * rural + 0.4 * rng.standard_normal(clusters)))
    data = {"district": district, "cluster": np.arange(clusters), "rural": rural, "x": x[district]}
    district, rural = np.tile(np.arange(size), 2), np.repeat([0, 1], size)
    census = pd.DataFrame({"district": district, "rural": rural, "x": x[district]})
    census["population"] = people[district] * np.where(rural, rural_share[district], 1 - rural_share[district])
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    census["risk"] = expit((level[district] - 0.5 * rural)[:, None] + 0.4 * nodes) @ weights / weights.sum()
    return Race(edges, pd.DataFrame(data).assign(n=trials, cases=cases), census)


def by_cell(size, rng):
    """Counts by district, survey, sex and age. Districts interact with time and with age, as ICAR by random walk."""
    edges = random_map(size, rng)[0]
    root, (district, time, male, age) = icar_root(edges), (axis.ravel() for axis in np.indices((size, 4, 2, 7)))
    by_age = np.array([[-1.3, -0.4, 0.2, 0.55, 0.65, 0.55, 0.35], [-1.9, -1.3, -0.5, 0.1, 0.45, 0.6, 0.5]])
    in_time, in_age = (
        0.2 * root @ rng.standard_normal((size - 1, steps - 1)) @ icar_root(np.c_[: steps - 1, 1:steps]).T
        for steps in (4, 7)
    )
    shared = -2.0 + np.array([0.15, 0.1, -0.05, -0.2])[time] + by_age[male, age]
    risk = expit(shared + bym2(root, rng)[district] + in_time[district, time] + in_age[district, age])
    people = rng.lognormal(0, 0.5, size)[district] * np.exp(-0.18 * age)
    trials = rng.poisson(15 * people / people.mean())
    cells = pd.DataFrame({"district": district, "year": 2005 + 5 * time, "male": male, "age": 17 + 5 * age})
    data = cells.assign(n=trials, cases=rng.binomial(trials, risk))
    return Race(edges, data, cells.assign(population=1e4 * people, risk=risk))


def household_survey(size, clusters, people, rng):
    """The edges, and people as `read_dhs` gives them. Each team of four interviewers covers one part of the map.

    Districts and clusters with more HIV have less consent.
    """
    edges, points = random_map(size, rng)
    root, home = icar_root(edges), rng.integers(size, size=clusters)
    cluster = rng.integers(clusters, size=people)
    district, male, age = home[cluster], rng.random(people) < 0.48, rng.integers(15, 60, people)
    rural, region = (rng.random(clusters) < 0.6)[cluster], ((points * 6).astype(int) @ [6, 1])[district]
    team = 3 * region + rng.integers(3, size=clusters)[cluster]
    interviewer = 4 * team + 2 * male + rng.integers(2, size=people)
    place = bym2(root, rng, 0.25)[district] + rng.normal(0, 0.2, clusters)[cluster]
    consent = bym2(root, rng, 0.15)[district] + rng.normal(0, 0.2, clusters)[cluster] - 0.4 * place
    consent += 0.15 * rural - 0.2 * male + rng.normal(0, 0.3, interviewer.max() + 1)[interviewer]
    risk = age_effect(age) - 0.3 * rural - 0.25 * male + place
    table = pd.DataFrame({"district": district, "cluster": cluster, "interviewer": interviewer, "age": age})
    return edges, table.assign(
        sex=np.where(male, "male", "female"),
        residence=np.where(rural, "rural", "urban"),
        stratum=2 * region + rural,
        weight=rng.lognormal(0, 0.3, clusters)[cluster],
        **responses(with_rate(consent, 0.85), with_rate(risk, 0.1), "N", -0.3, rng),
    )
