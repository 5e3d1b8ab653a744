"""Write small saved modes that hold a factor in place of a covariance, with their answers. The data are simulated.

Run it as `python tests/saved/freeze_large_terms.py VERSION` for a format whose records of a factor are new. Format 2
kept only a ridge term sparse.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayessel as bs

FOLDER = Path(__file__).parent / "large-terms"
CENSUS = pd.DataFrame({"district": [0, 1, 2, 3], "x": [0.0, 1.0, 0.0, 1.0], "people": [10, 20, 30, 40]})


def model(version):
    rng, districts = np.random.default_rng(0), 1600 if version > 2 else 10
    data = pd.DataFrame({"cluster": np.arange(310), "district": np.arange(310) % districts, "x": rng.random(310)})
    data = data.assign(n=20, cases=rng.binomial(20, rng.beta(3, 12, 310)))
    chain = bs.Areas.from_edges([(i, i + 1) for i in range(districts - 1) if i != 5], range(districts))
    formula = "cases ~ x + s(district, bs='bym2') + s(cluster, bs='re')"
    return bs.BinomialModel(formula, data=data, trials="n", areas=chain)


def answers(fit):
    tables = [fit.prevalence("district", CENSUS, "people", interval=interval) for interval in ("delta", "simulation")]
    return pd.concat([*tables, fit.summary().iloc[::97]]).to_numpy().tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesselWarning)
    FOLDER.mkdir(exist_ok=True)
    path = FOLDER / f"format-{sys.argv[1]}.nc"
    model(int(sys.argv[1])).fit_map(smoothing={"s(district):spatial": 30.0, "s(district):iid": 30.0}).save(path)
    path.with_suffix(".json").write_text(json.dumps(answers(bs.load(path))), encoding="utf-8")
