"""The analysis file that `bayessel survey` writes for DHS or PHIA folders."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import bayessel
from bayessel.analysis import keys, run
from bayessel.analysis.covariates import read_covariates
from bayessel.analysis.default_model import DefaultModel
from bayessel.analysis.delivered import delivered, read_surveys, reader, regions_on_the_map
from bayessel.analysis.file import read_analysis
from bayessel.analysis.folder import EARLIER, unused, writable_folder
from bayessel.analysis.run import fit_estimates, fit_indicators
from bayessel.analysis.terminal import Terminal
from bayessel.analysis.toml_text import comment, path_from, setting
from bayessel.data.areas import Areas
from bayessel.data.surveys import layout_of
from bayessel.data.surveys.indicators import INDICATORS, indicator_named
from bayessel.data.text import existing_file
from bayessel.errors import BayesselWarning, InputError, warn
from bayessel.files import replacing
from bayessel.report.area_pictures import broken_down
from bayessel.report.language import Language
from bayessel.report.subjects import Subject
from bayessel.threads import quietly

__all__ = ["fit_estimates", "fit_indicators", "write_analysis"]

NAME = "analysis.toml"


@dataclass(frozen=True, eq=False, kw_only=True)
class Flags:
    """What the command was asked for. `write_analysis` describes each."""

    folders: Sequence[str | Path]
    out: Path
    areas: str | Path | None = None
    areas_id: str | None = None
    #: The `label`, `layer` and `where` of `read_areas`.
    map_options: Mapping[str, Any] = field(default_factory=dict)
    population: str | Path | None = None
    population_options: Mapping[str, object] = field(default_factory=dict)
    region: str | None = None
    indicator: str = "hiv"
    result: str | None = None
    covariates: str | Path | None = None
    calibrate: str | Path | None = None
    language: str = "en"
    title: str | None = None


def write_analysis(
    folder: str | Path | Sequence[str | Path],
    out: str | Path,
    areas: str | Path | None = None,
    areas_id: str | None = None,
    population: str | Path | None = None,
    *,
    areas_label: str | None = None,
    areas_layer: str | None = None,
    areas_where: Mapping[str, object] | None = None,
    region: str | None = None,
    population_options: Mapping[str, object] | None = None,
    indicator: str = "hiv",
    result: str | None = None,
    covariates: str | Path | None = None,
    calibrate: str | Path | None = None,
    language: str = "en",
    title: str | None = None,
) -> Path:
    """Write the commented analysis file of a survey's default model.

    Parameters
    ----------
    folder : str, Path or list of those
        The survey's DHS or PHIA files, as delivered. Several surveys are given oldest first.
    out : str or Path
        The folder for analysis.toml. A different file of that name is moved to the folder `earlier`.
    areas : str or Path, optional
        The outlines of the districts. Without them or without GPS points, estimates are by region.
    areas_id : str, optional
        The attribute that identifies each outline.
    population : str or Path, optional
        A population table by area, sex and age band.
    areas_label : str, optional
        The attribute that holds the names to show.
    areas_layer, areas_where : optional
        The `layer` and `where` of `read_areas`, which take one level of a file that holds several.
    region : str, optional
        For PHIA, the column of regions.
    population_options : mapping, optional
        Arguments of `read_population`, such as `sheet`, `where` and `columns`.
    indicator : {"hiv", "cascade", "anaemia", "child_anaemia", "malaria"}
        What to estimate.
    result : str, optional
        The column of test results, in place of the indicator's own.
    covariates : str or Path, optional
        A table with a row an area, whose columns of numbers enter both equations.
    calibrate : str or Path, optional
        Official figures by sex and age, which the estimates are moved to meet.
    language : {"en", "fr", "pt"}
        The language of the report's first page, table headings and numbers.
    title : str, optional
        The report's title. By default it names the indicator and the year.

    Returns
    -------
    Path
        The analysis file.

    Examples
    --------
    >>> estimates = fit_estimates(write_analysis("survey", "results"))
    """
    flags = Flags(
        folders=[folder] if isinstance(folder, str | Path) else list(folder),
        out=Path(out).expanduser(),
        areas=areas,
        areas_id=areas_id,
        map_options={"label": areas_label, "layer": areas_layer, "where": areas_where or None},
        population=population,
        population_options=population_options or {},
        region=region,
        indicator=indicator,
        result=result,
        covariates=covariates,
        calibrate=calibrate,
        language=language,
        title=title,
    )
    text = _analysis_text(flags)
    return _write(writable_folder(flags.out) / NAME, text)


def run_survey(flags: Flags, terminal: Terminal) -> None:
    """Write the analysis file and run it. One that is there already belongs to earlier results, and goes with them."""
    text = _analysis_text(flags)
    path = writable_folder(flags.out) / NAME
    said = f"Wrote {path}. To change the analysis, edit it and use `bayessel run`."
    if is_first := not path.exists():
        _write(path, text)
        terminal.say(said)
    run.run_analysis(read_analysis(path, text=text), ("laplace",), path.parent, terminal)
    if not is_first:
        _write(path, text)
        terminal.say(said)


def _analysis_text(flags: Flags) -> str:
    """Every file is read here, or at least found, so that a slip stops the command at once."""
    say, out = Language.named(flags.language), flags.out
    outlines = _outlines(flags.areas, flags.areas_id, flags.map_options)
    given = {
        "population table": flags.population,
        "table of covariates": flags.covariates,
        "table to calibrate to": flags.calibrate,
    }
    population, covariates, calibrate = (path and existing_file(Path(path), what) for what, path in given.items())
    if not population and flags.population_options:
        raise InputError(
            f"--population-{next(iter(flags.population_options))} says how to read a table. Add --population FILE."
        )
    readings = _readings(flags)
    with quietly(BayesselWarning):  # the run reads every file again, and warns then
        surveys = read_surveys(readings, outlines)
    area, mapped = _level(surveys, outlines)
    the_map: dict[str, object] = {}
    if mapped and flags.areas is not None:
        the_map = {"areas": path_from(out, flags.areas), "areas_id": flags.areas_id}
        the_map |= {f"areas_{key}": value for key, value in flags.map_options.items()}
    people = delivered(surveys, outlines if mapped else None, area)
    with quietly(BayesselWarning):
        names = list(read_covariates({"path": covariates}, people.data, area, people.areas).table) if covariates else []
    about = {name: table.attrs["survey"] for name, table in surveys.items()}
    indicator = INDICATORS[next(iter(about.values()))["indicator"]]
    model = DefaultModel(people.data, indicator, area, the_map, names, any(own["instrument"] for own in about.values()))
    files = {"census": population, "calibrate": calibrate}
    ages = {"ages": list(indicator.ages)} if indicator.of_children else {}
    blocks = [
        comment(f"Written by `bayessel survey`. Edit it, then: bayessel run {NAME} --method laplace --out ."),
        "\n".join(
            [setting("title", flags.title or _title(model, about, say)), setting("description", _sources(about, say))]
        ),
        *model.blocks(),
        *_reading(readings, out),
        *([model.cascade()] if indicator.has_steps else []),
        *([_covariates(path_from(out, covariates))] if covariates else []),
        _report(model, say, {key: path_from(out, path) for key, path in files.items() if path}),
        *([_population(ages | dict(flags.population_options))] if population else []),
        _saving(people.data),
    ]
    return "\n\n".join(blocks) + "\n"


def _readings(flags: Flags) -> list[dict[str, Any]]:
    """The table [survey] of each folder."""
    if not flags.folders:
        raise InputError("Give the folder of a survey's files.")
    found = []
    for folder in (Path(folder).expanduser() for folder in flags.folders):
        layout = layout_of(folder)
        own = {"folder": folder, "layout": layout, "indicator": indicator_named(flags.indicator, layout)}
        own |= {"result": flags.result, "region": flags.region if layout == "phia" else None}
        found.append({key: value for key, value in own.items() if value is not None})
    if flags.region is not None and not any("region" in reading for reading in found):
        raise InputError(
            "--region names a column of a PHIA survey. The regions of a DHS are those of hv024. Remove it."
        )
    return found


def _outlines(areas: str | Path | None, areas_id: str | None, options: Mapping[str, Any]) -> Areas | None:
    if areas is None:
        if given := [name for name, value in {"id": areas_id, **options}.items() if value]:
            raise InputError(f"--areas-{given[0]} describes a boundary file. Add --areas FILE.")
        return None
    if areas_id is None:
        raise InputError(f"Say which attribute of {Path(areas).name} names the districts: add --areas-id NAME.")
    try:
        with quietly(BayesselWarning):  # the run reads every file again, and warns then
            return bayessel.read_areas(areas, id=areas_id, **options)
    except InputError as error:
        flags = " `bayessel survey` takes --areas-where NAME=VALUE and --areas-layer NAME."
        raise InputError(f"{error}{flags * bool(re.search('(where|layer)=', str(error)))}") from None


def _level(surveys: Mapping[str, pd.DataFrame], outlines: Areas | None) -> tuple[str, bool]:
    """The column of areas, and whether the outlines describe it."""
    if outlines is None:
        return "region", False
    unplaced = [name for name, table in surveys.items() if "district" not in table or table["district"].isna().all()]
    if not unplaced:
        return "district", True
    if regions_on_the_map(list(surveys.values())[-1]["region"], outlines) is not None:
        return "region", True
    which = "The survey" if len(surveys) == 1 else f"The survey {unplaced[0]!r}"
    warn(f"{which} has no GPS points and the outlines are not its regions, so estimates are by region, with no map.")
    return "region", False


def _title(model: DefaultModel, about: Mapping[str, Mapping[str, Any]], say: Language) -> str:
    """Such as "HIV prevalence by district, 2018". A survey whose year is not known goes by its name."""
    what = Subject(model.indicator.condition).measure(say)
    what = say("HIV prevalence and treatment") if model.indicator.has_steps else what
    first, *_, last = 2 * [str(own["year"] or name) for name, own in about.items()]
    when = first if first == last else say("{low} to {high}", low=first, high=last)
    return f"{broken_down(what, [model.area], say) if model.varies(model.area) else what}, {when}"


def _sources(about: Mapping[str, Mapping[str, Any]], say: Language) -> str:
    kinds = {
        name: " ".join(filter(None, [own["layout"].upper(), str(own["year"] or "")])) for name, own in about.items()
    }
    return say("Source: {surveys}.", surveys=", ".join(f"{name} ({kind})" for name, kind in kinds.items()))


def _reading(readings: Sequence[Mapping[str, Any]], out: Path) -> list[str]:
    blocks = []
    for reading in readings:
        layout, settings = reading["layout"], dict(reading) | {"folder": path_from(out, reading["folder"])}
        overrides = ", ".join(list(keys.parameters(reader(layout), without=("areas",)))[1:])
        why = (
            f"The run prints the reader's choices. Override them here with the arguments of read_{layout}: {overrides}."
        )
        heading = "[survey]" if len(readings) == 1 else "[[survey]]"
        blocks.append("\n".join([heading, *(setting(key, value) for key, value in settings.items()), comment(why)]))
    return blocks


def _covariates(path: str) -> str:
    why = "Columns of whole areas, which the formulas name. The table also takes `area`, and the options of read_table."
    return "\n".join(["[covariates]", setting("path", path), comment(why)])


def _population(options: Mapping[str, object]) -> str:
    why = (
        "The run prints what it took each column of the population table for. Override that here with the arguments "
        'of read_population, as in: sheet = "adm2", where = { year = 2020 }, columns = { area = "ADM2_EN" }.'
    )
    return "\n".join(["[population]", *(setting(key, value) for key, value in options.items()), comment(why)])


def _report(model: DefaultModel, say: Language, files: Mapping[str, str]) -> str:
    by = [name for name in ("sex", "age_group", "residence", "region") if name != model.area and model.varies(name)]
    lines = [
        "[report]",
        setting("condition", model.indicator.condition),
        setting("language", say.code, 'Of the first page, table headings and numbers: "en", "fr" or "pt".'),
        setting(
            "ages",
            list(model.indicator.ages),
            "The headline and estimates.csv are for these ages. The model is fitted to all.",
        ),
        setting("by", by, "A table for each of these columns."),
        setting("indicators", True, "Writes indicators.csv: every area by sex and age."),
        *([setting("time", "survey", "The change is the last survey less the first.")] * model.varies("survey")),
        setting("official_weight", "test_weight", "For the official-style figure and the direct estimates."),
        setting("status", "status", "For the table of testing coverage."),
    ]
    if not model.is_corrected:
        why = "Prevalence among the untested, as a multiple of that among tested people like them."
        lines.append(setting("risk_ratios", [1, 1.5, 2, 3], why))
    if "calibrate" in files:
        lines.append(
            setting("calibrate", files["calibrate"], "Official figures by sex and age, which every count meets.")
        )
    why = f"A population table by {model.area}, sex and age band gives the numbers of people."
    lines.append(
        setting("census", files["census"], why) if "census" in files else f'{comment(why)}\n# census = "population.csv"'
    )
    return "\n".join(lines)


def _saving(data: pd.DataFrame) -> str:
    kept = [name for name in ("survey", "year", "region", "sex", "age_group", "age_months") if name in data]
    return "[save]\n" + setting("data", kept, "The saved fit holds the columns that the model uses, and these.")


def _write(path: Path, text: str) -> Path:
    """The user may have edited an earlier file, so it is never overwritten."""
    with replacing(path) as partial:
        partial.write_bytes(text.encode())
        if path.exists() and path.read_bytes() != text.encode():
            (path.parent / EARLIER).mkdir(exist_ok=True)
            kept = path.replace(unused(path.parent / EARLIER / path.name))
            warn(f"A different {path.name} was moved to {kept}. To run an edited file, use `bayessel run`.")
    return path
