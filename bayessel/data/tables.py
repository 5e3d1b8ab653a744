"""Reading tables, whatever program saved them."""

import gzip
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.delimited import text_grid
from bayessel.data.grids import Grid, table_in
from bayessel.data.labels import with_labels
from bayessel.data.rfiles import read_r
from bayessel.data.sheets import sheet_grid
from bayessel.data.statistical import FORMATS, Books, column_titles, read_statistical
from bayessel.data.text import decoded, existing_file
from bayessel.data.values import Column, as_typed, tidy
from bayessel.errors import InputError, choose, listing, suggestion, warn, whole_number

_R = (".rds", ".rda", ".rdata")
_EXCEL = (".xlsx", ".xlsm", ".xls")
_PARQUET = (".parquet", ".pq")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", *_EXCEL, *FORMATS, *_R, *_PARQUET)
_OTHERS = (".ods", ".xlsb", ".numbers", ".zip", ".json", ".geojson", ".toml", ".pdf", ".nc")
#: The options that mean something for each kind of file, besides `text`.
_OPTIONS = {
    "a text file": ("header", "separator", "decimal", "encoding"),
    "an Excel file": ("sheet", "header", "decimal"),
    "a Stata, SPSS or SAS file": ("encoding", "codes"),
    "an R file": ("sheet", "encoding", "codes"),
    "a Parquet file": (),
}


@dataclass(frozen=True)
class Options:
    """The kind of a file, and the options of `read_table` that say how to find its cells."""

    kind: str
    sheet: str | int | None
    header: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None

    @classmethod
    def checked(
        cls,
        path: Path,
        sheet: str | int | None,
        header: int | None,
        separator: str | None,
        decimal: str | None,
        encoding: str | None,
        codes: object = None,
    ) -> "Options":
        kind = _kind(path)
        given = {"sheet": sheet, "header": header, "separator": separator, "decimal": decimal, "encoding": encoding}
        for name, value in (given | {"codes": codes}).items():
            if value is not None and name not in _OPTIONS[kind]:
                raise InputError(f"{path.name} is {kind}, for which {name}= means nothing. Remove it.")
        header = None if header is None else whole_number(header, "header")
        decimal = None if decimal is None else choose(decimal, ".,", "decimal mark")
        return cls(kind, sheet, header, separator, decimal, encoding)


