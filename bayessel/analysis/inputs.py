"""The tables and areas of an analysis, ready for its model."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayessel
from bayessel.analysis import keys
from bayessel.analysis.census import census_for
from bayessel.analysis.census_kinds import is_in_models_terms, is_population_table
from bayessel.analysis.covariates import read_covariates, with_covariates
from bayessel.analysis.delivered import delivered, read_surveys
from bayessel.analysis.file import Analysis
from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.data.cleaning import Reasons, all_pass, declare_missing, filter_rows, recode
from bayessel.data.labels import renamed
from bayessel.data.population.census import area_totals
from bayessel.data.population.sample import Sample
from bayessel.data.statistical import missing_reasons
from bayessel.data.tables import SUFFIXES, names_an_option
from bayessel.errors import BayesselWarning, InputError, listing, warn
from bayessel.terms.formula import Formula, parse
from bayessel.terms.predictor import field_columns
from bayessel.threads import quietly

#: Arguments whose text is a choice and never a column.
_CHOICES: tuple[str, ...] = (
    "copula",
    "copulas",
    "link",
    "links",
    "transform",
    "effects",
    "association",
    "design",
    "direction",
)
_CHOICES += ("replication",)
_OPTION = re.compile(r"\b(sheet|header|where|columns|ages|separator|decimal|encoding)=")
_POPULATION_OPTIONS = (
    " In an analysis file, such options stand under [population]. `bayessel survey` takes them as --population-sheet, "
    "--population-where NAME=VALUE, --population-column ROLE=NAME and so on."
)


@dataclass(frozen=True, eq=False)
class Inputs:
    data: pd.DataFrame | None
    areas: Areas | None
    report: dict[str, Any]
    #: The rows of the file, and those that [filter] left out, by reason.
    read: int
    left_out: dict[str, int]
    #: A sentence for each change made to the data.
    changes: list[str]


def read_inputs(analysis: Analysis) -> Inputs:
    """Read every file that the analysis names. Missing codes are set first, then rows filtered, then codes mapped."""
    tables, wanted = analysis.tables, list(dict.fromkeys(_column_names(analysis)))
    data, read, left_out = None, 0, dict[str, int]()
    changes: list[str] = []
    report = dict(tables["report"])
    areas, area = _areas(analysis), _area_column(analysis)
    if analysis.surveys:
        survey = delivered(read_surveys(analysis.surveys, areas if area == "district" else None), areas, area)
        areas, read = survey.areas, len(survey.data) + sum(survey.left_out.values())
        data, blanked = declare_missing(survey.data, tables["missing"], {})
        data, filtered = filter_rows(data, tables["filter"], {})
        data, mapped = recode(data, tables["recode"], {}, survey.data)
        left_out, changes = survey.left_out | filtered, [*survey.choices, *blanked, *mapped]
        # PHIA gives these people's weight to those interviewed. They still count in the coverage of testing.
        weightless = (data["weight"] == 0) & (data["ignorable"] == 1)
        if weightless.any() and analysis.arguments.get("weights") == "weight":
            left_out["not interviewed, and so without a weight"] = int(weightless.sum())
            report["eligible"], data = data, data[~weightless]
    elif analysis.data is not None:
        try:
            stored = bayessel.read_table(analysis.data, **tables["read"])
            data, changes = _spelt_as(stored, wanted)
        except InputError as error:
            if not names_an_option(error):
                raise
            raise InputError(f"{error} In the analysis file, such options stand under [read].") from None
        read, whole = len(data), data
        reasons = _reasons(analysis.data, tables, data, list(stored.columns))
        data, blanked = declare_missing(data, tables["missing"], reasons)
        data, left_out = filter_rows(data, tables["filter"], reasons)
        data, mapped = recode(data, tables["recode"], reasons, whole)
        changes += [*blanked, *mapped]
    if tables["covariates"] and data is not None:
        covariates = read_covariates(tables["covariates"], data, area, areas)
        data, used = (
            with_covariates(data, covariates, str(area), areas),
            [name for name in covariates.table if name in wanted],
        )
        if not used:
            raise InputError(
                f"No formula has any of the [covariates], {listing(covariates.table.columns)}. Add one, or remove "
                "the table."
            )
        changes += covariates.notes
        report |= {"covariates": used} if analysis.kind.is_of_people else {}
    if "census" in report and data is not None:
        given = analysis.arguments
        sample = Sample(data, wanted, area, areas, given.get("weights"), given.get("cluster"))
        changes += _read_census(analysis, report, sample)
    return Inputs(data, areas, report, read, left_out, changes)


def _read_census(analysis: Analysis, report: dict[str, Any], sample: Sample) -> list[str]:
    """Put the table in place of its file's name in `report`, and return a sentence for each choice."""
    path, tables, table = report["census"], analysis.tables, None
    counts = keys.typed(report.get("population", "population"), str, "In [report], population")
    if not tables["population"]:
        with suppress(InputError), quietly(BayesselWarning):  # only a look at its columns
            table = _spelt_as(bayessel.read_table(path), list(sample.used))[0]
    ready = table is not None and is_in_models_terms(table, sample, counts, _read_for_predictions(analysis))
    if table is None or is_population_table(table, sample, counts, ready) or (analysis.surveys and not ready):
        try:
            census, notes = census_for(path, sample, report.get("population"), _ages(report), tables["population"])
        except InputError as error:
            if not ready:
                raise InputError(f"{error}{_POPULATION_OPTIONS * bool(_OPTION.search(str(error)))}") from None
            warn(f"{error} As it has the model's own columns, it is used as it stands.")
        else:
            by_area = analysis.kind.has_a_row_an_area and sample.area in census
            report["census"] = area_totals(census, str(sample.area), counts) if by_area else census
            report["population"] = counts
            _compare_with_survey(census, sample.data, tables | {"recode": {}})
            return notes
    report["census"], respelt = _spelt_as(bayessel.read_table(path), list(sample.used))
    _compare_with_survey(report["census"], sample.data, tables)
    return [f"In the census table: {sentence}" for sentence in respelt]


