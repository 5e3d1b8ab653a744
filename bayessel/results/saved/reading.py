"""Building a fit from its JSON description and arrays."""

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from bayessel.data.labels import shared_labels
from bayessel.results.saved.schema import BY_TAG, FORMAT_1


def _coded(codes: np.ndarray, distinct: list[object], dtype: str) -> pd.Series:
    # A missing cell has the code -1. Each distinct value is converted once, as a table may have thousands of columns.
    cells = pd.Series([*distinct, None] if (codes < 0).any() else distinct, dtype=object)
    with suppress(TypeError, ValueError):  # an extension type that is not installed here
        cells = cells.astype(dtype)
    return pd.Series(cells.array.take(codes), dtype=cells.dtype, copy=False)


def _index(names: list[str | None], parts: list[pd.Series]) -> pd.Index:
    return pd.Index(parts[0]).rename(names[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts, names=names)


def _frame(index: pd.Index, names: pd.Index, parts: list[pd.Series], attrs: dict) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(parts)), index=range(len(index))).set_axis(index).set_axis(names, axis=1)
    frame.attrs = shared_labels(attrs)
    return frame


def _outline(raw: np.ndarray) -> shapely.Geometry:
    return shapely.from_wkb(raw.tobytes())


_BUILDERS: dict[str, Callable[[Any], object]] = {
    "tuple": tuple,
    "dict": dict,
    "cells": lambda parts: pd.Series(parts[1], dtype=object).to_numpy().reshape(parts[0]),
    "frame": lambda parts: _frame(*parts),
    "series": lambda parts: pd.Series(parts[2]).set_axis(parts[0]).rename(parts[1]),
    "index": lambda parts: _index(*parts),
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "coded": lambda parts: _coded(*parts),
    "outline": _outline,
    "interval": lambda parts: pd.Interval(*parts),
    "datetime": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def decode(description: object, tree: xr.DataTree) -> object:
    """The value that `Writer.encode` described, in this format or an earlier one."""
    arrays = {name: variable.to_numpy() for name, variable in tree["arrays"].to_dataset().variables.items()}

    def build(value: object) -> object:
        if isinstance(value, list):
            return [build(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        match kind, content:
            case "slice", [name, start, stop, dtype, shape]:
                return arrays[name][start:stop].view(dtype).reshape(shape)
            case "array", [number, dtype, shape]:  # format 1
                return arrays[f"a{number}"].view(dtype).reshape(shape)
            case "draws", names:
                return xr.DataTree.from_dict({name: tree[name].to_dataset() for name in names})
            case "record", [tag, fields]:
                return BY_TAG[tag].read({name: build(item) for name, item in fields.items()})
            case "object", [name, fields]:  # format 1
                return FORMAT_1[name]({name: build(item) for name, item in fields.items()})
        return _BUILDERS[kind](build(content))

    return build(description)
