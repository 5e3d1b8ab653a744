"""Reading an analysis file. Every key is checked here, before any data is read."""

import re
import tomllib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayessel
from bayessel.analysis import keys
from bayessel.analysis.delivered import LAYOUTS, reader
from bayessel.analysis.families import FAMILIES, AnyModel, Family, engine
from bayessel.data.surveys.indicators import STEPS
from bayessel.data.text import decoded, existing_file
from bayessel.errors import InputError, choose, closest, listing, suggestion

#: The seed of `sample` where the file gives none, so that a run repeats.
SEED = 1
_TOP = "the analysis file"
_TEXTS = ("family", "title", "description", "data", "areas", "separate_by")
_DATA_TABLES = ("read", "missing", "filter", "recode")
_TABLES = (
    "map",
    "laplace",
    "nuts",
    "report",
    "save",
    "direct",
    "counts",
    "population",
    "covariates",
    "cascade",
    *_DATA_TABLES,
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """What a file asks for. Paths are resolved; `make(**arguments)` builds the model once data and areas are added."""

    path: Path
    text: str
    title: str
    description: str
    kind: Family
    make: Callable[..., AnyModel]
    arguments: dict[str, Any]
    data: Path | None
    areas: Path | None
    #: The keys that begin with "areas_", without that.
    areas_options: dict[str, Any]
    separate_by: str | None
    #: Each table by name, and empty where the file has none.
    tables: dict[str, dict[str, Any]]
    #: The table [survey], or each [[survey]], oldest first.
    surveys: list[dict[str, Any]]

    @property
    def family(self) -> type[AnyModel]:
        """The model's class."""
        return self.kind.model.load()

    @property
    def inputs(self) -> list[Path]:
        """The files that the run reads."""
        report, folders = self.tables["report"], [survey["folder"] for survey in self.surveys]
        named = [report.get("census"), *folders, self.tables["covariates"].get("path"), report.get("calibrate")]
        return [path for path in (self.path, self.data, self.areas, *named) if path is not None]

    @property
    def sources(self) -> str:
        """Their names, for the foot of a report."""
        return ", ".join(path.name for path in self.inputs)


def read_analysis(
    path: Path, *, data: Path | None = None, areas: Path | None = None, text: str | None = None
) -> Analysis:
    """The analysis in a TOML file. `data` and `areas` take the place of the file's own, and `text` of its contents."""
    if text is None:
        path = existing_file(path, "analysis file")
        text = decoded(path.read_bytes(), path.name)
    content = _parsed(text, path)
    family = _family(content)
    from_counts = family.from_counts if "counts" in content else None
    counted = from_counts is not None
    make: Callable[..., AnyModel] = family.model.load() if from_counts is None else from_counts.load()
    accepted = keys.parameters(make)
    area_keys = _area_keys() if "areas" in accepted else {}
    _check_offered(content, family, accepted, counted, data, areas)
    valid = [*accepted, *area_keys, *_TEXTS, *_TABLES, "survey"]
    keys.check_keys(content, valid, _TOP)
    texts = {key: keys.typed(content.pop(key), str, key) for key in _TEXTS if key in content}
    direct, delivered = "direct" in content, content.pop("survey", None)
    tables = {name: keys.typed(content.pop(name, {}), dict, f"[{name}]") for name in _TABLES}
    outer = [key for key in valid if key not in (*_TABLES, "survey")]
    _check_tables(tables, family, direct, outer, path)
    options = {
        key.removeprefix("areas_"): keys.typed(content.pop(key), annotation, key)
        for key, annotation in area_keys.items()
        if key in content
    }
    if twice := [key for key in tables["counts"] if key in content]:
        raise InputError(f"{listing(twice)} is both in [counts] and above it. Keep one.")
    keys.check_keys(tables["counts"], accepted, "[counts]", outer)
    for key, name in [(key, name) for key in accepted if key not in content for name in _DATA_TABLES[1:]]:
        if accepted[key].default is accepted[key].empty and isinstance(tables[name].get(key), str):
            keys.check_keys([key], (), f"[{name}]", outer)
    own = {name: parameter for name, parameter in accepted.items() if name not in ("data", "areas")}
    arguments = keys.arguments(content | tables["counts"], own, _TOP)
    data = data or _beside(path, texts.get("data"), "data")
    areas = areas or _beside(path, texts.get("areas"), "areas")
    surveys = []
    if delivered is not None:
        if data is not None or tables["read"]:
            raise InputError("[survey] reads the survey's own files, so it takes no data or [read]. Keep one of them.")
        each = delivered if isinstance(delivered, list) and delivered else [delivered]
        surveys = [_survey(keys.typed(table, dict, "[survey]"), outer, path) for table in each]
    elif data is None and not counted:
        raise InputError(f'{path.name} names no data. Add data = "FILE" to it, or give --data FILE.')
    title, description = texts.get("title", path.stem), texts.get("description", "")
    model = family, make, arguments
    return Analysis(
        path, text, title, description, *model, data, areas, options, texts.get("separate_by"), tables, surveys
    )


def _parsed(text: str, path: Path) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name} nests its brackets too deeply to be an analysis file.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            hint = "Replace the curly quotes with straight ones."
        elif re.search("[\u00a0\u200b\u202f\ufeff]", line):
            hint = "The line holds an invisible or non-breaking space. Type it again."
        elif "\\" in line:
            hint = "Write paths with forward slashes, or in 'single quotes'."
        elif "overwrite" in str(error) or "twice" in str(error):
            hint = "A key or table is given twice. Keep one."
        else:
            hint = 'Each line is key = value, with text in "quotes", decimal points, and true or false in lower case.'
        raise InputError(f"{path.name} is not valid TOML: {error}: {line.strip()[:100]!r}. {hint}") from None


