"""`fit_laplace()` against brute-force integration with dense matrices, and against NUTS."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayessel as bs

PRIORS = {
    "(Intercept)": {"dist": "Normal", "mu": 0.5, "sigma": 2},
    "x": {"dist": "Normal", "mu": 0.3, "sigma": 0.4},
    "sigma": {"dist": "Exponential", "lam": 1.5},
}


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def brute_force(table, cases):
    """The evidence, theta's mean and sd, and each case's weight. A case is theta's prior and a log prior mass."""
    seen, rows = table["y"].notna().to_numpy(), []
    y, noise = table["y"].to_numpy()[seen], np.diag(table["v"][seen])
    for mean, covariance, mass in cases:
        total, residual = covariance[seen][:, seen] + noise, y - mean[seen]
        inverse = np.linalg.inv(total)
        gain = covariance[:, seen] @ inverse
        height = mass - (np.linalg.slogdet(2 * np.pi * total)[1] + residual @ inverse @ residual) / 2
        rows.append((height, mean + gain @ residual, np.diag(covariance - gain @ covariance[seen])))
    heights, means, variances = map(np.array, zip(*rows, strict=True))
    weights = special.softmax(heights)
    mean = weights @ means
    return special.logsumexp(heights), mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), weights


def assert_matches(fit, evidence, mean, sd, slack=1):
    # The error of a mean of 20,000 draws is 0.007 sd, and that of their sd is 0.5%. These allow five times as much.
    found = fit.estimates()
    assert fit.converged
    assert fit.log_evidence == pytest.approx(evidence, abs=0.03 * slack)
    assert_allclose((found["estimate"] - mean) / sd, 0, atol=0.035 * slack)
    assert_allclose(found["sd"], sd, rtol=0.03 * slack)


@pytest.mark.parametrize("kind", ["iid", "icar", "bym2", "sar"])
def test_each_kind_of_effects_matches_a_grid(toy, kind):
    table = toy.data(1)
    x, rhos = table["x"].to_numpy(), {"bym2": middles(0, 1, 30), "sar": middles(-1, 1, 60)}.get(kind, [0.0])
    grid = np.array([(sigma, rho) for sigma in middles(0, 3, 40) for rho in rhos])
    fixed, masses = 4 + 0.16 * np.outer(x, x), np.log(1.5 * 3 / len(grid)) - 1.5 * grid[:, 0]
    cases = [(0.5 + 0.3 * x, fixed + toy.covariance(kind, s**2, r), m) for (s, r), m in zip(grid, masses, strict=True)]
    *expected, weights = brute_force(table, cases)
    fit = toy.model(kind, table, priors=PRIORS).fit_laplace(draws=20_000)
    assert_matches(fit, *expected)
    posterior = fit.idata["posterior"]
    assert float(posterior["sigma"].mean()) == pytest.approx(weights @ grid[:, 0], abs=0.01)
    if len(rhos) > 1:
        assert float(posterior["rho"].mean()) == pytest.approx(weights @ grid[:, 1], abs=0.02)
    assert abs(pd.Series(posterior["sigma"][0]).autocorr()) < 0.03


def test_a_smooth_and_a_bounded_prior_match_a_grid(toy):
    table = toy.data(2).assign(g=np.arange(24) % 4)
    model = toy.model("iid", table, "y ~ x + s(g, bs='re')")
    (name,) = model.specification.smooth_names
    priors = PRIORS | {name: {"dist": "Uniform", "lower": 0.1, "upper": 2}}
    x, same = table["x"].to_numpy(), np.equal.outer(*[table["g"].to_numpy()] * 2)
    cases = [
        (0.5 + 0.3 * x, 4 + 0.16 * np.outer(x, x) + s**2 * np.eye(24) + t**2 * same, np.log(4.5 / 1200) - 1.5 * s)
        for s in middles(0, 3, 40)
        for t in middles(0.1, 2, 30)
    ]
    assert_matches(model.replace(priors=priors).fit_laplace(draws=20_000), *brute_force(table, cases)[:3])


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"dist": "Cauchy", "alpha": 0.1, "beta": 0.1}, stats.cauchy(0.1, 0.1)),
        ({"dist": "StudentT", "nu": 3, "sigma": 0.2}, stats.t(3, 0, 0.2)),
        ({"dist": "Laplace", "mu": -0.2, "b": 0.2}, stats.laplace(-0.2, 0.2)),
    ],
)
def test_heavy_tailed_priors_match_a_grid_over_the_coefficient(toy, prior, density):
    table, slopes = toy.data(3), middles(-1, 3, 100)
    x = table["x"].to_numpy()
    cases = [
        (0.5 + b * x, 4 + s**2 * np.eye(24), np.log(4.5 / 30 * 0.04) - 1.5 * s + height)
        for s in middles(0, 3, 30)
        for b, height in zip(slopes, density.logpdf(slopes), strict=True)
    ]
    fit = toy.model("iid", table, priors=PRIORS | {"x": prior}).fit_laplace(draws=20_000)
    assert_matches(fit, *brute_force(table, cases)[:3])


