"""Boundary files in any format and projection give the same neighbours."""

import json
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from shapely import Polygon, box

from bayessel import BayesselWarning, InputError, read_areas

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")

ROW = {"Bié": box(26, -14, 27, -13), "North West": box(27, -14, 28, -13), "007": box(28, -14, 29, -13)}
CHAIN = {"Bié": ["North West"], "North West": ["Bié", "007"], "007": ["North West"]}


def frame(shapes=ROW):
    return geopandas.GeoDataFrame({"name": list(shapes)}, geometry=list(shapes.values()), crs=4326)


@pytest.fixture
def read(tmp_path):
    def read(shapes, **options):
        pairs = shapes.items() if isinstance(shapes, dict) else shapes
        features = [
            {"type": "Feature", "properties": {"name": name}, "geometry": getattr(shape, "__geo_interface__", shape)}
            for name, shape in pairs
        ]
        path = tmp_path / "areas.geojson"
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8-sig")
        return read_areas(path, "name", **options)

    return read


def test_zambia_has_the_fourteen_borders_that_mgcv_finds(reference):
    areas = read_areas(reference / "selection" / "zambia_regions.geojson", id="region")
    expected = json.loads((reference / "selection" / "zambia_neighbours.json").read_text())
    assert {str(name): [str(n) for n in sorted(found)] for name, found in areas.neighbours.items()} == expected
    assert len(areas.links) == 2 * 14


def test_malawi_has_spdeps_neighbours_and_its_island(reference):
    with pytest.warns(BayesselWarning, match="no area touches 'Likoma'"):
        areas = read_areas(reference / "smallarea" / "malawi_districts.geojson", id="district")
    edges = pd.read_csv(reference / "smallarea" / "malawi_edges.csv")
    assert {(a, b) for a in areas.ids for b in areas.neighbours[a]} == set(zip(edges["from"], edges["to"], strict=True))


@pytest.mark.parametrize("crs", [4326, 32735, 3857])
@pytest.mark.parametrize("name", ["a.geojson", "a.shp", "a.gpkg"])
def test_every_format_and_projection_gives_the_same_areas(tmp_path, name, crs):
    frame().to_crs(crs).to_file(tmp_path / name)
    areas = read_areas(tmp_path / name, "NAME")
    assert areas.neighbours == CHAIN
    np.testing.assert_allclose(shapely.bounds(areas.geometry), shapely.bounds(list(ROW.values())), atol=1e-7)


