"""Finding a file, and turning its bytes into text."""

import codecs
import json
import os
import re
from pathlib import Path

from bayessel.errors import InputError, closest, warn

#: Control characters, or a null after each letter: a binary file, or UTF-16 that is damaged.
_NOT_TEXT = re.compile("[\x01-\x08]|(?:[^\0]\0){5}")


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


def encoding_of(raw: bytes) -> str:
    """The codec's name: a form of Unicode if the bytes are valid in it, or else Western European.

    Older encodings cannot be told apart. Latin-1 stands in where a byte is one of the five that Windows-1252 lacks.
    """
    from charset_normalizer import from_bytes

    # Given a sample to score, or every form to choose from, it takes some UTF-8 for Windows-1252 and that for UTF-16.
    allowed = [json.detect_encoding(raw).removesuffix("-sig"), "cp1252", "latin_1"]
    return from_bytes(raw, steps=1, chunk_size=0, cp_isolation=allowed, preemptive_behaviour=False)[0].encoding


def decoded(raw: bytes, name: str, encoding: str | None = None) -> str:
    """A file's text. If no encoding is given and it is not Unicode, there is a warning."""
    codec = encoding or encoding_of(raw)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{name} is not valid {codec}, on line {line}: {error}. Correct that line, or give another encoding=."
        ) from None
    if _NOT_TEXT.search(text[:2000]):
        raise InputError(
            f"{name} is not a text file, or is damaged. Check that its name ends as its format requires, or save it "
            "again as UTF-8."
        )
    text = text.replace("\ufeff", "").removeprefix("ï»¿").replace("\0", "").rstrip("\x1a")
    if not encoding and not codec.startswith("utf"):
        word = next((word for word in re.split(r'[ ,;"\t\r\n]', text) if not word.isascii()), "")
        warn(
            f"{name} is not all UTF-8, so it was read as Windows-1252, giving {word[:40]!r}. If that is misspelt, "
            "save the file as UTF-8 or give encoding=."
        )
    return text


def decoded_cell(raw: bytes, encoding: str | None = None) -> str:
    """One field of a binary file. Half a character at its end, where a full field was cut, is dropped."""
    return codecs.getincrementaldecoder(encoding or encoding_of(raw))("replace").decode(raw)
