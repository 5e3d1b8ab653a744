"""The command line. Heavy imports wait inside the commands, so that --help answers at once."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from bayessel import __version__
from bayessel.analysis.terminal import Terminal
from bayessel.errors import InputError

app = typer.Typer(
    name="bayessel",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Method(StrEnum):
    MAP = "map"
    LAPLACE = "laplace"
    NUTS = "nuts"
    BOTH = "both"
    ALL = "all"


_ENGINES = {"both": ("map", "nuts"), "all": ("map", "laplace", "nuts")}
_Analysis = Annotated[Path, typer.Argument(metavar="ANALYSIS.toml", help="The analysis file.", show_default=False)]
_Data = Annotated[Path | None, typer.Option(metavar="FILE", help="A table to use in place of `data`.")]
_Areas = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Boundaries or an edge list to use in place of `areas`.")
]


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayessel {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Prevalence from selected samples. Start with: bayessel demo"""


@contextmanager
def _session() -> Iterator[Terminal]:
    """A terminal on which warnings, the user's mistakes and Ctrl-C are plain lines."""
    terminal = Terminal()
    try:
        with terminal.catching_warnings():
            yield terminal
    except InputError as error:
        terminal.error(str(error))
        raise typer.Exit(2) from None
    except MemoryError:
        terminal.error("The machine ran out of memory. Ask for fewer draws, or fit a smaller model.")
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        terminal.error("Interrupted. Any earlier results are as they were.")
        raise typer.Exit(130) from None


def _pairs(given: list[str] | None, flag: str) -> dict[str, object] | None:
    """The NAME=VALUE of each use of a flag. A name that is given again gets a list."""
    found: dict[str, list[str]] = {}
    for pair in given or ():
        name, equals, value = pair.partition("=")
        if not (name.strip() and equals):
            raise InputError(f"{flag} takes a name, an equals sign and a value, not {pair!r}.")
        found.setdefault(name.strip(), []).append(value.strip())
    return {name: values[0] if len(values) == 1 else values for name, values in found.items()} or None


@app.command()
def run(
    analysis: _Analysis,
    data: _Data = None,
    areas: _Areas = None,
    method: Annotated[
        Method,
        typer.Option(
            case_sensitive=False,
            help="The mode, the posterior by nested Laplace or by NUTS, both the mode and NUTS, or all that the model "
            "has.",
        ),
    ] = Method.BOTH,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the results go.  [default: ANALYSIS-results]")
    ] = None,
) -> None:
    """Fit the model of an analysis file, and write its report."""
    with _session() as terminal:
        from bayessel.analysis.file import read_analysis
        from bayessel.analysis.run import run_analysis

        methods, folder = _ENGINES.get(method.value, (method.value,)), out or Path(f"{analysis.stem}-results")
        run_analysis(read_analysis(analysis, data=data, areas=areas), methods, folder, terminal)


@app.command()
def compare(
    analysis: _Analysis,
    data: _Data = None,
    areas: _Areas = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the results go.  [default: ANALYSIS-comparison]")
    ] = None,
) -> None:
    """Fit the model of an analysis file by every engine that it has, and say where they differ."""
    with _session() as terminal:
        from bayessel.analysis.compare import compare_engines
        from bayessel.analysis.file import read_analysis

        folder = out or Path(f"{analysis.stem}-comparison")
        compare_engines(read_analysis(analysis, data=data, areas=areas), folder, terminal)


@app.command()
def survey(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER...", help="Each survey's DHS or PHIA files, as delivered, oldest first.", show_default=False
        ),
    ],
    indicator: Annotated[
        str, typer.Option(metavar="NAME", help="hiv, cascade (PHIA), or anaemia, child_anaemia or malaria (DHS).")
    ] = "hiv",
    result: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of test results, in place of the indicator's own.")
    ] = None,
    areas: Annotated[
        Path | None, typer.Option(metavar="FILE", help="District outlines. Without them, estimates are by region.")
    ] = None,
    areas_id: Annotated[
        str | None, typer.Option(metavar="NAME", help="The attribute that identifies each district.")
    ] = None,
    areas_label: Annotated[
        str | None, typer.Option(metavar="NAME", help="The attribute with the names to show, if the ids are codes.")
    ] = None,
    areas_layer: Annotated[
        str | None, typer.Option(metavar="NAME", help="The layer of districts, in a file that has several.")
    ] = None,
    areas_where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Keep one level of outlines, as in area_level=2.")
    ] = None,
    region: Annotated[str | None, typer.Option(metavar="NAME", help="For PHIA, the column of regions.")] = None,
    population: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A population table by area, sex and age band.")
    ] = None,
    population_sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Its worksheet.")] = None,
    population_header: Annotated[
        int | None, typer.Option(metavar="LINE", help="Its line of column names, counted from 1.")
    ] = None,
    population_where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Keep only these rows of it, as in year=2020.")
    ] = None,
    population_column: Annotated[
        list[str] | None,
        typer.Option(
            "--population-column",
            "--population-columns",
            metavar="ROLE=NAME",
            help="Say what a column of it is, as in area=ADM2_EN. The roles are area, region, sex, residence, age, "
            "people and sum_over.",
        ),
    ] = None,
    population_decimal: Annotated[str | None, typer.Option(metavar="MARK", help="Its decimal mark.")] = None,
    population_encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its encoding, such as cp1252.")
    ] = None,
    covariates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table with a row an area, such as antenatal prevalence.")
    ] = None,
    calibrate: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="National or regional figures by sex and age, for counts to meet."),
    ] = None,
    language: Annotated[
        str, typer.Option(metavar="CODE", help="en, fr or pt, for the first page, table headings and numbers.")
    ] = "en",
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The report's title.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the analysis file and the results go.")] = Path(
        "survey-results"
    ),
) -> None:
    """From surveys' own files to a country's estimates, by way of an analysis file that you can edit."""
    with _session() as terminal:
        terminal.step(f"Looking at the files in {', '.join(map(str, folders))}")
        from bayessel.analysis.survey import Flags, run_survey

        reading = {
            "sheet": int(population_sheet) if population_sheet and population_sheet.isdecimal() else population_sheet,
            "header": population_header,
            "where": _pairs(population_where, "--population-where"),
            "columns": _pairs(population_column, "--population-column"),
            "decimal": population_decimal,
            "encoding": population_encoding,
        }
        flags = Flags(
            folders=folders,
            out=out.expanduser(),
            areas=areas,
            areas_id=areas_id,
            map_options={"label": areas_label, "layer": areas_layer, "where": _pairs(areas_where, "--areas-where")},
            population=population,
            population_options={name: value for name, value in reading.items() if value is not None},
            region=region,
            indicator=indicator,
            result=result,
            covariates=covariates,
            calibrate=calibrate,
            language=language,
            title=title,
        )
        run_survey(flags, terminal)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the survey and results go.")] = Path("demo-results"),
) -> None:
    """Simulate a survey with refusals, fit it by both engines, and map it."""
    with _session() as terminal:
        from bayessel.analysis.file import read_analysis
        from bayessel.analysis.folder import writable_folder
        from bayessel.analysis.run import run_analysis
        from bayessel.selection.demo import write_demo

        folder = writable_folder(out)
        terminal.step("Simulating a survey")
        run_analysis(read_analysis(write_demo(folder)), ("map", "nuts"), folder, terminal)


def _repeat_lost_interrupt(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python discards a Ctrl-C that lands in a callback from C, where Numba spends much of its time compiling."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)


def main() -> None:
    """The `bayessel` command."""
    # A scheduler's request to stop then cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_lost_interrupt
    app()
