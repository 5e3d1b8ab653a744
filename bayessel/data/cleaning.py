"""An analysis file's [missing], [filter] and [recode]: plain data, each with an account of what it did."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.labels import book_of, codes_of, without_labels
from bayessel.data.values import spells_missing
from bayessel.errors import InputError, listing, suggestion, warn

_CONDITIONS = ("keep", "drop", "min", "max", "missing")
#: By column, the code of each value that the file itself declares missing, indexed by its row.
type Reasons = Mapping[str, pd.Series]
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def _key(value: Any) -> str:
    """Values match despite case and outer spaces, and numbers despite their spelling."""
    text = columns.label(value).strip().casefold()
    if text.isdecimal():
        return text.lstrip("0") or "0"
    try:
        return columns.label(float(text)) if math.isfinite(float(text)) else text
    except ValueError:
        return text


class _Values:
    """A column's distinct values, each known by its code and by its label.

    The first `present` are values proper. The rest are kinds of missing value, such as Stata's ".a".
    """

    def __init__(self, data: pd.DataFrame, name: str, role: str, reasons: Reasons | None = None) -> None:
        self.series, self.role = columns.column(data, name, role), role
        self.index, distinct = pd.factorize(self.series, sort=isinstance(self.series.dtype, pd.CategoricalDtype))
        book = book_of(self.series)
        other = book if codes_of(self.series) is None else {text: code for code, text in book.items()}
        self.names = [[value, *([other[value]] if value in other else [])] for value in distinct.tolist()]
        self.present, self.book = len(self.names), book
        if reasons and name in reasons:
            index, kinds = pd.factorize(reasons[name].reindex(data.index))
            self.index = np.where(index >= 0, index + self.present, self.index)
            for kind in kinds.tolist():
                code = kind.removeprefix(".") if isinstance(kind, str) else kind
                self.names.append([kind, *([book[code]] if code in book else [])])
        self.shown = [" = ".join(listing([name]) for name in map(_whole, names)) for names in self.names]

    def find(self, wanted: Any) -> list[int]:
        """The distinct value that `wanted` names, if it occurs."""
        if not isinstance(wanted, str | int | float):
            raise InputError(f"{self.role}: {wanted!r} is not a value. Give numbers, or text in quotes.")
        for key in (columns.label, _key):
            found = [i for i, names in enumerate(self.names) if key(wanted) in map(key, names)]
            if len(found) > 1:
                options = " or ".join(self.shown[i] for i in found)
                raise InputError(f"{self.role}: {wanted!r} could mean {options}. Spell it as the data does.")
            if found:
                return found
        if found := [i for i, names in enumerate(self.names) if _single(wanted) in names]:
            return found
        truths = [i for i, names in enumerate(self.names) if isinstance(names[0], bool)]
        return [i for i in truths if str(int(self.names[i][0])) == _TRUTH.get(_key(wanted), _key(wanted))]

    def absent(self, wanted: list[Any]) -> list[Any]:
        """The values that no row has, with a warning of any that looks like a slip.

        A code may be listed in case it occurs, if the file labels it or it is a whole number among others that occur.
        """
        absent = [value for value in wanted if not self.find(value)]
        known = {_key(name) for code, text in self.book.items() for name in (code, f".{code}", text)}
        for value in absent:
            spare = _key(value).lstrip("-").isdecimal() and len(absent) < len(wanted)
            if not (spare or _key(value) in known or spells_missing(str(value))):
                hint = suggestion(value, [columns.label(name) for names in self.names for name in names])
                warn(f"{self.role}: no row has the value {value!r}. {hint}")
        return absent

    def rows(self, wanted: Any, if_absent: str = "pass") -> np.ndarray:
        """The rows that hold one of the values. One that never occurs may "pass", "warn" or "fail"."""
        found: list[int] = []
        for value in wanted if isinstance(wanted, list) else [wanted]:
            found += (hits := self.find(value))
            if not hits and if_absent != "pass":
                hint = suggestion(value, [columns.label(names[0]) for names in self.names])
                if if_absent == "fail":
                    raise InputError(f"{self.role}: no row has the value {value!r}. {hint}")
                warn(f"{self.role}: no row has the value {value!r}. {hint}")
        return np.isin(self.index, found)


def _single(value: Any) -> float:
    """A decimal as a column of single precision holds it, or NaN for anything else."""
    try:
        number = float(value)
    except ValueError:
        return math.nan
    return float(np.float32(number)) if abs(number) < 1e7 else math.nan


def _bound(bound: float, numbers: np.ndarray) -> float:
    """A bound at the column's own precision, so that 10.9 is not below 10.9."""
    known = numbers[np.abs(numbers) < 1e30]
    return _single(bound) if abs(bound) < 1e7 and (known.astype(np.float32) == known).all() else bound


