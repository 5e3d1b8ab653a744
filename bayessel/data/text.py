"""Finding a file, and turning its bytes into text."""

import codecs
import os
import re
from pathlib import Path

from bayessel.errors import InputError, closest, warn

_BINARY = re.compile("[\x01-\x08]")
_STRAY = re.compile(r"[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def existing_file(path: str | Path, what: str) -> Path:
    """`path`, if it is a file that can be read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The {what} must be given by its path, not as a {type(path).__name__}.")
    path = Path(path).expanduser()
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of the {what}.")
        path.open("rb").close()
    except (FileNotFoundError, NotADirectoryError):
        near = closest(path.name, (other.name for other in path.parent.glob("*")))
        hint = f"Did you mean {near!r}?" if near else "Check the path."
        raise InputError(f"There is no {what} at {path}. {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the {what} {path}: {getattr(error, 'strerror', error)}.") from None
    return path


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:2000]
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def mended(raw: bytes) -> str:
    """UTF-8, with each byte that is not valid read as Windows-1252."""
    text = raw.decode("utf-8", "surrogateescape")
    return _STRAY.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "surrogateescape")
    stray = len(_STRAY.findall(text))
    return len(text) - len(text.encode("ascii", "ignore")) - stray >= stray


def decoded(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Unicode in any form, or else Windows-1252 with a warning: older encodings cannot be told apart."""
    known = encoding or _evident_encoding(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if known in (None, "utf-8", "utf8", "UTF-8") and _mostly_utf8(raw) and isinstance(error, UnicodeDecodeError):
            text, line = mended(raw), raw.count(b"\n", 0, error.start) + 1
            problem = f"{name} is UTF-8 but for stray bytes, the first on line {line}, which were read as Windows-1252."
        elif known:
            raise InputError(f"{name} is not valid {known}: {error}. Save it as UTF-8, or give encoding=.") from None
        else:
            text = raw.decode("cp1252", "replace")
            word = next(word for word in re.split(r'[ ,;"\t\r\n]', text) if not word.isascii())
            problem = f"{name} is not UTF-8, so it was read as Windows-1252, giving {word[:40]!r}."
        if not _BINARY.search(text[:2000]):
            warn(f"{problem} If that is misspelt, save the file as UTF-8 or give encoding=.")
    if _BINARY.search(text[:2000]):
        raise InputError(f"{name} is not a text file. Check that its name ends as its format requires.")
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