def read_table(
    path: str | Path,
    *,
    columns: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: str | Sequence[str] | None = None,
    codes: bool | str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet file as a DataFrame.

    The options are needed only where a file is ambiguous, and the error then names the one to give.

    Parameters
    ----------
    path : str or Path
        The file.
    columns : str or list of str, optional
        The only columns to read, in any letter case. They come in this order.
    sheet : str or int, optional
        An Excel sheet's name, or its position counted from 1. In an R file, the name of a data frame.
    header : int, optional
        The line that holds the column names, counted from 1.
    separator : str, optional
        The character between the cells of a text file.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of the file's text, such as "cp1252".
    text : str or list of str, optional
        Columns to keep as they are written.
    codes : bool, str or list of str, optional
        Labelled columns that are to keep their codes, or True for all. Any other column in which every value has a
        label becomes a Categorical of the labels.

    Returns
    -------
    DataFrame
        The table. Its `attrs["value_labels"]` holds each column's labels by code.

    Notes
    -----
    Tables are read whole into memory. The extensions are `.csv`, `.tsv` (gzipped too), `.xlsx`, `.xls`, `.dta`, `.sav`,
    `.zsav`, `.por`, `.sas7bdat`, `.xpt`, `.rds`, `.rda`, `.RData` and `.parquet`.

    These are read as a clean file would be:

    - Commas, semicolons, tabs or bars; UTF-8, UTF-16 or UTF-32; empty rows and columns; stray spaces.
    - Decimal commas, thousands separators and percent signs, so that `12.5%` is 0.125.
    - Empty, `NA`, `N/A`, `#N/A`, `NaN`, `NULL`, `.`, `-` and `?` are missing. So are `None` and `missing`, among
      numbers or yes and no. `-` is kept in a column that holds `+`.
    - A column with leading zeros, or 16 digits or more, stays text. Long integers in Parquet stay exact, even with
      gaps. Give `text` for a padded DHS `caseid`, `NA` for Namibia, or `1.1` and `1.10` as different codes.
    - R's `write.table`, or columns lined up under their names. Row names become `column_1`.
    - Single precision gives the decimal that was typed: 99.9, not 99.90000153.
    - Dates stay text in a text file. Elsewhere they are dates, which a formula refuses.
    - An Excel cell merged down a column fills each row. A hidden worksheet is read only if you choose it.

    These draw a warning:

    - A title above the header, a repeated header, a last row named Total, or a footnote is left out.
    - `Male` and `MALE` in one column both take the commoner spelling.
    - An Excel formula with no stored value is missing. A merged number, and a hidden sheet that is read because no
      visible one has a table, are named too.
    - An impossible Stata, SPSS or SAS date leaves its column as numbers.
    - Text that is not Unicode is read as Windows-1252. So is all of a text file that mixes UTF-8 with another encoding,
      and `encoding="utf-8"` then names the first line to correct. In Stata, SPSS and SAS files, only the cells that are
      not UTF-8 are read that way.

    These are errors:

    - `1,234`, or `1.234` between semicolons, with nothing else to show the decimal mark.
    - A line with too many or too few fields, a row of units, or tables on several sheets.
    - Fixed-width records with no header, such as a DHS flat file.
    - An `.xpt` file cut short. Version 5 does not count its rows, so a cut that ends both a row and an 80-byte record
      cannot be seen.

    **Labels.** Those of SAS are read from a `.sas7bcat` file beside the data, of the same name or named `formats`. If
    it is unreadable the codes are kept, with a warning. Those of R files are the haven package's.

    - A column in which every value has a label holds the labels, in the order of their codes, and is a factor in
      formulas. Codes that share a label stay apart, as `Other (96)` and `Other (97)`. It serves as a yes or no if its
      codes are 0 and 1, or its labels are yes and no, unless the two conflict.
    - Any other column holds its codes. Using a labelled code as a number, such as 98 for "don't know", draws a warning.
    - Values that the file declares missing are missing. For `.dta`, `.sav` and `.sas7bdat`, a rule in an analysis file
      can still name one by its code or label, as in `values = { 0 = 0, 1 = 1, ".a" = 1 }`.
    - Labels survive `merge`, `join` and `pd.concat` if the first table is a labelled one from here. Stacking codes that
      mean different things draws a warning. A lone Series loses its labels in `pd.concat`, so pass `table[["hiv"]]`.

    Examples
    --------
    >>> survey = bs.read_table("survey.dta", codes=["district"])
    """
    path = existing_file(path, "data file")
    options = Options.checked(path, sheet, header, separator, decimal, encoding, codes)
    source = cells_of(path, options, columns, padded=bool(text))
    if isinstance(source, Grid):
        return _from_grid(source, options.header, options.decimal, text, columns)
    frame, books = source
    if columns is not None:
        frame = frame[_kept(columns, list(frame.columns))]
        books = {name: book for name, book in books.items() if name in frame}
    if frame.empty:
        raise InputError(f"{path.name} has no rows. Export the table again.")
    names = list(frame.columns)
    as_codes = names if codes is True else _named(codes or None, names, "codes")
    as_text = _named(text, names, "text")
    typed = {name: _typed(frame[name], name in as_text, name in books) for name in names}
    return with_labels(pd.DataFrame(typed), books, [*as_codes, *as_text])


def cells_of(
    path: Path,
    options: Options,
    columns: str | Sequence[str] | None = None,
    *,
    padded: bool = False,
    wanted: Callable[[Grid], int] | None = None,
) -> Grid | tuple[pd.DataFrame, Books]:
    """A text file's or worksheet's cells, or the table and labels of a format that has types.

    `wanted` scores each worksheet, for the choice among several.
    """
    with _reading(path, options.kind):
        if options.kind == "a text file":
            raw = path.read_bytes()
            raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
            return text_grid(decoded(raw, path.name, options.encoding), path.name, options.separator, padded=padded)
        if options.kind == "an Excel file":
            return sheet_grid(path.read_bytes(), path.name, options.sheet, wanted)
        if options.kind == "an R file":
            return read_r(path, options.sheet, options.encoding)
        if options.kind == "a Parquet file":
            return _parquet(path)
        kept = None if columns is None else _kept(columns, list(column_titles(path, options.encoding)))
        return read_statistical(path, options.encoding, kept)


def _kind(path: Path) -> str:
    """By content where that is plain, as a "spreadsheet" is often text and a "CSV" sometimes a workbook."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{path.name} is empty. Export the table again.")
    if suffix in _OTHERS:
        raise InputError(f"{path.name} is not a kind of table that can be read. Unpack it, or save it as CSV or .xlsx.")
    if suffix in FORMATS:
        return "a Stata, SPSS or SAS file"
    if suffix in _R:
        return "an R file"
    if suffix in _PARQUET:
        return "a Parquet file"
    return "an Excel file" if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else "a text file"


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # each library has its own errors for a damaged file, and few of them are documented
        cure = "give encoding=" if "encoding" in _OPTIONS[kind] else "remove any password"
        raise InputError(f"{path.name} cannot be read as {kind} ({error}). Export it again, or {cure}.") from error


