"""What the tables of a report on areas say, in sentences and key figures."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.errors import listing
from bayessel.report.area_pictures import measure
from bayessel.report.area_tables import BURDEN, INTERVAL, AreaTables, in_period
from bayessel.report.language import ENGLISH, Language, marked
from bayessel.report.sections import KeyFigure, Text
from bayessel.report.wording import amount, named, quoted, quoted_count, sentence_case

#: The probabilities beyond which an area is counted as above or below a threshold, or as having risen or fallen.
_LIKELY, _UNLIKELY = 0.9, 0.1


def likely_range(say: Language, lower: str, upper: str) -> str:
    return say("Likely range {lower} to {upper}", lower=lower, upper=upper)


def with_range(say: Language, value: str, lower: str, upper: str) -> str:
    """A line may break before the bracket, and not within it."""
    ends = say("{low} to {high}", low=lower, high=upper).replace(" ", "\N{NO-BREAK SPACE}")
    return f"{value} ({ends})"


def share_figure(label: str, row: pd.Series, say: Language, percent: bool = True) -> KeyFigure:
    estimate, lower, upper = (say.amount(row[name], percent) for name in INTERVAL)
    return KeyFigure(label, estimate, likely_range(say, lower, upper))


def count_figure(label: str, ends: Iterable[float], say: Language) -> KeyFigure:
    """From a count and the ends of its interval."""
    estimate, lower, upper = map(say.about, ends)
    return KeyFigure(sentence_case(label), estimate, likely_range(say, lower, upper))


def _ends(found: AreaTables) -> list[pd.Series]:
    """The highest area and the lowest, under their display names."""
    if found.located is None:
        return []
    table = named(found.located, found.estimator.areas)
    return [table.iloc[table["estimate"].argmax()], table.iloc[table["estimate"].argmin()]]


def national_figures(found: AreaTables) -> list[KeyFigure]:
    """Prevalence, then any burden, then any change."""
    if "total" not in found.latest:
        return []
    scope, row, say = found.scope, found.latest["total"].iloc[0], found.scope.language
    label = (
        measure(found, say) + f", {scope.subject.people(say)}" * (not scope.subject.is_everyone) + scope.when_in(say)
    )
    figures = [share_figure(label if found.is_proportion else say("Over all areas"), row, say, found.is_proportion)]
    if "burden" in row and found.is_proportion:
        figures.append(count_figure(scope.subject.affected(say), row[BURDEN], say))
    if scope.time:
        change, lower, upper = (say.points(found.change["total"].iloc[0][name]) for name in INTERVAL)
        label = say("Change {span}", span=scope.span_in(say))
        figures.append(KeyFigure(label, say("{change} points", change=change), likely_range(say, lower, upper)))
    return figures


def extreme_figures(found: AreaTables) -> list[KeyFigure]:
    say = found.scope.language
    ends = zip((marked("Highest: {area}"), marked("Lowest: {area}")), _ends(found), strict=False)
    return [share_figure(say(end, area=row.name), row, say, found.is_proportion) for end, row in ends]


def national_sentence(found: AreaTables) -> Iterator[Text]:
    if "total" in found.latest:
        scope, row, percent = found.scope, found.latest["total"].iloc[0], found.is_proportion
        what = f"Prevalence{f' among people{scope.aged}' * bool(scope.ages)}" if percent else "The mean of all areas"
        count = ""
        if "burden" in row:
            total = "{burden:,.0f} ({burden_lower:,.0f} to {burden_upper:,.0f}) in total".format_map(row)
            count = f", or {quoted_count(row) if percent else total}"
        yield Text(f"{what}{scope.when} is {quoted(row, percent)}{count}.", "lead")


def area_sentences(found: AreaTables) -> Iterator[Text]:
    """The change, the spread between areas, and how many are beyond the threshold."""
    scope, percent, sure = found.scope, found.is_proportion, f"With a probability of {_LIKELY:.0%} or more"

    def counted(chance: pd.Series) -> tuple[str, int]:
        return f"{(chance >= _LIKELY).sum()} of {len(chance)} areas", (chance <= _UNLIKELY).sum()

    if scope.time:
        ends = (ENGLISH.points(found.change["total"].iloc[0][name]) for name in INTERVAL)
        yield Text("The change {} is {} points ({} to {}).".format(scope.span, *ends))
    if "areas" in found.change:
        chance = found.change["areas"]["probability"]
        yield Text("{}, it rose in {} and fell in {}.".format(sure, *counted(chance.drop(unlocated(chance.index)))))
    if found.located is not None:
        high, low = (f"{quoted(row, percent)} in {row.name}" for row in _ends(found))
        yield Text(f"Estimates{scope.when} run from {low} to {high}.")
        if scope.threshold is not None:
            above, below = counted(found.located["exceedance"])
            yield Text(
                f"{sure}, {above} are above {amount(scope.threshold, percent)}{scope.when} and {below} are below it."
            )


def cautions(found: AreaTables, say: Language) -> Iterator[Text]:
    """What limits the figures, in plain words."""
    scope, areas = found.scope, found.estimator.areas
    if scope.benchmarks:
        figures = [
            say.amount(in_period(found.trends["total"], scope, period)["benchmarked"].iloc[0], found.is_proportion)
            + (" " + say("in {time}", time=columns.label(scope.times[period])) if scope.time else "")
            for period in sorted(scope.benchmarks)
        ]
        text = say(
            "Columns headed benchmarked are moved to agree with a given figure for all areas: {figures}. "
            "The maps and every other figure are the model's own.",
            figures=", ".join(figures),
        )
        yield Text(text)
    if scope.repeated:
        text = say("The population table is for one time, so the same population is used at every time.")
        yield Text(text, "warning")
    if areas is not None:
        absent = np.delete(np.array(areas.labels), areas.positions(found.latest["areas"].index, "area")).tolist()
        if absent := [label for label in absent if not unlocated([label])]:
            fields = {"when": scope.when_in(say), "areas": listing(absent)}
            if scope.census is None:
                text = say("With no row in the data{when}, so with no estimate and in no total: {areas}.", **fields)
            else:
                text = say(
                    "With no row in the population table{when}, so with no estimate and in no total: {areas}.", **fields
                )
            yield Text(text, "warning")
