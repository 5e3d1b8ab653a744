"""Data frames that R saved with saveRDS() or save(). They are parsed as data, and no R code is run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.statistical import Books
from bayessel.data.text import decoded_cell
from bayessel.errors import InputError, listing, suggestion, warn
from bayessel.threads import quietly


@dataclass
class _Frame:
    columns: dict[str, Any]
    row_names: Any


@dataclass
class _Labelled:
    """A column as the haven package imports it from Stata, SPSS or SAS."""

    values: pd.Series
    book: dict[Any, str]


def _series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray):
        series = pd.Series(values.data)
        gaps = np.ma.getmaskarray(values)
        return series.astype("boolean" if values.dtype == bool else float).mask(gaps) if gaps.any() else series
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = np.asarray(values)
    if array.dtype.kind in "OSU":
        return pd.Series([decoded_cell(cell) if isinstance(cell, bytes) else cell for cell in array.tolist()])
    # R's NA is a signalling NaN, of which NumPy would warn at every sum.
    return pd.Series(np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array)


def _factor(values: Any, attrs: Mapping[str, Any]) -> pd.Series:
    levels = _series(attrs["levels"])
    cells = _series(values).map(dict(enumerate(levels, 1)))
    return pd.Series(pd.Categorical(cells, levels.dropna().unique()))


def _labelled(values: Any, attrs: Mapping[str, Any]) -> _Labelled:
    series, labels = _series(values), attrs.get("labels")
    series = series.mask(series.isin(np.asarray(attrs.get("na_values", []))))
    if "na_range" in attrs:
        series = series.mask(series.between(*np.asarray(attrs["na_range"])))
    pairs = [] if labels is None else zip(labels.values.tolist(), labels[labels.dims[0]].values.tolist(), strict=True)
    return _Labelled(series, {code: text for code, text in pairs if not pd.isna(code)})


def _integer64(values: Any, attrs: Mapping[str, Any]) -> pd.Series:
    whole = np.asarray(values, dtype=float).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))


_CLASSES: dict[str | bytes, Callable[[Any, Mapping[str, Any]], Any]] = {
    "data.frame": lambda columns, attrs: _Frame(columns, attrs.get("row.names")),
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, attrs: pd.to_datetime(_series(days), unit="D", errors="coerce"),
    "POSIXct": lambda seconds, attrs: pd.to_datetime(_series(seconds), unit="s", errors="coerce"),
}


def read_r(path: Path, wanted: str | int | None, encoding: str | None) -> tuple[pd.DataFrame, Books]:
    """The data frame that is named, or else the file's only one, and each column's labels by code."""
    import rdata

    with quietly(Warning):  # of each class that it reads as the next, such as a tibble
        try:
            parsed = rdata.parser.parse_data(path.read_bytes(), extension=path.suffix.lower())
        except NotImplementedError as error:
            raise InputError(
                f"{path.name} is not a kind of table that can be read ({error}). In R, save a plain data frame "
                "with saveRDS() or write.csv()."
            ) from None
        found = rdata.conversion.convert(parsed, _CLASSES, default_encoding=encoding or parsed.extra.encoding or "utf8")
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    if not frames:
        raise InputError(f"{path.name} holds no data frame. In R, convert the table with as.data.frame() and save it.")
    if wanted is None and len(frames) > 1:
        raise InputError(f"{path.name} holds the data frames {listing(frames)}. Choose one with sheet=.")
    if wanted is not None and str(wanted) not in frames:
        raise InputError(f"{path.name} has no data frame {wanted!r}. {suggestion(wanted, frames)}")
    chosen = next(iter(frames.values())) if wanted is None else frames[str(wanted)]
    columns, books, nested = {}, {}, []
    names = np.asarray(chosen.row_names)
    if names.dtype.kind == "U" and not np.char.isdecimal(names).all():
        columns["row_names"] = _series(names)
    for name, values in (chosen.columns or {}).items():
        if isinstance(values, _Labelled):
            columns[str(name)], books[str(name)] = values.values, values.book
        elif isinstance(values, list | dict | _Frame) or np.shape(values)[1:] not in ((), (1,)):
            nested.append(name)
        else:
            columns[str(name)] = _series(values if np.ndim(values) == 1 else values[:, 0])
    if nested:
        warn(f"{path.name}: the columns {listing(nested)} hold lists or matrices, and were left out.")
    return pd.DataFrame(columns), books
