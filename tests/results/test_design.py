"""Design-based errors, against R's survey on simulated data (design/survey.R) and against numerical derivatives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayessel as bs
from bayessel.analysis.file import read_analysis
from bayessel.analysis.run import run_analysis
from bayessel.analysis.terminal import Terminal
from bayessel.errors import InputError

HERE = Path(__file__).parent / "design"
DATA, EXPECTED = pd.read_csv(HERE / "simulated.csv"), pd.read_csv(HERE / "expected.csv", index_col="case")
DESIGN = {"weights": "w", "cluster": "cluster", "strata": "stratum"}


def equals_r(table, case):
    assert_allclose(table[["estimate", "sd"]], EXPECTED.loc[case, ["estimate", "sd"]], rtol=1e-6)


def test_imputation_equals_svyglm():
    fit = bs.ImputationModel("y ~ x", data=DATA, weighted_fit=True, **DESIGN).fit_map(information="expected")
    equals_r(fit.summary(interval="design").iloc[:2], "coefficients")
    equals_r(fit.prevalence("sex", interval="design"), "sampled")
    equals_r(fit.prevalence("sex", data=DATA, interval="design"), "fixed")


def test_without_covariates_it_is_the_direct_estimate():
    fit = bs.ImputationModel("y ~ 1", data=DATA, weighted_fit=True, **DESIGN).fit_map()
    assert_allclose(fit.prevalence(interval="design"), bs.direct_estimates(DATA, "y", **DESIGN).iloc[:, :4], rtol=1e-6)


def test_selection_equals_a_jackknife_of_small_steps():
    """Moving each cluster's weights a little and refitting gives its influence, with no formula for scores."""
    rng = np.random.default_rng(0)
    x, z, u, e = rng.standard_normal((4, 1500))
    consent = 0.6 + z + u > 0
    y = np.where(consent, norm.cdf(0.5 * x - 0.4 * u + e) > 0.7, np.nan)
    cluster = np.arange(1500) % 6
    data = pd.DataFrame({"x": x, "z": z, "c": consent, "y": y, "cluster": cluster, "stratum": cluster // 3, "w": 1.0})

    def fitted(weights):
        table = data.assign(w=weights)
        formulas = {"selection": "c ~ x + z", "outcome": "y ~ x"}
        return bs.SelectionModel(**formulas, data=table, weighted_fit=True, **DESIGN).fit_map()

    def estimates(weights):
        fit = fitted(weights)
        return np.r_[fit.result.estimate, fit.prevalence()["estimate"]]

    moves = [(estimates(1 + 0.01 * (cluster == c)) - estimates(1 - 0.01 * (cluster == c))) / 0.02 for c in range(6)]
    expected = np.sqrt(3 * np.reshape(moves, (2, 3, -1)).var(axis=1, ddof=1).sum(axis=0))
    fit = fitted(1.0)
    assert_allclose(fit.summary(interval="design")["sd"].iloc[[*range(6), -1]], expected, rtol=1e-3)
    assert fit.model.imputation().arguments["cluster"] == "cluster"
    with pytest.raises(InputError, match="no design interval"):
        fit.prevalence(among="untested", interval="design")


def test_cluster_effects_do_not_hide_the_clustering():
    tested = DATA.dropna(subset="y")
    model = bs.ImputationModel("y ~ s(cluster, bs='re')", data=tested, link="logit", weighted_fit=True, **DESIGN)
    direct = bs.direct_estimates(tested, "y", **DESIGN)
    assert_allclose(model.fit_map().prevalence(interval="design")["sd"], direct["sd"], rtol=1e-5)


@pytest.mark.parametrize("mse", [False, True])
@pytest.mark.parametrize("method", ["JK1", "JK2", "JKn", "BRR", "Fay"])
def test_replicates_equal_svrepdesign(method, mse):
    options = {"Fay": {"fay": 0.3}, "JKn": {"scales": 0.5}}.get(method, {})
    table = bs.direct_estimates(DATA, "y", "sex", "w", replicates=f"{method}_*", replication=method, mse=mse, **options)
    equals_r(table, f"{method} {str(mse).upper()}")


def test_categories_equal_svymean():
    equals_r(bs.direct_estimates(DATA, "kind", categorical=True, **DESIGN), "kind")
    table = bs.direct_estimates(DATA, "kind", "sex", categorical=True, **DESIGN)
    one = bs.direct_estimates(DATA.assign(b=DATA["kind"] == "b"), "b", "sex", **DESIGN)
    assert_allclose(table.xs("b", level="kind")["sd"], one["sd"])


def test_only_rows_without_an_outcome_may_lack_a_weight():
    blank = DATA.assign(w=DATA["w"].where(DATA["y"].notna()))
    pd.testing.assert_frame_equal(bs.direct_estimates(blank, "y", **DESIGN), bs.direct_estimates(DATA, "y", **DESIGN))
    with pytest.raises(InputError, match="'w' is missing"):
        bs.direct_estimates(blank, "x", **DESIGN)


@pytest.mark.parametrize(
    "options", [{}, {"replication": "Fay"}, {"replication": "JKn"}, {"replication": "BRR", "cluster": "cluster"}]
)
def test_an_unclear_replication_is_refused(options):
    with pytest.raises(InputError, match=r"(?i)replicat"):
        bs.direct_estimates(DATA, "y", weights="w", replicates="BRR_*", **options)


def test_an_analysis_file_gives_direct_estimates(tmp_path):
    path = tmp_path / "direct.toml"
    keys = {"family": "direct", "outcome": "y", "by": "sex", "weights": "w", "replicates": "BRR_*"}
    path.write_text("".join(f'{key} = "{value}"\n' for key, value in (keys | {"replication": "BRR"}).items()))
    run_analysis(read_analysis(path, data=HERE / "simulated.csv"), ["map"], tmp_path / "out", Terminal())
    equals_r(pd.read_csv(tmp_path / "out" / "estimates.csv"), "BRR FALSE")
    assert "BRR replicate weights" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
