"""Stata, SPSS and SAS files: their values, their labels, and the reasons they give for missing values."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayessel.data.text import decoded_cell, encoding_of
from bayessel.data.values import as_typed
from bayessel.errors import InputError, listing, warn

FORMATS = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_DATE_FORMAT = re.compile(r"^%-?[td]|DATE|TIME|YY|8601", re.IGNORECASE)
type Books = dict[str, dict[Any, str]]


class _Contents(NamedTuple):
    frame: pd.DataFrame
    #: pyreadstat's metadata.
    about: Any
    #: Whether the text is still the file's bytes, each held as the Latin-1 character of that number.
    undecoded: bool


def column_titles(path: Path, encoding: str | None) -> dict[str, str]:
    """Each column's name and title, without reading the rows."""
    about = _read(path, encoding, metadataonly=True).about
    return {name: about.column_names_to_labels.get(name) or "" for name in about.column_names}


def read_statistical(path: Path, encoding: str | None, names: list[str] | None = None) -> tuple[pd.DataFrame, Books]:
    """The file's table, or the named columns of it, and each column's labels by code."""
    frame, about, undecoded = _read_despite_dates(path, encoding, names)
    books = dict(about.variable_value_labels)
    if undecoded:
        frame, books = _with_text(frame, books, path.name)
    suffix = path.suffix.lower()
    if suffix == ".xpt":
        whole = about if names is None else _read(path, encoding, metadataonly=True).about
        _check_whole(path, sum(whole.variable_storage_width.values()))
    if suffix in (".sas7bdat", ".xpt"):
        books = _catalogue_labels(path, encoding, about.original_variable_types) or books
    for name in frame.select_dtypes("number") if suffix == ".dta" else ():
        # pyreadstat knows the plain date formats, but not one such as %tdDD/NN/CCYY.
        shown = re.match(r"%-?(td|d|tc|tC)", about.original_variable_types.get(name) or "")
        if shown and frame[name].abs().max() < (8e4 if "d" in shown[1] else 7e12):
            frame[name] = pd.to_datetime(frame[name], unit="D" if "d" in shown[1] else "ms", origin="1960-01-01")
        elif about.readstat_variable_types.get(name) == "float":
            frame[name] = as_typed(frame[name])
    return frame, books


def _read(path: Path, encoding: str | None, **options: Any) -> _Contents:
    """pyreadstat decodes text as the file or the user says. A file that belies its own header is left undecoded."""
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{FORMATS[path.suffix.lower()]}")
    try:
        frame, about = reader(path, **options, **({"encoding": encoding} if encoding else {}))
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        about_text = isinstance(error, UnicodeError) or re.search("encoding|byte sequence", str(error))
        if not about_text or (encoding or "utf8").lower().replace("-", "") != "utf8":
            raise
        frame, about = reader(path, **options, encoding="latin1")
        return _Contents(frame, about, undecoded=True)
    return _Contents(frame, about, undecoded=False)


def _read_despite_dates(path: Path, encoding: str | None, names: list[str] | None) -> _Contents:
    try:
        return _read(path, encoding, usecols=names)
    except UnicodeError:
        raise
    except (OverflowError, ValueError):
        frame, about, _ = found = _read(path, encoding, usecols=names, disable_datetime_conversion=True)
    for name in [name for name, shown in about.original_variable_types.items() if _DATE_FORMAT.search(shown or "")]:
        try:
            frame[name] = _read(path, encoding, usecols=[name]).frame[name]
        except (OverflowError, ValueError):
            warn(
                f"{path.name}: column {name!r} holds an impossible date, so it was left as the file's numbers "
                f"({frame[name].min():g} to {frame[name].max():g}). Correct it before you use that column."
            )
    return found


def _with_text(frame: pd.DataFrame, books: Books, file: str) -> tuple[pd.DataFrame, Books]:
    """An undecoded table and its labels, with each cell decoded by itself."""
    guessed = []

    @lru_cache(maxsize=None, typed=True)
    def text(cell: object) -> Any:
        if not isinstance(cell, str) or cell.isascii():
            return cell
        raw = cell.encode("latin1")
        found = decoded_cell(raw)
        if encoding_of(raw) != "utf_8":
            guessed.append(found)
        return found

    for name in frame.columns:
        if pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = frame[name].map(text)
    books = {text(name): {text(code): text(label) for code, label in book.items()} for name, book in books.items()}
    frame = frame.rename(columns=text)
    if guessed:
        warn(
            f"{file} has bytes that are not UTF-8. They were read as Windows-1252, giving "
            f"{listing(guessed, 3)}. If that is misspelt, correct the file or give encoding=."
        )
    return frame, books


def _check_whole(path: Path, row_bytes: int) -> None:
    """A transport file need not count its rows, but ends with a whole row and blanks to a multiple of 80 bytes."""
    raw = path.read_bytes()
    start = raw.find(b"HEADER RECORD*******OBS") + 80
    if start < 80 or not row_bytes or raw.find(b"HEADER RECORD*******MEMB", start) >= 0:
        return
    rows, rest = divmod(len(raw) - start, row_bytes)
    stated = raw[start - 32 : start - 17].strip() if b"OBSV8" in raw[start - 80 : start] else b""
    if raw[len(raw) - rest :].strip(b" \0") or rest >= 80 or (stated.isdigit() and int(stated) > rows):
        raise InputError(f"{path.name} was cut short after row {rows:,}. Download or export it again.")
    if len(raw) % 80:
        warn(f"{path.name} does not end as a transport file should. Check that it has only {rows:,} rows.")


def format_name(shown: str) -> str:
    """A SAS format less its width, so that SEXF8. is SEXF. A format's own name never ends in a digit."""
    return re.sub(r"\d*\.?\d*$", "", shown.strip()).upper()


def _catalogue_labels(path: Path, encoding: str | None, formats: dict[str, str | None]) -> Books:
    import pyreadstat

    beside = {other.name.lower(): other for other in path.parent.glob("*")}
    for name in (f"{path.stem.lower()}.sas7bcat", "formats.sas7bcat"):
        if name not in beside:
            continue
        try:
            found = pyreadstat.read_sas7bcat(beside[name], encoding=encoding)[1].value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OSError) as error:
            warn(f"{beside[name].name} cannot be read ({error}), so its labels are not on the codes of {path.name}.")
            continue
        books = {format_name(key): book for key, book in found.items()}
        return {column: books[key] for column, shown in formats.items() if (key := format_name(shown or "")) in books}
    return {}


def missing_reasons(path: Path, encoding: str | None, names: Sequence[str]) -> dict[str, pd.Series]:
    """For these columns, the code of each value that the file declares missing, such as ".a" or SPSS's 9."""
    if not names or FORMATS.get(path.suffix.lower()) not in ("dta", "sav", "sas7bdat"):
        return {}
    options = {"usecols": list(names), "disable_datetime_conversion": True}
    plain, full = (_read(path, encoding, user_missing=kept, **options).frame for kept in (False, True))
    found = {name: full[name][plain[name].isna()].dropna() for name in full.columns}
    dotted = FORMATS[path.suffix.lower()] != "sav"
    return {name: "." + codes.astype(str) if dotted else codes for name, codes in found.items() if len(codes)}
