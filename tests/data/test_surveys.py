"""The DHS and PHIA readers, against the DHS model survey's published tables and on small simulated files."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import shapely

import bayessel as bs
from bayessel.data.surveys import coverage_table, layout_of, official_table
from bayessel.errors import BayesselWarning, InputError

# The small survey below has no strata of its own.
pytestmark = pytest.mark.filterwarnings("ignore:Neither hv023 nor hv022")


@pytest.fixture(scope="module")
def model_survey(reference):
    return bs.read_dhs(reference / "dhs", columns=["hb69"])


def test_published_coverage(model_survey, reference):
    published = pd.read_csv(reference / "dhs" / "published_coverage.csv", index_col=["sex", "group"])
    published = published.rename(index={"total 15-59": "total"})
    # The row printed as men of 15-49 counts 3,623, but the files hold 3,394 men of those ages.
    published = published.drop(("male", "total 15-49"))
    found = coverage_table(model_survey).loc[published.index]
    assert len(published) == 14
    np.testing.assert_allclose(found[published.columns], published, atol=0.05 + 1e-9, rtol=0)


def test_published_prevalence_in_men(model_survey, reference):
    men = model_survey[model_survey["sex"] == "male"]
    for row in pd.read_csv(reference / "dhs" / "published_hiv_men.csv").itertuples():
        ages = [int(age) for age in row.ages.split("-")]
        by = "sex" if row.group == "total" else "region" if "region" in row.group else "residence"
        level = "male" if by == "sex" else row.group
        found = official_table(men, by, ages=ages).loc[level]
        assert (round(found["estimate"], 3), round(found["sd"], 3), found["n"]) == (row.estimate, row.se, row.n)
        counted = men[(men[by] == level) & men["age"].between(*ages) & men["hiv"].notna()]
        assert round(counted["hb69"].sum() / 1e6) == row.weighted_n


def test_the_survey_passes_straight_into_a_selection_model(model_survey):
    assert model_survey["interviewer"].notna().equals(model_survey["interviewed"])
    assert len(model_survey) + sum(model_survey.attrs["survey"]["left_out"].values()) == 37673
    for ignorable in (model_survey["ignorable"], ~model_survey["interviewed"]):
        model = bs.SelectionModel(
            selection="consent ~ sex + s(interviewer, bs='re')",
            outcome="hiv ~ sex",
            data=model_survey.assign(ignorable=ignorable),
            ignorable="ignorable",
            weights="weight",
        )
        assert f"{ignorable.sum():,} people are ignorable" in str(model)


@pytest.fixture
def tables():
    """Eight clusters of four women: one positive, one negative, a refuser, and one who was away."""
    cluster, line = np.repeat(np.arange(1, 9), 4), np.tile([1, 2, 3, 4], 8)
    pr = pd.DataFrame({"hv001": cluster, "hv002": 1, "hvidx": line, "hv005": 2e6, "hv018": cluster % 2, "hv103": 1})
    pr = pr.assign(hv104=2, hv105=20 + line, hv024=1 + (cluster > 4), hv025=1 + cluster % 2, hv023=1, hv027=1)
    pr["ha63"] = np.tile([1, 1, 3, 2], 8)
    ar = pd.DataFrame({"hivclust": cluster, "hivnumb": 1, "hivline": line, "hiv03": 2 - line, "hiv05": 3e6})
    ir = pd.DataFrame({"v001": cluster, "v002": 1, "v003": line, "v028": 10 + cluster % 3})
    return {"pr": pr, "ar": ar[line < 3], "ir": ir[line < 4]}


def written(folder, tables, suffix="csv"):
    for name, table in tables.items():
        if suffix == "csv":
            table.to_csv(folder / f"{name}.csv", index=False)
        else:
            getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(table, folder / f"{name}.{suffix}")
    return folder


@pytest.mark.parametrize("suffix", ["csv", "dta", "sav", "xpt"])
def test_files_are_found_by_content_in_zips(tmp_path, tables, suffix):
    tables["births"] = pd.concat([tables["ir"]] * 2).assign(bidx=1)
    written(tmp_path, {name: table.rename(columns=str.upper) for name, table in tables.items()}, suffix)
    (tmp_path / "inner").mkdir()
    with zipfile.ZipFile(tmp_path / "inner" / "one.ZIP", "w") as archive:
        archive.write(tmp_path / f"pr.{suffix}", f"deep/anything.{suffix.upper()}")
    (tmp_path / f"pr.{suffix}").unlink()
    survey = bs.read_dhs(tmp_path)
    assert layout_of(tmp_path) == "dhs"
    assert list(survey["status"]) == ["tested", "tested", "refused", "absent"] * 8
    np.testing.assert_array_equal(survey["hiv"], [1, 0, np.nan, np.nan] * 8)
    assert list(survey["ignorable"]) == [0, 0, 0, 1] * 8
    assert (survey["stratum"].nunique(), set(survey["weight"])) == (4, {2})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.pop("ar"), "no HIV testing"),
        (lambda t: t.pop("pr"), "household members"),
        (lambda t: t.update(ar=pd.concat([t["ar"], t["ar"][:1]])), "key repeats in 1 rows, first at hivclust = 1"),
        (lambda t: t.update(ar=t["ar"].replace({"hiv03": {0: 12}})), "unknown result code 12"),
        (lambda t: t.update(ar=t["ar"].assign(hiv03="negative")), "numeric codes"),
        (lambda t: t.update(ar=t["ar"].assign(hivnumb=5)), "match nobody"),
        (lambda t: t.update(other=t["ar"][1:]), "more than one"),
    ],
)
def test_faulty_files(tmp_path, tables, change, message):
    change(tables)
    with pytest.raises(InputError, match=message):
        bs.read_dhs(written(tmp_path, tables))


def test_overrides(tmp_path, tables):
    tables["ar"] = tables["ar"].replace({"hiv03": {0: 7}})
    tables["pr"] = tables["pr"].assign(mine=5.0, zone=tables["pr"]["hv024"])
    assert bs.read_dhs(written(tmp_path, tables))["hiv"].mean() == 0.5
    survey = bs.read_dhs(tmp_path, result_codes={7: None}, weights="mine", strata="zone", instrument="hv018")
    assert (survey["hiv"].mean(), set(survey["weight"]), survey["stratum"].nunique()) == (1, {5}, 2)
    assert set(survey["interviewer"].dropna()) == {"0", "1"}
    assert bs.read_dhs(tmp_path, instrument=False).attrs["survey"]["instrument"] is None
    with pytest.raises(InputError, match="did not collect"):
        bs.read_dhs(tmp_path, strata="hv022")


def test_a_column_that_was_not_collected_is_not_used(tmp_path, tables):
    tables.pop("ir").to_stata(tmp_path / "ir.dta", variable_labels={"v028": "NA - Interviewer"})
    with pytest.warns(BayesselWarning, match="hv018, stands in"):
        assert set(bs.read_dhs(written(tmp_path, tables))["interviewer"].dropna()) == {"0", "1"}


def test_people_outside_the_subsample_are_not_refusers(tmp_path, tables):
    tables["pr"] = pd.concat([tables["pr"], tables["pr"].assign(hv002=2, hv027=0, ha63=np.nan)])
    assert bs.read_dhs(written(tmp_path, tables)).attrs["survey"]["left_out"] == {
        "not in the subsample for testing": 32
    }


def test_clusters_stay_in_their_region_and_unlocated_ones_are_kept(tmp_path, tables):
    import geopandas

    boxes = geopandas.GeoDataFrame(
        {"id": ["w", "e"]}, geometry=[shapely.box(x, 0, x + 1, 1) for x in (30, 31)], crs=4326
    )
    # Cluster 3 is just off the map, 4 is just over its region's border, and 8 was not located.
    x, y = [30.5, 30.6, 29.98, 31.02, 31.5, 31.6, 31.7, 0], [0.5] * 7 + [0]
    points = {"DHSCLUST": np.arange(1.0, 9), "LONGNUM": x, "LATNUM": y}
    geopandas.GeoDataFrame(points, geometry=shapely.points(x, y), crs=4326).to_file(tmp_path / "ge.shp")
    with pytest.warns(BayesselWarning, match="stay in national"):
        survey = bs.read_dhs(written(tmp_path, tables), areas=bs.Areas.from_geodataframe(boxes, "id"))
    assert list(survey["district"].fillna("-")[::4]) == list("wwwweee-")
    assert survey.attrs["survey"]["unlocated"] == ["8"]
    assert list(official_table(survey, "district")["n"]) == [6, 8]


def test_phia(tmp_path):
    ids = [f"p{i}" for i in range(6)]
    asked = pd.DataFrame({"personid": ids, "indstatus": [1, 1, 1, 1, 2, 9], "gender": [1, 2] * 3, "age": 30})
    asked = asked.assign(intwt0=[5, 5, 5, 5, None, None], centroidid=list("aabbcc"), zone=1, urban=2, varstrat=1)
    blood = pd.DataFrame({"personid": ids[:3], "hivstatusfinal": [1, 2, 99], "bt_status": [1, 1, 2], "btwt0": 7})
    children = blood.assign(personid=list("xyz"), age=4)
    survey = bs.read_phia(written(tmp_path, {"a": asked, "b": blood, "c": children}))
    assert layout_of(tmp_path) == "phia"
    np.testing.assert_array_equal(survey["hiv"], [1, 0, np.nan, np.nan, np.nan])
    assert list(survey["weight"]) == [5, 5, 5, 5, 0]
    assert survey.attrs["survey"]["instrument"] is None


@pytest.mark.parametrize("suffix", ["csv", "dta", "sav", "xpt"])
def test_read_table_keeps_the_named_columns(tmp_path, tables, suffix):
    path = written(tmp_path, tables, suffix) / f"pr.{suffix}"
    pd.testing.assert_frame_equal(
        bs.read_table(path, columns=["HV105", "hv001"]), bs.read_table(path)[["hv105", "hv001"]]
    )
    with pytest.raises(InputError, match="no column 'hv15'"):
        bs.read_table(path, columns=["hv15"])
