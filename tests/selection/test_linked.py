"""Linked places: the algebra against dense algebra, the posterior against brute force, and what users are told."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import bayessel as bs
from bayessel.selection.simulate import provinces, responses

SELECTION, OUTCOME = "consent ~ s(place, bs='re') + s(interviewer, bs='re')", "hiv ~ s(place, bs='re')"


def places(count, size, loading, seed=0, persuasion=0.3, own_sd=0.15):
    """Refusal is harmless within a place, so the truth is each person's risk."""
    rng = np.random.default_rng(seed)
    place, interviewer = np.repeat(range(count), size), rng.integers(30, size=count * size)
    willing, own = rng.standard_normal((2, count)) * [[0.4], [own_sd]]
    risk = -1.0 + (loading * willing + own)[place]
    answers = responses(0.8 + willing[place] + rng.normal(0, persuasion, 30)[interviewer], risk, "N", 0.0, rng)
    return pd.DataFrame({"place": place, "interviewer": interviewer, "risk": special.ndtr(risk), **answers})


def linked(data, **changes):
    return bs.SelectionModel(**{"selection": SELECTION, "outcome": OUTCOME, "linked": ["place"]} | changes, data=data)


@pytest.fixture(scope="module")
def related():
    return places(160, 40, -0.8, persuasion=0.2)


@pytest.fixture(scope="module")
def fit(related):
    return linked(related).fit_laplace(draws=1000)


@pytest.mark.parametrize(("count", "size"), [(30, 120), (170, 30)])
def test_the_loading_matches_numerical_integration(count, size):
    """With tau fixed at zero and all else known, the likelihood is a double integral for each place."""
    data, known = places(count, size, -0.6, persuasion=0), {"dist": "Normal", "sigma": 1e-3}
    priors = {"selection:(Intercept)": known | {"mu": 0.8}, "outcome:(Intercept)": known | {"mu": -1.0}}
    for name, sd in (("selection:s(place)", 0.4), ("outcome:s(place)", 0.15)):
        priors[name] = {"dist": "LogNormal", "mu": np.log(sd), "sigma": 1e-3}
    fit = linked(data, selection="consent ~ s(place, bs='re')", tau=0.0, priors=priors).fit_laplace()
    tested, cases = data.groupby("place")[["consent", "hiv"]].sum().to_numpy().T[:, :, None]
    grid, loadings = np.linspace(-2.5, 2.5, 201), np.linspace(-1.5, 0.3, 91)
    consent = np.exp(tested * special.log_ndtr(0.8 + grid) + (size - tested) * special.log_ndtr(-0.8 - grid))
    outcome = np.exp(cases * special.log_ndtr(grid - 1) + (tested - cases) * special.log_ndtr(1 - grid))
    priors = stats.norm.pdf(grid, 0, 0.4)[:, None] * stats.norm.pdf(grid, np.outer(loadings, grid)[..., None], 0.15)
    density = np.log(((consent @ priors) * outcome).sum(axis=2) * 0.025**2).sum(axis=1) + stats.norm.logpdf(loadings)
    weights, found = special.softmax(density), fit.summary().loc["loading(place)"]
    sd = np.sqrt(weights @ loadings**2 - (weights @ loadings) ** 2)
    assert abs(found["estimate"] - weights @ loadings) < 0.15 * sd
    assert_allclose(found["sd"], sd, rtol=0.1)
    # The variational bound loses a few thousandths for each place.
    assert_allclose(fit.log_evidence, special.logsumexp(density) + np.log(0.02), atol=0.005 * count)


@pytest.mark.slow
def test_places_fool_the_papers_model_which_says_so_and_not_the_linked_one():
    covered, loadings = [], []
    for seed in range(10):
        data = places(160, 40, -0.8, seed, persuasion=0.2)
        with pytest.warns(bs.BayesselWarning, match=r"more people refuse have plainly more cases.*linked=\['place'\]"):
            fooled = linked(data, linked=None).fit_laplace(draws=500)
        truth, fit = data["risk"].mean(), linked(data).fit_laplace(draws=500)
        assert fooled.prevalence()["upper"].iloc[0] < truth
        covered.append(fit.prevalence()["lower"].iloc[0] < truth < fit.prevalence()["upper"].iloc[0])
        loadings.append(fit.summary().loc["loading(place)", "estimate"])
    assert sum(covered) >= 8
    assert abs(np.mean(loadings) + 0.8) < 3 * stats.sem(loadings)


def test_the_mode_warns_of_related_places_too():
    with pytest.warns(bs.BayesselWarning, match="plainly fewer cases"):
        linked(places(40, 200, 0.8, persuasion=0.6), linked=None).fit_map()