def _family(content: dict[str, Any]) -> Family:
    if "family" not in content:
        near = closest("family", content)
        hint = f"Did you mean that by {near!r}?" if near else f"Choose from {listing(FAMILIES)}."
        raise InputError(f'The analysis file needs a line such as family = "selection", above any [table]. {hint}')
    given = keys.typed(content["family"], str, "family")
    for name, family in FAMILIES.items():
        if re.sub(r"[\s_-]", "", given).casefold() in (name.replace("_", ""), family.class_name.casefold()):
            return family.with_margin(content.get("margin"))
    raise InputError(f"Unknown family {given!r}. {suggestion(given, FAMILIES)}")


def _area_keys() -> dict[str, Any]:
    """`read_areas`'s options, and the islands of an edge list, with their types."""
    options = keys.parameters(bayessel.read_areas, without=("path",))
    return {f"areas_{name}": p.annotation for name, p in options.items()} | {"areas_islands": list[str | int]}


def _check_offered(
    content: dict[str, Any],
    family: Family,
    accepted: Collection[str],
    counted: bool,
    data: Path | None,
    areas: Path | None,
) -> None:
    """Refuse what only other families take."""
    offered = {
        "areas": "areas" in accepted,
        "separate_by": family.combined_narrative is not None,
        "direct": family.takes_direct,
        "counts": counted,
        "laplace": family.has_laplace,
        "population": "census" in family.report_keys,
        "covariates": "census" in family.report_keys,
        "cascade": family.is_of_people,
    } | dict.fromkeys(("map", "nuts", "save", "report"), family.narrative is not None)
    if not isinstance(content.get("population", {}), dict):
        raise InputError("population names the column of counts under [report]. Move it there.")
    given = [*content, *(["data"] if data else []), *(["areas"] if areas else [])]
    for key in given:
        if not offered.get(key, True):
            margin = " with a continuous outcome" * ("below" in family.report_keys)
            raise InputError(f"The family {content['family']!r}{margin} takes no {key!r}. Remove it.")
        if counted and key in ("data", "survey", "separate_by", *_DATA_TABLES):
            raise InputError(f"An analysis of [counts] reads no table, so it takes no {key!r}. Remove one of the two.")


