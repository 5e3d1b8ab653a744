"""The error and warnings that users meet, and helpers for wording them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path

_subject: ContextVar[str] = ContextVar("subject", default="")


class InputError(ValueError):
    """Something the user gave cannot be used. The message names it and the way out."""


class KeywordError(InputError, TypeError):
    """A function was given a keyword that it does not take. Python raises TypeError for that, so this is one too."""


class BayesselWarning(UserWarning):
    """A result needs care in reading."""


class ConvergenceWarning(BayesselWarning):
    """An engine did not reach an answer that can be trusted as it stands."""


def warn(message: str, category: type[Warning] = BayesselWarning) -> None:
    """Warn at the first line of the caller's own code."""
    warnings.warn(_subject.get() + message, category, skip_file_prefixes=(str(Path(__file__).parent),))


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Begin each of this thread's warnings with what it is about, such as one of several groups."""
    token = _subject.set(f"{_subject.get()}{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def listing(values: Iterable[object], limit: int = 10) -> str:
    """The first few values, quoted where they are text, and a count of the rest."""
    items = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def closest(name: object, options: Iterable[object]) -> str | None:
    """The option most like `name`, whatever its letter case, if any is near."""
    folded = {str(option).casefold(): str(option) for option in options}
    matches = difflib.get_close_matches(str(name).casefold().strip(), folded, n=1, cutoff=0.6)
    return folded[matches[0]] if matches else None


def suggestion(name: object, options: Iterable[object]) -> str:
    """A sentence offering the closest option, or else listing the options."""
    options = list(options)
    match = closest(name, options)
    if match is not None:
        return f"Did you mean {match!r}?"
    return f"Choose from {listing(options, 20)}." if options else "There is none to choose from."


def choose(value: object, options: Iterable[str], what: str) -> str:
    """The option that `value` names, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(value, str) and value.strip().casefold() == option.casefold():
            return option
    raise InputError(f"Unknown {what} {value!r}. {suggestion(value, options)}")


def tail(prob: float) -> float:
    """The probability left out on each side of an interval."""
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise InputError(f"prob must be between 0 and 1, such as 0.95, not {prob!r}.")
    return (1 - prob) / 2


def whole_number(value: object, what: str, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value.__index__())