def test_a_zip_is_searched_and_layers_are_never_guessed(tmp_path):
    frame().to_file(tmp_path / "districts.shp")
    frame({"all": box(26, -14, 29, -13)}).to_file(tmp_path / "country.shp")
    for name, pattern in (("one.zip", "districts.*"), ("two.zip", "[cd]*.*")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in tmp_path.glob(pattern):
                archive.write(part, f"My maps/{part.name}")
                archive.writestr(f"__MACOSX/My maps/._{part.name}", "resource fork")
    assert read_areas(tmp_path / "one.zip", "name").neighbours == CHAIN
    with pytest.raises(InputError, match="Choose one with layer="):
        read_areas(tmp_path / "two.zip", "name")
    assert read_areas(tmp_path / "two.zip", "name", layer="districts").neighbours == CHAIN


def test_a_geopackage_layer_of_points_is_passed_over(tmp_path):
    frame({"town": shapely.Point(27, -13)}).to_file(tmp_path / "a.gpkg", layer="towns")
    frame().to_file(tmp_path / "a.gpkg", layer="districts")
    assert read_areas(tmp_path / "a.gpkg", "name").neighbours == CHAIN
    with pytest.raises(InputError, match="Did you mean 'districts'"):
        read_areas(tmp_path / "a.gpkg", "name", layer="district")


def test_a_shapefile_that_lacks_a_part_says_which(tmp_path):
    frame().to_crs(32735).to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    with pytest.raises(InputError, match="projection is unstated or wrong"):
        read_areas(tmp_path / "a.shp", "name")
    assert read_areas(tmp_path / "a.shp", "name", crs="EPSG:32735").neighbours == CHAIN
    (tmp_path / "a.dbf").unlink()
    with pytest.raises(InputError, match=r"lacks 'a\.dbf'"):
        read_areas(tmp_path / "a.shp", "name")


def test_hairline_gaps_make_no_islands(read):
    assert read({name: shape.buffer(-1e-7) for name, shape in ROW.items()}).neighbours == CHAIN
    apart = {name: shape.buffer(-5e-4) for name, shape in ROW.items()}
    with pytest.warns(BayesselWarning, match="hairline gap parts"):
        assert read(apart).neighbours == CHAIN
    with pytest.warns(BayesselWarning, match="no area touches 'Bié', 'North West', '007'"):
        read(apart, gap=0)


def test_a_strait_is_a_gap_only_if_the_user_says_so(read):
    shapes = ROW | {"Isle": box(29.02, -14, 30, -13)}
    with pytest.warns(BayesselWarning, match="no area touches 'Isle'"):
        assert read(shapes).islands == ["Isle"]
    assert read(shapes, gap=3000).neighbours["Isle"] == ["007"]


def test_a_near_miss_at_one_point_is_no_border(read):
    tip = Polygon([(27.001, -13.5), (28, -13), (28, -14)])
    assert read({"a": box(26, -14, 27, -13), "b": tip, "c": box(26, -13, 28, -12)}).neighbours["a"] == ["c"]


def test_bad_rings_are_repaired(read):
    bow_tie = Polygon([(27, -14), (28, -13), (28, -14), (27, -13)])
    unclosed = {"type": "Polygon", "coordinates": [[[28, -14, 5], [29, -14, 5], [29, -13, 5], [28, -13, 5]]]}
    areas = read(ROW | {"North West": bow_tie, "007": unclosed})
    assert areas.neighbours == CHAIN
    assert shapely.is_valid(areas.geometry).all()
    assert shapely.area(areas.geometry).tolist() == [1, 0.5, 1]


def test_areas_meet_across_the_180th_meridian(read):
    assert read({"w": box(179, -17, 180, -16), "e": box(-180, -17, -179, -16)}).neighbours["w"] == ["e"]


def test_features_with_one_name_merge_only_when_asked(read):
    parts = [*ROW.items(), ("Bié ", box(29, -14, 30, -13))]
    with pytest.raises(InputError, match="'Bié' names more than one feature"):
        read(parts)
    assert read(parts, merge=True).neighbours["Bié"] == ["North West", "007"]


def test_a_national_outline_among_districts_is_pointed_out(read):
    with pytest.warns(BayesselWarning, match="'Bié' lies in 'Nation'"):
        read(ROW | {"Nation": box(26, -14, 29, -13)})


def test_whole_number_ids_are_integers(read):
    assert read({1.0: ROW["Bié"], 2: ROW["North West"]}).ids == (1, 2)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({}, "holds no areas"),
        (ROW | {None: box(0, 0, 1, 1)}, "feature 4 has no name"),
        (ROW | {"Ghost": None}, "'Ghost' has no polygon"),
        (ROW | {"Town": shapely.Point(27, -13)}, "'Town' has no polygon"),
        (ROW | {"Odd": {"type": "Polygon", "coordinates": 7}}, "at feature 4"),
    ],
)
def test_bad_features_are_named(read, shapes, message):
    with pytest.raises(InputError, match=message):
        read(shapes)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.geojson", '{"type": "FeatureCollection", "features": [', "not valid JSON"),
        ("a.json", '{"type": "Topology"}', "TopoJSON"),
        ("a.zip", "not a zip", "cannot be read"),
        ("a.gpkg", "not a database", "cannot be read"),
        ("a.csv", "from,to", "from_edges"),
    ],
)
def test_other_files_are_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_areas(tmp_path / name, "name")


def test_a_misspelt_attribute_gets_a_suggestion(tmp_path):
    frame().to_file(tmp_path / "a.geojson")
    with pytest.raises(InputError, match="Did you mean 'name'"):
        read_areas(tmp_path / "a.geojson", "nmae")
