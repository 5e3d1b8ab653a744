"""Finding a population table among a file's sheets, titles, tags and notes."""

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, find_names
from bayessel.data.grids import SEARCHED, Grid, Row, check_widths, filled, header_position, numbers_in, quoted
from bayessel.data.labels import with_labels
from bayessel.data.tables import Options, cells_of
from bayessel.data.values import tidy
from bayessel.data.vocabulary import ALL_AGES, Heading, heading, is_total, means, mentions, spelt_out, words, years_in
from bayessel.errors import InputError, listing, suggestion, warn

#: What to give in place of a table that cannot be read.
ONE_TABLE = "Give one table, with a column that names each row's area, and its counts by sex and age band."
#: A title that mentions age is longer than any header of a column of ages.
_MOST_WORDS_IN_A_HEADER = 6


@dataclass(frozen=True, eq=False)
class Published:
    """A table as its office wrote it. Each cell is tidied text, a number or None."""

    #: Indexed by each row's number in its file.
    table: pd.DataFrame
    #: The file, and any sheet.
    name: str
    #: The text above the header.
    title: str = ""
    #: A sentence for each choice that has been made so far, which the later steps add to.
    notes: list[str] = field(default_factory=list)

    def error(self, problem: str) -> InputError:
        return InputError(f"The population table ({self.name}) {problem}")

    def warn(self, problem: str) -> None:
        warn(f"The population table ({self.name}) {problem}")

    def column(self, wanted: object, option: str) -> str:
        """The column that an option names, despite case and punctuation."""
        headers = list(self.table.columns)
        if (at := find_names([wanted], headers)[0]) < 0:
            raise self.error(f"has no column {wanted!r}, which {option}= names. {suggestion(wanted, headers)}")
        return headers[at]

    def labels(self, name: str) -> pd.Series:
        """A column as text. A blank cell is "", or "Total" in a row that another of its cells calls a total."""
        codes, distinct = pd.factorize(self.table[name])
        labels = pd.Series(np.array([*columns.labels(distinct), ""], dtype=object)[codes], self.table.index, object)
        return labels.mask((codes < 0) & self._total_rows, "Total") if (codes < 0).any() else labels

    @cached_property
    def _total_rows(self) -> np.ndarray:
        named = [cell for name in self.table for cell in self.table[name].unique() if isinstance(cell, str)]
        return (
            self.table.isin([cell for cell in set(named) if cell[0].isalpha() and is_total(cell)])
            .any(axis=1)
            .to_numpy()
        )


def from_file(path: Path, options: Options, areas: Areas | None) -> Published:
    """Of several sheets, that one is read which has ages and names the map's areas."""
    try:
        source = cells_of(path, options, wanted=lambda grid: _promise(grid, areas))
    except InputError as error:
        raise InputError(f"{error} {ONE_TABLE}" if "sheet=" in str(error) else str(error)) from None
    if isinstance(source, Grid):
        return _from_grid(source, options.header)
    return from_frame(with_labels(*source, []), path.name)


def from_frame(frame: pd.DataFrame, name: str) -> Published:
    named = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).set_axis(range(1, len(frame) + 1))
    headers = [" ".join(columns.labels(part if isinstance(part, tuple) else [part])) for part in frame.columns]
    cells = [frame.iloc[:, i].to_numpy(dtype=object) for i in range(frame.shape[1])]
    return _published(name, headers, cells, list(frame.index), "", [])


def _published(
    name: str, headers: list[str], cells: Sequence[Sequence[object]], rows: list[int], title: str, notes: list[str]
) -> Published:
    found: dict[str, np.ndarray] = {}
    for i, (header, column) in enumerate(zip(headers, cells, strict=True)):
        codes, distinct = pd.factorize(np.fromiter(column, object, len(column)))
        tidied = _spelt_alike(
            [(tidy(cell) or None) if isinstance(cell, str) else cell for cell in distinct], codes, notes
        )
        header = tidy(header) or f"column_{i + 1}"
        if any(cell is not None for cell in tidied):
            found[header if header not in found else f"{header} (column {i + 1})"] = np.array([*tidied, None])[codes]
    table = pd.DataFrame(found, rows, dtype=object).dropna(how="all")
    tagged = [row for row, own in table.head(3).iterrows() if _is_tags(own.dropna().tolist())]
    if len(table) == len(tagged):
        raise InputError(f"The population table ({name}) has no rows. Export it again.")
    table, notes = table.drop(tagged), notes + ["left out a row of #tags."] * bool(tagged)
    for header in itertools.takewhile(lambda header: table[header].notna().iloc[0], list(table.columns[:-1])):
        if _stands_over_rows(table[header]):
            table[header] = table[header].ffill()
            notes.append(f"each label of {header!r} was taken to stand for the blank cells under it.")
    return Published(table, name, title, notes)


