"""`predict`, `slopes`, `coefficients` and `impute`, on binary outcomes and counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import special, stats

import bayessel as bs

pytestmark = pytest.mark.filterwarnings("error::bayessel.BayesselWarning")


@pytest.fixture(scope="module")
def people():
    table = bs.load_example("survey").head(1500)
    return table.set_axis(table.index[::-1] * 2).assign(zone=lambda own: np.array(["a", "b", "c"])[own["age"] % 3])


@pytest.fixture(scope="module")
def probit(people):
    return bs.ImputationModel("hiv ~ age + I(age^2) + rural + zone", data=people, weights="weight").fit_map()


def predictor(b, table):
    zone = b.reindex("outcome:zone" + table["zone"]).fillna(0).to_numpy()
    return (
        b.iloc[0]
        + b.iloc[1] * table["age"]
        + b.iloc[2] * table["age"] ** 2
        + b["outcome:rural"] * table["rural"]
        + zone
    )


def test_predictions_keep_their_rows(probit, people):
    expected = special.ndtr(predictor(probit.coefficients()["estimate"], people))
    assert_series_equal(probit.predict()["estimate"], expected, check_names=False)
    some = people.iloc[[5, 5, 2]].drop(columns=["hiv", "weight"])
    assert_allclose(probit.predict(some), probit.predict().iloc[[5, 5, 2]])


def test_slopes_by_hand_with_the_delta_methods_errors(probit, people):
    b = probit.coefficients()["estimate"]

    def effects(b):
        risks = [special.ndtr(predictor(b, people.assign(**change))) for change in changes]
        slope = stats.norm.pdf(predictor(b, people)) * (b.iloc[1] + 2 * b.iloc[2] * people["age"])
        each = [slope, risks[1] - risks[0], risks[3] - risks[2], risks[4] - risks[2]]
        return np.average(each, axis=1, weights=people["weight"])

    changes = [{"rural": 0}, {"rural": 1}, *({"zone": zone} for zone in "abc")]
    table = probit.slopes()
    assert list(table.index) == ["age", "rural: 1 - 0", "zone: b - a", "zone: c - a"]
    assert_allclose(table["estimate"], effects(b), rtol=1e-6)
    steps = np.diag(1e-4 * probit.coefficients()["sd"])
    jacobian = np.array([(effects(b + step) - effects(b - step)) / (2 * step.sum()) for step in steps])
    assert_allclose(table["sd"], np.sqrt(np.diag(jacobian.T @ probit.result.covariance @ jacobian)), rtol=1e-5)
    parts, sizes = probit.slopes("age", by="rural").loc["age", "estimate"], people.groupby("rural")["weight"].sum()
    assert np.average(parts, weights=sizes) == pytest.approx(table.loc["age", "estimate"])


def test_a_splines_slope_in_a_posterior_of_counts(people):
    cells = people.groupby(["province", "age"], as_index=False)["hiv"].agg(["sum", "count"])
    fit = bs.BinomialModel("sum ~ s(age) + s(province, bs='re')", data=cells, trials="count").fit_laplace(draws=500)
    inner = cells.query("20 < age < 45")
    up, down = (fit.draws(data=inner.assign(age=inner["age"] + step)).to_numpy() for step in (0.01, -0.01))
    assert_allclose(
        fit.slopes(data=inner).loc["age", ["estimate", "sd"]],
        np.array([np.mean(up - down), np.std(up - down, ddof=1)]) / 0.02,
        rtol=1e-4,
    )
    assert list(fit.coefficients().index) == ["outcome:(Intercept)"] and "z" not in fit.coefficients()


def test_coefficients_have_walds_tests(probit):
    table = probit.coefficients()
    assert table.loc["outcome:rural", "p_value"] == pytest.approx(probit.terms().loc["outcome:rural", "p_value"])
    assert_allclose(table["z"] * table["sd"], table["estimate"])


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        ("hiv ~ age", "agee", "Did you mean 'age'"),
        ("hiv ~ I(age > 30)", "age", "acts in steps"),
        ("hiv ~ 1", None, "no covariate"),
    ],
)
def test_slopes_that_do_not_exist(people, formula, column, message):
    with pytest.raises(bs.InputError, match=message):
        bs.ImputationModel(formula, data=people).fit_map().slopes(column)


def test_rubins_rules_on_imputations_give_the_corrected_prevalence():
    people = bs.load_example("survey")
    worded = people.assign(hiv=people["hiv"].map({0: "no", 1: "yes"}).astype("category"))
    model = bs.SelectionModel(selection="consent ~ rural + s(interviewer, bs='re')", outcome="hiv ~ rural", data=worded)
    fit = model.fit_laplace(draws=1000)
    copies = fit.impute(200)
    assert copies[0]["hiv"].dtype == worded["hiv"].dtype and copies[0]["hiv"].notna().all()
    assert_series_equal(copies[0]["hiv"][people["consent"] == 1], worded["hiv"].dropna())
    shares = pd.Series([np.mean(copy["hiv"] == "yes") for copy in copies])
    total = np.mean(shares * (1 - shares) / len(people)) + (1 + 1 / len(shares)) * shares.var()
    expected = fit.prevalence().iloc[0]
    assert shares.mean() == pytest.approx(expected["estimate"], abs=0.25 * expected["sd"])
    assert np.sqrt(total) == pytest.approx(expected["sd"], rel=0.15)
