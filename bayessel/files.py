"""Writing files so that an interruption leaves the earlier ones whole, and finding somewhere to write."""

import atexit
import errno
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
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def provide_compile_folder() -> None:
    """PyTensor cannot be imported without a folder to write in. If the home has none, give it a temporary one."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))  # noqa: PTH111 (never raises)
    if os.name != "posix" or "compiledir" in flags or "PYTENSORRC" in os.environ:
        return
    with suppress(OSError):
        if b"compiledir" in (home / ".pytensorrc").read_bytes():
            return
    usual = home / ".pytensor"
    nearest = next((p for p in (usual, *usual.parents) if os.access(p, os.F_OK)), usual)
    with suppress(OSError):
        if os.access(nearest, os.W_OK) and (nearest == usual or shutil.disk_usage(nearest).free):
            return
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


def cannot_write(path: str | Path, error: OSError) -> str:
    """The message for a write that failed: the file, the cause and the way out."""
    if error.errno in _NO_ROOM:
        cure = "Make room on the disk, or choose a folder on another."
    elif error.errno in (errno.ENOENT, errno.ENOTDIR):
        cure = "Create the folder or choose another."
    else:
        cure = "Close it if it is open in another program, or choose another folder."
    return f"Cannot write {path}: {str(error.strerror or error).rstrip('.')}. {cure}"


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
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(cannot_write(path, error)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def scratch_folder(purpose: str) -> Iterator[Path]:
    """A temporary folder. `purpose`, such as "read a.zip", is named if its disk has no room."""
    made = None
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as made:
            yield Path(made)
    except OSError as error:
        if made and error.errno not in _NO_ROOM:
            raise
        raise InputError(
            f"Cannot write the temporary files needed to {purpose}: {error.strerror}. Make room in "
            f"{tempfile.tempdir or 'the temporary folder'}, or set TMPDIR to a folder on another disk."
        ) from None
