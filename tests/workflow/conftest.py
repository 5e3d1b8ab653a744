"""Small models of every family, on the simulated examples."""

import warnings
from functools import cache

import numpy as np
import pytest

import bayessel as bs

SELECTION = {
    "selection": "consent ~ age + rural + s(province, bs='re') + s(interviewer, bs='re')",
    "outcome": "hiv ~ s(age, k=5) + rural + s(province, bs='re')",
}
HEAVY = {
    "outcome:rural": {"dist": "Laplace", "b": 0.5},
    "selection:(scale)": {"dist": "HalfNormal", "sigma": 0.5},
    "selection:s(province)": {"dist": "Exponential", "lam": 2},
}


def _counts():
    people = bs.load_example("survey").dropna().assign(band=lambda table: table["age"] // 10)
    return people.groupby(["province", "band", "rural"])["hiv"].agg(cases="sum", n="size").reset_index()


def _areas(effects, **more):
    table, outlines = bs.load_example("small_areas"), bs.load_example("small_area_outlines")
    given = {"area": "district", "se": "se", "n": "n_eff", "transform": "logit", "areas": outlines, "effects": effects}
    return bs.FayHerriot("prevalence ~ region + s(clinic_prevalence, k=4)", data=table, **given, **more)


@cache
def _model(name):
    people, provinces = bs.load_example("survey").head(1500), bs.load_example("provinces")
    cohort = {"id": "id", "visit": "month", "x": "unprotected_sex", "screened": 4126, "screened_positive": 3063}
    pressure = {"before": "sbp_screening", "after": "sbp_follow_up", "threshold": 139.5}
    measured = bs.load_example("blood_pressure").head(800)
    counts = {"data": _counts(), "trials": "n", "areas": provinces}
    makers = {
        "selection": lambda: bs.SelectionModel(**SELECTION, data=people, copula="J90", weights="weight"),
        "varying": lambda: bs.SelectionModel(**SELECTION, data=people, dependence="~ rural", priors=HEAVY),
        "linked": lambda: bs.SelectionModel(**SELECTION, data=people, linked="province"),
        "fixed": lambda: bs.SelectionModel(**SELECTION, data=people, tau=-0.3),
        "average": lambda: bs.SelectionModel(**SELECTION, data=people, copula="average"),
        "imputation": lambda: bs.ImputationModel(
            "hiv ~ s(age, k=5) + factor(rural) + s(province, bs='mrf')", data=people, areas=provinces
        ),
        "binomial": lambda: bs.BinomialModel("cases ~ band + s(province, bs='bym2')", **counts),
        "dispersed": lambda: bs.BinomialModel("cases ~ band", **counts, area="province", dispersion="~ 1"),
        "iid": lambda: _areas("iid", priors={"(Intercept)": {"dist": "Cauchy", "beta": 3}}),
        "sar": lambda: _areas("sar"),
        "icar": lambda: _areas("icar"),
        "bym2": lambda: _areas("bym2"),
        "cohort": lambda: bs.RegressionToMean(
            data=bs.load_example("cohort").query("id <= 400"), y="last_sex_unprotected", **cohort
        ),
        "counted": lambda: bs.RegressionToMean.from_counts(
            screened=900, screened_positive=400, baseline=[150, 250], transitions=20 + 30 * np.eye(4)
        ),
        "normal": lambda: bs.NormalRegressionToMean(data=measured, design="selected", **pressure),
        "truncated": lambda: bs.NormalRegressionToMean(data=measured.dropna(), design="truncated", **pressure),
    }
    return makers[name]()


@cache
def _fit(name, engine):
    model = _model(name)
    if engine == "nuts":
        return model.sample(200, 200, chains=2, seed=1, cores=1, progress=False)
    return model.fit_map() if engine == "map" else model.fit_laplace(draws=400)


def _quietly(function):
    def call(*arguments):
        with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
            return function(*arguments)

    return call


@pytest.fixture(scope="session")
def model_of():
    return _quietly(_model)


@pytest.fixture(scope="session")
def fit_of():
    return _quietly(_fit)
