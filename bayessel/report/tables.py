"""A table as rows of text, the same in the terminal and the report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.columns import label
from bayessel.report.language import ENGLISH, LABELLED, Language
from bayessel.report.sections import Table
from bayessel.report.wording import about

#: Columns that share a unit, and so share their decimals.
_INTERVAL = ("estimate", "sd", "lower", "upper")


@dataclass(frozen=True)
class TextTable:
    """The first `stubs` columns are the rows' labels."""

    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    stubs: int


def is_counter(index: pd.Index) -> bool:
    """Whether an index only numbers the rows."""
    return isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0


def heading(name: object) -> str:
    """A column's name as one text."""
    return " ".join(filter(None, map(heading, name))) if isinstance(name, tuple) else "" if name is None else str(name)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _percent(value: float, decimals: int) -> str:
    """A small share is never shown as none, unless it is only rounding error."""
    while 1e-10 < abs(100 * value) < 0.5 * 10**-decimals and decimals < 4:
        decimals += 1
    return f"{100 * value:z,.{decimals}f}%"


def _number(value: float, decimals: int | None) -> str:
    """Given no `decimals`, four significant digits and the whole of any large number."""
    if isinstance(value, Integral) or (decimals is None and 1000 <= abs(value) < 1e12):
        return f"{value:,.0f}"
    return f"{value:z.4g}" if decimals is None else f"{value:z,.{decimals}f}"


def _style(values: list[Any], percent: bool) -> Callable[[float], str]:
    """Shared decimals, so that digits line up, unless the sizes differ too much for that."""
    sizes = [abs(float(value)) for value in values if _is_number(value) and math.isfinite(value) and value]
    largest = max(sizes, default=0.0)
    if percent:
        return lambda value: _percent(value, 1 if largest >= 0.05 or not sizes else 2 if largest >= 0.005 else 3)
    if largest < 1e12 and all(size.is_integer() for size in sizes):
        return lambda value: _number(value, 0)
    decimals = max(3 - max(math.floor(math.log10(largest)), 0), 0) if largest >= 0.1 else 4
    decimals = max(decimals, 1) if min(sizes) < 100 or largest < 1e4 else decimals
    shared = largest < 1e12 and min(sizes) >= 10**-decimals
    return lambda value: _number(value, decimals if shared else None)


def _cell(value: Any, style: Callable[[float], str], say: Language) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return say.number(style(value)) if _is_number(value) and math.isfinite(value) else str(value)


def in_plain_words(frame: pd.DataFrame, say: Language) -> pd.DataFrame:
    """The table with plain headings in place of the names of columns, and the readers' labels translated."""
    for level, name in enumerate(frame.index.names):
        frame = frame.rename(index=partial(say.label, column=name), level=level)
    labelled = [name for name in LABELLED if name in frame.columns]
    frame = frame.assign(**{name: frame[name].map(partial(say.label, column=name)) for name in labelled})
    names = [say.heading(name) if isinstance(name, str) else name for name in frame.index.names]
    return frame.rename(columns=lambda name: say.heading(name) if isinstance(name, str) else name).rename_axis(names)


def lay_out(table: Table, language: Language | None = None) -> TextTable:
    """Proportions in percent, and other numbers to about four digits. With a `language`, headings are plain words."""
    say, shown = language or ENGLISH, table.frame if language is None else in_plain_words(table.frame, language)
    frame, index = table.frame, shown.index
    stubs = 0 if is_counter(index) else index.nlevels
    texts = [["" if pd.isna(value) else label(value) for value in index.get_level_values(i)] for i in range(stubs)]
    numeric = [False] * stubs
    values = [shown.iloc[:, i].tolist() for i in range(frame.shape[1])]
    interval = [v for name, column in zip(frame.columns, values, strict=True) if name in _INTERVAL for v in column]
    for name, column in zip(frame.columns, values, strict=True):
        style = _style(interval if name in _INTERVAL else column, name in table.percent)
        style = partial(_number, decimals=None) if name in table.mixed else style
        style = partial(_number, decimals=2) if name in table.hundredths else style
        style = about if name in table.rounded else style
        texts.append([_cell(value, style, say) for value in column])
        numeric.append(any(_is_number(value) and not math.isnan(value) for value in column))
    header = [*map(heading, index.names[:stubs]), *map(heading, shown.columns)]
    return TextTable(header, numeric, [list(row) for row in zip(*texts, strict=True)], stubs)