@pytest.mark.slow
def test_a_real_dependence_is_not_taken_for_related_places():
    flagged = []
    for seed in range(8):
        rng, place = np.random.default_rng(seed), np.repeat(range(100), 40)
        interviewer, (willing, own) = rng.integers(30, size=4000), rng.normal(0, 0.3, (2, 100))[:, place]
        answers = responses(0.7 + willing + rng.normal(0, 0.4, 30)[interviewer], own - 0.9, "N", -0.5, rng)
        data = pd.DataFrame({"place": place, "interviewer": interviewer, **answers})
        with warnings.catch_warnings(action="ignore", category=bs.BayesselWarning):
            flagged.append(
                "related effects of place" in linked(data, linked=None).fit_laplace(draws=400).diagnostics().index
            )
    assert sum(flagged) <= 1


def test_a_new_place_varies_by_its_whole_effect(fit):
    posterior = fit.idata["posterior"].isel(chain=0)
    sd, level = posterior["sd"], posterior["beta"].sel(coefficient="outcome:(Intercept)")
    whole = np.hypot(
        posterior["loading"][:, 0] * sd.sel(smooth="selection:s(place)"), sd.sel(smooth="outcome:s(place)")
    )
    assert_allclose(fit.draws(data=pd.DataFrame({"nation": [1]}))[:, 0], special.ndtr(level / np.hypot(1, whole)))
    with pytest.warns(bs.BayesselWarning, match="has not seen"):
        new = special.ndtri(fit.draws(data=pd.DataFrame({"place": [999]}))[:, 0].to_numpy())
    assert_allclose(np.std((new - level) / whole), 1, atol=0.07)


@pytest.mark.parametrize(("first", "second"), [("mrf", "mrf"), ("bym2", "bym2"), ("mrf", "bym2"), ("re", None)])
@pytest.mark.slow
def test_any_term_of_a_place_links_and_is_saved(survey, first, second, tmp_path):
    data = survey.head(2500).assign(absent=lambda table: 1 * (table["province"] == "Luapula") * (1 - table["consent"]))
    model = bs.SelectionModel(
        selection=f"consent ~ s(province, bs='{first}') + s(interviewer, bs='re')",
        outcome="hiv ~ rural" + f" + s(province, bs='{second}')" * bool(second),
        data=data,
        areas=provinces(),
        area="province",
        ignorable="absent",
        linked="province",
    )
    assert model.specification.instruments == ["interviewer"] and "linked" in str(model)
    for source, twin in model.specification.equations.loadings[0].twins:
        assert_allclose(*(model.specification.equations.smooths[i].block.dense() for i in (source, twin)))
    fit = model.fit_laplace(draws=200)
    for records in (True, False):
        fit.save(tmp_path / "fit.nc", data=records)
        loaded = bs.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.summary(), fit.summary())
        assert_frame_equal(loaded.prevalence("province"), fit.prevalence("province"))
    assert (
        model.imputation().specification.equations.names
        == model.specification.equations.names[model.specification.outcome.span]
    )


@given(st.integers(0, 1000))
@settings(max_examples=4)
@pytest.mark.slow
def test_the_order_of_rows_does_not_matter(seed):
    data = places(12, 60, -0.5)
    first, second = (linked(rows).fit_laplace(draws=100) for rows in (data, data.sample(frac=1, random_state=seed)))
    assert_allclose(second.log_evidence, first.log_evidence, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"linked": ["plaec"]}, "Did you mean 'place'"),
        ({"selection": "consent ~ place + s(interviewer, bs='re')"}, r"Add s\(place, bs='re'\) there"),
        ({"linked": 3}, "list of columns"),
        ({"outcome": "hiv ~ s(factor(place), bs='re')"}, "must be the same term"),
        ({"priors": {"loading(place)": {"dist": "HalfNormal", "sigma": 1}}}, "runs from -inf"),
    ],
)
def test_mistakes_are_named(related, changes, message):
    with pytest.raises(bs.InputError, match=message):
        linked(related, **changes)


def test_the_mode_is_refused_and_the_other_questions_do_without_it():
    fit = linked(
        places(12, 100, -0.5).assign(age=lambda table: table.index % 9), outcome=f"{OUTCOME} + age"
    ).fit_laplace(draws=200)
    with pytest.raises(bs.InputError, match=r"fit_laplace\(\) or sample\(\)"):
        fit.model.fit_map()
    with pytest.raises(bs.InputError, match="no mode to refit"):
        fit.sensitivity([0.0], method="map", progress=False)
    assert np.diff(fit.sensitivity([-0.3, 0.3], progress=False).table["estimate"]) < 0
    assert 0.001 < fit.instrument_check().table.loc["means test: p-value", "value"] <= 1
    assert "loading(place)" in fit.to_arviz()["log_prior"]


@pytest.mark.slow
def test_laplace_and_nuts_agree(fit):
    exact = fit.model.sample(draws=600, chains=2, seed=1, cores=1, progress=False)
    rows = ["prevalence", "tau", "loading(place)", "sd(selection:s(place))", "sd(outcome:s(place))"]
    for quick, slow in (
        (fit.summary().loc[rows], exact.summary().loc[rows]),
        (fit.prevalence("place"), exact.prevalence("place")),
    ):
        assert ((quick["estimate"] - slow["estimate"]).abs() / slow["sd"]).max() < 0.3
