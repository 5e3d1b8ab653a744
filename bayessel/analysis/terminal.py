"""What a run says. Results go to standard output; progress, warnings and errors go to standard error."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from bayessel.errors import BayesselWarning

if TYPE_CHECKING:
    from rich.console import Console

    from bayessel.report.sections import Table, Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_STYLES = {"lead": "bold", "warning": "yellow"}


def _printable(text: str) -> str:
    """Text whose control characters are shown, not obeyed, and which the terminal can encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text).encode(encoding, "backslashreplace").decode(encoding)


class Terminal:
    """Prints text as text, never as Rich markup, and keeps each warning for the report."""

    def __init__(self) -> None:
        from rich.console import Console

        self._out, self._err = (
            Console(stderr=stderr, markup=False, emoji=False, highlight=False) for stderr in (False, True)
        )
        self.warnings: list[str] = []
        self._subject = ""

    def _line(self, console: "Console", text: str, style: str | None) -> None:
        # In a log file a sentence stays on one line, where it can be searched for.
        console.print(_printable(text), style=style, soft_wrap=not console.is_terminal)

    def say(self, text: str = "", style: str = "plain") -> None:
        self._line(self._out, text, _STYLES.get(style))

    def step(self, text: str) -> None:
        self._line(self._err, text, "dim")

    def error(self, text: str) -> None:
        self._line(self._err, f"Error: {text}", "bold red")

    def alarm(self, text: str) -> None:
        self._line(self._out, text, "bold white on red")

    def table(self, table: "Table") -> None:
        from rich import box
        from rich.table import Table as Grid

        from bayessel.report.tables import lay_out

        cells = lay_out(table)
        grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name, numeric in zip(cells.header, cells.numeric, strict=True):
            grid.add_column(_printable(name), justify="right" if numeric else "left", overflow="fold", no_wrap=numeric)
        for row in cells.rows:
            grid.add_row(*map(_printable, row))
        if table.caption:
            self.say(table.caption)
        # A table that is squeezed loses digits. One that cannot fit keeps its width, and the terminal wraps it.
        needs = self._out.measure(grid, options=self._out.options.update_width(10_000))
        if needs.minimum > self._out.width or not self._out.is_terminal:
            grid.width = needs.maximum
        self._out.print(grid, crop=False)

    def findings(self, title: str, headline: "Table", sentences: "list[Text]", alarms: list[str]) -> None:
        """The top of a report."""
        self.say()
        for alarm in alarms:
            self.alarm(alarm)
        self.say(title, "lead")
        self.say()
        self.table(headline)
        for sentence in sentences:
            self.say()
            self.say(sentence.text, sentence.style)
        self.say()

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """Show the time spent on a step that has no progress bar of its own. A log file gets nothing."""
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        if not self._err.is_terminal:
            yield
            return
        with Progress(SpinnerColumn("line"), TimeElapsedColumn(), console=self._err, transient=True) as clock:
            clock.add_task("", total=None)
            yield

    @contextmanager
    def about(self, subject: str) -> Iterator[None]:
        """Begin each warning raised within by naming `subject`."""
        before, self._subject = self._subject, f"{subject}: " if subject else ""
        try:
            yield
        finally:
            self._subject = before

    @contextmanager
    def catching_warnings(self) -> Iterator[None]:
        """Show each warning once, as a plain line. Those meant for a library's callers are no use to an analyst."""

        def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
            source = "" if issubclass(category, BayesselWarning) else "A library reports: "
            text = f"{self._subject}{source}{message}"
            if not any(seen == text or (not self._subject and seen.endswith(f": {text}")) for seen in self.warnings):
                self.warnings.append(text)
                self._line(self._err, f"Warning: {text}", "yellow")

        with warnings.catch_warnings(action="always"):
            for kind in (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
                warnings.simplefilter("ignore", kind)
            warnings.showwarning = show
            yield
