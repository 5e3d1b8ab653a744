"""Running `family = "direct"`: design-based estimates, with no model to fit or save."""

from pathlib import Path

import pandas as pd

import bayessel
from bayessel.analysis.file import Analysis
from bayessel.analysis.folder import staged, writable_folder
from bayessel.analysis.inputs import read_inputs
from bayessel.analysis.outputs import announce, footer
from bayessel.analysis.terminal import Terminal
from bayessel.report.export import write_csv
from bayessel.report.html import Report, write_report
from bayessel.report.sections import Section, Table, Text
from bayessel.report.workbook import write_workbook


def run_direct(analysis: Analysis, folder: Path, terminal: Terminal) -> None:
    """Write estimates.csv, tables.xlsx and report.html in `folder`, and print the estimates."""
    inputs, given = read_inputs(analysis), analysis.arguments
    assert inputs.data is not None
    table = bayessel.direct_estimates(inputs.data, **given)
    # Each level of a categorical outcome repeats its group's counts.
    levels = table.index.get_level_values(-1).nunique() if given.get("categorical") else 1
    used, missing = (int(table[name].sum()) // levels for name in ("n", "n_missing"))
    counts = {"Read from the file": inputs.read} | {f"Left out: {why}": n for why, n in inputs.left_out.items()}
    counts[f"Left out: {given['outcome']} is missing"] = missing
    counts |= {"Left out: weight is zero": len(inputs.data) - used - missing, "Used in the direct estimates": used}
    rows = Table(pd.DataFrame({"rows": counts}))
    shown = ["estimate", "sd", "lower", "upper", "n", *(["flag"] if (table["flag"] != "").any() else [])]
    headline = Table(table[shown], f"Direct estimates of {given['outcome']}, {given.get('prob', 0.95):.0%} intervals")
    errors = f"{given['replication']} replicate weights" if "replicates" in given else "Taylor linearisation"
    sentence = Text(
        f"Standard errors are from {errors}. No model is fitted, so nothing corrects for missing outcomes beyond "
        "what the weights do."
    )
    sections = [Section("Design effects", [Table(table)]), Section("Rows used", [rows, *map(Text, inputs.changes)])]
    folder = writable_folder(folder)
    with staged(folder, analysis.inputs) as stage:
        write_csv(table, stage.path("estimates.csv"))
        texts, foot = (analysis.title, analysis.description), footer(analysis.sources)
        report = Report(*texts, [], terminal.warnings, headline, [sentence], sections, foot)
        write_workbook(report, stage.path("tables.xlsx"))
        write_report(report, stage.path("report.html"))
    terminal.say(analysis.title, "lead")
    terminal.table(headline)
    terminal.say(sentence.text)
    terminal.table(rows)
    for change in inputs.changes:
        terminal.say(change)
    announce(stage, folder, terminal)
