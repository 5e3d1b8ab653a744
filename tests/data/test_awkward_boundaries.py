"""Shapefiles as they arrive, and countries astride 180 degrees."""

import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessel as bs
from bayessel.data.meridian import cut_at_180, side_by_side
from bayessel.errors import BayesselWarning
from bayessel.report.export import write_geojson
from bayessel.report.maps import Layer, draw_maps

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")


def shapefile(folder, names=("Bié", "Huíla"), encoding="utf-8", without=(), zipped=False, stem="a"):
    boxes = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    (made := folder.parent / "made").mkdir()
    geopandas.GeoDataFrame({"région": names}, geometry=boxes, crs=4326).to_file(made / "a.shp", encoding=encoding)
    folder.mkdir()
    parts = [
        part.rename(folder / f"{stem}{part.suffix}") for part in list(made.iterdir()) if part.suffix not in without
    ]
    if not zipped:
        return folder / f"{stem}.shp"
    with zipfile.ZipFile(folder / "a.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"inner/{part.name}")
    return folder / "a.zip"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("names", [("Bié", "Huíla"), ("Ош", "Чүй")])
def test_utf8_needs_no_cpg(tmp_path, names, zipped):
    path = shapefile(tmp_path / "in", names, without=[".cpg"], zipped=zipped)
    assert bs.read_areas(path, "région").ids == names


def test_a_guessed_encoding_is_named(tmp_path):
    path = shapefile(tmp_path / "in", ("Bié", "Cœur"), "cp1252", [".cpg"])
    with pytest.warns(BayesselWarning, match="does not state its encoding"):
        assert bs.read_areas(path, "région").ids == ("Bié", "Cœur")


@pytest.mark.parametrize("first", ["Bié", "Ош"])
def test_a_full_field_may_end_in_half_a_character(tmp_path, first):
    path = shapefile(tmp_path / "in", (first, "a" * 79 + "X"), without=[".cpg"])
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"aX", b"a\xc3"))
    assert bs.read_areas(path, "région").ids == (first, "a" * 79)


def with_language(path, byte):
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = byte
    path.with_suffix(".dbf").write_bytes(table)
    return path


@pytest.mark.parametrize(
    ("names", "encoding", "byte"),
    [(("Bié", "Ba"), "cp1252", 87), (("Bié", "Cœur"), "cp1252", 3), (("Bié", "Ba"), "utf-8", 87)],
)
def test_the_code_page_in_a_dbf_is_used_unless_the_text_is_utf8(tmp_path, names, encoding, byte):
    path = with_language(shapefile(tmp_path / "in", names, encoding, [".cpg"]), byte)
    assert bs.read_areas(path, "région").ids == names


@pytest.mark.parametrize("byte", [0, 87])
def test_a_dbf_of_mixed_encodings_is_read_with_a_warning(tmp_path, byte):
    path = with_language(shapefile(tmp_path / "in", ("Bié", "Ség".encode().decode("cp1252")), "cp1252", [".cpg"]), byte)
    with pytest.warns(BayesselWarning, match="encoding="):
        assert bs.read_areas(path, "région").ids[0] == "Bié"


def test_a_given_encoding_overrules_the_cpg(tmp_path):
    path = shapefile(tmp_path / "in", ("Ош", "Чүй"))
    path.with_suffix(".cpg").write_text("1251")
    assert bs.read_areas(path, "région", encoding="utf-8").ids == ("Ош", "Чүй")


@pytest.mark.parametrize("zipped", [False, True])
def test_a_lost_dbf_is_named(tmp_path, zipped):
    with pytest.raises(bs.InputError, match=r"lacks 'a\.dbf'"):
        bs.read_areas(shapefile(tmp_path / "in", without=[".dbf"], zipped=zipped), "région")


@pytest.mark.parametrize("zipped", [False, True])
def test_an_exclamation_mark_is_part_of_the_path(tmp_path, zipped):
    path = shapefile(tmp_path / "final!", zipped=zipped, stem="new!")
    assert bs.read_areas(path, "région", layer="new!").ids == ("Bié", "Huíla")


def test_fiji_keeps_its_size_and_neighbours(tmp_path):
    boxes = [shapely.box(x, 3.98e6, x + 6e4, 4.04e6) for x in (1.98e6, 2.04e6, 2.10e6, 2.16e6)]
    geopandas.GeoDataFrame({"n": list("ABCD")}, geometry=boxes, crs=3460).to_file(tmp_path / "fiji.gpkg")
    areas = bs.read_areas(tmp_path / "fiji.gpkg", "n")
    assert {(a, b) for a, b in np.asarray(areas.links).tolist() if a < b} == {(0, 1), (1, 2), (2, 3)}
    values = pd.DataFrame({"p": [0.1, 0.2, 0.3, 0.4]}, pd.Index(list("ABCD"), name="n"))
    write_geojson(values, areas, tmp_path / "out.geojson")
    shapes = [
        shapely.geometry.shape(f["geometry"]) for f in json.loads((tmp_path / "out.geojson").read_text())["features"]
    ]
    # A square of 60 km at 17 degrees south, in square degrees.
    np.testing.assert_allclose(shapely.area(shapes), (60 / 111.2) ** 2 / np.cos(np.radians(17)), rtol=0.01)
    assert np.abs(shapely.get_coordinates(shapes)).max() <= 180
    assert np.ptp(draw_maps(areas, [Layer("p", values.p)]).axes[0].get_xlim()) < 3


@pytest.mark.parametrize("step", [1, -1])
def test_an_outline_that_only_touches_180_keeps_its_size(step):
    assert cut_at_180(np.array([shapely.Polygon([(180, 0), (-179, -1), (-179, 1)][::step])]))[0].area == 1


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 359), st.integers(1, 60), st.sampled_from([-180, 0]))
def test_a_box_keeps_its_size_at_any_longitude(west, width, origin):
    left, right = ((x - origin) % 360 + origin for x in (west, west + width))
    cut = cut_at_180(np.array([shapely.Polygon([(left, 0), (right, 0), (right, 1), (left, 1)])]))
    assert cut[0].area == pytest.approx(width)
    assert np.abs(shapely.get_coordinates(cut)).max() <= 180
    assert side_by_side(cut)[0].envelope.area == pytest.approx(width)
