"""What a family hands to the report. All text is plain text, and is escaped when laid out."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from bayessel.data.areas import Areas
from bayessel.report.language import ENGLISH, Language

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The mark on every figure from a fit that failed its checks.
FAILED = "NOT CONVERGED"


@dataclass(frozen=True)
class Text:
    """A paragraph. `style` is "plain", "lead", "warning" or "code"."""

    text: str
    style: str = "plain"


@dataclass(frozen=True, eq=False)
class Table:
    """A table. The columns named in `percent` hold proportions, and are shown as percentages."""

    frame: pd.DataFrame
    caption: str = ""
    percent: tuple[str, ...] = ()
    folded: bool = False
    #: Columns whose rows are in different units, so that each number keeps its own digits.
    mixed: tuple[str, ...] = ()
    #: Columns that are shown to two decimals, whatever their size.
    hundredths: tuple[str, ...] = ()
    #: Columns that count people, which a page shows to three significant digits.
    rounded: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Picture:
    """A Matplotlib figure. The caption is also its alternative text."""

    figure: "Figure"
    caption: str


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    parts: list[Text | Table | Picture]


@dataclass(frozen=True)
class KeyFigure:
    """A number in large type, with what it is above it and its range below."""

    label: str
    value: str
    note: str
    starts_row: bool = False


@dataclass(frozen=True, eq=False)
class FirstPage:
    """What a reader with no statistics needs. Its `sections` follow it, and come before the method."""

    figures: list[KeyFigure]
    sentences: list[Text]
    picture: Picture | None = None
    sections: list[Section] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Narrative:
    """All that a run prints and writes, besides the saved fits. It holds no individual records."""

    #: Printed in the terminal, and first in the report's part on the method. The posterior leads.
    headline: Table
    sentences: list[Text]
    sections: list[Section]
    #: estimates.csv. Where `areas` is given, rows labelled by an area also go into estimates.geojson.
    estimates: pd.DataFrame
    areas: Areas | None = None
    #: map.png, as a Matplotlib figure.
    map: "Figure | None" = None
    #: Further CSV files, by stem.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    first_page: FirstPage | None = None
    #: Tables that only the workbook holds, each with its title.
    sheets: list[tuple[str, Table]] = field(default_factory=list)
    language: Language = ENGLISH
