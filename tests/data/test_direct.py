import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayessel as bs

NHANES = {"weights": "WTMEC2YR", "cluster": "SDMVPSU", "strata": "SDMVSTRA"}
DESIGNS = {
    "apiclus1": {"weights": "pw", "cluster": "dnum", "fpc": "fpc"},
    "apiclus1_no_fpc": {"weights": "pw", "cluster": "dnum"},
    "apiclus2": {"weights": "pw", "cluster": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]},
    "apiclus2_no_fpc": {"weights": "pw", "cluster": "dnum"},
    "apistrat": {"weights": "pw", "strata": "stype", "fpc": "fpc"},
    "apistrat_no_fpc": {"weights": "pw", "strata": "stype"},
    "nhanes": NHANES,
} | {f"nhanes_lonely_{rule}": NHANES | {"lonely": rule} for rule in ("certainty", "remove", "adjust", "average")}


@pytest.mark.parametrize("design", DESIGNS)
def test_matches_r_survey(design, reference):
    data = pd.read_csv(reference / "smallarea" / f"survey_{design.split('_')[0]}.csv")
    data = data[data["in_lonely_subset"] == 1] if "lonely" in design else data
    expected = pd.read_csv(reference / "smallarea" / "survey_estimates.csv").query("design == @design")
    assert len(expected)
    for (variable, by), rows in expected.groupby(["variable", "by"]):
        table = bs.direct_estimates(data, variable, None if by == "all" else by, **DESIGNS[design])
        table = table.rename(index=str).loc[rows["domain"]]
        for ours, theirs in {"estimate": "estimate", "sd": "se", "n": "n", "df": "df"}.items():
            assert_allclose(table[ours], rows[theirs], rtol=1e-8, atol=1e-12, err_msg=f"{variable} {by} {ours}")
        # Where everyone has the same outcome, R's design effect is one rounding error over another.
        varied = (rows["se"] > 1e-12).to_numpy()
        assert_allclose(table["deff"][varied], rows["deff_replace"][varied], rtol=1e-8)
        # Without degrees of freedom R gives no interval. Ours is exact there.
        limits = varied & rows["logit_upper"].notna().to_numpy()
        # R's limits come from an iterated fit, and stray by 3e-9 from what its own estimate and se imply.
        theirs = rows[["logit_lower", "logit_upper"]][limits]
        assert_allclose(table[["lower", "upper"]][limits], theirs, rtol=0, atol=1e-8)


def survey(seed, rows=120):
    rng = np.random.default_rng(seed)
    columns = {"stratum": np.arange(rows) % 3, "psu": np.arange(rows) // 3 % 5, "w": rng.uniform(0.5, 3, rows)}
    outcome = np.where(rng.random(rows) < 0.1, np.nan, rng.random(rows) < 0.4)
    return pd.DataFrame(columns | {"y": outcome, "district": rng.choice(list("abcd"), rows, p=[0.5, 0.3, 0.15, 0.05])})


@given(st.integers(0, 10_000), st.floats(1e-6, 1e6))
def test_a_domain_keeps_the_whole_design_whatever_the_order_and_scale(seed, scale):
    data = survey(seed)
    shuffled = data.assign(w=data["w"] * scale).sample(frac=1, random_state=seed)
    table = bs.direct_estimates(shuffled, "y", "district", "w", "psu", "stratum")
    for name, row in table[table["n"] > 0].iterrows():
        w = data["w"] * (data["district"] == name) * data["y"].notna()
        mean = (w * data["y"]).sum() / w.sum()
        totals = (w * (data["y"] - mean) / w.sum()).groupby([data["stratum"], data["psu"]]).sum()
        assert_allclose(row["estimate"], mean)
        assert_allclose(row["sd"] ** 2, 5 * totals.groupby("stratum").var().sum(), atol=1e-20)
        assert row["lower"] <= row["estimate"] <= row["upper"] and row["lower"] < row["upper"]
    assert table["n"].sum() + table["n_missing"].sum() == len(data)


def test_groups_without_a_usable_variance_are_flagged_and_get_exact_intervals():
    data = pd.DataFrame(
        {
            "district": ["none"] * 10 + ["single"] * 7 + ["empty"] * 2,
            "psu": [1] * 5 + [2] * 5 + [3] * 7 + [4] * 2,
            "y": ["no"] * 10 + ["yes"] * 2 + ["no"] * 5 + [None] * 2,
        }
    )
    table = bs.direct_estimates(data, "y", "district", cluster="psu")
    assert table["flag"].to_dict() == {"empty": "no sample", "none": "no positives", "single": "one cluster"}
    for name, cases, n in (("none", 0, 10), ("single", 2, 7)):
        assert_allclose(table.loc[name, ["lower", "upper"]].to_numpy(float), stats.binomtest(cases, n).proportion_ci())
    assert table.loc["empty", ["estimate", "sd", "lower", "upper"]].isna().all()


def test_a_numeric_outcome_gets_students_interval():
    y = np.random.default_rng(0).normal(50, 9, 25)
    row = bs.direct_estimates(pd.DataFrame({"y": y}), "y").loc["all"]
    assert_allclose([row["lower"], row["upper"]], stats.ttest_1samp(y, 0).confidence_interval())


def test_a_lonely_cluster_is_never_handled_in_silence():
    data = survey(1).query("stratum != 2 or psu == 0")
    with pytest.warns(bs.BayesselWarning, match="one cluster was drawn in strata 2"):
        default = bs.direct_estimates(data, "y", cluster="psu", strata="stratum")
    assert default.equals(bs.direct_estimates(data, "y", cluster="psu", strata="stratum", lonely="adjust"))
    with pytest.raises(bs.InputError, match="strata 2"):
        bs.direct_estimates(data, "y", cluster="psu", strata="stratum", lonely="fail")


def test_survey_codes_are_not_averaged_in_silence():
    with pytest.warns(bs.BayesselWarning, match="not a prevalence"):
        bs.direct_estimates(survey(1).fillna(9), "y")


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({"w": -1.0}, {"weights": "w"}, "'w' is negative"),
        ({"psu": np.nan}, {"cluster": "psu"}, "'psu' is missing"),
        ({"y": "maybe"}, {}, "'maybe'"),
        ({"y": np.nan}, {}, "no row has"),
        ({}, {"by": "distrct"}, "Did you mean 'district'"),
        ({}, {"lonely": "ignore"}, "Unknown rule"),
        ({}, {"fpc": "w"}, "varies within a stratum"),
        ({"N": 0.1}, {"fpc": "N"}, "below the number"),
        ({}, {"prob": 95}, "prob must be"),
    ],
)
def test_bad_input_is_named(change, arguments, message):
    with pytest.raises(bs.InputError, match=message):
        bs.direct_estimates(survey(1).assign(**change), "y", **arguments)
