"""Means, shares and imputations of a continuous outcome, against SciPy's distributions and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, special, stats

import bayessel as bs

SHAPES = {
    "normal": lambda location, scale: stats.norm(location, scale),
    "lognormal": lambda location, scale: stats.lognorm(scale, scale=np.exp(location)),
    "gamma": lambda location, scale: stats.gamma(scale**-2, scale=np.exp(location) * scale**2),
}
quiet = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")


def by_hand(fit, table):
    """Each row's distribution, and its selection predictor."""
    b = fit.coefficients()["estimate"]
    location = b["outcome:(Intercept)"] + b["outcome:rural"] * table["rural"] + b["outcome:age"] * table["age"]
    scale = np.exp(b["scale:(Intercept)"] + b["scale:rural"] * table["rural"])
    own = b.reindex("selection:interviewer" + table["interviewer"]).fillna(0).to_numpy()
    selection = b["selection:(Intercept)"] + b["selection:rural"] * table["rural"] + own
    return SHAPES[fit.model.arguments["margin"]](location.to_numpy(), scale.to_numpy()), selection.to_numpy()


def refusal_given_score(code, theta, selection, z):
    """dC/dv at u = P(refused), from the textbook."""
    u, v = special.ndtr(-selection), special.ndtr(z)
    if code == "N":
        return special.ndtr((-selection - theta * z) / np.sqrt(1 - theta**2))
    return v ** (-theta - 1) * (u**-theta + v**-theta - 1) ** (-1 - 1 / theta)


@quiet
@pytest.mark.parametrize("margin", SHAPES)
def test_means_and_shares_are_those_of_the_fitted_distributions(plain, margin):
    fit, table = plain.replace(margin=margin).fit_map(), plain.arguments["data"]
    shape, weights = by_hand(fit, table)[0], table["weight"]
    assert fit.mean()["estimate"].item() == pytest.approx(np.average(shape.mean(), weights=weights))
    assert fit.prevalence(below=15)["estimate"].item() == pytest.approx(np.average(shape.cdf(15), weights=weights))
    expected = (shape.sf(60) * weights).groupby(table["rural"]).sum() / weights.groupby(table["rural"]).sum()
    assert_allclose(fit.prevalence("rural", above=60)["estimate"], expected)
    assert_allclose(fit.contrast("rural", above=60)["estimate"], expected.diff().iloc[1:])
    assert_allclose(fit.predict()["estimate"], shape.mean())
    assert_allclose(fit.predict(table.tail(5), below=15)["estimate"], shape.cdf(15)[-5:])
    census = table.head(4).assign(people=[10, 20, 30, 40]).drop(columns=["consent", "ferritin", "weight"])
    count = fit.burden("people", "all", data=census, below=15)["estimate"].item()
    assert count == pytest.approx(shape.cdf(15)[:4] @ census["people"])
    # The delta method agrees with simulation.
    for delta, drawn in ((fit.mean(), fit.draws()), (fit.prevalence(below=15), fit.draws(below=15))):
        assert delta["sd"].item() == pytest.approx(drawn.std().item(), rel=0.1)
    assert fit.summary().loc["mean", "estimate"] == fit.headline().loc["mean", "estimate"] == fit.mean().iloc[0, 0]


@quiet
@pytest.mark.parametrize(("margin", "code"), [("normal", "N"), ("lognormal", "C0"), ("gamma", "N")])
def test_the_untested_by_quadrature_and_their_imputations(plain, margin, code):
    fit = plain.replace(margin=margin, copula=code, tau=0.5, weights=None).fit_map()
    table = plain.arguments["data"].query("consent == 0")
    (shape, selection), theta = by_hand(fit, table), fit.dependence(measure="theta")["estimate"].item()

    def given_refusal(function, upper=8.0):
        """The integral stops at each row's own upper score."""
        z = np.linspace(-8, np.broadcast_to(upper, len(table)), 401)
        weights = refusal_given_score(code, theta, selection, z) * stats.norm.pdf(z) / special.ndtr(-selection)
        return integrate.simpson(function(z) * weights, x=z, axis=0).mean()

    mean = given_refusal(lambda z: shape.isf(special.ndtr(-z)))
    share = given_refusal(np.ones_like, special.ndtri(shape.cdf(15)))
    assert fit.mean(among="untested")["estimate"].item() == pytest.approx(mean, abs=1e-3 * shape.std().mean())
    assert fit.mean("consent").loc[0, "estimate"] == pytest.approx(mean, abs=1e-3 * shape.std().mean())
    assert fit.prevalence(below=15, among="untested")["estimate"].item() == pytest.approx(share, abs=1e-5)

    copies = fit.impute(30, seed=1)
    filled = np.array([copy.loc[table.index, "ferritin"] for copy in copies])
    for found, expected in ((filled.mean(axis=1), mean), ((filled < 15).mean(axis=1), share)):
        assert found.mean() == pytest.approx(expected, abs=4 * stats.sem(found))
    assert_frame_equal(copies[0].drop(table.index), plain.arguments["data"].drop(table.index))
    assert_frame_equal(copies[0], fit.impute(30, seed=1)[0])


