"""Finding a survey's files by the columns that they hold, in folders and zips, and reading some of those columns."""

import filecmp
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath

import pandas as pd

from bayessel.data.statistical import FORMATS, column_titles
from bayessel.data.tables import read_table
from bayessel.data.text import decoded
from bayessel.errors import BayesselWarning, InputError, listing, warn
from bayessel.files import scratch_folder
from bayessel.threads import quietly

_LAYERS = (".shp", ".gpkg", ".geojson")
_READABLE = (*FORMATS, *_LAYERS, ".csv", ".tsv")
_UNPACKED = (*_READABLE, ".zip", ".dbf", ".shx", ".prj", ".cpg", ".sas7bcat")
_DEEPEST_ZIP = 3
#: DHS keeps a column that it did not collect. Its title starts with "NA - " or, in older surveys, ends with "-NA".
_NOT_COLLECTED = re.compile(r"^\s*NA ?-|- ?NA\s*$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class SurveyFile:
    """A file, the name to show for it, and the title of each column that was collected, by its lower-case name."""

    path: Path
    name: str
    titles: Mapping[str, str]

    @cached_property
    def columns(self) -> frozenset[str]:
        """The names of the columns that were collected."""
        return frozenset(self.titles)

    def has(self, *names: str) -> bool:
        """Whether it holds all these columns."""
        return self.columns.issuperset(names)

    def read(self, names: Iterable[str | None]) -> tuple[pd.DataFrame, dict[str, dict[object, str]]]:
        """Those of the columns that it holds, as codes under lower-case names, and their labels by code."""
        wanted = [name for name in dict.fromkeys(names) if name in self.columns]
        if self.path.suffix.lower() in _LAYERS:
            import pyogrio

            return pyogrio.read_dataframe(self.path, read_geometry=False).rename(columns=str.lower)[wanted], {}
        if self.path.suffix.lower() in FORMATS:
            table = read_table(self.path, columns=[str(name) for name in wanted], codes=True)
        else:
            table = read_table(self.path, columns=[str(name) for name in wanted])
        books = {name.lower(): dict(book) for name, book in table.attrs.get("value_labels", {}).items()}
        return pd.DataFrame({name.lower(): table[name].to_numpy() for name in table}), books


@contextmanager
def survey_files(folder: str | Path) -> Iterator[list[SurveyFile]]:
    """Every table under a folder or in a zip. Unpacked copies last as long as the context."""
    root = Path(folder).expanduser()
    if not (root.is_dir() or (root.is_file() and root.suffix.lower() == ".zip")):
        raise InputError(f"{str(folder)!r} is not a folder or a zip. Give the folder that holds the survey's files.")
    paths = [(p, p.relative_to(root).as_posix()) for p in sorted(root.rglob("*"))] if root.is_dir() else []
    with scratch_folder(f"read {root.name}") as scratch:
        found = [
            SurveyFile(path, name, _titles(path, name))
            for path, name in _unpacked(paths if root.is_dir() else [(root, root.name)], scratch, 0)
        ]
        yield sorted(found, key=lambda file: _READABLE.index(file.path.suffix.lower()))


def _unpacked(paths: list[tuple[Path, str]], scratch: Path, depth: int) -> Iterator[tuple[Path, str]]:
    for path, name in paths:
        if any(part.startswith(".") for part in name.split("/")) or not path.is_file():
            continue
        if path.suffix.lower() in _READABLE:
            yield path, name
        elif path.suffix.lower() == ".zip" and depth < _DEEPEST_ZIP:
            inside, homes = [], {}
            try:
                with zipfile.ZipFile(path) as archive:
                    for entry in archive.namelist():
                        member = PurePosixPath(entry.replace("\\", "/"))
                        if member.suffix.lower() not in _UNPACKED or entry.endswith("/"):
                            continue
                        # No name in the archive decides the folder into which a file is written.
                        if member.parent not in homes:
                            homes[member.parent] = Path(tempfile.mkdtemp(dir=scratch))
                        copy = homes[member.parent] / re.sub(r"[^\w.-]", "_", member.name)
                        with archive.open(entry) as packed, copy.open("wb") as target:
                            shutil.copyfileobj(packed, target)
                        inside.append((copy, f"{name}/{member}"))
            except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
                raise InputError(f"{name} cannot be unpacked ({error}). Download it again, or unpack it.") from None
            yield from _unpacked(inside, scratch, depth + 1)


def _titles(path: Path, name: str) -> dict[str, str]:
    try:
        if path.suffix.lower() in FORMATS:
            titles = column_titles(path, None)
            return {key.lower(): title for key, title in titles.items() if not _NOT_COLLECTED.search(title)}
        if path.suffix.lower() in _LAYERS:
            import pyogrio

            return {field.lower(): "" for field in pyogrio.read_info(path, layer=0)["fields"]}
        with quietly(BayesselWarning):  # reading its rows will warn of its encoding
            first = decoded(path.read_bytes(), name).partition("\n")[0]
        return {cell.strip().strip('"').lower(): "" for cell in re.split(r"[,;\t\r]", first)}
    except Exception as error:  # each library has its own errors for a damaged file
        warn(f"{name} cannot be read ({error}), so it is not used. If the survey needs it, download it again.")
        return {}


def distinct(files: Iterable[SurveyFile]) -> list[SurveyFile]:
    """The files, less each that is a copy of an earlier one, or the same file in another format."""
    seen, kept = list[SurveyFile](), list[SurveyFile]()
    for file in files:
        if not any(_same(file.path, other.path) for other in seen):
            kept.append(file)
        seen.append(file)
    return kept


def _same(one: Path, two: Path) -> bool:
    # DHS names the formats of one file ZZPR62FL, ZZPR62DT, ZZPR62SV and so on.
    stems = {re.sub(r"^([a-z]{4,5}\d\w)(fl|dt|sv|sd)$", r"\1", path.stem.lower()) for path in (one, two)}
    return (len(stems) == 1 and one.suffix.lower() != two.suffix.lower()) or filecmp.cmp(one, two, False)


def only(files: Sequence[SurveyFile], role: str) -> SurveyFile | None:
    """The one file for a role. A copy of it, or the same file in another format, does not count as a second."""
    if len(distinct(files)) > 1:
        raise InputError(
            f"There is more than one {role}: {listing(file.name for file in files)}. Keep one survey in a folder."
        )
    return files[0] if files else None


def layout_of(folder: str | Path) -> str:
    """Whose layout a survey's files have: "dhs" or "phia".

    Parameters
    ----------
    folder : str or Path
        The folder or zip that holds the files.
    """
    with survey_files(folder) as files:
        dhs = any(file.columns & {"hvidx", "hivclust", "v001", "mv001"} for file in files)
        phia = any(file.has("personid") and file.columns & {"indstatus", "hivstatusfinal"} for file in files)
    if dhs and phia:
        raise InputError(f"{folder} holds both DHS and PHIA files. Keep one survey in a folder.")
    if not (dhs or phia):
        raise InputError(
            f"{folder} holds no DHS or PHIA files in Stata, SPSS, SAS or CSV format. DHS needs the household members' "
            "file (PR) and the HIV results (AR). PHIA needs the adult interview and biomarker files."
        )
    return "dhs" if dhs else "phia"
