"""Checked access to a table's columns. Nothing here drops a row or guesses a coding."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayessel.data.labels import book_of, codes_of
from bayessel.errors import InputError, listing, suggestion, warn

_BINARY_WORDS = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
_NEGATION = re.compile(r"\b(negative|refus\w+|no|not)\b", re.IGNORECASE)


@runtime_checkable
class ForeignTable(Protocol):
    """A table from Polars or Arrow."""

    def to_pandas(self) -> pd.DataFrame: ...


#: A column's name or a Series, several of those, or None for everyone together.
type Grouping = str | pd.Series | Sequence[str | pd.Series] | None


def table(data: object, what: str = "data") -> pd.DataFrame:
    """`data` as a pandas DataFrame with at least one row."""
    if not isinstance(data, pd.DataFrame):
        if not isinstance(data, ForeignTable):
            raise InputError(f"{what} must be a DataFrame, not {type(data).__name__}. Read a file with read_table().")
        return table(data.to_pandas(), what)
    if len(data) == 0:
        raise InputError(f"{what} has no rows.")
    return data


def column(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column `name`; `role` says in errors what it was wanted for."""
    if not isinstance(name, str):
        raise InputError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if name not in data.columns:
        raise InputError(f"{role}: the data has no column {name!r}. {suggestion(name, data.columns)}")
    values = data[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"{role}: the data has {values.shape[1]} columns named {name!r}. Rename all but one.")
    return values


def rows_where(data: pd.DataFrame | pd.Series, mask: ArrayLike) -> str:
    """Words for the rows that `mask` picks, such as '2 rows (index 4, 17)'."""
    index = data.index[np.asarray(mask)]
    return f"{len(index)} row{'s' if len(index) != 1 else ''} (index {listing(index, 5)})"


