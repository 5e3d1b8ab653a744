"""The output folder. New results are written aside and then swapped in, so a run that stops leaves the old whole."""

import json
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock

from bayessel.errors import InputError
from bayessel.files import cannot_write

#: Lists what the last run wrote.
MANIFEST = ".bayessel-outputs.json"
#: Where files go that this run did not replace, or did not write itself. Nothing there is ever overwritten.
EARLIER = "earlier"
_PARTIAL = ".bayessel-partial-"
_UNCHANGED = "Earlier results are as they were."


def writable_folder(folder: Path) -> Path:
    """The folder, created if need be, once a file has really been written in it."""
    folder = folder.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"bayessel")
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"Cannot write to the folder {folder}: {cause}. Choose another with --out.") from None
    return folder


def safe_stems(labels: Iterable[object]) -> list[str]:
    """A piece of a file name for each label, all different even where letter case is not told apart."""
    stems: list[str] = []
    for label in labels:
        letters = "".join(c for c in unicodedata.normalize("NFKD", str(label)) if not unicodedata.combining(c))
        stem = base = re.sub(r"[^\w]+", "-", letters)[:40].strip("-") or "group"
        count = 1
        while stem.casefold() in (taken.casefold() for taken in stems):
            count += 1
            stem = f"{base}-{count}"
        stems.append(stem)
    return stems


class Stage:
    """The files of one run. After the swap, `moved` names those that were put into the folder `earlier`."""

    def __init__(self, folder: Path, aside: Path, inputs: Iterable[Path]) -> None:
        self._folder, self._aside = folder, aside
        self._inputs = [path for path in inputs if path.exists()]
        self.names: list[str] = []
        self.moved: list[str] = []

    def _is_input(self, name: str) -> bool:
        target = self._folder / name
        return target.exists() and any(target.samefile(path) for path in self._inputs)

    def path(self, name: str) -> Path:
        """Where to write a result. One that would replace an input, or another result, gets a longer name."""
        while self._is_input(name) or name in self.names:
            name = f"{Path(name).stem}-result{Path(name).suffix}"
        self.names.append(name)
        return self._aside / name

    def _last_run(self) -> list[str]:
        try:
            listed = json.loads((self._folder / MANIFEST).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            listed = []
        fixed: tuple[str, ...] = ("report.html", "estimates.csv", "estimates.geojson", "map.png")
        fixed += ("mode.nc", "laplace.nc", "posterior.nc")
        # Without a list, as when a folder was copied without its hidden files, the fixed names are still ours.
        ours = listed if isinstance(listed, list) and listed else fixed
        return [p.name for p in sorted(self._folder.iterdir()) if p.name in ours and not self._is_input(p.name)]

    def swap(self) -> None:
        """All the old files leave before any new one arrives, so the two never mix. A failure undoes every move."""
        folder, aside, ours = self._folder, self._aside, self._last_run()
        listed = (folder / MANIFEST).exists()
        (aside / MANIFEST).write_text(json.dumps(self.names), encoding="utf-8")
        (aside / EARLIER).mkdir()
        present = [name for name in dict.fromkeys([*ours, *self.names, MANIFEST]) if (folder / name).exists()]
        replaced = {MANIFEST, *(name for name in self.names if listed and name in ours)}
        self.moved = [name for name in present if name not in replaced]
        if self.moved:
            (folder / EARLIER).mkdir(exist_ok=True)
        moves = [
            (folder / name, aside / EARLIER / name if name in replaced else unused(folder / EARLIER / name))
            for name in present
        ]
        moves += [(aside / name, folder / name) for name in [MANIFEST, *self.names]]
        done = []
        try:
            for source, target in moves:
                done.append((source, target))
                source.replace(target)
        except BaseException:
            for source, target in reversed(done):
                if not source.exists():
                    target.replace(source)
            raise


def unused(path: Path) -> Path:
    """The path, with a number added if a file is already there."""
    count, free = 1, path
    while free.exists():
        count += 1
        free = path.with_stem(f"{path.stem}-{count}")
    return free


@contextmanager
def _claimed(aside: Path) -> Iterator[None]:
    """Hold the lock that marks a partial folder as in use. The system frees it when its process dies."""
    path = aside.with_name(f"{aside.name}.lock")
    lock = FileLock(path, timeout=0)
    lock.acquire()
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink()


def _remove_abandoned(folder: Path) -> None:
    """Remove the partial folders of killed runs. Old results that one was swapping out go to `earlier`."""
    for aside in list(folder.glob(f"{_PARTIAL}*")):
        if aside.is_dir() and not aside.is_symlink() and not (aside / EARLIER).is_symlink():
            # A live run's lock raises Timeout, which is an OSError.
            with suppress(OSError, NotImplementedError), _claimed(aside):
                for old in list((aside / EARLIER).glob("[!.]*")):
                    (folder / EARLIER).mkdir(exist_ok=True)
                    old.replace(unused(folder / EARLIER / old.name))
                shutil.rmtree(aside)


@contextmanager
def staged(folder: Path, inputs: Iterable[Path]) -> Iterator[Stage]:
    """A stage whose files enter `folder` only if the block succeeds."""
    aside, held = folder / f"{_PARTIAL}{uuid4().hex[:12]}", ExitStack()
    stage = Stage(folder, aside, inputs)
    try:
        _remove_abandoned(folder)
        with suppress(OSError, NotImplementedError):  # some network drives have no locks
            held.enter_context(_claimed(aside))
        # Not mkdtemp: on Windows, files would keep its owner-only permissions after they were moved out.
        aside.mkdir()
        try:
            yield stage
        except (OSError, InputError) as error:
            # A writer knows only the file's hidden place, so the message is made again with the one that the user sees.
            cause = error if isinstance(error, OSError) else error.__cause__
            if not (isinstance(cause, OSError) and stage.names):
                raise
            raise InputError(f"{cannot_write(folder / stage.names[-1], cause)} {_UNCHANGED}") from cause
        stage.swap()
    except OSError as error:
        raise InputError(
            f"Cannot write the results in {folder}: {error}. Close any of its files that are open in another "
            f"program, and check that the disk has room. {_UNCHANGED}"
        ) from error
    finally:
        shutil.rmtree(aside, ignore_errors=True)
        held.close()
