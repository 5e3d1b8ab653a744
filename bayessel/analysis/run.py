"""Running an analysis: build its models, fit them, and deliver the results."""

from collections.abc import Hashable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

import bayessel
from bayessel.analysis import account, record, saving
from bayessel.analysis.account import Group
from bayessel.analysis.direct import run_direct
from bayessel.analysis.engines import EVERY, fit_every_engine, fit_groups, fitted, unread
from bayessel.analysis.failures import with_failures_marked
from bayessel.analysis.families import AnyModel
from bayessel.analysis.file import Analysis, read_analysis
from bayessel.analysis.folder import staged, writable_folder
from bayessel.analysis.inputs import Inputs, direct_table, read_inputs
from bayessel.analysis.outputs import announce, write_pages, write_tables
from bayessel.analysis.steps import step_groups
from bayessel.analysis.terminal import Terminal
from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.errors import BayesselWarning, InputError, listing, warn
from bayessel.report.sections import Narrative, Table
from bayessel.threads import quietly

if TYPE_CHECKING:
    from bayessel.selection.base import SurveyFit, SurveyModel

MAX_GROUPS = 50
_NO_INSTRUMENTS = ("cluster", "stratum", "district", "region", "residence", "sex", "age", "age_group", "survey")


def run_analysis(analysis: Analysis, methods: Sequence[str], folder: Path, terminal: Terminal) -> None:
    """Fit by each of `methods`, write the results in `folder` and print the headline.

    The methods are any of "map", "laplace" and "nuts". All three stand for every engine that the model has.
    """
    if analysis.kind.narrative is None:
        terminal.step("Direct estimates fit no model, so --method does not apply.")
        run_direct(analysis, folder, terminal)
        return
    every = set(methods) == set(EVERY)
    if "laplace" in methods and not analysis.kind.has_laplace and not every:
        raise InputError(f"{analysis.kind.class_name} has no Laplace engine. Use --method map, nuts, both or all.")
    inputs, groups, steps = prepared(analysis, terminal)
    models, read = [*groups, *steps], record.checksums(analysis, folder)
    if every:
        folder = writable_folder(folder)
        fit_every_engine(analysis, models, terminal)
    else:
        methods = _possible(analysis, groups[0].model, methods, terminal)
        folder = writable_folder(folder)
        for method in methods:
            fit_groups(analysis, models, method, terminal)
    if steps:
        inputs.report["steps"] = {step.name: step.fits for step in steps}
    terminal.step("Preparing the report" + ", and cross-validating the covariates" * ("covariates" in inputs.report))
    with terminal.ticking() if analysis.surveys else nullcontext():
        narrative = with_failures_marked(_narrative(analysis, inputs, groups, folder), models)
    rows, alarms = account.row_account(inputs, models), account.alarms(models)
    terminal.step("Writing the results")
    with staged(folder, analysis.inputs) as stage:
        write_tables(stage, narrative)
        saving.save_fits(stage, models, analysis.tables["save"]["data"])
        record.write_record(stage.path("run.json"), read, models)
        texts = analysis.title, analysis.description, analysis.sources
        write_pages(stage, narrative, inputs, models, terminal.warnings, *texts)
    _print(terminal, analysis.title, narrative, rows, inputs.changes, alarms)
    announce(stage, folder, terminal, saving.contents(groups[0].model, analysis.tables["save"]["data"]))


def prepared(analysis: Analysis, terminal: Terminal) -> tuple[Inputs, list[Group], list[Group]]:
    """An analysis's inputs, its models and those of its cascade, checked with its [report] and not yet fitted."""
    if analysis.surveys:
        terminal.step("Reading the survey's files")
    inputs = read_inputs(analysis)
    groups = _groups(analysis, inputs, terminal)
    steps = _steps(analysis, inputs, groups[0])
    analysis.kind.check([group.model for group in groups], inputs.report, analysis.separate_by)
    return inputs, groups, steps


