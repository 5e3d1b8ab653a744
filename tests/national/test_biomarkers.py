"""Anaemia, malaria and the cascade in the surveys' own columns. The files are simulated, and the counts are by hand."""

import numpy as np
import pandas as pd
import pytest

import bayessel as bs
from bayessel.analysis.file import read_analysis
from bayessel.analysis.inputs import read_inputs
from bayessel.analysis.survey import fit_indicators, write_analysis
from bayessel.data.surveys import official_table

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")


def household_file(size=3000, seed=0):
    """Half of the households give blood. Adults and children are measured by different fieldworkers."""
    rng = np.random.default_rng(seed)
    cluster, young = 1 + np.arange(size) // 50, rng.random(size) < 0.45
    months = rng.integers(60, size=size)
    members = pd.DataFrame(
        {"hv000": "XX8", "hv001": cluster, "hv002": np.arange(size) % 50 // 5, "hvidx": np.arange(size) % 5}
    )
    members = members.assign(
        hv005=1e6 * (1 + cluster % 3), hv007=2022, hv023=cluster % 8, hv024=cluster % 4, hv025=1 + cluster % 8 // 4,
        hv042=members["hv002"] % 2, hv103=1 * (rng.random(size) > 0.03), hv104=rng.integers(1, 3, size),
        hv105=np.where(young, months // 12, rng.integers(5, 70, size)),
    )  # fmt: skip
    chosen = members["hv042"] == 1
    members["hc1"] = pd.Series(months).where(young & chosen)
    women, children = chosen & (members["hv104"] == 2) & members["hv105"].between(15, 49), members["hc1"] >= 6
    for who, status, worker, first in ((women, "ha55", "ha21b", 100), (children, "hml33", "hml36", 200)):
        members[status] = pd.Series(rng.choice([0, 3, 4, 6], size, p=[0.8, 0.05, 0.13, 0.02])).where(who)
        members[worker] = (first + 2 * (cluster % 5) + rng.integers(2, size=size) + 0 * members[status]).where(who)
    members["ha57"] = pd.Series(rng.choice([1, 2, 3, 4], size, p=[0.02, 0.1, 0.2, 0.68])).where(members["ha55"] == 0)
    members["hml35"] = members["hml33"].mask(members["hml33"] == 0, 1 * (rng.random(size) < 0.25))
    members["hml32"] = pd.Series(rng.choice([0, 1, 6, 7], size, p=[0.8, 0.15, 0.03, 0.02])).where(members["hml33"] == 0)
    return members


def written(folder, members):
    folder.mkdir(exist_ok=True)
    members.to_csv(folder / "XXPR81FL.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def members():
    return household_file()


def test_anaemia_is_of_the_women_who_were_to_be_measured(members, tmp_path):
    with pytest.warns(bs.BayesselWarning, match="holds women only"):
        survey = bs.read_dhs(written(tmp_path, members), indicator="anaemia")
    women = members.query("hv103 == 1 and hv042 == 1 and hv104 == 2 and 15 <= hv105 <= 49")
    statuses = women["ha55"].map({0: "tested", 3: "absent", 4: "refused", 6: "other"})
    assert survey["status"].tolist() == statuses.tolist()
    assert survey["ignorable"].tolist() == women["ha55"].isin([3, 6]).tolist()
    assert len(members) == len(survey) + sum(survey.attrs["survey"]["left_out"].values())
    assert set(survey["interviewer"].dropna()) == set(map(str, range(100, 110)))
    tested = women.query("ha55 == 0")
    expected = np.average(tested["ha57"] < 4, weights=tested["hv005"])
    assert official_table(survey)["estimate"].iloc[0] == pytest.approx(expected)


@pytest.mark.parametrize(("result", "column", "counted"), [(None, "hml35", [0, 1]), ("hml32", "hml32", [0, 1, 6])])
def test_malaria_has_the_denominator_of_dhs_tables(members, tmp_path, result, column, counted):
    survey = bs.read_dhs(written(tmp_path, members), indicator="malaria", result=result)
    children = members.query("hv103 == 1 and hv042 == 1 and 6 <= hc1 <= 59")
    assert survey["age_months"].tolist() == children["hc1"].tolist()
    assert survey["malaria"].notna().tolist() == children[column].isin(counted).tolist()
    assert survey["malaria"].sum() == (children[column] == 1).sum()
    assert ((survey["consent"] == 0) & (survey["ignorable"] == 0)).sum() == (children["hml33"] == 4).sum()
    assert set(survey["interviewer"].dropna()) == set(map(str, range(200, 210)))


def test_a_fieldworker_who_is_blank_for_refusers_is_no_instrument(members, tmp_path):
    folder = written(tmp_path / "raw", members.assign(hml36=members["hml36"].mask(members["hml33"] == 4)))
    assert bs.read_dhs(folder, indicator="malaria").attrs["survey"]["instrument"] is None
    assert 'family = "imputation"' in write_analysis(folder, tmp_path, indicator="malaria").read_text()


def test_a_survey_that_measured_only_children_gives_their_anaemia(members, tmp_path):
    children = members.drop(columns=["ha55", "ha57"]).assign(
        hc55=members["hml33"], hc57=4 - 2 * (members["hml35"] == 1)
    )
    children["hc57"] = children["hc57"].where(children["hc55"] == 0)
    survey = bs.read_dhs(written(tmp_path, children), indicator="anaemia")
    assert survey.attrs["survey"]["indicator"] == "child_anaemia"
    assert survey["anaemia"].sum() == (members.query("hv103 == 1")["hml35"] == 1).sum()


@pytest.mark.parametrize(
    ("change", "indicator", "message"),
    [
        (lambda members: members, "hiv", "anaemia and malaria do not need it"),
        (lambda members: members, "cascade", "read from PHIA files"),
        (lambda members: members, "anemia", "Did you mean 'anaemia'"),
        (lambda members: members.drop(columns="ha57"), "anaemia", "did not test for anaemia"),
        (lambda members: members.replace({"hml33": {6: 2}}), "malaria", "'hml33' has the unknown result code 2"),
        (lambda members: members.drop(columns="hc1"), "malaria", "lacks hc1"),
    ],
)
def test_what_a_survey_lacks_is_named(members, tmp_path, change, indicator, message):
    with pytest.raises(bs.InputError, match=message):
        bs.read_dhs(written(tmp_path, change(members)), indicator=indicator)


def under_fives(path):
    pd.DataFrame({"region": range(4), "Female 0-4": 10_000, "Male 0-4": 12_000}).to_csv(path, index=False)
    return path


def test_children_under_six_months_are_in_no_count(members, tmp_path):
    folder, table = written(tmp_path / "raw", members), under_fives(tmp_path / "children.csv")
    analysis = read_analysis(write_analysis(folder, tmp_path, population=table, indicator="malaria"))
    assert read_inputs(analysis).report["census"]["population"].sum() == pytest.approx(88_000 * 54 / 60)


def test_surveys_with_different_tests_give_no_trend(members, tmp_path):
    folders = [written(tmp_path / "a", members.drop(columns="hml35")), written(tmp_path / "b", members)]
    with pytest.raises(bs.InputError, match=r"different tests.*--result"):
        write_analysis(folders, tmp_path, indicator="malaria")
    assert write_analysis(folders, tmp_path, indicator="malaria", result="hml32").read_text().count('"hml32"') == 2


@pytest.mark.slow
def test_a_survey_of_women_has_no_rows_for_both_sexes(tmp_path):
    table = fit_indicators(
        write_analysis(written(tmp_path / "raw", household_file(9000)), tmp_path, indicator="anaemia")
    )
    assert set(table["sex"]) == {"female"}
    nation = table.query("level == 'nation' and age_group == '15-49'").squeeze()
    assert nation["lower"] < 0.32 < nation["upper"]


def test_each_step_of_the_cascade_is_among_those_at_the_one_before(tmp_path):
    bs.simulate_survey_files(tmp_path, "phia", people=1500)
    raw, survey = pd.read_stata(tmp_path / "xxphia2020adultbio.dta"), bs.read_phia(tmp_path, indicator="cascade")
    among = raw.query("tri90 == 1")
    for step, column in {"aware": "tri90aware", "treated": "tri90art", "suppressed": "tri90vls"}.items():
        assert survey[step].value_counts().to_dict() == {1: (among[column] == 1).sum(), 0: (among[column] == 2).sum()}
        among = among[among[column] == 1]
    raw.drop(columns="tri90vls").to_stata(tmp_path / "xxphia2020adultbio.dta")
    with pytest.raises(bs.InputError, match="needs the columns 'tri90vls'"):
        bs.read_phia(tmp_path, indicator="cascade")


@pytest.mark.slow
def test_the_simulated_cascade_has_the_truth_that_it_claims(tmp_path):
    shares = {"aware": 0.7, "treated": 0.85, "suppressed": 0.9}
    truth = bs.simulate_survey_files(tmp_path, "phia", 100_000, copula="N", tau=0, cascade=list(shares.values()))
    survey = bs.read_phia(tmp_path, indicator="cascade").query("age <= 49")
    assert truth.loc["all", "unsuppressed"] == pytest.approx(
        truth.loc["all", "positive"] * (1 - 0.7 * 0.85 * 0.9), rel=1e-3
    )
    for step, share in shares.items():
        found = bs.direct_estimates(survey, step, weights="test_weight", cluster="cluster", strata="stratum").iloc[0]
        assert truth.loc["all", step] == pytest.approx(share, abs=1e-4)
        assert abs(found["estimate"] - share) < 3.5 * found["sd"]
