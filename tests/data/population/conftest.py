"""A simulated population of six districts in two provinces, and a map of them."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import bayessel as bs

DISTRICTS = {
    "Chongwe": "North",
    "Kafue": "North",
    "Bié": "North",
    "Mongu": "South",
    "Sesheke": "South",
    "Kaoma": "South",
}
BANDS = [f"{age}-{age + 4}" for age in range(0, 60, 5)] + ["60+"]


@pytest.fixture(scope="session")
def long():
    cells = [
        (province, district, sex, place, band)
        for district, province in DISTRICTS.items()
        for sex in ("Male", "Female")
        for place in ("Urban", "Rural")
        for band in BANDS
    ]
    table = pd.DataFrame(cells, columns=["Province", "District", "Sex", "Residence", "Age group"])
    return table.assign(Population=np.random.default_rng(0).integers(300, 40_000, len(table)))


@pytest.fixture(scope="session")
def districts():
    names = list(DISTRICTS)
    return bs.Areas.from_edges(pairwise(names))


@pytest.fixture
def read(tmp_path):
    """Saves a table as CSV and reads it. A warning is an error, unless the test expects it."""

    def through_a_file(table, *arguments, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return bs.read_population(tmp_path / "p.csv", *arguments, quiet=True, **options)

    with warnings.catch_warnings(action="error", category=bs.BayesselWarning):
        yield through_a_file