@quiet
@pytest.mark.parametrize("margin", ["normal", "lognormal", "gamma"])
def test_a_ridge_term_that_a_census_lacks_is_averaged_over(women, margin):
    fit = bs.ImputationModel("ferritin ~ s(province, bs='re')", data=women, margin=margin).fit_map()
    summary, (nodes, weights) = fit.summary()["estimate"], np.polynomial.hermite_e.hermegauss(40)
    shape = SHAPES[margin](summary["outcome:(Intercept)"] + fit.sds.item() * nodes, summary["sigma"])
    anyone = pd.DataFrame({"age": [20]})
    assert fit.mean(data=anyone)["estimate"].item() == pytest.approx(np.average(shape.mean(), weights=weights))
    share = fit.prevalence(data=anyone, below=20)["estimate"].item()
    assert share == pytest.approx(np.average(shape.cdf(20), weights=weights))


@pytest.mark.parametrize("engine", ["fit_map", "fit_laplace"])
@pytest.mark.parametrize(
    ("margin", "times", "plus"), [("normal", 1e7, -3e8), ("normal", 1e-7, 0), ("lognormal", 1e9, 0)]
)
@quiet
def test_the_outcomes_units_never_matter(model, engine, margin, times, plus):
    women = model.arguments["data"].head(1000)
    first = getattr(model.replace(margin=margin, data=women), engine)()
    second = getattr(first.model.replace(data=women.assign(haemoglobin=women["haemoglobin"] * times + plus)), engine)()
    ends = ["estimate", "lower", "upper"]
    assert second.converged
    # A posterior's draws differ, and 4,000 of them fix an interval's end to a twentieth of an sd.
    within = (1e-3 if engine == "fit_map" else 0.25) * first.mean("province")["sd"].max()
    assert_allclose((second.mean("province")[ends] - plus) / times, first.mean("province")[ends], atol=within)
    assert_allclose(second.dependence()["estimate"], first.dependence()["estimate"], atol=2e-3)


def test_without_selection_the_normal_mode_is_least_squares(women):
    fit, seen = bs.ImputationModel("haemoglobin ~ age", data=women, margin="normal").fit_map(), women.dropna()
    line, table = stats.linregress(seen["age"], seen["haemoglobin"]), fit.coefficients()
    assert table.loc["outcome:age", "estimate"] == pytest.approx(line.slope)
    assert table.loc["outcome:age", "sd"] == pytest.approx(line.stderr * np.sqrt(1 - 2 / len(seen)))
    assert fit.slopes("age")["estimate"].item() == pytest.approx(line.slope)


@pytest.mark.filterwarnings("error::bayessel.BayesselWarning")
def test_the_example_is_corrected_and_draws_no_warning(model):
    fit = model.fit_laplace(draws=1000)
    # The simulation's errors have a correlation of a half, which is a tau of a third.
    assert fit.dependence()["lower"].item() < 1 / 3 < fit.dependence()["upper"].item()
    assert fit.mean()["upper"].item() < model.imputation().fit_map().mean()["lower"].item()
    assert fit.margin_check().ok and fit.correction().source == "data"
    checks = fit.predictive_check("rural")
    assert list(checks.index.unique("measure")) == ["consent", "mean", "sd"] and checks["p_value"].min() > 0.05
    tested = model.arguments["data"].groupby("rural")["haemoglobin"]
    assert_allclose(checks.loc[["mean", "sd"], "observed"], [*tested.mean(), *tested.std()])


