"""Simulated maps and surveys that are just large enough for their terms to be kept sparse."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import Delaunay

import bayessel as bs


def random_map(size, rng, islands=False):
    """The areas and their points. With `islands`, the east is cut off from the west, and three areas from all."""
    points = rng.random((size, 2))
    triangles = Delaunay(points).simplices
    edges = np.unique(np.sort(np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])), axis=0)
    if islands:
        east = points[edges, 0] > 0.8
        edges = edges[(east[:, 0] == east[:, 1]) & (edges[:, 0] > 2)]
    return bs.Areas.from_edges(edges.tolist(), range(size)), points


def survey(size=160, people=3000, islands=False, seed=0):
    """People in 200 clusters, with a field that both equations share. Area 0 and a tenth of the rest have nobody."""
    rng = np.random.default_rng(seed)
    areas, points = random_map(size, rng, islands)
    field = 0.4 * np.sin(5 * points[:, 0]) + 0.3 * np.cos(4 * points[:, 1]) + rng.normal(0, 0.2, size)
    cluster = rng.integers(200, size=people)
    district = rng.integers(1, size - size // 10, 200)[cluster]
    data = pd.DataFrame({"district": district, "cluster": cluster, "interviewer": rng.integers(170, size=people)})
    data = data.assign(x=rng.normal(size=people), year=rng.integers(4, size=people), size=rng.uniform(1, 2, people))
    data["sex"] = rng.choice(["f", "m"], people)
    shared = field[district] + rng.normal(0, 0.3, 200)[cluster]
    persuasion = rng.normal(0, 0.6, 170)[data["interviewer"]]
    data["consent"] = 1 * (rng.random(people) < special.ndtr(0.8 - 0.6 * shared + persuasion))
    risk = special.ndtr(-0.7 + 0.3 * data["x"] + shared + 0.3 * (data["year"] - 1.5) * (points[district, 1] - 0.5))
    data["hiv"] = (1.0 * (rng.random(people) < risk)).where(data["consent"] == 1)
    return data, areas
