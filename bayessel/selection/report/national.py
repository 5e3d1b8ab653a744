"""The table of indicators in a survey's report: by sex and age, the treatment cascade, and each area's change."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bayessel.data.surveys.indicators import STEPS
from bayessel.data.vocabulary import in_words
from bayessel.errors import BayesselWarning, InputError
from bayessel.model.census import checked_census
from bayessel.model.specification import Specification
from bayessel.report.area_findings import count_figure, share_figure, with_range
from bayessel.report.area_tables import INTERVAL
from bayessel.report.language import Language, marked
from bayessel.report.scope import Options, Scope, about_key
from bayessel.report.sections import KeyFigure, Section, Table, Text
from bayessel.report.wording import about, display_names, quoted, sentence_case
from bayessel.results.cells import BURDEN, COUNTS, Cells
from bayessel.results.grid import BOTH, NATION, WIDE_GROUPS, survey_names
from bayessel.results.indicators import CHANGE, IMPRECISE, KEYS, Plan, indicator_table
from bayessel.selection.base import SurveyFit
from bayessel.threads import quietly

_NAMES = {
    "prevalence": marked("Prevalence"),
    BURDEN: marked("People"),
    "aware": marked("Aware"),
    "treated": marked("On treatment"),
    "suppressed": marked("Suppressed"),
    "unsuppressed": marked("Not suppressed"),
}
_MEANINGS = {
    "aware": marked("Know their status, of all with HIV"),
    "treated": marked("On treatment, of those who know"),
    "suppressed": marked("Virus suppressed, of those on treatment"),
    "unsuppressed": marked("People whose virus is not suppressed"),
}
_SEXES = {BOTH: marked("Both sexes"), "female": marked("Female"), "male": marked("Male")}


def is_wanted(options: Options) -> bool:
    with about_key("indicators"):
        if not isinstance(asked := options.get("indicators", False), bool):
            raise InputError(f"write true or false, not {asked!r}.")
    return asked or "calibrate" in options or bool(options.get("steps"))


def plan_for(own: Specification, scope: Scope, options: Options) -> Plan:
    """`options` has the cascade's `steps` by name, if there are any."""
    calibrate, more = options.get("calibrate"), list[str]()
    with quietly(BayesselWarning):  # the report has checked the census already
        table = None if scope.census is None else checked_census(own, scope.census, scope.population)
    if calibrate is not None:
        if scope.benchmarks:
            raise InputError("[report] calibrate and benchmark both move the estimates. Keep one.")
        if scope.ages and (scope.ages[0] % 5, scope.ages[1] % 5) != (0, 4):
            raise InputError("[report] calibrate moves whole five-year bands, so ages must begin and end with them.")
        more = [name for name in scope.by if name in (own.data if table is None else table)]
    surveys, steps = survey_names(own, scope.time, scope.times), list(options.get("steps", ()))
    return Plan.of(own, table, scope.population, scope.time, surveys, calibrate, steps, more)