def complete(data: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column with no missing value."""
    values = column(data, name, role)
    missing = values.isna()
    if missing.any():
        raise InputError(
            f"{role}: column {name!r} is missing in {rows_where(data, missing)}. "
            "Fill the values in, give them a level of their own, or remove those rows yourself."
        )
    return values


def numeric(data: pd.DataFrame, name: str, role: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column as finite floats, with NaN for missing values if they are allowed."""
    values = column(data, name, role) if allow_missing else complete(data, name, role)
    if values.dtype.kind in "mM":
        raise InputError(f"{role}: column {name!r} holds dates or durations. Convert it to a number, such as days.")
    values = _coded_quantity(values, role)
    parsed = values if pd.api.types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")
    numbers = parsed.to_numpy(dtype=float, na_value=np.nan, copy=True)
    bad = ~np.isfinite(numbers) & values.notna().to_numpy()
    if bad.any():
        raise InputError(
            f"{role}: column {name!r} must hold finite numbers, but has {listing(values[bad].unique(), 5)} "
            f"in {rows_where(data, bad)}. Correct those values."
        )
    return numbers


def _coded_quantity(values: pd.Series, role: str) -> pd.Series:
    """A labelled column's codes, with a warning, as 98 for "don't know" is no age."""
    book, codes = book_of(values), codes_of(values)
    if not book:
        return values
    present = set((values if codes is None else codes).dropna().unique().tolist())
    worded = [f"{code} ({text!r})" for code, text in book.items() if code in present and text != str(code)]
    chosen = codes is None and len(worded) == len(present)  # by read_table's codes=
    if worded and not chosen and not present <= {0, 1}:
        warn(
            f"{role}: column {values.name!r} is used as a number, its labelled codes included: "
            f"{', '.join(worded[-6:])}. Declare any that mean 'no answer' as missing, and use factor() for categories."
        )
    return values if codes is None else codes


def _labelled_binary(values: pd.Series, role: str) -> pd.Series:
    """A column of labels by those labels if they are yes and no, or else by its codes if they are 0 and 1."""
    book, codes = book_of(values), codes_of(values)
    if codes is None:
        return values
    meanings = {code: _BINARY_WORDS.get(book[code].casefold()) for code in codes.dropna().unique().tolist()}
    if meanings.keys() <= {0, 1} and (0 in book or 2 not in book):
        if all(meaning in (None, code) for code, meaning in meanings.items()):
            if _NEGATION.search(book.get(1, "")) and not _NEGATION.search(book.get(0, "")):
                warn(f"{role}: in column {values.name!r} the code 1, which counts as yes, is labelled {book[1]!r}.")
            return codes
    elif None not in meanings.values():
        return codes.map(meanings)
    found = ", ".join(f"{label(code)} = {book[code]!r}" for code in sorted(meanings)[:10])
    raise InputError(
        f"{role}: column {values.name!r} must be 0/1, true/false or yes/no, but has {found}. Codes differ between "
        "surveys, so map them to 0 and 1 yourself, or with [recode] in an analysis file."
    )


def binary(data: pd.DataFrame, name: str, role: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column of 0/1, true/false or yes/no as floats, with NaN for missing values if they are allowed."""
    values = column(data, name, role) if allow_missing else complete(data, name, role)
    codes, distinct = pd.factorize(_labelled_binary(values, role))
    words = [label(value).strip().casefold() for value in distinct]
    unknown = [value for value, word in zip(distinct, words, strict=True) if word not in _BINARY_WORDS]
    if unknown:
        raise InputError(
            f"{role}: column {name!r} must be 0/1, true/false or yes/no, but has {listing(unknown)}. Codes differ "
            "between surveys, so map them to 0 and 1 yourself, or with [recode] in an analysis file."
        )
    return np.array([*(_BINARY_WORDS[word] for word in words), np.nan])[codes]


def weights(data: pd.DataFrame, name: str | None, role: str = "weights") -> np.ndarray:
    """A column of weights or counts as given, or ones when `name` is None."""
    if name is None:
        return np.ones(len(data))
    values = numeric(data, name, role)
    if (values < 0).any():
        raise InputError(
            f"{role}: column {name!r} is negative ({listing(values[values < 0], 5)}) in "
            f"{rows_where(data, values < 0)}. Values must be zero or more."
        )
    if not values.any():
        raise InputError(f"{role}: column {name!r} is zero in every row. Choose another column.")
    return values


def label(value: object) -> str:
    """The text by which a value is matched, so that 7, 7.0 and "7" are one label."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def labels(values: Iterable[object]) -> list[str]:
    """The label of each value."""
    return [label(value) for value in values]


def levels(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's level, and the levels that occur: in category order, or else sorted."""
    codes, distinct = pd.factorize(values, sort=True)
    found = list(distinct)
    if len(set(labels(found))) < len(found):
        return levels(pd.Series(labels(values), name=values.name))
    if all(isinstance(value, float | np.floating) and float(value).is_integer() for value in found):
        found = [int(value) for value in found]
    return codes, pd.Index(found, name=values.name)


def _grouping(data: pd.DataFrame, key: str | pd.Series, role: str) -> pd.Series:
    """A column, or a Series that is matched to the table by its index, as pandas would match it."""
    if isinstance(key, np.ndarray | pd.Categorical) and len(key) == len(data):
        key = pd.Series(key, data.index)
    if not isinstance(key, pd.Series):
        return complete(data, key, role)
    if not key.index.equals(data.index):
        if not key.index.is_unique or (absent := ~data.index.isin(key.index)).any():
            fault = f"has no value for {rows_where(data, absent)}" if key.index.is_unique else "repeats labels"
            raise InputError(
                f"{role}: the Series is matched to the table by its index, and {fault}. Give it the table's."
            )
        key = key.reindex(data.index)
    name = key.name if isinstance(key.name, str) else "group"
    return complete(key.to_frame(name), name, role)


def is_named(key: object, name: object) -> bool:
    """Whether an entry of `by` is the name of this column. A Series cannot be compared with `==`."""
    return isinstance(key, str | int) and key == name


def groups(data: pd.DataFrame, by: Grouping, role: str = "by") -> tuple[np.ndarray, pd.Index]:
    """Each row's group under one column or Series, or several, and the groups' labels. None gives the group "all"."""
    if by is None or (isinstance(by, str) and by == "all" and by not in data.columns):
        return np.zeros(len(data), dtype=np.intp), pd.Index(["all"])
    parts = [levels(_grouping(data, key, role)) for key in (by if isinstance(by, list | tuple) else [by])]
    if not parts:
        return groups(data, None)
    if len(parts) == 1:
        return parts[0]
    cells, codes = np.unique(np.column_stack([part[0] for part in parts]), axis=0, return_inverse=True)
    return codes, pd.MultiIndex.from_arrays([index[cells[:, i]] for i, (_, index) in enumerate(parts)])


def keys_of(by: Grouping) -> list[str | pd.Series]:
    """Each column or Series that `by` names."""
    return [] if by is None else [by] if isinstance(by, str | pd.Series) or not isinstance(by, Sequence) else list(by)


def with_area_named(by: Grouping, area: str | None, present: Collection[object]) -> Grouping:
    """`by`, with "area" standing for the model's column of areas unless a column has that very name."""
    if area is None or "area" in present:
        return by
    if isinstance(by, list | tuple):
        return [area if isinstance(name, str) and name == "area" else name for name in by]
    return area if isinstance(by, str) and by == "area" else by
