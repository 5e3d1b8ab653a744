"""Write a small saved fit of every model and engine, with and without records, and the answers that each gives.

Run it once for each new format, as `python tests/saved/freeze.py VERSION`, and never again for that format. It uses
only public names, so that it runs on any release. All the data are simulated.
"""

import gzip
import inspect
import itertools
import json
import sys
import warnings
from pathlib import Path

import pandas as pd

import bayessel as bs

HERE = Path(__file__).parent
DATA = HERE.parents[1] / "models" / "data"
SHORT = {"draws": 25, "tune": 150, "chains": 2, "seed": 1, "cores": 1, "progress": False}
CENSUS = pd.DataFrame({"province": ["Lusaka", "Eastern", "Western"], "age": [20, 30, 40], "rural": [0, 1, 1]})
CENSUS["people"] = [1000, 2000, 500]


def models():
    survey = pd.read_csv(DATA / "selection_survey.csv").head(500)
    survey["interviewer"] = survey["interviewer"].str[-1]
    provinces = sorted(set(survey["province"]))
    chain = bs.Areas.from_edges(itertools.pairwise(provinces))
    selection = bs.SelectionModel(
        selection="consent ~ age + rural + s(interviewer, bs='re')",
        outcome="hiv ~ s(age, k=4) + factor(rural) + s(province, bs='mrf')",
        copula="J90",
        data=survey,
        areas=chain,
        weights="weight",
        priors={"selection:rural": {"dist": "StudentT", "nu": 4, "sigma": 1}},
    )
    districts = pd.read_csv(DATA / "smallarea_districts.csv")
    ring = bs.Areas.from_edges(zip(districts["district"], districts["district"][1:], strict=False))
    small_areas = bs.FayHerriot(
        "prevalence ~ s(clinic_prevalence, k=4)", data=districts, area="district", se="se", n="n_eff",
        transform="logit", effects="bym2", areas=ring,
    )  # fmt: skip
    cohort = pd.read_csv(DATA / "rtm_hptn064_simulated.csv")
    person, visit, x, y = "id", "month", "unprotected_sex", "food_insecurity"
    cohort = cohort[cohort[person].isin(cohort[person].unique()[:400])]
    pressure = pd.read_csv(DATA / "rtm_blood_pressure_simulated.csv").head(300)
    before, after = pressure.columns[-2:]
    counts = survey.groupby(["province", "rural"], as_index=False)["hiv"].agg(["sum", "count"])
    later = {}
    if hasattr(bs, "BinomialModel"):
        formula = "sum ~ rural + s(province, bs='bym2')"
        later["binomial"] = bs.BinomialModel(formula, data=counts, trials="count", areas=chain)
    if "linked" in inspect.signature(bs.SelectionModel).parameters:
        later["linked"] = selection.replace(
            selection="consent ~ age * rural + s(interviewer, bs='re') + s(cluster, bs='re')",
            data=survey.assign(cluster=survey.index % 12),
            cluster="cluster",
            linked=["cluster"],
            priors={"odds_ratio": {"dist": "LogNormal", "mu": 0.5, "sigma": 1}},
        )
    return later | {
        "selection": selection,
        "imputation": selection.imputation(),
        "smallarea": small_areas,
        "rtm": bs.RegressionToMean(data=cohort, id=person, visit=visit, x=x, y=y, screened=800, screened_positive=620),
        "counts": bs.RegressionToMean.from_counts(
            screened=1000, screened_positive=300, baseline=[0, 300], transitions=[[250, 50], [150, 150]]
        ),
        "normal": bs.NormalRegressionToMean(
            data=pressure, before=before, after=after, threshold=139.5, design="selected"
        ),
    }


def questions(family, fit):
    """What can be asked of this fit, by name."""
    found = {"summary": fit.summary, "diagnostics": lambda: fit.diagnostics()[["value", "ok"]]}
    found["rows"] = lambda: fit.rows.to_frame()
    if family in ("selection", "imputation", "linked"):
        sizes = pd.Series(1000.0, fit.prevalence("province").index)
        found |= {
            "nation": fit.prevalence,
            "provinces": lambda: fit.prevalence("province"),
            "rural": lambda: fit.prevalence("rural", interval="simulation"),
            "burden": lambda: fit.burden(sizes, "all"),
            "exceedance": lambda: fit.exceedance(0.15),
            "ages": lambda: fit.prevalence("age").head(3),
            "census": lambda: fit.burden("people", data=CENSUS),
        }
    elif family == "binomial":
        found |= {"provinces": lambda: fit.prevalence("province"), "census": lambda: fit.burden("people", data=CENSUS)}
    elif family == "smallarea":
        found |= {"estimates": lambda: fit.estimates().drop(columns="flag"), "residuals": fit.residuals}
        found |= {"burden": lambda: fit.burden("population", "region"), "ranks": fit.ranks}
    else:
        found["decomposition"] = fit.decomposition
    if family == "rtm":
        found["visits"] = fit.prevalence
    if fit.method == "map" and family in ("selection", "imputation", "smallarea"):
        found["terms"] = fit.terms
    return found


def answers(family, fit):
    """Each table that the fit gives. One saved without its records refuses some."""
    found = {}
    for name, ask in questions(family, fit).items():
        try:
            table = ask().astype(float)
        except bs.InputError:
            continue
        found[name] = {"index": list(map(str, table.index)), "columns": list(table), "data": table.to_numpy().tolist()}
    return found


def fits(family, model):
    if family != "linked":
        yield "map", model.fit_map(bootstrap=20) if family in ("rtm", "counts", "normal") else model.fit_map()
    yield "nuts", model.sample(**SHORT)
    if hasattr(model, "fit_laplace"):
        yield "laplace", model.fit_laplace(draws=100)


def main(version):
    folder, frozen = HERE / f"format-{version}", {}
    folder.mkdir()
    for family, model in models().items():
        for engine, fit in fits(family, model):
            for records in ("records", "bare"):
                name = f"{family}-{engine}-{records}"
                fit.save(folder / f"{name}.nc", data=records == "records")
                frozen[name] = {"priors": model.priors, "answers": answers(family, bs.load(folder / f"{name}.nc"))}
    (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(frozen).encode(), mtime=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesselWarning)
    main(sys.argv[1])