@dataclass(frozen=True, eq=False)
class National:
    scope: Scope
    plan: Plan
    cells: Cells
    table: pd.DataFrame

    @classmethod
    def of(cls, fit: SurveyFit, scope: Scope, options: Options) -> "National":
        steps: Mapping[str, Mapping[str, SurveyFit]] = options.get("steps", {})
        with quietly(BayesselWarning):
            plan = plan_for(fit.model.specification, scope, options)
            cells = plan.cells(fit, {step: fits[fit.method] for step, fits in steps.items()})
        table, areas = indicator_table(plan.grid, cells), fit.model.areas
        if areas is not None and areas.names is not None:
            own = table["level"] == fit.model.area
            table["name"] = table["area"].mask(own, pd.Series(display_names(pd.Index(table["area"]), areas)))
        return cls(scope, plan, cells, table)

    @property
    def _cascade(self) -> list[str]:
        return [name for name in self.cells.indicators if name not in ("prevalence", BURDEN)]

    def _rows(self, survey: str, level: str, whole: bool = True) -> pd.DataFrame:
        """With `whole`, only the rows of the headline's people. There are none if those are no group of the table."""
        rows = self.table[(self.table["survey"] == survey) & (self.table["level"] == level)]
        ages, sex = in_words(self.scope.ages or self.plan.grid.headline), self.scope.subject.sex or BOTH
        return rows[(rows["age_group"] == ages) & (rows["sex"] == sex)] if whole else rows

    def _headline(self) -> pd.DataFrame:
        rows = self._rows(self.plan.grid.surveys[-1], NATION).set_index("indicator")
        return rows[rows.index.isin(self._cascade)]

    def key_figures(self) -> Iterator[KeyFigure]:
        say = self.scope.language
        for name, row in self._headline().iterrows():
            label = say(_MEANINGS[name])
            yield count_figure(label, row[INTERVAL], say) if name in COUNTS else share_figure(label, row, say)

    def sentences(self) -> Iterator[Text]:
        """For the statistician."""
        rows = self._headline()
        if shares := [f"{name} {quoted(row)}" for name, row in rows.iterrows() if name in STEPS]:
            text = f"The cascade{self.scope.when}, each step among those at the one before: {'; '.join(shares)}."
            if "unsuppressed" in rows.index:
                text += " Not suppressed: {} people ({} to {}).".format(*map(about, rows.loc["unsuppressed", INTERVAL]))
            yield Text(text, "lead")
        if self.plan.calibration is not None:
            yield Text(" ".join(self.plan.calibration.notes))

    def sections(self, caveat: str) -> Iterator[Section]:
        """For the reader of the first page."""
        say = self.scope.language
        legend = say("Brackets hold the 95% range. A star marks an imprecise figure.") + caveat
        yield self._by_sex_and_age(legend)
        if self._cascade:
            yield self._cascade_section(legend)
        if len(self.plan.grid.surveys) > 1 and len(self.plan.grid.levels) > 1:
            yield self._change_section(legend)

    def _by_sex_and_age(self, legend: str) -> Section:
        say, subject = self.scope.language, self.scope.subject
        rows = self._rows(self.plan.grid.surveys[-1], NATION, whole=False)
        captions = {"prevalence": subject.measure(say), BURDEN: sentence_case(subject.affected(say, say("people")))}
        tables = [
            Table(_crossed(rows[rows["indicator"] == name], ["age_group"], "sex", _SEXES, say), f"{what}. {legend}")
            for name, what in captions.items()
            if name in self.cells.indicators
        ]
        return Section(say("By sex and age") + self.scope.when_in(say), [*tables])

    def _cascade_section(self, legend: str) -> Section:
        say, grid = self.scope.language, self.plan.grid
        rows = self._rows(grid.surveys[-1], NATION, whole=False)
        rows = rows[rows["age_group"].isin(map(in_words, WIDE_GROUPS)) & rows["indicator"].isin(self._cascade)]
        caption = f"{say('Each share is of the step before.')} {legend}"
        tables = [Table(_crossed(rows, ["sex", "age_group"], "indicator", _NAMES, say), caption)]
        tables += [
            Table(self._by_area(grid.surveys[-1], level, self._cascade), self._among(legend))
            for level in grid.levels[1:]
        ]
        return Section(say("The treatment cascade") + self.scope.when_in(say), [*tables])

    def _change_section(self, legend: str) -> Section:
        say, grid = self.scope.language, self.plan.grid
        caption = self._among(
            f"{say('Prevalence in the first and the last survey, and changes in percentage points.')} {legend}"
        )
        tables = []
        for level in grid.levels[1:]:
            ends = {
                survey: self._by_area(survey, level, ["prevalence"]) for survey in (grid.surveys[0], grid.surveys[-1])
            }
            changes = self._by_area(CHANGE, level, [name for name in self.cells.indicators if name not in COUNTS])
            own = [
                table.rename(columns={say("Prevalence"): name})
                for name, table in (ends | {say("Change"): changes}).items()
            ]
            tables.append(Table(pd.concat(own, axis=1), caption))
        return Section(say("Change in each area"), [*tables])

    def _among(self, text: str) -> str:
        say = self.scope.language
        return f"{say('Among {people}.', people=self.scope.subject.people(say))} {text}"

    def _by_area(self, survey: str, level: str, indicators: Sequence[str]) -> pd.DataFrame:
        rows = self._rows(survey, level)
        rows = rows.assign(**{level: rows.get("name", rows["area"])})[rows["indicator"].isin(indicators)]
        return _crossed(rows, [level], "indicator", _NAMES, self.scope.language)

    def sheets(self) -> Iterator[tuple[str, Table]]:
        """The whole table for the workbook, with a sheet for each indicator."""
        say = self.scope.language
        for name, rows in self.table.groupby("indicator", sort=False):
            frame, counted = rows.drop(columns="indicator").set_index(KEYS[1:]), name in COUNTS
            caption = say("Every area by sex and age, with 95% ranges, as in indicators.csv.")
            table = (
                Table(frame, caption, rounded=tuple(INTERVAL)) if counted else Table(frame, caption, tuple(INTERVAL))
            )
            yield say(_NAMES[str(name)]), table


def _in_one_cell(row: pd.Series, say: Language) -> str:
    """An estimate with its interval, as in 15.2% (14.0 to 16.5)."""
    if row["indicator"] in COUNTS:
        value, lower, upper = (say.about(row[end]) for end in INTERVAL)
    elif row["survey"] == CHANGE:
        value, lower, upper = (say.points(row[end]) for end in INTERVAL)
    else:
        value, lower, upper = (say.amount(row[end]) for end in INTERVAL)
        lower, upper = (text.removesuffix("%").strip() for text in (lower, upper))
    return with_range(say, value, lower, upper) + "*" * (row["flag"] == IMPRECISE)


def _crossed(
    rows: pd.DataFrame, down: list[str], across: str, headings: Mapping[str, str], say: Language
) -> pd.DataFrame:
    """A table of text, with its rows in their order and its columns in that of `headings`."""
    cells = rows.assign(text=[_in_one_cell(row, say) for _, row in rows.iterrows()]).set_index([*down, across])["text"]
    table = cells.unstack(across).reindex(cells.index.droplevel(across).unique())
    return pd.DataFrame({say(heading): table[key] for key, heading in headings.items() if key in table})
