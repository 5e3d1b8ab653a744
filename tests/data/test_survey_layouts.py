"""Real layouts and damaged deliveries, on small simulated surveys whose truth is known. Any other warning fails."""

import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessel as bs
from bayessel.errors import BayesselWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")

CLUSTERS, HOUSEHOLDS = 48, 12
REGIONS = ["1", "2", "3", "4"]


def census():
    """A couple in each household of four regions. One in six is away, and one in five of the rest refuses."""
    index = pd.MultiIndex.from_product([range(1, CLUSTERS + 1), range(1, HOUSEHOLDS + 1), [1, 2]])
    people = index.to_frame(index=False, name=["cluster", "household", "sex"])
    row = np.arange(len(people)) // 2
    people = people.assign(region=1 + (people["cluster"] - 1) // 12, rural=people["cluster"] % 2, age=15 + row % 35)
    people = people.assign(found=row % 6 != people["cluster"] % 6, hiv=(row % 7 == 0).astype(int))
    people = people.assign(tested=people["found"] & (row % 5 > 0), asked=True)
    return people.assign(interviewer=100 * people["region"] + 10 * people["sex"] + people["household"] % 2)


def dhs(people):
    """The four recodes. Those not `asked` have no code and no result, and nobody over 49 is interviewed."""
    pr = pd.DataFrame({"hv000": "XX7", "hv001": people["cluster"], "hv002": people["household"]})
    pr = pr.assign(hvidx=people["sex"], hv005=1e6, hv024=people["region"], hv025=1 + people["rural"], hv103=1)
    pr = pr.assign(hv023=2 * people["region"] + people["rural"], hv104=people["sex"], hv105=people["age"])
    code = pd.Series(np.select([people["tested"], people["found"]], [1, 3], 2), people.index).where(people["asked"])
    pr = pr.assign(ha63=code.where(people["sex"] == 2), hb63=code.where(people["sex"] == 1))
    keys = people[["cluster", "household", "sex"]]
    ar = keys.set_axis(["hivclust", "hivnumb", "hivline"], axis=1).assign(hiv03=people["hiv"], hiv05=1e6)
    tables = {"pr": pr, "ar": ar[code == 1]}
    for name, v, sex in (("ir", "v", 2), ("mr", "mv", 1)):
        table = keys.set_axis([f"{v}001", f"{v}002", f"{v}003"], axis=1)
        table = table.assign(**{f"{v}012": people["age"], f"{v}028": people["interviewer"], f"{v}201": 0})
        tables[name] = table[people["found"] & (people["sex"] == sex) & (people["age"] < 50)]
    return tables


def phia(people):
    ind = pd.DataFrame({"personid": "p" + people.index.astype(str), "centroidid": people["cluster"]})
    ind = ind.assign(gender=people["sex"], age=people["age"], varstrat=2 * people["region"] + people["rural"])
    ind = ind.assign(province=people["region"], indstatus=2 - people["found"], intwt0=80.0 * people["found"])
    bio = ind[["personid"]].assign(hivstatusfinal=2 - people["hiv"], bt_status=1, btwt0=100.0)
    return {"ind": ind, "bio": bio[people["tested"]]}


def read(folder, tables, **options):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return (bs.read_phia if "ind" in tables else bs.read_dhs)(folder, **options)


def assert_is(survey, people):
    """The table holds these people in this order, with their own interviews and results."""
    np.testing.assert_array_equal(survey["age"], people["age"])
    np.testing.assert_array_equal(survey["interviewed"], people["found"])
    np.testing.assert_array_equal(survey["hiv"], people["hiv"].where(people["tested"]))


def interviewers(people):
    return list(people["interviewer"][people["found"]].astype(str))


@pytest.fixture
def people():
    return census()


# Files and keys


@pytest.mark.parametrize("aidsex", [True, False])
def test_men_in_the_womens_file(tmp_path, people, aidsex):
    tables = dhs(people)
    both = pd.concat([tables["ir"], tables.pop("mr").rename(columns=lambda name: name[1:])])
    survey = read(tmp_path, tables | {"ir": both.assign(aidsex=both["v003"]) if aidsex else both})
    assert_is(survey, people)
    assert list(survey["interviewer"].dropna()) == interviewers(people)


@pytest.mark.parametrize("names", [("shstruct", "sstruct", "smstruct"), ("shconces", "sconces", "smconces")])
def test_households_numbered_within_structures(tmp_path, people, names):
    tables = dhs(people)
    columns = zip(tables, ["hv002", "hivnumb", "v002", "mv002"], [names[0], "hivstruct", *names[1:]], strict=True)
    for file, household, structure in columns:
        number = tables[file][household]
        tables[file] = tables[file].assign(**{structure: number // 3, household: number % 3})
    tables["ar"] = tables["ar"].rename(columns={"hivnumb": "hivnumber"})
    assert_is(read(tmp_path, tables), people)
    with pytest.raises(InputError, match=r"mr\.csv has no structure number"):
        read(tmp_path, tables | {"mr": tables["mr"].drop(columns=names[2])})


def test_other_files_with_the_same_keys(tmp_path, people):
    tables = dhs(people)
    women = tables.pop("ir")
    health = women.assign(v028=7, sweight=3)
    siblings = pd.concat([women.assign(mmidx=1), women.assign(mmidx=2)])
    survey = read(tmp_path, tables | {"XXIR71FL": women, "XXAHW71FL": health, "sr": siblings}, columns="sweight")
    assert_is(survey, people)
    assert list(survey["interviewer"].dropna()) == interviewers(people)
    assert survey["sweight"].sum() == 3 * len(women)
    with pytest.raises(InputError, match="more than one women's file"):
        read(tmp_path, {"XXIR61FL": women[["v001", "v002", "v003"]]})


def test_interviews_of_another_round(tmp_path, people):
    tables = dhs(people)
    other = tables["ir"].assign(v012=64 - tables["ir"]["v012"])
    with pytest.warns(BayesselWarning, match=r"v012 in ir\.csv and hv105 in pr\.csv differ"):
        read(tmp_path, tables | {"ir": other})
    with pytest.raises(InputError, match="more than one women's file"):
        read(tmp_path, tables | {"old": other.drop(columns="v201")})


def test_an_old_title_marks_a_column_that_was_not_collected(tmp_path, people):
    tables = dhs(people)
    members = tables.pop("pr").assign(hv023=people["cluster"] % 3, hv022=people["region"])
    members.to_stata(tmp_path / "pr.dta", variable_labels={"hv023": "Sample domain -NA"})
    assert list(read(tmp_path, tables)["stratum"]) == list(people["region"].astype(str))


@pytest.mark.slow
@settings(max_examples=20)
@given(st.randoms(use_true_random=True), st.integers(0, 999))
def test_order_names_and_extra_files_do_not_matter(random, seed):
    people = census().query("cluster % 6 < 2")
    tables = dhs(people)
    extras = {
        "births": pd.concat([tables["ir"]] * 2).assign(bidx=1),
        "rows": pd.concat([tables["ir"]] * 2),
        "couples": tables["ir"].assign(mv001=1, mv002=1, mv003=1),
        "health": tables["mr"].drop(columns="mv201").assign(mv028=1),
        "assays": tables["ar"].drop(columns="hiv03"),
    }
    files = [*tables.values(), *random.sample(list(extras.values()), 3)]
    random.shuffle(files)
    with tempfile.TemporaryDirectory() as folder:
        shuffled = {f"f{i}": table.sample(frac=1, random_state=seed + i) for i, table in enumerate(files)}
        survey = read(Path(folder), shuffled, columns="hv002").sort_values(
            ["cluster", "hv002", "sex"], ascending=[True, True, False]
        )
    assert_is(survey, people)
    assert list(survey["interviewer"].dropna()) == interviewers(people)


# Eligibility


@pytest.mark.parametrize("evidence", [["flags"], ["codes"], []])
def test_one_misreported_age_does_not_make_older_people_eligible(tmp_path, people, evidence):
    older = people.assign(household=people["household"] + 20, age=50 + people["age"] % 15, asked=False)
    tables = dhs(pd.concat([people, older], ignore_index=True))
    pr = tables["pr"]
    if "flags" in evidence:
        pr = pr.assign(hv117=pr["ha63"].notna() * 1, hv118=pr["hb63"].notna() * 1)
    pr.loc[people.query("tested").index[-2:], "hv105"] = 53
    if "flags" in evidence:
        pr.loc[people.query("found and not tested").index[-2:], "hv105"] = 51
    assert_is(read(tmp_path, tables | {"pr": pr if "codes" in evidence else pr.drop(columns=["ha63", "hb63"])}), people)


def test_those_whom_the_flags_leave_out_are_not_refusers(tmp_path, people):
    people["asked"] = people.index % 50 > 0
    tables = dhs(people.assign(found=people["found"] & people["asked"]))
    pr = tables["pr"].assign(hv117=lambda t: t["ha63"].notna() * 1, hv118=lambda t: t["hb63"].notna() * 1)
    survey = read(tmp_path, tables | {"pr": pr})
    assert_is(survey, people.query("asked"))
    assert survey.attrs["survey"]["left_out"] == {"not marked as eligible in hv117 or hv118": 24}


@pytest.mark.parametrize("health_files", [True, False])
def test_adults_too_old_for_the_interview_keep_their_results(tmp_path, people, health_files):
    people["age"] += 20 * (people["household"] > 9) * (people["age"] > 29)
    tables = dhs(people)
    young = people["age"] < 50
    tables["pr"] = tables["pr"].assign(hv117=1 * (young & (people["sex"] == 2)), hv118=1 * young & people["sex"])
    if health_files:
        everyone = dhs(people.assign(age=20))
        tables |= {"ahw": everyone["ir"].drop(columns=["v012", "v201"])}
        tables |= {"ahm": everyone["mr"].drop(columns=["mv012", "mv201"])}
    survey = read(tmp_path, tables, instrument=None if health_files else False)
    assert_is(survey, people)
    if health_files:
        assert list(survey["interviewer"].dropna()) == interviewers(people)


def test_testing_in_the_biomarker_subsample(tmp_path, people):
    people["asked"] = people["household"] <= 6
    tables = dhs(people)
    pr = tables["pr"].drop(columns=["ha63", "hb63"]).assign(hv042=1 * people["asked"])
    assert_is(read(tmp_path, tables | {"pr": pr}), people.query("asked"))


# Weights and strata


def subsample(people):
    """Every household of region 1 and a third of the others, with their weight."""
    chosen = (people["region"] == 1) | (people["household"] <= 4)
    return chosen, np.where(people["region"] == 1, 5e5, 15e5) * chosen


@pytest.mark.parametrize("women", ["subsample", "every household", "other households"])
def test_each_sex_and_region_has_its_share_of_the_weight(tmp_path, people, women):
    chosen, weight = subsample(people)
    own = {"subsample": chosen, "every household": True, "other households": people["household"] > 6}[women]
    tables = dhs(people.assign(asked=chosen.where(people["sex"] == 1, own)))
    survey = read(tmp_path, tables | {"pr": tables["pr"].assign(hv027=1 * chosen, hv028=weight)})
    np.testing.assert_allclose(survey.groupby(["sex", "region"])["weight"].sum() / survey["weight"].sum(), 1 / 8)


def test_an_uneven_subsample_without_its_weight(tmp_path, people):
    tables = dhs(people.assign(asked=subsample(people)[0]))
    with pytest.warns(BayesselWarning, match="neither hv005 nor hv028 allows"):
        survey = read(tmp_path, tables)
    np.testing.assert_allclose(survey.groupby("region")["weight"].sum() / survey["weight"].sum(), 1 / 4)
    with pytest.warns(BayesselWarning, match="hv005 does not allow"):
        assert set(bs.read_dhs(tmp_path, weights="hv005")["weight"]) == {1}


def test_no_subsample(tmp_path, people):
    tables = dhs(people)
    survey = read(tmp_path, tables | {"pr": tables["pr"].assign(hv027=0, hv028=0)})
    assert_is(survey, people)
    assert set(survey["weight"]) == {1}
    with pytest.raises(InputError, match="weight is 0 for everyone"):
        bs.read_dhs(tmp_path, weights="hv028")


def test_the_model_surveys_weight_is_what_its_published_weight_starts_from(reference):
    tested = bs.read_dhs(reference / "dhs").query("consent == 1").groupby("stratum")
    # What is left is the adjustment for non-response. Against hv005 the ratio runs from 0.76 to 1.20.
    np.testing.assert_allclose(tested["test_weight"].sum() / tested["weight"].sum(), 1, atol=0.1)


@pytest.mark.parametrize(("code", "hv023"), [("XX6", "hv024"), ("GA6", "hv023")])
def test_strata_come_from_hv022_where_hv023_is_not_the_design(tmp_path, people, code, hv023):
    tables = dhs(people)
    pr = tables["pr"].assign(hv000=code, hv022=tables["pr"]["hv023"] + 100, hv023=tables["pr"][hv023])
    found = read(tmp_path, tables | {"pr": pr})["stratum"]
    assert (found.nunique(), found.min()) == (8, "102")


# Instruments


def test_dhs8_names_who_asked_for_blood_in_a_pair_of_columns(tmp_path, people):
    tables, asker = dhs(people), 10 * people["region"] + people["household"] % 3
    columns = {"ha70a": asker.where(people["sex"] == 2), "hb70a": asker.where(people["sex"] == 1)}
    tables["pr"] = tables["pr"].assign(hv000="XX8", ha70=people["age"], hb70=people["age"], **columns)
    survey = read(tmp_path, tables, instrument="hb70a")
    assert list(survey["interviewer"].dropna()) == list(asker[people["found"]].astype(str))
    with pytest.raises(InputError, match="height for age"):
        bs.read_dhs(tmp_path, instrument="ha70")


def test_an_instrument_that_is_blank_for_refusers(tmp_path, people):
    tables = dhs(people)
    tables["pr"]["nurse"] = people["interviewer"].where(people["tested"])
    with pytest.warns(BayesselWarning, match="100% of the untested and 0% of the tested"):
        read(tmp_path, tables, instrument="nurse")


@pytest.mark.slow
def test_interviewer_numbers_that_repeat_between_regions(tmp_path, people):
    tables = dhs(people.assign(interviewer=people["interviewer"] % 100))
    assert read(tmp_path, tables)["interviewer"].nunique() == 4
    touring = tables["pr"].assign(hv007=2020, hv006=people["region"], hv016=people["cluster"] % 12)
    for pr, count in ((touring, 4), (touring.assign(hv006=1), 16), (tables["pr"].assign(hv000="IA5"), 16)):
        assert read(tmp_path, tables | {"pr": pr})["interviewer"].nunique() == count


# Fallbacks and incomplete files


def without(file, *columns):
    return lambda tables: tables.update({file: tables[file].drop(columns=list(columns))})


def cut(file, rows):
    return lambda tables: tables.update({file: tables[file].query(rows)})


UNCODED = without("pr", "ha63", "hb63")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([without("pr", "hv103")], "lacks hv103"),
        ([without("pr", "hv023")], "strata are region by residence"),
        ([without("pr", "hv024")], "lacks hv024"),
        ([lambda t: t.pop("mr")], "all men are taken to have been interviewed"),
        ([without("pr", "hv000"), lambda t: t.update(ar=t["ar"].replace({"hiv03": {1: 2}}))], "HIV-2 alone"),
        ([cut("ar", "hivnumb > 2")], r"ar\.csv seems incomplete.* no result for 1\d\d of the 7\d\d"),
        ([cut("ar", "hivline == 2")], "100% among men"),
        ([cut("ar", "hivclust <= 36")], "100% in region '4'"),
        ([cut("ar", "hivclust not in (5, 6)")], "everyone in clusters '5', '6'"),
        ([UNCODED, cut("ar", "hivclust <= 40")], r"ar\.csv may be incomplete.* in region '4'"),
        ([UNCODED, cut("ar", "hivnumb > 5")], r"ar\.csv may be incomplete"),
        ([UNCODED, cut("ar", "hivline == 2")], "holds women only"),
        ([cut("ir", "v001 <= 40")], r"ir\.csv seems incomplete\. Of the women who were tested"),
        ([cut("mr", "mv002 > 3"), lambda t: t["pr"].insert(0, "hb65", 1)], "men who were interviewed by hb65"),
    ],
)
def test_what_can_change_a_dhs_answer_is_a_warning(tmp_path, people, changes, message):
    tables = dhs(people)
    for change in changes:
        change(tables)
    with pytest.warns(BayesselWarning, match=message):
        read(tmp_path, tables, instrument=False)


def test_a_survey_without_each_persons_interviewer(tmp_path, people):
    tables = dhs(people)
    without("mr", "mv028")(tables)
    with pytest.warns(BayesselWarning, match="refusal cannot be corrected for"):
        assert read(tmp_path, tables).attrs["survey"]["instrument"] is None
    with pytest.warns(BayesselWarning, match="hv018, stands in"):
        survey = read(tmp_path, tables | {"pr": tables["pr"].assign(hv018=people["region"])})
    assert set(survey["interviewer"].dropna()) == set(REGIONS)


@pytest.mark.parametrize(
    ("kept", "message"),
    [
        ("sex == 1", "100% among women"),
        ("region != 2", "100% in region '2'"),
        ("cluster > 3", "everyone in clusters '1', '2', '3'"),
        ("household > 2", "btwt0, sum to 8[0-4]%"),
    ],
)
def test_an_incomplete_biomarker_file(tmp_path, people, kept, message):
    tables = phia(people)
    with pytest.warns(BayesselWarning, match=message):
        read(tmp_path, tables | {"bio": tables["bio"][people.eval(kept)[people["tested"]]]})


# PHIA


@pytest.mark.parametrize("name", ["district", "hdistrict_bw", "state_ng", "hregion_tz"])
def test_phia_region_columns_and_their_labels(tmp_path, people, name):
    tables = phia(people)
    labels = {code: f"({code}) {text}" for code, text in enumerate("ABCD", 1)}
    ind = tables.pop("ind").rename(columns={"province": name})
    ind.to_stata(tmp_path / "ind.dta", value_labels={name: labels})
    tables["bio"].to_csv(tmp_path / "bio.csv", index=False)
    survey = bs.read_phia(tmp_path)
    assert list(survey["region"]) == ["ABCD"[code - 1] for code in people["region"]]
    assert "district" not in survey


def test_two_columns_of_regions(tmp_path, people):
    tables = phia(people)
    ind = tables["ind"].rename(columns={"province": "state_ng"})
    # Strata cross these districts, so they are not the survey's regions.
    survey = read(tmp_path, tables | {"ind": ind.assign(district=people["cluster"] // 3)})
    assert list(survey["region"].unique()) == REGIONS
    with pytest.warns(BayesselWarning, match="from zone, but 'state_ng' could"):
        read(tmp_path, tables | {"ind": ind.assign(zone=people["region"] // 3)})
    assert list(bs.read_phia(tmp_path, region="state_ng")["region"].unique()) == REGIONS
    with pytest.warns(BayesselWarning, match="No column of regions"):
        read(tmp_path, tables | {"ind": ind.drop(columns="state_ng")})


def test_phia_leaves_out_children_and_those_who_slept_away(tmp_path, people):
    tables = phia(people)
    tables["ind"].loc[:9, "indstatus"] = 9
    tables["childbio"] = tables["bio"].assign(personid="c" + tables["bio"]["personid"])
    tables["childind"] = tables["childbio"][["personid"]].assign(indstatus=1, intwt0=1.0)
    assert_is(read(tmp_path, tables), people[10:])


@pytest.mark.parametrize("file", ["bio", "ind"])
def test_a_result_that_only_people_with_hiv_have(tmp_path, people, file):
    tables, suppressed = phia(people), people["age"] % 4 > 0
    tables[file] = tables[file].assign(vls=(2 - suppressed).where(people["tested"] & (people["hiv"] == 1), 99))
    with pytest.warns(BayesselWarning, match=r"only for people with HIV.* hivstatusfinal = \[1\] under \[filter\]"):
        survey = read(tmp_path, tables, result="vls", columns=["hivstatusfinal"])
    np.testing.assert_array_equal(
        survey.query("hivstatusfinal == 1")["hiv"], suppressed[people["tested"] & (people["hiv"] == 1)]
    )


def test_dhs_results_for_a_subgroup(tmp_path, people):
    tables = dhs(people)
    ar = tables["ar"]
    tables["ar"] = ar.assign(
        sbioarv=ar["hiv03"].where(ar["hiv03"] == 1), mothers=ar["hiv03"].where(ar["hivline"] == 2), second=ar["hiv03"]
    )
    assert_is(read(tmp_path, tables, result="second"), people)
    for result, message in (("sbioarv", "only for people with HIV"), ("mothers", "only for a subgroup")):
        with pytest.warns(BayesselWarning, match=message):
            bs.read_dhs(tmp_path, result=result)


# Outlines and GPS points


def strips(count, **options):
    """Outlines side by side, across the four degrees that the four regions span."""
    edges = np.linspace(30, 34, count + 1)
    names = {"id": [f"d{i}" for i in range(count)], "name": [str(i + 1) for i in range(count)]}
    frame = geopandas.GeoDataFrame(names, geometry=shapely.box(edges[:-1], 0, edges[1:], 1), crs=4326)
    return bs.Areas.from_geodataframe(frame, options.pop("id", "id"), **options)


def points():
    cluster = np.arange(1, CLUSTERS + 1)
    table = pd.DataFrame({"DHSCLUST": cluster, "LONGNUM": 30 + (cluster - 0.5) / 12, "LATNUM": 0.5, "DHSCC": "XX"})
    return table.assign(DHSYEAR=2019, DHSREGCO=9 - (cluster - 1) // 12, URBAN_RURA=np.where(cluster % 2, "R", "U"))


def test_outlines_without_gps(tmp_path, people):
    with pytest.warns(BayesselWarning, match="can only be by region") as caught:
        survey = read(tmp_path, dhs(people), areas=strips(8), district_regions={"D0": 1})
    assert len(caught) == 1
    assert "district" not in survey
    assert survey.attrs["survey"]["district_regions"] == {"d0": "1"}
    for regions in (strips(4, id="name"), strips(4, label="name")):
        assert bs.read_dhs(tmp_path, areas=regions).attrs["survey"]["district_regions"] == {}


def test_the_surveys_own_points_are_placed_quietly(tmp_path, people):
    tables = dhs(people)
    survey = read(tmp_path, tables | {"pr": tables["pr"].assign(hv007=2020), "ge": points()}, areas=strips(8))
    assert list(survey["district"]) == [f"d{(cluster - 1) // 6}" for cluster in people["cluster"]]
    with pytest.warns(BayesselWarning, match="Check district_regions|have no point"):
        survey = bs.read_dhs(tmp_path, areas=strips(8), district_regions={"d0": "4"})
    assert "d0" not in set(survey["district"])


@pytest.mark.parametrize(
    ("change", "districts", "message"),
    [
        (lambda ge: ge.assign(DHSYEAR=2013), 8, "their year is 2013, but hv007 says 2020"),
        (lambda ge: ge.drop(columns="DHSCC").assign(DHSID="YY202000000001"), 8, "their country is YY"),
        (lambda ge: ge.assign(DHSREGCO=ge["DHSCLUST"] // 10), 8, "DHSREGCO puts at least"),
        (lambda ge: ge.assign(URBAN_RURA="U"), 8, "24 of 48 clusters another residence"),
        (lambda ge: pd.concat([ge, ge[:9].eval("DHSCLUST = DHSCLUST + 48")]), 8, "9 of their 57 clusters"),
        (lambda ge: ge.iloc[:, :3].assign(DHSCLUST=ge["DHSCLUST"] * 13 % 48 + 1), 48, "scattered among"),
        (lambda ge: ge, 3, "do not nest"),
    ],
)
def test_points_of_another_round(tmp_path, people, change, districts, message):
    tables = dhs(people)
    tables |= {"pr": tables["pr"].assign(hv007=2020), "ge": change(points())}
    with pytest.warns(BayesselWarning, match=message):
        read(tmp_path, tables, areas=strips(districts))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["dhs", "phia"])
def test_simulated_surveys_are_read_quietly(tmp_path, layout):
    bs.simulate_survey_files(tmp_path, layout, people=600)
    areas = bs.read_areas(tmp_path / "districts.geojson", id="district")
    assert len({"dhs": bs.read_dhs, "phia": bs.read_phia}[layout](tmp_path, areas=areas)) == 600
