"""Opening a saved fit of any family."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bayessel.inference import storage

_FAMILIES = ("selection.model", "selection.digest", "smallarea.model", "rtm.model", "rtm.normal")


def load(path: str | Path) -> Any:
    """The fit that `save` wrote. Opening a file never runs code from it."""
    for module in _FAMILIES:
        import_module(f"bayessel.{module}")
    return storage.read(path)
