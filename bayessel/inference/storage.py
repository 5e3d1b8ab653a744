"""Saved fits: one netCDF file, holding a JSON description and the arrays that it points to.

Reading builds only the classes registered here, so a file cannot run code. A class's registered name and its
fields are part of the format: changing either needs a new FORMAT_VERSION and a migration.
"""

import dataclasses
import datetime
import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas
from bayessel.errors import InputError
from bayessel.files import replacing
from bayessel.inference.checks import Check
from bayessel.inference.draws import Draws
from bayessel.inference.priors import Prior
from bayessel.inference.result import Mode
from bayessel.terms.parametric import Parametric
from bayessel.terms.predictor import Predictor
from bayessel.terms.smooths import Smooth
from bayessel.terms.splines import Spline

FORMAT_VERSION = 1
_classes: dict[str, Any] = {
    kind.__name__: kind for kind in (Areas, Check, Draws, Mode, Parametric, Predictor, Prior, Smooth, Spline)
}


def storable[T: type](kind: T) -> T:
    """Let saved fits hold this class: a dataclass, or one with `_state()` and `_from_state(state)`."""
    _classes[kind.__name__] = kind
    return kind


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.groups: dict[str, Any] = {}

    def encode(self, value: Any) -> Any:
        """JSON for `value`. Anything but a plain scalar or a list becomes an object with one key, its kind."""
        import xarray as xr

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
        if _classes.get(type(value).__name__) is type(value):
            fields = (
                value._state()
                if hasattr(value, "_state")
                else {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            )
            return {"object": [type(value).__name__, {name: self.encode(item) for name, item in fields.items()}]}
        if hasattr(value, "wkb"):
            return {"outline": self._array(np.frombuffer(value.wkb, np.uint8))}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, datetime.datetime | datetime.date | datetime.time):
            kind = "datetime" if isinstance(value, datetime.datetime) else type(value).__name__
            return {kind: value.isoformat()}
        if hasattr(value, "to_pandas"):
            return self.encode(value.to_pandas())
        if dataclasses.is_dataclass(value) or hasattr(value, "_state") or hasattr(value, "toarray"):
            raise TypeError(f"A saved fit cannot hold a {type(value).__name__}. Mark the class @storable.")
        # A cell of some other type can only have served as a label, and labels match by their text.
        return str(value)

    def _array(self, value: np.ndarray) -> Any:
        if value.dtype.kind in "OUTS":
            return {"cells": [value.shape, self.encode(value.ravel().tolist())]}
        value = value.astype(value.dtype.newbyteorder("="), copy=False)
        flat = np.ascontiguousarray(value).ravel()
        # netCDF lacks the other types, so they travel as their bytes.
        native = flat.dtype.kind in "iu" or flat.dtype in (np.float32, np.float64)
        self.arrays.append(flat if native else flat.view("i8" if flat.dtype.kind in "mM" else "u1"))
        return {"array": [len(self.arrays) - 1, str(value.dtype), value.shape]}

    def _pandas(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            parts = [self._column(value.iloc[:, i]) for i in range(value.shape[1])]
            return {"frame": [self.encode(value.index), self.encode(value.columns), parts, self.encode(value.attrs)]}
        if isinstance(value, pd.Series):
            return {"series": [self.encode(value.index), self.encode(value.name), self._column(value)]}
        parts = [self._column(pd.Series(value.get_level_values(i))) for i in range(value.nlevels)]
        return {"index": [self.encode(list(value.names)), parts]}

    def _column(self, values: pd.Series) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return {
                "categorical": self.encode([values.cat.codes.to_numpy(), values.cat.categories, values.cat.ordered])
            }
        if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
            return self._array(values.to_numpy())
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:  # cells that cannot be hashed, such as lists
            codes, distinct = np.arange(len(values)), values
        return {"coded": self.encode([codes.astype("i4"), list(distinct), str(values.dtype)])}


def _with_plain_attributes(group: Any) -> Any:
    """netCDF takes only text and numbers as attributes, and other tools leave more than that on a posterior."""
    plain = group.copy()
    plain.attrs = {
        name: value
        if isinstance(value, str | int | float) and not isinstance(value, bool)
        else json.dumps(value, default=str)
        for name, value in group.attrs.items()
    }
    return plain


def _checksum(groups: Mapping[str, Any]) -> str:
    """A digest of every number and label. HDF5 by itself reads a flipped bit as just another number."""
    digest = hashlib.sha256()
    for _, group in sorted(groups.items()):
        for _, variable in sorted(group.variables.items()):
            values = variable.to_numpy()
            if values.dtype.kind in "biuf":
                digest.update(np.where(np.isnan(values), np.nan, values.astype(float)).tobytes())
            elif values.dtype.kind in "OUT":
                digest.update(json.dumps(values.ravel().tolist(), default=str).encode())
    return digest.hexdigest()


def _coded(codes: np.ndarray, distinct: list[Any], dtype: str) -> Any:
    cells = pd.Series([*distinct, None], dtype=object).take(codes).reset_index(drop=True)
    try:
        return cells.astype(dtype)
    except (TypeError, ValueError):  # an extension type that is not installed here
        return cells


def _index(names: list[Any], parts: list[Any]) -> pd.Index:
    return pd.Index(parts[0]).rename(names[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts, names=names)


def _frame(index: pd.Index, names: pd.Index, parts: list[Any], attrs: dict) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(parts)), index=range(len(index))).set_axis(index).set_axis(names, axis=1)
    frame.attrs = attrs
    return frame


