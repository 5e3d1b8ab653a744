"""Writing a report's files, for a run of an analysis file or for a fit that was made in Python."""

import datetime
import warnings
from pathlib import Path

import pandas as pd

import bayessel
from bayessel.analysis import account, keys
from bayessel.analysis.account import Group
from bayessel.analysis.failures import with_failures_marked
from bayessel.analysis.families import FAMILIES, AnyModel
from bayessel.analysis.folder import EARLIER, Stage, safe_stems, staged, writable_folder
from bayessel.analysis.inputs import Inputs
from bayessel.analysis.terminal import Terminal
from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.data.population.census import is_population
from bayessel.errors import BayesselWarning, InputError, warn
from bayessel.report import html
from bayessel.report.export import write_csv, write_geojson
from bayessel.report.sections import Narrative, Table
from bayessel.report.workbook import write_workbook
from bayessel.results.fit import Fit


def write_report(
    fit: Fit[AnyModel], folder: str | Path, /, *, title: str = "Report", description: str = "", **options: object
) -> dict[str, pd.DataFrame]:
    """Write what `bayessel run` writes, apart from the saved fit, and return the tables by the stems of their files.

    Parameters
    ----------
    fit : Fit
        A fit that has its records.
    folder : str or Path
        Where the files go.
    title, description : str
        Text for the top of the report.
    **options
        The keys of [report], such as `time`, `ages` and `benchmark`. `census` is a DataFrame, and
        `calibrate` is one or a path. None leaves one out.

    Examples
    --------
    >>> tables = write_report(fit, "results", census=people, time="year", ages=(15, 49), benchmark=0.11)
    >>> tables["estimates"]
    """
    kinds = [kind.__name__ for kind in type(fit.model).__mro__] if isinstance(fit, Fit) else []
    family = next((family for kind in kinds for family in FAMILIES.values() if family.class_name == kind), None)
    if family is None:
        raise InputError(f"write_report needs a fit, and was given a {type(fit).__name__}. Fit the model first.")
    family = family.with_margin(fit.model.arguments.get("margin"))
    options = {key: value for key, value in options.items() if value is not None}
    family.refuse(options)
    keys.check_keys(options, family.report_keys, "write_report")
    if "census" in options and is_population(columns.table(options["census"]), pd.DataFrame()):
        options.setdefault("population", "people")
    groups = [Group(None, "", fit.model, {}, {fit.method: fit})]
    with warnings.catch_warnings(record=True, action="always", category=BayesselWarning) as caught:
        family.check([fit.model], options)
        path = writable_folder(Path(folder))
        narrative = with_failures_marked(family.narrate(groups[0].fits, options, progress=False), groups)
    raised = {str(one.message): one for one in caught}
    for one in raised.values():
        warnings.warn(one.message, stacklevel=2)
    said = [check.advice for check in fit.checks if not check.ok]
    said += [text for text, one in raised.items() if issubclass(one.category, BayesselWarning)]
    with staged(path, []) as stage:
        write_tables(stage, narrative)
        write_pages(stage, narrative, Inputs(None, None, options, 0, {}, []), groups, said, title, description, "a fit")
    return {"estimates": narrative.estimates.drop(unlocated(narrative.estimates.index)), **narrative.tables}


def write_tables(stage: Stage, narrative: Narrative) -> None:
    """The CSV files, the map and the GeoJSON."""
    estimates = narrative.estimates.drop(unlocated(narrative.estimates.index))
    write_csv(estimates, stage.path("estimates.csv"))
    for stem, table in zip(safe_stems(narrative.tables), narrative.tables.values(), strict=True):
        write_csv(table, stage.path(f"{stem}.csv"))
    if narrative.map is not None:
        narrative.map.savefig(stage.path("map.png"), dpi=150)
    if narrative.areas is not None and narrative.areas.geometry is not None:
        placed = write_geojson(estimates, narrative.areas, stage.path("estimates.geojson"))
        if not placed:
            warn("No estimate is labelled by an area, so estimates.geojson holds the outlines alone.")


def write_pages(
    stage: Stage,
    narrative: Narrative,
    inputs: Inputs,
    groups: list[Group],
    warned: list[str],
    title: str,
    description: str,
    sources: str,
) -> None:
    """Any note of a failure, the workbook, and last the report itself."""
    if alarms := account.alarms(groups):
        stage.path("NOT-CONVERGED.txt").write_text("\n".join([*alarms, "", *warned, ""]), encoding="utf-8")
    sections = [*narrative.sections, *account.closing_sections(inputs, groups, account.row_account(inputs, groups))]
    report = html.Report(
        title, description, alarms, warned, narrative.headline, narrative.sentences, sections, footer(sources),
        narrative.first_page, language=narrative.language,
    )  # fmt: skip
    write_workbook(
        report, stage.path("tables.xlsx"), [*narrative.sheets, ("All estimates", Table(narrative.estimates))]
    )
    html.write_report(report, stage.path("report.html"))


def footer(sources: str) -> str:
    return f"Made by bayessel {bayessel.__version__} on {datetime.date.today()} from {sources}."


def announce(stage: Stage, folder: Path, terminal: Terminal, *notes: str) -> None:
    """Say what was written, what was moved aside for it, and which file to open."""
    if stage.moved:
        terminal.say(f"Not from this run, so moved to {folder / EARLIER}: {', '.join(stage.moved)}", "warning")
    terminal.say(f"Wrote in {folder}: {', '.join(stage.names)}")
    for note in notes:
        terminal.say(note)
    terminal.say(f"Open {folder / stage.names[-1]}", "lead")