@quiet
def test_the_curve_the_assumptions_and_the_instrument(plain):
    fit = plain.fit_map()
    imputed = plain.imputation().fit_map()
    for cutoff in ({}, {"below": 15}):
        alone = (imputed.prevalence(**cutoff) if cutoff else imputed.mean())["estimate"].item()
        curve = fit.sensitivity([-0.3, 0, 0.3], progress=False, **cutoff)
        assert curve.table.loc[("all", 0), "estimate"] == pytest.approx(alone, rel=1e-5)
        assert curve.crossing(alone).loc["all", "tau"] == pytest.approx(0, abs=1e-4)
        assumed = fit.assumptions(["N"], progress=False, **cutoff)
        assert assumed.table.loc["Imputation", "estimate"] == pytest.approx(alone)
        assert ("among_refusers" in assumed.table) == bool(cutoff)
        assert (
            curve.plot(alone).axes[0].get_ylabel()
            == assumed.plot().axes[0].get_xlabel()
            == ("Share below 15" if cutoff else "Mean")
        )
    assert fit.sensitivity(risk_ratios=[1], below=15).table["estimate"].item() == pytest.approx(alone)
    check, people = fit.instrument_check(), plain.arguments["data"]
    assert_allclose(check.consent["mean"], people.groupby("interviewer")["ferritin"].mean())
    assert len(check.plot().axes) == 3


@pytest.mark.parametrize("selected", [True, False])
def test_a_wrong_margin_is_warned_of(model, selected):
    wrong = model.replace(outcome="ferritin ~ rural + pregnant + s(province, bs='mrf')")
    wrong = wrong if selected else wrong.imputation()
    with pytest.warns(
        bs.BayesselWarning, match=r"'ferritin' has a longer upper tail than the normal margin allows.*gamma"
    ):
        check = wrong.fit_map().margin_check()
    assert not check.ok and len(check.plot().axes) == 2
    residuals = wrong.replace(margin="gamma").fit_map().margin_check().residuals
    assert stats.kstest(residuals, "norm").pvalue > 0.01


@quiet
@pytest.mark.parametrize("records", [True, False])
def test_saving(model, tmp_path, records):
    fit = model.fit_laplace(draws=200)
    fit.save(tmp_path / "fit.nc", data=records)
    again = bs.load(tmp_path / "fit.nc")
    assert_frame_equal(again.mean("province"), fit.mean("province"))
    assert_frame_equal(again.coefficients(), fit.coefficients())
    assert_frame_equal(again.dependence(measure="theta"), fit.dependence(measure="theta"))
    if records:
        assert_frame_equal(again.prevalence(below=12), fit.prevalence(below=12))
    else:
        with pytest.raises(bs.InputError, match="holds means alone"):
            again.prevalence(below=12)


def test_a_share_is_not_answered_by_the_means_draws(model):
    fit = model.fit_laplace(draws=200)
    before = fit.prevalence(below=12)
    assert fit.idata["posterior"]["mean"].mean().item() == pytest.approx(fit.mean()["estimate"].item())
    assert_frame_equal(fit.prevalence(below=12), before)
    assert (fit.draws(below=12) + fit.draws(above=12)).to_numpy() == pytest.approx(1)
    figure = fit.plot_map(below=12)
    assert figure.get_suptitle() == "Share below 12"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"margin": "poisson"}, "Unknown margin 'poisson'"),
        ({"margin": "binary"}, "scale='~ rural' needs a continuous outcome"),
        ({"margin": "binary", "scale": "~ 1"}, "'ferritin' must be 0/1.*For a measurement, give margin="),
        ({"scale": "ferritin ~ 1"}, "scale has no response"),
        ({"links": ("probit", "logit")}, "gamma outcome has no logit link"),
        (
            {"outcome": "rural ~ age", "selection": "consent ~ interviewer", "scale": "~ 1", "margin": "normal"},
            "only the values",
        ),
        ({"priors": {"odds_ratio": {"dist": "LogNormal", "mu": 0, "sigma": 1}}}, "odds_ratio"),
    ],
)
@quiet
def test_a_model_that_cannot_be(plain, changes, message):
    with pytest.raises(bs.InputError, match=message):
        plain.replace(**changes)


@pytest.mark.parametrize(
    ("value", "message"),
    [(0, "above zero.* has '?0'? in 1 row .index 7"), (np.inf, "finite"), ("<5", "'<5'"), (None, "missing in 1 row")],
)
def test_a_value_out_of_range_is_refused_by_column_and_row(plain, value, message):
    women = plain.arguments["data"].query("consent == 1 or index != 7").astype({"ferritin": object})
    women.loc[7] = women.query("consent == 1").iloc[0]
    women.loc[7, "ferritin"] = value
    with pytest.raises(bs.InputError, match=f"(?=.*'ferritin')(?=.*index 7).*{message}"):
        plain.replace(data=women)


