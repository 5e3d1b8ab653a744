"""Text files as grids of cells, whether parted by a character, by spaces or by position."""

import csv
import io
import itertools
import re
from collections import Counter

from bayessel.data.grids import SEARCHED, Grid, Row
from bayessel.data.values import is_number
from bayessel.errors import InputError, warn

_SEPARATORS = "\t;,|"
_NAMES_AND_COMMAS = re.compile(r"[^\W\d][^,\"]*(,[^,\"]*[^\W\d][^,\"]*){2,}")
_LINE_END = re.compile(r"\r\n?|\n")


def text_grid(text: str, name: str, separator: str | None, padded: bool = False) -> Grid:
    """Split text. The separator is the one that gives most lines the same number of fields.

    `padded` keeps the spaces that open a cell, unless the file puts a space after its separators.
    """
    first = 0
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE):
        separator, first = separator or declared[1], 1
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';' or '\\t', not {separator!r}.")
    start = text[:200_000]
    lines = [line for line in _LINE_END.split(start)[first : -1 if len(text) > len(start) else None] if line.strip()]
    lines = lines[:SEARCHED]
    if separator is None:
        separator = max(_SEPARATORS, key=lambda option: _regularity(start, option))
        regular = _regularity(start, separator)[0]
        if len(lines) > 1 and separator not in lines[0] and regular < len(lines):
            if regular < len(lines) / 2:
                _refuse_bare_records(lines, name)
            # A title may have as many words as the rows have spaces. Commas alone are as common in text and numbers.
            titled = regular >= len(lines) / 2 and (separator != "," or _NAMES_AND_COMMAS.fullmatch(lines[1]))
            if not titled and _parted_by_spaces(lines):
                separator = " "
            elif regular < len(lines) / 2 and (aligned := _aligned(text, lines, name)):
                return aligned
    if separator == " ":
        text = re.sub(r" +(?=[\r\n]|\Z)", "", text)
    padded = padded and separator != " " and f'{separator} "' not in text and f"{separator} " not in "".join(lines[:1])
    rows = _split(text, name, separator, first, padded)
    return Grid(name, _with_row_names(rows, lines, name, separator), separator)


def _split(text: str, name: str, separator: str, first: int, padded: bool) -> list[Row]:
    # StringIO would hold four bytes a character.
    lines = itertools.islice(io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline=""), first, None)
    escape = "\\" if separator == " " and '\\"' in text else None  # as write.table marks a quote within quotes
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=not padded, strict=True, escapechar=escape)
    rows: list[Row] = []
    seen: dict[str, str] = {}  # a survey repeats a few answers a million times, and each is kept once
    start = first + 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                rows.append((start, tuple(map(seen.setdefault, cells, cells))))
            start = first + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {start}: a quotation mark is out of place or never closed ({error}). Correct that line."
        ) from None
    return rows


def _regularity(start: str, separator: str) -> tuple[int, int, bool]:
    reader = csv.reader(io.StringIO(start, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        widths = Counter(len(cells) for cells in itertools.islice(reader, SEARCHED) if len(cells) > 1)
    except csv.Error:
        widths = Counter()
    width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return count, width, separator == ","


def _refuse_bare_records(lines: list[str], name: str) -> None:
    """Fixed-width records have no header, and fields that may touch, so only their dictionary can part them."""
    marks = lines[0].replace(" ", "")
    digits = sum(map(str.isdigit, marks)) / len(marks)
    even = len(set(map(len, lines))) == 1
    shared = any(a.isdigit() and b.isdigit() for a, b in zip(lines[0], lines[1], strict=False))
    if len(lines[0]) >= 8 and '"' not in marks and shared and digits > (0.25 if even else 0.7):
        raise InputError(
            f"{name} seems to be fixed-width text with no header (it starts {lines[0][:40]!r}). Use the survey's "
            "Stata, SPSS or SAS file, or pandas.read_fwf with the positions in its dictionary. If that line does "
            "name the columns, give separator=' '."
        )


def _parted_by_spaces(lines: list[str]) -> bool:
    """Whether spaces give a regular table. One column of names such as "North West" has no numbers and no quotes."""
    try:
        head, *body = csv.reader(map(str.strip, lines), delimiter=" ", skipinitialspace=True, escapechar="\\")
    except csv.Error:
        return False
    if '" "' in lines[0] and lines[0].startswith('"'):
        return True
    widths = {len(cells) for cells in body}
    if widths == {len(head) + 1}:
        return all(cells[0].isdecimal() for cells in body) and (len(head) > 1 or lines[1].startswith('"'))
    whole = [cells for cells in body if len(cells) == len(head)]
    # A few uneven lines are then refused by their numbers, unless the columns line up and can be read by position.
    uneven = len(whole) < len(body) and any("  " in line for line in lines)
    if len(head) < 2 or uneven or len(whole) <= len(body) / 2:
        return False
    return any(all(is_number(cell, or_missing=True) for cell in column) for column in zip(*whole, strict=True))


def _aligned(text: str, lines: list[str], name: str) -> Grid | None:
    """Columns that line up under their names, where a cell may be blank or hold a space."""
    if sum("  " in line.strip() for line in lines) <= len(lines) / 2:
        return None
    numbered = [(i, line) for i, line in enumerate(_LINE_END.split(text), 1) if line.strip()]
    used = {i for _, line in numbered for i, mark in enumerate(line) if mark != " "}
    spans: list[tuple[int, int]] = []
    for run in re.finditer("x+", "".join("x" if i in used else " " for i in range(max(used) + 1))):
        if spans and run.start() == spans[-1][1] + 1 and not lines[0][run.start() : run.end()].strip():
            spans[-1] = (spans[-1][0], run.end())  # the second word of a name
        else:
            spans.append(run.span())
    cells = [[line[start:end].strip() for start, end in spans] for _, line in numbered]
    if len(cells[0]) < 2 or not all(cells[0][1:]) or any("  " in cell for cell in cells[0]):
        warn(f"{name} looks like fixed-width text, but its columns do not line up under their names. Save it as CSV.")
        return None
    return Grid(name, [(number, tuple(row)) for (number, _), row in zip(numbered, cells, strict=True)], " ")


def _with_row_names(rows: list[Row], lines: list[str], name: str, separator: str) -> list[Row]:
    """R's write.table starts each row with its name, and gives that column no heading."""
    if len(rows) < 2 or len(lines) < 2 or any(len(cells) != len(rows[0][1]) + 1 for _, cells in rows[1:]):
        return rows
    (line, head), names = rows[0], [cells[0] for _, cells in rows[1:]]
    if len(set(names)) < len(names) or not any(cells[-1].strip() for _, cells in rows[1:]):
        return rows
    if not (lines[0].startswith('"') and all(text.startswith('"') for text in lines[1:3])):
        if separator not in " \t" or not all(map(str.isdecimal, names)):
            return rows
        warn(f"{name} has one heading too few, so each row's first field was taken as its name, as R writes it.")
    return [(line, ("", *head)), *rows[1:]]