def _steps(analysis: Analysis, inputs: Inputs, first: Group) -> list[Group]:
    """The report's options gain the names of the steps, which stand for their fits until those are made."""
    if not analysis.tables["cascade"]:
        return []
    steps = step_groups(analysis.tables["cascade"], cast("SurveyModel", first.model), inputs.report.get("census"))
    inputs.report["steps"] = dict.fromkeys(analysis.tables["cascade"])
    return steps


def _possible(analysis: Analysis, model: AnyModel, methods: Sequence[str], terminal: Terminal) -> Sequence[str]:
    """The methods, with nested Laplace in place of any that cannot fit the model."""
    if analysis.kind.needs_laplace(model) and list(methods) != ["laplace"]:
        note = unread(analysis, ("map", "nuts"))
        terminal.say(f'Only nested Laplace can fit copula = "average", so this run uses --method laplace.{note}')
        return ["laplace"]
    if analysis.kind.lacks_mode(model) and "map" in methods:
        note = unread(analysis, ["map"])
        terminal.say(f"A model with linked places has no mode, so this run uses nested Laplace in its place.{note}")
        return ["laplace" if method == "map" else method for method in methods]
    return methods


def _groups(analysis: Analysis, inputs: Inputs, terminal: Terminal) -> list[Group]:
    """Every model is built, and so checked, before any is fitted."""
    name = analysis.separate_by
    if name is None or inputs.data is None:
        return [_group(analysis, inputs, inputs.data, None, "")]
    codes, levels = columns.groups(inputs.data, [name], "separate_by")
    if len(levels) > MAX_GROUPS:
        raise InputError(f"separate_by: {name!r} has {len(levels)} values and the limit is {MAX_GROUPS}. Merge some.")
    groups = []
    for i, level in enumerate(levels.tolist()):
        subject = f"{name} = {level}"
        try:
            with terminal.about(subject):
                groups.append(_group(analysis, inputs, inputs.data[codes == i], level, subject))
        except InputError as error:
            raise InputError(f"Where {subject}: {error}") from None
    return groups


def _group(analysis: Analysis, inputs: Inputs, data: pd.DataFrame | None, level: Hashable, name: str) -> Group:
    records = {}
    if data is not None and analysis.tables["direct"]:
        given_rows, data = len(data), direct_table(analysis, data)
        used, missing = int(data["n"].sum()), int(data["n_missing"].sum())
        records = {f"Left out: {analysis.tables['direct']['outcome']} is missing": missing}
        records |= {"Left out: weight is zero": given_rows - used - missing, "Used in the direct estimates": used}
    given = {key: value for key, value in (("data", data), ("areas", inputs.areas)) if value is not None}
    model = analysis.make(**analysis.arguments, **given)
    if analysis.surveys:
        _warn_of_instruments(model)
    saving.check_saving(model, analysis.tables["save"]["data"])
    return Group(level, name, model, records)


def _warn_of_instruments(model: AnyModel) -> None:
    """In a reader's table we know which columns describe people and places, and so cannot be instruments."""
    instruments = model.specification.instruments if isinstance(model, bayessel.SelectionModel) else []
    if doubtful := [name for name in instruments if name in _NO_INSTRUMENTS]:
        warn(
            f"{listing(doubtful)} is in the selection equation and not in the outcome's, so it acts as an instrument: "
            "the correction assumes that it has no bearing on the result. Add it to outcome, or take it out of "
            "selection."
        )


def fit_estimates(path: str | Path) -> pd.DataFrame:
    """Fit an analysis file by nested Laplace and return the estimates of its estimates.csv, with no report.

    Parameters
    ----------
    path : str or Path
        An analysis file of the family "selection" or "imputation", without `separate_by`.

    Returns
    -------
    DataFrame
        A row an area and a row "all", with `estimate`, `sd`, `lower` and `upper`.
    """
    analysis = read_analysis(Path(path))
    if "calibrate" in analysis.tables["report"]:
        raise InputError("fit_estimates does not calibrate. Use fit_indicators, or remove calibrate from [report].")
    model, table, counts = survey_model(analysis)
    fit = model.fit_laplace(**analysis.tables["laplace"])
    with quietly(BayesselWarning):  # the whole table has been checked, of which this is a part
        estimates = pd.concat([fit.prevalence(by, table, counts) for by in dict.fromkeys([fit.model.area, None])])
    return estimates.drop(unlocated(estimates.index)).rename_axis(fit.model.area or "group")


