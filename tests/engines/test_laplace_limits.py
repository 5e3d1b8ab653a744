"""The Laplace engine far from the usual: other origins and units, large sds, and fields of too low a rank."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessel as bs

YEARS = pd.DataFrame({"sex": np.repeat(["f", "m"], 4), "t": np.tile([-3.0, -1, 1, 3], 2), "n": 6000})
YEARS["cases"] = [1100, 1010, 800, 520, 700, 760, 740, 640]


@pytest.mark.parametrize("terms", ["t", "sex * t", "0 + sex + t", "sex + t + I(t^2)"])
@given(st.floats(-2100, 2100), st.floats(-4, 4))
@settings(max_examples=5)
def test_a_covariates_origin_and_units_do_not_matter(terms, origin, power):
    origin = origin / 4 if "^" in terms else origin
    tables = [YEARS, YEARS.assign(t=(YEARS["t"] + origin) * 10**power)]
    models = [bs.BinomialModel(f"cases ~ {terms}", data=table, trials="n") for table in tables]
    centred, moved = (model.fit_laplace(draws=400) for model in models)
    assert moved.converged
    assert_allclose(moved.log_evidence, centred.log_evidence, atol=0.01)
    found, mode = (fit.prevalence(["sex", "t"]).to_numpy() for fit in (moved, models[0].fit_map()))
    assert (np.abs(found[:, 0] - mode[:, 0]) < 0.25 * mode[:, 1]).all()


@pytest.mark.parametrize(("clusters", "size", "level", "sd"), [(100, 25, -3.5, 2.5), (400, 25, -4, 1), (300, 4, -2, 2)])
def test_a_large_sd_matches_numerical_integration(clusters, size, level, sd):
    rng = np.random.default_rng(0)
    cases = rng.binomial(size, special.expit(rng.normal(level, sd, clusters)))
    data = pd.DataFrame({"cluster": range(clusters), "cases": cases, "n": size})
    fit = bs.BinomialModel("cases ~ s(cluster, bs='re')", data=data, trials="n").fit_laplace()
    eta, levels, sds = np.linspace(-25, 18, 431), level + np.linspace(-2, 2, 81), sd * np.linspace(0.4, 1.7, 66)
    normal = special.softmax(stats.norm.logpdf(eta, levels[:, None, None], sds[:, None]), axis=-1)
    counts, times = np.unique(cases, return_counts=True)
    density = np.log(normal @ stats.binom.pmf(counts, size, special.expit(eta)[:, None])) @ times
    weights = special.softmax(density + stats.norm.logpdf(levels, 0, 2.55)[:, None] + stats.norm.logpdf(sds, 0, 1.02))
    found = fit.summary().loc["sd(outcome:s(cluster))"], fit.prevalence(data=pd.DataFrame({"nation": [1]})).iloc[0]
    for row, values in zip(found, (sds, normal @ special.expit(eta)), strict=True):
        mean = (weights * values).sum()
        spread = np.sqrt((weights * (values - mean) ** 2).sum())
        assert abs(row["estimate"] - mean) < 0.25 * spread
        assert_allclose(row["sd"], spread, rtol=0.15)


CHAIN = bs.Areas.from_edges(itertools.pairwise(range(60)))


def test_a_field_that_the_data_leave_far_from_gaussian_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"area": range(60), "cases": rng.binomial(20, special.expit(rng.normal(-4, 3, 60))), "n": 20})
    with pytest.warns(bs.BayesselWarning, match="Laplace approximation is doubtful"):
        bs.BinomialModel("cases ~ s(area, bs='bym2')", data=data, trials="n", areas=CHAIN).fit_laplace(draws=400)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("s(area, bs='mrf', k=10)", r"rank 10 for 60 areas.*add s\(area, bs='re'\)"),
        ("t2(area, year, bs=c('mrf', 'cr'), k=c(5, 3))", "rank 5 for 60 areas"),
        (
            "s(area, bs='bym2') + t2(area, year, bs=c('mrf', 'cr'), k=c(5, 3))",
            r"s\(factor\(area\), factor\(year\), bs='re'\)",
        ),
        ("s(area, bs='mrf')", None),
        ("s(area, bs='mrf', k=10) + s(area, bs='re')", None),
        ("t2(area, year, bs=c('mrf', 'cr'), k=c(60, 3))", None),
        ("t2(area, year, bs=c('mrf', 'cr'), k=c(5, 3)) + s(factor(area), factor(year), bs='re')", None),
    ],
)
def test_a_field_of_too_low_a_rank_warns(terms, advice):
    data = pd.DataFrame(itertools.product(range(60), range(4), [5], [50]), columns=["area", "year", "cases", "n"])
    with pytest.warns(bs.BayesselWarning, match=advice) if advice else warnings.catch_warnings(action="error"):
        bs.BinomialModel(f"cases ~ {terms}", data=data, trials="n", areas=CHAIN)