def _outline(raw: np.ndarray) -> Any:
    import shapely

    return shapely.from_wkb(raw.tobytes())


_BUILDERS: dict[str, Callable[[Any], Any]] = {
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


def _decode(value: Any, tree: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item, tree) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return tree["arrays"][f"a{content[0]}"].to_numpy().view(content[1]).reshape(content[2])
    if kind == "draws":
        return type(tree).from_dict({name: tree[name].to_dataset() for name in content})
    if kind == "object":
        made, fields = _classes[content[0]], {name: _decode(item, tree) for name, item in content[1].items()}
        return made._from_state(fields) if hasattr(made, "_from_state") else made(**fields)
    return _BUILDERS[kind](_decode(content, tree))


def write(fit: Any, path: str | Path) -> None:
    """Save a fit. A posterior's groups stand at the top of the file, where ArviZ looks for them."""
    import xarray as xr

    writer = _Writer()
    description = np.frombuffer(json.dumps(writer.encode(fit)).encode(), np.uint8)
    arrays = {f"a{i}": (f"n{i}", array) for i, array in enumerate(writer.arrays)} | {
        "description": ("byte", description)
    }
    groups = {"arrays": xr.Dataset(arrays), **writer.groups}
    about = {"bayessel_format": FORMAT_VERSION, "groups": json.dumps(list(groups)), "checksum": _checksum(groups)}
    groups["/"] = xr.Dataset(attrs=about)
    packed = {name: {"zlib": True, "complevel": 1} for name, (_, array) in arrays.items() if array.nbytes > 4000}
    with replacing(path) as partial:
        xr.DataTree.from_dict(groups).to_netcdf(partial, engine="h5netcdf", encoding={"/arrays": packed})


def read(path: str | Path) -> Any:
    """A saved fit. The families' classes must have been imported."""
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            version, tree = int(opened.attrs["bayessel_format"]), opened.load()
        if version <= FORMAT_VERSION:
            groups = {name: tree[name].to_dataset() for name in json.loads(tree.attrs["groups"])}
            if _checksum(groups) != tree.attrs["checksum"]:
                raise ValueError("its contents have changed since it was saved")
            return _decode(json.loads(tree["arrays"]["description"].to_numpy().tobytes()), tree)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # HDF5 reports damage under many names
        raise InputError(
            f"{path} is not a fit saved by bayessel, or it is damaged ({error}). Save it again."
        ) from error
    raise InputError(f"{path} has format {version}, and this bayessel reads up to {FORMAT_VERSION}. Upgrade bayessel.")
