from pathlib import Path

import h5py
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import bayessel as bs
from bayessel.rtm.simulate import simulate_normal

SAVED = Path(__file__).parent.parent / "saved"


@pytest.fixture(scope="module")
def normal():
    truth = {"mu": 130.0, "sigma": 15.0, "rho": 0.7, "gamma": 0.6}
    study = simulate_normal(truth, np.random.default_rng(1), screened=3000, threshold=135, design="selected")
    return bs.NormalRegressionToMean(**study).fit_map()


def reloaded(fit, folder, data):
    fit.save(folder / "fit.nc", data=data)
    loaded = bs.load(folder / "fit.nc")
    for question in ("summary", "decomposition", "diagnostics"):
        assert_frame_equal(getattr(loaded, question)(), getattr(fit, question)())
    assert_frame_equal(loaded.summary(0.8, "simulation"), fit.summary(0.8, "simulation"))
    assert (loaded.explain(), repr(loaded.model), loaded.aic) == (fit.explain(), repr(fit.model), fit.aic)
    assert loaded.rows.equals(fit.rows)
    return loaded


@pytest.mark.parametrize("data", [True, False])
def test_a_loaded_fit_gives_the_same_answers(mode, normal, tmp_path, data):
    loaded = reloaded(mode, tmp_path, data)
    assert_frame_equal(loaded.prevalence(prob=0.8), mode.prevalence(prob=0.8))
    assert len(loaded.plot_visits().axes) == 2
    reloaded(loaded, tmp_path, data)
    reloaded(reloaded(normal, tmp_path, data), tmp_path, data)


def test_counts_are_not_records_and_stay(tmp_path):
    counts = {"screened": 4000, "screened_positive": 3000, "baseline": [0, 2000]}
    fit = bs.RegressionToMean.from_counts(**counts, transitions=np.array([[150, 170], [560, 3120]])).fit_map()
    assert reloaded(fit, tmp_path, False).model.fit_map().loglik == fit.loglik


def test_without_data_nothing_is_kept_by_person_or_history(mode, normal, tmp_path):
    for fit, needs_records in ((mode, "sensitivity"), (normal, "plot_pairs")):
        loaded = reloaded(fit.model.fit_map(bootstrap=20), tmp_path, False)
        with h5py.File(tmp_path / "fit.nc") as file:
            sizes = {file["arrays"][name].size for name in file["arrays"] if name.startswith("a")}
        # Besides small totals and the 20 replicates, there are only 20 imputations of 6 prevalences.
        assert max(sizes - {120}) < 50
        for call in (getattr(loaded, needs_records), loaded.model.fit_map, loaded.model.to_pymc, loaded.model.replace):
            with pytest.raises(bs.InputError, match="data=False"):
                call()


def test_used_columns_are_all_that_is_kept(mode, normal, tmp_path):
    for fit in (mode, normal):
        data = fit.model.arguments["data"]
        loaded = reloaded(fit.model.replace(data=data.assign(name="private")).fit_map(), tmp_path, "used")
        assert list(loaded.model.arguments["data"]) == list(data)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("among_priors", [True, False])
def test_a_prior_on_psi_ratio_survives(mode, tmp_path, data, among_priors):
    ratio = {"psi_ratio": {"dist": "LogNormal", "mu": 0.2, "sigma": 0.3}}
    model = mode.model.replace(**({"priors": ratio} if among_priors else ratio))
    assert reloaded(model.fit_map(bootstrap=20), tmp_path, data).model.priors == model.priors


@pytest.mark.parametrize("name", ["rtm-1.nc", "rtm-normal-1.nc"])
def test_format_1_still_opens(name):
    saved = bs.load(SAVED / name)
    again = saved.model.fit_map(bootstrap=0)
    assert saved.converged
    assert saved.loglik == pytest.approx(again.loglik, abs=1e-6)
    np.testing.assert_allclose(saved.decomposition()["estimate"], again.decomposition()["estimate"], atol=1e-4)
    assert "due to the study" in saved.explain()