def test_units_change_only_the_evidences_jacobian(toy):
    table = toy.data(5)
    scaled = table.assign(y=1e6 * table["y"] + 1e9, v=1e12 * table["v"], x=1e-4 * table["x"])
    small, large = (toy.model("iid", data).fit_laplace() for data in (table, scaled))
    assert large.log_evidence + 22 * np.log(1e6) == pytest.approx(small.log_evidence, abs=0.01)
    assert_allclose((large.estimates()["estimate"] - 1e9) / 1e6, small.estimates()["estimate"], atol=0.1)


@pytest.mark.slow
def test_every_question_works_and_survives_saving(example, tmp_path):
    model = bs.FayHerriot(**example | {"formula": "prevalence ~ s(clinic_prevalence, k=5)"}, effects="bym2")
    fit = model.fit_laplace(seed=2, draws=500)
    fit.save(tmp_path / "fit.nc")
    loaded = bs.load(tmp_path / "fit.nc")
    assert (loaded.method, loaded.log_evidence, loaded.converged) == ("laplace", fit.log_evidence, True)
    for ask in ("estimates", "summary", "ranks", "residuals", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(loaded, ask)(), getattr(fit, ask)())
    assert fit.burden("population", by="region")["estimate"].gt(0).all()
    assert np.isfinite(fit.loo().elpd)
    assert {"log_likelihood", "log_prior"} <= set(fit.to_arviz().children)
    assert all(plot().axes for plot in (fit.plot_map, fit.plot_estimates, fit.plot_shrinkage, fit.plot_residuals))


def test_options_are_checked(toy):
    model = toy.model("iid", toy.data(0))
    assert model.fit_map(criterion="marginal").estimates().equals(model.fit_map().estimates())
    assert model.fit_laplace(3, draws=50).estimates().equals(model.fit_laplace(3, draws=50).estimates())
    for options in ({"criterion": "marginal", "method": "FH"}, {"criterion": "aic"}, {"criterion": "gcv"}):
        with pytest.raises(bs.InputError, match="criterion"):
            model.fit_map(**options)
    with pytest.raises(bs.InputError, match="draws"):
        model.fit_laplace(draws=0)


@pytest.mark.slow
def test_it_imports_no_pymc():
    code = (
        "import sys, pandas as pd, bayessel as bs\n"
        "data = pd.DataFrame({'id': list('abcde'), 'y': [1, 3, 2, 5, 4], 'v': 1.0})\n"
        "bs.FayHerriot('y ~ 1', data=data, area='id', variance='v').fit_laplace().estimates()\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_it_agrees_with_nuts(toy):
    model = toy.model("bym2", toy.data(6), "y ~ s(x, k=5)", df="df")
    quick, reference = model.fit_laplace(), model.sample(seed=1, progress=False)
    assert set(reference.idata["posterior"].data_vars) - set(quick.idata["posterior"].data_vars) <= {"field"}
    for ask in ("estimates", "summary"):
        ours, theirs = getattr(quick, ask)(), getattr(reference, ask)()
        assert_allclose((ours["estimate"] - theirs["estimate"]) / theirs["sd"], 0, atol=0.2)
    ours, theirs = quick.estimates(), reference.estimates()
    for end in ("lower", "upper"):
        assert_allclose((ours[end] - theirs[end]) / theirs["sd"], 0, atol=0.4)