def fit_indicators(path: str | Path) -> pd.DataFrame:
    """Fit an analysis file by nested Laplace and return the table of its indicators.csv, with no report.

    Parameters
    ----------
    path : str or Path
        An analysis file of the family "selection" or "imputation", without `separate_by`.

    Returns
    -------
    DataFrame
        As from a fit's `indicators`.
    """
    from bayessel.report.scope import additive_scope
    from bayessel.selection.report.national import National

    analysis = read_analysis(Path(path))
    inputs, first = _one_survey_model(analysis, indicators=True)
    steps = _steps(analysis, inputs, first)
    analysis.kind.check([first.model], inputs.report)
    fit, *later = (
        cast("SurveyFit", fitted(group.model, "laplace", analysis.tables["laplace"], i))
        for i, group in enumerate([first, *steps])
    )
    options = inputs.report | {"steps": {step.name: {"laplace": own} for step, own in zip(steps, later, strict=True)}}
    return National.of(fit, additive_scope([fit.model.specification], options), options).table


def _one_survey_model(analysis: Analysis, **options: object) -> tuple[Inputs, Group]:
    if not analysis.kind.is_of_people or analysis.separate_by is not None:
        raise InputError(
            "This function serves one selection or imputation model of a binary outcome. Use `bayessel run` for others."
        )
    inputs = read_inputs(analysis)
    inputs.report.update(options)
    return inputs, _group(analysis, inputs, inputs.data, None, "")


def survey_model(analysis: Analysis) -> tuple["SurveyModel", pd.DataFrame | None, str | None]:
    """An analysis's model, with the `data` and `weights` that its report's estimates are for."""
    from bayessel.report.scope import additive_scope, prediction_tables

    inputs, group = _one_survey_model(analysis)
    model = cast("SurveyModel", group.model)
    analysis.kind.check([model], inputs.report)
    scope = additive_scope([model.specification], inputs.report)
    table = prediction_tables([model.specification], scope)[0]
    if scope.time is not None:
        table = model.specification.data if table is None else table
        table = table[scope.covers(table)]
    return model, table, scope.population


def _narrative(analysis: Analysis, inputs: Inputs, groups: list[Group], folder: Path) -> Narrative:
    try:
        if analysis.separate_by is None or analysis.kind.combined_narrative is None:
            return analysis.kind.narrate(groups[0].fits, inputs.report)
        fits = {group.level: group.fits for group in groups}
        return analysis.kind.combined_narrative.load()(analysis.separate_by, fits, inputs.report, True)
    except InputError as error:
        if "nuts" not in groups[0].fits:
            raise
        # Some values in [report] can be judged only against a fit, and a posterior may have taken hours.
        with staged(writable_folder(folder / "unreported"), analysis.inputs) as stage:
            saving.save_fits(stage, groups, analysis.tables["save"]["data"])
        raise InputError(
            f"{error} No report was written, but the fits are in {folder / 'unreported'}. "
            f"{saving.contents(groups[0].model, analysis.tables['save']['data'])} "
            "To try a correction quickly, run with --method map."
        ) from None


def _print(
    terminal: Terminal, title: str, narrative: Narrative, rows: Table, changes: list[str], alarms: list[str]
) -> None:
    terminal.findings(title, narrative.headline, narrative.sentences, alarms)
    terminal.table(rows)
    for change in changes:
        terminal.say(change)
    terminal.say()
    if alarms:
        terminal.alarm("A fit has NOT CONVERGED: see the warnings above.")
