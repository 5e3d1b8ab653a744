"""The report: one HTML file that needs no network and runs no script."""

import base64
import io
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from bayessel.report.language import ENGLISH, Language
from bayessel.report.sections import FAILED, FirstPage, Section, Table, Text
from bayessel.report.tables import lay_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 130


@dataclass(frozen=True, eq=False)
class Report:
    """All text is plain text. `alarms` stand above everything else."""

    title: str
    description: str
    alarms: list[str]
    warnings: list[str]
    headline: Table
    sentences: list[Text]
    sections: list[Section]
    footer: str
    first_page: FirstPage | None = None
    #: The file that holds the collapsed tables, to which a printed page points.
    appendix: str = "tables.xlsx"
    #: Of the first page and its sections, and of every table's headings and numbers.
    language: Language = ENGLISH


def _png(figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI)
    return base64.b64encode(image.getvalue()).decode()


def write_report(report: Report, path: Path) -> None:
    """Lay the report out, with its pictures inside it."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    cells = partial(lay_out, language=report.language)
    environment.filters |= {"cells": cells, "png": _png, "kind": lambda part: type(part).__name__}
    template = environment.from_string(files(__package__).joinpath("report.html.j2").read_text(encoding="utf-8"))
    path.write_text(template.render(report=report, failed=FAILED, say=report.language), encoding="utf-8")
