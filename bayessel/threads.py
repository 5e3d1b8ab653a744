"""Settings that belong to the whole process, changed in ways that are safe when several threads fit at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from threadpoolctl import threadpool_limits

from bayessel.errors import BayesselWarning

_muted: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())
_lock, _limits = threading.Lock(), ExitStack()
_holders = 0


class _MatchesMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _muted.get())


class _Muted(Warning, metaclass=_MatchesMuted):
    """In a warnings filter, this matches whatever the current thread has muted, and nothing otherwise."""


@contextmanager
def quietly(category: type[Warning] = BayesselWarning) -> Iterator[None]:
    """Ignore warnings in this thread alone. `catch_warnings` silences every thread, and for good if two overlap."""
    token = _muted.set((*_muted.get(), category))
    try:
        warnings.simplefilter("ignore", _Muted)
        yield
    finally:
        _muted.reset(token)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep numerical libraries to one thread each, until the last caller has left."""
    global _holders
    with _lock:
        _limits.enter_context(threadpool_limits(1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()
