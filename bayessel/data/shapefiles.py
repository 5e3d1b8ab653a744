"""What GDAL needs help with: zips, awkward paths, missing companion files and unstated encodings."""

import shutil
import zipfile
from contextlib import suppress
from pathlib import Path, PurePosixPath

from bayessel.errors import InputError, listing

_LAYERED = (".shp", ".gpkg", ".geojson")
_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg", ".gpkg-wal")
#: The language byte of a .dbf that names no code page, and the one that means "that of the machine that wrote it".
_UNSTATED, _ANSI = 0, 87


def companions(path: Path) -> dict[str, Path]:
    """The files that share this one's stem, by suffix in lower case."""
    return {other.suffix.lower(): other for other in path.parent.iterdir() if other.stem == path.stem}


def sources(path: Path, scratch: Path) -> list[tuple[str, Path]]:
    """The stem and a readable path of the file, or of each inside a zip. Copies are made in `scratch` as needed."""
    kept = (*_LAYERED, *_COMPANIONS)
    if path.suffix.lower() != ".zip":
        # GDAL's Python wrapper takes "!" for the end of an archive's name, and ";" for the start of a URL's options.
        if not set("!;") & set(str(path.absolute())):
            return [(path.stem, path.absolute())]
        for suffix, other in companions(path).items():
            if suffix in kept:
                shutil.copyfile(other, scratch / f"layer{suffix}")
        return [(path.stem, scratch / f"layer{path.suffix.lower()}")]
    found = []
    numbers: dict[str, int] = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            member = PurePosixPath(name)
            if member.name.startswith("._") or member.suffix.lower() not in kept:
                continue
            # Members are numbered, so no name in the archive decides where a file is written.
            number = numbers.setdefault(str(member.with_suffix("")).casefold(), len(numbers))
            copy = scratch / f"layer{number}{member.suffix.lower()}"
            with archive.open(name) as packed, copy.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            if copy.suffix in _LAYERED:
                found.append((member.stem, copy))
    return found


def require_companions(path: Path, stem: str) -> None:
    """Refuse a shapefile that has lost its index or its attributes."""
    if absent := [stem + suffix for suffix in (".shx", ".dbf") if suffix not in companions(path)]:
        raise InputError(f"A shapefile is several files, and {stem}.shp lacks {listing(absent)}. Copy them all.")


def unstated_encoding(path: Path) -> tuple[str | None, bool]:
    """The encoding of a shapefile's text, or None if the file states it; and whether that is only a guess."""
    beside = companions(path)
    if ".cpg" in beside and beside[".cpg"].read_bytes().strip():
        return None, False
    table = beside[".dbf"].read_bytes()
    records = table[int.from_bytes(table[8:10], "little") :]
    if records.isascii():
        return None, False
    # A full field may end in half a character, so a few bad bytes do not rule UTF-8 out.
    text = records.decode("utf-8", "replace")
    if sum(not letter.isascii() for letter in text) > 2 * text.count("\ufffd"):
        return "utf-8", False
    return ("cp1252", table[29] == _UNSTATED) if table[29] in (_UNSTATED, _ANSI) else (None, False)


def recoded(value: object, encoding: str) -> object:
    """Text that was read as Latin-1, in its real encoding."""
    if isinstance(value, str):
        with suppress(UnicodeEncodeError):
            return value.encode("latin-1").decode(encoding, "ignore" if encoding == "utf-8" else "replace")
    return value
