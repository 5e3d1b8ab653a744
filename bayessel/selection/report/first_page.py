"""A survey's own part of the first page: its key figures, its tables, and who was tested."""

from dataclasses import replace

import pandas as pd

from bayessel.data.surveys.official import STATUSES, coverage_table
from bayessel.report.area_findings import likely_range, national_figures
from bayessel.report.area_pictures import broken_down
from bayessel.report.area_report import Commentary, area_report
from bayessel.report.area_tables import AreaTables
from bayessel.report.language import ENGLISH, marked
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Section, Table, Text
from bayessel.selection.report.basis import basis_sentences, gap_sentence, if_refusers_differ
from bayessel.selection.report.change import change_by_assumption, change_section, one_assumption
from bayessel.selection.report.estimator import SurveyEstimator
from bayessel.selection.report.national import National
from bayessel.selection.report.opening import standing
from bayessel.selection.result import SelectionFit

_HEADINGS = {
    "estimate": marked("Model"),
    "lower": marked("Model low"),
    "upper": marked("Model high"),
    "direct": marked("Direct"),
    "direct_lower": marked("Direct low"),
    "direct_upper": marked("Direct high"),
    "direct_n": marked("Tested"),
    "burden": marked("People"),
    "burden_lower": marked("People low"),
    "burden_upper": marked("People high"),
}
#: The words of the table of coverage, which is made from the readers' statuses.
_COVERAGE = (
    *(marked("tested"), marked("refused"), marked("absent"), marked("other")),
    *(marked("interviewed"), marked("not interviewed"), marked("number")),
)
_CAVEAT = marked("The model's figures rest mostly on its assumptions about those who refused.")
#: DHS reports flag a percentage that rests on fewer people than this.
_FEW = 50


def coverage(data: pd.DataFrame, status: str) -> pd.DataFrame:
    """The unweighted share of eligible people with each testing status, then their number.

    A table laid out as `read_dhs` gives it is shown as DHS prints it, and any other by its own statuses.
    """
    seen = data[status].astype(object).fillna("not recorded").astype(str)
    by = [name for name in ("residence", "region") if name in data and data[name].notna().all()]
    known = all(name in data and data[name].notna().all() for name in ("sex", "interviewed"))
    if known and seen.isin(STATUSES).all() and data["interviewed"].isin([0, 1]).all():
        table = coverage_table(data.assign(status=seen), by)
        shares = table.drop(columns="n").rename(columns=lambda name: name.replace("_", ", ", 1).replace("_", " "))
        return (shares.rename(columns=str.capitalize) / 100).assign(Number=table["n"])
    groups = [*(data[name].astype(str) for name in by), pd.Series("total", data.index)]
    counts = pd.concat([pd.crosstab(group, seen) for group in groups]).rename_axis(index="group", columns=None)
    return counts.div(counts.sum(axis=1), axis=0).assign(Number=counts.sum(axis=1))


def _coverage_section(table: pd.DataFrame, survey: SurveyEstimator) -> Section:
    say = survey.scope.language

    def heading(name: str) -> str:
        parts = name.lower().split(", ")
        return ", ".join(map(say, parts)).capitalize() if set(parts) <= set(_COVERAGE) else name

    caption = say(
        "Eligible people of all ages{when} by testing status, unweighted. Each row adds to 100%.",
        when=survey.scope.when_in(say),
    )
    shown = table.rename(columns=heading)
    return Section(say("Coverage of testing"), [Table(shown, caption, tuple(shown.columns[:-1]))])


def _figures(found: AreaTables, survey: SurveyEstimator, undecided: bool) -> list[KeyFigure]:
    say, figures, nation = survey.scope.language, national_figures(found), found.latest["total"].iloc[0]
    if undecided:
        ends = if_refusers_differ(survey, None)
        ranges = [list(map(say.amount, ends))]
        ranges += [[say.about(end * nation["population"]) for end in ends]] if "burden" in nation else []
        note = say("Depending on those who refused the test")
        for i, (low, high) in enumerate(ranges):
            figures[i] = KeyFigure(figures[i].label, say("{low} to {high}", low=low, high=high), note)
    name = (
        say("Official-style figure: those tested")
        if "official_weight" in survey.options
        else say("Among those tested only")
    )
    note = likely_range(say, say.amount(nation["direct_lower"]), say.amount(nation["direct_upper"]))
    return [*figures, KeyFigure(name, say.amount(nation["direct"]), note)]