def _spelt_alike(distinct: list[object], codes: np.ndarray, notes: list[str]) -> list[object]:
    """A column's distinct cells, with those that differ only in case or a final full stop spelt as the commonest."""
    commonest: dict[str, str] = {}
    found = list(distinct)
    for i in np.argsort(-np.bincount(codes[codes >= 0], minlength=len(distinct)), kind="stable"):
        if isinstance(cell := distinct[i], str) and cell[0].isalpha():
            found[i] = commonest.setdefault(unicodedata.normalize("NFKC", cell).casefold().removesuffix("."), cell)
    if changed := [f"{old!r} as {new!r}" for old, new in zip(distinct, found, strict=True) if old != new]:
        notes.append(f"read {', '.join(changed[:5])}.")
    return found


def _stands_over_rows(column: pd.Series) -> bool:
    """Whether a column gives each name once, beside the first of the rows that it stands for."""
    return bool(column.isna().mean() >= 0.5) and not numbers_in(column.dropna().unique())


def _is_tags(cells: Sequence[object]) -> bool:
    """Whether a row holds the tags of the Humanitarian Exchange Language, such as #adm1+name."""
    return all(re.match(r"#[a-z]", str(cells[i]).strip()) for i in filled(cells))


def _headings(cells: Sequence[object]) -> list[Heading]:
    return [found for found in map(heading, spelt_out(cells)) if found is not None]


def _header_with_ages(rows: list[Row]) -> int | None:
    """The first row that names a column of ages, or that has ages across it."""
    for at, (_, cells) in enumerate(rows[:SEARCHED]):
        short = [cell for cell in cells if len(words(cell).split()) <= _MOST_WORDS_IN_A_HEADER]
        bands = [found.ages for found in _headings(cells) if found.ages != ALL_AGES]
        counts = {i for i in numbers_in(cells) if not years_in(cells[i])}
        # Counts may look like single years, but they do not rise by equal steps.
        stepped = len(bands) > 4 and len({b[0] - a[0] for a, b in itertools.pairwise(bands)}) <= 3
        named = any(mentions(cell, "age") for cell in short) or len(bands) > 1
        if len(filled(cells)) > 1 and (stepped if counts else named):
            return at
    return None


def _promise(grid: Grid, areas: Areas | None) -> int:
    """One for a sheet that has ages and counts, and two if it also names most of the areas."""
    at = _header_with_ages(grid.rows)
    body = [] if at is None else [cells for _, cells in grid.rows[at + 1 :] if numbers_in(cells)]
    if not body or areas is None:
        return int(bool(body))
    texts = list({cell for cells in body for cell in cells if isinstance(cell, str)})
    found = max(len(set(find_names(texts, known)) - {-1}) for known in (areas.labels, areas.names or ()))
    return 1 + (found > len(areas) / 2)


