"""run.json: what a run read, with which versions and seeds, so that someone else can repeat it."""

import hashlib
import json
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from bayessel.analysis.account import Group
from bayessel.analysis.file import Analysis
from bayessel.version import __version__

#: Those that can change a figure.
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "pymc", "pytensor", "nutpie", "shapely", "pyproj", "pyreadstat")


def _files(path: Path, out: Path) -> Iterator[Path]:
    """A folder's files, apart from any results within it; a shapefile with its companions; or the file itself."""
    if path.is_dir():
        inside = (file for file in sorted(path.rglob("*")) if file.is_file())
        results = out.resolve() if out.resolve() != path.resolve() else None
        for file in inside:
            hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
            if not hidden and results not in file.resolve().parents:
                yield file
    elif path.suffix.lower() == ".shp":
        yield from (file for file in sorted(path.parent.iterdir()) if file.stem == path.stem and file.is_file())
    else:
        yield path


def checksums(analysis: Analysis, out: Path) -> dict[str, str]:
    """The SHA-256 of each input, by its path from the folder that holds them all. The analysis is hashed as UTF-8."""
    files = {file.resolve(): None for path in analysis.inputs[1:] if path.exists() for file in _files(path, out)}
    found = {analysis.path.name: hashlib.sha256(analysis.text.encode()).hexdigest()}
    # Files on two drives have no folder in common.
    apart = len({file.anchor for file in files}) != 1
    root = None if apart else Path(os.path.commonpath([file.parent for file in files]))
    for file in files:
        with file.open("rb") as opened:
            found[(file.relative_to(root) if root else file).as_posix()] = hashlib.file_digest(
                opened, "sha256"
            ).hexdigest()
    return found


def _versions() -> dict[str, str]:
    installed = {library.name.lower(): library.version for library in metadata.distributions()}
    libraries = {name: installed[name] for name in _LIBRARIES if name in installed}
    return {"bayessel": __version__, "python": platform.python_version(), **libraries}


def write_record(path: Path, inputs: dict[str, str], groups: list[Group]) -> None:
    fits = [
        {"model": group.name or "main", "method": method, "seed": fit.seed, "converged": fit.converged}
        for group in groups
        for method, fit in group.fits.items()
    ]
    record = {"inputs": [{"file": name, "sha256": digest} for name, digest in inputs.items()], "versions": _versions()}
    path.write_text(json.dumps(record | {"seeds": fits}, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
