"""Checking an analysis file's keys and values against the function that will receive them."""

import inspect
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import msgspec

from bayessel.errors import InputError, listing, suggestion

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def parameters(function: Callable[..., Any], without: Collection[str] = ()) -> dict[str, inspect.Parameter]:
    """The parameters that can be given by name."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # an annotation names a class that is imported only for type checking
        signature = inspect.signature(function)
    return {
        name: parameter
        for name, parameter in signature.parameters.items()
        if name not in (*without, "self")
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def check_keys(given: Iterable[str], valid: Collection[str], where: str, outer: Collection[str] = ()) -> None:
    """Refuse a key that would be ignored. `outer` holds the keys that belong above the first table."""
    for key in given:
        if key in valid:
            continue
        if key in outer:
            raise InputError(f"{key!r} stands under {where}, which has no such key. Move it above the first [table].")
        hint = suggestion(key, valid) if valid else "It takes no keys here."
        raise InputError(f"Unknown key {key!r} in {where}. {hint}")


def typed(value: Any, annotation: Any, what: str) -> Any:
    """`value`, if it is of the annotated type. TOML has only lists, so one becomes a tuple where that is asked for."""
    options = _options(annotation)
    for option in options:
        if _is(value, option):
            return tuple(value) if (typing.get_origin(option) or option) is tuple else value
    wanted = " or ".join(dict.fromkeys(filter(None, map(_in_words, options))))
    if not wanted:
        raise InputError(f"{what} cannot be given in an analysis file. Remove it, or use Python.")
    raise InputError(f"{what} must be {wanted}, not {str(value).lower() if isinstance(value, bool) else repr(value)}.")


def arguments(
    given: Mapping[str, Any], accepted: Mapping[str, inspect.Parameter], where: str, outer: Collection[str] = ()
) -> dict[str, Any]:
    """`given` as keyword arguments, with none unknown, absent or of the wrong type."""
    check_keys(given, accepted, where, outer)
    if absent := [name for name, p in accepted.items() if p.default is p.empty and name not in given]:
        raise InputError(f"{where[0].upper()}{where[1:]} needs {listing(absent)}. Add a line: {absent[0]} = ...")
    return {name: typed(value, accepted[name].annotation, f"In {where}, {name}") for name, value in given.items()}


def _options(annotation: Any) -> list[Any]:
    if isinstance(annotation, typing.TypeAliasType):
        return _options(annotation.__value__)
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [option for part in typing.get_args(annotation) for option in _options(part)]
    return [annotation]


def _is(value: object, option: Any) -> bool:
    if typing.get_origin(option) in (Mapping, dict):  # TOML's keys are text, even where they stand for numbers
        option = types.GenericAlias(dict, (str, typing.get_args(option)[-1]))
    try:
        msgspec.convert(value, Any if option is inspect.Parameter.empty else option)
    except msgspec.ValidationError:
        return False
    except (TypeError, NameError):  # an annotation beyond msgspec, such as ArrayLike, is left to its function
        return not isinstance(option, type)
    return True


def _in_words(option: Any) -> str:
    kind, inner = typing.get_origin(option) or option, typing.get_args(option)
    if kind is typing.Literal:
        return " or ".join(str(v).lower() if isinstance(v, bool) else repr(v) for v in inner)
    if kind in _WORDS or not isinstance(kind, type):
        return _WORDS.get(kind, "")
    if issubclass(kind, Mapping):
        return "a table" + (f" whose values are each {_WORDS[inner[-1]]}" if inner and inner[-1] in _WORDS else "")
    if kind is tuple or issubclass(list, kind):
        count = f" of {len(inner)}" if kind is tuple and inner and inner[-1] is not ... else ""
        return f"a list{count} in [brackets]" + (f", each {_WORDS[inner[0]]}" if inner and inner[0] in _WORDS else "")
    return ""