def _from_grid(grid: Grid, header: int | None) -> Published:
    if not grid.rows:
        raise InputError(f"{grid.name} is empty. Export the table again.")
    at = _header_with_ages(grid.rows) if header is None else None
    top, bottom = _header_rows(grid.rows, header_position(grid, header) if at is None else at)
    above, header_rows, below = grid.rows[:top], [cells for _, cells in grid.rows[top:bottom]], grid.rows[bottom:]
    end = len(below)
    while end and _is_note(below[end - 1][1]):
        end -= 1
    if not end:
        raise InputError(f"{grid.name} has a header ({quoted(header_rows[0])}) but no counts under it. Give header=.")
    body, footer = below[:end], below[end:]
    lone = [cells for _, cells in body if len(filled(cells)) == 1 and not numbers_in(cells)]
    body = [(number, cells) for number, cells in body if cells not in header_rows and cells not in lone]
    headers, corner = _joined(header_rows), header_rows[0][0]
    if again := [number for number, cells in body if corner and cells[0] == corner and not numbers_in(cells)]:
        raise InputError(f"{grid.place(again[0])} starts another table under the first. {ONE_TABLE}")
    if grid.separator:
        check_widths(grid, headers, body)
    cells = list(itertools.zip_longest(*(cells for _, cells in body), fillvalue=""))
    headers = [*headers, *[""] * len(cells)][: len(cells)]
    notes = [
        f"left out the text {where} the table, from {quoted(rows[0][1])}."
        for where, rows in (("above", above), ("under", footer))
        if rows
    ]
    title = " ".join(str(cell) for _, row in above for cell in row)
    found = _published(grid.name, headers, cells, [number for number, _ in body], title, notes)
    if lone:
        found.warn(
            f"has lines with a name and no counts, which were left out: {', '.join(map(quoted, lone[:5]))}. If they "
            "head the rows under them, put those names in a column of their own."
        )
    return found


def _is_note(cells: Sequence[object]) -> bool:
    """Whether a row has no counts. A note may end in a year, and Fonte Boa is a place."""
    start = next(str(cell).strip() for cell in cells if str(cell).strip())
    announced = start.startswith(("*", "#")) or means(words(start).partition(" ")[0], "note")
    return all(announced and years_in(cells[i]) for i in numbers_in(cells))


def _header_rows(rows: list[Row], at: int) -> tuple[int, int]:
    """The range of the header, which has several rows where, say, "Urban" stands over "Male" and "Female"."""
    top, bottom = at, at + 1
    while bottom < len(rows) and _continues_the_header(rows[bottom][1], rows[at][1]):
        bottom += 1
    used = next((filled(cells) - {0} for _, cells in rows[bottom:] if numbers_in(cells)), set())
    while (
        top > 0 and filled(rows[top - 1][1]) - {0} and not _names_each([cells for _, cells in rows[top:bottom]], used)
    ):
        top -= 1
    return top, bottom


def _continues_the_header(cells: Sequence[object], header: Sequence[object]) -> bool:
    if numbers_in(cells) or _is_tags(cells) or cells == header:
        return False
    return (
        "" in (cells[0], header[0]) or cells[0] == header[0] or len(_headings(cells)) > max(1, len(filled(cells)) / 2)
    )


def _names_each(rows: Sequence[Sequence[object]], used: set[int]) -> bool:
    """Whether these rows give each column that is in use a header of its own."""
    headers = [header for i, header in enumerate(_joined(rows)) if i in used]
    return "" not in headers and len(set(headers)) == len(headers)


def _joined(rows: Sequence[Sequence[object]]) -> list[str]:
    """One header from several rows. A label in an upper row reaches over the blank cells to its right."""
    headers = [""] * max(map(len, rows))
    for depth, cells in enumerate(rows):
        lower, label = {i for row in rows[depth + 1 :] for i in filled(row)}, ""
        for i, cell in enumerate([*cells, *[""] * (len(headers) - len(cells))]):
            label = tidy(columns.label(cell)) or (label if i in lower else "")
            headers[i] = headers[i] if headers[i] == label else f"{headers[i]} {label}".strip()
    return headers


def restricted(published: Published, where: Mapping[str, object]) -> Published:
    """The rows that have, for each column of `where`, its value or one of its values.

    If the years stand in the headers, a year keeps the columns that are of that year.
    """
    for wanted, given in where.items():
        table, values = published.table, list(given) if isinstance(given, list | tuple | set) else [given]
        years = {name: set(columns.labels(years_in(name))) for name in table}
        dated = {name for name in table if years[name] & set(columns.labels(values))}
        if dated and means(wanted, "period") and find_names([wanted], table.columns)[0] < 0:
            table = table[[name for name in table if name in dated or not years[name]]]
        else:
            labels = published.labels(published.column(wanted, "where"))
            known = list(labels.unique())
            if ((at := find_names(values, known)) < 0).any():
                absent = values[int(at.argmin())]
                raise published.error(f"has no row where {wanted} is {absent!r}. {suggestion(absent, known)}")
            table = table[labels.isin([known[i] for i in at])]
        published = replace(published, table=table)
        published.notes.append(f"kept only the part where {wanted} is {listing(values)}.")
    return published
