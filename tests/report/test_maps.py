"""Maps of any values, the plots that both area families share, and where areas come from."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import bayessel as bs

IDS = list("abcd")
VALUES = pd.Series([0.1, 0.2, 0.3, 0.4], IDS)


def strip(ids, **more):
    boxes = [shapely.box(30 + i, -10, 31 + i, -9) for i in range(len(ids))]
    return geopandas.GeoDataFrame({"code": ids, **more}, geometry=boxes, crs=4326)


@pytest.fixture(scope="module")
def areas():
    return bs.Areas.from_geodataframe(strip(IDS, name=["Ash", "Birch", "Cedar", "Date"]), "code", label="name")


def scale(axis):
    return axis.collections[0].get_clim()


def test_values_match_by_label_and_show_display_names(areas):
    axis = bs.plot_areas(areas, VALUES[["d", "a", "b"]], percent=True, title="T").axes[0]
    assert axis.collections[0].get_array().tolist() == [0.1, 0.2, None, 0.4]
    assert [text.get_text() for text in axis.texts] == ["Ash\n10.0%", "Birch\n20.0%", "Cedar", "Date\n40.0%"]
    assert axis.get_title() == "T"
    assert not bs.plot_areas(areas, VALUES, labels=False).axes[0].texts


def test_panels_share_a_scale_and_a_change_diverges(areas):
    figure = bs.plot_areas(areas, {"x": VALUES, "y": VALUES / 2}, change=-VALUES / 2, unsampled={"y": ["b"]})
    assert [scale(axis) for axis in figure.axes[:3]] == [(0.05, 0.4), (0.05, 0.4), (-0.2, 0.2)]
    assert [len(axis.patches) for axis in figure.axes[:3]] == [0, 1, 0]
    assert len(figure.axes) == 5
    assert_allclose(scale(bs.plot_areas(areas, VALUES - 0.15).axes[0]), (-0.25, 0.25))
    assert_allclose(scale(bs.plot_areas(areas, 1 + VALUES, centre=1).axes[0]), (0.6, 1.4))
    assert bs.plot_areas(areas, VALUES, vmax=0.3).axes[0].collections[0].colorbar.extend == "max"


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (VALUES.to_numpy(), {}, "must be a Series"),
        (VALUES.astype(str), {}, "not numbers"),
        (VALUES.set_axis(list("aabc")), {}, "more than one value"),
        (VALUES.set_axis(list("abcz")), {}, "'z'"),
        (VALUES / 0, {}, "infinite"),
        (VALUES, {"cmap": "virdis"}, "viridis"),
        (VALUES, {"vmin": 5}, "vmin below vmax"),
        (VALUES, {"ax": []}, "needs 1 axes"),
        ({"x": VALUES}, {"unsampled": {"y": ["a"]}}, "no panel"),
    ],
)
def test_bad_input_is_named(areas, values, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.plot_areas(areas, values, **options)


@pytest.fixture(scope="module", params=["small area", "imputation"])
def fit(request):
    """Thirty areas, of which the first has no sample. The effect of x is a sine wave."""
    rng, ids = np.random.default_rng(0), [f"d{i}" for i in range(30)]
    areas = bs.Areas.from_geodataframe(strip(ids, name=[name.upper() for name in ids]), "code", label="name")
    if request.param == "small area":
        x = np.linspace(0, 6, 30)
        data = pd.DataFrame({"d": ids, "x": x, "y": 0.3 + 0.1 * np.sin(x) + rng.normal(0, 0.01, 30), "se": 0.01})
        data.loc[0, ["y", "se"]] = np.nan
        return bs.FayHerriot("y ~ s(x)", data=data, area="d", se="se", areas=areas).fit_map()
    x = rng.uniform(0, 6, 3000)
    data = pd.DataFrame({"d": rng.choice(ids[1:], 3000), "x": x, "y": rng.binomial(1, 0.4 + 0.3 * np.sin(x))})
    return bs.ImputationModel("y ~ s(x)", data=data, area="d", areas=areas).fit_map()


def test_every_map_hatches_the_unsampled_area(fit):
    people = pd.Series(1000, fit.exceedance(0.3).index)
    for figure in (fit.plot_map(), fit.plot_burden(people), fit.plot_exceedance(0.3)):
        (patch,) = figure.axes[0].patches
        assert patch.get_hatch()
        assert patch.get_path().vertices[:, 0].min() == 30
    axis = fit.plot_map(cmap="viridis", vmin=0, vmax=0.9).axes[0]
    assert (scale(axis), axis.collections[0].get_cmap().name) == ((0, 0.9), "viridis")


def test_plots_go_on_the_users_axes_and_a_smooth_follows_the_truth(fit):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert fit.plot_exceedance(0.3, ax=left) is figure
    assert fit.plot_smooths(ax=right) is figure
    assert not figure.legends
    x, y = right.lines[0].get_data()
    assert np.corrcoef(np.sin(x), y)[0, 1] > 0.97


def test_display_names_are_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.bayessel")
    assert bs.load(tmp_path / "fit.bayessel").model.areas.names[:2] == ("D0", "D1")


def test_a_constant_tau_has_no_panel():
    from bayessel.selection.report.plots import selection_layers

    table = pd.DataFrame({"estimate": VALUES, "lower": 0, "upper": 1})
    assert len(selection_layers(table, table, table.assign(estimate=-0.3), "map", True, True)[1]) == 1
    assert len(selection_layers(table, table, table, "map", True, True)[1]) == 2


def test_a_projected_frame_comes_back_in_degrees(areas):
    found = bs.Areas.from_geodataframe(strip(IDS).set_index("code").to_crs(32736), "code")
    assert found.neighbours == {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"]}
    assert_allclose(found.to_geodataframe().total_bounds, [30, -10, 34, -9])


def test_an_edge_list_keeps_its_neighbours_when_given_outlines(areas):
    found = bs.Areas.from_edges([("d", "a")]).with_outlines(areas)
    assert (found.neighbours, found.names) == ({"d": ["a"], "a": ["d"]}, ("Date", "Ash"))
    assert found.geometry[0].bounds[0] == 33


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.sampled_from([0, 0.5, 1]), min_size=16, max_size=16), st.permutations(IDS))
def test_a_matrix_is_kept_whatever_the_order_of_its_columns(entries, order):
    matrix = np.reshape(entries, (4, 4)) * (1 - np.eye(4))
    found = bs.Areas.from_matrix(pd.DataFrame(matrix, IDS, IDS)[order])
    weights = np.ones(len(found.links)) if found.link_weights is None else found.link_weights
    assert_allclose(found.link_matrix(weights).toarray(), matrix)


@pytest.mark.parametrize(
    ("matrix", "message"), [(np.eye(4), "diagonal"), (np.zeros((3, 4)), "square"), (np.eye(4) - 1, "negative")]
)
def test_a_bad_matrix_is_refused(matrix, message):
    with pytest.raises(bs.InputError, match=message):
        bs.Areas.from_matrix(matrix, IDS)


def test_one_level_is_read_in_the_given_encoding(tmp_path):
    names = ("\u0416\u0438", "\u042f\u0440", "\u042e\u0433", "all")
    strip(IDS, name=names, level=[2, 2, 2, 1]).to_file(tmp_path / "a.shp", encoding="cp1251")
    (tmp_path / "a.cpg").write_text("1252")
    found = bs.read_areas(tmp_path / "a.shp", "code", label="name", where={"level": 2}, encoding="cp1251")
    assert (found.ids, found.names) == (("a", "b", "c"), names[:3])
    with pytest.raises(bs.InputError, match="no feature has level"):
        bs.read_areas(tmp_path / "a.shp", "code", where={"level": 3})