def _legend(found: AreaTables, survey: SurveyEstimator) -> str:
    say, subject = survey.scope.language, survey.scope.subject
    sentences = [say("Direct is the weighted share positive among those tested, with no model.")]
    if any((table["direct_n"] < _FEW).any() for table in found.latest.values()):
        sentences.append(say("It is unreliable where fewer than {count} were tested.", count=_FEW))
    if survey.scope.population is not None:
        sentences.append(say("People is the number of {affected}.", affected=subject.affected(say, say("people"))))
    return " ".join(sentences)


def survey_report(
    found: AreaTables, survey: SurveyEstimator, method: Commentary, national: National | None = None
) -> Narrative:
    """The report on areas, with a survey's first page added to the statistician's part."""
    options, scope, say = survey.options, survey.scope, survey.scope.language
    basis = standing(list(survey.fits)) if isinstance(survey.fits[0], SelectionFit) else "imputed"
    caveat = f" {say(_CAVEAT)}" * (basis == "undecided")
    # Official figures settle the level that the survey could not, but not how areas differ: so the caveat stays.
    basis = "learnt" if basis == "undecided" and survey.calibrated else basis
    assert method.estimates is not None
    nation, tables = method.estimates.iloc[-1], dict(method.tables)
    sentences, figures = list(basis_sentences(survey, basis, nation)), _figures(found, survey, basis == "undecided")
    sections: list[Section] = []
    remarks = [Text(_CAVEAT, "warning")] if caveat and survey.area else []
    if "official_weight" in options and basis == "undecided":
        sentences.append(
            Text(say("The official-style figure counts only those tested, so it makes the low end's assumption."))
        )
    elif "official_weight" in options:
        sentences.append(gap_sentence(survey, nation))
    if scope.time is not None and not survey.parts:
        table = tables["change_assumptions"] = change_by_assumption(found, survey)
        sentences.append(one_assumption(table, basis != "imputed", say))
        remarks.append(one_assumption(table, basis != "imputed", ENGLISH))
        sections.append(change_section(table, survey))
    if national is not None:
        figures += [replace(figure, starts_row=i == 0) for i, figure in enumerate(national.key_figures())]
        sections += national.sections(caveat)
        tables["indicators"] = national.table
        if scope.population is None:
            sentences.append(Text(say("No population table was given, so there are no numbers of people.")))
    if "status" in options:
        data = pd.concat([own.specification.data for own in survey.models], ignore_index=True)
        data = options.get("eligible", data)  # an analysis gives this if it kept some people from the model
        tables["coverage"] = coverage(data[scope.periods(data) == scope.latest], options["status"])
        sections.append(_coverage_section(tables["coverage"], survey))
    own = replace(
        method,
        basis=sentences,
        direct=_legend(found, survey),
        caveat=caveat,
        figures=figures,
        headings={name: say(heading) for name, heading in _HEADINGS.items()},
        titles={stem: broken_down(say("Prevalence"), keys, say) for stem, keys in survey.groupings().items() if keys},
        front_sections=sections,
        remarks=remarks,
        tables=tables,
    )
    report = area_report(found, own)
    page = report.first_page
    assert page is not None
    if national is not None:
        picture = page.picture
        report = replace(report, sheets=list(national.sheets()), map=picture.figure if picture and report.map else None)
    if basis == "undecided" and not all(fit.converged for fit in survey.imputations):
        withheld = say("No estimate is given here, because the calculation of the range of answers failed its checks.")
        return replace(report, first_page=FirstPage([], [Text(withheld, "lead")], None, page.sections))
    return report
