"""Value labels of Stata, SPSS and SAS files.

A column whose every value has a label becomes a Categorical of its labels, in the order of its codes. Any other keeps
its codes. Either way `frame.attrs["value_labels"][column]` maps each code to its label.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from bayessel.errors import warn

KEY = "value_labels"
#: The key of a survey's `attrs` that has some columns' values in every area: by column, and then by the area's label.
AREA_COLUMNS = "area_columns"


class _Shared(dict[str, dict[Any, str]]):
    """pandas copies `attrs` deeply at every step, which is slow for a survey with thousands of labelled columns."""

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self


class LabelledFrame(pd.DataFrame):
    """A DataFrame whose value labels survive merging and stacking, where pandas drops `attrs` that differ."""

    @property
    def _constructor(self) -> type["LabelledFrame"]:
        return LabelledFrame

    def join(self, other: Any, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """As `DataFrame.join`, which would drop the labels of a single column."""
        named = isinstance(other, pd.Series) and other.name is not None
        return super().join(other.to_frame() if named else other, *args, **kwargs)

    def __finalize__(self, other: Any, method: str | None = None, **kwargs: Any) -> "LabelledFrame":
        super().__finalize__(other, method, **kwargs)
        if method in ("merge", "concat") and not isinstance(other, pd.DataFrame | pd.Series):
            # pandas 2 names the inputs differently for each operation.
            parts = getattr(other, "input_objs", None) or getattr(other, "objs", None) or [other.left, other.right]
            if books := _combined(self, parts, method):
                self.attrs[KEY] = _Shared(books)
            else:
                self.attrs.pop(KEY, None)
        return self


def _combined(frame: pd.DataFrame, parts: Sequence[Any], method: str) -> dict[str, dict[Any, str]]:
    """The labels of the parts that make up `frame`. A stacked column gets one coding again, in place."""
    sources: dict[str, list[dict[Any, str]]] = {}
    for i, part in enumerate(parts):
        held = part.columns if part.ndim == 2 else [part.name]
        for name, book in part.attrs.get(KEY, {}).items():
            target = f"{name}_{'xy'[i]}" if method == "merge" and name not in frame.columns else name
            if name in held and target in frame.columns:
                sources.setdefault(target, []).append(book)
    books = {}
    for name, found in sources.items():
        values, book = frame[name], {code: text for one in found[::-1] for code, text in one.items()}
        clashes = [(code, text) for one in found for code, text in one.items() if text.lower() != book[code].lower()]
        if clashes:
            code, text = clashes[0]
            if values.ndim == 1 and values.isin([code for code, _ in clashes]).any():
                warn(
                    f"Column {name!r}: the code {code} means {book[code]!r} in one table and {text!r} in another. "
                    "Give the tables one coding before you combine them."
                )
            continue
        books[name] = book
        numbers = {code: code for code in book if not isinstance(code, str)}
        if len(found) > 1 and numbers and values.ndim == 1 and pd.api.types.is_string_dtype(values.dtype):
            codes = {text: c for one in (*found, book) for c, text in _distinct_labels(one).items() if c in numbers}
            cells = values.astype(object).map(codes | numbers)
            cells = cells.where(cells.notna(), pd.to_numeric(values.astype(object), errors="coerce"))
            if cells.count() == values.count():
                frame[name] = with_labels(cells.to_frame(name), {name: book}, ())[name].array
    return books


def _code(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _distinct_labels(book: Mapping[Any, str]) -> dict[Any, str]:
    """Codes that share a label stay apart: each label then carries its code."""
    texts = {_code(code): " ".join(str(text).split()) or str(_code(code)) for code, text in book.items()}
    counts = Counter(texts.values())
    return {code: text if counts[text] == 1 else f"{text} ({code})" for code, text in texts.items()}


def with_labels(frame: pd.DataFrame, books: Mapping[str, Mapping[Any, str]], as_codes: Collection[str]) -> pd.DataFrame:
    """The frame with its labels attached. The columns in `as_codes` keep their codes."""
    kept, changed = _Shared(), {}
    for name in [name for name in frame.columns if books.get(name)]:
        kept[name] = {_code(code): str(text) for code, text in books[name].items()}
        book, present = _distinct_labels(books[name]), sorted(map(_code, frame[name].dropna().unique().tolist()))
        # Labels that only repeat their numbers, as in 15 "15" and 95 "95+", describe a quantity.
        quantity = sum(book.get(code) == str(code) for code in present) > len(present) / 2
        if present and name not in as_codes and not quantity and all(code in book for code in present):
            positions = pd.Index(present).get_indexer(frame[name])
            changed[name] = pd.Categorical.from_codes(positions, [book[code] for code in present])
    frame = pd.DataFrame({name: changed.get(name, frame[name]) for name in frame.columns}, frame.index)
    if kept:
        frame = LabelledFrame(frame)
        frame.attrs[KEY] = kept
    return frame


def book_of(values: pd.Series) -> dict[Any, str]:
    """A column's labels by code, or nothing."""
    books = values.attrs.get(KEY)
    book = books.get(values.name) if isinstance(books, Mapping) else None
    return _distinct_labels(book) if isinstance(book, Mapping) else {}


def codes_of(values: pd.Series) -> pd.Series | None:
    """The codes behind a column of labels, or None if it is not one or has been changed since it was read."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return None
    codes = {text: code for code, text in book_of(values).items()}
    if not codes or not all(text in codes for text in values.cat.categories):
        return None
    return values.astype(object).map(codes)


def renamed(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """The frame with some columns renamed, and their labels with them."""
    frame = frame.rename(columns=names)
    if KEY in frame.attrs:
        frame.attrs[KEY] = _Shared({names.get(name, name): book for name, book in frame.attrs[KEY].items()})
    return frame


def without_labels(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """The frame with no labels for columns whose codes have been replaced."""
    if KEY in frame.attrs:
        frame = frame.copy(deep=False)
        frame.attrs[KEY] = _Shared({name: book for name, book in frame.attrs[KEY].items() if name not in names})
    return frame


def only_columns(frame: pd.DataFrame, names: Collection[object]) -> pd.DataFrame:
    """The frame with these columns alone. The value labels of the others go too, as they can hold people's names."""
    narrow = frame.loc[:, frame.columns.isin(list(names))]
    kept = [key for key in (KEY, AREA_COLUMNS) if key in frame.attrs]
    narrow.attrs = shared_labels(
        {key: {name: own for name, own in frame.attrs[key].items() if name in names} for key in kept}
    )
    return narrow


def shared_labels(attrs: dict[str, Any]) -> dict[str, Any]:
    """A frame's `attrs`, with any value labels in the form that pandas does not copy."""
    return attrs | {KEY: _Shared(attrs[KEY])} if isinstance(attrs.get(KEY), dict) else attrs