def _named(given: Any, names: list[str], option: str) -> list[str]:
    """The columns that an option names, in any letter case."""
    if not (given is None or isinstance(given, str | list | tuple)):
        raise InputError(f"{option} must be a list of columns, not {given!r}.")
    found: list[str] = []
    for wanted in [given] if isinstance(given, str) else given or []:
        matches = [wanted] if wanted in names else [n for n in names if n.casefold() == str(wanted).casefold()]
        if not matches:
            raise InputError(f"{option}: the file has no column {wanted!r}. {suggestion(wanted, names)}")
        found += matches
    return found


def _kept(columns: str | Sequence[str], names: list[str]) -> list[str]:
    if not (kept := list(dict.fromkeys(_named(columns, names, "columns")))):
        raise InputError("columns is empty. Name at least one, or leave it out to read them all.")
    return kept


def _from_grid(
    grid: Grid, header: int | None, decimal: str | None, text: Any, wanted: str | Sequence[str] | None
) -> pd.DataFrame:
    names, numbers, cells = table_in(grid, header)
    if wanted is not None:
        kept = _kept(wanted, names)
        names, cells = kept, [cells[names.index(name)] for name in kept]
    as_text = _named(text, names, "text")
    columns = [Column(name, column, name in as_text) for name, column in zip(names, cells, strict=True)]
    proven = {column.evidence for column in columns} - {None}
    if len(proven) > 1 and decimal is None:
        commas = listing(column.name for column in columns if column.evidence == ",")
        warn(f"{grid.name} has decimal points, but {commas} was read with decimal commas. For lists, give text=.")
    found = {}
    for i, column in enumerate(columns):
        # Left to itself, 1.234 has a decimal point where commas or tabs part the fields. 1,234 is never plain.
        plain = "." if grid.separator != ";" and "," not in proven and not column.has_commas else None
        usual = next(iter(proven)) if len(proven) == 1 else plain
        found[i] = column.values(decimal, usual, lambda row: grid.place(numbers[row]))
    frame = pd.DataFrame(found).set_axis(names, axis=1)
    _warn_of_total(frame, grid.place(numbers[-1]))
    return frame


def _warn_of_total(frame: pd.DataFrame, place: str) -> None:
    """A national row under a table of areas would be counted as one more area."""
    for name, values in frame.select_dtypes("number").items():
        rest, last = values.to_numpy()[:-1], values.iloc[-1]
        if (rest > 0).sum() >= 4 and last >= 100 and np.isclose(np.nansum(rest), last, rtol=1e-9):
            warn(f"{place}: {name!r} is the sum of the rows above. If this is a row of totals, delete it.")
            return


def _parquet(path: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    import pyarrow.parquet

    stored = pyarrow.parquet.read_table(path)
    frame = stored.to_pandas()
    for name in frame.select_dtypes("float"):
        # Whole numbers with gaps arrive as floats, in which long identifiers run together.
        if name in stored.column_names and pyarrow.types.is_integer(stored[name].type) and _too_long(frame[name]):
            frame[name] = pd.array(stored[name].to_pylist())
    kept = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(kept) if kept else frame).reset_index(drop=True)
    frame.attrs = {}
    return frame.rename(columns=lambda name: tidy(str(name))), {}


def _too_long(values: pd.Series) -> bool:
    return bool((values.astype(float).abs() >= 2**53).any())


def _typed(values: pd.Series, as_text: bool, labelled: bool) -> pd.Series:
    """A column from a format that has types. Numbers stay numbers, and text stays text but is tidied."""
    held = pd.api.types.infer_dtype(values, skipna=True) if values.dtype == object else None
    if held in ("date", "datetime") and not as_text:
        return pd.Series(np.array(values.where(values.notna(), None), dtype="datetime64[us]"), values.index)
    if values.dtype == object and all(type(cell) in (int, float, Decimal) for cell in values.dropna()):
        as_text = as_text or (held in ("integer", "decimal") and _too_long(values))
        values = values if as_text else values.astype(float)
    if str(values.dtype).lower() == "float32":
        values = as_typed(values)
    textual = pd.api.types.infer_dtype(values, skipna=True) == "string"
    if not (as_text or textual):
        return values
    return Column(str(values.name), values.tolist(), as_text or labelled, padded=as_text and not labelled).labels()


def names_an_option(error: InputError) -> bool:
    """Whether the way out of an error is an option of `read_table`."""
    return bool(re.search(r"\b(sheet|header|separator|decimal|encoding|text)=", str(error)))


def read_side_table(path: str | Path, **options: Any) -> pd.DataFrame:
    """`read_table`, for a small table that a flag names, whose user may have no place to give an option."""
    try:
        return read_table(path, **options)
    except InputError as error:
        if not names_an_option(error):
            raise
        raise InputError(
            f"{error} With no such option, save the table as a CSV file with one row of headers, and plain numbers "
            "such as 5200 or 0.125."
        ) from None
