"""Saved fits give back what went in, or say that they cannot."""

import dataclasses
import datetime
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from bayessel import Areas, InputError
from bayessel.data import columns
from bayessel.data.labels import with_labels
from bayessel.results.saved import file as storage
from bayessel.results.saved.writing import Writer
from bayessel.terms.formula import parse
from bayessel.terms.predictor import build_predictor


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Zambézia fit.nc"


def again(value, path):
    storage.write(value, path)
    return storage.read(path)


def posterior():
    values = np.random.default_rng(0).normal(size=(2, 50, 3))
    draws = xr.Dataset({"beta": (("chain", "draw", "term"), values)}, {"term": ["(Intercept)", "a/b", "Bié"]})
    statistics = xr.Dataset({"diverging": (("chain", "draw"), values[..., 0] > 2)}, attrs={"seed": 1})
    return xr.DataTree.from_dict({"posterior": draws, "sample_stats": statistics})


def test_an_odd_table_comes_back_as_it_was(path):
    frame = pd.DataFrame(
        {
            "a/b": [1.5, np.nan, -np.inf],
            "": np.array([2**63 + 1, 0, 5], "u8"),
            7: [True, False, True],
            "half": np.array([0.5, 1, 2], "f2"),
            "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
            "maybe": pd.array([True, None, False], "boolean"),
            "text": ["=1+1", None, "Bié\0"],
            "objects": pd.Series(["a", "b", "a"], dtype=object),
            "mixed": pd.Series([1, "1", None], dtype=object),
            "lists": [[1], [], [2, "b"]],
            "ordered": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
            "bands": pd.cut([1, 5, 9], [0, 4, 10]),
            "dates": pd.to_datetime(["2020-01-01", None, "1900-03-04"]),
            "zoned": pd.to_datetime(["2020-01-01", None, "2020-07-01"]).tz_localize("Europe/London"),
            "days": [datetime.date(2020, 1, 1)] * 3,
            "spans": pd.to_timedelta([1, None, 3], "D"),
            "months": pd.period_range("2020-01", periods=3, freq="M"),
            "arrow": pd.array([1.5, None, 2], "float64[pyarrow]"),
        }
    )
    frame.index = pd.MultiIndex.from_tuples([("x", 1), ("x", 1), ("y", 2)], names=["area", None])
    frame.insert(0, "text", [1, 2, 3], allow_duplicates=True)
    found = again({"frame": frame, "none": frame.iloc[:0, :4], "series": frame["bands"]}, path)
    pd.testing.assert_frame_equal(found["frame"], frame, check_exact=True)
    pd.testing.assert_frame_equal(found["none"], frame.iloc[:0, :4])
    pd.testing.assert_series_equal(found["series"], frame["bands"])


def test_arrays_keep_their_values_and_shapes(path):
    arrays = [np.array(2.5), np.empty((0, 3)), np.arange(6).reshape(2, 3).T, np.arange(3, dtype=">f8"), np.array([1j])]
    for found, array in zip(again(arrays, path), arrays, strict=True):
        assert found.shape == array.shape
        np.testing.assert_array_equal(found, array)


def test_a_wide_table_shares_its_variables_and_comes_back_as_it_was(path):
    rng = np.random.default_rng(0)
    kinds = [
        lambda: rng.normal(size=9),
        lambda: rng.integers(0, 5, 9),
        lambda: rng.random(9) < 0.5,
        lambda: rng.choice(["a", "b"], 9),
        lambda: pd.Categorical(rng.choice(["x", "y"], 9)),
        lambda: pd.to_datetime(rng.integers(0, 999, 9), unit="D"),
    ]
    frame = pd.DataFrame({f"v{i}": kinds[i % 6]() for i in range(600)})
    pd.testing.assert_frame_equal(again(frame, path), frame, check_exact=True)
    with h5py.File(path) as file:
        assert len(file["arrays"]) < 100


