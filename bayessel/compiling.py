"""Compiling with Numba: once whichever threads ask, and cached on disk wherever that is possible."""

import hashlib
import pickle
from collections.abc import Callable, Iterable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock


def source_hash(paths: Iterable[str | Path | None]) -> str:
    """A digest of source files. Numba notices changes only to a cached function's own, and not to those it inlines."""
    return hashlib.sha256(b"".join(Path(str(path)).read_bytes() for path in paths)).hexdigest()[:12]


def once(build: Callable[..., Any]) -> Callable[..., Any]:
    """Like `functools.cache`, but one thread builds at a time. What is already built is returned without waiting."""
    built = cache(build)

    @wraps(build)
    def locked(*arguments: Any) -> Any:
        # Numba's own lock, since a second one could be taken in the opposite order.
        with global_compiler_lock:
            return built(*arguments)

    return cache(locked)


def disk_cached(signature: Any = None, *, name: str | None = None, **options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk under `name`, or kept in memory where no folder can be written."""

    def decorate(function: Any) -> Any:
        if name is not None:
            function.__qualname__ = function.__name__ = name
        try:
            return numba.njit(signature, cache=True, **options)(function)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
            # No writable folder, a full disk or a damaged file. Any other fault is raised again here.
            return numba.njit(signature, **options)(function)

    return decorate
