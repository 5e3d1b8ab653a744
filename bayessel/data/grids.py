"""A grid of cells from a text file or worksheet, and where in it the table lies."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayessel.data.values import is_number, tidy
from bayessel.errors import InputError, listing, warn

#: How many rows are looked at to find a file's layout.
SEARCHED = 200
_TOTAL = re.compile(r"(grand |overall )?(totals?|sum)( g[eé]n[eé]ral| geral)?:?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(sources?|notes?)\s*:|[#*`]", re.IGNORECASE)
#: A row's number in its file, from 1, and its cells. An empty cell is "".
type Row = tuple[int, Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that are not blank. A worksheet has no `separator`."""

    name: str
    rows: list[Row]
    separator: str | None = None

    def place(self, number: int) -> str:
        return f"{self.name}, {'line' if self.separator else 'row'} {number}"


def _has(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def filled(cells: Sequence[Any]) -> set[int]:
    """The positions of the cells that are not blank."""
    return {i for i, cell in enumerate(cells) if _has(cell)}


def quoted(cells: Sequence[Any]) -> str:
    """The start of a row, for a message."""
    text = " | ".join(str(cell).strip() for cell in cells if _has(cell))
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def table_in(grid: Grid, header: int | None) -> tuple[list[str], list[int], list[tuple[Any, ...]]]:
    """The columns' names, the rows' numbers in the file, and the columns. Any line left out draws a warning."""
    if not grid.rows:
        raise InputError(f"{grid.name} is empty. Export the table again.")
    at = header_position(grid, header)
    (line, head), body = grid.rows[at], grid.rows[at + 1 :]
    if at and header is None:
        warn(f"{grid.place(line)} was taken as the header, and what is above it ({quoted(grid.rows[0][1])}) skipped.")
    body = _without_extras(grid, head, [row for row in body[:3] if not _is_rule(row[1])] + body[3:])
    if not body:
        raise InputError(f"{grid.name} has a header ({quoted(head)}) but no rows under it. Export the table again.")
    if grid.separator:
        check_widths(grid, head, body)
    if header is None:
        _check_second_header(grid, line, body)
    cells = itertools.zip_longest(*(row for _, row in body), fillvalue="")
    names, columns = [], []
    for i, (cell, column) in enumerate(itertools.zip_longest(head, cells)):
        column = column or ("",) * len(body)
        name = tidy(str(int(cell) if isinstance(cell, float) and cell.is_integer() else "" if cell is None else cell))
        if name or any(map(_has, column)):
            names.append(name or f"column_{i + 1}")
            columns.append(column)
    return names, [number for number, _ in body], columns


def header_position(grid: Grid, header: int | None) -> int:
    """The first row that names every column in regular use. R and pandas leave the first column unnamed."""
    if header is not None:
        for at, (number, _) in enumerate(grid.rows):
            if number == header:
                return at
        raise InputError(f"{grid.place(header)} is empty, so it cannot be the header. Count from 1.")
    rows = [cells for _, cells in grid.rows[:SEARCHED]]
    used = [filled(cells) for cells in rows]
    lower = used[len(used) // 2 :]
    regular = {i for i, count in Counter(i for found in lower for i in found).items() if count > len(lower) / 2}
    wide = [len(found | {0}) > max(map(len, used)) / 2 for found in used]
    at = next((i for i, found in enumerate(used) if wide[i] and regular - {0} <= found), 0)
    if at and wide[at - 1] and len(used[at - 1]) > 1 and numbers_in(rows[at]) and not numbers_in(rows[at - 1]):
        at -= 1  # the header lacks a name, and the row found is the first of the data
    if numbers_in(rows[at]) == used[at]:
        raise InputError(
            f"{grid.place(grid.rows[at][0])} holds only numbers ({quoted(rows[at])}), so the table seems to have no "
            "header. Add a line of column names, or give header= if those are the names."
        )
    return at


def _is_rule(cells: Sequence[Any]) -> bool:
    """Whether a row is only dashes: a line under the header, or the units of columns that have none."""
    return len(cells) > 1 and not "".join(map(str, cells)).strip(" -=_")


def numbers_in(cells: Sequence[Any]) -> set[int]:
    """The positions of the cells that are numbers."""
    return {i for i, cell in enumerate(cells) if is_number(cell)}


def _without_extras(grid: Grid, head: Sequence[Any], body: list[Row]) -> list[Row]:
    """The rows less repeats of the header, and less footnotes and a total at the end."""
    if len(filled(head)) < 2:
        return body
    if repeats := [number for number, cells in body if cells == head]:
        warn(f"{grid.name}: the header is repeated in the table (at {listing(repeats)}). The repeats were left out.")
        body = [row for row in body if row[1] != head]
    end = len(body)
    while end > 1 and len(found := filled(body[end - 1][1])) == 1 and not numbers_in(body[end - 1][1]):
        if min(found) > min(filled(head)):
            break
        end -= 1
    # A name alone may be an area with no data, so only what announces itself as a note is one.
    end = next((i for i in range(end, len(body)) if _FOOTNOTE.match(quoted(body[i][1])[1:])), len(body))
    if end < len(body):
        warn(f"{grid.place(body[end][0])} ({quoted(body[end][1])}) and any after it are notes, and were left out.")
    if end > 1:
        number, last = body[end - 1]
        at = min(filled(last))
        earlier = (cells[at : at + 1] for _, cells in body[: end - 1])
        if _TOTAL.fullmatch(str(last[at]).strip()) and last[at : at + 1] not in earlier:
            warn(f"{grid.place(number)} ({quoted(last)}) is a row of totals, and was left out.")
            end -= 1
    return body[:end]


def check_widths(grid: Grid, head: Sequence[Any], body: list[Row]) -> None:
    """A field too many or too few shifts values into the wrong columns."""
    named = max(filled(head)) + 1
    widths = Counter(len(cells) for _, cells in body)
    if all(named <= width <= len(head) for width in widths):
        return
    usual = max(widths.most_common(1)[0][0], len(head))
    for number, cells in body:
        if not named <= len(cells) <= usual or any(map(_has, cells[len(head) :])):
            cure = (
                "Complete the line, and check that the file was not cut short."
                if len(cells) < named
                else f"Name every column, and put quotes around values that hold {grid.separator!r}."
            )
            raise InputError(f"{grid.place(number)} has {len(cells)} fields and the header has {len(head)}. {cure}")


def _check_second_header(grid: Grid, header: int, body: list[Row]) -> None:
    """Refuse a row of units or names, which has words wherever the rows under it have numbers."""
    for at, (number, cells) in enumerate(body[:5]):
        below = [numbers_in(row) for _, row in body[at + 1 : at + 51]]
        numeric = {i for i, count in Counter(i for found in below for i in found).items() if count > len(below) / 2}
        words = {i for i in filled(cells) & numeric if not is_number(cells[i], or_missing=True)}
        if len(below) > 1 and words and not numbers_in(cells):
            raise InputError(
                f"{grid.place(number)} ({quoted(cells)}) has words where the rows under it have numbers. If it holds "
                f"units or notes, delete it; if it is the header, give header={number}; if data, header={header}."
            )
