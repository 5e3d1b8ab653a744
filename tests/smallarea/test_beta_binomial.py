"""`BinomialModel(dispersion=)` against glmmTMB, mpmath, SciPy and quadrature. The counts are simulated."""

from pathlib import Path

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessel as bs
from bayessel.likelihoods.beta_binomial import BetaBinomialLikelihood
from bayessel.terms.links import LINKS

HERE = Path(__file__).parent / "glmmtmb"
COUNTS, FITS = pd.read_csv(HERE / "simulated.csv"), pd.read_csv(HERE / "fits.csv")
INVERSES = {"logit": lambda x: 1 / (1 + mp.exp(-x)), "probit": mp.ncdf, "cloglog": lambda x: -mp.expm1(-mp.exp(x))}


def model(formula="cases ~ x + rural", data=COUNTS, dispersion="~ 1", **options):
    return bs.BinomialModel(formula, data=data, trials="n", dispersion=dispersion, **options)


@pytest.mark.parametrize(("link", "dispersion"), FITS.groupby(["link", "dispersion"]).groups)
def test_the_mode_is_glmmtmbs(link, dispersion):
    expected = FITS.query("link == @link and dispersion == @dispersion").set_index("parameter")
    fit = model(link=link, dispersion=dispersion).fit_map()
    found = fit.summary().loc[expected.index]
    assert fit.converged
    assert fit.loglik == pytest.approx(expected["loglik"].iloc[0], abs=1e-6)
    # We stop within 1e-6 of the maximum, and glmmTMB takes its Hessian by differences.
    assert_allclose(found["estimate"], expected["estimate"], atol=1e-4)
    assert_allclose(found["sd"], expected["sd"], rtol=1e-3)


@given(
    st.sampled_from(list(INVERSES)),
    st.floats(-7, 2.5),
    st.floats(-30, 12),
    st.sampled_from([(0, 1), (0, 40), (3, 40), (40, 40), (0.4, 7.5), (1200, 9000)]),
)
def test_derivatives_match_mpmath(link, risk, dispersion, counts):
    def log_likelihood(a, b):
        (y, n), p, size = map(mp.mpf, counts), INVERSES[link](a), mp.exp(-b)
        return mp.log(
            mp.binomial(n, y) * mp.beta(y + p * size, n - y + (1 - p) * size) / mp.beta(p * size, (1 - p) * size)
        )

    with mp.workdps(60):
        orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        expected = [float(mp.diff(log_likelihood, (risk, dispersion), order)) for order in orders]
    likelihood = BetaBinomialLikelihood(LINKS[link], *np.array(counts, dtype=float)[:, None])
    assert_allclose(likelihood.derivatives(np.array([[risk], [dispersion]]))[:, 0], expected, rtol=1e-8, atol=1e-8)


def test_counts_that_are_only_binomial_give_the_binomial_fit():
    even = COUNTS.assign(cases=np.round(COUNTS["n"] * special.expit(-1.5 + 0.4 * COUNTS["x"])))
    with pytest.warns(bs.BayesselWarning, match="correlation is estimated at zero") as said:
        fit = model(data=even).fit_map()
    plain = model(data=even, dispersion=None).fit_map()
    assert fit.converged and len(said) == 1
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert_allclose(fit.prevalence("rural"), plain.prevalence("rural"), atol=1e-5)


def exact_posterior(data):
    """The means and sds of prevalence and correlation, and the evidence, on a grid under the printed priors."""
    risk, dispersion = np.meshgrid(np.linspace(-4, 0, 161), np.linspace(-10, 1, 221))
    p, size = special.expit(risk)[..., None], np.exp(-dispersion)[..., None]
    logs = stats.betabinom.logpmf(data["cases"], data["n"], p * size, (1 - p) * size).sum(axis=-1)
    logs += stats.norm.logpdf(risk, 0, 2.55) + stats.norm.logpdf(dispersion, special.logit(0.03), 1.5)
    weights, values = special.softmax(logs).ravel(), special.expit([risk.ravel(), dispersion.ravel()])
    mean = values @ weights
    return mean, np.sqrt(values**2 @ weights - mean**2), special.logsumexp(logs) + np.log(0.025 * 0.05)


@pytest.mark.parametrize("engine", ["fit_laplace", pytest.param("sample", marks=pytest.mark.slow)])
def test_the_posterior_matches_quadrature(engine):
    options = {"cores": 1, "progress": False} if engine == "sample" else {}
    fit = getattr(model("cases ~ 1", COUNTS[:60]), engine)(seed=1, **options)
    (mean, sd, evidence), found = exact_posterior(COUNTS[:60]), fit.summary().loc[["prevalence", "correlation"]]
    assert fit.converged
    assert (np.abs(found["estimate"] - mean) < 0.1 * sd).all()
    assert_allclose(found["sd"], sd, rtol=0.08)
    if engine == "fit_laplace":
        assert fit.log_evidence == pytest.approx(evidence, abs=0.05)


@pytest.mark.slow
def test_the_graph_has_scipys_likelihood_and_simulates_its_variance():
    import pymc as pm

    own = model(
        data=COUNTS.assign(n=COUNTS["n"].mask(COUNTS.index == 0), cases=COUNTS["cases"].mask(COUNTS.index == 0))
    )
    beta, rows = np.array([-1.5, 0.3, -0.4, -2.0]), COUNTS[1:]
    p, size = special.expit(beta[0] + beta[1] * rows["x"] + beta[2] * rows["rural"]), np.exp(2.0)
    expected = stats.betabinom(rows["n"], p * size, (1 - p) * size)
    graph = pm.do(own.to_pymc(), {"beta": beta})
    found = graph.compile_logp([graph["response"]], sum=False)(graph.initial_point())[0]
    assert_allclose(found, expected.logpmf(rows["cases"]), rtol=1e-9)
    drawn = pm.draw(graph["response"], 400, random_seed=0)
    assert np.mean((drawn - expected.mean()) ** 2 / expected.var()) == pytest.approx(1, abs=0.04)


def test_it_is_compared_with_the_binomial_and_saved(tmp_path):
    fit, plain = model(dispersion="~ rural").fit_map(), model(dispersion=None).fit_map()
    table = bs.compare(beta=fit, plain=plain, table="models")
    assert table.loc["plain", "delta_aic"] == pytest.approx(plain.aic - fit.aic)
    assert plain.aic > fit.aic + 50
    for data in (True, "used", False):
        fit.save(tmp_path / "fit.nc", data=data)
        pd.testing.assert_frame_equal(bs.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_cross_validation_allows_for_the_correlation():
    fit = model(data=COUNTS.assign(area=COUNTS.index // 4), area="area").fit_map()
    z = fit.cross_validate(folds=3, workers=1, progress=False)["z"]
    # The sd of 50 normal scores has an error of 0.1. Without the correlation it would be near 1.8.
    assert z.std() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": "cases ~ 1"}, "no response"),
        ({"dispersion": "~ rurl"}, "Did you mean 'rural'"),
        ({"dispersion": True}, "dispersion"),
        ({"data": COUNTS.assign(n=1, cases=COUNTS["rural"])}, "never above 1"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(bs.InputError, match=message):
        model(**options)