def test_labels_outlines_and_bases_survive(path):
    data = pd.DataFrame({"y": [0, 1] * 10, "x": np.linspace(0, 1, 20), "area": ["a", 7] * 10})
    data = with_labels(data, {"y": {0: "negative", 1: "positive"}}, [])
    areas = dataclasses.replace(Areas.from_edges([("a", 7)]), geometry=(shapely.box(0, 0, 1, 1),) * 2)
    predictor, design = build_predictor(parse("~ s(x, k=5) + s(area, bs='mrf')"), data, role="outcome", areas=areas)
    data_again, areas_again, predictor_again = again((data, areas, predictor), path)
    assert columns.binary(data_again, "y", "outcome").tolist() == [0, 1] * 10
    assert (areas_again.neighbours, areas_again.geometry) == (areas.neighbours, areas.geometry)
    np.testing.assert_array_equal(predictor_again.design(data_again).dense(), design.dense())


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@settings(max_examples=15)
@given(st.recursive(SCALARS, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(SCALARS, inner)))
def test_any_plain_data_survives(tmp_path_factory, value):
    assert repr(again(value, tmp_path_factory.getbasetemp() / "plain.nc")) == repr(value)


def test_a_posterior_opens_in_xarray_whatever_attributes_it_has_gained(path):
    tree = posterior()
    assert again({"posterior": tree}, path)["posterior"].identical(tree)
    tree["posterior"].attrs |= {"settings": {"a": None}, "done": True}
    storage.write(tree, path)
    with xr.open_datatree(path) as opened:
        assert opened["posterior"]["beta"].equals(tree["posterior"]["beta"])


def test_what_cannot_be_saved_is_refused_and_the_earlier_file_stays(path):
    storage.write("earlier", path)
    with pytest.raises(TypeError, match="Unknown"):
        storage.write(dataclasses.make_dataclass("Unknown", [])(), path)
    with pytest.raises(TypeError, match="one posterior"):
        storage.write([posterior(), posterior()], path)
    assert storage.read(path) == "earlier"
    with pytest.raises(InputError, match="Create the folder"):
        storage.write(1, path.parent / "absent" / "fit.nc")


def test_an_interrupted_save_leaves_the_earlier_file(path, monkeypatch):
    def interrupted(self, partial, **options):
        partial.write(b"half")
        raise KeyboardInterrupt

    storage.write("earlier", path)
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        storage.write("later", path)
    assert storage.read(path) == "earlier"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("damage", ["cut", "empty", "draw", "coefficient", "label"])
def test_a_damaged_file_is_never_read_as_other_numbers(path, damage):
    tree, coefficients = posterior(), np.array([0.123, 4.56])
    storage.write([tree, coefficients], path)
    raw = bytearray(path.read_bytes())
    targets = {"draw": tree["posterior"]["beta"].to_numpy(), "coefficient": coefficients, "label": b"(Intercept)"}
    if damage in targets:
        raw[raw.index(bytes(targets[damage])) + 6] ^= 1
    path.write_bytes(raw[: {"cut": len(raw) // 2, "empty": 0}.get(damage)])
    with pytest.raises(InputError, match="it is damaged"):
        storage.read(path)


def test_other_files_and_later_formats_are_told_apart(path):
    with pytest.raises(InputError, match="no saved fit"):
        storage.read(path)
    posterior().to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not a fit saved by bayessel"):
        storage.read(path)
    storage.write(1, path)
    with h5py.File(path, "r+") as file:
        file.attrs["bayessel_format"] = storage.FORMAT_VERSION + 1
        del file["arrays"]
    with pytest.raises(InputError, match="Upgrade bayessel"):
        storage.read(path)


@pytest.mark.parametrize("kind", ["object", "record"])
def test_a_file_can_name_only_registered_classes(path, monkeypatch, kind):
    description = {kind: ["Path", {}]}
    monkeypatch.setattr(Writer, "encode", lambda self, value: description)
    storage.write(None, path)
    with h5py.File(path) as file:
        assert json.loads(file["arrays/description"][:].tobytes()) == description
    with pytest.raises(InputError, match="'Path'"):
        storage.read(path)
