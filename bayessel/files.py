"""Writing files so that an interruption leaves the earlier ones whole, and finding somewhere to write."""

import atexit
import os
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from bayessel.errors import InputError

_ABANDONED_SECONDS = 24 * 3600


def provide_compile_folder() -> None:
    """PyTensor cannot be imported without a folder to write in. If the home is read-only, give it a temporary one."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))  # noqa: PTH111 (never raises)
    if os.name != "posix" or "compiledir" in flags or "PYTENSORRC" in os.environ:
        return
    with suppress(OSError):
        if b"compiledir" in (home / ".pytensorrc").read_bytes():
            return
    usual = home / ".pytensor"
    if os.access(next((p for p in (usual, *usual.parents) if os.access(p, os.F_OK)), usual), os.W_OK):
        return
    with suppress(OSError):
        folder = tempfile.mkdtemp(prefix="bayessel-compiled-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))


def _remove_abandoned(folder: Path) -> None:
    """Remove the temporary files that killed processes left long ago."""
    with suppress(OSError):
        for path in folder.glob(".????????.partial*"):
            ours = re.fullmatch(r"\.[0-9a-f]{8}\.partial(\.\w+)?", path.name)
            if ours and time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` only if the block succeeds."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    _remove_abandoned(path.parent)
    partial = path.with_name(f".{uuid4().hex[:8]}.partial{path.suffix}")
    try:
        partial.touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Create the folder or choose another.") from None
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
