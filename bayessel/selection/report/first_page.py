"""A survey's own part of the first page: what is assumed of those who refused, and who was tested."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayessel.data.surveys.official import STATUSES, coverage_table
from bayessel.errors import BayesselWarning
from bayessel.report.area_findings import national_figures
from bayessel.report.area_report import Commentary, area_report
from bayessel.report.area_tables import AreaTables
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Section, Table, Text
from bayessel.report.wording import about, share
from bayessel.selection.correction import in_words
from bayessel.selection.report.estimator import SurveyEstimator, at_ratios, refusers
from bayessel.selection.report.opening import standing
from bayessel.selection.result import SelectionFit
from bayessel.threads import quietly

_HIGH_RATIO = 3.0
_HEADINGS = {"estimate": "Model", "lower": "Model low", "upper": "Model high"}
_HEADINGS |= {"direct": "Direct", "direct_lower": "Direct low", "direct_upper": "Direct high"}
_HEADINGS |= {"direct_n": "Tested", "burden": "People", "burden_lower": "People low", "burden_upper": "People high"}
#: DHS reports flag a percentage that rests on fewer people than this.
_FEW = 50


def _if_refusers_differ(survey: SurveyEstimator, standard: float | None) -> tuple[float, float]:
    """Prevalence if those who refused are like the tested, and if they are at `_HIGH_RATIO` times the risk.

    A census does not say who would refuse, so its figure rises in the same proportion as the survey's.
    """
    scope, ends = survey.scope, []
    for i in survey.latest_parts():
        imputation, table, refused = survey.imputations[i], survey.tables[i], refusers(survey.models[i], survey.options)
        pair = at_ratios(imputation, refused, [1.0, _HIGH_RATIO], scope)["estimate"].to_numpy()
        if scope.population is not None and table is not None:
            with quietly(BayesselWarning):
                nation = imputation.prevalence(None, table[scope.covers(table)], scope.population)
            pair = pair / pair[0] * nation["estimate"].iloc[0]
        ends.append(pair)
    like, high = np.average(ends, axis=0, weights=survey.sizes()[survey.latest_parts()])
    return (like, high) if standard is None else (standard, standard * high / like)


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


def _figures(found: AreaTables, survey: SurveyEstimator, undecided: bool) -> list[KeyFigure]:
    figures, nation = national_figures(found), found.latest["total"].iloc[0]
    if undecided:
        ends = _if_refusers_differ(survey, None)
        values = [" to ".join(map(share, ends))]
        values += [" to ".join(about(end * nation["population"]) for end in ends)] if "burden" in nation else []
        note = "Depending on those who refused the test"
        figures = [KeyFigure(figure.label, value, note) for figure, value in zip(figures, values, strict=False)]
    name = "Official-style figure: those tested" if "official_weight" in survey.options else "Among those tested only"
    note = f"Likely range {share(nation['direct_lower'])} to {share(nation['direct_upper'])}"
    return [*figures, KeyFigure(name, share(nation["direct"]), note)]


def _sentences(survey: SurveyEstimator, basis: str, nation: pd.Series) -> list[Text]:
    """Who was tested, what is assumed of the rest, and how sure the answer is."""
    people = tested = refused = 0
    for model in survey.models:
        inside = survey.scope.covers(model.specification.data)
        people, tested = people + inside.sum(), tested + model.specification.tested[inside].sum()
        refused += refusers(model, survey.options)[inside].sum()
    first = f"The survey has a test result for {tested:,} of {people:,} people{survey.scope.aged}{survey.scope.when}"
    first += f", and the other {1 - tested / people:.0%} may differ from them." if tested < people else "."
    sure = "A likely range has a 95% chance of holding the true figure if that is right"
    sure += ", and small areas are less certain than the whole." if survey.models[0].area else "."
    if basis == "imputed":
        second = "The estimate takes those without a result to be like similar people who were tested"
        if refused:
            who = "those who refused" if refused < people - tested else "they"
            high = _if_refusers_differ(survey, nation["estimate"])[1]
            second += f"; if {who} were three times as likely to be positive, it would be {share(high)}"
        second += "."
    elif basis == "undecided":
        second = (
            "The survey cannot show by how much, so the answer is a range: the low end takes those who refused to be "
            "like similar people who were tested, and the high end three times as likely to be positive."
        )
        sure = "Chance in who was surveyed adds to that range, and the map and tables show only one possible answer."
    elif basis == "assumed":
        second = (
            "The estimate allows for refusal by an amount that the analyst chose, and not one that the survey shows."
        )
    else:
        names = list(dict.fromkeys(name for model in survey.models for name in model.specification.instruments))
        cause = "some interviewers persuade more people to test than others"
        cause = cause if names == ["interviewer"] else f"willingness to test varies with {in_words(names)}"
        second = (
            f"The estimate allows for refusal by using the fact that {cause}, and it assumes that this has nothing "
            f"else to do with who has {survey.scope.condition}."
        )
    sentences = [Text(first), Text(second), Text(sure)]
    if basis == "learnt" and survey.fits[0].method == "map":
        quick = "This is a quick calculation that tends to overstate the effect of refusal. Ask for the full one."
        sentences.append(Text(quick, "warning"))
    return sentences


def survey_report(found: AreaTables, survey: SurveyEstimator, method: Commentary) -> Narrative:
    """The report on areas, with a survey's first page added to the statistician's part."""
    options, scope = survey.options, survey.scope
    basis = standing(list(survey.fits)) if isinstance(survey.fits[0], SelectionFit) else "imputed"
    caveat = " The model's figures rest mostly on its assumptions about those who refused." * (basis == "undecided")
    direct = "Direct is the weighted share positive among those tested, with no model."
    if any((table["direct_n"] < _FEW).any() for table in found.latest.values()):
        direct += f" It is unreliable where fewer than {_FEW} were tested."
    direct += f" People is the number living with {scope.condition}." * (scope.population is not None)
    tables, sections = dict(method.tables), []
    if "status" in options:
        data = pd.concat([own.specification.data for own in survey.models], ignore_index=True)
        data = options.get("eligible", data)  # an analysis gives this if it kept some people from the model
        table = tables["coverage"] = coverage(data[scope.periods(data) == scope.latest], options["status"])
        caption = f"Eligible people of all ages{scope.when} by testing status, unweighted. Each row adds to 100%."
        sections.append(Section("Coverage of testing", [Table(table, caption, tuple(table.columns[:-1]))]))
    own = replace(
        method,
        basis=_sentences(survey, basis, found.latest["total"].iloc[0]),
        direct=direct,
        caveat=caveat,
        figures=_figures(found, survey, basis == "undecided"),
        headings=_HEADINGS,
        titles={
            stem: f"Prevalence by {keys[0].replace('_', ' ')}" for stem, keys in survey.groupings().items() if keys
        },
        front_sections=sections,
        remarks=[Text(caveat.strip(), "warning")] if caveat and survey.area else [],
        tables=tables,
    )
    report = area_report(found, own)
    if basis == "undecided" and not all(fit.converged for fit in survey.imputations) and report.first_page:
        withheld = "No estimate is given here, because the calculation of the range of answers failed its checks."
        return replace(report, first_page=FirstPage([], [Text(withheld, "lead")], None, report.first_page.sections))
    return report