def _check_tables(
    tables: dict[str, dict[str, Any]], family: Family, direct: bool, outer: list[str], path: Path
) -> None:
    methods = ("map", "nuts") if family.narrative else ()
    receivers: dict[str, Callable[..., object]] = {name: engine(family.model.load(), name) for name in methods}
    receivers["read"] = bayessel.read_table
    if tables["laplace"]:
        receivers["laplace"] = engine(family.model.load(), "laplace")
    if direct:
        receivers["direct"] = bayessel.direct_estimates
    for name, function in receivers.items():
        accepted = keys.parameters(function, without=("progress", "graph", "path", "data"))
        tables[name] = keys.arguments(tables[name], accepted, f"[{name}]", outer)
    nuts = tables["nuts"]
    seed = nuts.pop("random_seed", nuts.get("seed", SEED))
    if nuts.setdefault("seed", seed) != seed:
        raise InputError("In [nuts], seed and random_seed are two names for one seed. Keep seed.")
    keys.check_keys(tables["save"], ["data"], "[save]", outer)
    tables["save"] = {"data": _kept(tables["save"].get("data", True))}
    family.refuse(tables["report"])
    keys.check_keys(tables["report"], family.report_keys, "[report]", outer)
    if tables["population"] or "census" in tables["report"]:
        _check_population(tables["population"], tables["report"], outer, path)
    if "calibrate" in tables["report"]:
        name = keys.typed(tables["report"]["calibrate"], str, "In [report], calibrate is a file's name, so it")
        tables["report"]["calibrate"] = _beside(path, name, "calibrate")
    if tables["covariates"]:
        tables["covariates"] = _covariates(tables["covariates"], outer, path)
    keys.check_keys(tables["cascade"], STEPS, "[cascade]", outer)
    tables["cascade"] = {
        step: keys.typed(tables["cascade"][step], str, f"In [cascade], {step}")
        for step in STEPS
        if step in tables["cascade"]
    }


def _covariates(table: dict[str, Any], outer: list[str], path: Path) -> dict[str, Any]:
    """[covariates], with its path resolved. It takes `area`, and the options of `read_table`."""
    options = keys.parameters(bayessel.read_table, without=("path",))
    keys.check_keys(table, ["path", "area", *options], "[covariates]", outer)
    if "path" not in table:
        raise InputError('[covariates] says how to read a table, but none is named. Add a line: path = "FILE"')
    own = {key: keys.typed(table.pop(key), str, f"In [covariates], {key}") for key in ("path", "area") if key in table}
    return own | {"path": _beside(path, own["path"], "path")} | keys.arguments(table, options, "[covariates]")


def _check_population(population: dict[str, Any], report: dict[str, Any], outer: list[str], path: Path) -> None:
    """Check [population], and leave the table's resolved path as the report's census, whichever of the two named it."""
    options = keys.parameters(bayessel.read_population, without=("path", "areas", "quiet"))
    if "path" in population:
        if "census" in report:
            raise InputError("[population] path and [report] census both name the population table. Keep one.")
        report["census"] = keys.typed(population["path"], str, "In [population], path")
    keys.check_keys(population, [*options, "path"], "[population]", outer)
    population |= keys.arguments(
        {key: population[key] for key in options if key in population}, options, "[population]"
    )
    if "census" not in report:
        raise InputError('[population] says how to read a table, but none is named. Add a line: path = "FILE"')
    name = keys.typed(report["census"], str, "In [report], census is a file's name, so it")
    report["census"] = _beside(path, name, "census")


def _survey(table: dict[str, Any], outer: list[str], path: Path) -> dict[str, Any]:
    """[survey], with its folder resolved, its layout settled and the rest checked against that layout's reader."""
    from bayessel.data.surveys import layout_of

    if "folder" not in table:
        raise InputError('[survey] needs the folder of the survey\'s files. Add a line: folder = "FOLDER"')
    folder = _beside(path, keys.typed(table.pop("folder"), str, "In [survey], folder"), "folder")
    assert folder is not None
    layout = choose(table.pop("layout"), LAYOUTS, "layout") if "layout" in table else layout_of(folder)
    accepted = dict(list(keys.parameters(reader(layout), without=("areas",)).items())[1:])
    return {"folder": folder, "layout": layout} | keys.arguments(table, accepted, "[survey]", outer)


def _kept(value: object) -> object:
    named = isinstance(value, list) and all(isinstance(name, str) for name in value)
    if not (named or isinstance(value, bool) or value == "used"):
        raise InputError(
            f'In [save], data must be true or false, "used", or a list of columns in [brackets], not {value!r}.'
        )
    return value


def _beside(path: Path, name: str | None, key: str) -> Path | None:
    """A path as the analysis file gives it, with either kind of slash."""
    if name is None:
        return None
    if re.search(r"[\x00-\x1f]", name):
        raise InputError(f"{key} = {name!r}: a backslash in double quotes is an escape. Use forward slashes.")
    return path.parent / Path(name.strip().replace("\\", "/")).expanduser()
