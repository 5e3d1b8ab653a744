"""`bayessel compare`: an analysis by every engine that its model has, side by side."""

from pathlib import Path

from bayessel.analysis import account
from bayessel.analysis.account import Group
from bayessel.analysis.engines import EVERY, fit_every_engine
from bayessel.analysis.file import Analysis
from bayessel.analysis.folder import staged, writable_folder
from bayessel.analysis.inputs import Inputs
from bayessel.analysis.outputs import announce, footer
from bayessel.analysis.run import prepared
from bayessel.analysis.terminal import Terminal
from bayessel.errors import InputError
from bayessel.report import comparison_page, html
from bayessel.report.comparison_answers import report_answers
from bayessel.report.comparison_findings import findings
from bayessel.report.export import write_csv
from bayessel.report.sections import Text
from bayessel.results.gaps import Answers, Comparison

_NAMES = {"map": "Mode", "laplace": "Laplace", "nuts": "NUTS"}
#: The keys of [report] that say whom the estimates are for. The rest ask further questions of one fit.
_READ = ("census", "population", "by", "time", "times", "ages", "shares", "below", "above")


def _unread(analysis: Analysis) -> list[str]:
    """A sentence on what the file asks that only `bayessel run` does."""
    keys = [key for key in analysis.tables["report"] if key not in _READ]
    found = [f"[report] {', '.join(keys)}"] * bool(keys) + ["[save]"] * (analysis.tables["save"]["data"] is not True)
    found += ["[cascade]"] * bool(analysis.tables["cascade"])
    return [f"These serve `bayessel run`, and a comparison does not read them: {'; '.join(found)}."] * bool(found)


def _answers(analysis: Analysis, inputs: Inputs, groups: list[Group], method: str) -> Answers:
    """One engine's estimates, for the same people as those of `bayessel run`."""
    if analysis.kind.estimator is None:
        return Answers.of(groups[0].fits[method])
    fits = {group.level: group.fits[method] for group in groups}
    estimator = analysis.kind.estimator.load()(fits, inputs.report, analysis.separate_by)
    return report_answers(estimator, [f"{group.name}: " * bool(group.name) for group in groups])


def _comparison(answers: dict[str, Answers]) -> Comparison:
    """Gaps are measured from the last engine that converged."""
    reference = next((method for method in reversed(answers) if answers[method].converged), list(answers)[-1])
    return Comparison({_NAMES[m]: answers[m] for m in sorted(answers, key=lambda method: method == reference)})


def compare_engines(analysis: Analysis, folder: Path, terminal: Terminal) -> None:
    """Write comparison.csv and report.html in `folder`, and print the findings."""
    if analysis.kind.narrative is None:
        raise InputError("Direct estimates fit no model, so there are no engines to compare. Use `bayessel run`.")
    inputs, groups, _ = prepared(analysis, terminal)
    folder, answers, notes = writable_folder(folder), dict[str, Answers](), _unread(analysis)
    for note in notes:
        terminal.say(note)

    def answer(method: str) -> None:
        # A value in [report] that only a fit can judge then stops the run after the quickest engine.
        answers[method] = _answers(analysis, inputs, groups, method)

    reasons = fit_every_engine(analysis, groups, terminal, answer)
    terminal.step("Preparing the report")
    comparison, alarms = _comparison(answers), account.alarms(groups)
    absent = {_NAMES[method]: reasons[method] for method in EVERY if method in reasons}
    sentences = findings(comparison)
    if len(answers) == 1:
        sentences.insert(0, Text(f"Only {comparison.reference} gave a fit, so there are no gaps to show.", "lead"))
    sentences += [Text(f"There is no fit by {name}. {reason}") for name, reason in absent.items()]
    headline = comparison_page.headline(comparison)
    closing = account.closing_sections(inputs, groups, account.row_account(inputs, groups), parameters=False)
    closing[-1].parts.extend(map(Text, notes))
    with staged(folder, analysis.inputs) as stage:
        table = comparison.long().rename(index=str.lower, level="fit")
        write_csv(table, stage.path("comparison.csv"))
        report = html.Report(
            f"{analysis.title}: the engines compared", analysis.description, alarms, terminal.warnings, headline,
            sentences, [*comparison_page.sections(comparison), *closing], footer(analysis.sources),
            appendix=stage.names[0],
        )  # fmt: skip
        html.write_report(report, stage.path("report.html"))
    terminal.findings(analysis.title, headline, sentences, alarms)
    announce(stage, folder, terminal)