def _read_for_predictions(analysis: Analysis) -> list[str]:
    """The columns that a census must have, unless they have only a ridge term."""
    formulas = {} if analysis.kind.has_a_row_an_area else _formulas(analysis)
    read = [name for key in ("outcome", "scale", "formula") if key in formulas for name in formulas[key].names()]
    if "treatment" in formulas and (treatment := formulas["treatment"].response):
        read = [name for name in read if name not in treatment.names()]
    return read + ["age"] * ("ages" in analysis.tables["report"])


def _formulas(analysis: Analysis) -> dict[str, Formula]:
    """Those that can be read. The model will say what is wrong with any other."""
    found = {}
    for key, text in analysis.arguments.items():
        if isinstance(text, str) and "~" in text:
            with suppress(InputError):
                found[key] = parse(text)
    return found


def _area_column(analysis: Analysis) -> str | None:
    fields = [name for formula in _formulas(analysis).values() for name in field_columns(formula)]
    return analysis.arguments.get("area") or next(iter(fields), None)


def _ages(report: dict[str, Any]) -> list[int] | None:
    return keys.typed(report["ages"], list[int], "In [report], ages") if "ages" in report else None


def _compare_with_survey(table: pd.DataFrame, data: pd.DataFrame, tables: dict[str, Any]) -> None:
    """[recode] and [filter] change the survey alone, and a table to predict for must agree with what they leave."""
    name = "The census table"
    for column in [column for column in tables["recode"] if column in table.columns]:
        new, found = (set(columns.labels(frame[column].dropna().unique())) for frame in (data, table))
        old = "" if found <= new else f", but it holds {listing(sorted(found - new))}"
        warn(f"{name} is not recoded, so its column {column!r} must use the new codes ({listing(sorted(new))}){old}.")
    for column, rule in tables["filter"].items():
        if column in table.columns and not all_pass(table, column, rule):
            warn(f"{name} is not filtered, and by {column!r} it covers people whom [filter] leaves out of the survey.")


def _reasons(path: Path, tables: dict[str, Any], data: pd.DataFrame, headers: list[str]) -> Reasons:
    """The kinds of missing value in the columns that rules read. `headers` are the file's own names for the columns."""
    sources = [rule.get("from", name) for name, rule in tables["recode"].items() if isinstance(rule, dict)]
    ruled = [*tables["missing"], *tables["filter"], *sources]
    names = {old: new for old, new in zip(headers, data.columns, strict=True) if new in ruled}
    gappy = [old for old, new in names.items() if data[new].isna().to_numpy().any()]
    return {names[old]: codes for old, codes in missing_reasons(path, tables["read"].get("encoding"), gappy).items()}


