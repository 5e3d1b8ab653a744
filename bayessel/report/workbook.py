"""A report's tables as one Excel workbook. It holds numbers and text, and never a formula."""

import io
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bayessel.report.export import flat, plain_value
from bayessel.report.html import Report
from bayessel.report.language import ENGLISH, Language
from bayessel.report.sections import Table
from bayessel.report.tables import in_plain_words

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

#: Characters that XML cannot hold, and those that a sheet's name cannot.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NOT_IN_NAMES = re.compile(r"[\\/*?:\[\]'\s]+")
_LONGEST_NAME, _HEADER_ROW = 31, 4


def _put(sheet: "Worksheet", row: int, column: int, value: object) -> "Cell":
    value = plain_value(value)
    if isinstance(value, float) and math.isinf(value):
        value = str(value)
    if not isinstance(value, str):
        return sheet.cell(row, column, value)
    cell = sheet.cell(row, column, _UNWRITABLE.sub("\ufffd", value))
    if cell.data_type != "s" or value.startswith(("=", "+", "-", "@")):
        # The prefix keeps it as text even after someone edits the cell.
        cell.data_type, cell.quotePrefix = "s", True
    return cell


def _sheet_name(title: str, taken: list[str]) -> str:
    base = _NOT_IN_NAMES.sub(" ", _UNWRITABLE.sub("", title)).strip() or "Table"
    name, count = base[:_LONGEST_NAME].strip(), 1
    while name.casefold() in ("history", *(other.casefold() for other in taken)):
        count += 1
        name = f"{base[: _LONGEST_NAME - 4].strip()} {count}"
    return name


def _write_table(sheet: "Worksheet", title: str, table: Table, say: Language) -> None:
    from openpyxl.styles import Alignment, Font, PatternFill
    from openpyxl.utils import get_column_letter

    _put(sheet, 1, 1, title).font = Font(bold=True, size=13)
    _put(sheet, 2, 1, table.caption)
    names, columns = flat(table.frame)
    # In English the columns keep the names that they have in the CSV files.
    headings, columns = (names, columns) if say == ENGLISH else flat(in_plain_words(table.frame, say))
    for i, (name, heading, values) in enumerate(zip(names, headings, columns, strict=True), 1):
        header = _put(sheet, _HEADER_ROW, i, heading)
        header.font, header.fill = Font(bold=True), PatternFill("solid", fgColor="E8EFF5")
        header.alignment = Alignment(wrap_text=True, vertical="bottom")
        for row, value in enumerate(values, _HEADER_ROW + 1):
            cell = _put(sheet, row, i, value)
            if isinstance(cell.value, float) and name in table.percent:
                cell.number_format = "0.00%" if 0 < abs(cell.value) < 0.005 else "0.0%"
            elif isinstance(cell.value, float) and (abs(cell.value) >= 1000 or name in table.rounded):
                cell.number_format = "#,##0"
        longest = max((len(value) for value in values if isinstance(value, str)), default=0)
        sheet.column_dimensions[get_column_letter(i)].width = min(max(longest + 2, 13), 60)
    sheet.freeze_panes = f"B{_HEADER_ROW + 1}"


def _tables(report: Report) -> Iterator[tuple[str, Table]]:
    first = report.first_page.sections if report.first_page else []
    for section in first:
        yield from ((section.title, part) for part in section.parts if isinstance(part, Table))
    yield "Estimates by method" if first else "Estimates", report.headline
    for section in report.sections:
        yield from ((section.title, part) for part in section.parts if isinstance(part, Table))


def _packed(book: "Workbook") -> bytes:
    """The file, made in memory. On a full disk `book.save` leaves files open, which print tracebacks as they close."""
    from openpyxl.worksheet._writer import WorksheetWriter
    from openpyxl.writer.excel import ExcelWriter

    class InMemory(ExcelWriter):
        def write_worksheet(self, ws: "Worksheet") -> None:
            writer = WorksheetWriter(ws, io.BytesIO())
            writer.write()
            archive.writestr(ws.path[1:], writer.read())
            self.manifest.append(ws)

    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        InMemory(book, archive).write_data()
    return packed.getvalue()


def write_workbook(report: Report, path: Path, more: Iterable[tuple[str, Table]] = ()) -> None:
    """A sheet of the report's opening and contents, then a sheet for each of its tables and each of `more`."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book, page, say = Workbook(), report.first_page, report.language
    summary = book.worksheets[0]
    summary.title = say("Summary")
    lines = [*report.alarms, report.title, report.description]
    lines += [f"{figure.label}: {figure.value}. {figure.note}" for figure in page.figures] if page else []
    lines += [sentence.text for sentence in (page.sentences if page else report.sentences)]
    lines += [*(f"Warning: {warning}" for warning in report.warnings), report.footer, say("Sheets:")]
    for title, table in [*_tables(report), *more]:
        sheet = book.create_sheet(_sheet_name(title, book.sheetnames))
        _write_table(sheet, title, table, say)
        lines.append(f"{sheet.title}. {table.caption}")
    summary.column_dimensions["A"].width = 120
    for row, line in enumerate(filter(None, lines), 1):
        cell = _put(summary, row, 1, line)
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        cell.font = Font(bold=row <= len(report.alarms) + 1, color="A81D1D" if row <= len(report.alarms) else None)
    path.write_bytes(_packed(book))
