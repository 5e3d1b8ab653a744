"""Counts by cluster or cell, against scipy, closed forms and the same people as individual records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import bayessel as bs

INVERSES = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
MIXED = "cases ~ x + s(district, bs='re')"


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(1)
    home, x, n = np.repeat(np.arange(8), 5), rng.normal(size=40), rng.integers(5, 30, 40)
    cases = rng.binomial(n, special.expit(-1.5 + 0.5 * x + rng.normal(0, 0.8, 8)[home]))
    return pd.DataFrame({"district": [f"D{i}" for i in home], "cluster": range(40), "x": x, "n": n, "cases": cases})


def model(data, formula=MIXED, **options):
    return bs.BinomialModel(formula, data=data, trials="n", **options)


def expanded(counts):
    people = counts.loc[counts.index.repeat(counts["n"])]
    return people.assign(cases=(people.groupby(level=0).cumcount() < people["cases"]) * 1).reset_index(drop=True)


@pytest.mark.parametrize("link", INVERSES)
def test_the_mode_maximises_scipys_binomial_likelihood(counts, link):
    def loss(beta):
        return -stats.binom.logpmf(counts["cases"], counts["n"], INVERSES[link](beta[0] + beta[1] * counts["x"])).sum()

    best = optimize.minimize(loss, [-1, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    fit = model(counts, "cases ~ x", link=link).fit_map()
    assert_allclose(fit.summary()["estimate"][:2], best.x, atol=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.parametrize("formula", ["cases ~ x", MIXED])
def test_counts_give_the_answers_of_their_records(counts, formula):
    ours = model(counts, formula).fit_map(criterion="marginal")
    theirs = bs.ImputationModel(formula, data=expanded(counts), link="logit").fit_map(criterion="marginal")
    for by in ("all", "district"):
        # Each search for the smoothing stops at its own tolerance.
        assert_allclose(ours.prevalence(by), theirs.prevalence(by), atol=1e-4)


def test_fractional_counts_are_not_rounded():
    cells = pd.DataFrame({"cases": [0.4, 2.3, 1.4], "n": [7.5, 11.2, 20.6]})
    row = model(cells, "cases ~ 1").fit_map().summary().iloc[0]
    share = 4.1 / 39.3
    assert row["estimate"] == pytest.approx(special.logit(share), abs=1e-6)
    assert row["sd"] == pytest.approx((39.3 * share * (1 - share)) ** -0.5, rel=1e-5)


def test_the_posterior_of_a_rare_outcome_matches_quadrature():
    cells = pd.DataFrame({"cases": [0, 1, 0, 3], "n": [50, 40, 60, 50]})
    prior = {"outcome:(Intercept)": {"dist": "Normal", "mu": -2, "sigma": 2}}
    row = model(cells, "cases ~ 1", priors=prior).fit_laplace().prevalence().iloc[0]
    eta = np.linspace(-12, 2, 4001)
    risk = special.expit(eta)
    density = stats.norm.pdf(eta, -2, 2) * stats.binom.pmf(4, 200, risk)
    mean = integrate.trapezoid(risk * density) / integrate.trapezoid(density)
    assert abs(row["estimate"] - mean) < 0.2 * row["sd"]


def test_a_district_with_no_cases_needs_no_repair(counts):
    data = counts.assign(cases=counts["cases"].where(counts["district"] != "D0", 0))
    table = model(data).fit_laplace(draws=1000).prevalence("district")
    assert table["estimate"].idxmin() == "D0"
    assert 0 < table.loc["D0", "lower"] < table.loc["D0", "estimate"] < table.loc["D0", "upper"]


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_row_with_no_trials_is_predicted_and_changes_nothing(counts, blank):
    extra = pd.DataFrame({"district": ["new"], "cluster": 99, "x": 1.5, "n": blank, "cases": blank})
    fit = model(pd.concat([counts, extra], ignore_index=True), "cases ~ x").fit_map()
    beta = model(counts, "cases ~ x").fit_map().summary()["estimate"][:2].to_numpy()
    assert_allclose(fit.summary()["estimate"][:2], beta, atol=1e-6)
    assert fit.prevalence("district").loc["new", "estimate"] == pytest.approx(special.expit(beta @ [1, 1.5]), abs=1e-6)


def test_a_table_without_clusters_averages_over_their_effects(counts):
    data = pd.concat([counts, counts[:1].assign(cluster=99, n=0, cases=0)], ignore_index=True)
    fit = model(data, "cases ~ s(cluster, bs='re')").fit_map()
    table = fit.summary()
    # A row with no trials leaves its cluster's effect with the prior, so its sd is that of all clusters.
    centre, spread = table["estimate"].iloc[0], table.loc["outcome:s(cluster)[99]", "sd"]
    expected = stats.norm(centre, spread).expect(special.expit)
    assert expected - special.expit(centre) > 0.01
    assert fit.prevalence(data=counts[["district"]])["estimate"].item() == pytest.approx(expected, abs=1e-4)


def test_rows_are_weighted_by_their_trials_unless_weights_are_given(counts):
    data = counts.assign(people=np.where(counts["district"] == "D0", 9.0, 1.0))
    totals = data.groupby("district")[["cases", "n", "people"]].sum()
    for weights in (None, "people"):
        fit = model(data, "cases ~ district", weights=weights).fit_map()
        expected = np.average(totals["cases"] / totals["n"], weights=totals[weights or "n"])
        assert fit.prevalence()["estimate"].iloc[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("column", "value"),
    [("cases", -1), ("cases", 1000), ("cases", np.inf), ("cases", "few"), ("n", -3), ("n", np.inf), ("n", np.nan)],
)
def test_an_impossible_count_is_refused_by_its_column(counts, column, value):
    data = counts.assign(cases=counts["cases"].clip(lower=1))
    data[column] = [value, *data[column][1:]]
    with pytest.raises(bs.InputError, match=rf"\b{column}\b"):
        model(data)


def test_missing_or_empty_trials_are_refused(counts):
    with pytest.raises(bs.InputError, match="tested"):
        bs.BinomialModel(MIXED, data=counts, trials="tested")
    with pytest.raises(bs.InputError):
        model(counts.assign(cases=0, n=0))


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
@pytest.mark.parametrize("records", [True, False])
def test_a_saved_fit_gives_the_same_answers(counts, tmp_path, engine, records):
    fit = getattr(model(counts, area="district"), engine)()
    fit.save(tmp_path / "fit.nc", data=records)
    opened = bs.load(tmp_path / "fit.nc")
    assert isinstance(opened, bs.BinomialFit)
    assert opened.model.has_records == records
    assert_allclose(opened.prevalence(), fit.prevalence())
    assert_allclose(opened.prevalence("district"), fit.prevalence("district"))
    if records:
        assert_allclose(opened.prevalence(data=counts[["x"]]), fit.prevalence(data=counts[["x"]]))
    else:
        with pytest.raises(bs.InputError, match="no records"):
            opened.prevalence("cluster")
