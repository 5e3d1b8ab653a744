"""The values of a formula's variables: columns, factors and a short list of functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data import columns
from bayessel.errors import InputError, listing, suggestion, warn
from bayessel.terms.formula import Node

FACTOR_CALLS = ("factor", "C", "as.factor")
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.asarray,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "qlogis": special.logit,
    "qnorm": special.ndtri,
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}


def is_factor(node: Node, data: pd.DataFrame, role: str) -> bool:
    """Whether the variable is a set of labels and not a number."""
    if node.kind != "name":
        return node.kind == "call" and node.value in FACTOR_CALLS
    values = columns.complete(data, node.value, role)
    if pd.api.types.is_numeric_dtype(values) or values.dtype.kind in "mM":
        return pd.api.types.is_bool_dtype(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    distinct = pd.Series(values.unique(), dtype=object)
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in distinct):
        return False
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    # Brackets mark a negative number in accounts, but one based on few people in survey reports.
    marked = len(words) and words.astype(str).str.fullmatch(r"\([\d.,]+\)|[\d.,]+-").all()
    if marked or (len(distinct) > 12 and len(words) <= len(distinct) // 5):
        raise InputError(
            f"{role}: column {node.value!r} is text that looks like numbers"
            + (f", except for {listing(words, 5)}" if len(words) else "")
            + f". Write I({node}) once all are plain numbers, or factor({node}) for a level a value."
        )
    if len(distinct) - len(words) > 2:
        cause = f" because of {listing(words, 5)}" if len(words) else ""
        warn(
            f"{role}: column {node.value!r} is text{cause}, so it is a factor. If that is meant, write factor({node})."
        )
    return True


def option(node: Node, key: str) -> str | None:
    """The text of a call's option, if it is given."""
    value = dict(node.options).get(key)
    return None if value is None else value.value if value.kind in ("text", "name") else str(value)


def check_options(node: Node, allowed: tuple[str, ...], role: str) -> None:
    """Refuse options that would otherwise be ignored."""
    for key, _ in node.options:
        if key not in allowed:
            hint = "Give neighbours as areas= to the model." if key == "xt" else suggestion(key, allowed)
            raise InputError(f"{role}: {node} has no option {key!r}. {hint if allowed else 'Remove it.'}")


def factor_values(node: Node, data: pd.DataFrame, role: str) -> pd.Series:
    """A variable's values, to be read as labels."""
    if node.kind == "name":
        return columns.complete(data, node.value, role)
    if node.kind != "call" or node.value not in FACTOR_CALLS:
        return pd.Series(numeric_values(node, data, role), name=str(node))
    check_options(node, ("ref",), role)
    if len(node.arguments) != 1:
        raise InputError(f"{role}: {node} takes one column, as in factor(x, ref='a').")
    return factor_values(node.arguments[0], data, role)


def factor_levels(node: Node, data: pd.DataFrame, role: str) -> tuple[str, ...]:
    """The labels that occur, the baseline first."""
    found = columns.labels(columns.levels(factor_values(node, data, role))[1])
    baseline = option(node, "ref")
    if baseline is None:
        return tuple(found)
    if baseline not in found:
        raise InputError(f"{role}: {node} has no level {baseline!r}. {suggestion(baseline, found)}")
    return (baseline, *(level for level in found if level != baseline))


def factor_codes(node: Node, levels: tuple[str, ...], data: pd.DataFrame, role: str) -> np.ndarray:
    """Each row's position in `levels`."""
    codes, distinct = pd.factorize(factor_values(node, data, role))
    position = {level: i for i, level in enumerate(levels)}
    found = columns.labels(distinct)
    if unseen := [level for level in found if level not in position]:
        # A level that the table also has, rightly spelt, is not what was meant.
        absent = [level for level in levels if level not in found]
        hint = suggestion(unseen[0], absent) if absent else "Remove any rows of totals."
        raise InputError(
            f"{role}: {node} has {listing(unseen)}, which the fit has not seen. {hint} "
            "A real level with no sample can be predicted only by a term with bs='re' or bs='mrf'."
        )
    return np.array([position[level] for level in found], dtype=np.intp)[codes]


def numeric_values(node: Node, data: pd.DataFrame, role: str) -> np.ndarray:
    """A variable's values as finite floats, shape (rows,)."""
    with np.errstate(all="ignore"):
        values = np.broadcast_to(_evaluate(node, data, role), len(data)).astype(float)
    bad = ~np.isfinite(values)
    if bad.any():
        inputs = "; ".join(f"{name} is {listing(data[name][bad].unique(), 3)}" for name in dict.fromkeys(node.names()))
        raise InputError(
            f"{role}: {node} is not finite in {columns.rows_where(data, bad)}, where {inputs}. "
            "Correct those values or use another transformation."
        )
    return values


def _evaluate(node: Node, data: pd.DataFrame, role: str) -> Any:
    match node.kind, node.value, node.arguments:
        case "number", text, _:
            return np.float64(text)
        case "name", name, _:
            return columns.numeric(data, name, role)
        case ("bracket", _, (inner,)) | ("operator", "+", (inner,)):
            return _evaluate(inner, data, role)
        case "operator", "-", (inner,):
            return -_evaluate(inner, data, role)
        case "operator", "==" | "!=", (Node(kind="name") as left, Node(kind="text") as right):
            same = np.array(columns.labels(factor_values(left, data, role))) == right.value
            return 1.0 * (same == (node.value == "=="))
        case "operator", operator, (left, right) if operator in _OPERATORS:
            return 1.0 * _OPERATORS[operator](_evaluate(left, data, role), _evaluate(right, data, role))
        case "sum", signs, (first, *rest):
            total = _evaluate(first, data, role)
            for sign, part in zip(signs, rest, strict=True):
                total = _OPERATORS[sign](total, _evaluate(part, data, role))
            return total
        case "call", "offset", _:
            raise InputError(f"{role}: {node} cannot stand inside another term. Add it as a term of its own.")
        case "call", function, _ if function not in (*_FUNCTIONS, *FACTOR_CALLS, "s", "t2"):
            known = [*_FUNCTIONS, *FACTOR_CALLS, "s", "t2"]
            raise InputError(f"{role}: formulas have no function {function!r}. {suggestion(function, known)}")
        case "call", function, (inner,) if function in _FUNCTIONS:
            check_options(node, (), role)
            return _FUNCTIONS[function](_evaluate(inner, data, role))
    raise InputError(f"{role}: {node} is not a number that a formula can compute. Make it a column beforehand.")
