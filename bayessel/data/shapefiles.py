"""What GDAL needs help with: zips, awkward paths, missing companion files and unstated encodings."""

import re
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from bayessel.data.text import decoded_cell, encoding_of
from bayessel.errors import InputError, listing

#: The encoding in which each byte is the character of that number.
AS_BYTES = "ISO-8859-1"
_LAYERED = (".shp", ".gpkg", ".geojson")
_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg", ".gpkg-wal")
#: The language byte of a .dbf that names no code page, and the one that means "that of the machine that wrote it".
_UNSTATED, _ANSI = 0, 87
#: A field's width is counted in bytes, so text that fills it may end in half a character of UTF-8.
_HALF_A_CHARACTER = re.compile(rb"(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2})\Z")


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
    import pyogrio

    beside = companions(path)
    if ".cpg" in beside and beside[".cpg"].read_bytes().strip():
        return None, False
    table = beside[".dbf"].read_bytes()
    if table[int.from_bytes(table[8:10], "little") :].isascii():
        return None, False
    fields = set()
    for _, column in pyogrio.read_dataframe(path, read_geometry=False, encoding=AS_BYTES).items():
        cells = {cell.encode(AS_BYTES) for cell in column if isinstance(cell, str)}
        width = max(map(len, cells), default=0)
        fields |= {_HALF_A_CHARACTER.sub(b"", cell) if len(cell) == width else cell for cell in cells}
    found = {encoding_of(field) for field in fields if not field.isascii()}
    if found == {"utf_8"}:
        return "utf-8", False
    language = table[29]
    return ("cp1252", language == _UNSTATED or "utf_8" in found) if language in (_UNSTATED, _ANSI) else (None, False)


def recoded(value: object, encoding: str) -> object:
    """Text that was read `AS_BYTES`, in its real encoding."""
    return decoded_cell(value.encode(AS_BYTES), encoding) if isinstance(value, str) else value
