"""The files of `bayessel demo`."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bayessel.files import replacing
from bayessel.selection.simulate import PROVINCES, simulate_survey

_ANALYSIS = '''\
family = "selection"
title = "A simulated HIV survey of Zambia"
description = """Everyone in this survey is simulated, and so are the figures: the true prevalence is {truth:.1%}. \\
The provinces are real, from Natural Earth (public domain)."""

data = "survey.csv"
areas = "provinces.geojson"
areas_id = "province"

selection = "consent ~ s(age) + rural + s(province, bs='mrf') + s(interviewer, bs='re')"
outcome = "hiv ~ s(age) + rural + s(province, bs='mrf')"
copula = "J90"
weights = "weight"

[report]
threshold = 0.15
copulas = ["N", "F", "C270"]
'''


def write_demo(folder: Path) -> Path:
    """Write a simulated survey, its boundaries and its analysis file, and return the path of the last."""
    survey = simulate_survey(2007)
    contents = {
        "survey.csv": survey.data.astype({"hiv": "Int64"}).to_csv(index=False).encode(),
        "provinces.geojson": PROVINCES.read_bytes(),
        "demo.toml": _ANALYSIS.format(truth=np.average(survey.risk, weights=survey.data["weight"])).encode(),
    }
    with ExitStack() as together:
        for name, content in contents.items():
            together.enter_context(replacing(folder / name)).write_bytes(content)
    return folder / "demo.toml"
