import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import bayessel as bs

DATA = Path(__file__).parents[2] / "models" / "data"


@pytest.fixture(autouse=True)
def _notices_are_tested_where_they_are_the_point():
    warnings.simplefilter("ignore", bs.BayesselWarning)


@pytest.fixture(scope="session")
def example():
    """Arguments for the simulated survey, which has an unsampled district and an island with one cluster."""
    with warnings.catch_warnings(action="ignore"):
        areas = bs.read_areas(DATA / "smallarea_outlines.geojson", id="district")
    given = {"formula": "prevalence ~ logit(clinic_prevalence)", "data": pd.read_csv(DATA / "smallarea_districts.csv")}
    return given | {"area": "district", "se": "se", "n": "n_eff", "transform": "logit", "areas": areas}


@pytest.fixture(scope="session")
def read(reference):
    return lambda name: pd.read_csv(reference / "smallarea" / name)


@pytest.fixture(scope="session")
def toy():
    """A 4 by 5 grid, a separate chain of 3 and an island, with each kind's covariance written out densely."""
    edges = [(i, j) for i in range(20) for j in (i + 1, i + 5) if j < 20 and (j - i == 5 or j % 5)]
    edges += [(20, 21), (21, 22)]
    links = np.zeros((24, 24))
    links[tuple(np.transpose(edges))] = 1
    links += links.T
    laplacian = np.diag(links.sum(axis=1)) - links
    parts = [np.linalg.pinv(laplacian[part, part], rcond=1e-10) for part in (slice(20), slice(20, 23))]
    field = block_diag(*(part / np.exp(np.log(np.diag(part)).mean()) for part in parts), 1)

    def covariance(kind, sigma2, rho):
        if kind == "sar":
            root = np.eye(24) - rho * links / np.maximum(links.sum(axis=1, keepdims=True), 1)
            return sigma2 * np.linalg.inv(root.T @ root)
        share = {"iid": 0, "icar": 1, "bym2": rho}[kind]
        return sigma2 * (share * field + (1 - share) * np.eye(24))

    def data(seed):
        rng = np.random.default_rng(seed)
        x, variance = rng.normal(size=24), rng.uniform(0.1, 0.6, 24)
        y = rng.multivariate_normal(1 + x, covariance("bym2", 1.0, 0.6) + np.diag(variance))
        y[[7, 21]] = np.nan
        return pd.DataFrame({"id": range(24), "x": x, "y": y, "v": variance, "df": rng.integers(3, 20, 24)})

    def model(kind, table, formula="y ~ x", **more):
        areas = bs.Areas.from_edges(edges[::-1], ids=[23])
        return bs.FayHerriot(formula, data=table, area="id", variance="v", effects=kind, areas=areas, **more)

    return SimpleNamespace(covariance=covariance, data=data, model=model, links=links)