def direct_table(analysis: Analysis, records: pd.DataFrame) -> pd.DataFrame:
    """The direct estimates of [direct], with any column that the analysis names and that describes a whole area."""
    settings = analysis.tables["direct"]
    if settings.get("categorical"):
        raise InputError('A model needs one estimate an area, so [direct] takes no categorical. Use family = "direct".')
    table = bayessel.direct_estimates(records, **settings)
    codes = columns.groups(records, settings.get("by"))[0]
    first = np.unique(codes, return_index=True)[1]
    carried = {}
    saved = analysis.tables["save"]["data"]
    named = _names_in([*analysis.arguments.items(), *analysis.tables["report"].items()])
    for name in [*named, *(saved if isinstance(saved, list) else ())]:
        if name in records.columns and name not in (*table.columns, *table.index.names):
            if (varies := records[name].groupby(codes).nunique(dropna=False).to_numpy() > 1).any():
                raise InputError(
                    f"With [direct], the model sees a row an area, but {name!r} varies within "
                    f"{listing(table.index[varies], 3)}. Use a column that describes the whole area. The direct "
                    "estimate itself is the column 'estimate', and its standard error is 'sd'."
                )
            carried[name] = records[name].array[first]
    table = table.assign(**carried)
    if analysis.kind.takes_cells and settings.get("by"):
        table = table.reset_index()
    table.attrs = records.attrs
    return table


def _areas(analysis: Analysis) -> Areas | None:
    path, options = analysis.areas, dict(analysis.areas_options)
    if path is None:
        return None
    islands = options.pop("islands", None)
    if path.suffix.lower() in SUFFIXES:
        edges = _spelt_as(bayessel.read_table(path), ["from", "to", "weight"])[0]
        columns.column(edges, "from", f"The edge list {path.name}")
        return Areas.from_edges(edges, ids=islands)
    if islands is not None:
        raise InputError("areas_islands serves an edge list. A boundary file shows its own islands, so remove the key.")
    if "id" not in options:
        raise InputError(f'Say which attribute of {path.name} names the areas: add areas_id = "NAME".')
    return bayessel.read_areas(path, **options)


def _column_names(analysis: Analysis) -> Iterator[str]:
    """Every text in the analysis that may be the name of a column."""
    tables = analysis.tables
    for name in ("missing", "filter", "recode"):
        yield from tables[name]
    sources = [rule.get("from") for rule in tables["recode"].values() if isinstance(rule, dict)]
    settings = [
        *analysis.arguments.items(),
        *tables["direct"].items(),
        *tables["report"].items(),
        *tables["cascade"].items(),
    ]
    yield from _names_in([("separate_by", analysis.separate_by), ("from", sources), *settings])
    if isinstance(tables["save"]["data"], list):
        yield from tables["save"]["data"]


def _names_in(settings: list[tuple[str, Any]]) -> Iterator[str]:
    for value in (value for key, value in settings if key not in _CHOICES):
        for text in value if isinstance(value, list | tuple) else [value]:
            if isinstance(text, str) and "~" in text:
                try:
                    formula = parse(text)
                except InputError:  # the model will say what is wrong, and in which formula
                    continue
                yield from [*(formula.response.names() if formula.response else ()), *formula.names()]
            elif isinstance(text, str):
                yield text


def _spelt_as(data: pd.DataFrame, wanted: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Headers that differ from a wanted name only in case, spaces or underscores take the wanted spelling."""

    def loose(name: object) -> str:
        return re.sub(r"[\s_]+", "", str(name)).casefold()

    names: dict[str, str] = {}
    for name in [name for name in wanted if name not in data.columns]:
        found = [header for header in data.columns if loose(header) == loose(name) and header not in wanted]
        if len(found) > 1:
            raise InputError(f"The column {name!r} could be any of {listing(found)}. Spell it as the file does.")
        if found:
            names.setdefault(found[0], name)
    sentences = [f"Column {old!r} was taken for {new!r}." for old, new in names.items()]
    return (renamed(data, names) if names else data), sentences
