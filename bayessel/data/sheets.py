"""Excel worksheets as grids of cells."""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bayessel.data.grids import SEARCHED, Grid, Row, filled
from bayessel.errors import InputError, listing, suggestion, warn
from bayessel.threads import quietly


@dataclass
class _Sheet:
    rows: list[list[Any]]
    hidden: bool
    #: Each merged range's first row, end row, first column and end column, from 0 and with the ends excluded.
    merged: list[tuple[int, int, int, int]]
    #: The addresses of formulas that have no stored value, and of those whose stored 0 may be a placeholder.
    uncalculated: list[str] = field(default_factory=list)
    zeros: list[str] = field(default_factory=list)


def sheet_grid(raw: bytes, name: str, sheet: str | int | None, wanted: Callable[[Grid], int] | None = None) -> Grid:
    """One worksheet of an Excel file: the one named, or else the only visible one that holds a table.

    With `wanted`, only the sheets to which it gives its highest score are considered.
    """
    sheets = _modern_sheets(raw) if raw.startswith(b"PK") else _old_sheets(raw)
    several = len(sheets) > 1
    if wanted is not None and sheet is None and several:
        scores = {title: wanted(Grid(name, _rows(found))) for title, found in sheets.items()}
        sheets = {title: found for title, found in sheets.items() if scores[title] == max(scores.values())}
    title = _chosen(sheets, name, sheet)
    found, name = sheets[title], f"{name}, sheet {title!r}" if several else name
    cure = "Open the workbook in Excel or LibreOffice, recalculate it and save it."
    if found.uncalculated:
        warn(f"{name}: the formulas in {listing(found.uncalculated, 5)} have no stored value, so are missing. {cure}")
    if found.zeros:
        warn(f"{name}: every formula ({listing(found.zeros, 5)}) is stored as 0, as if never calculated. {cure}")
    _fill_merged(found, name)
    return Grid(name, _rows(found))


def _rows(sheet: _Sheet) -> list[Row]:
    return [(i, cells) for i, row in enumerate(sheet.rows, 1) if filled(cells := [_cell(value) for value in row])]


def _chosen(sheets: dict[str, _Sheet], name: str, sheet: str | int | None) -> str:
    if isinstance(sheet, int) and str(sheet) not in sheets and 1 <= sheet <= len(sheets):
        title = list(sheets)[sheet - 1]
    elif sheet is not None:
        if str(sheet) not in sheets:
            raise InputError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return str(sheet)
    else:
        widths = {
            title: [width for row in found.rows if (width := len(filled([_cell(value) for value in row])))][:SEARCHED]
            for title, found in sheets.items()
        }
        tables = [title for title in sheets if sum(width > 1 for width in widths[title]) > 1]
        tables = tables or [title for title in sheets if widths[title]] or list(sheets)[:1]
        tables = [title for title in tables if not sheets[title].hidden] or tables
        if len(tables) > 1:
            raise InputError(f"{name} has a table on each of the sheets {listing(tables)}. Choose one with sheet=.")
        title = tables[0]
    if sheets[title].hidden:
        warn(f"{name}: the sheet that was read, {title!r}, is hidden. If it is the right one, name it with sheet=.")
    return title


def _fill_merged(sheet: _Sheet, name: str) -> None:
    """A cell merged down a column stands for each of its rows, though only the first stores it."""
    numbers = []
    for top, bottom, left, right in sheet.merged:
        if top >= len(sheet.rows) or left >= len(sheet.rows[top]):
            continue
        value = sheet.rows[top][left]
        if right - left == 1:
            for row in sheet.rows[top + 1 : bottom]:
                row += [None] * (right - len(row))
                row[left] = value
        if isinstance(value, int | float):
            numbers.append(top + 1)
    if numbers:
        warn(
            f"{name} has numbers in merged cells (row {listing(sorted(set(numbers)), 5)}). One merged down a column "
            "was repeated in each row, which counts a total twice; one merged across is in its first cell alone. "
            "Unmerge the cells, and give each its own value."
        )


def _cell(value: Any) -> Any:
    return "" if value is None else str(value).lower() if isinstance(value, bool) else value


def _modern_sheets(raw: bytes) -> dict[str, _Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
        tags = {tag for part in parts for tag in re.findall(rb"<(?:\w+:)?(mergeCell|f)[ >/]", part)}
    # It warns of styles and extensions that it drops, which matters only to those who save the workbook again.
    with quietly(Warning):
        quick = b"mergeCell" not in tags  # the quick reader does not see merged cells
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=quick, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if b"f" in tags else None
        sheets = {}
        for sheet in book.worksheets:
            if quick:
                sheet.reset_dimensions()  # some programs record a wrong extent, which would cut the table short
            ranges = [] if quick else sheet.merged_cells.ranges
            sheets[sheet.title] = found = _Sheet(
                [list(row) for row in sheet.iter_rows(values_only=True)],
                sheet.sheet_state != "visible",
                [(span.min_row - 1, span.max_row, span.min_col - 1, span.max_col) for span in ranges],
            )
            if written is not None:
                written[sheet.title].reset_dimensions()
                stored = {
                    formula.coordinate: cell
                    for rows in zip(written[sheet.title].iter_rows(), sheet.iter_rows(), strict=False)
                    for formula, cell in zip(*rows, strict=False)
                    if formula.data_type == "f"
                }
                # A formula that gave empty text has no value either, but it has the type of text.
                found.uncalculated = [at for at, cell in stored.items() if cell.value is None and cell.data_type == "n"]
                if len(stored) > 1 and all(cell.value == 0 for cell in stored.values()):
                    found.zeros = list(stored)
        return sheets


def _old_sheets(raw: bytes) -> dict[str, _Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            try:
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
            except OverflowError:
                return "#VALUE!"  # as openpyxl gives it
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {
        sheet.name: _Sheet(
            [list(map(value, row)) for row in sheet.get_rows()], sheet.visibility > 0, sheet.merged_cells
        )
        for sheet in book.sheets()
    }
