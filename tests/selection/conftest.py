import json
from pathlib import Path

import pandas as pd
import pytest

import bayessel as bs
from bayessel.selection.simulate import provinces

MODELS = Path(__file__).parents[2] / "models"


@pytest.fixture(scope="session")
def survey():
    return pd.read_csv(MODELS / "data/selection_survey.csv")


@pytest.fixture(scope="session")
def model(survey):
    """The demo's model, so that one compiled graph serves many tests."""
    return bs.SelectionModel(
        selection="consent ~ s(age) + rural + s(province, bs='mrf') + s(interviewer, bs='re')",
        outcome="hiv ~ s(age) + rural + s(province, bs='mrf')",
        copula="J90",
        data=survey,
        areas=provinces(),
        weights="weight",
    )


@pytest.fixture(scope="session")
def mode(model):
    return model.fit_map()


@pytest.fixture(scope="session")
def zambia(reference):
    """The paper's data, with R's order of factor levels."""
    data = pd.read_csv(reference / "selection/hiv.csv")
    for name, levels in json.loads((reference / "selection/hiv_levels.json").read_text()).items():
        if data[name].dtype.kind not in "if":
            data[name] = pd.Categorical(data[name], levels)
    return data


@pytest.fixture(scope="session")
def regions(reference):
    return bs.read_areas(reference / "selection/zambia_regions.geojson", id="region")