@pytest.mark.filterwarnings("error::bayessel.BayesselWarning")
def test_zeros_for_the_untested_are_no_values(plain):
    women = plain.arguments["data"]
    assert plain.replace(data=women.fillna({"ferritin": 0})).specification.tested.sum() == women["consent"].sum()
    with pytest.warns(bs.BayesselWarning, match="has a value in .* where 'consent' is 0. The model treats"):
        plain.replace(data=women.fillna({"ferritin": 999}))


@quiet
def test_questions_that_do_not_apply(plain):
    fit = plain.fit_map()
    for ask, message in {
        fit.prevalence: "needs a cut-off",
        lambda: fit.burden({"all": 1}, "all"): "needs a cut-off",
        lambda: fit.prevalence(below=10, above=20): "not both",
        lambda: fit.prevalence(below="15"): "must be a number",
        lambda: fit.prevalence(below=-1): "always above zero",
        lambda: fit.sensitivity(risk_ratios=[2]): "Use taus",
        fit.indicators: "binary outcome",
        lambda: fit.impute(10**6): "more than the fit's",
    }.items():
        with pytest.raises(bs.InputError, match=message):
            ask()
    with pytest.warns(bs.BayesselWarning, match="outside the outcomes that were seen"):
        fit.prevalence(above=5000)


@pytest.mark.slow
@quiet
def test_an_average_linked_places_and_ignorable_people(model):
    women = model.arguments["data"]
    absent = (women["consent"] == 0) & (women.index % 5 == 0)
    women = women.assign(absent=absent, interviewer=women["interviewer"].mask(absent))
    selection = model.arguments["selection"] + " + s(province, bs='mrf')"
    fit = model.replace(
        data=women, selection=selection, ignorable="absent", linked=["province"], copula="average"
    ).fit_laplace(draws=1000)
    assert fit.converged and fit.copulas()["probability"].sum() == pytest.approx(1)
    parts = fit.mean("consent")["estimate"] @ women.groupby("consent")["weight"].sum() / women["weight"].sum()
    assert parts == pytest.approx(fit.mean()["estimate"].item(), abs=0.02)
    assert fit.impute(1)[0]["haemoglobin"].notna().all()
    assert len(fit.predictive_check("interviewer").loc["mean"]) == 30
    z = model.fit_map().cross_validate(workers=1, progress=False)["z"]
    assert len(z) == 10 and z.abs().max() < 3.5


@quiet
def test_normal_means_by_few_groups_and_by_many_are_averages_of_the_rows(women):
    """With fewer groups than a spline has values, the rows are averaged first, and otherwise last."""
    data = women.head(600).assign(shift=lambda table: table["age"] / 50, pair=np.arange(600) // 2)
    formula = "haemoglobin ~ s(age, k=5) + rural + s(province, bs='re') + offset(shift)"
    fit = bs.ImputationModel(formula, data=data, margin="normal", weights="weight").fit_laplace(draws=200)
    own = fit.model.specification
    rows = np.array([own.row_means(draw) for draw in fit.coefficient_draws.values])
    for by in ("rural", "pair"):
        shares = pd.get_dummies(data[by]).mul(data["weight"], axis=0)
        assert_allclose(fit.draws(by), rows @ (shares / shares.sum()).to_numpy(), rtol=1e-10)


@quiet
def test_means_combine_with_means_alone_and_have_no_burden(women):
    women = women.assign(anaemic=(women["haemoglobin"] < 12).astype(float).where(women["consent"] == 1))
    parts = dict(iter(women.groupby("rural")))
    fits = {
        key: bs.ImputationModel("haemoglobin ~ 1", data=own, margin="normal").fit_map() for key, own in parts.items()
    }
    found = bs.combine(fits, data=pd.DataFrame({"rural": [0, 1], "n": [100, 300]}), population="n", column="rural")
    assert_allclose(found["estimate"], women.groupby("rural")["haemoglobin"].mean() @ [0.25, 0.75])
    assert "burden" not in found and found["population"].item() == 400
    with pytest.raises(bs.InputError, match=r"mean\(\) and prevalence\(\)"):
        bs.combine(fits | {1: bs.ImputationModel("anaemic ~ 1", data=parts[1]).fit_map()})
