"""Cells as people type them, turned into columns of numbers or of labels."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessel.errors import InputError, listing, warn

#: Missing in any column.
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!", "\\n", "?", ".", "..", "..."}
DASHES = {"-", "--", "\u2013", "\u2014"}
_MISSING |= DASHES
#: Missing only among numbers or yes and no. Elsewhere "none" may be an answer, as for schooling.
_MISSING_NUMBER = {"none", "missing", "-nan"}
_TRUTHS = {"true", "false", "yes", "no"}
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_NARROW = {0x2212: "-", 0x2019: "'"} | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def _grammar(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+" + (r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else "")
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+| ?%)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
#: Digits that a number would not keep: a leading zero, or more than a float holds.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")


def tidy(text: str) -> str:
    """Text with single spaces, none at its ends, no invisible characters, and each accent in one form."""
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).split())


def _narrow(text: str) -> str:
    return text if text.isascii() else text.translate(_NARROW)


def spells_missing(text: str) -> bool:
    """Whether `read_table` may take this text for a missing value."""
    return text.casefold() in _MISSING or text.casefold() in _MISSING_NUMBER


def is_number(cell: Any, or_missing: bool = False) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = _narrow(tidy(cell))
    return (or_missing and spells_missing(text)) or any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def as_typed(values: pd.Series) -> pd.Series:
    """Single-precision numbers as the decimals that were typed: 99.9, and not 99.90000153."""
    distinct, index = np.unique(values.to_numpy(dtype=np.float32, na_value=np.nan), return_inverse=True)
    decimals = np.where(distinct == np.round(distinct), distinct, distinct.astype(str).astype(float))
    return pd.Series(decimals[index], values.index, name=values.name)


class Column:
    """A column's distinct cells, tidied, with None for a missing one.

    `as_text` keeps all but blank cells as text, with their spaces unless `padded` is false.
    """

    def __init__(self, name: str, cells: Sequence[Any], as_text: bool = False, padded: bool = True) -> None:
        self.name, self._as_text = name, as_text
        self._index, distinct = pd.factorize(np.fromiter(cells, object, len(cells)), use_na_sentinel=False)
        found = [tidy(cell) if isinstance(cell, str) else None if pd.isna(cell) else cell for cell in distinct]
        if as_text and padded:
            found = [raw if cell and isinstance(raw, str) else cell for raw, cell in zip(distinct, found, strict=True)]
        # Beside a plus sign, a dash is a negative result.
        missing = {""} if as_text else _MISSING - DASHES if "+" in found else _MISSING
        self._cells = [None if isinstance(cell, str) and cell.casefold() in missing else cell for cell in found]
        texts = {} if as_text else {i: _narrow(cell) for i, cell in enumerate(self._cells) if isinstance(cell, str)}
        #: By decimal mark, the cells that are numbers under it.
        self._valid = {mark: {i for i, t in texts.items() if g.fullmatch(t)} for mark, g in _GRAMMARS.items()}
        self._numerals = {i: text for i, text in texts.items() if i in self._valid["."] or i in self._valid[","]}
        self._words = {i: text.casefold() for i, text in texts.items() if i not in self._numerals}
        if set(self._words.values()) <= _MISSING_NUMBER or (
            set(self._words.values()) <= _MISSING_NUMBER | _TRUTHS and not self._numerals
        ):
            for i in [i for i, word in self._words.items() if word in _MISSING_NUMBER]:
                self._cells[i] = None
                del self._words[i]
        counts = np.bincount(self._index)
        #: Whether the column is numbers, apart perhaps from a few words such as "refused".
        self._quantity = len(self._words) <= 3 or counts[list(self._words)].sum() < len(cells) / 2

    @property
    def marks(self) -> list[str]:
        """The decimal marks under which all the numerals can be read."""
        return [mark for mark, valid in self._valid.items() if len(valid) == len(self._numerals)]

    @property
    def has_commas(self) -> bool:
        return any("," in text for text in self._numerals.values())

    @property
    def evidence(self) -> str | None:
        """The decimal mark that this column proves, if any."""
        return self.marks[0] if len(self.marks) == 1 and not self._words else None

    def values(self, decimal: str | None, usual: str | None, place: Callable[[int], str]) -> Any:
        """The column. `decimal` is the user's mark, and `usual` the one that the rest of the file suggests."""
        cells = list(self._cells)
        if self._as_text or any(_IDENTIFIER.fullmatch(text) for text in self._numerals.values()):
            return self.labels()
        if self._numerals and self._quantity and (mark := self._mark(decimal, usual, place)):
            for i, text in self._numerals.items():
                text = text.translate(_PLAIN[mark])
                cells[i] = float(f"{text[:-1]}e-2") if text.endswith("%") else float(text)
            if self._words:
                self._cells = cells
        present = [cell for cell in cells if cell is not None]
        if all(isinstance(cell, int | float) for cell in present):
            numbers = np.array(cells, dtype=float)
            whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
            return (numbers.astype(np.int64) if whole else numbers)[self._index]
        if all(isinstance(cell, datetime.datetime) for cell in present):
            return pd.DatetimeIndex(cells)[self._index]
        if len(self._words) == len(present) and set(self._words.values()) <= {"true", "false"}:
            truths = np.array([self._words.get(i, "") == "true" for i in range(len(cells))])
            if len(present) < len(cells):
                return pd.arrays.BooleanArray(truths, np.array([cell is None for cell in cells]))[self._index]
            return truths[self._index]
        return self.labels()

    def _mark(self, decimal: str | None, usual: str | None, place: Callable[[int], str]) -> str | None:
        """The decimal mark to read this column by. A mix stays text if it has words, and is otherwise refused."""

        def example(among: set[int]) -> str:
            first = min(among)
            return f"{place(int(np.argmax(self._index == first)))}: column {self.name!r} has {self._cells[first]!r}"

        marks = [mark for mark in self.marks if decimal in (None, mark)]
        percent = {i for i, text in self._numerals.items() if text.endswith("%")}
        bare = {
            i for i, cell in enumerate(self._cells) if cell not in (None, 0, "0") and i not in self._words
        } - percent
        marked = {i for i, text in self._numerals.items() if "." in text or "," in text} if len(marks) == 2 else set()
        if not marks:
            mark = decimal or max(self._valid, key=lambda mark: len(self._valid[mark]))
            problem = (
                f"{example(self._numerals.keys() - self._valid[mark])}, but its decimal mark is {mark!r}. Retype it"
            )
        elif percent and bare:
            problem = f"{example(min(bare, percent, key=len))}, and only some of its values have a % sign. Retype it"
        elif marked and usual is None:
            problem = f"{example(marked)}, which may be thousands or a decimal. Give the mark as decimal="
        else:
            return usual if marked else marks[0]
        if self._words:
            return None
        raise InputError(f"{problem}, or give text=[{self.name!r}] to keep the column as text.")

    def labels(self) -> pd.Series:
        """The column as text. Spellings that differ only in letter case or a final full stop become the commonest."""
        texts = [
            None if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
            for cell in self._cells
        ]
        spellings: dict[str, dict[str, int]] = {}
        for text, count in zip(texts, np.bincount(self._index).tolist(), strict=True):
            if text is not None and not self._as_text:
                counts = spellings.setdefault(_narrow(text).casefold().removesuffix("."), {})
                counts[text] = counts.get(text, 0) + count
        merged: dict[str, str] = {}
        apart = []
        for counts in (counts for counts in spellings.values() if len(counts) > 1):
            commonest = max(counts, key=counts.__getitem__)
            odd = sum(text not in (text.lower(), text.upper(), text.title(), text.capitalize()) for text in counts)
            if odd > 1 or (" " not in commonest and any(map(str.isdigit, commonest))):
                apart += list(counts)  # these look like identifiers, in which case may matter
            else:
                merged |= {text: commonest for text in counts if text != commonest}
        if merged:
            pairs = ", ".join(f"{old!r} as {new!r}" for old, new in list(merged.items())[:5])
            more = f" and {len(merged) - 5} more" if len(merged) > 5 else ""
            warn(f"Column {self.name!r}: read {pairs}{more}. To keep them apart, give text=[{self.name!r}].")
        if apart:
            warn(f"Column {self.name!r} has {listing(apart, 6)}, kept apart. If they are the same, spell them alike.")
        return pd.Series([text and merged.get(text, text) for text in texts]).take(self._index).reset_index(drop=True)
