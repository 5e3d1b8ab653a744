"""Running an analysis: build its models, fit them, and deliver the results."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

import bayessel
from bayessel.analysis import account, saving
from bayessel.analysis.account import Group
from bayessel.analysis.direct import run_direct
from bayessel.analysis.engines import EVERY, fit_every_engine, fit_groups, unread
from bayessel.analysis.failures import with_failures_marked
from bayessel.analysis.families import AnyModel
from bayessel.analysis.file import Analysis, read_analysis
from bayessel.analysis.folder import staged, writable_folder
from bayessel.analysis.inputs import Inputs, direct_table, read_inputs
from bayessel.analysis.outputs import announce, write_pages, write_tables
from bayessel.analysis.terminal import Terminal
from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.errors import BayesselWarning, InputError, listing, warn
from bayessel.report.sections import Narrative, Table
from bayessel.threads import quietly

if TYPE_CHECKING:
    from bayessel.selection.base import SurveyModel

MAX_GROUPS = 50
_NO_INSTRUMENTS = ("cluster", "stratum", "district", "region", "residence", "sex", "age", "age_group")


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
    inputs, groups = prepared(analysis, terminal)
    if every:
        folder = writable_folder(folder)
        fit_every_engine(analysis, groups, terminal)
    else:
        methods = _possible(analysis, groups[0].model, methods, terminal)
        folder = writable_folder(folder)
        for method in methods:
            fit_groups(analysis, groups, method, terminal)
    terminal.step("Preparing the report")
    narrative = with_failures_marked(_narrative(analysis, inputs, groups, folder), groups)
    rows, alarms = account.row_account(inputs, groups), account.alarms(groups)
    with staged(folder, analysis.inputs) as stage:
        write_tables(stage, narrative)
        saving.save_fits(stage, groups, analysis.tables["save"]["data"])
        texts = analysis.title, analysis.description, analysis.sources
        write_pages(stage, narrative, inputs, groups, terminal.warnings, *texts)
    _print(terminal, analysis.title, narrative, rows, inputs.changes, alarms)
    announce(stage, folder, terminal, saving.contents(groups[0].model, analysis.tables["save"]["data"]))


def prepared(analysis: Analysis, terminal: Terminal) -> tuple[Inputs, list[Group]]:
    """An analysis's inputs and models, checked with its [report] and not yet fitted."""
    if analysis.tables["survey"]:
        terminal.step("Reading the survey's files")
    inputs = read_inputs(analysis)
    groups = _groups(analysis, inputs, terminal)
    analysis.kind.check([group.model for group in groups], inputs.report, analysis.separate_by)
    return inputs, groups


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
    if analysis.tables["survey"]:
        _warn_of_instruments(model)
    saving.check_saving(model, analysis.tables["save"]["data"])
    return Group(level, name, model, records)


def _warn_of_instruments(model: AnyModel) -> None:
    """In a reader's table we know which columns describe people and places, and so cannot be instruments."""
    instruments = model.specification.instruments if isinstance(model, bayessel.SelectionModel) else []
    if doubtful := [name for name in instruments if name in _NO_INSTRUMENTS]:
        warn(
            f"{listing(doubtful)} is in the selection equation and not in the outcome's, so it acts as an instrument: "
            "the correction assumes that it has no bearing on HIV. Add it to outcome, or take it out of selection."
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
    model, table, counts = survey_model(analysis)
    fit = model.fit_laplace(**analysis.tables["laplace"])
    with quietly(BayesselWarning):  # the whole table has been checked, of which this is a part
        estimates = pd.concat([fit.prevalence(by, table, counts) for by in dict.fromkeys([fit.model.area, None])])
    return estimates.drop(unlocated(estimates.index)).rename_axis(fit.model.area or "group")


def survey_model(analysis: Analysis) -> tuple["SurveyModel", pd.DataFrame | None, str | None]:
    """An analysis's model, with the `data` and `weights` that its report's estimates are for."""
    from bayessel.report.scope import additive_scope, prediction_tables

    if not analysis.kind.is_of_people or analysis.separate_by is not None:
        raise InputError("fit_estimates serves one selection or imputation model. Use `bayessel run` for others.")
    inputs = read_inputs(analysis)
    model = cast("SurveyModel", _group(analysis, inputs, inputs.data, None, "").model)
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
