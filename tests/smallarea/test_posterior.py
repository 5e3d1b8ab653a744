import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_softmax, logsumexp

import bayessel as bs

pytestmark = pytest.mark.slow
QUIET = {"cores": 1, "progress": False}


def integrated(model, x, y, variance):
    """The exact posterior of independent effects, on a grid of sigma: means, sds and the leave-one-out elpd."""
    priors = list(model.priors.values())
    centre, spread = (np.array([prior[key] for prior in priors[:-1]]) for key in ("mu", "sigma"))
    grid = (np.arange(600) + 0.5) / 600 * 2 * y.std()
    weights, means, variances, held_out = [], [], [], []
    for sigma in grid:
        prior = (x * spread**2) @ x.T + sigma**2 * np.eye(len(y))
        inverse = np.linalg.inv(prior + np.diag(variance))
        score, precision = inverse @ (y - x @ centre), np.diag(inverse)
        weights.append((np.linalg.slogdet(inverse)[1] - score @ (y - x @ centre)) / 2)
        means.append(np.r_[y - variance * score, sigma**2])
        variances.append(np.r_[variance - variance**2 * precision, 0])
        held_out.append(stats.norm(0, precision**-0.5).logpdf(score / precision))
    logs = log_softmax(weights + stats.t(priors[-1]["nu"], 0, priors[-1]["sigma"]).logpdf(grid))
    mean, elpd = np.exp(logs) @ means, -logsumexp(logs[:, None] - held_out, axis=0).sum()
    return mean, np.sqrt(np.exp(logs) @ (variances + (means - mean) ** 2)), elpd


def check_against_integration(data):
    model = bs.FayHerriot("yi ~ C(MajorArea)", data=data, area="SmallArea", se="SD")
    fit = model.sample(seed=1, **QUIET)
    x = np.c_[np.ones(43), pd.get_dummies(data["MajorArea"]).to_numpy()[:, 1:]]
    mean, sd, elpd = integrated(model, x, data["yi"].to_numpy(), data["SD"].to_numpy() ** 2)
    ours = pd.concat([fit.estimates(), fit.summary().loc[["sigma2"]]])
    assert fit.converged and not fit.idata["sample_stats"]["diverging"].any()
    # With an ESS of 2,000, a mean's Monte Carlo error is 0.022 sd, and an sd's is about 2%.
    assert np.abs((ours["estimate"] - mean) / sd).max() < 0.09
    assert_allclose(ours["sd"][:-1], sd[:-1], rtol=0.08)
    # On milk one run's elpd has a Monte Carlo error of 0.1, which a longer run hardly lessens, so four are averaged.
    runs = [fit, *(model.sample(seed=seed, **QUIET) for seed in (2, 3, 4))]
    assert abs(np.mean([run.loo().elpd for run in runs]) - elpd) < 0.3


def like_milk(sigma, noise):
    """Simulated data of milk's shape, so that one compiled graph serves all."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"SmallArea": range(43), "MajorArea": np.arange(43) % 4, "SD": noise * rng.uniform(0.5, 2, 43)})
    return data.assign(yi=rng.normal(1 + data["MajorArea"] / 20, np.hypot(sigma, data["SD"])))


def test_nuts_agrees_with_numerical_integration_on_milk(read):
    check_against_integration(read("milk.csv"))


@pytest.mark.parametrize(("sigma", "noise"), [(0.0, 0.1), (1.0, 0.001)])
def test_no_funnel_whether_the_area_variance_is_zero_or_dwarfs_the_noise(sigma, noise):
    check_against_integration(like_milk(sigma, noise))


def test_a_posterior_repeats_and_survives_saving(tmp_path):
    model = bs.FayHerriot("yi ~ C(MajorArea)", data=like_milk(0.1, 0.1), area="SmallArea", se="SD")
    fit, again = (model.sample(200, 200, seed=3, **QUIET) for _ in range(2))
    fit.save(tmp_path / "fit.nc")
    assert fit.idata["posterior"]["theta"].shape == (4, 200, 43)
    for other in (again, bs.load(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(other.estimates(), fit.estimates())
        pd.testing.assert_frame_equal(other.summary(), fit.summary())


# Each kind takes long to compile. BYM2 holds the other two, and models/studies/smallarea_map_vs_mcmc.py runs all four.
@pytest.mark.parametrize("kind", ["sar", "bym2"])
def test_south_africa_converges_with_default_settings(kind, read):
    given = {"data": read("za_districts.csv"), "area": "code", "se": "se", "transform": "logit", "effects": kind}
    model = bs.FayHerriot(
        "prev ~ logit_anc + dep_ratio", areas=bs.Areas.from_edges(read("za_edges_paper.csv")), **given
    )
    fit = model.sample(seed=1, **QUIET)
    assert fit.converged and not fit.idata["sample_stats"]["diverging"].any()
    mode = model.fit_map().estimates()
    assert (np.abs(fit.estimates()["estimate"] - mode["estimate"]) < mode["sd"] / 2).all()