def _never_seen(absent: list[Any]) -> str:
    return f" No row has {listing(absent)}." if absent else ""


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * int(count != 1)}"


def _listed(wanted: Any) -> str:
    return listing(wanted if isinstance(wanted, list) else [wanted])


def declare_missing(
    data: pd.DataFrame, rules: Mapping[str, Any], reasons: Reasons | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The data with each column's listed codes set to missing, and a sentence a column."""
    data, sentences = data.copy(deep=False), []
    for name, codes in rules.items():
        values = _Values(data, name, f"[missing] {name}", reasons)
        blank = values.rows(codes)
        absent = values.absent(codes if isinstance(codes, list) else [codes])
        data[name] = _narrowed(values.series.mask(blank)) if blank.any() else values.series
        sentences.append(f"{name}: {_listed(codes)} was declared missing, in {_rows(int(blank.sum()))}.")
        sentences[-1] += _never_seen(absent if blank.any() else [])
    return data, sentences


def _narrowed(values: pd.Series) -> pd.Series:
    """Once words such as "refused" are gone, a column of text may be one of numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(values) or values.dtype.kind in "mM":
        return values
    texts = values.dropna().astype(str)
    plain = texts.str.fullmatch(r"[+-]?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d+)?").all()
    return pd.to_numeric(values.astype(object)) if plain else values


def filter_rows(
    data: pd.DataFrame, rules: Mapping[str, Any], reasons: Reasons | None = None
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that meet every rule, and how many left for each reason. A row counts under its first reason."""
    kept, left_out = np.ones(len(data), dtype=bool), {}
    for name, rule in rules.items():
        for reason, failing in _failures(data, name, rule, reasons=reasons):
            if (failing & kept).any() or not reason.endswith(" is missing"):
                left_out[reason] = int((failing & kept).sum())
            kept &= ~failing
    if not kept.any():
        account = "; ".join(f"{count:,} where {reason}" for reason, count in left_out.items())
        raise InputError(f"[filter] leaves no rows: it leaves out {account}. Loosen it.")
    return data[kept] if rules else data, left_out


def all_pass(data: pd.DataFrame, name: str, rule: Any) -> bool:
    """Whether every row is known to meet one column's rule."""
    try:
        return not any(failing.any() for _, failing in _failures(data, name, rule, strict=False))
    except InputError:  # such as a bound on age where the table has age groups
        return False


def _failures(
    data: pd.DataFrame, name: str, rule: Any, strict: bool = True, reasons: Reasons | None = None
) -> list[tuple[str, np.ndarray]]:
    role, rule = f"[filter] {name}", rule if isinstance(rule, dict) else {"keep": rule}
    for key in rule:
        if key not in _CONDITIONS:
            raise InputError(f"{role} has no condition {key!r}. {suggestion(key, _CONDITIONS)}")
    if not rule or not isinstance(rule.get("missing", False), bool):
        raise InputError(f"{role} needs a condition, such as {{ min = 15 }}. `missing` takes true or false.")
    values = _Values(data, name, role, reasons)
    present, found = values.series.notna().to_numpy() | values.rows(rule.get("keep", [])), []
    if not rule.get("missing", rule.keys() == {"drop"}):
        found.append((f"{name} is missing", ~present))
    if "keep" in rule:
        found.append(
            (
                f"{name} is not {_listed(rule['keep'])}",
                present & ~values.rows(rule["keep"], "fail" if strict else "pass"),
            )
        )
    if "drop" in rule:
        found.append((f"{name} is {_listed(rule['drop'])}", values.rows(rule["drop"], "warn" if strict else "pass")))
    for key, word, beyond in (("min", "below", np.less), ("max", "above", np.greater)):
        if key in rule:
            if type(rule[key]) not in (int, float) or math.isnan(rule[key]):
                raise InputError(f"{role}: {key} must be a number, not {rule[key]!r}.")
            # A bound is one way to leave out a code such as 98, so that code draws no warning here.
            codes = codes_of(values.series)
            bare = pd.DataFrame({name: (values.series if codes is None else codes).array}, data.index)
            numbers = columns.numeric(bare, name, role, allow_missing=True)
            found.append((f"{name} is {word} {rule[key]}", beyond(numbers, _bound(rule[key], numbers))))
    return found


def recode(
    data: pd.DataFrame, rules: Mapping[str, Any], reasons: Reasons | None = None, whole: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The data with codes mapped, and a sentence a column. Every rule reads the columns as they were before any.

    `whole` is the table as it was read, so that a value since filtered out is not taken for a slip.
    """
    result, sentences = without_labels(data, rules).copy(deep=False), []
    for name, rule in rules.items():
        role = f"[recode] {name}"
        if not isinstance(rule, dict):
            raise InputError(f"{role} must map old values to new, as in {name} = {{ 1 = 0, 2 = 1 }}, not be {rule!r}.")
        rule = rule if isinstance(rule.get("values"), dict) else {"values": rule}
        for key in rule.keys() - {"from", "values", "missing"}:
            raise InputError(f"{role} has no key {key!r}. {suggestion(key, ['from', 'values', 'missing'])}")
        source = rule.get("from", name)
        values = _Values(data, source, role, reasons)
        new = [rule.get("missing") if value is None else value for value in [*_targets(values, rule["values"]), None]]
        absent = (values if whole is None else _Values(whole, source, role, reasons)).absent(list(rule["values"]))
        kinds = {type(value) for value in [*rule["values"].values(), new[-1]] if value is not None}
        if not (kinds <= {int, float, bool} or kinds == {str}):
            raise InputError(f"{role}: the new values must be all numbers or all text. For no value, use [missing].")
        cells = np.array(new, dtype=object if str in kinds else float)[values.index]
        order = dict.fromkeys(value for value in [*rule["values"].values(), new[-1]] if value is not None)
        result[name] = pd.Categorical(cells, list(order)) if str in kinds else cells
        counts = np.roll(np.bincount(values.index + 1, minlength=len(new)), -1)
        steps = [
            f"{old} to {value!r} ({_rows(int(count))})"
            for old, value, count in zip([*values.shown, "missing"], new, counts, strict=True)
            if value is not None
        ]
        more = f"; and {len(steps) - 12} more" if len(steps) > 12 else ""
        sentences.append(f"{name} was recoded{f' from {source}' * (source != name)}: {'; '.join(steps[:12])}{more}.")
        sentences[-1] += _never_seen(absent)
    return result, sentences


def _targets(values: _Values, mapping: Mapping[str, Any]) -> list[Any]:
    """The new value of each distinct old one."""
    new: list[Any] = [None] * len(values.names)
    for old, value in mapping.items():
        if not isinstance(value, str | int | float):
            raise InputError(
                f'{values.role}: {old} must become one number or text, not {value!r}. Quote a decimal code: "1.5" = 1.'
            )
        if not values.find(old) and spells_missing(old) and (values.index < 0).any():
            raise InputError(
                f"{values.role}: {old!r} was read as a missing value. To map all missing values, write "
                f"{{ values = {{ ... }}, missing = {value!r} }}; to keep {old!r} apart, list the column in [read] text."
            )
        for i in values.find(old):
            if new[i] is not None and new[i] != value:
                raise InputError(f"{values.role}: {values.shown[i]} becomes both {new[i]!r} and {value!r}. Keep one.")
            new[i] = value
    if unmapped := [shown for shown, value in zip(values.shown[: values.present], new, strict=False) if value is None]:
        more = f" and {len(unmapped) - 10} more" if len(unmapped) > 10 else ""
        raise InputError(
            f"{values.role}: the data also holds {', '.join(unmapped[:10])}{more}. "
            "Give each a new value, or list it under [missing]."
        )
    return new
