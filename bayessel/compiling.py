"""Compiling with Numba: once whichever threads ask, and cached on disk wherever that is possible."""

import hashlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, dispatcher
from numba.core.compiler_lock import global_compiler_lock

_SEAL = b"sha256:"


class _SealedFiles(caching.IndexDataCacheFile):
    """Numba's files, each followed by a checksum, since damaged machine code would load and run.

    Pickle stops before the checksum, so programs with and without this class can share a cache.
    """

    def _dump(self, obj: object) -> bytes:
        content = super()._dump(obj)
        return content + _SEAL + hashlib.sha256(content).digest()

    def _load_data(self, name: str) -> object:
        content, sealed, digest = Path(self._data_path(name)).read_bytes().rpartition(_SEAL)
        return None if sealed and hashlib.sha256(content).digest() != digest else super()._load_data(name)

    def _load_index(self) -> dict[object, str]:
        try:
            return super()._load_index()
        except Exception:  # pickle reports damage under many names
            return {}

    def save(self, key: object, data: object) -> None:
        try:
            super().save(key, data)
        except BaseException:
            # The index is written first, so it may now point at a file that holds another function's code.
            Path(self._index_path).unlink(missing_ok=True)
            raise


class _OptionalCache(caching.FunctionCache):
    """What cannot be loaded is compiled again, and what cannot be saved stays in memory."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: object, target_context: object) -> object:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            return None

    def save_overload(self, sig: object, data: object) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


# PyTensor asks Numba for its caches itself, so only a change for the whole process reaches them too.
dispatcher.FunctionCache = _OptionalCache  # type: ignore[attr-defined]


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
        except RuntimeError:  # no writable folder; any other fault is raised again here
            return numba.njit(signature, **options)(function)

    return decorate
