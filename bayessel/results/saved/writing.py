"""Describing a fit as JSON and arrays."""

import dataclasses
import datetime
import json
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse

from bayessel.data.columns import ForeignTable
from bayessel.results.saved.schema import record_of

#: Each netCDF variable takes milliseconds to write, so further arrays share one variable for each type.
_SEPARATE_ARRAYS = 40

type Json = bool | int | float | str | Sequence[object] | Mapping[str, object] | None


class Writer:
    """Turns a value into JSON, and collects the arrays and the posterior that the JSON points to."""

    def __init__(self) -> None:
        self.groups: dict[str, xr.Dataset] = {}
        self._arrays: dict[str, list[np.ndarray]] = {}
        self._lengths: Counter[str] = Counter()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: parts[0] if len(parts) == 1 else np.concatenate(parts) for name, parts in self._arrays.items()}

    def encode(self, value: object) -> Json:
        """JSON for `value`. Anything but a plain scalar or a list becomes an object with one key, its kind."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, xr.DataTree):
            if self.groups:
                raise TypeError("A saved fit can hold one posterior.")
            self.groups = {name: _with_plain_attributes(child.to_dataset()) for name, child in value.children.items()}
            return {"draws": list(value.children)}
        if isinstance(value, Mapping):
            return {"dict": [self.encode([key, item]) for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return self._pandas(value)
        if record := record_of(type(value)):
            return {"record": [record.tag, {name: self.encode(getattr(value, name)) for name in record.fields}]}
        if isinstance(value, shapely.Geometry):
            return {"outline": self._array(np.frombuffer(value.wkb, np.uint8))}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, datetime.datetime | datetime.date | datetime.time):
            kind = "datetime" if isinstance(value, datetime.datetime) else type(value).__name__
            return {kind: value.isoformat()}
        if isinstance(value, ForeignTable):
            return self.encode(value.to_pandas())
        if dataclasses.is_dataclass(value) or type(value).__module__.startswith("bayessel") or sparse.issparse(value):
            raise TypeError(f"A saved fit cannot hold a {type(value).__name__}. Register the class in the schema.")
        # A cell of some other type can only have served as a label, and labels match by their text.
        return str(value)

    def _array(self, value: np.ndarray) -> Json:
        if value.dtype.kind in "OUTS":
            return {"cells": [value.shape, self.encode(value.ravel().tolist())]}
        value = value.astype(value.dtype.newbyteorder("="), copy=False)
        flat = np.ascontiguousarray(value).ravel()
        # netCDF lacks the other types, so they travel as their bytes.
        native = flat.dtype.kind in "iu" or flat.dtype in (np.float32, np.float64)
        flat = flat if native else flat.view("i8" if flat.dtype.kind in "mM" else "u1")
        name = f"a{len(self._arrays)}" if len(self._arrays) < _SEPARATE_ARRAYS else f"pool_{flat.dtype}"
        self._arrays.setdefault(name, []).append(flat)
        self._lengths[name] += len(flat)
        return {"slice": [name, self._lengths[name] - len(flat), self._lengths[name], str(value.dtype), value.shape]}

    def _pandas(self, value: pd.DataFrame | pd.Series | pd.Index) -> Json:
        if isinstance(value, pd.DataFrame):
            parts = [self._column(column) for _, column in value.items()]
            return {"frame": [self.encode(value.index), self.encode(value.columns), parts, self.encode(value.attrs)]}
        if isinstance(value, pd.Series):
            return {"series": [self.encode(value.index), self.encode(value.name), self._column(value)]}
        parts = [self._column(pd.Series(value.get_level_values(i))) for i in range(value.nlevels)]
        return {"index": [self.encode(list(value.names)), parts]}

    def _column(self, values: pd.Series) -> Json:
        if isinstance(values.dtype, pd.CategoricalDtype):
            factor = values.array
            return {"categorical": self.encode([factor.codes, factor.categories, factor.ordered])}
        if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
            return self._array(values.to_numpy())
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:  # cells that cannot be hashed, such as lists
            codes, distinct = np.arange(len(values)), values
        return {"coded": self.encode([codes.astype("i4"), list(distinct), str(values.dtype)])}


def _with_plain_attributes(group: xr.Dataset) -> xr.Dataset:
    """netCDF takes only text and numbers as attributes, and other tools leave more than that on a posterior."""
    plain = group.copy()
    plain.attrs = {
        name: value
        if isinstance(value, str | int | float) and not isinstance(value, bool)
        else json.dumps(value, default=str)
        for name, value in group.attrs.items()
    }
    return plain
