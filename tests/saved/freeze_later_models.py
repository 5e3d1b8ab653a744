"""Write small saved fits of the models that format 3 was the first to hold, with their answers. The data are simulated.

Run it as `python tests/saved/freeze_later_models.py VERSION`. It leaves any file that is already there.
"""

import json
import sys
import warnings
from pathlib import Path

import pandas as pd

import bayessel as bs

FOLDER = Path(__file__).parent / "later-models"


def fits():
    women, insured = bs.load_example("biomarkers").head(400), bs.load_example("insurance").head(500)
    measured = {"scale": "~ rural", "data": women}
    gamma = bs.SelectionModel(
        selection="consent ~ rural + s(interviewer, bs='re')", outcome="ferritin ~ rural", margin="gamma", **measured
    )
    treatment = bs.TreatmentModel(treatment="insured ~ age + offered", outcome="admitted ~ insured + age", data=insured)
    yield "gamma-map", gamma.fit_map()
    yield (
        "lognormal-laplace",
        bs.ImputationModel("ferritin ~ rural", margin="lognormal", **measured).fit_laplace(draws=100),
    )
    yield "treatment-laplace", treatment.fit_laplace(draws=100)
    arms = {"placebo": 1.0, "drug": 0.6}
    cohort = bs.RegressionToMeanPlan.from_prevalences(
        px_off=0.4, phi_x=2, theta_x=arms, screened=600, visits=5, start=1, lasting_sd_x=1.2
    )
    yield "lasting-map", bs.RegressionToMean(**cohort.simulate()).fit_map(bootstrap=20)
    trial = bs.NormalRegressionToMeanPlan(
        mu=1, sigma=0.3, rho=0.7, gamma=arms, screened=300, threshold=1.1, design="selected"
    )
    yield "normal-arms-map", bs.NormalRegressionToMean(**trial.simulate()).fit_map(bootstrap=20)


def answers(fit):
    tables = [fit.headline(), fit.summary()]
    if isinstance(fit.model, bs.TreatmentModel):
        tables.append(fit.effect())
    elif "arm" in fit.model.arguments:
        tables.append(fit.contrast("arm"))
    elif isinstance(fit.model, bs.SelectionModel | bs.ImputationModel) and fit.model.has_records:
        tables.append(fit.prevalence("rural", below=30))
    return pd.concat([table[["estimate", "lower", "upper"]] for table in tables]).to_numpy().tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesselWarning)
    FOLDER.mkdir(exist_ok=True)
    for name, fit in fits():
        # An additive model's mode without its records holds thousands of draws.
        for records in (True, False)[: 1 + (name != "gamma-map")]:
            path = FOLDER / f"format-{sys.argv[1]}-{name}-{'records' if records else 'bare'}.nc"
            if not path.exists():
                fit.save(path, data=records)
                path.with_suffix(".json").write_text(
                    json.dumps(answers(fit if records else bs.load(path))), encoding="utf-8"
                )
