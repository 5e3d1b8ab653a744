"""How far from the truth are the district estimates of models/district_burden.toml, and those of simpler methods?

Give it that run's estimates.csv. The survey is simulated, so the truth is known.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from selection_common import markdown

import bayessel as bs

DATA = Path(__file__).parents[1] / "data"


def simpler_methods():
    """Direct estimates, and Fay-Herriot on them. Both use only those tested."""
    survey = bs.read_table(DATA / "district_survey.dta")
    survey["hiv"] = survey["result"].map({"negative": 0.0, "positive": 1.0}).astype(float)
    direct = bs.direct_estimates(survey, "hiv", by="district", weights="weight", cluster="cluster")
    areas = bs.read_areas(DATA / "district_outlines.zip", id="district")
    table = direct.reindex(pd.Index(areas.ids, name="district")).reset_index()
    model = bs.FayHerriot(
        "estimate ~ 1", data=table, area="district", se="sd", n="n_eff", transform="logit", effects="sar", areas=areas
    )
    return {"Direct": direct, "Fay-Herriot (SAR)": model.fit_map().estimates()}


def errors(estimates):
    truth = pd.read_csv(DATA / "district_truth.csv", index_col="district")["prevalence"]
    methods = {"Selection model": estimates} | simpler_methods()
    sampled, rows = truth.index.isin(methods["Direct"].index), {}
    for name, table in methods.items():
        table = table.reindex(truth.index)
        squared = (100 * (table["estimate"] - truth)) ** 2
        covered = ((table["lower"] <= truth) & (truth <= table["upper"])).sum()
        rows[name] = [
            np.sqrt(squared[sampled].mean()),
            np.sqrt(squared[~sampled].mean()),
            f"{covered} of {squared.count()}",
        ]
    return pd.DataFrame.from_dict(rows, "index", columns=["RMSE, sampled", "RMSE, unsampled", "covered"]).rename_axis(
        "method"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimates", type=Path)
    print(markdown(errors(pd.read_csv(parser.parse_args().estimates, index_col=0)).round(1)))
