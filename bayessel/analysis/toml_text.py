"""Writing the lines of an analysis file."""

import json
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path


def comment(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="# ", subsequent_indent="# ")


def setting(key: str, value: object, why: str = "") -> str:
    line = f"{key} = {_toml(value)}"
    return f"{comment(why)}\n{line}" if why else line


def _toml(value: object) -> str:
    """JSON's texts, numbers and lists are valid TOML, and its escapes keep a file's name from being read as a key."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(own)}" for key, own in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def path_from(out: Path, path: str | Path) -> str:
    """A path as the analysis file names it: relative if it is near, so that a project's folder can move."""
    target = Path(path).expanduser().resolve()
    near = target.is_relative_to(out.resolve().parent)
    return Path(os.path.relpath(target, out.resolve()) if near else target).as_posix()
